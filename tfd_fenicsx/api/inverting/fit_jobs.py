"""The work on one case's mesh around a fit: its models, its fields and its mesh's error.

The mesh's error is the change of the readings with elements of one degree higher. That model costs
more than the fit's own, so a cheap bound first says whether it is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import Note, coded
from ...expressions.formula import Values
from ...fem.flow import flow_notes
from ...inverse.data import start_notes
from ...inverse.fit.findings import CaseResult
from ...inverse.fit.state import State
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
from ...models.build import TOLERANCE, ModelBuilder
from ...models.common import factor_table
from ...models.maximum_principle import overshoot_notes
from ...models.reduced_order import ReducedModel
from ...models.reduction.error_estimate import (
    NotReducible,
    OutputTolerance,
    ShiftRange,
    StateTolerance,
    Tolerance,
)
from ...models.reduction.reductor import Reduction
from ...problem.readings import Samples
from ...problem.sensors import calibration
from ...runtime.parallel import Leader
from ...stepping.grid import Grid
from ..forward.meshing import MOST_UNKNOWNS
from ..forward.runs import on_adaptive_steps
from ..forward.timing import Timing
from ..results.assembly import OnTheMesh, by_time, on_the_mesh, snapshot_steps
from ..results.recovery import Recovery
from .inversion import Inversion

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
# The bound on the mesh's error, over the noise, below which it cannot matter; and above which it is
# worth a warning even if it cannot be measured.
_HARMLESS = 0.1
_ALARMING = 2.0
_LOOKS = 16  # times at which the bound takes the modes
_TYPICAL_READINGS = 256  # more than these average their noise away, but not the mesh's error
_FINER_TOLERANCE = 1e-7  # of the model of one degree higher: a tenth of the least noise
_UNCHECKED = Note(
    "coarse-mesh",
    "The mesh may be too coarse for the data's precision, and the band leaves its error out. "
    "Compare with a finer mesh or a higher degree.",
)

# The change of a case's readings with elements of one degree higher. It is called on rank 0.
type MeshError = Callable[[Iterate], np.ndarray]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What rank 0 sends to the other ranks about a case, besides the fit's answer.

    Attributes:
        smooth: the readings, at enough times to draw them.
        model, states: the reduced model at the answer, and its states at the snapshots' times.
        span: the rates that the model resolves.
        error_bound: the cheap bound on the mesh's error, over the noise.
    """

    smooth: Samples | None
    model: ReducedModel | None = None
    states: dict[float, np.ndarray] = field(default_factory=dict)
    span: ShiftRange | None = None
    error_bound: float = 0.0


class Job(ABC):
    """One case's models. Its methods are collective, but for `evaluate`.

    Attributes:
        outcome: that of `evaluate`, unless the fit or that step was cut short.
        notes: the warnings about this case's model.
        stopped: whether Ctrl-C cut `recovery` short.
    """

    forward: CaseForwardMap

    def __init__(self, case: Inversion) -> None:
        self.case = case
        self.outcome: Outcome | None = None
        self.notes: list[Note] = []
        self.stopped = False

    def evaluate(self, fit: State, part: Part) -> Outcome:
        """Run the model at the answer: on rank 0, while the models are open."""
        return Outcome(self.forward.smooth(part.iterate, fit.refinement))

    @abstractmethod
    def mesh_error(self, values: Values) -> MeshError | None:
        """The mesh's error at these fitted values; None if the check is needless or too dear."""

    @abstractmethod
    def _finish(self, result: CaseResult) -> OnTheMesh:
        """Add the last of the `notes`, and return the fields and the facts of the model."""

    def recovery(self, result: CaseResult) -> Recovery:
        """The fit's answer for this case, with its fields, and with the `notes` as its warnings."""
        place = self._finish(result)
        smooth = self.outcome.smooth if self.outcome else None
        recovered = replace(result.recovered, smooth=smooth, warnings=tuple(self.notes))
        return Recovery(**vars(recovered), history="compressed", **place)

    @property
    def _affordable(self) -> bool:
        """Whether elements of one degree higher are within the limit of work."""
        builder = self.case.builder
        finer = replace(builder, degree=builder.degree + 1)
        return finer.dofs <= MOST_UNKNOWNS[builder.problem.mesh.topology.dim]

    def _check(self, result: CaseResult, exact: np.ndarray, discrete: np.ndarray) -> None:
        """Check the flow, and the data's start against the model's `exact` and `discrete` ones."""
        fitted = replace(self.case.builder, values=result.values)
        degree = None if self._affordable else fitted.degree
        self.notes += start_notes(self.case.data, exact, discrete, result.noise)
        self.notes += flow_notes(fitted.experiment, self.case.data.end, degree)


