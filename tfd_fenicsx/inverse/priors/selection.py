"""Choose the penalty's order and weight, and the change points, by marginal likelihood.

A prior's score is the log of its probability given the data, up to a constant:

    score = max over the prior variance of log evidence + sum over the change points of (chance -
    cost).

A change point's place is summed out, not maximised. If p_j is the prior chance of node j and E_j
the evidence with the change point there, then `sum_j p_j E_j = E_best exp(chance)`, which defines
`chance`. So a change point that the data places sharply pays for that precision.

The search is greedy, as in matching pursuit (Mallat and Zhang, 1993): add the best change point,
move its neighbours, choose the prior variance again, and repeat. It runs for each kind of change
point alone, since change points may pay only together. Then it mixes the kinds in the winner, and
tries the other orders on it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..interruption import stop_if_asked
from .curve_prior import AT_THE_START, INITIAL_MISFIT, ORDERS, TRANSIENT, ChangePoint, Prior
from .marginal_likelihood import Linearised, Posterior, PriorClass, log_sum

# More change points than this, or fewer readings for each, are better described by a rough spline.
_MOST_CHANGE_POINTS = 24
_READINGS_PER_CHANGE_POINT = 8
_MOST_BUMPS = 4  # each has many coefficients
# How many change points are added in vain before giving up. They may pay only together, once the
# spline no longer has to imitate any of them.
_PATIENCE = {"jump": 4, "kink": 4, "bump": 1}
_HOPELESS = 30  # a gap in log probability
_RIVAL = 8  # a gap within which a prior is worth improving on
_STARTS = ((), (TRANSIENT,), (INITIAL_MISFIT,), (TRANSIENT, INITIAL_MISFIT))
CHANGE_POINT_COST = 1.0  # minus the log of the prior odds of one more change point
_SHAPE_COST = 3.5  # and of a width, height and taper as good as those chosen
_NEIGHBOURS = 3  # the change points that a new one may displace, itself among them
# The splines beside which each kind is sought. The second order is like both of the others, and a
# potential that is level between its jumps shows them best beside the first.
_SEARCH_ORDERS = {"jump": (2, 1), "kink": (2,), "bump": (2,)}
# A spline that imitates a bump hides it, so the bump is sought beside one this much calmer.
_CALMER = 0.01
# A lower taper would leave a shape too little room to differ from its first term, and the band too
# narrow. A higher one would need more terms.
_LEAST_TAPER = 0.3
_FIRST_TAPER = 0.5
_MOST_TAPER = 0.9
_DECAY_TIMES = (0.02, 0.06, 0.18)  # the widths first tried for a relaxation
# A shape's trial moves: its place by this share of its width, and the rest by these factors.
_SHIFT = 0.3
_WIDEN = 1.2
_HEIGHTEN = 2.0
_TAPER = 1.2
_LONGEST_WALK = 6  # such moves in one direction


@dataclass(frozen=True, eq=False)
class CandidatePrior:
    """A prior, and its log probability given the data. A `fixed` prior variance was not chosen."""

    family: PriorClass
    change_points: tuple[ChangePoint, ...]
    prior_variance: float
    score: float
    fixed: bool = False

    def posterior(self) -> Posterior:
        return self.family.posterior(self.change_points, self.prior_variance)

    @property
    def movable(self) -> list[ChangePoint]:
        return [item for item in self.change_points if item not in AT_THE_START]


def log_chance(change_points: Iterable[ChangePoint]) -> float:
    """The log of the prior odds of these change points against none."""
    return sum(b.chance - CHANGE_POINT_COST - _SHAPE_COST * (b.width > 0) for b in change_points)


def without(change_points: tuple[ChangePoint, ...], item: ChangePoint) -> tuple[ChangePoint, ...]:
    index = change_points.index(item)
    return change_points[:index] + change_points[index + 1 :]


def places(
    family: PriorClass, item: ChangePoint, others: tuple[ChangePoint, ...], prior_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log probability of a jump or a kink at each node, and its height there."""
    evidence, heights = family.scan(item.kind, (*others, *item.tail), prior_variance)
    with np.errstate(divide="ignore"):
        odds = evidence + np.log(family.prior.chances)
    return odds - log_sum(odds), heights


def best(*choices: CandidatePrior) -> CandidatePrior:
    return max(choices, key=lambda choice: choice.score)


