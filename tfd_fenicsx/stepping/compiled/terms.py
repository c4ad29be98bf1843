"""The terms of a small nonlinear model.

The model's equations, and below them its sensors' readings, are `load(t)` plus a sum of terms

    E (g(t, P x) * L y),

where y is the state x or its time derivative. The rows of P give u at some points, g is a
coefficient at each point, and E takes the products to the equations. A source has no L. A constant
matrix A is a term too, with L = A and a constant g.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ...expressions import formula
from ...expressions.coefficient import Coefficient, unit
from ...expressions.formula import Values
from ...problem.equation import Sign
from ...problem.splitting import VaryingTerm

_KEPT_VALUES = 2**21  # of a term's tables: 16 MB


class Operand(IntEnum):
    """What the coefficient of a term multiplies. The numbers are those of `newton.h`."""

    ONE = 0
    STATE = 1
    # The state, under rows that sum to zero. A level is taken off first, to keep its rounding out.
    DIFFERENCES = 2
    DERIVATIVE = 3
    # The time derivative, less the potential times the ambient value.
    RELAXATION = 4


@dataclass(frozen=True, eq=False)
class PointCoefficient:
    """`g = scale (prod(parts(x, t, u)) - reference(x))` at `positions`, of shape (3, points).

    The product must have the `sign`, if there is one. `kept` has the latest tables of the parts
    that are callables, which all values of the parameters share.
    """

    parts: tuple[Coefficient, ...]
    positions: np.ndarray
    reference: Coefficient | None = None
    sign: Sign | None = None
    scale: float = 1.0
    kept: dict[tuple[Coefficient, bytes], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, term: VaryingTerm, positions: np.ndarray) -> "PointCoefficient":
        """That of a varying term, but for its parts in UFL, which belong to E."""
        parts = (term.factor, *(part for part in term.coefficients if part.expression is None))
        sign = Sign([[term.coefficients[0]]], strict=term.kind in ("diffusivity", "capacity"))
        return cls(parts, positions, term.reference, sign if term.reference else None)

    def at(self, values: Values, scale: float = 1.0) -> "PointCoefficient":
        parts = tuple(part.at(values) for part in self.parts)
        reference = self.reference and self.reference.at(values)
        return replace(self, parts=parts, reference=reference, scale=scale)

    @cached_property
    def references(self) -> np.ndarray | float:
        return self.reference(x=self.positions, t=0.0) if self.reference else 0.0

    def __call__(self, times: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """g, of shape (times, points). `u` has that shape too."""
        return self.scale * (self.product(times, u) - self.references)

    def product(self, times: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The product of the parts. That of a function of u need not be finite."""
        values = np.ones((times.size, self.positions.shape[1]))
        for part in self.parts:
            if part.uniform:
                values *= part(t=times)[:, None]
            elif part.tree is None:
                values *= self._table_of_callable(part, times, u)
            else:
                x = np.tile(self.positions, times.size)
                t = np.repeat(times, self.positions.shape[1])
                values *= part(x=x, t=t, u=None if u is None else u.ravel()).reshape(values.shape)
        return values

    def _table_of_callable(
        self, part: Coefficient, times: np.ndarray, u: np.ndarray | None
    ) -> np.ndarray:
        """A callable may need one time in each call. That is slow, and a fit's trials repeat it."""
        key = part, times.tobytes()
        if key in self.kept:
            return self.kept[key]
        table = np.empty((times.size, self.positions.shape[1]))
        for n, time in enumerate(times.tolist()):
            table[n] = part(x=self.positions, t=time, u=None if u is None else u[n])
        if "u" not in part.arguments and times.size > 1:
            self.kept[key] = table
            while sum(kept.size for kept in self.kept.values()) > _KEPT_VALUES:
                del self.kept[next(iter(self.kept))]
        return table

    def quick_product(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """`product` without its checks, for one time and two values of u at each point."""
        positions = np.repeat(self.positions, 2, axis=1)
        trees: list[Any] = [part.tree for part in self.parts if part.tree not in (None, 1.0)]
        whole = reduce(lambda left, right: ("*", left, right), trees or [1.0])
        formulas = formula.compiled(whole, dict(zip("xyz", positions, strict=True)))
        callables = [part for part in self.parts if part.tree is None]

        def product(time: float, u: np.ndarray) -> np.ndarray:
            values = formulas({"t": time, "u": u})
            for part in callables:
                shape = () if part.uniform else u.shape
                values = values * part.call_function({"x": positions, "t": time, "u": u}, shape)
            return values

        return product

    def explain(self, time: float, point: int, u: float) -> None:
        """Raise an InputError that says why the product is invalid at a point, if it can."""
        position = self.positions[:, point]
        single = PointCoefficient(self.parts, position[:, None])
        value = single.product(np.array([time]), np.array([[u]]))
        if self.sign is not None and np.isfinite(value).all():
            axes = "xyz"[: max(np.trim_zeros(position, "b").size, 1)]
            near = ", ".join(f"{axis} = {x:.4g}" for axis, x in zip(axes, position, strict=False))
            place = f" near {near}, where u is about {u:.3g},"
            raise self.sign.fault(time, place if self.sign.nonlinear else "")


@dataclass(frozen=True, eq=False)
class PointTerm:
    """One term. `key` is its name in a case file.

    Attributes:
        effects: E, of shape (size + sensors, points).
        operands, values: L and P, of shape (points, size), where the term has them.
        is_source: whether uniform steps may lag it.
    """

    key: str
    coefficient: PointCoefficient
    effects: sparse.csr_array
    operand: Operand = Operand.ONE
    operands: sparse.csr_array | None = None
    values: sparse.csr_array | None = None
    is_source: bool = False

    @classmethod
    def of_varying(
        cls,
        term: VaryingTerm,
        positions: np.ndarray,
        effects: Any,
        operands: Any = None,
        values: Any = None,
        nodal: bool = False,
    ) -> "PointTerm":
        """A varying term, with those of the matrices that it needs. A `nodal` state holds dofs."""
        operand = Operand.DIFFERENCES if nodal and term.kind == "diffusivity" else Operand.STATE
        operand = Operand.RELAXATION if term.kind == "capacity" else operand
        return cls(
            key=term.key,
            coefficient=PointCoefficient.of(term, positions),
            effects=sparse.csr_array(effects),
            operand=operand if term.reference else Operand.ONE,
            operands=sparse.csr_array(operands) if term.reference else None,
            values=sparse.csr_array(values) if term.nonlinear else None,
            is_source=term.kind == "source",
        )

    @classmethod
    def of_matrix(
        cls,
        key: str,
        factor: Coefficient,
        matrix: Any,
        operand: Operand = Operand.STATE,
        signed: bool = False,
    ) -> "PointTerm":
        """The term `-factor(t) matrix y`, whose factor may not be negative if it is `signed`."""
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(matrix.indptr))  # each is a point
        effects = -sparse.eye_array(matrix.shape[0], format="csr")[:, rows]
        sign = Sign([[factor]], strict=False) if signed and not factor.steady else None
        coefficient = PointCoefficient((factor,), np.zeros((3, rows.size)), sign=sign)
        return cls(key, coefficient, effects, operand, matrix[rows])

    @classmethod
    def of_prescribed(cls, prescribed: np.ndarray, sensors: int) -> "PointTerm":
        """The rows of K that make the `prescribed` entries of a state equal to their loads."""
        shape = prescribed.size + sensors, prescribed.size
        matrix = sparse.diags_array(1.0 * prescribed, shape=shape)
        return cls.of_matrix("prescribed", unit("prescribed"), matrix)

    @property
    def nonlinear(self) -> bool:
        return self.values is not None

    @property
    def is_mass(self) -> bool:
        return self.operand in (Operand.DERIVATIVE, Operand.RELAXATION)

    @property
    def of_state(self) -> bool:
        return self.nonlinear or self.operands is not None

    def resized(self, rows: np.ndarray, size: int) -> "PointTerm":
        """The term with only these `rows`, in their order, and for a state of a larger `size`."""

        def widened(matrix: sparse.csr_array | None) -> sparse.csr_array | None:
            if matrix is None:
                return None
            return matrix @ sparse.eye_array(matrix.shape[1], size, format="csr")

        operands = widened(self.operands)
        values = widened(self.values)
        return replace(self, effects=self.effects[rows], operands=operands, values=values)


def derivative_axes(term: VaryingTerm, dimension: int) -> list[int]:
    """What the term takes of u and v: 0 for the value, and 1 + axis for a derivative."""
    if term.kind != "diffusivity":
        return [0]
    return [1 + axis for axis in (range(dimension) if term.entry is None else term.entry[:1])]
