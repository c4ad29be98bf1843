"""What a finished fit says of each free curve: its bands, levels, verdict and warnings."""

from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...errors import InputError, Interrupted, Note, NumericalError
from ..estimates import RecoveredCurve, bound_notes, listed
from ..fit import warnings
from ..fit.findings import Findings, FitResult, Move, unfinished
from ..fit.identifiability import Estimates
from ..fit.state import Unexplained
from ..fit.uncertainty import Uncertainty, quantile_of, redundancies
from ..fit.unknowns import Unknowns
from ..forward.forward_map import Iterate
from .band import CurveErrors
from .fit import CurveFit
from .sensitivity import Sensitivity
from .verdict import Explanation, Verdict

_LEAST_FREEDOM = 8  # even for slow noise, since the differences of the readings show its size
_SHIFT = 1e-6  # of a curve's unit, for the potential's derivative by it
# A curve may well rest on a bound. The bound is at fault if the data would take the whole band
# beyond it over this share of the record, which chance does over a fortieth.
_SHARE_BEYOND = 0.1
_SPIKE = 2  # two jumps with at most so many readings between them may only follow outliers
# The signal is too weak in a tenth of the record if a change of a curve there by its own size
# would move the readings by fewer than this many standard deviations.
_WINDOWS = 10
_WEAK = 3
_BUSY_SHARE = 0.6  # a curve with this many coefficients for each reading follows the noise


