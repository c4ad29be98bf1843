"""What surrounds long work: requests to stop, a progress bar, and the number of BLAS threads."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from ..errors import Interrupted
from .limits import require_communicators
from .progress import Bar
from .signals import Stop, program_stop


@dataclass
class _Watch:
    """`has_work`: there is something to save. `heard`: the work knows that it must stop."""

    stop: Stop
    bar: Bar
    has_work: bool = False
    heard: bool = False

    def poll(self, comm: MPI.Comm) -> bool:
        asked = _anywhere(comm, bool(self.stop.asked))
        self.heard |= asked
        return asked


_current: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def _anywhere(comm: MPI.Comm, flag: bool) -> bool:
    return flag if comm.size == 1 else comm.allreduce(flag, op=MPI.LOR)


@contextmanager
def watching(comm: MPI.Comm, progress: bool) -> Iterator[None]:
    """Defer requests to stop to the next `tick`, so that all ranks stop at the same step."""
    if _current.get() is not None:
        yield
        return
    program = program_stop.get()
    with ExitStack() as stack:
        stop = program or stack.enter_context(Stop(program=False).listening())
        # A rank that raised alone would hang the others. Only rank 0 knows whether there is
        # something to save; if it dies of a signal, the launcher ends the others.
        if comm.size > 1 and (program is None or comm.rank > 0):
            stop.defer()
        require_communicators(comm)
        watch = _Watch(stop, Bar(progress and comm.rank == 0))
        stack.callback(watch.bar.close)
        stack.callback(_current.reset, _current.set(watch))
        # Ranks already fill the cores, and our products are too thin to gain from threads.
        stack.enter_context(threadpool_limits(1))
        yield
        # A request that came after the last tick must not be lost. A program keeps it for later.
        if program is None and not _anywhere(comm, watch.heard) and watch.poll(comm):
            raise Interrupted


def tick(comm: MPI.Comm, label: str | None, done: int = 0, total: int | None = None) -> bool:
    """Report progress, and say whether any rank of `comm` was asked to stop. Collective.

    It is for work that can be saved, from when `done` is positive or if there is no `total`.
    """
    watch = _current.get()
    if watch is None:
        return False
    if not watch.has_work and (done > 0 or total is None):
        watch.has_work = True
        if watch.stop.saves:
            watch.stop.defer()
    if label is not None:
        watch.bar.show(label, done, total)
    return watch.poll(comm)


def checkpoint(comm: MPI.Comm, label: str, done: int = 0, total: int | None = None) -> None:
    """Like `tick`, for work that is of no use unfinished: it raises `Interrupted`. Collective."""
    watch = _current.get()
    if watch is not None:
        watch.bar.show(label, done, total)
        if watch.poll(comm):
            raise Interrupted


def stop_if_idle(comm: MPI.Comm) -> None:
    """Raise `Interrupted` if asked to, unless earlier work would be lost by it. Collective."""
    watch = _current.get()
    if watch is not None and not _anywhere(comm, watch.has_work) and watch.poll(comm):
        raise Interrupted
