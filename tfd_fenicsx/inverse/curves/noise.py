"""The noise beside a free curve, where the model or the sensor is not exact.

Generalised least squares under a fitted correlation trusts its kernel at every frequency. A sensor
that smooths its output then seems free of noise from one reading to the next, so the fit matches
the readings' differences and lets their level go. So by default the correlation is only measured.
The curve is then fitted as if the noise were independent, and as large as it is in the mean over a
stretch of the record: see `inflation`.

By likelihood alone, anything that repeats can pass for correlated noise. So that noise is bounded:
by a stated level, by a share of the signal, and by a multiple of its own unpredictable part. And if
it would leave residuals that swing with a period, it was signal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..noise import Noise
from ..observations import CaseObservations
from .posterior import Correlation, Linearised, Posterior, chain_variance
from .prior import Prior
from .scores import Choice, Scores

# Correlated noise is at most this many times the error of predicting it one reading ahead. It is
# also at most this share of the readings' spread, or else this many times their roughness.
_MOST_PREDICTABLE = 10.0
_MOST_OF_SIGNAL = 0.15
_MOST_OF_ROUGHNESS = 4.0
# Residuals swing if lines hold this share of their power. A line is compared with so many ordinates
# on each side. It must exceed twice what noise reaches with this chance, since their median
# scatters.
_SWINGING = 0.1
_NEIGHBOURS = 12
_FALSE_LINES = 0.01
# Minus the log of the prior odds: of a correlation, and of noise that grows with the signal.
_CORRELATION_COST = 4.0
_GROWTH_COST = 5.0
# No prior of a curve is exact, so on a long record some correlation always gains a little. At a
# lone sensor it must gain this much for each reading, as 0.2 between neighbours would.
_MATERIAL = 0.02
_GROWTH_FLOORS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
# At a lone sensor, slow noise cannot be told from a free curve, which we take to be the more
# likely. A *brief* length is at most this share of the record, or this many samples. Where longer
# ones are allowed, each doubling has this cost.
_BRIEF_SHARE = 1 / 64
_BRIEF_SAMPLES = 6
_DOUBLING_COST = 3.0
_LONGEST = 2.0
_SHORTEST = 0.5  # in samples: neighbours then correlate at 0.14
# A rough curve with a short correlation is about as likely as a smooth one with a long correlation,
# and no kernel is exact enough to decide that. So each of the walk's degrees of freedom must gain
# this much log evidence: half of what Akaike's criterion asks.
_PRICE = 0.5
# The priced search skips a trial that trails the likeliest one by this multiple of its price.
_PRICE_REACH = 2.0
_HOPELESS = 6.0  # a first trial that scores this far below independent noise is not followed up
_MOST_ODDS = 8  # the base-two logarithm of the odds of the correlated share
_MOST_SENSORS = 4  # on which the correlation is measured, since each costs states


class _Place(NamedTuple):
    """A trial correlation, by the base-two logarithms of its length in samples and of its odds."""

    length: float
    odds: float
    smooth: bool

    def moved(self, longer: float, larger: float) -> "_Place":
        return _Place(self.length + longer, self.odds + larger, self.smooth)


@dataclass(frozen=True, eq=False)
class GrowingNoise(Noise):
    """Noise whose estimated level is multiplied by each reading's `growth`."""

    growth: np.ndarray | float = 1.0

    @cached_property
    def deviations(self) -> np.ndarray:
        estimates = self.levels[self.observations.owner] * self.growth
        return np.maximum(np.where(np.isnan(self.stated), estimates, self.stated), self.floors)


def brief_length(spacing: float) -> float:
    """The longest correlation that is still told from a free curve, for samples so far apart."""
    return max(_BRIEF_SHARE, _BRIEF_SAMPLES * spacing)


def is_slow(correlation: Correlation | None, spacing: float) -> bool:
    """Whether a correlation is so long that it may well be an error of the model."""
    return correlation is not None and correlation.length > 2 * brief_length(spacing)


