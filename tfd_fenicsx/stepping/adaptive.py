"""Adaptive steps, chosen to meet a tolerance.

Two runs advance side by side. The coarse one chooses each step by its embedded error. The fine one
follows in halves of those steps, or in the pieces between the times asked for, and is the result.
Their difference shows the whole error, with all that has built up (Richardson). If that is too
large, both start again with shorter steps.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import NumericalError
from ..problem.derivative import Orders, symbol, with_alpha
from ..runtime.watch import tick
from .breakpoints import Schedule
from .error_control import Controller, ErrorNorm, SegmentCursor
from .esdirk import CANCELLED, DIAGONAL, Integrator, PotentialFunction, TrialStep
from .exponential_sum import ExponentialSum, exponential_sum
from .interface import Accuracy, Dynamics, StepTooLong
from .newton import ROUNDING, naming_time

# Halving the steps divides the error by 8 to 16, so the fine run's is under 1/7 of the difference.
_RICHARDSON = 7
# A coarse step's embedded error may be `_LOCAL * tolerance^_LOCAL_POWER`. More steps build up more
# error, hence the power. Both are fitted so that one pass mostly ends near half the tolerance.
_LOCAL = 3.5
_LOCAL_POWER = 1.08
# Shares of the tolerance for a linear solve, whose errors build up, and for Newton's last step,
# which leaves a far smaller error than itself.
_LINEAR_SHARE = 1e-6
_NEWTON_SHARE = 1e-2
_EPSILON = 1e-16  # no solve is asked for more
# A nonlinear source mixes time scales, so the exponential terms must reach this much further.
_NONLINEAR_FINEST = 1e-4
_MOST_PASSES = 5
# A further pass aims at this share of the tolerance, and tightens by no more than the second.
_AIM = 0.3
_MOST_TIGHTENING = 1e-3
# A step this much shorter than the time since the last break has met a jump that was not foreseen.
_STALLED = 1e-10
_MOST_SURPRISES = 100  # such jumps in a run
_SHORTEST = 1e-60  # step, as a share of the run
_MOST_STEPS = 500_000
_PROGRESS = 1000  # parts of the progress bar


class ToleranceError(NumericalError):
    """The tolerance cannot be met."""


@dataclass(frozen=True, eq=False)
class AdaptiveRun:
    """A run to make.

    Attributes:
        listed: whether results are wanted only at the schedule's times, or at the steps too.
        keep: the places among the schedule's times at which to save the state.
        longest: the longest coarse step.
    """

    alpha: float
    potential: PotentialFunction
    schedule: Schedule
    tolerance: float
    longest: float
    listed: bool = False
    keep: Collection[int] = ()


@dataclass(frozen=True, eq=False)
class AdaptiveTrajectory:
    """The `readings` at `times`, and the kept `states` by time. Ctrl-C leaves them short.

    `last` holds the latest state, by its time. `error` is the estimate of the largest relative
    error, and `steps` counts the fine run's. `scales` are the sizes that it is relative to: the
    field's norm in M, and each sensor's.
    """

    times: np.ndarray
    readings: np.ndarray
    states: dict[float, np.ndarray]
    last: dict[float, np.ndarray]
    steps: int
    error: float
    complete: bool
    scales: np.ndarray


def integrate_adaptive(
    model: Dynamics, spec: AdaptiveRun, label: str | None = None
) -> AdaptiveTrajectory:
    """Solve to the run's tolerance, or raise a ToleranceError that says why not."""
    schedule = spec.schedule
    tolerance = spec.tolerance
    orders = with_alpha(spec.alpha, model.other_orders)
    finest = schedule.finest * (_NONLINEAR_FINEST if model.nonlinear else 1)
    exponentials = exponential_sum(orders, finest, schedule.end, tolerance)
    slowest = symbol(orders, 1 / schedule.end)
    accuracy = partial(_accuracy, tolerance, slowest if model.needs_time_derivative else np.inf)
    edges = np.r_[schedule.breaks[:, 0], schedule.end]
    norm = ErrorNorm(model, accuracy, spec.potential, edges, slowest)
    strictness = 1.0
    last_error = np.inf
    failed = False
    for _ in range(_MOST_PASSES):
        attempt = _Pass(model, spec, exponentials, norm, accuracy, strictness)
        finished = attempt.run(label)
        if finished is None and failed:
            cause = f" ({attempt.cause})" if attempt.cause else ""
            raise ToleranceError(
                f"The solution blew up at t = {attempt.time:.6g}, or the data is singular there: "
                f"no step is short enough to meet the tolerance{cause}. Use an earlier end."
            )
        if finished is None:  # the fine run cannot go back, so try once more from 0
            strictness *= _AIM**2
            failed = True
            continue
        path = finished
        if path.error <= tolerance or not path.complete:
            return path
        if path.error > last_error / 2 and strictness < _AIM**4:  # shorter steps do not help
            break
        strictness *= max(_AIM * tolerance / path.error, _MOST_TIGHTENING)
        last_error = path.error
    reason = f"after {path.steps:,} steps the estimated error is still {path.error:.1e}"
    raise _unmet(tolerance, reason, "an earlier end")


