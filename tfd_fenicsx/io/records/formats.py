"""The table of a file in any format: text, a workbook's sheet, or a LabVIEW measurement."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, suggestion
from ..text import decode, read_bytes
from .clock import seconds
from .rows import read_table
from .source import MAX_CELLS, MAX_ROWS, Source, quoted
from .table import Column, Table, loose_numbers

MAX_UNPACKED = 2**28
_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f\b(?:[^>]*/>|[^<]*</f>)(?:<v>([^<]*))?')
_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"')
_HIDDEN_ROW = re.compile(rb'<row r="(\d+)"[^>]* hidden="(?:1|true)"')
_NUMERIC = re.compile(r"\s*[-+]?\d")
_X_VALUE = "X_Value"  # what LabVIEW calls a column of times


def file_table(source: Source) -> Table:
    """The table in a file. Its content tells its format, whatever its suffix."""
    data = read_bytes(source.name)
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        return _sheet_table(data, source)
    if source.sheet is not None:
        source.note(f"sheet = {quoted(source.sheet)} is not used, as this is not a workbook.")
    text, assumed = decode(data, source.name, source.encoding)
    if assumed:
        source.note(
            'not UTF-8, so read as Windows-1252. If names look wrong, set encoding = "...".'
        )
    if text.startswith("LabVIEW Measurement") and f"\n{_X_VALUE}" in text and not source.skip:
        return _labview_table(text, source)
    return read_table(text, source)


def _sheet_table(data: bytes, source: Source) -> Table:
    """The table of a workbook's sheet, which is read as tab-separated text."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about merged cells, which are not read
            rows, xml = _sheet(data, source)
    except InputError:
        raise
    except Exception as error:  # zipfile and calamine have no one class for a damaged file
        raise source.error(
            f"not a readable workbook ({quoted(str(error))}). If it is an archive, unpack it. If "
            "it has a password or another format, save it as plain .xlsx or CSV."
        ) from None
    uncomputed = _uncomputed(xml)
    counts = Counter(column for _, column in uncomputed)
    # The library leaves these cells empty. But a column of uncomputed formulas must look like one
    # of numbers for the table to be found, and an error is a missing reading, not an empty row.
    stand_ins: dict[tuple[int, int], Any] = {c: 0.0 for c in uncomputed if counts[c[1]] > 1}
    stand_ins |= {_place(*address): "#N/A" for address in _ERROR_CELL.findall(xml)}
    for (line, column), value in stand_ins.items():
        rows += [[] for _ in range(line - len(rows))]
        row = rows[line - 1]
        row += [""] * (column + 1 - len(row))
        row[column] = value if row[column] == "" else row[column]
    cells = list(itertools.chain.from_iterable(rows))
    in_text = any(isinstance(cell, str) and re.search(r"\d,\d", cell) for cell in cells)
    commas = in_text or source.decimal == ","
    types = set(map(type, cells))
    as_text = partial(_text, commas=commas, clocks=datetime.time in types)
    if all(len(row) == 1 for row in rows):  # it may be a CSV file that was not split
        lines = [cell if isinstance(cell, str) else as_text(cell, commas=False) for cell in cells]
    else:
        lines = ["\t".join(map(as_text, row)) for row in rows]
    table = read_table("\n".join([*lines, ""]), source)
    read_lines = set(table.lines.tolist())
    hidden = read_lines.intersection(map(int, _HIDDEN_ROW.findall(xml)))
    if hidden:
        source.note("this row is hidden or filtered out, but all rows are read.", min(hidden))
    firsts = {column: line for line, column in reversed(uncomputed) if line in read_lines}
    rounded = not types <= {str, int, float, bool}
    return replace(table, separator=",", uncomputed=firsts, rounded=rounded)


def _uncomputed(xml: bytes) -> list[tuple[int, int]]:
    """The line and column of each formula that a script left without a value, or at 0."""
    formulas = _FORMULA.findall(xml)
    stale = b'fullCalcOnLoad="1"' in xml and all(value in (b"", b"0") for *_, value in formulas)
    return [
        _place(letters, line)
        for letters, line, attributes, value in formulas
        if (stale or not value) and b't="str"' not in attributes
    ]


