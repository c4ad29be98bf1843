"""The options of a record, checked before anything is read."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, cast, get_args

import numpy as np

from ...errors import InputError, counted, require_choice, require_positive
from .source import Axis, Source
from .times.dates import DateOrder

Column = str | int  # a name, or a number from 1
# For each column a value, or a list of them. The keys are `Column`s.
Where = Mapping[Any, Any]

_VALUES = str | Real | np.bool_ | datetime.date | datetime.time


def _is_column(column: object) -> bool:
    return isinstance(column, str | Integral) and not isinstance(column, bool)


def check_options(
    sensors: int | None,
    columns: Sequence[Column] | None,
    decimal: str | None,
    dates: str | None,
    interval: float | None,
    where: Where | None,
    source: Source,
) -> None:
    require_choice("axis", source.axis, get_args(Axis))
    if where is not None:
        _check_where(where)
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    if dates is not None:
        require_choice("dates", dates, get_args(DateOrder))
    if interval is not None:
        require_positive("interval", interval)
    if columns is None:
        return
    listed = isinstance(columns, Iterable) and not isinstance(columns, str)
    count = len(columns) - (interval is None) if listed and all(map(_is_column, columns)) else 0
    if count < 1 or sensors not in (None, count):
        word = source.word
        first = f"the {word} and then" if interval is None else f"only, as interval gives {word}s,"
        wanted = counted(sensors, "sensor") if sensors else "the sensors"
        raise InputError(
            f"columns = {columns!r} must list {first} {wanted}, each by name or by number from 1."
        )


def noise_names(noise_column: Column | Sequence[Column | None] | None) -> list[Column | None]:
    if noise_column is None:
        return []
    several = isinstance(noise_column, Iterable) and not isinstance(noise_column, str)
    names: list[Any] = list(cast(Iterable, noise_column)) if several else [noise_column]
    if not all(name is None or _is_column(name) for name in names):
        raise InputError(
            f"noise_column = {noise_column!r} must be a column's name, or its number from 1, "
            "or a list with one for each sensor."
        )
    return names


def wanted_values(given: Any) -> list[Any]:
    """The values of one entry of `where`."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    return list(given) if several else [given]


def _check_where(where: Any) -> None:
    if not isinstance(where, Mapping) or not all(
        _is_column(key)
        and (values := wanted_values(given))
        and all(isinstance(value, _VALUES) for value in values)
        for key, given in where.items()
    ):
        raise InputError(
            f"where = {where!r} must give a column's name or number, and a value or a list of "
            'values, as in where = { sensor = "near" }.'
        )
