"""Which lines of a text are the rows of its table, among titles, comments and other tables."""

import itertools
import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...errors import counted
from .clock import DATE
from .layout import BLANK, COMMENT, SEPARATORS, Layout, count_values, find_layout, find_names, split
from .source import MAX_CELLS, MAX_LINE, MAX_ROWS, Source, as_list, quoted
from .table import TIME_NAME, Column, Table, kind

_NUMERIC = re.compile(r"\s*[-+]?\d[-+\d\s.,;:eE]*")
# Under the names, a width and a letter for the type of each column, as in "15s\t20d".
_FORMATS = re.compile(r"\d+[sdn](?:[\t,;]\d+[sdn])+\s*", re.I)
# The stamp that a terminal puts before each line, as in "14:02:00.103 -> 21.0,22.5".
_PREFIX = re.compile(
    rf"\[?((?:(?:{DATE.pattern})[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?(?: [AP]M|Z)?)\]?"
    r"(?: *(?:->|>|:))? +(?=[^\s,;|])"
)
_OFFSET = re.compile(r"[-+][01]\d[034][05][\t;|,]")  # from UTC, which belongs to the stamp
# Commas that may lie inside numbers, as in 1,5 or 1,234.5 or "1,5 2,5".
_INNER_COMMAS = re.compile(r"[^.,]*,[^.,\s]*|-?\d{1,3}([.,]\d{3})+([.,]\d+)?|.*\d [-+]?\d.*")
_BATCH = 4096  # rows that are split at once, and held as Python's strings, which take more memory
_LONGEST_HEAD = 500  # lines of text that are searched for the first row under them
_CLEARLY_LARGER = 2  # tables nearer in size than this factor may be two runs, and equally meant