def ranked(choices: Iterable[CandidatePrior]) -> list[CandidatePrior]:
    """The best of each structure, the best first."""
    rising = sorted(choices, key=lambda choice: choice.score)
    distinct = {
        (c.family.order, *sorted((item.kind, item.width > 0) for item in c.change_points)): c
        for c in rising
    }
    return sorted(distinct.values(), key=lambda choice: -choice.score)


def _bump_at(prior: Prior, place: float, width: float, height: float, taper: float) -> ChangePoint:
    """A bump. Its first terms let it move by about its width, which is all that its place costs."""
    node = min(int(np.searchsorted(prior.nodes, place)), prior.nodes.size - 1)
    return ChangePoint("bump", node, height, float(np.log(width)), width, taper)


def nudged(prior: Prior, item: ChangePoint, what: str, sign: float) -> ChangePoint:
    """A copy of `item`, `sign` moves further in its "place", "width", "height" or "taper"."""
    place = prior.nodes[item.node]
    width = item.width
    height = item.height
    taper = item.taper
    match what:
        case "place":
            place += sign * _SHIFT * width
        case "width":
            width = float(np.clip(width * _WIDEN**sign, *prior.widths))
        case "height":
            height *= _HEIGHTEN**sign
        case "taper":
            taper = min(max(taper * _TAPER**sign, _LEAST_TAPER), _MOST_TAPER)
    if item.kind == "bump":
        return _bump_at(prior, place, width, height, taper)
    return replace(item, width=width, taper=taper)


