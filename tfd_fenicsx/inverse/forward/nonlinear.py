"""The readings and their derivative by the potential, on a model with sampled terms N(t, u).

The steps are those of `bdf2`, but N is implicit: at a small alpha a lagged source is unstable on
steps of any size that a fit can afford. The first step solves for `x = u_1 + share u_0` (see
`stepping.convolution`), and takes `N(u_1) + share N(u_0)` as `(1 + share) N(x / (1 + share))`.

With `J_n = dN/dy` at step n, the adjoint of `adjoint` becomes

    dg / d rho_n = -p_n . y_n,    (W^T + diag(rho) + rates - J^T) p = c,

which couples the modes. So each bin of each sensor has a column p of its own.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ...errors import NumericalError
from ...expressions.coefficient import Coefficient
from ...expressions.table import Table
from ...models.hyperreduction.model import HyperReducedModel
from ...models.reduced_order import ReducedModel
from ...stepping.grid import Grid
from ...stepping.recurrence import Recurrence
from ...stepping.uniform import Step, Trajectory, march
from ..interruption import stop_if_asked
from .time_grids import Potential, Response

# Newton's method ends with a relative step below this, and so an error of about its square.
_LAST_STEP = 1e-4


class _Implicit:
    """Solves each step with N, and keeps N's part of the readings."""

    def __init__(self, model: HyperReducedModel, grid: Grid, rho: np.ndarray) -> None:
        self._model, self._times, self._rho = model, grid.times.tolist(), rho.tolist()
        self._recent = [model.initial]
        self.direct = np.zeros((grid.steps + 1, model.initial_readings.size))

    def __call__(self, step: Step) -> tuple[float, np.ndarray]:
        rho, scale, recent = self._rho[step.n - 1], 1 + step.correction, self._recent
        terms_at = self._model.terms_at(self._times[step.n] / scale)
        shift, load = step.leading + rho, step.load / scale
        try:
            guess = 3 * (recent[-1] - recent[-2]) + recent[-3] if step.n > 4 else recent[-1]
            state, direct = terms_at.newton_solve(shift, load, guess, _LAST_STEP)
        except FloatingPointError:  # the guess may have left the domain of f
            state, direct = terms_at.newton_solve(shift, load, recent[-1], _LAST_STEP)
        self._recent, self.direct[step.n] = [*recent[-2:], state], scale * direct
        return rho, scale * state


class _Tangent:
    """The steps, linearised about the `states` that they solved for. A row for each step.

    `inverses_backwards` are those of the steps' matrices, the last first, and `sensing` the
    readings' derivatives by the modes.
    """

    def __init__(
        self, model: HyperReducedModel, grid: Grid, rho: np.ndarray, states: np.ndarray
    ) -> None:
        free, size = model.free, model.initial.size
        self.modes = states[:, free]
        self.inverses_backwards = np.empty((grid.steps, model.rates.size, model.rates.size))
        self.sensing = np.tile(model.mode_outputs, (grid.steps, 1, 1))
        leading = grid.leading_with(model.other_orders)
        for row, state in enumerate(states):
            scale = 1 + grid.rule.correction(row + 1)
            slope = model.terms_at(grid.times[row + 1] / scale).linearised(state / scale)[1]
            matrix = np.diag(leading + rho[row] + model.rates)
            if slope is not None:
                matrix -= slope[free, free]
                self.sensing[row] += (
                    model.derivative_outputs @ slope[:size, free] + slope[size:, free]
                )
            self.inverses_backwards[-1 - row] = np.linalg.inv(matrix)


class NonlinearResponse(Response):
    """For `HyperReducedModel`s. A step with no solution raises NumericalError."""

    def _march(
        self,
        model: ReducedModel,
        grid: Grid,
        rho: np.ndarray,
        factors: np.ndarray,
        keep: Collection[int] = (),
    ) -> Trajectory:
        if not isinstance(model, HyperReducedModel):
            return super()._march(model, grid, rho, factors, keep)
        columns = (Table("factor", grid.times, column) for column in factors.T)
        linear = replace(
            model.linear, factors=tuple(Coefficient.of_tree("factor", (c, "t")) for c in columns)
        )
        steps = _Implicit(model, grid, rho)
        path = march(linear, grid, steps, keep=keep).whole()
        return replace(path, readings=path.readings + steps.direct)

    def _exact_level(self, potential: Potential, alpha: float) -> None:
        return None

    def readings(
        self, model: ReducedModel, potential: Potential, alpha: float, refinement: float = 1
    ) -> np.ndarray:
        return _refined(partial(super().readings, model, potential, alpha), refinement)

    def jacobian(
        self, model: ReducedModel, rho: np.ndarray, alpha: float, refinement: float = 1
    ) -> np.ndarray:
        return _refined(partial(self._jacobian, model, rho, alpha), refinement)

    def _jacobian(
        self, model: ReducedModel, rho: np.ndarray, alpha: float, refinement: float
    ) -> np.ndarray:
        assert isinstance(model, HyperReducedModel)
        jacobian, groups = np.zeros((self.bins.size, rho.size)), self.bins.groups()
        for level, grid in self._grids(alpha, refinement):
            path = self.path(model, rho, grid, range(grid.steps + 1))
            states = grid.rule.as_solved(np.array(list(path.states.values())))
            tangent = _Tangent(model, grid, path.potential, states)
            # A flux through a Dirichlet boundary holds rho times the prescribed fields as well.
            local = states[:, model.prescribed] @ model.derivative_outputs[:, model.prescribed].T
            for sensors, average in groups:
                seeds = (average[:, level.samples] @ level.to_samples).toarray()[:, 1:]
                for index, sensor in product(np.flatnonzero(seeds.any(axis=1)), sensors):
                    steps = _by_step(model, grid, path.potential, tangent, seeds[index], sensor)
                    steps += seeds[index] * local[:, sensor]
                    jacobian[self.bins.rows[sensor].start + index] += steps @ level.to_steps
        return jacobian / self.end**alpha


def _refined(work: Callable[[float], np.ndarray], refinement: float) -> np.ndarray:
    """A source may outgrow long steps, though the solution is bounded."""
    if refinement < 1:
        with suppress(NumericalError):
            return work(refinement)
    return work(max(refinement, 1))


def _by_step(
    model: HyperReducedModel,
    grid: Grid,
    rho: np.ndarray,
    tangent: _Tangent,
    seed: np.ndarray,
    sensor: int,
) -> np.ndarray:
    """The derivatives of one bin by rho at each step. `seed` holds its weights of the steps."""
    stop_if_asked()
    backwards = slice(int(np.flatnonzero(seed)[-1]), None, -1)
    ones, loads = (
        np.ones(model.rates.size),
        seed[backwards, None] * tangent.sensing[backwards, sensor],
    )
    recurrence = Recurrence(grid, model.other_orders, ones, model.rates, 0 * ones)
    p = recurrence.advance(loads, rho[backwards], tangent.inverses_backwards[-len(loads) :])
    steps = np.zeros(seed.size)
    steps[backwards] = -np.einsum("ij,ij->i", p, tangent.modes[backwards])
    return steps
