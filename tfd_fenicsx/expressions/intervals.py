"""Interval arithmetic on formulas: all that a formula may do in a box, for many boxes at once.

Samples cannot show that nothing lies between them, but these bounds can. They are exact where each
variable stands once, and otherwise too wide by an amount that shrinks with the box. Rounding is
not directed, so they hold to the last digit or two.

How much of a formula a quadrature rule may miss in a box.

Bounds alone cannot tell a harmless slope from a spike. So each operation is also asked whether its
operand varies by more than the operation's own scale: 1 for `exp`, the distance from zero for a
divisor or a root, and nothing at all for a comparison that flips. If that variation is w, a Gauss
rule errs by about `(w / 5)^6` of the operation's range, and at worst by all of it. This error
indicator is carried up the tree, as an error is in a running error analysis.
"""

from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .formula import Tree, evaluate
from .table import Table

# The lows and the highs of each variable. All the arrays broadcast together.
type Boxes = Mapping[str, tuple[ArrayLike, ArrayLike]]

# Where the gamma function is least, on the positive axis.
_GAMMA_TURNS = 1.4616321449683623


class Enclosure(NamedTuple):
    """What a formula may do in each closed box.

    Attributes:
        low, high: bounds of its values, which are infinite where nothing is known.
        jumps: whether a comparison, `sign`, `floor`, `ceil`, `mod` or `atan2` may jump there. One
            that flips on the box's very edge counts, so shrink the box to leave its edge out.
        bends: whether `abs`, `min` or `max` may change sides there. A table's rows do not count.
    """

    low: np.ndarray
    high: np.ndarray
    jumps: np.ndarray
    bends: np.ndarray


def enclose(tree: Tree, boxes: Boxes) -> Enclosure:
    """Bound `tree` over `boxes`. Where it is undefined in part of a box, the rest is bounded.

    >>> bounds = enclose(("*", "x", ("<", "x", 2.5)), {"x": ([1, 2, 3], [2, 3, 4])})
    >>> bounds.high.tolist(), bounds.jumps.tolist()
    ([2.0, 3.0, 0.0], [False, True, False])
    """

    def visit(node: Tree) -> Enclosure:
        if not isinstance(node, tuple):
            low, high = boxes[node] if isinstance(node, str) else (node, node)
            return _smooth(np.asarray(low, dtype=float), np.asarray(high, dtype=float))
        operands = [visit(operand) for operand in node[1:]]
        if isinstance(node[0], str):
            bounds = _RULES[node[0]](*operands)
        else:
            bounds = _table(node[0].times, node[0].values, *operands)
        # A bound that is NaN is unknown, and so infinite.
        low = np.fmax(bounds.low, -np.inf)
        high = np.fmin(bounds.high, np.inf)
        varies = low != high  # what is constant neither jumps nor bends
        return Enclosure(low, high, bounds.jumps & varies, bounds.bends & varies)

    with np.errstate(all="ignore"):
        bounds = visit(tree)
    shape = np.broadcast_shapes(*(np.shape(side) for box in boxes.values() for side in box))
    return Enclosure(*(np.broadcast_to(part, shape) for part in bounds))


def _smooth(low: Any, high: Any, *operands: Enclosure) -> Enclosure:
    """The result of an operation that jumps and bends only where its operands do."""
    jumps = np.asarray(False)
    bends = np.asarray(False)
    for operand in operands:
        jumps = jumps | operand.jumps
        bends = bends | operand.bends
    return Enclosure(low, high, jumps, bends)


def _choose(test: np.ndarray, yes: Enclosure, no: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(test, a, b) for a, b in zip(yes, no, strict=True)))


def _hull(values: list[np.ndarray], *operands: Enclosure) -> Enclosure:
    """The result of a smooth operation whose extremes are among these `values`."""
    return _smooth(reduce(np.minimum, values), reduce(np.maximum, values), *operands)


def _unbounded(where: np.ndarray, a: Enclosure) -> Enclosure:
    return a._replace(low=np.where(where, -np.inf, a.low), high=np.where(where, np.inf, a.high))


def _holds_zero(a: Enclosure) -> np.ndarray:
    return (a.low <= 0) & (a.high >= 0)


def _negative(a: Enclosure) -> Enclosure:
    return _smooth(-a.high, -a.low, a)


def _subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    return _smooth(a.low - b.high, a.high - b.low, a, b)


