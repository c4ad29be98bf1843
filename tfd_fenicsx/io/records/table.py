"""The table that every file and frame becomes: its columns, their names, and their numbers."""

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import suggestion
from ...problem.units import time_unit_in
from .clock import DATE, STAMP
from .source import Column, Source, quoted

MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "<na>", "nat"}
    | {"nan", "-nan", "+nan", "-nan(ind)", "1.#qnan", "-1.#ind", "null", "none", "missing", "\\n"}
    | {"#n/a", "#na", "#nv", "#n/d", "#n/b", "#div/0!", "#value!", "#num!", "#null!", "#ref!"}
)
TRUTH = {"true": 1.0, "false": 0.0}
TIME_NAME = re.compile(
    r"t(?:$|\s*[(\[/,\uff08]|[ _](?:in )?(?:[mµμun]?s|sec|min|hr?|d|day)$)"
    r"|(?i:(?:elapsed|rel|relative)?[ _.]?(?:time|zeit|temps|tiempo|tempo|tijd)|elapsed"
    r"|time[ _]?stamp|date[ _/]?time|seconds|secs?|x_value)"
    r"(?:$|\s*[(\[/,\uff08]|[ _](?:in )?[a-z]{1,3}$)"
)
POSITION_NAME = re.compile(
    r"(?:[xzr]|(?:[xyzr][ _-]?)?(?:pos(?:ition)?|dis(?:t|tance)?|coord(?:inate)?)|depth|radius"
    r"|height|elevation|arc[ _]length|tiefe|abstand|profondeur)"
    r"(?:$|\s*[(\[/,\uff08]| in |[ _](?:[cmµμunk]?m|microns?|ft|in|px)$|(?<=\w{4})[ _]\w)",
    re.I,
)
LENGTH_UNIT = re.compile(
    r"[cdmµμunk]?m|microns?|(?:micro|milli|centi)?met(?:er|re)s?|Å|ft|inch(?:es)?"
)
_UNIT_IN_NAME = re.compile(
    r", (\S+) \(LGR .*|[(\uff08]([^()]*)[)\uff09]$|\[([^\[\]]*)\]$|(?:,| /| in) ([^\s,]+)$"
    r"|[/_ ]([mµμun]?s|sec|seconds|min|minutes|h|hr|hours|d|days|[cmµμunk]m)$"
)
_SPACES = " '\u2019\xa0\u202f\u2009"  # which may group thousands
_UNIT = r"\s?(?![eEdD]$)(?:[^\W\d_]|[°%])(?:[^\W\d_]|[°/]){0,7}"
# Loose on purpose: it tells data from titles, and `Table.numbers` then checks each cell.
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:(?:\d+(?:[{_SPACES}]\d{{3}}(?!\d))*(?:[.,]\d+)*\.?|[.,]\d+)"
    rf"(?:[eEdD][-+\u2212]?\d+|[-+]\d{{3}})?(?:{_UNIT})?|(?i:inf|infinity))"
)
_OTHER_MARK = {".": ",", ",": "."}


def kind(cell: str) -> str:
    """One of "missing", "number", "time" and "text"."""
    cell = cell.strip()
    if cell.lower() in MISSING:
        return "missing"
    if DATE.fullmatch(cell) or (":" in cell and STAMP.fullmatch(cell)):
        return "time"
    return "number" if _NUMBER.fullmatch(cell) or cell.lower() in TRUTH else "text"


def column_kind(cells: Iterable[str]) -> str:
    """The commonest kind of value. Text must dominate, or a spoilt sensor would be passed over."""
    counts = Counter(map(kind, cells))
    commonest = max(("number", "time"), key=counts.__getitem__)
    if counts["text"] > 4 * counts[commonest]:
        return "text"
    return commonest if counts[commonest] else "missing"


def split_unit(name: str) -> tuple[str, str]:
    """A name like "t (ms)", "t/ms" or "t_ms" without its unit, and that unit."""
    match = _UNIT_IN_NAME.search(name)
    if not match:
        return name, ""
    return name[: match.start()].strip(), next(filter(None, match.groups()), "").strip()


def named_time_unit(name: str) -> str:
    """The unit in the name of a column that is known to hold times, however it is attached.

    >>> [named_time_unit(name) for name in ("t (PV)", "Time..min.", "TimeHours", "days", "S")]
    ['PV', 'min', 'Hours', 'days', '']
    """
    words = re.findall(r"[A-Z]?[a-zµμ']+|[A-Z]+", name)
    units = [word for at, word in enumerate(words) if time_unit_in(word) and (at or word[2:])]
    return split_unit(name)[1] or (units[0] if len(units) == 1 else "")


