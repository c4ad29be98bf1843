"""The uniform steps of a small model, in compiled code. `uniform` has the same steps in Python.

    M (d_t^alpha x + rho x) + diag(storage) x' + K x = load.

The history sum takes the newest steps with their exact weights, and the older ones through a sum of
exponentials. Where M and K are not diagonal, a step is solved by Gaussian elimination that skips
zeros. For a real Schur form with a few full rows beneath it, that costs the square of the size.
Under a constant potential one inverse serves all steps, and is several times quicker.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...problem.derivative import Orders, with_alpha
from ...runtime.native import Library, library
from ..convolution import EXACT_LAGS, exponentials_of_sum, weights, weights_of_sum
from ..grid import Grid

_WIDTH = 8  # as in the C file
_REMEMBERED = 64  # grids whose weights are kept: a fit goes back and forth between a few


@cache
def kernel() -> Library:
    """The compiled functions that `recurrence.h` declares."""
    return library(Path(__file__).with_name("recurrence.c"))


def contiguous(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=float)


@lru_cache(_REMEMBERED)
def _weights(grid: Grid, others: Orders, direct: bool) -> tuple[np.ndarray, ...]:
    """The exact weights, and the decays and factors of the exponentials for the lags beyond."""
    orders = with_alpha(grid.alpha, others)
    count = 1 + (grid.steps if direct else EXACT_LAGS)
    exact = weights_of_sum(orders, grid.step, count, grid.scheme)
    if direct:
        return np.trim_zeros(exact, "b"), np.empty(0), np.empty(0)
    rates, factors = exponentials_of_sum(orders, grid.step, grid.steps, grid.scheme)
    exact = exact if rates.size else np.trim_zeros(exact, "b")
    return exact, np.exp(-rates), factors * np.exp(-count * rates)


class Recurrence:
    """A run on a grid, taken in one or more parts.

    Args:
        matrices: M and K, or their diagonals. Only whole matrices can have a `storage`.
        direct: whether every lag has its exact weight.
    """

    def __init__(
        self,
        grid: Grid,
        other_orders: Orders,
        matrices: Sequence[np.ndarray],
        initial: np.ndarray,
        direct: bool = False,
        storage: np.ndarray | None = None,
    ) -> None:
        self._grid = grid
        self._weights = _weights(grid, other_orders, direct)
        self._model = [contiguous(part) for part in (*matrices, initial)]
        self._storage = storage
        self._correction = grid.start_correction
        exact, decays, _ = self._weights
        width = -(-initial.size // _WIDTH) * _WIDTH
        self._sums = np.zeros((decays.size, width))
        self._recent = np.zeros((exact.size - 1, width))

    def _dense(self, rho: np.ndarray) -> Any:
        """The `Dense` of `recurrence.h` for steps with this potential, or NULL."""
        mass, stiffness, _ = self._model
        if mass.ndim == 1 or self._storage is None:
            return kernel().ffi.NULL
        first = weights(1, 3, self._grid.scheme) / self._grid.step
        stiffness = stiffness + np.diag(first[0] * self._storage)
        arrays = {
            "mass_columns": mass.T,
            "stiffness": stiffness,
            "storage": self._storage,
            "matrix": np.empty(mass.shape),
        }
        if not np.ptp(rho):
            arrays["inverse"] = np.linalg.inv((self._weights[0][0] + rho[0]) * mass + stiffness).T
        # The structure does not keep its arrays alive.
        self._pointers = {name: kernel().pointer(contiguous(part)) for name, part in arrays.items()}
        return kernel().ffi.new("Dense *", {"first": list(first), **self._pointers})

    def advance(
        self,
        loads: np.ndarray,
        rho: np.ndarray,
        derivatives: np.ndarray | None = None,
        solver: tuple[int, ...] = (0, 0),
    ) -> np.ndarray:
        """The states of the next steps, up to one that has no solution. Arrays have a row for each.

        Args:
            loads: F, with its starting correction. The states may overwrite it.
            derivatives: an array to receive `d_t^alpha x + rho x`.
            solver: the addresses of a C function that solves each step, and of its context.
        """
        rows = contiguous(loads)
        rho = contiguous(rho)
        steps, size = rows.shape
        lags, width = self._recent.shape
        assert rho.shape == (steps,) and size == self._model[-1].size
        assert derivatives is None or derivatives.shape == rows.shape
        increments = np.zeros((lags + steps, width))
        increments[:lags] = self._recent
        sizes = steps, size, width, lags, len(self._sums)
        arrays = *self._weights, rho, *self._model, self._sums, increments, rows, derivatives
        pointers = map(kernel().pointer, arrays)
        done = kernel().lib.recurrence(
            *sizes, self._correction, *pointers, *solver, self._dense(rho)
        )
        self._recent = increments[steps:]
        self._correction = 0.0
        return rows[:done]


def time_derivative(
    grid: Grid, other_orders: Orders, series: np.ndarray, rho: np.ndarray
) -> np.ndarray:
    """`d_t^alpha x + rho x` at steps 1 to N, for a `series` with a row for each time from 0.

    >>> series = np.array([[0.0], [1.0], [4.0]])
    >>> time_derivative(Grid(1, 1, 2), (), series, np.ones(2)).tolist()
    [[3.0], [10.0]]
    """
    rows = grid.as_solved(series)
    ones = np.ones(series.shape[1])
    derivatives = np.empty(rows.shape)
    Recurrence(grid, other_orders, (0 * ones, ones), series[0]).advance(rows, rho, derivatives)
    return derivatives


def lagged_readings(grid: Grid, lags: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The solution of `lag y' = reading - y` for each column, from the first reading on.

    >>> lagged_readings(Grid(1, 2, 2), np.ones(1), np.array([[0.0], [4.0], [4.0]])).tolist()
    [[0.0], [2.0], [3.0]]
    """
    if not lags.any() or len(readings) < 2:
        return readings
    filters = Recurrence(replace(grid, alpha=1), (), (lags, np.ones(lags.size)), readings[0])
    rows = grid.as_solved(readings)
    return np.vstack([readings[0], filters.advance(rows, np.zeros(len(rows)))])
