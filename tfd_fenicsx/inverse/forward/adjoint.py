"""The derivative of the readings by the potential at each step, from the adjoint of the scheme.

A mode of rate lambda solves `(W + diag(rho) + lambda) y = F`, with W the lower triangular Toeplitz
matrix of the scheme's weights. For a bin `g = c . y` of its values at the steps,

    dg / d rho_n = -p_n y_n,    (W^T + diag(rho) + lambda) p = c.

`W^T` is W with time reversed, so p comes from the same time loop, run from the last step to the
first. One run serves all bins and modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from mpi4py import MPI

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...models.reduction.error_estimate import ShiftRange
from ...stepping.grid import Grid
from ...stepping.interface import Forcing, ForcingFunction, Orders
from ...stepping.uniform import StepSolver, march

# The relative error allowed in a mode's response when it is put together from those of others. It
# is that of the time steps, and only the derivative has it.
_TOLERANCE = 1e-7
_SHIFTS = 96  # at which the responses are compared: several times as many as can be chosen


@dataclass(frozen=True, eq=False)
class Adjoint:
    """`Dynamics` for p, a row for each bin, from the last of `steps` to the first.

    `load` and `read` take the index of a forward step. The first gives c there, and the second
    turns p there into the derivatives, which are this model's "readings".
    """

    steps: int
    rates: np.ndarray
    load: Callable[[int], np.ndarray]
    read: Callable[[int, np.ndarray], np.ndarray]
    other_orders: Orders

    comm: ClassVar[MPI.Comm] = MPI.COMM_SELF
    iterative: ClassVar[bool] = False
    needs_time_derivative: ClassVar[bool] = False

    @cached_property
    def initial(self) -> np.ndarray:
        return np.zeros((len(self.load(0)), self.rates.size))

    @cached_property
    def initial_readings(self) -> np.ndarray:
        return self.read(0, self.initial)

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        nothing = np.zeros(1)

        def force(index: int, lagged: np.ndarray) -> Forcing:
            # `times` ends with the last step, which is the forward run's first.
            if (row := times.size - 1 - index) == self.steps:
                return Forcing(nothing, nothing, lambda p, _: self.initial_readings, self.solve)
            return Forcing(self.load(row), nothing, lambda p, _: self.read(row, p), self.solve)

        return force

    def mass(self, x: np.ndarray) -> np.ndarray:
        return x

    def solve(
        self, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        return load * (1 / (shift + self.rates))

    def derivatives(self, grid: Grid, backwards: np.ndarray | StepSolver) -> np.ndarray:
        """Those of each forward step. `backwards` is the potential as `march` meets it."""
        return march(self, grid, backwards).whole().readings[:0:-1]


def interpolative_decomposition(
    rates: np.ndarray, grid: Grid, potential: np.ndarray, others: Orders = ()
) -> tuple[np.ndarray, np.ndarray]:
    """A few of the `rates`, and the matrix P that puts the others' responses together from theirs:

        1 / (sigma + rates) = (1 / (sigma + chosen)) P,

    for sigma on the edge of the sector that holds the values of `d_t^alpha + rho`. It is an
    interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin, 2005). So the adjoint's
    cost stops growing at two or three dozen modes.
    """
    slowest = grid.end**-grid.alpha
    if rates.size < 2 or potential.min() < -slowest / 2:  # the sector would reach the poles
        return rates, np.eye(rates.size)
    sizes = np.geomspace(slowest / 10, 10 * (grid.leading + potential.max()), _SHIFTS)
    symbol = ShiftRange(slowest, grid.leading, grid.alpha, others=others).symbol
    edge = symbol(sizes * np.exp(0.5j * np.pi * grid.alpha))
    shifts = symbol(slowest) + min(potential.min(), 0) + edge
    responses = 1 / (shifts[:, None] + rates)
    norms = np.linalg.norm(responses, axis=0)
    triangle, order = qr(
        np.vstack([responses.real, responses.imag]) / norms, mode="r", pivoting=True
    )
    rank = int((abs(np.diagonal(triangle)) > _TOLERANCE).sum())
    mixing = np.empty((rank, rates.size))
    mixing[:, order] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return rates[order[:rank]], mixing * norms / norms[order[:rank], None]


def by_step(
    grid: Grid,
    potential: np.ndarray,
    rates: np.ndarray,
    seeds: np.ndarray,
    effects: np.ndarray,
    others: Orders = (),
) -> np.ndarray:
    """The derivatives, of shape (steps, bins, sensors).

    `seeds` (steps, bins) holds c, and `effects` (steps, modes, sensors) holds `-y_n` times each
    mode's weight in each reading.
    """
    adjoint = Adjoint(
        len(seeds), rates, lambda row: seeds[row, :, None], lambda row, p: p @ effects[row], others
    )
    return adjoint.derivatives(grid, potential[::-1])
