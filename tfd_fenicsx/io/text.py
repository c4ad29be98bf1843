"""The one place that turns a user's file into text."""

import os
import stat
from pathlib import Path

from charset_normalizer import from_bytes

from ..errors import InputError

MAX_BYTES = 2**30
# In order of preference. UTF-16 and UTF-32 need their byte-order mark. A table has too few words
# to tell other code pages apart.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
_CONTROL = [chr(code) for code in (*range(0x09), *range(0x0E, 0x1B))]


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
    """The text in `data` with \\n line ends, and whether Windows-1252 had to be assumed."""
    remedy = 'Save it as UTF-8 text, or give a record its encoding, as in encoding = "utf-16-le".'
    # The library ranks texts by how much they look like prose, and would take a table's minus sign
    # in UTF-8 for three letters of Windows-1252. So it only says which encodings fit.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False)
    codec = min((match.encoding for match in matches), key=_ENCODINGS.index, default="utf_8")
    try:
        text = data.decode(encoding or codec)
    except UnicodeError:
        raise InputError(f"{name} is cut short, or in another encoding. {remedy}") from None
    except (LookupError, ValueError):
        raise InputError(
            f'{name}: encoding = "{encoding}" is unknown. Use a name like "utf-8" or "cp1251".'
        ) from None
    # DOS programs end a file with Ctrl-Z, and joined files keep a byte-order mark each.
    text = text.removesuffix("\x1a").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    controls = [text.index(control) for control in _CONTROL if control in text]
    if controls:
        line = text.count("\n", 0, min(controls)) + 1
        raise InputError(f"{name}, line {line}: binary data, or a damaged file. {remedy}")
    return text, codec == "cp1252" and not encoding


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in Unicode or Windows-1252."""
    return decode(read_bytes(path), str(path))[0]
