"""The inputs of a linear system, and the Galerkin projection of both on a basis.

The inputs are its loads, its initial value and its Dirichlet data. All of it is for any values of
the non-affine parameters.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...expressions.coefficient import Coefficient, Region, Term, split, unit
from ...expressions.formula import Values
from ...fem.initial_condition import project_initial
from ...fem.loads import Defects, Load, Loads
from ...fem.solver import Solver
from ...fem.system import System
from ...fem.terms import Integral
from .affine_model import AffineModel, AffineTerm
from .error_estimate import Tolerance

_LIFT_SHARE = 0.03  # of the readings' tolerance, which the linear solve for a lift may take
_EXACT = 1e-12  # the tolerance of that solve if fields are wanted
# Vectors that go through a matrix together: enough for quick products, in little memory.
_BLOCK = 8


class ScaledVector(NamedTuple):
    """A finite element function, with the factor that multiplies it."""

    factor: Coefficient
    vector: np.ndarray


def names_in(coefficients: Iterable[Coefficient]) -> frozenset[str]:
    """The fitted parameters that stand in any of the coefficients."""
    return frozenset(name for coefficient in coefficients for name in coefficient.parameters)


class Memo:
    """Keeps the last result of each piece of work, until a parameter that it depends on moves."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[list[float], Any]] = {}

    def __call__[T](
        self, key: object, names: Collection[str], values: Values, work: Callable[[], T]
    ) -> T:
        stamp = [values[name] for name in sorted(names)]
        if key not in self._kept or self._kept[key][0] != stamp:
            self._kept[key] = stamp, work()
        return self._kept[key][1]


class Inputs:
    """The inputs' vectors, for any values of the non-affine parameters. Collective.

    `in_loads` are those parameters in the loads, and `in_fields` those in the starts and the lifts.
    """

    def __init__(self, system: System, solver: Solver, pole: float, goal: Tolerance) -> None:
        self.goal = goal
        self._system = system
        self._solver = solver
        self._pole = pole
        self._loads = Loads(system)
        self._memo = Memo()
        # Where only readings are wanted, the solves need be no better than they.
        self._accuracy = 0.0 if goal.fields else goal.tolerance
        self.notes = self._loads.notes
        self._starts = self._start_terms()
        self._added_lifts: list[ScaledVector] = []
        integrals = [*system.forms.load, *(part.integral for part in system.sensors.inflows)]
        self.in_loads = names_in(part for integral in integrals for part in integral.coefficients)
        self._in_starts = names_in(part for _, parts in self._starts for part in parts.values())
        self._in_dirichlet = names_in(term.coefficient for term, _ in system.dirichlet_terms)
        self.in_fields = self._in_starts | self._in_dirichlet

    def _start_terms(self) -> list[tuple[Coefficient, dict[Region, Coefficient]]]:
        """The initial value as a sum of factors times functions by region."""
        initial = self._system.experiment.equation.initial
        if not names_in(initial.values()):
            return [(unit("initial"), dict(initial))]
        return [
            (term.factor, {region: term.coefficient})
            for region, whole in initial.items()
            for term in split(whole)
        ]

    def loads(self, values: Values) -> list[Load]:
        return self._memo("loads", self.in_loads, values, lambda: list(self._loads.steady(values)))

    def starts(self, values: Values) -> list[ScaledVector]:
        """The projection of each term of the initial value on the finite elements."""

        def project(part: dict[Region, Coefficient]) -> np.ndarray:
            bound = {region: coefficient.at(values) for region, coefficient in part.items()}
            return project_initial(self._system, self._solver, self._pole, bound, self._accuracy)

        def work() -> list[ScaledVector]:
            return [ScaledVector(factor, project(part)) for factor, part in self._starts]

        return self._memo("starts", self._in_starts, values, work)

    def start(self, values: Values) -> np.ndarray:
        """The whole initial value."""
        terms = (start.factor.scalar(values) * start.vector for start in self.starts(values))
        return sum(terms, np.zeros(self._system.size))

    def _lift(self, dofs: np.ndarray, data: np.ndarray) -> np.ndarray:
        given = np.zeros(self._system.size)
        given[dofs] = data
        self._solver.freeze(self._pole)
        accuracy = max(_LIFT_SHARE * self._accuracy, _EXACT)
        return self._solver.solve(self._pole, given, tolerance=accuracy)

    def lifts(self, values: Values) -> list[ScaledVector]:
        """The lift of each Dirichlet term: it solves `(K + pole M) x = 0` with those values."""
        system = self._system

        def lift(term: Term, dofs: np.ndarray) -> ScaledVector:
            data = system.interpolate(term.coefficient.at(values), dofs)
            return ScaledVector(term.factor, self._lift(dofs, data))

        def work() -> list[ScaledVector]:
            return [lift(term, dofs) for term, dofs in system.dirichlet_terms]

        return self._memo("lifts", self._in_dirichlet, values, work) + self._added_lifts

    def add_lift(self, dofs: np.ndarray, data: np.ndarray) -> int:
        """Add a lift with a factor of zero, for Dirichlet data that moves. Returns its index."""
        self._added_lifts.append(
            ScaledVector(Coefficient.of_tree("dirichlet", 0.0), self._lift(dofs, data))
        )
        return len(self._system.dirichlet_terms) + len(self._added_lifts) - 1


def _groups(integrals: Sequence[Integral]) -> list[list[Integral]]:
    """Group the integrals that share their integrand, factor and parameters: each is one term."""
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
        """Split the terms of the initial value, and then the lifts, by projection on the basis.

        Returns their coefficients, of shape (fields, vectors), and their remainders on the dofs.
        """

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
            profile_rows=self._at_points("profiles", system.sensors.read_profiles, values),
            starts=tuple(starts),
            dirichlet_terms=tuple(lift.factor for lift in inputs.lifts(values)),
            sensors=system.sensors.specs,
            other_orders=system.experiment.equation.other_orders,
            reservoirs=system.experiment.equation.reservoirs,
        )

    @cached_property
    def _defects(self) -> np.ndarray:
        """The loads' defects. Only the paper's methods use them, and these vary no parameter."""
        system = self._system
        defects = Defects(system)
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

    def _at_points(self, key: str, read: Callable[..., np.ndarray], values: Values) -> np.ndarray:
        """What `read` gives at some points, of shape (points, vectors + fields)."""
        of_basis = self._memo(key, (), values, lambda: [read(x) for x in self._basis])
        return np.array([*of_basis, *map(read, self.fields(values)[1])]).T

    def _rows(self, fields: np.ndarray, values: Values) -> tuple[AffineTerm, ...]:
        """The terms of the sensors' functionals, each of shape (sensors, vectors + fields)."""
        system = self._system
        sensors = system.sensors
        points = self._at_points("sensors", lambda x: sensors.read(x, {}), values)
        rows = [AffineTerm("sensor", unit("sensor"), points)]
        for part in sensors.rows:
            integral = part.integral
            array = np.zeros_like(points)
            assemble = partial(sensors.row, part, values)
            row = self._memo(part, integral.nonaffine_parameters, values, assemble)
            array[part.index] = system.sum(np.r_[self._basis @ row, fields @ row])
            rows.append(_term(integral, array))
        return tuple(rows)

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
            names = first.nonaffine_parameters | self._inputs.in_fields
            array = self._memo(first, names, values, partial(self._group, group, values))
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
