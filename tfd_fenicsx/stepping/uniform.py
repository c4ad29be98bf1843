"""Uniform steps by convolution quadrature, and the loop that drives every integrator.

A source of u is lagged, as in the paper, for as long as that is stable. From the first step at
which it is not, the source is implicit. Every other function of u is always implicit.

A corrected first step solves for `x = u_1 + correction u_0` (see `convolution`). A nonlinear one
is the plain step for `x / (1 + correction)`, at the time that is weighted alike.
"""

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
from .interface import Dynamics, Forcing, Stage, StepTooLong, reservoirs_in, summed
from .newton import solve_fixed_stage

# The relative error that the linear solves may leave in a whole run, and the least that one solve
# can be asked for in double precision.
_SOLVER_ERROR = 2e-10
ROUNDING = 1e-13
_LAST_STEP = 1e-8  # of Newton's method
# A lag is checked where its error changes by more than this share from one step to the next. An
# unstable one soon does that, since it oscillates or runs away.
_UNEVEN = 0.5


@dataclass(slots=True)
class Step:
    """Step `n`, all set up but for its potential. Its time derivative is `leading x - history`.

    `x` is the new state, but at a corrected first step: `state` converts it. `stored` is as in a
    `Stage`, `previous` is the state before the step, and `guess` is a guess of x. A source of u is
    taken at the state `lagged`, or is implicit.
    """

    n: int
    model: Dynamics
    forcing: Forcing
    leading: float
    correction: float
    history: np.ndarray
    storage_shift: float
    stored: np.ndarray
    previous: np.ndarray
    lagged: np.ndarray | None
    guess: np.ndarray
    accuracy: float
    _solved: Forcing | None = None

    def solve(self, rho: float) -> np.ndarray:
        scale = 1.0 if self.forcing.linear else 1 + self.correction
        stage = Stage(
            shift=self.leading + rho,
            history=self.history / scale if self.correction else self.history,
            rho=rho,
            guess=self.guess,
            accuracy=self.accuracy,
            last_step=_LAST_STEP,
            storage_shift=self.storage_shift,
            stored=self.stored / scale,
        )
        x, self._solved = solve_fixed_stage(self.model, self.forcing, stage, self.previous)
        return scale * x if self.correction else x

    def state(self, x: np.ndarray) -> np.ndarray:
        return x - self.correction * self.model.initial if self.correction else x

    def read(self, rho: float, x: np.ndarray) -> np.ndarray:
        """The sensors' readings, where `x` is what the last call of `solve` gave, for this rho."""
        assert self._solved is not None
        time_derivative = None
        if self.model.needs_time_derivative:
            time_derivative = (self.leading + rho) * x - self.history
        return self._solved.read(self.state(x), time_derivative)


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
        always_lagged: bool,
    ) -> None:
        self._model = model
        self._lagging = True
        self._may_stop_lagging = model.nonlinear and not always_lagged
        self._lag_error = 0 * model.initial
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
        self._state = model.initial
        self._previous = model.initial
        self._anchor = self._memory.leading * model.initial
        self._history = self._anchor
        self._storage = History(1, grid.step, grid.steps, scheme=grid.scheme, kind="compressed")
        self._stored = self._storage.leading * reservoirs_in(model, model.initial)
        # A step's error acts like a source, and builds up by about the factor steps^alpha.
        self._accuracy = max(_SOLVER_ERROR * grid.steps**-grid.alpha, ROUNDING)
        self._readings = np.empty((grid.steps + 1, *model.initial_readings.shape))
        self._readings[0] = model.initial_readings
        self._rho = np.empty(grid.steps)
        self._defects = np.empty_like(self._readings[1:])
        self._states = {0: model.initial} if 0 in keep else {}
        self._done = 0

    @property
    def time(self) -> float:
        return self._grid.times[self._done + 1]

    def steps(self) -> Iterator[tuple[int, int]]:
        total = self._grid.steps
        for n in range(1, total + 1):
            yield n - 1, total
            self._take(n)
            if n in self._keep:
                self._states[n] = self._state
            self._done = n

    def _take(self, n: int) -> None:
        # Only an iteration has a use for a guess.
        extrapolated = self._state
        if self._model.iterative and n > 2:
            extrapolated = 2 * self._state - self._previous
        lagged = extrapolated if self._rule.extrapolates else self._state
        if self._lagging and self._may_stop_lagging:
            try:
                state = self._solve(self._prepare(n, extrapolated, lagged))
                self._lagging = self._lag_is_stable(n, lagged, state)
            except StepTooLong:
                self._lagging = False
            if self._lagging:
                self._accept(state)
                return
        self._accept(self._solve(self._prepare(n, extrapolated, lagged if self._lagging else None)))

    def _solve(self, step: Step) -> np.ndarray:
        """The new state. The step's other results are recorded."""
        if callable(self._potential):
            rho, solution = self._potential(step)
        else:
            rho = self._potential[step.n - 1]
            solution = step.solve(rho)
        self._rho[step.n - 1] = rho
        self._defects[step.n - 1] = step.forcing.defect
        self._readings[step.n] = step.read(rho, solution)
        return step.state(solution)

    def _lag_is_stable(self, n: int, lagged: np.ndarray, state: np.ndarray) -> bool:
        """Whether the source's secant from the lagged to the new state is below the step's shift.

        A sawtooth error of 1 in the states is one of 3 in their extrapolation.
        """
        model = self._model
        error = state - lagged
        change = error - self._lag_error
        changed, last = summed(model.comm, [change @ change, self._lag_error @ self._lag_error])
        self._lag_error = error
        if changed <= _UNEVEN**2 * last:
            return True
        index = n - self._rule.first_load
        push = self._force(index, state).load - self._force(index, lagged).load
        secant, weight = summed(model.comm, [error @ push, error @ model.mass(error)])
        allowed = (self._memory.leading + self._rho[n - 1]) * weight
        return bool(-allowed / (3 if self._rule.extrapolates else 1) <= secant <= allowed)

    def _prepare(self, n: int, guess: np.ndarray, lagged: np.ndarray | None) -> Step:
        model = self._model
        correction = self._rule.correction(n)
        forcing = self._force(n - self._rule.first_load, lagged)
        if correction and forcing.linear:
            forcing = _corrected(forcing, self._force(0, lagged), correction)
        elif correction:
            time = self._grid.times[1:2] / (1 + correction)
            forcing = model.forcing_function(time)(0, lagged)
            forcing = forcing._replace(defect=(1 + correction) * forcing.defect)
        return Step(
            n=n,
            model=model,
            forcing=forcing,
            leading=self._memory.leading,
            correction=correction,
            history=(1 + correction) * self._anchor if correction else self._history,
            storage_shift=self._storage.leading,
            stored=(1 + correction) * model.volumes * self._stored,
            previous=self._state,
            lagged=lagged,
            guess=guess,
            accuracy=self._accuracy,
        )

    def _accept(self, state: np.ndarray) -> None:
        model = self._model
        self._previous = self._state
        self._state = state
        self._history = self._anchor - self._memory.push(state - model.initial)
        if model.volumes.size:
            start = reservoirs_in(model, model.initial)
            past = self._storage.push(reservoirs_in(model, state) - start)
            self._stored = self._storage.leading * start - past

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


