# mypy: ignore-errors
"""Choose the noise's correlation by marginal likelihood, together with the spline's prior variance.

Chosen in turn they would stall: a rough spline follows correlated noise, and leaves residuals that
look independent.
"""

from collections.abc import Callable
from dataclasses import astuple, replace
from functools import cache

import numpy as np

from ....inverse.interruption import stop_if_asked
from .covariance import Growth, Noise
from .kernels import Correlation

# Minus the log of the prior odds: of any correlation, and of a white part beside it. They stand for
# the cost of choosing each number from its range.
_COST = 3.0
_WHITE_COST = 1.5
# A first trial that scores this far below the best is not followed up. For 256 independent
# readings, one with neighbours that correlate at 0.37 scores about 15 below.
_HOPELESS = 6.0
_SHORTEST = 0.5  # length, in the samples' typical spacing: neighbours then correlate at 0.14
_LONGEST = 2.0  # length, as a share of the record: by then the noise is an offset
# At a lone sensor, slow noise cannot be told from a free potential, which we take to be the more
# likely. Each doubling of the length then has this cost, beyond this share of the record and this
# many samples.
_DOUBLING_COST = 3.0
_BRIEF_SHARE = 1 / 64
_BRIEF_SAMPLES = 6
_DRIFT = 1 / 32  # a first trial of a slow drift's length, as a share of the record
# Noise with a memory of this share of the record, and of this many samples, is a drift.
_SLOW_SHARE = 0.05
_SLOW_SAMPLES = 10
# Minus the log of the prior odds of noise that grows with the signal, and its floors to try.
_GROWTH_COST = 5.0
_FLOORS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_STRIDES = (2.0, 1.0, 0.5)  # in the base-two logarithm of the length, and of the share's odds
_MOST_ODDS = 10  # in the same units
_SMOOTH_ODDS = 4.0  # the first trial for a sensor that smooths: little of its noise is left white

# The log likelihood of the data, as a noise whitens it.
type Evidence = Callable[[Noise], float]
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


def _correlation(place: _Place, smooth: bool) -> Correlation:
    share = 1 / (1 + 2 ** -place[1]) if len(place) > 1 else 1.0
    return Correlation(float(2 ** place[0]), float(share), smooth)


def cost(noise: Noise, curve: bool) -> float:
    """Minus the log of the prior odds of its correlation, beside a free `curve` or a formula."""
    if (correlation := noise.correlation) is None:
        return 0.0
    lone = curve and len(noise.bins.rows) == 1
    doublings = np.log2(max(correlation.length / brief_length(noise), 1)) if lone else 0
    return _COST + _WHITE_COST * (correlation.share < 1) + _DOUBLING_COST * doublings


def spacing(noise: Noise) -> float:
    """The median step between a sensor's distinct times, as a share of the record."""
    gaps = _gaps(noise)
    return float(np.median(gaps[gaps > 0]))


def _gaps(noise: Noise) -> np.ndarray:
    coordinates = noise.observations.coordinates
    series = noise.observations.series
    return np.concatenate([np.diff(coordinates[one.rows], prepend=0) for one in series])


def brief_length(noise: Noise) -> float:
    """The longest correlation that is still told from a free curve, as a share of the record."""
    return max(_BRIEF_SHARE, _BRIEF_SAMPLES * spacing(noise))


def is_slow(noise: Noise, length: float) -> bool:
    """Whether a memory of this length is so long that it may well be an error of the model."""
    return length >= max(_SLOW_SHARE, _SLOW_SAMPLES * spacing(noise))


def drifts(noise: Noise) -> bool:
    """Whether the noise has a correlation that `is_slow`."""
    return noise.correlation is not None and is_slow(noise, noise.correlation.length)


def _total(noise: Noise, evidence: Evidence, curve: bool, correlation: Correlation | None) -> float:
    """The log probability of `noise` with this correlation."""
    stop_if_asked()
    trial = replace(noise, correlation=correlation)
    return evidence(trial) - trial.log_volume - cost(trial, curve)


