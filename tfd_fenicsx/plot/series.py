"""Panels of sensors' series: their data as dots, the model as a line, and the residuals.

Whatever is drawn is a *table*: an array with a row for each point, whose first column is the place.
A row of NaN breaks a line.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ..problem.readings import Profile, Readings, Samples
from ..problem.units import shared_unit
from .axes import Abscissa, draw_line, finish, make_logarithmic, spans_decades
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

type Stretch = tuple[float, float]
EVERYWHERE = (-np.inf, np.inf)


def within(table: np.ndarray, stretch: Stretch) -> np.ndarray:
    """The rows of a table whose places are in a stretch, or are NaN."""
    return table[~((table[:, 0] < stretch[0]) | (table[:, 0] > stretch[1]))]


@dataclass(frozen=True, eq=False)
class Trace:
    """What is drawn of one sensor. Its `name` is None if it has no entry in the legend.

    `model` and the `unfitted` readings have the columns place and value. The fitted `data` and the
    `outliers` also have the residual.
    """

    name: str | None
    unit: str
    colour: str
    model: np.ndarray
    data: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    outliers: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    unfitted: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))

    def with_data(
        self, data: Samples, model: np.ndarray, aside: np.ndarray, unfitted: Samples | None
    ) -> "Trace":
        """With the `data`, of which some are set `aside`, and the `model` at the same places."""
        table = np.column_stack([*data, data.values - model])
        outside = np.column_stack(unfitted) if unfitted else self.unfitted
        fitted = table[~aside & ~np.isnan(data.values)]
        return replace(self, data=fitted, outliers=table[aside], unfitted=outside)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Trace":
        """With this change to each of its tables."""
        tables = (self.model, self.data, self.outliers, self.unfitted)
        return Trace(self.name, self.unit, self.colour, *map(change, tables))

    def normalised(self) -> "Trace":
        size = self.size or 1
        return self.changed(lambda table: np.c_[table[:, 0], table[:, 1:] / size])

    @property
    def size(self) -> float:
        values = (self.data if self.data.size else self.model)[:, 1]
        return float(np.fmax.reduce(abs(values), initial=0))

    @property
    def tail(self) -> np.ndarray:
        """The readings of its tail, which a linear axis would hide. Empty if it has none."""
        values = self.data[:, 1]
        if values.size < _CLEAR_RUN or -values.min() > _TAIL_HEIGHT * values.max():
            return np.empty(0)
        runs = np.lib.stride_tricks.sliding_window_view(values, _CLEAR_RUN)
        lowest = runs.min(axis=1)
        clear = lowest[runs.max(axis=1) < _CLEAR_FACTOR * lowest]
        hidden = clear[clear < _TAIL_HEIGHT * values.max()]
        return hidden if hidden.size >= _TAIL_READINGS * values.size else np.empty(0)


def _profile_line(profile: Profile) -> np.ndarray:
    """The model along a profile. The line is broken where it crosses a hole in the mesh."""
    line = np.column_stack(profile.smooth or (profile.positions, profile.readings))
    if profile.smooth is None and profile.data is not None:  # measured positions may be uneven
        return line
    steps = np.diff(line[:, 0])
    holes = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1  # two steps, or more
    return np.insert(line, holes, np.nan, axis=0)


def model_traces(result: Readings) -> tuple[list[Trace], list[Trace]]:
    """The model's readings of the sensors in time, and of the profiles."""
    names = result.sensor_names
    units = result.units.readings or [""] * len(names)
    colours = iter(sensor_colours(len(names) + len(result.profiles)))
    in_time = [
        Trace(shortened(name), unit, next(colours), np.c_[result.times, column])
        for name, unit, column in zip(names, units, result.readings.T, strict=True)
    ]
    along = []
    for name, profile in result.profiles.items():
        label = f"{shortened(name)}, t = {result.units.moment(profile.time)}"
        along.append(Trace(label, profile.units[1], next(colours), _profile_line(profile)))
    return _few_names(in_time), _few_names(along)


def _few_names(traces: list[Trace]) -> list[Trace]:
    """The traces, of which only those keep their names that the legend has room for."""
    named = labelled_sensors(len(traces))
    return [one if index in named else replace(one, name=None) for index, one in enumerate(traces)]


def _of_one_size(traces: Sequence[Trace]) -> bool:
    sizes = [trace.size for trace in traces if trace.size]
    return not sizes or max(sizes) <= _UNLIKE * min(sizes)


def alike(traces: list[Trace]) -> list[list[Trace]]:
    """The groups that can share a panel, by unit and size; or one of all, if those are many."""
    groups: list[list[Trace]] = []
    for trace in traces:
        for group in groups:
            if group[0].unit == trace.unit and _of_one_size([*group, trace]):
                group.append(trace)
                break
        else:
            groups.append([trace])
    return groups if len(groups) <= _MOST_GROUPS else [traces]


def has_tail(traces: Sequence[Trace]) -> bool:
    """Whether a group has a tail that its own panel, with a linear axis, would hide."""
    values = np.concatenate([trace.data[:, 1] for trace in traces])
    hidden = any(trace.tail.size for trace in traces)
    return hidden and _of_one_size(traces) and not spans_decades(values)