class FittedCurves:
    """A fit with free curves that has run: a `FinishedFit`."""

    def __init__(self, fit: CurveFit, previous: CurveFit | None) -> None:
        self.fit = fit
        try:
            fit.run(previous)
            self.result = self._result()
        except (Unexplained, Interrupted) as cause:
            self.result = unfinished(fit, cause)

    def _at_times(self, nodal: np.ndarray) -> np.ndarray:
        """The values at the data's times, from those at the nodes along the last axis."""
        observations = self.fit.observations
        places = observations.scaled(observations.table.times)
        return np.apply_along_axis(
            lambda row: np.interp(places, self.fit.forward.nodes, row), -1, nodal
        )

    def _potential_deviation(self) -> np.ndarray:
        """The standard deviation of rho at the samples."""
        fit = self.fit
        errors = self._errors
        forward = fit.forward
        curves = self._at_times(errors.deviations)
        potential = forward.potential_at_samples(fit.iterate)
        parts = [fit.potential_deviation(errors.factor)]
        for index, unit in enumerate(forward.units(fit.alpha)):
            raised = fit.iterate.with_curve(index, fit.iterate.curves[index] + _SHIFT)
            slope = (forward.potential_at_samples(raised) - potential) / (_SHIFT * unit)
            parts.append(slope * curves[index])
        return np.linalg.norm(parts, axis=0)

    def _freedom(self) -> float:
        """The degrees of freedom of the noise's level."""
        fit = self.fit
        freedom = np.inf
        if fit.noise.estimated.any():
            freedom = fit.noise.kept.sum() - fit.dof
            if fit.correlation is not None:
                counts = fit.observations.totals(fit.noise.kept)
                independent = (counts / redundancies(fit.noise, fit.residual)).sum()
                freedom = min(freedom, max(independent, _LEAST_FREEDOM))
        return freedom

    def _uncertainty(self, freedom: float) -> Uncertainty:
        """The scalars' uncertainty. Their plain errors are those under independent noise."""
        fit = self.fit
        factor = self._errors.factor
        freedoms = np.full(len(factor), freedom)
        if fit.correlation is None or not factor.size:
            return Uncertainty(factor, factor, freedoms)
        problem = fit.problem()
        deviations = np.where(fit.noise.kept, fit.noise.deviations, np.inf)
        independent = problem.under(deviations=deviations, correlation=None)
        plain, allowed = (
            np.linalg.norm(np.linalg.inv(fit.scalars_posterior(one).parameters()[0]), axis=1)
            for one in (independent, problem)
        )
        return Uncertainty(
            factor, factor * (plain / allowed)[:, None], freedoms, "the noise correlates"
        )

    def _result(self) -> FitResult:
        fit = self.fit
        forward = fit.forward
        errors = CurveErrors(fit)
        self._errors = errors
        freedom = self._freedom()
        quantile = float(quantile_of(freedom))
        estimates = Estimates(fit, self._uncertainty(freedom))
        (part,) = fit.parts
        case = Findings(fit, part, forward.readings(fit.iterate, fit.refinement))
        case.add_errors(estimates, quantile * self._potential_deviation())
        if fit.correlation is not None:
            case.add(correlation_time=fit.correlation.length * fit.observations.end)
        grave = warnings.convergence_notes(fit) + estimates.notes + case.formula_notes()
        grave += _confounding_notes(fit, errors)
        lesser = warnings.saturation_notes(fit)
        lesser += warnings.outlier_notes(fit) or _spike_notes(fit, errors)
        causes = []
        curves = {}
        sensitivity = Sensitivity(fit, errors)
        for index, curve in enumerate(forward.curves):
            result = self._curve(index, quantile, sensitivity)
            try:
                verdict = Verdict(fit, index, errors)
                # For a curve that is confounded with another, the priors alone would decide.
                if not errors.confounded[index]:
                    result = replace(result, constant=verdict.constant)
                causes += _explanation_notes(fit, index, verdict.explanations(sensitivity))
            except NumericalError:
                text = f"With a constant {curve.noun} the solution blows up, so none was tried."
                lesser.append(Note("no-verdict", text))
            if self._beyond_bounds(index, quantile).mean() > _SHARE_BEYOND:
                grave += bound_notes(result.values, curve.bounds, curve.title)
            lesser += _signal_notes(fit, index)
            curves[curve.name] = result
        case.add_curves(curves)
        later = fit.observations.times > fit.discounted
        # Each of these explains the symptoms that the later ones would report.
        grave += (
            warnings.unexplained_notes(fit)
            or warnings.step_notes(fit)
            or causes
            or _initial_misfit_notes(fit)
            + (warnings.residual_notes(fit, later) or _busy_notes(fit))
        )
        correlations = estimates.correlations if estimates.by_name else None
        lesser += _order_notes(fit)
        if "alpha" in fit.unknowns.names and fit.converged:
            ordinary = fit if fit.alpha == 1 else _ordinary_diffusion(fit)
            case.add(misfit_at_alpha_1=ordinary and case.misfit_of(ordinary))
        return FitResult(
            (case.result(),), estimates.by_name, tuple(grave), tuple(lesser), correlations
        )

    def _curve(self, index: int, quantile: float, sensitivity: Sensitivity) -> RecoveredCurve:
        """One curve, without its verdict."""
        fit = self.fit
        errors = self._errors
        curve = fit.forward.curves[index]
        end = fit.observations.end
        nodal = errors.nodal[index]
        inner = errors.deviations[index]
        outer = np.hypot(inner, sensitivity.outer[index])
        halves = quantile * np.array([0 * inner, -inner, inner, -outer, outer])
        jumps = tuple((end * errors.jumps[index]).tolist())
        columns = self._at_times(nodal + halves).clip(*curve.bounds)
        result = replace(
            RecoveredCurve(*columns), jumps=jumps, sensitivity=sensitivity.of_curve(index)
        )
        if curve.penalty != "levels":
            penalty = "jumps" if jumps or curve.penalty == "jumps" else "smooth"
            return replace(
                result, penalty=penalty, weight=curve.weight or 1 / fit.priors[index].variance
            )
        levels = []
        for start, stop in pairwise([0.0, *(curve.breaks or jumps), end]):
            midway = (start + stop) / 2 / end
            value, error = (
                float(np.interp(midway, fit.forward.nodes, row)) for row in (nodal, inner)
            )
            levels.append({"from": start, "to": stop, "value": value, "error": error})
        return replace(result, penalty="levels", levels=tuple(levels))

    def _beyond_bounds(self, index: int, quantile: float) -> np.ndarray:
        """At which times a curve's whole band would lie outside its bounds, were there none."""
        posterior = self._errors.posterior
        low, high = (limit[index] for limit in self.fit.forward.limits(self.fit.alpha))
        excess = np.maximum(low - posterior.mean[index], posterior.mean[index] - high)
        return self._at_times(excess - quantile * np.sqrt(posterior.variance[index])) > 0

    def moves(self, change: np.ndarray) -> dict[str, Move]:
        """How far each unknown would move, were `change` added to the data."""
        fit = self.fit
        errors = self._errors
        curves, theta = (part[..., 0] for part in errors.response(change[:, None]))
        # The errors grow with the misfit, of which the change may take away a part.
        nodal = curves / fit.forward.units(fit.alpha)
        remaining = fit.residual - change + fit.model.respond(nodal) + fit.slopes.columns @ theta
        misfits = [np.linalg.norm(fit.noise.whiten(part)) for part in (fit.residual, remaining)]
        shrinks = min(misfits[1] / misfits[0], 1) if fit.noise.estimated.any() else 1
        ratios = abs(theta) / np.linalg.norm(errors.factor, axis=1) / shrinks
        sizes = abs(theta) * fit.unknowns.slopes(fit.theta)
        moves = dict(zip(fit.unknowns.names, map(Move, sizes, ratios), strict=True))
        for curve, move, band in zip(fit.forward.curves, curves, errors.deviations, strict=True):
            size, ratio = np.sqrt(
                np.mean(self._at_times(np.array([move, move / band])) ** 2, axis=1)
            )
            moves[curve.label] = Move(float(size), float(ratio / shrinks))
        return moves