def folded(name: str) -> str:
    """A name without its case and its spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True, eq=False)
class Table:
    """Columns, which the code counts from 0 and users from 1. An absent name or unit is empty."""

    columns: Sequence[np.ndarray]  # stripped text; or numbers, dates or durations
    names: list[str]
    units: list[str]  # from a row of their own
    lines: np.ndarray  # the line number of each row
    separator: str = ","
    decimal: str | None = None  # the mark, if the format declares it
    index: int | None = None  # the column that a frame is indexed by
    reading_unit: str = ""  # of the readings that name none
    uncomputed: dict[int, int] = field(default_factory=dict)  # column: line of such a formula
    rounded: bool = False  # its times were rounded to milliseconds, as those of a workbook are
    stamps: dict[Hashable, Any] = field(default_factory=dict)  # kept, once they are converted

    def only(self, rows: np.ndarray) -> "Table":
        columns = [cells[rows] for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], stamps={})

    def cells(self, column: int, count: int | None = None) -> list[str]:
        """A column as text: all of it, or its first `count` cells."""
        cells = self.columns[column][:count]
        return (cells if cells.dtype.kind == "T" else cells.astype(str)).tolist()

    @cached_property
    def kinds(self) -> list[str]:
        """The `kind` of each column, from its first values and a sample of the rest."""
        kinds = []
        for cells in self.columns:
            filled = (str(cell) for cell in cells if str(cell).lower() not in MISSING)
            sample = [*itertools.islice(filled, 20), *map(str, cells[:: len(cells) // 100 + 1])]
            # 1a and 1b are names, and not numbers with a unit.
            lettered = all(re.fullmatch(r"\d+[A-Za-z]", cell) for cell in sample)
            named = lettered and len({cell[-1] for cell in sample}) > 1
            kinds.append(
                "time" if cells.dtype.kind in "mM" else "text" if named else column_kind(sample)
            )
        return kinds

    def is_time(self, column: int) -> bool:
        """Whether it holds stamps, or is plainly named as the time."""
        return self.kinds[column] == "time" or bool(TIME_NAME.match(self.names[column]))

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def unit(self, column: int) -> str:
        return self.units[column].strip("()[] -") or split_unit(self.names[column])[1]

    def listed(self, columns: Sequence[int] | None = None) -> str:
        """These columns, or all, for a message."""
        columns = range(len(self.columns)) if columns is None else columns
        shown = (
            f"{at + 1} {quoted(self.names[at] or self.cells(at, 1)[0])}" for at in columns[:12]
        )
        return ", ".join(shown) + (", ..." if columns[12:] else "")

    def headed(self, name: str) -> list[int]:
        """The columns with this very name, or else those that add a unit to it."""
        labels = list(map(self.label, range(len(self.columns))))
        exact = [at for at, label in enumerate(labels) if label == name]
        return exact or [at for at, label in enumerate(labels) if split_unit(label)[0] == name]

    def find(self, wanted: Column, source: Source) -> int:
        """The column that a user gives by its name, or by its number from 1."""
        labels = list(map(self.label, range(len(self.columns))))
        if isinstance(wanted, str):
            loose = [
                at
                for at, label in enumerate(labels)
                if folded(wanted) in (folded(label), folded(self.names[at] + self.units[at]))
            ]
            matches = loose if loose and wanted not in labels else self.headed(wanted)
            if len(matches) == 1:
                return matches[0]
            if matches:
                text = f"several columns match {quoted(wanted)}: {self.listed(matches)}."
                raise source.error(f"{text} Give its number instead.")
            if not re.fullmatch(r"[0-9]{1,6}", wanted):
                known = [quoted(label)[1:-1] for label in labels[:50]]
                raise source.error(f"no column {quoted(wanted)}. {suggestion(wanted, known)}")
        if not 1 <= int(wanted) <= len(labels):
            raise source.error(f"no column {wanted}. Their numbers start at 1: {self.listed()}.")
        return int(wanted) - 1

    def decimal_mark(self, columns: Iterable[int], source: Source) -> str:
        """The mark that is stated, or that these columns show, or that the separator implies."""
        stated = source.options.decimal or self.decimal
        if stated:
            return stated
        texts = []
        for column in columns:  # its first rows will do if they show the mark
            head = "\n".join(self.cells(column, 1000))
            enough = any(_shows_decimals(head, mark) for mark in ".,")
            texts.append(head if enough else "\n".join(self.cells(column)))
        sure = [mark for mark in ".," if any(_shows_decimals(text, mark) for text in texts)]
        if len(sure) == 2:
            return max(sure, key=lambda mark: sum(text.count(mark) for text in texts))
        # A column without the sure mark may group thousands, or follow the other convention.
        unsure = [text for text in texts if not (sure and sure[0] in text)]
        marks = [mark for mark in ".," if any(mark in text for text in unsure)]
        for mark in marks:
            if any(re.search(rf"\d[{mark}]\d{{3}}[{mark}]\d", text) for text in unsure):
                return _OTHER_MARK[mark]
        for mark, text in itertools.product(reversed(marks), unsure):
            cell = re.search(rf"^.*\d[{mark}]\d.*$", text, re.M) if mark in text else None
            if not cell:
                continue
            line = self.lines[text.count("\n", 0, cell.start())]
            # 998 beside 1.002 looks like a count that passes a thousand.
            counts = (sure or self.separator != ",") and re.search(r"^-?\d{3}$", text, re.M)
            if counts and sure:
                continue
            if counts or sure or marks[1:] or (mark == "," and self.separator != ";"):
                raise source.error(
                    f"the {mark!r} in {quoted(cell[0])} may mark decimals or thousands. "
                    'Name the decimal mark: decimal = "." or decimal = ",".',
                    line,
                )
            if self.separator == ";":
                source.note(
                    f"took the {mark!r} in {quoted(cell[0])} as the decimal mark. "
                    f'If it groups thousands, set decimal = "{_OTHER_MARK[mark]}".',
                    line,
                )
                break
        return [*sure, *marks, "."][0]

    def numbers(self, column: int, mark: str, source: Source) -> tuple[np.ndarray, str]:
        """A column's values, NaN where missing, and the unit that follows each, if any."""
        name = quoted(self.label(column))
        if self.columns[column].dtype.kind in "iuf":
            values = self.columns[column].astype(float)
            unit = ""
        else:
            values, unit, grouped = parse_numbers(self.cells(column), mark)
            if grouped:
                source.note(f"column {name} has thousands separators and decimal {mark!r}.")
        if np.isinf(values).any():
            row = np.isinf(values).argmax()
            cell = str(self.columns[column][row])
            hint = f" with decimal = {mark!r}" if _OTHER_MARK[mark] in cell else ""
            hint += f" in the column's one unit, {quoted(unit)}" if unit else ""
            raise source.error(
                f"{quoted(cell)} in column {name} is not a finite number{hint}. Correct it, leave "
                "the cell empty, or start the line with # to skip it.",
                self.lines[row],
            )
        return values, unit


