"""Measured readings: their checks, their size, and their noise, as stated or as they show it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import InputError, Note, require_positive
from ..problem.units import Units
from ..stepping.grid import Grid
from .estimates import listed

# Times that went through a text file agree to about this fraction of the duration.
_SLACK = 1e-6
# Times that start this many durations after t = 0 were read from a clock.
_CLOCK_TIMES = 100
# A logger's step must put every sample this near to a tick, with at most this many ticks a sample.
_OFF_TICK = 0.01
_MOST_TICKS = 10
# A gap is long if it spans this many samples and steps, and this share of the record.
_GAP_STEPS = 5
_GAP_SHARE = 0.02
# Fourth differences span five samples, and fewer than four of them give no noise level.
_STENCIL = 5
_FEWEST_SAMPLES = 8
# A normal variable's standard deviation over the median of its size.
DEVIATION_PER_MEDIAN = 1.48
# Beyond this many deviations, roughness is not noise. Cutting there biases the level by 0.05%.
_NOT_NOISE = 4
# A reading is a gross error if it is this many times as large as any median of this many in a row.
_GROSS = 10
_SUSTAINED = 11
# Rounding leaves errors in proportion to the readings, so a scale is at least this share of them.
_LEAST_SCALE = 1e-4
# The first reading may be off by this many noise levels, plus this share of the largest reading
# for what a mesh makes of the initial value.
_START_DEVIATIONS = 5
_START_SHARE = 0.005
# Where less than this is expected, a count of 1 would look like an outlier, though it is common.
_FEWEST_COUNTS = 1.0
_LAWS = (
    'a number, a share such as "2%", { share = "2%", floor = 0.1 }, "counts" or { column = ... }'
)


@dataclass(frozen=True)
class NoiseLaw:
    """The variance `floor^2 + (share value)^2`, or for `counts` Poisson's, which is the value.

    The value is the model's. With the reading's own, one that is low by chance would count for
    more than one that is high, and pull the fit down.
    """

    share: float = 0.0
    floor: float = 0.0
    counts: bool = False

    @classmethod
    def of(cls, key: str, given: Any) -> "NoiseLaw | None":
        """The law of a sensor's `noise`, or None if that does not depend on the signal.

        >>> NoiseLaw.of("noise", {"share": "2%", "floor": 3})
        NoiseLaw(share=0.02, floor=3.0, counts=False)
        """
        if isinstance(given, str):
            return cls(counts=True) if given.strip() == "counts" else cls(_percentage(key, given))
        if not isinstance(given, Mapping) or set(given) == {"column"}:
            return None
        if set(given) - {"floor"} != {"share"}:
            raise InputError(f"{key} must be {_LAWS}.")
        share = given["share"]
        floor = given.get("floor", 0)
        if isinstance(share, str):
            share = _percentage(f"{key}.share", share)
        elif require_positive(f"{key}.share", share) >= 1:
            raise InputError(
                f'{key}.share is a fraction. For {share:g} per cent, write "{share:g}%".'
            )
        return cls(float(share), require_positive(f"{key}.floor", floor) if floor else 0.0)

    def deviations(self, values: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The standard deviations of a sensor's `readings`, if these are the true `values`."""
        if self.counts:
            return np.sqrt(np.maximum(values, _FEWEST_COUNTS))
        sizes = abs(values)
        if not self.floor:  # no reading is exact: none has less noise than the smallest but zero
            measured = abs(readings)
            sizes = np.maximum(sizes, measured[measured > 0].min(initial=np.inf))
        return np.hypot(self.floor, self.share * sizes)


def _percentage(key: str, text: str) -> float:
    try:
        share = float(text.strip().removesuffix("%")) / 100 if "%" in text else np.nan
    except ValueError:
        share = np.nan
    if not 0 < share < np.inf:
        raise InputError(f"{key} must be {_LAWS}, not {text!r}.")
    return share


def require_shape(times: np.ndarray, values: np.ndarray, sensors: int) -> None:
    if times.ndim != 1 or values.shape != (times.size, sensors):
        raise InputError(
            f"readings has shape {values.shape}, but {times.size} times and {sensors} "
            f"sensor(s) need {(times.size, sensors)}."
        )


