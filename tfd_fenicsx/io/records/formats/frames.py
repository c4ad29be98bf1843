"""pandas and xarray objects as times and readings. Neither library is imported."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ....errors import InputError, suggestion
from ..columns import split_unit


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


def _numbers(column: Any, name: str) -> np.ndarray:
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


@dataclass(eq=False)
class Frame:
    """One-dimensional `columns` along an `index`. `name` is for messages.

    The index holds "times"; or "rows", if it only counts them; or bare "integers", which may be
    either, since pandas keeps the numbers of the rows that pass a filter.
    """

    name: str
    columns: list[Any]
    index: Any
    holds: Literal["times", "rows", "integers"]
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, given: Any, name: str) -> "Frame":
        if _library(given) == "xarray":
            return cls._of_xarray(given, name)
        index = given.index
        if index.nlevels > 1:
            raise InputError(f"{name} has an index of several levels. Index it by time alone.")
        columns = [given] if given.ndim == 1 else [column for _, column in given.items()]
        if index.name is not None or index.dtype.kind not in "iu":
            return cls(name, columns, index, "times")
        counts = np.array_equal(index, np.arange(len(index)))
        return cls(name, columns, index, "rows" if counts else "integers")

    @classmethod
    def _of_xarray(cls, given: Any, name: str) -> "Frame":
        time = _time_dimension(given, name)
        arrays = list(given.data_vars.values()) if hasattr(given, "data_vars") else [given]
        columns = []
        for array in (array for array in arrays if time in array.dims):
            others = [dim for dim in array.dims if dim != time]
            if len(others) > 1:
                raise InputError(
                    f"{name} has the dimensions {array.dims}, but may have only time and sensor."
                )
            if not others:
                columns.append(array)
                continue
            for at, label in enumerate(array[others[0]].values):
                column = array.isel({others[0]: at}, drop=True).assign_attrs(units=unit_of(array))
                columns.append(column.rename(str(label)))
        return cls(name, columns, given[time], "times" if time in given.coords else "rows")

    def _find(self, word: str) -> Any:
        """The column with this heading, with or without its unit, or None."""
        found = [column for column in self.columns if _heading(column) == word]
        found = found or [c for c in self.columns if split_unit(_heading(c))[0] == word]
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns named {word!r}.")
        return found[0] if found else None

    def _drop(self, columns: Sequence[Any]) -> None:
        self.columns = [c for c in self.columns if not any(c is other for other in columns)]

    def take_noise(self, words: Sequence[Any]) -> np.ndarray:
        """Remove these columns of standard deviations, of which None stands for no column."""
        found = [None if word is None else self._find(str(word)) for word in words]
        for word, column in zip(words, found, strict=True):
            if word is not None and column is None:
                hint = suggestion(str(word), map(_heading, self.columns))
                raise InputError(f"{self.name} has no column {word!r} for the noise. {hint}")
        self._drop(found)
        unknown = np.full(len(self.index), np.nan)
        noise = np.column_stack([unknown if c is None else _numbers(c, self.name) for c in found])
        if ((noise <= 0) | np.isinf(noise)).any():
            raise InputError(f"{self.name}: a column of noise must hold positive numbers.")
        return noise

    def take_times(self, sensors: Sequence[str]) -> Any:
        """The index; or, where that holds no times, the first column, as in a file."""
        if self.holds == "times":
            return self.index
        first = self.columns[0] if len(self.columns) > len(sensors) else None
        if first is not None and not any(self._find(word) is first for word in sensors):
            self._drop([first])
            return first
        if self.holds == "rows":
            raise InputError(
                f"{self.name} has no times: its index only counts the rows. Index it by time, as "
                'with set_index("t"), or give a pair (times, values), or an interval.'
            )
        self.notes.append(
            f"{self.name} has an unnamed index of whole numbers, which is taken for the times. If "
            'it is, name it, as with rename_axis("t").'
        )
        return self.index

    def choose(self, sensors: Sequence[str]) -> None:
        """Keep a column for each sensor: by name if all have one, and otherwise by their order."""
        found = [self._find(word) for word in sensors]
        if all(column is not None for column in found):
            self.columns = found
            return
        misplaced = any(
            column is not None and column is not at
            for column, at in zip(found, self.columns, strict=False)
        )
        if len(self.columns) != len(sensors) or misplaced:
            headings = ", ".join(repr(_heading(column)) for column in self.columns) or "none"
            raise InputError(
                f"{self.name} needs a column for each of {', '.join(sensors)}, by name or else in "
                f"this order, but has {headings}. Select or rename its columns."
            )

    @property
    def headings(self) -> tuple[str, ...]:
        return tuple(map(_heading, self.columns))

    def values(self) -> np.ndarray:
        return np.column_stack([_numbers(column, self.name) for column in self.columns])


def _time_dimension(given: Any, name: str) -> Any:
    """The only one; or that which is called so, has dates, or has labels that are no text."""
    dims = list(given.sizes)
    kinds = {dim: given[dim].dtype.kind for dim in dims}
    for chosen in (
        dims,
        [dim for dim in dims if split_unit(str(dim))[0].lower() in ("t", "time", "times")],
        [dim for dim in dims if kinds[dim] in "mM"],
        [dim for dim in dims if kinds[dim] in "iuf"],
    ):
        if len(chosen) == 1:
            return chosen[0]
    raise InputError(f'{name} has the dimensions {tuple(dims)}. Name one of them "time".')
