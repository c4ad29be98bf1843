"""The one place that turns a user's file into text."""

import codecs
import os
import re
import stat
from pathlib import Path

from ..errors import InputError

MAX_BYTES = 2**30

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a regular file of at most `MAX_BYTES`."""
    try:
        # Opening a pipe would block, and a device may never end.
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= MAX_BYTES:
            with Path(path).open("rb") as file:
                return file.read(status.st_size)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Check the path and access.") from None
    if stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes. Use a smaller file.")
    kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
    raise InputError(f"{path} is {kind}. Name a regular file.")


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text in `data` with \\n line ends, and whether Windows-1252 had to be assumed.

    A byte-order mark outranks `encoding`, because the program that wrote it knew.
    """
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data)
    assumed = False
    try:
        text = data.decode(codec or "utf-8")
    except UnicodeError as error:
        if codec:
            raise InputError(
                f"{name} is not valid {codec} (byte {getattr(error, 'start', 0)}): it is cut short "
                "or in another encoding. Save it as UTF-8."
            ) from None
        text = data.decode("cp1252", errors="replace")
        assumed = True
    except (LookupError, ValueError):
        raise InputError(
            f'{name}: encoding = "{encoding}" is unknown. Use a name like "utf-8" or "cp1251".'
        ) from None
    # DOS programs end a file with Ctrl-Z, and joined files keep a mark each.
    text = text.removesuffix("\x1a").replace("\ufeff", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{name}, line {line}: binary data, so this is not a text file or it is damaged. "
            "Save it as plain text."
        )
    return text, assumed


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32, `encoding` or else Windows-1252."""
    return decode(read_bytes(path), str(path), encoding)[0]


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and Latin letters leave every second byte of UTF-16 zero."""
    head = data[:4096]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) <= max(len(head) // 8, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
