"""Lines that a terminal has stamped: a time and a blank, then cells with another separator."""

import re
from collections.abc import Sequence

from ..layout import kind
from ..source import Expected
from ..times.dates import DATE

_PREFIX = re.compile(
    rf"\[?(?P<stamp>(?:(?:{DATE.pattern})[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?(?: [AP]M|Z)?)\]?"
    r"(?P<arrow> *(?:->|>|:))? +(?=[^\s,;|])"
)


def stamp_as_cell(
    lines: list[str], rows: Sequence[int], sample: Sequence[str], expected: Expected
) -> None:
    """If the `sample` is of such lines, put their separator after the stamp in all `rows`."""
    found = [(line[m.end() :].strip(), m["arrow"]) for line in sample if (m := _PREFIX.match(line))]
    for mark in "\t;|,":
        parted = [
            rest
            for rest, arrow in found
            if mark in rest
            and all(kind(cell) in ("number", "missing") for cell in rest.split(mark))
            and (mark != "," or _commas_part(rest, bool(arrow), expected.decimal))
        ]
        if 2 * len(parted) > len(sample):
            for at in rows:
                if match := _PREFIX.match(lines[at]):
                    lines[at] = match["stamp"] + mark + lines[at][match.end() :]
            return


def _commas_part(text: str, arrow: bool, decimal: str | None) -> bool:
    """Whether the commas stand between numbers, and not inside them, as in 1,5 or 1,234.5."""
    if decimal == ",":
        return False
    if arrow and decimal == ".":
        return True
    within = re.fullmatch(r"[^.,]*,[^.,]*|-?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", text)
    return ", " in text or not (within or re.search(r"\d [-+]?\d", text))
