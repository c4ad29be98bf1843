"""Interval arithmetic on formulas: all that a formula may do in a box, for many boxes at once.

Samples cannot show that nothing lies between them, but these bounds can. They are exact where each
variable stands once, and otherwise too wide by an amount that shrinks with the box. Rounding is
not directed, so they hold to the last digit or two.

Bounds alone cannot tell a harmless slope from a spike. So `quadrature_error` also asks how far each
operation is from a polynomial over the range of its operand. It carries that error up the tree, as
a running error analysis does.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .formula import JUMPING, NUMPY, Tree
from .table import Table

# The lows and the highs of each variable. All the arrays broadcast together.
type Boxes = Mapping[str, tuple[ArrayLike, ArrayLike]]
type Rule = Callable[..., Enclosure]


class Enclosure(NamedTuple):
    """What a formula may do in each closed box.

    Attributes:
        low, high: bounds of its values, which are infinite where nothing is known.
        jumps: whether a comparison, `sign`, `floor`, `ceil`, `mod` or `atan2` may jump there. One
            that flips on the box's very edge counts, so shrink the box to leave its edge out.
        bends: whether `abs`, `min` or `max` may change sides there. A table's rows do not count.
        error: by how much a quadrature rule may miss its mean. Only `quadrature_error` sets it.
    """

    low: Any
    high: Any
    jumps: Any = np.False_
    bends: Any = np.False_
    error: Any = 0.0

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


def enclose(tree: Tree, boxes: Boxes) -> Enclosure:
    """Bound `tree` over `boxes`. Where it is undefined in part of a box, the rest is bounded.

    >>> bounds = enclose(("*", "x", ("<", "x", 2.5)), {"x": ([1, 2, 3], [2, 3, 4])})
    >>> bounds.high.tolist(), bounds.jumps.tolist()
    ([2.0, 3.0, 0.0], [False, True, False])
    """
    return _fold(tree, boxes, {}, _bounds)


def quadrature_error(
    tree: Tree, boxes: Boxes, errors: Mapping[str, Any] | None = None, corners: float = 1.0
) -> Enclosure:
    """The `low`, the `high` and the `error` of `tree` over `boxes`.

    `errors` has that of each variable which is not smooth within its box. A corner counts with the
    share `corners` of its greatest distance from the chord.

    >>> bell = ("exp", ("*", -1e4, ("^", "x", 2.0)))
    >>> bounds = quadrature_error(("+", "x", bell), {"x": ([-0.1, 0.1, 0], [0.1, 0.3, 0.001])})
    >>> bounds.error.round(6).tolist()
    [1.0, 0.0, 0.0]
    """

    def with_error(operation: str | Table, *operands: Enclosure) -> Enclosure:
        bounds = _bounds(operation, *operands)
        if operation == "/":
            inverse = with_error("^", operands[1], Enclosure(np.float64(-1), np.float64(-1)))
            error = _error("*", (operands[0], inverse), bounds, corners)
        else:
            error = _error(operation, operands, bounds, corners)
        # The flags are left out, since `error` holds what a jump costs.
        return Enclosure(bounds.low, bounds.high, error=np.fmin(error, bounds.width))

    return _fold(tree, boxes, errors or {}, with_error)


def _fold(tree: Tree, boxes: Boxes, errors: Mapping[Any, Any], apply: Rule) -> Enclosure:
    """Call `apply(operation, *operands)` at each node, from the leaves up."""

    def visit(node: Tree) -> Enclosure:
        if isinstance(node, tuple):
            return apply(node[0], *map(visit, node[1:]))
        low, high = boxes[node] if isinstance(node, str) else (node, node)
        return Enclosure(np.asarray(low, float), np.asarray(high, float), error=errors.get(node, 0))

    with np.errstate(all="ignore"):
        bounds = visit(tree)
    shape = np.broadcast_shapes(*(np.shape(side) for box in boxes.values() for side in box))
    return Enclosure(*(np.broadcast_to(part, shape) for part in bounds))


def _bounds(operation: str | Table, *operands: Enclosure) -> Enclosure:
    if isinstance(operation, str):
        bounds = _RULES[operation](*operands)
    else:
        bounds = _table(operation.times, operation.values, *operands)
    # A bound that is NaN is unknown, and so infinite.
    low = np.fmax(bounds.low, -np.inf)
    high = np.fmin(bounds.high, np.inf)
    varies = low != high  # what is constant neither jumps nor bends
    return Enclosure(low, high, bounds.jumps & varies, bounds.bends & varies)


def bound_product(a: Any, b: Any) -> np.ndarray:
    """A product of bounds. An infinite bound stands for a finite value, so 0 times it is 0."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def _smooth(low: Any, high: Any, *operands: Enclosure) -> Enclosure:
    """The result of an operation that jumps and bends only where its operands do."""
    jumps = reduce(np.logical_or, [operand.jumps for operand in operands])
    bends = reduce(np.logical_or, [operand.bends for operand in operands])
    return Enclosure(low, high, jumps, bends)


