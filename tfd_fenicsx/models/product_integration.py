"""Meet a tolerance without Runge-Kutta steps, for a linear reduced model and a constant potential.

The factors of the data are interpolated linearly, and `convolution_integral` gives the exact
response to that. Constants, jumps, ramps and tables lose nothing by it. Other factors get more
nodes where they bend. A second run has a finer contour, and halved intervals if any factor bends.
It is the result, and the whole difference between the two is the estimate of its error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..expressions.coefficient import Coefficient
from ..expressions.discontinuities import SAME_TIME, Events, merged_jumps
from ..problem.derivative import symbol, with_alpha
from ..runtime.watch import tick
from ..stepping.adaptive import AdaptiveRun, AdaptiveTrajectory
from ..stepping.breakpoints import FINEST
from ..stepping.interface import Dynamics
from .common import factor_table
from .convolution_integral import ConvolutionIntegral
from .reduced_order import ReducedModel

# The spacings on the two runs' contours, for errors of about 1e-12 and 1e-14.
_SPACINGS = 0.17, 0.145
# Without listed times, there are this many rows in each decade after a jump: enough for a curve.
_ROWS_PER_DECADE = 6
# A factor may leave its interpolant by this share of the tolerance, relative to its mean size.
_BEND_SHARE = 0.5
# Bends may add this many nodes, and the second number for each node that there is anyway. Beyond
# that, steps of order 4 are quicker.
_MOST_ADDED = 500
_MOST_ADDED_EACH = 8
_MOST_BISECTIONS = 12
# A convex arc leaves its chord by at most twice as much as at its middle. More is another feature.
_UNSEEN = 3
# On intervals below this share of the run, the contour's points could overflow.
_SHORTEST = 1e-60
# Differences below this share of a factor, or of what a sensor could read of the field, are noise.
_ROUNDING = 1e-12
# Intervals times factors that are taken together: few enough for the cache, and to hear Ctrl-C.
_PART = 1024
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class _Interpolant:
    """Piecewise linear factors, with their values at the start and the end of each interval.

    `nodes` are as the `breaks` of a `Schedule`, with one more for the end.
    """

    factors: Sequence[Coefficient]
    nodes: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(
        cls, factors: Sequence[Coefficient], nodes: np.ndarray, more: np.ndarray
    ) -> "_Interpolant":
        nodes = merged_jumps(np.r_[nodes, np.c_[more, more]])
        first = factor_table(factors, nodes[:-1, 1])
        last = factor_table(factors, nodes[1:, 0])
        return cls(factors, nodes, first, last)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.nodes[:, 0])

    @property
    def middles(self) -> np.ndarray:
        return (self.nodes[:-1, 1] + self.nodes[1:, 0]) / 2

    def places(self, times: np.ndarray) -> np.ndarray:
        """The last node that is no later than each time."""
        return np.searchsorted(self.nodes[:, 0], times, side="right") - 1

    def deviations(self, times: np.ndarray) -> np.ndarray:
        """How far the factors are from the interpolant at each time, over their mean sizes."""
        at = np.minimum(self.places(times), len(self.first) - 1)
        lengths = self.lengths
        slopes = (self.last - self.first)[at] / lengths[at, None]
        errors = self.first[at] + (times - self.nodes[at, 0])[:, None] * slopes
        errors = abs(errors - factor_table(self.factors, times))
        errors -= SAME_TIME * times[:, None] * abs(slopes)  # what the rounding of a time explains
        errors[(times <= self.nodes[at, 1]) | (times >= self.nodes[-1, 0])] = 0
        sizes = lengths @ (abs(self.first) + abs(self.last)) / (2 * lengths.sum())
        return (errors / (sizes + _TINY)).max(axis=1, initial=0)


class _Grids(NamedTuple):
    """The two runs' data. `rows` are the times to report, after t = 0."""

    coarse: _Interpolant
    fine: _Interpolant
    rows: np.ndarray


