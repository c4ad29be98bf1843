"""Time-fractional diffusion on FEniCSx, and the recovery of its potential."""

import contextlib

# The DOLFINx wheel finds libmpi only once mpi4py has loaded it.
with contextlib.suppress(ImportError, RuntimeError):
    from mpi4py import MPI  # noqa: F401

__version__ = "0.1.0"
