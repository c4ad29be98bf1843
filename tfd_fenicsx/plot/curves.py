"""Matplotlib pictures of results. The user's names appear in them as plain text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..inverse.estimates import Recovered, RecoveredCurve
from ..problem.units import Units, shared_unit
from .figures import AxesLike, render
from .style import (
    literal,
    named_sensors,
    power_of_ten,
    sensor_colours,
    shortened,
    superscript,
    with_unit,
)

_MOST_POINTS = 4000
_LETTERS_PER_INCH = 14.5  # of a legend's row, where each entry's mark takes the room of eight
# A gap is this many times as long as the steps beside it, and this share of the axis.
_GAP_STEPS, _GAP_SHARE = 5, 0.02
_LEAST_LOG_RANGE = 10  # of the times on a logarithmic axis
_FEW_DECADES = 300  # a range of them that needs labels between the powers of ten
_UNLIKE = 100  # sensors whose sizes differ by more than this are each drawn to their own scale

# The true potential at these times.
type Truth = Callable[[np.ndarray], np.ndarray]
# What draws a panel, and its height in inches.
type _Panel = tuple[Callable[[Axes], None], float]


@dataclass(frozen=True)
class Labels:
    """The sensors' `names`, and the units of the axes."""

    names: Sequence[str]
    units: Units

    @property
    def colours(self) -> list[str]:
        return sensor_colours(len(self.names))

    def legend(self) -> list[str | None]:
        """Each sensor's entry, or None."""
        count, units = len(self.names), self.units.readings
        named = named_sensors(count)
        own = units if len(set(units)) > 1 else [""] * count
        return [
            # Matplotlib hides a label with a leading underscore.
            " " * name.startswith("_") + with_unit(shortened(name), own[i]) if i in named else None
            for i, name in enumerate(self.names)
        ]

    def of_readings(self, label: str, scaled: bool) -> str:
        if scaled:
            return f"{label} / largest"
        return literal(with_unit(label, shared_unit(self.units.readings)))