def _corrected(forcing: Forcing, at_start: Forcing, correction: float) -> Forcing:
    """The forcing of the first step, with a share of that at t = 0."""
    ambient = forcing.ambient
    if ambient is not None and at_start.ambient is not None:
        ambient = ambient[0] + correction * at_start.ambient[0], ambient[1]
    return forcing._replace(
        load=forcing.load + correction * at_start.load,
        defect=forcing.defect + correction * at_start.defect,
        ambient=ambient,
    )


def march(
    model: Dynamics,
    grid: Grid,
    potential: np.ndarray | StepSolver,
    *,
    history: HistoryKind = "auto",
    keep: Collection[int] = (),
    label: str | None = None,
    always_lagged: bool = False,
) -> Trajectory:
    """Solve `((w_0 + rho_n) M + K) u_n = F_n + M (w_0 u_0 - sum_j w_j (u_{n-j} - u_0))`.

    `potential` holds rho at steps 1 to N, or chooses it step by step and returns it with the
    step's solution. The states at the steps in `keep` are saved. The paper's methods need a
    source of u to be `always_lagged`.
    """
    steps = _UniformSteps(model, grid, potential, history, keep, always_lagged)
    try:
        advance(steps, model.comm, label)
    except StepTooLong as failure:
        raise blow_up(steps.time, str(failure)) from None
    return steps.trajectory()


def blow_up(time: float, cause: str = "it, or the source, is no longer finite") -> NumericalError:
    return NumericalError(
        f"The solution blew up at t = {time:.6g}: {cause}. "
        "Use an earlier end; if the true solution is bounded, use more steps."
    )


def require_finite(times: np.ndarray, rows: np.ndarray) -> None:
    """Report a blow-up at the first of `times` whose row is not finite."""
    if not np.isfinite(rows).all():
        raise blow_up(times[np.argmin(np.isfinite(rows).reshape(len(rows), -1).all(axis=1))])
