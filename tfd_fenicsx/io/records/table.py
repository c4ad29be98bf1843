"""A record's text to columns of cells, without its titles, comments and footer."""

import re
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse, repeat

from ...errors import counted
from .blocks import other_tables
from .formats.prefixed import stamp_as_cell
from .layout import (
    BLANK,
    COMMENT,
    NUMERIC,
    Layout,
    count_values,
    find_layout,
    find_names,
    kind,
    split,
)
from .source import MAX_CELLS, MAX_LINE, MAX_ROWS, Expected, Source, quoted
from .untimed import counted_rows, lone_column

_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')
# Under the names, a width and a letter for the type of each column, as in "15s\t20d".
_FORMATS = re.compile(r"\d+[sdn](?:[\t,;]\d+[sdn])+\s*", re.I)
# Rows that are split at once. One irregular row sends only its own block the slow way.
_BLOCK = 4096


@dataclass(frozen=True)
class Table:
    """Stripped cells by column. A name or unit that the file does not give is empty."""

    columns: Sequence[Sequence[str]]
    names: list[str]
    units: list[str]
    lines: list[int]  # the line number of each row
    separator: str
    decimal: str | None = None  # the mark, if the format declares it

    def only(self, rows: Sequence[int]) -> "Table":
        columns = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])


class PackedTable:
    """A table with one string for each column, which takes a tenth of the memory."""

    def __init__(self, table: Table) -> None:
        self._columns = list(map("\n".join, table.columns))
        self._lines = array("i", table.lines)
        self._rest = replace(table, columns=[], lines=[])

    def unpacked(self) -> Table:
        columns = [column.split("\n") for column in self._columns]
        return replace(self._rest, columns=columns, lines=self._lines.tolist())


