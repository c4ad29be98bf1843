"""Long tables, in which a column says whose each row is: refusing them, and choosing by `where`."""

import contextlib
import datetime
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from ...errors import InputError, counted
from .clock import as_instant
from .columns import EVENT_NAME
from .source import as_list, factorized, quoted
from .table import MISSING, POSITION_NAME, Column, Table, folded, kind, parse_numbers, split_unit

_SERIES_NAME = re.compile(
    r"(?:sensor|probe|channel|chan|ch|device|node|logger|station|site|well|location|variable"
    r"|parameter|series|species)(?:[ _.]?(?:id|name|no|nr|number|#))?\.?",
    re.I,
)
_FLAG_NAME = re.compile(
    r"(?:.*[ _.])?(?:flags?|status|state|mode|quality|qualifiers?|q[ac]|qf|valid|ok)(?:[ _.].*)?",
    re.I,
)
_SWITCHES = {"on", "off", "true", "false", "yes", "no", "open", "closed", "ok", "good", "bad"}
_MOSTLY = 0.8  # the share of rows that must keep a pattern, since a logger loses some
_OFTEN = 0.25  # of the rows change the sensor, even if one is read seven times as often
_ZIGZAG = 2  # mixed series make the path of the readings this much longer; a flag does not
_HEAD = 500  # rows, which show whether values recur in turn
_ROUNDING = 4e-15  # 0.30000000000000004 is 0.3, and serial numbers of 14 digits still differ
_SHOWN = 12  # values in a message


def require_one_series(
    table: Table, times: np.ndarray, readings: Mapping[Column, np.ndarray], settled: list[Column]
) -> None:
    """Refuse rows that some column shows to be of several series, and offer the `where`.

    The columns that are `settled` are not in question.
    """
    source = table.source
    columns = [column for column in table.columns if column not in settled]
    # A column of words makes a better offer than one of numbers that goes with it.
    for column in sorted(columns, key=lambda column: column.kind != "text"):
        moments = source.axis == "x" and column.is_time
        verdict = _parts_rows(column, times, readings, moments)
        if verdict == "no":
            continue
        names = [text for text in _series_names(column)[0] if text.lower() not in MISSING]
        key = column.name if table.headed(column.name) == [column] else column.index + 1
        where = spelt({**(source.where or {}), key: _value(names[0])})
        offer = f"Choose one with {where}, or list several as replicates: [{_shown(names)}]."
        if verdict == "yes":
            what = "profiles at several times" if moments else "several series"
            raise source.error(f"{column.title} parts the rows into {what}. {offer}")
        source.note(f"the readings jump where {column.title} changes. {offer}")


