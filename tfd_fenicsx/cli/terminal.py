"""What the command line prints, and how it ends: one message, a status, and no rank left."""

import os
import re
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TextIO

from ..errors import OUT_OF_MEMORY, InputError, Interrupted, Note, TfdError
from ..runtime.backend import BackendError
from ..runtime.signals import Stop, program_stop

# None where MPI could not be loaded, which is then the error to report.
_WORLD: Any = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
_RANK_0_FIRST = 1.5  # seconds that the other ranks leave it to report an error that it has too


def _write(text: str, stream: TextIO) -> None:
    # Messages quote users' files, whose control characters must not reach the terminal.
    safe = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    with suppress(OSError):  # a closed pipe must not cost the results
        print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@dataclass
class Terminal:
    """Plain text, with no markup. `quiet` leaves only warnings and errors."""

    quiet: bool = False
    debug: bool = False

    def say(self, text: str) -> None:
        if not self.quiet:
            _write(text, sys.stdout)

    def tell(self, text: str) -> None:
        """Say what even a quiet run must not keep to itself."""
        (self.warn if self.quiet else self.say)(text)

    def warn(self, text: str) -> None:
        code = f" [{text.code}]" if isinstance(text, Note) else ""
        _write(f"warning: {text}{code}", sys.stderr)

    def fail(self, text: str) -> None:
        _write(f"error: {text}", sys.stderr)


terminal = Terminal()  # the one that the options of the command line set


@contextmanager
def as_program() -> Iterator[None]:
    """Take the signals, let only rank 0 print, and turn an error into the exit of every rank."""
    if _WORLD is not None and _WORLD.rank > 0:
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
        sys.stderr = sys.stdout
    with Stop(program=True).listening():
        try:
            yield
        except Exception as error:
            exit_with(error)


def exit_with(error: BaseException) -> NoReturn:
    """Report `error`, and exit."""
    status, message = _outcome(error)
    # Our own errors are raised on all ranks. Any other may leave the rest waiting.
    alone = _WORLD is not None and _WORLD.size > 1 and not isinstance(error, TfdError | Interrupted)
    if alone and _WORLD.rank > 0:
        time.sleep(_RANK_0_FIRST)
        sys.stderr = sys.__stderr__
    if terminal.debug:
        traceback.print_exc()
    terminal.fail(message)
    if alone:
        _WORLD.Abort(status)
    raise SystemExit(status) from None


def _outcome(error: BaseException) -> tuple[int, str]:
    """The exit status and the message."""
    match error:
        case KeyboardInterrupt():
            stop = program_stop.get()
            cause = signal.Signals(stop.asked if stop and stop.asked else signal.SIGINT)
            message = "Interrupted." if cause == signal.SIGINT else f"Interrupted by {cause.name}."
            if getattr(error, "partial", None) is not None:
                message += " The results so far are saved, marked as partial."
            return 128 + cause, message
        case InputError() | BackendError():
            return 2, str(error)
        case TfdError():
            return 1, str(error)
        case MemoryError():
            return 1, OUT_OF_MEMORY
    return 1, f"Unexpected {type(error).__name__}: {error}. Run with --debug to see where."
