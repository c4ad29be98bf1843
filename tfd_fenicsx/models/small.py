"""On a small mesh, the full model itself serves as the reduced one: it needs no training.

Its matrices are gathered, so that rank 0 can take all the steps alone, in compiled code.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from ..expressions.coefficient import Coefficient, unit
from ..expressions.formula import Values
from ..fem.quadrature_points import QuadraturePoints
from ..fem.terms import Integral
from ..fem.varying import VaryingIntegral, split_experiment
from ..stepping.compiled.terms import Operand, PointTerm, derivative_axes
from .common import ModelFacts
from .nonlinear import NonlinearFamily
from .reduced_order import ReducedModel
from .reduction.affine_model import AffineTerm
from .reduction.error_estimate import NotReducible, ShiftRange
from .reduction.galerkin import Memo
from .reduction.parametric import ParametricModel
from .reduction.reductor import Reduction, ReductionTask, Reductor

# The even times at which a term that moves is offered to the check of its quadrature.
_AUDITS = 64


class SmallReduction(Reduction):
    """The full model of a small mesh, as a `NonlinearModel`. It has no error and no `vectors`."""

    def estimate(self, span: ShiftRange) -> float:
        return 0.0

    def facts(self) -> ModelFacts:
        return ModelFacts("full", self.mesh_facts.dofs, None, *self.work)

    def expander(self, model: ReducedModel | None = None) -> Callable[[np.ndarray], np.ndarray]:
        return itemgetter(slice(*self.space.dofmap.index_map.local_range))


class NonlinearReductor(Reductor):
    """Holds the linear part of an experiment on the mesh, and its `varying` terms. Collective."""

    def __init__(self, stack: ExitStack, task: ReductionTask, end: float) -> None:
        experiment = task.experiment
        reason = experiment.equation.full_model_reason
        if reason:
            raise NotReducible(reason)
        linear, terms = split_experiment(experiment, end, affine=True)
        super().__init__(stack, replace(task, experiment=linear))
        self.experiment = experiment
        self.varying = [VaryingIntegral(self.system, term) for term in terms]
        self._end = end

    def _fields(self, values: Values) -> dict[str, Any]:
        """The fields of a `Reduction` with these values, but for those that belong to a basis."""
        family = self.project(values)
        scope = replace(self.experiment.scope, values=values)
        experiment = replace(self.experiment, scope=scope)
        model = family.model(values)
        return self._facts() | {"experiment": experiment, "projection": family, "model": model}


class SmallReductor(NonlinearReductor):
    """Gathers the full model of a small mesh. Its methods are collective."""

    def __init__(self, stack: ExitStack, task: ReductionTask, end: float) -> None:
        super().__init__(stack, task, end)
        system = self.system
        self._memo = Memo()
        self._scratch = system.new_matrix()
        self._prescribed = system.joined(np.isin(np.arange(system.size), system.dirichlet_dofs))
        # This takes a vector of the weak form to the model's rows: the free dofs, and the fluxes.
        fluxes = np.zeros((len(system.sensors), system.facts.dofs))
        for index, test_function in system.sensors.test_functions.items():
            fluxes[index] = system.joined(test_function)
        free = sparse.diags_array(1.0 * ~self._prescribed)
        self._tests = sparse.vstack([free, fluxes], format="csr")
        self._point_terms = [term for part in self.varying for term in self._at_points(part)]

    def reduce(self) -> SmallReduction:
        values = self.system.values
        start = self._inputs.start(values)
        for integral in self.varying:
            arguments = integral.term.arguments
            looks = _AUDITS if "t" in arguments else 1
            for time in np.linspace(0, self._end, looks + 1)[1:] if "x" in arguments else ():
                integral.move(values, time, start)
                integral.audit()
        no_basis: dict[str, Any] = {"error": 0.0, "estimator": None, "vectors": ()}
        return SmallReduction(**self._fields(values), **no_basis)

    def project(self, values: Values) -> NonlinearFamily:  # type: ignore[override]
        """The terms at these values of the parameters that stand inside coefficients."""
        system = self.system
        starts = [
            AffineTerm("initial", start.factor, system.joined(start.vector))
            for start in self._inputs.starts(values)
        ]
        return NonlinearFamily(
            terms=(*self._linear_terms(values), *self._point_terms),
            loads=tuple(self._loads(values)),
            starts=tuple(starts),
            profile_rows=self._profile_rows,
            prescribed=self._prescribed,
            sensors=system.sensors.specs,
            equation=self.experiment.equation,
        )

    @cached_property
    def _profile_rows(self) -> np.ndarray:
        system = self.system
        if self.experiment.profile_points is None:
            return np.empty((0, system.facts.dofs))
        numbers = np.arange(*system.space.dofmap.index_map.local_range)
        units = (1.0 * (numbers == dof) for dof in range(system.facts.dofs))
        return np.column_stack([system.sensors.read_profiles(vector) for vector in units])

    def _matrix_term(self, integral: Integral, values: Values) -> PointTerm:
        system = self.system
        self._scratch.zeroEntries()
        system.add_integrals(self._scratch, [integral.at(values)], factors=False)
        starts, columns, entries = self._scratch.getValuesCSR()
        starts = np.r_[0, np.cumsum(system.joined(np.diff(starts)))]
        shape = (system.facts.dofs,) * 2
        matrix = sparse.csr_array((system.joined(entries), system.joined(columns), starts), shape)
        integrand = integral.integrand
        operand = Operand.DIFFERENCES if integrand.kills_constants else Operand.STATE
        operand = Operand.DERIVATIVE if integral in system.forms.mass else operand
        return PointTerm.of_matrix(
            integrand.key, integral.factor, self._tests @ matrix, operand, integrand.symmetric
        )

    def _linear_terms(self, values: Values) -> Iterator[PointTerm]:
        """Those of M and K, and the sensors' own rows."""
        system = self.system
        sensors = system.sensors
        size = system.facts.dofs
        for integral in (*system.forms.mass, *system.forms.stiffness):
            work = partial(self._matrix_term, integral, values)
            yield self._memo(integral, integral.nonaffine_parameters, values, work)
        yield PointTerm.of_prescribed(self._prescribed, len(sensors))

        def reading(key: str, factor: Coefficient, rows: Mapping[int, np.ndarray]) -> PointTerm:
            matrix = sparse.lil_array((size + len(sensors), size))
            for index, row in rows.items():
                matrix[size + index] = -system.joined(row)
            return PointTerm.of_matrix(key, factor, matrix)

        points = dict(zip(sensors.sites.at_points.tolist(), sensors.point_rows(), strict=True))
        yield reading("sensor", unit("sensor"), points)
        for part in sensors.rows:
            rows = {part.index: sensors.row(part, values)}
            yield reading(part.integral.integrand.key, part.integral.factor, rows)

    def _loads(self, values: Values) -> Iterator[AffineTerm]:
        system = self.system
        for load in self._inputs.loads(values):
            vector = np.zeros(system.size) if load.vector is None else load.vector
            rows = np.r_[system.joined(vector) * ~self._prescribed, load.direct]
            yield AffineTerm(load.key, load.factor, rows)
        for term, dofs in system.dirichlet_terms:
            vector = np.zeros(system.size)
            vector[dofs] = system.interpolate(term.coefficient.at(values), dofs)
            rows = np.pad(system.joined(vector), (0, len(system.sensors)))
            yield AffineTerm("dirichlet", term.factor, rows)

    def _at_points(self, integral: VaryingIntegral) -> Iterator[PointTerm]:
        """A varying term at all its quadrature points, and then what flux sensors read of it."""
        system = self.system
        term = integral.term
        rows, size = self._tests.shape
        if term.kind == "dirichlet":
            points = QuadraturePoints.at_nodes(system, integral.dofs, drawn=False)
            effects = sparse.eye_array(rows, size, format="csr") @ points.matrix().T
            yield PointTerm.of_varying(term, points.positions, effects)
            return
        axes = derivative_axes(term, system.mesh.geometry.dim)
        for sensor, domain in [(None, integral.domain), *integral.fluxes.items()]:
            points = QuadraturePoints.within(system, domain)
            weights = np.tile(points.weights, len(axes)) * (1 if term.reference is None else -1)
            operands = sparse.vstack([points.matrix(axis) for axis in axes], format="csr")
            values = sparse.vstack([points.matrix()] * len(axes))
            if sensor is None:
                effects = self._tests @ operands.T.multiply(weights)
            else:
                row = sparse.csr_array(-weights[None])
                effects = sparse.eye_array(rows, 1, k=-size - sensor) @ row
            positions = np.tile(points.positions, len(axes))
            yield PointTerm.of_varying(term, positions, effects, operands, values, nodal=True)


class NonlinearParametricModel(ParametricModel):
    """The parametric model of `NonlinearModel`s. As it is, it serves a small mesh."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._signs = [sign for sign in self._signs if sign.steady]  # the steps check the others

    def derivatives(self, values: Values) -> dict[str, ReducedModel]:
        """None are exact, since the readings need not be linear in any input."""
        return {}

    def update_basis(self, *arguments: Any, **options: Any) -> bool:
        """The full model is exact for all values, so it never changes."""
        return False
