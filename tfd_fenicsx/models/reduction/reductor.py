"""Reduce an experiment: grow a basis, project on it, and keep what ties it to the mesh."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ...errors import Note, counted
from ...expressions.coefficient import Coefficient
from ...expressions.formula import Values, linear_coefficient
from ...fem.coefficients import ValueRanges
from ...fem.sensors import SensorPoints
from ...fem.solver import Solver, check_rates, check_rounding
from ...fem.system import MeshFacts, System
from ...problem.experiment import Experiment
from ...problem.problem import Problem
from ...runtime.parallel import on_root
from ..common import ModelFacts
from ..reduced_order import ReducedModel
from .affine_model import AffineModel
from .error_estimate import Estimator, OutputTolerance, Role, ShiftRange, Tolerance
from .galerkin import GalerkinProjector, Inputs, names_in
from .krylov import RationalKrylovBasis, sensitivities

# About how many solves a basis takes, for the choice of the preconditioner.
TYPICAL_BASIS = 30
# A boundary flux grows with the rate. So for such a sensor the basis resolves rates that are this
# many times as high as the first sample needs.
_FLUX_REACH = 4


@dataclass(frozen=True, eq=False)
class ReductionTask:
    """What to reduce, with which elements and solver options, for which rates, and how well."""

    experiment: Experiment
    degree: int
    petsc: Mapping[str, Any] | None
    span: ShiftRange
    goal: Tolerance


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """What `reduce` returns, for `solve` and `invert` to share. It needs no closing.

    Attributes:
        model: the reduced model itself, at the experiment's own values of its parameters.
        projection: gives it for other values of the parameters that are not `nonaffine_parameters`.
        nonaffine_parameters: the fitted parameters that stand inside a coefficient.
        basis_parameters: the fitted parameters of which a large change needs a new basis.
        error: the estimated relative error, for the rates of `span`.
        sensitivity: the size of each sensor's reading of a unit field.
        cell_rate: the rate of diffusion across the coarsest cell.
        vectors: the basis and then the fields outside it, as rows of this rank's dofs.
        finer: a cache for the mesh check: the last reduction of higher degree, with its values.
        work: the linear solves, their iterations and the set-ups that it took.
    """

    experiment: Experiment
    model: ReducedModel
    projection: AffineModel
    nonaffine_parameters: frozenset[str]
    basis_parameters: frozenset[str]
    span: ShiftRange
    error: float
    goal: Tolerance
    estimator: Estimator
    space: fem.FunctionSpace
    mesh_facts: MeshFacts
    box: np.ndarray
    sites: SensorPoints
    sensitivity: np.ndarray
    cell_rate: float
    vectors: tuple[np.ndarray, np.ndarray]
    work: tuple[int, int, int]
    notes: tuple[Note, ...]
    extremes: ValueRanges
    finer: list[tuple[Values, "Reduction"]] = field(default_factory=list, init=False)

    def __repr__(self) -> str:
        size = counted(self.rates.size, "vector")
        return f"<Reduced model: {size}, estimated error {self.error:.1e}>"

    @property
    def problem(self) -> Problem:
        return self.experiment.problem

    @property
    def tolerance(self) -> float:
        return self.goal.tolerance

    @property
    def rates(self) -> np.ndarray:
        return self.model.rates

    @cached_property
    def input_slopes(self) -> dict[str, dict[int, Coefficient]]:
        """The parameters in which the readings are linear, since they only scale the inputs.

        Each name maps the index of a model's factor to that factor's derivative by it.
        """
        others = *self.projection.other_coefficients, *self.experiment.sensor_coefficients()
        excluded = set(self.nonaffine_parameters | names_in(others))
        slopes: dict[str, dict[int, Coefficient]] = {}
        for index, (_, factor) in enumerate(self.projection.inputs):
            for name in factor.parameters - excluded:
                tree = None if factor.tree is None else linear_coefficient(factor.tree, name)
                if tree is None:
                    excluded.add(name)
                else:
                    slope = Coefficient.of_tree(factor.name, tree, factor.nominal)
                    slopes.setdefault(name, {})[index] = slope
        return {name: slopes[name] for name in slopes if name not in excluded}

    def estimate(self, span: ShiftRange) -> float:
        """The relative error of the reduction for the times of `span`. Collective."""
        span = span.with_orders(self.model.other_orders)
        return self.run(lambda: self.goal.error(self.estimator, span))

    def facts(self) -> ModelFacts:
        return ModelFacts("reduced", self.rates.size, self.error, *self.work)

    def expander(self, model: ReducedModel | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """Takes a state of its own model, or of a `model` in this basis, to this rank's dofs."""
        basis, fields = self.vectors
        coordinates = (model or self.model).coordinates

        def expand(state: np.ndarray) -> np.ndarray:
            inside, outside = np.split(coordinates @ state, [len(basis)])
            return inside @ basis + outside @ fields

        return expand

    def run[T](self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 and share its result, so that unlike processors cannot disagree."""
        return on_root(self.problem.mesh.comm, work)


def _expected_solves(goal: Tolerance, span: ShiftRange, sensors: int) -> int:
    """About how many solves a basis takes.

    For one sensor they were 5 at a ratio of rates of 45, and 20 at a ratio of 650.
    """
    if goal.fields:
        return TYPICAL_BASIS
    return min(round(sensors * np.sqrt(span.fast / span.slow)), TYPICAL_BASIS)


class Reductor:
    """Builds a reduction, and holds its matrices and solver until `stack` closes. Collective.

    A reading's error is the product of two errors: that of the solution for the input, and that of
    the transposed equation's solution for the sensor's row. A basis may be grown from either:

    - from the inputs, it gives the fields too;
    - from the sensors, it gives their readings for every input at once. That is cheaper where
      they are fewer, and no fields are wanted;
    - from both, where a fitted parameter changes a coefficient or the balance of the terms of K or
      M. The error is then of second order in that change, so the readings' derivatives are right.
    """

    def __init__(self, stack: ExitStack, task: ReductionTask) -> None:
        span = task.span
        goal = task.goal
        system = System(stack, task.experiment, task.degree)
        self.system = system
        self._solver = Solver(system, task.petsc, _expected_solves(goal, span, len(system.sensors)))
        if system.sensors.test_functions and not goal.fields:
            span = span.scaled(1, _FLUX_REACH)
        self._inputs = Inputs(system, self._solver, goal.pole(span), goal)
        forms = system.forms
        rows = [part.integral for part in system.sensors.rows]
        integrals = [*forms.mass, *forms.stiffness, *rows]
        self._nonaffine_parameters = self._inputs.in_loads.union(
            self._inputs.in_fields, *(integral.nonaffine_parameters for integral in integrals)
        )
        self._basis_parameters = self._nonaffine_parameters
        for matrix in (forms.mass, forms.stiffness):
            if len({term.factor.tree for term in matrix}) > 1:  # a factor can shift their balance
                self._basis_parameters |= names_in(term.factor for term in matrix)
        if self._basis_parameters and isinstance(goal, OutputTolerance):
            goal = replace(goal, derivatives=True)
        self._span = span
        self._goal = goal

    def reduce(self) -> Reduction:
        """Grow the basis until it meets the goal, and project the system on it."""
        system = self.system
        basis, estimator = self._grow()
        self.projector = GalerkinProjector(system, self._inputs, basis, estimator.stiffness)
        projection = self.project(system.values)
        model = projection.agreed_model(system.comm, system.values)
        check_rates(system, self._solver, model.rates, self._span.slow)
        return Reduction(
            experiment=system.experiment,
            model=model,
            projection=projection,
            error=on_root(system.comm, lambda: self._goal.error(estimator, self._span)),
            estimator=estimator,
            vectors=(basis, self.projector.fields(system.values)[1]),
            **self._facts(),
        )

    def _facts(self) -> dict[str, Any]:
        """The fields of a `Reduction` that do not depend on its basis."""
        system = self.system
        solver = self._solver
        return {
            "nonaffine_parameters": self._nonaffine_parameters,
            "basis_parameters": self._basis_parameters,
            "span": self._span,
            "goal": self._goal,
            "space": system.space,
            "mesh_facts": system.facts,
            "box": system.subdomains.box,
            "sites": system.sensors.sites,
            "sensitivity": sensitivities(system)[: len(system.experiment.sensors)],
            "cell_rate": solver.rates.coarsest,
            "work": (solver.solves, solver.iterations, solver.setups),
            "notes": (
                *system.sensors.sites.points.notes,
                *self._inputs.notes,
                *system.quadrature.notes,
                *solver.notes(),
            ),
            "extremes": system.quadrature.extremes,
        }

    def resume(self, reduction: Reduction) -> None:
        """Take up the basis of an earlier reduction of this experiment, in place of `reduce`."""
        basis = reduction.vectors[0]
        stiffness = reduction.estimator.stiffness
        self.projector = GalerkinProjector(self.system, self._inputs, basis, stiffness)

    def project(self, values: Values) -> AffineModel:
        """The terms in the present basis, for other values of the parameters."""
        return self.projector.project(values)

    def _grow(self) -> tuple[np.ndarray, Estimator]:
        """The basis, with a vector in each row, and the estimator of its error."""
        system = self.system
        solver = self._solver
        starts = [field.vector for field in self._inputs.starts(system.values)]
        solver.freeze(self._goal.pole(self._span))
        check_rounding(system, solver, self._span.slow)
        driving = self._driving()
        sensing = self._sensing() if self._basis_parameters else []
        basis = RationalKrylovBasis(system, driving + sensing)
        if self._sensors_are_cheaper(driving):
            lifts = [field.vector for field in self._inputs.lifts(system.values)]
            basis.seed([np.ones(system.size), *starts, *lifts])
            right_sides = []
            sensing = self._sensing()
        else:
            right_sides = self._first_right_sides(basis, driving)
        estimator = basis.grow(solver, right_sides, self._span, self._goal, [b for _, b in sensing])
        return basis.vectors, estimator

    def _first_right_sides(
        self, basis: RationalKrylovBasis, inputs: list[tuple[Role, np.ndarray]]
    ) -> list[np.ndarray]:
        """The first right-hand sides of a basis that grows from its inputs."""
        system = self.system
        if not system.no_dirichlet:
            return [b for _, b in inputs]
        # The constant and the initial value may join the basis as they are.
        constant = basis.extend([np.ones(system.size)])
        starts = basis.extend([field.vector for field in self._inputs.starts(system.values)])
        loads = [b for role, b in inputs if role.kind == "load"]
        # Without a reaction or Robin term the constant is a mode, which a solve only gives back.
        is_mode = all(term.integrand.kills_constants for term in system.forms.stiffness)
        return [*loads, *(() if is_mode else constant), *starts]

    def _sensors_are_cheaper(self, inputs: list[tuple[Role, np.ndarray]]) -> bool:
        """Whether the sensors alone may grow the basis, and need fewer solves than the `inputs`."""
        system = self.system
        if self._goal.fields or self._basis_parameters:
            return False
        driven = sum(bool(system.sum(np.count_nonzero(b))) for _, b in inputs)
        return len(system.sensors) + len(system.sensors.test_functions) < driven

    def _driving(self) -> list[tuple[Role, np.ndarray]]:
        """The inputs b of the equation: its loads, its initial value and its Dirichlet data."""
        inputs = self._inputs
        values = self.system.values
        loads = [(x.factor, x.vector) for x in inputs.loads(values) if x.vector is not None]
        return [
            *((Role("load", factor), vector) for factor, vector in loads),
            *((Role("start", f.factor), self._mass(f.vector)) for f in inputs.starts(values)),
            *((Role("dirichlet", f.factor), self._mass(f.vector)) for f in inputs.lifts(values)),
        ]

    def _sensing(self) -> list[tuple[Role, np.ndarray]]:
        """The inputs b of the transposed equation, which are the sensors' functionals."""
        sensors = self.system.sensors
        return [
            *((Role("load"), row) for row in sensors.point_rows()),
            *((Role("load"), row) for row in self.system.sensor_rows.values()),
            *((Role("start"), self._mass(test)) for test in sensors.test_functions.values()),
        ]

    def _mass(self, x: np.ndarray) -> np.ndarray:
        return self.system.multiply(self.system.mass, x)
