"""Cells to numbers, in either decimal convention."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .source import Source, quoted

MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "<na>", "nat"}
    | {"nan", "-nan", "+nan", "-nan(ind)", "1.#qnan", "-1.#ind", "null", "none", "missing", "\\n"}
    | {"#n/a", "#na", "#nv", "#n/d", "#n/b", "#div/0!", "#value!", "#num!", "#null!", "#ref!"}
)
TRUTH = {"true": 1.0, "false": 0.0}
_GAPS = " '\u2019\xa0\u202f\u2009"
_UNIT = r"\s?(?![eEdD]$)(?:[^\W\d_]|[°%])(?:[^\W\d_]|[°/]){0,7}"
# Loose on purpose: it tells data from titles, and `numbers` then checks each cell.
NUMBER = re.compile(
    rf"[-+\u2212]?(?:(?:\d+(?:[{_GAPS}]\d{{3}}(?!\d))*(?:[.,]\d+)*\.?|[.,]\d+)"
    rf"(?:[eEdD][-+\u2212]?\d+|[-+]\d{{3}})?(?:{_UNIT})?|(?i:inf|infinity))"
)
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(
        rf"^[-+]?[1-9]\d{{0,2}}([{other}{_GAPS}])\d{{3}}(?:\1\d{{3}})*(?=[{mark}]|$)", re.M
    )
    for mark, other in _OTHER.items()
}
# A mark is surely decimal when it is its cell's last, and cannot be one that groups thousands.
_SURELY = {
    mark: re.compile(
        rf"^(?![-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:{_UNIT})?$)"
        rf"[^\n{mark}]*[{mark}]\d[^\n.,]*$",
        re.M,
    )
    for mark in _OTHER
}
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")


def decimal_mark(
    columns: Sequence[Sequence[str]], lines: Sequence[int], separator: str, source: Source
) -> str:
    """The decimal mark that the cells show, or failing that the separator."""
    texts = ["\n".join(cells).replace("\u2212", "-") for cells in columns]
    present = [mark for mark in ".," if any(mark in text for text in texts)]
    sure = [m for m in present if any(m in text and _SURELY[m].search(text) for text in texts)]
    if len(sure) == 2:
        return max(sure, key=lambda mark: sum(text.count(mark) for text in texts))
    if len(present) < 2 and (sure or not present):
        return sure[0] if sure else "."
    if sure:
        # A column with no decimals of its own may simply follow the other convention.
        texts = [text for text in texts if sure[0] not in text and _OTHER[sure[0]] in text]
        if not texts:
            return sure[0]
    for mark in present:
        if any(re.search(rf"\d[{mark}]\d{{3}}[{mark}]\d", text) for text in texts):
            return _OTHER[mark]
    mark = _OTHER[sure[0]] if sure else present[-1]
    for text in texts:
        if doubt := re.search(rf"^.*\d[{mark}]\d.*$", text, re.M):
            line = lines[text.count("\n", 0, doubt.start())]
            # 998 beside 1.002 looks like a count that passes a thousand.
            counts = separator != "," and re.search(r"^-?\d{3}$", text, re.M)
            if counts or len(present) == 2 or (mark == "," and separator != ";"):
                raise source.error(
                    f"the {mark!r} in {quoted(doubt[0])} may mark decimals or thousands. "
                    'Name the decimal mark: decimal = "." or decimal = ",".',
                    line,
                )
            if separator == ";":
                source.note(
                    f"took the {mark!r} in {quoted(doubt[0])} as the decimal mark. "
                    f'If it groups thousands, set decimal = "{_OTHER[mark]}".',
                    line,
                )
                break
    return sure[0] if sure else mark


def numbers(
    cells: Sequence[str], lines: Sequence[int], name: str, decimal: str, source: Source
) -> tuple[np.ndarray, str]:
    """A column's values, NaN where missing, and the unit that follows each, if any."""
    text = "\n".join(cells).replace("\u2212", "-")
    first = next((cell for cell in cells if cell.lower() not in MISSING), "")
    unit = ""
    if suffix := re.search(rf"\d({_UNIT})$", first):
        unit = suffix[1].strip()
        text, count = re.subn(rf"(?<=\d){re.escape(suffix[1])}$", "", text, flags=re.M)
        if count < sum(cell.lower() not in MISSING for cell in cells):
            raise source.error(
                f"{quoted(first)} in column {quoted(name)} ends in {quoted(unit)}, and other "
                "cells do not. Write plain numbers in one unit.",
                lines[cells.index(first)],
            )
    if any(mark in text for mark in _OTHER[decimal] + _GAPS):
        text, count = _GROUPED[decimal].subn(lambda match: match[0].replace(match[1], ""), text)
        if count:
            source.note(f"column {quoted(name)} has thousands separators and decimal {decimal!r}.")
    if "d" in text or "D" in text:
        text = _FORTRAN.sub("e", text)
    # Spoil what float() would take but the file's convention does not allow.
    plain = text.replace(_OTHER[decimal], "!").replace("_", "!").replace(",", ".").split("\n")
    try:
        values = np.fromiter(map(float, plain), float, len(plain))
    except ValueError:
        values = np.fromiter(map(_number, plain, cells), float, len(plain))
    if (bad := np.flatnonzero(np.isinf(values))).size:
        cell = cells[bad[0]]
        hint = f" with decimal = {decimal!r}" if _OTHER[decimal] in cell else ""
        raise source.error(
            f"{quoted(cell)} in column {quoted(name)} is not a finite number{hint}. "
            "Correct it, leave the cell empty, or start the line with # to skip it.",
            lines[bad[0]],
        )
    return values, unit


def _number(plain: str, cell: str) -> float:
    """A cell's value: NaN if it is missing, and infinity if it is not a number."""
    if cell.lower() in MISSING:
        return math.nan
    if cell.lower() in TRUTH:
        return TRUTH[cell.lower()]
    try:
        return float(plain)
    except ValueError:
        # Fortran drops the letter from an exponent of three digits.
        bare = _BARE_EXPONENT.fullmatch(plain)
        return float(f"{bare[1]}e{bare[2]}") if bare else math.inf
