# mypy: ignore-errors
"""Nonlinear least squares in a few unknowns, within their bounds.

It minimises `|whitened residual|^2 + |z|^2`, where z holds each measured unknown's distance from
its stated value, in its errors. The trust region is a box, so it and the bounds are one constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....inverse.fit.unknowns import LONGEST_STEP, Unknowns
from ..noise.covariance import Noise
from .finite_differences import Derivatives, ExactDerivatives, Predictor, try_predict
from .gauss_newton import MOST_ITERATIONS, Trial, gauss_newton

_CONVERGED = 0.02  # the length of the last step, in standard deviations
# An unknown whose longest step is worth less than this many standard deviations is fading out.
# To follow it further leads to values at which the model shows only its rounding.
FADING = 0.1
_PIVOTS_PER_UNKNOWN = 5  # two or three suffice, unless rounding makes them cycle

# Is told of each iterate: its numbers, and its readings.
type Report = Callable[[np.ndarray, np.ndarray], object]


@dataclass(frozen=True, eq=False)
class Minimum:
    """The end of a minimisation of the sum `squares`. `derivatives` are at most one step old."""

    numbers: np.ndarray
    readings: np.ndarray
    squares: float
    derivatives: Derivatives
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A problem to minimise. `coarse`, if given, stands in for `predict` in the derivatives."""

    predict: Predictor
    unknowns: Unknowns
    noise: Noise
    coarse: Predictor | None = None
    exact: ExactDerivatives | None = None

    def residual(self, readings: np.ndarray) -> np.ndarray:
        """The whitened residual of the bins."""
        return self.noise.white(self.noise.observations.values - readings)

    def squares(self, numbers: np.ndarray, readings: np.ndarray | None) -> float:
        if readings is None:
            return np.inf
        unknowns = self.unknowns
        off = (unknowns.theta(numbers) - unknowns.start) / unknowns.errors
        with np.errstate(over="ignore"):
            return float((self.residual(readings) ** 2).sum() + off @ off)

    def solve(
        self, numbers: np.ndarray, most: int = MOST_ITERATIONS, report: Report | None = None
    ) -> Minimum:
        state = _Minimisation(self, numbers, report)
        converged = gauss_newton(state.linearise, max(most, 1))
        return Minimum(
            state.numbers, state.readings, state.squares, state.slopes, state.iterations, converged
        )


class _Minimisation:
    """The iterate of one minimisation, and the `Subproblem` there."""

    def __init__(self, problem: LeastSquares, numbers: np.ndarray, report: Report | None) -> None:
        self._problem = problem
        self._report = report
        self.iterations = 0
        self.numbers = numbers
        self.readings = problem.predict(numbers)
        self.squares = problem.squares(numbers, self.readings)

    def linearise(self) -> "_Minimisation":
        problem = self._problem
        unknowns = self._problem.unknowns
        noise = self._problem.noise
        self.iterations += 1
        self.slopes = Derivatives.of(
            problem.coarse or problem.predict, unknowns, self.numbers, noise, problem.exact
        )
        self._theta = unknowns.theta(self.numbers)
        basis, self._triangle = np.linalg.qr(stacked_derivatives(self.slopes, noise))
        target = np.r_[problem.residual(self.readings), -self.slopes.standardised(self._theta)]
        self._target = basis.T @ target
        # If the misfit exceeds the noise, so do the true standard deviations.
        self._variance = max(self.squares / noise.bins.size, 1)
        return self

    @property
    def solved(self) -> bool:
        return not self._theta.size or self._step(LONGEST_STEP)[1] <= _CONVERGED**2 * self._variance

    def _step(self, radius: float) -> tuple[np.ndarray, float]:
        """The best change of theta within `radius`, and the fall in the squares it promises."""
        step = within_box(self._triangle, self._target, *self.slopes.room(self._theta, radius))
        change = self._triangle @ step
        return self.slopes.widths * step, float(change @ (2 * self._target - change))

    def try_step(self, radius: float) -> Trial:
        problem = self._problem
        (step, promised) = self._step(radius)
        numbers = problem.unknowns.numbers(self._theta + step)
        readings = try_predict(problem.predict, numbers)
        squares = problem.squares(numbers, readings)
        gained = self.squares - squares

        def take() -> None:
            assert readings is not None
            self.numbers = numbers
            self.readings = readings
            self.squares = squares
            if self._report:
                self._report(numbers, readings)

        # An unknown that is only beginning to act gains more than it promised.
        leaps = np.isclose(abs(step[problem.unknowns.logarithmic]), LONGEST_STEP).any()
        if leaps and 0 <= gained <= promised <= FADING**2 * self._variance:
            return Trial(0.0, take, last=True)
        # No step helps, and none promises much: an edge of what is valid, or a kink.
        stuck = gained <= 0 and promised <= _CONVERGED**2 * self._variance
        return Trial(gained / promised if promised > 0 else 0.0, take, last=stuck)


def within_box(
    matrix: np.ndarray, target: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The x from `low` to `high` that minimises `|matrix x - target|`. The box holds zero.

    It is the active-set method of Stark and Parker (Computational Statistics 10, 1995). SciPy has
    it too, but importing that takes longer than an everyday fit does.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    matrix = matrix / lengths
    low = low * lengths
    high = high * lengths
    x = np.zeros(low.size)
    free = np.ones(low.size, dtype=bool)
    for _ in range(_PIVOTS_PER_UNKNOWN * x.size):
        step = np.zeros(x.size)
        basis, triangle = np.linalg.qr(matrix[:, free])
        step[free] = np.linalg.solve(triangle, basis.T @ (target - matrix @ x))
        edges = np.where(step > 0, high, low)
        room = np.divide(edges - x, step, out=np.ones(x.size), where=abs(step) > abs(edges - x))
        x += room.min() * step
        if room[first := room.argmin()] < 1:
            x[first] = edges[first]
            free[first] = False
            continue
        gradient = matrix.T @ (target - matrix @ x)
        inward = abs(gradient) * ~free * np.where(gradient > 0, x < high, x > low)
        if not inward.any():
            break
        free[inward.argmax()] = True
    return x / lengths


def stacked_derivatives(slopes: Derivatives, noise: Noise) -> np.ndarray:
    """The whitened derivatives by z, with the rows of the prior beneath."""
    return np.vstack([noise.whiten(slopes.columns) * slopes.widths, np.eye(slopes.widths.size)])


def covariance_factor(slopes: Derivatives, noise: Noise) -> np.ndarray:
    """A matrix R for which `R R'` is the covariance of the coordinates."""
    return slopes.widths[:, None] * np.linalg.inv(
        np.linalg.qr(stacked_derivatives(slopes, noise), mode="r")
    )
