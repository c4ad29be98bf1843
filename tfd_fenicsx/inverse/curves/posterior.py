"""The linearised fit as a Gaussian model: its marginal likelihood, and its posterior.

The data is `y = (the response to the curves) + X b + noise`, where the b are standard normal: the
first values of the walks, the parameters and an initial misfit. The filter whitens y and the
columns X alike. One small factorisation,

    [ X  y ]       [ R  q ]
    [ I  0 ]  =  Q [ 0  m ],

does the rest, and avoids squaring a condition number of 1e8:

    log evidence = sum log weights - log det R - m^2 / 2,
    b given y ~ normal, with mean R^-1 q and covariance R^-1 R^-T.

If the noise level is not known, all variances share a factor. Its most likely value is `m^2 / n`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .kalman import Disturbances, Filtered, LinearModel, Smoothed, States
from .prior import Domain, Prior

# Only violated bounds enter the problem, in rounds. A few rounds are the rule.
_MOST_ROUNDS = 30
# A bound is a reading of the curve with this share of its standard deviation as its noise.
_PINNED = 1e-2
# Smooth noise has passed so many filters. With two, its spectrum falls too slowly to be told from a
# rough curve.
_FILTERS = 4


class Correlation(NamedTuple):
    """Of the noise in time: its `length` as a share of the record, and its `share` of the variance.

    The noise is white noise that has passed one first-order filter, or a chain of them if it is
    `smooth`. Its kernel is then the exponential, or Matern's, which is near to a Gaussian. The
    kernel's integral from zero is the length.
    """

    length: float
    share: float
    smooth: bool = False

    @property
    def filters(self) -> int:
        return _FILTERS if self.smooth else 1

    @property
    def rate(self) -> float:
        """The decay rate of each filter."""
        return 1 / (self.length * chain_variance(self.filters, 1.0))

    def kernel(self, distances: np.ndarray) -> np.ndarray:
        """The correlation of the filtered noise at these distances."""
        last = self.filters - 1
        scaled = self.rate * distances
        terms = (
            math.comb(last, k) / math.perm(2 * last, k) * (2 * scaled) ** k for k in range(last + 1)
        )
        return sum(terms) * np.exp(-scaled)


def chain_variance(filters: int, decay: float) -> float:
    """The variance after a chain of `filters` with this `decay` a step, over that after the first.

    Each filter but the first is `x[n + 1] = decay x[n] + (1 - decay) input[n]`.
    """
    squares = sum((math.comb(filters - 1, k) * decay**k) ** 2 for k in range(filters))
    return squares / (1 + decay) ** (2 * filters - 2)


@dataclass(frozen=True, eq=False)
class Weights:
    """The noise, as the filter takes it.

    Attributes:
        deviations: the standard deviation of each reading; infinite for one that is left out.
        known: whether they are known. If not, they share a factor of at most `ceiling`.
        floor: the sum of the squared whitened residuals that even exact data counts as having.
        series: for each reading the number of its sensor, or -1 if its noise cannot correlate.
    """

    deviations: np.ndarray
    known: bool
    floor: float
    series: np.ndarray
    correlation: Correlation | None = None
    ceiling: float = math.inf

    @cached_property
    def kept(self) -> np.ndarray:
        return np.isfinite(self.deviations)

    @cached_property
    def white(self) -> Disturbances:
        count = self.deviations.size
        return Disturbances(self.deviations**2, np.full(count, -1), np.zeros(count))

    def add_states(self, states: States, domain: Domain) -> Disturbances:
        """Add the states of each sensor's correlated noise."""
        if self.correlation is None:
            return self.white
        share = self.correlation.share
        rate = self.correlation.rate
        decays = np.exp(-rate * domain.cells)
        decays[0] = 0  # each filter starts at its stationary variance
        outer = [states.add() for _ in range(self.series.max() + 1)]
        states.link(decays, *zip(outer, outer, strict=True))
        for state in outer:
            states.shocks[state] += 1 - decays**2
        variance = 1.0
        for filters in range(2, self.correlation.filters + 1):
            inner = outer
            outer = [states.add() for _ in inner]
            states.link(decays, *zip(outer, outer, strict=True))
            states.link(1 - decays, *zip(outer, inner, strict=True))
            variance = chain_variance(filters, math.exp(-rate * np.median(domain.cells)))
            for state in outer:
                states.shocks[state][0] = variance
        coloured = (self.series >= 0) & self.kept
        return Disturbances(
            self.deviations**2 * (1 - share * coloured),
            np.array([*outer, -1])[self.series],
            math.sqrt(share / variance) * np.where(coloured, self.deviations, 0),
        )


