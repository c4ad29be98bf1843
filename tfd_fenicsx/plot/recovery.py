"""The pictures of a solve, a fit and a joint fit. The user's names appear in them as plain text."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inverse.estimates import VARIES, Estimate, Recovered, RecoveredCurve
from ..problem.readings import Readings, Samples
from ..problem.units import Units, shared_unit, superscript
from .axes import Abscissa, draw_line, finish, make_logarithmic, spans_decades, thinned_lines
from .figures import MOST_COLUMNS, Panel, Target, draw_columns, draw_into
from .series import EVERYWHERE, Group, Stretch, Trace, alike, has_tail, model_traces, within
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

_INNER = "95% (constants exact)"
_OUTER = "95% (constants ±10%)"

# The true potential at these times.
type Truth = Callable[[np.ndarray], np.ndarray]


def _position_axis(result: Readings) -> Abscissa:
    """The axis of a result's profiles."""
    profiles = result.profiles.values()
    positions = np.concatenate([[], *(one.positions for one in profiles)])
    return Abscissa(positions, Units(shared_unit([one.units[0] for one in profiles])), timed=False)


def _measured_traces(result: Recovered) -> tuple[list[Trace], list[Trace]]:
    """The traces in time and those of the profiles, each with its data."""
    in_time, along = model_traces(result)
    aside = result.set_aside
    for index, name in enumerate(result.sensor_names):
        trace = in_time[index]
        if result.smooth is not None:
            line = np.r_[trace.model, np.c_[result.smooth.places, result.smooth.values[:, index]]]
            trace = replace(trace, model=line[np.unique(line[:, 0], return_index=True)[1]])
        data = Samples(result.times, result.data[:, index])
        unfitted = result.unfitted.get(name)
        in_time[index] = trace.with_data(data, result.readings[:, index], aside[:, index], unfitted)
    for index, (name, profile) in enumerate(result.profiles.items()):
        assert profile.data is not None and profile.set_aside is not None
        data = Samples(profile.positions, profile.data)
        unfitted = result.unfitted.get(name)
        along[index] = along[index].with_data(data, profile.readings, profile.set_aside, unfitted)
    return in_time, along


def _variation_so_far(values: np.ndarray) -> np.ndarray:
    """For each row, the share of their total variation that the columns have made, on average."""
    distances = np.cumsum(abs(np.diff(values, axis=0, prepend=values[:1])), axis=0)
    return (distances / np.where(distances[-1] > 0, distances[-1], 1)).mean(axis=1)


def _changes_over_decades(times: np.ndarray, readings: np.ndarray) -> bool:
    """Whether the readings change far more evenly in the logarithm of the time than in the time.

    >>> t = np.arange(1.0, 1e4)
    >>> _changes_over_decades(t, np.log(t)[:, None]), _changes_over_decades(t, t[:, None] ** 0.5)
    (True, False)
    """
    later = times > 0
    shares = _variation_so_far(readings[later])
    return spans_decades(np.interp(np.linspace(0.05, 0.95, 19) * shares[-1], shares, times[later]))


def _busiest_stretch(times: np.ndarray, readings: np.ndarray) -> Stretch | None:
    """The stretch of a long record in which the model's `readings` change most, after the start."""
    times, rows = np.unique(times, return_index=True)
    if times.size <= _LONG:
        return None
    shares = _variation_so_far(readings[rows])
    changes = shares[_STRETCH:] - shares[:-_STRETCH]
    # A stretch across a gap in the record would be mostly empty.
    rates = changes / (times[_STRETCH:] - times[:-_STRETCH])
    first = _STRETCH + int(rates[_STRETCH:].argmax())
    return times[first], times[first + _STRETCH]


