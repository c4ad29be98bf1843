"""The full model: a state is the vector of finite element dofs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, NumericalError
from ..expressions.coefficient import Coefficient
from ..fem.coefficients import SignCheck, UflCoefficients
from ..fem.loads import Defects, Loads
from ..fem.solver import Solver
from ..fem.system import System
from ..fem.varying import VaryingIntegral
from ..problem.boundary import ReservoirLoop
from ..problem.equation import JUST_AFTER_ZERO, signs
from ..problem.experiment import Experiment
from ..problem.sensors import calibration, lags
from ..runtime.parallel import together
from ..stepping.interface import (
    Dynamics,
    Forcing,
    ForcingFunction,
    Reader,
    ShiftedSolve,
    Stage,
    StepTooLong,
)
from ..stepping.newton import NOT_FINITE, OUTGROWN
from .common import ModelFacts, factor_table, relaxing_factors
from .reservoirs import WithReservoirs


class _Terms(NamedTuple):
    """The terms a(t) f(x) of the loads and the boundaries, a row each."""

    factors: list[Coefficient]
    vectors: np.ndarray
    defects: np.ndarray
    direct: np.ndarray


@dataclass
class _Sums:
    """The sums of all the terms at one time. `rows` add to those of some sensors, by index."""

    load: np.ndarray
    defect: np.ndarray
    direct: np.ndarray
    rows: list[tuple[int, np.ndarray]] = field(default_factory=list)


class FullModel:
    """The finite element model of the body, as `Dynamics`. Its methods are collective.

    It ties its states to the mesh by the same attributes as a `Reduction` does.

    Args:
        system: the matrices of the experiment's linear part.
        integrals: its terms with functions of u.
        defects: whether each `Forcing` needs its `defect`, as the paper's methods do.
    """

    iterative = True

    def __init__(
        self,
        experiment: Experiment,
        system: System,
        integrals: Sequence[VaryingIntegral],
        solver: Solver,
        initial: np.ndarray,
        defects: bool,
    ) -> None:
        self._system = system
        self._solver = solver
        sensors = system.sensors
        self.comm = system.comm
        self.space = system.space
        self.initial = initial
        if experiment.equation.starts_on_dirichlet_values:
            initial[system.dirichlet_dofs] = 0
            for term, dofs in system.dirichlet_terms:
                with together(system.comm):
                    factor = term.factor.scalar(system.values, JUST_AFTER_ZERO)
                initial[dofs] += factor * system.interpolate(
                    term.coefficient, dofs, JUST_AFTER_ZERO
                )
        self.experiment = experiment
        self.nonlinear = bool(integrals)
        self._integrals = integrals
        self.mesh_facts = system.facts
        self.sites = sensors.sites
        self.needs_time_derivative = bool(sensors.test_functions)
        self.other_orders = system.experiment.equation.orders_at(system.values)
        self._gain, self._offset = calibration(sensors.specs, system.values)
        self._defects = Defects(system) if defects else None
        loads = Loads(system)
        self.notes = [*sensors.sites.points.notes, *loads.notes]
        self.extremes = system.quadrature.extremes
        self.box = system.subdomains.box
        self._steady = self._steady_terms(loads)
        self.volumes = np.empty(0)
        self.lags = lags(sensors.specs, system.values)
        self._whole: WithReservoirs | None = None
        reservoirs = experiment.equation.reservoirs
        if reservoirs:
            factors, *rows = self._steady
            loop = ReservoirLoop.of(reservoirs, sensors.specs, factors, system.values)
            w_terms = loop.amounts @ self._steady.vectors, loop.amounts @ self._steady.direct
            self._steady = _Terms(factors, *(part * ~loop.taken[:, None] for part in rows))
        # What is assembled anew at every step.
        self._loads = [load for load in system.forms.load if not load.affine]
        self._inflows = [part for part in sensors.inflows if not part.integral.affine]
        self._dirichlet_terms = [
            (term, dofs) for term, dofs in system.dirichlet_terms if not term.coefficient.steady
        ]
        self._varying_stiffness = bool(system.forms.varying_stiffness)
        self._checked = UflCoefficients(self.space, system.problem.coordinates, self.extremes)
        self._checks = [
            SignCheck(sign, system.values, system.subdomains, self._checked)
            for sign in signs(experiment.equation)
            if sign.nonlinear
        ]
        self.initial_readings = self._first_readings()
        if reservoirs:
            self._whole = WithReservoirs(self, system, loop, *w_terms)

    def _steady_terms(self, loads: Loads) -> _Terms:
        system = self._system
        steady = list(loads.steady(system.values))
        dirichlet_terms = [
            (term, dofs) for term, dofs in system.dirichlet_terms if term.coefficient.steady
        ]
        factors = [load.factor for load in steady] + [term.factor for term, _ in dirichlet_terms]
        vectors = np.zeros((len(factors), system.size))
        defects, direct = np.zeros((2, len(factors), len(system.sensors)))
        for row, load in enumerate(steady):
            vectors[row] = 0 if load.vector is None else load.vector
            defects[row] = self._defects.steady(load) if self._defects else 0
            direct[row] = load.direct
        vectors[:, system.dirichlet_dofs] = 0
        for row, (term, dofs) in enumerate(dirichlet_terms, len(steady)):
            vectors[row, dofs] = system.interpolate(term.coefficient, dofs)
        return _Terms(factors, vectors, defects, direct)

    def _first_readings(self) -> np.ndarray:
        """The readings at t = 0. Only a flux needs the data there, which may be singular."""
        integrals = [one for one in self._integrals if self.needs_time_derivative or one.fluxes]
        sums = _Sums(0 * self.initial, 0 * self._gain, 0 * self._gain)
        if not (self.needs_time_derivative or self._system.sensors.inflows or integrals):
            return self._reader(sums)(self.initial, None)
        self._add_integrals(sums, integrals, 0.0, self.initial)
        linear = self.forcing_function(np.zeros(1))(0, None)
        return linear.read(self.initial, None) + self._gain * sums.direct

    @property
    def model(self) -> Dynamics:
        """What the time loop drives: the body, with its reservoirs if it has any."""
        return self._whole or self

    def expander(self, model: object = None) -> Callable[[np.ndarray], np.ndarray]:
        """Takes a state of `model` to this rank's dofs. It does not keep the matrices alive."""
        return itemgetter(slice(self.initial.size))

    def read_profiles(self, state: np.ndarray) -> np.ndarray:
        """The values at the experiment's `profile_points`, for a state of `model`."""
        return self._system.sensors.read_profiles(state[: self.initial.size])

    def facts(self) -> ModelFacts:
        solver = self._solver
        dofs = self._system.facts.dofs
        return ModelFacts("full", dofs, None, solver.solves, solver.iterations, solver.setups)

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        steady = self._steady
        varying = [*self._loads, *(part.integral for part in self._inflows)]
        with together(self.comm):
            table = factor_table(steady.factors, times)
            factors = factor_table([integral.factor for integral in varying], times)
        relaxing = relaxing_factors(steady.factors)
        pulls = table[:, relaxing]
        table[:, relaxing] = 0
        sources = [integral for integral in self._integrals if integral.term.kind == "source"]
        others = [integral for integral in self._integrals if integral not in sources]

        def forcing_of(n: int, sums: _Sums) -> Forcing:
            ambient = None
            if relaxing.size:
                direct = self._gain * (pulls[n] @ steady.direct[relaxing])
                ambient = pulls[n] @ steady.vectors[relaxing], direct
            solve = partial(self._solve, float(times[n]))
            return Forcing(sums.load, self._gain * sums.defect, self._reader(sums), solve, ambient)

        def force(n: int, lagged: np.ndarray | None) -> Forcing:
            time = float(times[n])
            sums = _Sums(*(table[n] @ rows for rows in steady[1:]))
            if varying or self._dirichlet_terms or self._varying_stiffness:
                self._add_varying(sums, time, factors[n])
            if lagged is not None:
                self._add_integrals(sums, sources, time, lagged)
            implicit = self._integrals if lagged is None else others
            tangent = partial(self._tangent, partial(forcing_of, n), sums, implicit, time)
            return forcing_of(n, sums)._replace(tangent=tangent if implicit else None)

        return force

    def _reader(self, sums: _Sums) -> Reader:
        """The function that gives the sensors' readings at the time of these sums."""
        system = self._system
        direct = sums.direct
        rows = dict(system.sensor_rows)
        for sensor, row in sums.rows:
            rows[sensor] = rows[sensor] + row

        def read(state: np.ndarray, time_derivative: np.ndarray | None) -> np.ndarray:
            values = system.sensors.read(state, rows) + direct
            if time_derivative is not None:
                values -= system.sensors.tested(system.multiply(system.mass, time_derivative))
            return self._gain * values + self._offset

        return read

    def _add_load(self, sums: _Sums, factor: float, vector: np.ndarray, direct: np.ndarray) -> None:
        sums.direct += factor * direct
        vector[self._system.dirichlet_dofs] = 0
        sums.load += factor * vector

    def _add_varying(self, sums: _Sums, time: float, factors: np.ndarray) -> None:
        """Add the terms that are free of u, but are assembled at every step."""
        system = self._system
        system.advance(time)
        of_loads = factors[: len(self._loads)]
        of_inflows = factors[len(self._loads) :]
        for factor, integral in zip(of_loads, self._loads, strict=True):
            vector = system.vector(integral)
            if not system.finite(vector):
                raise InputError(f"{integral.name} is NaN or infinite at t = {time:.6g}.")
            if self._defects is not None:
                sums.defect += factor * self._defects.varying(integral, vector, time, self.initial)
            self._add_load(sums, factor, vector, system.sensors.tested(vector))
        for factor, part in zip(of_inflows, self._inflows, strict=True):
            sums.direct[part.index] -= factor * system.sum(system.vector(part.integral).sum())
        for term, dofs in self._dirichlet_terms:
            sums.load[dofs] += system.interpolate(term.coefficient, dofs, time)

    def _add_integrals(
        self,
        sums: _Sums,
        integrals: Sequence[VaryingIntegral],
        time: float,
        state: np.ndarray,
        derivative: np.ndarray | float = 0.0,
    ) -> list[float]:
        """Add some functions of u, at this state. Returns their factors."""
        system = self._system
        with together(self.comm):
            factors = [integral.term.factor.scalar(system.values, time) for integral in integrals]
        for factor, integral in zip(factors, integrals, strict=True):
            with self._as_trial(state):
                integral.move(system.values, time, state, derivative)
            vector = integral.vector()
            if not system.finite(vector):
                if state is self.initial:
                    raise InputError(f"{integral.term.name} is NaN or infinite at t = {time:.6g}.")
                raise StepTooLong(NOT_FINITE)
            if self._defects is not None and integral.term.kind == "source":
                sums.defect += factor * self._defects.varying(
                    integral.integral, vector, time, state
                )
            self._add_load(sums, factor, vector, integral.direct(vector))
        return factors

    @contextmanager
    def _as_trial(self, state: np.ndarray) -> Iterator[None]:
        """A trial may take u where a coefficient is invalid, though the solution stays away."""
        try:
            yield
        except InputError as error:
            if state is self.initial:
                raise
            raise StepTooLong(str(error).rstrip(".")) from None

    @cached_property
    def _jacobian(self) -> PETSc.Mat:
        return self._system.new_matrix()

    def _tangent(
        self,
        forcing_of: Callable[[_Sums], Forcing],
        linear: _Sums,
        integrals: Sequence[VaryingIntegral],
        time: float,
        stage: Stage,
    ) -> Forcing:
        """The forcing with `N(x) - J (u - x)` in the place of N(u), for the stage's guess x.

        J joins the system's K, until the next call.
        """
        system = self._system
        state = stage.guess
        if self._checks:
            self._checked.solution.x.array[:] = system.ghosted(state)
            with self._as_trial(state):
                self._checked.update(time)
                for check in self._checks:
                    check.require(time)
        with together(self.comm):
            pull = stage.rho * self.experiment.equation.ambient.scalar(system.values, time)
        sums = _Sums(linear.load.copy(), 0 * linear.defect, linear.direct.copy())
        factors = self._add_integrals(
            sums, integrals, time, state, stage.shift * state - stage.history - pull
        )
        self._jacobian.zeroEntries()
        for factor, integral in zip(factors, integrals, strict=True):
            for sensor, row in integral.add_jacobian(self._jacobian, factor, stage.shift).items():
                sums.rows.append((sensor, row))
                sums.direct[sensor] -= system.sum(row @ state)
        self._jacobian.assemble()
        product = system.multiply(self._jacobian, state)
        if not system.finite(product):
            raise StepTooLong(NOT_FINITE)
        self._add_load(sums, 1.0, product, system.sensors.tested(product))
        system.advance(time, self._jacobian)
        # The solver detects an indefinite matrix, except in the constant, which it treats apart.
        if (
            system.no_dirichlet
            and stage.shift * system.measure + system.sum(system.stiffness_row_sums.sum()) <= 0
        ):
            raise StepTooLong(OUTGROWN)
        capacities = [integral for integral in integrals if integral.term.kind == "capacity"]
        forcing = forcing_of(sums)
        return forcing._replace(
            solve=partial(_solve_tangent, forcing.solve), mass=partial(self._mass_with, capacities)
        )

    def _mass_with(self, capacities: Sequence[VaryingIntegral], x: np.ndarray) -> np.ndarray:
        product = self._system.multiply(self._system.mass, x)
        for capacity in capacities:
            product += capacity.mass(x)
        product[self._system.dirichlet_dofs] = 0
        return product

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._mass_with((), x)

    def _solve(
        self, time: float, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        if self._varying_stiffness and time != self._system.stiffness_time:
            self._system.advance(time)
        return self._solver.solve(shift, load, guess, tolerance=accuracy, adapt=True)

    def run[T](self, work: Callable[[], T]) -> T:
        """Do `work` where the states live: here, on every rank."""
        return work()


def _solve_tangent(solve: ShiftedSolve, *arguments: Any) -> np.ndarray:
    """A solve with a Jacobian. That may be indefinite or singular if the step is too long."""
    try:
        return solve(*arguments)
    except FloatingPointError:
        raise StepTooLong(NOT_FINITE) from None
    except NumericalError as error:
        raise StepTooLong(
            OUTGROWN if "INDEFINITE" in str(error) else str(error).rstrip(".")
        ) from None
