"""Choose the noise's correlation by marginal likelihood, together with the spline's prior variance.

Chosen in turn they would stall: a rough spline follows correlated noise, and leaves residuals that
look independent.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..interruption import stop_if_asked
from .covariance import Correlation, Noise

# Minus the log of the prior odds: of any correlation, and of a white part beside it. They stand for
# the cost of choosing each number from its range.
_COST, _WHITE_COST = 3.0, 1.5
# A first trial that scores this far below the best is not followed up. For 256 independent
# readings, one with neighbours that correlate at 0.37 scores about 15 below.
_HOPELESS = 6.0
_SHORTEST = 0.5  # length, in the samples' typical spacing: neighbours then correlate at 0.14
_LONGEST = 2.0  # length, as a share of the record: by then the noise is an offset
# At a lone sensor, slow noise cannot be told from a free potential, which we take to be the more
# likely. Each doubling of the length then has this cost, beyond this share of the record and this
# many samples.
_DOUBLING_COST, _BRIEF_SHARE, _BRIEF_SAMPLES = 3.0, 1 / 64, 4
_DRIFT = 1 / 32  # a first trial of a slow drift's length, as a share of the record
# Noise with a memory of this share of the record, and of this many samples, is a drift.
_SLOW_SHARE, _SLOW_SAMPLES = 0.05, 10
_STRIDES = (2.0, 1.0, 0.5)  # in the base-two logarithm of the length, and of the share's odds
_MOST_ODDS = 10  # in the same units

type _Place = tuple[float, ...]


def _climb(score: Callable[[_Place], float], place: _Place) -> _Place:
    """Compass search: go on in each direction while that helps, and then shorten the stride."""
    for stride in _STRIDES:
        start = None
        while place != start:
            start = place
            for move in stride * np.vstack([np.eye(len(place)), -np.eye(len(place))]):
                while score(ahead := tuple(place + move)) > score(place):
                    place = ahead
    return place


def _correlation(place: _Place) -> Correlation:
    share = 1 / (1 + 2 ** -place[1]) if len(place) > 1 else 1.0
    return Correlation(float(2 ** place[0]), float(share))


def cost(noise: Noise, curve: bool) -> float:
    """Minus the log of the prior odds of its correlation, beside a free `curve` or a formula."""
    if (correlation := noise.correlation) is None:
        return 0.0
    lone = curve and len(noise.bins.rows) == 1
    doublings = np.log2(max(correlation.length / _brief(noise), 1)) if lone else 0
    return _COST + _WHITE_COST * (correlation.share < 1) + _DOUBLING_COST * doublings


def spacing(noise: Noise) -> float:
    """The median time between a sensor's readings, as a share of the record."""
    observations = noise.observations
    gaps = [np.diff(observations.coordinates[one.rows], prepend=0) for one in observations.series]
    return float(np.median(np.concatenate(gaps)))


def _brief(noise: Noise) -> float:
    return max(_BRIEF_SHARE, _BRIEF_SAMPLES * spacing(noise))


def drifts(noise: Noise) -> bool:
    """Whether the noise is so slow that it may well be an error of the model."""
    if (correlation := noise.correlation) is None:
        return False
    return correlation.length >= max(_SLOW_SHARE, _SLOW_SAMPLES * spacing(noise))


def most_likely(
    noise: Noise, evidence: Callable[[Noise], float], curve: bool, brief: bool = False
) -> tuple[Noise, float]:
    """`noise` with the best correlation or with none, and that choice's log probability.

    `evidence` is the log likelihood of the data as a noise whitens it. With `brief`, no drift is
    tried.
    """
    shortest, longest = _SHORTEST * spacing(noise), _brief(noise) if brief else _LONGEST

    def total(correlation: Correlation | None) -> float:
        stop_if_asked()
        trial = replace(noise, correlation=correlation)
        return evidence(trial) - trial.log_volume - cost(trial, curve)

    @cache
    def score(place: _Place) -> float:
        allowed = shortest <= 2 ** place[0] <= longest and abs(sum(place[1:])) <= _MOST_ODDS
        return total(_correlation(place)) if allowed else -np.inf

    # On a lattice, so that a second search can return the same numbers.
    lengths = np.log2([2 * shortest, max(_DRIFT, 8 * shortest)]).clip(max=np.log2(_LONGEST))
    near, far = np.floor(2 * lengths) / 2
    # The first drift is as large as the noise of a bin.
    starts: list[_Place] = [
        (near,),
        (far, -float(np.log2(np.median(noise.counts).clip(1)).round())),
    ]
    best, highest = None, total(None)
    independent = highest
    for start in starts[: 1 if brief else None]:
        if score(start) > independent - _HOPELESS and score(top := _climb(score, start)) > highest:
            best, highest = _correlation(top), score(top)
    return replace(noise, correlation=best), highest
