"""The pictures of an inversion and of a solve. The user's names appear in them as plain text."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inverse.estimates import VARIES, Recovered, RecoveredCurve
from ..problem.readings import Readings, Samples
from ..problem.units import Units, superscript
from .axes import (
    Abscissa,
    changes_over_decades,
    finish,
    line_width,
    outline,
    scale_for,
    variation_so_far,
)
from .figures import AxesLike, Panel, given_axes, into_axes, new_picture, render
from .series import NOTHING, DrawnSeries, Group, along_profiles, groups, model_series, within
from .style import literal, shortened

# The heights of panels, in inches.
_CURVE = 2.6
_ALONE = 3.0  # readings, if the picture has only them and their residuals
_BESIDE = 2.0  # readings, beside other panels
_RESIDUALS = 1.1
_DETAIL = 1.6  # a zoomed stretch
# A line breaks at a gap of this many times the spacing beside it, and this share of the axis.
_GAP_STEPS = 5
_GAP_SHARE = 0.02
_ON_JUMP = 0.25  # a sample within this share of the spacing from a jump is not drawn
_LONG = 1000  # a record with more samples gets panels that zoom in on a stretch
_STRETCH = 200  # the samples in that stretch
_LONG_TAIL = 10  # a tail that lasts this many times as long as the rise has a logarithmic time
_TRUE_POINTS = 2000  # at which a true potential is drawn

_OUTER = "95% (constants ±10%)"
_BANDS = {"95% (constants exact)": 0.35, _OUTER: 0.15}  # with their opacities
_WHOLE = (-np.inf, np.inf)

type _Stretch = tuple[float, float] | None
type _Painter = Callable[..., None]  # it takes the axes, and optionally a stretch
# The true potential at these times.
type Truth = Callable[[np.ndarray], np.ndarray]


def _label_potential(unit: str, alpha: float) -> str:
    """The label of rho, whose unit is that of time to the power -alpha."""
    power = superscript(-1) if alpha == 1 else f"$^{{-{alpha:.2g}}}$"
    name = "potential \N{GREEK SMALL LETTER RHO}"
    return f"{name} ({literal(shortened(unit))}{power})" if unit else name


class _CurvePoints:
    """The points of a curve's line, from its values at the samples.

    It breaks the line at gaps, across which we have no values to claim.
    """

    def __init__(self, times: np.ndarray, data: np.ndarray, logarithmic: bool) -> None:
        distinct = np.diff(times, prepend=-1) > 0
        self._rows = np.flatnonzero(distinct & ((times > 0) | (not logarithmic)))
        self._times = times[self._rows]
        position = np.log(self._times) if logarithmic else self._times
        steps = np.diff(position)
        padded = np.r_[0, steps, 0]
        # Sensors with their own times come in clusters, between which there is no gap.
        spacings = [np.diff(position[~np.isnan(column)]) for column in data[self._rows].T]
        usual = min((np.median(gaps) for gaps in spacings if gaps.size), default=0)
        beside = np.maximum(padded[:-2], padded[2:]).clip(usual)
        wide = steps > np.maximum(_GAP_STEPS * beside, _GAP_SHARE * np.ptp(position))
        self._gaps = np.flatnonzero(wide & (steps.size > 1)) + 1

    def __call__(self, columns: np.ndarray, jumps: Sequence[float]) -> Samples:
        """The lines of some `columns`, with an upright piece at each of the `jumps`."""
        table = np.column_stack([self._times, columns[self._rows]])
        table = np.insert(table, self._gaps, np.nan, axis=0)
        if len(jumps) and self._times.size > 1:
            # A value at the time of a jump may lie between the two levels.
            blur = _ON_JUMP * np.interp(jumps, self._times, np.gradient(self._times))
            bounds = np.sort(np.r_[jumps - blur, jumps + blur])
            table = table[np.searchsorted(bounds, table[:, 0]) % 2 == 0]
            after = np.searchsorted(np.fmax.accumulate(table[:, 0]), jumps)
            inside = (after > 0) & (after < len(table))
            sides = table[np.c_[after - 1, after][inside].ravel()]
            sides[:, 0] = np.repeat(np.array(jumps)[inside], 2)
            table = np.insert(table, np.repeat(after[inside], 2), sides, axis=0)
        return Samples(table[:, 0], table[:, 1:])


def _measured_series(
    result: Recovered, units: Units
) -> tuple[list[DrawnSeries], list[DrawnSeries]]:
    """The series in time and the profiles, each with its data."""
    in_time, along = model_series(result, units)
    aside = result.set_aside
    for index, name in enumerate(result.sensor_names):
        data = Samples(result.times, result.data[:, index])
        model = in_time[index].model
        if result.smooth is not None:
            times = np.r_[model.places, result.smooth.places]
            times, order = np.unique(times, return_index=True)
            model = Samples(times, np.r_[model.values, result.smooth.values[:, index]][order])
        one = in_time[index].with_data(data, result.readings[:, index], aside[:, index])
        in_time[index] = replace(one, model=model, unfitted=result.unfitted.get(name, NOTHING))
    for index, (name, profile) in enumerate(result.profiles.items()):
        assert profile.data is not None and profile.set_aside is not None
        data = Samples(profile.positions, profile.data)
        one = along[index].with_data(data, profile.readings, profile.set_aside)
        along[index] = replace(one, unfitted=result.unfitted.get(name, NOTHING))
    return in_time, along


def _varies(curve: RecoveredCurve) -> bool:
    """Whether a curve needs a panel. One that is found to be constant has a value instead."""
    constant = curve.constant is not None and curve.constant.probability >= VARIES
    return bool(np.ptp(curve.values)) and not constant


def _busiest_stretch(times: np.ndarray, readings: np.ndarray) -> tuple[float, float] | None:
    """The stretch of a long record in which the model's `readings` change most, after the start."""
    times, rows = np.unique(times, return_index=True)
    if times.size <= _LONG:
        return None
    shares = variation_so_far(readings[rows])
    changes = shares[_STRETCH:] - shares[:-_STRETCH]
    # A stretch across a gap in the record would be mostly empty.
    rates = changes / (times[_STRETCH:] - times[:-_STRETCH])
    first = _STRETCH + int(rates[_STRETCH:].argmax())
    return times[first], times[first + _STRETCH]


