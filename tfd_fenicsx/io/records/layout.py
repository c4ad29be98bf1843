"""How a record's lines split into cells, and which of them name the columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...errors import counted
from .numbers import MISSING, NUMBER, TRUTH
from .source import MAX_COLUMNS, Expected, Source, quoted
from .times.dates import DATE
from .times.stamps import CLOCK, STAMP

SEPARATORS = "\t;|, "
BLANK = ' \t\v\f\x1c\x1d\x1e\x1f\xa0,;|"'
NUMERIC = re.compile(r"\s*[-+]?\d[-+\d\s.,;:eE]*")
COMMENT = re.compile(r'\s*"?(?:#(?!(?:N/?[ABDV]|DIV/0|VALUE|NUM|NULL|REF)\b)|%|!|//)')
TIME_NAME = re.compile(
    r"(?:t|(?i:(?:elapsed|rel|relative)?[ _.]?(?:time|zeit|temps|tiempo|tempo|tijd)"
    r"|elapsed|time[ _]?stamp|date[ _/]?time|seconds|secs?|x_value))"
    r"(?:$|\s*[(\[/,]|[ _](?:in )?[a-z]{1,3}$)"
)
POSITION_NAME = re.compile(
    r"(?:[xzr]|(?:[xyzr][ _-]?)?(?:pos(?:ition)?|dis(?:t|tance)?|coord(?:inate)?)|depth|radius"
    r"|height|elevation|arc[ _]length|tiefe|abstand|profondeur)"
    r"(?:$|\s*[(\[/,\uff08]| in |[ _](?:[cmµμunk]?m|microns?|ft|in|px)$|(?<=\w{4})[ _]\w)",
    re.I,
)
TIME_UNIT = re.compile(r"[mµμun]?s|secs?|seconds?|min|minutes?|h|hours?|d|days?")
LENGTH_UNIT = re.compile(
    r"[cdmµμunk]?m|microns?|(?:micro|milli|centi)?met(?:er|re)s?|Å|ft|inch(?:es)?"
)
_UNITS = re.compile(rf"-|#|[(\[].*[)\]]|{TIME_UNIT.pattern}|{LENGTH_UNIT.pattern}|TS|h+:.*")
# A line such as "Range = 100 cm", or the title of a section of such.
_SETTING = re.compile(r"\s*(?:[^=,;|\t]+\s=|[^=,;|\s]+=|\[[^\[\]]{4,}\]\s*$)")
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_NAME_AND_UNIT = re.compile(r"\S+(?: [(\[][^()\[\]]*[)\]])?")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, not stripped. The separator " " stands for any run of blanks."""
    if separator == " ":
        if '"' in line or not line.isascii():
            return [word.strip('"') for word in _WORD.findall(line)]
        return line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def kind(cell: str) -> str:
    """One of missing, number, time and text."""
    cell = cell.strip()
    if cell.lower() in MISSING:
        return "missing"
    if DATE.fullmatch(cell) or (":" in cell and STAMP.fullmatch(cell)):
        return "time"
    return "number" if NUMBER.fullmatch(cell) or cell.lower() in TRUTH else "text"


def names_axis(cell: str, source: Source) -> bool:
    """Whether a cell names a time, or in a profile also a position."""
    return bool(TIME_NAME.match(cell) or (source.axis == "x" and POSITION_NAME.match(cell)))


def column_kind(cells: Iterable[str]) -> str:
    """The commonest kind of value. Text must dominate, or a spoilt sensor would be passed over."""
    counts = Counter(map(kind, cells))
    best = max(("number", "time"), key=counts.__getitem__)
    if counts["text"] > 4 * counts[best]:
        return "text"
    return best if counts[best] else "missing"


def is_date_and_clock(first: str, second: str) -> bool:
    return bool(DATE.fullmatch(first.strip()) and CLOCK.fullmatch(second.strip()))


def count_values(cells: Sequence[str]) -> int:
    """How many numbers and times start a row. A date and its clock time are one."""
    cells = cells[:30]
    pairs = sum(map(is_date_and_clock, cells, cells[1:]))
    return sum(kind(cell) in ("number", "time") for cell in cells) - pairs


@dataclass(frozen=True)
class Layout:
    """The shape of a typical row of data."""

    separator: str
    example: list[str]
    keys: list[int]  # the columns that hold numbers or times
    widest: int

    @property
    def needed(self) -> int:
        return self.keys[-1] + 1

    def kinds(self, cells: Sequence[str]) -> list[str]:
        return [kind(cells[key]) for key in self.keys if key < len(cells)]


