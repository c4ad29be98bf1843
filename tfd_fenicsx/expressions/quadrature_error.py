"""How much of a formula a quadrature rule may miss in a box.

Bounds alone cannot tell a harmless slope from a spike. So each operation is also asked whether its
operand varies by more than the operation's own scale: 1 for `exp`, the distance from zero for a
divisor or a root, and nothing at all for a comparison that flips. If that variation is w, a Gauss
rule errs by about `(w / 5)^6` of the operation's range, and at worst by all of it. This error
indicator is carried up the tree, as an error is in a running error analysis.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .formula import Tree
from .intervals import Boxes, Enclosure, enclose
from .table import Table

# Fitted to the three-point Gauss rule on a bell, the hardest case for a given variation.
_UNRESOLVED = 5.0
_ORDER = 6
# The coarsest rule in use integrates powers up to this one exactly.
_EXACT_POWER = 4


class QuadratureError(NamedTuple):
    """A formula's bounds in each box, and the `error` by which a rule may miss its mean."""

    low: np.ndarray
    high: np.ndarray
    error: np.ndarray

    @property
    def width(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(self.high == self.low, 0.0, self.high - self.low)

    @property
    def least(self) -> np.ndarray:
        """The least magnitude."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def most(self) -> np.ndarray:
        """The greatest magnitude."""
        return np.maximum(-self.low, self.high)


def quadrature_error(
    tree: Tree, boxes: Boxes, erratic: Collection[str] = (), corners: float = 1.0
) -> QuadratureError:
    """The error indicator of `tree` over `boxes`.

    An `erratic` variable is not smooth within its box, so its whole range counts as error. A corner
    counts with the share `corners` of its greatest distance from the chord.

    >>> bell = ("exp", ("*", -1e4, ("^", "x", 2.0)))
    >>> indicator = quadrature_error(("+", "x", bell), {"x": ([-0.1, 0.1, 0], [0.1, 0.3, 0.001])})
    >>> indicator.error.round(6).tolist()
    [1.0, 0.0, 0.0]
    """

    def visit(node: Tree) -> QuadratureError:
        if not isinstance(node, tuple):
            sides = boxes[node] if isinstance(node, str) else (node, node)
            low, high = (np.asarray(side, dtype=float) for side in sides)
            return QuadratureError(low, high, high - low if node in erratic else np.zeros(()))
        operands = [visit(operand) for operand in node[1:]]
        named = {str(index): operand[:2] for index, operand in enumerate(operands)}
        bounds = enclose((node[0], *named), named)
        whole = QuadratureError(bounds.low, bounds.high, np.zeros(()))
        width = whole.width
        error = _operation_error(node[0], operands, bounds, width, corners)
        return whole._replace(error=np.fmin(error, width))

    with np.errstate(all="ignore"):
        indicator = visit(tree)
    shape = np.broadcast_shapes(*(np.shape(side) for box in boxes.values() for side in box))
    return QuadratureError(*(np.broadcast_to(part, shape) for part in indicator))


def bound_product(a: Any, b: Any) -> np.ndarray:
    """A product of bounds, in which zero times infinity is zero."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def _operation_error(
    operation: str | Table,
    operands: list[QuadratureError],
    bounds: Enclosure,
    width: np.ndarray,
    corners: float,
) -> np.ndarray:
    """The error indicator of one operation, from its operands'. NaN stands for the whole range."""
    a = operands[0]
    b = operands[-1]
    match operation:
        case Table():
            return _table(operation, a, corners)
        case "+" | "-":
            return a.error + b.error
        case "*":
            return bound_product(a.error, b.most) + bound_product(b.error, a.most)
        case "/":
            inverse = bound_product(_share(b, _near_pole(b)), 1 / b.least - 1 / b.most)
            return bound_product(a.error, 1 / b.least) + bound_product(inverse, a.most)
        case "abs":
            return a.error + corners * 2 * np.maximum(np.minimum(-a.low, a.high), 0)
        case "min" | "max":
            overlap = np.minimum(a.high - b.low, b.high - a.low)
            below, above = (a, b) if operation == "min" else (b, a)
            apart = np.where(a.high <= b.low, below.error, above.error)
            return np.where(overlap > 0, a.error + b.error + corners * overlap, apart)
        case "where":
            return np.where(bounds.jumps, width, np.where(a.most == 0, b.error, operands[1].error))
    variation = _VARIATIONS[operation](*operands) if operation in _VARIATIONS else 0.0
    share = _share(a, variation) + (_share(b, 0.0) if len(operands) > 1 else 0.0)
    return np.where(bounds.jumps, width, bound_product(share, width))


def _share(a: QuadratureError, variation: Any) -> np.ndarray:
    """The share of an operation's range that is in error: its own, and that from its operand."""
    inherited = np.where(a.error == 0, 0.0, a.error / a.width)
    return np.fmin((variation / _UNRESOLVED) ** _ORDER + inherited, 1.0)


def _near_pole(a: QuadratureError, distance: Any = None) -> np.ndarray:
    """The variation of an operand, in units of half its `distance` from a pole (by default, 0)."""
    return bound_product(2 * a.width, 1 / (a.least if distance is None else distance))


def _power(a: QuadratureError, b: QuadratureError) -> np.ndarray:
    natural = (b.width == 0) & (b.low >= 0) & (b.low == np.round(b.low))
    polynomial = np.where(b.low > _EXACT_POWER, bound_product(b.low * a.width, 1 / a.most), 0.0)
    logarithm = np.maximum(abs(np.log(a.least)), abs(np.log(a.most)))
    general = _near_pole(a) * np.maximum(b.most / 2, 1) + bound_product(b.width, logarithm)
    return np.where(natural, polynomial, general)


def _table(table: Table, a: QuadratureError, corners: float) -> np.ndarray:
    """A broken line leaves its chord by at most a quarter of the length times its slopes' range."""
    slopes = np.diff(table.values) / np.diff(table.times)
    pieces = Table(table.name, np.arange(slopes.size, dtype=float), slopes)
    first = np.searchsorted(table.times, a.low, side="right") - 1
    last = np.maximum(np.searchsorted(table.times, a.high, side="left") - 1, first)
    low, high, *_ = enclose((pieces, "piece"), {"piece": (first, last)})
    bend = np.minimum(bound_product(high - low, a.width / 4), np.ptp(table.values))
    return corners * bend + bound_product(a.error, np.maximum(-low, high))


# By how many of an operation's own scales its operands vary.
_VARIATIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("exp", "sin", "cos", "sinh", "cosh"), lambda a: a.width),
    **dict.fromkeys(("tanh", "erf", "erfc"), lambda a: 2 * a.width),
    **dict.fromkeys(("sqrt", "log", "log10"), _near_pole),
    **dict.fromkeys(("asin", "acos"), lambda a: _near_pole(a, np.maximum(1 - a.most, 0))),
    "atan": lambda a: _near_pole(a, np.hypot(a.least, 1)),
    "tan": lambda a: (
        _near_pole(a, np.minimum(abs(np.cos(a.low)), abs(np.cos(a.high)))) + 2 * a.width
    ),
    "gamma": lambda a: _near_pole(a, np.clip(a.low, 0, 1)),
    "atan2": lambda y, x: bound_product(2 * (y.width + x.width), 1 / np.hypot(y.least, x.least)),
    "^": _power,
}
