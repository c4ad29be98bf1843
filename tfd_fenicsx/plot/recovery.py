"""The picture of an inversion. The user's names appear in it as plain text."""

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
from ..problem.readings import Samples
from ..problem.units import Units, superscript
from .axes import Abscissa, finish, scale_for
from .figures import AxesLike, Panel, given_axes, into_axes, new_picture, render
from .series import MOST_POINTS, NOTHING, Drawn, Group, groups, model_series, thinned
from .solution import along_profiles
from .style import literal, shortened

# Heights in inches: of a lone curve, of readings alone and beside other panels, of residuals.
_CURVE = 2.6
_ALONE = 3.0
_BESIDE = 2.0
_RESIDUALS = 1.1
# A gap is this many times as long as the steps beside it, and this share of the axis.
_GAP_STEPS = 5
_GAP_SHARE = 0.02
_BLURRED = 0.002  # this near a jump, as a share of the record, a value is of neither side
_TRUE_POINTS = 2000

# The true potential at these times.
type Truth = Callable[[np.ndarray], np.ndarray]


def _label_potential(unit: str, alpha: float) -> str:
    """rho has the unit of d_t^alpha."""
    power = superscript(-1) if alpha == 1 else f"$^{{-{alpha:.2g}}}$"
    name = "potential \N{GREEK SMALL LETTER RHO}"
    return f"{name} ({literal(shortened(unit))}{power})" if unit else name


