"""Diagonally implicit Runge-Kutta steps (ESDIRK and SDIRK), and their Butcher tableaux.

Both are of order 4 with an embedded method of order 3, L-stable and stiffly accurate, and have five
implicit stages with 1/4 on the diagonal. So each stage is one solve with the same `s M + K`.

Let A be a tableau's implicit part, a its first column, and D the stages' changes from u_n. The
term `l v' + v = u'` has the stages

    V = (l + h A)^-1 ((l - h a) v_n + D).

So the derivative `sum_k m_k V_k` is `W D + P v_n`, with W lower triangular, and stage i solves

    ((W_ii + rho_i) M + K) U_i = F_i + M (W_ii u_n - sum_{j<i} W_ij D_j - (P v_n)_i).

The embedded method would leave each `l v - u` different by `h (b - b') . V`. That changes the
derivative by some r, and so the solution by `((W_ii + rho) M + K)^-1 M r`: the step's error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .exponential_sum import ExponentialSum
from .history import COLUMNS
from .interface import Accuracy, Dynamics, Forcing, Stage, StepTooLong, reservoirs_in
from .newton import solve_stage

STAGES = 5
DIAGONAL = 0.25


@dataclass(frozen=True, eq=False)
class ButcherTableau:
    """Column 0 is for the slope at the step's start, and the last row holds the weights."""

    matrix: np.ndarray
    embedded: np.ndarray

    @classmethod
    def of(cls, below: list[list[float]], embedded: list[float]) -> "ButcherTableau":
        """A tableau from its entries left of the diagonal."""
        rows = [[*row, DIAGONAL, *[0.0] * (STAGES - len(row))] for row in below]
        return cls(np.array(rows), np.array(embedded))

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.r_[self.matrix[:-1].sum(axis=1), 1.0]

    @cached_property
    def powers(self) -> np.ndarray:
        """The powers of -N, the implicit part less its diagonal. The next one is zero."""
        negative = -np.tril(self.matrix[:, 1:], -1)
        return np.array([np.linalg.matrix_power(negative, power) for power in range(STAGES)])

    @cached_property
    def predictors(self) -> np.ndarray:
        """Row i guesses stage i's change by the parabola through 0 and the two nearest stages."""
        rows = np.zeros((STAGES, STAGES))
        for stage, node in enumerate(self.nodes[1:], 1):
            near = np.argsort(abs(self.nodes[:stage] - node))[:2]
            powers = np.arange(1, near.size + 1)
            rows[stage, near] = np.linalg.solve(self.nodes[near] ** powers[:, None], node**powers)
        return rows


# The implicit half of Kennedy and Carpenter's ARK4(3)6L[2]SA (Appl. Numer. Math. 44, 2003). Its
# stages are of order 2. A fractional equation is stiff at every step size, which limits a method to
# the order of its stages plus 1 + alpha: here that is 3 + alpha.
ESDIRK4 = ButcherTableau.of(
    [
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ],
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ],
)

# At t = 0 and at a jump there is no slope to start from. Hairer and Wanner's SDIRK4 (Solving
# Ordinary Differential Equations II, section IV.6) needs none, and takes the first step there.
SDIRK4 = ButcherTableau.of(
    [
        [0],
        [0, 1 / 2],
        [0, 17 / 50, -1 / 25],
        [0, 371 / 1360, -137 / 2720, 15 / 544],
        [0, 25 / 24, -49 / 48, 125 / 16, -85 / 12],
    ],
    [0, 59 / 48, -17 / 96, 225 / 32, -85 / 12, 0],
)


# rho at an array of times.
type PotentialFunction = Callable[[np.ndarray], np.ndarray]

# Sizes that differ by this little, relatively, share their weights.
_SAME_SIZE = 1e-11
# A negative potential may cancel this share of a stage's shift, which keeps its matrix definite.
CANCELLED = 0.9
# An estimate needs no more than its first digits.
_ESTIMATE_ACCURACY = 1e-3


class _Memory:
    """The `values` v of an exponential sum's terms, with a column for each entry of a vector.

    After `prepare`, `coupling` is W, with a last row for r, and a step with the changes D leaves
    the values `decay v + absorb D`.
    """

    def __init__(self, exponentials: ExponentialSum, size: int) -> None:
        self._exponentials = exponentials
        self.values = np.zeros((exponentials.time_constants.size, size))
        self._tableau: ButcherTableau | None = None
        self._size = np.nan

    def prepare(self, tableau: ButcherTableau, size: float) -> np.ndarray:
        """Set up a step. Returns `P v`, with a row for each stage and a last one for r."""
        if tableau is not self._tableau or abs(self._size / size - 1) > _SAME_SIZE:
            self._set_weights(tableau, size)
        return self._from_values @ self.values

    def _set_weights(self, tableau: ButcherTableau, size: float) -> None:
        self._tableau = tableau
        self._size = size
        lags, coefficients = self._exponentials
        # Each term's `(l + h A)^-1`, by the Neumann series, which ends since A is triangular.
        damping = 1 / (lags + DIAGONAL * size)
        series = damping[:, None] * (size * damping[:, None]) ** np.arange(STAGES)
        flat = series @ tableau.powers.reshape(STAGES, -1)
        inverses = flat.reshape(-1, STAGES, STAGES)
        kept = lags[:, None] * inverses.sum(axis=2) - size * inverses @ tableau.matrix[:, 0]
        gap = tableau.matrix[-1] - tableau.embedded
        pull = size * damping * coefficients
        of_stages = (coefficients @ flat).reshape(STAGES, STAGES)
        self.coupling = np.vstack([of_stages, pull @ (gap[1:] @ inverses)])
        self._from_values = np.vstack([coefficients * kept.T, pull * (gap[0] + kept @ gap[1:])])
        self.decay = kept[:, -1:]
        self.absorb = inverses[:, -1]

    def accept(self, changes: np.ndarray) -> None:
        for start in range(0, changes.shape[1], COLUMNS):
            columns = slice(start, start + COLUMNS)
            values = self.values[:, columns]
            values *= self.decay
            values += self.absorb @ changes[:, columns]


