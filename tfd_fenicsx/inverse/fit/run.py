"""Run the fit that the unknowns call for, and collect its answers and its warnings."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...errors import Interrupted, Note
from ..estimates import Estimate, listed
from ..forward.forward_map import CaseForwardMap, Iterate
from ..forward.joint_map import JointForwardMap
from ..forward.reduced_map import ReducedForwardMap
from . import warnings
from .agreement import Agreement
from .constants import Fit
from .findings import Findings, FinishedFit, FitResult, Move, unfinished
from .identifiability import Estimates
from .state import Unexplained
from .uncertainty import Uncertainty, uncertainty_of
from .unknowns import joint_unknowns, unknowns_of

_EQUAL_FIT = 3.0  # standard deviations, within which another minimum fits as well
_REJECTED_MISFIT = 2.0  # alpha = 1 never fits as well with this many times the least misfit


def run_fit(
    forwards: Mapping[str, CaseForwardMap],
    alphas: Mapping[str, float],
    previous: FinishedFit | None = None,
) -> FinishedFit:
    """Fit the cases together, on one rank.

    Args:
        forwards, alphas: each case's forward map and stated order, by its name.
        previous: a fit of the same cases on other meshes, from whose answer this one starts.
    """
    earlier = previous.fit if previous else None
    if len(forwards) > 1:
        cases, unknowns = joint_unknowns(forwards, alphas)
        # Unless it is an unknown, this alpha serves only the search for outliers.
        guesses = {"alpha": min(alphas.values())} | unknowns.named(unknowns.guesses)
        return FittedConstants(Fit(JointForwardMap(cases), unknowns, Iterate(guesses)), earlier)
    (forward,) = forwards.values()
    (alpha,) = alphas.values()
    unknowns = unknowns_of(forward, alpha)
    guess = Iterate({"alpha": alpha} | unknowns.named(unknowns.guesses))
    if not forward.curves:
        return FittedConstants(Fit(forward, unknowns, guess), earlier)
    # Fits of constants need not import the filter.
    from ..curves.findings import FittedCurves
    from ..curves.fit import CurveFit

    assert isinstance(forward, ReducedForwardMap)
    return FittedCurves(CurveFit(forward, unknowns, guess), earlier)


class FittedConstants:
    """A fit of constants that has run: a `FinishedFit`."""

    def __init__(self, fit: Fit, previous: Fit | None) -> None:
        self.fit = fit
        try:
            fit.run(previous)
            self.result = self._result()
        except (Unexplained, Interrupted) as cause:
            self.result = unfinished(fit, cause)

    def _result(self) -> FitResult:
        fit = self.fit
        agreement = Agreement(fit)
        uncertainty = agreement.uncertainty
        estimates = Estimates(fit, uncertainty, linear=bool(agreement.notes))
        if fit.ordinary is not None and not agreement.notes:
            estimates.by_name["alpha"] = _tested_order(fit, uncertainty, estimates.by_name["alpha"])
        rivals = _equal_rivals(fit, uncertainty, estimates.by_name)
        grave = warnings.convergence_notes(fit) + _rival_notes(fit, rivals)
        grave += agreement.notes + estimates.notes
        band = uncertainty.quantiles.max(initial=0) * fit.potential_deviation(uncertainty.factor)
        residuals = warnings.Residuals(fit)
        cases = []
        for part in fit.parts:
            case = Findings(fit, part, part.forward.readings(part.iterate, fit.refinement))
            case.add_errors(estimates, band)
            case.add(correlation_time=residuals.correlation_time(part.series))
            if fit.ordinary is not None and "alpha" in part.names:
                case.add(misfit_at_alpha_1=case.misfit_of(fit.ordinary))
            if rivals:
                names = part.names.items()
                others = ({name: rival[joint] for name, joint in names} for rival in rivals)
                case.add(other_minima=tuple(others))
            grave += case.formula_notes()
            cases.append(case.result())
        # Each of these explains the symptoms that the later ones would report.
        grave += (
            warnings.unexplained_notes(fit)
            or warnings.step_notes(fit)
            or warnings.residual_notes(agreement.residuals_from)
        )
        return FitResult(
            tuple(cases),
            estimates.by_name,
            tuple(grave),
            tuple(warnings.saturation_notes(fit) + warnings.outlier_notes(fit)),
            estimates.correlations if estimates.by_name else None,
            agreement.separate,
        )

    def moves(self, change: np.ndarray) -> dict[str, Move]:
        fit = self.fit
        factor = fit.slopes.covariance_factor(fit.noise)
        step = factor @ (fit.noise.whiten(fit.slopes.columns @ factor).T @ fit.noise.whiten(change))
        uncertainty = uncertainty_of(fit, fit.residual - change + fit.slopes.columns @ step)
        ratios = abs(step) / uncertainty.deviations
        sizes = abs(step) * fit.unknowns.slopes(fit.theta)
        return dict(zip(fit.unknowns.names, map(Move, sizes, ratios), strict=True))


def _growths(fit: Fit, uncertainty: Uncertainty) -> np.ndarray:
    """Each unknown's error, over the one for which the sum of squares rises by 1."""
    return uncertainty.deviations / np.linalg.norm(fit.slopes.covariance_factor(fit.noise), axis=1)


def _tested_order(fit: Fit, uncertainty: Uncertainty, order: Estimate) -> Estimate:
    """Alpha's estimate, whose interval reaches 1 exactly if the fit with alpha = 1 is as good.

    The test is the profile likelihood's, with the same allowance for the residuals as the error.
    """
    assert fit.ordinary is not None
    if order.error == math.inf:
        return order
    index = fit.unknowns.names.index("alpha")
    least = fit.squares_of(fit)
    rise = math.sqrt(max(fit.squares_of(fit.ordinary) - least, 0))
    largest = math.sqrt(max((_REJECTED_MISFIT**2 - 1) * least, 1))
    quantile = uncertainty.quantiles[index]
    limit = min(quantile * _growths(fit, uncertainty)[index], max(largest, quantile))
    if rise <= limit:
        return replace(order, upper=1.0)
    if order.upper < 1:
        return order
    return replace(order, upper=float(order.value + (1 - order.value) * limit / rise))


def _equal_rivals(
    fit: Fit, uncertainty: Uncertainty, estimates: Mapping[str, Estimate]
) -> list[dict[str, float]]:
    """The values of the other minima that fit as well, and lie well outside an interval."""
    rivals = []
    for rival in fit.rivals:
        values = fit.unknowns.named(rival.numbers)
        outside = any(
            not item.lower - item.error <= values[name] <= item.upper + item.error
            for name, item in estimates.items()
        )
        allowed = (_EQUAL_FIT * _growths(fit, uncertainty).max()) ** 2
        if outside and fit.squares_of(rival) - fit.squares_of(fit) <= allowed:
            rivals.append(values)
    return rivals


def _rival_notes(fit: Fit, rivals: list[dict[str, float]]) -> list[Note]:
    if not rivals:
        return []
    minima = [
        listed([f"{name} = {value:.4g}" for name, value in values.items()], most=8)
        for values in (fit.unknowns.named(fit.numbers), *rivals)
    ]
    text = (
        f"Different values fit equally well: {'; or '.join(minima)}. The errors are those of the "
        "first alone. Choose by bounds, or add a sensor or readings that tell them apart."
    )
    return [Note("other-minimum", text)]
