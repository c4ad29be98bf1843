# mypy: ignore-errors
"""The errors of least squares, where the model is a little wrong.

Real residuals correlate because the model is not exact. Generalised least squares would take that
for noise with a long memory, fit the readings' differences, and let their level go. So the values
stay those of ordinary least squares, `theta = B y`, and only their covariance changes, to

    B C B' + d d'.

C is the covariance that the residuals show, by restricted likelihood, which makes the first term
the sandwich estimator. d is the step to the generalised estimate under C. If the model is right,
both estimate the same numbers and d is small, so it measures how wrong the model is (compare
Hausman, Econometrica 46, 1978).

A stationary C does not describe a sensor's own calibration, whose error follows its signal. So the
residuals are also searched for that, as a random effect: see `_calibration_bias`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....inverse.priors.marginal_likelihood import compressed, plain_evidence
from ..noise.correlation import Evidence, most_likely
from ..noise.covariance import Noise
from .finite_differences import Derivatives
from .least_squares import covariance_factor
from .state import State

_CALIBRATION_COST = 3.0  # minus the log of the prior odds of one kind and size of such an error
_CALIBRATION_SIZES = 10 ** np.arange(0.5, 6, 0.5)  # its norm over all readings, in noise levels
_LARGEST_CALIBRATION = 0.1  # of the signal: a larger one is not calibration, but a wrong model


def residual_noise(state: State, slopes: Derivatives, evidence: Evidence) -> tuple[Noise, float]:
    """The noise that the residuals show, and the log odds of its correlation against none."""
    white = state.noise.unstated()
    noise, total = most_likely(white, evidence, curve=False)
    if noise.correlation is None:
        return noise.releveled(state.residual, _leverage(slopes, noise)), 0.0
    for _ in range(2):  # the levels and the generalised estimate depend on each other
        left = state.residual - (slopes.columns @ _step(state, slopes, noise))[noise.bins.row]
        noise = noise.releveled(left, _leverage(slopes, noise))
    return noise, total - evidence(white) + white.log_volume


def _leverage(slopes: Derivatives, noise: Noise) -> np.ndarray:
    return (noise.whiten(slopes.columns @ covariance_factor(slopes, noise)) ** 2).sum(axis=1)


def _step(state: State, slopes: Derivatives, noise: Noise) -> np.ndarray:
    """The Gauss-Newton step of theta under this noise, within the bounds."""
    factor = covariance_factor(slopes, noise)
    z = slopes.standardised(state.theta)
    pull = noise.whiten(slopes.columns @ factor).T @ noise.white(state.residual)
    return factor @ (pull - factor.T @ (z / slopes.widths))


def _calibration_errors(state: State) -> Iterator[np.ndarray]:
    """The change of the readings with a sensor's offset, gain, lag and distance, up to a factor.

    A distance acts as a stretch of time does, since diffusion is self-similar. For a profile, the
    last two are a shift and a stretch of its positions.
    """
    observations = state.observations
    rates = np.zeros(state.readings.size)
    for series in observations.series:
        times = observations.coordinates[series.rows]
        if (distinct := np.diff(times, prepend=0) > 0).sum() > 1:
            slopes = np.gradient(state.readings[series.rows][distinct], times[distinct])
            rates[series.rows] = slopes[np.cumsum(distinct) - 1]
    yield observations.scales[observations.owner]
    yield state.readings - observations.baseline
    yield rates
    yield rates * observations.coordinates


def _calibration_bias(state: State, slopes: Derivatives, odds: float) -> np.ndarray:
    """A factor of the second moment of theta's bias, from the likeliest error of calibration.

    The residuals are `E e + J z + noise`, where E has a column for each sensor, and e is normal
    with the variance of greatest marginal likelihood. The bias is then `B E e`, over the posterior
    of e. There are no columns unless that explains the residuals better than a correlation with
    these log `odds` does.
    """
    noise = state.noise
    count = len(state.observations.series)
    unstated = replace(state.misfit(noise), noise_known=False)
    design = noise.whiten(slopes.columns * slopes.widths)
    rest = np.column_stack([design, noise.white(state.residual)])
    highest = plain_evidence(rest, unstated) + odds + _CALIBRATION_COST
    best = None
    signal = noise.white(state.readings - state.observations.baseline)
    largest = _LARGEST_CALIBRATION * np.linalg.norm(signal)
    for change in _calibration_errors(state):
        effects = noise.white(change)[:, None] * (noise.bins.owner[:, None] == np.arange(count))
        if not 0 < (size := np.linalg.norm(effects)) < np.inf:
            continue
        matrix = compressed(np.column_stack([effects / size, rest]))
        for deviation in _CALIBRATION_SIZES[largest >= _CALIBRATION_SIZES]:
            scaled = matrix * np.r_[np.full(count, deviation), np.ones(rest.shape[1])]
            if (evidence := plain_evidence(scaled, unstated)) > highest:
                highest = evidence
                best = scaled
    if best is None:
        return np.empty((design.shape[1], 0))
    triangle = compressed(np.vstack([best, np.eye(best.shape[1] - 1, best.shape[1])]))
    root = np.linalg.inv(triangle[:-1, :-1])[:count]
    level = unstated.factor(triangle[-1, -1] ** 2)
    moment = np.column_stack([root @ triangle[:-1, -1], level * root])
    plain = covariance_factor(slopes, noise)
    return plain @ (best[:, count:-1] / slopes.widths @ plain).T @ best[:, :count] @ moment


def _at_least(factor: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A factor of the larger of two covariances, along each of their common axes.

    `other` is the second's factor, in coordinates that make the first the identity.
    """
    directions, sizes, _ = np.linalg.svd(other, full_matrices=False)
    return factor @ directions * np.maximum(sizes, 1)


def covariance_with_model_error(
    state: State, slopes: Derivatives, noise: Noise, odds: float
) -> np.ndarray:
    """A factor of `B C B' + d d'`, for the results of `residual_noise`.

    It is nowhere below the plain covariance, or that with the bias of an error of calibration.
    """
    own = state.noise
    plain = covariance_factor(slopes, state.noise)
    # In coordinates that make the plain covariance the identity:
    gains = own.whiten(own.whiten(slopes.columns @ plain))
    step = np.linalg.solve(plain, _step(state, slopes, noise) - _step(state, slopes, own))
    parts = np.vstack([noise.coloured(gains), plain / slopes.widths[:, None], step])
    factor = _at_least(plain, parts.T)
    biased = np.hstack([plain, _calibration_bias(state, slopes, odds)])
    return _at_least(factor, np.linalg.solve(factor, biased))
