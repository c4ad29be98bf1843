"""pandas and xarray objects as tables, which are then read as a file's are; and bare arrays."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...problem.units import time_unit_in
from .columns import NO_NAME
from .read import Record, stamp_times, table_record
from .source import Axis, Source, as_list
from .table import POSITION_NAME, Column, Table, named_time_unit, split_unit


def _library(given: Any) -> str | None:
    """Which of pandas and xarray an object is from, if either. Neither is imported for that."""
    modules = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
    return next((name for name in ("pandas", "xarray") if name in modules), None)


def is_frame(given: Any) -> bool:
    """Whether it is a DataFrame, a Series, a DataArray or a Dataset: values with an index."""
    library = _library(given)
    return library is not None and hasattr(given, "index" if library == "pandas" else "coords")


def from_frame(given: Any, name: str, times: Any = None, **keys: Any) -> Record:
    """The record in a frame, at its own times unless `times` are given. `keys` are a `Source`'s."""
    index, columns = index_and_columns(given, name, keys.get("axis", "t"))
    timed = times is None and keys.get("interval") is None
    indexed = timed and index is not None and not _is_unnamed(index)
    listed = keys.get("columns")
    if indexed and isinstance(listed, list | tuple) and len(listed) == keys["sensors"]:
        keys["columns"] = [1, *listed]
    noise = keys.get("noise_column")
    if noise is not None:  # a frame's headings may be numbers, and these then go by name
        names = [None if column is None else str(column) for column in as_list(noise)]
        keys["noise_column"] = names if np.ndim(noise) else names[0]
    source = Source(name, row="row", **keys)
    word = source.word
    if not (columns and len(columns[0])):
        raise source.error("it is empty.")
    table = _table(source, [index, *columns], 0) if indexed else _table(source, columns)
    free = [column for column in table.columns if column not in table.taken]
    has_spare = sum(column.kind != "text" for column in free) > (source.sensors or 1)
    if timed and not (indexed or has_spare or source.columns is not None):
        if index is None:
            raise InputError(
                f"{name} has no {word}s: its index only counts the rows. Index it by {word}, as "
                f'with set_index("{source.axis}"), or give a pair ({word}s, values) or interval.'
            )
        source.notes.append(
            f"{name} has an unnamed index of whole numbers, which is taken for the {word}s. If it "
            f'is, name it, as with rename_axis("{source.axis}").'
        )
        times = index
    if times is not None:
        if np.shape(times) != table.lines.shape:
            raise source.error(f"it has {len(table.lines)} rows for {np.size(times)} {word}s.")
        table = _table(source, [*columns, times], len(columns))
        unit = _axis_unit(times, source.axis)
        table.columns[-1] = replace(table.columns[-1], name=source.axis, stated_unit=unit)
    # pandas hands a frame's attributes to all its columns, though the time has another unit.
    reading_unit = _stated_unit(given) if _library(given) == "pandas" else ""
    return table_record(replace(table, reading_unit=reading_unit))


def from_arrays(times: Any, readings: Any, name: str, axis: Axis = "t") -> Record:
    """A record of these arrays. Durations and dates become seconds, and masked readings NaN.

    Positions are sorted, and times are left as they are.
    """
    source = Source(name, axis=axis, row="row")
    origin = None
    try:
        values = np.ma.filled(np.ma.array(readings, dtype=float), np.nan)
        table = _table(source, [times]) if np.ndim(times) == 1 and len(times) else None
        stamped = table is not None and table.columns[0].kind == "time"
        if table and stamped:
            places, origin = stamp_times(table, table.columns[0])
        else:
            places = np.array(table.columns[0].cells if table else times, dtype=float)
    except (TypeError, ValueError) as error:
        text = f"{source.word}s and readings must be arrays of numbers: {error}"
        raise source.error(text) from error
    values = values[:, None] if values.ndim == 1 else values
    units = ("s" if stamped else _axis_unit(times, axis), *[""] * math.prod(values.shape[1:]))
    record = Record(places, values, (), name, (), units, origin)
    if axis == "t":
        return record
    if stamped or places.shape != values.shape[:1] or not np.isfinite(places).all():
        raise InputError(f"{name} needs a finite number as the position of each row of readings.")
    order = np.argsort(places, kind="stable")
    return replace(record, times=places[order], readings=values[order], order=order)