class _CurvePoints:
    """The points of a curve's line, from its values at the samples.

    It thins long records, and breaks the line at gaps, across which we have no values to claim.
    """

    def __init__(self, times: np.ndarray, data: np.ndarray, logarithmic: bool) -> None:
        rows = np.flatnonzero((np.diff(times, prepend=-1) > 0) & ((times > 0) | (not logarithmic)))
        self._rows = rows[:: -(-rows.size // MOST_POINTS)]
        self._times = times[self._rows]
        position = np.log(self._times) if logarithmic else self._times
        steps = np.diff(position)
        padded = np.r_[0, steps, 0]
        # Sensors with their own times come in clusters, between which there is no gap.
        own = [np.diff(position[~np.isnan(column)]) for column in data[self._rows].T]
        usual = min((np.median(gaps) for gaps in own if gaps.size), default=0)
        beside = np.maximum(padded[:-2], padded[2:]).clip(usual)
        wide = steps > np.maximum(_GAP_STEPS * beside, _GAP_SHARE * np.ptp(position))
        self._gaps = np.flatnonzero(wide & (steps.size > 1)) + 1

    def __call__(self, values: np.ndarray, jumps: Sequence[float]) -> Samples:
        """At each of the `jumps`, the values on its two sides are joined by an upright line."""
        times, values = (
            np.insert(a, self._gaps, np.nan) for a in (self._times, values[self._rows])
        )
        for jump in jumps:
            clear = ~(abs(times - jump) <= _BLURRED * self._times[-1])
            times = times[clear]
            values = values[clear]
            if (found := np.flatnonzero((times[:-1] <= jump) & (jump < times[1:]))).size:
                after = found[0] + 1
                times = np.insert(times, after, [jump, jump])
                values = np.insert(values, after, values[after - 1 : after + 1])
        return Samples(times, values)


def _measured_series(result: Recovered, units: Units) -> tuple[list[Drawn], list[Drawn]]:
    """The series in time and the profiles, each with its data."""
    (in_time, along) = model_series(result, units)
    aside = result.set_aside
    for at, name in enumerate(result.sensor_names):
        data = Samples(result.times, result.data[:, at])
        model = thinned(in_time[at].model)
        if result.smooth is not None:
            times = np.r_[model.places, result.smooth.places]
            times, order = np.unique(times, return_index=True)
            model = Samples(times, np.r_[model.values, result.smooth.values[:, at]][order])
        one = in_time[at].with_data(data, result.readings[:, at], aside[:, at])
        in_time[at] = replace(
            one, model=model, unfitted=thinned(result.unfitted.get(name, NOTHING))
        )
    for at, (name, profile) in enumerate(result.profiles.items()):
        assert profile.data is not None and profile.set_aside is not None
        data = Samples(profile.positions, profile.data)
        one = along[at].with_data(data, profile.readings, profile.set_aside)
        along[at] = replace(one, unfitted=thinned(result.unfitted.get(name, NOTHING)))
    return in_time, along


def _varies(curve: RecoveredCurve) -> bool:
    """Whether a curve needs a panel. One that is found to be constant has a value instead."""
    constant = curve.constant is not None and curve.constant.probability >= VARIES
    return bool(np.ptp(curve.values)) and not constant


class _Picture:
    """The panels of one case."""

    def __init__(self, result: Recovered, units: Units, truth: Truth | None = None) -> None:
        self._result = result
        self._units = units
        self._truth = truth
        self._in_time, self._along = _measured_series(result, units)
        times = np.concatenate([result.times, *(one.unfitted.places for one in self._in_time)])
        self._time = Abscissa(times, units)
        self._position = along_profiles(result)
        self._points = _CurvePoints(result.times, result.data, self._time.logarithmic)
        # A folder of the first release did not keep the data.
        self._has_data = bool(self._along) or not np.isnan(result.data).all()

    def _curve(self, axes: Axes, curve: RecoveredCurve, line: Samples | None = None) -> None:
        times, values = self._points(curve.values, curve.jumps)
        if scale_for(axes, values):
            axes.set_ylim(np.nanmin(values) / 2, np.nanmax(values) * 2)
        method = self._result.method
        label = "recovered" if method == "fit" else f"recovered ({method})"
        (drawn,) = axes.plot(*(line or (times, values)), label=label, zorder=3)
        if (
            curve.lower is not None
            and curve.upper is not None
            and (curve.lower < curve.upper).any()
        ):
            lower, upper = (
                self._points(edge, curve.jumps).values for edge in (curve.lower, curve.upper)
            )
            band: dict[str, Any] = {"color": drawn.get_color(), "alpha": 0.3, "linewidth": 0}
            axes.fill_between(times, lower, upper, label="95% band", **band)

    def _paint_curve(self, name: str, axes: Axes) -> None:
        self._curve(axes, self._result.curves[name])
        finish(axes, f"{literal(shortened(name))}(t)")

    def _paint_potential(self, axes: Axes) -> None:
        result = self._result
        line = None
        later = result.times[result.times > 0]
        if result.resolved is not None and result.penalty is None and not result.curves:
            shown = result.resolved.places >= later[0]  # a formula is known between the samples
            line = Samples(result.resolved.places[shown], result.resolved.values[shown, 0])
        self._curve(axes, result.potential_curve, line)
        if self._truth is not None:
            spaced = np.geomspace if self._time.logarithmic else np.linspace
            dense = spaced(later[0], later[-1], _TRUE_POINTS)
            axes.plot(dense, self._truth(dense), "k--", lw=1, label="true", zorder=4)
        finish(axes, _label_potential(self._units.time, result.alpha))

    @property
    def _shows_potential(self) -> bool:
        result = self._result
        # A potential that is just one of the curves is drawn once.
        repeated = any(np.array_equal(c.values, result.potential) for c in result.curves.values())
        wanted = _varies(result.potential_curve) or (
            self._truth is not None and np.ptp(result.times) > 0
        )
        return (wanted and not repeated) or not self._has_data

    def _of_data(
        self, height: float, split: Callable[[list[Drawn]], list[list[Drawn]]]
    ) -> list[Panel]:
        panels = []
        for series, abscissa in ((self._in_time, self._time), (self._along, self._position)):
            for group in map(Group, split(series) if series and self._has_data else ()):
                panels.append(Panel(group.readings, height, abscissa))
                panels.append(Panel(group.residuals, _RESIDUALS, abscissa))
        return panels

    def panels(self, alone: bool = True) -> list[Panel]:
        """A panel for each function that varies, and two for each group of like sensors."""
        curves = (name for name, curve in self._result.curves.items() if _varies(curve))
        painters: list[Callable[[Axes], None]] = [self._paint_potential] * self._shows_potential
        painters += [partial(self._paint_curve, name) for name in curves]
        alone &= not painters and len(groups(self._in_time) + groups(self._along)) == 1
        varying = [Panel(paint, _CURVE / np.sqrt(len(painters)), self._time) for paint in painters]
        return varying + self._of_data(_ALONE if alone else _BESIDE, groups)

    def into(self, given: AxesLike) -> list[Axes]:
        """Draw in a fixed order. With too few axes, a constant potential is the first to go."""
        curves = [partial(self._paint_curve, name) for name in self._result.curves]
        panels = [Panel(paint, _CURVE, self._time) for paint in curves]
        panels += self._of_data(_BESIDE, lambda series: [series])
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
