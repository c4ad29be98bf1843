"""Choose the noise that weights the readings beside free curves. `noise` has the method."""

from dataclasses import replace

import numpy as np

from ..data import trimmed_size
from . import noise as noises
from .posterior import Posterior
from .prior import Prior
from .search import Search
from .state import CurveState
from .thinning import on_all_nodes

_TAKES_ALL = 0.8  # with more coefficients per reading, the residuals no longer show the noise
_OTHER_NOISE = 0.2  # a mean relative change of the noise, after which another prior may win


def relevel(fit: CurveState, factor: float, residual: np.ndarray, leverage: np.ndarray) -> None:
    """Estimate the noise's levels, from the `residual` that the linearisation expects."""
    if fit.correlation is not None:
        _scale_noise(fit, factor if fit.equivalent is None else 1.0)
    elif fit.level_held or leverage.sum() > _TAKES_ALL * fit.noise.kept.sum():
        fit.level_held = True
        # The bounds may keep the curves from fitting, however many coefficients they have.
        levels = np.maximum(fit.roughness, fit.noise.sizes(residual))
        fit.noise = replace(fit.noise, levels=levels, growth=1.0)
    else:
        fit.noise = fit.noise.releveled(residual, leverage)  # type: ignore[assignment]


def choose_first_noise(fit: CurveState) -> list[Prior]:
    """Choose the noise before the search, and return the priors that it was measured beside.

    Many jumps look like correlated noise, so they are sought first. If the residuals are then
    independent, so is the noise. Otherwise the noise is measured beside smooth walks. One quick
    pulse then inflates it, and the search would miss that pulse. So a correlated noise is lowered
    to the trimmed size of the residuals.
    """
    problem = fit.priors_problem()
    priors = fit.priors
    noise = fit.noise
    for index, curve in enumerate(fit.forward.curves):
        if curve.penalty != "smooth" and not (curve.penalty == "levels" and curve.breaks):
            jumping = Search(problem, priors, index).jumps_alone()
            priors[index] = jumping.prior if jumping else priors[index]
    if any(prior.points for prior in priors):
        choose_noise(fit, priors)
        if fit.correlation is None:
            return priors
        fit.noise = noise
        fit.correlation = None
    priors = fit.priors
    for index, curve in enumerate(fit.forward.curves):
        if curve.penalty != "levels":
            priors[index] = fit.search(problem, index).plain([2])[0].prior
    choose_noise(fit, priors)
    if fit.equivalent is not None:
        residual = (_posterior_with(fit, priors).residual / fit.equivalent)[fit.noise.kept]
        share = trimmed_size(residual) / np.sqrt(np.mean(residual**2))
        part = noises.unpredictable(fit.correlation, fit.domains[0].spacing)
        least = np.maximum(part * fit.noise.deviations, fit.noise.floors)
        fit.equivalent = np.fmax(np.maximum(share * fit.equivalent, least), fit.noise.stated)
    return priors


def _posterior_with(fit: CurveState, priors: list[Prior]) -> Posterior:
    """The posterior under the present noise, with the first walk's variance chosen anew."""
    search = Search(fit.priors_problem(), priors, 0, None if priors[0].variance else 0.0)
    return search.posterior(search.weighed(priors[0]).prior)


def _equivalent_serves(
    fit: CurveState,
    search: noises.CorrelationSearch,
    measured: noises.Measured,
    white: noises.GrowingNoise,
    priors: list[Prior],
) -> bool:
    """Set the `equivalent` of a measured noise. Returns False if that noise was signal."""
    inflation = search.inflation(measured, fit.observations)
    fit.equivalent = inflation * measured.factor * white.deviations
    posterior = _posterior_with(fit, priors)
    bounded = posterior.within(*fit.forward.limits(fit.alpha)).residual[: fit.readings.size]
    free, within_bounds = (
        np.mean(white.whiten(part) ** 2) for part in (posterior.residual, bounded)
    )
    if search.white_misfit < free / 4 and noises.swings(white, posterior.residual):
        return False
    # The likelihood ignores the bounds, so the misfit that they cause is added to the noise.
    growth = 1.0 if white.known else np.sqrt(1 + max(within_bounds - free, 0) / measured.factor**2)
    _scale_noise(fit, growth)
    fit.equivalent = np.fmax(growth * fit.equivalent, white.stated)
    return True


def choose_noise(fit: CurveState, priors: list[Prior]) -> bool:
    """Measure the noise beside these priors. Returns whether they must be compared anew."""
    old_deviations = fit.deviations
    old_correlation = fit.correlation
    generalised = fit.forward.settings.noise_model == "correlated"
    spacing = fit.domains[0].spacing
    fit.equivalent = None
    if not fit.noise.known:
        problem = fit.priors_problem().under(correlation=old_correlation)
        growth = noises.likeliest_growth(problem, priors, fit.noise, fit.readings)
        fit.noise = replace(fit.noise, growth=growth)
    if not fit.noise.known:  # from here on, the level is that of the unpredictable part
        _scale_noise(fit, noises.unpredictable(old_correlation, spacing))
    fit.correlation = None
    white = fit.noise
    problem = fit.priors_problem().under(known=generalised and white.known)
    variance = fit.fixed_variance(0) if fit.searches or not priors[0].variance else None
    # At first, a drift would stand in for the change points that are not found yet.
    brief = not (generalised and fit.searches)
    search = noises.CorrelationSearch(
        *on_all_nodes(fit, problem, priors), noises.ceiling(white), brief, variance
    )
    # With many readings to a node, another curve can change the correlation only a little.
    near = None if fit.dense_model is None else old_correlation
    for measured in search.likeliest(not generalised, near):
        fit.correlation = measured.correlation
        _scale_noise(fit, measured.factor)
        if generalised or _equivalent_serves(fit, search, measured, white, priors):
            break
        fit.noise = white
        fit.correlation = None
        fit.equivalent = None
    if fit.correlation is None and old_correlation is not None and not white.known:
        _scale_noise(fit, search.independent.factor)
    # A relaxation that is shorter than the noise's memory could be mere noise.
    quickest = 0.0 if fit.equivalent is None else noises.brief_length(spacing)
    fit.domains = tuple(replace(domain, quickest=quickest) for domain in fit.domains)
    if generalised:
        return (old_correlation is None) != (fit.correlation is None)
    return bool(abs(np.log(fit.deviations / old_deviations)).mean() > _OTHER_NOISE)


def _scale_noise(fit: CurveState, factor: float) -> None:
    fit.noise = replace(fit.noise, levels=factor * fit.noise.levels)