def _finish(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    axes.margins(x=0.01)
    linear = axes.get_xscale() == "linear"
    axes.ticklabel_format(axis="both" if linear else "y", scilimits=(-3, 4), useOffset=False)
    if labels := axes.get_legend_handles_labels()[1]:
        room = _LETTERS_PER_INCH * axes.bbox.width / axes.figure.dpi
        # Above the axes, where it cannot hide a curve.
        legend = axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=max(1, min(len(labels), int(room // (8 + max(map(len, labels)))))),
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _time_axis(axes: Axes, times: np.ndarray, logarithmic: bool) -> None:
    axes.set_xscale("log" if logarithmic else "linear")
    if logarithmic and times[-1] < _FEW_DECADES * times[times > 0][0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if logarithmic:
        axes.xaxis.set_major_formatter(lambda value, _: power_of_ten(value))
        axes.xaxis.set_minor_formatter(NullFormatter())


def _label_time(axes: Axes, labels: Labels) -> None:
    axes.set_xlabel("time t" + literal(with_unit("", labels.units.time)))


def _label_potential(unit: str, alpha: float) -> str:
    """rho has the unit of d_t^alpha."""
    power = superscript(-1) if alpha == 1 else f"$^{{-{alpha:.2g}}}$"
    return "potential \N{GREEK SMALL LETTER RHO}" + f" ({literal(shortened(unit))}{power})" * bool(
        unit
    )


def is_logarithmic(times: np.ndarray) -> bool:
    """Whether the samples spread more evenly over the logarithm of time than over time.

    >>> is_logarithmic(np.geomspace(0.1, 100, 30)), is_logarithmic(np.linspace(0, 100, 30))
    (True, False)
    """
    later = times[times > 0]
    if later.size < 3 or later[-1] < _LEAST_LOG_RANGE * later[0]:
        return False
    even = np.linspace(0, 1, later.size)
    plain, logged = (abs((x - x[0]) / np.ptp(x) - even).max() for x in (later, np.log(later)))
    return bool(logged < plain)


def _scales(readings: np.ndarray) -> np.ndarray | None:
    """Each sensor's largest reading, if one axis could not show them all."""
    sizes = np.fmax.reduce(abs(readings), initial=0)
    if not sizes.any() or sizes.max() <= _UNLIKE * sizes[sizes > 0].min():
        return None
    return np.where(sizes > 0, sizes, 1)


def plot_readings(
    comm: MPI.Comm,
    times: np.ndarray,
    readings: np.ndarray,
    labels: Labels,
    path: str | Path | None,
    given: AxesLike | None = None,
) -> Figure | None:
    def draw(panels: Sequence[Axes]) -> None:
        (axes,), scales = panels, _scales(readings)
        rows = times > 0 if (logarithmic := is_logarithmic(times)) else slice(None)
        shown = readings[rows] / (1 if scales is None else scales)
        for label, colour, column in zip(labels.legend(), labels.colours, shown.T, strict=True):
            axes.plot(times[rows], column, label=label, color=colour)
        _time_axis(axes, times, logarithmic)
        _label_time(axes, labels)
        _finish(axes, labels.of_readings("reading", scales is not None))

    return render(comm, draw, [3.2], path, given)


class _Lines:
    """Thins long records, and breaks lines at gaps, across which we have no values to claim."""

    def __init__(self, times: np.ndarray, data: np.ndarray) -> None:
        self.logarithmic = is_logarithmic(times)
        rows = np.flatnonzero(times > 0) if self.logarithmic else np.arange(times.size)
        self._rows = rows[:: -(-rows.size // _MOST_POINTS)]
        position = np.log(times[self._rows]) if self.logarithmic else times[self._rows]
        steps = np.diff(position)
        padded = np.r_[0, steps, 0]
        # Sensors with their own times come in clusters, between which there is no gap.
        own = [np.diff(position[~np.isnan(column)]) for column in data[self._rows].T]
        usual = min((np.median(gaps) for gaps in own if gaps.size), default=0)
        beside = np.maximum(padded[:-2], padded[2:]).clip(usual)
        wide = steps > np.maximum(_GAP_STEPS * beside, _GAP_SHARE * np.ptp(position))
        self._gaps = np.flatnonzero(wide & (steps.size > 1)) + 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.insert(values[self._rows], self._gaps, np.nan, axis=0)


class _Panels:
    """The parts of the picture of an inversion."""

    def __init__(self, result: Recovered, labels: Labels, truth: Truth | None) -> None:
        self._result, self._labels, self._truth = result, labels, truth
        self.shown = _Lines(result.times, result.data)
        scales = _scales(np.where(result.set_aside, np.nan, result.data))
        self._scaled = scales is not None
        self._data, self._model = (
            values / (1 if scales is None else scales) for values in (result.data, result.readings)
        )

    def _curve(self, axes: Axes, curve: RecoveredCurve) -> None:
        result, shown = self._result, self.shown
        times, label = shown(result.times), f"recovered ({result.method})"
        (line,) = axes.plot(times, shown(curve.values), label=label, zorder=3)
        lower, upper = curve.lower, curve.upper
        if lower is not None and upper is not None and (lower < upper).any():
            band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
            axes.fill_between(times, shown(lower), shown(upper), label="95% band", **band)

    def curve(self, name: str, axes: Axes) -> None:
        self._curve(axes, self._result.curves[name])
        _finish(axes, f"{shortened(name)}(t)")

    def potential(self, axes: Axes) -> None:
        result = self._result
        self._curve(axes, result.potential_curve)
        if self._truth is not None:
            later = result.times[result.times > 0]
            spaced = np.geomspace if self.shown.logarithmic else np.linspace
            dense = spaced(later[0], later[-1], 2000)
            axes.plot(dense, self._truth(dense), "k--", lw=1, label="true", zorder=4)
        _finish(axes, _label_potential(self._labels.units.time, result.alpha))

    def readings(self, axes: Axes) -> None:
        times, model = self.shown(self._result.times), self.shown(self._model)
        self._dots(axes, self._data, 3.5, self._labels.legend())
        axes.plot(times, model, "k", linewidth=0.8, zorder=3)[0].set_label("model")
        known = ~np.isnan(times)
        axes.plot(times[known], model[known], "k:", linewidth=0.6)  # across the gaps
        self._crosses(axes, self._data, "set aside")
        _finish(axes, self._labels.of_readings("reading", self._scaled))

    def residuals(self, axes: Axes) -> None:
        self._dots(axes, self._data - self._model, 2.5, [None] * len(self._labels.names))
        axes.axhline(0, color="k", linewidth=0.8)
        self._crosses(axes, self._data - self._model, None)
        _finish(axes, self._labels.of_readings("residual", self._scaled))

    def _dots(self, axes: Axes, values: np.ndarray, size: float, names: list[str | None]) -> None:
        times = self.shown(self._result.times)
        kept = self.shown(np.where(self._result.set_aside, np.nan, values))
        for name, colour, column in zip(names, self._labels.colours, kept.T, strict=True):
            axes.plot(times, column, "o", label=name, color=colour, ms=size, markeredgewidth=0)

    def _crosses(self, axes: Axes, values: np.ndarray, label: str | None) -> None:
        rows, columns = np.nonzero(self._result.set_aside)
        if rows.size:
            # A wild reading must not flatten the rest: beyond a panel, it is marked on the edge.
            axes.set_ylim(limits := axes.get_ylim())
            marks = self._result.times[rows], np.clip(values[rows, columns], *limits)
            axes.plot(*marks, "x", color="k", markersize=6, clip_on=False, label=label, zorder=4)


def plot_recovery(
    comm: MPI.Comm,
    result: Recovered,
    labels: Labels,
    truth: Truth | None,
    path: str | Path | None,
    given: AxesLike | None = None,
) -> Figure | None:
    parts = _Panels(result, labels, truth)
    # A potential of zero has nothing to show, unless it has a band.
    empty = not (result.potential.any() or (result.upper is not None and result.upper.any()))
    steady = result.method == "fit" and not np.ptp(result.potential)
    varies = not (empty or steady)
    tall = 3 / np.sqrt(max(len(result.curves) + varies, 1))
    potential: list[_Panel] = [(parts.potential, tall if varies else 1.2)]
    others: list[_Panel] = [(partial(parts.curve, name), tall) for name in result.curves]
    others += [(parts.readings, 2 if varies or result.curves else 3), (parts.residuals, 1.2)]
    if np.isnan(result.data).all():  # from a folder that did not keep the data
        potential, others, empty, varies = [(parts.potential, 3.2)], [], False, True
    # A potential that is just one of the curves is drawn once.
    repeated = any(np.array_equal(c.values, result.potential) for c in result.curves.values())

    def draw(panels: Sequence[Axes]) -> None:
        # With too few panels, a constant potential is the first to go.
        whole = (varies and not repeated) or len(panels) > len(others)
        for axes in panels:
            _time_axis(axes, result.times, parts.shown.logarithmic)
            if given is not None or axes is panels[-1]:
                _label_time(axes, labels)
        for axes, (paint, _) in zip(panels, potential * whole + others, strict=False):
            paint(axes)

    heights = [height for _, height in potential * (not (empty or repeated)) + others]
    return render(comm, draw, heights, path, given, most=3 + len(result.curves))
