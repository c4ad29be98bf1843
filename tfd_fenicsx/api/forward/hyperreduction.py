"""Give a forward run a compiled or a hyper-reduced model, where it needs one and that pays."""

from dataclasses import replace

import numpy as np

from ...expressions.coefficient import Coefficient
from ...models.build import ModelBuilder
from ...models.reduction.error_estimate import NotReducible, ShiftRange, StateTolerance
from ...problem.parameters import curve
from ...stepping.grid import Grid

# On fewer unknowns, a step of the full model costs too little more than one of a hyper-reduced
# model.
_WORTHWHILE = 10_000
# The model's share of the tolerance of adaptive steps. It can be large, since training estimates
# the error of its previous round, which overstates that of the last.
_SHARE = 0.3
_ON_UNIFORM_STEPS = 1e-7  # the model's tolerance there
_BEST = 3e-9  # rounding in the model's samples keeps it from doing better
# The model is also trained on this many first uniform steps, whose states differ from the true
# solution's. Later ones are close to it.
_TRAINING_STEPS = 256


def for_uniform_steps(builder: ModelBuilder, grid: Grid, rho: np.ndarray) -> ModelBuilder:
    """The builder for uniform steps: hyper-reduced only if "reduced" was asked for."""
    if builder.is_small and builder.model == "full":
        span = ShiftRange.of(grid.alpha, grid.end, grid.step, rho.min(), rho.max())
        return replace(builder, model=builder.gathered(span))
    if not (builder.experiment.equation.training_reason and builder.model == "reduced"):
        return builder
    count = min(grid.steps, _TRAINING_STEPS)
    opening = replace(grid, end=grid.times[count], steps=count)
    return _hyper_reduced(
        builder, curve(grid.times[1:], rho), grid.end, grid.step, _ON_UNIFORM_STEPS, opening
    )


def for_adaptive_steps(
    builder: ModelBuilder, rho: Coefficient, end: float, shortest: float, tolerance: float
) -> ModelBuilder:
    """The builder for adaptive steps: with a compiled or a hyper-reduced model, where that pays."""
    if builder.is_small and builder.model == "full":
        span = ShiftRange.of(builder.alpha, end, shortest, 0, 0)
        return replace(builder, model=builder.gathered(span))
    wanted = _SHARE * tolerance
    pays = builder.automatic and wanted >= _BEST and builder.dofs >= _WORTHWHILE
    equation = builder.experiment.equation
    pays = pays and not equation.full_model_reason
    if equation.training_reason and (pays or builder.model == "reduced"):
        return _hyper_reduced(builder, rho, end, shortest, wanted)
    return builder


def _hyper_reduced(
    builder: ModelBuilder,
    rho: Coefficient,
    end: float,
    shortest: float,
    tolerance: float,
    opening: Grid | None = None,
) -> ModelBuilder:
    from ...models.hyperreduction.training import TrainingCase  # SciPy is slow to import

    case = TrainingCase(end, shortest, rho, builder.scope.values)
    cases = [case, case.perturbed(), *([replace(case, grid=opening)] if opening else [])]
    levels = rho(t=case.times)
    span = ShiftRange.of(builder.problem.alpha, end, shortest, levels.min(), levels.max())
    try:
        return replace(builder, model=builder.hyper_reduced(span, StateTolerance(tolerance), cases))
    except NotReducible as error:
        return builder.without_reduction(error)
