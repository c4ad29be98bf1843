"""The errors of least squares, where the model is a little wrong.

Real residuals correlate, because no model is exact. So the N readings of a case, of which the fit
uses up p, count as only

    n = N / tau - (3 - 2 / tau) p,    tau = 1 + 2 (the sum of the residuals' autocorrelations).

For independent residuals that is N - p. Otherwise the fit has also taken up the slowest part of the
pattern, so that tau comes out too low, and each unknown costs up to three readings for that. The
case's part of the plain covariance grows by its sum of squares over n. An interval takes
Student's t with n degrees of freedom, which Satterthwaite's rule combines over the cases.

A sensor's own error follows its signal, so the fit absorbs most of it and the residuals show only a
trace. That trace is sought as a random effect, and the covariance is at least the second moment of
the bias that it implies. Both parts are continuous functions of the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, softmax, stdtrit

from ..estimates import Estimate
from ..noise import PRECISION, Noise, autocorrelations
from ..observations import Observations
from .finite_differences import Derivatives
from .state import State

_CONFIDENCE = 0.975  # one side of a 95% interval
NORMAL_QUANTILE = float(ndtri(_CONFIDENCE))
_BEYOND_CHANCE = 2.0  # standard errors, from which a correlation of neighbours counts in full
_OWN_NOISE = 8  # degrees of freedom, with which a case shows its noise without the others
_LEAST_FREEDOM = 4  # a pattern that spans the record still shows its size this well
# A sensor's error counts from this log likelihood ratio on, which chance reaches once in a hundred.
# It counts by half once the ratio is higher by the second number, so like runs get like errors.
_CALIBRATION_COST = 3.0
_CALIBRATION_RAMP = 8.0
_CALIBRATION_SIZES = 10 ** np.arange(0.5, 6, 0.25)  # its norm over all readings, in noise levels
_LARGEST_CALIBRATION = 0.1  # of the signal: a larger one is not calibration, but a wrong model
_NOTABLE = 1.2  # a factor on a variance that is worth explaining


class Uncertainty(NamedTuple):
    """The errors of a fit's scalar unknowns, in their coordinates theta.

    Attributes:
        factor: a square matrix R for which `R R'` is their covariance.
        plain: the same, if the residuals were independent.
        freedom: the degrees of freedom of each coordinate's variance.
        reason: a clause on why the two factors differ, or None if they hardly do.
    """

    factor: np.ndarray
    plain: np.ndarray
    freedom: np.ndarray
    reason: str | None = None

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return np.linalg.norm(self.factor, axis=1)

    @property
    def plain_deviations(self) -> np.ndarray:
        return np.linalg.norm(self.plain, axis=1)

    @property
    def quantiles(self) -> np.ndarray:
        """The half-width of each coordinate's 95% interval, in its standard deviations."""
        return quantile_of(self.freedom)


def quantile_of(freedom: np.ndarray | float) -> np.ndarray:
    """Student's t for a 95% interval. Infinite degrees of freedom give the normal quantile."""
    return stdtrit(np.clip(freedom, 1, 1e12), _CONFIDENCE)


def linearised_estimates(fit: State, uncertainty: Uncertainty) -> list[Estimate]:
    """Each unknown's estimate, with an interval that is symmetric in its coordinate."""
    unknowns = fit.unknowns
    theta = fit.theta
    halves = uncertainty.quantiles * uncertainty.deviations
    ends = unknowns.numbers(theta - halves), unknowns.numbers(theta + halves)
    errors, plain = unknowns.slopes(theta) * [uncertainty.deviations, uncertainty.plain_deviations]
    return [Estimate(*row) for row in np.column_stack([fit.numbers, errors, *ends, plain]).tolist()]


def combined_freedom(variances: np.ndarray, parts: ArrayLike, freedoms: ArrayLike) -> np.ndarray:
    """The degrees of freedom of `variances`, by Satterthwaite's rule.

    `parts` has a row for each independent term that is estimated, with these `freedoms`.
    """
    with np.errstate(divide="ignore"):
        return 1 / (np.divide(parts, variances) ** 2 / np.array(freedoms)).sum(axis=0)