def _curve_table(
    result: Recovered, lines: Sequence[np.ndarray], jumps: Sequence[float], logarithmic: bool
) -> np.ndarray:
    """The table of `lines` that have a value at each of a result's times.

    They are broken at gaps in the record, where we claim no values, and are upright at the `jumps`.
    """
    rows = (np.diff(result.times, prepend=-1) > 0) & ((result.times > 0) | (not logarithmic))
    times = result.times[rows]
    position = np.log(times) if logarithmic else times
    steps = np.diff(position)
    # Sensors with their own times come in clusters, between which there is no gap.
    spacings = [np.diff(position[~np.isnan(column)]) for column in result.data[rows].T]
    usual = min((np.median(spacing) for spacing in spacings if spacing.size), default=0)
    padded = np.r_[0, steps, 0]
    beside = np.maximum(padded[:-2], padded[2:]).clip(usual)
    wide = steps > np.maximum(_GAP_STEPS * beside, _GAP_SHARE * np.ptp(position))
    gaps = np.flatnonzero(wide & (steps.size > 1)) + 1
    table = np.insert(np.column_stack([result.times, *lines])[rows], gaps, np.nan, axis=0)
    if not len(jumps) or times.size < 2:
        return table
    # A value at the time of a jump may lie between the two levels.
    blur = _ON_JUMP * np.interp(jumps, times, np.gradient(times))
    table = table[np.searchsorted(np.sort(np.r_[jumps - blur, jumps + blur]), table[:, 0]) % 2 == 0]
    after = np.searchsorted(np.fmax.accumulate(table[:, 0]), jumps)
    inside = (after > 0) & (after < len(table))
    sides = table[np.c_[after - 1, after][inside].ravel()]
    sides[:, 0] = np.repeat(np.array(jumps)[inside], 2)
    return np.insert(table, np.repeat(after[inside], 2), sides, axis=0)


def _varies(curve: RecoveredCurve) -> bool:
    """Whether a curve needs a panel. One that is found to be constant has a value instead."""
    constant = curve.constant is not None and curve.constant.probability >= VARIES
    return bool(np.ptp(curve.values)) and not constant


def _bands(curve: RecoveredCurve) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A curve's bands by their labels, the inner one first."""
    edges = {_INNER: (curve.lower, curve.upper), _OUTER: (curve.outer_lower, curve.outer_upper)}
    return {
        label: (lower, upper)
        for label, (lower, upper) in edges.items()
        if lower is not None and upper is not None and (lower < upper).any()
    }


