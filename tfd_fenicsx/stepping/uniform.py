"""Uniform steps by convolution quadrature, and the loop that drives every integrator."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..errors import Interrupted, NumericalError
from ..runtime.watch import tick
from .compiled.recurrence import lagged_readings
from .grid import Grid
from .history import History, HistoryKind
from .interface import Dynamics, Forcing, reservoirs_in

# The relative error that the linear solves may leave in a whole run, and the least that one solve
# can be asked for in double precision.
_SOLVER_ERROR = 2e-10
ROUNDING = 1e-13


@dataclass(slots=True)
class Step:
    """Step `n`, all set up but for its potential: `((leading + rho) M + K) x = load`.

    `x` is the new state, but at a corrected first step (see `convolution`): `state` converts it.
    """

    n: int
    model: Dynamics
    forcing: Forcing
    leading: float
    correction: float
    # What the history and u_0 put on the right-hand side, before M is applied.
    history_term: np.ndarray
    load: np.ndarray
    guess: np.ndarray
    accuracy: float

    def solve(self, rho: float) -> np.ndarray:
        ambient = self.forcing.ambient
        load = self.load if ambient is None else self.load + rho * ambient[0]
        return self.forcing.solve(self.leading + rho, load, self.guess, self.accuracy)

    def state(self, x: np.ndarray) -> np.ndarray:
        return x - self.correction * self.model.initial if self.correction else x

    def read(self, rho: float, x: np.ndarray) -> np.ndarray:
        """The sensors' readings, where `x` is what `solve(rho)` gave."""
        time_derivative = (
            (self.leading + rho) * x - self.history_term
            if self.model.needs_time_derivative
            else None
        )
        return self.forcing.at(rho).read(self.state(x), time_derivative)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A run's results. `readings` start at t = 0, the others at the first step.

    Ctrl-C leaves them short.
    """

    readings: np.ndarray
    potential: np.ndarray
    defects: np.ndarray
    states: dict[int, np.ndarray]
    complete: bool

    def whole(self) -> "Trajectory":
        if not self.complete:
            raise Interrupted
        return self


type StepSolver = Callable[[Step], tuple[float, np.ndarray]]


class Stepper(Protocol):
    """An integrator on its way through a run. It keeps its own results."""

    @property
    def time(self) -> float:
        """The time that is being solved for."""

    def steps(self) -> Iterator[tuple[int, int]]:
        """Take all the steps. Before each, yield how much of the run is done, out of how much."""


def advance(stepper: Stepper, comm: MPI.Comm, label: str | None) -> bool:
    """The time loop. It returns whether it reached the end, which Ctrl-C prevents."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for done, total in stepper.steps():
                if tick(comm, label, done, total):
                    return False
    except FloatingPointError:
        raise blow_up(stepper.time) from None
    except NumericalError as error:
        raise type(error)(f"At t = {stepper.time:.6g}: {error}") from error
    return True


