"""How far a mesh moves a fit's answer, and the finer mesh on which to fit again.

The mesh's error is the change of the readings with elements of one degree higher. The fit's linear
response turns that into a move of each unknown, which should be a small share of its standard
error. That model costs more than the fit's own, so a cheap bound first says if it is needed.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import Interrupted, Note, NumericalError
from ...expressions.formula import Values
from ...fem.refinement import Surplus, can_divide
from ...inverse.fit.findings import FinishedFit
from ...inverse.forward.forward_map import COARSE, Iterate
from ...inverse.forward.reduced_map import ReducedForwardMap
from ...models.build import ModelBuilder
from ...models.common import factor_table
from ...models.reduced_order import ReducedModel
from ...models.reduction.error_estimate import NotReducible, ShiftRange
from ...models.reduction.reductor import Reduction
from ...models.reduction.tolerances import StateTolerance
from ...models.small import HyperReduction
from ...problem.mesh import MOST_DEGREE, USUAL_DEGREE
from ..forward import meshing
from ..forward.runs import on_adaptive_steps
from ..forward.timing import Timing
from ..inputs.records import Clock
from ..profiles import with_profile_points
from .free_curves import FitTask

# The change of a case's readings with elements of one degree higher, at an iterate. It is called on
# rank 0.
type MeshError = Callable[[Iterate], np.ndarray]

# A mesh may move an unknown by this share of its standard error, which costs a 95% interval half a
# point of its coverage. It may widen that error by as much, and move the readings by this share of
# their noise. A finer mesh aims at a part of that, so that it is seldom refined again.
_ALLOWED = 0.2
_AIM = 1 / 4
_TINY = 1e-3
_MOST_OF_THE_MISFIT = 0.5  # an error of the mesh above this share of the noise draws the warning
_SHARE_OF_LIMIT = 0.4  # of a solve's unknowns: a fit may need several models on each mesh
# Tolerances of a run at the guesses: that of a first mesh, which most records then need not refine;
# and that beyond which a mesh may be why a fit is poor.
_FIRST_TOLERANCE = 3e-3
_GROSS_ERROR = 0.05
_ROUGH_STEPS = 1e-3  # the tolerance in time of a run that only shows where to divide
# The bound on the mesh's error, over the noise, below which it cannot matter; and above which it is
# worth a warning even if it cannot be measured.
_HARMLESS = 0.1
_ALARMING = 2.0
_LOOKS = 16  # times at which the bound takes the modes
_TYPICAL_READINGS = 256  # more than these average their noise away, but not the mesh's error
_TOLERANCE = 1e-7  # of the model of one degree higher: a tenth of the least noise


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
    # The bound needs modes that are not coupled, and sensors in time. Others are always checked.
    nonlinear = isinstance(reduction, HyperReduction)
    if nonlinear or model.has_flow or model.volumes.size or forward.data.profiles:
        return _ALARMING
    potential = forward.potential(iterate)
    grid = forward.response.grid(iterate.alpha, forward.coarsened(iterate, COARSE))
    # The golden ratio keeps these steps out of time with any period.
    steps = 2 + (grid.steps - 2) * (np.arange(_LOOKS) * (5**0.5 - 1) / 2 % 1)
    states = forward.response.path(model, potential, grid, set(steps.astype(int).tolist())).states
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
    return finer.dofs <= meshing.MOST_UNKNOWNS[builder.problem.mesh.topology.dim]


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


def same_mesh_model(
    builder: ModelBuilder, reduction: Reduction, values: Values, span: ShiftRange
) -> ReducedModel | None:
    """The model to compare `finer_model` with, or None for the fit's own. Collective.

    A basis that only serves the readings has an error of its own, which no finer mesh removes.
    """
    if reduction.goal.fields or reduction.experiment.equation.training_reason:
        return None
    used = {name: values[name] for name in reduction.experiment.used | reduction.experiment.curves}
    try:
        return replace(builder, model="reduced", values=used).reduced(span, _TOLERANCE).model
    except NotReducible:
        return None


def _finer_hyper_reduction(
    builder: ModelBuilder, reduction: HyperReduction, span: ShiftRange
) -> Reduction | None:
    """A finer hyper-reduction, trained on the fit's last training case at the final values."""
    if reduction.case is None:  # the full model of a small mesh
        return builder.gathered(span)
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


def judge(fit: FinishedFit, errors: Sequence[MeshError | None]) -> tuple[list[float], list[Note]]:
    """Each case's error of the mesh over what is allowed, and a warning if that is grave.

    It is called on rank 0. A case without its `errors` counts as exact.
    """
    changes = np.zeros((len(errors), fit.deviations.size))
    for change, error, part in zip(changes, errors, fit.parts, strict=True):
        change[part.rows] = error(part.iterate) if error else 0
    change = changes.sum(axis=0)
    moves = fit.moves(change)
    if not moves:
        return [0.0] * len(errors), []
    worst = max(moves, key=lambda name: np.nan_to_num(moves[name].ratio))
    # A mesh that makes much of the misfit, or a pattern in it, also widens the errors.
    sizes = np.linalg.norm(changes / fit.deviations, axis=1)
    share_of_noise = np.linalg.norm(sizes) / np.sqrt(change.size)
    # A move's size is linear in the change, so a tiny change shows the present errors.
    present = fit.moves(_TINY * change)
    widenings = [
        min(_TINY * moves[name].ratio / move.ratio - 1, 1)
        for name, move in present.items()
        if move.ratio > 0
    ]
    excess = np.nanmax([moves[worst].ratio, share_of_noise, *widenings]) / _ALLOWED
    excesses = (excess * sizes / (sizes.max() or 1)).tolist()
    if not (moves[worst].ratio >= 1 or share_of_noise >= _MOST_OF_THE_MISFIT):
        return excesses, []
    text = (
        "The mesh is too coarse for the data's precision: its error at the sensors is about "
        f"{np.sqrt(np.mean(change**2)):.2g}, which moves {worst} by about {moves[worst].size:.2g}. "
        "The errors and the band leave that out. The fit could not, or was not allowed to, refine "
        "it further: state a finer mesh."
    )
    return excesses, [Note("coarse-mesh", text)]