def find_layout(sample: Sequence[str], expected: Expected, source: Source) -> Layout:
    """The layout under which the `sample` of lines looks most like a table of numbers."""
    counted = {
        separator: [(row, count_values(row)) for row in (split(line, separator) for line in sample)]
        for separator in SEPARATORS
    }

    def holding(least: int) -> tuple[dict[str, list[list[str]]], int]:
        tables = {mark: [row for row, n in rows if n >= least] for mark, rows in counted.items()}
        return tables, max(map(len, tables.values()))

    tables, most = holding(2)
    if not expected.timed and 2 * most <= holding(1)[1]:
        tables, most = holding(1)  # one column of numbers, beside text
    if not most:
        wanted = f"a {source.word} and a reading" if expected.timed else "a reading"
        lone = any(kind(cell) == "number" for row, _ in counted[","] for cell in row[:30])
        offer = f" {source.offer_interval}" if lone else ""
        raise source.error(
            f"found no rows with {wanted}. Give a row per {source.word}, in columns "
            f"separated by commas, semicolons, tabs or spaces.{offer}"
        )

    def merit(separator: str) -> tuple[int, int]:
        rows = tables[separator]
        return len(rows), -sum(kind(cell) == "text" for row in rows for cell in row[:30])

    # Commas and spaces also occur inside cells, so any other separator that works comes first.
    plain = (separator for separator in "\t;|" if 2 * len(tables[separator]) > most)
    separator = next(plain, None) or max(", ", key=merit)
    ragged = len({len(row) for row in tables[separator]}) > 1
    if separator == "\t" and ragged and len({len(row) for row in tables[" "]}) == 1:
        separator = " "  # tabs that align
    widths = Counter(map(len, tables[separator]))
    source.limit(max(widths), MAX_COLUMNS, "columns")
    width = max(widths, key=lambda width: (widths[width], width))
    rows = [row for row in tables[separator] if len(row) == width]
    kinds = [column_kind(cells) for cells in zip(*rows, strict=True)]
    keys = [key for key, found in enumerate(kinds) if found in ("number", "time")]
    plain_keys = [key for key in keys if rows[0][key].strip().lower() not in TRUTH]
    if len(plain_keys) > expected.timed:  # a row may lack a flag, as it may lack a remark
        keys = plain_keys
    if len(keys) < 1 + expected.timed:
        raise source.error("numbers do not line up in columns. Give every row the same columns.")
    return Layout(separator, rows[len(rows) // 2], keys, max(widths))


def header_cells(line: str, layout: Layout) -> list[str] | None:
    """The cells of a line that could name the columns or give their units."""
    if COMMENT.match(line) and not re.match(r"#[,;\t]", line):
        line = line.lstrip(" #%!/")
    ways = [split(line, layout.separator)]
    width = len(layout.example)
    if layout.separator in " \t":
        ways += [re.split(r"\s{2,}|\t", line.strip()), _NAME_AND_UNIT.findall(line)]
        ways += [re.split(r"(?<=[)\]])\s+", line.strip()), line.split(",")]
    for way, cells in enumerate(ways):
        cells = [" ".join(cell.split()) for cell in cells]
        if len(cells) == width - 1:
            if layout.separator == " " and is_date_and_clock(*layout.example[:2]):
                cells.insert(1, "")
            elif width > 2 and TIME_NAME.match(cells[0]) and _has_row_names(line, layout):
                cells.insert(0, "")
        delimited = way == 0 and layout.separator != " "
        if len(cells) >= layout.needed if delimited else len(cells) == width:
            return cells if layout.kinds(cells)[0] in ("text", "missing") else None
    return None


def _has_row_names(header: str, layout: Layout) -> bool:
    """R quotes its names, and gives none to the column of row numbers."""
    return header.startswith('"') and layout.example[0].isdigit() and "." in layout.example[1]


def find_names(
    head: list[tuple[int, str]], layout: Layout, source: Source
) -> tuple[list[str], list[str]]:
    """The names and units, or empty lists, among the numbered lines above the data."""
    rows = [(n, cells) for n, line in head[-50:] if (cells := header_cells(line, layout))]
    comments = {number for number, line in head if COMMENT.match(line)}
    if layout.separator == " ":
        # In or above a list of settings, some line has as many words as there are columns.
        settings = [n for n, line in head if n not in comments and _SETTING.match(line)]
        end = settings[-2] if settings[1:] else 0
        rows = [
            (number, cells)
            for number, cells in rows
            if (number > end and number not in settings)
            or any(names_axis(cell, source) for cell in cells)
        ]

    def merit(row: tuple[int, list[str]]) -> tuple[bool, ...]:
        number, cells = row
        kinds = layout.kinds(cells)
        worded = "number" not in kinds and "time" not in kinds
        timed = any(names_axis(cell, source) and not _UNITS.fullmatch(cell) for cell in cells)
        named = not _UNITS.fullmatch(cells[layout.keys[0]])
        return kinds.count("missing") < 2, worded, number not in comments, timed, named

    least = min(2, len(layout.keys))
    titled = [row for row in rows if sum(map(bool, row[1])) >= least or not row[1][0]]
    number, names = max(reversed(titled), key=merit, default=(0, []))
    units = next((cells for at, cells in rows if at == number + 1 and merit((at, cells))[1]), [])
    used = {number, number + bool(units)}
    others = [(at, line) for at, line in head if at not in used and at not in comments]
    if not names and others and layout.separator == ",":
        at, line = others[-1]
        cells = split(line, ",")
        if 1 < len(cells) < layout.needed and not any("." in cell for cell in layout.example):
            raise source.error(
                f"{quoted(line)} names {counted(len(cells), 'column')}, and the rows have "
                f"{layout.needed}. Name each column. If commas also mark decimals, "
                "save with semicolons instead.",
                at,
            )
    timed = any(names_axis(name, source) for name in names)
    if not timed and "number" in layout.kinds(names):
        source.note("took this line for the names of the columns.", number)
    for at, cells in rows:
        if timed and at > number and at not in comments and "number" in layout.kinds(cells):
            raise source.error(
                f"{quoted(cells[layout.keys[0]])} stands where a number or a time should. "
                "Correct it, or start the line with # to skip it.",
                at,
            )
    if any(names[layout.widest :]):
        source.note("there are more names than columns. Check that they line up.", number)
    source.skipped(others, "text above the data")
    return names, units
