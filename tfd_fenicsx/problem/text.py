"""Checks of a user's text that case files and the Python interface share."""

import re

FILE_NAME_RULE = "letters, digits, spaces and _ . + -"
_FILE_NAME = re.compile(r"\w[\w .+-]*")
_STAMP = re.compile(r"\d:\d|\d([-/.])\w+\1\d")


def is_file_name(name: str) -> bool:
    """Whether a name can also be that of a file or a folder among the results."""
    return _FILE_NAME.fullmatch(name) is not None


def looks_like_stamp(text: str) -> bool:
    """Whether a text is a date or a time of day, and not a formula.

    >>> looks_like_stamp("2024-03-05"), looks_like_stamp("14:00"), looks_like_stamp("2024 - 3")
    (True, True, False)
    """
    return _STAMP.search(text) is not None
