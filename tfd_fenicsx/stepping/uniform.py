"""Uniform steps by convolution quadrature.

A source of u is lagged, as in the paper, for as long as that is stable. From the first step at
which it is not, the source is implicit. Every other function of u is always implicit.

A corrected first step solves for `x = u_1 + correction u_0` (see `convolution`). A nonlinear one
is the plain step for `x / (1 + correction)`, at the time that is weighted alike.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from mpi4py import MPI

import numpy as np

from ..errors import Interrupted
from ..runtime.watch import tick
from .compiled.recurrence import lagged_readings
from .grid import Grid
from .history import History, HistoryKind
from .interface import Dynamics, Forcing, Stage, StepTooLong, reservoirs_in, summed
from .newton import ROUNDING, blow_up, naming_time, solve_fixed_stage

_SOLVER_ERROR = 2e-10  # the relative error that the linear solves may leave in a whole run
_LAST_STEP = 1e-8  # of Newton's method
# A lag is checked where its error changes by more than this share from one step to the next. An
# unstable one soon does that, since it oscillates or runs away.
_UNEVEN = 0.5


@dataclass(slots=True)
class Step:
    """Step `n`, set up but for its potential. Its unknown x is `scale` times that of `stage`.

    `previous` is the state before the step, and `guess` is a guess of x. A source of u is taken at
    the state `lagged`, or is implicit.
    """

    n: int
    model: Dynamics
    forcing: Forcing
    stage: Stage
    correction: float
    scale: float
    previous: np.ndarray
    lagged: np.ndarray | None
    guess: np.ndarray
    _solved: Forcing = field(init=False)

    @property
    def leading(self) -> float:
        return self.stage.shift

    def solve(self, rho: float) -> np.ndarray:
        """The unknown x for this potential."""
        stage = self.stage._replace(shift=self.leading + rho, rho=rho, guess=self.guess)
        x, self._solved = solve_fixed_stage(self.model, self.forcing, stage, self.previous)
        return self.scale * x

    def state(self, x: np.ndarray) -> np.ndarray:
        return x - self.correction * self.model.initial if self.correction else x

    def time_derivative(self, rho: float, x: np.ndarray) -> np.ndarray:
        return (self.leading + rho) * x - self.scale * self.stage.history

    def read(self, rho: float, x: np.ndarray) -> np.ndarray:
        """The sensors' readings, where `x` is what the last call of `solve` gave, for this rho."""
        derivative = self.time_derivative(rho, x) if self.model.needs_time_derivative else None
        return self._solved.read(self.state(x), derivative)


