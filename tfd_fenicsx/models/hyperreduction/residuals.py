"""What a reduced solution leaves of the full equation, `F + N(u) - M time_derivative - K u`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...expressions.formula import Values
from ...fem.nonaffine import NonAffineLoad, NonAffineRobin
from ...fem.system import System
from ...fem.terms import Integral
from ...runtime.parallel import on_root
from ..common import factor_table, relaxing_factors
from ..reduction.inputs import Inputs
from .samples import EimSamples
from .training_results import StateSnapshots

# Directions that hold less than this share of the leading one's residual wait for a later round.
_MINOR = 3e-3


class Residuals:
    """N comes from the EIM samples, so nothing is assembled. Collective."""

    def __init__(self, system: System, inputs: Inputs, samplers: Sequence[EimSamples]) -> None:
        self._system = system
        self._inputs = inputs
        self._samplers = samplers
        diagonal = system.own(system.mass.getDiagonal())
        self.masses = diagonal.array * system.measure / system.sum(diagonal.array.sum())

    def of(
        self, snapshots: StateSnapshots, states: np.ndarray, time_derivatives: np.ndarray
    ) -> np.ndarray:
        """A row for each of the snapshots' times, at which the solution has these coefficients."""
        system = self._system
        values = snapshots.case.values
        forms = self._system.forms
        rows = self._loads(snapshots)
        states = snapshots.expand(states)
        mass = self._matrix(system.mass, forms.mass, values)
        for row, time_derivative in zip(rows, snapshots.expand(time_derivatives), strict=True):
            row -= system.multiply(mass, time_derivative)
        stiffness = self._matrix(system.stiffness, forms.stiffness, values)
        for row, state in zip(rows, states, strict=True):
            own = stiffness is system.stiffness
            row -= system.apply_stiffness(state) if own else system.multiply(stiffness, state)
        for term in forms.varying_stiffness:
            rows -= self._change_of(term.at(values), values, snapshots.times, states)
        for sampler in self._samplers:
            if isinstance(sampler.term, NonAffineLoad):
                rows += sampler.combined(sampler.coefficients(snapshots), system.size)
            elif isinstance(sampler.term, NonAffineRobin):
                start = replace(snapshots, times=np.zeros(1), states=snapshots.states[:1])
                coefficients = sampler.coefficients(snapshots) - sampler.coefficients(start)
                for matrix, weights in zip(sampler.term.matrices, coefficients, strict=True):
                    for row, state, weight in zip(rows, states, weights, strict=True):
                        row -= weight * system.multiply(matrix, state)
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

    def _loads(self, snapshots: StateSnapshots) -> np.ndarray:
        system = self._system
        values = snapshots.case.values
        loads = [load for load in self._inputs.loads(values) if load.vector is not None]
        factors = [load.factor.at(values) for load in loads]
        table = on_root(system.comm, lambda: factor_table(factors, snapshots.times))
        if (relaxing := relaxing_factors(factors)).size:
            table[:, relaxing] *= snapshots.case.potential(t=snapshots.times)[:, None]
        return table @ np.reshape([load.vector for load in loads], (len(loads), system.size))

    @cached_property
    def _scratch(self) -> PETSc.Mat:
        return self._system.new_matrix()

    def _matrix(self, own: PETSc.Mat, integrals: Sequence[Integral], values: Values) -> PETSc.Mat:
        """The system's `own` matrix, or the same at other values, until the next call."""
        system = self._system
        names = {
            name
            for part in integrals
            for name in part.nonaffine_parameters | part.factor.parameters
        }
        names.update(*(part.factor.curves for part in integrals))
        if all(values[name] == system.values[name] for name in names):
            return own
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
