"""The names that formulas may use, and the check of every function that a user gives."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from .coefficient import Coefficient, Region, Term, split
from .formula import Tree, Values, curves_in, substitute
from .parser import FUNCTION_NAMES, parse
from .table import Table, UnknownCurve

if TYPE_CHECKING:
    import ufl

# A number, a formula, a callable, a UFL expression or a `dolfinx.fem.Function`.
type FunctionLike = float | str | Callable[..., Any] | ufl.core.expr.Expr
# Also a list of pairs (a(t), f(x)), which are summed.
type SumLike = FunctionLike | Sequence[tuple[FunctionLike, FunctionLike]]

_RESERVED = ("x", "y", "z", "t", "u", "alpha", "pi", "and", "or", "not")


def require_names(
    parameters: Iterable[Any], tables: Iterable[Any], curves: Iterable[Any] = ()
) -> None:
    """Refuse a name that a formula could not use, or could take for something else."""
    seen: set[str] = set()
    for section, names in (("parameters", parameters), ("tables", tables), ("curves", curves)):
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(
                    f"{section}: the name {name!r} must be letters, digits and _, and must not "
                    "start with a digit."
                )
            if name in (*_RESERVED, *seen) or (section != "parameters" and name in FUNCTION_NAMES):
                raise InputError(f"{section}.{name}: formulas use this name already. Rename it.")
            seen.add(name)


@dataclass(frozen=True, eq=False)
class Scope:
    """The meaning of each name in a formula.

    `values` holds the parameters and alpha. Those in `fitted` stay names in a formula's tree.
    `tables` lists the unknown curves too. A curve stands for its entry in `values`, or without one
    for its guess.
    """

    values: Values = field(default_factory=dict)
    fitted: frozenset[str] = frozenset()
    tables: Mapping[str, Table] = field(default_factory=dict)

    @cached_property
    def _numbers(self) -> dict[str, float]:
        return {name: value for name, value in self.values.items() if not isinstance(value, Table)}

    def guess(self, name: str) -> Coefficient:
        """A curve's guess, with numbers for all the parameters."""
        curve = self.tables[name]
        assert isinstance(curve, UnknownCurve)
        known = {key: t for key, t in self.tables.items() if not isinstance(t, UnknownCurve)}
        return Scope(self._numbers, tables=known).coefficient(
            f"curves.{name}.guess", curve.guess, "t"
        )

    def _with_curves(self, tree: Tree) -> Tree:
        calls: dict[str, Any] = {
            name: (self.values[name], "t") if name in self.values else self.guess(name).tree
            for name in curves_in(tree)
        }
        return substitute(tree, calls) if calls else tree

    def coefficient(self, name: str, value: Any, variables: str) -> Coefficient:
        """Check `value`, which may depend on the one-letter `variables`."""
        if isinstance(value, str):
            known: dict[str, Tree] = {**self._numbers, **{word: word for word in self.fitted}}
            tree = parse(value, variables, name, known, self.tables)
            try:
                return Coefficient.of_tree(name, self._with_curves(tree), self.values)
            except InputError as error:
                raise InputError(f"{name}, at its curves' guesses: {error}") from None
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            if not math.isfinite(value):
                raise InputError(f"{name} is {value}; it must be finite.")
            return Coefficient.of_tree(name, float(value))
        if hasattr(value, "ufl_shape"):
            if "x" not in variables or value.ufl_shape != ():
                raise InputError(
                    f"{name} cannot be this UFL expression: it is no scalar of position."
                )
            return Coefficient(name, ("x",), expression=value)
        if callable(value) and variables:
            return self._callable(name, value, [key for key in "xtu" if key in variables])
        kinds = "a number or a formula of parameters"
        if variables:
            kinds = "a number, a formula, a callable, a UFL expression or a Function"
        raise InputError(f"{name} must be {kinds}, not {type(value).__name__}.")

    def terms(
        self, name: str, value: Any, variables: str, region: Region = None
    ) -> tuple[Term, ...]:
        """The affine terms of `value`. A list of pairs `(a(t), f(x))` is taken as such a sum."""
        if isinstance(value, list | tuple):
            _require_pairs(name, value)
            space = variables.replace("t", "").replace("u", "")
            terms = [
                Term(self.coefficient(name, a, "t"), self.coefficient(name, f, space))
                for a, f in value
            ]
        else:
            terms = split(self.coefficient(name, value, variables))
        return tuple(
            replace(term, region=region)
            for term in terms
            if 0 not in (term.coefficient.number, term.factor.number)
        )

    def _callable(self, name: str, function: Callable[..., Any], allowed: list[str]) -> Coefficient:
        """A user's callable as a coefficient.

        Arguments go by name if all are x, t, u or parameters; otherwise by position.
        """
        names = _required_arguments(function)
        variables = [word for word in names if word not in self._numbers]
        if variables and set(variables) <= set(allowed):
            if names[: len(variables)] != variables:
                raise InputError(f"{name} must take {', '.join(variables)} before its parameters.")
            given = {word: self.values[word] for word in names[len(variables) :]}
            nominal = {word: value for word, value in given.items() if word in self.fitted}
            bound = partial(function, **given) if given else function
            return Coefficient(name, tuple(variables), function=bound, nominal=nominal)
        named_wrongly = allowed != ["t"] and set(names) & ({"t", "u"} - set(allowed))
        if len(names) > len(allowed) or named_wrongly:
            raise InputError(f"{name} may depend on {', '.join(allowed)}, not {', '.join(names)}.")
        return Coefficient(name, tuple(allowed[: max(len(names), 1)]), function=function)


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in
        return []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [p.name for p in positional if p.default is p.empty]


def _require_pairs(name: str, given: Sequence[Any]) -> None:
    rows = [row if isinstance(row, list | tuple | np.ndarray) else [row] for row in given]
    if len(given) > 1 and all(isinstance(part, numbers.Real) for row in rows for part in row):
        raise InputError(
            f"{name} is a list of numbers. For measured values, put the rows in a file, name it "
            'under [tables], as in inlet = "inlet.csv", and write "inlet(t)" here. In Python, '
            'pass tables={"inlet": (times, values)} to Problem.'
        )
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
        raise InputError(f"{name}: give a sum of terms as [(a(t), f(x)), ...].")