def _scorer(
    noise: Noise, evidence: Evidence, curve: bool, longest: float, smooth: bool
) -> Callable[[_Place], float]:
    shortest = _SHORTEST * spacing(noise)

    @cache
    def score(place: _Place) -> float:
        if not (shortest <= 2 ** place[0] <= longest and abs(sum(place[1:])) <= _MOST_ODDS):
            return -np.inf
        return _total(noise, evidence, curve, _correlation(place, smooth))

    return score


def most_likely(
    noise: Noise, evidence: Evidence, curve: bool, brief: bool = False, smooth: bool = False
) -> tuple[Noise, float]:
    """`noise` with the best correlation or with none, and that choice's log probability.

    With `brief`, no drift is tried. With `smooth`, the Gaussian kernel is tried too.
    """
    shortest = _SHORTEST * spacing(noise)
    longest = brief_length(noise) if brief else _LONGEST
    # On a lattice, so that a second search can return the same numbers.
    lengths = np.log2([2 * shortest, max(_DRIFT, 8 * shortest)]).clip(max=np.log2(_LONGEST))
    near, far = np.floor(2 * np.minimum(lengths, np.log2(longest))) / 2
    # The first drift is as large as the noise of a bin.
    odds = -float(np.log2(np.median(noise.counts).clip(1)).round())
    exponential, gaussian = (_scorer(noise, evidence, curve, longest, k) for k in (False, True))
    starts: list[tuple[_Place, bool]] = [((near,), False), ((far, odds), False)]
    if not _gaps(noise).all():  # replicates differ by a white part, and may share the rest
        starts[0] = ((near, 0.0), False)
    if smooth:  # its likelihood has a narrow peak, which one trial would miss
        trials = [(float(length), _SMOOTH_ODDS) for length in np.arange(near, far + 0.25, 0.5)]
        starts.append((max(trials, key=gaussian), True))
    best = None
    highest = _total(noise, evidence, curve, None)
    independent = highest
    for start, smoothed in starts:
        score = gaussian if smoothed else exponential
        if score(start) > independent - _HOPELESS and score(top := _climb(score, start)) > highest:
            best = _correlation(top, smoothed)
            highest = score(top)
    return replace(noise, correlation=best), highest


def lengthened(noise: Noise, evidence: Evidence) -> Noise:
    """The noise with the brief correlation that this `evidence` prefers.

    A Gaussian kernel that only a rough curve made likely gives way to the exponential one.
    """
    assert noise.correlation is not None
    length, share, smooth = astuple(noise.correlation)
    odds = (float(np.log2(share / (1 - share))),) if share < 1 else ()
    # A rough and a smooth curve are separate maxima, so the climb starts from the best length.
    lengths = np.log2(length) + np.arange(0, np.log2(brief_length(noise) / length) + 0.25, 0.5)
    highest = -np.inf
    best = noise.correlation
    for gaussian, rest in [(smooth, odds), *[(False, ())] * smooth]:
        score = _scorer(noise, evidence, True, brief_length(noise), gaussian)
        start = max(((float(trial), *rest) for trial in lengths), key=score)
        if score(start) > highest - _HOPELESS and score(top := _climb(score, start)) > highest:
            highest = score(top)
            best = _correlation(top, gaussian)
    return replace(noise, correlation=best)


def log_probability(noise: Noise, evidence: Evidence) -> float:
    """That of this noise, with its correlation if it has one, beside a free curve."""
    return _total(noise, evidence, True, noise.correlation)


def with_growth(noise: Noise, evidence: Evidence, readings: np.ndarray) -> Noise:
    """The noise with its most likely growth with the signal, or with none, at these `readings`."""
    if noise.known:
        return noise
    sizes = noise.sizes(readings)

    def score(trial: Noise) -> float:
        stop_if_asked()
        return evidence(trial) - trial.log_volume - _GROWTH_COST * (trial.growth is not None)

    best = replace(noise, growth=None)
    highest = last = score(best)
    for floor in _FLOORS:
        if (reached := score(trial := replace(noise, growth=Growth(floor, sizes)))) > highest:
            best = trial
            highest = reached
        if reached < last - _GROWTH_COST * (floor == _FLOORS[0]):
            break
        last = reached
    return best
