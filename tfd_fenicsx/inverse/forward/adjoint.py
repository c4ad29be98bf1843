"""The derivative of the readings by a change of each step's equation, from the scheme's adjoint.

A mode of rate lambda solves `(W + diag(rho) + lambda) y = F`, with W the lower triangular Toeplitz
matrix of the scheme's weights. For a bin `g = c . y` of its values at the steps,

    dg = p . (dF - y drho),    (W^T + diag(rho) + lambda) p = c.

`W^T` is W with time reversed, so p comes from the same recurrence, run from the last step to the
first. One run for each bin serves all the modes, sensors and curves.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from ...models.coupled import CoupledModel
from ...models.reduced_order import ReducedModel
from ...models.reduction.error_estimate import ShiftRange
from ...problem.derivative import Orders
from ...stepping.compiled.dense import DenseTerms
from ...stepping.compiled.recurrence import Recurrence, time_derivative
from ...stepping.grid import Grid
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


@dataclass(frozen=True, eq=False)
class Variation:
    """What a unit change of one `curve` at a step does to that step, at a fixed state.

    Attributes:
        push: of shape (steps, size + sensors): the change of the load, and then of the readings.
        rho: the change of the potential.
        to_steps: takes a change at the curve's nodes to one at the steps.
    """

    curve: int
    push: np.ndarray
    rho: np.ndarray
    to_steps: sparse.csr_array


class Outputs(NamedTuple):
    """What the adjoint differentiates. Each array has a row for every such quantity.

    It is a sum of parts of the state, of its time derivative, and of what sensors read directly.
    """

    of_state: np.ndarray
    of_derivative: np.ndarray
    of_direct: np.ndarray

    @classmethod
    def sensors(cls, model: ReducedModel, chosen: list[int]) -> "Outputs":
        direct = np.eye(len(model.outputs))[chosen]
        return cls(model.outputs[chosen], model.derivative_outputs[chosen], direct)

    @classmethod
    def state(cls, model: ReducedModel) -> "Outputs":
        size = model.initial.size
        return cls(np.eye(size), np.zeros((size, size)), np.zeros((size, len(model.outputs))))

    def of_modes(self, model: ReducedModel) -> np.ndarray:
        """As `ReducedModel.mode_outputs`."""
        return self.of_state[:, model.free] - self.of_derivative[:, model.free] * model.rates


class Adjoint:
    """The adjoint of a linear model, about the `states` that its steps solved for."""

    def __init__(
        self, model: ReducedModel, grid: Grid, rho: np.ndarray, states: np.ndarray
    ) -> None:
        self._model = model
        self._grid = grid
        self._rho = rho
        self._states = states

    def _push(self, variation: Variation) -> np.ndarray:
        """The push, with what the change of the prescribed fields adds to it."""
        return variation.push

    def by_step(self, seeds: np.ndarray, read: Outputs, varied: list[Variation]) -> np.ndarray:
        """The bins' derivatives, of shape (variations, steps, bins, outputs).

        `seeds` holds c, in the shape (bins, steps).
        """
        model = self._model
        states = self._states
        size = self._model.initial.size
        free = model.free
        prescribed = model.prescribed
        pushes = list(map(self._push, varied))
        loads = [
            p[:, free] - v.rho[:, None] * states[:, free]
            for v, p in zip(varied, pushes, strict=True)
        ]
        found = self._through_modes(seeds, read, loads)
        # A sensor also reads the prescribed fields; and one of a flux, the time derivatives.
        outputs = read.of_state
        of_derivatives = read.of_derivative
        for total, variation, push in zip(found, varied, pushes, strict=True):
            fields = push[:, prescribed.start : size]
            of_fields = of_derivatives[:, prescribed].T
            direct = push[:, size:] @ read.of_direct.T + push[:, free] @ of_derivatives[:, free].T
            direct += fields @ outputs[:, prescribed].T
            direct += variation.rho[:, None] * states[:, prescribed] @ of_fields
            if direct.any():
                total += seeds.T[:, :, None] * direct[:, None]
            if (inertial := fields @ of_fields).any():
                total += self._differentiated(seeds)[:, :, None] * inertial[:, None]
        return found

    def _differentiated(self, seeds: np.ndarray) -> np.ndarray:
        """`(W^T + diag(rho)) c`, with a column for each bin."""
        backwards = np.pad(seeds.T[::-1], ((1, 0), (0, 0)))
        return time_derivative(self._grid, self._model.other_orders, backwards, self._rho[::-1])[
            ::-1
        ]

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        return interpolative_decomposition(model.rates, self._grid, self._rho, model.other_orders)

    def _through_modes(
        self, seeds: np.ndarray, read: Outputs, loads: list[np.ndarray]
    ) -> np.ndarray:
        """`p . load`, as `by_step` gives it. Each of `loads` has the shape (steps, modes)."""
        model = self._model
        steps = self._grid.steps
        (rates, mixing) = self._decomposition
        outputs = read.of_modes(model).T
        ones = np.ones(rates.size)
        effects = np.concatenate([(mixing * load[::-1, None]) @ outputs for load in loads], axis=2)
        found = np.zeros((steps, len(seeds), effects.shape[2]))
        backwards = self._rho[::-1].copy()
        recurrence = Recurrence(self._grid, model.other_orders, ones, rates, 0 * ones)
        for index, seed in enumerate(seeds[:, ::-1]):
            stop_if_asked()
            recurrence.restart()
            first = int(np.argmax(seed != 0))  # p is zero after the last step that the bin reads
            p = recurrence.advance(np.outer(seed[first:], ones), backwards[first:])
            found[first:, index] = (p[:, None] @ effects[first:])[:, 0]
        return np.moveaxis(found[::-1].reshape(steps, len(seeds), len(loads), -1), 2, 0)


class DenseAdjoint(Adjoint):
    """The adjoint of a `CoupledModel`, with a run for each bin of each sensor:

    dg = p . (dF - M x drho),    ((W^T + diag(rho)) M^T + W_1^T diag(storage) + K^T) p = c.
    """

    def by_step(self, seeds: np.ndarray, read: Outputs, varied: list[Variation]) -> np.ndarray:
        model = self._model
        states = self._states
        size = self._model.initial.size
        assert isinstance(model, CoupledModel)
        inertia = states @ model.mass_matrix.T
        differentiated = self._differentiated(seeds).T
        loads = np.array([v.push[:, :size] - v.rho[:, None] * inertia for v in varied])
        of_derivatives = states @ read.of_derivative.T
        direct = [
            v.push[:, size:] @ read.of_direct.T + v.rho[:, None] * of_derivatives for v in varied
        ]
        found = seeds.T[:, :, None] * np.array(direct)[:, :, None]
        recurrence, inverses = self._transposed
        for (row, seed), column in product(enumerate(seeds), range(len(read.of_state))):
            stop_if_asked()
            recurrence.restart()
            backwards = slice(int(np.flatnonzero(seed)[-1]), None, -1)
            c = np.outer(seed[backwards], read.of_state[column])
            c += np.outer(differentiated[row, backwards], read.of_derivative[column])
            p = recurrence.advance(c, self._rho[backwards], inverses[-len(c) :])
            found[:, backwards, row, column] += np.vecdot(loads[:, backwards], p)
        return found

    @cached_property
    def _transposed(self) -> tuple[Recurrence, np.ndarray]:
        """The recurrence of p, and the inverses of the steps' matrices from the last on."""
        model = self._model
        grid = self._grid
        assert isinstance(model, CoupledModel)
        dense = DenseTerms(grid, model.mass_matrix.T, model.stiffness_matrix.T, model.storage)
        levels, places = np.unique(self._rho[::-1], return_inverse=True)
        matrices = (grid.leading_with(model.other_orders) + levels)[
            :, None, None
        ] * model.mass_matrix
        matrices += model.stiffness_matrix + np.diag(dense.leading * model.storage)
        start = np.zeros(model.initial.size)
        recurrence = Recurrence(grid, model.other_orders, *model.diagonals, start, dense=dense)
        return recurrence, np.linalg.inv(matrices)[places]
