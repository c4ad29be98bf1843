"""Newton's method for a small model, in compiled code.

`newton.c` assembles the residual and its Jacobian from the matrices of the model's `terms`, and
solves by banded LU. It calls back for their coefficients alone. The derivative of a coefficient is
a forward difference, which serves users' callables and tables too.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...errors import InputError
from ...runtime.native import Library, library
from ..convolution import weights
from ..grid import Grid
from ..interface import StepTooLong
from ..newton import NOT_CONVERGED, NOT_FINITE, OUTGROWN, naming_time
from .recurrence import Recurrence
from .terms import PointTerm

# Why a stage has no solution, by the status that the compiled code returns.
_FAILURES = {1: NOT_CONVERGED, 2: NOT_FINITE, 3: OUTGROWN}


@cache
def _kernel() -> Library:
    return library(Path(__file__).with_name("newton.c"))


def banded_layout(terms: Sequence[PointTerm], size: int) -> dict[str, Any]:
    """The terms' matrices in an order with a narrow band, as fields of `Terms` in `newton.h`."""
    counts = [term.effects.shape[1] for term in terms]

    def stacked(matrices: list[sparse.csr_array | None]) -> sparse.csr_array:
        pairs = zip(matrices, counts, strict=True)
        blocks = [sparse.csr_array((count, size)) if m is None else m for m, count in pairs]
        return sparse.vstack(blocks, format="csr")

    effects = sparse.hstack([term.effects for term in terms], format="csr")
    values = stacked([term.values for term in terms])
    operands = stacked([term.operands for term in terms])
    used = abs(values) + abs(operands)
    pattern = abs(effects[:size]) @ used
    order = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), True)
    places = np.argsort(order)

    # Each point's entries of P and L lie in one window of consecutive places.
    entries = used.tocoo()
    firsts = np.full(sum(counts), size - 1)
    lasts = np.full(sum(counts), -1)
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

    columns = effects[np.r_[order, size : effects.shape[0]]].tocsc()
    columns.eliminate_zeros()
    columns.sort_indices()
    entries = columns[:size].tocoo()
    distances = np.maximum(entries.row - firsts[entries.col], lasts[entries.col] - entries.row)
    indices = {
        "order": order,
        "kinds": np.repeat([term.operand for term in terms], counts),
        "nonlinear": np.repeat([term.nonlinear for term in terms], counts),
        "firsts": firsts,
        "starts": starts,
        "effect_starts": columns.indptr,
        "effect_rows": columns.indices,
    }
    return {name: array.astype(np.intp) for name, array in indices.items()} | {
        "size": size,
        "sensors": effects.shape[0] - size,
        "points": sum(counts),
        "band": int(distances[widths[entries.col] > 0].max(initial=0)),
        "values": in_windows(values),
        "operands": in_windows(operands),
        "effects": columns.data,
    }