@dataclass(frozen=True, eq=False)
class Linearised:
    """The problem `target = model.respond(curves) + columns @ z + noise`, with z standard normal.

    Attributes:
        decays: the further columns of an initial misfit, for the priors that have one.
        fitted: the number of unknowns that only the data informs, which the noise's level loses.
    """

    model: LinearModel
    domains: tuple[Domain, ...]
    weights: Weights
    target: np.ndarray
    columns: np.ndarray
    decays: np.ndarray
    fitted: int = 0

    def given(self, z: np.ndarray) -> "Linearised":
        """The problem of the curves alone, for these values of the parameters."""
        return replace(self, target=self.target - self.columns @ z, columns=self.columns[:, :0])

    def under(self, **changes: object) -> "Linearised":
        """The problem with these changes to its `weights`."""
        return replace(self, weights=replace(self.weights, **changes))  # type: ignore[arg-type]

    def step_information(self) -> np.ndarray:
        """The squared whitened effect of a unit step at each node, of shape (curves, nodes)."""
        smoothed = Posterior(self, [Prior()] * len(self.domains), certain=True).smoothed
        return smoothed.information.T.clip(0)


class Shocks(NamedTuple):
    """What the data says of a further shock to one state, at each node.

    A shock of variance g would have the mean `g pull / (1 + g information)`, and would raise the
    log evidence by `(g pull^2 / (1 + g information) - log(1 + g information)) / 2` (de Jong and
    Penzer, J. Amer. Statist. Assoc. 93, 1998).
    """

    pull: np.ndarray
    information: np.ndarray