def _ordinary_diffusion(fit: CurveFit) -> CurveFit | None:
    """The fit with alpha = 1, whose curves start anew; or None if it fails."""
    others = Unknowns(item for item in fit.unknowns if item.name != "alpha")
    ordinary = CurveFit(copy(fit.forward), others, Iterate({**fit.iterate.values, "alpha": 1.0}))
    try:
        ordinary.run()
    except (InputError, NumericalError, Unexplained):
        return None
    finally:
        fit.forward.update_basis(fit.iterate)  # the two fits share one reduced basis
    return ordinary


def _explanation_notes(fit: CurveFit, index: int, explanations: list[Explanation]) -> list[Note]:
    labels = [series.label for series in fit.observations.series]

    def clause(explanation: Explanation) -> str:
        nuisance, change, _ = explanation
        what = nuisance.described(labels)
        if nuisance.kind == "alpha":
            return f"alpha is {fit.alpha * (1 + change):.3f}"
        if nuisance.kind != "offset":
            return f"{what} is {1 + change:.3f} times as large"
        if nuisance.sensor is None:
            return f"{what} changes by {change:+.1%} of their largest readings"
        return f"{what} changes by {change * fit.observations.scales[nuisance.sensor]:+.3g}"

    if not explanations:
        return []
    label = fit.forward.curves[index].label
    text = (
        f"Something else may explain the data: {label} is about constant, "
        f"at {explanations[0].level:.4g}, if {', or if '.join(map(clause, explanations))}. The "
        "verdict and the band leave that out. Make it a parameter, with the error that it may have."
    )
    return [Note("other-cause", text)]


def _initial_misfit_notes(fit: CurveFit) -> list[Note]:
    worst = abs(fit.residual)[fit.noise.kept].max()
    if (
        not fit.priors[0].initial_misfit
        or worst <= 10 * warnings.EXACT * fit.observations.scales.max()
    ):
        return []
    curve = fit.forward.curves[0]
    text = (
        f"No plausible {curve.noun} explains the first readings, which are off by up to "
        f"{worst:.2g}: they were discounted, and {curve.label} just after t = 0 is unreliable. "
        "Check the start time and the initial value. (Uniform steps do this to readings from "
        "`solve`: make test data with `synthesize`.)"
    )
    return [Note("initial-value", text)]


