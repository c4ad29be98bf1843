"""Formulas as trees of known operations: their values, and the parts that names play in them."""

import math
from collections.abc import Callable, Iterator, Mapping
from operator import itemgetter
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from ..errors import InputError
from .table import Table, UnknownCurve

# A number, a name, or (operation, *operands). An operation is a key of `NUMPY`, or a `Table`.
type Tree = float | str | tuple[Any, ...]

# By name, the number of each parameter, and during a fit the `UnknownCurve` of each curve.
type Values = Mapping[str, Any]
POSITION = frozenset("xyz")


def _special(name: str) -> Callable[..., Any]:
    def call(value: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(value)

    return call


def _indicator(compare: np.ufunc) -> Callable[..., Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


_SAME_IN_NUMPY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{name: _special(name) for name in ("erf", "erfc", "gamma")},
    "atan2": np.atan2,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": _indicator(np.less),
    "<=": _indicator(np.less_equal),
    ">": _indicator(np.greater),
    ">=": _indicator(np.greater_equal),
    "==": _indicator(np.equal),
    "!=": _indicator(np.not_equal),
}
NUMPY = FUNCTIONS | _OPERATORS
COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
JUMPING = COMPARISONS | {"sign", "floor", "ceil", "mod"}


def apply(operation: str | Table, *operands: Tree) -> Tree:
    """A node, worked out at once if its operands are numbers."""
    if operation == "where" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    node = (operation, *operands)
    if not all(isinstance(operand, float) for operand in operands):
        return node
    # A table out of range is reported when the formula is used: this may be a branch not taken.
    if isinstance(operation, Table) and (not operation.times.size or operation.outside(node[1])):
        return node
    value = float(evaluate(node, {}))
    if not math.isfinite(value):
        raise InputError(f"part of it is {value}, not a finite number.")
    return value


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """The value of `tree` for NumPy arrays. The caller checks that it is finite."""

    def visit(node: Tree) -> Any:
        if isinstance(node, tuple):
            operation = node[0] if isinstance(node[0], Table) else NUMPY[node[0]]
            return operation(*map(visit, node[1:]))
        return values[node] if isinstance(node, str) else node

    with np.errstate(all="ignore"):
        return visit(tree)


def compiled(tree: Tree, values: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], Any]:
    """`evaluate` as a function of the names that `values` leaves, for many calls in a loop.

    >>> float(compiled(("*", ("exp", "x"), "u"), {"x": 0.0})({"u": 3.0}))
    3.0
    """
    if variables_in(tree) <= values.keys():
        constant = evaluate(tree, values)
        return lambda _: constant
    if not isinstance(tree, tuple):
        return itemgetter(tree)
    operation = tree[0] if isinstance(tree[0], Table) else NUMPY[tree[0]]
    operands = [compiled(operand, values) for operand in tree[1:]]
    return lambda given: operation(*[operand(given) for operand in operands])


def substitute(tree: Tree, values: Mapping[str, Tree]) -> Tree:
    """A copy of `tree` with numbers in the place of some names, and trees in that of curves' calls.

    >>> substitute(("*", ("/", "T", "S"), "x"), {"T": 6, "S": 2})
    ('*', 3.0, 'x')
    """
    match tree:
        case (UnknownCurve(name=name), _) if name in values:
            return values[name]
        case tuple():
            return apply(tree[0], *(substitute(operand, values) for operand in tree[1:]))
        case str() if tree in values:
            return float(cast(float, values[tree]))
    return tree


def replaced(tree: Tree, names: Mapping[str, Tree]) -> Tree:
    """A copy of `tree` with trees in the place of some names. Nothing is worked out or checked."""
    if isinstance(tree, tuple):
        return (tree[0], *(replaced(operand, names) for operand in tree[1:]))
    return names.get(tree, tree) if isinstance(tree, str) else tree


def nodes(tree: Tree) -> Iterator[Tree]:
    """The tree itself and all its subtrees."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, tuple):
            pending.extend(node[1:])


def variables_in(tree: Tree) -> frozenset[str]:
    """The names in it: of position, time, u and fitted parameters."""
    return frozenset(node for node in nodes(tree) if isinstance(node, str))


def curves_in(tree: Tree) -> frozenset[str]:
    """The names of the unknown curves that it calls."""
    return frozenset(call.name for call in operations(tree) if isinstance(call, UnknownCurve))


def is_time(argument: Tree) -> bool:
    """Whether a table's argument is a time. That of a profile in x, or a curve in u, is not."""
    used = variables_in(argument)
    return "t" in used or used.isdisjoint("xyzu")


def operations(tree: Tree) -> frozenset[str | Table]:
    """The operators, functions and tables in it."""
    return frozenset(node[0] for node in nodes(tree) if isinstance(node, tuple))


def scale_names(tree: Tree) -> frozenset[str]:
    """The names that scale the whole of `tree`, or the whole of one branch of it.

    >>> sorted(scale_names(("/", "T", ("*", "S", ("+", "a", "x")))))
    ['S', 'T']
    """
    match tree:
        case (str() as name) | (UnknownCurve(name=name), _):
            return frozenset({name})
        case ("*" | "/", left, right) | ("where", _, left, right):
            return scale_names(left) | scale_names(right)
        case ("^", base, _) | ("sqrt", base):
            return scale_names(base)
    return frozenset()