def _multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    products = [x * y for x in a[:2] for y in b[:2]]
    # An infinite bound stands for a finite value, so zero times it is zero.
    return _hull([np.where(np.isnan(product), 0.0, product) for product in products], a, b)


def _reciprocal(a: Enclosure) -> Enclosure:
    low = np.where(a.high == 0, -np.inf, 1 / a.high)
    high = np.where(a.low == 0, np.inf, 1 / a.low)
    return _unbounded((a.low < 0) & (a.high > 0), _smooth(low, high, a))


def _divide(a: Enclosure, b: Enclosure) -> Enclosure:
    # True quotients where they exist, so that floor(t/3) jumps just where its values do.
    quotients = _hull([x / y for x in a[:2] for y in b[:2]], a, b)
    doubtful = _holds_zero(b) | np.isnan(quotients.low)
    return _choose(doubtful, _multiply(a, _reciprocal(b)), quotients)


def _power(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bounds of a power, from its corners: on each side of zero it is monotone in both operands."""
    above = _hull([np.maximum(x, 0.0) ** y for x in a[:2] for y in b[:2]], a, b)
    if not (a.low < 0).any():
        return above
    whole = (b.low == b.high) & (b.low == np.round(b.low))
    sign = np.where(b.low % 2 == 0, 1.0, -1.0)
    below = _hull([sign * abs(np.minimum(x, 0.0)) ** b.low for x in a[:2]], a, b)
    signed = _choose(a.high < 0, below, _hull([*above[:2], *below[:2]], a, b))
    bounds = _choose(whole & (a.low < 0), signed, above)
    return _unbounded((a.low < 0) & (b.low != b.high), bounds)


def _monotone(name: str, least: float = -np.inf, most: float = np.inf) -> Callable[..., Enclosure]:
    def rule(a: Enclosure) -> Enclosure:
        return _hull([evaluate((name, "x"), {"x": np.clip(x, least, most)}) for x in a[:2]], a)

    return rule


def _staircase(name: str) -> Callable[..., Enclosure]:
    def rule(a: Enclosure) -> Enclosure:
        low, high = (evaluate((name, "x"), {"x": x}) for x in a[:2])
        return Enclosure(low, high, low != high, np.asarray(False))

    return rule


def _passes(a: Enclosure, point: float, period: float) -> np.ndarray:
    """Whether `a` holds `point` plus a multiple of `period`."""
    return np.floor((a.high - point) / period) >= np.ceil((a.low - point) / period)


def _wave(function: np.ufunc, crest: float) -> Callable[..., Enclosure]:
    """The rule for a sine or a cosine, which is 1 at `crest`."""

    def rule(a: Enclosure) -> Enclosure:
        ends = _hull([function(a.low), function(a.high)])
        low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, ends.low)
        return _smooth(low, np.where(_passes(a, crest, 2 * np.pi), 1.0, ends.high), a)

    return rule


def _tan(a: Enclosure) -> Enclosure:
    return _unbounded(_passes(a, np.pi / 2, np.pi), _smooth(np.tan(a.low), np.tan(a.high), a))


def _magnitude(a: Enclosure) -> Enclosure:
    return _smooth(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high), a)


def _abs(a: Enclosure) -> Enclosure:
    return _magnitude(a)._replace(bends=a.bends | _holds_zero(a))


def _gamma(a: Enclosure) -> Enclosure:
    points = a.low, a.high, np.clip(_GAMMA_TURNS, a.low, a.high)
    values = [evaluate(("gamma", "x"), {"x": x}) for x in points]
    return _unbounded((a.low <= 0) & (a.low != a.high), _hull(values, a))


def _atan2(y: Enclosure, x: Enclosure) -> Enclosure:
    corners = _hull([np.atan2(a, b) for a in y[:2] for b in x[:2]], y, x)
    cut = _holds_zero(y) & (x.low <= 0) & ((y.low != y.high) | (x.low != x.high))
    return _choose(cut, _smooth(-np.pi, np.pi)._replace(jumps=cut), corners)


def _mod(a: Enclosure, b: Enclosure) -> Enclosure:
    wraps = np.floor_divide(a.low, b.low) != np.floor_divide(a.high, b.high)
    wraps |= np.floor_divide(a.low, b.high) != np.floor_divide(a.high, b.low)
    wraps |= _holds_zero(b)
    within = _hull([np.mod(x, y) for x in a[:2] for y in b[:2]], a, b)
    anywhere = _smooth(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0))._replace(jumps=wraps)
    return _choose(wraps, anywhere, within)


def _min(a: Enclosure, b: Enclosure) -> Enclosure:
    either = _smooth(np.minimum(a.low, b.low), np.minimum(a.high, b.high), a, b)
    either = either._replace(bends=np.asarray(True))
    return _choose(a.high < b.low, a, _choose(b.high < a.low, b, either))


def _truth(always: np.ndarray, never: np.ndarray) -> Enclosure:
    return Enclosure(1.0 * always, 1.0 * ~never, ~(always | never), np.asarray(False))


def _equal(a: Enclosure, b: Enclosure) -> Enclosure:
    return _truth((a.low == b.high) & (a.high == b.low), (a.high < b.low) | (b.high < a.low))


def _where(test: Enclosure, yes: Enclosure, no: Enclosure) -> Enclosure:
    either = _hull([*yes[:2], *no[:2]], yes, no)._replace(jumps=np.asarray(True))
    never = (test.low == 0) & (test.high == 0)
    return _choose(never, no, _choose(_holds_zero(test), either, yes))


def _table(times: np.ndarray, values: np.ndarray, a: Enclosure) -> Enclosure:
    """Bounds of a table: the extremes of its values at a box's ends and at the rows inside it.

    Those of a range of rows come from two overlapping runs of 2^k rows (a sparse table).
    """
    left, right = np.broadcast_arrays(a.low, a.high)
    ends = _hull([np.interp(x.ravel(), times, values) for x in (left, right)])
    first = np.searchsorted(times, left.ravel(), side="right")
    count = np.searchsorted(times, right.ravel(), side="left") - first
    for bound, pick in ((ends.low, np.minimum), (ends.high, np.maximum)):
        runs = values
        length = 1
        while length <= count.max(initial=0):
            boxes = np.flatnonzero((length <= count) & (count < 2 * length))
            inside = pick(runs[first[boxes]], runs[first[boxes] + count[boxes] - length])
            bound[boxes] = pick(bound[boxes], inside)
            runs = pick(runs[:-length], runs[length:])
            length = 2 * length
    return _smooth(ends.low.reshape(left.shape), ends.high.reshape(left.shape), a)


_RULES: dict[str, Callable[..., Enclosure]] = {
    "+": lambda a, b: _smooth(a.low + b.low, a.high + b.high, a, b),
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "^": _power,
    "<": lambda a, b: _truth(a.high < b.low, a.low >= b.high),
    "<=": lambda a, b: _truth(a.high <= b.low, a.low > b.high),
    ">": lambda a, b: _truth(a.low > b.high, a.high <= b.low),
    ">=": lambda a, b: _truth(a.low >= b.high, a.high < b.low),
    "==": _equal,
    "!=": lambda a, b: _subtract(_smooth(1.0, 1.0), _equal(a, b)),
    **{name: _monotone(name) for name in ("atan", "sinh", "tanh", "exp", "erf", "erfc")},
    **{name: _monotone(name, least=0.0) for name in ("log", "log10", "sqrt")},
    **{name: _monotone(name, -1.0, 1.0) for name in ("asin", "acos")},
    **{name: _staircase(name) for name in ("sign", "floor", "ceil")},
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "cosh": lambda a: _monotone("cosh")(_magnitude(a)),
    "abs": _abs,
    "gamma": _gamma,
    "atan2": _atan2,
    "mod": _mod,
    "min": _min,
    "max": lambda a, b: _negative(_min(_negative(a), _negative(b))),
    "where": _where,
}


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
            return _table_error(operation, a, corners)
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


def _power_error(a: QuadratureError, b: QuadratureError) -> np.ndarray:
    natural = (b.width == 0) & (b.low >= 0) & (b.low == np.round(b.low))
    polynomial = np.where(b.low > _EXACT_POWER, bound_product(b.low * a.width, 1 / a.most), 0.0)
    logarithm = np.maximum(abs(np.log(a.least)), abs(np.log(a.most)))
    general = _near_pole(a) * np.maximum(b.most / 2, 1) + bound_product(b.width, logarithm)
    return np.where(natural, polynomial, general)


def _table_error(table: Table, a: QuadratureError, corners: float) -> np.ndarray:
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
    "^": _power_error,
}