def _busy_notes(fit: CurveFit) -> list[Note]:
    observations = fit.observations
    exact = (observations.roughness < warnings.EXACT * observations.scales).all()
    if exact or fit.dof <= _BUSY_SHARE * fit.noise.kept.sum():
        return []
    remedy = "Give the noise level" if fit.noise.estimated.any() else "Check the noise level"
    roughest = int(np.argmin([prior.order for prior in fit.priors]))
    text = (
        f"{fit.forward.curves[roughest].title} follows the data's small fluctuations. If these are "
        "structured noise or outliers, or the readings are too few, it is wrong in detail and the "
        f"band too narrow. {remedy}, or fit a formula."
    )
    return [Note("follows-noise", text)]


def _spike_notes(fit: CurveFit, errors: CurveErrors) -> list[Note]:
    """The fit can pass through a bad reading, by two jumps back to back."""
    if (fit.deviations < 10 * fit.noise.floors).all():
        return []
    for curve, jumps in zip(fit.forward.curves, errors.jumps, strict=True):
        between = np.diff(np.searchsorted(fit.observations.samples, jumps))
        spikes = fit.observations.end * jumps[:-1][between <= _SPIKE]
        if spikes.size:
            times = listed([fit.forward.data.units.moment(time) for time in spikes], most=5)
            text = (
                f"{curve.title} spikes at t = {times} for the sake of single readings, which may "
                "be outliers. If so, blank those cells and run again."
            )
            return [Note("outliers", text)]
    return []


def _signal_notes(fit: CurveFit, index: int) -> list[Note]:
    """Where would the data hardly notice if one curve changed by its own size?"""
    nodal = fit.iterate.curves[index]
    size = max(1 + np.median(abs(nodal)), nodal.std())
    tenths = np.minimum(fit.forward.nodes * _WINDOWS, _WINDOWS - 1).astype(int)
    effects = (fit.model.respond_to(index, tenths == tenth) for tenth in range(_WINDOWS))
    weights = fit.noise.kept / fit.deviations
    weak = [size * np.linalg.norm(weights * effect) < _WEAK for effect in effects]
    edges = np.flatnonzero(np.diff(np.r_[False, weak, False])).reshape(-1, 2)
    # A single weak tenth is well enough known from its neighbours.
    long = edges[np.ptp(edges, axis=1) > 1] * fit.observations.end / _WINDOWS
    if not long.size:
        return []
    stretches = [" to ".join(map(fit.forward.data.units.moment, ends)) for ends in long]
    text = (
        f"From t = {listed(stretches)} the signal is too small, or the samples too few, to inform "
        f"{fit.forward.curves[index].label}: there it only continues its neighbours. Disregard it "
        "there, or add a sensor."
    )
    return [Note("weak-signal", text)]


def _order_notes(fit: CurveFit) -> list[Note]:
    alone = len(fit.observations.series) == 1
    if not ("alpha" in fit.unknowns.names and alone and fit.forward.curves[0].is_potential):
        return []
    text = (
        "With one sensor, some potential fits the data for every alpha: this estimate of alpha "
        "rests on the potential being smooth near t = 0. A second sensor pins it down."
    )
    return [Note("one-sensor", text)]


def _confounding_notes(fit: CurveFit, errors: CurveErrors) -> list[Note]:
    labels = [
        fit.forward.curves[index].label for index in np.flatnonzero(errors.confounded).tolist()
    ]
    if not labels:
        return []
    text = (
        f"The data cannot tell {listed(labels)} apart: a change in one can be made up for by "
        "another. The bands are as wide as the curves' own sizes allow. Add a sensor near each, or "
        "state one of them."
    )
    return [Note("undetermined", text)]
