"""What the fit believes about a free curve before it sees the data.

With r the curve in its own unit, such as `rho T^alpha`, as a function of `s = t / T`,

    r = a polynomial of degree k - 1 + a step at each known break
        + sqrt(prior variance) * a spline + a few change points.

Each part is a set of columns of values at the nodes, scaled so that every coefficient is standard
normal. The spline's k-th derivative is white noise, constant between knots. So minus twice the log
of its density is the penalty `integral (d^k r / ds^k)^2 ds / prior_variance` of a smoothing spline
(Wahba, J. R. Statist. Soc. B 40, 1978).

One prior variance cannot serve a curve that is calm but for one quick change. So a change point
may also add variance to the slope for a while:

    dr/ds = height * sum_j taper^j z_j h_j((s - place) / width) / width,    z_j standard normal.

For a *bump* the h_j are the Hermite functions. By Mehler's formula the slope is then a smooth
Gaussian process whose variance is a bump in time; its first two terms are a smooth step and a
pulse. For the *relaxation* that may follow a jump they are the Laguerre functions, and the first
term is an exponential decay. The data chooses the place, width, height and taper.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ..forward.time_grids import interpolation

ORDERS = (1, 2, 3)
# A knot per sample, but enough for the band to widen between few samples, and no more than keeps
# the decompositions quick.
_FEWEST_KNOTS = 40
_MOST_KNOTS = 200
# Standard deviations, in units of the curve's scale. The level's and the trend's are meant to
# say nothing. A kink may change the curve by its own size within a tenth of the record.
_LEVEL = 10
_TREND = 2
_SIZES = {"jump": 1, "kink": 10, "bump": 1}
# The nodes around a jump are free, by these fractions of its height. That lets it sit anywhere
# between two nodes, which a sample just after it can tell to within a small part of a step.
_PLAY = {-2: 0.1, -1: 0.4, 0: 0.4, 1: 0.1}
# Decay times, in units of the first sample's time. A transient may last for dozens of samples. An
# initial misfit that lasted longer than a few could not be told from the potential.
_TRANSIENT_TIMES = 2 ** np.arange(0, 6.5, 0.5)
_INITIAL_MISFIT_TIMES = 2 ** np.arange(-1.5, 1.5, 0.5)
# A bump's widths. A wider one is the spline's. A narrower one is a jump, as is one of fewer
# samples than this, which would only ring between them.
_NARROWEST = 0.004
_WIDEST = 0.3
_NARROWEST_SAMPLES = 1.5
# Bumps are first sought at these widths, this many widths apart, on this many cells.
_SCAN_WIDTHS = 0.007 * 1.6 ** np.arange(7)
_SCAN_SPACING = 0.6
_SCAN_CELLS = 256
_HERMITE_TERMS = 14
_LAGUERRE_TERMS = 6
# The clock runs at half speed where a step as large as the curve shows by this many deviations.
_SEEN = 2.0
_SLOWEST = 1e-3


@dataclass(frozen=True)
class ChangePoint:
    """A "jump" up to `node`, of about `height`, or a "kink", "bump" or "relaxation" at it.

    A jump with a `width` has a relaxation of its own. `chance` is the log of the prior chance of a
    place about as good as this one.
    """

    kind: str
    node: int
    height: float
    chance: float
    width: float = 0.0
    taper: float = 0.0

    @property
    def tail(self) -> tuple["ChangePoint", ...]:
        """A jump's relaxation, if it has one."""
        return (replace(self, kind="relaxation"),) if self.kind == "jump" and self.width else ()


# Quick change just after t = 0. A spline rough enough for it would be too rough everywhere else.
TRANSIENT = ChangePoint("transient", 0, 0.0, -4.0)
# An error in the first readings that dies away, as a wrong start time or initial value leaves.
# It is no part of rho, and must explain the data far better than any potential to be believed.
INITIAL_MISFIT = ChangePoint("initial misfit", 0, 0.0, -15.0)
AT_THE_START = (TRANSIENT, INITIAL_MISFIT)


def _tails(matrix: np.ndarray) -> np.ndarray:
    """The sum of each column and of all later ones."""
    return np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1]


