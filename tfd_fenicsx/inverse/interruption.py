"""Ctrl-C, in the parts of the fit that take no time steps."""

from mpi4py import MPI

from ..errors import Interrupted
from ..runtime.watch import tick


def stop_if_asked() -> None:
    """Raise `Interrupted` if asked to stop. It is a `tick`, since the iterate will be saved."""
    if tick(MPI.COMM_SELF, "Fitting"):
        raise Interrupted