@dataclass(frozen=True)
class Selector:
    """The search for change points of these `kinds`. A `weight` fixes that of the penalty."""

    kinds: Sequence[str]
    weight: float | None

    levels: ClassVar[bool] = False
    orders: ClassVar[Sequence[int]] = ORDERS

    def weigh(self, family: PriorClass, change_points: tuple[ChangePoint, ...]) -> CandidatePrior:
        stop_if_asked()
        prior_variance, evidence = family.spectrum.best(family.columns(change_points), self.weight)
        score = evidence + log_chance(change_points)
        return CandidatePrior(family, change_points, prior_variance, score, self.weight is not None)

    @staticmethod
    def _placed(
        family: PriorClass,
        item: ChangePoint,
        others: tuple[ChangePoint, ...],
        prior_variance: float,
    ) -> ChangePoint:
        """A jump or a kink, at its best place."""
        odds, heights = places(family, item, others, prior_variance)
        node = int(odds.argmax())
        chance = np.log(family.prior.chances[node]) - odds[node]
        return replace(item, node=node, height=heights[node], chance=chance)

    @staticmethod
    def _shaped(
        family: PriorClass,
        item: ChangePoint,
        others: tuple[ChangePoint, ...],
        prior_variance: float,
    ) -> ChangePoint:
        """A bump or a relaxation, with each of its numbers moved for as long as that helps."""

        def score(trial: ChangePoint) -> float:
            return family.evidence((*others, trial), np.array([prior_variance]))[0] + trial.chance

        highest = score(item)
        for what in ("place", "width", "taper", "height")[:: 1 if item.kind == "bump" else -1]:
            for sign in (1, -1):
                start = item
                for _ in range(_LONGEST_WALK):
                    trial = nudged(family.prior, item, what, sign)
                    if trial == item or (reached := score(trial)) <= highest:
                        break
                    item = trial
                    highest = reached
                if item != start:
                    break
        return item

    def _added(self, choice: CandidatePrior, kind: str) -> ChangePoint:
        family = choice.family
        prior = choice.family.prior
        if kind != "bump":
            return self._placed(
                family, ChangePoint(kind, 0, 0.0, 0.0), choice.change_points, choice.prior_variance
            )
        evidence, heights = family.scan(kind, choice.change_points, _CALMER * choice.prior_variance)
        index = int(evidence.argmax())
        place, width = (values[index % values.size] for values in prior.bumps)
        return _bump_at(prior, place, max(width, prior.widths[0]), heights[index], _FIRST_TAPER)

    def settle(self, choice: CandidatePrior, near: int | None = None) -> CandidatePrior:
        """Move each change point, or those nearest to a node, to its best place."""
        family = choice.family
        change_points = choice.change_points
        movable = choice.movable
        if near is not None:
            movable = sorted(movable, key=lambda item: abs(item.node - near))[:_NEIGHBOURS]
        for item in movable:
            stop_if_asked()
            others = without(change_points, item)
            if item.kind != "bump":
                item = self._placed(family, item, others, choice.prior_variance)
            if item.width:
                item = self._shaped(family, item, others, choice.prior_variance)
            change_points = (*others, item)
        return self.weigh(family, change_points) if movable else choice

    def search(
        self, start: CandidatePrior, kind: str, rival: float, patience: int
    ) -> CandidatePrior:
        """Add change points of one kind greedily, and return the best prior on the way.

        It gives up once, at its present pace, it cannot reach the score `rival`.
        """
        top = choice = start
        most = min(
            _MOST_CHANGE_POINTS, start.family.problem.target.size // _READINGS_PER_CHANGE_POINT
        )
        if kind == "bump":
            most = min(most, len(start.change_points) + _MOST_BUMPS)
        while (count := len(choice.change_points)) < min(most, len(top.change_points) + patience):
            pace = max(top.score - start.score, 0) / max(count, 1)
            if count >= _PATIENCE["jump"] and (
                top.score + pace * min(most - count, count) < rival - _HOPELESS
            ):
                break
            added = self._added(choice, kind)
            choice = self.settle(
                self.weigh(choice.family, (*choice.change_points, added)), added.node
            )
            top = best(top, choice)
        if top is not start:  # places and prior variance have been chosen in turn: let them agree
            top = self.settle(self.settle(top))
        return top

    def _pruned(self, choice: CandidatePrior) -> CandidatePrior:
        """The prior without each change point, or each relaxation, that does not pay."""
        for item in reversed(choice.change_points):
            others = without(choice.change_points, item)
            simpler = [others, *((*others, replace(item, width=0.0)) for _ in item.tail)]
            choice = best(
                choice, *(self.weigh(choice.family, change_points) for change_points in simpler)
            )
        return choice

    def _relaxed(self, choice: CandidatePrior) -> CandidatePrior:
        """The prior with relaxations after its jumps. They too may pay only together."""

        def with_tails(width: float) -> CandidatePrior:
            change_points = (
                replace(b, width=width, taper=_FIRST_TAPER) if b.kind == "jump" else b
                for b in choice.change_points
            )
            return self.weigh(choice.family, tuple(change_points))

        jumps = sum(item.kind == "jump" for item in choice.change_points)
        if not 0 < jumps <= _MOST_CHANGE_POINTS // 3:
            return choice
        tailed = best(*map(with_tails, _DECAY_TIMES))
        if tailed.score < choice.score - 2 * _SHAPE_COST * jumps:
            return choice
        return self.settle(self._pruned(self.settle(tailed)))

    def _mixed(self, choice: CandidatePrior) -> CandidatePrior:
        """The prior with change points of the other kinds too, less those that they replace."""
        mixed = choice
        for kind in self.kinds:
            if choice.movable and kind not in {item.kind for item in choice.change_points}:
                mixed = self.search(mixed, kind, -np.inf, 1)
        return choice if mixed is choice else self.settle(self._pruned(mixed))

    def _fresh(
        self, plain: Sequence[CandidatePrior], kinds: Sequence[str]
    ) -> Iterator[CandidatePrior]:
        """What each kind of change point can make of the best of the `plain` priors of an order."""
        rival = plain[0].score
        for kind in kinds:
            found = []
            for order in _SEARCH_ORDERS[kind]:
                start = next(choice for choice in plain if choice.family.order == order)
                found.append(self.search(start, kind, rival, _PATIENCE[kind]))
                rival = max(rival, found[-1].score)
            relaxed = self._relaxed(best(*found))
            rival = max(rival, relaxed.score)
            yield from (*found, relaxed)

    def explore(
        self, problem: Linearised, prior: Prior, earlier: Sequence[CandidatePrior]
    ) -> list[CandidatePrior]:
        """The competing priors, best first. Kinds that did badly `earlier` are left out."""
        families = {order: PriorClass(problem, prior, order) for order in self.orders}
        choices = ranked(self.weigh(f, start) for f in families.values() for start in _STARTS)
        alive = {
            b.kind for c in earlier if c.score > earlier[0].score - _RIVAL for b in c.change_points
        }
        choices += list(self._fresh(choices, [k for k in self.kinds if k in alive or not earlier]))
        if earlier and earlier[0].movable:  # a greedy search may miss what it found before
            family = families[earlier[0].family.order]
            choices.append(self.settle(self.weigh(family, earlier[0].change_points)))
        choices.append(self._mixed(best(*choices)))
        broken = [choice for choice in ranked(choices) if choice.movable]
        for choice in broken:
            for family in families.values():
                if family is not choice.family and choice.score > broken[0].score - _RIVAL:
                    choices.append(self.weigh(family, choice.change_points))
        choices.append(self._pruned(self.settle(best(*choices))))
        return ranked(choices)
