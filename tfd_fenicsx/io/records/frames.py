"""pandas and xarray objects as tables. Neither library is imported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import numpy as np

from ...errors import InputError
from .columns.names import NO_NAME, split_unit
from .layout import POSITION_NAME
from .source import Axis, Source
from .table import Table


def _library(given: Any) -> str | None:
    modules = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
    return next((name for name in ("pandas", "xarray") if name in modules), None)


def is_frame(given: Any) -> bool:
    """Whether it is a DataFrame, a Series, a DataArray or a Dataset: values with an index."""
    library = _library(given)
    return library is not None and hasattr(given, "index" if library == "pandas" else "coords")


def plain_times(given: Any) -> np.ndarray:
    """The times as an array of numbers, durations or dates."""
    if _library(given) != "pandas":
        return np.asarray(given)
    if str(getattr(given, "dtype", "")).startswith("period"):
        given = getattr(given, "dt", given).to_timestamp()
    if getattr(given, "ndim", 1) == 1 and given.dtype.kind in "iuf":
        return given.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(given)


def unit_of(given: Any) -> str:
    """The unit in a DataArray's attribute, or in a name such as "t (min)"."""
    if _library(given) is None:
        return ""
    stated = getattr(given, "attrs", {}).get("units")
    return stated if isinstance(stated, str) else split_unit(_heading(given))[1]


def _heading(column: Any) -> str:
    name = getattr(column, "name", None)
    return "" if name is None else str(name)


def numbers_in(column: Any, name: str) -> np.ndarray:
    try:
        if column.dtype.kind in "mMc":
            raise TypeError(f"its type is {column.dtype}")
        if _library(column) == "pandas":
            return column.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(column, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name}: column {_heading(column)!r} must hold numbers: {error}"
        ) from error


class _Cells(Sequence[str]):
    """A column as the cells of a file. Only those that are looked at are made."""

    def __init__(self, column: Any) -> None:
        periods = str(column.dtype).startswith("period")
        values = plain_times(column) if periods else np.asarray(column)
        # NumPy writes a duration as a count, and Python as a clock does.
        self._values = (
            values.astype("m8[us]").astype(object) if values.dtype.kind == "m" else values
        )

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[str]:
        return (str(value).strip() for value in self._values)

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice) -> list[str]: ...
    def __getitem__(self, at: int | slice) -> str | list[str]:
        if isinstance(at, slice):
            return [str(value).strip() for value in self._values[at]]
        return str(self._values[at]).strip()


@dataclass(frozen=True, eq=False)
class Frame:
    """One-dimensional `columns` along an `index`. `name` is for messages.

    The index holds "labels", such as times; or "rows", if it only counts them; or bare
    "integers", which may be either, since pandas keeps the numbers of the rows that pass a filter.
    """

    name: str
    columns: list[Any]
    index: Any
    holds: Literal["labels", "rows", "integers"]

    @classmethod
    def of(cls, given: Any, name: str, axis: Axis = "t") -> "Frame":
        if _library(given) == "xarray":
            return cls._of_xarray(given, name, axis)
        index, *levels = map(given.index.get_level_values, range(given.index.nlevels))
        columns = [given] if given.ndim == 1 else [column for _, column in given.items()]
        return cls(name, levels + columns, index, _held(index))

    @classmethod
    def _of_xarray(cls, given: Any, name: str, axis: Axis) -> "Frame":
        along = _dimension(given, name, axis)
        holds = _held(given[along]) if along in given.coords else "rows"
        arrays = list(given.data_vars.values()) if hasattr(given, "data_vars") else [given]
        # Other coordinates may name each row's series, or give the times that the index lacks.
        columns = [
            coordinate
            for key, coordinate in given.coords.items()
            if key != along
            and coordinate.dims == (along,)
            and (holds != "labels" or coordinate.dtype.kind in "OUT")
        ]
        for array in (array for array in arrays if along in array.dims):
            others = [dim for dim in array.dims if dim != along]
            if len(others) > 1:
                word = Source(name, axis).word
                raise InputError(
                    f"{name} has the dimensions {array.dims}, but may have only {word} and sensor."
                )
            if not others:
                columns.append(array)
                continue
            for at, label in enumerate(array[others[0]].values):
                column = array.isel({others[0]: at}, drop=True).assign_attrs(units=unit_of(array))
                columns.append(column.rename(str(label)))
        return cls(name, columns, given[along], holds)

    def with_index(self) -> "Frame":
        """The frame with its index as the first column."""
        return replace(self, columns=[self.index, *self.columns])

    def only(self, rows: list[int]) -> "Frame":
        index, *columns = (
            column.take(rows) if _library(column) == "pandas" else column[rows]
            for column in (self.index, *self.columns)
        )
        return replace(self, columns=columns, index=index)

    def table(self, rows: Sequence[int]) -> Table:
        """The columns as a file would have them. Messages count these `rows` from 1."""
        names = list(map(_heading, self.columns))
        units = list(map(unit_of, self.columns))
        lines = [row + 1 for row in rows]
        return Table(list(map(_Cells, self.columns)), names, units, lines, ",", ".")

    def values(self) -> np.ndarray:
        return np.column_stack([numbers_in(column, self.name) for column in self.columns])


def _held(index: Any) -> Literal["labels", "rows", "integers"]:
    if index.dtype.kind not in "iu" or not NO_NAME.fullmatch(_heading(index)):
        return "labels"
    return "rows" if np.array_equal(index, np.arange(len(index))) else "integers"


def _dimension(given: Any, name: str, axis: Axis) -> Any:
    """The only one; or that which is named for the `axis`, has dates, or has no text as labels."""
    dims = list(given.sizes)
    kinds = {dim: given[dim].dtype.kind for dim in dims}
    timed = [dim for dim in dims if split_unit(str(dim))[0].lower() in ("t", "time", "times")]
    dated = [dim for dim in dims if kinds[dim] in "mM"]
    numeric = [dim for dim in dims if kinds[dim] in "iuf"]
    ways = [timed, dated, numeric]
    if axis == "x":
        named = [dim for dim in dims if POSITION_NAME.match(str(dim))]
        ways = [named, [dim for dim in numeric if dim not in timed]]
    for chosen in (dims, *ways):
        if len(chosen) == 1:
            return chosen[0]
    word = "x" if axis == "x" else "time"
    raise InputError(f'{name} has the dimensions {tuple(dims)}. Name one of them "{word}".')
