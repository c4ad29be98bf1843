"""Gaps in a record: runs of rows without a reading, and one note for each gap in a file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import counted
from .source import quoted

# A file with more gaps than this gets one note for them all.
_MOST_NOTES = 3


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps in one column of a file, or of a workbook's `sheet`.

    Attributes:
        lines: (gaps, 2), the first and the last line of each.
        sizes: the number of readings that each misses.
        inside: whether the column has readings both before and after each.
        table: the name under which formulas interpolate the column, if they do.
    """

    file: str
    sheet: str | None
    column: str
    lines: np.ndarray
    sizes: np.ndarray
    inside: np.ndarray
    table: str = ""


def find_gaps(
    times: np.ndarray, values: np.ndarray, lines: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The arrays of `Gaps`, for a column whose rows are in the file's order; None without gaps."""
    if not (missing := np.isnan(values)).any():
        return None
    known = times[~missing]
    missing &= ~np.isin(times, known)  # a row that repeats the time may have the reading
    first, after = np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2).T
    if not first.size:
        return None
    between = (times > known.min(initial=np.inf)) & (times < known.max(initial=-np.inf))
    inside = np.logical_or.reduceat(between & missing, first)
    return np.asarray(lines)[np.c_[first, after - 1]], after - first, inside


def gap_notes(columns: Iterable[Gaps]) -> list[str]:
    """A note for each gap in each file. Gaps that share a line are one."""
    files: dict[tuple[str, str | None], list[Gaps]] = {}
    for gaps in columns:
        files.setdefault((gaps.file, gaps.sheet), []).append(gaps)
    return [note for group in files.values() for note in _file_notes(group)]


def _file_notes(columns: list[Gaps]) -> list[str]:
    first, last = np.sort(np.concatenate([gaps.lines for gaps in columns]), axis=0).T
    apart = first[1:] > last[:-1]
    spans = np.c_[first[np.r_[True, apart]], last[np.r_[apart, True]]]
    if len(spans) <= _MOST_NOTES:
        return [_note(columns, span[None]) for span in spans]
    return [_note(columns, spans)]


def _note(columns: list[Gaps], spans: np.ndarray) -> str:
    """The note on the gaps that cover these `spans` of lines."""
    sizes: dict[str, int] = {}  # by name, since a column may be read twice
    tables: dict[str, None] = {}
    for gaps in columns:
        here = (gaps.lines[:, 0] >= spans[0, 0]) & (gaps.lines[:, 1] <= spans[-1, 1])
        if here.any():
            sizes[quoted(gaps.column)] = int(gaps.sizes[here].sum())
        if gaps.table and gaps.inside[here].any():
            tables[gaps.table] = None
    first, last = spans[np.diff(spans).argmax()]
    place = f"line {first}" if first == last else f"lines {first} to {last}"
    who = f"column {next(iter(sizes))} misses"
    if len(sizes) > 1:
        bound = "up to " if len(set(sizes.values())) > 1 else ""
        who = f"columns {', '.join(sizes)} each miss {bound}".rstrip()
    text = f"{columns[0].file}, {place}: {who} {counted(max(sizes.values()), 'reading')}"
    text += "." if len(spans) == 1 else f" in {len(spans):,} gaps, the longest here."
    if tables:
        what = "table {} is" if len(tables) == 1 else "tables {} are"
        across = "the gap" if len(spans) == 1 else "the gaps"
        text += f" The {what.format(', '.join(tables))} interpolated linearly across {across}."
    return text
