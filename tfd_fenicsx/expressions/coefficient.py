"""One form for the many ways to give a function, and its affine decomposition.

A function may be a number, a formula, a callable, UFL or a Function. Where it can, it is rewritten
as a sum of terms a(t) f(x), which the reduced model takes. Fitted parameters go into a(t) wherever
they can: a trial value then costs nothing on the mesh.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..errors import InputError
from . import formula
from .formula import POSITION, Tree, Values, apply, variables_in
from .table import Table, UnknownCurve

# A group's name or number, or None for the whole mesh.
type Region = str | int | None


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A scalar function. Exactly one of `tree`, `function` and `expression` is set.

    `arguments` holds which of position `x`, time `t` and solution `u` it depends on, in the
    order in which `function` takes them. `nominal` holds the fitted parameters that it depends
    on, with the values that they have until `at` gives others.
    """

    name: str
    arguments: tuple[str, ...]
    tree: formula.Tree | None = None
    function: Callable[..., Any] | None = None
    expression: Any = None
    nominal: Values = field(default_factory=dict)

    @classmethod
    def of_tree(cls, name: str, tree: formula.Tree, values: Values | None = None) -> "Coefficient":
        """A formula. Its fitted parameters take their nominal values from `values`."""
        names = formula.variables_in(tree)
        used = {"x" if word in formula.POSITION else word for word in names}
        nominal = {word: value for word, value in (values or {}).items() if word in names}
        return cls(name, tuple(key for key in "xtu" if key in used), tree=tree, nominal=nominal)

    @property
    def parameters(self) -> frozenset[str]:
        return frozenset(self.nominal)

    @cached_property
    def curves(self) -> frozenset[str]:
        """The unknown curves that it calls."""
        return formula.curves_in(self.tree or 0.0)

    def at(self, values: Values) -> "Coefficient":
        """The function with `values` for its fitted parameters and curves, or the nominal ones."""
        calls = {name: _call(values[name]) for name in self.curves if name in values}
        if not (self.nominal or calls):
            return self
        parameters = {word: values.get(word, value) for word, value in self.nominal.items()}
        if self.function is not None:
            return replace(self, function=partial(self.function, **parameters), nominal={})
        assert self.tree is not None
        try:
            return Coefficient.of_tree(self.name, formula.substitute(self.tree, parameters | calls))
        except InputError as error:
            listed = ", ".join(f"{word} = {value:g}" for word, value in parameters.items())
            raise InputError(f"{self.name}, with {listed}: {error}") from None

    def scalar(self, values: Values, time: float = 0.0) -> float:
        """The value of a function of time and parameters alone, at these `values` and `time`."""
        if self.tree is not None and self.uniform and not self.curves:  # a short cut for fits
            parameters = {word: values.get(word, value) for word, value in self.nominal.items()}
            value = float(formula.evaluate(self.tree, parameters | {"t": time}))
            if math.isfinite(value):
                return value
        bound = self.at(values)
        return float(bound(t=time)) if bound.number is None else bound.number

    @property
    def number(self) -> float | None:
        """Its value if it is a plain number, and otherwise None."""
        return self.tree if isinstance(self.tree, float) else None

    @property
    def steady(self) -> bool:
        """Whether it depends on neither time nor u."""
        return set(self.arguments) <= {"x"}

    @property
    def uniform(self) -> bool:
        """Whether it is the same everywhere, and so can be a factor."""
        return set(self.arguments) <= {"t"}

    def __call__(self, **given: Any) -> np.ndarray:
        """Values for `x` of shape (3, n) and `t` and `u` of shape (n,) or (). Not collective."""
        shape = given["x"].shape[1:] if "x" in given else np.shape(given["t"])
        variables = {**self.nominal, **given, **dict(zip("xyz", given.get("x", ()), strict=False))}
        if self.tree is not None:
            values = formula.evaluate(self.tree, variables)
        else:
            values = self.call_function(given, shape)
        values = np.broadcast_to(values, shape).astype(float)
        finite = np.isfinite(values)
        if finite.all():
            return values
        self._require_tables(variables, ~finite)
        if "u" not in self.arguments:  # a non-finite f(u) is a blow-up, for the time loop to report
            first = int(np.argmin(finite))
            place = [f"x = {given['x'][:, first].tolist()}"] if "x" in given else []
            if "t" in self.arguments:
                place.append(f"t = {np.broadcast_to(given['t'], shape).flat[first]:.6g}")
            where = f" at {', '.join(place)}" if place else ""
            raise InputError(f"{self.name} is {values.flat[first]}{where}; it must be finite.")
        return values

    def _require_tables(self, variables: Mapping[str, Any], faulty: np.ndarray) -> None:
        """Blame a table, if one is out of its range where the value is not finite."""
        for node in formula.nodes(0.0 if self.tree is None else self.tree):
            if isinstance(node, tuple) and isinstance(node[0], Table):
                at = np.broadcast_to(formula.evaluate(node[1], variables), faulty.shape)
                node[0].require(at[faulty], self.name)

    def call_function(self, given: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        """The values of its `function`: of this shape or one number, and perhaps not finite."""
        assert self.function is not None
        function = partial(self.function, **self.nominal)
        try:
            with np.errstate(all="ignore"):
                try:
                    values = np.asarray(function(*(given[key] for key in self.arguments)))
                except (TypeError, ValueError):
                    if self.arguments != ("t",):
                        raise
                    # Functions of time are often written for one number, with `if` or `math`.
                    values = np.vectorize(function, otypes=[float])(given["t"])
        except Exception as error:
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}") from error
        if values.dtype.kind not in "biuf" or values.shape not in ((), shape, (1, *shape)):
            raise InputError(
                f"{self.name} must return real values of shape {shape}, not {values.dtype} of "
                f"shape {values.shape}. Positions come as x[0], x[1] and x[2]."
            )
        return values.reshape(shape) if values.ndim else values