def _hull(values: list[np.ndarray], *operands: Enclosure) -> Enclosure:
    """The result of a smooth operation whose extremes are among these `values`."""
    return _smooth(reduce(np.minimum, values), reduce(np.maximum, values), *operands)


def _at_corners(function: Callable[..., Any], a: Enclosure, b: Enclosure) -> Enclosure:
    """The result of a smooth function that is monotone in each of its two operands."""
    return _hull([function(x, y) for x in (a.low, a.high) for y in (b.low, b.high)], a, b)


def _choose(test: np.ndarray, yes: Enclosure, no: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(test, a, b) for a, b in zip(yes[:4], no[:4], strict=True)))


def _unbounded(where: np.ndarray, a: Enclosure) -> Enclosure:
    return a._replace(low=np.where(where, -np.inf, a.low), high=np.where(where, np.inf, a.high))


def _holds_zero(a: Enclosure) -> np.ndarray:
    return (a.low <= 0) & (a.high >= 0)


def _negative(a: Enclosure) -> Enclosure:
    return _smooth(-a.high, -a.low, a)


def _divide(a: Enclosure, b: Enclosure) -> Enclosure:
    # True quotients where they exist, so that floor(t/3) jumps just where its values do.
    quotients = _at_corners(np.divide, a, b)
    low = np.where(b.high == 0, -np.inf, 1 / b.high)
    high = np.where(b.low == 0, np.inf, 1 / b.low)
    inverse = _unbounded((b.low < 0) & (b.high > 0), _smooth(low, high, b))
    doubtful = _holds_zero(b) | np.isnan(quotients.low)
    return _choose(doubtful, _at_corners(bound_product, a, inverse), quotients)


def _power(a: Enclosure, b: Enclosure) -> Enclosure:
    """On each side of zero, a power is monotone in both operands."""
    above = _at_corners(lambda x, y: np.maximum(x, 0.0) ** y, a, b)
    if not (a.low < 0).any():
        return above
    whole = (b.low == b.high) & (b.low == np.round(b.low))
    sign = np.where(b.low % 2 == 0, 1.0, -1.0)
    below = _hull([sign * abs(np.minimum(x, 0.0)) ** b.low for x in (a.low, a.high)], a, b)
    both = _hull([above.low, above.high, below.low, below.high], a, b)
    bounds = _choose(whole & (a.low < 0), _choose(a.high < 0, below, both), above)
    return _unbounded((a.low < 0) & (b.low != b.high), bounds)


def _monotone(name: str, least: float = -np.inf, most: float = np.inf) -> Rule:
    """The rule for a function that is monotone, and defined, from `least` to `most`."""
    return lambda a: _hull([NUMPY[name](np.clip(x, least, most)) for x in (a.low, a.high)], a)


def _valley(name: str, bottom: float, a: Enclosure) -> Enclosure:
    """Bounds of a function that falls until `bottom`, and then rises."""
    return _hull([NUMPY[name](x) for x in (a.low, a.high, np.clip(bottom, a.low, a.high))], a)


def _staircase(name: str) -> Rule:
    def rule(a: Enclosure) -> Enclosure:
        low = NUMPY[name](a.low)
        high = NUMPY[name](a.high)
        return Enclosure(low, high, jumps=low != high)

    return rule


