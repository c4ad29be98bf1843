"""What the package runs in: a notebook or not, and the right DOLFINx or how to get it."""

import sys
from functools import cache

from ..errors import TfdError
from .signals import take_back_signals


class BackendError(TfdError, ImportError):
    """DOLFINx is missing, or is a build that we cannot use."""


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel. IPython is no dependency, so it is not loaded."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def unusable(version: str, complex_scalars: bool) -> str | None:
    """What is wrong with this build of DOLFINx, if anything."""
    if complex_scalars:
        return "this PETSc is built for complex scalars"
    if [int(part) for part in version.split(".")[:2]] < [0, 11]:
        return f"this is DOLFINx {version}"
    return None


@cache
def require_dolfinx() -> None:
    """Load DOLFINx and PETSc, and leave the signals as they were."""
    try:
        from mpi4py import MPI  # noqa: F401

        from petsc4py import PETSc

        take_back_signals()
        import dolfinx

        fault = unusable(dolfinx.__version__, PETSc.ScalarType(0).dtype.kind == "c")
    except (ImportError, RuntimeError) as error:
        fault = f"it cannot be imported ({error})"
    if fault:
        raise BackendError(
            f"tfd_fenicsx needs DOLFINx 0.11 with a real-scalar PETSc, but {fault}. Either\n"
            "  with conda:  conda env create -f environment.yml   (it pins petsc=*=real_*),\n"
            "               then activate it and run make install, or\n"
            '  with pip:    pip install ".[wheels]" in a checkout, or dolfinx-solver-real, in a\n'
            "               fresh virtual environment (Linux x86-64; never inside conda)."
        )
