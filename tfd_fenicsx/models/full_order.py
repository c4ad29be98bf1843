"""The full model: a state is the vector of finite element dofs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..errors import InputError, Note
from ..expressions.coefficient import Coefficient
from ..fem.loads import Loads
from ..fem.projection_defect import Defects
from ..fem.solvers.shifted import Solver
from ..fem.system import System
from ..problem.reservoirs import ReservoirLoop
from ..problem.sensors import calibration, lags
from ..runtime.parallel import together
from ..stepping.anderson import StepTooLong
from ..stepping.interface import Dynamics, Forcing, ForcingFunction, Reader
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
    """The sums of all the terms at one time."""

    load: np.ndarray
    defect: np.ndarray
    direct: np.ndarray


class FullModel:
    """The finite element model itself. With `defects` it follows the source at the sensors."""

    iterative = True

    def __init__(
        self, system: System, solver: Solver, initial: np.ndarray, defects: bool, even: bool = True
    ) -> None:
        self._system = system
        self._solver = solver
        sensors = system.sensors
        self.comm = system.comm
        self.space = system.space
        self.initial = initial
        self.experiment = system.experiment
        self.mesh_facts = system.facts
        self.sites = sensors.sites
        self.needs_time_derivative = bool(sensors.test_functions)
        self.other_orders = system.experiment.equation.orders_at(system.values)
        # Uniform steps lag a nonlinear source, so they pass a blow-up late. Adaptive steps stop at
        # it.
        self._lagging = even and system.experiment.equation.nonlinear
        # A trial step may take u to where D(u) is not positive, though the solution stays away.
        self._may_overshoot = not even and system.experiment.equation.nonlinear_diffusion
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
        if reservoirs := system.experiment.equation.reservoirs:
            factors, *rows = self._steady
            loop = ReservoirLoop.of(reservoirs, sensors.specs, factors, system.values)
            of_w = loop.amounts @ self._steady.vectors, loop.amounts @ self._steady.direct
            self._steady = _Terms(factors, *(part * ~loop.taken[:, None] for part in rows))
        # What is assembled anew at every step.
        self._loads = [load for load in system.forms.load if not load.affine]
        self._inflows = [part for part in sensors.inflows if not part.integral.affine]
        self._dirichlet_terms = [
            (term, dofs) for term, dofs in system.dirichlet_terms if not term.coefficient.steady
        ]
        self._varying_stiffness = bool(system.forms.varying_stiffness)
        self.initial_readings = self._first_readings()
        if reservoirs:
            self._whole = WithReservoirs(self, system, loop, *of_w)

    def _steady_terms(self, loads: Loads) -> _Terms:
        system = self._system
        count = len(self._system.sensors)
        steady = list(loads.steady(system.values))
        dirichlet_terms = [
            (term, dofs) for term, dofs in system.dirichlet_terms if term.coefficient.steady
        ]
        factors = [load.factor for load in steady] + [term.factor for term, _ in dirichlet_terms]
        vectors = np.zeros((len(factors), system.size))
        defects, direct = np.zeros((2, len(factors), count))
        for row, load in enumerate(steady):
            direct[row] = load.direct
            if load.vector is not None:
                vectors[row] = load.vector
            if self._defects is not None:
                defects[row] = self._defects.steady(load)
        vectors[:, system.dirichlet_dofs] = 0
        for row, (term, dofs) in enumerate(dirichlet_terms, len(steady)):
            vectors[row, dofs] = system.interpolate(term.coefficient, dofs)
        return _Terms(factors, vectors, defects, direct)

    def _first_readings(self) -> np.ndarray:
        """The readings at t = 0. Only a flux needs the data there, which may be singular."""
        if self.needs_time_derivative or self._system.sensors.inflows:
            return self.forcing_function(np.zeros(1))(0, self.initial).read(self.initial, None)
        return self._reader(np.zeros(self._gain.size))(self.initial, None)

    @property
    def model(self) -> Dynamics:
        """What the time loop drives, as for a `Reduction`. This one is the body alone."""
        return self._whole or self

    def expander(self) -> Callable[[np.ndarray], np.ndarray]:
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
        system = self._system
        varying = [*self._loads, *(part.integral for part in self._inflows)]
        with together(self.comm):
            table = factor_table(steady.factors, times)
            factors = factor_table([integral.factor for integral in varying], times)
        peaks: list[float] = []
        relaxing = relaxing_factors(steady.factors)
        pulls = table[:, relaxing]
        table[:, relaxing] = 0

        def force(n: int, lagged: np.ndarray) -> Forcing:
            sums = _Sums(*(table[n] @ a for a in (steady.vectors, steady.defects, steady.direct)))
            if varying or self._dirichlet_terms or self._varying_stiffness:
                self._add_varying(sums, float(times[n]), factors[n], lagged)
            if self._lagging and n >= times.size - 3:
                peaks.append(np.sqrt(system.sum(lagged @ lagged)))
                self._note_runaway(peaks, times[-1])
            solve = partial(self._solve, float(times[n]))
            read = self._reader(sums.direct)
            ambient = None
            if relaxing.size:
                direct = self._gain * (pulls[n] @ steady.direct[relaxing])
                ambient = pulls[n] @ steady.vectors[relaxing], direct
            return Forcing(sums.load, self._gain * sums.defect, read, solve, ambient)

        return force

    def _reader(self, direct: np.ndarray) -> Reader:
        system = self._system
        rows = self._system.sensor_rows

        def read(state: np.ndarray, time_derivative: np.ndarray | None) -> np.ndarray:
            values = system.sensors.read(state, rows) + direct
            if time_derivative is not None:
                values -= system.sensors.tested(system.multiply(system.mass, time_derivative))
            return self._gain * values + self._offset

        return read

    def _add_varying(
        self, sums: _Sums, time: float, factors: np.ndarray, lagged: np.ndarray
    ) -> None:
        system = self._system
        system.forms.symbols.solution.x.array[:] = system.ghosted(lagged)
        try:
            system.advance(time)
        except InputError as error:
            if lagged is self.initial or not self._may_overshoot:
                raise
            raise StepTooLong(str(error).rstrip(".")) from None
        of_loads = factors[: len(self._loads)]
        of_inflows = factors[len(self._loads) :]
        for factor, integral in zip(of_loads, self._loads, strict=True):
            if not system.finite(vector := system.vector(integral)):
                if lagged is not self.initial and "u" in integral.coefficients[0].arguments:
                    raise FloatingPointError
                raise InputError(f"{integral.name} is NaN or infinite at t = {time:.6g}.")
            if self._defects is not None:
                sums.defect += factor * self._defects.varying(integral, vector, time, lagged)
            sums.direct += factor * system.sensors.tested(vector)
            vector[system.dirichlet_dofs] = 0
            sums.load += factor * vector
        for factor, part in zip(of_inflows, self._inflows, strict=True):
            sums.direct[part.index] -= factor * system.sum(system.vector(part.integral).sum())
        for term, dofs in self._dirichlet_terms:
            sums.load[dofs] += system.interpolate(term.coefficient, dofs, time)

    def _note_runaway(self, peaks: list[float], end: float) -> None:
        if (
            len(peaks) == 3
            and peaks[0] > 0
            and peaks[2] * peaks[0] > peaks[1] ** 2 > 2 * peaks[0] ** 2
        ):
            note = Note(
                "blow-up",
                f"The solution is growing ever faster at t = {end:.6g}, by more than the steps can "
                "follow: it is about to blow up. Use more steps or an earlier end.",
            )
            if note not in self.notes:
                self.notes.append(note)

    def mass(self, x: np.ndarray) -> np.ndarray:
        product = self._system.multiply(self._system.mass, x)
        product[self._system.dirichlet_dofs] = 0
        return product

    def _solve(
        self, time: float, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        if self._varying_stiffness and time != self._system.stiffness_time:
            self._system.advance(time)
        return self._solver.solve(shift, load, guess, tolerance=accuracy, adapt=True)

    def run[T](self, work: Callable[[], T]) -> T:
        """Do `work` where the states live: here, on every rank."""
        return work()