class Refiner:
    """Gives one case of a fit its meshes, one after another. Its methods are collective."""

    def __init__(self, task: FitTask, clock: Clock) -> None:
        self._task = task
        self._clock = clock
        self._divider = meshing.Divider(_SHARE_OF_LIMIT)

    def first(self) -> FitTask:
        """The task to start with. In 1D, unless a flow carries fronts, grading alone will do."""
        builder = self._task.unknown.builder
        tolerance = meshing.tolerance_of(builder)
        if tolerance is None:
            return self._task
        builder = meshing.on_first_mesh(builder, tolerance)
        if builder.problem.mesh.topology.dim > 1 or builder.experiment.equation.has_flow:
            builder, _ = self._at_the_guesses(builder, _FIRST_TOLERANCE)
        return _with_builder(self._task, builder)

    def after_failure(self, task: FitTask) -> FitTask:
        """The task for a second try after a poor or failed fit; the same, if its mesh is sound.

        On a mesh that is far too coarse, the fit may end where the mesh no longer matters.
        """
        builder = task.unknown.builder
        raised = _with_degree(builder, _usual_degree(builder))
        if not self._may_divide(raised):
            return task
        with suppress(NumericalError):  # a run that fails may also need finer cells
            _, too_coarse = self._at_the_guesses(builder, _GROSS_ERROR, share=0)
            if not too_coarse:
                return task
        try:
            return _with_builder(task, self._at_the_guesses(raised, _GROSS_ERROR)[0])
        except NumericalError:
            return task

    def finer(self, task: FitTask, values: Values, excess: float) -> FitTask:
        """The task with finer elements for an answer at `values`; or the same, if it gets none.

        The degree rises first, to the usual one. Then the cells are divided, or where they cannot
        be, the degree rises further.
        """
        builder = task.unknown.builder
        if excess <= 1 or isinstance(builder.model, Reduction):
            return task
        raised = _with_degree(builder, _usual_degree(builder))
        if raised is builder and self._may_divide(builder):
            divided = self._divider.finer(builder, _surplus(task, values), excess / _AIM)
            return task if divided is None else _with_builder(task, divided)
        if raised is builder:
            raised = _with_degree(builder, min(builder.degree + 1, MOST_DEGREE))
        if raised is builder or not self._divider.has_room(raised):
            return task
        return _with_builder(task, raised)

    def _may_divide(self, builder: ModelBuilder) -> bool:
        problem = builder.problem
        allowed = problem.refine or problem.origin == "chosen"
        tied = isinstance(builder.model, Reduction) or meshing.tied_to_mesh(builder)
        return allowed and not tied and self._divider.has_room(builder) and can_divide(problem)

    def _at_the_guesses(
        self, builder: ModelBuilder, tolerance: float, share: float = _SHARE_OF_LIMIT
    ) -> tuple[ModelBuilder, list[Note]]:
        """`Trials.choose` for a run at the guesses, within a `share` of the limit of work."""
        data = self._task.data
        potential = self._task.unknown.potential.at(builder.scope.values)
        times = np.r_[data.times[data.present.any(axis=1)], data.end]
        timing = Timing.of(data.end, None, None, times, 0)
        run = partial(on_adaptive_steps, potential)
        trials = meshing.Trials(run, potential, self._clock, timing, tolerance)
        return trials.choose(builder, meshing.Divider(share))


def _usual_degree(builder: ModelBuilder) -> int:
    return USUAL_DEGREE[builder.problem.mesh.topology.dim]


def _with_degree(builder: ModelBuilder, degree: int) -> ModelBuilder:
    """The builder with this degree; or the same, if that is no higher or may not be raised."""
    problem = builder.problem
    if degree <= builder.degree or not problem.refine:
        return builder
    return replace(builder, problem=problem.on(problem.mesh, degree), degree=degree)


def _surplus(task: FitTask, values: Values) -> Surplus:
    """The surplus of the fields of a run at these values."""
    data = task.data
    builder = task.unknown.builder
    builder = replace(builder, values={**builder.values, **values}, profile_points=None)
    potential = task.unknown.potential.at(values)
    read = np.r_[data.times[data.present.any(axis=1)], data.profile_times]
    times = meshing.survey_times(builder, potential, read, data.end)
    timing = Timing(data.end, _ROUGH_STEPS, times, times, trial=True)
    run = on_adaptive_steps(potential, builder, timing)
    if run.partial:
        raise Interrupted
    return Surplus(run.snapshots)


def _with_builder(task: FitTask, builder: ModelBuilder) -> FitTask:
    """The task on the builder's mesh, with its profiles located there."""
    builder, data, _ = with_profile_points(builder, task.data)
    return replace(task, unknown=replace(task.unknown, builder=builder), data=data)