def redundancies(noise: Noise, residual: np.ndarray) -> np.ndarray:
    """Each series' tau: how many of its readings tell as much as one independent reading."""
    taus = []
    for scaled in noise.by_series(residual / noise.deviations):
        correlations = autocorrelations(scaled)
        # Chance gives independent residuals a little correlation, which should count for little.
        significance = correlations[:1].sum() * np.sqrt(scaled.size)
        taus.append(1 + 2 * correlations.sum() * min(significance / _BEYOND_CHANCE, 1))
    return np.array(taus)


def uncertainty_of(fit: State, residual: np.ndarray | None = None) -> Uncertainty:
    """The errors of a fit of constants; or those that it would have with another `residual`."""
    slopes = fit.slopes
    noise = fit.noise
    if residual is None:
        residual = fit.residual
    else:
        noise = noise.releveled(residual, slopes.leverages(noise))
    if fit.forward.settings.noise_model == "auto":
        return _cautious(slopes, noise, residual, [part.series for part in fit.parts])
    # Otherwise the model and the noise are trusted.
    plain = replace(noise, correlation=None)
    return Uncertainty(
        slopes.covariance_factor(noise),
        slopes.covariance_factor(plain.releveled(residual, slopes.leverages(plain))),
        np.full(len(slopes.unknowns), slopes.freedom(noise) if noise.estimated.any() else np.inf),
        "the noise correlates" if noise.correlation else None,
    )


def _cautious(
    slopes: Derivatives, noise: Noise, residual: np.ndarray, cases: Sequence[slice]
) -> Uncertainty:
    """The errors that allow for what the residuals show. `cases` has the series of each case."""
    totals = noise.observations.totals
    plain = slopes.covariance_factor(noise)
    # These are derivatives by coordinates in which the plain covariance is the identity.
    design = noise.whiten(slopes.columns @ plain)
    squares = totals(noise.whiten(residual) ** 2).clip(PRECISION**2)
    counts = totals(noise.kept)
    leverages = totals((design**2).sum(axis=1))
    taus = redundancies(noise, residual)
    covariance = np.eye(len(plain))
    parts = []
    freedoms = []
    independent_readings = 0.0
    for case in cases:
        tau = np.average(taus[case], weights=squares[case])
        used = leverages[case].sum()
        effective = counts[case].sum() / tau - (3 - 2 / tau) * used
        freedom = max(effective, np.clip(counts[case].sum() - used, 1, _LEAST_FREEDOM))
        series = noise.observations.series[case]
        rows = slice(series[0].rows.start, series[-1].rows.stop)
        # A case with readings enough may show less noise than the level that it shares.
        shows_noise = noise.estimated[case].all() and counts[case].sum() - used >= _OWN_NOISE
        least = np.mean((noise.floors / noise.deviations)[rows] ** 2) if shows_noise else 1.0
        growth = max(squares[case].sum() / freedom, least)
        covariance += (growth - 1) * design[rows].T @ design[rows]
        # Where the noise is stated, only the excess over it is an estimate.
        estimated = growth if noise.estimated[case].any() else growth - 1
        parts.append(estimated * ((design[rows] @ plain.T) ** 2).sum(axis=0))
        freedoms.append([freedom])
        independent_readings += freedom + used
    root = np.linalg.cholesky(covariance)
    bias, fault = _calibration_bias(design, noise, residual)
    whitening = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(whitening @ bias @ whitening.T)
    factor = plain @ root @ axes * np.sqrt(np.maximum(ratios, 1))
    reason = None
    if ratios.max(initial=0) > _NOTABLE:
        reason = f"the residuals look like an error in a sensor's {fault}"
    elif covariance.diagonal().max(initial=0) > _NOTABLE:
        reason = "the residuals are larger than the noise"
        if counts.sum() > _NOTABLE * independent_readings:
            reason = (
                f"the residuals correlate, so the {counts.sum():.0f} readings count as "
                f"{independent_readings:.0f}"
            )
    freedom = combined_freedom((factor**2).sum(axis=1), parts, freedoms)
    return Uncertainty(factor, plain, freedom, reason)


