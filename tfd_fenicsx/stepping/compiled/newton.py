"""Newton's method for a small model, in compiled code.

The model's equations, and below them its sensors' readings, are `load(t)` plus a sum of terms

    E (g(t, P x) * L y),

where y is the state x or its time derivative. The rows of P give u at some points, g is a
coefficient at each point, and E takes the products to the equations. A source has no L. A constant
matrix A is a term too, with L = A and a constant g.

`newton.c` assembles the residual and its Jacobian from these matrices, and solves by banded LU. It
calls back for g alone. The derivative of g is a forward difference, which serves users' callables
and tables too.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...runtime.native import Library, library
from ..convolution import weights
from ..grid import Grid
from ..interface import StepTooLong
from ..newton import NOT_CONVERGED, NOT_FINITE, OUTGROWN

# Why a stage has no solution, by the status that the compiled code returns.
_FAILURES = {1: NOT_CONVERGED, 2: NOT_FINITE, 3: OUTGROWN}


@cache
def _kernel() -> Library:
    return library(Path(__file__).with_name("newton.c"))


class Operand(IntEnum):
    """What the coefficient of a term multiplies. The numbers are those of `newton.h`."""

    ONE = 0
    STATE = 1
    # The state, under rows that sum to zero. A level is taken off first, to keep its rounding out.
    DIFFERENCES = 2
    DERIVATIVE = 3
    # The time derivative, less the potential times the ambient value.
    RELAXATION = 4


class TermMatrices(NamedTuple):
    """E of shape (size + sensors, points), and P and L of shape (points, size), or None."""

    effects: sparse.csr_array
    values: sparse.csr_array | None
    operands: sparse.csr_array | None
    operand: Operand


class BandedTerms:
    """The matrices of a model's terms, packed for `newton.c`. `points` has a slice for each."""

    def __init__(self, terms: Sequence[TermMatrices], size: int) -> None:
        counts = [term.effects.shape[1] for term in terms]
        edges = np.cumsum([0, *counts])
        self.points = [slice(*edges[index : index + 2]) for index in range(len(terms))]
        effects = sparse.hstack([term.effects for term in terms], format="csr")
        values = _stacked([term.values for term in terms], counts, size)
        operands = _stacked([term.operands for term in terms], counts, size)
        used = abs(values) + abs(operands)
        pattern = abs(effects[:size]) @ used
        self.order = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), True).astype(np.intp)
        places = np.argsort(self.order)

        # Each point's entries of P and L lie in one window of consecutive places.
        entries = used.tocoo()
        firsts = np.full(edges[-1], size - 1)
        lasts = np.full(edges[-1], -1)
        np.minimum.at(firsts, entries.row, places[entries.col])
        np.maximum.at(lasts, entries.row, places[entries.col])
        widths = np.maximum(lasts + 1 - firsts, 0)
        starts = np.r_[0, np.cumsum(widths)]

        def in_windows(matrix: sparse.csr_array) -> np.ndarray:
            entries = matrix.tocoo()
            entries.eliminate_zeros()
            packed = np.zeros(starts[-1])
            packed[(starts[:-1] - firsts)[entries.row] + places[entries.col]] = entries.data
            return packed

        columns = effects[np.r_[self.order, size : effects.shape[0]]].tocsc()
        columns.eliminate_zeros()
        columns.sort_indices()
        entries = columns[:size].tocoo()
        distances = np.maximum(entries.row - firsts[entries.col], lasts[entries.col] - entries.row)
        band = int(distances[widths[entries.col] > 0].max(initial=0))
        self.sizes = {
            "size": size,
            "sensors": effects.shape[0] - size,
            "points": int(edges[-1]),
            "band": band,
        }
        indices = {
            "order": self.order,
            "kinds": np.repeat([term.operand for term in terms], counts),
            "nonlinear": np.repeat([term.values is not None for term in terms], counts),
            "firsts": firsts,
            "starts": starts,
            "effect_starts": columns.indptr,
            "effect_rows": columns.indices,
        }
        self.arrays = {name: array.astype(np.intp) for name, array in indices.items()}
        self.arrays["values"] = in_windows(values)
        self.arrays["operands"] = in_windows(operands)
        self.arrays["effects"] = columns.data


def _stacked(
    matrices: list[sparse.csr_array | None], counts: list[int], size: int
) -> sparse.csr_array:
    blocks = [
        sparse.csr_array((count, size)) if matrix is None else matrix
        for matrix, count in zip(matrices, counts, strict=True)
    ]
    return sparse.vstack(blocks, format="csr")