@dataclass(frozen=True, eq=False)
class Term:
    """One term of an affine decomposition: `factor(t, p) * coefficient(x)`.

    A coefficient that also depends on t or u is not affine, and is assembled at every step.
    """

    factor: Coefficient
    coefficient: Coefficient
    region: Region = None


def _call(curve: UnknownCurve) -> formula.Tree:
    """A curve as a tree. A constant curve becomes a number, so that quicker methods apply."""
    return (curve, "t") if np.ptp(curve.values) else float(curve.values[0])


def unit(name: str) -> Coefficient:
    """The constant 1, under this name."""
    return Coefficient.of_tree(name, 1.0)


def not_negative(given: Coefficient, values: Values) -> float:
    """The value of a formula of parameters that may not be below zero."""
    value = given.scalar(values)
    if value < 0:
        raise InputError(f"{given.name} must not be negative, but is {value:g}.")
    return value


def split(whole: Coefficient) -> list[Term]:
    """The affine decomposition of `whole`, with time and parameters in the factors if possible."""
    one = unit(whole.name)
    if whole.arguments == ("t",):
        return [Term(whole, one)]
    pairs = None if whole.tree is None else affine_decomposition(whole.tree)
    if pairs is not None:
        part = partial(Coefficient.of_tree, whole.name, values=whole.nominal)
        return [Term(part(a), part(f)) for a, f in pairs]
    return [Term(one, whole)]


def operator_terms(whole: Coefficient) -> list[Term]:
    """A coefficient of M or K as terms, with fitted parameters and curves drawn out as factors.

    A function of time alone is a factor too. A known one of both time and position stays in one
    piece, since only the whole has a sign to check.
    """
    if whole.number == 0:
        return []
    if whole.steady or whole.uniform or whole.curves:
        return split(whole)
    return [Term(unit(whole.name), whole)]


def is_affine(whole: Coefficient) -> bool:
    """Whether only the factors of its `operator_terms` change during a run."""
    return all(term.coefficient.steady for term in operator_terms(whole))


def product(first: Coefficient, second: Coefficient) -> Coefficient:
    """The product of two factors, which are functions of time and the parameters."""
    if first.number == 1:
        return second
    nominal = {**first.nominal, **second.nominal}
    if first.tree is not None and second.tree is not None:
        tree = formula.apply("*", first.tree, second.tree)
        return Coefficient.of_tree(second.name, tree, nominal)

    def multiplied(t: np.ndarray, **values: float) -> np.ndarray:
        return first.at(values)(t=t) * second.at(values)(t=t)

    return Coefficient(second.name, ("t",), function=multiplied, nominal=nominal)


