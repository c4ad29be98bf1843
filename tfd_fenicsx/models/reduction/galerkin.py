"""Galerkin projection of a system on a basis, for any values of the non-affine parameters."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...expressions.coefficient import unit
from ...expressions.formula import Values
from ...fem.projection_defect import Defects
from ...fem.system import System
from ...fem.terms import Integral
from .affine_model import AffineModel, AffineTerm
from .inputs import Inputs, Memo

# Vectors that go through a matrix together: enough for quick products, in little memory.
_BLOCK = 8


def _groups(integrals: Sequence[Integral]) -> list[list[Integral]]:
    """Integrals that always change alike, and so are projected as one."""
    groups: dict[Any, list[Integral]] = {}
    for term in integrals:
        factor = term.factor if term.factor.tree is None else term.factor.tree
        groups.setdefault((term.integrand, factor, term.nonaffine_parameters), []).append(term)
    return list(groups.values())


def _term(integral: Integral, array: np.ndarray) -> AffineTerm:
    integrand = integral.integrand
    return AffineTerm(integrand.key, integral.factor, array, not integrand.symmetric)


class GalerkinProjector:
    """Projects a system term by term. Its methods are collective.

    `basis` is orthonormal in the system's M, and `stiffness` is its K in that basis.
    """

    def __init__(
        self, system: System, inputs: Inputs, basis: np.ndarray, stiffness: np.ndarray
    ) -> None:
        self._system = system
        self._inputs = inputs
        self._basis = basis
        self._memo = Memo()
        self._stiffness = stiffness

    def fields(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The starts and then the lifts: their coefficients in the basis, and what is left."""

        def work() -> tuple[np.ndarray, np.ndarray]:
            system = self._system
            inputs = self._inputs
            whole = np.array([f.vector for f in (*inputs.starts(values), *inputs.lifts(values))])
            inside = system.sum([self._basis @ system.multiply(system.mass, x) for x in whole])
            whole -= inside @ self._basis
            return inside, whole

        return self._memo("fields", self._inputs.in_fields, values, work)

    def project(self, values: Values) -> AffineModel:
        """The projected terms, with these values for the parameters that stand under integrals."""
        system = self._system
        forms = self._system.forms
        inputs = self._inputs
        inside, fields = self.fields(values)
        starts = [
            AffineTerm("initial", start.factor, np.r_[inside[k], np.eye(len(fields))[k]])
            for k, start in enumerate(inputs.starts(values))
        ]
        return AffineModel(
            modes=len(self._basis),
            masses=self._terms(forms.mass, system.mass, np.eye(len(self._basis)), values),
            stiffnesses=self._terms(forms.stiffness, system.stiffness, self._stiffness, values),
            defects=self._defects,
            loads=self._loads(values),
            rows=self._rows(fields, values),
            profile_rows=self._profile_rows(fields, values),
            starts=tuple(starts),
            dirichlet_terms=tuple(lift.factor for lift in inputs.lifts(values)),
            sensors=system.sensors.specs,
            other_orders=system.experiment.equation.other_orders,
            reservoirs=system.experiment.equation.reservoirs,
        )

    @cached_property
    def _defects(self) -> np.ndarray:
        """The loads' defects at the system's own values: the paper's methods fit none."""
        system = self._system
        defects = Defects(self._system)
        loads = self._inputs.loads(system.values)
        if not self._inputs.goal.fields:  # then the model is for the fit alone
            return np.full((len(loads), len(system.sensors)), np.nan)
        return np.reshape([defects.steady(x) for x in loads], (len(loads), len(system.sensors)))

    def _loads(self, values: Values) -> tuple[AffineTerm, ...]:
        projected = []
        for load in self._inputs.loads(values):
            inside = np.zeros(len(self._basis))
            if load.vector is not None:
                inside = self._system.sum(self._basis @ load.vector)
            projected.append(AffineTerm(load.key, load.factor, np.r_[inside, load.direct]))
        return tuple(projected)

    def _rows(self, fields: np.ndarray, values: Values) -> tuple[AffineTerm, ...]:
        """The terms of the sensors' functionals, each of shape (sensors, vectors + fields)."""
        system = self._system
        sensors = self._system.sensors
        inside = self._memo(
            "points", (), values, lambda: [sensors.read(x, {}) for x in self._basis]
        )
        points = np.array([*inside, *(sensors.read(x, {}) for x in fields)]).T
        rows = [AffineTerm("sensor", unit("sensor"), points)]
        for part in sensors.rows:
            integral = part.integral
            array = np.zeros_like(points)
            row = self._memo(
                part, integral.nonaffine_parameters, values, partial(sensors.row, part, values)
            )
            array[part.index] = system.sum(np.r_[self._basis @ row, fields @ row])
            rows.append(_term(integral, array))
        return tuple(rows)

    def _profile_rows(self, fields: np.ndarray, values: Values) -> np.ndarray:
        read = self._system.sensors.read_profiles
        inside = self._memo("profiles", (), values, lambda: [read(x) for x in self._basis])
        return np.array([*inside, *map(read, fields)]).T

    def _terms(
        self, integrals: Sequence[Integral], whole: PETSc.Mat, known: np.ndarray, values: Values
    ) -> tuple[AffineTerm, ...]:
        """The terms of the matrix `whole`, whose projection on the basis is `known`."""
        parts = _groups(integrals)
        system = self._system
        if len(parts) == 1 and not parts[0][0].nonaffine_parameters:
            first = parts[0][0]
            array = self._bordered(whole, known, values) / first.factor.scalar(system.values)
            return (_term(first, array),)
        terms = []
        for group in parts:
            first = group[0]
            work = partial(self._group, group, values)
            array = self._memo(
                first, first.nonaffine_parameters | self._inputs.in_fields, values, work
            )
            terms.append(_term(first, array))
        return tuple(terms)

    @cached_property
    def _scratch(self) -> PETSc.Mat:
        return self._system.new_matrix()

    def _group(self, group: Sequence[Integral], values: Values) -> np.ndarray:
        """The array of one term, which is assembled from these integrals without their factor."""
        system = self._system
        matrix = self._scratch
        matrix.zeroEntries()
        system.add_integrals(matrix, [part.at(values) for part in group], factors=False)
        if not np.isfinite(matrix.norm()):
            raise InputError(f"{group[0].name} is not finite.")
        core = self._tested(matrix, self._basis)
        if system.no_dirichlet and group[0].integrand.kills_constants:
            core[:, 0] = 0  # the first vector is the constant: keep rounding out
            core[0] *= not group[0].integrand.symmetric
        return self._bordered(matrix, core, values)

    def _tested(self, matrix: PETSc.Mat, vectors: np.ndarray) -> np.ndarray:
        """The product `V' matrix vectors`."""
        system = self._system
        columns = [np.empty((len(self._basis), 0))]
        for start in range(0, len(vectors), _BLOCK):
            products = [system.multiply(matrix, x) for x in vectors[start : start + _BLOCK]]
            columns.append(self._basis @ np.array(products).T)
        return system.sum(np.hstack(columns))

    def _bordered(self, matrix: PETSc.Mat, core: np.ndarray, values: Values) -> np.ndarray:
        """A term's array: `core`, with the fields' columns and the sensors' rows."""
        system = self._system
        fields = self.fields(values)[1]
        top = np.hstack([core, self._tested(matrix, fields)])
        bottom = np.zeros((len(system.sensors), top.shape[1]))
        for index, test_function in system.sensors.test_functions.items():
            row = system.multiply_transposed(matrix, test_function)
            bottom[index] = system.sum(np.r_[self._basis @ row, fields @ row])
        return np.vstack([top, bottom])