def pole_names(tree: Tree) -> frozenset[str]:
    """The names that cannot pass through zero: they scale a divisor, a root or a logarithm."""
    names: frozenset[str] = frozenset()
    for node in nodes(tree):
        match node:
            case ("/", _, operand) | ("sqrt" | "log" | "log10", operand):
                names |= scale_names(operand)
    return names


def linear_terms(tree: Tree) -> list[tuple[float, Tree]]:
    """Numbers and trees whose products sum to `tree`, with as much as may be in the numbers.

    >>> linear_terms(("-", ("/", ("*", 6.0, "t"), 2.0), 5.0))
    [(3.0, 't'), (-5.0, 1.0)]
    """
    match tree:
        case float():
            return [(tree, 1.0)]
        case ("+" | "-" as sign, left, right):
            others = linear_terms(right)
            return linear_terms(left) + [(a if sign == "+" else -a, f) for a, f in others]
        case ("*", float() as number, other) | ("*", other, float() as number):
            return [(number * a, f) for a, f in linear_terms(other)]
        case ("/", other, float() as number) if number:
            return [(a / number, f) for a, f in linear_terms(other)]
        case ("*", left, right):
            factors = linear_terms(left) + linear_terms(right)
            if len(factors) == 2:
                (a, f), (b, g) = factors
                return [(a * b, ("*", f, g))]
    return [(1.0, tree)]


def linear_coefficient(tree: Tree, name: str) -> Tree | None:
    """The b in `tree = a + b name`, if the tree has that form with a and b free of `name`.

    >>> linear_coefficient(("-", "t", ("*", ("sin", "t"), "q")), "q")
    ('-', 0.0, ('sin', 't'))
    >>> linear_coefficient(("sin", "q"), "q") is None
    True
    """
    if not isinstance(tree, tuple):
        return 1.0 if tree == name else 0.0
    operation, *operands = tree
    slopes = [linear_coefficient(operand, name) for operand in operands]
    if all(slope == 0.0 for slope in slopes):
        return 0.0
    if None in slopes:
        return None
    match operation, slopes:
        case ("+", [0.0, slope]) | ("+" | "-", [slope, 0.0]):
            return slope
        case ("+" | "-", _):
            return (operation, *slopes)
        case ("*", [0.0, slope]):
            return operands[0] if slope == 1.0 else ("*", operands[0], slope)
        case ("*" | "/", [slope, 0.0]):
            return (operation, slope, operands[1])
        case ("where", [0.0, yes, no]):
            return (operation, operands[0], yes, no)
    return None


class TimeRole(NamedTuple):
    """A parameter's part in a function of time.

    A "switch" is compared with t, and a "shift" is added to it or taken from it. For a "period" or
    a "frequency", the angular frequency is `rate` at the parameter's present value.
    """

    name: str
    kind: Literal["switch", "shift", "period", "frequency"]
    rate: float = 0.0


def time_roles(tree: Tree, values: Values) -> Iterator[TimeRole]:
    """The parts that the names of `values` play in `tree`.

    >>> wave = ("sin", ("/", ("*", 6.0, ("-", "t", "t0")), "P"))
    >>> list(time_roles(wave, {"P": 2.0, "t0": 0.0}))
    [TimeRole(name='P', kind='period', rate=3.0), TimeRole(name='t0', kind='shift', rate=0.0)]

    Outside every function, as in the ramp `w + t`, a name is a level and not a time.

    >>> list(time_roles(("*", 2.0, ("+", "w", "t")), {"w": 20.0}))
    []
    """
    if isinstance(tree, tuple) and tree[0] in ("+", "-", "*", "/"):
        for operand in reversed(tree[1:]):  # in the order of `nodes`
            yield from time_roles(operand, values)
        return
    for node in nodes(tree):
        match node:
            case (str() as sign, "t", str() as name) | (str() as sign, str() as name, "t") if (
                name in values and (sign in COMPARISONS or sign in ("+", "-"))
            ):
                yield TimeRole(name, "switch" if sign in COMPARISONS else "shift")
            case ("sin" | "cos", phase):
                yield from _frequencies(phase, values)
            case ("mod", argument, period):
                yield from _frequencies(("*", 2 * math.pi, ("/", argument, period)), values)


def _frequencies(phase: Tree, values: Values) -> Iterator[TimeRole]:
    """The names that divide or multiply the slope of a phase that is linear in t."""

    def slope(at: float, **changed: float) -> float:
        known = {"x": 0.0, "y": 0.0, "z": 0.0, "u": 0.0, **values, **changed}
        return float(evaluate(phase, known | {"t": at + 1}) - evaluate(phase, known | {"t": at}))

    rate = slope(0)
    if not (rate and math.isclose(slope(1), rate, rel_tol=1e-6)):
        return
    for name in sorted(variables_in(phase) & values.keys()):
        ratio = slope(0, **{name: 2 * values[name]}) / rate
        if math.isclose(ratio, 2, rel_tol=1e-6):
            yield TimeRole(name, "frequency", abs(rate))
        elif math.isclose(ratio, 1 / 2, rel_tol=1e-6):
            yield TimeRole(name, "period", abs(rate))
