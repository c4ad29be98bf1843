"""Split an equation into a linear part, and terms that are nonlinear or not affine.

A coefficient of M or K that varies stays in the linear part with a *reference* value: the one at
t = 0 and at a typical u. Its varying term is the excess over that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np

from ..expressions import formula
from ..expressions.coefficient import Coefficient, Region, Term, is_affine, split, unit
from .boundary import Condition
from .equation import Equation, Matrix

type Kind = Literal["source", "flux", "dirichlet", "robin", "absorption", "diffusivity", "capacity"]


@dataclass(frozen=True, eq=False)
class VaryingTerm:
    """A term with the coefficient `factor(t) prod(coefficients(x, t, u))`, less any `reference`.

    Attributes:
        key: its name in a case file.
        region, condition: where it acts: in a region, or on the condition with this index.
        reference: for a term of M or K, its coefficient in the linear part.
        entry: for a diffusivity that is a matrix, the row and the column of this term.
    """

    kind: Kind
    key: str
    factor: Coefficient
    coefficients: tuple[Coefficient, ...]
    region: Region = None
    condition: int | None = None
    reference: Coefficient | None = None
    entry: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        return next(part.name for part in self.coefficients if not part.steady)

    @property
    def arguments(self) -> frozenset[str]:
        return frozenset(name for part in self.coefficients for name in part.arguments)

    @property
    def nonlinear(self) -> bool:
        return "u" in self.arguments

    @property
    def of_state(self) -> bool:
        """Whether the term depends on the solution at all."""
        return self.nonlinear or self.reference is not None


class Splitter:
    """Splits an `equation` into its `linear` part and its varying `terms`.

    Args:
        level: gives the typical u, from a coefficient, its region and its key.
        affine: whether the linear part must be affine, as for a reduced model. If not, only the
            functions of u are taken out.
    """

    def __init__(
        self, equation: Equation, level: Callable[[Coefficient, Region, str], float], affine: bool
    ) -> None:
        self._level = level
        self._affine = affine
        self.terms: list[VaryingTerm] = []
        self.linear = replace(
            equation,
            source=self._loads("source", equation.source),
            conditions=tuple(self._condition(*item) for item in enumerate(equation.conditions)),
            capacity={
                region: self._operator("capacity", capacity, region=region)
                for region, capacity in equation.capacity.items()
            },
            absorption={
                region: self._operator("absorption", absorption, region=region)
                for region, absorption in equation.absorption.items()
            },
            diffusivity={
                region: self._diffusivity(matrix, region)
                for region, matrix in equation.diffusivity.items()
            },
        )

    def _varies(self, coefficient: Coefficient) -> bool:
        return not coefficient.steady if self._affine else "u" in coefficient.arguments

    def _loads(
        self, kind: Kind, terms: tuple[Term, ...], condition: int | None = None
    ) -> tuple[Term, ...]:
        """The linear ones among `terms`."""
        kept = []
        if self._affine:
            terms = tuple(part for whole in terms for part in _parted(whole))
        for term in terms:
            if not self._varies(term.coefficient):
                kept.append(term)
                continue
            place = term.region, condition
            self.terms.append(VaryingTerm(kind, kind, term.factor, (term.coefficient,), *place))
            if term.region is not None:  # it stays in the check that regions do not overlap
                zero = Coefficient.of_tree(term.coefficient.name, 0.0)
                kept.append(Term(zero, zero, term.region))
        return tuple(kept)

    def _operator(self, kind: Kind, coefficient: Coefficient, **place: Any) -> Coefficient:
        """The coefficient that the linear part keeps."""
        if not self._varies(coefficient) or is_affine(coefficient):
            return coefficient
        of_u = "u" in coefficient.arguments
        level = self._level(coefficient, place.get("region"), kind) if of_u else 0.0
        reference = _frozen(coefficient, level)
        self.terms.append(
            VaryingTerm(kind, kind, unit(kind), (coefficient,), reference=reference, **place)
        )
        return reference

    def _diffusivity(self, matrix: Matrix, region: Region) -> Matrix:
        kept = partial(self._operator, "diffusivity", region=region)
        if len(matrix) == 1:
            return [[kept(matrix[0][0])]]
        return [[kept(x, entry=(i, j)) for j, x in enumerate(row)] for i, row in enumerate(matrix)]

    def _condition(self, index: int, condition: Condition) -> Condition:
        if condition.transfer is None:
            kind: Kind = "dirichlet" if condition.dirichlet else "flux"
            return replace(condition, data=self._loads(kind, condition.data, index))
        transfer = self._operator("robin", condition.transfer, condition=index)
        kept = []
        for term in condition.data:
            if transfer is condition.transfer and not self._varies(term.coefficient):
                kept.append(term)
            else:
                parts = condition.transfer, term.coefficient
                self.terms.append(VaryingTerm("flux", "robin", term.factor, parts, condition=index))
        return replace(condition, data=tuple(kept), transfer=transfer)


def _frozen(coefficient: Coefficient, level: float) -> Coefficient:
    """A coefficient at t = 0 and u = level."""
    if coefficient.tree is not None:
        tree = formula.substitute(coefficient.tree, {"t": 0.0, "u": level})
        return Coefficient.of_tree(coefficient.name, tree, coefficient.nominal)

    def frozen(x: np.ndarray, **values: float) -> np.ndarray:
        return coefficient.at(values)(x=x, t=0.0, u=np.full(x.shape[1], level))

    return Coefficient(coefficient.name, ("x",), function=frozen, nominal=coefficient.nominal)


def _summands(tree: formula.Tree) -> Iterator[formula.Tree]:
    match tree:
        case ("+", left, right):
            yield from (*_summands(left), *_summands(right))
        case ("-", left, right):
            yield from _summands(left)
            yield from (formula.apply("*", -1.0, part) for part in _summands(right))
        case _:
            yield tree


def _parted(term: Term) -> Iterator[Term]:
    """The summands of a term that are affine, and then the sum of the others."""
    whole = term.coefficient
    if whole.steady or whole.tree is None or term.factor.number != 1:
        yield term
        return
    rest = []
    for tree in _summands(whole.tree):
        parts = split(Coefficient.of_tree(whole.name, tree, whole.nominal))
        if all(part.coefficient.steady for part in parts):
            yield from (replace(part, region=term.region) for part in parts)
        else:
            rest.append(tree)
    if rest:
        total = reduce(partial(formula.apply, "+"), rest)
        yield replace(term, coefficient=Coefficient.of_tree(whole.name, total, whole.nominal))


def levelled(coefficient: Coefficient) -> Coefficient:
    """A formula g(u) that is g(0) below u = 0."""
    tree = formula.replaced(coefficient.tree or 0.0, {"u": ("max", "u", 0.0)})
    return replace(coefficient, tree=tree)


def mirrored(coefficient: Coefficient, width: float) -> Coefficient:
    """A formula g(u) that is `2 g(0) - g(-u)` below u = 0, and its chord where `|u| < width`.

    That draws u back to zero as g does from above, and has a finite slope even for `sqrt(u)`.
    """
    tree = coefficient.tree or 0.0
    size = ("max", ("abs", "u"), width)
    at_zero = formula.replaced(tree, {"u": 0.0})
    rise = ("-", formula.replaced(tree, {"u": size}), at_zero)
    return replace(coefficient, tree=("+", at_zero, ("*", rise, ("/", "u", size))))
