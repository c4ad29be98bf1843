"""Choose a model of a problem, and build it."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..errors import InputError, NumericalError, counted, require_choice
from ..expressions.formula import Values
from ..expressions.scope import Scope
from ..expressions.table import Table
from ..fem.initial_condition import project_initial
from ..fem.solver import Solver, check_rounding
from ..fem.system import System
from ..fem.varying import VaryingIntegral, split_experiment
from ..problem.derivative import Orders
from ..problem.experiment import Experiment
from ..problem.problem import Problem
from ..problem.sensors import CellPoints, Sensor, SensorsLike
from ..runtime.limits import require_memory
from ..runtime.parallel import Leader
from ..stepping.grid import Grid
from ..stepping.history import HistoryKind, history_kind
from ..stepping.newton import NOT_CONVERGED
from .full_order import FullModel
from .reduction.error_estimate import NotReducible, ShiftRange, StateTolerance, Tolerance
from .reduction.parametric import ParametricModel
from .reduction.reductor import TYPICAL_BASIS, Reduction, ReductionTask, Reductor

if TYPE_CHECKING:
    from .hyperreduction.training import TrainingCase

type ModelLike = Literal["auto", "full", "reduced"] | Reduction
type PetscOptions = Mapping[str, str | float | bool | None]

# The reduced model's relative error: with it, the two models agree to eight digits.
TOLERANCE = 2e-9
# Its share of the tolerance of adaptive steps: its error is measured against the field, and a
# sensor may read far less.
_REDUCTION_SHARE = 0.01
BEST_REDUCTION = 2e-11  # rounding keeps a basis from doing better
# Where a fitted parameter scales K or M, the basis spans this factor more rates on each side. That
# costs a few vectors, and for most guesses saves making a second basis.
_LEEWAY = 3
# About how many states a compressed history holds, and the two runs of adaptive steps.
_COMPRESSED_STATES = 110
_ADAPTIVE_STATES = 150
# About how many solves adaptive steps make with one preconditioner.
_ADAPTIVE_SOLVES = 100
# The most dofs, by dimension, at which a compiled step of the full model takes about a millisecond.
# Beyond that, training pays. Where training fails, a fit takes this many times as many.
_SMALL = {1: 3000, 2: 700, 3: 350}
_LAST_RESORT = 8


@dataclass(frozen=True, eq=False)
class ModelBuilder:
    """How to model a problem, checked. `model` is "full", "reduced" or a finished model.

    `values` replace the problem's own values of its parameters, its curves and alpha. If the model
    was left `automatic`, a compiled or a hyper-reduced one may still replace "full". `untrainable`
    says that a hyper-reduced one has failed.
    """

    problem: Problem
    stated_sensors: SensorsLike | None
    tables: Mapping[str, Table]
    model: str | Reduction
    petsc: PetscOptions | None
    degree: int
    values: Values = field(default_factory=dict)
    automatic: bool = False
    untrainable: bool = False
    profile_points: CellPoints | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        sensors: SensorsLike | None,
        model: ModelLike,
        petsc: PetscOptions | None,
        tables: Mapping[str, Table] | None = None,
    ) -> "ModelBuilder":
        """The builder for a user's arguments, which it checks."""
        if not isinstance(petsc, Mapping | None):
            raise InputError('petsc must be a dict of options, such as {"pc_type": "gamg"}.')
        if isinstance(model, Reduction):
            if model.problem.stated is not problem:
                raise InputError("This reduced model was made for another Problem.")
            problem = model.problem  # with the cells that were chosen for it
            sensors = model.experiment.stated_sensors if sensors is None else sensors
        else:
            require_choice("model", model, ("auto", "full", "reduced"))
        builder = cls(problem, sensors, tables or {}, model, petsc, problem.degree)
        if isinstance(model, Reduction):
            builder._require_match(model.experiment)
        if model != "auto":
            return builder
        linear = not builder.experiment.equation.training_reason
        return replace(builder, model="reduced" if linear else "full", automatic=True)

    def _require_match(self, shared: Experiment) -> None:
        ours = self._bound(shared.scope.fitted, {}, shared.scope.tables).sensors
        if len(ours) != len(shared.sensors) or not all(map(Sensor.matches, ours, shared.sensors)):
            raise InputError("This reduced model was made for other sensors.")
        if not all(table.matches(shared.scope.tables[name]) for name, table in self.tables.items()):
            raise InputError(
                "This reduced model was made for another start, or its tables have changed."
            )

    def _bound(
        self, fitted: frozenset[str], values: Values, tables: Mapping[str, Table] | None = None
    ) -> Experiment:
        """The experiment at these values, in which the `fitted` parameters stay names."""
        scope = Scope({**self.scope.values, **values}, fitted, tables or self.tables)
        experiment = Experiment.of(self.problem, self.stated_sensors, scope)
        return replace(experiment, profile_points=self.profile_points)

    @cached_property
    def scope(self) -> Scope:
        """The scope of formulas that follow the fit: fitted parameters and alpha stay names."""
        fitted = frozenset({"alpha", *(p.name for p in self.problem.declared if p.fitted)})
        return Scope({**self.problem.values, **self.values}, fitted, self.tables)

    @cached_property
    def experiment(self) -> Experiment:
        """The experiment, with numbers for all the parameters."""
        return self._bound(frozenset(), {})

    def parametric(self, fit_alpha: bool) -> Experiment:
        """The experiment in which the fitted parameters, and perhaps alpha, stay names."""
        return self._bound(self.scope.fitted if fit_alpha else self.scope.fitted - {"alpha"}, {})

    @property
    def alpha(self) -> float:
        return self.scope.values["alpha"]

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return self.experiment.sensors

    @property
    def other_orders(self) -> Orders:
        return self.experiment.equation.orders_at({})

    @property
    def dofs(self) -> int:
        """The number of the full model's dofs, roughly."""
        topology = self.problem.mesh.topology
        return topology.index_map(0).size_global * self.degree**topology.dim

    @property
    def is_small(self) -> bool:
        """Whether the full model is to serve as the reduced one, in compiled code on one rank."""
        equation = self.experiment.equation
        if not (self.automatic and equation.training_reason) or equation.full_model_reason:
            return False
        # Only a form can evaluate UFL.
        for condition in equation.conditions:
            if condition.transfer:
                parts = [condition.transfer, *(term.coefficient for term in condition.data)]
                has_ufl = any(part.expression is not None for part in parts)
                if has_ufl and not all(part.steady for part in parts):
                    return False
        most = _SMALL[self.problem.mesh.topology.dim] * (_LAST_RESORT if self.untrainable else 1)
        return not self.petsc and self.dofs <= most

    def check_size(self, grid: Grid, history: HistoryKind, snapshots: int = 0) -> None:
        """Refuse uniform steps that would exhaust the memory."""
        direct = history_kind(history, grid.steps) == "direct"
        self._require_memory(
            (grid.steps if direct else _COMPRESSED_STATES) + snapshots,
            grid.steps,
            f"{counted(grid.steps, 'step')} with {counted(snapshots, 'snapshot')}",
            'Use fewer of either, or history = "compressed".',
        )

    def check_adaptive_size(self, rows: int, snapshots: int) -> None:
        """Refuse adaptive steps that would exhaust the memory, with results at `rows` times."""
        work = f"Adaptive steps with {counted(snapshots, 'snapshot')}"
        remedy = "Use fewer snapshots, or a coarser mesh."
        self._require_memory(_ADAPTIVE_STATES + snapshots, rows, work, remedy)

    def _require_memory(self, states: int, rows: int, work: str, remedy: str) -> None:
        width = self.dofs if self.model == "full" else 2 * TYPICAL_BASIS
        size = 8.0 * (states * width + rows * (12 + 6 * len(self.sensors)))
        require_memory(self.problem.mesh.comm, size, work, remedy)

    def _task(self, span: ShiftRange, goal: Tolerance | float = TOLERANCE) -> ReductionTask:
        """The task of reducing the experiment. A number is the tolerance of the fields."""
        goal = StateTolerance(goal) if isinstance(goal, float) else goal
        span = span.with_orders(self.other_orders)
        return ReductionTask(self.experiment, self.degree, self.petsc, span, goal)

    def reduced(self, span: ShiftRange, tolerance: float = TOLERANCE) -> Reduction:
        """The finished model if it serves these rates, or else a new one."""
        if isinstance(self.model, Reduction):
            error = self.model.estimate(span)
            if error > self.model.goal.spare * self.model.tolerance:
                raise InputError(
                    f"This reduced model has an estimated error of {error:.1e} for these times. "
                    "Make it with a later end or more steps."
                )
            return self.model
        self._require_linear()
        with ExitStack() as stack:
            return Reductor(stack, self._task(span, tolerance)).reduce()

    def _reduced_unless_full(self, span: ShiftRange, tolerance: float) -> Reduction | None:
        """The reduced model; None if the full one was asked for, or has to take its place."""
        try:
            return None if self.model == "full" else self.reduced(span, tolerance)
        except NotReducible as error:
            self.without_reduction(error)
            return None

    def without_reduction(self, error: NotReducible) -> "ModelBuilder":
        """The builder of the full model. It raises if that was not left open."""
        if not self.automatic:
            raise NumericalError(f'{error} Use model = "full".') from None
        return replace(self, model="full")

    def _require_linear(self) -> None:
        reason = self.experiment.equation.training_reason
        if reason:
            raise InputError(
                f"No reduced model serves every potential, as `reduce` and the paper's methods "
                f'need, because {reason}. Use model = "full" or "auto".'
            )

    def gathered(self, span: ShiftRange) -> Reduction:
        """The full model of a small mesh, as a reduction."""
        from .small import SmallReductor  # SciPy is slow to import

        with ExitStack() as stack:
            return SmallReductor(stack, self._task(span), span.end).reduce()

    def hyper_reduced(
        self, span: ShiftRange, goal: Tolerance, cases: list["TrainingCase"]
    ) -> Reduction:
        """A hyper-reduced model that is trained on these runs. It may raise NotReducible."""
        from .hyperreduction.greedy import GreedyReductor  # SciPy is slow to import

        with ExitStack() as stack:
            greedy = GreedyReductor(stack, self._task(span, goal), cases[0], goal.tolerance)
            greedy.train(cases, goal.tolerance)
            return greedy.reduction(cases[0])

    @contextmanager
    def family(
        self,
        span: ShiftRange,
        *,
        fit_alpha: bool = False,
        tolerance: float | Tolerance = TOLERANCE,
        times: tuple[float, float] | None = None,
        leader: Leader | None = None,
    ) -> Iterator[ParametricModel]:
        """The reduced models for all values of the fitted parameters, and perhaps of alpha.

        A problem with a `training_reason` needs the `times` of its one run: the shortest, and the
        end. The models of a joint fit share a `leader`.
        """
        if times is None:
            self._require_linear()
        experiment = self.parametric(fit_alpha)
        leader = leader or Leader(self.problem.mesh.comm)
        task = replace(self._task(span, tolerance), experiment=experiment)
        if any(part.parameters for part in experiment.equation.signed()):
            task = replace(task, span=task.span.scaled(1 / _LEEWAY, _LEEWAY))
        shared = None
        unknown = experiment.used | experiment.curves
        if isinstance(self.model, Reduction) and unknown <= self.model.experiment.used:
            shared = None if self.profile_points else self.reduced(span)

        def opener(stack: ExitStack, values: Values, span: ShiftRange) -> Reductor:
            moved = self._bound(experiment.scope.fitted, values)
            return Reductor(stack, replace(task, experiment=moved, span=span))

        with ExitStack() as stack, self._naming_jumps(None):
            if times is None or not experiment.equation.training_reason:
                yield ParametricModel(stack, opener, task.span, shared, leader)
            # A fit takes so many steps that beyond 1D training pays on any mesh.
            elif self.is_small and (self.untrainable or self.problem.mesh.topology.dim == 1):
                from .small import NonlinearParametricModel, SmallReductor  # imports SciPy

                exact = replace(task, goal=StateTolerance(TOLERANCE))

                def small(stack: ExitStack, *_: object) -> Reductor:
                    return SmallReductor(stack, exact, times[1])

                yield NonlinearParametricModel(stack, small, task.span, None, leader)
            else:
                from .hyperreduction.parametric import HyperReducedParametricModel

                yield HyperReducedParametricModel(stack, task, times, leader)

    def open(
        self, grid: Grid, lowest: float, highest: float, *, inverse: bool = False
    ) -> AbstractContextManager[FullModel | Reduction]:
        """A model for `grid`, and for potentials from `lowest` to `highest`."""
        span = ShiftRange.of(grid.alpha, grid.end, grid.step, lowest, highest)
        reduction = self._reduced_unless_full(span, TOLERANCE)
        if reduction:
            return self._naming_jumps(reduction)
        least, most = grid.leading_with(self.other_orders) + np.array([lowest, highest])
        return self._full(np.sqrt(least * most), least, grid.steps, grid.end, inverse)

    def open_for_tolerance(
        self, span: ShiftRange, tolerance: float
    ) -> AbstractContextManager[FullModel | Reduction]:
        """A model for adaptive steps over the times of `span`, with an error below `tolerance`."""
        if not isinstance(self.model, Reduction):
            reduction = self._reduced_unless_full(span, reduction_tolerance(tolerance))
            return self._naming_jumps(reduction) if reduction else self.open_full(span)
        error = self.model.estimate(span)
        if error > tolerance / 2:
            raise InputError(
                f"This reduced model has an estimated error of {error:.1e} for these times. Make "
                f"it with reduce(..., tolerance={tolerance:g}), and an end no earlier than this."
            )
        return self._naming_jumps(self.model)

    @contextmanager
    def _naming_jumps[T](self, model: T) -> Iterator[T]:
        """Yield the model. If Newton's method fails on it, name the jump that may be to blame."""
        try:
            yield model
        except NumericalError as error:
            equation = self.experiment.equation
            names = [part.name for part in equation.jumps_in_u]
            capacity_of_u = any("u" in part.arguments for part in equation.capacity.values())
            if NOT_CONVERGED not in str(error) or not (names or capacity_of_u):
                raise
            if not names:
                raise type(error)(
                    f"{error} Or a boundary's value jumps across a peak of the capacity: let it "
                    "rise over a short time, as in min(t/0.001, 1)."
                ) from None
            raise InputError(
                f"{names[0]} jumps at some value of u, and the solution comes to rest on that "
                "jump, where a step has no solution. Write a smooth form with a small width K: "
                "u/(u + K) for u > 0, or (1 + tanh((u - a)/K))/2 for u > a."
            ) from None

    def open_full(self, span: ShiftRange) -> AbstractContextManager[FullModel]:
        """The full model, for Runge-Kutta steps over the times of `span`."""
        least = span.with_orders(self.other_orders).symbol(span.slow) + span.lowest
        return self._full(least, least, _ADAPTIVE_SOLVES, span.end, False)

    @contextmanager
    def _full(
        self, shift: float, least: float, solves: int, end: float, inverse: bool
    ) -> Iterator[FullModel]:
        """The full model, preconditioned at `shift`, for shifts from `least` up."""
        with ExitStack() as stack, self._naming_jumps(None):
            linear, terms = split_experiment(self.experiment, end, affine=False)
            system = System(stack, linear, self.degree)
            integrals = [VaryingIntegral(system, term) for term in terms]
            # The Jacobian of a diffusivity of u is not symmetric.
            system.symmetric &= all(term.kind != "diffusivity" for term in terms)
            solver = Solver(system, self.petsc, solves)
            start = project_initial(system, solver, shift)
            solver.freeze(shift)
            check_rounding(system, solver, least)
            model = FullModel(self.experiment, system, integrals, solver, start, inverse)
            yield model
            model.notes += [*system.quadrature.notes, *solver.notes()]


def reduction_tolerance(tolerance: float) -> float:
    """The tolerance of a reduced model that serves adaptive steps of this tolerance."""
    return max(_REDUCTION_SHARE * tolerance, BEST_REDUCTION)