def _bands(curve: RecoveredCurve) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A curve's bands by their labels, the inner one first."""
    edges = (curve.lower, curve.upper), (curve.outer_lower, curve.outer_upper)
    return {
        label: (lower, upper)
        for label, (lower, upper) in zip(_BANDS, edges, strict=True)
        if lower is not None and upper is not None and (lower < upper).any()
    }


class _Picture:
    """The panels of one case."""

    def __init__(self, result: Recovered, units: Units, truth: Truth | None = None) -> None:
        self._result = result
        self._units = units
        self._truth = truth
        self._in_time, self._along = _measured_series(result, units)
        # A folder of the first release did not keep the data.
        self._has_data = bool(self._along) or not np.isnan(result.data).all()
        self._painters: list[_Painter] = [self._paint_potential] if self._shows_potential else []
        varying = (name for name, curve in result.curves.items() if _varies(curve))
        self._painters += [partial(self._paint_curve, name) for name in varying]
        times = np.concatenate([result.times, *(one.unfitted.places for one in self._in_time)])
        later = result.times > 0
        # A curve may change at any time, so only the samples choose the axis beside one.
        decades = bool(self._in_time and not self._painters) and changes_over_decades(
            result.times[later], result.readings[later]
        )
        self._time = Abscissa(times, units, decades=decades)
        self._position = along_profiles(result)
        self._curve_points = _CurvePoints(result.times, result.data, self._time.logarithmic)

    def _curve(
        self, axes: Axes, curve: RecoveredCurve, stretch: _Stretch, line: Samples | None = None
    ) -> None:
        """Draw a curve with its bands. A `line` is drawn in place of its values at the samples."""
        bands = _bands(curve)
        columns = np.column_stack([curve.values, *(edge for two in bands.values() for edge in two)])
        times, table = within(self._curve_points(columns, curve.jumps), stretch or _WHOLE)
        if scale_for(axes, table[:, 0]):
            axes.set_ylim(np.nanmin(table[:, 0]) / 2, np.nanmax(table[:, 0]) * 2)
        rows = outline(axes, times, *table.T)
        times = times[rows]
        values, *edges = table[rows].T
        line = within(line, stretch or _WHOLE) if line else Samples(times, values)
        method = self._result.method
        label = "recovered" if method == "fit" else f"recovered ({method})"
        (drawn,) = axes.plot(*line, label=label, lw=line_width(line.values, 1.5), zorder=3)
        for label, lower, upper in zip(bands, edges[::2], edges[1::2], strict=True):
            if label == _OUTER and axes.get_yscale() == "linear":
                # A wide outer band must not flatten the curve.
                low, high = axes.get_ylim()
                reach = np.r_[np.nanmin(lower), np.nanmax(upper)]
                reach = reach.clip(2 * low - high, 2 * high - low)
                margin = np.ptp(reach) / 20
                axes.set_ylim(min(reach[0] - margin, low), max(reach[1] + margin, high))
            style: dict[str, Any] = {"color": drawn.get_color(), "alpha": _BANDS[label], "lw": 0}
            axes.fill_between(times, lower, upper, label=label, **style)

    def _paint_curve(self, name: str, axes: Axes, stretch: _Stretch = None) -> None:
        self._curve(axes, self._result.curves[name], stretch)
        finish(axes, f"{literal(shortened(name))}(t)", legend=not stretch)

    def _paint_potential(self, axes: Axes, stretch: _Stretch = None) -> None:
        result = self._result
        line = None
        later = result.times[result.times > 0]
        if result.resolved is not None and result.penalty is None and not result.curves:
            # A formula is known between the samples.
            known = Samples(result.resolved.places, result.resolved.values[:, 0])
            line = within(known, (later[0], np.inf)) if later.size <= _LONG else None
        self._curve(axes, result.potential_curve, stretch, line)
        if self._truth is not None:
            spaced = np.geomspace if self._time.logarithmic else np.linspace
            first, last = stretch or (later[0], later[-1])
            dense = np.union1d(spaced(first, last, _TRUE_POINTS), later)
            times, values = within(Samples(dense, self._truth(dense)), stretch or _WHOLE)
            rows = outline(axes, times, values)
            width = line_width(values, 1)
            axes.plot(times[rows], values[rows], "k--", lw=width, label="true", zorder=4)
        finish(axes, _label_potential(self._units.time, result.alpha), legend=not stretch)

    @property
    def _shows_potential(self) -> bool:
        result = self._result
        # A potential that is just one of the curves is drawn once.
        repeated = any(np.array_equal(c.values, result.potential) for c in result.curves.values())
        compared = self._truth is not None and np.ptp(result.times) > 0
        wanted = _varies(result.potential_curve) or compared
        return (wanted and not repeated) or not self._has_data

    def _data_panels(
        self, series: list[list[DrawnSeries]], height: float, abscissa: Abscissa
    ) -> list[Panel]:
        """The readings and the residuals of each group of `series`."""
        panels = []
        for group in map(Group, filter(None, series) if self._has_data else ()):
            panels.append(Panel(group.readings, height, abscissa))
            panels.append(Panel(group.residuals, _RESIDUALS, abscissa))
        return panels

    def _zoomed(self, stretch: tuple[float, float]) -> list[Panel]:
        """The curves and the readings again, over a stretch."""
        painters: list[Callable[[Axes], None]]
        painters = [partial(paint, stretch=stretch) for paint in self._painters]
        for series in groups(self._in_time):
            group = Group([one.within(stretch) for one in series])
            painters.append(partial(group.readings, legend=False))
        abscissa = Abscissa(np.array(stretch), self._units, title="The shaded stretch")
        return [Panel(paint, _DETAIL, abscissa) for paint in painters]

    def _tails(self, time: Abscissa) -> list[Panel]:
        """The readings again on a logarithmic axis, where they have a tail."""
        tailed = [group for group in map(Group, groups(self._in_time)) if group.has_tail]
        if not tailed:
            return []
        result = self._result
        peak = result.times[result.readings.argmax(axis=0)].min()
        decades = time.logarithmic or bool(result.times[-1] > _LONG_TAIL * peak > 0)
        abscissa = Abscissa(time.places, self._units, decades=decades, title="The tail")
        return [Panel(group.tail, _BESIDE, abscissa) for group in tailed]

    def panels(self, alone: bool = True) -> list[Panel]:
        """A panel for each function that varies, and two for each group of like sensors.

        A case that is `alone` in its picture may get more: for a stretch, and for tails.
        """
        result = self._result
        in_time = groups(self._in_time)
        along = groups(self._along)
        stretch = None
        if alone and in_time and self._has_data and not self._time.logarithmic:
            stretch = _busiest_stretch(result.times, result.readings)
        time = replace(self._time, shaded=stretch)
        count = len(self._painters)
        single = alone and not (count or stretch) and len(in_time + along) == 1
        height = _ALONE if single else _BESIDE
        panels = [Panel(paint, _CURVE / np.sqrt(count), time) for paint in self._painters]
        panels += self._data_panels(in_time, height, time)
        panels += self._zoomed(stretch) if stretch else []
        panels += self._tails(time) if alone else []
        return panels + self._data_panels(along, height, self._position)

    def into(self, given: AxesLike) -> list[Axes]:
        """Draw in a fixed order. With too few axes, a constant potential is the first to go."""
        curves = [partial(self._paint_curve, name) for name in self._result.curves]
        panels = [Panel(paint, _CURVE, self._time) for paint in curves]
        panels += self._data_panels([self._in_time], _BESIDE, self._time)
        panels += self._data_panels([self._along], _BESIDE, self._position)
        axes = given_axes(given, max(len(panels) + 1, 3))
        if self._shows_potential or self._result.penalty or len(axes) > len(panels):
            panels.insert(0, Panel(self._paint_potential, _CURVE, self._time))
        into_axes(axes, panels)
        return axes