def integrate_by_products(
    model: Dynamics, spec: AdaptiveRun, found: Sequence[Events], label: str | None = None
) -> AdaptiveTrajectory | None:
    """The run for a constant potential, or None if it takes adaptive steps to meet the tolerance.

    `found` are the events of the data.
    """
    if type(model) is not ReducedModel or model.lags.any():
        return None
    rho = float(spec.potential(np.array([spec.schedule.end]))[0])
    if rho + model.slowest < 0:  # a pole on the positive axis
        return None
    model = model.at_level(rho)
    terms = np.flatnonzero(model.loads.any(axis=1) | model.direct.any(axis=1))
    with np.errstate(all="ignore"):
        try:
            grids = _grids([model.factors[term] for term in terms], spec, found)
        except InputError:  # data that is singular at a node, which steps may never evaluate
            return None
        path = grids and _run(model, spec, rho, terms, grids, label)
    return path if path and (path.error <= spec.tolerance or not path.complete) else None


def _curve_times(spec: AdaptiveRun) -> np.ndarray:
    """Times that draw the solution: even ones, and after each jump a geometric series."""
    schedule = spec.schedule
    step = spec.longest / 2
    even = np.linspace(0, schedule.end, round(schedule.end / step) + 1)
    # The series ends where its gaps are as wide as the even ones.
    ratio = 10 ** (1 / _ROWS_PER_DECADE)
    ages = np.exp(np.arange(*np.log([FINEST * schedule.end, step / (ratio - 1), ratio])))
    jumps = schedule.breaks[schedule.starts_at_jump, 0]
    return np.r_[even, (jumps[:, None] + ages)[ages < np.diff(jumps, append=even[-1])[:, None]]]


def _apart(times: np.ndarray, others: np.ndarray, end: float) -> np.ndarray:
    """The `times` that are not next to another. Over a tiny interval, a slope is mere rounding."""
    gap = FINEST * end / 4
    times = np.sort(times)
    others = np.sort(others)
    alone = np.searchsorted(others, times - gap) == np.searchsorted(others, times + gap)
    return times[alone & (np.diff(times, prepend=0) > gap)]


def _grids(factors: list[Coefficient], spec: AdaptiveRun, found: Sequence[Events]) -> _Grids | None:
    """Nodes between which the factors are linear enough, unless that takes too many."""
    schedule = spec.schedule
    end = spec.schedule.end
    allowed = _BEND_SHARE * spec.tolerance
    times = np.concatenate([[end], schedule.asked, *(events.rows for events in found)])
    if not spec.listed:
        times = np.r_[times, _apart(_curve_times(spec), np.r_[times, schedule.breaks[:, 0]], end)]
    data = _Interpolant.of(factors, schedule.breaks, np.minimum(times[times > 0], end))
    most = _MOST_ADDED + (1 + _MOST_ADDED_EACH * any(e.rows.size for e in found)) * len(data.nodes)
    # Middles alone could all fall on the zeros of a wave, so the search's samples are tried too.
    samples = np.unique(np.concatenate([[], *(events.times for events in found)]))
    samples = samples[(samples >= FINEST * end) & (samples < end)]
    for _ in range(_MOST_BISECTIONS):
        tried = np.r_[data.middles, samples]
        deviations = data.deviations(tried)
        intervals = np.minimum(data.places(tried), len(data.first) - 1)
        # The second run shows only what the middles see.
        limits = np.minimum(allowed, _UNSEEN * deviations[intervals] + _ROUNDING)
        if not (halved := np.unique(intervals[~(deviations <= limits)])).size:
            break
        if len(data.nodes) + halved.size > most:
            return None
        data = _Interpolant.of(factors, data.nodes, data.middles[halved])
    else:
        return None
    if data.lengths.min() < _SHORTEST * end:
        return None
    fine = data
    if deviations.max() > _ROUNDING:
        fine = _Interpolant.of(factors, data.nodes, data.middles)
    rows = schedule.asked[schedule.asked > 0]
    if not spec.listed:
        times = data.nodes[1:, 0]
        jumps = schedule.breaks[schedule.starts_at_jump, 0]
        ages = times - jumps[np.searchsorted(jumps, times * (1 - _ROUNDING)) - 1]
        unasked = ages > FINEST * end / 2
        unasked[data.places(rows) - 1] = False
        rows = np.union1d(rows, times[unasked])
    return _Grids(data, fine, rows)


