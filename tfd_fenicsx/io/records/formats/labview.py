"""LabVIEW measurement files (.lvm): a header, then segments that may each have their own.

The tags are those of NI's "Specification for the LabVIEW Measurement File".
"""

import itertools
import re
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation

from ..source import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Expected, Source, quoted
from ..table import Table
from ..times.stamps import seconds

_MAGIC = "LabVIEW Measurement"
_TIME = "X_Value"


@dataclass
class _Segment:
    tags: dict[str, list[str]]  # whole rows, so that a channel's value is in its own column
    names: list[str]
    line: int
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def tag(self, name: str, column: int = 1) -> str:
        cells = self.tags.get(name, [])
        return cells[column] if column < len(cells) else ""

    def channels(self) -> list[int]:
        """The columns that hold readings."""
        return [
            at
            for at, name in enumerate(self.names)
            if name not in (_TIME, "Comment") and any(row[at] for row in self.rows)
        ]


def is_labview(text: str) -> bool:
    return text.startswith(_MAGIC) and f"\n{_TIME}" in text


def labview_table(text: str, expected: Expected, source: Source) -> Table:
    """All segments as one table, with times from the headers where the rows have none."""
    source.limit(text.count("\n"), MAX_ROWS, "rows")
    # The tag Separator may be stale, as a spreadsheet can have saved the file again.
    found = re.search(rf"^{_TIME}([\t,;])", text, re.M)
    separator = found[1] if found else "\t"
    segments = [segment for segment in _segments(text, separator, source) if segment.rows]
    lines = [line for segment in segments for line in segment.lines]
    if len(lines) < 2:
        raise source.error("a record needs at least two complete rows of data. Add rows.")
    first = segments[0]
    names = list(first.names)
    # Old files do not declare the mark, and new ones not always truly.
    clues = "".join(first.tag(name) for name in ("X0", "Delta_X", "Time"))
    mark = expected.decimal or next((mark for mark in ".," if mark in clues), None)
    for segment in segments:
        if segment.names != names:
            raise source.error("the channels change here. Keep one run in a file.", segment.line)
        if expected.timed:
            _give_times(segment, mark or ".", source)
    if expected.timed:
        _join(segments, mark or ".", source)
    elif not any(row[0] for row in first.rows):
        names[0] = ""
    if not text.endswith("\n"):
        source.note("the file has no last line end. Check it is whole.", lines[-1])
    rows = (row for segment in segments for row in segment.rows)
    units = [
        first.tag("X_Unit_Label", at + 1) or "s" * (first.tag("X_Dimension") in ("", "Time"))
        if name == _TIME
        else first.tag("Y_Unit_Label", at)
        for at, name in enumerate(first.names)
    ]
    return Table(list(map(list, zip(*rows, strict=True))), names, units, lines, separator, mark)


def _segments(text: str, separator: str, source: Source) -> list[_Segment]:
    segments: list[_Segment] = []
    tags: dict[str, list[str]] = {}
    special = False
    in_header = True
    count = 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip() for cell in line.split(separator)]
        key = cells[0]
        if special or key == "***Start_Special***":
            special = key != "***End_Special***"
        elif key == _TIME:
            while not cells[-1]:
                cells.pop()
            source.limit(len(cells), MAX_COLUMNS, "columns")
            segments.append(_Segment(dict(tags), list(map(_unescaped, cells)), number))
            in_header = False
        elif not any(cells) or key.startswith("#"):
            continue
        elif in_header or (re.match(r"[A-Z]\w\w|\*\*\*", key) and key not in ("NaN", "Inf")):
            tags[key] = cells
            in_header = True
            if segments and re.match(r"-?\d", key):
                raise source.error(f"{quoted(line)} has no row of names above it.", number)
        else:
            width = len(segments[-1].names)
            if any(cells[width:]) and segments[-1].names[-1] != "Comment":
                raise source.error(f"{quoted(line)} has more cells than there are names.", number)
            count += width
            source.limit(count, MAX_CELLS, "cells")
            segments[-1].rows.append((cells + [""] * width)[:width])
            segments[-1].lines.append(number)
    return segments


def _unescaped(name: str) -> str:
    """LabVIEW writes a separator inside a name as its code, such as \\2C."""
    return re.sub(r"\\(09|0A|0D|2C)", lambda code: "," if code[1] == "2C" else " ", name)


def _exact(cell: str, line: int, source: Source) -> Decimal:
    """A cell as a decimal number, so that three steps of 0.1 make 0.3."""
    try:
        if (value := Decimal(cell.replace(",", "."))).is_finite():
            return value
    except InvalidOperation:
        pass
    raise source.error(f"{quoted(cell)} stands where a time should. Correct it.", line)


def _give_times(segment: _Segment, mark: str, source: Source) -> None:
    """Fill an empty time column with X0 + k Delta_X."""
    channels = segment.channels()
    axes = {(segment.tag("X0", at), segment.tag("Delta_X", at)) for at in channels}
    if any(row[0] for row in segment.rows):
        if len(axes) > 1 and segment.names.count(_TIME) == 1:
            _note_once(source, "the channels differ in X0 or Delta_X, but share the first's times.")
        return
    if len(axes) != 1 or not all(axis := axes.pop()):
        raise source.error(
            "the rows have no times, and the channels no common X0 and Delta_X. Choose channels "
            "with columns = [...], and give their time between rows as interval.",
            segment.line,
        )
    start, step = (_exact(cell, segment.line, source) for cell in axis)
    for index, row in enumerate(segment.rows):
        row[0] = str(start + index * step).replace(".", mark)
    if segment.tag("Samples", channels[0]) == "1" and len(segment.rows) > 1:
        _note_once(
            source,
            f"took rows to be Delta_X = {axis[1]} apart, but LabVIEW does not measure that for "
            "samples written one at a time. If it is wrong, set interval.",
        )


def _join(segments: list[_Segment], mark: str, source: Source) -> None:
    """Put the segments on one time axis. Where times start again, the header's stamp is used."""
    first = segments[0]
    clocks = [at for at, name in enumerate(first.names) if name == _TIME]

    def time(segment: _Segment, row: int) -> Decimal:
        timed = [at for at, cells in enumerate(segment.rows) if cells[0]] or [0]
        return _exact(segment.rows[timed[row]][0], segment.lines[timed[row]], source)

    if all(time(a, -1) < time(b, 0) for a, b in itertools.pairwise(segments)):
        return
    stamps = [f"{segment.tag('Date')} {segment.tag('Time')}" for segment in segments]
    starts, _ = seconds(stamps, [segment.line for segment in segments], None, source)
    zero = time(first, 0)
    for segment, start in zip(segments, starts - starts[0], strict=True):
        shift = zero + Decimal(f"{start:.9f}") - time(segment, 0)
        for row, line in zip(segment.rows, segment.lines, strict=True):
            for at in clocks:
                if row[at]:
                    row[at] = str(_exact(row[at], line, source) + shift).replace(".", mark)
    source.note("times start again, so each segment is placed by its header's.", segments[1].line)


def _note_once(source: Source, message: str) -> None:
    if not any(note.endswith(message) for note in source.notes):
        source.note(message)