def index_and_columns(given: Any, name: str, axis: Axis = "t") -> tuple[Any, list[Any]]:
    """A frame's index, or None if that only counts the rows; and its columns, each in 1D."""
    if _library(given) == "pandas":
        index, *columns = map(given.index.get_level_values, range(given.index.nlevels))
        columns += [given] if given.ndim == 1 else [column for _, column in given.items()]
    else:
        index, columns = _of_xarray(given, _dimension(given, name, axis), name)
    counts_rows = _is_unnamed(index) and np.array_equal(index, np.arange(len(index)))
    return None if counts_rows else index, columns


def _of_xarray(given: Any, along: Any, name: str) -> tuple[Any, list[Any]]:
    """The coordinate of the dimension `along`, and a column for each variable and label."""
    index = given[along] if along in given.coords else given[along].rename("")
    # Other coordinates may name each row's series, or give the times that the index lacks.
    others = [one for key, one in given.coords.items() if key != along and one.dims == (along,)]
    columns = [one for one in others if _is_unnamed(index) or one.dtype.kind in "OUT"]
    arrays = given.data_vars.values() if hasattr(given, "data_vars") else [given]
    for array in [array.transpose(..., along) for array in arrays if along in array.dims]:
        if array.ndim > 2:
            raise InputError(f"{name} has the dimensions {array.dims}, but may have only two.")
        if array.ndim == 1:
            columns.append(array)
        else:
            labels = map(str, array[array.dims[0]].values)
            columns += [row.rename(label) for row, label in zip(array, labels, strict=True)]
    return index, columns


def _dimension(given: Any, name: str, axis: Axis) -> Any:
    """The only one; or that which is named for the `axis`, or has dates, or has numbers."""
    dims = list(given.sizes)
    timed = [dim for dim in dims if split_unit(str(dim))[0].lower() in ("t", "time", "times")]
    dated = [dim for dim in dims if given[dim].dtype.kind in "mM"]
    numeric = [dim for dim in dims if given[dim].dtype.kind in "iuf" and dim not in timed]
    placed = [dim for dim in dims if POSITION_NAME.match(str(dim))]
    for chosen in (dims, placed, numeric) if axis == "x" else (dims, timed, dated, numeric):
        if len(chosen) == 1:
            return chosen[0]
    word = "x" if axis == "x" else "time"
    raise InputError(f'{name} has the dimensions {tuple(dims)}. Name one of them "{word}".')


def _table(source: Source, arrays: list[Any], frame_index: int | None = None) -> Table:
    columns = []
    for index, array in enumerate(arrays):
        unit = _stated_unit(array) if _library(array) == "xarray" else ""
        columns.append(Column(index, _cells(array), _name(array), unit))
    lines = np.arange(len(arrays[0])) + 1
    return Table(source, columns, lines, decimal=".", frame_index=frame_index)


def _cells(column: Any) -> np.ndarray:
    """The cells of a `Column`: numbers, dates without a zone, durations, or else text."""
    values = column if _library(column) == "pandas" else np.asarray(column)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        return values
    import pandas as pd

    series = pd.Series(values).infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind in "iuf":
        whole = series.dtype.kind != "f" and not series.hasnans
        return series.to_numpy(int) if whole else series.to_numpy(float, na_value=np.nan)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "mM":
        values = series.to_numpy()
        # Bare dates may go with a column of clock times.
        days = values.astype("M8[D]") if series.dtype.kind == "M" else values
        return days if (days == values).all() else values
    texts = (" ".join(str(cell).split()) for cell in series.astype(object))
    return np.where(series.isna(), "", np.array(list(texts), "T"))


def _name(column: Any) -> str:
    name = getattr(column, "name", None)
    return "" if name is None else str(name)


def _is_unnamed(index: Any) -> bool:
    """Whether it holds whole numbers under no name, which may be the numbers of rows."""
    return index.dtype.kind in "iu" and bool(NO_NAME.fullmatch(_name(index)))


def _stated_unit(column: Any) -> str:
    unit = getattr(column, "attrs", {}).get("units")
    return unit if isinstance(unit, str) else ""


def _axis_unit(times: Any, axis: Axis) -> str:
    """The unit of times or positions that are given apart. A Series may have its frame's."""
    stated = _stated_unit(times)
    trusted = _library(times) == "xarray" or time_unit_in(stated)
    named = named_time_unit(_name(times)) if axis == "t" else split_unit(_name(times))[1]
    return stated if stated and trusted else named
