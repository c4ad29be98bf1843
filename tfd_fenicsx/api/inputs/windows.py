"""Windows: the ranges of a record that are fitted. They never move t = 0."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError

_SLACK = 1e-12  # of an end: a reading that is on it but for rounding stays inside


@dataclass(frozen=True, eq=False)
class Window:
    """The closed intervals `ranges`, of shape (intervals, 2). `key` is for messages."""

    key: str
    ranges: np.ndarray

    @classmethod
    def of(
        cls, key: str, given: Any, time_of: Callable[[str, Any], float] | None
    ) -> "Window | None":
        """Check `[from, to]` or a list of such. `time_of` places a stamp, where one may stand."""

        def end(value: Any) -> float:
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                return float(value)
            return time_of(key, value) if time_of else np.nan

        if given is None:
            return None
        ranges = np.empty(0)
        if _is_list(given) and len(given):
            pairs = given if _is_list(given[0]) else [given]
            if all(_is_list(pair) and len(pair) == 2 for pair in pairs):
                ranges = np.array([[end(value) for value in pair] for pair in pairs])
        if not (ranges.size and (ranges[:, 0] < ranges[:, 1]).all()):
            raise InputError(
                f"{key} must be [from, to], the lower end first, or a list of such, not {given!r}. "
                "An end may be inf."
            )
        return cls(key, ranges)

    def widened(self, margin: float) -> "Window":
        return Window(self.key, self.ranges + np.array([-margin, margin]))

    def holds(self, places: np.ndarray) -> np.ndarray:
        low, high = (self.ranges + _SLACK * abs(self.ranges) * [-1, 1]).T
        return ((low <= places[:, None]) & (places[:, None] <= high)).any(axis=1)

    def require_some(self, places: np.ndarray, label: str, axis: str) -> None:
        if not self.holds(places).any():
            origin = " Numbers count from time.start." if axis == "t" else ""
            raise InputError(
                f"{self.key} holds no reading of {label}, which has them from {axis} = "
                f"{places.min():.6g} to {places.max():.6g}.{origin}"
            )


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray)
