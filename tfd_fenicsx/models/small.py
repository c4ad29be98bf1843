"""On a small mesh, the full model itself serves as the reduced one: it needs no training.

Its matrices are gathered, so that rank 0 can take all the steps alone, in compiled code.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..expressions.coefficient import unit
from ..expressions.formula import Values
from ..fem.quadrature_points import QuadraturePoints
from ..fem.terms import Integral
from ..fem.varying import VaryingIntegral, split_experiment
from ..problem.parameters import Curve
from ..stepping.compiled.newton import Operand, TermMatrices
from .common import ModelFacts
from .nonlinear import NonlinearFamily
from .point_terms import PointTerm, derivative_axes, operand_of
from .reduced_order import ReducedModel
from .reduction.affine_model import AffineTerm
from .reduction.error_estimate import NotReducible, ShiftRange
from .reduction.galerkin import Memo
from .reduction.parametric import ParametricModel
from .reduction.reductor import Reduction, ReductionTask, Reductor

if TYPE_CHECKING:
    from .hyperreduction.training import TrainingCase

# The even times at which a term that moves is offered to the check of its quadrature.
_AUDITS = 64


@dataclass(frozen=True, eq=False, repr=False)
class HyperReduction(Reduction):
    """A reduction to a `NonlinearModel`. It serves the run of its training `case`.

    Without a case it is the full model of a small mesh, which has no error and no `vectors`.
    """

    case: "TrainingCase | None"

    def estimate(self, span: ShiftRange) -> float:
        return self.error

    def facts(self) -> ModelFacts:
        if self.case is None:
            return ModelFacts("full", self.mesh_facts.dofs, None, *self.work)
        return ModelFacts("reduced", len(self.vectors[0]), self.error, *self.work)

    def expander(self, model: ReducedModel | None = None) -> Callable[[np.ndarray], np.ndarray]:
        if self.case is not None:
            return super().expander(model)
        owned = slice(*self.space.dofmap.index_map.local_range)
        return lambda state: state[owned]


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

    def _reduction(self, family: Any, values: Values, **fields: Any) -> HyperReduction:
        """The reduction to a `NonlinearFamily`, with `values` as its own."""
        scope = replace(self.experiment.scope, values=values)
        return HyperReduction(
            **self._facts(),
            experiment=replace(self.experiment, scope=scope),
            model=family.model(values),
            projection=family,
            **fields,
        )


class SmallReductor(NonlinearReductor):
    """Gathers the full model of a small mesh. Its methods are collective."""

    def reduce(self) -> HyperReduction:
        system = self.system
        family = self.project(system.values)
        start = self._inputs.start(system.values)
        for integral in self.varying:
            arguments = integral.term.arguments
            looks = _AUDITS if "t" in arguments else 1
            for time in np.linspace(0, self._end, looks + 1)[1:] if "x" in arguments else ():
                integral.move(system.values, time, start)
                integral.audit()
        return self._reduction(
            family, system.values, case=None, error=0.0, estimator=None, vectors=()
        )

    def project(self, values: Values) -> NonlinearFamily:  # type: ignore[override]
        """The terms at these values of the parameters that stand inside coefficients."""
        system = self.system
        starts = [
            AffineTerm("initial", start.factor, system.joined(start.vector))
            for start in self._inputs.starts(values)
        ]
        return NonlinearFamily(
            terms=(*self._matrix_terms(values), *self._sensor_terms(values), *self._point_terms),
            loads=tuple(self._loads(values)),
            starts=tuple(starts),
            profile_rows=self._profile_rows,
            prescribed=self._prescribed,
            sensors=system.sensors.specs,
            equation=self.experiment.equation,
        )

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    @cached_property
    def _prescribed(self) -> np.ndarray:
        return self.system.joined(np.isin(np.arange(self.system.size), self.system.dirichlet_dofs))

    @cached_property
    def _tests(self) -> sparse.csr_array:
        """Takes a vector of the weak form to the model's rows: free dofs, and fluxes."""
        system = self.system
        fluxes = np.zeros((len(system.sensors), system.facts.dofs))
        for index, test_function in system.sensors.test_functions.items():
            fluxes[index] = system.joined(test_function)
        return sparse.vstack([sparse.diags_array(1.0 * ~self._prescribed), fluxes], format="csr")

    @cached_property
    def _profile_rows(self) -> np.ndarray:
        system = self.system
        if self.experiment.profile_points is None:
            return np.empty((0, system.facts.dofs))
        numbers = np.arange(*system.space.dofmap.index_map.local_range)
        units = (1.0 * (numbers == dof) for dof in range(system.facts.dofs))
        return np.column_stack([system.sensors.read_profiles(vector) for vector in units])

    @cached_property
    def _scratch(self) -> PETSc.Mat:
        return self.system.new_matrix()

    def _matrix_term(self, integral: Integral, operand: Operand, values: Values) -> PointTerm:
        system = self.system
        self._scratch.zeroEntries()
        system.add_integrals(self._scratch, [integral.at(values)], factors=False)
        starts, columns, entries = self._scratch.getValuesCSR()
        starts = np.r_[0, np.cumsum(system.joined(np.diff(starts)))]
        shape = (system.facts.dofs,) * 2
        matrix = sparse.csr_array((system.joined(entries), system.joined(columns), starts), shape)
        term = AffineTerm(integral.integrand.key, integral.factor, self._tests @ matrix)
        return PointTerm.of_affine(term, operand, signed=integral.integrand.symmetric)

    def _matrix_terms(self, values: Values) -> Iterator[PointTerm]:
        forms = self.system.forms
        for integral in (*forms.mass, *forms.stiffness):
            operand = Operand.DIFFERENCES if integral.integrand.kills_constants else Operand.STATE
            operand = Operand.DERIVATIVE if integral in forms.mass else operand
            work = partial(self._matrix_term, integral, operand, values)
            yield self._memo(integral, integral.nonaffine_parameters, values, work)
        yield PointTerm.of_prescribed(self._prescribed, len(self.system.sensors))

    def _sensor_terms(self, values: Values) -> Iterator[PointTerm]:
        system = self.system
        sensors = system.sensors
        size = system.facts.dofs

        def term(key: str, factor: Any, rows: Mapping[int, np.ndarray]) -> PointTerm:
            matrix = sparse.lil_array((size + len(sensors), size))
            for index, row in rows.items():
                matrix[size + index] = -system.joined(row)
            return PointTerm.of_affine(AffineTerm(key, factor, matrix), Operand.STATE)

        points = dict(zip(sensors.sites.at_points.tolist(), sensors.point_rows(), strict=True))
        yield term("sensor", unit("sensor"), points)
        for part in sensors.rows:
            integral = part.integral
            yield term(
                integral.integrand.key, integral.factor, {part.index: sensors.row(part, values)}
            )

    def _loads(self, values: Values) -> Iterator[AffineTerm]:
        system = self.system
        for load in self._inputs.loads(values):
            vector = np.zeros(system.size) if load.vector is None else load.vector
            rows = np.r_[system.joined(vector) * ~self._prescribed, load.direct]
            yield AffineTerm(load.key, load.factor, rows)
        for term, dofs in system.dirichlet_terms:
            vector = np.zeros(system.size)
            vector[dofs] = system.interpolate(term.coefficient.at(values), dofs)
            yield AffineTerm(
                "dirichlet", term.factor, np.pad(system.joined(vector), (0, len(system.sensors)))
            )

    @cached_property
    def _point_terms(self) -> list[PointTerm]:
        return [term for integral in self.varying for term in self._at_points(integral)]

    def _at_points(self, integral: VaryingIntegral) -> Iterator[PointTerm]:
        """A varying term at all its quadrature points, and then what flux sensors read of it."""
        system = self.system
        term = integral.term
        size = system.facts.dofs
        rows = size + len(system.sensors)
        if term.kind == "dirichlet":
            points = QuadraturePoints.at_nodes(system, integral.dofs, drawn=False)
            effects = sparse.eye_array(rows, size, format="csr") @ points.matrix().T
            yield PointTerm.of_varying(
                term, points.positions, TermMatrices(effects, None, None, Operand.ONE)
            )
            return
        tables = derivative_axes(term, system.mesh.geometry.dim)
        for sensor, domain in [(None, integral.domain), *integral.fluxes.items()]:
            points = QuadraturePoints.within(system, domain)
            weights = np.tile(points.weights, len(tables)) * (1 if term.reference is None else -1)
            operands = _stacked(points, tables)
            if sensor is None:
                effects = self._tests @ operands.T.multiply(weights)
            else:
                effects = sparse.eye_array(rows, 1, k=-size - sensor) @ sparse.csr_array(
                    -weights[None]
                )
            matrices = TermMatrices(
                sparse.csr_array(effects),
                _stacked(points, [0] * len(tables)) if term.nonlinear else None,
                None if term.reference is None else operands,
                operand_of(term, nodal=True),
            )
            yield PointTerm.of_varying(term, np.tile(points.positions, len(tables)), matrices)


def _stacked(points: QuadraturePoints, tables: Sequence[int]) -> sparse.csr_array:
    return sparse.vstack([points.matrix(table) for table in tables], format="csr")


class NonlinearParametricModel(ParametricModel):
    """The parametric model of `NonlinearModel`s. As it is, it serves a small mesh."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._signs = [sign for sign in self._signs if sign.steady]  # the steps check the others

    def derivatives(self, values: Values) -> dict[str, ReducedModel]:
        return {}

    def update_basis(
        self,
        values: Values,
        span: ShiftRange,
        potential: Curve | None = None,
        *,
        fields: bool = False,
    ) -> bool:
        return False
