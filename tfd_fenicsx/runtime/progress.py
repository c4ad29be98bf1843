"""The progress bar of long work."""

import os
import sys
import time
from contextlib import suppress
from typing import Any

from mpi4py import MPI

# What launchers set for their ranks, even for a single one.
_LAUNCHED = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_QUIET = 0.7  # seconds; shorter work shows nothing
_REDRAW = 0.2  # seconds
# Lines stay in a log, so the pause between them doubles from the first number to the second.
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 60.0


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel. IPython is no dependency, so it is not loaded."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Bar:
    """It is redrawn on a terminal or in a notebook, and erased at the end.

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