def _parts_rows(
    column: Column, times: np.ndarray, readings: Mapping[Column, np.ndarray], moments: bool
) -> Literal["yes", "no", "perhaps"]:
    """Whether a column parts the rows into series. It holds `moments` if it dates a profile.

    The more its name and its kind suggest that, the fewer signs the rows must give.
    """
    name = split_unit(column.name)[0]
    is_text = column.kind == "text"
    named = bool(_SERIES_NAME.fullmatch(name))
    identifier = named or bool(re.fullmatch(r"(?:.*[ _])?id", name, re.I))
    others = [values for sensor, values in readings.items() if sensor is not column]
    ordered = (times[1:] > times[:-1]).all() or (times[1:] < times[:-1]).all()
    in_turn = _in_turn(column.texts(_HEAD))
    if not others or (ordered and not (is_text or named or moments or in_turn)):
        return "no"
    texts, codes = _series_names(column)
    filled = {text.lower() for text in texts} - MISSING
    count = sum(text.lower() in filled for text in texts)
    if count < 2 or (count == len(codes) > 2 and not moments):
        return "no"
    time_codes = np.unique(times, return_inverse=True)[1]
    names_per_time = np.bincount(np.unique(time_codes * len(codes) + codes) // len(codes))
    side_by_side = (names_per_time > 1).mean() > 0.5
    plausible = is_text or named or in_turn
    jumps = plausible and any(_zigzags(values, codes, times) for values in others)
    if 2 * count > len(codes):  # remarks, readings or a scan's stamps; or very short series
        several = not ordered and (moments or (identifier and side_by_side))
        several = several or (is_text and _restarts(codes, times))
    elif moments or (named and is_text) or _restarts(codes, times):
        several = True
    elif _FLAG_NAME.fullmatch(name) or EVENT_NAME.fullmatch(name) or filled <= _SWITCHES:
        several = False
    elif is_text:
        often = np.count_nonzero(np.diff(codes)) >= _OFTEN * len(codes)
        several = side_by_side or in_turn or (jumps and often)
        if jumps and not several:
            return "perhaps"
    elif identifier or POSITION_NAME.match(name):
        several = side_by_side or in_turn or (named and jumps and column not in readings)
    else:  # it may be a reading, unless nearly every time has all its values
        complete = len(names_per_time) > 1 and names_per_time.mean() > _MOSTLY * len(texts)
        several = complete or (in_turn and jumps)
    return "yes" if several else "no"


def _series_names(column: Column) -> tuple[list[str], np.ndarray]:
    """A column, `factorized`. If each name stands once, empty cells repeat the name above."""
    cells = column.texts()
    filled = list(filter(None, cells))
    if cells[0] and len(set(filled)) == len(filled) < len(cells):
        return filled, np.cumsum(list(map(bool, cells))) - 1
    return factorized(cells)


def _restarts(codes: np.ndarray, times: np.ndarray) -> bool:
    """Whether each name has one block of rows, and the times mostly start again in the next."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    low = np.minimum.reduceat(times, starts)
    high = np.maximum.reduceat(times, starts)
    overlaps = np.minimum(high[1:], high[:-1]) > np.maximum(low[1:], low[:-1])
    return len(starts) == codes.max() + 1 and bool(overlaps.mean() > 0.5)


def _in_turn(cells: list[str]) -> bool:
    """Whether each of several values is nearly always followed by the same other one."""
    texts, codes = factorized(cells)
    if not 1 < len(texts) <= len(cells) / 2:
        return False
    transitions = np.zeros((len(texts), len(texts)))
    np.add.at(transitions, (codes[:-1], codes[1:]), codes[:-1] != codes[1:])
    return bool(transitions.max(axis=1).sum() > _MOSTLY * (len(cells) - 1))


def _zigzags(readings: np.ndarray, codes: np.ndarray, times: np.ndarray) -> bool:
    """Whether the readings vary much less from row to row under each name than all together."""
    rows = np.flatnonzero(~np.isnan(readings))
    rows = rows[np.argsort(times[rows], kind="stable")]
    parted = rows[np.argsort(codes[rows], kind="stable")]
    within = abs(np.diff(readings[parted]))[np.diff(codes[parted]) == 0]
    return bool(abs(np.diff(readings[rows])).sum() > _ZIGZAG * within.sum() > 0)


def select(table: Table) -> Table:
    """The rows that match every entry of `where`."""
    source = table.source
    if not source.where:
        return table
    kept = np.ones(len(table.lines), bool)
    columns = list(map(table.find, source.where))
    for column, given in zip(columns, source.where.values(), strict=True):
        texts, codes = _series_names(column)
        sizes = np.bincount(codes[kept], minlength=len(texts))
        present = {code: texts[code] for code in np.flatnonzero(sizes).tolist()}
        mark = "."
        by_number = any(isinstance(value, Real) for value in as_list(given))
        if by_number and any(re.search(r"\d[.,]\d", text) for text in present.values()):
            numeric = [other for other in table.columns if other.kind == "number"]
            mark = replace(table, source=replace(source, notes=[])).decimal_mark(numeric)
        chosen = []
        for value in as_list(given):
            matches = [code for code, text in present.items() if _matches(text, value, mark)]
            if not matches:
                among = " that the entries before it leave" * (column is not columns[0])
                raise source.error(
                    f"no row{among} has {_toml(value)} in {column.title}. "
                    f"For where, it holds {_shown(present.values())}."
                )
            chosen += matches
        # A name that is missing, stands once, or is nearly a chosen one may be a typing error.
        near = {folded(texts[code]) for code in chosen} | MISSING
        slips = [code for code in present if sizes[code] == 1 or folded(texts[code]) in near]
        code = next((code for code in slips if code not in chosen), None)
        if code is not None:
            source.note(
                f"where leaves out {counted(sizes[code], 'row')} with {quoted(texts[code])} in "
                f"{column.title}. Check that this is meant.",
                table.lines[np.argmax(kept & (codes == code))],
            )
        kept &= np.isin(codes, chosen)
    if kept.sum() < 2:
        raise source.error(
            f"{spelt(source.where)} leaves one row, and a record needs at least two."
        )
    return table.only(kept)


def _matches(cell: str, value: Any, mark: str) -> bool:
    """Whether a cell is this text, or this number or date however it is written."""
    if isinstance(value, str):
        return cell == value.strip()
    if isinstance(value, Real | np.bool_) and kind(cell) == "number":
        numbers, unit, _ = parse_numbers([cell], mark)
        return not unit and math.isclose(numbers[0], float(value), rel_tol=_ROUNDING)
    if isinstance(value, datetime.date | datetime.time):
        with contextlib.suppress(InputError):
            return as_instant(value).counts[0] in as_instant(cell).counts
    return False


def spelt(where: Mapping[Any, Any]) -> str:
    """The option as a case file has it."""
    keys = (key if re.fullmatch(r"[\w-]+", str(key), re.A) else _toml(key) for key in where)
    entries = (f"{key} = {_toml(value)}" for key, value in zip(keys, where.values(), strict=True))
    return f"where = {{ {', '.join(entries)} }}"


def _shown(cells: Iterable[str]) -> str:
    """The first of these cells, as `where` takes them."""
    values = [_toml(_value(cell)) for cell in list(cells)[: _SHOWN + 1]]
    return ", ".join(values[:_SHOWN] + ["..."] * (len(values) > _SHOWN))


def _value(cell: str) -> str | float:
    """A number, if it is one under either decimal mark. As text, any cell matches itself."""
    if re.fullmatch(r"-?(?:0|[1-9]\d{0,13})", cell):
        return int(cell)
    return float(cell) if re.fullmatch(r"-?(?:0\.\d+|[1-9]\d*\.(?!\d{3}$)\d+)", cell) else cell


def _toml(value: Any) -> str:
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, Iterable) else str(value)
