"""Find the times of a curve's jumps and kinks, by adding, moving and dropping change points.

A change point's place is summed out, not maximised. If p_j is the prior chance of node j and E_j
the evidence with the change point there, then `sum_j p_j E_j = E_best exp(chance)`, which defines
`chance`. So a change point that the data places sharply pays for that precision. One backward pass
gives E_j for all nodes: see `Shocks`.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from .posterior import Posterior
from .prior import CHANGE_POINT_COST, ChangePoint, Prior
from .scores import Choice, Scores, best, log_sum

DERIVATIVES = {"jump": 0, "kink": 1}  # the state of the walk that each kind shocks
# A round adds at most one change point in this multiple of the time that a plain walk resolves, or
# in the second number of nodes if that is less. Nearer candidates are mostly one and the same.
_RESOLVED = 10
STRETCH = 512
_APART = 3  # nodes between two change points, so that they share no blurred node
_READINGS_PER_POINT = 8  # with fewer, a rough walk is the better description
# Change points move together if at least this many of them lie apart, and so hardly interact.
_STRIDE = 3


class Places(Scores):
    """The scores of priors, and the moves of their jumps and kinks."""

    def _odds(
        self, posterior: Posterior, kind: str, factor: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of `p_j E_j` for one more jump or kink at each node, and its height there."""
        pull, information = posterior.shocks(self.index, DERIVATIVES[kind])
        size = self.domain.size(kind) ** 2
        # As in the prior, the variance grows to that of a height which is clearly larger.
        clear = pull**2 > 9 * factor**2 * information
        variance = np.maximum(size, clear * (pull / (information + 1e-6 / size)) ** 2)
        novelty = 1 + variance * information
        heights = variance * pull / novelty
        gains = (heights * pull / factor**2 - np.log(novelty)) / 2
        return gains + np.log(self.domain.chances), heights

    def with_one_jump(self, prior: Prior) -> float:
        """The score of the prior with one more jump, whose place is summed out."""
        choice = self.scored(prior)
        odds, _ = self._odds(self.posterior(prior), "jump", choice.factor)
        return choice.score + log_sum(odds) - CHANGE_POINT_COST

    def _placed(
        self, point: ChangePoint, odds: np.ndarray, heights: np.ndarray, stretch: slice, count: int
    ) -> ChangePoint | None:
        """The point at its best place in a stretch, if it pays as one of `count`."""
        if stretch.start >= stretch.stop:
            return None
        node = stretch.start + int(odds[stretch].argmax())
        total = log_sum(odds[stretch])
        if total + math.log(count) < CHANGE_POINT_COST:
            return None
        chance = math.log(self.domain.chances[node]) + total - odds[node]
        return point._replace(node=node, height=float(heights[node]), chance=float(chance))

    @cached_property
    def _stretch(self) -> int:
        """The number of nodes in which a round adds at most one jump or kink."""
        free = self.with_variance(None) if self.fixed is not None else self
        freedom = free.posterior(free.plain([1])[0].prior).walk_freedom(self.index)
        return math.ceil(min(STRETCH, _RESOLVED * self.domain.nodes.size / (freedom + 1)))

    def _stretches(self, prior: Prior, kind: str) -> list[slice]:
        """The nodes between those of the change points of one kind, and of the breaks."""
        nodes = [point.node for point in prior.points if point.kind == kind]
        edges = np.union1d(nodes, self.domain.break_nodes).astype(int).tolist()
        ends = [1 - _APART, *edges, self.domain.nodes.size - 1 + _APART]
        return [slice(left + _APART, right - _APART + 1) for left, right in pairwise(ends)]

    def _with_more(self, prior: Prior, kind: str, factor: float) -> Prior:
        """The prior with the best jump or kink of each stretch in which one pays."""
        if kind == "kink" and prior.order == 1 and not prior.count(kind):
            return prior
        odds, heights = self._odds(self.posterior(prior), kind, factor)
        peaks = np.r_[False, (odds[1:-1] >= odds[:-2]) & (odds[1:-1] > odds[2:]), True]
        count = prior.count(kind) + 1
        new = []
        for stretch in self._stretches(prior, kind):
            parts = (stretch.stop - stretch.start) // self._stretch + 1
            for ends in pairwise(np.linspace(stretch.start, stretch.stop, parts + 1).astype(int)):
                blank = ChangePoint(kind, 0, 0.0, 0.0)
                point = self._placed(blank, odds, heights, slice(*ends), count)
                if point is not None and peaks[point.node]:
                    new.append(point._replace(node=int(point.node)))
        new.sort(key=lambda point: -odds[point.node])
        room = max(self.domain.samples.size // _READINGS_PER_POINT - len(prior.points), 0)
        return prior.with_points([*prior.points, *new[:room]])

    def places(
        self, prior: Prior, kind: str, points: Sequence[ChangePoint], factor: float
    ) -> tuple[Prior, np.ndarray, np.ndarray, list[slice]]:
        """The prior without some `points`, its `_odds`, and the stretch that each could lie in."""
        removed = set(points)
        rest = [point for point in prior.points if point not in removed]
        tails = [point._replace(kind="relaxation") for point in points if point.width]
        # A walk of order 1 has a slope only beside a kink, so one stays where it cannot act.
        idle = [ChangePoint("kink", self.domain.nodes.size - 1, 0.0, 0.0)] * (kind == "kink")
        posterior = self.posterior(prior.with_points([*rest, *tails, *idle]))
        without = prior.with_points(rest)
        stretches = self._stretches(without, kind)
        starts = [stretch.start - _APART for stretch in stretches]
        owners = np.searchsorted(starts, [point.node for point in points], "right") - 1
        return without, *self._odds(posterior, kind, factor), [stretches[i] for i in owners]

    def turns(self, prior: Prior, kind: str) -> list[list[ChangePoint]]:
        """The change points of one kind, in sets that may move together."""
        points = [point for point in prior.points if point.kind == kind]
        return [points[first::_STRIDE] for first in range(min(_STRIDE, len(points)))]

    def _replaced(
        self, prior: Prior, kind: str, groups: list[list[ChangePoint]], factor: float
    ) -> Prior:
        """The prior with one point at its best place for each group, or none if none pays."""
        points = [point for group in groups for point in group]
        rest, odds, heights, stretches = self.places(prior, kind, points, factor)
        firsts = np.cumsum([0, *map(len, groups[:-1])])
        count = rest.count(kind) + len(groups)
        placed = (self._placed(points[i], odds, heights, stretches[i], count) for i in firsts)
        distinct = {point.node: point for point in placed if point is not None}
        return rest.with_points([*rest.points, *distinct.values()])

    def _moved(self, prior: Prior, kind: str, factor: float) -> Prior:
        """The prior with each jump or kink at its best place, and without those that do not pay."""
        for points in self.turns(prior, kind):
            prior = self._replaced(prior, kind, [[point] for point in points], factor)
        return prior

    def _merged(self, choice: Choice, kind: str) -> Choice:
        """The prior with one change point in place of two, wherever that does better.

        Two that straddle the true place hold each other there, if they move one at a time.
        """
        for first in range(_STRIDE + 1):
            prior = choice.prior
            points = [point for point in prior.points if point.kind == kind]
            starts = range(first, len(points) - 1, _STRIDE + 1)
            if starts:
                pairs = [points[start : start + 2] for start in starts]
                fewer = self._replaced(prior, kind, pairs, choice.factor)
                restored = self._with_more(fewer, kind, choice.factor)
                choice = best(choice, self.scored(fewer), self.scored(restored))
        return choice
