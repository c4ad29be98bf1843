"""What the fit believes about a free curve before it sees the data, as states of the filter.

With c the curve in its own unit, such as `rho T^alpha`, as a function of `s = t / T`,

    c = a polynomial of degree k - 1 + a random walk of order k + change points + known breaks.

The walk's k-th derivative is white noise. So minus twice the log of its density is the penalty
`integral (d^k c / ds^k)^2 ds / variance` of a smoothing spline (Wahba, J. R. Statist. Soc. B 40,
1978). It takes k states: the value, the slope and the curvature.

One variance cannot serve a curve that is calm but for a few quick changes. These are shocks:

    a jump, a break    to the value, at one node
    a kink             to the slope, at one node
    a bump             to the last of a chain of reservoirs, over a stretch with a Gaussian envelope
    a relaxation       to the first three reservoirs, at the node of a jump

Each reservoir drains into the one before it, and the first into the value, with a common time
constant. So a bump is a smooth step, a pulse or a few waves, after which the walk goes on as
before; and a relaxation is an exponential decay, or a shape near to that.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .kalman import States

# A curve has at least this many cells. The first is halved this often, since a solution starts like
# t^alpha.
FEWEST_CELLS = 1024
_HALVINGS = 3
# Standard deviations of the polynomial's terms, in units of the curve's scale. They are meant to
# say nothing.
LEVEL = 10.0
_POLYNOMIAL = (LEVEL, 4.0, 24.0)
# Plausible heights in that unit. A kink may change the curve by its own size within a tenth of the
# record.
SIZES = {"jump": 1.0, "kink": 10.0}
# The nodes on both sides of a jump are free by this share of its height. That lets it sit anywhere
# between two nodes, which a sample just after it can tell to within a small part of a cell.
_PLAY = 0.4
_ENVELOPE = 3.5  # a bump's shocks reach this many widths to each side
# A chain of so many reservoirs is nearly a Gaussian filter. A relaxation uses the first few.
_RESERVOIRS = 7
_RELAXING = 3
# Minus the log of the prior odds: of one more change point, of a shape as good as the one chosen,
# and of an initial misfit, which must explain the data far better than any curve to be believed.
CHANGE_POINT_COST = 1.0
_SHAPE_COST = 3.5
_INITIAL_MISFIT_COST = 15.0
# The walk's variance is halved where a step of the curve's own size would move the readings by only
# this many standard deviations. It falls to no less than the second share.
_SEEN = 2.0
_SLOWEST = 1e-3


def nodes_for(samples: np.ndarray) -> np.ndarray:
    """Nodes from 0 to 1 that hold all the `samples`, which are shares of the record.

    >>> nodes_for(np.arange(1, 1001) / 1000)[:6].tolist()
    [0.0, 0.000125, 0.00025, 0.0005, 0.001, 0.002]
    """
    ends = np.union1d(samples, [0, 1])
    parts = np.maximum(np.rint(np.diff(ends) * FEWEST_CELLS), 1)
    nodes = np.interp(np.arange(parts.sum() + 1), np.r_[0, np.cumsum(parts)], ends)
    return np.r_[0, nodes[1] * 0.5 ** np.arange(_HALVINGS, 0, -1), nodes[1:]]


def nearest_nodes(nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The index of the node that is nearest to each of the `times`."""
    return np.searchsorted((nodes[:-1] + nodes[1:]) / 2, times)


class ChangePoint(NamedTuple):
    """A "jump" on the way to `node`, or a "kink", "bump" or "relaxation" at it, of about `height`.

    Attributes:
        chance: the log of the prior chance of a place about as good as this one.
        width: that of a bump's envelope; or the time constant of a jump's relaxation, if it has
            one.
        taper: a bump's time constant over its width; or the size of a relaxation's shock to each
            reservoir, over that to the one before.
    """

    kind: str
    node: int
    height: float
    chance: float
    width: float = 0.0
    taper: float = 0.0

    @property
    def log_odds(self) -> float:
        """The log of its prior odds, were it the only one."""
        return self.chance - CHANGE_POINT_COST - _SHAPE_COST * (self.width > 0)


