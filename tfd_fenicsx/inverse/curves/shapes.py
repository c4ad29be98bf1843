"""Find a curve's smooth local features: bumps, and the relaxations that follow jumps.

Each trial of a shape costs a forward pass. So on a long record many shapes move at once, and each
is judged by the evidence of the readings from its own start to the next one's.
"""

import math
from collections.abc import Callable, Iterator, Set
from dataclasses import replace
from functools import partial

import numpy as np

from .places import STRETCH, Places
from .prior import ChangePoint, Prior
from .scores import Choice

CALMER = 30.0  # the factor on a walk's variance that lets change points take over
# A bump's width lies between this many samples, below which it is a jump, and this share of the
# record. Bumps are sought at widths this factor apart.
_NARROWEST = 1.5
_WIDEST = 1.0
_WIDTH_RATIO = 1.7
_DRAWS = 24  # of random pulls: they give the variance of a bump's pull to 30%
FIRST_TAPERS = {"bump": 0.3, "jump": 0.5}
_TAPERS = {"bump": (0.0, 1.5), "jump": (0.1, 0.9)}
# A shape's trial moves: its place by this share of its width, and the rest by these factors.
_SHIFT = 0.4
_FACTORS = {"width": 1.3, "taper": 1.35, "height": 2.0}
_LONGEST_WALK = 6  # such moves in one direction


# Gives a change point in another's place, or None for none.
type Move = Callable[[ChangePoint], ChangePoint | None]


class Shapes(Places):
    """The scores of priors, and the moves of all their change points."""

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
        # A bump's place is known to about its width, so that is the chance of such a place.
        return moved._replace(chance=math.log(moved.width)) if point.kind == "bump" else moved

    def _tried(
        self, choice: Choice, points: list[ChangePoint], move: Move
    ) -> tuple[Choice, list[ChangePoint]]:
        """Move all these points at once, and keep each move that helps the readings after it.

        Returns the best choice, and the points that have moved in it.
        """
        prior = choice.prior

        def with_moves(moves: dict[ChangePoint, ChangePoint | None]) -> Prior:
            changed = (moves.get(point, point) for point in prior.points)
            return prior.with_points([point for point in changed if point is not None])

        moves = {point: move(point) for point in points}
        if len(moves) > 1:
            evidence = self.posterior(prior).by_node(choice.factor)
            gains = self.posterior(with_moves(moves)).by_node(choice.factor) - evidence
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

    def _shaped(self, choice: Choice, kind: str, only: Set[ChangePoint] = frozenset()) -> Choice:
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
            blank = ChangePoint("bump", 0, 0.0, math.log(width), width, FIRST_TAPERS["bump"])
            cost = -blank.log_odds - math.log(prior.count("bump") + 1)
            peaks = gains[1:-1] > np.maximum(gains[:-2], gains[2:]).clip(cost)
            for place in np.flatnonzero(peaks):
                node = int(min(np.searchsorted(nodes, place * width / 2), nodes.size - 1))
                bump = blank._replace(node=node, height=float(heights[place]))
                yield float(gains[place + 1]), bump
            width *= _WIDTH_RATIO

    def _with_bumps(self, choice: Choice) -> Choice:
        """The prior with the best new bump of each stretch, shaped beside a calmer walk."""
        calm = choice.prior
        if self.fixed is None:  # a walk that imitates a bump hides it
            calm = replace(calm, variance=calm.variance / CALMER)
        nodes = self.domain.nodes
        taken = np.zeros(nodes.size, dtype=bool)
        new = []
        for _, bump in sorted(self._bump_gains(calm, choice.factor), reverse=True):
            reach = int(np.searchsorted(nodes, nodes[bump.node] + 6 * bump.width)) - bump.node
            reach = max(reach, 2 * STRETCH)
            if not taken[bump.node]:
                taken[max(bump.node - reach, 0) : bump.node + reach] = True
                new.append(bump)
        if not new:
            return choice
        more = self.weighed(calm.with_points([*calm.points, *new]))
        return self.weighed(self._shaped(more, "bump", set(new)).prior)

    def _as_one_bump(self, plain: Choice) -> Choice:
        """A bump as wide as the record in the walk's place: a curve that is smooth throughout."""
        posterior = self.posterior(plain.prior)
        # The time constant is half of what the walk resolves.
        lag = 0.5 / (posterior.walk_freedom(self.index) + plain.prior.order)
        width = _WIDEST / 2
        height = 2 * float(posterior.mean[self.index].std()) * math.sqrt(width / lag)
        node = int(np.searchsorted(self.domain.nodes, 0.5))
        bump = ChangePoint("bump", node, height, math.log(width), width, lag / width)
        choice = self.weighed(replace(plain.prior, order=1, variance=0.0, points=(bump,)))
        return self._shaped(self._shaped(choice, "bump"), "bump")