def _run(
    model: ReducedModel,
    spec: AdaptiveRun,
    rho: float,
    terms: np.ndarray,
    grids: _Grids,
    label: str | None,
) -> AdaptiveTrajectory:
    (coarse, fine, rows) = grids
    schedule = spec.schedule
    lengths = (coarse.lengths, fine.lengths)
    places = coarse.places(rows)
    runs = [
        ConvolutionIntegral(model, spec.alpha, rho, terms, part.min(), schedule.end, spacing)
        for part, spacing in zip(lengths, _SPACINGS, strict=True)
    ]
    in_fine = fine.places(coarse.nodes[:, 1])
    kept = schedule.asked[sorted(spec.keep)]
    kept_places = coarse.places(kept)
    states = {0.0: model.initial} if (kept == 0).any() else {}
    readings = [model.initial_readings[None]]
    last = {0.0: model.initial}
    # A flux at t = 0 may be a spike of the mesh's making.
    scales = _largest(model, model.initial[None], readings[0] * (not model.needs_time_derivative))
    errors = np.zeros(scales.size)
    done = 0
    count = len(coarse.first)
    while done < count and not tick(model.comm, label, done, count):
        stop = min(done + max(_PART // (terms.size + 1), 1), count)
        part = slice(done, stop)
        ends = in_fine[done + 1 : stop + 1] - in_fine[done] - 1
        rough = runs[0].advance(lengths[0][part], coarse.first[part], coarse.last[part])
        part = slice(in_fine[done], in_fine[stop])
        x, read = runs[1].advance(lengths[1][part], fine.first[part], fine.last[part])
        x = x[ends]
        read = read[ends]
        here = places[slice(*np.searchsorted(places, [done, stop], side="right"))] - done - 1
        readings.append(read[here])
        scales = np.maximum(scales, _largest(model, x[here], read[here]))
        errors = np.maximum(errors, _largest(model, (x - rough[0])[here], (read - rough[1])[here]))
        for index in np.flatnonzero((kept_places > done) & (kept_places <= stop)):
            states[float(kept[index])] = x[kept_places[index] - done - 1].copy()
        done = stop
        last = {float(coarse.nodes[stop, 0]): x[-1]}
    errors[1:] -= _ROUNDING * scales[0] * np.linalg.norm(model.outputs[:, model.free], axis=1)
    errors[1:] += _slope_errors(model, spec, fine, in_fine[places], runs[1].inertial[:-1])
    if spec.keep and done < count:
        states |= last
    table = np.concatenate(readings)
    return AdaptiveTrajectory(
        times=np.r_[0.0, rows][: len(table)],
        readings=table,
        states=states,
        last=last,
        steps=int(in_fine[done]),
        error=float((errors / (scales + _TINY)).max(initial=_ROUNDING)),
        complete=done == count,
        scales=scales,
    )


def _largest(model: ReducedModel, states: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The largest norm of a state in M, and the largest size of each sensor's readings."""
    norms = np.linalg.norm(states[:, model.free], axis=1)
    return np.r_[norms.max(initial=0), abs(readings).max(axis=0, initial=0)]


def _slope_errors(
    model: ReducedModel,
    spec: AdaptiveRun,
    data: _Interpolant,
    places: np.ndarray,
    inertial: np.ndarray,
) -> np.ndarray:
    """What a flux reads of the factors' rounding, over the shortest interval that ends on a row.

    Both runs may share that error.
    """
    shortest = data.lengths[places - 1].min(initial=np.inf)
    sizes = abs(data.last).max(axis=0) * (data.first != data.last).any(axis=0)
    fastest = symbol(with_alpha(spec.alpha, model.other_orders), 1 / shortest)
    return np.finfo(float).eps * fastest * sizes @ abs(inertial)
