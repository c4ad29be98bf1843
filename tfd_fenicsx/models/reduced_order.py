"""The reduced model: a few dozen modes that serve every potential and every order."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from mpi4py import MPI

import numpy as np

from ..expressions.coefficient import Coefficient
from ..problem.derivative import Orders
from ..stepping.compiled.recurrence import Recurrence
from ..stepping.grid import Grid
from ..stepping.interface import Forcing, ForcingFunction
from .common import factor_table


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A linear problem in a basis that makes M the identity and K diagonal. Plain arrays.

    A state holds the free modes y, and then the prescribed fields b: the part of the initial
    value outside the basis, and a lift of each Dirichlet term. With factors a_i(t),

        d_t^alpha y + rho y + rates y = sum_i a_i loads[i, free],
                                    b = sum_i a_i loads[i, prescribed],
                             readings = outputs state + derivative_outputs time_derivative
                                        + sum_i a_i direct[i].

    The fields are orthogonal to the modes in M, so they act on them through `loads` alone.

    Attributes:
        defects: for each term, its source at the sensors less the L2 projection there.
        direct: for each term, what reaches the sensors without passing through the state.
            The sensors' offsets are the last term.
        derivative_outputs: zero, but for sensors of the flux through a Dirichlet boundary.
        coordinates: takes a state to the coefficients of the vectors that the reductor kept.
        profile_rows: takes those coefficients to u at the points of the profiles.
        lags: each sensor's time constant, which the readings above leave out.
        relaxing: the indices of the factors that rho multiplies: those of an ambient value.
        has_flow: whether the rates of the whole model may be complex.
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

    iterative: ClassVar[bool] = False
    comm: ClassVar[MPI.Comm] = MPI.COMM_SELF

    @cached_property
    def needs_time_derivative(self) -> bool:
        return bool(self.derivative_outputs.any())

    @property
    def nonlinear(self) -> bool:
        return False

    @property
    def volumes(self) -> np.ndarray:
        return np.empty(0)

    @property
    def slowest(self) -> float:
        """A lower bound of the rates."""
        return float(self.rates.min(initial=np.inf))

    @property
    def free(self) -> slice:
        return slice(self.rates.size)

    @property
    def prescribed(self) -> slice:
        return slice(self.rates.size, None)

    @cached_property
    def mode_outputs(self) -> np.ndarray:
        """The readings' derivative by the modes, also through their time derivative.

        Besides through the modes, rho reaches a reading only as
        `rho derivative_outputs[:, prescribed] b`.
        """
        return self.outputs[:, self.free] - self.derivative_outputs[:, self.free] * self.rates

    @cached_property
    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of M and of K. A prescribed field has the row of a Dirichlet dof."""
        mass = np.zeros(self.initial.size)
        stiffness = np.ones(self.initial.size)
        mass[self.free] = 1
        stiffness[self.free] = self.rates
        return mass, stiffness

    @cached_property
    def at_rest(self) -> "ReducedModel":
        """The linear model that starts from zero."""
        zeros = 0 * self.initial, 0 * self.initial_readings
        return replace(self, initial=zeros[0], initial_readings=zeros[1])

    def with_states(self, sensors: bool = False) -> "ReducedModel":
        """The linear model whose readings are its state, followed by those of its `sensors`."""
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

    def at_level(self, rho: float) -> "ReducedModel":
        """The model for one constant potential, in which an ambient value is a load like any."""
        if not self.relaxing.size:
            return self
        scales = self.weighted(np.ones(len(self.loads)), rho)[:, None]
        loads = scales * self.loads
        direct = scales * self.direct
        return replace(self, loads=loads, direct=direct, relaxing=self.relaxing[:0])

    def weighted(self, factors: np.ndarray, rho: np.ndarray | float) -> np.ndarray:
        """A row of factors for each rho, with those of an ambient value multiplied by it."""
        if self.relaxing.size:
            factors = factors.copy()
            factors[..., self.relaxing] *= np.asarray(rho)[..., None]
        return factors

    def recurrence(self, grid: Grid, direct: bool = False) -> Recurrence:
        """Its uniform steps, in compiled code."""
        return Recurrence(grid, self.other_orders, *self.diagonals, self.initial, direct)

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
            return (
                readings
                if time_derivative is None
                else readings + self.derivative_outputs @ time_derivative
            )

        return Forcing(factors @ self.loads, factors @ self.defects, read, self.solve, ambient)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.diagonals[0] * x

    def solve(
        self, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        mass, stiffness = self.diagonals
        return load / (shift * mass + stiffness)