def _mixed(colour: str, white: float) -> tuple[float, ...]:
    """The colour with this share of white; or of black, if it is negative."""
    return tuple((1 - abs(white)) * np.array(to_rgb(colour)) + max(white, 0))


class Group:
    """Paints traces that share a panel. If their sizes are unlike, each is divided by its own."""

    def __init__(self, traces: Sequence[Trace], abscissa: Abscissa) -> None:
        self._tails = [trace.tail for trace in traces]
        self._normalised = not _of_one_size(traces)
        if self._normalised:
            traces = [trace.normalised() for trace in traces]
        if abscissa.logarithmic:  # on such an axis, the time before the first reading would be long
            dots = (dots for one in traces for dots in (one.data, one.outliers, one.unfitted))
            places = np.concatenate([[], *(table[:, 0] for table in dots)])
            first = places[places > 0].min() if any(places > 0) else np.nextafter(0, 1)
            traces = [one.changed(lambda table: within(table, (first, np.inf))) for one in traces]
        self._traces = traces
        self._count = max((len(one.data) + len(one.unfitted) for one in traces), default=0)

    def _label(self, word: str) -> str:
        unit = shared_unit([trace.unit for trace in self._traces])
        return f"{word} / largest" if self._normalised else literal(with_unit(word, unit))

    def _entry(self, trace: Trace) -> str | None:
        if trace.name is None:
            return None
        unit = trace.unit if len({other.unit for other in self._traces}) > 1 else ""
        # Matplotlib hides a label with a leading underscore.
        return " " * trace.name.startswith("_") + with_unit(trace.name, unit)

    def _dot_style(self, trace: Trace, white: float) -> dict[str, Any]:
        size = max(_LARGEST_DOT * (_FEW_DOTS / max(self._count, _FEW_DOTS)) ** 0.25, _SMALLEST_DOT)
        shape = {"marker": "o", "ls": "", "ms": size, "mew": 0}
        colours = {"color": trace.colour, "mfc": _mixed(trace.colour, white)}
        return shape | colours | {"rasterized": self._count > _VECTOR_DOTS}

    def _dots(self, axes: Axes, trace: Trace, dots: np.ndarray, white: float) -> None:
        if dots.size:
            axes.plot(*dots.T, **self._dot_style(trace, white))

    def _crosses(self, axes: Axes, column: int, label: str | None) -> None:
        """Mark this column of the outliers."""
        outliers = np.vstack([trace.outliers for trace in self._traces])
        if outliers.size:
            # A wild reading must not flatten the rest: beyond a panel, it is marked on the edge.
            limits = axes.set_ylim(axes.get_ylim())
            marks = outliers[:, 0], np.clip(outliers[:, column], *limits)
            axes.plot(*marks, "kx", markersize=5, mew=0.8, clip_on=False, label=label, zorder=4)

    def _legend(self, axes: Axes) -> None:
        """Entries for the dots and the line; or with several traces, one for both of each."""
        first = self._traces[0]
        alone = len(self._traces) == 1
        for trace in self._traces:
            style = self._dot_style(trace, _DOT)
            style |= {} if alone else {"ls": "-", "color": _mixed(trace.colour, -_LINE)}
            axes.plot([], [], label=self._entry(trace), **style)
        if alone:
            axes.plot([], [], color=_mixed(first.colour, -_LINE), label="model")
        if any(trace.unfitted.size for trace in self._traces):
            axes.plot([], [], label="not fitted", **self._dot_style(first, _FAINT))

    def model_alone(self, axes: Axes) -> None:
        for trace in self._traces:
            axes.plot(*trace.model.T, label=self._entry(trace), color=trace.colour)
        finish(axes, self._label("reading"))

    def readings(self, axes: Axes, legend: bool = True) -> None:
        values = np.concatenate([trace.data[:, 1] for trace in self._traces])
        if spans_decades(values):
            make_logarithmic(axes, "y", values)
        for trace in self._traces:
            self._dots(axes, trace, trace.unfitted, _FAINT)
        for trace in self._traces:
            self._dots(axes, trace, trace.data[:, :2], _DOT)
            # Before the first reading a flux may be huge, so only the rest sets the limits.
            line = within(trace.model, (trace.data[:, 0].min(initial=np.inf), np.inf))
            axes.update_datalim(line[(line[:, 1] > 0) | (axes.get_yscale() == "linear")])
        axes.autoscale_view()
        axes.set_ylim(axes.get_ylim())
        for trace in self._traces:
            draw_line(axes, trace.model, color=_mixed(trace.colour, -_LINE))
        self._legend(axes)
        self._crosses(axes, 1, "set aside")
        finish(axes, self._label("reading"), legend)

    def tail(self, axes: Axes) -> None:
        """The readings on a logarithmic axis, down to the noise."""
        low = np.concatenate(self._tails).min() / _CLEAR_FACTOR
        high = 2 * max(trace.size for trace in self._traces)
        make_logarithmic(axes, "y", np.array([low, high]))
        axes.set_ylim(low, high)
        self.readings(axes, legend=False)

    def residuals(self, axes: Axes) -> None:
        for trace in self._traces:
            self._dots(axes, trace, trace.data[:, ::2], _DOT / 2)
        axes.axhline(0, color="k", linewidth=0.8)
        self._crosses(axes, 2, None)
        finish(axes, self._label("residual"))
