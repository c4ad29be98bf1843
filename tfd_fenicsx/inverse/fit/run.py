"""Run the fit that the unknowns call for, and put its answer in the user's terms."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import Interrupted, Note, counted
from ...expressions import formula
from ...expressions.formula import Values
from ...expressions.table import UnknownCurve
from ...expressions.timing import time_roles
from ..diagnostics import warnings
from ..diagnostics.curves import curve_findings
from ..diagnostics.identifiability import Estimates
from ..diagnostics.residuals import residual_notes
from ..estimates import Estimate, Outlier, Recovered, RecoveredCurve
from ..forward.forward_map import ForwardMap, Iterate, ReducedForwardMap
from ..free_curve import POTENTIAL
from ..settings import Settings
from .curve_fit import CurveFit
from .rounds import Fit, Uncertainty
from .state import State, Unexplained
from .unknowns import Unknown, Unknowns


@dataclass(frozen=True)
class FitResult:
    """A fit's answer. Its own warnings put the whole of it in doubt, and `lesser` ones a part.

    `values` has alpha, the fitted parameters and the curves, and `noise` each sensor's at its first
    reading.
    """

    recovered: Recovered
    values: Values
    noise: np.ndarray
    lesser: tuple[Note, ...] = ()


def unknowns_of(forward: ForwardMap, alpha: float) -> Unknowns:
    """The parameters in the user's order, and alpha last."""
    experiment, observations = forward.models.experiment, forward.observations
    positive, roles = set(experiment.positive), experiment.time_roles
    if (tree := forward.formula.tree) is not None:
        positive |= formula.pole_names(tree)
        roles += time_roles(tree, forward.formula.nominal)
        if forward.settings.lowest >= 0:
            positive |= formula.scale_names(tree)
    items = {p.name: Unknown.of(p, positive) for p in forward.models.parameters}
    spacing = observations.end * float(np.median(np.diff(observations.samples, prepend=0)))
    for role in roles:
        if role.name in items and not items[role.name].measured:
            items[role.name] = items[role.name].as_time(role, observations.end, spacing)
    return Unknowns([*items.values(), *[Unknown.order(alpha)] * forward.settings.estimate_alpha])


class Fitting:
    """One fit. It stays on the rank that ran it, for the questions that come after its answer."""

    def __init__(self, forward: ForwardMap, alpha: float) -> None:
        unknowns = unknowns_of(forward, alpha)
        iterate = Iterate({"alpha": alpha} | unknowns.named(unknowns.guesses))
        self.fit: Fit
        if forward.curves:
            assert isinstance(forward, ReducedForwardMap)
            self.fit = CurveFit(forward, unknowns, iterate)
        else:
            self.fit = Fit(forward, unknowns, iterate)
        self._uncertainty: Uncertainty | None = None

    def run(self) -> FitResult:
        """The fit's answer; or its last iterate, after Ctrl-C or if it explains nothing."""
        fit = self.fit
        try:
            self._uncertainty = fit.run()
            return self._result(self._uncertainty)
        except Unexplained:
            return self._unfinished(warnings.unexplained_notes(fit)[0])
        except Interrupted:
            if np.isnan(fit.readings).any():
                raise
        text = (
            f"The fit was stopped after {counted(fit.iterations, 'iteration')}. This is its best "
            "iterate, with no errors and no checks."
        )
        return self._unfinished(Note("stopped", text))

    def _unfinished(self, why: Note) -> FitResult:
        fit = self.fit
        last = _iterate(fit, fit.observations.tabled(fit.readings))
        last = replace(last, partial=True, converged=False, warnings=(why,))
        return FitResult(last, fit.forward.values(fit.iterate), _first_noise(fit))

    def _result(self, uncertainty: Uncertainty) -> FitResult:
        fit, estimates = self.fit, Estimates(self.fit, uncertainty)
        found = _iterate(fit, fit.forward.table(fit.iterate, fit.refinement))
        found = _with_errors(found, fit, uncertainty, estimates)
        grave = [*_convergence_notes(fit), *estimates.notes]
        lesser = warnings.saturation_notes(fit) + warnings.outlier_notes(fit)
        # Each of these explains the symptoms that the later ones would report.
        causes, symptoms = warnings.unexplained_notes(fit), []
        if POTENTIAL not in fit.forward.formula.curves:
            grave += _formula_notes(found.potential, fit.forward.settings)
        if isinstance(fit, CurveFit):
            of_curves = curve_findings(fit, uncertainty)
            found, causes = _with_curves(found, fit, of_curves.curves), causes or of_curves.causes
            grave, lesser = grave + of_curves.grave, lesser + of_curves.lesser
            symptoms = warnings.initial_misfit_notes(fit)
        grave += causes or symptoms + residual_notes(fit, uncertainty.dof)
        found = replace(found, warnings=tuple(grave))
        return FitResult(found, fit.forward.values(fit.iterate), _first_noise(fit), tuple(lesser))

    def mesh_notes(self, error: np.ndarray) -> list[Note]:
        """A warning if the answer would move by its own error, were this added to the readings."""
        fit, uncertainty = self.fit, self._uncertainty
        assert uncertainty is not None
        change = fit.observations.flat(error)
        curves, theta = fit.response_to(fit.noise.white(change))
        errors = np.linalg.norm(uncertainty.factor, axis=1)
        ratios = dict(zip(fit.unknowns.names, abs(theta) / errors, strict=True))
        moves = dict(zip(ratios, theta * fit.unknowns.slopes(fit.theta), strict=True))
        for curve, move, band in zip(fit.forward.curves, curves, uncertainty.curves, strict=True):
            ratios[curve.label] = np.sqrt(np.mean((move / band) ** 2))
            moves[curve.label] = np.sqrt(np.mean(move**2))
        if not ratios or ratios[worst := max(ratios, key=ratios.__getitem__)] < 1:
            return []
        text = (
            f"The mesh is too coarse for the data's precision: its error at the sensors is about "
            f"{np.sqrt(np.mean(change**2)):.2g}, which moves {worst} by about "
            f"{abs(moves[worst]):.2g}. The errors and the band leave that out. Refine the mesh, "
            "or raise the degree."
        )
        return [Note("coarse-mesh", text)]


