"""The uniform steps of a small model, in compiled code. `uniform` has the same steps in Python.

    M (d_t^alpha x + rho x) + diag(volumes) x' + K x = load.

M and K are diagonal and the volumes zero, unless `DenseTerms` replace them. `NewtonSteps` may solve
the steps. The history sum takes the newest steps with their exact weights, and the older ones
through a sum of exponentials.
"""

from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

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


class DenseTerms:
    """M, K and a volume for each entry of a state, where no basis makes them diagonal.

    A step is solved by Gaussian elimination that skips zeros. For a real Schur form with a few full
    rows beneath it, that costs the square of the size. Under a constant potential, one inverse
    serves all steps, and is several times quicker.
    """

    def __init__(
        self, grid: Grid, mass: np.ndarray, stiffness: np.ndarray, volumes: np.ndarray
    ) -> None:
        first = weights(1, 3, grid.scheme) / grid.step
        self._leading = float(first[0])
        arrays = {
            "mass_columns": contiguous(mass.T),
            "stiffness": contiguous(stiffness),
            "volumes": contiguous(volumes),
            "mass": contiguous(mass),
            "matrix": np.empty(mass.shape),
        }
        self._arrays = arrays
        self._shift = np.nan
        self._pointers = {name: kernel().pointer(array) for name, array in arrays.items()}
        self.structure = kernel().ffi.new("Dense *", {"first": list(first), **self._pointers})

    def prepare(self, shifts: np.ndarray) -> None:
        """Get ready for steps in which M has these factors."""
        if np.ptp(shifts):
            self.structure.inverse = kernel().ffi.NULL
            return
        if shifts[0] != self._shift:
            self._shift = shifts[0]
            arrays = self._arrays
            matrix = shifts[0] * arrays["mass"] + arrays["stiffness"]
            matrix += np.diag(self._leading * arrays["volumes"])
            self._pointers["inverse"] = kernel().pointer(contiguous(np.linalg.inv(matrix).T))
        self.structure.inverse = self._pointers["inverse"]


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
        self._correction = grid.rule.start_correction
        exact, decays, _ = self._weights
        width = -(-self._model[0].size // _WIDTH) * _WIDTH
        self._sums = np.zeros((decays.size, width))
        self._recent = np.zeros((exact.size - 1, width))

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
            solver: the `addresses` of `NewtonSteps`, which then solve each step.
        """
        rows = contiguous(loads)
        rho = contiguous(rho)
        steps, size = rows.shape
        lags, width = self._recent.shape
        mass, stiffness, initial = self._model
        assert rho.shape == (steps,) and size == mass.size
        assert derivatives is None or derivatives.shape == rows.shape
        increments = np.zeros((lags + steps, width))
        increments[:lags] = self._recent
        if self._dense:
            self._dense.prepare(self._weights[0][0] + rho)
        compiled = kernel()
        arrays: list[np.ndarray | None] = [*self._weights, rho, mass, stiffness, initial]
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
    Recurrence(grid, other_orders, 0 * ones, ones, series[0]).advance(rows, rho, derivatives)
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
