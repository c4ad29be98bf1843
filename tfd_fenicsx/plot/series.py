"""Panels of sensors' series: their data as dots, the model as a line, and the residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ..problem.readings import Profile, Readings, Samples
from ..problem.units import Units, shared_unit
from .axes import (
    Abscissa,
    distinct_dots,
    finish,
    line_width,
    log_values,
    outline,
    scale_for,
    spans_decades,
)
from .style import labelled_sensors, literal, sensor_colours, shortened, with_unit

_UNLIKE = 100  # sensors whose sizes differ by more than this cannot share an axis
_MOST_GROUPS = 4  # of sensors, each with its own panels
_FEW_DOTS = 40  # more dots shrink, as the fourth root of their number
_LARGEST_DOT = 5.0
_SMALLEST_DOT = 1.6
_VECTOR_DOTS = 2000  # more are saved as pixels, or a PDF would be slow to open
_DOT = 0.45  # the share of white in the colour of a dot
_FAINT = 0.82  # the same for a reading that was not fitted
_LINE = 0.25  # the share of black in the colour of the model's line
# A series has a tail if the share _TAIL_READINGS of it is below _TAIL_HEIGHT times its peak, and
# yet above the noise. That is so where _CLEAR_RUN readings in a row are within _CLEAR_FACTOR.
_TAIL_READINGS = 0.15
_TAIL_HEIGHT = 0.03
_CLEAR_RUN = 5
_CLEAR_FACTOR = 3
NOTHING = Samples(np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class DrawnSeries:
    """The lines and dots of one sensor. Its `name` is None if it has no entry in the legend."""

    name: str | None
    unit: str
    colour: str
    model: Samples
    data: Samples = NOTHING
    residuals: Samples = NOTHING
    outliers: Samples = NOTHING
    outlier_residuals: Samples = NOTHING
    unfitted: Samples = NOTHING

    @property
    def size(self) -> float:
        values = self.data.values if self.data.values.size else self.model.values
        return float(np.fmax.reduce(abs(values), initial=0))

    def with_data(self, data: Samples, model: np.ndarray, aside: np.ndarray) -> "DrawnSeries":
        """With the `data`, of which some are set `aside`, and the `model` at the same places."""
        kept = ~aside & ~np.isnan(data.values)
        residuals = data.values - model
        return replace(
            self,
            data=Samples(data.places[kept], data.values[kept]),
            residuals=Samples(data.places[kept], residuals[kept]),
            outliers=Samples(data.places[aside], data.values[aside]),
            outlier_residuals=Samples(data.places[aside], residuals[aside]),
        )

    def within(self, stretch: tuple[float, float]) -> "DrawnSeries":
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Samples)}
        cut: dict[str, Any] = {name: within(part, stretch) for name, part in parts.items()}
        return replace(self, **cut)

    @property
    def tail(self) -> np.ndarray:
        """The readings of its tail, which a linear axis would hide. Empty if it has none."""
        values = self.data.values
        if values.size < _CLEAR_RUN or -values.min() > _TAIL_HEIGHT * values.max():
            return np.empty(0)
        runs = np.lib.stride_tricks.sliding_window_view(values, _CLEAR_RUN)
        lowest = runs.min(axis=1)
        clear = lowest[runs.max(axis=1) < _CLEAR_FACTOR * lowest]
        hidden = clear[clear < _TAIL_HEIGHT * values.max()]
        return hidden if hidden.size >= _TAIL_READINGS * values.size else np.empty(0)


def within(samples: Samples, stretch: tuple[float, float]) -> Samples:
    """The samples in a stretch, with the NaN that break a line there."""
    inside = np.flatnonzero((samples.places >= stretch[0]) & (samples.places <= stretch[1]))
    rows = slice(inside.min(initial=samples.places.size), inside.max(initial=-1) + 1)
    return Samples(samples.places[rows], samples.values[rows])


def _profile_line(profile: Profile) -> Samples:
    """The model along a profile. The line is broken where it crosses a hole in the mesh."""
    line = profile.smooth or Samples(profile.positions, profile.readings)
    places, values = line
    if profile.smooth is None and profile.data is not None:  # measured positions may be uneven
        return line
    steps = np.diff(places)
    holes = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1  # two steps, or more
    return Samples(np.insert(places, holes, np.nan), np.insert(values, holes, np.nan))


def model_series(result: Readings, units: Units) -> tuple[list[DrawnSeries], list[DrawnSeries]]:
    """The model's readings of the sensors in time, and of the profiles."""
    names = result.sensor_names
    profiles = result.profiles
    colours = iter(sensor_colours(len(names) + len(profiles)))
    in_time = [
        DrawnSeries(shortened(name), unit, next(colours), Samples(result.times, column))
        for name, unit, column in zip(
            names, units.readings or [""] * len(names), result.readings.T, strict=True
        )
    ]
    along = [
        DrawnSeries(
            f"{shortened(name)}, t = {units.moment(one.time)}",
            one.units[1],
            next(colours),
            _profile_line(one),
        )
        for name, one in profiles.items()
    ]
    return _few_names(in_time), _few_names(along)


