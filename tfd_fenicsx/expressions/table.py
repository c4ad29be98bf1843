"""Measured series that formulas call by name, as in `inlet(t)`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

# Times that went through a text file agree to about this share of the table's length.
_SLACK = 1e-6
_NEIGHBOURS = 5  # steps on either side, which show a log's own interval
_JITTER = 0.25  # by which a logger's step may differ from the one before
_REGULAR = 0.6  # the share of a log's steps that keep within that; of random times, under a fifth
_LEVEL = 1e-3  # of a table's range: the tail of a pulse is flat to within that
_LONG_STEP = 1.75  # intervals: a step that is longer lacks a row, even with that jitter


class TimeSeries(Protocol):
    """What `read_record` returns."""

    @property
    def times(self) -> np.ndarray: ...
    @property
    def readings(self) -> np.ndarray: ...


# A file's path; `{"file": path, "columns": [...], ...}`; a record; a pair `(times, values)`; or a
# pandas or xarray object, alone or as `{"frame": ..., "columns": [...], ...}`.
type RecordLike = (
    str
    | os.PathLike[str]
    | Mapping[str, Any]
    | TimeSeries
    | tuple[ArrayLike, ArrayLike]
    | ArrayLike
)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Linear between its rows, and NaN outside them. `start` is the entry of `times` at t = 0.

    A table with no rows stands for one that has not been read yet.

    >>> float(Table.of("inlet", [10, 20], [1, 3], start=10).from_start(2.5))
    1.5
    """

    name: str
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    start: float = 0.0

    @classmethod
    def of(cls, name: str, times: Any, values: Any, start: float = 0.0) -> "Table":
        """Check a user's arrays. Rows whose value is missing are left out."""
        try:
            times = np.array(times, dtype=float)
            values = np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The table {name} must hold numbers: {error}") from error
        if times.ndim != 1 or values.shape not in (times.shape, (*times.shape, 1)):
            raise InputError(
                f"The table {name} needs one value for each time, but has shapes {times.shape} "
                f"and {values.shape}."
            )
        present = ~np.isnan(values.ravel())
        times = times[present]
        values = values.ravel()[present]
        again = np.flatnonzero(times[1:] == times[:-1])
        clashes = again[values[again] != values[again + 1]]
        if clashes.size:
            at = clashes[0]
            raise InputError(
                f"The table {name} has both {values[at]:.10g} and {values[at + 1]:.10g} at "
                f"{times[at]:.10g}, so it cannot be interpolated. Keep one row for each, average "
                "the replicates, or choose one series with where."
            )
        times = np.delete(times, again)
        values = np.delete(values, again)
        if times.size < 2 or not np.isfinite([times, values]).all() or (np.diff(times) <= 0).any():
            raise InputError(f"The table {name} needs two or more finite rows, at rising times.")
        return cls(name, times, values, start)

    def __repr__(self) -> str:
        return f"<table {self.name}>"

    @cached_property
    def from_start(self) -> "Table":
        """The same table, with its times counted from t = 0."""
        return Table(self.name, self.times - self.start, self.values) if self.start else self

    def held(self) -> "Table":
        """The table with its first value from t = 0 on, if it starts within an interval of that."""
        steps = np.diff(self.times[: _NEIGHBOURS + 1])
        if not (steps.size and self.outside(self.start)):
            return self
        if not 0 < self.times[0] - self.start <= (1 + _JITTER) * np.median(steps):
            return self
        return replace(
            self, times=np.r_[self.start, self.times], values=np.r_[self.values[:1], self.values]
        )

    def worst_gap(self, end: float) -> tuple[int, float]:
        """The row before the longest gap up to t = `end`, and the share of the range it may hide.

        That share is measured on the rest of the table: it is how far the mean over a stretch of
        the gap's length lies from the mean of its two ends, beyond what noise does over two steps.
        """
        times = self.times
        values = self.values
        steps = np.diff(times)
        extent = np.ptp(values)
        gaps = find_gaps(times, self.start, self.start + end)
        before, first, last, after = values[gaps + np.arange(-1, 3)[:, None]]
        # Two kinds of gap are meant: a rest between two pulses, at the table's least or largest
        # value; and a level stretch, in a table that consists mostly of gaps.
        rests = (first == last) & np.isin(first, [values.min(), values.max()])
        rests &= (before != first) & (after != last)
        level = np.ptp([before, first, last, after], axis=0) <= _LEVEL * extent
        gaps = gaps[~(rests | (level & (2 * steps[gaps].sum() > np.ptp(times))))]
        if not (gaps.size and extent):
            return 0, 0.0
        gap = int(gaps[steps[gaps].argmax()])
        integral = np.r_[0, np.cumsum(steps * (values[1:] + values[:-1]) / 2)]

        def deviation(length: float) -> float:
            stops = times + length
            rows = (stops <= times[gap]) | ((times > times[gap]) & (stops <= times[-1]))
            means = (np.interp(stops, times, integral) - integral) / length
            chords = (np.interp(stops, times, values) + values) / 2
            return float(np.quantile(abs(means - chords)[rows], 0.9))

        longest_side = max(times[gap] - times[0], times[-1] - times[gap + 1])
        length = min(steps[gap], longest_side / 2)
        return gap, (deviation(length) - deviation(min(2 * np.median(steps), length))) / extent

    def matches(self, other: "Table") -> bool:
        pairs = (self.times, other.times), (self.values, other.values), (self.start, other.start)
        return all(np.array_equal(*pair) for pair in pairs)

    def outside(self, at: Any) -> np.ndarray:
        """Which arguments lie beyond the rows, by more than the rounding of a text file."""
        slack = _SLACK * (self.times[-1] - self.times[0])
        return np.asarray((at < self.times[0] - slack) | (at > self.times[-1] + slack))

    def __call__(self, at: Any) -> np.ndarray:
        return np.where(self.outside(at), np.nan, np.interp(at, self.times, self.values))

    def require(self, at: np.ndarray, user: str) -> None:
        """Refuse arguments that the table does not reach."""
        missed = at[self.outside(at)]
        if missed.size:
            needed = missed.max() if missed.max() > self.times[-1] else missed.min()
            raise InputError(
                f"The table {self.name} covers {self.times[0]:.6g} to {self.times[-1]:.6g}, but "
                f"{user} needs it at {needed:.6g}. Extend the table, or check time.start and "
                "time.end."
            )


