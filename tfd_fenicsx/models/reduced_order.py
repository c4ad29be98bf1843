"""The reduced model: a few dozen modes that serve every potential and every order."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

from mpi4py import MPI

import numpy as np

from ..expressions.coefficient import Coefficient
from ..problem.derivative import Orders
from ..runtime.watch import tick
from ..stepping import uniform
from ..stepping.compiled.recurrence import Recurrence, lagged_readings
from ..stepping.grid import Grid
from ..stepping.history import HistoryKind, history_kind
from ..stepping.interface import Dynamics, Forcing, ForcingFunction
from ..stepping.uniform import StepSolver, Trajectory, require_finite
from .common import factor_table

# Steps that are taken together: few enough for the processor's cache, and for Ctrl-C to be heard.
_PART = 4096
_SECTOR = 2.4  # the cotangent of pi/8, which leaves a contour at pi/4 half of its digits

# Takes the next slice of a run's steps, given their loads and rho. It returns their states, and
# what the sensors read besides the factors' `direct` part.
type CompiledSteps = Callable[[slice, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A linear problem in a small basis, as plain arrays. With factors a_i(t), its state x solves

        M D + diag(storage) x' + K x = sum_i a_i loads[i],    D = d_t^alpha x + rho x,
        readings = outputs x + derivative_outputs D + sum_i a_i direct[i].

    A state holds the free modes, then the prescribed fields, and then any reservoirs. The fields
    are the part of the initial value outside the basis, and a lift of each Dirichlet term. They
    are orthogonal to the modes in M, and their rows are those of Dirichlet dofs.

    On the modes M is the identity, and K is `diag(rates)`. With a flow, K is a real Schur form with
    that diagonal, since its eigenvectors' condition number passes 1e14 at a Peclet number of 100.

    Attributes:
        defects: for each factor, its source at the sensors less the L2 projection there.
        direct: for each factor, what reaches the sensors without passing through the state.
            The last factor is 1, for the sensors' offsets.
        derivative_outputs: zero, but for sensors of the flux through a Dirichlet boundary.
        coordinates: takes a state to the coefficients of the vectors that the reductor kept.
        profile_rows: takes those coefficients to u at the points of the profiles.
        lags: each sensor's time constant, which the readings above leave out.
        relaxing: the indices of the factors that rho multiplies: those of an ambient value.
        volumes: those of the reservoirs.
        dense: M and K, where a flow or a reservoir keeps them from being diagonal.
    """

    rates: np.ndarray
    initial: np.ndarray
    initial_readings: np.ndarray
    factors: tuple[Coefficient, ...]
    loads: np.ndarray
    defects: np.ndarray
    direct: np.ndarray
    outputs: np.ndarray
    derivative_outputs: np.ndarray
    coordinates: np.ndarray
    profile_rows: np.ndarray
    other_orders: Orders
    lags: np.ndarray
    relaxing: np.ndarray
    has_flow: bool
    volumes: np.ndarray
    dense: tuple[np.ndarray, ...] | None = field(default=None, kw_only=True)

    iterative: ClassVar[bool] = False
    comm: ClassVar[MPI.Comm] = MPI.COMM_SELF

    @cached_property
    def needs_time_derivative(self) -> bool:
        return bool(self.derivative_outputs.any())

    @property
    def nonlinear(self) -> bool:
        return False

    @property
    def free(self) -> slice:
        """The modes' place in a state."""
        return slice(self.rates.size)

    @property
    def prescribed(self) -> slice:
        """The place of the fields and the reservoirs."""
        return slice(self.rates.size, None)

    @cached_property
    def mode_outputs(self) -> np.ndarray:
        """The readings' derivative by the modes, also through D, if K is diagonal."""
        return self.outputs[:, self.free] - self.derivative_outputs[:, self.free] * self.rates

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of M and of K, unless they are `dense`."""
        fields = np.ones(self.initial.size - self.rates.size)
        return np.r_[np.ones(self.rates.size), 0 * fields], np.r_[self.rates, fields]

    @property
    def matrices(self) -> tuple[np.ndarray, ...]:
        """M and K."""
        return self.dense or tuple(map(np.diag, self._diagonals))

    @cached_property
    def storage(self) -> np.ndarray:
        """A volume for each entry of a state."""
        return np.r_[np.zeros(self.initial.size - self.volumes.size), self.volumes]

    def weighted(self, factors: np.ndarray, rho: np.ndarray | float) -> np.ndarray:
        """A row of factors for each rho, with those of an ambient value multiplied by it."""
        if self.relaxing.size:
            factors = factors.copy()
            factors[..., self.relaxing] *= np.asarray(rho)[..., None]
        return factors

    def at_rest(self) -> "ReducedModel":
        """The model that starts from zero."""
        return replace(self, initial=0 * self.initial, initial_readings=0 * self.initial_readings)

    def with_states(self, sensors: bool = False) -> "ReducedModel":
        """The model whose readings are its state, followed by those of its `sensors`."""
        size = self.initial.size
        kept = slice(None if sensors else 0)
        return replace(
            self,
            initial_readings=np.r_[self.initial, self.initial_readings[kept]],
            direct=np.pad(self.direct[:, kept], ((0, 0), (size, 0))),
            outputs=np.vstack([np.eye(size), self.outputs[kept]]),
            derivative_outputs=np.pad(self.derivative_outputs[kept], ((size, 0), (0, 0))),
            lags=np.pad(self.lags[kept], (size, 0)),
        )

    def damped(self) -> "ReducedModel":
        """The model with enough absorption to hold its rates near the real axis.

        A flow's rates fill a parabola. This shifts the numerical range of the modes' K into the
        sector `|Im| < Re / _SECTOR`. The first response to a jump hardly changes by that.
        """
        if not self.has_flow:
            return self
        free = self.free
        mass, stiffness = self.matrices
        tilted = (1 + _SECTOR * 1j) * stiffness[free, free]
        absorption = max(-np.linalg.eigvalsh(tilted + tilted.T.conj())[0] / 2, 0)
        stiffness = stiffness.copy()
        stiffness[free, free] += absorption * np.eye(self.rates.size)
        return replace(self, rates=self.rates + absorption, dense=(mass, stiffness))

    def portable(self) -> "ReducedModel":
        """A copy without the user's callables, which may not survive the way to other ranks."""
        return replace(self, factors=())

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        table = factor_table(self.factors, times)
        if np.all(table == table[0]):
            steady = self._forcing_at(table[0])
            return lambda n, lagged: steady
        return lambda n, lagged: self._forcing_at(table[n])

    def _forcing_at(self, factors: np.ndarray) -> Forcing:
        ambient = None
        rows = self.relaxing
        if rows.size:
            ambient = factors[rows] @ self.loads[rows], factors[rows] @ self.direct[rows]
        factors = self.weighted(factors, 0.0)
        direct = factors @ self.direct

        def read(state: np.ndarray, time_derivative: np.ndarray | None) -> np.ndarray:
            readings = self.outputs @ state + direct
            if time_derivative is None:
                return readings
            return readings + self.derivative_outputs @ time_derivative

        with_reservoirs = self._solve_dense if self.dense and self.volumes.size else None
        load = factors @ self.loads
        return Forcing(load, factors @ self.defects, read, self.solve, ambient, with_reservoirs)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.dense[0] @ x if self.dense else self._diagonals[0] * x

    def solve(self, shift: float, load: np.ndarray, *_: object) -> np.ndarray:
        if self.dense:
            return self._solve_dense(0.0, shift, load)
        mass, stiffness = self._diagonals
        return load / (shift * mass + stiffness)

    def _solve_dense(
        self, storage_shift: float, shift: float, load: np.ndarray, *_: object
    ) -> np.ndarray:
        mass, stiffness = self.matrices
        matrix = shift * mass + stiffness + np.diag(storage_shift * self.storage)
        return np.linalg.solve(matrix, load)

    def recurrence(self, grid: Grid, direct: bool) -> Recurrence:
        """The history and the linear solves of `compiled_steps`."""
        matrices = self.dense or self._diagonals
        return Recurrence(grid, self.other_orders, matrices, self.initial, direct, self.storage)

    def compiled_steps(self, grid: Grid, direct: bool) -> CompiledSteps:
        """The steps of one run on a grid. With `direct`, the history is not compressed."""
        recurrence = self.recurrence(grid, direct)

        def advance(_: slice, loads: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            derivatives = np.empty_like(loads) if self.needs_time_derivative else None
            states = recurrence.advance(loads, rho, derivatives)
            readings = states @ self.outputs.T
            if derivatives is not None:
                readings += derivatives @ self.derivative_outputs.T
            return states, readings

        return advance

    def march(
        self,
        grid: Grid,
        rho: np.ndarray,
        factors: np.ndarray,
        keep: Collection[int] = (),
        direct: bool = False,
        label: str | None = None,
    ) -> Trajectory:
        """The result of `uniform.march`, in compiled code.

        `factors` has a row for each of the grid's times from the scheme's `first_load` on.
        """
        advance = self.compiled_steps(grid, direct)
        loads = self.weighted(factors if grid.first_load else grid.as_solved(factors), rho)
        read_directly = self.weighted(factors[-grid.steps :], rho) @ self.direct
        readings = np.vstack([self.initial_readings, read_directly])
        wanted = np.sort(np.fromiter(keep, int))
        kept = {0: self.initial} if 0 in keep else {}
        done = 0
        last = self.initial
        with np.errstate(all="ignore"):
            while done < grid.steps and not tick(self.comm, label, done, grid.steps):
                part = slice(done, done + _PART)
                states, read = advance(part, loads[part] @ self.loads, rho[part])
                readings[1:][part] += read
                steps = wanted[(wanted > done) & (wanted <= done + len(states))]
                kept |= zip(steps.tolist(), states[steps - done - 1], strict=True)
                done += len(states)
                last = states[-1].copy()
        require_finite(grid.times, readings[: done + 1])
        require_finite(grid.times[done:], last[None])
        kept |= {done: last} if keep else {}
        defects = loads[:done] @ self.defects
        readings = lagged_readings(grid, self.lags, readings[: done + 1])
        return Trajectory(readings, rho[:done], defects, kept, done == grid.steps)


def march_any(
    model: Dynamics,
    grid: Grid,
    potential: np.ndarray | StepSolver,
    *,
    history: HistoryKind = "auto",
    keep: Collection[int] = (),
    label: str | None = None,
    always_lagged: bool = False,
) -> Trajectory:
    """`uniform.march`, in compiled code where the model and the potential allow that."""
    if isinstance(model, ReducedModel) and not model.iterative and not callable(potential):
        factors = factor_table(model.factors, grid.times[grid.first_load :])
        direct = history_kind(history, grid.steps) == "direct"
        return model.march(grid, potential, factors, keep, direct, label)
    return uniform.march(
        model, grid, potential, history=history, keep=keep, label=label, always_lagged=always_lagged
    )