class CompiledNewton:
    """The solver of one model. A subclass fills the arrays below, with an entry for each point.

    `update(time)` is called whenever g must follow the time and the present u.

    A term's coefficient is `scales * (g - references)`, and a point with a scale of 0 is skipped.

    Attributes:
        u, g: two entries for each point: at the state, and a little beyond it.
        bounds: what g must exceed.
    """

    def __init__(
        self, terms: BandedTerms, volumes: np.ndarray, update: Callable[[float], None]
    ) -> None:
        size = terms.sizes["size"]
        points = terms.sizes["points"]
        self._sensors = terms.sizes["sensors"]
        self.u = np.zeros(2 * points)
        self.g = np.zeros(2 * points)
        self.scales = np.ones(points)
        self.references = np.zeros(points)
        self.bounds = np.full(points, -np.inf)
        arrays = terms.arrays | {
            "u": self.u,
            "g": self.g,
            "scales": self.scales,
            "references": self.references,
            "bounds": self.bounds,
            "volumes": np.pad(volumes, (size - volumes.size, 0))[terms.order],
            "matrix": np.empty(size * (3 * terms.sizes["band"] + 1)),
            "pivots": np.empty(size, np.intp),
            "work": np.empty(7 * size),
        }
        self._pointer = _kernel().pointer
        self._lib = _kernel().lib
        self._pointers = {name: self._pointer(array) for name, array in arrays.items()}
        self._terms = _kernel().ffi.new("Terms *", {**terms.sizes, **self._pointers})
        raised: list[BaseException] = []
        self._raised = raised

        def call(time: float) -> int:
            try:
                update(time)
            except BaseException as error:  # no exception can pass through C
                raised.append(error)
                return 1
            return 0

        self._callback = _kernel().ffi.callback("int(double)", call)
        self._terms.coefficients = self._callback

    def blame(self, time: float, point: int, u: float, g: float) -> None:
        """Raise an error that says why the coefficient g is invalid at a point, if it can."""

    def require(self, time: float, status: int) -> None:
        """Raise what a status of the compiled code stands for."""
        if self._raised:
            raise self._raised.pop()
        terms = self._terms
        if status and terms.faulty >= 0:
            self.blame(time, terms.faulty, terms.faulty_u, terms.faulty_g)
            raise StepTooLong(NOT_FINITE)
        if status:
            raise StepTooLong(_FAILURES[status])

    def evaluate(self, time: float, state: np.ndarray) -> None:
        """Bring the coefficients to a time and a state."""
        self.require(time, self._lib.evaluate(self._terms, time, self._pointer(state.copy())))

    def solve(
        self, stage: tuple[float, ...], load: np.ndarray, history: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """The state x whose time derivative is `shift x - history`.

        `stage` has the fields of a `Stage` of `newton.h`. It raises StepTooLong if there is none.
        """
        state = guess.copy()
        arrays = map(self._pointer, (load, history, state))
        self.require(stage[0], self._lib.newton(self._terms, [stage], *arrays))
        return state

    def solve_tangent(self, load: np.ndarray) -> np.ndarray:
        """The solution with the Jacobian of the last solve."""
        solution = load.copy()
        self._lib.solve_tangent(self._terms, self._pointer(solution))
        return solution

    def mass(self, x: np.ndarray) -> np.ndarray:
        """The product with M, at the last coefficients."""
        product = np.empty(x.size)
        self._lib.apply_mass(self._terms, self._pointer(x.copy()), self._pointer(product))
        return product

    def read(self, pull: float, state: np.ndarray, time_derivative: np.ndarray) -> np.ndarray:
        """The terms' part of the readings, linearised at the last coefficients."""
        readings = np.empty(self._sensors)
        arrays = map(self._pointer, (state, time_derivative, readings))
        self._lib.read_sensors(self._terms, pull, *arrays)
        return readings


class NewtonSteps:
    """Uniform steps by Newton's method, as the `solver` of a `Recurrence`."""

    def __init__(
        self, newton: CompiledNewton, grid: Grid, initial: np.ndarray, last_step: float
    ) -> None:
        kernel = _kernel()
        self._newton = newton
        self._states = [kernel.pointer(rows) for rows in (initial.copy(), np.tile(initial, 3))]
        fields = {
            "terms": newton._terms,
            "first": list(weights(1, 3, grid.scheme) / grid.step),
            "last_step": last_step,
            "initial": self._states[0],
            "recent": self._states[1],
        }
        self._run = kernel.ffi.new("Run *", fields)
        pointers = (kernel.ffi.addressof(kernel.lib, "uniform_step"), self._run)
        self.addresses = tuple(int(kernel.ffi.cast("intptr_t", pointer)) for pointer in pointers)

    def prepare(self, times: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Set the next steps up. The array returned will get the terms' part of their readings."""
        readings = np.empty((times.size, self._newton._sensors))
        self._rows = [_kernel().pointer(rows) for rows in (times.copy(), pulls.copy(), readings)]
        self._run.times, self._run.pulls, self._run.readings = self._rows
        return readings

    def require_solved(self, time: float) -> None:
        """Raise StepTooLong if the last step, to this time, had no solution."""
        self._newton.require(time, self._run.status)
