"""How far a mesh moves a fit's answer, and the finer mesh on which to fit again.

The mesh's error is the change of the readings with elements of one degree higher. The fit's linear
response turns that into a move of each unknown, which should be a small share of its standard
error. That model costs more than the fit's own, so a cheap bound first says if it is needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...errors import Interrupted, Note
from ...expressions.formula import Values
from ...fem.refinement import Surplus, can_divide
from ...inverse.fit.findings import FinishedFit
from ...inverse.forward.forward_map import COARSE, Iterate
from ...inverse.forward.reduced_map import ReducedForwardMap
from ...models.build import ModelBuilder
from ...models.common import factor_table
from ...models.hyperreduction.greedy import HyperReduction
from ...models.reduction.error_estimate import ShiftRange
from ...models.reduction.failure import NotReducible
from ...models.reduction.reductor import Reduction
from ...models.reduction.tolerances import StateTolerance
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
# point of its coverage. A finer one aims at a share of that, so that one is seldom refined twice.
_ALLOWED_MOVE = 0.2
_AIM = 1 / 4
_SHARE_OF_LIMIT = 0.4  # of a solve's unknowns: a fit may need several models on each mesh
# The tolerance of a mesh that is chosen at the guesses, which need only lead to the right minimum;
# and that of the time steps of a run which only shows where to divide.
_ROUGH_MESH = 2e-2
_ROUGH_STEPS = 1e-3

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


def judge(fit: FinishedFit, errors: Sequence[MeshError | None]) -> tuple[list[float], list[Note]]:
    """Each case's move of the answer over what is allowed, and a warning if it moves by its error.

    It is called on rank 0. A case without its `errors` counts as exact.
    """
    changes = np.zeros((len(errors), fit.deviations.size))
    for change, error, part in zip(changes, errors, fit.parts, strict=True):
        change[part.rows] = error(part.iterate) if error else 0
    change = changes.sum(axis=0)
    moves = fit.moves(change)
    worst = max(moves, key=lambda name: moves[name].ratio, default=None)
    if worst is None or not moves[worst].ratio > _ALLOWED_MOVE:
        return [0.0] * len(errors), []
    ratios = np.array([fit.moves(one)[worst].ratio for one in changes] if errors[1:] else [1.0])
    excesses = (moves[worst].ratio / _ALLOWED_MOVE * ratios / ratios.max()).tolist()
    if moves[worst].ratio < 1:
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
        self._stated = task
        self._clock = clock
        self._divider = meshing.Divider(_SHARE_OF_LIMIT)
        self._at_the_guesses: FitTask | None = None

    def first(self) -> FitTask:
        """The task to start with. In 1D, unless a flow carries fronts, grading alone will do."""
        builder = self._stated.unknown.builder
        if meshing.tolerance_of(builder) is None:
            return self._stated
        if builder.problem.mesh.topology.dim > 1 or builder.experiment.equation.has_flow:
            return self.for_the_guesses()
        return _with_builder(self._stated, meshing.on_first_mesh(builder))

    def for_the_guesses(self) -> FitTask:
        """The task on cells that are chosen for the guesses, unless its cells are stated."""
        task = self._stated
        builder = task.unknown.builder
        if self._at_the_guesses is None and meshing.tolerance_of(builder) is not None:
            potential = task.unknown.potential.at(builder.scope.values)
            times = np.r_[task.data.times[task.data.present.any(axis=1)], task.data.end]
            builder, _ = meshing.with_mesh_for(
                builder, potential, self._clock, task.data.end, times, _ROUGH_MESH
            )
            self._at_the_guesses = _with_builder(task, builder)
        return self._at_the_guesses or task

    def finer(self, task: FitTask, values: Values, excess: float) -> FitTask:
        """The task with finer elements for an answer at `values`; or the same, if it gets none.

        The degree rises first, to the usual one. Then the cells are divided, or where they cannot
        be, the degree rises further.
        """
        builder = task.unknown.builder
        problem = builder.problem
        may_divide = problem.refine or problem.origin == "chosen"
        if excess <= 1 or not may_divide or isinstance(builder.model, Reduction):
            return task
        mesh = problem.mesh
        divisible = not meshing.tied_to_mesh(builder) and can_divide(problem)
        usual = USUAL_DEGREE[mesh.topology.dim]
        vertices = mesh.topology.index_map(0).size_global
        if problem.refine and builder.degree < (usual if divisible else MOST_DEGREE):
            degree = max(builder.degree + 1, usual)
            raised = replace(builder, problem=problem.on(mesh, degree), degree=degree)
            within_limit = vertices <= self._divider.most_vertices(raised)
            return _with_builder(task, raised) if within_limit else task
        if not divisible or vertices >= self._divider.most_vertices(builder):
            return task
        divided = self._divider.finer(builder, _surplus(task, values), excess / _AIM)
        return task if divided is None else _with_builder(task, divided)


def _surplus(task: FitTask, values: Values) -> Surplus:
    """The surplus of the fields of a run at these values."""
    data = task.data
    builder = task.unknown.builder
    builder = replace(builder, values={**builder.values, **values}, profile_points=None)
    potential = task.unknown.potential.at(values)
    read = np.r_[data.times[data.present.any(axis=1)], data.profile_times]
    times = meshing.survey_times(builder, potential, read, data.end)
    run = on_adaptive_steps(
        potential, builder, Timing.of(data.end, None, _ROUGH_STEPS, times, times)
    )
    if run.partial:
        raise Interrupted
    return Surplus(run.snapshots)


def _with_builder(task: FitTask, builder: ModelBuilder) -> FitTask:
    """The task on the builder's mesh, with its profiles located there."""
    builder, data, _ = with_profile_points(builder, task.data)
    return replace(task, unknown=replace(task.unknown, builder=builder), data=data)