def plot_recovery(
    comm: MPI.Comm,
    result: Recovered,
    units: Units,
    captions: Sequence[str],
    truth: Truth | None,
    path: str | Path | None,
    given: AxesLike | None = None,
) -> Figure | None:
    def draw() -> Figure | Sequence[Axes]:
        picture = _Picture(result, units, truth)
        if given is not None:
            return picture.into(given)
        return new_picture({"": picture.panels()}, captions, shown=path is None)

    return render(comm, draw, path)


def plot_cases(
    comm: MPI.Comm,
    cases: Mapping[str, tuple[Recovered, Units]],
    captions: Sequence[str],
    path: str | Path | None,
) -> Figure | None:
    """The cases of a joint fit, side by side."""

    def draw() -> Figure:
        columns = {name: _Picture(*case).panels(alone=False) for name, case in cases.items()}
        return new_picture(columns, captions, shown=path is None)

    return render(comm, draw, path)


def plot_solution(
    comm: MPI.Comm, result: Readings, units: Units, path: str | Path | None, given: AxesLike | None
) -> Figure | None:
    """The readings of a forward solve."""

    def draw() -> Figure | Sequence[Axes]:
        in_time, along = model_series(result, units)
        panels = []
        if in_time or not along:
            panels.append(Panel(Group(in_time).model_alone, _ALONE, Abscissa(result.times, units)))
        if along:
            panels.append(Panel(Group(along).model_alone, _ALONE, along_profiles(result)))
        if given is None:
            return new_picture({"": panels}, (), shown=path is None)
        axes = given_axes(given, 1)
        into_axes(axes, panels)
        return axes

    return render(comm, draw, path)