def _place(letters: bytes, line: bytes) -> tuple[int, int]:
    """The line, and the column from 0, of a cell such as B7."""
    return int(line), sum(26**n * (code - 64) for n, code in enumerate(letters[::-1])) - 1


def _sheet(data: bytes, source: Source) -> tuple[list[list[Any]], bytes]:
    """The rows of the named sheet, or of the only visible one that holds a table.

    In an .xlsx file, also returns the XML of the workbook and of that sheet: values alone do not
    show errors, hidden rows, or formulas that were never computed.
    """
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(_ZIP) else None
    members = archive.infolist() if archive else []
    source.limit(sum(part.file_size for part in members), MAX_UNPACKED, "bytes when unpacked")
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    stated = source.sheet
    if stated is not None and stated not in book.sheet_names:
        raise source.error(f"no sheet = {quoted(stated)}. {suggestion(stated, book.sheet_names)}")
    visible = [p.name for p in book.sheets_metadata if p.visible == SheetVisibleEnum.Visible]
    sheets = {}
    for name in visible if stated is None else [stated]:
        page = book.get_sheet_by_name(name)
        source.limit((page.total_height + 1) * (page.total_width + 1), MAX_CELLS, "cells")
        sheets[name] = page.to_python(skip_empty_area=False)

    def holds_table(name: str) -> bool:
        counts = (sum(bool(_NUMERIC.match(str(cell))) for cell in row) for row in sheets[name])
        full_rows = (count for count in counts if count > source.timed)
        return len(list(itertools.islice(full_rows, 2))) == 2

    name, *others = list(filter(holds_table, sheets)) or list(sheets)[:1]
    if others:
        listed = ", ".join(map(quoted, [name, *others]))
        raise source.error(
            f'several sheets hold numbers: {listed}. Choose, as with sheet = "{name}".'
        )
    if len(sheets) > 1:
        source.note(f"read sheet {quoted(name)}, as no other holds a table.")
    wanted = ("xl/workbook.xml", f"xl/worksheets/sheet{book.sheet_names.index(name) + 1}.xml")
    xml = (archive.read(part) for part in members if archive and part.filename in wanted)
    return sheets[name], b"".join(xml)


def _text(cell: Any, commas: bool, clocks: bool) -> str:
    """A cell as text, in a sheet that may have decimal `commas` in its text, and `clocks`."""
    if isinstance(cell, float) and commas:
        # Without a mark, a true number reads the same whichever mark the text cells use.
        sign, digits, exponent = Decimal(repr(cell).removesuffix(".0")).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}".removesuffix("e0")
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if clocks and isinstance(cell, datetime.date) and str(cell) < "1900-03":
        # A clock that runs past 24:00 goes on into the first days of the spreadsheet's calendar.
        cell = datetime.datetime.fromisoformat(str(cell)) - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        return f"{cell.days} days {datetime.timedelta(0, cell.seconds, cell.microseconds)}"
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


@dataclass
class _Segment:
    """A run of rows in a LabVIEW file, under the `tags` of the headers above it."""

    tags: dict[str, list[str]]  # whole rows, so that a channel's value is in its own column
    names: list[str]
    line: int
    rows: dict[int, list[str]] = field(default_factory=dict)  # by line

    def tag(self, name: str, column: int = 1) -> str:
        return "".join(self.tags.get(name, [])[column : column + 1])


def _labview_table(text: str, source: Source) -> Table:
    """All segments as one table. The tags are those of NI's specification of the format."""
    source.limit(text.count("\n"), MAX_ROWS, "rows")
    # The tag Separator may be stale, as a spreadsheet can have saved the file again.
    separator = [*re.findall(rf"\n{_X_VALUE}([\t,;])", text), "\t"][0]
    segments = [segment for segment in _segments(text, separator, source) if segment.rows]
    lines = np.array([line for segment in segments for line in segment.rows])
    if len(lines) < 2:
        raise source.error("a record needs at least two complete rows of data. Add rows.")
    if not text.endswith("\n"):
        source.note("the file has no last line end. Check it is whole.", lines[-1])
    first = segments[0]
    for segment in segments:
        if segment.names != first.names:
            raise source.error("the channels change here. Keep one run in a file.", segment.line)
    names = list(first.names)
    units = [first.tag("Y_Unit_Label", column) for column in range(len(names))]
    cells = list(np.array([row for segment in segments for row in segment.rows.values()], "T").T)
    clocks = [column for column, name in enumerate(names) if name == _X_VALUE]
    if source.timed:
        in_seconds = first.tag("X_Dimension") in ("", "Time")
        for column, times in zip(clocks, _labview_times(segments, clocks, source), strict=True):
            cells[column] = times
            units[column] = first.tag("X_Unit_Label", column + 1) or ("s" if in_seconds else "")
    elif (cells[0] == "").all():
        names[0] = ""
    # Old files do not declare their decimal mark, and new ones not always truly.
    clues = "".join(first.tag(name) for name in ("X0", "Delta_X", "Time"))
    mark = next((mark for mark in ".," if mark in clues), None)
    columns = list(map(Column, itertools.count(), cells, names, units))
    return Table(source, columns, lines, separator, mark)


