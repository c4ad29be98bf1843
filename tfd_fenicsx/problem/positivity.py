"""Which coefficients must be positive, and what can be said of that without a mesh."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..expressions.coefficient import Region, operator_terms
from ..expressions.formula import Values
from ..expressions.intervals import enclose
from .equation import Equation, Matrix

# The entries of a symmetric matrix agree to this share of its size.
SYMMETRY = 1e-12


@dataclass(frozen=True, eq=False)
class Sign:
    """A requirement that `matrix` is positive definite, or unless `strict` not negative.

    That is over `region`, or on the facets of the condition with the index `condition`.
    """

    matrix: Matrix
    strict: bool
    region: Region = None
    condition: int | None = None

    @property
    def parameters(self) -> frozenset[str]:
        return frozenset(name for row in self.matrix for entry in row for name in entry.parameters)

    @property
    def steady(self) -> bool:
        return all(entry.steady for row in self.matrix for entry in row)

    @property
    def nonlinear(self) -> bool:
        return any("u" in entry.arguments for row in self.matrix for entry in row)

    def fault(self, time: float = 0.0, place: str = "") -> InputError:
        name = self.matrix[0][0].name
        if not self.steady and not self.strict:
            return InputError(f"{name} is negative or not finite at t = {time:g}.")
        kind = "symmetric and positive definite" if len(self.matrix) > 1 else "a positive number"
        kind = kind if self.strict else "a number that is not negative,"
        when = "" if self.steady else f", and is not{place} at t = {time:g}"
        return InputError(f"{name} must be {kind} everywhere{when}.")

    def settled(self, values: Values, box: np.ndarray, time: float = 0.0) -> bool:
        """Whether it holds in all of `box`. False if only the mesh can tell; else it raises."""
        entries = [[entry.at(values) for entry in row] for row in self.matrix]
        if all(entry.number is not None for row in entries for entry in row):
            matrix = np.array([[entry.number for entry in row] for row in entries])
            skew = abs(matrix - matrix.T).max() > SYMMETRY * abs(matrix).max()
            if skew or not self._allows(np.linalg.eigvalsh(matrix)[0]):
                raise self.fault()
            return True
        scalar = entries[0][0]
        if len(entries) == 1 and scalar.arguments == ("t",):
            return self._allows(float(scalar(t=time)))
        if len(entries) > 1 or scalar.tree is None or not self.steady:
            return False
        boxes = {axis: (low, high) for axis, low, high in zip("xyz", *box, strict=True)}
        return self._allows(float(enclose(scalar.tree, boxes).low))

    def _allows(self, least: float) -> bool:
        return bool(least > 0 if self.strict else least >= 0)


def signs(equation: Equation) -> Iterator[Sign]:
    """What each coefficient must satisfy. Beside a curve, each affine term must on its own."""
    for sign in _of_wholes(equation):
        yield sign
        whole = sign.matrix[0][0]
        if whole.curves and not whole.uniform:
            shapes = (term.coefficient for term in operator_terms(whole))
            yield from (replace(sign, matrix=[[shape]], strict=False) for shape in shapes)


def _of_wholes(equation: Equation) -> Iterator[Sign]:
    for region, matrix in equation.diffusivity.items():
        yield Sign(matrix, True, region)
    for region, capacity in equation.capacity.items():
        yield Sign([[capacity]], True, region)
    for region, absorption in equation.absorption.items():
        yield Sign([[absorption]], False, region)
    for index, condition in enumerate(equation.conditions):
        if condition.transfer is not None:
            yield Sign([[condition.transfer]], False, condition=index)
