"""The axes of Matplotlib pictures: their scales, ticks, labels and legends.

Data is always drawn in the records' own units. Only the ticks show dates or a larger unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import AutoLocator, Formatter, Locator, LogLocator, NullFormatter

from ..problem.units import Units
from .style import literal, power_of_ten, with_unit

_LETTERS_PER_INCH = 14.5  # in a legend
_MARK_LETTERS = 8  # an entry's mark is as wide as this many letters
_LEGEND_MARK = 4.0  # the least size of a legend's marker, in points
# The least ratio that a logarithmic axis spans.
_LEAST_LOG_TIMES = 10
_LEAST_LOG_VALUES = 100
# The times at which a series has made these shares of its change decide the scale of the time axis.
_QUANTILES = np.linspace(0.05, 0.95, 19)
# A panel has about this many pixels across and up. More points than that cannot be told apart.
_COLUMNS = 1000
_ROWS = 400
_MANY_WAVES = 40  # a line whose total variation is this many times its range is drawn thin
_THIN = 0.4  # in points
_CLEARLY = 2  # values get a logarithmic axis only if it spreads them this many times more evenly
_FEW_DECADES = 300  # a logarithmic axis that spans a smaller ratio has labels at 2 and 5 too
_SHORTEST_DATED = 2000  # seconds: in a shorter run, the time since its start says more
_DAY = 86400


def is_logarithmic(values: np.ndarray, least: float = _LEAST_LOG_TIMES, margin: float = 1) -> bool:
    """Whether positive values spread more evenly over their logarithm than over themselves.

    >>> is_logarithmic(np.geomspace(0.1, 100, 30)), is_logarithmic(np.linspace(1, 100, 30))
    (True, False)
    """
    values = np.sort(values[~np.isnan(values)])
    if values.size < 3 or values[0] <= 0 or values[-1] < least * values[0]:
        return False
    even = np.linspace(0, 1, values.size)
    plain, logged = (abs((x - x[0]) / np.ptp(x) - even).max() for x in (values, np.log(values)))
    return bool(margin * logged < plain)


def variation_so_far(values: np.ndarray) -> np.ndarray:
    """For each row, the share of their total variation that the columns have made, on average."""
    distances = np.cumsum(abs(np.diff(values, axis=0, prepend=values[:1])), axis=0)
    return (distances / np.where(distances[-1] > 0, distances[-1], 1)).mean(axis=1)


def changes_over_decades(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether series in columns change far more evenly in the logarithm of the positive `times`.

    >>> t = np.arange(1.0, 1e4)
    >>> changes_over_decades(t, np.log(t)[:, None]), changes_over_decades(t, t[:, None] ** 0.5)
    (True, False)
    """
    shares = variation_so_far(values)
    moments = np.interp(_QUANTILES * shares[-1], shares, times)
    return is_logarithmic(moments, _LEAST_LOG_VALUES, _CLEARLY)


def _pixels(axis: Axis, values: np.ndarray, count: int) -> np.ndarray:
    """The index of each value's pixel, on an axis of `count` pixels. NaN gets the first."""
    if axis.get_scale() == "log":
        values = np.log(np.where(values > 0, values, np.nan))
    values = values - np.fmin.reduce(values)
    return np.nan_to_num(values * (count / (np.fmax.reduce(values) or 1))).astype(int)


def outline(axes: Axes, places: np.ndarray, *lines: np.ndarray) -> np.ndarray | slice:
    """The indices of enough points of some lines for them to look the same.

    These are the lines' breaks, and their extremes in each column of pixels. A stride would turn
    daily waves into slow beats.
    """
    if places.size <= 4 * _COLUMNS:
        return slice(None)
    firsts = np.flatnonzero(np.diff(_pixels(axes.xaxis, places, _COLUMNS), prepend=-1))
    counts = np.diff(firsts, append=places.size)
    kept = np.isnan(places)
    kept[np.r_[firsts, firsts - 1]] = True
    for line in lines:
        for extreme in (np.fmin, np.fmax):
            reached = line == np.repeat(extreme.reduceat(line, firsts), counts)
            kept |= np.diff(reached, prepend=False) & reached
    return np.flatnonzero(kept)


def line_width(values: np.ndarray, usual: float) -> float:
    """The `usual` width; or a thin one for a line that would fill its panel with waves."""
    height = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
    return _THIN if np.nansum(abs(np.diff(values))) > _MANY_WAVES * abs(height) else usual


def distinct_dots(axes: Axes, places: np.ndarray, values: np.ndarray) -> np.ndarray | slice:
    """The indices of one dot in each pixel that has any."""
    if places.size <= 4 * _COLUMNS:
        return slice(None)
    columns = _pixels(axes.xaxis, places, _COLUMNS)
    return np.unique(columns * (_ROWS + 1) + _pixels(axes.yaxis, values, _ROWS), True)[1]


def _log_ticks(axis: Axis, ratio: float) -> None:
    """Label a logarithmic axis that spans this `ratio`."""
    if ratio < _FEW_DECADES:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(lambda value, _: power_of_ten(value))
    axis.set_minor_formatter(NullFormatter())


