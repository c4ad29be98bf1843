"""The axes of Matplotlib pictures: their scales, ticks and legends, and the thinning of long lines.

Data is always drawn in the records' own units. Only the ticks show dates or a larger unit.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date

from ..problem.units import Units, superscript
from .style import literal, with_unit

_LETTERS_PER_INCH = 14.5  # in a legend
_MARK_LETTERS = 8  # an entry's mark is as wide as this many letters
_LEGEND_MARK = 4.0  # the least size of a legend's marker, in points
_COLUMNS = 1000  # of pixels in a panel, roughly
_MANY_WAVES = 40  # a line whose total variation is this many times its range is drawn thin
_THIN = 0.4  # in points
_FEW_DECADES = 300  # a logarithmic axis that spans a smaller ratio has labels at 2 and 5 too
_SHORTEST_DATED = 2000  # seconds: in a shorter run, the time since its start says more
_DAY = 86400


def spans_decades(values: np.ndarray, ratio: float = 100, margin: float = 2) -> bool:
    """Whether values span this `ratio`, and their logarithms spread `margin` times more evenly.

    >>> spans_decades(np.geomspace(0.1, 100, 30)), spans_decades(np.linspace(0.1, 100, 30))
    (True, False)
    """
    values = np.sort(values[~np.isnan(values)])
    if values.size < 3 or values[0] <= 0 or values[-1] < ratio * values[0]:
        return False
    even = np.linspace(0, 1, values.size)
    plain, logged = (abs((x - x[0]) / np.ptp(x) - even).max() for x in (values, np.log(values)))
    return bool(margin * logged < plain)


def thinned_lines(axes: Axes, table: np.ndarray) -> np.ndarray:
    """Enough rows of a table of places and lines for the lines to look the same.

    These are the lines' breaks, and their extremes in each column of pixels. A stride would turn
    daily waves into slow beats, and a million points of waves take Matplotlib ten times as long.
    """
    if len(table) <= 4 * _COLUMNS:
        return table
    places, *lines = table.T
    across = axes.xaxis.get_transform().transform(places)
    across = (across - np.nanmin(across)) / ((np.nanmax(across) - np.nanmin(across)) or 1)
    firsts = np.flatnonzero(np.diff(np.nan_to_num(_COLUMNS * across).astype(int), prepend=-1))
    counts = np.diff(firsts, append=places.size)
    kept = np.isnan(places)
    kept[np.r_[firsts, firsts - 1]] = True
    for line in lines:
        for extreme in (np.fmin, np.fmax):
            reached = line == np.repeat(extreme.reduceat(line, firsts), counts)
            kept |= np.diff(reached, prepend=False) & reached
    return table[kept]


def draw_line(axes: Axes, line: np.ndarray, width: float = 1, **style: Any) -> Any:
    """Draw and return a line of shape (n, 2). It is thin if it would fill its panel with waves."""
    values = line[:, 1]
    height = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
    if np.nansum(abs(np.diff(values))) > _MANY_WAVES * abs(height):
        width = _THIN
    return axes.plot(*thinned_lines(axes, line).T, linewidth=width, zorder=3, **style)[0]


def _power_of_ten(value: float) -> str:
    """A label on a logarithmic axis.

    >>> _power_of_ten(0.02), _power_of_ten(1e-5), _power_of_ten(2e6)
    ('0.02', '10⁻⁵', '2·10⁶')
    """
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    digits, exponent = f"{value:.0e}".split("e")
    return f"{digits}·" * (digits != "1") + "10" + superscript(int(exponent))


def make_logarithmic(axes: Axes, name: str, values: np.ndarray) -> None:
    """Make the axis "x" or "y" logarithmic, with ticks that suit these positive values."""
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    if np.nanmax(values) < _FEW_DECADES * np.nanmin(values):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(lambda value, _: _power_of_ten(value))
    axis.set_minor_formatter(ticker.NullFormatter())


class _PlainLabels(ticker.ScalarFormatter):
    """Labels on a linear axis. Their common factor is written as a power of ten, not as 1e-4."""

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        self.set_powerlimits((-4, 5))

    def get_offset(self) -> str:
        factor = super().get_offset().replace("\N{MINUS SIGN}", "-")
        match = re.fullmatch(r"1e(.+)", factor)
        return f"\N{MULTIPLICATION SIGN}10{superscript(int(match[1]))}" if match else factor


class _ConvertedTicks(ticker.Locator):
    """The ticks that another `locator` chooses for the quantity `origin + t / length`."""

    def __init__(self, locator: Any, length: float, origin: float = 0.0) -> None:
        locator.create_dummy_axis()
        self.locator = locator
        self._length = length
        self._origin = origin

    def converted(self, times: Any) -> np.ndarray:
        return self._origin + np.asarray(times) / self._length

    def __call__(self) -> Any:
        assert self.axis is not None
        self.locator.axis.set_view_interval(*self.converted(self.axis.get_view_interval()))
        return (np.array(self.locator()) - self._origin) * self._length


class _DateLabels(ticker.Formatter):
    """Short labels for `ticks` that convert times to Matplotlib's dates."""

    def __init__(self, ticks: _ConvertedTicks) -> None:
        self._days = ticks.converted
        # A day has its month, or it could be read as an hour.
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
        self._concise = ConciseDateFormatter(ticks.locator, "UTC", formats=formats)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._concise.format_data_short(self._days(x).item())

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        # To a tenth of a second, or rounding would show as microseconds.
        return self._concise.format_ticks((np.round(self._days(values) * _DAY, 1) / _DAY).tolist())