class _Picture:
    """The panels of one case."""

    def __init__(self, result: Recovered, truth: Truth | None = None) -> None:
        self._result = result
        self._truth = truth
        self._in_time, self._along = _measured_traces(result)
        if not self._along and np.isnan(result.data).all():  # a folder of the first release
            self._in_time = []
        # A potential that is just one of the curves is drawn once.
        repeated = any(np.array_equal(c.values, result.potential) for c in result.curves.values())
        wanted = _varies(result.potential_curve) or (truth is not None and np.ptp(result.times) > 0)
        self._shows_potential = (wanted and not repeated) or not (self._in_time or self._along)
        # The painters of the curves. Each takes the axes, and perhaps a stretch.
        varying = (name for name, curve in result.curves.items() if _varies(curve))
        self._painters = [partial(self._paint_curve, name) for name in varying]
        if self._shows_potential:
            self._painters.insert(0, partial(self._paint_potential))
        times = np.concatenate([result.times, *(one.unfitted[:, 0] for one in self._in_time)])
        # A curve may change at any time, so only the samples choose the axis beside one.
        only_readings = bool(self._in_time) and not self._painters
        decades = only_readings and _changes_over_decades(result.times, result.readings)
        self._time = Abscissa(times, result.units, decades=decades)

    def _draw_curve(
        self, axes: Axes, curve: RecoveredCurve, stretch: Stretch, line: np.ndarray | None = None
    ) -> None:
        """Draw a curve with its bands. A `line` is drawn in place of its values at the samples."""
        bands = _bands(curve)
        lines = [curve.values, *(edge for band in bands.values() for edge in band)]
        table = _curve_table(self._result, lines, curve.jumps, self._time.logarithmic)
        table = within(table, stretch)
        values = table[:, 1]
        if spans_decades(values):
            make_logarithmic(axes, "y", values)
            axes.set_ylim(np.nanmin(values) / 2, np.nanmax(values) * 2)
        method = self._result.method
        label = "recovered" if method == "fit" else f"recovered ({method})"
        line = table[:, :2] if line is None else within(line, stretch)
        colour = draw_line(axes, line, 1.5, label=label).get_color()
        times, _, *edges = thinned_lines(axes, table).T
        for label, lower, upper in zip(bands, edges[::2], edges[1::2], strict=True):
            if label == _OUTER and axes.get_yscale() == "linear":
                # A wide outer band must not flatten the curve.
                low, high = axes.get_ylim()
                reach = np.clip(
                    [np.nanmin(lower), np.nanmax(upper)], 2 * low - high, 2 * high - low
                )
                margin = np.ptp(reach) / 20
                axes.set_ylim(min(reach[0] - margin, low), max(reach[1] + margin, high))
            opacity = 0.15 if label == _OUTER else 0.35
            axes.fill_between(times, lower, upper, label=label, color=colour, alpha=opacity, lw=0)

    def _paint_curve(self, name: str, axes: Axes, stretch: Stretch = EVERYWHERE) -> None:
        self._draw_curve(axes, self._result.curves[name], stretch)
        finish(axes, f"{literal(shortened(name))}(t)", legend=stretch == EVERYWHERE)

    def _paint_potential(self, axes: Axes, stretch: Stretch = EVERYWHERE) -> None:
        result = self._result
        later = result.times[result.times > 0]
        line = None
        is_formula = result.penalty is None and not result.curves
        if is_formula and result.resolved and later.size <= _LONG:  # it is known between samples
            line = within(np.column_stack(result.resolved), (later[0], np.inf))
        self._draw_curve(axes, result.potential_curve, stretch, line)
        if self._truth is not None:
            spaced = np.geomspace if self._time.logarithmic else np.linspace
            first, last = np.clip(stretch, later[0], later[-1])
            times = np.union1d(spaced(first, last, _TRUE_POINTS), later)
            line = within(np.c_[times, self._truth(times)], stretch)
            draw_line(axes, line, color="k", linestyle="--", label="true")
        # The unit of rho is that of time to the power -alpha.
        power = superscript(-1) if result.alpha == 1 else f"$^{{-{result.alpha:.2g}}}$"
        unit = f" ({literal(shortened(result.units.time))}{power})" if result.units.time else ""
        finish(axes, "potential \N{GREEK SMALL LETTER RHO}" + unit, legend=stretch == EVERYWHERE)

    def _zoomed(self, stretch: Stretch) -> list[Panel]:
        """The curves and the readings again, over a stretch."""
        time = Abscissa(np.array(stretch), self._result.units, title="The shaded stretch")
        painters = [partial(paint, stretch=stretch) for paint in self._painters]
        for traces in alike(self._in_time):
            group = Group(
                [trace.changed(partial(within, stretch=stretch)) for trace in traces], time
            )
            painters.append(partial(group.readings, legend=False))
        return [Panel(paint, _DETAIL, time) for paint in painters]

    def _tails(self) -> list[Panel]:
        """The readings again on a logarithmic axis, where they have a tail."""
        tailed = list(filter(has_tail, alike(self._in_time)))
        if not tailed:
            return []
        result = self._result
        peak = result.times[result.readings.argmax(axis=0)].min()
        decades = self._time.logarithmic or bool(result.times[-1] > _LONG_TAIL * peak > 0)
        time = replace(self._time, decades=decades, title="The tail")
        return [Panel(Group(traces, time).tail, _BESIDE, time) for traces in tailed]

    def panels(self, alone: bool) -> list[Panel]:
        """A panel for each function that varies, and two for each group of like sensors.

        A case that is `alone` in its picture may get more: for a stretch, and for tails.
        """
        in_time = alike(self._in_time)
        along = alike(self._along)
        stretch = None
        if alone and in_time and not self._time.logarithmic:
            stretch = _busiest_stretch(self._result.times, self._result.readings)
        time = replace(self._time, shaded=stretch)
        count = len(self._painters)
        single = alone and not (count or stretch) and len(in_time + along) == 1
        height = _ALONE if single else _BESIDE
        panels = [Panel(paint, _CURVE / np.sqrt(count), time) for paint in self._painters]
        panels += _data_panels(in_time, height, time)
        panels += self._zoomed(stretch) if stretch else []
        panels += self._tails() if alone else []
        return panels + _data_panels(along, height, _position_axis(self._result))

    def draw_into(self, axes: list[Axes]) -> None:
        """Draw in a fixed order. With too few axes, a constant potential is the first to go."""
        curves = [partial(self._paint_curve, name) for name in self._result.curves]
        panels = [Panel(paint, _CURVE, self._time) for paint in curves]
        panels += _data_panels([self._in_time], _BESIDE, self._time)
        panels += _data_panels([self._along], _BESIDE, _position_axis(self._result))
        most = max(len(panels) + 1, 3)
        if self._shows_potential or self._result.penalty or len(axes) > len(panels):
            panels.insert(0, Panel(self._paint_potential, _CURVE, self._time))
        draw_into(axes, panels, most)


