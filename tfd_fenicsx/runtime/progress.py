"""Ways to show progress: a bar on a terminal, a bar in a notebook, and lines under a launcher."""

import html
import os
import sys
import time
from typing import Any, Protocol

from mpi4py import MPI

# What launchers set for their ranks, even for a single one.
_LAUNCHED = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
# Lines stay in a log, so the pause between them doubles from the first number to the second.
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 60.0


class Display(Protocol):
    """Work that takes less than `quiet` seconds shows nothing."""

    quiet: float

    def draw(self, label: str, done: int, total: int | None) -> float:
        """Show the state of the work, and return the seconds until it is worth showing again."""

    def close(self) -> None: ...


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel. IPython in a terminal is none."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def choose_display() -> Display | None:
    """None where nobody is watching, as when a script's errors go to a file."""
    if in_notebook():
        return NotebookBar()
    if sys.stderr.isatty():
        return TerminalBar()
    if MPI.COMM_WORLD.size > 1 or any(name in os.environ for name in _LAUNCHED):
        return Lines()
    return None


class TerminalBar:
    """It is erased at the end."""

    quiet = 0.7

    def __init__(self) -> None:
        self._bar: Any = None

    def draw(self, label: str, done: int, total: int | None) -> float:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=True)
            self._bar.start()
        if not self._bar.tasks or self._bar.tasks[0].description != label:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(label, total=total)
        self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        return 0.1

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


def _state(label: str, done: int, total: int | None, since: float) -> str:
    share = f", {100 * done // total}%" if total else ""
    return f"{label}{share} ({time.monotonic() - since:.0f} s)"


class NotebookBar:
    """Plain HTML, which needs no widgets. It is emptied at the end."""

    quiet = 0.7

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._output: Any = None

    def draw(self, label: str, done: int, total: int | None) -> float:
        from IPython.display import display

        text = _state(label, done, total, self._started)
        extent = f' value="{done}" max="{total}"' if total else ""
        bar = f"<progress{extent}></progress> {html.escape(text)}"
        content = {"text/plain": text, "text/html": bar}
        if self._output is None:
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)
        return 0.25

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": "", "text/html": ""}, raw=True)


class Lines:
    """A launcher gives its ranks a pipe and passes on whole lines, so a bar cannot be redrawn."""

    quiet = _FIRST_PAUSE

    def __init__(self) -> None:
        self._started = self._printed = time.monotonic()
        self._label = ""
        self._pause = _FIRST_PAUSE

    def draw(self, label: str, done: int, total: int | None) -> float:
        now = time.monotonic()
        if label == self._label and now < self._printed + self._pause:
            return 0.1  # a new stage of the work should not wait for the whole pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if label == self._label else _FIRST_PAUSE
        self._label = label
        self._printed = now
        print(f"progress: {_state(label, done, total, self._started)}", file=sys.stderr, flush=True)
        return _FIRST_PAUSE

    def close(self) -> None:
        """The lines stay."""