def read_table(text: str, source: Source) -> Table:
    """The table in `text`.

    Every line that is left out is blank, a comment above the data, before `skip`, or noted.
    In this file a row is the index of its line, from 0.
    """
    source.limit(text.count("\n"), MAX_ROWS, "rows")
    lines = text.split("\n")
    skip = min(source.skip or 0, len(lines))
    lines[:skip] = [""] * skip
    if '"' in text:
        _join_quoted(lines, source)
    source.limit(max(map(len, lines)), MAX_LINE, "characters in a line")
    # Most lines start with a digit, and need no closer look.
    unusual = [row for row, line in enumerate(lines) if not line[:1].isdigit()]
    blank = [row for row in unusual if not lines[row].strip(BLANK)]
    if len(blank) == len(lines):
        after = f" after skip = {skip}" if skip else ""
        raise source.error(f"no rows: the file is empty{after}. Check that it was exported whole.")
    comments = [row for row in unusual if COMMENT.match(lines[row])]
    rows = np.delete(np.arange(len(lines)), blank + comments).tolist()
    other_rows = _other_tables(lines, rows, blank, source)
    if other_rows:
        rows = [row for row in rows if row not in other_rows]
    if rows[2:] and _FORMATS.fullmatch(lines[rows[1]]) and not _FORMATS.fullmatch(lines[rows[2]]):
        del rows[1]  # it is noted with the other text above the data
    leading_comments = [row for row in comments if rows and row < rows[0]]
    sample = sorted({*leading_comments[-1:], *rows[:50], *rows[:: len(rows) // 150 + 1]})
    _separate_prefixes(lines, rows, sample, source)
    layout = find_layout([lines[row] for row in sample], source)

    start = _first_row(lines, rows, layout, source)
    stop = _after_last_row(lines, rows, start, layout, source)
    body = rows[start:stop]
    if body and not source.timed:
        body = _counted_rows(lines, body, layout, source)
    if len(body) < 2:
        raise source.error("a record needs at least two complete rows of data. Add rows.")
    strays = [row for row in rows[:start] + rows[stop:] if _NUMERIC.fullmatch(lines[row])]
    if len(strays) > 2:
        offer = f"set skip = {strays[-1] + 1}" if strays[-1] < body[0] else "start them with #"
        raise source.error(
            f"{quoted(lines[strays[0]])} and {counted(len(strays) - 1, 'more line')} of numbers do "
            f"not fit the table. Give all rows the same form, or {offer} to leave those out.",
            strays[0] + 1,
        )

    def numbered(rows: Iterable[int]) -> dict[int, str]:
        return {row + 1: lines[row] for row in rows}

    above = [row for row in range(body[0]) if lines[row].strip(BLANK) and row not in other_rows]
    names, units = find_names(numbered(above), lines[body[0]], layout, source)
    headings = {lines[row] for row in above}
    repeats = [row for row in unusual if body[0] < row <= body[-1] and lines[row] in headings]
    repeats = [row for row in repeats if not COMMENT.match(lines[row]) and row not in other_rows]
    source.note_skipped(numbered(row for row in comments if row > body[0]), "comments")
    source.note_skipped(numbered(rows[stop:]), "a footer or an incomplete row")
    source.note_skipped(numbered(repeats), "a repeated header")
    data_rows = np.array(body)
    data_rows = data_rows[~np.isin(data_rows, repeats)]
    width = max(len(layout.example), len(names) if layout.separator != " " else 0)
    source.limit(width * len(data_rows), MAX_CELLS, "cells")
    cells = _columns(lines, data_rows, width, layout, source)
    columns = list(map(Column, range(width), cells, names + [""] * width, units + [""] * width))
    return Table(source, columns, data_rows + 1, layout.separator, one_of_several=bool(other_rows))


def _columns(
    lines: list[str], rows: np.ndarray, width: int, layout: Layout, source: Source
) -> list[np.ndarray]:
    """The stripped cells of these `rows`, as `width` columns."""
    separator = layout.separator
    remarks = {}

    def cells_of(row: int) -> list[str]:
        cells = split(lines[row], separator)
        if len(cells) == width:
            return cells
        extra = next((cell.strip() for cell in cells[width:] if cell.strip()), "")
        if len(cells) < layout.needed or re.match(r"[-+.]?\d", extra):
            raise source.error(
                f"{quoted(lines[row])} has {counted(len(cells), 'cell')} where the other rows have "
                f"{len(layout.example)}. Correct it (NaN marks a missing reading), or start the "
                "line with # to skip it.",
                row + 1,
            )
        if extra:
            remarks[row + 1] = extra
        return (cells + [""] * width)[:width]

    columns = [np.empty(len(rows), "T") for _ in range(width)]
    for first in range(0, len(rows), _BATCH):
        batch = rows[first : first + _BATCH].tolist()
        texts = [lines[row] for row in batch]
        joined = separator.join(texts)
        counts = set(map(str.count, texts, itertools.repeat(separator)))
        if separator != " " and '"' not in joined and counts == {width - 1}:
            cells = joined.split(separator)
        else:
            cells = [cell for row in batch for cell in cells_of(row)]
        for index, column in enumerate(columns):
            column[first : first + _BATCH] = list(map(str.strip, cells[index::width]))
    source.note_skipped(remarks, "text after the last column")
    return columns


def _join_quoted(lines: list[str], source: Source) -> None:
    """Move a quoted cell that spans a few lines onto its first, so that line numbers hold."""
    for row, line in enumerate(lines):
        if (
            line.count('"') % 2
            and re.search(r'(?:^|[,;\t])"[^"]*$', line)
            and not COMMENT.match(line)
        ):
            following = range(row + 1, min(row + 6, len(lines)))
            end = next((end for end in following if '"' in lines[end]), None)
            if end and lines[end].count('"') % 2:
                lines[row : end + 1] = [" ".join(lines[row : end + 1])] + [""] * (end - row)
                if len(source.notes) < 5:
                    source.note(f"a quoted cell runs on to line {end + 1}.", row + 1)


def _separate_prefixes(
    lines: list[str], rows: list[int], sample: list[int], source: Source
) -> None:
    """Where most lines are a stamp, a blank and then separated numbers, separate the stamp too."""
    decimal = source.decimal
    rests = [_PREFIX.sub("", lines[row], 1).strip() for row in sample if _PREFIX.match(lines[row])]
    if all(_OFFSET.match(rest) for rest in rests):
        return
    for mark in "\t;|" if decimal == "," else "\t;|,":
        parted = [
            rest
            for rest in rests
            if mark in rest
            and all(kind(cell) in ("number", "missing") for cell in rest.split(mark))
            and (mark != "," or decimal == "." or not _INNER_COMMAS.fullmatch(rest))
        ]
        if 2 * len(parted) > len(sample):
            for row in rows:
                lines[row] = _PREFIX.sub(rf"\1{mark}", lines[row], 1)
            return


@dataclass
class _Part:
    """One of the tables in a file."""

    rows: list[int]  # with its titles
    size: int  # its rows of data
    timed: bool  # it is a series, and not a list of settings or of statistics


def _other_tables(lines: list[str], rows: list[int], blank: list[int], source: Source) -> set[int]:
    """The `rows` of the tables that are not meant.

    The meant one is the first series after `skip`, or the one with the names in `columns`, or the
    clearly longest series.
    """
    parts = _parts(lines, rows, blank)
    wanted = {name for name in as_list(source.columns) if isinstance(name, str)}
    series = {names: part for names, part in parts.items() if part.timed and part.size > 1}
    named = [part for names, part in series.items() if wanted and wanted <= set(names)]
    rivals = (named or list(series.values()))[: None if source.skip is None else 1]
    if len(parts) < 2 or not rivals:
        return set()
    meant, *smaller = sorted(rivals, key=lambda part: -part.size)
    chosen = len(rivals) == 1 and (named or source.skip is not None)
    if not chosen and any(part.size > _CLEARLY_LARGER * meant.size for part in parts.values()):
        return set()
    if smaller and _CLEARLY_LARGER * smaller[0].size > meant.size:
        one, two = sorted([meant.rows[0], smaller[0].rows[0]])
        raise source.error(
            f"a second table starts here, after that on line {one + 1}. Read the first with "
            f"skip = {one}, or this one with skip = {two}.",
            two + 1,
        )
    others = [row for part in parts.values() if part is not meant for row in part.rows]
    if not chosen:
        source.note(
            f"read the longest series in {len(parts)} tables, which skip = {meant.rows[0]} "
            f"confirms, and not {quoted(lines[others[0]])} on line {others[0] + 1}.",
            meant.rows[0] + 1,
        )
    return set(others)


def _parts(lines: list[str], rows: list[int], blank: list[int]) -> dict[tuple[str, ...], _Part]:
    """The tables among `rows`, by their names. Each starts after a `blank` line."""
    following = (row + 1 for row in blank if row + 1 < len(lines))
    openings = [row for row in following if not lines[row][:1].isdigit()]
    # For each table: where in `rows` it and its data start, its names, and the kinds of its cells.
    starts: list[tuple[int, int, list[str], list[str]]] = []
    body = -1
    for start in (bisect_left(rows, row) for row in [0, *openings]):
        if start <= body:
            continue
        for body in range(start, min(start + _LONGEST_HEAD, len(rows))):
            line = lines[rows[body]].rstrip(BLANK)
            mark = next((mark for mark in SEPARATORS if count_values(split(line, mark)) > 1), None)
            if mark:
                cells = split(line, mark)
                names = _heading([split(lines[row], mark) for row in rows[start:body]], len(cells))
                if names or not starts:
                    starts.append((start, body, names, list(map(kind, cells))))
                break
    parts: dict[tuple[str, ...], _Part] = {}
    stops = [start for start, *_ in starts[1:]] + [len(rows)]
    for (start, body, names, kinds), stop in zip(starts, stops, strict=False):
        if names or kinds[0] != "text":  # settings are skipped like any text above the data
            timed = kinds[0] == "number" or "time" in kinds or any(map(TIME_NAME.match, names))
            part = parts.setdefault(tuple(names), _Part([], 0, timed))
            part.rows += rows[start:stop]
            part.size += stop - body
    return parts


def _heading(head: list[list[str]], width: int) -> list[str]:
    """The names among the last rows of `head`, which give a word for each of `width` columns."""
    names: list[str] = []
    for cells in reversed(head):
        kinds = list(map(kind, cells))
        if len(cells) < width or count_values(cells) or any(map(TIME_NAME.match, names)):
            break
        if kinds.count("text") > 1:
            names = [cell.strip() for cell in cells]
    return names


def _first_row(lines: list[str], rows: list[int], layout: Layout, source: Source) -> int:
    """The index in `rows` at which the data starts."""
    usual = layout.kinds(layout.example)[0]
    below_names = False  # the row before was all text
    names_seen = False
    for index, row in enumerate(rows):
        cells = split(lines[row], layout.separator)
        if len(cells) < layout.needed:
            continue
        first, *rest = layout.kinds(cells)
        # By default pandas names the columns 0, 1, ..., while it writes real numbers as 0.0.
        numbered = [str(number) for number in range(len(cells))]
        if index == 0 and rows[1:]:
            real = split(lines[rows[1]], layout.separator)[0].endswith(".0")
            if cells == ["", *numbered[:-1]] or (real and cells == numbered):
                continue
        if first == "missing":
            # Numbers beside an empty corner name the columns of a pivot table.
            corner = source.timed and not (names_seen or cells[layout.keys[0]].strip())
            if "text" not in rest and set(rest) - {"missing"} and not corner:
                return index
        # Under the names, even a spoilt row is data: it must be refused, not taken for a title.
        elif first != "text" and (
            below_names or (usual in (first, "missing") and {*rest} != {"text"})
        ):
            return index
        names_seen |= first != "text" or set(rest) != {"missing"}
        below_names = {first, *rest} == {"text"} and layout.separator != " "
    return len(rows)


def _after_last_row(
    lines: list[str], rows: list[int], start: int, layout: Layout, source: Source
) -> int:
    """The index in `rows` at which the footer starts, or a last row that is cut short."""
    stop = len(rows)
    # A last cell that is shorter than those above it may have been cut off.
    if stop - start > 2 and rows[-1] == len(lines) - 1:  # the file has no last line end
        tail = (split(lines[row], layout.separator) for row in rows[max(start, stop - 20) :])
        *above, last = ("".join(cells[layout.needed - 1 :]) for cells in tail)
        if kind(last) != "missing" and all(len(last) < len(cell) for cell in above):
            exponent = re.compile(r"\d[eEdD][-+]\d\d")
            broken = re.fullmatch(r"\s*[-+]?[\d.,]*[eEdD]?[-+]?", last) and kind(last) == "text"
            if broken or (all(map(exponent.search, above)) and not exponent.search(last)):
                stop -= 1
            elif not exponent.search(last):
                text = f"the file ends in {quoted(last)} with no line end. Check it is whole."
                source.note(text, len(lines))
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


def _counted_rows(lines: list[str], body: list[int], layout: Layout, source: Source) -> list[int]:
    """The rows of a table with no time column: `body`, and those of missing readings.

    The rows count the time, so none may be lost.
    """

    def is_missing(line: str) -> bool:
        cells = split(line, layout.separator)
        return len(cells) >= layout.needed and all(kind(cell) == "missing" for cell in cells)

    first = body[0]
    rule = BLANK.replace('"', "") + "-\u2013\u2014"  # a line of dashes underlines the names
    while first and lines[first - 1].strip(rule) and is_missing(lines[first - 1]):
        first -= 1
    # A spoilt first reading would pass for a name, and every time would be one row off.
    above = ["" if COMMENT.match(line) else line for line in lines[max(first - 2, 0) : first]]
    cells = split(unicodedata.normalize("NFKC", "".join(above[-1:])), layout.separator)
    under_names = above[1:] and above[0].strip(BLANK)
    spoilt = re.compile(r".*\d[.,]\d+|[-+]?\d.*" if under_names else r"[-+]?\d+[.,]\d.*")
    if any(spoilt.fullmatch(cells[key].strip()) for key in layout.keys if key < len(cells)):
        text = f"{quoted(above[-1])} may be a spoilt first row. Correct it, or set skip = {first}."
        raise source.error(text, first)
    added = sorted(set(range(first, body[-1])) - set(body))
    if len(body) > 2 and (np.diff(body) == 2).all():  # the file is double-spaced
        added = [row for row in added if row < body[0] or lines[row].strip()]
    for row in added:
        if not (lines[row].strip(" ") and is_missing(lines[row])):
            raise source.error(
                f"with interval, it is open whether this line stands for a {source.word}. "
                "Write NaN for each missing reading, or remove the line.",
                row + 1,
            )
    return sorted(body + added)
