"""Check on the mesh that a coefficient has the sign that it must have."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..expressions.formula import Values
from ..problem.equation import SYMMETRY, Sign
from ..runtime.parallel import together
from .coefficients import UflCoefficients
from .jit import compile_form
from .subdomains import Subdomains, largest, position


class SignCheck:
    """A check of one sign at every quadrature point, unless the formula alone settles it."""

    def __init__(
        self, sign: Sign, values: Values, subdomains: Subdomains, symbols: UflCoefficients
    ) -> None:
        self._sign = sign
        self._values = values
        self._symbols = symbols
        self._box = subdomains.box
        self._domain = subdomains.region(sign.region)
        if sign.condition is not None:
            self._domain = subdomains.on(subdomains.condition_facets[sign.condition])
        self._comm = self._domain.mesh.comm

    def require(self, time: float = 0.0) -> None:
        """Collective. If the coefficient varies in time, the symbols must be at `time`."""
        with together(self._comm):
            settled = self._sign.settled(self._values, self._box, time)
        if not settled and self._comm.allreduce(self._violations()):
            raise self._sign.fault(time, self._place() if self._sign.nonlinear else "")

    def _place(self) -> str:
        """Where it fails most, and the solution there, as part of a sentence. Collective."""
        solution = self._symbols.solution
        form = compile_form(self._comm, self._failure * self._symbols.test * self._measure)
        shares = abs(fem.assemble_vector(form).array)
        rows = np.c_[solution.x.array, solution.function_space.tabulate_dof_coordinates()]
        row = largest(self._comm, shares, rows)[1]
        where = position(row[1 : 1 + self._domain.mesh.geometry.dim], self._box)
        return f" near {where}, where u is about {row[0]:.3g},"

    def _violations(self) -> float:
        sampled = self._sign.matrix[0][0].expression is None and self._domain.sides is not None
        symbol = self._entries[0][0] if sampled else None
        if isinstance(symbol, fem.Function):
            # The samples themselves, since their interpolant may undershoot.
            on_boundary = self._domain.dofs(symbol.function_space)
            return float((symbol.x.array[on_boundary] < 0).sum())
        return fem.assemble_scalar(self._form)

    @cached_property
    def _entries(self) -> list[list[Any]]:
        symbol = partial(
            self._symbols, smooth=self._domain.sides is not None, cells=self._domain.cells
        )
        return [[symbol(entry.at(self._values)) for entry in row] for row in self._sign.matrix]

    @cached_property
    def _form(self) -> fem.Form:
        return compile_form(self._comm, self._failure * self._measure)

    @property
    def _measure(self) -> Any:
        return self._domain.measure(self._symbols.quadrature_degree)

    @property
    def _failure(self) -> Any:
        """Positive where it fails: Sylvester's criterion, and symmetry."""
        entries = self._entries
        above = ufl.gt if self._sign.strict else ufl.ge
        tests = [
            above(ufl.det(ufl.as_matrix([row[:k] for row in entries[:k]])), 0)
            for k in range(1, len(entries) + 1)
        ]
        tests += [
            ufl.le(abs(entries[i][j] - entries[j][i]), SYMMETRY * entries[i][i])
            for i in range(len(entries))
            for j in range(i)
        ]
        return sum(ufl.conditional(test, 0.0, 1.0) for test in tests)