def read_table(text: str, expected: Expected, source: Source) -> Table:
    """Find the block of data in `text`. Every line left out is blank, a comment or noted."""
    source.limit(text.count("\n"), MAX_ROWS, "rows")
    lines = text.split("\n")
    source.limit(max(map(len, lines)), MAX_LINE, "characters in a line")
    if '"' in text:
        _join_quoted(lines, source)
    filled = [at for at, line in enumerate(lines) if line.strip(BLANK)]
    if not filled:
        raise source.error("no rows: the file is empty. Check that it was saved or exported.")
    comments = [at for at in filled if not lines[at][0].isdigit() and COMMENT.match(lines[at])]
    rows = list(filterfalse(set(comments).__contains__, filled))
    if others := other_tables(lines, rows, expected, source):
        filled, rows = ([at for at in part if at not in others] for part in (filled, rows))
    if rows[2:] and _FORMATS.fullmatch(lines[rows[1]]) and not _FORMATS.fullmatch(lines[rows[2]]):
        del rows[1]  # it is noted with the other text above the data
    sampled = sorted({*rows[:50], *rows[:: len(rows) // 150 + 1]})
    stamp_as_cell(lines, rows, [lines[at] for at in sampled], expected)
    sample = [lines[at] for at in sampled]
    remark = lines[filled[filled.index(rows[0]) - 1]] if rows and rows[0] != filled[0] else ""
    layout = lone_column(sample, remark, expected, source) or find_layout(sample, expected, source)

    start = _first_row(lines, rows, layout)
    stop = _after_last_row(lines, rows, start, layout, source)
    if not expected.timed and start < stop:
        body = counted_rows(lines, rows[start:stop], layout, source)
        before = [at for at in rows[:start] if at < body[0]]
        rows = before + body + rows[stop:]
        start = len(before)
        stop = len(before) + len(body)
    if stop - start < 2:
        raise source.error("a record needs at least two complete rows of data. Add rows.")
    strays = [at for at in rows[:start] + rows[stop:] if NUMERIC.fullmatch(lines[at])]
    if len(strays) > 2:
        raise source.error(
            f"{quoted(lines[strays[0]])} and {counted(len(strays) - 1, 'more line')} of numbers do "
            "not fit the table. Give all rows the same form, or "
            "start those lines with # to skip them.",
            strays[0] + 1,
        )
    head = [(at + 1, lines[at]) for at in filled[: bisect_left(filled, rows[start])]]
    names, units = find_names(head, layout, source)
    below = (at for at in comments if at > rows[start])
    source.skipped([(at + 1, lines[at]) for at in below], "comments")
    source.skipped([(at + 1, lines[at]) for at in rows[stop:]], "a footer or an incomplete row")
    return _split_rows(lines, rows[start:stop], layout, head, names, units, source)


def _split_rows(
    lines: list[str],
    rows: list[int],
    layout: Layout,
    head: list[tuple[int, str]],
    names: list[str],
    units: list[str],
    source: Source,
) -> Table:
    """The table of these `rows`. Their `lines` are emptied, so that the text is not held twice."""
    width = max(len(layout.example), len(names) if layout.separator != " " else 0)
    source.limit(width * len(rows), MAX_CELLS, "cells")
    headings = {line for _, line in head}
    separator = layout.separator
    numbers = []
    repeats = []
    remarks = []

    def checked(at: int) -> list[str]:
        line = lines[at]
        if line in headings and not line[0].isdigit():
            repeats.append((at + 1, line))
            return []
        cells = split(line, separator)
        if len(cells) != width:
            extra = next((cell.strip() for cell in cells[width:] if cell.strip()), "")
            if len(cells) < layout.needed or re.match(r"[-+.]?\d", extra):
                raise source.error(
                    f"{quoted(line)} has {counted(len(cells), 'cell')} where the other rows have "
                    f"{len(layout.example)}. Correct it (NaN marks a missing reading), "
                    "or start the line with # to skip it.",
                    at + 1,
                )
            if extra:
                remarks.append((at + 1, extra))
            cells = (cells + [""] * width)[:width]
        numbers.append(at + 1)
        return cells

    columns: list[list[str]] = [[] for _ in range(width)]
    for first in range(0, len(rows), _BLOCK):
        block = rows[first : first + _BLOCK]
        texts = [lines[at] for at in block]
        if flat := headings.isdisjoint(texts) and _plain_cells(texts, separator, width):
            numbers += [at + 1 for at in block]
        else:
            flat = [cell for at in block for cell in checked(at)]
        for place, column in enumerate(columns):
            column += map(str.strip, flat[place::width])
        lines[block[0] : block[-1] + 1] = [""] * (block[-1] + 1 - block[0])
    source.skipped(repeats, "a repeated header")
    source.skipped(remarks, "text after the last column")
    names, units = ((cells + [""] * width)[:width] for cells in (names, units))
    return Table(columns, names, units, numbers, separator)


def _plain_cells(lines: list[str], separator: str, width: int) -> list[str]:
    """The cells of all `lines` in one list, if each has `width` of them and no quotes."""
    text = separator.join(lines)
    if separator == " " or '"' in text:
        return []
    counts = set(map(str.count, lines, repeat(separator)))
    return text.split(separator) if counts == {width - 1} else []


def _join_quoted(lines: list[str], source: Source) -> None:
    """Move a quoted cell that spans a few lines onto its first, so that line numbers hold."""
    for at, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not COMMENT.match(line):
            following = range(at + 1, min(at + 6, len(lines)))
            end = next((end for end in following if '"' in lines[end]), None)
            if end and lines[end].count('"') % 2:
                lines[at : end + 1] = [" ".join(lines[at : end + 1])] + [""] * (end - at)
                source.limit(len(lines[at]), MAX_LINE, "characters in a line")
                if len(source.notes) < 5:
                    source.note(f"a quoted cell runs on to line {end + 1}.", at + 1)


def _first_row(lines: list[str], rows: list[int], layout: Layout) -> int:
    usual = layout.kinds(layout.example)[0]
    below_names = False
    for index, at in enumerate(rows):
        cells = split(lines[at], layout.separator)
        if len(cells) < layout.needed:
            continue
        first, *rest = layout.kinds(cells)
        if index == 0 and _numbered_names(cells, lines, rows, layout):
            continue
        if first == "missing":
            if "text" not in rest and set(rest) - {"missing"}:
                return index
        # Under the names, even a spoilt row is data: it must be refused, not taken for a title.
        elif first != "text" and (
            below_names or (usual in (first, "missing") and {*rest} != {"text"})
        ):
            return index
        below_names = {first, *rest} == {"text"} and layout.separator != " "
    return len(rows)


def _numbered_names(cells: list[str], lines: list[str], rows: list[int], layout: Layout) -> bool:
    """pandas names columns 0, 1, ... unless told otherwise, and writes no real number so."""
    names = cells[1:] if cells[0] == "" else cells
    below = [split(lines[at], layout.separator)[0] for at in rows[1:2]]
    real = cells[0] == "" or any(cell.endswith(".0") for cell in below)
    return real and names == [str(n) for n in range(len(names))]


def _after_last_row(
    lines: list[str], rows: list[int], start: int, layout: Layout, source: Source
) -> int:
    stop = len(rows)
    if stop - start > 2 and rows[-1] == len(lines) - 1:
        stop -= _is_cut(
            [lines[at] for at in rows[max(start, stop - 20) :]], len(lines), layout, source
        )
    while stop > start:
        cells = split(lines[rows[stop - 1]], layout.separator)
        kinds = layout.kinds(cells)
        prose = layout.separator == " " and "text" in kinds and count_values(cells) < 2
        if len(cells) >= layout.needed and kinds[0] != "text" and not prose:
            break
        # Only the very last row may be a broken one: more are a fault to refuse.
        if stop < len(rows) and re.match(r"\s*[-+.]?\d", cells[0]) and count_values(cells):
            break
        stop -= 1
    return stop


def _is_cut(tail: list[str], number: int, layout: Layout, source: Source) -> bool:
    """Whether a last line that has no line end stops inside its last number."""
    *above, last = ("".join(split(line, layout.separator)[layout.needed - 1 :]) for line in tail)
    if kind(last) == "missing" or not all(len(last) < len(cell) for cell in above):
        return False
    if re.fullmatch(r"\s*[-+]?[\d.,]*[eEdD]?[-+]?", last) and kind(last) == "text":
        return True
    if all(re.search(r"\d[eEdD][-+]\d\d", cell) for cell in above):
        return not re.search(r"\d[eEdD][-+]\d\d", last)
    source.note(f"the file ends in {quoted(last)} with no line end. Check it is whole.", number)
    return False
