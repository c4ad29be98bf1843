"""Steps on a graded grid that does not depend on the solution.

Adaptive steps change with the model, which would spoil a difference quotient, or a comparison of
two bases. These do not. Runge-Kutta steps are accurate. BDF2 steps are rough, but their states are
smoother than Runge-Kutta stages, and so train a smaller basis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..problem.derivative import with_alpha
from .breakpoints import Segment
from .esdirk import Integrator, PotentialFunction, TrialStep
from .exponential_sum import exponential_sum
from .interface import Dynamics, Stage, StepTooLong, reservoirs_in
from .newton import ROUNDING, naming_time, solve_stage

# For Runge-Kutta steps, the accuracy of the exponential sum and Newton's last step are far below a
# difference's change. The sum reaches below the shortest step by the second factor.
_ACCURACY = 1e-7
_FINEST = 1e-4
# For BDF2 steps, they need only be well beyond the accuracy of the steps.
_ROUGH_SUM = 1e-2
_ROUGH_LAST_STEP = 1e-6
_STEEPEST = 2.4  # the ratio of steps up to which BDF2 is stable
_TABULATED = 200  # ages at which xi is tabulated, to invert it


@dataclass(frozen=True, eq=False)
class GradedSegment:
    """At least the `fewest` steps across a segment, uniform and no longer than 1 in

        xi = age / longest + per_fold log(1 + age / layer).

    The age counts from the segment's start. An infinite `layer` gives even steps. The solution is
    smooth in xi, even after a jump.
    """

    segment: Segment
    longest: float
    layer: float
    per_fold: float
    fewest: int

    def refined(self, factor: float) -> "GradedSegment":
        """The segment with about this factor more steps."""
        return replace(self, longest=self.longest / factor, per_fold=self.per_fold * factor)

    def xi(self, ages: np.ndarray) -> np.ndarray:
        return ages / self.longest + self.per_fold * np.log1p(ages / self.layer)

    @cached_property
    def ages(self) -> np.ndarray:
        """Zero, and then the end of each step."""
        length = self.segment.stop - self.segment.start
        ages = np.r_[0, np.geomspace(min(self.layer, length) / _TABULATED, length, _TABULATED)]
        xi = self.xi(ages)
        count = max(int(np.ceil(xi[-1])), self.fewest)
        return np.interp(np.linspace(0, xi[-1], count + 1), xi, ages)

    @property
    def times(self) -> np.ndarray:
        """The end of each step."""
        return (self.segment.start + self.ages[1:]).clip(self.segment.first, self.segment.stop)


def runge_kutta_steps(
    model: Dynamics, alpha: float, potential: PotentialFunction, grids: Sequence[GradedSegment]
) -> Iterator[TrialStep]:
    """Take the steps of all segments. One that has no solution raises a NumericalError."""
    finest = _FINEST * min(grid.ages[1] for grid in grids)
    orders = with_alpha(alpha, model.other_orders)
    exponentials = exponential_sum(orders, finest, grids[-1].segment.stop, _ACCURACY)
    integrator = Integrator(model, exponentials, potential, lambda shift: ROUNDING, _ACCURACY)
    for grid in grids:
        for start, stop in pairwise(grid.ages):
            tableau, size, times = grid.segment.step(start, stop)
            with naming_time(times.max):
                step = integrator.attempt(tableau, size, times)
                integrator.accept(step)
                if not np.isfinite(step.readings).all():
                    raise FloatingPointError
            yield step


def bdf2_steps(
    model: Dynamics, alpha: float, potential: PotentialFunction, grids: Sequence[GradedSegment]
) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
    """Each step's time, state, time derivative and readings, without the sensors' lags.

    If a step h is w times the one before, BDF2 is backward Euler over `h (1 + w) / (1 + 2 w)`, from
    the last value plus `w^2 / (1 + 2 w)` of its last change. Over a backward Euler step h, a term
    of the exponential sum with the time constant l becomes `(l v + change of u) / (l + h)`.
    """
    times = np.concatenate([grid.times for grid in grids])
    sizes = np.concatenate([np.diff(grid.ages) for grid in grids])
    opening = np.concatenate(
        [grid.segment.starts_at_jump & (grid.ages[:-1] == 0) for grid in grids]
    )
    ratios = np.r_[0, sizes[1:] / sizes[:-1]]
    ratios[opening | np.roll(opening, 1) | (ratios > _STEEPEST)] = 0  # these take backward Euler
    orders = with_alpha(alpha, model.other_orders)
    lags, masses = exponential_sum(orders, sizes.min(), times[-1], _ROUGH_SUM)
    force = model.forcing_function(times)
    state = model.initial
    last_state = state
    values = np.zeros((lags.size, state.size))
    last_values = values
    for n, (size, w, rho) in enumerate(zip(sizes, ratios, potential(times), strict=True)):
        onwards = w**2 / (1 + 2 * w)
        span = size * (1 + w) / (1 + 2 * w)
        start = state + onwards * (state - last_state)
        kept = lags[:, None] * (values + onwards * (values - last_values))
        weights = masses / (lags + span)
        stage = Stage(
            shift=weights.sum() + rho,
            history=weights.sum() * start - weights @ kept,
            rho=rho,
            guess=state,
            accuracy=ROUNDING,
            last_step=_ROUGH_LAST_STEP,
            storage_shift=1 / span,
            stored=model.volumes * reservoirs_in(model, start) / span,
        )
        if stage.shift <= 0:
            raise StepTooLong("the potential is too far below zero")
        last_state = state
        last_values = values
        state, forcing = solve_stage(model, force(n, None), stage)
        values = (kept + (state - start)) / (lags + span)[:, None]
        derivative = stage.shift * state - stage.history
        yield times[n], state, derivative, forcing.read(state, derivative)