def _passes(a: Enclosure, point: float, period: float) -> np.ndarray:
    """Whether `a` holds `point` plus a multiple of `period`."""
    return np.floor((a.high - point) / period) >= np.ceil((a.low - point) / period)


def _wave(function: np.ufunc, crest: float, a: Enclosure) -> Enclosure:
    """Bounds of a sine or a cosine, which is 1 at `crest`."""
    ends = _hull([function(a.low), function(a.high)], a)
    low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, ends.low)
    high = np.where(_passes(a, crest, 2 * np.pi), 1.0, ends.high)
    return _smooth(low, high, a)


def _atan2(y: Enclosure, x: Enclosure) -> Enclosure:
    cut = _holds_zero(y) & (x.low <= 0) & ((y.low != y.high) | (x.low != x.high))
    return _choose(cut, Enclosure(-np.pi, np.pi, jumps=True), _at_corners(np.atan2, y, x))


def _mod(a: Enclosure, b: Enclosure) -> Enclosure:
    quotients = _at_corners(np.floor_divide, a, b)
    wraps = (quotients.low != quotients.high) | _holds_zero(b)
    anywhere = Enclosure(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0), jumps=True)
    return _choose(wraps, anywhere, _at_corners(np.mod, a, b))


def _min(a: Enclosure, b: Enclosure) -> Enclosure:
    either = _smooth(np.minimum(a.low, b.low), np.minimum(a.high, b.high), a, b)
    return _choose(a.high < b.low, a, _choose(b.high < a.low, b, either._replace(bends=True)))


def _truth(always: np.ndarray, never: np.ndarray) -> Enclosure:
    return Enclosure(1.0 * always, 1.0 * ~never, jumps=~(always | never))


def _equal(a: Enclosure, b: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    """Whether they are always equal, and whether they never are."""
    return (a.low == b.high) & (a.high == b.low), (a.high < b.low) | (b.high < a.low)


def _where(test: Enclosure, yes: Enclosure, no: Enclosure) -> Enclosure:
    either = _hull([yes.low, yes.high, no.low, no.high], yes, no)._replace(jumps=True)
    return _choose(test.most == 0, no, _choose(_holds_zero(test), either, yes))


def _table(times: np.ndarray, values: np.ndarray, a: Enclosure) -> Enclosure:
    """Bounds of a table: the extremes of its values at a box's ends and at the rows inside it.

    Those of a range of rows come from two overlapping runs of 2^k rows (a sparse table).
    """
    left, right = np.broadcast_arrays(a.low, a.high)
    ends = _hull([np.interp(x.ravel(), times, values) for x in (left, right)], a)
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


_GAMMA_BOTTOM = 1.4616321449683623  # where the gamma function is least, on the positive axis
_RULES: dict[str, Rule] = {
    "+": lambda a, b: _smooth(a.low + b.low, a.high + b.high, a, b),
    "-": lambda a, b: _smooth(a.low - b.high, a.high - b.low, a, b),
    "*": lambda a, b: _at_corners(bound_product, a, b),
    "/": _divide,
    "^": _power,
    "<": lambda a, b: _truth(a.high < b.low, a.low >= b.high),
    "<=": lambda a, b: _truth(a.high <= b.low, a.low > b.high),
    ">": lambda a, b: _truth(a.low > b.high, a.high <= b.low),
    ">=": lambda a, b: _truth(a.low >= b.high, a.high < b.low),
    "==": lambda a, b: _truth(*_equal(a, b)),
    "!=": lambda a, b: _truth(*reversed(_equal(a, b))),
    **{name: _monotone(name) for name in ("atan", "sinh", "tanh", "exp", "erf", "erfc")},
    **{name: _monotone(name, least=0.0) for name in ("log", "log10", "sqrt")},
    **{name: _monotone(name, -1.0, 1.0) for name in ("asin", "acos")},
    **{name: _staircase(name) for name in ("sign", "floor", "ceil")},
    "sin": lambda a: _wave(np.sin, np.pi / 2, a),
    "cos": lambda a: _wave(np.cos, 0.0, a),
    "tan": lambda a: _unbounded(_passes(a, np.pi / 2, np.pi), _monotone("tan")(a)),
    "cosh": lambda a: _valley("cosh", 0.0, a),
    "abs": lambda a: Enclosure(a.least, a.most, a.jumps, a.bends | _holds_zero(a)),
    "gamma": lambda a: _unbounded((a.low <= 0) & (a.width > 0), _valley("gamma", _GAMMA_BOTTOM, a)),
    "atan2": _atan2,
    "mod": _mod,
    "min": _min,
    "max": lambda a, b: _negative(_min(_negative(a), _negative(b))),
    "where": _where,
}

# The coarsest rule in use integrates powers up to this one exactly.
_EXACT_POWER = 4
# An operation is sampled at these Chebyshev points of its operand's range. The samples give the
# coefficients of the next two Chebyshev polynomials, which that rule misses.
_CHEBYSHEV = np.polynomial.chebyshev.chebpts2(_EXACT_POWER + 3)
_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, _EXACT_POWER + 2))[-2:]
# The operand is not linear itself: for a bell, a rule errs by about this many times those.
_SAFETY = 5


