"""A small process that answers Ctrl-C while the command is deep in compiled code.

A thread could not: PETSc and DOLFINx keep Python's lock. The arguments are the command's process
and the signals that ask it to stop. Each byte of the standard input is a signal that the command
got, or `SAVING`; the input ends when the command does. It imports nothing from the package.
"""

import os
import select
import signal
import sys
import time

SAVING = 255  # there is something to save, so the command must be left to finish its step
_PATIENCE = 1.0  # seconds in which the command may answer by itself
_LAST_CHANCE = 0.3  # seconds between the repeated signal and SIGKILL
_ECHO = 0.5  # `timeout` and launchers may deliver one request twice, within this many seconds
_WAITING = b"Stopping as soon as the results so far are saved. Ctrl-C again quits without them.\n"


def insists(number: int, seconds_since_first: float) -> bool:
    """Whether a signal is a second Ctrl-C. Schedulers repeat SIGTERM without meaning that."""
    return number == signal.SIGINT and seconds_since_first > _ECHO


class _Sentry:
    def __init__(self, process: int, stops: list[int]) -> None:
        self._process = process
        self._stops = stops
        self._saving = False

    def _request(self, seconds: float | None = None) -> int | None:
        """The next signal that asks to stop, or None if none comes within `seconds`."""
        end = None if seconds is None else time.monotonic() + seconds
        while select.select([0], [], [], end and max(end - time.monotonic(), 0))[0]:
            if not (byte := os.read(0, 1)):
                sys.exit()
            self._saving |= byte[0] == SAVING
            if byte[0] in self._stops:
                return byte[0]
        return None

    def _await_second_ctrl_c(self) -> None:
        first = time.monotonic()
        told = False
        while True:
            number = self._request(None if told else first + _PATIENCE - time.monotonic())
            if number is None:
                told = True
                if os.isatty(2):
                    os.write(2, _WAITING)
            elif insists(number, time.monotonic() - first):
                return

    def _send_after(self, seconds: float, number: int) -> None:
        end = time.monotonic() + seconds
        while self._request(end - time.monotonic()):
            pass
        if os.getppid() == self._process:
            os.kill(self._process, number)

    def watch(self) -> None:
        number = self._request() or signal.SIGINT
        if self._saving:
            self._await_second_ctrl_c()
            number = signal.SIGINT
        self._send_after(_PATIENCE, number)
        self._send_after(_LAST_CHANCE, signal.SIGKILL)


if __name__ == "__main__":
    command, *requests = map(int, sys.argv[1:])
    for request in requests:
        signal.signal(request, signal.SIG_IGN)  # a scheduler sends it to every process of a job
    _Sentry(command, requests).watch()
