"""Choose a curve's order, variance and change points by marginal likelihood.

A prior's score is the log of its probability given the data, up to a constant: its log evidence at
the best variance, plus the log prior odds of its change points.

A change point's place is summed out, not maximised. If p_j is the prior chance of node j and E_j
the evidence with the change point there, then `sum_j p_j E_j = E_best exp(chance)`, which defines
`chance`. So a change point that the data places sharply pays for that precision.

One backward pass gives E_j for all nodes: see `Shocks`. So a round of the search adds the best
change point of every stretch where one pays, and then moves each to its best place or drops it.
While the walk imitates the change points, none may pay alone. So a round that gains nothing is
followed by one beside a calmer walk. Each kind is sought alone, and then the kinds are mixed in the
winner.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .posterior import Linearised, Posterior
from .prior import CHANGE_POINT_COST, ChangePoint, Prior

ORDERS = (1, 2, 3)
# The walks beside which each kind is sought. The second order is like both of the others, and a
# curve that is level between its jumps shows them best beside the first.
_PATHS = (("jump", 1), ("jump", 2), ("kink", 2), ("bump", 2))
_DERIVATIVES = {"jump": 0, "kink": 1}
_PATIENCE = {"jump": 3, "kink": 3, "bump": 1}  # rounds in vain, before giving up
_WORTHWHILE = 1e-3  # a gain in log probability for each reading, below which a round is in vain
_CALMER = 30.0  # the factor on the walk's variance after such a round
_HOPELESS = 30.0  # a gap in log probability
RIVAL = 6.0  # a gap within which a prior is worth improving on, and counts in the band
# A round adds at most one change point in so many times what a plain walk resolves, or in so many
# nodes if that is less. Nearer ones would be echoes of each other.
_RESOLVED = 10
_STRETCH = 512
_APART = 3  # nodes between two change points, so that their play does not overlap
_READINGS_PER_POINT = 8  # with fewer, a rough walk is the better description
# Beside a walk with this many coefficients for each sample, no change point can be told from it.
_BUSY = 0.5
# Change points move together if at least this many of them lie apart, and so hardly interact.
_STRIDE = 3
_MOST_TURNS = 6
_SETTLED = 0.2  # a gain in log probability that calls for no further turn
# A bump's width lies between this many samples, below which it is a jump, and this share of the
# record, beyond which it is the walk's. Bumps are sought at widths this factor apart.
_NARROWEST = 1.5
_WIDEST = 1.0
_WIDTH_RATIO = 1.7
_DRAWS = 24  # of random pulls: they give the variance of a bump's pull to 30%
_FIRST_TAPERS = {"bump": 0.3, "jump": 0.5}
_TAPERS = {"bump": (0.0, 1.5), "jump": (0.1, 0.9)}
_DECAY_TIMES = (0.05, 0.2)  # a relaxation's first widths, over the mean time between jumps
# A shape's trial moves: its place by this share of its width, and the rest by these factors.
_SHIFT = 0.4
_FACTORS = {"width": 1.3, "taper": 1.35, "height": 2.0}
_LONGEST_WALK = 6  # such moves in one direction

# Gives a change point in another's place, or None for none.
type Move = Callable[[ChangePoint], ChangePoint | None]


class Choice(NamedTuple):
    """A prior, its log probability given the data, and the noise's `factor` under it."""

    prior: Prior
    score: float
    factor: float


def best(*choices: Choice) -> Choice:
    return max(choices, key=lambda choice: choice.score)


def ranked(choices: Iterable[Choice]) -> list[Choice]:
    """The best of each structure, the best first."""
    distinct = {}
    for choice in sorted(choices, key=lambda choice: choice.score):
        prior = choice.prior
        kinds = sorted((point.kind, point.width > 0) for point in prior.points)
        distinct[prior.order, prior.initial_misfit, *kinds] = choice
    return sorted(distinct.values(), key=lambda choice: -choice.score)