class Posterior:
    """The forward pass for one prior of each curve. The backward pass runs when it is needed.

    With `certain`, the curves have no breaks either.

    Attributes:
        evidence: the log of the marginal likelihood, up to a constant.
        factor: the noise's most likely size, relative to the assumed one.
    """

    def __init__(self, problem: Linearised, priors: Sequence[Prior], certain: bool = False) -> None:
        self.problem = problem
        self.priors = tuple(priors)
        model = problem.model
        weights = problem.weights
        self._states = States(model.curves, model.nodes)
        domains = [replace(one, breaks=()) if certain else one for one in problem.domains]
        self._blocks = [
            domain.add_states(self._states, index, prior)
            for index, (domain, prior) in enumerate(zip(domains, priors, strict=True))
        ]
        self._noise = weights.add_states(self._states, domains[0])
        self._filtered = self._filter(problem.target[:, None])
        whitened = self._filtered.innovations
        readings, columns = whitened.shape
        stacked = np.zeros((readings + columns, columns), order="F")
        stacked[:readings] = whitened
        np.fill_diagonal(stacked[readings:-1], 1)
        factors = np.triu(lapack.dgeqrf(stacked, overwrite_a=True)[0][:columns])
        self._triangle = factors[:-1, :-1]
        self._projection = factors[:-1, -1]
        squares = factors[-1, -1] ** 2 + weights.floor
        count = max(int(weights.kept.sum()) - problem.fitted, 1)
        self.factor = 1.0 if weights.known else min(math.sqrt(squares / count), weights.ceiling)
        self._log_weights = np.log(np.where(weights.kept, self._filtered.weights, 1))
        volume = self._log_weights.sum() - np.log(abs(self._triangle.diagonal())).sum()
        self.evidence = float(volume - count * math.log(self.factor) - squares / self.factor**2 / 2)

    def _filter(self, data: np.ndarray) -> Filtered:
        """The forward pass over the columns X, and then over `data`."""
        problem = self.problem
        starts = [pair for block in self._blocks for pair in zip(*block, strict=False)]
        decays = [problem.decays] if any(prior.initial_misfit for prior in self.priors) else []
        columns = np.hstack([np.zeros((len(data), len(starts))), *decays, problem.columns, data])
        first = np.zeros((len(self._states.shocks), columns.shape[1]))
        for column, (state, deviation) in enumerate(starts):
            first[state, column] = -deviation  # the innovations are then the start's effect
        return Filtered(problem.model, self._states, self._noise, columns, first)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return lapack.dtrtri(self._triangle)[0]

    @cached_property
    def _mixing(self) -> np.ndarray:
        """Takes the columns `[X, y]` to the residual `y - X b`, and to the columns `X R^-1`."""
        size = len(self._triangle)
        mixing = np.zeros((size + 1, size + 1))
        mixing[:size, 0] = -self._inverse @ self._projection
        mixing[size, 0] = 1
        mixing[:size, 1:] = self._inverse
        return mixing

    def _smooth(self, filtered: Filtered, mixing: np.ndarray, watched: list[int]) -> Smoothed:
        shape = filtered.means.shape
        means = (filtered.means.reshape(-1, shape[2]) @ mixing).reshape(*shape[:2], -1)
        return filtered.smooth(filtered.innovations @ mixing, means, watched)

    @cached_property
    def _watched(self) -> list[int]:
        return [state for block in self._blocks for state in block.states]

    @cached_property
    def smoothed(self) -> Smoothed:
        """The backward pass, for the residual and then for the columns `X R^-1`."""
        return self._smooth(self._filtered, self._mixing, self._watched)

    @property
    def mean(self) -> np.ndarray:
        """The curves, of shape (curves, nodes)."""
        return self.smoothed.means[:, :, 0].T

    @cached_property
    def variance(self) -> np.ndarray:
        """The curves' variances, in the same shape."""
        through_columns = _squares(self.smoothed.means[:, :, 1:])
        return self.factor**2 * (self.smoothed.variances.clip(0) + through_columns).T

    @property
    def residual(self) -> np.ndarray:
        """What is left of each reading that was kept, as its white noise."""
        return (
            np.where(self.problem.weights.kept, self._noise.variances, 0)
            * self.smoothed.errors[:, 0]
        )

    @property
    def leverage(self) -> np.ndarray:
        """The share of each reading's white noise that the fit takes up."""
        kept = self.problem.weights.kept
        precisions = self.smoothed.precisions - _squares(self.smoothed.errors[:, 1:])
        return (kept - np.where(kept, self._noise.variances, 0) * precisions).clip(0, 1)

    def shocks(self, index: int, derivative: int) -> Shocks:
        """Those to the value of one curve, or to a `derivative` that its walk has."""
        place = self._watched.index(self._blocks[index].states[derivative])
        pulls = self.smoothed.pulls[:, place]
        information = self.smoothed.information[:, place] - _squares(pulls[:, 1:])
        return Shocks(pulls[:, 0], information.clip(0))

    def freedom_by_node(self, index: int) -> np.ndarray:
        """The share of each shock of one curve's walk that the data determines."""
        prior = self.priors[index]
        information = self.shocks(index, prior.order - 1).information
        return prior.variance * self.problem.domains[index].ticks * information

    def walk_freedom(self, index: int) -> float:
        """The effective number of coefficients in one curve's walk."""
        return float(self.freedom_by_node(index).sum())

    def random_pulls(self, index: int, count: int) -> np.ndarray:
        """Seeded draws of the `pull` on one curve's value under the prior: (nodes, count)."""
        filtered = self._filtered
        white = np.random.default_rng(0).standard_normal((filtered.weights.size, count))
        fitted = filtered.innovations[:, :-1] @ self._inverse
        white -= fitted @ (fitted.T @ white)
        means = np.zeros((*filtered.means.shape[:2], count))
        return filtered.smooth(white, means, [index]).pulls[:, 0]

    @property
    def innovations(self) -> np.ndarray:
        """Each reading's error of prediction from the earlier ones, in standard deviations."""
        return self._filtered.innovations @ self._mixing[:, 0]

    def by_node(self, factor: float) -> np.ndarray:
        """The log evidence of each node's readings given earlier ones, under a noise `factor`."""
        terms = self._log_weights - (self.innovations / factor) ** 2 / 2
        return np.bincount(self.problem.model.node, terms, self.problem.model.nodes)

    def response(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the posterior's mean, were each column of `effects` added to the data.

        Returns those of the curves and of z, as (curves, nodes, columns) and (parameters, columns).
        """
        filtered = self._filter(effects)
        size = len(self._triangle)
        fitted = filtered.innovations[:, :size] @ self._inverse
        coefficients = self._inverse @ (fitted.T @ filtered.innovations[:, size:])
        mixing = np.vstack([-coefficients, np.eye(effects.shape[1])])
        means = self._smooth(filtered, mixing, []).means
        return means.swapaxes(0, 1), coefficients[size - self.problem.columns.shape[1] :]

    def within(self, low: np.ndarray, high: np.ndarray, harmless: float = 0.1) -> "Posterior":
        """A posterior whose mean is this one's mode within bounds, which have a row for each curve.

        It is an active-set method. The worst node of each stretch beyond a bound gets a precise
        reading at that bound, and loses it again if that reading pulls outwards. A violation by
        fewer standard deviations than `harmless` is left for the caller to cut off.
        """
        problem = self.problem
        weights = problem.weights
        deviations = np.sqrt(self.variance) / self.factor + np.finfo(float).tiny ** 0.25
        posterior = self
        pinned = np.zeros(deviations.shape, dtype=bool)
        limits = np.zeros(deviations.shape)
        for _ in range(_MOST_ROUNDS):
            mean = posterior.mean
            excess = np.maximum(low - mean, mean - high) / deviations
            around = np.pad(excess, ((0, 0), (1, 1)), constant_values=-np.inf)
            peaks = (excess > around[:, :-2]) & (excess >= around[:, 2:])
            fresh = peaks & (excess > harmless) & ~pinned
            released = pinned & (excess < 0)
            if not (fresh.any() or released.any()):
                break
            limits = np.where(fresh, mean.clip(low, high), limits)
            pinned = pinned & ~released | fresh
            count = int(pinned.sum())
            further = replace(
                problem,
                model=problem.model.also_reading(*np.nonzero(pinned)),
                target=np.r_[problem.target, limits[pinned]],
                columns=np.pad(problem.columns, ((0, count), (0, 0))),
                decays=np.pad(problem.decays, ((0, count), (0, 0))),
            ).under(
                deviations=np.r_[weights.deviations, _PINNED * deviations[pinned]],
                series=np.r_[weights.series, np.full(count, -1)],
            )
            posterior = Posterior(further, self.priors)
        return posterior

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """The blocks of R and q that give the posterior of z, with all else integrated out."""
        first = len(self._triangle) - self.problem.columns.shape[1]
        return self._triangle[first:, first:], self._projection[first:]


def _squares(array: np.ndarray) -> np.ndarray:
    """The sums of squares along the last axis."""
    return np.einsum("...i,...i->...", array, array)
