"""The uniform steps of a small model, in compiled code. `uniform` has the same steps in Python.

M and K are diagonal, unless `DenseTerms` replace them. `NewtonSteps` may solve the steps, or
each step's matrix may be given by its inverse. The history sum takes the newest steps with their
exact weights, and the older ones through a sum of exponentials.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...problem.derivative import Orders, with_alpha
from ..convolution import EXACT_LAGS, exponentials_of_sum, weights_of_sum
from ..grid import Grid
from .dense import DenseTerms
from .kernel import contiguous, kernel

_WIDTH = 8  # as in the C file
_REMEMBERED = 64  # grids whose weights are kept: a fit goes back and forth between a few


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
    """A run of `M (d_t^alpha x + rho x) + K x = load` on a grid, taken in one or more parts.

    `mass` and `stiffness` are the diagonals. With `direct`, every lag has its exact weight.
    """

    def __init__(
        self,
        grid: Grid,
        other_orders: Orders,
        mass: np.ndarray,
        stiffness: np.ndarray,
        initial: np.ndarray,
        direct: bool = False,
        dense: DenseTerms | None = None,
    ) -> None:
        self._dense = dense
        self._weights = _weights(grid, other_orders, direct)
        self._model = [contiguous(part) for part in (mass, stiffness, initial)]
        self._first_correction = grid.rule.start_correction
        self.restart()

    def restart(self) -> None:
        """Go back to t = 0."""
        exact, decays, _ = self._weights
        width = -(-self._model[0].size // _WIDTH) * _WIDTH
        self._sums = np.zeros((decays.size, width))
        self._recent = np.zeros((exact.size - 1, width))
        self._correction = self._first_correction

    def advance(
        self,
        loads: np.ndarray,
        rho: np.ndarray,
        inverses: np.ndarray | None = None,
        derivatives: np.ndarray | None = None,
        solver: tuple[int, ...] = (0, 0),
    ) -> np.ndarray:
        """The states of the next steps, up to one that has no solution. Arrays have a row for each.

        Args:
            loads: F, with its starting correction. The states may overwrite it.
            inverses: the matrices A for which `x = right-hand side @ A`, if not diagonal.
            derivatives: an array to receive `d_t^alpha x + rho x`.
            solver: the `addresses` of `NewtonSteps`, which then solve each step.
        """
        rows = contiguous(loads)
        rho = contiguous(rho)
        (steps, size) = rows.shape
        (lags, width) = self._recent.shape
        mass, stiffness, initial = self._model
        assert rho.shape == (steps,) and size == mass.size
        for given, shape in ((inverses, (steps, size, size)), (derivatives, rows.shape)):
            assert given is None or (given.shape == shape and given.flags.c_contiguous)
        increments = np.zeros((lags + steps, width))
        increments[:lags] = self._recent
        if self._dense:
            self._dense.prepare(self._weights[0][0] + rho)
        compiled = kernel()
        arrays = [*self._weights, rho, mass, stiffness, inverses, initial]
        arrays += [self._sums, increments, rows, derivatives]
        sizes = steps, size, width, lags, len(self._sums)
        done = compiled.lib.recurrence(
            *sizes,
            self._correction,
            *map(compiled.pointer, arrays),
            *solver,
            self._dense.structure if self._dense else compiled.ffi.NULL,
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
    rows = grid.rule.as_solved(series)
    ones = np.ones(series.shape[1])
    derivatives = np.empty(rows.shape)
    Recurrence(grid, other_orders, 0 * ones, ones, series[0]).advance(rows, rho, None, derivatives)
    return derivatives


def lagged_readings(grid: Grid, lags: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The solution of `lag y' = reading - y` for each column, from the first reading on.

    >>> lagged_readings(Grid(1, 2, 2), np.ones(1), np.array([[0.0], [4.0], [4.0]])).tolist()
    [[0.0], [2.0], [3.0]]
    """
    if not lags.any() or len(readings) < 2:
        return readings
    filters = Recurrence(replace(grid, alpha=1), (), lags, np.ones(lags.size), readings[0])
    rows = grid.rule.as_solved(readings)
    return np.vstack([readings[0], filters.advance(rows, np.zeros(len(rows)))])
