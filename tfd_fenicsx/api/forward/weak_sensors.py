"""Hold a reduced model to the tolerance at sensors that read far less than the field.

A basis is accurate relative to the whole field, but the tolerance holds for each sensor relative
to its own size. That size is known only after a run. So where a sensor turns out to be weak, the
run is repeated in the most accurate basis, and the two are compared. If they differ too much, the
full model runs, or there is a warning.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import Note, TfdError
from ...models.build import BEST_REDUCTION, ModelBuilder
from ...models.full_order import FullModel
from ...models.reduction.reductor import Reduction
from ...problem.sensors import calibration
from ...stepping.error_control import without_offsets
from ..results.result import Solution
from .timing import Timing

# The basis's error is estimated in the Laplace domain. In time, at a front, it is a few times that.
_IN_TIME = 5
# A sensor is weak if it reads between these shares of the field. Less is zero but for rounding.
_STRONG = 0.05
_ROUNDING = 1e-13
_UNCHANGED = 1e-10  # of a reading: a smaller change is the rounding of a reduced model
# The most accurate basis leaves at most this share of the first one's error; 0.02 was the worst.
_REMAINING = 0.1
# Up to this many dofs times steps, the full model takes a few seconds at most.
_AFFORDABLE = 2e6


class Attempt(NamedTuple):
    """A forward run. `sizes` has the field's largest norm in M, then each sensor's top reading."""

    solution: Solution
    model: FullModel | Reduction
    sizes: np.ndarray


type Runner = Callable[[ModelBuilder, Timing], Attempt]


def for_every_sensor(run: Runner, builder: ModelBuilder, timing: Timing) -> Solution:
    """The solution, with each sensor within the tolerance of its own size or named in a warning.

    Collective.
    """
    attempt = run(builder, timing)
    solution, model, _ = attempt
    linear = not builder.experiment.equation.training_reason
    if timing.trial or solution.partial or not (isinstance(model, Reduction) and linear):
        return solution
    errors = _error_bounds(attempt, timing)
    weak = errors > timing.tolerance
    if weak.any() and builder.model == "reduced" and model.tolerance * _REMAINING > BEST_REDUCTION:
        with suppress(TfdError):  # the linear solves may not be accurate enough for that basis
            best_builder = replace(builder, model=builder.reduced(model.span, BEST_REDUCTION))
            best = run(best_builder, replace(timing, times=solution.times))
            if best.solution.partial:
                return best.solution
            changes = abs(best.solution.readings - solution.readings).max(axis=0)
            scales = _scales(best, timing)
            changes /= np.where(scales > 0, scales, np.inf)
            errors = np.minimum(_REMAINING * changes, _error_bounds(best, timing)) * weak
            solution = best.solution
    if errors.max(initial=0) <= timing.tolerance:
        return solution
    if builder.automatic and builder.dofs * solution.steps <= _AFFORDABLE:
        return run(replace(builder, model="full"), timing).solution
    notes = [
        Note(
            "reduction",
            f"The readings of {sensor.label} are small beside the field, so the reduced model may "
            f'be off by {error:.0e} of their size. Use model = "full".',
        )
        for sensor, error in zip(builder.sensors, errors, strict=True)
        if error > timing.tolerance
    ]
    return replace(solution, warnings=(*solution.warnings, *notes))


def _scales(attempt: Attempt, timing: Timing) -> np.ndarray:
    """The size of each sensor's readings, to which the tolerance is relative."""
    readings = attempt.solution.readings
    changes = abs(readings - attempt.model.model.initial_readings).max(axis=0, initial=0)
    sizes = attempt.sizes[1:]
    # A reading that stays as it began has no variation to be accurate in.
    constant = changes <= _UNCHANGED * sizes
    return np.where(constant, sizes, without_offsets(sizes, changes, timing.tolerance))


def _error_bounds(attempt: Attempt, timing: Timing) -> np.ndarray:
    """What the basis's tolerance allows at each weak sensor, relative to its size; otherwise 0."""
    _, model, sizes = attempt
    assert isinstance(model, Reduction)
    gains, offsets = calibration(model.experiment.sensors, {})
    units = np.where(gains != 0, abs(gains), 1) * model.sensitivity
    # The basis measures the field by its mean square, or by the largest reading.
    largest = ((sizes[1:] - abs(offsets)) / units).max(initial=0)
    field = max(sizes[0] / np.sqrt(model.estimator.measure), largest)
    if not field:
        return np.zeros(units.size)
    shares = _scales(attempt, timing) / (units * field)
    weak = (shares > _ROUNDING) & (shares < _STRONG)
    return _IN_TIME * model.tolerance / np.where(weak, shares, np.inf)
