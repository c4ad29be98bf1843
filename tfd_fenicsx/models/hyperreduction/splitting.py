"""Part an experiment into what a linear reduced model takes, and the rest."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from ...expressions import formula
from ...expressions.coefficient import Coefficient, Term, is_affine, split
from ...problem.boundary import Condition
from ...problem.equation import Equation
from ...problem.experiment import Experiment
from ..reduction.failure import NotReducible


def linear_part(experiment: Experiment) -> tuple[Experiment, list[Term]]:
    """The experiment without the terms that vary, and those of them that are sources.

    A Robin coefficient of both time and position stays in it with its value at t = 0.
    """
    equation = experiment.equation
    if equation.full_model_reason:
        raise NotReducible(equation.full_model_reason)
    _require_affine_in_the_body(equation)
    terms = [part for term in equation.source for part in parted(term)]
    varying = [term for term in terms if not term.coefficient.steady]
    # A zero keeps a source's region in the check that regions do not overlap.
    zeros = [_zero(term) for term in varying if term.region is not None]
    linear = replace(
        equation,
        source=(*(term for term in terms if term.coefficient.steady), *zeros),
        conditions=tuple(map(_steady_condition, equation.conditions)),
    )
    return replace(experiment, equation=linear), varying


def _require_affine_in_the_body(equation: Equation) -> None:
    """Matrices are interpolated on boundaries only, and only a velocity may be negative."""
    matrices = [*equation.diffusivity.values(), *([[q]] for q in equation.absorption.values())]
    for matrix in matrices:
        for entry in (entry for row in matrix for entry in row if not entry.steady):
            if len(matrix) > 1 or not is_affine(entry):
                kind = (
                    "is a matrix that depends on" if len(matrix) > 1 else "depends on position and"
                )
                raise NotReducible(f"{entry.name} {kind} time")
    for part in equation.velocities():
        if not all(term.coefficient.steady for term in split(part)):
            raise NotReducible(f"{part.name} is not a sum of terms a(t) f(x)")


def _zero(term: Term) -> Term:
    zero = Coefficient.of_tree(term.coefficient.name, 0.0)
    return Term(zero, zero, term.region)


def _summands(tree: formula.Tree) -> Iterator[formula.Tree]:
    match tree:
        case ("+", left, right):
            yield from (*_summands(left), *_summands(right))
        case ("-", left, right):
            yield from _summands(left)
            yield from (formula.apply("*", -1.0, part) for part in _summands(right))
        case _:
            yield tree


def parted(term: Term) -> Iterator[Term]:
    """Take out the summands that are terms a(t) f(x), and so need no sampling."""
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
        total = reduce(lambda left, right: formula.apply("+", left, right), rest)
        yield replace(term, coefficient=Coefficient.of_tree(whole.name, total, whole.nominal))


def _steady_condition(condition: Condition) -> Condition:
    if (transfer := condition.transfer) is not None and not is_affine(transfer):
        return replace(condition, data=(), transfer=_at_start(transfer))
    return replace(
        condition, data=tuple(term for term in condition.data if term.coefficient.steady)
    )


def _at_start(given: Coefficient) -> Coefficient:
    if given.tree is not None:
        tree = formula.substitute(given.tree, {"t": 0.0})
        return Coefficient.of_tree(given.name, tree, given.nominal)

    def frozen(x: np.ndarray, **values: float) -> np.ndarray:
        return given.at(values)(x=x, t=0.0)

    return Coefficient(given.name, ("x",), function=frozen, nominal=given.nominal)