def correlation_cost(problem: Linearised, correlation: Correlation | None) -> float:
    """Minus the log of the prior odds of this correlation, against none."""
    if correlation is None:
        return 0.0
    doublings = math.log2(correlation.length / brief_length(problem.domains[0].spacing))
    lone = problem.weights.series.max() < 1
    return _CORRELATION_COST + lone * _DOUBLING_COST * max(doublings, 0)


def unpredictable(correlation: Correlation | None, spacing: float) -> float:
    """About the share of the noise's standard deviation that earlier readings do not foretell."""
    if correlation is None:
        return 1.0
    filters = correlation.filters
    decay = math.exp(-correlation.rate * spacing)
    fresh = (1 - decay**2) * (1 - decay) ** (2 * filters - 2) / chain_variance(filters, decay)
    return math.sqrt(1 - correlation.share * (1 - fresh))


def ceiling(noise: Noise) -> np.ndarray:
    """The largest standard deviation that correlated noise may have at each reading."""
    observations = noise.observations
    spreads = np.array([values.std() for values in noise.by_series(observations.values)])
    limits = np.fmax(_MOST_OF_SIGNAL * spreads, _MOST_OF_ROUGHNESS * observations.roughness)
    return np.where(np.isnan(noise.stated), limits[observations.owner], noise.stated)