def _data_panels(groups: list[list[Trace]], height: float, abscissa: Abscissa) -> list[Panel]:
    """The readings and the residuals of each group that has any traces."""
    panels = []
    for group in (Group(traces, abscissa) for traces in groups if traces):
        panels.append(Panel(group.readings, height, abscissa))
        panels.append(Panel(group.residuals, _RESIDUALS, abscissa))
    return panels


def draw_solution(result: Readings, target: Target) -> None:
    """The readings and the profiles of a forward solve."""
    in_time, along = model_traces(result)
    parts = [(in_time, Abscissa(result.times, result.units))] if in_time or not along else []
    parts += [(along, _position_axis(result))] if along else []
    panels = [Panel(Group(traces, axis).model_alone, _ALONE, axis) for traces, axis in parts]
    if isinstance(target, Figure):
        draw_columns(target, {"": panels})
    else:
        draw_into(target, panels, most=1)


def draw_fit(result: Recovered, captions: list[str], truth: Truth | None, target: Target) -> None:
    """What varies, the data with the model, and the residuals."""
    picture = _Picture(result, truth)
    if isinstance(target, Figure):
        draw_columns(target, {"": picture.panels(alone=True)}, captions)
    else:
        picture.draw_into(target)


def draw_cases(cases: Mapping[str, Recovered], captions: list[str], figure: Figure) -> None:
    """The cases of a joint fit, side by side."""
    columns = {name: _Picture(case).panels(alone=False) for name, case in cases.items()}
    draw_columns(figure, columns, captions)


def draw_runs(
    runs: list[str],
    separate: Mapping[str, Mapping[str, Estimate]],
    joint: Mapping[str, Estimate],
    figure: Figure,
) -> None:
    """A panel for each unknown in `separate`: a row for each of the `runs`, and the joint value."""
    across = min(len(separate), MOST_COLUMNS)
    down = math.ceil(len(separate) / across)
    # In inches: room for the runs' names and the panels, and for the labels and the rows.
    figure.set_size_inches(1.6 + 2.9 * across, down * (0.9 + 0.28 * (len(runs) + 1)))
    figure.suptitle("Each run alone, with 95% intervals", fontsize="medium")
    labels = [*(literal(shortened(run)) for run in runs), "Joint"]
    for index, (name, by_run) in enumerate(separate.items()):
        axes = figure.add_subplot(down, across, index + 1, xlabel=literal(name))
        for run, estimate in by_run.items():
            _draw_estimate(axes, runs.index(run), estimate, color="#333333", marker="o")
        shared = joint.get(name)
        if shared and np.isfinite([shared.lower, shared.upper]).all():
            axes.axvspan(shared.lower, shared.upper, color="tab:blue", alpha=0.15, linewidth=0)
            axes.axvline(shared.value, color="tab:blue", linewidth=0.8)
            _draw_estimate(axes, len(runs), shared, color="tab:blue", marker="D")
        axes.set(yticks=range(len(labels)), yticklabels=labels, ylim=(len(runs) + 0.6, -0.6))
        axes.tick_params(labelleft=index % across == 0, left=False)
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 5), useMathText=True)


def _draw_estimate(axes: Axes, row: int, estimate: Estimate, **style: Any) -> None:
    """A line over its interval, with a marker at its value."""
    places = [estimate.lower, estimate.value, estimate.upper]
    axes.plot(places, [row] * 3, markevery=[1], markersize=5, linewidth=1.2, **style)
