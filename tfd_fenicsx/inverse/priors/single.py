"""The competing priors of one curve, and the ways in which a fit revises them."""

from dataclasses import dataclass, replace

import numpy as np

from .averaging import NEGLIGIBLE, probabilities
from .curve_prior import INITIAL_MISFIT, Prior
from .marginal_likelihood import Linearised, PriorClass
from .selection import CandidatePrior, Selector, ranked

_PLAIN_ORDERS = (1, 2)


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """`choices` are the competing priors, best first. Each revision returns new ones.

    A curve is `scale_free` if it has no natural unit, so that its size says nothing of a parameter.
    """

    prior: Prior
    selector: Selector
    scale_free: bool
    choices: tuple[CandidatePrior, ...] = ()

    @property
    def best(self) -> CandidatePrior:
        return self.choices[0]

    @property
    def jumps(self) -> np.ndarray:
        """The places of the jumps that were found, as shares of the record."""
        nodes = self.prior.nodes
        found = self.best.change_points
        return np.unique([nodes[x.node - 1 : x.node + 1].mean() for x in found if x.kind == "jump"])

    @property
    def edges(self) -> np.ndarray:
        """The places of those jumps, and of the known breaks."""
        return np.union1d(self.jumps, self.prior.breaks)

    @property
    def initial_misfit(self) -> bool:
        return bool(self.choices) and INITIAL_MISFIT in self.best.change_points

    def vague_columns(self) -> np.ndarray:
        """A prior that knows no data: the curve may wander by its own size, if it has a spline."""
        wandering = self.prior.scale * self.prior.spline(1)
        known = self.selector.levels and not self.selector.kinds
        return np.hstack([self.prior.unpenalised(1), *[wandering] * (not known)])

    def columns(self) -> np.ndarray:
        """The best prior, as columns of values at the nodes with standard normal coefficients."""
        if not self.choices:
            return self.vague_columns()
        best = self.best
        prior = self.prior
        order = self.best.family.order
        shapes = (prior.columns(item) for item in best.change_points if item != INITIAL_MISFIT)
        spline = [np.sqrt(best.prior_variance) * prior.spline(order)]
        return np.hstack(
            [
                prior.unpenalised(order),
                *shapes,
                *spline * (not (self.selector.levels and best.fixed)),
            ]
        )

    def plain(self, problem: Linearised) -> list[CandidatePrior]:
        """Splines with no change point. They stand in for levels too, unless those have breaks."""
        selector = self.selector
        if selector.levels and selector.kinds:
            selector = Selector(selector.kinds, None)
        orders = (order for order in _PLAIN_ORDERS if order in selector.orders)
        return ranked(selector.weigh(PriorClass(problem, self.prior, k), ()) for k in orders)

    def searched(self, problem: Linearised, afresh: bool) -> list[CandidatePrior]:
        """All structures. Unless `afresh`, kinds of change point that did badly are left out."""
        return self.selector.explore(problem, self.prior, () if afresh else self.choices)

    def _weighed(self, problem: Linearised) -> CandidatePrior:
        family = PriorClass(problem, self.prior, self.best.family.order)
        return self._selector_of(self.best).weigh(family, self.best.change_points)

    def _selector_of(self, choice: CandidatePrior) -> Selector:
        """The selector, or one that keeps the spline which stands in for levels."""
        return self.selector if choice.fixed else replace(self.selector, weight=None)

    def rescaled(self, problem: Linearised) -> list[CandidatePrior]:
        """The same structures, with the prior variance of the best one chosen anew."""
        return [replace(self._weighed(problem), score=self.best.score), *self.choices[1:]]

    def reshaped(self, problem: Linearised) -> list[CandidatePrior]:
        """The best structure alone, with its change points moved and shaped anew."""
        return [self.selector.settle(self.selector.settle(self._weighed(problem)))]

    def reweighed(self, problem: Linearised, least: float = NEGLIGIBLE) -> list[CandidatePrior]:
        """The structures of at least this probability, each weighed anew, in the same order."""
        pairs = zip(self.choices, probabilities(self.choices), strict=True)
        least *= not self.selector.levels  # they have few rivals, and the verdict needs one
        likely = [choice for choice, chance in pairs if chance >= least or choice is self.best]
        classes = {k: PriorClass(problem, self.prior, k) for k in {c.family.order for c in likely}}
        return [self.selector.weigh(classes[c.family.order], c.change_points) for c in likely]