# Chooses a step's potential, and returns it with the step's solution x.
type StepSolver = Callable[[Step], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A run's results, which Ctrl-C leaves short. Only the `readings` have a row for t = 0."""

    readings: np.ndarray
    potential: np.ndarray
    defects: np.ndarray
    states: dict[int, np.ndarray]
    complete: bool

    def whole(self) -> "Trajectory":
        if not self.complete:
            raise Interrupted
        return self


class UniformSteps:
    """A run on its way, with its latest `state`. The arguments are those of `march`."""

    def __init__(
        self,
        model: Dynamics,
        grid: Grid,
        potential: np.ndarray | StepSolver,
        history: HistoryKind,
        always_lagged: bool,
    ) -> None:
        self._model = model
        self._grid = grid
        self._potential = potential
        self._force = model.forcing_function(grid.times[grid.first_load :])
        self._lagging = True
        self._extrapolates = grid.scheme == "bdf2"  # its lagged state, to keep its order
        self._may_stop_lagging = model.nonlinear and not always_lagged
        self._lag_error = 0 * model.initial
        # A step's error acts like a source, and builds up by about the factor steps^alpha.
        self._accuracy = max(_SOLVER_ERROR * grid.steps**-grid.alpha, ROUNDING)
        on_grid = partial(History, step=grid.step, steps=grid.steps, scheme=grid.scheme)
        self._memory = on_grid(grid.alpha, kind=history, other_orders=model.other_orders)
        self._storage = on_grid(1, kind="compressed")
        self.state = model.initial
        self._previous = model.initial
        # The known parts of the next step's time derivative, and of its reservoirs' `volume w'`.
        self._history = self._memory.leading * model.initial
        self._stored = self._storage.leading * reservoirs_in(model, model.initial) * model.volumes

    def take(self, n: int) -> tuple[Step, float, np.ndarray]:
        """Take the next step, which is number `n`. Returns it, with its potential and its x."""
        # Only an iteration has a use for a guess.
        guess = self.state
        if self._model.iterative and n > 2:
            guess = 2 * self.state - self._previous
        lagged = guess if self._extrapolates else self.state
        if self._lagging and self._may_stop_lagging:
            with suppress(StepTooLong):
                step, rho, x = self._solve(n, guess, lagged)
                if self._lag_is_stable(n, rho, lagged, step.state(x)):
                    self._accept(step.state(x))
                    return step, rho, x
            self._lagging = False
        step, rho, x = self._solve(n, guess, lagged if self._lagging else None)
        self._accept(step.state(x))
        return step, rho, x

    def _solve(
        self, n: int, guess: np.ndarray, lagged: np.ndarray | None
    ) -> tuple[Step, float, np.ndarray]:
        correction = self._grid.start_correction if n == 1 else 0.0
        forcing = self._force(n - self._grid.first_load, lagged)
        history = self._history
        stored = self._stored
        scale = 1.0
        if correction and forcing.linear:
            forcing = _corrected(forcing, self._force(0, lagged), correction)
            history = (1 + correction) * history
            stored = (1 + correction) * stored
        elif correction:
            scale = 1 + correction
            forcing = self._model.forcing_function(self._grid.times[1:2] / scale)(0, lagged)
            forcing = forcing._replace(defect=scale * forcing.defect)
        stage = Stage(
            shift=self._memory.leading,
            history=history,
            rho=0.0,
            guess=guess,
            accuracy=self._accuracy,
            last_step=_LAST_STEP,
            storage_shift=self._storage.leading,
            stored=stored,
        )
        step = Step(n, self._model, forcing, stage, correction, scale, self.state, lagged, guess)
        if callable(self._potential):
            return step, *self._potential(step)
        rho = self._potential[n - 1]
        return step, rho, step.solve(rho)

    def _lag_is_stable(self, n: int, rho: float, lagged: np.ndarray, state: np.ndarray) -> bool:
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
        index = n - self._grid.first_load
        push = self._force(index, state).load - self._force(index, lagged).load
        secant, weight = summed(model.comm, [error @ push, error @ model.mass(error)])
        allowed = (self._memory.leading + rho) * weight
        return bool(-allowed / (3 if self._extrapolates else 1) <= secant <= allowed)

    def _accept(self, state: np.ndarray) -> None:
        model = self._model
        self._previous = self.state
        self.state = state
        change = state - model.initial
        self._history = self._memory.leading * model.initial - self._memory.push(change)
        if model.volumes.size:
            start = self._storage.leading * reservoirs_in(model, model.initial)
            past = self._storage.push(reservoirs_in(model, change))
            self._stored = model.volumes * (start - past)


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

    `potential` holds rho at steps 1 to N, or chooses it step by step. The states at the steps in
    `keep` are saved. The paper's methods need a source of u to be `always_lagged`.
    """
    run = UniformSteps(model, grid, potential, history, always_lagged)
    readings = np.tile(model.initial_readings, (grid.steps + 1, 1))
    defects = np.empty_like(readings[1:])
    rho = np.empty(grid.steps)
    states = {0: model.initial} if 0 in keep else {}
    done = 0
    with naming_time(lambda: grid.times[done + 1]):
        while done < grid.steps and not tick(model.comm, label, done, grid.steps):
            step, rho[done], x = run.take(done + 1)
            defects[done] = step.forcing.defect
            readings[done + 1] = step.read(rho[done], x)
            done += 1
            if done in keep:
                states[done] = run.state
    require_finite(grid.times, readings[: done + 1])
    if not model.comm.allreduce(np.isfinite(run.state).all(), op=MPI.LAND):
        raise blow_up(grid.times[done])
    if keep:
        states[done] = run.state
    readings = lagged_readings(grid, model.lags, readings[: done + 1])
    return Trajectory(readings, rho[:done], defects[:done], states, done == grid.steps)


def require_finite(times: np.ndarray, rows: np.ndarray) -> None:
    """Report a blow-up at the first of `times` whose row is not finite."""
    if not np.isfinite(rows).all():
        raise blow_up(times[np.argmin(np.isfinite(rows).reshape(len(rows), -1).all(axis=1))])
