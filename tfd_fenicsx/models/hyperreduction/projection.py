"""Project a system and its sampled terms on a basis, and find what that leaves of the equation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...expressions.formula import Values
from ...fem.system import System
from ...fem.terms import Integral
from ...problem.equation import Equation
from ...runtime.parallel import on_root
from ...stepping.compiled.terms import Operand, PointTerm
from ..common import factor_table, relaxing_factors
from ..nonlinear import NonlinearFamily
from ..reduction.affine_model import AffineTerm
from ..reduction.galerkin import GalerkinProjector, Inputs
from ..reduction.krylov import RationalKrylovBasis
from .eim import EimSamples
from .training import Snapshots

# Directions that hold less than this share of the leading one's residual wait for a later round.
_MINOR = 3e-3


class HyperReducedProjector(GalerkinProjector):
    """The Galerkin projector for the basis and the EIM samples as they are now."""

    def __init__(
        self,
        system: System,
        inputs: Inputs,
        basis: RationalKrylovBasis,
        samplers: Sequence[EimSamples],
        equation: Equation,
        nonaffine_parameters: frozenset[str],
    ) -> None:
        super().__init__(system, inputs, basis.vectors, basis.stiffness)
        self._samplers = samplers
        self._equation = equation
        self._nonaffine_parameters = nonaffine_parameters

    @cached_property
    def _defects(self) -> np.ndarray:
        """The paper's methods, which need them, stay on the full model."""
        return np.empty(0)

    def project(self, values: Values) -> NonlinearFamily:  # type: ignore[override]
        return self._memo("whole", self._nonaffine_parameters, values, lambda: self._family(values))

    def _family(self, values: Values) -> NonlinearFamily:
        """A state holds the coefficients of the basis, and those of the fields, all prescribed."""
        linear = super().project(values)
        fields = self.fields(values)[1]
        modes = linear.modes
        size = modes + len(fields)
        first_lift = size - len(linear.dirichlet_terms)
        prescribed = np.arange(size) >= modes

        def widened(array: np.ndarray) -> np.ndarray:
            return np.insert(array, [modes] * len(fields), 0, axis=0)

        terms = [PointTerm.of_prescribed(prescribed, len(linear.sensors))]
        for term in linear.masses:
            matrix = widened(term.array)
            terms.append(PointTerm.of_matrix(term.key, term.factor, matrix, Operand.DERIVATIVE))
        for term in linear.stiffnesses:
            matrix = widened(term.array)
            terms.append(
                PointTerm.of_matrix(term.key, term.factor, matrix, signed=not term.is_flow)
            )
        for term in linear.rows:
            matrix = np.pad(-term.array, ((size, 0), (0, 0)))
            terms.append(PointTerm.of_matrix(term.key, term.factor, matrix))
        for sampler in filter(len, self._samplers):
            terms.append(sampler.project(self._basis, fields, first_lift))
        loads = [replace(load, array=widened(load.array)) for load in linear.loads]
        units = np.eye(len(linear.dirichlet_terms), size + len(linear.sensors), first_lift)
        for factor, row in zip(linear.dirichlet_terms, units, strict=True):
            loads.append(AffineTerm("dirichlet", factor, row))
        return NonlinearFamily(
            terms=tuple(terms),
            loads=tuple(loads),
            starts=linear.starts,
            profile_rows=linear.profile_rows,
            prescribed=prescribed,
            sensors=linear.sensors,
            equation=self._equation,
        )


class Residuals:
    """What a reduced solution leaves of the full equation: `F + N - M derivative - K u`.

    N comes from the EIM samples, so nothing is assembled. `masses` is the lumped M. Collective.
    """

    def __init__(self, system: System, inputs: Inputs, samplers: Sequence[EimSamples]) -> None:
        self._system = system
        self._inputs = inputs
        self._samplers = samplers
        diagonal = system.own(system.mass.getDiagonal())
        self.masses = diagonal.array * system.measure / system.sum(diagonal.array.sum())

    def of(self, snapshots: Snapshots) -> np.ndarray:
        """The residual at each of the snapshots' times, as a row of this rank's dofs."""
        system = self._system
        forms = system.forms
        values = snapshots.case.values
        rows = self._loads(snapshots)
        states = snapshots.expand(snapshots.path.states)
        mass = self._matrix(system.mass, forms.mass, values)
        for row, derivative in zip(rows, snapshots.expand(snapshots.path.derivatives), strict=True):
            row -= system.multiply(mass, derivative)
        stiffness = self._matrix(system.stiffness, forms.stiffness, values)
        for row, state in zip(rows, states, strict=True):
            assembled = stiffness is system.stiffness
            row -= system.apply_stiffness(state) if assembled else system.multiply(stiffness, state)
        for term in forms.varying_stiffness:
            rows -= self._change_of(term.at(values), values, snapshots.times, states)
        for sampler in self._samplers:
            if sampler.term.kind != "dirichlet":
                rows += sampler.interpolated(snapshots)
        rows[:, system.dirichlet_dofs] = 0
        return rows

    def _change_of(
        self, term: Integral, values: Values, times: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """What a term of K with a factor of time adds to `K(0) u`, a row for each time."""
        system = self._system
        factor = term.factor.at(values)
        changes = on_root(system.comm, lambda: factor(t=times) - factor.scalar({}))
        self._scratch.zeroEntries()
        system.add_integrals(self._scratch, [term], factors=False)
        return changes[:, None] * [system.multiply(self._scratch, state) for state in states]

    def _loads(self, snapshots: Snapshots) -> np.ndarray:
        system = self._system
        values = snapshots.case.values
        loads = [load for load in self._inputs.loads(values) if load.vector is not None]
        factors = [load.factor.at(values) for load in loads]
        table = on_root(system.comm, lambda: factor_table(factors, snapshots.times))
        relaxing = relaxing_factors(factors)
        if relaxing.size:
            table[:, relaxing] *= snapshots.case.potential(t=snapshots.times)[:, None]
        stored = snapshots.split(snapshots.path.states)[2].T
        for reservoir, w in zip(system.experiment.equation.reservoirs, stored, strict=True):
            table[:, [factor.name == reservoir.name for factor in factors]] *= w[:, None]
        return table @ np.reshape([load.vector for load in loads], (len(loads), system.size))

    @cached_property
    def _scratch(self) -> PETSc.Mat:
        return self._system.new_matrix()

    def _matrix(
        self, assembled: PETSc.Mat, integrals: Sequence[Integral], values: Values
    ) -> PETSc.Mat:
        """The system's `assembled` matrix, or the same at other values, until the next call."""
        system = self._system
        names: set[str] = set()
        for part in integrals:
            names.update(part.nonaffine_parameters, part.factor.parameters, part.factor.curves)
        if all(values[name] == system.values[name] for name in names):
            return assembled
        bound = [replace(part.at(values), factor=part.factor.at(values)) for part in integrals]
        self._scratch.zeroEntries()
        system.add_integrals(self._scratch, bound)
        return self._scratch

    def leading(self, rows: np.ndarray, most: int) -> np.ndarray:
        """The leading singular vectors of `rows`, in the norm of the lumped `M^-1`."""
        system = self._system
        gram = system.sum(rows @ (rows / self.masses).T)

        def mixing() -> np.ndarray:
            squares, vectors = np.linalg.eigh(gram)
            return vectors.T[squares > _MINOR**2 * squares[-1]][::-1][:most]

        return on_root(system.comm, mixing) @ rows
