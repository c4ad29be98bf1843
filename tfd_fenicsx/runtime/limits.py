"""Refuse at once what cannot fit in memory, or in MPI's stock of communicators."""

import gc

from mpi4py import MPI

from ..errors import InputError, NumericalError
from .parallel import on_root

# A low estimate of the peak per unknown, by dimension: mesh, matrices, preconditioner and basis.
BYTES_PER_UNKNOWN = {1: 600, 2: 1200, 3: 2500}
_ALWAYS_FITS = 2**27
# A solve needs about 10 at once. The rest lets the next mesh of a sweep be built, so that it is
# this check that ends the sweep, and not an abort inside DOLFINx.
_SPARE_COMMUNICATORS = 32

OUT_OF_COMMUNICATORS = (
    "Out of MPI communicators. Each live mesh, Problem, Function and result with snapshots holds "
    "some: keep fewer of them, or keep only their arrays."
)


def require_memory(comm: MPI.Comm, size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes, summed over the ranks, fit on the nodes of `comm`. Collective."""
    if size < _ALWAYS_FITS:
        return
    import psutil

    nodes = len(set(comm.allgather(MPI.Get_processor_name())))
    free = nodes * on_root(comm, lambda: psutil.virtual_memory().available)
    if size > free:
        raise InputError(
            f"{what} would need about {size / 2**30:.3g} GiB of memory, "
            f"and {free / 2**30:.3g} GiB is available. {remedy}"
        )


def _has_spare_communicators(comm: MPI.Comm) -> bool:
    copies = []
    try:
        for _ in range(_SPARE_COMMUNICATORS):
            copies.append(comm.Dup())
    except MPI.Exception:
        return False
    finally:
        for copy in copies:
            copy.Free()
    return True


def require_communicators(comm: MPI.Comm) -> None:
    """Raise before DOLFINx would abort, or MUMPS hang, for want of a communicator. Collective."""
    if comm.size == 1 or _has_spare_communicators(comm):
        return
    gc.collect()
    if not _has_spare_communicators(comm):
        raise NumericalError(OUT_OF_COMMUNICATORS)