def steps_for_growth(orders: Orders, times: np.ndarray, rho: np.ndarray) -> float:
    """The number of steps that keeps their shift above what a negative potential takes."""
    needed = np.maximum(-rho, 0) / CANCELLED
    with np.errstate(over="ignore"):
        rates = [(needed / b) ** (1 / order) for order, b, lag in orders if b and not lag]
    return DIAGONAL * float(np.trapezoid(np.min(rates, axis=0), times))


def _unmet(tolerance: float, reason: str, remedy: str = "give a number of steps") -> ToleranceError:
    return ToleranceError(
        f"The tolerance of {tolerance:.3g} cannot be met: {reason}. Ask for a larger tolerance, "
        f"or {remedy}."
    )


def _accuracy(tolerance: float, slowest: float, shift: float) -> float:
    """A linear solve's accuracy. A flux magnifies its error by the shift over the `slowest`."""
    accuracy = max(_LINEAR_SHARE * tolerance, ROUNDING)
    return max(accuracy * slowest / shift, _EPSILON) if shift > slowest else accuracy


class _Pass:
    """The coarse and the fine run. `strictness` scales the error that a step is allowed.

    `time` is the end of the step being tried, and `cause` says why it had no solution, if so.
    """

    def __init__(
        self,
        model: Dynamics,
        spec: AdaptiveRun,
        exponentials: ExponentialSum,
        norm: ErrorNorm,
        accuracy: Accuracy,
        strictness: float,
    ) -> None:
        self._model = model
        self._spec = spec
        self._norm = norm
        last_step = max(_NEWTON_SHARE * spec.tolerance * strictness, 10 * accuracy(0))
        self._coarse = Integrator(model, exponentials, spec.potential, accuracy, last_step)
        self._fine = Integrator(model, exponentials, spec.potential, accuracy, last_step)
        self._allowed = _LOCAL * spec.tolerance**_LOCAL_POWER * strictness
        self._control = Controller(spec.longest * strictness**0.25)
        self._fading = 1 - max(term.order for term in with_alpha(spec.alpha, model.other_orders))
        self._cursor = partial(
            SegmentCursor,
            schedule=spec.schedule,
            listed=spec.listed,
            reads_flux=model.needs_time_derivative,
        )
        self._rows = {0.0: model.initial_readings}
        self._states = {0.0: model.initial} if 0 in spec.keep and not spec.schedule.asked[0] else {}
        self._taken = 0
        self._tried = 0
        self._surprises = 0
        self._last_jump = 0.0
        self._reached = 0.0  # by the fine run
        self.time = 0.0
        self.cause = ""

    def run(self, label: str | None) -> AdaptiveTrajectory | None:
        """The results; or None if the steps cannot go on."""
        spec = self._spec
        self._norm.restart()
        with naming_time(lambda: self.time):
            try:
                complete = not any(self._is_stopped(label) for _ in self._steps())
            except StepTooLong as failure:
                self.cause = str(failure)
                return None
        last = {self._reached: self._fine.state}
        states = self._states | last if spec.keep and not complete else self._states
        error = self._norm.conclude(spec.tolerance) / _RICHARDSON
        times = np.array(list(self._rows))
        readings = np.array(list(self._rows.values()))
        return AdaptiveTrajectory(
            times, readings, states, last, self._taken, error, complete, self._norm.scales
        )

    def _is_stopped(self, label: str | None) -> bool:
        done = int(_PROGRESS * self._reached / self._spec.schedule.end)
        return tick(self._model.comm, label, done, _PROGRESS)

    def _steps(self) -> Iterator[None]:
        """Take all the steps, and yield before each, so that Ctrl-C is heard."""
        control = self._control
        for segment in self._spec.schedule.segments():
            cursor = self._cursor(segment, size=control.size)
            if segment.starts_at_jump:
                self._last_jump = segment.start
                control.open(cursor.first_guess)
            while cursor.now < cursor.length:
                if control.size < _STALLED * cursor.now:
                    cursor = self._reopen(cursor)
                yield
                target = cursor.target(control.size)
                trial = self._choose(cursor, target)
                if trial is not None:
                    yield from self._refine(cursor, target, trial)
                    cursor.move(target)

    def _choose(self, cursor: SegmentCursor, target: float) -> TrialStep | None:
        """Try a coarse step, and take it if its error allows."""
        size = target - cursor.now
        self.time = cursor.segment.start + target
        self._tried += 1
        if self._tried > _MOST_STEPS + _MOST_SURPRISES * len(self._spec.schedule.breaks):
            raise _unmet(self._spec.tolerance, f"{self._tried - 1:,} steps have not sufficed")
        if size < _SHORTEST * self._spec.schedule.end:
            raise StepTooLong(self.cause)
        try:
            trial = self._coarse.attempt(*cursor.segment.step(cursor.now, target))
            error = self._norm.relative(trial, self._coarse.error(trial), cursor.past_spike)
        except (StepTooLong, FloatingPointError) as failure:
            error = np.inf
            self.cause = str(failure)
        # An error made over a short time h has faded by (h / d)^(1 - alpha) a time d later.
        error *= (size / max(cursor.decay_time, size)) ** self._fading / self._allowed
        if not error <= 1:
            self._control.reject(size, error if error < np.inf else np.inf)
            return None
        self._control.accept(size, error, cursor.segment.start - self._last_jump + cursor.now)
        self._coarse.accept(trial)
        self.cause = ""
        return trial

    def _refine(self, cursor: SegmentCursor, target: float, coarse: TrialStep) -> Iterator[None]:
        """Follow a coarse step with the fine run, record its results, and compare the two."""
        segment = cursor.segment
        settled = target >= cursor.quiet and not cursor.opening
        for start, stop in cursor.pieces(target):
            yield
            try:
                fine = self._fine.attempt(*segment.step(start, stop))
            except FloatingPointError:
                raise StepTooLong("it is no longer finite") from None
            self._fine.accept(fine)
            self._taken += 1
            self._reached = segment.stop if stop == cursor.length else segment.start + stop
            # Within the first step after a break, the error may be larger than at its end.
            sound = settled and (stop == target or (cursor.now > 0 and cursor.now >= cursor.quiet))
            reported = self._record(cursor, cursor.between(start, stop), fine, sound)
        if settled:
            self._norm.compare(coarse, fine, reported)

    def _record(self, cursor: SegmentCursor, places: range, fine: TrialStep, sound: bool) -> bool:
        """Keep what is wanted of a fine step, and say whether that was anything.

        A step that ends on none of the times asked for gives a row only if its error is `sound`.
        """
        spec = self._spec
        for place in cursor.segment.asked[places.start : places.stop]:
            time = float(spec.schedule.asked[place])
            self._rows[time] = fine.readings
            if place in spec.keep:
                self._states[time] = fine.state
        unasked = sound and not spec.listed and not places
        if unasked and self._reached > next(reversed(self._rows)):
            self._rows[self._reached] = fine.readings
        return unasked or bool(places)

    def _reopen(self, cursor: SegmentCursor) -> SegmentCursor:
        """Treat the place where the steps have stalled as a jump."""
        rest = cursor.rest()
        self._surprises += 1
        if not cursor.segment.start < rest.start < rest.stop:
            raise StepTooLong(self.cause)
        if self._surprises > _MOST_SURPRISES:
            raise _unmet(
                self._spec.tolerance,
                "the data keeps jumping at times that could not be foreseen, as when a source with "
                "a sharp edge moves across the cells (smooth that edge)",
            )
        self._last_jump = rest.start
        return self._cursor(rest, size=self._control.size)
