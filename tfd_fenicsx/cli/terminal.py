"""What the command line prints."""

import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

from ..errors import Note


def _write(text: str, stream: TextIO) -> None:
    # Messages quote users' files, whose control characters must not reach the terminal.
    safe = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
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