@dataclass(frozen=True)
class Prior:
    """A walk of this `order` and `variance`, with change `points` in the order of their nodes.

    With `initial_misfit`, the first readings have an error that dies away, as a wrong start time or
    initial value leaves. That is no part of the curve.
    """

    order: int = 1
    variance: float = 0.0
    points: tuple[ChangePoint, ...] = ()
    initial_misfit: bool = False

    def with_points(self, points: Sequence[ChangePoint]) -> "Prior":
        return replace(self, points=tuple(sorted(points, key=lambda point: point.node)))

    def renumbered(self, old: np.ndarray, new: np.ndarray) -> "Prior":
        """The prior on the `new` nodes, which include the `old` ones of its points."""
        nodes = np.searchsorted(new, old[[point.node for point in self.points]]).tolist()
        return self.with_points(
            [p._replace(node=n) for p, n in zip(self.points, nodes, strict=True)]
        )

    def count(self, kind: str) -> int:
        return sum(point.kind == kind for point in self.points)

    @property
    def structure(self) -> tuple[int, tuple[tuple[str, bool], ...], bool]:
        """What tells competing priors apart: all but the variance, and the points' numbers."""
        kinds = sorted((point.kind, point.width > 0) for point in self.points)
        return self.order, tuple(kinds), self.initial_misfit

    @property
    def log_odds(self) -> float:
        """The log of the prior odds of its change points, against none.

        Their rate is unknown. So with k of a kind, one more is k + 1 times as likely as the first.
        """
        counts = Counter(point.kind for point in self.points).values()
        repeats = sum(math.lgamma(count + 1) for count in counts)
        singly = sum(point.log_odds for point in self.points)
        return singly + repeats - _INITIAL_MISFIT_COST * self.initial_misfit


class Block(NamedTuple):
    """The `states` of a curve's walk, from the value up, and the `deviations` of their start."""

    states: list[int]
    deviations: list[float]


