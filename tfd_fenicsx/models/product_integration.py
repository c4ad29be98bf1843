"""Meet a tolerance without Runge-Kutta steps, for a linear reduced model and a constant potential.

The factors of the data are interpolated by parabolas, and `convolution_integral` gives the exact
response to that. Constants, jumps, ramps and tables lose nothing by it. Other factors get more
nodes where they need them. A second run has a finer contour and halved intervals. It is the
result, and the whole difference between the two is the estimate of its error.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ..errors import InputError
from ..expressions.coefficient import unit
from ..expressions.discontinuities import Events
from ..problem.derivative import symbol
from ..runtime.watch import tick
from ..stepping.adaptive import AdaptiveRun, AdaptiveTrajectory
from ..stepping.breakpoints import FINEST
from ..stepping.compiled.pieces import Functions, Intervals, apart
from ..stepping.interface import Dynamics
from .common import factor_table
from .convolution_integral import ParabolicInput, Transfer
from .reduced_order import ReducedModel

# The spacings on the two runs' contours, for errors of about 1e-12 and 1e-14.
_SPACINGS = 0.17, 0.145
# Without listed times, there are this many rows in each decade after a jump: enough for a curve.
_ROWS_PER_DECADE = 6
# A factor may leave its parabolas by this share of the tolerance.
_FACTOR_SHARE = 0.5
# Bisection may add this many nodes for each sample of the data's search. More would follow noise.
_MOST_ADDED = 16
# On intervals below this share of the run, the contour's points could overflow.
_SHORTEST = 1e-60
# Differences below this share of a factor, or of what a sensor could read of the field, are noise.
_ROUNDING = 1e-12
_TINY = 1e-300


def integrate_by_products(
    model: Dynamics, spec: AdaptiveRun, searches: Sequence[Events], label: str | None = None
) -> AdaptiveTrajectory | None:
    """The run for a constant potential, or None if it takes adaptive steps to meet the tolerance.

    `searches` has the events of each function of time in the data.
    """
    if type(model) is not ReducedModel or model.dense:
        return None
    end = spec.schedule.end
    rho = float(spec.potential(np.array([end]))[0])
    transfer = Transfer(model.with_states(sensors=True), spec.alpha, rho)
    if not transfer.serves(end, growth=0):
        return None
    # The data may be singular at a node, where steps never evaluate it.
    with np.errstate(all="ignore"), suppress(InputError):
        path = _Runs(model, spec, transfer).result(searches, label)
        if path and (path.error <= spec.tolerance or not path.complete):
            return path
    return None


def _curve_times(spec: AdaptiveRun) -> np.ndarray:
    """Sorted times that draw the solution: even ones, and after each jump a geometric series."""
    schedule = spec.schedule
    step = spec.longest / 2
    even = np.linspace(0, schedule.end, round(schedule.end / step) + 1)
    # The series ends where its gaps are as wide as the even ones.
    ratio = 10 ** (1 / _ROWS_PER_DECADE)
    ages = np.exp(np.arange(*np.log([FINEST * schedule.end, step / (ratio - 1), ratio])))
    jumps = schedule.breaks[schedule.starts_at_jump, 0]
    later = (jumps[:, None] + ages)[ages < np.diff(jumps, append=even[-1])[:, None]]
    return np.sort(np.r_[even, later])


def _intervals(
    functions: Functions, spec: AdaptiveRun, searches: Sequence[Events]
) -> Intervals | None:
    """Intervals on which parabolas follow the `functions`, unless that takes too many."""
    schedule = spec.schedule
    end = schedule.end
    times = np.concatenate([[end], schedule.asked, *(events.rows for events in searches)])
    if not spec.listed:
        gap = FINEST * end / 4
        drawn = _curve_times(spec)
        drawn = drawn[np.diff(drawn, prepend=0) > gap]
        times = np.r_[times, apart(drawn, np.union1d(times, schedule.breaks[:, 0]), gap)]
    intervals = Intervals(schedule.breaks, np.minimum(times[times > 0], end))
    samples = np.unique(
        np.concatenate([[FINEST * end, end], *(events.times for events in searches)])
    )
    samples = samples[(samples >= FINEST * end) & (samples <= end)]
    tolerance = _FACTOR_SHARE * spec.tolerance
    return intervals.bisected(functions, samples, tolerance, _MOST_ADDED * samples.size)


def _rows(intervals: Intervals, spec: AdaptiveRun) -> np.ndarray:
    """The times to report, after t = 0: without a list, also the nodes not just after a jump."""
    schedule = spec.schedule
    rows = schedule.asked[schedule.asked > 0]
    if spec.listed:
        return rows
    times = intervals.nodes[1:, 0]
    jumps = schedule.breaks[schedule.starts_at_jump, 0]
    ages = times - jumps[np.searchsorted(jumps, times * (1 - _ROUNDING)) - 1]
    unasked = ages > FINEST * schedule.end / 2
    unasked[intervals.places(rows) - 1] = False
    return np.union1d(rows, times[unasked])


class _Runs:
    """The two runs of a model. The `transfer` function gives its state, and then its readings."""

    def __init__(self, model: ReducedModel, spec: AdaptiveRun, transfer: Transfer) -> None:
        self._model = model
        self._spec = spec
        self._transfer = transfer
        # The first function is the constant. It serves the initial state and the steady factors.
        acting = model.loads.any(axis=1) | model.direct.any(axis=1)
        steady = np.array([factor.steady for factor in model.factors])
        self._varying = np.flatnonzero(acting & ~steady)
        constants = [factor.scalar({}) if factor.steady else 0 for factor in model.factors]
        self._amounts = np.vstack([constants, np.eye(steady.size)[self._varying]])
        factors = [unit("initial"), *(model.factors[index] for index in self._varying)]
        self._functions = partial(factor_table, factors)

    def _responses(
        self, intervals: Intervals, rows: np.ndarray, spacing: float
    ) -> Iterator[np.ndarray]:
        """The state and the readings at the `rows`, a few at a time."""
        data = ParabolicInput(intervals, intervals.places(rows), spacing, growth=0, reused=False)
        values = intervals.values(self._functions)
        return data.responses(values, self._transfer, self._amounts, initial=True)

    def result(self, searches: Sequence[Events], label: str | None) -> AdaptiveTrajectory | None:
        """The fine run, with its error; None if parabolas cannot follow the factors."""
        model = self._model
        spec = self._spec
        coarse = _intervals(self._functions, spec, searches)
        if coarse is None or coarse.lengths.min() < _SHORTEST * spec.schedule.end:
            return None
        first, middle, last = coarse.values(self._functions)
        curved = abs(middle - (first + last) / 2) > _ROUNDING * abs(middle).max(axis=0)
        fine = Intervals(coarse.nodes, coarse.points[1, curved.any(axis=1)])
        rows = _rows(coarse, spec)
        kept_times = spec.schedule.asked[sorted(spec.keep)]
        kept = {0.0: model.initial} if 0 in kept_times else {}
        latest = {0.0: model.initial}
        readings = [model.initial_readings[None]]
        # A flux at t = 0 may be a spike of the mesh's making.
        start = np.r_[model.initial, model.initial_readings * (not model.needs_time_derivative)]
        scales = self._largest(start[None])
        errors = np.zeros(scales.size)
        # The runs go side by side, since all their states could fill the memory.
        coarse_parts = self._responses(coarse, rows, _SPACINGS[0])
        waiting = np.empty((0, start.size))
        done = 0
        for part in filter(len, self._responses(fine, rows, _SPACINGS[1])):
            if tick(model.comm, label, done, rows.size):
                break
            while len(waiting) < len(part):
                waiting = np.vstack([waiting, next(coarse_parts)])
            compared, waiting = np.split(waiting, [len(part)])
            scales = np.maximum(scales, self._largest(part))
            errors = np.maximum(errors, self._largest(part - compared))
            states, read = np.hsplit(part, [model.initial.size])
            readings.append(read.copy())
            times = rows[done : done + len(part)]
            wanted = np.isin(times, kept_times)
            kept |= zip(times[wanted].tolist(), states[wanted], strict=True)
            latest = {float(times[-1]): states[-1]}
            done += len(part)
        errors[1:] -= _ROUNDING * scales[0] * np.linalg.norm(model.outputs[:, model.free], axis=1)
        errors[1:] += self._slope_errors(fine, rows, (first != last).any(axis=0) * abs(last).max(0))
        complete = done == rows.size
        times = np.r_[0.0, rows[:done]]
        return AdaptiveTrajectory(
            times=times,
            readings=np.concatenate(readings),
            states=kept | latest if spec.keep and not complete else kept,
            last=latest,
            steps=len(fine) if complete else int(fine.places(times[-1])),
            error=float((errors / (scales + _TINY)).max(initial=_ROUNDING)),
            complete=complete,
            scales=scales,
        )

    def _largest(self, responses: np.ndarray) -> np.ndarray:
        """The largest norm of a state in M, and the largest size of each sensor's readings."""
        model = self._model
        norms = np.linalg.norm(responses[:, model.free], axis=1)
        return np.r_[norms.max(), abs(responses[:, model.initial.size :]).max(axis=0)]

    def _slope_errors(
        self, intervals: Intervals, rows: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """What a flux reads of the rounding in functions of these `sizes`. Both runs may share it.

        It is largest over the shortest interval that ends on a row.
        """
        model = self._model
        shortest = intervals.lengths[intervals.places(rows) - 1].min()
        lifts = model.loads[self._varying, model.prescribed]
        inertial = lifts @ model.derivative_outputs[:, model.prescribed].T
        fastest = symbol(self._transfer.orders, 1 / shortest)
        return 8 * np.finfo(float).eps * fastest * sizes[1:] @ abs(inertial)