def _sensor_errors(
    observations: Observations, readings: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each kind of error of a sensor, with the change of the readings up to a factor.

    A distance acts as a stretch of time does, since diffusion is self-similar. For a profile, the
    last two are a shift and a stretch of its positions.
    """
    rates = np.zeros(readings.size)
    for series in observations.series:
        times = observations.coordinates[series.rows]
        distinct = np.diff(times, prepend=-1) > 0
        if distinct.sum() > 1:
            slopes = np.gradient(readings[series.rows][distinct], times[distinct])
            rates[series.rows] = slopes[np.cumsum(distinct) - 1]
    scales = observations.scales[observations.owner]
    yield "offset", scales
    yield "drift", scales * observations.coordinates
    yield "gain", readings - observations.baseline
    yield "lag", rates
    yield "position", rates * observations.coordinates


def _calibration_bias(
    design: np.ndarray, noise: Noise, residual: np.ndarray
) -> tuple[np.ndarray, str]:
    """The second moment of the bias from the sensors' own errors, and their likeliest kind.

    The whitened residual is `E e + design x + noise`, where E has a column for each sensor, and e
    is normal. The bias of x is `design' E e`. Its moment, of shape (unknowns, unknowns), is
    averaged over the posterior of e, of its kind and of its size. It counts as far as they
    explain the residuals better than autoregressive noise does.
    """
    observations = noise.observations
    readings = observations.values - residual
    white = noise.whiten(residual)
    white -= design @ (design.T @ white)
    dof = max(noise.kept.sum() - (design**2).sum(), 1)
    squares = max(white @ white, PRECISION**2)
    signal = np.linalg.norm(noise.whiten(readings - observations.baseline))
    largest = _LARGEST_CALIBRATION * signal / np.sqrt(squares / dof)
    rival = _autoregressive_evidence(noise.by_series(white), squares, dof)
    evidences = []
    moments = []
    kinds = []
    for kind, change in _sensor_errors(observations, readings):
        effect = noise.whiten(change)
        if not 0 < effect @ effect < np.inf:
            continue
        effect /= np.linalg.norm(effect)
        absorbed = np.add.reduceat(design * effect[:, None], observations.firsts).T
        # The eigenvalues say how much of each combination of the errors the residuals still show.
        shown, axes = np.linalg.eigh(
            np.diag(observations.totals(effect**2)) - absorbed.T @ absorbed
        )
        shown = shown.clip(0)
        overlaps = axes.T @ observations.totals(effect * white)
        biases = absorbed @ axes
        for size in _CALIBRATION_SIZES[largest >= _CALIBRATION_SIZES]:
            variances = 1 / (shown + size**-2)
            left = max(squares - overlaps**2 @ variances, PRECISION**2 * squares)
            volume = np.log1p(size**2 * shown).sum()
            evidences.append((dof * np.log(squares / left) - volume) / 2)
            mean = biases @ (variances * overlaps)
            moments.append(np.outer(mean, mean) + left / dof * (biases * variances) @ biases.T)
            kinds.append(kind)
    excess = max(evidences, default=-np.inf) - rival - _CALIBRATION_COST
    if excess <= 0:
        return np.zeros((design.shape[1],) * 2), ""
    weights = softmax(evidences) * excess / (excess + _CALIBRATION_RAMP)
    return np.tensordot(weights, np.array(moments), 1), kinds[weights.argmax()]


def _autoregressive_evidence(series: list[np.ndarray], squares: float, dof: float) -> float:
    """The log likelihood of residuals whose neighbours correlate, over that of independent ones."""
    products = sum(one[1:] @ one[:-1] for one in series)
    earlier = sum(one[:-1] @ one[:-1] for one in series)
    inner = sum(one[1:-1] @ one[1:-1] for one in series)
    memory = np.clip(products / max(earlier, PRECISION**2), 0, 1 - PRECISION)
    left = max(squares - 2 * memory * products + memory**2 * inner, PRECISION**2 * squares)
    return float(dof * np.log(squares / left) + len(series) * np.log(1 - memory**2)) / 2