def _ruled_out(kind: str, choices: list[Choice]) -> bool:
    """Whether a kind of change point did so badly that no other noise would help it."""
    scores = [choice.score for choice in choices if choice.prior.count(kind)]
    return bool(scores) and max(scores) < choices[0].score - 10 * _HOPELESS


def log_sum(logs: np.ndarray) -> float:
    """The function `log sum exp`, at a tenth of the cost of SciPy's."""
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


class Search:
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

    def with_variance(self, variance: float | None) -> "Search":
        """The same search, with the walk's variance fixed at this; or with None, left free."""
        return Search(self.problem, self._priors, self.index, variance)

    def posterior(self, prior: Prior) -> Posterior:
        self._priors[self.index] = prior
        return Posterior(self.problem, self._priors)

    def scored(self, prior: Prior, posterior: Posterior | None = None) -> Choice:
        """The prior as it is. Its `posterior` saves a pass."""
        if prior not in self._scores:
            posterior = posterior or self.posterior(prior)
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

    def plain(self, orders: Sequence[int], initial_misfit: bool = False) -> list[Choice]:
        """The best walk of each order, with no change points."""
        return [self.weighed(Prior(k, initial_misfit=initial_misfit), True) for k in orders]

    def _odds(
        self, posterior: Posterior, kind: str, factor: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of `p_j E_j` for one more jump or kink at each node, and its height there."""
        pull, information = posterior.shocks(self.index, _DERIVATIVES[kind])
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
        return math.ceil(min(_STRETCH, _RESOLVED * self.domain.nodes.size / (freedom + 1)))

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
        new = []
        for stretch in self._stretches(prior, kind):
            parts = (stretch.stop - stretch.start) // self._stretch + 1
            for ends in pairwise(np.linspace(stretch.start, stretch.stop, parts + 1).astype(int)):
                blank = ChangePoint(kind, 0, 0.0, 0.0)
                point = self._placed(blank, odds, heights, slice(*ends), prior.count(kind) + 1)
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

    def nudged(self, what: str, sign: float, point: ChangePoint) -> ChangePoint:
        """The point, `sign` moves further in its "place", "width", "taper" or "height"."""
        if what == "place":
            nodes = self.domain.nodes
            node = np.searchsorted(nodes, nodes[point.node] + sign * _SHIFT * point.width)
            return point._replace(node=int(min(node, nodes.size - 1)))
        narrowest = max(
            _NARROWEST * self.domain.spacing, self.domain.quickest * (point.kind == "jump")
        )
        limits = {
            "width": (narrowest, _WIDEST),
            "taper": _TAPERS[point.kind],
            "height": (-math.inf, math.inf),
        }[what]
        value = min(max(getattr(point, what) * _FACTORS[what] ** sign, limits[0]), limits[1])
        moved = point._replace(**{what: value})  # type: ignore[arg-type]
        # A bump can move by about its width, which is all that its place costs.
        return moved._replace(chance=math.log(moved.width)) if point.kind == "bump" else moved

    def _tried(
        self, choice: Choice, points: list[ChangePoint], move: Move
    ) -> tuple[Choice, list[ChangePoint]]:
        """Move all these points at once, and keep each move that helps the readings it owns.

        Returns the best choice, and the points that have moved in it.
        """
        prior = choice.prior

        def with_moves(moves: dict[ChangePoint, ChangePoint | None]) -> Prior:
            changed = (moves.get(point, point) for point in prior.points)
            return prior.with_points([point for point in changed if point is not None])

        moves = {point: move(point) for point in points}
        if len(moves) > 1:
            before, after = (self.posterior(one) for one in (prior, with_moves(moves)))
            gains = after.by_node(choice.factor) - before.by_node(choice.factor)
            firsts = [
                min(map(self.domain.first_node, filter(None, pair))) for pair in moves.items()
            ]
            gains = np.add.reduceat(gains, np.maximum.accumulate(firsts))
            absent = -math.log(len(prior.points))
            moves = {
                old: new
                for (old, new), gain in zip(moves.items(), gains, strict=True)
                if gain + (new.log_odds if new else absent) > old.log_odds
            }
        trial = self.scored(with_moves(moves))
        if trial.score <= choice.score:
            return choice, []
        return trial, [point for point in moves.values() if point is not None]

    def _shaped(self, choice: Choice, kind: str, only: Sequence[ChangePoint] = ()) -> Choice:
        """The bumps or relaxations, or `only` some, with each number moved while that helps."""
        numbers = ("height", "place", "width", "taper") if kind == "bump" else ("width", "taper")
        for turn in self.turns(choice.prior, kind):
            points = [point for point in turn if point.width and (not only or point in only)]
            others = set(choice.prior.points) - set(points)
            for what in numbers if points else ():
                unmoved = [point for point in choice.prior.points if point not in others]
                for sign in (1, -1):
                    moving = unmoved
                    for _ in range(_LONGEST_WALK):
                        if moving:
                            choice, moving = self._tried(
                                choice, moving, partial(self.nudged, what, sign)
                            )
                    remaining = set(choice.prior.points)
                    unmoved = [point for point in unmoved if point in remaining]
        return choice

    def _without_idle_shapes(self, choice: Choice) -> Choice:
        """The prior without each bump, and each relaxation, that does not pay."""
        removals: dict[str, Move] = {
            "bump": lambda _: None,
            "jump": lambda p: p._replace(width=0.0),
        }
        for kind, move in removals.items():
            for turn in self.turns(choice.prior, kind):
                points = [point for point in turn if point.width]
                if points:
                    choice = self._tried(choice, points, move)[0]
        return choice

    def _bump_gains(self, prior: Prior, factor: float) -> Iterator[tuple[float, ChangePoint]]:
        """The likely places of bumps, each with its gain as a smooth step or as a pulse.

        Such a shape is a weighted sum of shocks to the value, and its pull is that sum of theirs.
        Its information is the pull's variance under the prior, which random draws show.
        """
        posterior = self.posterior(prior)
        nodes = self.domain.nodes
        pulls = np.column_stack(
            [posterior.shocks(self.index, 0).pull, posterior.random_pulls(self.index, _DRAWS)]
        )
        sums = np.cumsum(pulls * self.domain.cells[:, None], axis=0)
        offsets = np.arange(-6, 7) / 2
        step = np.exp(-(offsets**2) / 2)
        slopes = np.array([step / math.sqrt(2 * math.pi), -offsets * step]) * self.domain.scale
        width = _NARROWEST * _WIDTH_RATIO**0.5 * self.domain.spacing
        while width < _WIDEST / 6:
            edges = np.searchsorted(nodes, np.arange(-3.25, 1 / width + 3.3, 0.5) * width)
            cells = np.diff(sums[edges.clip(1, nodes.size) - 1], axis=0) / width
            windows = np.lib.stride_tricks.sliding_window_view(cells, offsets.size, axis=0)
            shaped = windows @ slopes.T
            novelty = 1 + (shaped[:, 1:] ** 2).mean(axis=1)
            gains = (shaped[:, 0] ** 2 / novelty / factor**2 - np.log(novelty)) / 2
            heights = self.domain.scale * abs(shaped[:, 0] / novelty).max(axis=1)
            gains = np.pad(gains.max(axis=1), 1)
            peaks = (gains[1:-1] > np.maximum(gains[:-2], gains[2:])) & (
                gains[1:-1] > -math.log(width)
            )
            for place in np.flatnonzero(peaks):
                node = int(min(np.searchsorted(nodes, place * width / 2), nodes.size - 1))
                height = float(heights[place])
                bump = ChangePoint(
                    "bump", node, height, math.log(width), width, _FIRST_TAPERS["bump"]
                )
                yield float(gains[place + 1]), bump
            width *= _WIDTH_RATIO

    def _with_bumps(self, choice: Choice) -> Choice:
        """The prior with the best new bump of each stretch, shaped beside a calmer walk."""
        calm = choice.prior
        if self.fixed is None:  # a walk that imitates a bump hides it
            calm = replace(calm, variance=calm.variance / _CALMER)
        nodes = self.domain.nodes
        taken = np.zeros(nodes.size, dtype=bool)
        new = []
        for _, bump in sorted(self._bump_gains(calm, choice.factor), reverse=True):
            reach = int(np.searchsorted(nodes, nodes[bump.node] + 6 * bump.width)) - bump.node
            reach = max(reach, 2 * _STRETCH)
            if not taken[bump.node]:
                taken[max(bump.node - reach, 0) : bump.node + reach] = True
                new.append(bump)
        if not new:
            return choice
        more = self.weighed(calm.with_points([*calm.points, *new]))
        return self.weighed(self._shaped(more, "bump", new).prior)

    def _as_one_bump(self, plain: Choice) -> Choice:
        """A bump as wide as the record in the walk's place: a curve that is smooth throughout."""
        posterior = self.posterior(plain.prior)
        lag = 0.5 / (posterior.walk_freedom(self.index) + plain.prior.order)
        width = _WIDEST / 2
        height = 2 * float(posterior.mean[self.index].std()) * math.sqrt(width / lag)
        node = int(np.searchsorted(self.domain.nodes, 0.5))
        bump = ChangePoint("bump", node, height, math.log(width), width, lag / width)
        choice = self.weighed(replace(plain.prior, order=1, variance=0.0, points=(bump,)))
        return self._shaped(self._shaped(choice, "bump"), "bump")

    def settled(self, choice: Choice) -> Choice:
        """The prior with its change points moved and shaped anew, less those that do not pay."""
        for _ in range(_MOST_TURNS):  # a change point's best place depends on its neighbours'
            prior = choice.prior
            for kind in _DERIVATIVES:
                prior = self._moved(prior, kind, choice.factor)
            score = choice.score
            choice = best(choice, self.weighed(prior))
            if choice.score < score + _SETTLED:
                break
        for kind in _DERIVATIVES:
            choice = self._merged(choice, kind)
        for kind in ("bump", "jump"):
            choice = self._shaped(choice, kind)
        return self.weighed(self._without_idle_shapes(choice).prior)

    def _grown(self, start: Choice, kind: str, rival: float, patience: int) -> Choice:
        """Add change points of one kind in rounds, and return the best prior on the way.

        It gives up once, at its present pace, it cannot reach the score `rival`.
        """
        top = start
        prior = start.prior
        rounds = 0
        in_vain = 0
        while in_vain < patience:
            if kind == "bump":
                choice = self._with_bumps(top)
            else:
                more = self._with_more(prior, kind, top.factor)
                prior = self._moved(more, kind, top.factor) if more != prior else prior
                choice = self.weighed(prior) if prior.points != top.prior.points else top
            gain = choice.score - top.score
            top = best(top, choice)
            rounds += 1
            if rounds > 1 and top.score + patience * max(gain, 0) < rival - _HOPELESS:
                break
            if gain > _WORTHWHILE * self._readings:
                in_vain = 0
                prior = top.prior
            else:
                in_vain += 1 if self.fixed is None else patience
                prior = replace(
                    prior, variance=min(prior.variance, choice.prior.variance) / _CALMER
                )
        return top

    def _relaxed(self, choice: Choice) -> Choice:
        """The prior with relaxations after its jumps. They too may pay only together."""
        prior = choice.prior
        jumps = prior.count("jump")

        def with_tails(share: float) -> Choice:
            width = max(share / jumps, self.domain.quickest)
            points = [
                point._replace(width=width, taper=_FIRST_TAPERS["jump"])
                if point.kind == "jump"
                else point
                for point in prior.points
            ]
            return self.weighed(prior.with_points(points))

        if not jumps:
            return choice
        tailed = best(*map(with_tails, _DECAY_TIMES))
        bare = tailed.score - tailed.prior.log_odds + prior.log_odds
        return self.settled(tailed) if bare > choice.score - jumps else choice

    def _fresh(self, plain: list[Choice], kinds: Sequence[str]) -> Iterator[Choice]:
        """What each kind of change point can make of the `plain` priors, in the order of ORDERS."""
        rival = best(*plain).score
        grown = []
        for kind, order in _PATHS:
            if kind in kinds:
                grown.append(self._grown(plain[order - 1], kind, rival, _PATIENCE[kind]))
                if kind == "jump" and order == 2:
                    grown.append(self._relaxed(best(*grown)))
                rival = max(rival, best(*grown).score)
        if "bump" in kinds and self.fixed is None and plain[2].score > rival - _HOPELESS:
            grown.append(self._as_one_bump(plain[2]))
        for choice in ranked(grown):
            yield self.settled(choice) if choice.score > rival - _HOPELESS else choice

    def explored(self, kinds: Sequence[str], earlier: list[Choice], afresh: bool) -> list[Choice]:
        """The competing priors, best first. Unless `afresh`, they come from the `earlier` best."""
        choices = self.plain(ORDERS)
        if self.problem.decays.size:
            misfitted = [self.weighed(replace(c.prior, initial_misfit=True)) for c in choices]
            choices = list(map(best, choices, misfitted))
        if afresh:
            choices += list(self._fresh(choices, [k for k in kinds if not _ruled_out(k, earlier)]))
        if earlier and earlier[0].prior.points:
            choices.append(self.settled(self.weighed(earlier[0].prior)))
        top = best(*choices)
        if self.posterior(top.prior).walk_freedom(self.index) > _BUSY * self.domain.samples.size:
            return ranked(choice for choice in choices if not choice.prior.points)
        mixed = top
        for kind in kinds if top.prior.points else ():
            if not (afresh and top.prior.count(kind)):
                mixed = self._grown(mixed, kind, -math.inf, 1)
        choices.append(top if mixed is top else self.settled(mixed))
        top = best(*choices)
        for choice in ranked(choice for choice in choices if choice.prior.points):
            if choice.score > top.score - RIVAL:
                others = (replace(choice.prior, order=k) for k in ORDERS if k != choice.prior.order)
                choices += [self.weighed(prior, anywhere=True) for prior in others]
        if best(*choices) is not top:
            top = self.settled(best(*choices))
            choices.append(top)
        if self.problem.decays.size:
            choices.append(
                self.weighed(replace(top.prior, initial_misfit=not top.prior.initial_misfit))
            )
        return ranked(choices)

    def jumps_alone(self) -> Choice | None:
        """The best jumps beside a walk of order 1, if they explain far more than it does."""
        (walk,) = self.plain([1])
        choice = self._grown(walk, "jump", -math.inf, _PATIENCE["jump"])
        return choice if choice.score > walk.score + _HOPELESS else None

    def levels(self, blind: bool, earlier: list[Choice]) -> list[Choice]:
        """The same for a curve that is constant between its breaks, or if `blind` between jumps."""
        flat = self.with_variance(0.0)
        starts = [False, True] if self.problem.decays.size else [False]
        choices = ranked(flat.scored(Prior(initial_misfit=misfit)) for misfit in starts)
        if not blind:
            return choices
        # Beside a walk, a jump's place does not depend on the jumps that are still missing.
        free = self.with_variance(None)
        (walk,) = free.plain([1], choices[0].prior.initial_misfit)
        found = [free._grown(walk, "jump", -math.inf, _PATIENCE["jump"]), *earlier[:1]]
        for prior, _, _ in found:
            choice = flat.weighed(replace(prior, order=1))
            score = -math.inf
            while choice.score > score + 1:
                score = choice.score
                choice = flat.settled(flat._grown(choice, "jump", -math.inf, 1))
            choices.append(choice)
        return ranked(choices)