@dataclass(frozen=True, eq=False)
class Abscissa:
    """The horizontal axis of panels that share one, for data at these `places`.

    Attributes:
        units: along a profile, they have the position's unit in place of the time's.
        timed: whether the places are times, and not positions.
        decades: whether the axis is logarithmic, however the places are spread.
        shaded: a stretch to be marked.
        title: it stands above the first panel.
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
        return self.decades or (self.timed and spans_decades(positive, ratio=10, margin=1))

    def apply(self, axes: Axes) -> None:
        axes.set_xlabel(literal(self._set_ticks(axes)))
        axes.margins(x=0.01)
        if self.shaded:
            axes.axvspan(*self.shaded, facecolor="#fff5dc", edgecolor="#ffcf5c", zorder=0)

    def _set_ticks(self, axes: Axes) -> str:
        """Set the scale and the ticks, and return the label that goes with them."""
        units = self.units
        end = float(self.places.max(initial=0))
        name = "time t" if self.timed else "position x"
        if self.logarithmic:
            make_logarithmic(axes, "x", self.places[self.places > 0])
            return with_unit(name, units.time)
        if units.start and units.seconds(end) >= _SHORTEST_DATED:
            inches = axes.bbox.width / axes.figure.dpi
            dates = AutoDateLocator("UTC", minticks=2, maxticks=max(round(1.3 * inches), 5))
            start = float(date2num(np.datetime64(units.start)))
            ticks = _ConvertedTicks(dates, _DAY / units.seconds(1.0), start)
            axes.xaxis.set_major_locator(ticks)
            axes.xaxis.set_major_formatter(_DateLabels(ticks))
            first = num2date(ticks.converted(self.places.min() if self.title else 0), "UTC")
            return f"time, from {first:%Y-%m-%d %H:%M}"
        unit, length = units.suitable(end) if self.timed else (units.time, 1.0)
        if length == 1:
            axes.xaxis.set_major_formatter(_PlainLabels())
        else:
            axes.xaxis.set_major_locator(_ConvertedTicks(ticker.AutoLocator(), length))
            axes.xaxis.set_major_formatter(lambda value, _: f"{value / length:.6g}")
        return with_unit(name, unit)


def finish(axes: Axes, label: str, legend: bool = True) -> None:
    """Give a panel its label, its grid and its legend."""
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    if axes.get_yscale() == "linear":
        axes.yaxis.set_major_formatter(_PlainLabels())
    labels = axes.get_legend_handles_labels()[1]
    if not (labels and legend):
        return
    room = _LETTERS_PER_INCH * axes.bbox.width / axes.figure.dpi
    widths = [_MARK_LETTERS + len(label) for label in labels]
    columns = len(labels) if sum(widths) <= room else max(1, int(room // max(widths)))
    spacing: dict[str, Any] = {"borderaxespad": 0.1, "columnspacing": 1.2, "handletextpad": 0.5}
    # Above the axes, where it cannot hide a curve.
    key = axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **spacing)
    key.set_frame_on(False)
    for mark in key.get_lines():  # the dots of a long record are too small to tell apart
        mark.set_markersize(max(mark.get_markersize(), _LEGEND_MARK))
    for text in key.get_texts():
        text.set_parse_math(False)
