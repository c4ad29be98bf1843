"""The rows of a long table that `where` selects."""

import contextlib
import datetime
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ....errors import InputError, counted
from ..clock import as_instant
from ..layout import kind
from ..numbers import MISSING, decimal_mark, numbers
from ..options import Where, wanted_values
from ..source import Source, quoted
from ..table import Table
from ..times.parts import Part
from .names import folded, kind_of, label, position

_SHOWN = 12
# A computed 0.30000000000000004 is 0.3, and serial numbers of 14 digits still differ.
_ROUNDING = 4e-15


def series_names(cells: Sequence[str]) -> Part:
    """Each row's name. Names that stand once each, as in merged cells, hold until the next."""
    names = Part.of(cells)
    if "" not in names.texts[1:]:
        return names
    rows = np.flatnonzero(names.filled)
    if len(rows) >= len(names.texts):
        return names
    starts = np.zeros(len(cells), int)
    starts[rows] = rows
    return Part(names.texts, names.places[np.maximum.accumulate(starts)])


def select(
    table: Table, where: Where, decimal: str | None, source: Source
) -> tuple[list[int], dict[int, int]]:
    """The rows that match every entry, and for each entry's column how many values it lists."""
    kept = np.ones(len(table.lines), bool)
    counts: dict[int, int] = {}
    for key, given in where.items():
        column = position(table, key, source)
        names = series_names(table.columns[column])
        values = wanted_values(given)
        there = {names.texts[at]: at for at in np.unique(names.places[kept]).tolist()}
        mark = decimal or table.decimal or "."
        if not (decimal or table.decimal) and any(isinstance(value, Real) for value in values):
            mark = _decimal_mark(table, there, source)
        places = []
        for value in values:
            found = [at for cell, at in there.items() if _matches(cell, value, mark)]
            if not found:
                among = " that the entries before it leave" * bool(counts)
                raise source.error(
                    f"no row{among} has {_toml(value)} in column {quoted(label(table, column))}. "
                    f"For where, it holds {shown(there)}."
                )
            places += found
        _note_strays(table, column, names, kept, places, source)
        kept &= np.isin(names.places, places)
        counts[column] = len(values)
    if kept.sum() < 2:
        raise source.error(f"{spelt(where)} leaves one row, and a record needs at least two.")
    return np.flatnonzero(kept).tolist(), counts


def _note_strays(
    table: Table, column: int, names: Part, kept: np.ndarray, places: list[int], source: Source
) -> None:
    """Tell of rows that are left out, though their name may only be mistyped or forgotten."""
    sizes = np.bincount(names.places[kept], minlength=len(names.texts))
    wanted = {folded(names.texts[at]) for at in places}
    for at in np.flatnonzero(sizes).tolist():
        text = names.texts[at]
        odd = sizes[at] == 1 or text.lower() in MISSING or folded(text) in wanted
        if odd and at not in places:
            source.note(
                f"where leaves out {counted(int(sizes[at]), 'row')} with {quoted(text)} in column "
                f"{quoted(label(table, column))}. Check that this is meant.",
                table.lines[int(np.argmax(kept & (names.places == at)))],
            )
            return


def _decimal_mark(table: Table, cells: Iterable[str], source: Source) -> str:
    if not any(re.search(r"\d[.,]\d", cell) for cell in cells):
        return "."
    numeric = [c for at, c in enumerate(table.columns) if kind_of(table, at) == "number"]
    return decimal_mark(numeric, table.lines, table.separator, Source(source.name))


def _matches(cell: str, value: Any, decimal: str) -> bool:
    if isinstance(value, str):
        return cell == value.strip()
    with contextlib.suppress(InputError):
        if isinstance(value, Real | np.bool_) and kind(cell) == "number":
            found, unit = numbers([cell], [0], "", decimal, Source(""))
            return not unit and math.isclose(found[0], float(value), rel_tol=_ROUNDING)
        if isinstance(value, datetime.date | datetime.time) and kind(cell) == "time":
            return as_instant(value).counts[0] in as_instant(cell).counts
    return False


def shown(cells: Iterable[str]) -> str:
    """The first of these cells, as `where` takes them."""
    values = [_toml(as_value(cell)) for cell in list(cells)[: _SHOWN + 1]]
    return ", ".join(values[:_SHOWN] + ["..."] * (len(values) > _SHOWN))


def as_value(cell: str) -> str | float:
    """A number, if it is one under either decimal mark. As text, any cell matches itself."""
    if re.fullmatch(r"-?(?:0|[1-9]\d{0,13})", cell):
        return int(cell)
    return float(cell) if re.fullmatch(r"-?(?:0\.\d+|[1-9]\d*\.(?!\d{3}$)\d+)", cell) else cell


def spelt(where: Mapping[Any, Any]) -> str:
    """The option as a case file has it."""
    keys = (key if re.fullmatch(r"[\w-]+", str(key), re.A) else _toml(key) for key in where)
    entries = (f"{key} = {_toml(value)}" for key, value in zip(keys, where.values(), strict=True))
    return f"where = {{ {', '.join(entries)} }}"


def _toml(value: Any) -> str:
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, Iterable) else str(value)
