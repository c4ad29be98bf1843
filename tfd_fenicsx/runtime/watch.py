"""What surrounds long work: requests to stop, a progress bar, and the number of BLAS threads."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import NoReturn

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from ..errors import Interrupted
from .limits import require_communicators
from .progress import Display, choose_display
from .signals import FROM_SCHEDULERS, Stop, program_stop


class _Watch:
    """`has_work`: there is something to save. `heard`: the work knows that it must stop."""

    def __init__(self, stop: Stop, display: Display | None) -> None:
        self.stop = stop
        self.has_work = self.heard = False
        self._display = display
        self._due = time.monotonic() + (display.quiet if display else 0)

    def poll(self, comm: MPI.Comm) -> bool:
        asked = _anywhere(comm, bool(self.stop.asked))
        self.heard |= asked
        return asked

    def show(self, label: str, done: int, total: int | None) -> None:
        if self._display is not None and (now := time.monotonic()) >= self._due:
            try:
                self._due = now + self._display.draw(label, done, total)
            except OSError:  # the terminal has hung up
                self._due = math.inf

    def close(self) -> None:
        if self._display is not None:
            with suppress(OSError):
                self._display.close()


_current: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def _anywhere(comm: MPI.Comm, flag: bool) -> bool:
    return flag if comm.size == 1 else comm.allreduce(flag, op=MPI.LOR)


def _abandon() -> NoReturn:
    raise Interrupted


@contextmanager
def watching(comm: MPI.Comm, progress: bool) -> Iterator[None]:
    """Defer requests to stop to the next `tick`, so that all ranks stop at the same step."""
    if _current.get() is not None:
        yield
        return
    program = program_stop()
    stop = program or Stop(_abandon)
    stop.joined(comm.rank, comm.size)
    with ExitStack() as stack:
        if program is None:
            stack.enter_context(stop.listening([signal.SIGINT, *FROM_SCHEDULERS]))
        require_communicators(comm)
        watch = _Watch(stop, choose_display() if progress and comm.rank == 0 else None)
        stack.callback(watch.close)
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
    if (watch := _current.get()) is None:
        return False
    if not watch.has_work and (done > 0 or total is None):
        watch.has_work = True
        watch.stop.found_work()
    if label is not None:
        watch.show(label, done, total)
    return watch.poll(comm)


def checkpoint(comm: MPI.Comm, label: str, done: int = 0, total: int | None = None) -> None:
    """Like `tick`, for work that is of no use unfinished: it raises `Interrupted`. Collective."""
    if (watch := _current.get()) is not None:
        watch.show(label, done, total)
        if watch.poll(comm):
            raise Interrupted


def stop_if_idle(comm: MPI.Comm) -> None:
    """Raise `Interrupted` if asked to, unless earlier work would be lost by it. Collective."""
    watch = _current.get()
    if watch is not None and not _anywhere(comm, watch.has_work) and watch.poll(comm):
        raise Interrupted