class FullJob(Job):
    """A case on the full model, with a solve for each trial. It has no free curve."""

    forward: FullForwardMap

    def __init__(self, case: Inversion, leader: Leader) -> None:
        from ...models.full_parametric import FullParametricModel  # SciPy's splines import slowly

        super().__init__(case)
        settings = case.settings
        models = FullParametricModel(case.builder, case.potential, settings.estimate_alpha, leader)
        self.forward = FullForwardMap(models, case.data, settings, case.potential)

    def mesh_error(self, values: Values) -> MeshError | None:
        def error(iterate: Iterate) -> np.ndarray:
            plain, finer = (self.forward.readings(iterate, COARSE, degrees) for degrees in (0, 1))
            return self.forward.flat(finer) - self.forward.flat(plain)

        return error if self._affordable else None

    def _finish(self, result: CaseResult) -> OnTheMesh:
        """One more run gives the fields, and the checks of a solve."""
        case = self.case
        fitted = replace(case.builder, model="full", values=result.values, automatic=False)
        end = case.data.end
        timing = Timing.of(end, None, _FIELD_TOLERANCE, [0, end], case.snapshots)
        run = on_adaptive_steps(case.potential.at(result.values), fitted, timing)
        self._check(result, run.readings[0], run.readings[0])
        self.notes += [coded(text, "fallback") for text in run.warnings]
        self.stopped = run.partial
        return OnTheMesh(
            sensors=run.sensors, snapshots=run.snapshots, mesh=run.mesh, model=run.model
        )