def _hermite_integrals(x: np.ndarray) -> np.ndarray:
    """Columns of the integrals of the orthonormal Hermite functions, from minus infinity to x."""
    before = 0.0
    function = np.pi**-0.25 * np.exp(-np.minimum(x**2 / 2, 100))
    integrals = [np.zeros(x.size), (4 * np.pi) ** 0.25 * ndtr(np.maximum(x, -14))]
    for j in range(_HERMITE_TERMS - 1):
        down = math.sqrt(j / (j + 1))
        up = math.sqrt(2 / (j + 1))
        integrals.append(down * integrals[-2] - up * function)
        before, function = function, up * x * function - down * before
    return np.array(integrals[1:]).T


def _laguerre_integrals(x: np.ndarray) -> np.ndarray:
    """Columns of the integrals of `exp(-x) L_j(2 x)`, from zero to x."""
    x = np.minimum(x, 100)
    functions = np.exp(-x)[:, None] * np.polynomial.laguerre.lagvander(2 * x, _LAGUERRE_TERMS - 1)
    signs = (-1) ** np.arange(_LAGUERRE_TERMS)
    return signs * (1 - np.cumsum(signs * np.diff(functions, axis=1, prepend=0), axis=1))


class Prior:
    """Columns of values at `nodes` in [0, 1], for curves of about the size `scale`.

    `chances` are those of a change point at each node, `decays` the times of an initial misfit, and
    `widths` the least and the greatest of a bump or a relaxation. `breaks` are the places at which
    the curve is known to be able to jump.

    The spline and the slopes are functions of the `clock` at each node, which is by default the
    node itself: see `slowed`.
    """

    def __init__(
        self,
        nodes: np.ndarray,
        samples: np.ndarray,
        scale: float,
        breaks: Sequence[float] = (),
        clock: np.ndarray | None = None,
    ) -> None:
        self.nodes = nodes
        self.scale = scale
        self.breaks = breaks
        self._samples = samples
        self._clock = (clock := nodes if clock is None else clock)
        # Knots follow the samples, but gaps get their share, for the band to widen there.
        count = int(np.clip(samples.size, _FEWEST_KNOTS, _MOST_KNOTS))
        position = (nodes + np.searchsorted(samples, nodes, "right") / samples.size) / 2
        chosen = np.searchsorted(position, np.linspace(0, 1, count + 1)[1:-1])
        self._knots = np.unique(np.r_[0, clock[np.minimum(chosen, nodes.size - 1)], clock[-1]])
        self._transients = samples[0] * _TRANSIENT_TIMES
        self.decays = samples[0] * _INITIAL_MISFIT_TIMES
        # A change point before the second sample could not be placed.
        self.chances = np.gradient(position) * (nodes > samples[min(1, samples.size - 1)])
        self.chances[-1] = 1e-300  # so that some node is always possible
        self.chances /= self.chances.sum()
        self.widths = min(max(_NARROWEST, _NARROWEST_SAMPLES / samples.size), _WIDEST), _WIDEST
        self._splines: dict[int, np.ndarray] = {}

    def slowed(self, curve: np.ndarray, jacobian: np.ndarray) -> "Prior":
        """The prior for about this `curve`, with a clock that stops where the data cannot see it.

        A distant sensor has not yet felt the end of a record. A spline would carry its last slope
        on through that stretch, and could go anywhere. On this clock it levels off.
        """
        scale = 1 + abs(curve).mean()
        squares = scale**2 * (_tails(jacobian)[:, 1:] ** 2).sum(axis=0)
        speeds = squares / (squares + _SEEN**2)
        speeds = np.maximum(speeds / (speeds.max() or 1), _SLOWEST)
        clock = np.r_[0, np.cumsum(speeds * np.diff(self.nodes))]
        return Prior(self.nodes, self._samples, scale, self.breaks, clock)

    def spline(self, order: int) -> np.ndarray:
        """Column j has a derivative of `order` that is `1 / sqrt(length)` on knot interval j."""
        if order not in self._splines:
            powers = math.prod([np.maximum(self._clock[:, None] - self._knots, 0)] * order)
            scales = math.factorial(order) * np.sqrt(np.diff(self._knots))
            self._splines[order] = -np.diff(powers, axis=1) / scales
        return self._splines[order]

    @cached_property
    def between_knots(self) -> np.ndarray:
        """The variance that the first order's spline lacks at each node: a Brownian bridge's."""
        right = np.searchsorted(self._knots, self._clock).clip(1)
        start = self._knots[right - 1]
        stop = self._knots[right]
        return (self._clock - start) * (stop - self._clock) / (stop - start)

    @property
    def level(self) -> np.ndarray:
        """The one column of a constant curve."""
        return np.full((self.nodes.size, 1), _LEVEL * self.scale)

    def unpenalised(self, order: int) -> np.ndarray:
        """What the penalty of `order` does not see: a polynomial, and the steps at the breaks."""
        trend = np.polynomial.legendre.legvander(2 * self._clock - 1, order - 1)[:, 1:]
        return np.hstack([self.level, _TREND * self.scale * trend, *map(self._step, self.breaks)])

    def _step(self, place: float) -> np.ndarray:
        """A step at a break. The nearest node takes the share that gives it its true integral."""
        lags = np.arange(self.nodes.size) - np.interp(place, self.nodes, range(self.nodes.size))
        play = self._play(int(np.searchsorted(self.nodes, place)))
        return self.scale * np.column_stack([_LEVEL * (lags + 0.5).clip(0, 1), play])

    def _play(self, node: int) -> np.ndarray:
        lags = np.arange(self.nodes.size) - node
        return np.column_stack([share * (lags == lag) for lag, share in _PLAY.items()])

    def unseen_jumps(self, jacobian: np.ndarray, cost: float) -> np.ndarray:
        """The variance at each node from a jump before it that the data could not have shown.

        Let a jump have the prior variance v, and a whitened effect of square norm e. If the data
        shows none, its chance is the prior's over `sqrt(1 + e)`, and its variance `v / (1 + e)`.
        """
        squares = (self.candidates("jump", jacobian) ** 2).sum(axis=0)
        return (
            math.exp(-cost)
            * self.size("jump") ** 2
            * np.cumsum(self.chances * (1 + squares) ** -1.5)
        )

    def size(self, kind: str) -> float:
        """A plausible height of a jump, or change of slope at a kink."""
        return self.scale * _SIZES[kind]

    def columns(self, item: ChangePoint) -> np.ndarray:
        if item == TRANSIENT:
            heights = self.scale * self._transients[0] / self._transients
            return heights * np.exp(-self.nodes[:, None] / self._transients)
        after = self.nodes - self.nodes[item.node]
        if item.kind == "kink":
            return self.size("kink") * np.maximum(self._clock - self._clock[item.node], 0)[:, None]
        if item.kind != "jump":
            if item.kind == "bump":
                integrals = _hermite_integrals(after / item.width)
            else:
                integrals = _laguerre_integrals(np.maximum(after, 0) / item.width)
            return integrals * (abs(item.height) * item.taper ** np.arange(integrals.shape[1]))
        play = abs(item.height) * self._play(item.node)
        tail = map(self.columns, item.tail)
        # A normal prior has no room for a jump far above the scale, and would take several.
        size = max(self.size("jump"), abs(item.height))
        return np.column_stack([size * (after >= 0), play, *tail])

    @cached_property
    def bumps(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the widths at which bumps are sought."""
        places = [np.arange(width, 1, _SCAN_SPACING * width) for width in _SCAN_WIDTHS]
        return np.concatenate(places), np.repeat(_SCAN_WIDTHS, list(map(len, places)))

    @cached_property
    def _steps_and_pulses(self) -> np.ndarray:
        places, widths = self.bumps
        x = ((np.linspace(0, 1, _SCAN_CELLS + 1)[:, None] - places) / widths).clip(-8, 8)
        return np.hstack([ndtr(x), np.exp(-(x**2) / 2)])

    def candidates(self, kind: str, jacobian: np.ndarray) -> np.ndarray:
        """The product of `jacobian` with the main column of a change point at each node.

        For bumps, it is times a smooth step at each of `bumps`, and then a pulse at each.
        """
        if kind == "bump":
            coarse = jacobian @ interpolation(np.linspace(0, 1, _SCAN_CELLS + 1), self.nodes)
            return self.size(kind) * coarse @ self._steps_and_pulses
        effect = _tails(jacobian)
        if kind == "kink":  # a ramp is a sum of steps
            effect = _tails(np.pad(effect[:, 1:] * np.diff(self._clock), ((0, 0), (0, 1))))
        return self.size(kind) * effect
