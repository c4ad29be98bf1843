"""Run the fit on a problem: build its models, fit on rank 0, and check the mesh."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, Interrupted, Note
from ..fem.checks.flow import flow_notes
from ..inverse.data import Data
from ..inverse.diagnostics.consistency import start_notes
from ..inverse.fit.run import FitResult, Fitting
from ..inverse.fit.unknowns import LEAST_ALPHA
from ..inverse.forward.forward_map import (
    COARSE,
    FullForwardMap,
    ReducedForwardMap,
    shortest_time,
    span_of,
)
from ..inverse.forward.time_grids import CELLS
from ..inverse.noise.covariance import PRECISION
from ..inverse.settings import Settings
from ..models.build import TOLERANCE, ModelBuilder
from ..models.maximum_principle import overshoot_notes
from ..models.reduced_order import ReducedModel
from ..models.reduction.error_estimate import ShiftRange
from ..models.reduction.parametric import ParametricModel
from ..models.reduction.tolerances import OutputTolerance, StateTolerance, Tolerance
from ..problem.sensors import calibration
from ..stepping.grid import Grid
from .free_curves import FreeCurves
from .mesh_check import affordable, error_bound, finer_model, unchecked_notes
from .results.assembly import OnTheMesh, by_time, on_the_mesh, snapshot_steps
from .results.recovery import Recovery
from .runs import on_adaptive_steps
from .timing import Timing

_FEWEST_READINGS = 5  # for a free curve: its level, trend, spread and noise, and one to spare
_ALPHA_LEEWAY = 0.4  # the first basis serves orders this far from the guess
_FIELD_STEPS = 2 * CELLS
# The relative error of fields from a hyper-reduced model, which is less than that of the uniform
# steps; and of those from the full model, on adaptive steps.
_SAMPLED_FIELDS, _FIELD_TOLERANCE = 1e-5, 1e-4
# The basis is as accurate as the noise asks for. Fewer samples than this do not show their noise,
# and it is not taken to exceed this share of the readings.
_SAMPLES_FOR_NOISE, _MOST_NOISE = 32, 1e-2
_LEAST_NOISE = 1e-8  # of the readings: rounding keeps a basis from serving less


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What rank 0 shares. `states` are those of `model` at the snapshots' steps."""

    result: FitResult
    model: ReducedModel | None = None
    states: dict[int, np.ndarray] | None = None
    span: ShiftRange | None = None
    error_bound: float = 0.0


def _require_enough(unknown: FreeCurves, data: Data, settings: Settings) -> None:
    guessed = sum(p.unknown for p in unknown.builder.problem.declared) + settings.estimate_alpha
    needed = guessed + max(_FEWEST_READINGS * len(unknown.curves), 1)
    if (count := int(data.present.sum())) < needed:
        raise InputError(f"The fit needs {needed} readings after t = 0, and has {count}.")
    if data.scale == 0:
        raise InputError("Every reading is zero, which says nothing about the potential.")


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
    goal = _reading_goal(builder, data, settings)
    # The size of these inputs is not known beforehand, so the readings' error cannot be weighed.
    unsized = equation.reservoirs or equation.ambient.number != 0
    return StateTolerance(min(goal.tolerance, _SAMPLED_FIELDS)) if fields or unsized else goal


def _field_grid(alpha: float, data: Data) -> Grid:
    return Grid(alpha, data.end, _FIELD_STEPS, "bdf2")


class _Job:
    """The fit on reduced models. It lives on rank 0, across the calls that check its mesh."""

    def __init__(self, family: ParametricModel, forward: ReducedForwardMap, alpha: float) -> None:
        self._family, self._forward, self._alpha = family, forward, alpha

    def fit(self, keep: frozenset[int]) -> _Outcome:
        self._fitting = Fitting(self._forward, self._alpha)
        result = self._fitting.run()
        if result.recovered.partial:
            return _Outcome(result)
        try:
            return self._with_fields(result, keep)
        except Interrupted:
            return _Outcome(_cut_short(result))

    def _with_fields(self, result: FitResult, keep: frozenset[int]) -> _Outcome:
        family, forward, fit = self._family, self._forward, self._fitting.fit
        iterate, states = fit.iterate, {}
        span = forward.span(iterate)
        if keep:
            forward.update_basis(iterate, fields=True)
        model = forward.model(iterate)
        if keep:
            grid = _field_grid(fit.alpha, fit.observations.table)
            path = forward.response.path(model, forward.potential(iterate), grid, keep)
            states = {n: path.states[n] for n in sorted(keep)}
        bound = error_bound(fit, model, family.reduction)
        return _Outcome(result, model.portable(), states, span, bound)

    def mesh_notes(self, builder: ModelBuilder, outcome: _Outcome) -> list[Note]:
        """A warning if a finer mesh would change the answer. Collective."""
        assert outcome.span is not None
        reduction, values = self._family.reduction, outcome.result.values
        finer = finer_model(builder, reduction, values, outcome.span, outcome.error_bound)
        if finer is None:
            return unchecked_notes(outcome.error_bound)

        def compare() -> list[Note]:
            forward, iterate = self._forward, self._fitting.fit.iterate
            steps = forward.coarsened(iterate, COARSE)
            error = forward.table(iterate, steps, finer.model) - forward.table(iterate, steps)
            return self._fitting.mesh_notes(error)

        return reduction.run(compare)