def swings(noise: Noise, residual: np.ndarray) -> bool:
    """Whether much of some sensor's `residual` repeats with a period, which noise does not.

    A line in the periodogram must stand further above its neighbours than chance allows.
    """
    observations = noise.observations
    pairs = zip(noise.by_series(observations.coordinates), noise.by_series(residual), strict=True)
    for places, values in pairs:
        if values.size < 8 * _NEIGHBOURS:
            continue
        even = np.interp(np.linspace(places[0], places[-1], values.size), places, values)
        power = abs(np.fft.rfft(even)[1:]) ** 2
        around = sliding_window_view(np.pad(power, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
        # Each ordinate of noise is exponential, and its median is log 2 times its mean.
        chance = 2 * math.log(power.size / _FALSE_LINES) / math.log(2)
        if power[power > chance * np.median(around, axis=1)].sum() > _SWINGING * power.sum():
            return True
    return False


def predictable(innovations: np.ndarray) -> float:
    """The log likelihood that the best stationary correlation would gain on these `innovations`.

    By Kolmogorov's formula, the variance of the best prediction's error is the geometric mean of
    the spectrum. The spectrum is taken as the periodogram's means over half octaves.
    """
    power = abs(np.fft.rfft(innovations)[1:]) ** 2 + np.finfo(float).tiny
    bands = (2 * np.log2(power.size / np.arange(1, power.size + 1))).astype(int)
    means = np.bincount(bands, power)[bands] / np.bincount(bands)[bands]
    return float(np.log(power.mean() / means).sum())


def likeliest_growth(
    problem: Linearised, priors: Sequence[Prior], noise: GrowingNoise, readings: np.ndarray
) -> np.ndarray | float:
    """The `growth` of the noise with the size of the `readings`, or 1 if the data asks for none.

    The variance is in proportion to `floor^2 + size^2`, with sizes in units of their mean square.
    """
    observations = noise.observations
    squares = (readings - observations.baseline) ** 2 + noise.floors**2
    squares /= (observations.totals(squares) / np.bincount(observations.owner))[observations.owner]

    def score(growth: np.ndarray | float) -> float:
        deviations = problem.weights.deviations * growth / noise.growth
        return Scores(problem.under(deviations=deviations), priors, 0).weighed(priors[0]).score

    chosen: np.ndarray | float = 1.0
    highest = score(chosen)
    last = highest - 2 * _GROWTH_COST
    for floor in _GROWTH_FLOORS:
        growth = np.sqrt((floor**2 + squares) / (floor**2 + 1))
        reached = score(growth) - _GROWTH_COST
        if reached < last:
            break
        if reached > highest:
            chosen = growth
            highest = reached
        last = reached
    return chosen


class Measured(NamedTuple):
    """A `correlation`, the `factor` on the deviations under it, and the first curve's `choice`."""

    correlation: Correlation | None
    factor: float
    choice: Choice


class CorrelationSearch:
    """The marginal likelihood as a function of the noise's correlation, beside these `priors`.

    The first curve's variance is chosen anew for each. Chosen in turn they would stall: a rough
    walk follows correlated noise, and leaves residuals that look independent.

    Args:
        problem: with independent noise of about the unpredictable part's size.
        limits: the largest standard deviation of the noise at each reading.
        brief: whether the length must be brief.
        variance: the walk's, if it is fixed.
    """

    def __init__(
        self,
        problem: Linearised,
        priors: Sequence[Prior],
        limits: np.ndarray,
        brief: bool,
        variance: float | None,
    ) -> None:
        weights = problem.weights
        sensors = np.unique(weights.series[weights.series >= 0])
        if sensors.size > _MOST_SENSORS:
            chosen = sensors[np.linspace(0, sensors.size - 1, _MOST_SENSORS).astype(int)]
            used = np.isin(weights.series, chosen)
            problem = problem.under(
                deviations=np.where(used, weights.deviations, np.inf),
                series=np.where(used, np.searchsorted(chosen, weights.series), -1),
            )
        self._problem = problem
        self._priors = list(priors)
        self._variance = variance
        self._spacing = problem.domains[0].spacing
        self._ceiling = float(np.median((limits / weights.deviations)[weights.kept]))
        longest = brief_length(self._spacing) if brief else _LONGEST
        self._lengths = math.log2(_SHORTEST), math.log2(longest / self._spacing)
        self._tried: dict[tuple[_Place, float], Measured] = {}

    def _under(self, correlation: Correlation | None) -> Linearised:
        """The problem with this correlation, and with the same unpredictable part of the noise."""
        part = 1.0 if self._problem.weights.known else unpredictable(correlation, self._spacing)
        return self._problem.under(
            deviations=self._problem.weights.deviations / part,
            correlation=correlation,
            ceiling=math.inf if correlation is None else self._ceiling * part,
        )

    def _measured(self, correlation: Correlation | None, price: float = 0.0) -> Measured:
        problem = self._under(correlation)
        part = 1.0 if problem.weights.known else unpredictable(correlation, self._spacing)
        choice = Scores(problem, self._priors, 0, self._variance, price).weighed(self._priors[0])
        score = choice.score - correlation_cost(problem, correlation)
        return Measured(correlation, choice.factor / part, choice._replace(score=score))

    def _at(self, place: _Place, price: float) -> Measured:
        """The trial at a place, with a `price` for each of the walk's degrees of freedom."""
        share = 1 / (1 + 2**-place.odds)
        correlation = Correlation(self._spacing * 2**place.length, share, place.smooth)
        allowed = (
            self._lengths[0] <= place.length <= self._lengths[1] and abs(place.odds) <= _MOST_ODDS
        )
        if not allowed or _MOST_PREDICTABLE * unpredictable(correlation, self._spacing) < 1:
            return Measured(None, 1.0, Choice(self._priors[0], -math.inf, 1.0))
        if (place, price) not in self._tried:
            measured = self._measured(correlation, price)
            self._tried[place, price] = measured
            self._priors[0] = measured.choice.prior  # the next trial starts from its variance
        return self._tried[place, price]

    def _best(self, starts: list[_Place], price: float, hopeless: float) -> _Place:
        """The best place, sought from each kernel's best start if that scores above `hopeless`."""

        def score(place: _Place) -> float:
            return self._at(place, price).choice.score

        tops = []
        for smooth in sorted({start.smooth for start in starts}):
            place = max((start for start in starts if start.smooth == smooth), key=score)
            tops.append(_climbed(score, place) if score(place) > hopeless else place)
        return max(tops, key=score)

    def _starts(self, near: Correlation | None) -> list[_Place]:
        if near is not None:  # the places lie on a grid, which rounding must not shift
            logs = np.log2([near.length / self._spacing, near.share / (1 - near.share)])
            length, odds = logs.round(9).tolist()
            return [_Place(min(length, self._lengths[1]), odds, near.smooth)]
        lengths = np.r_[np.arange(0, self._lengths[1] - 0.5, 1.5), self._lengths[1]].tolist()
        # Where a drift or replicates are at hand, much of the noise is white.
        pairs = [(length, 4.0) for length in lengths] + [(lengths[-1], 0.0), (0.0, 0.0)]
        return [_Place(length, odds, smooth) for smooth in (False, True) for length, odds in pairs]

    @cached_property
    def independent(self) -> Measured:
        return self._measured(None)

    @cached_property
    def _white(self) -> Posterior:
        return Posterior(self._problem, [self.independent.choice.prior, *self._priors[1:]])

    @property
    def white_misfit(self) -> float:
        """The mean square of the whitened residuals that independent noise would leave."""
        weights = self._problem.weights
        return float(np.mean((self._white.residual / weights.deviations)[weights.kept] ** 2))

    def inflation(self, measured: Measured, observations: CaseObservations) -> float:
        """The factor that gives independent noise the same variance in its means over a block.

        A block is half the time that the curve resolves, and at least a brief length. The factor's
        square is a row sum of the correlation matrix, tapered by `1 - distance / block` (Bartlett's
        window). Quicker fluctuations are then overstated, and those are the ones for which no
        kernel can be trusted.
        """
        assert measured.correlation is not None
        share = measured.correlation.share
        prior = measured.choice.prior
        posterior = Posterior(self._under(measured.correlation), [prior, *self._priors[1:]])
        dof = posterior.walk_freedom(0) + prior.order + len(prior.points)
        block = max(brief_length(self._spacing), 0.5 / dof)
        distances = np.arange(self._spacing, block, self._spacing)
        others = (1 - distances / block) * measured.correlation.kernel(distances)
        times = observations.times[observations.series[0].rows]
        replicates = times.size / np.unique(times).size
        return math.sqrt(1 - share + share * replicates * (1 + 2 * others.sum()))

    def likeliest(self, smoothest: bool, near: Correlation | None = None) -> list[Measured]:
        """The correlation of greatest likelihood, if it beats independent noise.

        With `smoothest` the list begins with another, for which near ties go to the smoother curve.
        The search starts from many correlations, or only from the one that it should be `near`.
        """
        weights = self._problem.weights
        if weights.series.max() < 0:
            return []
        margin = 0.0
        if weights.series.max() == 0:
            needed = _MATERIAL * weights.kept.sum()
            innovations = self._white.innovations[weights.kept & (weights.series == 0)]
            # This saves the search's many passes. On real records it gives half the gain or more.
            if predictable(innovations) < needed / 2:
                return []
            margin = max(needed - _CORRELATION_COST, 0)
        independent = self.independent.choice.score
        place = self._best(self._starts(near), 0.0, independent - _HOPELESS)
        correlated = self._at(place, 0.0)
        top = correlated.choice.score
        if top <= independent + margin:
            return []
        if not smoothest or self._variance is not None:
            return [correlated]
        tried = {trial: measured.choice.score for (trial, _), measured in self._tried.items()}
        reach = _PRICE_REACH * (top - self._at(place, _PRICE).choice.score) + _HOPELESS
        rivals = [trial for trial, score in tried.items() if score > top - reach]
        return [self._at(self._best(rivals, _PRICE, -math.inf), _PRICE), correlated]


def _climbed(score: Callable[[_Place], float], place: _Place) -> _Place:
    """Compass search: go on in each direction while that helps."""
    start = None
    while place != start:
        start = place
        for move in ((0.5, 0), (-0.5, 0), (0, 2), (0, -2)):
            while score(place.moved(*move)) > score(place):
                place = place.moved(*move)
    return place


def prediction_variances(
    problem: Linearised, priors: Sequence[Prior], deviations: np.ndarray
) -> np.ndarray:
    """The variance of the fit's prediction of each reading, also of those that were left out.

    These count with a hundred times their `deviations`, which is as good as not at all.
    """
    weights = problem.weights
    widened = np.where(weights.kept, weights.deviations, 100 * deviations)
    return (
        Posterior(problem.under(deviations=widened, correlation=None), priors).leverage * widened**2
    )
