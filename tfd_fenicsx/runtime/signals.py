"""Requests to stop: Ctrl-C, a scheduler's signals, and a hang-up.

While there is nothing to save, a request ends the work at once. After that it is only noted, and
the work stops at its next step.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from ..errors import Interrupted

# Schedulers end a job with SIGTERM, and warn of its end with any of the last three.
_REQUESTS = (signal.SIGINT, signal.SIGTERM, signal.SIGXCPU, signal.SIGUSR1, signal.SIGUSR2)
_DEFAULTS = (signal.SIG_DFL, signal.default_int_handler)
_TAKEN_BY_PETSC = (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM, signal.SIGURG)
_ECHO = 0.5  # `timeout` and launchers may deliver one request twice, within this many seconds


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def take_back_signals() -> None:
    """Undo PETSc's handlers, which abort even under `nohup`. Python still knows the old ones."""
    for number in _TAKEN_BY_PETSC if _in_main_thread() else ():
        handler = signal.getsignal(number)
        if handler is not None:
            signal.signal(number, handler)


class Stop:
    """Takes the requests to stop, for a `program` or for one call from Python.

    A program leaves the signals at their defaults until `defer`, so that they end it even inside
    compiled code. A library may not end its process, and raises `Interrupted` instead.

    Attributes:
        asked: the first signal's number, or 0.
        saves: whether unfinished work is of any use.
    """

    def __init__(self, program: bool) -> None:
        self.asked = 0
        self.saves = True
        self._program = program
        self._deferred = False
        self._asked_at = 0.0
        self._signals: list[int] = []

    @contextmanager
    def listening(self) -> Iterator["Stop"]:
        """Take those signals that nobody else ignores or handles."""
        numbers = (*_REQUESTS, signal.SIGHUP) if self._program else _REQUESTS
        with ExitStack() as stack:
            for number in numbers if _in_main_thread() else ():
                if signal.getsignal(number) in _DEFAULTS:
                    handler = signal.SIG_DFL if self._program else self._handle
                    stack.callback(signal.signal, number, signal.signal(number, handler))
                    self._signals.append(number)
            if self._program:
                stack.callback(program_stop.reset, program_stop.set(self))
            yield self

    def defer(self) -> None:
        """From now on a request is only noted."""
        self._deferred = True
        for number in self._signals:
            signal.signal(number, self._handle)

    def _handle(self, number: int, _: object) -> None:
        if not self.asked:
            self.asked = number
            self._asked_at = time.monotonic()
        # A second Ctrl-C means "at once". Schedulers repeat SIGTERM without meaning that.
        insists = number == signal.SIGINT and time.monotonic() - self._asked_at > _ECHO
        if insists and self._program:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        if insists or not self._deferred:
            raise Interrupted


# The command line's `Stop`, while a command runs.
program_stop: ContextVar[Stop | None] = ContextVar("program_stop", default=None)


def defer_requests() -> None:
    """Keep a request to stop from ending the command line at once, since it is about to write."""
    stop = program_stop.get()
    if stop is not None:
        stop.defer()