class TrialStep(NamedTuple):
    """A step that is solved but not yet taken.

    Attributes:
        state, shift, forcing, readings: those at the step's end.
        changes: D, with a row for each stage.
        sensed: each stage's readings before any lag; only the last stage's if no sensor has one.
        residual, storage_residual: r of the state, and of the reservoirs' `volume w'`.
    """

    state: np.ndarray
    shift: float
    forcing: Forcing
    readings: np.ndarray
    changes: np.ndarray
    sensed: np.ndarray
    residual: np.ndarray
    storage_residual: np.ndarray


class Integrator:
    """A solution on its way. `error` and `accept` are for the step that was attempted last.

    Linear solves have this `accuracy`, and Newton's method ends with a relative `last_step`.
    """

    def __init__(
        self,
        model: Dynamics,
        exponentials: ExponentialSum,
        potential: PotentialFunction,
        accuracy: Accuracy,
        last_step: float,
    ) -> None:
        self._model = model
        self._potential = potential
        self._accuracy = accuracy
        self._last_step = last_step
        self.state = model.initial
        self._memory = _Memory(exponentials, model.initial.size)
        # A reservoir's first derivative is a term with no time constant.
        self._storage = _Memory(ExponentialSum(np.zeros(1), np.ones(1)), model.volumes.size)
        # A sensor's lag is one more term, whose v is the slope of the lagged reading.
        self._lagging = np.flatnonzero(model.lags > 0)
        lags = model.lags[self._lagging]
        self._lags = _Memory(ExponentialSum(lags, np.ones(lags.size)), lags.size)
        self._sensed = model.initial_readings

    def attempt(self, tableau: ButcherTableau, size: float, times: np.ndarray) -> TrialStep:
        """Solve the stages, whose data is taken at `times`."""
        model = self._model
        start = self.state
        self._tableau = tableau
        self._size = size
        past = self._memory.prepare(tableau, size)
        coupling = self._memory.coupling
        leading = coupling[0, 0]
        rho = self._potential(times)
        if rho.min() < -CANCELLED * leading:
            raise StepTooLong("the potential is too far below zero")
        force = model.forcing_function(times)
        changes = np.zeros((STAGES, start.size))
        anchor = leading * start
        sensed = []
        for index, shift in enumerate((leading + rho).tolist()):
            stage = Stage(
                shift=shift,
                history=anchor - past[index] - coupling[index] @ changes,
                rho=rho[index],
                guess=start + tableau.predictors[index] @ changes if model.iterative else start,
                accuracy=self._accuracy(shift),
                last_step=self._last_step,
                storage_shift=1 / (DIAGONAL * size),
                stored=self._stored(index, changes),
            )
            x, forcing = solve_stage(model, force(index, None), stage)
            changes[index] = x - start
            if self._lagging.size or index == STAGES - 1:
                derivative = shift * x - stage.history if model.needs_time_derivative else None
                sensed.append(forcing.read(x, derivative))
        residual = past[-1] + coupling[-1] @ changes
        stored = -self._stored(STAGES, changes)
        rows = np.array(sensed)
        return TrialStep(x, shift, forcing, self._lagged(rows), changes, rows, residual, stored)

    def _stored(self, index: int, changes: np.ndarray) -> np.ndarray:
        """The `stored` of a `Stage`, from the earlier ones; or after the last stage, minus r."""
        model = self._model
        if not model.volumes.size:
            return model.volumes
        known = self._storage.prepare(self._tableau, self._size)[index]
        known += self._storage.coupling[index] @ reservoirs_in(model, changes)
        if index < STAGES:
            known -= reservoirs_in(model, self.state) / (DIAGONAL * self._size)
        return -model.volumes * known

    def _lagged(self, sensed: np.ndarray) -> np.ndarray:
        """The readings at the step's end: `y = value - lag y'`."""
        readings = sensed[-1].copy()
        lagging = self._lagging
        if lagging.size:
            lags = self._lags
            lags.prepare(self._tableau, self._size)
            slopes = lags.decay * lags.values + lags.absorb @ (sensed - self._sensed)[:, lagging]
            readings[lagging] -= self._model.lags[lagging] * slopes.diagonal()
        return readings

    def error(self, trial: TrialStep) -> np.ndarray:
        """The error that the step leaves in the state, by the embedded method."""
        load = (trial.forcing.mass or self._model.mass)(trial.residual)
        reservoirs_in(self._model, load)[:] += trial.storage_residual
        return trial.forcing.solve(trial.shift, load, np.zeros(load.size), _ESTIMATE_ACCURACY)

    def accept(self, trial: TrialStep) -> None:
        self._memory.accept(trial.changes)
        self._storage.accept(reservoirs_in(self._model, trial.changes))
        self._lags.accept((trial.sensed - self._sensed)[:, self._lagging])
        self._sensed = trial.sensed[-1]
        self.state = trial.state