@dataclass(frozen=True, eq=False)
class Domain:
    """The `nodes` of one curve and the `samples`, as shares of the record; and the curve's `scale`.

    Attributes:
        spacing: the typical distance between one sensor's samples.
        breaks: the places at which the curve is known to be able to jump.
        speeds: the factor on each cell's length that gives the walk's own time: see `slowed`.
        quickest: the least time constant of a relaxation.
        factor: a factor on all the prior's standard deviations.
    """

    nodes: np.ndarray
    samples: np.ndarray
    scale: float
    spacing: float
    breaks: tuple[float, ...] = ()
    speeds: np.ndarray | float = 1.0
    quickest: float = 0.0
    factor: float = 1.0

    @cached_property
    def cells(self) -> np.ndarray:
        """The length of the cell before each node."""
        return np.diff(self.nodes, prepend=0.0)

    @cached_property
    def ticks(self) -> np.ndarray:
        """The length of each cell in the walk's own time."""
        return self.speeds * self.cells

    @cached_property
    def break_nodes(self) -> np.ndarray:
        return np.searchsorted(self.nodes, self.breaks)

    @cached_property
    def chances(self) -> np.ndarray:
        """The prior chance of a change point at each node.

        Half of it goes by time and half by samples. One before the second sample, or at a break,
        could not be told from what is there already.
        """
        ranks = np.interp(self.nodes, self.samples, np.linspace(0, 1, self.samples.size))
        chances = np.diff(self.nodes + ranks, prepend=0.0) * (self.nodes > self.samples[1])
        chances[self.break_nodes] = 0
        return np.maximum(chances / chances.sum(), np.finfo(float).tiny)

    def slowed(self, information: np.ndarray) -> "Domain":
        """The domain in which the walk stands still where the readings do not depend on the curve.

        A distant sensor has not yet felt the end of a record. A walk of order 2 would carry its
        last slope on through that stretch, and could go anywhere. Slowed, it levels off.
        `information` is the squared whitened effect of a unit step at each node.
        """
        squares = self.scale**2 * information
        speeds = squares / (squares + _SEEN**2)
        return replace(self, speeds=np.maximum(speeds / (speeds.max() or 1), _SLOWEST))

    def on(self, nodes: np.ndarray) -> "Domain":
        """The domain on other nodes."""
        speeds = np.interp(nodes, self.nodes, np.broadcast_to(self.speeds, self.nodes.shape))
        return replace(self, nodes=nodes, speeds=speeds)

    def unseen_variance(self, information: np.ndarray, jumps: int) -> np.ndarray:
        """The variance at each node from a jump before it that the data could not have shown.

        Let a jump have the prior variance v, and a whitened effect of square norm e. If the data
        shows none, its chance is the prior's over `sqrt(1 + e)`, and its variance `v / (1 + e)`.
        """
        odds = (jumps + 1) * math.exp(-CHANGE_POINT_COST) * self.chances
        return self.scale**2 * np.cumsum(odds * (1 + self.scale**2 * information) ** -1.5)

    def size(self, kind: str) -> float:
        return SIZES[kind] * self.scale

    def first_node(self, point: ChangePoint) -> int:
        """The first node at which a change point acts."""
        if point.kind != "bump":
            return point.node - 1
        return int(np.searchsorted(self.nodes, self._centre(point) - _ENVELOPE * point.width))

    def _centre(self, bump: ChangePoint) -> float:
        """The middle of a bump's shocks. They come early by their delay in the reservoirs."""
        return self.nodes[bump.node] - _RESERVOIRS * bump.taper * bump.width

    def add_states(self, states: States, value: int, prior: Prior) -> Block:
        """Add the prior of the curve whose value is the state `value`."""
        order = max(prior.order, 2 if prior.count("kink") else 1)
        walk = [value, *(states.add() for _ in range(order - 1))]
        if order > 1:
            states.link(None, *((state, state) for state in walk[1:]))
            states.link(self.ticks, *pairwise(walk))
        if order > 2:
            states.link(self.ticks**2 / 2, (value, walk[2]))
        states.shocks[walk[prior.order - 1]] += self.factor**2 * prior.variance * self.ticks
        for node in self.break_nodes:
            self._add_step(states.shocks[value], node, LEVEL * self.scale, self.scale)
        for point in prior.points:
            # A normal prior has no room for a height far above its size, and would take several.
            if point.kind == "jump":
                size = max(self.size("jump"), abs(point.height))
                self._add_step(states.shocks[value], point.node, size, point.height)
            elif point.kind == "kink":
                size = max(self.size("kink"), abs(point.height))
                states.shocks[walk[1]][point.node] += (self.factor * size) ** 2
        shaped = [point for point in prior.points if point.width]
        if shaped:
            self._add_reservoirs(states, value, shaped)
        return Block(walk, [self.factor * self.scale * size for size in _POLYNOMIAL[: prior.order]])

    def _add_step(self, shocks: np.ndarray, node: int, size: float, height: float) -> None:
        play = (self.factor * _PLAY * height) ** 2
        shocks[node - 1 : node + 2] += play
        shocks[node] += (self.factor * size) ** 2 - play

    def _add_reservoirs(self, states: States, value: int, points: list[ChangePoint]) -> None:
        """All share the reservoirs, whose time constant is that of the one that began last."""
        bumps = any(point.kind == "bump" for point in points)
        chain = [states.add() for _ in range(_RESERVOIRS if bumps else _RELAXING)]
        points = sorted(points, key=self.first_node)
        firsts = [self.first_node(point) for point in points]
        lags = [point.width * (point.taper if point.kind == "bump" else 1) for point in points]
        lengths = np.diff([0, *firsts[1:], self.nodes.size])
        drained = -np.expm1(-self.cells / np.repeat(lags, lengths))
        states.link(1 - drained, *zip(chain, chain, strict=True))
        states.link(drained, *pairwise([value, *chain]))
        for point, first in zip(points, firsts, strict=True):
            variance = (self.factor * point.height) ** 2
            if point.kind != "bump":
                for depth, state in enumerate(chain[:_RELAXING]):
                    states.shocks[state][point.node] += variance * point.taper ** (2 * depth)
                continue
            centre = self._centre(point)
            window = slice(first, np.searchsorted(self.nodes, centre + _ENVELOPE * point.width))
            density = (
                np.exp(-(((self.nodes[window] - centre) / point.width) ** 2) / 2) / point.width
            )
            states.shocks[chain[-1]][window] += variance * density * self.cells[window]
            if not first and density.size:  # it began before t = 0, and has filled the reservoirs
                filled = variance * density[0] * point.taper * point.width / math.sqrt(_RESERVOIRS)
                for state in chain:
                    states.shocks[state][0] += filled