def _few_names(series: list[DrawnSeries]) -> list[DrawnSeries]:
    """The series, of which only those keep their names that the legend has room for."""
    named = labelled_sensors(len(series))
    return [one if index in named else replace(one, name=None) for index, one in enumerate(series)]


def groups(series: Sequence[DrawnSeries]) -> list[list[DrawnSeries]]:
    """The series that can share a panel, by unit and size; or all, if the groups are many."""
    panels: list[list[DrawnSeries]] = []
    for one in series:
        panel = next((panel for panel in panels if _alike([*panel, one])), None)
        if panel is None:
            panels.append([one])
        else:
            panel.append(one)
    return panels if len(panels) <= _MOST_GROUPS else [list(series)]


def _alike(series: Sequence[DrawnSeries]) -> bool:
    return len({one.unit for one in series}) == 1 and _of_one_size(series)


def _of_one_size(series: Sequence[DrawnSeries]) -> bool:
    sizes = [one.size for one in series if one.size]
    return not sizes or max(sizes) <= _UNLIKE * min(sizes)


def _mixed(colour: str, white: float) -> tuple[float, ...]:
    """The colour with this share of white; or of black, if it is negative."""
    return tuple((1 - abs(white)) * np.array(to_rgb(colour)) + max(white, 0))


class Group:
    """Series in one panel. If their sizes are unlike, each is drawn over its largest value."""

    def __init__(self, series: Sequence[DrawnSeries]) -> None:
        self._series = series
        self._scaled = not _of_one_size(series)
        count = max(one.data.places.size + one.unfitted.places.size for one in series)
        self._dot = max(_LARGEST_DOT * min(_FEW_DOTS / max(count, 1), 1) ** 0.25, _SMALLEST_DOT)
        self._as_pixels = count > _VECTOR_DOTS

    def _each(self, part: str, axes: Axes) -> Iterator[tuple[DrawnSeries, np.ndarray, np.ndarray]]:
        """Each series with the places and the values of one of its parts, as they are shown."""
        for one in self._series:
            places, values = getattr(one, part)
            shown = places > 0 if axes.get_xscale() == "log" else slice(None)
            yield one, places[shown], values[shown] / ((one.size or 1) if self._scaled else 1)

    def _label(self, word: str) -> str:
        unit = shared_unit([one.unit for one in self._series])
        return f"{word} / largest" if self._scaled else literal(with_unit(word, unit))

    def _entry(self, one: DrawnSeries) -> str | None:
        if one.name is None:
            return None
        unit = one.unit if len({other.unit for other in self._series}) > 1 else ""
        # Matplotlib hides a label with a leading underscore.
        return " " * one.name.startswith("_") + with_unit(one.name, unit)

    def _dot_style(self, one: DrawnSeries, white: float) -> dict[str, Any]:
        style: dict[str, Any] = {"marker": "o", "ls": "", "ms": self._dot, "mew": 0}
        colours = {"color": one.colour, "mfc": _mixed(one.colour, white)}
        return style | colours | {"rasterized": self._as_pixels}

    def _dots(self, axes: Axes, part: str, white: float) -> None:
        for one, places, values in self._each(part, axes):
            if places.size:
                rows = distinct_dots(axes, places, values)
                axes.plot(places[rows], values[rows], **self._dot_style(one, white))

    def _crosses(self, axes: Axes, part: str, label: str | None) -> None:
        """Mark the readings that were set aside."""
        points = [np.c_[places, values] for _, places, values in self._each(part, axes)]
        places, values = np.vstack(points).T
        if places.size:
            # A wild reading must not flatten the rest: beyond a panel, it is marked on the edge.
            limits = axes.get_ylim()
            axes.set_ylim(limits)
            marks = places, np.clip(values, *limits)
            axes.plot(*marks, "kx", markersize=5, mew=0.8, clip_on=False, label=label, zorder=4)

    def model_alone(self, axes: Axes) -> None:
        for one, places, values in self._each("model", axes):
            axes.plot(places, values, label=self._entry(one), color=one.colour)
        finish(axes, self._label("reading"))

    @property
    def has_tail(self) -> bool:
        """Whether a tail needs a panel of its own, as the readings' axis is not logarithmic."""
        values = np.concatenate([one.data.values for one in self._series])
        hidden = any(one.tail.size for one in self._series)
        return hidden and not self._scaled and not spans_decades(values)

    def tail(self, axes: Axes) -> None:
        """The readings on a logarithmic axis, down to the noise."""
        low = min(one.tail.min(initial=np.inf) for one in self._series) / _CLEAR_FACTOR
        high = 2 * max(one.size for one in self._series)
        log_values(axes, high / low)
        axes.set_ylim(low, high)
        self.readings(axes, legend=False)

    def readings(self, axes: Axes, legend: bool = True) -> None:
        scale_for(axes, np.concatenate([values for *_, values in self._each("data", axes)]))
        self._dots(axes, "unfitted", _FAINT)
        self._dots(axes, "data", _DOT)
        lines = list(self._each("model", axes))
        if axes.get_xscale() == "log":  # there the time before the first reading would be long
            parts = (self._each(part, axes) for part in ("data", "unfitted", "outliers"))
            first = min(places.min(initial=np.inf) for part in parts for _, places, _ in part)
            lines = [(one, x[x >= first], y[x >= first]) for one, x, y in lines]
        for one, places, values in lines:
            # Before the first reading a flux may be huge, so only the rest sets the limits.
            seen = (places >= one.data.places.min(initial=np.inf)) & np.isfinite(values)
            seen &= (values > 0) | (axes.get_yscale() == "linear")
            axes.update_datalim(np.c_[places, values][seen])
        axes.autoscale_view()
        axes.set_ylim(axes.get_ylim())
        for one, places, values in lines:
            rows = outline(axes, places, values)
            style: dict[str, Any] = {"color": _mixed(one.colour, -_LINE), "zorder": 3}
            axes.plot(places[rows], values[rows], lw=line_width(values, 1), **style)
        self._legend(axes)
        self._crosses(axes, "outliers", "set aside")
        finish(axes, self._label("reading"), legend)

    def _legend(self, axes: Axes) -> None:
        """Entries for the dots and the line; or with several series, one for both of each."""
        first = self._series[0]
        alone = len(self._series) == 1
        for one in (one for one in self._series if one.name is not None):
            line: dict[str, Any] = {} if alone else {"ls": "-", "color": _mixed(one.colour, -_LINE)}
            axes.plot([], [], label=self._entry(one), **self._dot_style(one, _DOT) | line)
        if alone:
            axes.plot([], [], color=_mixed(first.colour, -_LINE), label="model")
        if any(one.unfitted.places.size for one in self._series):
            axes.plot([], [], label="not fitted", **self._dot_style(first, _FAINT))

    def residuals(self, axes: Axes) -> None:
        self._dots(axes, "residuals", _DOT / 2)
        axes.axhline(0, color="k", linewidth=0.8)
        self._crosses(axes, "outlier_residuals", None)
        finish(axes, self._label("residual"))


def along_profiles(result: Readings) -> Abscissa:
    """The axis of a result's profiles."""
    profiles = result.profiles.values()
    positions = np.concatenate([[], *(one.positions for one in profiles)])
    return Abscissa(positions, Units(shared_unit([one.units[0] for one in profiles])), timed=False)