def _cut_short(result: FitResult) -> FitResult:
    note = Note(
        "stopped", "The fit had finished when it was stopped, but its mesh was not checked."
    )
    found = result.recovered
    return replace(result, recovered=replace(found, partial=True, warnings=(note, *found.warnings)))


def _recovery(result: FitResult, notes: Iterable[str], where: OnTheMesh) -> Recovery:
    """The result, with `notes` between its grave warnings and its lesser ones."""
    found = result.recovered
    found = replace(found, warnings=(*found.warnings, *notes, *result.lesser))
    return Recovery(**vars(found), history="compressed", **where)


def invert_by_fit(unknown: FreeCurves, data: Data, settings: Settings, snapshots: int) -> Recovery:
    """Fit on reduced models. It raises NotReducible if none converges. Collective."""
    _require_enough(unknown, data, settings)
    builder, keep = unknown.builder, snapshot_steps(snapshots, _FIELD_STEPS)
    span = _first_span(builder, data, settings)
    goal, times = _goal(builder, data, settings, bool(keep)), (shortest_time(data), data.end)
    with builder.family(
        span, fit_alpha=settings.estimate_alpha, tolerance=goal, times=times
    ) as family:
        forward = ReducedForwardMap(family, data, settings, unknown.potential, unknown.curves)
        job = _Job(family, forward, builder.alpha)
        outcome = family.leader.run(lambda: job.fit(keep))
    result, reduction, notes = outcome.result, family.reduction, []
    found = result.recovered
    if outcome.model is not None:
        exact = reduction.sites.exact_start(result.values)
        notes += start_notes(data, exact, outcome.model.initial_readings, result.noise)
        try:
            notes += job.mesh_notes(builder, outcome)
        except Interrupted:
            result = _cut_short(result)
        if family.experiment.equation.has_flow:
            fitted = replace(builder, values=result.values)
            notes += flow_notes(fitted.experiment, builder.degree, data.end)
        rho = [found.potential.min(), np.inf]  # a dose may lie between the samples
        notes += overshoot_notes(reduction, data.times, found.readings, rho, values=result.values)
    states = by_time(_field_grid(found.alpha, data), outcome.states or {})
    return _recovery(
        result, [*notes, *reduction.notes], on_the_mesh(reduction, states, outcome.model)
    )


def invert_on_full_model(
    unknown: FreeCurves, data: Data, settings: Settings, snapshots: int
) -> Recovery:
    """Fit parameters beside a formula for rho, with a solve for each trial. Collective."""
    from ..models.full_parametric import FullParametricModel  # SciPy's splines are slow to import

    _require_enough(unknown, data, settings)
    builder, formula = unknown.builder, unknown.potential
    models = FullParametricModel(builder, formula, settings.estimate_alpha)

    def fit() -> FitResult:
        fitting = Fitting(FullForwardMap(models, data, settings, formula), builder.alpha)
        if (result := fitting.run()).recovered.partial or not affordable(builder):
            return result
        try:
            own, finer = (models.readings(result.values, data.times, COARSE, k) for k in (0, 1))
        except Interrupted:
            return _cut_short(result)
        return replace(result, lesser=(*fitting.mesh_notes(finer - own), *result.lesser))

    result = models.leader.run(fit)
    # One more run, for the fields and for the checks of a solve. Ctrl-C only cuts it short.
    fitted = replace(builder, model="full", values=result.values, automatic=False)
    timing = Timing.of(data.end, None, _FIELD_TOLERANCE, [0, data.end], snapshots)
    run = on_adaptive_steps(fitted, formula.at(result.values), timing)
    first = run.readings[0]
    notes = [*start_notes(data, first, first, result.noise), *run.warnings]
    where = OnTheMesh(sensors=run.sensors, snapshots=run.snapshots, mesh=run.mesh, model=run.model)
    return _recovery(
        _cut_short(result) if run.partial and not result.recovered.partial else result, notes, where
    )
