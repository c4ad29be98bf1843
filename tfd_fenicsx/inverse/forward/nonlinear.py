"""The readings and their derivative by free curves, on a hyper-reduced model with terms N(t, u).

The steps are those of `bdf2`, but N is implicit: at a small alpha a lagged source is unstable on
steps of any size that a fit can afford. `stepping.compiled.coupling` solves them.

With `J_n = dN/dy` at step n, the adjoint of `adjoint` becomes

    dg = p . (dF + dN - y drho),    (W^T + diag(rho) + rates - J^T) p = c,

which couples the modes. So each bin of each sensor has a column p of its own.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from ...errors import NumericalError
from ...expressions.coefficient import Coefficient
from ...models.compiled import march_compiled
from ...models.hyperreduction.model import AffineOperator, HyperReducedModel
from ...models.reduced_order import ReducedModel
from ...stepping.compiled.recurrence import CoupledSteps, Recurrence
from ...stepping.grid import Grid
from ...stepping.uniform import Trajectory, blow_up
from ..interruption import stop_if_asked
from .adjoint import Adjoint, Outputs, Variation
from .time_grids import Response, Shifted, interpolation

# Newton's method ends with a relative step below this, and so an error of about its square.
_LAST_STEP = 1e-4


class ImplicitTerms:
    """N on the steps of a grid, as `compiled.NonlinearTerms`. `scales` are each `1 + share`."""

    def __init__(self, model: HyperReducedModel, grid: Grid) -> None:
        self._model = model
        self.coupling = model.coupling(_LAST_STEP)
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
        model = self._model
        times = self.times[part]
        size = loads.shape[1]
        fixed = self.scales[part, None] * model.fixed(times)
        direct = np.empty((times.size, self.coupling.sensors))
        coupled = CoupledSteps(self.coupling, times, self.factors[part], direct)
        states = recurrence.advance(loads + fixed[:, :size], rho, None, derivatives, coupled)
        if len(states) < times.size:
            model.require_tables(time := float(times[len(states)]), self.coupling)
            raise blow_up(time)
        return states, direct + fixed[:, size:]


class _CoupledAdjoint(Adjoint):
    """The adjoint with N. `slopes` are its derivatives by the state, a matrix for each step."""

    def __init__(
        self, model: HyperReducedModel, grid: Grid, rho: np.ndarray, states: np.ndarray
    ) -> None:
        super().__init__(model, grid, rho, states)
        free = model.free
        size = model.initial.size
        terms = ImplicitTerms(model, grid)
        self._slopes = slopes = np.empty((grid.steps, size + terms.coupling.sensors, size))
        rows = zip(terms.times.tolist(), terms.factors, states / terms.scales[:, None], strict=True)
        with np.errstate(all="ignore"):
            for slope, row in zip(slopes, rows, strict=True):
                slope[:] = terms.coupling.slope(*row)
        # The inverses of the steps, from the last on.
        matrices = -slopes[::-1, free, free]
        diagonal = np.arange(model.rates.size)
        shifts = grid.leading_with(model.other_orders) + rho[::-1, None]
        matrices[:, diagonal, diagonal] += shifts + model.rates
        self._inverses = np.linalg.inv(matrices)

    def _push(self, variation: Variation) -> np.ndarray:
        fields = slice(self._model.rates.size, self._model.initial.size)
        return variation.push + np.matvec(self._slopes[:, :, fields], variation.push[:, fields])

    def _through_modes(
        self, seeds: np.ndarray, read: Outputs, loads: list[np.ndarray]
    ) -> np.ndarray:
        model = self._model
        ones = np.ones(self._model.rates.size)
        stacked = np.array(loads)
        found = np.zeros((len(loads), self._grid.steps, len(seeds), len(read.of_state)))
        through_terms = np.hstack([read.of_derivative, read.of_direct])
        sensing = read.of_modes(model) + through_terms @ self._slopes[:, :, model.free]
        recurrence = Recurrence(self._grid, model.other_orders, ones, model.rates, 0 * ones)
        for (row, seed), column in product(enumerate(seeds), range(len(read.of_state))):
            stop_if_asked()
            recurrence.restart()
            backwards = slice(int(np.flatnonzero(seed)[-1]), None, -1)
            c = seed[backwards, None] * sensing[backwards, column]
            p = recurrence.advance(c, self._rho[backwards], self._inverses[-len(c) :])
            found[:, backwards, row, column] = np.vecdot(stacked[:, backwards], p)
        return found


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

    def _exact_level(self, potential: Coefficient) -> None:
        return None

    def refined(self, work: Callable[[float], np.ndarray], refinement: float) -> np.ndarray:
        """A source may outgrow long steps, though the solution is bounded."""
        if refinement < 1:
            with suppress(NumericalError):
                return work(refinement)
        return work(max(refinement, 1))

    def _adjoint(
        self, model: ReducedModel, grid: Grid, rho: np.ndarray, states: np.ndarray
    ) -> Adjoint:
        assert isinstance(model, HyperReducedModel)
        return _CoupledAdjoint(model, grid, rho, states)

    def _variations(
        self,
        curve: int,
        model: ReducedModel,
        potential: Coefficient,
        shifted: Shifted,
        grid: Grid,
        states: np.ndarray,
    ) -> Iterator[Variation]:
        """A curve may also enter through the factors of terms of K."""
        yield from super()._variations(curve, model, potential, shifted, grid, states)
        assert isinstance(model, HyperReducedModel) and isinstance(shifted.model, HyperReducedModel)
        times = grid.times[1:] / grid.rule.as_solved(np.ones(grid.steps + 1))
        push = np.zeros((grid.steps, model.operators.shape[1]))
        for own, other in zip(
            model.varying_operators, shifted.model.varying_operators, strict=True
        ):
            if isinstance(own, AffineOperator) and isinstance(other, AffineOperator):
                slope = (other.factor(t=times) - own.factor(t=times)) / shifted.step
                push += slope[:, None] * states @ own.matrices[0].T
        if push.any():
            yield Variation(curve, push, 0 * times, interpolation(self.nodes, times / self.end))