def _convergence_notes(fit: State) -> list[Note]:
    if fit.converged:
        return []
    return [
        Note(
            "not-converged",
            f"The fit did not converge in {counted(fit.iterations, 'iteration')}. Check the model "
            "against the data, and the guesses and bounds.",
        )
    ]


def _formula_notes(potential: np.ndarray, settings: Settings) -> list[Note]:
    low, high = settings.lowest, settings.highest
    if (low, high) == (0, np.inf) or low <= potential.min() <= potential.max() <= high:
        return []
    return [
        Note(
            "on-bound",
            f"The potential leaves the bounds [{low:g}, {high:g}], which hold only a free curve. "
            "Give the formula's parameters bounds of their own.",
        )
    ]


def _first_noise(fit: State) -> np.ndarray:
    return fit.measured.deviations[[series.rows.start for series in fit.observations.series]]


def _level(deviations: np.ndarray, kept: np.ndarray) -> float:
    """The root mean square, which for equal deviations is exactly theirs."""
    used = deviations[kept] if kept.any() else deviations
    return float(np.sqrt(np.mean(used**2)) if np.ptp(used) else used[0])


def _iterate(fit: State, readings: np.ndarray) -> Recovered:
    """The findings that an unfinished fit has too. `readings` is the table of the model's."""
    observations, noise = fit.observations, fit.measured
    data, values = observations.table, fit.iterate.values
    potential = fit.forward.potential_at_samples(fit.iterate)
    found = fit.forward.values(fit.iterate)
    curves = {
        c.name: RecoveredCurve(found[c.name](data.times).clip(*c.bounds))
        for c in fit.forward.curves
    }
    aside = zip(
        observations.times[~noise.kept].tolist(), observations.owner[~noise.kept], strict=True
    )
    # A level that the user gave is reported as given.
    stated = fit.stated_noise.stated
    deviations = np.where(np.isnan(stated), noise.deviations, stated)
    levels = [_level(deviations[one.rows], noise.kept[one.rows]) for one in observations.series]
    names = [name for name in fit.unknowns.names if name != "alpha"]
    recovered = Recovered(
        times=data.times,
        readings=readings,
        data=data.values,
        sensor_names=data.names,
        alpha=fit.alpha,
        warnings=(),
        method="fit",
        potential=potential,
        misfit=float(np.sqrt(np.mean(fit.residual[noise.kept] ** 2))),
        noise=_level(deviations, noise.kept),
        noise_by_sensor=dict(zip(data.names, levels, strict=True)) if np.ptp(levels) else None,
        converged=fit.converged,
        iterations=fit.iterations,
        parameters={name: Estimate(values[name], np.nan, np.nan, np.nan) for name in names},
        outliers=tuple(Outlier(data.names[sensor], time) for time, sensor in sorted(aside)),
        correlation_time=noise.correlation.length * data.end if noise.correlation else None,
    )
    return _with_curves(recovered, fit, curves)


def _with_curves(found: Recovered, fit: State, curves: dict[str, RecoveredCurve]) -> Recovered:
    """The findings with these curves. A potential that is just one of them takes all its fields."""
    found = replace(found, curves={name: c for name, c in curves.items() if name != POTENTIAL})
    match fit.forward.formula.tree:
        case (UnknownCurve(name=name), "t"):
            own = dict(vars(curves[name]))
            return replace(found, potential=own.pop("values"), **own)
    return found


def _with_errors(
    found: Recovered, fit: State, uncertainty: Uncertainty, estimates: Estimates
) -> Recovered:
    settings, parameters, potential = fit.forward.settings, dict(estimates.by_name), found.potential
    half = uncertainty.quantile * uncertainty.potential
    # The bounds do not hold a formula, but its band keeps to them where it does.
    low = np.where(potential < settings.lowest, -np.inf, settings.lowest)
    high = np.where(potential > settings.highest, np.inf, settings.highest)
    order = parameters.pop("alpha", None)
    return replace(
        found,
        lower=np.clip(potential - half, low, high),
        upper=np.clip(potential + half, low, high),
        parameters=parameters,
        correlations=estimates.correlations if estimates.by_name else None,
        alpha_error=order.error if order else None,
        alpha_interval=(order.lower, order.upper) if order else None,
    )