def _segments(text: str, separator: str, source: Source) -> list[_Segment]:
    """The segments of a LabVIEW file. Each starts at a row of names, and inherits earlier tags."""
    segments: list[_Segment] = []
    tags: dict[str, list[str]] = {}
    in_special_block = False
    in_header = True
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        cells = [cell.strip() for cell in line.split(separator)]
        key = cells[0]
        if in_special_block or key == "***Start_Special***":
            in_special_block = key != "***End_Special***"
        elif key == _X_VALUE:
            names = line.rstrip(separator + " ").split(separator)
            names = [re.sub(r"\\0[9AD]", " ", name.strip()).replace(r"\2C", ",") for name in names]
            source.limit(len(names) * (len(lines) - number), MAX_CELLS, "cells")
            segments.append(_Segment(dict(tags), names, number))
            in_header = False
        elif not any(cells) or key.startswith("#"):
            continue
        elif in_header or (re.match(r"[A-Z]\w\w|\*\*\*", key) and key not in ("NaN", "Inf")):
            tags[key] = cells
            in_header = True
            if segments and re.match(r"-?\d", key):
                raise source.error(f"{quoted(line)} has no row of names above it.", number)
        else:
            names = segments[-1].names
            if any(cells[len(names) :]) and names[-1] != "Comment":
                raise source.error(f"{quoted(line)} has more cells than there are names.", number)
            segments[-1].rows[number] = (cells + [""] * len(names))[: len(names)]
    return segments


def _labview_times(segments: list[_Segment], clocks: list[int], source: Source) -> np.ndarray:
    """The columns `clocks` over all segments, of shape (clocks, rows). An empty one is filled."""
    parts = []
    for segment in segments:
        rows = list(segment.rows.values())
        times = np.array([loose_numbers([row[column] for row in rows]) for column in clocks])
        named = [c for c, name in enumerate(segment.names) if name not in (_X_VALUE, "Comment")]
        channels = [column for column in named if any(row[column] for row in rows)]
        axes = [(segment.tag("X0", column), segment.tag("Delta_X", column)) for column in channels]
        if np.isnan(times[0]).all():
            if len(set(axes)) != 1 or not all(axes[0]):
                raise source.error(
                    "the rows have no times, and the channels no common X0 and Delta_X. Choose "
                    "channels with columns = [...], and give their time between rows as interval.",
                    segment.line,
                )
            start, step = loose_numbers(axes[0])
            times[0] = start + step * np.arange(len(rows))
            if segment.tag("Samples", channels[0]) == "1" and rows[1:]:
                source.note(
                    f"took rows to be Delta_X = {step:g} apart, but LabVIEW does not measure that "
                    "for samples written one at a time. If it is wrong, set interval."
                )
        elif len(set(axes)) > 1 and len(clocks) == 1:
            source.note("the channels differ in X0 or Delta_X, but share the first's times.")
        parts.append(times)
    firsts = np.array([np.nanmin(times[0]) for times in parts])
    if any(np.nanmax(times[0]) >= first for times, first in zip(parts, firsts[1:], strict=False)):
        stamps = [f"{segment.tag('Date')} {segment.tag('Time')}" for segment in segments]
        starts, _ = seconds(stamps, [segment.line for segment in segments], source)
        shifts = (starts - starts[0]) - (firsts - firsts[0])
        parts = [times + shift for times, shift in zip(parts, shifts, strict=True)]
        source.note("times start again, so each segment is placed by its header.", segments[1].line)
    return np.hstack(parts)
