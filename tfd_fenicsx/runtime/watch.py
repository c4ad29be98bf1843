"""What surrounds long work: requests to stop, a progress bar, and the number of BLAS threads."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from ..errors import Interrupted
from .backend import in_notebook
from .limits import require_communicators
from .signals import Stop, program_stop

# What launchers set for their ranks, even for a single one.
_LAUNCHED = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_QUIET = 0.7  # seconds; shorter work shows nothing
_REDRAW = 0.2  # seconds
# Lines stay in a log, so the pause between them doubles from the first number to the second.
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 60.0


class Bar:
    """A progress bar, which is redrawn on a terminal or in a notebook, and erased at the end.

    A launcher passes on whole lines, so under `mpirun` it is printed again and again.
    Elsewhere nobody is watching, and nothing is shown.
    """

    def __init__(self, wanted: bool) -> None:
        self._in_log = not (in_notebook() or sys.stderr.isatty())
        launched = MPI.COMM_WORLD.size > 1 or any(name in os.environ for name in _LAUNCHED)
        self._wanted = wanted and (launched or not self._in_log)
        self._started = time.monotonic()
        self._shown = self._started
        self._progress: Any = None
        self._cell: Any = None

    def show(self, label: str, done: int, total: int | None) -> None:
        pause = _QUIET if self._progress is None else _REDRAW
        if self._in_log:
            pause = min(max(self._shown - self._started, _FIRST_PAUSE), _LONGEST_PAUSE)
        if self._wanted and time.monotonic() >= self._shown + pause:
            self._shown = time.monotonic()
            with suppress(OSError):  # the terminal has hung up
                self._draw(label, done, total)

    def _draw(self, label: str, done: int, total: int | None) -> None:
        from rich import console, progress

        if self._progress is None:
            columns = progress.BarColumn(20), progress.TaskProgressColumn(), "{task.elapsed:.0f} s"
            stderr = console.Console(stderr=True, force_jupyter=False)
            self._progress = progress.Progress(
                "{task.description}", *columns, console=stderr, transient=True
            )
            self._progress.add_task(label)
        (task,) = self._progress.tasks
        task.start_time = self._started
        task.description = f"progress: {label}" if self._in_log else label
        task.completed = done
        task.total = total
        row = self._progress.make_tasks_table([task])
        if self._in_log:
            self._progress.console.print(row)
        elif self._cell is not None:
            self._cell.update(row)
        elif in_notebook():  # rich's own display there would need widgets
            self._cell = sys.modules["IPython.display"].display(row, display_id=True)
        else:
            self._progress.start()
            self._progress.console.show_cursor()  # a signal may end us before `close`

    def close(self) -> None:
        if self._cell is not None:
            self._cell.update({"text/plain": "", "text/html": ""}, raw=True)
        elif self._progress is not None and not self._in_log:
            with suppress(OSError):
                self._progress.stop()


@dataclass
class _Watch:
    """The state of one piece of long work.

    It `has_work` once there is something to save, and has `heard` once it knows that it must stop.
    """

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
