"""Runge-Kutta steps on a graded grid that does not depend on the solution.

Adaptive steps change with the parameters, which would spoil a difference quotient. These do not.
In a segment they are uniform in

    xi = age / end + GRADING log(1 + age / layer),

where the logarithm is there only after a jump, and the age counts from the segment's start. The
solution is smooth in xi, so a cubic spline carries it from the steps to the times asked for.
"""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from ..errors import Interrupted, NumericalError
from ..problem.derivative import with_alpha
from .breakpoints import Schedule, Segment
from .esdirk import ESDIRK4, SDIRK4, Integrator, PotentialFunction
from .exponential_sum import exponential_sum
from .interface import Dynamics, StepTooLong
from .uniform import ROUNDING, advance

# A factor of e in the age gets this share of the steps that the whole run would get without jumps.
_GRADING = 0.12
# The first time asked for lies this many layers after its jump, where the first step's error is
# gone.
_LAYERS = 16
_FEWEST_STEPS = 3  # in a segment, for its spline
# The accuracy of the exponential sum and Newton's last step: far below a difference's change.
_EXPONENTIALS = 1e-7
_LAST_STEP = 1e-7
_FINEST = 1e-4  # the sum reaches this far below the shortest step
_TABULATED = 200  # ages at which xi is tabulated, to invert it


class _SegmentGrid:
    """The `ages` at which a segment's steps end, after a first zero."""

    def __init__(self, schedule: Schedule, segment: Segment, steps: float) -> None:
        self.segment = segment
        self.asked = schedule.offsets(segment)
        self._end = schedule.end
        length = segment.stop - segment.start
        self._layer = self.asked.min(initial=length) / _LAYERS if segment.starts_at_jump else np.inf
        ages = np.r_[0, np.geomspace(min(self._layer, length) / _TABULATED, length, _TABULATED)]
        count = max(int(np.ceil(steps * self.xi(ages)[-1])), _FEWEST_STEPS)
        self.ages = np.interp(np.linspace(0, self.xi(ages)[-1], count + 1), self.xi(ages), ages)

    def xi(self, ages: np.ndarray) -> np.ndarray:
        return ages / self._end + _GRADING * np.log1p(ages / self._layer)


class _GradedSteps:
    """A `Stepper` that fills `readings`, with a row for each of the schedule's times.

    It also fills `states`, for the places in `keep`.
    """

    def __init__(
        self,
        model: Dynamics,
        integrator: Integrator,
        schedule: Schedule,
        grids: list[_SegmentGrid],
        keep: Collection[int],
    ) -> None:
        self._integrator = integrator
        self._grids = grids
        self.time = 0.0
        self._places = np.arange(schedule.asked.size)
        self._keep = list(keep)
        self.states: dict[int, np.ndarray] = {}
        self.readings = np.tile(model.initial_readings, (schedule.asked.size, 1))

    def steps(self) -> Iterator[tuple[int, int]]:
        for grid in self._grids:
            segment = grid.segment
            rows = []
            states = []
            places = self._places[segment.asked]
            kept = np.isin(places, self._keep)
            for start, size in zip(grid.ages, np.diff(grid.ages), strict=False):
                yield 0, 1
                self.time = segment.start + start + size
                tableau = SDIRK4 if segment.starts_at_jump and start == 0 else ESDIRK4
                times = segment.start + (start + size * tableau.nodes)
                try:
                    step = self._integrator.attempt(
                        tableau, size, times.clip(segment.first, segment.stop)
                    )
                except StepTooLong as failure:
                    raise NumericalError(f"{failure}.") from None
                self._integrator.accept(step)
                rows.append(step.readings)
                states += [step.state.copy()] if kept.any() else []
            if not np.isfinite(rows).all():
                raise FloatingPointError
            nodes = grid.xi(grid.ages[1:])
            asked = grid.xi(grid.asked)
            self.readings[segment.asked] = CubicSpline(nodes, rows)(asked)
            if kept.any():
                weights = CubicSpline(nodes, np.eye(nodes.size))(asked[kept])
                self.states |= zip(places[kept].tolist(), weights @ np.array(states), strict=True)


def integrate_graded(
    model: Dynamics,
    alpha: float,
    potential: PotentialFunction,
    schedule: Schedule,
    steps: float,
    keep: Collection[int] = (),
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The readings at the schedule's times, from `steps` for each unit of xi.

    With them come the states at those of these times whose places are in `keep`.
    """
    grids = [_SegmentGrid(schedule, segment, steps) for segment in schedule.segments()]
    finest = _FINEST * min(grid.ages[1] for grid in grids)
    orders = with_alpha(alpha, model.other_orders)
    memory = exponential_sum(orders, finest, schedule.end, _EXPONENTIALS)

    def accuracy(shift: float) -> float:
        return ROUNDING

    stepper = _GradedSteps(
        model, Integrator(model, memory, potential, accuracy, _LAST_STEP), schedule, grids, keep
    )
    if not advance(stepper, model.comm, None):
        raise Interrupted
    return stepper.readings, stepper.states
