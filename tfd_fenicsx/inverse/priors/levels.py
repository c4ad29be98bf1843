"""Choose the jumps of a curve that is constant between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .curve_prior import INITIAL_MISFIT, Prior
from .marginal_likelihood import Linearised, PriorClass
from .selection import CandidatePrior, Selector, best, ranked, without

_NO_SPLINE = 1e40  # a weight that leaves nothing of the spline
_PATIENCE = 4  # jumps that are added in vain, before giving up
_SETTLINGS = 3  # neighbouring jumps move in turn, and so need a few turns each


@dataclass(frozen=True)
class LevelSelector(Selector):
    """The search for jumps with no spline beside them. With no `kinds` there are only breaks."""

    weight: float | None = _NO_SPLINE

    levels: ClassVar[bool] = True
    orders: ClassVar[Sequence[int]] = (1,)

    def explore(
        self, problem: Linearised, prior: Prior, earlier: Sequence[CandidatePrior]
    ) -> list[CandidatePrior]:
        family = PriorClass(problem, prior, 1)
        choices = ranked(self.weigh(family, start) for start in ((), (INITIAL_MISFIT,)))
        if not self.kinds:
            return choices
        # The first jumps leave most of the misfit, and would not pay if it could pass for noise.
        stated = PriorClass(
            replace(problem, misfit=replace(problem.misfit, noise_known=True)), prior, 1
        )
        start = self.weigh(stated, choices[0].change_points)
        found = [self.search(start, "jump", -np.inf, _PATIENCE), *earlier[:1]]
        fitted = best(*(self.settle(self.weigh(family, one.change_points)) for one in found))
        # With a single jump too, or a constant would have no rival.
        single = self.weigh(family, (self._added(choices[0], "jump"),))
        return ranked([*choices, single, self._merged(self._pruned(fitted))])

    def _merged(self, choice: CandidatePrior) -> CandidatePrior:
        """The levels without each jump that its neighbours can replace, once they have moved.

        With no spline to take up a jump's wrong place, a greedy search adds others beside it.
        """
        for node in [item.node for item in choice.movable]:
            if not choice.movable:
                break
            item = min(choice.movable, key=lambda item: abs(item.node - node))
            fewer = self.weigh(choice.family, without(choice.change_points, item))
            for _ in range(_SETTLINGS):
                fewer = self.settle(fewer, node)
            choice = best(choice, fewer)
        return choice