class ReducedJob(Job):
    """A case on reduced models, which are open until `stack` closes. It may raise NotReducible."""

    forward: ReducedForwardMap

    def __init__(self, case: Inversion, stack: ExitStack, leader: Leader) -> None:
        super().__init__(case)
        data = case.data
        family = case.builder.family(
            _first_span(case),
            fit_alpha=case.settings.estimate_alpha,
            tolerance=_goal(case),
            times=(shortest_time(data), data.end),
            leader=leader,
        )
        models = stack.enter_context(family)
        self.forward = ReducedForwardMap(models, data, case.settings, case.potential, case.curves)

    def evaluate(self, fit: State, part: Part) -> Outcome:
        forward = self.forward
        iterate = part.iterate
        smooth = forward.smooth(iterate, fit.refinement)
        states = self._states(iterate, fit.refinement) if self.case.snapshots else {}
        bound = self._error_bound(iterate, fit.deviations[part.rows])
        model = forward.model(iterate).portable()
        return Outcome(smooth, model, states, forward.span(iterate), bound)

    def _states(self, iterate: Iterate, refinement: float) -> dict[float, np.ndarray]:
        """The snapshots' states by their times, in a basis that is made accurate for fields."""
        forward = self.forward
        forward.update_basis(iterate, fields=True)
        parts = -(-forward.response.steps(refinement) // _FIELD_STEPS)
        grid = Grid(iterate.alpha, self.case.data.end, parts * _FIELD_STEPS, "bdf2")
        keep = {parts * step for step in snapshot_steps(self.case.snapshots, _FIELD_STEPS)}
        path = forward.response.path(forward.model(iterate), forward.potential(iterate), grid, keep)
        return by_time(grid, {step: path.states[step] for step in sorted(keep)})

    def _error_bound(self, iterate: Iterate, deviations: np.ndarray) -> float:
        """A cheap bound on the mesh's error at the sensors, over the noise's `deviations`.

        A mode of rate lambda has a relative error of about `(lambda h^2 / D)^((degree + 1) / 2)`.
        The part of a mode that a Dirichlet value holds at rest is left out. It is large in fast
        modes only because they vanish on that boundary, and the prescribed field cancels it.
        """
        forward = self.forward
        reduction = self.forward.models.reduction
        model = forward.model(iterate)
        observations = forward.observations
        # The bound needs uncoupled modes, and sensors in time. Other cases are always checked.
        nonlinear = reduction.experiment.equation.training_reason
        if nonlinear or model.has_flow or model.volumes.size or forward.data.profiles:
            return _ALARMING
        potential = forward.potential(iterate)
        grid = forward.response.grid(iterate.alpha, forward.coarsened(iterate, COARSE))
        # The golden ratio keeps these steps out of time with any period.
        steps = 2 + (grid.steps - 2) * (np.arange(_LOOKS) * (5**0.5 - 1) / 2 % 1)
        states = forward.response.path(
            model, potential, grid, set(steps.astype(int).tolist())
        ).states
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

    def mesh_error(self, values: Values) -> MeshError | None:
        assert self.outcome is not None and self.outcome.span is not None
        if self.outcome.error_bound < _HARMLESS:
            return None
        span = self.outcome.span
        forward = self.forward
        reduction = self.forward.models.reduction
        experiment = reduction.experiment
        used = {name: values[name] for name in experiment.used | experiment.curves}
        builder = replace(self.case.builder, model="reduced", values=used)
        finer = None
        same = None  # the fit's own model
        with suppress(NotReducible):
            finer = self._finer(builder, span) if self._affordable else None
            # A basis that serves only the readings has an error that is not the mesh's.
            if finer and not (reduction.goal.fields or experiment.equation.training_reason):
                same = builder.reduced(span, _FINER_TOLERANCE).model
        if finer is None:
            self.notes += [_UNCHECKED] * (self.outcome.error_bound > _ALARMING)
            return None

        def error(iterate: Iterate) -> np.ndarray:
            steps = forward.coarsened(iterate, COARSE)
            better = forward.readings(iterate, steps, finer.model)
            return forward.flat(better) - forward.flat(forward.readings(iterate, steps, same))

        return error

    def _finer(self, builder: ModelBuilder, span: ShiftRange) -> Reduction:
        """The reduction with elements of one degree higher, at the builder's values."""
        reduction = self.forward.models.reduction
        builder = replace(builder, degree=builder.degree + 1)
        if reduction.experiment.equation.training_reason:
            from ...models.hyperreduction.greedy import HyperReduction  # SciPy is slow to import

            if not isinstance(reduction, HyperReduction):  # the full model of a small mesh
                return builder.gathered(span)
            loose = reduction.tolerance > _FINER_TOLERANCE
            goal = reduction.goal if loose else StateTolerance(_FINER_TOLERANCE)
            training = replace(reduction.case, values={**reduction.case.values, **builder.values})
            return builder.hyper_reduced(span, goal, [training])
        # A model that several fits share keeps its last finer one.
        values, finer = reduction.finer.pop() if reduction.finer else (None, None)
        if (
            finer is None
            or values != builder.values
            or finer.estimate(span) > finer.goal.spare * _FINER_TOLERANCE
        ):
            finer = builder.reduced(span, _FINER_TOLERANCE)
        reduction.finer.append((builder.values, finer))
        return finer

    def _finish(self, result: CaseResult) -> OnTheMesh:
        reduction = self.forward.models.reduction
        outcome = self.outcome or Outcome(None)
        if outcome.model is not None:
            answer = result.recovered
            exact = reduction.sites.exact_start(result.values)
            self._check(result, exact, outcome.model.initial_readings)
            rho = [answer.potential.min(), np.inf]  # a dose may lie between the samples
            self.notes += overshoot_notes(
                reduction, answer.times, answer.readings, rho, values=result.values
            )
        self.notes += reduction.notes
        return on_the_mesh(reduction, outcome.states, outcome.model)


def _first_span(case: Inversion) -> ShiftRange:
    """The rates that the first basis must resolve, for all orders that the fit is likely to try."""
    leeway = _ALPHA_LEEWAY * (case.settings.estimate_alpha and case.builder.model == "reduced")
    alpha = case.builder.problem.alpha
    orders = np.clip([alpha - leeway, alpha + leeway], LEAST_ALPHA, 1) if leeway else [alpha]
    spans = [span_of(case.data, order, case.settings.lowest) for order in orders]
    return replace(spans[-1], slow=min(s.slow for s in spans), fast=max(s.fast for s in spans))


def _goal(case: Inversion) -> Tolerance:
    """What the basis must get right: the fields, or only the readings to within their noise."""
    data = case.data
    equation = case.builder.parametric(case.settings.estimate_alpha).equation
    fields = bool(case.snapshots or data.profiles)
    if fields and not equation.training_reason:
        return StateTolerance(TOLERANCE)
    if not data.names:
        return StateTolerance(_SAMPLED_FIELDS)
    rough = np.where(data.present.sum(axis=0) >= _SAMPLES_FOR_NOISE, data.noise, 0)
    noise = np.where(np.isnan(data.stated_noise), case.settings.noise or rough, data.stated_noise)
    noise = noise.min(axis=0, where=data.present, initial=np.inf)
    offsets = calibration(case.builder.sensors, {})[1]
    sizes = np.nanmax(np.maximum(abs(data.values), abs(data.values - offsets)), axis=0)
    sizes = np.maximum(sizes, data.scales)
    least = np.maximum(PRECISION * data.scales / sizes, _LEAST_NOISE)
    rows = data.present.any(axis=1)
    shares = np.clip(noise / sizes, least, _MOST_NOISE)
    goal = OutputTolerance(data.times[rows], data.present[rows], shares)
    # The size of these inputs is not known beforehand, so the readings' error cannot be weighed.
    unsized = equation.reservoirs or equation.ambient.number != 0
    return StateTolerance(min(goal.tolerance, _SAMPLED_FIELDS)) if fields or unsized else goal
