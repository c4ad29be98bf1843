"""The derivative of the readings by the potential at each step, from the adjoint of the scheme.

A mode of rate lambda solves `(W + diag(rho) + lambda) y = F`, with W the lower triangular Toeplitz
matrix of the scheme's weights. For a bin `g = c . y` of its values at the steps,

    dg / d rho_n = -p_n y_n,    (W^T + diag(rho) + lambda) p = c.

`W^T` is W with time reversed, so p comes from the same recurrence, run from the last step to the
first. One run for each bin serves all the modes and sensors.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...models.reduction.error_estimate import ShiftRange
from ...stepping.compiled.recurrence import Recurrence
from ...stepping.grid import Grid
from ...stepping.interface import Orders
from ..interruption import stop_if_asked

# The relative error allowed in a mode's response when it is put together from those of others. It
# is that of the time steps, and only the derivative has it.
_TOLERANCE = 1e-7
_SHIFTS = 96  # at which the responses are compared: several times as many as can be chosen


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

    `seeds` (bins, steps) holds c, and `effects` (steps, modes, sensors) holds `-y_n` times each
    mode's weight in each reading.
    """
    found, ones = np.zeros((grid.steps, len(seeds), effects.shape[2])), np.ones(rates.size)
    recurrence = Recurrence(grid, others, ones, rates, 0 * ones)
    backwards, effects = potential[::-1].copy(), effects[::-1].copy()
    for index, seed in enumerate(seeds[:, ::-1]):
        stop_if_asked()
        recurrence.restart()
        first = int(np.argmax(seed != 0))  # p is zero after the last step that the bin reads
        p = recurrence.advance(np.outer(seed[first:], ones), backwards[first:])
        found[first:, index] = (p[:, None] @ effects[first:])[:, 0]
    return found[::-1]