def spans_decades(values: np.ndarray) -> bool:
    """Whether values are best shown on a logarithmic axis alone."""
    return is_logarithmic(values, _LEAST_LOG_VALUES, _CLEARLY)


def log_values(axes: Axes, ratio: float) -> None:
    """Make the vertical axis logarithmic, for values that span this `ratio`."""
    axes.set_yscale("log", nonpositive="clip")
    _log_ticks(axes.yaxis, ratio)


def scale_for(axes: Axes, values: np.ndarray) -> bool:
    """Make the vertical axis logarithmic if these values span decades, and say whether they do."""
    if spans_decades(values):
        log_values(axes, np.nanmax(values) / np.nanmin(values))
    return axes.get_yscale() == "log"


class _ScaledTicks(Locator):
    """Round numbers of a unit of this `length`."""

    def __init__(self, length: float) -> None:
        self._length = length

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = np.array(self.axis.get_view_interval()) / self._length
        return self._length * np.array(AutoLocator().tick_values(low, high))


class _DateTicks(Locator):
    """Round dates and times, on an axis of times in these `units`."""

    def __init__(self, units: Units, most: int) -> None:
        self._start = float(date2num(np.datetime64(units.start)))
        self._day = _DAY / units.seconds(1.0)
        self.dates = AutoDateLocator("UTC", minticks=2, maxticks=most)

    def days(self, times: Any) -> np.ndarray:
        return self._start + np.asarray(times) / self._day

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = num2date(self.days(self.axis.get_view_interval()), "UTC")
        return (np.array(self.dates.tick_values(low, high)) - self._start) * self._day


class _DateLabels(Formatter):
    def __init__(self, ticks: _DateTicks) -> None:
        self._ticks = ticks
        # A day has its month, or it could be read as an hour.
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
        self._concise = ConciseDateFormatter(ticks.dates, "UTC", formats=formats)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._concise.format_data_short(self._ticks.days(x).item())

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        # To a tenth of a second, or rounding would show as microseconds.
        days = np.round(self._ticks.days(values) * _DAY, 1) / _DAY
        return self._concise.format_ticks(days.tolist())


@dataclass(frozen=True, eq=False)
class Abscissa:
    """The horizontal axis of panels that share one, for data at these `places`.

    Along a profile, the `units` have that of the position in place of the time's. With `decades`
    the axis is logarithmic, however the places are spread. `shaded` is a stretch to be marked,
    and the `title` stands above the first panel.
    """

    places: np.ndarray
    units: Units
    timed: bool = True
    decades: bool = False
    shaded: tuple[float, float] | None = None
    title: str = ""

    @cached_property
    def logarithmic(self) -> bool:
        positive = np.unique(self.places[self.places > 0])
        return self.decades or (self.timed and is_logarithmic(positive))

    def apply(self, axes: Axes, labelled: bool) -> None:
        label = self._ticks(axes)
        axes.margins(x=0.01)
        if self.shaded:
            axes.axvspan(*self.shaded, facecolor="#fff5dc", edgecolor="#ffcf5c", zorder=0)
        if labelled:
            axes.set_xlabel(literal(label))

    def _ticks(self, axes: Axes) -> str:
        """Set the scale and the ticks, and return the label that goes with them."""
        units = self.units
        end = float(self.places.max(initial=0))
        name = "time t" if self.timed else "position x"
        if self.logarithmic:
            axes.set_xscale("log")
            _log_ticks(axes.xaxis, end / self.places[self.places > 0].min())
            return with_unit(name, units.time)
        if units.start and units.seconds(end) >= _SHORTEST_DATED:
            inches = axes.bbox.width / axes.figure.dpi
            ticks = _DateTicks(units, max(round(1.3 * inches), 5))
            axes.xaxis.set_major_locator(ticks)
            axes.xaxis.set_major_formatter(_DateLabels(ticks))
            first = num2date(ticks.days(self.places.min() if self.title else 0), "UTC")
            return f"time, from {first:%Y-%m-%d %H:%M}"
        unit, length = units.suitable(end) if self.timed else (units.time, 1.0)
        if length == 1:
            axes.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
        else:
            axes.xaxis.set_major_locator(_ScaledTicks(length))
            axes.xaxis.set_major_formatter(lambda value, _: f"{value / length:.6g}")
        return with_unit(name, unit)


def finish(axes: Axes, label: str, legend: bool = True) -> None:
    """Give a panel its label, its grid and its legend."""
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    labels = axes.get_legend_handles_labels()[1]
    if labels and legend:
        room = _LETTERS_PER_INCH * axes.bbox.width / axes.figure.dpi
        widths = [_MARK_LETTERS + len(label) for label in labels]
        # Above the axes, where it cannot hide a curve.
        key = axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(labels) if sum(widths) <= room else max(1, int(room // max(widths))),
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        for mark in key.get_lines():  # the dots of a long record are too small to tell apart
            mark.set_markersize(max(mark.get_markersize(), _LEGEND_MARK))
        for text in key.get_texts():
            text.set_parse_math(False)
