"""Requests to stop: Ctrl-C, a scheduler's signals, and a hang-up.

While there is nothing to save, a request ends the work at once. After that it is only noted, and
the work stops at its next step. Python runs a handler only between calls into compiled code; a
library can do no better, but a program can have `watchdog.py` end a call that takes too long.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

from . import watchdog

# Schedulers end a job with the first, and warn of its end with any of the others.
FROM_SCHEDULERS = (signal.SIGTERM, signal.SIGXCPU, signal.SIGUSR1, signal.SIGUSR2)
_DEFAULTS = (signal.SIG_DFL, signal.default_int_handler)
_TAKEN_BY_PETSC = (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM, signal.SIGURG)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def take_back_signals() -> None:
    """Undo PETSc's handlers, which abort even under `nohup`. Python still knows the old ones."""
    if _in_main_thread():
        for number in _TAKEN_BY_PETSC:
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


class Stop:
    """Whether the process was asked to stop. `abandon` ends the work without saving.

    Attributes:
        asked: the first signal's number, or 0.
        deferred: whether a request waits for the work to notice it.
    """

    def __init__(self, abandon: Callable[[], NoReturn]) -> None:
        self.asked = 0
        self.deferred = False
        self._abandon = abandon
        self._asked_at = 0.0
        self._signals: list[int] = []

    def defer(self) -> None:
        self.deferred = True

    def found_work(self) -> None:
        """From now on there is something to save."""
        self.defer()

    def joined(self, rank: int, ranks: int) -> None:
        """Work on several ranks begins, and one that left it alone would hang the others."""
        if ranks > 1:
            self.defer()

    @contextmanager
    def listening(self, numbers: Iterable[int]) -> Iterator[None]:
        """Handle those of these signals that nobody ignores or handles."""
        with ExitStack() as stack:
            for number in numbers if _in_main_thread() else ():
                if (before := signal.getsignal(number)) in _DEFAULTS:
                    stack.callback(signal.signal, number, before)
                    signal.signal(number, self._handle)
                    self._signals.append(number)
            yield

    def _handle(self, number: int, _: object) -> None:
        if not self.asked:
            self.asked = number
            self._asked_at = time.monotonic()
        if not self.deferred or watchdog.insists(number, time.monotonic() - self._asked_at):
            self._abandon()


class ProgramStop(Stop):
    """For a program that owns its process, and so may have it ended from outside.

    Attributes:
        saves: whether the command makes any use of unfinished work.
    """

    def __init__(self, abandon: Callable[[], NoReturn]) -> None:
        super().__init__(abandon)
        self.saves = True
        self._pipe: int | None = None

    def defer(self) -> None:
        if self.deferred:
            return
        if self._pipe is not None:
            with suppress(OSError):
                os.write(self._pipe, bytes([watchdog.SAVING]))
        for number in self._signals:
            signal.signal(number, self._handle)  # undoes `yield_to_sentry`
        self.deferred = True

    def found_work(self) -> None:
        if self.saves:
            self.defer()

    def joined(self, rank: int, ranks: int) -> None:
        # Only rank 0 knows whether there is something to save. If not, it aborts the job.
        if rank > 0:
            self.defer()

    def yield_to_sentry(self) -> None:
        """Make a signal fatal when it comes again, so that the sentry can end us with the same
        status as the handler would. Without glibc's one-shot handlers it resorts to SIGKILL."""
        one_shot = getattr(ctypes.CDLL(None), "sysv_signal", None)
        if one_shot is None or self._pipe is None or self.deferred:
            return
        handler_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(
            ("PyOS_getsig", ctypes.pythonapi)
        )
        for number in self._signals:
            one_shot(number, ctypes.c_void_p(handler_of(number)))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Have a sentry hear of each signal, which Python's C handler writes to its pipe."""
        with ExitStack() as stack:
            if self._signals:
                with suppress(OSError):  # no further process is allowed: do without
                    self._post_sentry(stack)
            yield

    def _post_sentry(self, stack: ExitStack) -> None:
        process = subprocess.Popen(
            [
                sys.executable,
                "-I",
                "-S",
                watchdog.__file__,
                *map(str, [os.getpid(), *self._signals]),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        assert process.stdin is not None
        self._pipe = process.stdin.fileno()
        stack.callback(setattr, self, "_pipe", None)
        os.set_blocking(self._pipe, False)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(self._pipe))
        self.yield_to_sentry()


_program: list[ProgramStop] = []


def program_stop() -> ProgramStop | None:
    """That of the command line, if it is running."""
    return _program[-1] if _program else None


@contextmanager
def as_program(stop: ProgramStop) -> Iterator[None]:
    """Let `stop` take every request, inside calls of the package and between them."""
    with stop.listening([signal.SIGINT, signal.SIGHUP, *FROM_SCHEDULERS]):
        _program.append(stop)
        try:
            yield
        finally:
            _program.pop()