def _error(
    operation: str | Table, operands: tuple[Enclosure, ...], bounds: Enclosure, corners: float
) -> np.ndarray:
    """The quadrature error of one operation, from its operands'. NaN stands for the whole range."""
    a = operands[0]
    b = operands[-1]
    match operation:
        case Table():
            return _table_error(operation, a, corners)
        case "+" | "-":
            return a.error + b.error
        case "*":
            return bound_product(a.error, b.most) + bound_product(b.error, a.most)
        case "abs":
            return a.error + corners * 2 * np.maximum(np.minimum(-a.low, a.high), 0)
        case "min" | "max":
            overlap = np.minimum(a.high - b.low, b.high - a.low)
            a_is_taken = (a.high <= b.low) == (operation == "min")
            apart = np.where(a_is_taken, a.error, b.error)
            return np.where(overlap > 0, a.error + b.error + corners * overlap, apart)
        case "where":
            branch = np.where(a.most == 0, b.error, operands[1].error)
            return np.where(bounds.jumps, np.nan, branch)
    # The share of an operand's range that is in error passes on to the result.
    inherited = sum(np.where(x.error == 0, 0.0, np.fmin(x.error / x.width, 1)) for x in operands)
    error = bound_product(inherited, bounds.width) + _nonlinearity(operation, operands)
    # Over more than a period, all samples of a wave may happen to lie on its crests.
    aliased = operation in ("sin", "cos") and a.width > 2 * np.pi
    return np.where(bounds.jumps | np.isinf(bounds.width) | aliased, np.nan, error)


def _nonlinearity(operation: str, operands: tuple[Enclosure, ...]) -> Any:
    """The error of a smooth operation itself, as one operand after another crosses its range."""
    last = operands[-1]
    polynomial = last.low.ndim == 0 and not last.width and last.low in range(_EXACT_POWER + 1)
    if operation in JUMPING or (operation == "^" and polynomial):
        return 0.0
    middles = [((x.low + x.high) / 2)[..., None] for x in operands]
    error = 0.0
    for index, operand in enumerate(operands):
        if operand.width.any():
            across = operand.low[..., None] + operand.width[..., None] * (_CHEBYSHEV + 1) / 2
            samples = NUMPY[operation](*middles[:index], across, *middles[index + 1 :])
            error = error + _SAFETY * abs(samples @ _TAIL.T).sum(axis=-1)
    return error


def _table_error(table: Table, a: Enclosure, corners: float) -> np.ndarray:
    """A broken line leaves its chord by at most a quarter of the length times its slopes' range."""
    first = np.searchsorted(table.times, a.low, side="right") - 1
    last = np.maximum(np.searchsorted(table.times, a.high, side="left") - 1, first)
    of_segments = np.diff(table.values) / np.diff(table.times)
    slopes = _table(np.arange(of_segments.size), of_segments, Enclosure(first, last))
    bend = np.minimum(bound_product(slopes.width, a.width / 4), np.ptp(table.values))
    return corners * bend + bound_product(a.error, slopes.most)