def find_gaps(times: np.ndarray, start: float, stop: float) -> np.ndarray:
    """The rows after which a regular log lacks some, between `start` and `stop`.

    Rows at uneven times, such as the corners of a schedule, have no gaps.

    >>> find_gaps(np.r_[0:10, 15:25], 0, 20).tolist(), find_gaps(np.r_[0:10, 1000], 0, 20).tolist()
    ([9], [])
    """
    steps = np.diff(times).astype(float)
    if steps.size <= 2 * _NEIGHBOURS or steps.max() <= _LONG_STEP * steps.min():
        return np.empty(0, int)
    if np.mean(abs(np.diff(steps)) < _JITTER * steps[1:]) < _REGULAR:
        return np.empty(0, int)
    padded = np.pad(steps, _NEIGHBOURS, constant_values=np.inf)
    usual = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS), axis=1)
    long = steps > _LONG_STEP * np.maximum(usual[: steps.size], usual[_NEIGHBOURS + 1 :])
    return np.flatnonzero(long & (times[1:] > start) & (times[:-1] < stop))


@dataclass(frozen=True, eq=False, repr=False)
class UnknownCurve(Table):
    """A function of time that the fit looks for. Its rows, if it has any, are one iterate.

    `guess` is a number or a formula, which stands in for it where it is not being fitted.
    """

    guess: float | str = 0.0

    def matches(self, other: Table) -> bool:
        return isinstance(other, UnknownCurve) and self.guess == other.guess