class NewtonSolver:
    """The solver of one model, whose `terms` have this `layout`. It keeps their last tangent."""

    def __init__(
        self, terms: Sequence[PointTerm], layout: dict[str, Any], volumes: np.ndarray
    ) -> None:
        size = layout["size"]
        count = layout["points"]
        edges = np.cumsum([0, *(term.effects.shape[1] for term in terms)])
        self._points = {
            term: slice(*ends) for term, ends in zip(terms, pairwise(edges), strict=True)
        }
        self._scales = np.zeros(count)
        self._included: tuple[bool, bool] | None = None
        u, g = np.zeros((2, 2 * count))
        references = np.zeros(count)
        bounds = np.full(count, -np.inf)
        # The product of each term that varies, with its entries of u and g.
        self._varying = {}
        for term, points in self._points.items():
            coefficient = term.coefficient
            pairs = slice(2 * points.start, 2 * points.stop)
            references[points] = coefficient.references
            if coefficient.sign is not None:
                bounds[points] = 0.0 if coefficient.sign.strict else -np.finfo(float).tiny
            if all(part.steady for part in coefficient.parts):
                g[pairs] = np.repeat(coefficient.product(np.zeros(1)), 2)
            else:
                self._varying[term] = coefficient.quick_product(), u[pairs], g[pairs]

        # The callback holds only these lists, so that no cycle keeps a model's arrays alive.
        active: list[tuple[Callable, np.ndarray, np.ndarray]] = []
        raised: list[BaseException] = []

        def update(time: float) -> int:
            try:
                for product, u, g in active:
                    g[:] = product(time, u)
            except BaseException as error:  # no exception can pass through C
                raised.append(error)
            return len(raised)

        self._active = active
        self._raised = raised
        self._pointer = _kernel().pointer
        self._lib = _kernel().lib
        fields = layout | {
            "u": u,
            "g": g,
            "scales": self._scales,
            "references": references,
            "bounds": bounds,
            "volumes": np.pad(volumes, (size - volumes.size, 0))[layout["order"]],
            "matrix": np.empty(size * (3 * layout["band"] + 1)),
            "pivots": np.empty(size, np.intp),
            "work": np.empty(7 * size),
            "coefficients": _kernel().ffi.callback("int(double)", update),
        }
        self._terms, self._fields = _structure("Terms", fields)

    def include(self, sources: bool, others: bool) -> None:
        """Choose the terms of u that count: the sources, the others, both or neither."""
        if self._included == (sources, others):
            return
        self._included = sources, others
        self._active.clear()
        for term, points in self._points.items():
            counts = not term.nonlinear or (sources if term.is_source else others)
            self._scales[points] = term.coefficient.scale * counts
            if counts and term in self._varying:
                self._active.append(self._varying[term])

    def _require(self, time: float, status: int) -> None:
        """Raise what a status of the compiled code stands for."""
        if self._raised:
            raise self._raised.pop()
        if not status:
            return
        point = self._terms.faulty
        if point < 0:
            raise StepTooLong(_FAILURES[status])
        term, points = next(item for item in self._points.items() if point < item[1].stop)
        try:
            term.coefficient.explain(time, point - points.start, self._terms.faulty_u)
        except InputError as error:
            if not term.nonlinear:
                raise
            # A trial may take u where a coefficient is invalid, though the solution stays away.
            raise StepTooLong(str(error).rstrip(".")) from None
        raise StepTooLong(NOT_FINITE)

    def evaluate(self, time: float, state: np.ndarray) -> None:
        """Bring the coefficients to a time and a state."""
        self._require(time, self._lib.evaluate(self._terms, time, self._pointer(state.copy())))

    def solve(
        self, stage: tuple[float, ...], load: np.ndarray, history: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """The state x whose time derivative is `shift x - history`.

        `stage` has the fields of a `Stage` of `newton.h`. It raises StepTooLong if there is none.
        """
        state = guess.copy()
        arrays = map(self._pointer, (load, history, state))
        self._require(stage[0], self._lib.newton(self._terms, [stage], *arrays))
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
        readings = np.empty(self._terms.sensors)
        arrays = map(self._pointer, (state, time_derivative, readings))
        self._lib.read_sensors(self._terms, pull, *arrays)
        return readings

    def uniform_steps(
        self, grid: Grid, recurrence: Recurrence, initial: np.ndarray, last_step: float
    ) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """A run on a grid with every term implicit, which takes the history from `recurrence`.

        The function returned takes the next steps. From their times, loads, rho and `rho ambient`,
        it gives their states and the terms' part of their readings.
        """
        ffi = _kernel().ffi
        fields = {
            "terms": self._terms,
            "first": list(weights(1, 3, grid.scheme) / grid.step),
            "last_step": last_step,
            "initial": initial.copy(),
            "recent": np.tile(initial, 3),
        }
        run, pointers = _structure("Run", fields)
        function = ffi.addressof(self._lib, "uniform_step")
        addresses = tuple(int(ffi.cast("intptr_t", pointer)) for pointer in (function, run))

        def advance(
            times: np.ndarray, loads: np.ndarray, rho: np.ndarray, pulls: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            readings = np.empty((times.size, self._terms.sensors))
            pointers["rows"] = [self._pointer(rows) for rows in (times, pulls, readings)]
            run.times, run.pulls, run.readings = pointers["rows"]
            self.include(sources=True, others=True)
            states = recurrence.advance(loads, rho, solver=addresses)
            if len(states) < times.size:
                time = float(times[len(states)])
                with naming_time(lambda: time):
                    self._require(time, run.status)
            return states, readings

        return advance


def _structure(name: str, fields: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A C structure with these fields; and its pointers, which must live as long as it does."""
    kernel = _kernel()
    pointers = {
        key: kernel.pointer(value) if isinstance(value, np.ndarray) else value
        for key, value in fields.items()
    }
    return kernel.ffi.new(f"{name} *", pointers), pointers
