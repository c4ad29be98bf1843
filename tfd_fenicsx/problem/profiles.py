"""Profiles: sensors that read u along a line, at one time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_count, require_keys
from ..expressions.coefficient import Coefficient
from ..expressions.formula import Values
from ..expressions.scope import Scope
from .sensors import checked_point, gain_and_offset, profile_entries

_KEYS = ("time", "from", "to", "points")
_POINTS = 101  # of a profile that is computed, and not measured
_MOST_POINTS = 10**6


@dataclass(frozen=True, eq=False)
class ProfileSensor:
    """A sensor that reads `gain * u + offset` along a line.

    A *position* on it is x on an interval, and otherwise the distance from the first of its ends.

    Attributes:
        time: a number, or a stamp that only the records' clock can place.
        ends: of shape (2, 3); or None, for all of an interval.
        count: the number of even positions that a solve gives.
    """

    name: str
    time: Any
    ends: np.ndarray | None
    on_interval: bool
    count: int
    gain: Coefficient
    offset: Coefficient

    @property
    def label(self) -> str:
        return f"profile {self.name!r}"

    @property
    def key(self) -> str:
        return f"sensors.{self.name}.profile"

    def even_positions(self, box: np.ndarray) -> np.ndarray:
        """`count` positions from end to end, on a mesh with this bounding box of shape (2, 3)."""
        ends = box if self.ends is None else self.ends
        if self.on_interval:
            return np.linspace(ends[:, 0].min(), ends[:, 0].max(), self.count)
        return np.linspace(0, np.linalg.norm(ends[1] - ends[0]), self.count)

    def points(self, positions: np.ndarray) -> np.ndarray:
        """The coordinates of these positions, of shape (positions, 3)."""
        if self.on_interval:
            return np.outer(positions, [1.0, 0.0, 0.0])
        assert self.ends is not None
        start, stop = self.ends
        return start + np.outer(positions, stop - start) / np.linalg.norm(stop - start)

    def calibration(self, values: Values, time: float) -> tuple[float, float]:
        """Its gain and its offset."""
        return self.gain.scalar(values, time), self.offset.scalar(values, time)


@dataclass(frozen=True, eq=False)
class CellPoints:
    """This rank's share of `count` points of a mesh.

    The points with these `indices` lie in these `cells`, at the `reference` coordinates there.
    """

    count: int
    indices: np.ndarray
    cells: np.ndarray
    reference: np.ndarray


def checked_profiles(
    given: Any, scope: Scope, dimension: int, axes: int
) -> tuple[ProfileSensor, ...]:
    """The profiles among the stated sensors, in their order."""
    entries = profile_entries(given).items()
    return tuple(_checked(name, entry, scope, dimension, axes) for name, entry in entries)


def _checked(
    name: str, entry: Mapping[str, Any], scope: Scope, dimension: int, axes: int
) -> ProfileSensor:
    key = f"sensors.{name}.profile"
    given = entry["profile"]
    if not is_file_name(name):
        raise InputError(
            f"sensors.{name}: a profile's name is also its file's, so use only "
            f"{FILE_NAME_RULE} in it."
        )
    if not isinstance(given, Mapping) or "time" not in given:
        raise InputError(f"{key} must have the time at which it was taken, as in {{ time = 60 }}.")
    require_keys(key, given, _KEYS)
    if "lag" in entry:
        raise InputError(f"sensors.{name}: a profile is read at one time, so it can have no lag.")
    return ProfileSensor(
        name,
        _time(f"{key}.time", given["time"], scope),
        _ends(key, given, dimension, axes),
        axes == 1,
        require_count(f"{key}.points", given.get("points", _POINTS), 2, _MOST_POINTS),
        *gain_and_offset(f"sensors.{name}", entry, scope),
    )


def _time(key: str, given: Any, scope: Scope) -> Any:
    if not isinstance(given, str) or looks_like_stamp(given):
        return given
    time = scope.coefficient(key, given, "")
    if time.parameters:
        raise InputError(f"{key} must be known, but {min(time.parameters)} is being fitted.")
    return time.scalar({})


def _ends(key: str, given: Mapping[str, Any], dimension: int, axes: int) -> np.ndarray | None:
    if axes == 1 and "from" not in given and "to" not in given:
        return None
    if "from" not in given or "to" not in given:
        example = f"from = {[0.0] * axes}, to = {[1.0] + [0.0] * (axes - 1)}"
        raise InputError(f"{key} needs both ends of its line, as in {example}.")
    ends = np.array([checked_point(f"{key}.{k}", given[k], dimension) for k in ("from", "to")])
    if np.array_equal(*ends):
        raise InputError(f"{key}: from and to are the same point, which gives no line.")
    return ends


FILE_NAME_RULE = "letters, digits, spaces and _ . + -"
_FILE_NAME = re.compile(r"\w[\w .+-]*")
_STAMP = re.compile(r"\d:\d|\d([-/.])\w+\1\d")


def is_file_name(name: str) -> bool:
    """Whether a name can also be that of a file or a folder among the results."""
    return _FILE_NAME.fullmatch(name) is not None


def looks_like_stamp(text: str) -> bool:
    """Whether a text is a date or a time of day, and not a formula.

    >>> looks_like_stamp("2024-03-05"), looks_like_stamp("14:00"), looks_like_stamp("2024 - 3")
    (True, True, False)
    """
    return _STAMP.search(text) is not None
