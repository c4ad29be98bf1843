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
_COLUMNS = 2048  # keeps an update's operands in cache


class StageWeights(NamedTuple):
    """The weights of a step of one size.

    `changes` is W and `memory` P, each with a last row for r. Then `v <- decay v + absorb D`.
    """

    tableau: ButcherTableau
    size: float
    changes: np.ndarray
    memory: np.ndarray
    decay: np.ndarray
    absorb: np.ndarray

    @classmethod
    def of(
        cls, exponential_sum: ExponentialSum, tableau: ButcherTableau, size: float
    ) -> "StageWeights":
        time_constants, coefficients = exponential_sum
        damping = 1 / (time_constants + DIAGONAL * size)
        series = damping[:, None] * (size * damping[:, None]) ** np.arange(STAGES)
        inverses = (series @ tableau.powers.reshape(STAGES, -1)).reshape(-1, STAGES, STAGES)
        kept = (
            time_constants[:, None] * inverses.sum(axis=2) - size * inverses @ tableau.matrix[:, 0]
        )
        gap = tableau.matrix[-1] - tableau.embedded
        pull = size * damping * coefficients
        changes = np.empty((STAGES + 1, STAGES))
        changes[:-1] = (coefficients @ inverses.reshape(coefficients.size, -1)).reshape(
            STAGES, STAGES
        )
        changes[-1] = pull @ (gap[1:] @ inverses)
        memory = np.vstack([coefficients * kept.T, pull * (gap[0] + kept @ gap[1:])])
        return cls(tableau, size, changes, memory, kept[:, -1:], inverses[:, -1])


class _Memory:
    """The values v of an exponential sum's terms, for each entry of a vector."""

    def __init__(self, exponential_sum: ExponentialSum, size: int) -> None:
        self._exponentials = exponential_sum
        self.values = np.zeros((exponential_sum.time_constants.size, size))
        self._weights: StageWeights | None = None

    def weights(self, tableau: ButcherTableau, size: float) -> StageWeights:
        last = self._weights
        if last is None or last.tableau is not tableau or abs(last.size / size - 1) > _SAME_SIZE:
            last = StageWeights.of(self._exponentials, tableau, size)
            self._weights = last
        return last

    def past(self, weights: StageWeights, start: np.ndarray) -> np.ndarray:
        """What each stage's derivative, and then r, holds before any of the step is known."""
        past = weights.memory @ self.values
        past[:-1] -= weights.changes[0, 0] * start
        return past

    def accept(self, weights: StageWeights, changes: np.ndarray) -> None:
        for start in range(0, changes.shape[1], _COLUMNS):
            columns = slice(start, start + _COLUMNS)
            filtered = self.values[:, columns]
            filtered *= weights.decay
            filtered += weights.absorb @ changes[:, columns]


class TrialStep(NamedTuple):
    """A step that is solved but not yet taken. `residual` is r; the rest is at the step's end.

    `stored` is the reservoirs' r, times their volumes. `sensed` holds the stages' readings before
    any lag, if a sensor has one.
    """

    weights: StageWeights
    changes: np.ndarray
    residual: np.ndarray
    state: np.ndarray
    shift: float
    forcing: Forcing
    readings: np.ndarray
    stored: np.ndarray
    sensed: np.ndarray


