"""Whether a fit's mesh needs checking, and the model of one degree higher that checks it."""

from dataclasses import replace

import numpy as np

from ...errors import Note
from ...expressions.formula import Values
from ...inverse.forward.forward_map import COARSE, Iterate
from ...inverse.forward.reduced_map import ReducedForwardMap
from ...inverse.forward.time_grids import CELLS
from ...models.build import ModelBuilder
from ...models.common import factor_table
from ...models.hyperreduction.greedy import HyperReduction
from ...models.reduction.error_estimate import ShiftRange
from ...models.reduction.failure import NotReducible
from ...models.reduction.reductor import Reduction
from ...models.reduction.tolerances import StateTolerance
from ...stepping.grid import Grid

# The bound on the mesh's error, over the noise, below which it cannot matter; and above which it is
# worth a warning even if it cannot be measured.
_HARMLESS = 0.1
_ALARMING = 2.0
_TYPICAL_READINGS = 256  # more than these average their noise away, but not the mesh's error
# The most unknowns, by dimension, that the check may spend on a finer model.
_AFFORDABLE = {1: 1e6, 2: 2e5, 3: 1e5}
_TOLERANCE = 1e-7  # of that model: a tenth of the least noise


def error_bound(
    forward: ReducedForwardMap, iterate: Iterate, deviations: np.ndarray, reduction: Reduction
) -> float:
    """A cheap bound on the mesh's error at the sensors, over the noise's `deviations`.

    A mode of rate lambda has a relative error of about `(lambda h^2 / D)^((degree + 1) / 2)`. What
    a Dirichlet boundary holds in a mode at rest is left out: it is large in fast modes only because
    the modes vanish on that boundary, and the prescribed field cancels it.
    """
    model = forward.model(iterate)
    observations = forward.observations
    # The bound holds neither for coupled modes nor along a profile, so those are always checked.
    if model.has_flow or model.volumes.size or forward.data.profiles:
        return _ALARMING
    potential = forward.potential(iterate)
    steps = int(CELLS * forward.coarsened(iterate, COARSE))
    grid = Grid(iterate.alpha, observations.end, steps, "bdf2")
    states = forward.response.path(model, potential, grid, range(2, steps, 8)).states
    of_lifts = model.loads[:, model.prescribed].any(axis=1)
    factors = factor_table(model.factors, grid.times[list(states)]) * of_lifts
    held = factors @ model.loads[:, model.free] / model.rates.clip(grid.end**-grid.alpha)
    modes = np.array(list(states.values()))[:, model.free] - held
    # `cell_rate` belongs to the reduction's own diffusivity, and so do its rates.
    rates = reduction.rates if reduction.rates.size == model.rates.size else model.rates
    errors = np.minimum(rates / reduction.cell_rate, 1) ** ((reduction.problem.degree + 1) / 2)
    bound = abs(modes * errors) @ abs(model.mode_outputs).T
    noise = [np.median(deviations[series.rows]) for series in observations.series]
    readings = max(len(observations) / _TYPICAL_READINGS, 1)
    return float(np.sqrt(np.mean((bound / noise) ** 2) * readings))


def affordable(builder: ModelBuilder) -> bool:
    """Whether the check may solve with elements of one degree higher."""
    finer = replace(builder, degree=builder.degree + 1)
    return finer.dofs <= _AFFORDABLE[builder.problem.mesh.topology.dim]


def finer_model(
    builder: ModelBuilder,
    reduction: Reduction,
    values: Values,
    span: ShiftRange,
    error_bound: float,
) -> Reduction | None:
    """The reduction with elements of one degree higher; None if needless or dear. Collective."""
    if error_bound < _HARMLESS or not affordable(builder):
        return None
    degree = builder.degree + 1
    used = {name: values[name] for name in reduction.experiment.used | reduction.experiment.curves}
    if isinstance(reduction, HyperReduction):
        return _finer_hyper_reduction(replace(builder, degree=degree, values=used), reduction, span)
    made_for, finer = reduction.finer.pop() if reduction.finer else (None, None)
    if finer is None or made_for != used or finer.estimate(span) > finer.goal.spare * _TOLERANCE:
        try:
            builder = replace(builder, model="reduced", degree=degree, values=used)
            finer = builder.reduced(span, _TOLERANCE)
        except NotReducible:
            return None
    reduction.finer.append((used, finer))
    return finer


def _finer_hyper_reduction(
    builder: ModelBuilder, reduction: HyperReduction, span: ShiftRange
) -> Reduction | None:
    """A finer hyper-reduction, trained on the fit's last training case at the final values."""
    goal = reduction.goal if reduction.tolerance > _TOLERANCE else StateTolerance(_TOLERANCE)
    try:
        case = replace(reduction.case, values={**reduction.case.values, **builder.values})
        return builder.hyper_reduced(span, goal, [case])
    except NotReducible:
        return None


def unchecked_notes(error_bound: float) -> list[Note]:
    if error_bound <= _ALARMING:
        return []
    return [
        Note(
            "coarse-mesh",
            "The mesh may be too coarse for the data's precision, and the band leaves its error "
            "out. Compare with a finer mesh or a higher degree.",
        )
    ]
