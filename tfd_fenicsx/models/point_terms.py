"""The terms of a small model, each a coefficient at some points between matrices; and their solver.

`stepping.compiled.newton` has the form of a term.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import cast

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..expressions import formula
from ..expressions.coefficient import Coefficient, unit
from ..expressions.formula import Tree, Values
from ..problem.equation import Sign
from ..problem.splitting import VaryingTerm
from ..stepping.compiled.newton import (
    BandedTerms,
    CompiledNewton,
    Operand,
    TermMatrices,
)
from ..stepping.interface import StepTooLong
from .reduction.affine_model import AffineTerm

_KEPT_VALUES = 2**21  # of a term's tables: 16 MB
_TINY = np.finfo(float).tiny

# A coefficient's values for a time and for u.
type QuickFunction = Callable[[float, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class PointCoefficient:
    """The function `prod(parts(x, t, u))` at `positions`, of shape (3, points).

    `kept` has its callables' latest tables, which all values of the parameters share.
    """

    parts: tuple[Coefficient, ...]
    positions: np.ndarray
    kept: dict[tuple[Coefficient, bytes], np.ndarray] = field(default_factory=dict)

    def at(self, values: Values) -> "PointCoefficient":
        return replace(self, parts=tuple(part.at(values) for part in self.parts))

    def __call__(self, time: float | np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The values at one time. Those of a function of u need not be finite."""
        values = np.ones(self.positions.shape[1])
        for part in self.parts:
            values *= part(t=time) if part.uniform else part(x=self.positions, t=time, u=u)
        return values

    def table(self, times: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The values, of shape (times, points). `u` has that shape too."""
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
        rows = [
            part(x=self.positions, t=time, u=None if u is None else u[n])
            for n, time in enumerate(times.tolist())
        ]
        table = np.reshape(rows, (times.size, self.positions.shape[1]))
        if "u" not in part.arguments and times.size > 1:
            self.kept[key] = table
            while sum(kept.size for kept in self.kept.values()) > _KEPT_VALUES:
                del self.kept[next(iter(self.kept))]
        return table

    def quick(self) -> QuickFunction:
        """The function for calls in a loop, with two values of u for each point.

        The compiled code checks that its values are finite.
        """
        positions = np.repeat(self.positions, 2, axis=1)
        trees = [part.tree for part in self.parts if part.tree not in (None, 1.0)] or [1.0]
        whole = reduce(lambda left, right: ("*", left, right), cast(list[Tree], trees))
        formulas = formula.compiled(whole, dict(zip("xyz", positions, strict=True)))
        callables = [
            (part, () if part.uniform else positions.shape[1:])
            for part in self.parts
            if part.tree is None
        ]

        def function(time: float, u: np.ndarray) -> np.ndarray:
            values = formulas({"t": time, "u": u})
            for part, shape in callables:
                values = values * part.call_function({"x": positions, "t": time, "u": u}, shape)
            return values

        return function


@dataclass(frozen=True, eq=False)
class PointTerm:
    """The term `effects ((coefficient - reference) * operands y)`: see `TermMatrices`.

    Attributes:
        key: its name in a case file.
        sign: what the coefficient must satisfy, if anything.
        is_source: whether uniform steps may lag it.
        scale: a factor on all of it.
    """

    key: str
    coefficient: PointCoefficient
    matrices: TermMatrices
    reference: PointCoefficient | None = None
    sign: Sign | None = None
    is_source: bool = False
    scale: float = 1.0

    @classmethod
    def of_varying(
        cls, term: VaryingTerm, positions: np.ndarray, matrices: TermMatrices
    ) -> "PointTerm":
        """The term at these positions. What UFL gives of its coefficient is in the `effects`."""
        parts = (term.factor, *(part for part in term.coefficients if part.expression is None))
        reference = None
        sign = None
        if term.reference is not None:
            reference = PointCoefficient((term.reference,), positions)
            sign = Sign([[term.coefficients[0]]], strict=term.kind in ("diffusivity", "capacity"))
        coefficient = PointCoefficient(parts, positions)
        return cls(term.key, coefficient, matrices, reference, sign, term.kind == "source")

    @classmethod
    def of_affine(cls, term: AffineTerm, operand: Operand, signed: bool = False) -> "PointTerm":
        """The term `-factor(t) array y`. Each row of the matrix is a point."""
        matrix = sparse.csr_array(term.array)
        matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(matrix.indptr))
        effects = -sparse.eye_array(matrix.shape[0], format="csr")[:, rows]
        coefficient = PointCoefficient((term.factor,), np.zeros((3, rows.size)))
        sign = Sign([[term.factor]], strict=False) if signed and not term.factor.steady else None
        matrices = TermMatrices(effects, None, matrix[rows], operand)
        return cls(term.key, coefficient, matrices, sign=sign)

    @classmethod
    def of_prescribed(cls, prescribed: np.ndarray, sensors: int) -> "PointTerm":
        """The rows of K that make the `prescribed` entries of a state equal to their loads."""
        matrix = sparse.diags_array(
            1.0 * prescribed, shape=(prescribed.size + sensors, prescribed.size)
        )
        return cls.of_affine(AffineTerm("prescribed", unit("prescribed"), matrix), Operand.STATE)

    @property
    def nonlinear(self) -> bool:
        return self.matrices.values is not None

    @property
    def is_mass(self) -> bool:
        return self.matrices.operand in (Operand.DERIVATIVE, Operand.RELAXATION)

    @property
    def of_state(self) -> bool:
        return self.nonlinear or self.matrices.operands is not None

    def at(self, values: Values, scale: float) -> "PointTerm":
        reference = self.reference and self.reference.at(values)
        return replace(
            self, coefficient=self.coefficient.at(values), reference=reference, scale=scale
        )

    def closed(self, rows: np.ndarray, size: int) -> "PointTerm":
        """The term with only these `rows`, in their order, and with columns up to this `size`."""
        effects, *columns, operand = self.matrices
        values, operands = (
            None
            if matrix is None
            else matrix @ sparse.eye_array(matrix.shape[1], size, format="csr")
            for matrix in columns
        )
        return replace(self, matrices=TermMatrices(effects[rows], values, operands, operand))

    def excess(self, times: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The coefficient less its reference, and scaled: of shape (times, points)."""
        reference = self.reference(0.0) if self.reference else 0.0
        return self.scale * (self.coefficient.table(times, u) - reference)


def derivative_axes(term: VaryingTerm, dimension: int) -> list[int]:
    """What the term takes of u and v: 0 for the value, and 1 + axis for a derivative."""
    if term.kind != "diffusivity":
        return [0]
    return [1 + axis for axis in (range(dimension) if term.entry is None else term.entry[:1])]


def operand_of(term: VaryingTerm, nodal: bool) -> Operand:
    """What a term's coefficient multiplies, in a model whose state holds dofs or does not."""
    if term.reference is None:
        return Operand.ONE
    if term.kind == "capacity":
        return Operand.RELAXATION
    return Operand.DIFFERENCES if nodal and term.kind == "diffusivity" else Operand.STATE


class PointSolver(CompiledNewton):
    """The compiled solver of some terms: it updates their coefficients, and names a faulty one."""

    def __init__(
        self, terms: Sequence[PointTerm], banded: BandedTerms, volumes: np.ndarray
    ) -> None:
        # The callback holds only this list, so that no cycle keeps a model's arrays alive.
        active: list[tuple[QuickFunction, np.ndarray, np.ndarray]] = []

        def update(time: float) -> None:
            for function, u, g in active:
                g[:] = function(time, u)

        super().__init__(banded, volumes, update)
        self._active = active
        self._points = dict(zip(terms, banded.points, strict=True))
        self._included: tuple[bool, bool] | None = None
        self._varying = {}
        for term, points in self._points.items():
            pairs = slice(2 * points.start, 2 * points.stop)
            if term.reference is not None:
                self.references[points] = term.reference(0.0)
            if term.sign is not None:
                self.bounds[points] = 0.0 if term.sign.strict else -_TINY
            if all(part.steady for part in term.coefficient.parts):
                self.g[pairs] = np.repeat(term.coefficient(0.0), 2)
            else:
                self._varying[term] = term.coefficient.quick(), self.u[pairs], self.g[pairs]

    def include(self, sources: bool, others: bool) -> None:
        """Choose the terms of u that count: the sources, the others, both or neither."""
        if self._included == (sources, others):
            return
        self._included = sources, others
        self._active.clear()
        for term, points in self._points.items():
            counts = not term.nonlinear or (sources if term.is_source else others)
            self.scales[points] = term.scale * counts
            if counts and term in self._varying:
                self._active.append(self._varying[term])

    def blame(self, time: float, point: int, u: float, g: float) -> None:
        term, points = next(item for item in self._points.items() if point < item[1].stop)
        position = term.coefficient.positions[:, point - points.start]
        try:
            replace(term.coefficient, positions=position[:, None])(time, np.array([u]))
            if term.sign is not None and np.isfinite(g):
                axes = "xyz"[: max(np.trim_zeros(position, "b").size, 1)]
                near = ", ".join(
                    f"{axis} = {x:.4g}" for axis, x in zip(axes, position, strict=False)
                )
                raise term.sign.fault(
                    time, f" near {near}, where u is about {u:.3g}," * term.nonlinear
                )
        except InputError as error:
            if not term.nonlinear:
                raise
            # A trial may take u where a coefficient is invalid, though the solution stays away.
            raise StepTooLong(str(error).rstrip(".")) from None
