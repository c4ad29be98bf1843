"""A finite element space, with its vectors as NumPy arrays of the owned dofs."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import InputError
from ..expressions.coefficient import Coefficient, unit
from ..problem.experiment import Experiment
from ..problem.mesh import lagrange
from ..runtime.parallel import together
from .coefficients import UflCoefficients, require_own_mesh
from .forms import MASS, REACTION, Forms
from .jit import compile_expression, compile_form
from .quadrature.adaptive import AdaptiveQuadrature
from .subdomains import IntegrationDomain, Subdomains
from .terms import Integral


class Assembler:
    """An experiment's weak form, on elements of one degree. Its methods are collective.

    `values` are the experiment's own for its parameters, and `size` counts this rank's dofs.
    """

    def __init__(self, experiment: Experiment, degree: int) -> None:
        self.experiment = experiment
        self.problem = experiment.problem
        self.values = experiment.scope.values
        self.mesh = self.problem.mesh
        self.comm = self.mesh.comm
        self.degree = degree
        self.space = fem.functionspace(self.mesh, lagrange(self.mesh.topology.cell_name(), degree))
        self.size = self.space.dofmap.index_map.size_local
        self._local = la.vector(self.space.dofmap.index_map)
        self._ghosted = self._local.array
        self._compiled: WeakKeyDictionary[Integral, list[fem.Form]] = WeakKeyDictionary()
        self.quadrature = AdaptiveQuadrature(self.space, self.problem.coordinates)
        self.subdomains = Subdomains(experiment)
        symbols = UflCoefficients(self.space, self.problem.coordinates, self.quadrature.extremes)
        self.forms = Forms(experiment, symbols, self.subdomains)

    def sum(self, values: Any) -> Any:
        """The sum over the ranks of a number or an array."""
        total = np.array(values, dtype=float)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total)
        return total[()]

    def joined(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all ranks in turn. For a vector, that is the global order of the dofs."""
        return np.concatenate(self.comm.allgather(rows))

    def finite(self, vector: np.ndarray) -> bool:
        return not self.sum(not np.isfinite(vector).all())

    def compile(self, form: Any) -> fem.Form:
        return compile_form(self.comm, form)

    def _gathered(self) -> np.ndarray:
        """The owned entries of the work vector, with what other ranks put in their ghosts."""
        self._local.scatter_reverse(la.InsertMode.add)
        return self._ghosted[: self.size].copy()

    def assemble(self, forms: Iterable[fem.Form]) -> np.ndarray:
        """The sum of compiled linear forms."""
        self._ghosted[:] = 0
        for form in forms:
            fem.assemble_vector(self._ghosted, form)
        return self._gathered()

    def vector(self, integral: Integral) -> np.ndarray:
        """An integral with u = 1 and without its factor, at the symbols' present time."""
        correction = self.quadrature.correction(integral)
        if integral not in self._compiled:
            forms = [integral.form(1.0)]
            forms += [] if correction is None else [integral.form(1.0, -1.0, correction.domain)]
            self._compiled[integral] = [self.compile(form) for form in forms]
        vector = self.assemble(self._compiled[integral])
        first, *others = integral.coefficients
        if correction is not None:
            vector += self.scattered(correction.dofs, correction.blocks.sum(axis=2))
        elif not integral.affine or first.expression is not None:
            self.quadrature.audit(integral)
        elif integral.integrand.pointwise and others and others[0].expression is not None:
            # A Robin load with its ambient value in UFL cannot be integrated finely. It takes the
            # correction of the Robin matrix instead, so that u still settles at that value.
            matrix = replace(integral, integrand=REACTION, coefficients=(first,))
            if self.quadrature.correction(matrix) is not None:
                vector += self.surplus(matrix, self.interpolate(others[0]))
        return vector

    def unit_mass(self) -> Integral:
        """The term of M for a capacity of 1."""
        one = unit("capacity")
        return self.forms.integral(MASS, one, [one], self.subdomains.everywhere)

    def volume(self) -> float:
        return float(self.sum(self.vector(self.unit_mass()).sum()))

    def surplus(self, integral: Integral, x: np.ndarray) -> np.ndarray | float:
        """What its correction adds to the product of an integral's matrix with `x`."""
        correction = self.quadrature.correction(integral)
        if correction is None:
            return 0.0
        u = self.function(x)
        plain = self.assemble([self.compile(integral.form(u, within=correction.domain))])
        fine = np.matvec(correction.blocks, u.x.array[correction.dofs])
        return self.scattered(correction.dofs, fine) - plain

    def scattered(self, dofs: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """The vector with `values` added at these local `dofs`, which may be ghosts."""
        self._ghosted[:] = 0
        np.add.at(self._ghosted, dofs, values)
        return self._gathered()

    def checked(self, name: str, vector: np.ndarray) -> np.ndarray:
        if not self.finite(vector):
            raise InputError(f"{name} is NaN or infinite somewhere on the mesh; it must be finite.")
        return vector

    def ghosted(self, x: np.ndarray) -> np.ndarray:
        """A vector with its ghost values, in an array that the next call overwrites."""
        self._ghosted[: self.size] = x
        self._local.scatter_forward()
        return self._ghosted

    def function(self, x: np.ndarray) -> fem.Function:
        function = fem.Function(self.space)
        function.x.array[:] = self.ghosted(x)
        return function

    def facet_counts(self, domain: IntegrationDomain) -> np.ndarray:
        """The number of facets of `domain` on which each dof lies."""
        return self.scattered(domain.dofs(self.space), 1.0)

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        geometry = self.mesh.geometry
        if self.degree > 1 or geometry.cmaps[0].degree > 1:
            return self.space.tabulate_dof_coordinates(), np.arange(self.size)
        order = np.empty(self._ghosted.size, dtype=np.int32)  # quicker, and copies no points
        order[self.space.dofmap.list] = geometry.dofmaps[0]
        return geometry.x, order[: self.size]

    def nodes(self, dofs: Any = slice(None)) -> np.ndarray:
        """The positions of owned dofs, a row each."""
        points, order = self._positions
        return points[order[dofs]]

    def interpolate(self, given: Coefficient, dofs: Any = slice(None), t: float = 0) -> np.ndarray:
        """A coefficient's values at the nodes of owned dofs. They must be finite."""
        if given.expression is not None:
            require_own_mesh(given, self.mesh)
            points = self.space.element.interpolation_points
            function = fem.Function(self.space)
            function.interpolate(compile_expression(self.comm, given.expression, points))
            values = function.x.array[: self.size][dofs].copy()
            if not self.finite(values):
                raise InputError(f"{given.name} is NaN or infinite at a node; it must be finite.")
            return self.quadrature.extremes.include(given.name, values)
        x = self.nodes(dofs).T
        with together(self.comm):
            values = given(x=x, t=t) if x.size else np.empty(0)
        return self.quadrature.extremes.include(given.name, values)


class Pattern:
    """The sparsity pattern of one bilinear form, from which zero matrices are made.

    On one rank its matrices share their indices, which are a third of each one's memory.

    `MatDuplicate` copies them, even when told to share. On several ranks PETSc renumbers the
    columns of other ranks in place, so there each matrix must have its own.
    """

    def __init__(self, form: fem.Form) -> None:
        self._form = form
        self._comm = form.mesh.comm
        if self._comm.size == 1:
            sparsity = fem.create_sparsity_pattern(form)
            sparsity.finalize()
            columns, starts = sparsity.graph
            self._indices = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)
            same = np.arange(starts.size - 1, dtype=PETSc.IntType)
            self._numbering = PETSc.LGMap().create(same, comm=self._comm)

    def matrix(self, assembled: PETSc.Mat | None = None) -> PETSc.Mat:
        """A zero matrix: the first, for the form itself; or another, once that is `assembled`."""
        if self._comm.size > 1:
            return petsc.create_matrix(self._form) if assembled is None else assembled.duplicate()
        starts, columns = self._indices
        size = starts.size - 1
        arrays = starts, columns, np.zeros(columns.size)
        matrix = PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=self._comm)
        matrix.setLGMap(self._numbering, self._numbering)
        return matrix
