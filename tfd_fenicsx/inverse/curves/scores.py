"""The score of a curve's prior, and the best variance of its walk.

The score is the log of the prior's probability given the data, up to a constant: its log evidence,
plus the log prior odds of its change points.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .posterior import Linearised, Posterior
from .prior import Prior


class Choice(NamedTuple):
    """A prior, its log probability given the data, and the noise's `factor` under it."""

    prior: Prior
    score: float
    factor: float


def best(*choices: Choice) -> Choice:
    return max(choices, key=lambda choice: choice.score)


def ranked(choices: Iterable[Choice]) -> list[Choice]:
    """The best choice of each structure, the best first."""
    rising = sorted(choices, key=lambda choice: choice.score)
    distinct = {choice.prior.structure: choice for choice in rising}
    return sorted(distinct.values(), key=lambda choice: -choice.score)


def log_sum(logs: np.ndarray) -> float:
    """The function `log sum exp`, at a tenth of the cost of SciPy's."""
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


class Scores:
    """The priors of the curve with this `index`, while the other curves keep their `priors`.

    `variance` fixes that of the walk. `price` is a cost in log probability for each of the walk's
    degrees of freedom.
    """

    def __init__(
        self,
        problem: Linearised,
        priors: Sequence[Prior],
        index: int,
        variance: float | None = None,
        price: float = 0.0,
    ) -> None:
        self.problem = problem
        self.domain = problem.domains[index]
        self.index = index
        self.fixed = variance
        self._priors = list(priors)
        self._price = price
        self._readings = int(problem.weights.kept.sum())
        self._scores: dict[Prior, Choice] = {}
        self._latest: dict[Prior, Posterior] = {}

    def with_variance(self, variance: float | None) -> Self:
        """The same search, with the walk's variance fixed at this; or with None, left free."""
        return type(self)(self.problem, self._priors, self.index, variance)

    def posterior(self, prior: Prior) -> Posterior:
        """The last two are kept, since a trial is compared with the prior that it came from."""
        self._priors[self.index] = prior
        posterior = self._latest.pop(prior, None)
        self._latest = dict(list(self._latest.items())[-1:])
        self._latest[prior] = posterior or Posterior(self.problem, self._priors)
        return self._latest[prior]

    def scored(self, prior: Prior) -> Choice:
        """The prior with its score, at the variance that it has."""
        if prior not in self._scores:
            posterior = self.posterior(prior)
            score = posterior.evidence + prior.log_odds
            if self._price:
                score -= self._price * posterior.walk_freedom(self.index)
            self._scores[prior] = Choice(prior, score, posterior.factor)
        return self._scores[prior]

    @cached_property
    def _information(self) -> float:
        effect = self.problem.model.respond_to(self.index, 1.0) / self.problem.weights.deviations
        return max(float(effect @ effect), self.domain.scale**-2)

    def decades(self, order: int) -> tuple[float, float]:
        """The log variances of a walk that just shows, and of one that is wild between samples."""
        faint = math.log10(3 * 5 ** (order - 1) / self._information)
        wild = math.log10(10 * self.domain.scale**2 / self.domain.spacing ** (2 * order - 1))
        return faint, wild

    def at_decade(self, prior: Prior, decade: float) -> Choice:
        return self.scored(replace(prior, variance=10 ** round(decade, 3)))

    def weighed(self, prior: Prior, anywhere: bool = False) -> Choice:
        """The prior at the best variance near its own, or at the best one `anywhere`."""
        if self.fixed is not None:
            return self.scored(replace(prior, variance=self.fixed))
        faint, wild = self.decades(prior.order)
        lowest = faint - 2
        stride = prior.order / 2

        def score(decade: float) -> float:
            return self.at_decade(prior, decade).score

        decade = max(math.log10(prior.variance or 1e-300), lowest)
        if anywhere:
            decade = max(np.arange(lowest, wild, 3 * stride), key=score)
        for sign in (-1, 1):
            while lowest <= decade + sign * stride <= wild and (
                score(decade + sign * stride) > score(decade)
            ):
                decade += sign * stride
        if not lowest <= decade - stride < decade + stride <= wild:
            return self.at_decade(prior, decade)
        left, middle, right = (score(decade + sign * stride) for sign in (-1, 0, 1))
        vertex = decade + stride * (right - left) / (2 * max(2 * middle - left - right, 1e-9))
        return best(self.at_decade(prior, decade), self.at_decade(prior, vertex))

    def resumed(self, prior: Prior, earlier: Sequence[Choice] = ()) -> Choice:
        """The prior at its best variance, which is sought near that of a like `earlier` prior."""
        for choice in earlier:
            if choice.prior.structure[:2] == prior.structure[:2]:
                return self.weighed(replace(prior, variance=choice.prior.variance))
        return self.weighed(prior, anywhere=True)

    def plain(self, orders: Sequence[int], earlier: Sequence[Choice] = ()) -> list[Choice]:
        """The best walk of each order, with no change points."""
        return [self.resumed(Prior(order), earlier) for order in orders]