def parse_numbers(cells: Sequence[str], mark: str) -> tuple[np.ndarray, str, bool]:
    """The values, with NaN for a missing one and infinity for a cell that is no number.

    Also returns the unit that all cells must end in, and whether any groups its thousands.
    """
    text = "\n".join(cells).replace("\u2212", "-")
    first = next((cell for cell in cells if cell.lower() not in MISSING), "")
    suffix = re.search(rf"\d({_UNIT})$", first)
    unit = suffix[1] if suffix else ""
    if unit:  # a cell without it is spoilt by the "!"
        text = f"{text}\n".replace("\n", "!\n").replace(f"{unit}!\n", "\n")[:-1]
    other = _OTHER_MARK[mark]
    grouped = 0
    if any(sign in text for sign in other + _SPACES):
        groups = rf"(?m)^[-+]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*(?=[{mark}]|$)"
        text, grouped = re.subn(groups, lambda match: match[0].replace(match[1], ""), text)
    # Spoil what float() would take but the file's convention does not allow.
    plain = text.replace(other, "!").replace("_", "!").replace(",", ".").split("\n")
    try:
        values = np.fromiter(map(float, plain), float, len(plain))
    except ValueError:
        values = np.fromiter(map(_number, plain, cells), float, len(plain))
    return values, unit.strip(), bool(grouped)


def _number(plain: str, cell: str) -> float:
    """One cell's value, as in `parse_numbers`. `plain` is the cell with a decimal point."""
    if cell.lower() in MISSING:
        return math.nan
    try:
        return float(plain)
    except ValueError:
        # Fortran writes D for E, and drops the letter from an exponent of three digits.
        fortran = re.fullmatch(
            r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dD]([-+]?\d+)|(?<=\d)([-+]\d{3}))", plain
        )
        if fortran and (fortran[2] or "." in plain):
            return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
        return TRUTH.get(cell.lower(), math.inf)


def _shows_decimals(text: str, mark: str) -> bool:
    """Whether in some line the mark is the last, and cannot be one that groups thousands."""
    thousands = rf"[-+\u2212]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:{_UNIT})?$"
    decimals = rf"(?m)^(?!{thousands})[^\n{mark}]*[{mark}]\d[^\n.,]*$"
    return mark in text and bool(re.search(decimals, text))