@dataclass(frozen=True, eq=False)
class MeasuredProfile:
    """The `values` at one `time`, at `positions` in order. The noise is as in `Data`.

    `line` has further positions, at which the model is wanted only to be drawn.
    """

    name: str
    label: str
    time: float
    positions: np.ndarray
    values: np.ndarray
    stated_noise: np.ndarray
    noise_law: NoiseLaw | None = None
    units: tuple[str, str] = ("", "")
    line: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def baseline(self) -> float:
        return _baseline(self.positions, self.values)

    @cached_property
    def scale(self) -> float:
        return _scale(abs(self.values - self.baseline).max(), self.values, self.baseline)


@dataclass(frozen=True, eq=False)
class Data:
    """`times` in order, and `values` of shape (times, sensors) with NaN where missing.

    Replicates have a row each, so a time may repeat. The time of each of the `profiles` has a row.

    The sensors' `names` are for tables and plots, and their `labels` for messages. `stated_noise`
    has each reading's standard deviation, or NaN where none was given. Where that follows from
    one of the `noise_laws`, which are by sensor, it is taken at the reading itself.
    """

    times: np.ndarray
    values: np.ndarray
    names: tuple[str, ...]
    labels: tuple[str, ...]
    stated_noise: np.ndarray
    noise_laws: Mapping[int, NoiseLaw] = field(default_factory=dict)
    profiles: tuple[MeasuredProfile, ...] = ()
    units: Units = field(default_factory=Units)
    fitted_at_start: tuple[int, ...] = ()  # the sensors whose reading at t = 0 informs an unknown

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        values: np.ndarray,
        sensors: int,
        names: tuple[str, ...] = (),
        labels: tuple[str, ...] = (),
        stated_noise: np.ndarray | None = None,
    ) -> "Data":
        """Check a user's arrays, and sort them by time."""
        values = values[:, None] if values.ndim == 1 else values
        require_shape(times, values, sensors)
        if not np.isfinite(times).all() or np.isinf(values).any():
            raise InputError("Times must be finite, and readings finite or NaN where missing.")
        if times.size > 1 and times.min() > _CLOCK_TIMES * np.ptp(times) > 0:
            raise InputError(
                f"The data runs from t = {times.min():.12g} to {times.max():.12g}, far from the "
                "initial value at t = 0. If these are clock readings, subtract the experiment's "
                "start, or give it as time.start."
            )
        names = names or tuple(f"u{index + 1}" for index in range(sensors))
        labels = labels or tuple(f"sensor {index + 1}" for index in range(sensors))
        noise = np.full(values.shape, np.nan) if stated_noise is None else stated_noise
        data = cls(times, values, names, labels, noise)
        return data._rows(np.argsort(times, kind="stable")).until(None)

    def _rows(self, rows: np.ndarray) -> "Data":
        noise = self.stated_noise[rows]
        return replace(self, times=self.times[rows], values=self.values[rows], stated_noise=noise)

    def until(self, end: float | None) -> "Data":
        """The samples up to `end`, and the one after it if `end` lies between two."""
        data = self
        if end is not None:
            if self.end < require_positive("end", end) * (1 - _SLACK):
                raise InputError(
                    f"The data ends at t = {self.end:.6g}, before end = {end:.6g}. "
                    "Lower the end, or leave it out."
                )
            for late in (one for one in self.profiles if one.time > end * (1 + _SLACK)):
                raise InputError(
                    f"The time of {late.label}, {late.time:.6g}, is after end = {end:.6g}. Raise "
                    "the end, or leave it out."
                )
            last = min(int(np.searchsorted(self.times, end * (1 - 1e-12))), self.times.size - 1)
            data = self._rows(self.times <= self.times[last])
        for sensor in range(data.values.shape[1]):
            if not data.series(sensor)[0].size:
                raise InputError(f"{_capitalised(self.labels[sensor])} has no reading after t = 0.")
        return data

    def within(self, end: float) -> "Data":
        """The samples up to `end`, and no further than the last reading."""
        return self._rows(self.times <= min(end * (1 + _SLACK), self.end)).until(None)

    @cached_property
    def present(self) -> np.ndarray:
        """Which readings inform the potential: those after t = 0 that are not missing."""
        return ~np.isnan(self.values) & (self.times > 0)[:, None]

    @cached_property
    def fitted(self) -> np.ndarray:
        """Which readings a fit explains: the `present` ones, and some of those at t = 0."""
        at_start = np.isin(np.arange(len(self.names)), self.fitted_at_start)
        return self.present | (~np.isnan(self.values) & at_start)

    @cached_property
    def samples(self) -> np.ndarray:
        """The distinct times after t = 0 at which anything was read."""
        times = self.times[self.present.any(axis=1) | np.isin(self.times, self.profile_times)]
        return times[np.diff(times, prepend=0) > 0]

    @property
    def profile_times(self) -> list[float]:
        return [profile.time for profile in self.profiles]

    @property
    def count(self) -> int:
        """The number of readings that a fit explains."""
        return int(self.fitted.sum()) + sum(profile.values.size for profile in self.profiles)

    @property
    def end(self) -> float:
        return float(self.samples[-1])

    @property
    def scale(self) -> float:
        parts = self.values, *(profile.values for profile in self.profiles)
        return max(float(np.nanmax(abs(values), initial=0)) for values in parts)

    @cached_property
    def baselines(self) -> np.ndarray:
        """The part of each sensor's readings that is only an offset, as air pressure is.

        It is zero unless the readings lie further from zero than they range.
        """
        return np.array([_baseline(*self.series(sensor)) for sensor in range(len(self.names))])

    @cached_property
    def scales(self) -> np.ndarray:
        """Each sensor's largest reading beyond its baseline, but for a logger's -9999."""
        scales = np.nanmax(abs(self.values - self.baselines), axis=0)
        for sensor, baseline in enumerate(self.baselines):
            scales[sensor] = _scale(scales[sensor], self.series(sensor)[1], baseline)
        return np.where(scales > 0, scales, scales.max(initial=0))

    def series(self, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values of one sensor's readings after t = 0."""
        rows = self.present[:, sensor]
        return self.times[rows], self.values[rows, sensor]

    def averaged(self) -> "Data":
        """With the mean of each time's replicates in their place."""
        firsts = np.flatnonzero(np.diff(self.times, prepend=-1))
        if firsts.size == self.times.size:
            return self
        read = ~np.isnan(self.values)
        counts = np.add.reduceat(read, firsts, dtype=float)
        counts[counts == 0] = np.nan
        values, variances = (
            np.add.reduceat(np.where(read, part, 0), firsts) / counts
            for part in (self.values, self.stated_noise**2)
        )
        noise = np.sqrt(variances / counts)
        return replace(self, times=self.times[firsts], values=values, stated_noise=noise)

    def on_grid(self, grid: Grid, start: np.ndarray) -> tuple[np.ndarray, list[Note]]:
        """Values at the grid's times, from `start` at t = 0, with notes on long gaps."""
        columns = []
        notes = []
        for sensor, first in enumerate(start):
            times, values = self.series(sensor)
            if times[-1] < grid.end * (1 - _SLACK):
                raise InputError(
                    f"The data of {self.labels[sensor]} ends at t = {times[-1]:.6g}, before "
                    f'end = {grid.end:.6g}. Lower the end, or use method = "fit".'
                )
            times = np.r_[0, times]
            values = np.r_[first, values]
            # A solution starts like t^alpha, so it is nearly straight in that variable.
            columns.append(np.interp(grid.times**grid.alpha, times**grid.alpha, values))
            gaps = np.diff(times)
            long = max(_GAP_STEPS * max(np.median(gaps), grid.step), _GAP_SHARE * grid.end)
            widest = gaps.argmax()
            if gaps[widest] > long:
                text = (
                    f"{_capitalised(self.labels[sensor])} has no data from t = "
                    f"{self.units.moment(times[widest])} to {self.units.moment(times[widest + 1])}"
                    "; the potential there rests on interpolation."
                )
                notes.append(Note("gap", text))
        return np.column_stack(columns), notes

    @cached_property
    def noise(self) -> np.ndarray:
        """Each sensor's noise level from its roughness alone; NaN if it has too few samples."""
        return np.array([rough_level(*self.series(i)) for i in range(self.values.shape[1])])


def natural_steps(times: np.ndarray, end: float) -> int:
    """Steps up to `end`: the logger's own if it has one, even with gaps; or else one a sample."""
    times = np.unique(times[(times > 0) & (times <= end * (1 + _SLACK))])
    if times.size > 2:
        gaps = np.diff(times)
        # Rounded times make every gap a little wrong, but not the sum of the gaps.
        spanned = (gaps / np.median(gaps)).round().sum()
        steps = round(end * spanned / (times[-1] - times[0]))
        ticks = times / end * steps
        if steps <= _MOST_TICKS * times.size and abs(ticks - ticks.round()).max() < _OFF_TICK:
            return max(steps, 1)
    return max(times.size, 1)


def _capitalised(label: str) -> str:
    return label[0].upper() + label[1:]


def _baseline(places: np.ndarray, values: np.ndarray) -> float:
    """By how much the values lie further from zero than they range, with their sign."""
    if not np.ptp(places):  # readings at one time or position have no range to compare with
        return 0.0
    sustained = _sustained(values)
    width = np.ptp(sustained)
    return float(max(sustained.min() - width, 0) + min(sustained.max() + width, 0))


def _scale(largest: float, values: np.ndarray, baseline: float) -> float:
    """The `largest` distance from the baseline; or the sustained one, if that is a gross error."""
    sustained = abs(_sustained(values) - baseline).max()
    scale = sustained if 0 < sustained < largest / _GROSS else largest
    return float(max(scale, _LEAST_SCALE * abs(baseline)))


def _sustained(values: np.ndarray) -> np.ndarray:
    """Medians of runs of readings. The first three have their own, for a quick start."""
    if values.size < _SUSTAINED:
        return values
    runs = sliding_window_view(values, _SUSTAINED)[::-1][:: _SUSTAINED // 2]
    return np.r_[np.median(values[:3]), np.median(runs, axis=1)]


def rough_level(times: np.ndarray, values: np.ndarray) -> float:
    """The noise level of a series, from its fourth differences on uneven times.

    They are `sum w_i g_i / |w|` with `w_i = 1 / prod (t_i - t_j)`, so white noise keeps its size.
    Replicates show the noise directly, by their scatter about their means.
    """
    firsts = np.diff(times, prepend=-np.inf) > 0
    if not firsts.all():
        group = np.cumsum(firsts) - 1
        counts = np.bincount(group)
        means = np.bincount(group, values) / counts
        several = counts[group] > 1
        if times.size - counts.size >= _FEWEST_SAMPLES - _STENCIL + 1:
            scatter = (values - means[group])[several] / np.sqrt(1 - 1 / counts[group][several])
            return trimmed_size(scatter)
        times = times[firsts]
        values = means
    if times.size < _FEWEST_SAMPLES:
        return np.nan
    t, g = (sliding_window_view(array, _STENCIL).T for array in (times, values))
    width = t[-1] - t[0]
    stencil = range(_STENCIL)
    weights = [math.prod(width / (t[i] - t[j]) for j in stencil if j != i) for i in stencil]
    # Corners, jumps and the singular start are rough too, but rare.
    return trimmed_size((np.array(weights) * g).sum(axis=0) / np.linalg.norm(weights, axis=0))


def trimmed_size(values: np.ndarray) -> float:
    """The root mean square, without the few values that are far too large for noise."""
    sizes = abs(values)
    typical = DEVIATION_PER_MEDIAN * np.median(sizes) or np.sqrt(np.mean(sizes**2))
    return float(np.sqrt(np.mean(sizes[sizes <= _NOT_NOISE * typical] ** 2)))


def start_notes(
    data: Data, exact: np.ndarray, discrete: np.ndarray, noise: np.ndarray | float = 0.0
) -> list[Note]:
    """A warning if the sample at t = 0 is neither the `exact` nor the `discrete` initial value."""
    if data.times[0] > 0:
        return []
    first = data.values[0]
    exact = np.where(np.isnan(exact), discrete, exact)
    gaps = np.minimum(abs(first - exact), abs(first - discrete))
    # Correlated noise is larger than its roughness shows.
    noise = np.fmax(np.nan_to_num(data.noise), noise)
    allowed = _START_DEVIATIONS * noise + _START_SHARE * data.scales
    off = np.flatnonzero(gaps > allowed)
    if not off.size:
        return []
    sensor = off[0]
    others = [data.labels[other] for other in off[1:]]
    also = f" The same goes for {listed(others, most=2)}." if others else ""
    text = (
        f"The data of {data.labels[sensor]} starts at {first[sensor]:.6g}, but the initial value "
        f"there is {exact[sensor]:.6g}.{also} Check the initial value, the position and the units."
    )
    return [Note("initial-value", text)]
