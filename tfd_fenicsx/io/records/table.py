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
from .source import ColumnKey, Source, as_list, quoted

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
    units = [word for n, word in enumerate(words) if time_unit_in(word) and (n or word[2:])]
    return split_unit(name)[1] or (units[0] if len(units) == 1 else "")


def folded(name: str) -> str:
    """A name without its case and its spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table. The code counts them from 0 in `index`, and users from 1."""

    index: int
    cells: np.ndarray  # stripped text; or numbers, dates or durations
    name: str = ""
    stated_unit: str = ""  # from a row of units, or from a frame's attributes

    def __str__(self) -> str:
        return f"{self.index + 1} {quoted(self.name or self.texts(1)[0])}"

    def texts(self, count: int | None = None) -> list[str]:
        """The cells as text: all, or the first `count`."""
        cells = self.cells[:count]
        return (cells if cells.dtype.kind == "T" else cells.astype(str)).tolist()

    @cached_property
    def kind(self) -> str:
        """The `column_kind` of its first values and a sample of the rest."""
        if self.cells.dtype.kind in "mM":
            return "time"
        filled = (str(cell) for cell in self.cells if str(cell).lower() not in MISSING)
        spread = self.cells[:: len(self.cells) // 100 + 1]
        sample = [*itertools.islice(filled, 20), *map(str, spread)]
        # 1a and 1b are names, and not numbers with a unit.
        lettered = all(re.fullmatch(r"\d+[A-Za-z]", cell) for cell in sample)
        if lettered and len({cell[-1] for cell in sample}) > 1:
            return "text"
        return column_kind(sample)

    @property
    def is_time(self) -> bool:
        """Whether it holds stamps, or is plainly named as the time."""
        return self.kind == "time" or bool(TIME_NAME.match(self.name))

    @property
    def label(self) -> str:
        return self.name or f"column {self.index + 1}"

    @property
    def title(self) -> str:
        """What a message calls it."""
        return f"column {quoted(self.label)}"

    @property
    def unit(self) -> str:
        return self.stated_unit.strip("()[] -") or split_unit(self.name)[1]


def listed(columns: Sequence[Column]) -> str:
    """The numbers and names of these columns, for a message."""
    return ", ".join(map(str, columns[:12])) + (", ..." if columns[12:] else "")


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a `source`, and the number of the line on which each row stands."""

    source: Source
    columns: list[Column]
    lines: np.ndarray
    separator: str = ","
    decimal: str | None = None  # the mark, if the format declares it
    one_of_several: bool = False  # its file has other tables
    frame_index: int | None = None  # the column that a frame is indexed by
    reading_unit: str = ""  # of the readings that name none
    uncomputed: dict[int, int] = field(default_factory=dict)  # column: line of such a formula
    rounded: bool = False  # its times were rounded to milliseconds, as those of a workbook are
    stamps: dict[Hashable, Any] = field(default_factory=dict)  # kept, once they are converted

    def only(self, rows: np.ndarray) -> "Table":
        columns = [replace(column, cells=column.cells[rows]) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], stamps={})

    def refuse(self, rows: np.ndarray, message: str) -> None:
        """Raise an error at the first row of this mask, if it has any."""
        if rows.any():
            raise self.source.error(message, self.lines[rows.argmax()])

    @cached_property
    def noise_columns(self) -> list[Column | None]:
        """The column for each entry of `noise_column`."""
        keys = as_list(self.source.noise_column)
        return [None if key is None else self.find(key) for key in keys]

    @cached_property
    def taken(self) -> list[Column]:
        """The columns of `where` and of the noise, which hold neither the time nor a sensor."""
        return [*map(self.find, self.source.where or {}), *filter(None, self.noise_columns)]

    def headed(self, name: str) -> list[Column]:
        """The columns with this very name, or else those that add a unit to it."""
        exact = [column for column in self.columns if column.label == name]
        return exact or [column for column in self.columns if split_unit(column.label)[0] == name]

    def find(self, key: ColumnKey) -> Column:
        """The column that a user gives by its name, or by its number from 1."""
        error = self.source.error
        labels = [column.label for column in self.columns]
        if isinstance(key, str):
            loose = [
                column
                for column in self.columns
                if folded(key) in (folded(column.label), folded(column.name + column.stated_unit))
            ]
            matches = loose if loose and key not in labels else self.headed(key)
            if len(matches) == 1:
                return matches[0]
            if matches:
                text = f"several columns match {quoted(key)}: {listed(matches)}."
                raise error(f"{text} Give its number instead.")
            if not re.fullmatch(r"[0-9]{1,6}", key):
                known = [quoted(label)[1:-1] for label in labels[:50]]
                raise error(f"no column {quoted(key)}. {suggestion(key, known)}")
        if not 1 <= int(key) <= len(labels):
            raise error(f"no column {key}. Their numbers start at 1: {listed(self.columns)}.")
        return self.columns[int(key) - 1]

    def decimal_mark(self, columns: Iterable[Column]) -> str:
        """The mark that is stated, or that these columns show, or that the separator implies."""
        stated = self.source.decimal or self.decimal
        if stated:
            return stated
        texts = []
        for column in columns:  # its first rows will do if they show the mark
            head = "\n".join(column.texts(1000))
            enough = any(_shows_decimals(head, mark) for mark in ".,")
            texts.append(head if enough else "\n".join(column.texts()))
        sure = [mark for mark in ".," if any(_shows_decimals(text, mark) for text in texts)]
        if len(sure) == 2:
            return max(sure, key=lambda mark: sum(text.count(mark) for text in texts))
        # A mark is sure if some cell can have it only as a decimal mark. A column without a sure
        # mark may group thousands, or follow the other convention.
        unsure = [text for text in texts if not (sure and sure[0] in text)]
        marks = [mark for mark in ".," if any(mark in text for text in unsure)]
        for mark in marks:
            if any(re.search(rf"\d[{mark}]\d{{3}}[{mark}]\d", text) for text in unsure):
                return _OTHER_MARK[mark]
        for mark, text in itertools.product(reversed(marks), unsure):
            cell = re.search(rf"^.*\d[{mark}]\d.*$", text, re.M) if mark in text else None
            # 998 beside 1.002 looks like a count that passes a thousand.
            counts = cell and (sure or self.separator != ",") and re.search(r"(?m)^-?\d{3}$", text)
            if not cell or (counts and sure):
                continue
            line = self.lines[text.count("\n", 0, cell.start())]
            if counts or sure or marks[1:] or (mark == "," and self.separator != ";"):
                raise self.source.error(
                    f"the {mark!r} in {quoted(cell[0])} may mark decimals or thousands. "
                    'Name the decimal mark: decimal = "." or decimal = ",".',
                    line,
                )
            if self.separator == ";":
                self.source.note(
                    f"took the {mark!r} in {quoted(cell[0])} as the decimal mark. "
                    f'If it groups thousands, set decimal = "{_OTHER_MARK[mark]}".',
                    line,
                )
                break
        return [*sure, *marks, "."][0]

    def numbers(self, column: Column, mark: str) -> tuple[np.ndarray, str]:
        """A column's values, NaN where missing, and the unit that follows each, if any."""
        if column.cells.dtype.kind in "iuf":
            values = column.cells.astype(float)
            unit = ""
        else:
            values, unit, grouped = parse_numbers(column.texts(), mark)
            if grouped:
                self.source.note(f"{column.title} has thousands separators and decimal {mark!r}.")
        cell = str(column.cells[np.isinf(values).argmax()])
        hint = f" with decimal = {mark!r}" if _OTHER_MARK[mark] in cell else ""
        hint += f" in the column's one unit, {quoted(unit)}" if unit else ""
        self.refuse(
            np.isinf(values),
            f"{quoted(cell)} in {column.title} is not a finite number{hint}. Correct it, leave the "
            "cell empty, or start the line with # to skip it.",
        )
        return values, unit


def loose_numbers(cells: Sequence[str]) -> np.ndarray:
    """The values of `parse_numbers`, with a comma or a point as the decimal mark."""
    return parse_numbers([cell.replace(",", ".") for cell in cells], ".")[0]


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
