"""Run the fit on a problem: build its models, fit on rank 0, and check the mesh."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, Interrupted, Note
from ..expressions.coefficient import Coefficient
from ..inverse.diagnostics.consistency import start_notes
from ..inverse.fit.run import FitResult, Fitting
from ..inverse.fit.unknowns import LEAST_ALPHA
from ..inverse.forward.forward_map import Forward, shortest_time, span_of
from ..inverse.forward.time_grids import CELLS
from ..inverse.noise.covariance import PRECISION
from ..inverse.observations import Data
from ..inverse.settings import Settings
from ..models.build import TOLERANCE, ModelBuilder
from ..models.maximum_principle import overshoot_notes
from ..models.reduced_order import ReducedModel
from ..models.reduction.error_estimate import ShiftRange
from ..models.reduction.parametric import ParametricModel
from ..models.reduction.tolerances import OutputTolerance, StateTolerance, Tolerance
from ..problem.sensors import calibration
from ..stepping.grid import Grid
from .mesh_check import error_bound, finer_model, unchecked_notes
from .results.assembly import by_time, on_the_mesh, snapshot_steps
from .results.recovery import Recovery

_FEWEST_READINGS = 5  # for a free curve: its level, trend, spread and noise, and one to spare
_ALPHA_LEEWAY = 0.4  # the first basis serves orders this far from the guess
_FIELD_STEPS = 2 * CELLS
_SAMPLED_FIELDS = (
    1e-5  # the relative error of a hyper-reduced model's fields: less than that of the steps
)
# The basis is as accurate as the noise asks for. Fewer samples than this do not show their noise,
# and it is not taken to exceed this share of the readings.
_SAMPLES_FOR_NOISE, _MOST_NOISE = 32, 1e-2


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What rank 0 shares. `states` are those of `model` at the snapshots' steps."""

    findings: FitResult
    model: ReducedModel | None = None
    states: dict[int, np.ndarray] | None = None
    span: ShiftRange | None = None
    error_bound: float = 0.0


def _require_enough(builder: ModelBuilder, data: Data, settings: Settings) -> None:
    guessed = sum(p.unknown for p in builder.problem.declared) + settings.estimate_alpha
    needed = guessed + (_FEWEST_READINGS if settings.potential is None else 1)
    if (count := int(data.present.sum())) < needed:
        raise InputError(f"The fit needs {needed} readings after t = 0, and has {count}.")
    if data.scale == 0:
        raise InputError("Every reading is zero, which says nothing about the potential.")


def _formula(builder: ModelBuilder, settings: Settings) -> Coefficient | None:
    if settings.potential is None:
        return None
    return builder.scope.coefficient("inverse.potential", settings.potential, "t")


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
    shares = (noise / np.where(sizes > 0, sizes, np.inf)).clip(PRECISION, _MOST_NOISE)
    rows = data.present.any(axis=1)
    return OutputTolerance(data.times[rows], data.present[rows], shares)


def _goal(builder: ModelBuilder, data: Data, settings: Settings, fields: bool) -> Tolerance:
    if fields and not builder.experiment.equation.training_reason:
        return StateTolerance(TOLERANCE)
    goal = _reading_goal(builder, data, settings)
    return StateTolerance(min(goal.tolerance, _SAMPLED_FIELDS)) if fields else goal


def _field_grid(alpha: float, data: Data) -> Grid:
    return Grid(alpha, data.end, _FIELD_STEPS, "bdf2")


class _Job:
    """The fit lives on rank 0, across the collective calls that check its mesh."""

    def __init__(self, family: ParametricModel, forward: Forward, alpha: float) -> None:
        self._family, self._forward, self._alpha = family, forward, alpha
        self._fitting: Fitting | None = None

    def fit(self, keep: frozenset[int]) -> _Outcome:
        self._fitting = Fitting(self._forward, self._alpha)
        findings = self._fitting.run()
        if findings.fields.get("partial"):
            return _Outcome(findings)
        try:
            return self._with_fields(findings, keep)
        except Interrupted:
            return _Outcome(_cut_short(findings))

    def _with_fields(self, findings: FitResult, keep: frozenset[int]) -> _Outcome:
        assert self._fitting is not None
        family, forward, fit = self._family, self._forward, self._fitting.fit
        span, states = forward.span(fit.values, fit.rho), {}
        if keep:
            family.update_basis(fit.values, span, forward.curve(fit.values, fit.rho), fields=True)
        model, potential = family.at(fit.values), forward.potential(fit.values, fit.rho)
        if keep:
            path = forward.response.path(model, potential, _field_grid(fit.alpha, fit.data), keep)
            states = {n: path.states[n] for n in sorted(keep)}
        doubt = error_bound(fit, model, family.reduction)
        return _Outcome(findings, model.portable(), states, span, doubt)

    def mesh_notes(self, builder: ModelBuilder, outcome: _Outcome) -> list[Note]:
        """Collective."""
        assert outcome.span is not None
        reduction, values = self._family.reduction, outcome.findings.values
        finer = finer_model(builder, reduction, values, outcome.span, outcome.error_bound)
        if finer is None:
            return unchecked_notes(outcome.error_bound)

        def compare() -> list[Note]:
            assert self._fitting is not None
            return self._fitting.mesh_notes(finer.model)

        return reduction.run(compare)


def _cut_short(findings: FitResult) -> FitResult:
    note = Note(
        "stopped", "The fit had finished when it was stopped, but its mesh was not checked."
    )
    return replace(
        findings, fields=findings.fields | {"partial": True}, grave=[note, *findings.grave]
    )


def invert_by_fit(
    builder: ModelBuilder, data: Data, settings: Settings, snapshots: int
) -> Recovery:
    _require_enough(builder, data, settings)
    keep, formula = snapshot_steps(snapshots, _FIELD_STEPS), _formula(builder, settings)
    span = _first_span(builder, data, settings)
    goal, times = _goal(builder, data, settings, bool(keep)), (shortest_time(data), data.end)
    with builder.family(
        span, fit_alpha=settings.estimate_alpha, tolerance=goal, times=times
    ) as family:
        job = _Job(family, Forward(family, data, settings, formula), builder.problem.alpha)
        outcome = family.run(lambda: job.fit(keep))
    findings, reduction = outcome.findings, family.reduction
    of_start, of_mesh = [], []
    if outcome.model is not None:
        exact = reduction.sites.exact_start(findings.values)
        of_start = start_notes(data, exact, outcome.model.initial_readings, findings.noise)
        try:
            of_mesh = job.mesh_notes(builder, outcome)
        except Interrupted:
            findings = _cut_short(findings)
        rho = [findings.fields["potential"].min(), np.inf]  # a dose may lie between the samples
        readings = findings.fields["readings"]
        of_mesh += overshoot_notes(reduction, data.times, readings, rho, values=findings.values)
    grid = _field_grid(findings.values["alpha"], data)
    return Recovery(
        times=data.times,
        data=data.values,
        method="fit",
        warnings=(*findings.grave, *of_start, *of_mesh, *reduction.notes, *findings.lesser),
        **findings.fields,
        alpha=grid.alpha,
        history="compressed",
        **on_the_mesh(reduction, by_time(grid, outcome.states or {}), outcome.model),
    )
