"""The readings and their derivative by the potential, on a model with sampled terms N(t, u).

The steps are those of `bdf2`, but N is implicit: at a small alpha a lagged source is unstable on
steps of any size that a fit can afford. `stepping.compiled.coupling` solves them.

With `J_n = dN/dy` at step n, the adjoint of `adjoint` becomes

    dg / d rho_n = -p_n . y_n,    (W^T + diag(rho) + rates - J^T) p = c,

which couples the modes. So each bin of each sensor has a column p of its own.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np

from ...errors import NumericalError
from ...models.compiled import march_compiled
from ...models.hyperreduction.model import HyperReducedModel
from ...models.reduced_order import ReducedModel
from ...stepping.compiled.recurrence import CoupledSteps, Recurrence
from ...stepping.grid import Grid
from ...stepping.uniform import Trajectory, blow_up
from ..interruption import stop_if_asked
from .time_grids import Potential, Response

# Newton's method ends with a relative step below this, and so an error of about its square.
_LAST_STEP = 1e-4


class ImplicitTerms:
    """N on the steps of a grid, as `compiled.NonlinearTerms`. `scales` are each `1 + share`."""

    def __init__(self, model: HyperReducedModel, grid: Grid) -> None:
        self._model, self.coupling = model, model.coupling(_LAST_STEP)
        self.scales = grid.rule.as_solved(np.ones(grid.steps + 1))
        self.times = grid.times[1:] / self.scales
        self.factors = model.operator_factors(self.times)

    def __call__(
        self,
        recurrence: Recurrence,
        part: slice,
        loads: np.ndarray,
        rho: np.ndarray,
        derivatives: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        model, times, size = self._model, self.times[part], loads.shape[1]
        fixed = self.scales[part, None] * model.fixed(times)
        direct = np.empty((times.size, self.coupling.sensors))
        coupled = CoupledSteps(self.coupling, times, self.factors[part], direct)
        states = recurrence.advance(loads + fixed[:, :size], rho, None, derivatives, coupled)
        if len(states) < times.size:
            model.require_tables(time := float(times[len(states)]), self.coupling)
            raise blow_up(time)
        return states, direct + fixed[:, size:]


class _Tangent:
    """The steps, linearised about the `states` that they solved for. A row for each step.

    `inverses_backwards` are those of the steps' matrices, the last first, and `sensing` the
    readings' derivatives by the modes.
    """

    def __init__(
        self, model: HyperReducedModel, grid: Grid, rho: np.ndarray, states: np.ndarray
    ) -> None:
        free, size, terms = model.free, model.initial.size, ImplicitTerms(model, grid)
        self.modes = states[:, free]
        slopes = np.empty((grid.steps, size + terms.coupling.sensors, model.rates.size))
        rows = zip(terms.times.tolist(), terms.factors, states / terms.scales[:, None], strict=True)
        with np.errstate(all="ignore"):
            for slope, row in zip(slopes, rows, strict=True):
                slope[:] = terms.coupling.slope(*row)[:, free]
        self.sensing = model.mode_outputs + model.derivative_outputs @ slopes[:, :size]
        self.sensing += slopes[:, size:]
        matrices, diagonal = -slopes[::-1, free], np.arange(model.rates.size)
        shifts = grid.leading_with(model.other_orders) + rho[::-1, None]
        matrices[:, diagonal, diagonal] += shifts + model.rates
        self.inverses_backwards = np.linalg.inv(matrices)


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
        terms = ImplicitTerms(model, grid) if isinstance(model, HyperReducedModel) else None
        return march_compiled(model, grid, rho, factors, keep=keep, nonlinear=terms).whole()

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
