"""The semi-discrete system `M (d_t^alpha u + rho u) + K u = F`, assembled once."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import InputError
from ..problem.experiment import Experiment
from ..problem.mesh import Origin
from ..runtime.limits import BYTES_PER_UNKNOWN, require_memory
from ..runtime.parallel import together
from .assembly import Assembler, Pattern
from .quadrature.thin_layers import check_diffusivity, check_dirichlet
from .sensors import Sensors
from .terms import Integral

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@dataclass(frozen=True)
class MeshFacts:
    """The mesh that a run used. A folder of an early release does not know its `degree`."""

    dimension: int
    cells: int
    dofs: int
    measure: float
    degree: int | None = None
    origin: Origin = "stated"


class System(Assembler):
    """The matrices of an experiment, at its own values of the parameters and at one time.

    `mass` and `stiffness` know nothing of Dirichlet conditions: `dirichlet_dofs` lists the rows
    that those replace. PETSc objects are destroyed when `stack` closes, on all ranks together.

    Attributes:
        dirichlet_terms: each term of the Dirichlet data, with its dofs.
        dofs_by_condition: the dofs of each Dirichlet condition, by its index.
        mass_row_sums, measure: M times a constant 1, and its sum.
        stiffness_row_sums: K times a constant 1. Assembled apart, it is free of the diffusion's
            rounding.
        stiffness_column_sums: the same for the transpose of K.
        smooth_start: whether the initial value has a Ritz projection, once that is decided.
        stiffness_time: the time that K belongs to. It stays 0 if K is constant.
        stiffness_version: counts the assemblies of a K that varies.
    """

    def __init__(self, stack: ExitStack, experiment: Experiment, degree: int) -> None:
        mesh = experiment.problem.mesh
        dim = mesh.topology.dim
        unknowns = mesh.topology.index_map(0).size_global * degree**dim
        require_memory(
            mesh.comm,
            unknowns * BYTES_PER_UNKNOWN[dim] / 2,  # the mesh itself is there already
            f"About {unknowns:,} unknowns",
            "Use a coarser mesh or a lower degree.",
        )
        super().__init__(experiment, degree)
        self._stack = stack
        self.smooth_start: bool | None = None
        self.symmetric = self.forms.symmetric
        self.sensors = Sensors(self)
        self._find_dirichlet_dofs()
        self.sensors.require_free(self.dirichlet_dofs)
        self._in = self._handle()
        self._out = self._handle()
        self._assemble_constant_terms()
        self.stiffness_time = 0.0
        self.stiffness_version = 0
        self._varying = self.forms.varying_stiffness
        self._parts = {term: self._part(term) for term in self._varying if term.affine}
        trial = self.forms.symbols.trial
        self._varying_forms = [self.compile(t.scaled(trial)) for t in self._varying if not t.affine]
        self._checks = self.forms.varying_checks()
        if self._varying:
            self._assemble_stiffness(0.0, None)
        else:
            self.stiffness_column_sums = self._column_sums(self.stiffness_row_sums)
        self._balance_flux_tests()
        self.sensor_rows = self._sensor_rows()
        self._check_thin_layers()
        capacity = experiment.equation.capacity.get(None)
        if capacity is None or capacity.arguments:
            volume = self.volume()
        else:
            volume = self.measure / capacity.scalar(self.values)
        cells = mesh.topology.index_map(dim).size_global
        dofs = self.space.dofmap.index_map.size_global
        self.facts = MeshFacts(dim, cells, dofs, volume, degree, self.problem.origin)

    def own(self, thing: Any) -> Any:
        """Have a PETSc object destroyed with the system, and hand it back."""
        self._stack.callback(thing.destroy)
        return thing

    def _handle(self) -> PETSc.Vec:
        """A vector to lend arrays to. Its own array is never written, so it costs no memory."""
        sizes = (self.size, None)
        return self.own(PETSc.Vec().createWithArray(np.empty(self.size), sizes, comm=self.comm))

    def _find_dirichlet_dofs(self) -> None:
        conditions = self.experiment.equation.conditions
        self._dirichlet_facets = {
            index: self.subdomains.on(facets)
            for index, facets in enumerate(self.subdomains.condition_facets)
            if conditions[index].dirichlet
        }
        owner = np.full(self.size, -1)
        for index, facets in self._dirichlet_facets.items():
            owner[self.facet_counts(facets) > 0] = index  # where two meet, the later one holds
        self.dirichlet_dofs = np.flatnonzero(owner >= 0)
        self.no_dirichlet = not self.comm.allreduce(self.dirichlet_dofs.size)
        self.dofs_by_condition = {i: np.flatnonzero(owner == i) for i in self._dirichlet_facets}
        self.dirichlet_terms = [
            (term, dofs)
            for i, dofs in self.dofs_by_condition.items()
            for term in conditions[i].data
        ]

    def _check_thin_layers(self) -> None:
        for region, matrix in self.experiment.equation.diffusivity.items():
            for index, row in enumerate(matrix):
                entry = row[index].at(self.values)
                if entry.steady:
                    check_diffusivity(self.quadrature, self.subdomains.region(region), entry)
        self._check_dirichlet_data(steady=True)

    def _check_dirichlet_data(self, steady: bool, time: float = 0.0) -> None:
        for index, facets in self._dirichlet_facets.items():
            for term in self.experiment.equation.conditions[index].data:
                if term.coefficient.steady == steady:
                    check_dirichlet(self.quadrature, facets, term.coefficient, self.values, time)

    def _assemble_constant_terms(self) -> None:
        forms = self.forms
        # A region's form has only its own entries, so it cannot give the pattern.
        whole = forms.mass[0] if forms.mass[0].domain.cells is None else self.unit_mass()
        self._pattern = Pattern(self.compile(whole.scaled(forms.symbols.trial)))
        self.mass = self.own(self._pattern.matrix())
        self.add_integrals(self.mass, forms.mass)
        constant = [term for term in forms.stiffness if not term.depends_on]
        self.stiffness = self.new_matrix()
        self.add_integrals(self.stiffness, constant)
        if not np.isfinite(self.mass.norm()):
            raise InputError("The capacity is not finite.")
        if not np.isfinite(self.stiffness.norm()):
            raise InputError(
                "The velocity, diffusivity, absorption or a Robin coefficient is not finite."
            )
        self.mass_row_sums = self.multiply(self.mass, np.ones(self.size))
        self.measure = float(self.sum(self.mass_row_sums.sum()))
        self.stiffness_row_sums = self._row_sums_of(constant)

    def mean(self, x: np.ndarray) -> float:
        """The mean of a field, weighted by the capacity."""
        return self.sum(self.mass_row_sums @ x) / self.measure

    def _row_sums_of(self, terms: Iterable[Integral]) -> np.ndarray:
        acting = (term for term in terms if not term.integrand.kills_constants)
        parts = (term.factor.scalar(self.values) * self.vector(term) for term in acting)
        return sum(parts, np.broadcast_to(0.0, self.size))

    def _skew_terms(self) -> list[tuple[float, Integral]]:
        """The terms of K that are not symmetric, each with its factor at K's time."""
        terms = (term for term in self.forms.stiffness if not term.integrand.symmetric)
        return [(term.factor.scalar(self.values, self.stiffness_time), term) for term in terms]

    def _column_sums(self, row_sums: np.ndarray) -> np.ndarray:
        parts = (factor * self.vector(term.transposed) for factor, term in self._skew_terms())
        return sum(parts, row_sums)

    @contextmanager
    def without_flow(self) -> Iterator[PETSc.Mat]:
        """The sum of the symmetric terms of K."""
        if self.forms.symmetric:
            yield self.stiffness
            return
        matrix = self.stiffness.copy()
        trial = self.forms.symbols.trial
        try:
            self._add(matrix, [self.compile(t.form(trial, -b)) for b, t in self._skew_terms()])
            yield matrix
        finally:
            matrix.destroy()

    def _part(self, term: Integral) -> tuple[PETSc.Mat, np.ndarray | float]:
        """The matrix of a term without its factor, and that matrix times a constant 1."""
        matrix = self.new_matrix()
        self.add_integrals(matrix, [term], factors=False)
        return matrix, 0.0 if term.integrand.kills_constants else self.vector(term)

    def _balance_flux_tests(self) -> None:
        """Give each flux sensor's test function a mean of zero, by values on the dofs next to it.

        After t = 0 that changes no reading, since those dofs' equations hold. At t = 0 the time
        derivative is unknown, and a reading that leaves it out is then right to second order.
        """
        for index, test_function in self.sensors.test_functions.items():
            if index < len(self.experiment.sensors):
                near = (self.multiply(self.mass, test_function) != 0) & (self.mass_row_sums > 0)
                near[self.dirichlet_dofs] = False
                held, beside = self.sum([self.mass_row_sums @ x for x in (test_function, near)])
                if beside > 0:
                    test_function[near] = -held / beside

    def _sensor_rows(self) -> dict[int, np.ndarray]:
        """The rows of the sensors that are no points, with a flux's part `-K^T phi`."""
        rows = self.sensors.dense_rows()
        for index, test_function in self.sensors.test_functions.items():
            rows[index] -= self.multiply_transposed(self.stiffness, test_function)
        return rows

    def new_matrix(self) -> PETSc.Mat:
        """A zero matrix with the mass matrix's entries."""
        return self.own(self._pattern.matrix(self.mass))

    def add_integrals(
        self, matrix: PETSc.Mat, integrals: Iterable[Integral], factors: bool = True
    ) -> None:
        """Add steady integrals, with or without their `factors`, and finely where they need it."""
        forms = []
        trial = self.forms.symbols.trial
        for integral in integrals:
            scale = integral.factor.scalar(self.values) if factors else 1.0
            forms.append(self.compile(integral.form(trial, scale)))
            correction = self.quadrature.correction(integral)
            if correction is not None:
                forms.append(self.compile(integral.form(trial, -scale, correction.domain)))
                if correction.dofs.size:
                    dofs = correction.dofs.astype(PETSc.IntType)
                    blocks = scale * correction.blocks.reshape(len(dofs), -1)
                    matrix.setValuesLocalRCV(dofs, dofs, blocks, PETSc.InsertMode.ADD_VALUES)
        self._add(matrix, forms)

    @staticmethod
    def _add(matrix: PETSc.Mat, forms: Iterable[fem.Form]) -> None:
        for form in forms:
            petsc.assemble_matrix(matrix, form)
        matrix.assemble()

    def on_arrays(
        self,
        operation: Callable[[PETSc.Vec, PETSc.Vec], object],
        given: np.ndarray,
        result: np.ndarray,
    ) -> np.ndarray:
        """Call `operation` on PETSc vectors that share the arrays' memory. Returns `result`."""
        self._in.placeArray(given)
        self._out.placeArray(result)
        try:
            operation(self._in, self._out)
        finally:
            self._in.resetArray()
            self._out.resetArray()
        return result

    def multiply(self, matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
        return self.on_arrays(matrix.mult, x, np.empty(self.size))

    def multiply_transposed(self, matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
        return self.on_arrays(matrix.multTranspose, x, np.empty(self.size))

    def apply_stiffness(self, x: np.ndarray) -> np.ndarray:
        """The product `K x`, exact for a constant even where diffusion outweighs all by 1e16."""
        level = self.mean(x)
        return self.multiply(self.stiffness, x - level) + level * self.stiffness_row_sums

    def advance(self, time: float, jacobian: PETSc.Mat | None = None) -> None:
        """Bring K, the sensors' rows and the coefficients that are not affine to `time`.

        A `jacobian` of further terms is added to K.
        """
        if self._varying or jacobian is not None:
            self._assemble_stiffness(time, jacobian)
        else:
            self.forms.symbols.update(time)
        self._check_dirichlet_data(steady=False, time=time)
        if not self.sensors.steady or (jacobian is not None and self.sensors.test_functions):
            self.sensor_rows = self._sensor_rows()

    @cached_property
    def _constant(self) -> tuple[PETSc.Mat, np.ndarray]:
        """K and its row sums, as they are before any term that varies is added."""
        return self.own(self.stiffness.copy()), self.stiffness_row_sums

    def _assemble_stiffness(self, time: float, jacobian: PETSc.Mat | None) -> None:
        self.forms.symbols.update(time)
        for check in self._checks:
            check.require(time)
        with together(self.comm):
            factors = [term.factor.scalar(self.values, time) for term in self._parts]
        constant, row_sums = self._constant
        constant.copy(self.stiffness, _SAME)
        self._add(self.stiffness, self._varying_forms)
        row_sums = row_sums + self._row_sums_of(t for t in self._varying if not t.affine)
        for factor, (matrix, sums) in zip(factors, self._parts.values(), strict=True):
            self.stiffness.axpy(factor, matrix, _SAME)
            row_sums += factor * sums
        self.stiffness_time = time
        self.stiffness_version += 1
        column_sums = self._column_sums(row_sums)
        if jacobian is not None:
            self.stiffness.axpy(1.0, jacobian, _SAME)
            row_sums = row_sums + self.multiply(jacobian, np.ones(self.size))
            column_sums = column_sums + self.multiply_transposed(jacobian, np.ones(self.size))
        self.stiffness_row_sums = row_sums
        self.stiffness_column_sums = column_sums
        if not self.forms.symmetric and not np.isfinite(self.stiffness.norm()):
            raise InputError(f"The velocity is not finite at t = {time:g}.")
        if not self.finite(self.stiffness_row_sums):
            raise InputError(
                f"The absorption or a Robin coefficient is not finite at t = {time:g}."
            )
        # Diffusion adds nothing to the row sums. A Jacobian has been checked already.
        if jacobian is None and not np.isfinite(self.stiffness.norm()):
            raise InputError(f"The diffusivity is not finite at t = {time:g}.")

    def read(self, x: np.ndarray) -> np.ndarray:
        """The part of the sensors' values that is linear in the state, before any gain."""
        return self.sensors.read(x, self.sensor_rows)