class _UniformSteps:
    """The steps of convolution quadrature."""

    def __init__(
        self,
        model: Dynamics,
        grid: Grid,
        potential: np.ndarray | StepSolver,
        history: HistoryKind,
        keep: Collection[int],
    ) -> None:
        self._model = model
        self._grid = grid
        self._rule = grid.rule
        self._potential = potential
        self._keep = keep
        self._memory = History(
            grid.alpha,
            grid.step,
            grid.steps,
            scheme=grid.scheme,
            kind=history,
            other_orders=model.other_orders,
        )
        self._force = model.forcing_function(grid.times[self._rule.first_load :])
        self._state = self._before = model.initial
        self._anchor = self._history_term = self._memory.leading * model.initial
        self._storage = History(1, grid.step, grid.steps, scheme=grid.scheme, kind="compressed")
        self._stored = self._storage.leading * reservoirs_in(model, model.initial)
        # A step's error acts like a source, and builds up by about the factor steps^alpha.
        self._accuracy = max(_SOLVER_ERROR * grid.steps**-grid.alpha, ROUNDING)
        self._readings = np.empty((grid.steps + 1, *model.initial_readings.shape))
        self._readings[0] = model.initial_readings
        self._rho, self._defects = np.empty(grid.steps), np.empty_like(self._readings[1:])
        self._states = {0: model.initial} if 0 in keep else {}
        self._done = 0

    @property
    def time(self) -> float:
        return self._grid.times[self._done + 1]

    def steps(self) -> Iterator[tuple[int, int]]:
        potential = self._potential
        total = self._grid.steps
        for n in range(1, total + 1):
            yield n - 1, total
            step = self._prepare(n)
            if callable(potential):
                rho, solution = potential(step)
            else:
                rho = potential[n - 1]
                solution = step.solve(potential[n - 1])
            self._accept(step.state(solution))
            self._rho[n - 1] = rho
            self._defects[n - 1] = step.forcing.defect
            self._readings[n] = step.read(rho, solution)
            if n in self._keep:
                self._states[n] = self._state
            self._done = n

    def _prepare(self, n: int) -> Step:
        model = self._model
        rule = self._rule
        state = self._state
        # Only the full model has a use for a guess, or for a state to take the source at.
        guess = 2 * state - self._before if model.iterative and n > 2 else state
        history_term = self._history_term
        if correction := rule.correction(n):
            at_start = self._force(0, state)
            forcing = self._force(1, state)
            forcing = forcing._replace(
                load=forcing.load + correction * at_start.load,
                defect=forcing.defect + correction * at_start.defect,
            )
            if forcing.ambient is not None and at_start.ambient is not None:
                pull = forcing.ambient[0] + correction * at_start.ambient[0]
                forcing = forcing._replace(ambient=(pull, forcing.ambient[1]))
            history_term = (1 + correction) * self._anchor
        else:
            forcing = self._force(n - rule.first_load, guess if rule.extrapolates else state)
        if forcing.reservoir_solve:
            stored = (1 + correction) * model.volumes * self._stored
            forcing = forcing.with_storage(self._storage.leading, stored)
        load = forcing.load + model.mass(history_term)
        leading = self._memory.leading
        return Step(
            n, model, forcing, leading, correction, history_term, load, guess, self._accuracy
        )

    def _accept(self, state: np.ndarray) -> None:
        self._before = self._state
        self._state = state
        self._history_term = self._anchor - self._memory.push(state - self._model.initial)
        if self._model.volumes.size:
            start, now = (reservoirs_in(self._model, x) for x in (self._model.initial, state))
            self._stored = self._storage.leading * start - self._storage.push(now - start)

    def trajectory(self) -> Trajectory:
        done = self._done
        times = self._grid.times
        readings = self._readings[: done + 1]
        require_finite(times, readings)
        if not self._model.comm.allreduce(np.isfinite(self._state).all(), op=MPI.LAND):
            raise blow_up(times[done])
        states = self._states | {done: self._state} if self._keep else {}
        complete = done == self._grid.steps
        readings = lagged_readings(self._grid, self._model.lags, readings)
        return Trajectory(readings, self._rho[:done], self._defects[:done], states, complete)


def march(
    model: Dynamics,
    grid: Grid,
    potential: np.ndarray | StepSolver,
    *,
    history: HistoryKind = "auto",
    keep: Collection[int] = (),
    label: str | None = None,
) -> Trajectory:
    """Solve `((w_0 + rho_n) M + K) u_n = F_n + M (w_0 u_0 - sum_j w_j (u_{n-j} - u_0))`.

    `potential` holds rho at steps 1 to N, or chooses it step by step and returns it with the
    step's solution. The states at the steps in `keep` are saved.
    """
    steps = _UniformSteps(model, grid, potential, history, keep)
    advance(steps, model.comm, label)
    return steps.trajectory()


def blow_up(time: float) -> NumericalError:
    return NumericalError(
        f"The solution blew up at t = {time:.6g}: it, or the source, is no longer finite. "
        "Use an earlier end; if the true solution is bounded, use more steps."
    )


def require_finite(times: np.ndarray, rows: np.ndarray) -> None:
    """Report a blow-up at the first of `times` whose row is not finite."""
    if not np.isfinite(rows).all():
        raise blow_up(times[np.argmin(np.isfinite(rows).reshape(len(rows), -1).all(axis=1))])
