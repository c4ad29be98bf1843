"""The work on one case's mesh around a fit: its models before it, and its fields after it."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ...errors import Note, coded
from ...fem.flow import flow_notes
from ...inverse.data import Data, start_notes
from ...inverse.fit.findings import CaseResult, FinishedFit
from ...inverse.fit.unknowns import LEAST_ALPHA
from ...inverse.forward.forward_map import (
    COARSE,
    CaseForwardMap,
    FullForwardMap,
    Iterate,
    Part,
    shortest_time,
    span_of,
)
from ...inverse.forward.reduced_map import ReducedForwardMap
from ...inverse.noise import PRECISION
from ...inverse.settings import Settings
from ...models.build import TOLERANCE, ModelBuilder
from ...models.maximum_principle import overshoot_notes
from ...models.reduced_order import ReducedModel
from ...models.reduction.error_estimate import ShiftRange
from ...models.reduction.tolerances import OutputTolerance, StateTolerance, Tolerance
from ...problem.readings import Samples
from ...problem.sensors import calibration
from ...runtime.parallel import Leader
from ...stepping.grid import Grid
from ..forward.runs import on_adaptive_steps
from ..forward.timing import Timing
from ..results.assembly import OnTheMesh, by_time, on_the_mesh, snapshot_steps
from .free_curves import FitTask
from .mesh_check import MeshError, affordable, error_bound, finer_model, same_mesh_model

_ALPHA_LEEWAY = 0.4  # the first basis serves orders this far from the guess
_FIELD_STEPS = 2048  # on which the snapshots lie. A long record splits each into parts.
# The relative error of fields from a hyper-reduced model, which is less than that of the uniform
# steps; and of those from the full model, on adaptive steps.
_SAMPLED_FIELDS = 1e-5
_FIELD_TOLERANCE = 1e-4
# The basis is as accurate as the noise asks for. Fewer samples than this do not show their noise,
# and it is not taken to exceed this share of the readings.
_SAMPLES_FOR_NOISE = 32
_MOST_NOISE = 1e-2
_LEAST_NOISE = 1e-8  # of the readings: rounding keeps a basis from serving less


CUT_SHORT = Note(
    "stopped", "The fit had finished when it was stopped, but its mesh was not checked."
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What rank 0 shares of a case. `states` are those of `model` at the snapshots' steps."""

    smooth: Samples | None = None
    model: ReducedModel | None = None
    states: dict[int, np.ndarray] | None = None
    span: ShiftRange | None = None
    error_bound: float = 0.0


class Job(ABC):
    """One case's models. Its methods are collective, but for `outcome`."""

    forward: CaseForwardMap

    def __init__(self, task: FitTask) -> None:
        self.task = task
        self._builder = task.unknown.builder
        self._data = task.data

    def outcome(self, fit: FinishedFit, part: Part) -> Outcome:
        """On rank 0, inside the leader's run, when the fit has finished."""
        return Outcome(self.forward.smooth(part.iterate, fit.refinement))

    def _flow_notes(self, result: CaseResult) -> list[Note]:
        fitted = replace(self._builder, values=result.values)
        degree = None if affordable(fitted) else fitted.degree
        return flow_notes(fitted.experiment, self._data.end, degree)

    @abstractmethod
    def mesh_error(self, result: CaseResult, outcome: Outcome) -> MeshError | None:
        """None if the check is needless, or too dear."""

    @abstractmethod
    def finish(self, result: CaseResult, outcome: Outcome) -> tuple[list[Note], OnTheMesh]:
        """The warnings on the case's own model, and what ran."""


def _first_span(builder: ModelBuilder, data: Data, settings: Settings) -> ShiftRange:
    alpha = builder.problem.alpha
    if not (settings.estimate_alpha and builder.model == "reduced"):
        return span_of(data, alpha, settings.lowest)
    orders = np.clip([alpha - _ALPHA_LEEWAY, alpha + _ALPHA_LEEWAY], LEAST_ALPHA, 1)
    spans = [span_of(data, order, settings.lowest) for order in orders]
    return replace(spans[1], slow=min(s.slow for s in spans), fast=max(s.fast for s in spans))


def _reading_goal(builder: ModelBuilder, data: Data, settings: Settings) -> OutputTolerance:
    stated = np.where(np.isnan(data.stated_noise), settings.noise or np.nan, data.stated_noise)
    rough = np.where(data.present.sum(axis=0) >= _SAMPLES_FOR_NOISE, data.noise, 0)
    noise = np.where(np.isnan(stated), rough, stated).min(0, where=data.present, initial=np.inf)
    offsets = calibration(builder.sensors, {})[1]
    sizes = np.nanmax(np.maximum(abs(data.values), abs(data.values - offsets)), axis=0)
    sizes = np.maximum(sizes, data.scales)
    least = np.maximum(PRECISION * data.scales / sizes, _LEAST_NOISE)
    shares = np.clip(noise / sizes, least, _MOST_NOISE)
    rows = data.present.any(axis=1)
    return OutputTolerance(data.times[rows], data.present[rows], shares)


def _goal(builder: ModelBuilder, data: Data, settings: Settings, fields: bool) -> Tolerance:
    equation = builder.parametric(settings.estimate_alpha).equation
    if fields and not equation.training_reason:
        return StateTolerance(TOLERANCE)
    if not data.names:
        return StateTolerance(_SAMPLED_FIELDS)
    goal = _reading_goal(builder, data, settings)
    # The size of these inputs is not known beforehand, so the readings' error cannot be weighed.
    unsized = equation.reservoirs or equation.ambient.number != 0
    return StateTolerance(min(goal.tolerance, _SAMPLED_FIELDS)) if fields or unsized else goal