# The limits of a product that is multiplied out: its terms, and the characters of their trees.
MAX_TERMS = 12
_MOST_CHARACTERS = 20_000

type AffineTerms = list[tuple[Tree, Tree]]


class _Inseparable(Exception):
    """A formula is no short sum of terms a(t) f(x)."""


def affine_decomposition(tree: Tree) -> AffineTerms | None:
    """Pairs (a, f) whose products sum to `tree`, or None if we see no such form.

    >>> affine_decomposition(("*", "t", ("+", "x", "t")))
    [('t', 'x'), (('*', 't', 't'), 1.0)]
    """
    try:
        return _terms(tree)
    except (_Inseparable, InputError):
        return None


def _times(a: Tree, b: Tree) -> Tree:
    return b if a == 1.0 else a if b == 1.0 else apply("*", a, b)


def _merged(terms: AffineTerms) -> AffineTerms:
    """Join terms with a factor in common: each term costs the reduced model vectors."""
    by_shape: dict[Tree, Tree] = {}
    for a, f in terms:
        by_shape[f] = apply("+", by_shape[f], a) if f in by_shape else a
    by_time: dict[Tree, Tree] = {}
    for f, a in by_shape.items():
        if isinstance(a, float):
            f = _times(a, f)
            a = 1.0
        by_time[a] = apply("+", by_time[a], f) if a in by_time else f
    return list(by_time.items())


def _product(left: AffineTerms, right: AffineTerms) -> AffineTerms:
    """Multiply out. A sum may have any length, but products of sums would grow exponentially."""
    terms = _merged([(_times(a, b), _times(f, g)) for a, f in left for b, g in right])
    too_many = len(terms) > max(MAX_TERMS, len(left), len(right))
    if too_many or len(repr(terms)) > _MOST_CHARACTERS * max(len(terms) / MAX_TERMS, 1):
        raise _Inseparable
    return terms


def _terms(tree: Tree) -> AffineTerms:
    """The pairs (a, f) of `affine_decomposition`. It raises `_Inseparable` if there are none."""
    names = variables_in(tree)
    if "u" in names:
        raise _Inseparable
    if names <= POSITION:
        return [(1.0, tree)]
    if not names & POSITION:
        return [(tree, 1.0)]
    try:
        return _expanded(tree)
    except _Inseparable:
        if "t" in names:
            raise
        return [(1.0, tree)]  # a coefficient with parameters inside it


def _expanded(tree: Tree) -> AffineTerms:
    """The terms of an operation, from those of its operands."""
    match tree:
        case ("+", left, right):
            return _merged(_terms(left) + _terms(right))
        case ("-", left, right):
            return _merged(_terms(left) + [(_times(-1.0, a), f) for a, f in _terms(right)])
        case ("*", left, right):
            return _product(_terms(left), _terms(right))
        case ("/", left, right):
            divisor = _terms(right)
            if len(divisor) == 1:
                b, g = divisor[0]
                return _product(_terms(left), [(apply("/", 1.0, b), apply("/", 1.0, g))])
        case ("^", base, float() as power) if power in (1, 2, 3, 4):
            factor = _terms(base)
            result = factor
            for _ in range(int(power) - 1):
                result = _product(result, factor)
            return result
        case ("where", test, yes, no) if not _moves(test):
            return _merged(_branch(test, yes, True) + _branch(test, no, False))
    raise _Inseparable


def _moves(tree: Tree) -> bool:
    """Whether it depends on both time and position."""
    names = variables_in(tree)
    return "t" in names and bool(names & POSITION)


def _branch(test: Tree, tree: Tree, taken: bool) -> AffineTerms:
    """The terms of `tree`, set to zero except where the truth of `test` is `taken`."""

    def gated(factor: Tree) -> Tree:
        return ("where", test, factor, 0.0) if taken else ("where", test, 0.0, factor)

    if tree == 0.0:
        return []
    in_time = not variables_in(test) & POSITION
    return [(gated(a), f) if in_time else (a, gated(f)) for a, f in _terms(tree)]