class Integrator:
    """A solution on its way: its state, and its exponential terms' values.

    Linear solves have this `accuracy`, and Newton's method ends with a relative `last_step`.
    """

    def __init__(
        self,
        model: Dynamics,
        exponential_sum: ExponentialSum,
        potential: PotentialFunction,
        accuracy: Accuracy,
        last_step: float,
    ) -> None:
        self._model = model
        self._potential = potential
        self._accuracy = accuracy
        self._last_step = last_step
        self._memory = _Memory(exponential_sum, model.initial.size)
        self._storage = _Memory(ExponentialSum(np.zeros(1), np.ones(1)), model.volumes.size)
        # A lag is one more term, whose v is the slope of the lagged reading.
        self._lagging = model.lags > 0
        self._sensed = model.initial_readings
        lags = model.lags[self._lagging]
        self._lags = _Memory(ExponentialSum(lags, np.ones(lags.size)), lags.size)
        # The last slope, and for how long a guess may follow it.
        self._slope = np.zeros(model.initial.size)
        self._trust = 0.0
        self.state = model.initial

    def attempt(self, tableau: ButcherTableau, size: float, times: np.ndarray) -> TrialStep:
        """Solve the stages, whose data is taken at `times`."""
        model = self._model
        state = self.state
        weights = self._memory.weights(tableau, size)
        leading = weights.changes[0, 0]
        rho = self._potential(times)
        if leading + rho.min() < (1 - CANCELLED) * leading:
            raise StepTooLong("the potential is too far below zero")
        forcing_at = model.forcing_function(times)
        past = self._memory.past(weights, state)
        changes = np.zeros((STAGES, state.size))
        sensed = []
        storage_shift = 1 / (DIAGONAL * size)
        for stage, shift in enumerate((leading + rho).tolist()):
            history = -past[stage] - weights.changes[stage] @ changes
            known = Stage(
                shift=shift,
                history=history,
                rho=rho[stage],
                guess=self._guess(weights, stage, changes) if model.iterative else state,
                accuracy=self._accuracy(shift),
                last_step=self._last_step,
                storage_shift=storage_shift,
                stored=-self._stored(weights, stage, changes),
            )
            x, forcing = solve_stage(model, forcing_at(stage, None), known)
            changes[stage] = x - state
            if self._lags.values.size or stage == STAGES - 1:
                derivative = shift * x - history if model.needs_time_derivative else None
                sensed.append(forcing.read(x, derivative))
        residual = past[-1] + weights.changes[-1] @ changes
        stored = self._stored(weights, -1, changes)
        stages = np.array(sensed)
        readings = self._lagged(weights, stages)
        return TrialStep(weights, changes, residual, x, shift, forcing, readings, stored, stages)

    def _stored(self, step: StageWeights, row: int, changes: np.ndarray) -> np.ndarray:
        """The known part of the reservoirs' `volume w'` at a stage; or with row -1, their r."""
        model = self._model
        if not model.volumes.size:
            return model.volumes
        weights = self._storage.weights(step.tableau, step.size)
        past = self._storage.past(weights, reservoirs_in(model, self.state))
        return model.volumes * (past[row] + weights.changes[row] @ reservoirs_in(model, changes))

    def _lagged(self, step: StageWeights, sensed: np.ndarray) -> np.ndarray:
        """The readings at the step's end: `y = value - lag y'`."""
        readings = sensed[-1].copy()
        lagging = self._lagging
        if self._lags.values.size:
            weights = self._lags.weights(step.tableau, step.size)
            changes = (sensed - self._sensed)[:, lagging]
            slopes = weights.decay * self._lags.values + weights.absorb @ changes
            readings[lagging] -= self._model.lags[lagging] * slopes.diagonal()
        return readings

    def _guess(self, weights: StageWeights, stage: int, changes: np.ndarray) -> np.ndarray:
        if stage:
            return self.state + weights.tableau.predictors[stage] @ changes
        if not weights.tableau.matrix[0, 0]:  # an opening: the last slope says nothing
            return self.state
        return self.state + min(weights.tableau.nodes[0] * weights.size, self._trust) * self._slope

    def error(self, trial: TrialStep) -> np.ndarray:
        """The error that the step just attempted leaves in the state, by the embedded method."""
        load = (trial.forcing.mass or self._model.mass)(trial.residual)
        if trial.stored.size:
            load[-trial.stored.size :] += trial.stored
        return trial.forcing.solve(trial.shift, load, np.zeros(load.size), _ESTIMATE_ACCURACY)

    def accept(self, trial: TrialStep) -> None:
        weights = trial.weights
        self._memory.accept(weights, trial.changes)
        for memory, changes in (
            (self._storage, reservoirs_in(self._model, trial.changes)),
            (self._lags, (trial.sensed - self._sensed)[:, self._lagging]),
        ):
            if changes.size:
                memory.accept(memory.weights(weights.tableau, weights.size), changes)
        self._sensed = trial.sensed[-1]
        # From the last two stages, so that a jump at the step's start stays out of it.
        span = weights.size * (1 - weights.tableau.nodes[-2])
        self._slope = (trial.changes[-1] - trial.changes[-2]) / span
        self.state = trial.state
        self._trust = weights.size