def _field_grid(alpha: float, data: Data) -> Grid:
    return Grid(alpha, data.end, _FIELD_STEPS, "bdf2")


class ReducedJob(Job):
    """A case on reduced models, which are open until `stack` closes. It may raise NotReducible."""

    forward: ReducedForwardMap

    def __init__(self, task: FitTask, stack: ExitStack, leader: Leader) -> None:
        super().__init__(task)
        builder = self._builder
        data = task.data
        settings = task.settings
        unknown = task.unknown
        self._keep = snapshot_steps(task.snapshots, _FIELD_STEPS)
        family = builder.family(
            _first_span(builder, data, settings),
            fit_alpha=settings.estimate_alpha,
            tolerance=_goal(builder, data, settings, bool(self._keep or data.profiles)),
            times=(shortest_time(data), data.end),
            leader=leader,
        )
        self._family = stack.enter_context(family)
        self.forward = ReducedForwardMap(
            self._family, data, settings, unknown.potential, unknown.curves
        )

    def outcome(self, fit: FinishedFit, part: Part) -> Outcome:
        forward = self.forward
        iterate = part.iterate
        states = {}
        smooth = super().outcome(fit, part).smooth
        span = forward.span(iterate)
        if self._keep:
            forward.update_basis(iterate, fields=True)
        model = forward.model(iterate)
        if self._keep:
            parts = -(-forward.response.steps(fit.refinement) // _FIELD_STEPS)
            grid = replace(_field_grid(iterate.alpha, self._data), steps=parts * _FIELD_STEPS)
            keep = [parts * n for n in self._keep]
            path = forward.response.path(model, forward.potential(iterate), grid, keep)
            states = {n: path.states[parts * n] for n in sorted(self._keep)}
        noise = fit.deviations[part.rows]
        bound = error_bound(forward, iterate, noise, self._family.reduction)
        return Outcome(smooth, model.portable(), states, span, bound)

    def mesh_error(self, result: CaseResult, outcome: Outcome) -> MeshError | None:
        assert outcome.span is not None
        forward = self.forward
        reduction = self._family.reduction
        finer = finer_model(
            self._builder, reduction, result.values, outcome.span, outcome.error_bound
        )
        if finer is None:
            return None
        same = same_mesh_model(self._builder, reduction, result.values, outcome.span)

        def error(iterate: Iterate) -> np.ndarray:
            steps = forward.coarsened(iterate, COARSE)
            theirs = forward.readings(iterate, steps, finer.model)
            return forward.flat(theirs) - forward.flat(forward.readings(iterate, steps, same))

        return error

    def finish(self, result: CaseResult, outcome: Outcome) -> tuple[list[Note], OnTheMesh]:
        reduction = self._family.reduction
        found = result.recovered
        data = self._data
        notes = []
        if outcome.model is not None:
            exact = reduction.sites.exact_start(result.values)
            notes += start_notes(data, exact, outcome.model.initial_readings, result.noise)
            notes += self._flow_notes(result)
            rho = [found.potential.min(), np.inf]  # a dose may lie between the samples
            notes += overshoot_notes(
                reduction, data.times, found.readings, rho, values=result.values
            )
        states = by_time(_field_grid(found.alpha, data), outcome.states or {})
        return [*notes, *reduction.notes], on_the_mesh(reduction, states, outcome.model)


class FullJob(Job):
    """A case on the full model, with a solve for each trial. It has no free curve."""

    forward: FullForwardMap

    def __init__(self, task: FitTask, leader: Leader) -> None:
        from ...models.full_parametric import FullParametricModel  # SciPy's splines import slowly

        super().__init__(task)
        formula = task.unknown.potential
        settings = task.settings
        models = FullParametricModel(self._builder, formula, settings.estimate_alpha, leader)
        self.forward = FullForwardMap(models, task.data, settings, formula)

    def mesh_error(self, result: CaseResult, outcome: Outcome) -> MeshError | None:
        def error(iterate: Iterate) -> np.ndarray:
            own, finer = (self.forward.readings(iterate, COARSE, degrees) for degrees in (0, 1))
            return self.forward.flat(finer) - self.forward.flat(own)

        return error if affordable(self._builder) else None

    def finish(self, result: CaseResult, outcome: Outcome) -> tuple[list[Note], OnTheMesh]:
        """One more run, for the fields and for the checks of a solve. Ctrl-C only cuts it short."""
        end = self._data.end
        fitted = replace(self._builder, model="full", values=result.values, automatic=False)
        timing = Timing.of(end, None, _FIELD_TOLERANCE, [0, end], self.task.snapshots)
        run = on_adaptive_steps(self.task.unknown.potential.at(result.values), fitted, timing)
        first = run.readings[0]
        notes = [
            *start_notes(self._data, first, first, result.noise),
            *self._flow_notes(result),
            *(coded(text, "fallback") for text in run.warnings),
        ]
        where = OnTheMesh(
            sensors=run.sensors, snapshots=run.snapshots, mesh=run.mesh, model=run.model
        )
        return notes + [CUT_SHORT] * run.partial, where
