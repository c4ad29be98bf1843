"""Fit a few unknowns by Gauss-Newton in a trust region (Nocedal and Wright, chapters 4 and 10).

It minimises `|whitened residual|^2 + |z|^2`, where z holds each measured unknown's distance from
its stated value, in its errors. The region is a box, so that it and the bounds are one constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...expressions.formula import Values
from ..noise.covariance import Noise
from .finite_differences import Derivatives, Predictor, try_predict
from .unknowns import LONGEST_STEP, Unknowns

MOST_ITERATIONS = 50
_CONVERGED = 0.02  # the length of the last step, in standard deviations
# A step is taken if it gains the first of these shares of what the linearisation promised. The
# region shrinks below the second, and grows above the third.
_ACCEPTED, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SMALLEST_RADIUS = 1e-7
# An unknown whose longest step is worth less than this many standard deviations is fading out.
# To follow it further leads to values at which the model shows only its rounding.
_FADING = 0.1
# A guess may be wrong by this factor, which can leave the readings with no slope to follow.
_WRONG_BY = 10.0


@dataclass(frozen=True, eq=False)
class LeastSquaresSolution:
    """`squares` is the sum that was minimised. `derivatives` are at most one step old."""

    values: Values
    readings: np.ndarray
    squares: float
    derivatives: Derivatives
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """`steer` stands in for `predict` in the derivatives, and may be cheaper and less accurate."""

    predict: Predictor
    steer: Predictor
    unknowns: Unknowns
    data: np.ndarray
    noise: Noise

    def squares(self, values: Values, readings: np.ndarray | None) -> float:
        if readings is None:
            return np.inf
        unknowns = self.unknowns
        off = (unknowns.theta(values) - unknowns.start) / unknowns.errors
        with np.errstate(over="ignore"):
            return float((self.noise.white(self.data - readings) ** 2).sum() + off @ off)

    def solve(
        self,
        values: Values,
        most: int = MOST_ITERATIONS,
        report: Callable[[Values, np.ndarray], None] = lambda values, readings: None,
    ) -> LeastSquaresSolution:
        """Iterate from `values`, and `report` each iterate with its readings."""
        readings, radius = self.predict(values), LONGEST_STEP
        squares, converged, iterations = self.squares(values, readings), False, 0
        while True:
            iterations += 1
            slopes = Derivatives.of(self.steer, self.unknowns, values, self.data, self.noise)
            # If the misfit exceeds the noise, so do the true standard deviations.
            variance = max(squares / self.noise.bins.size, 1)
            enough = _CONVERGED**2 * variance
            converged = self._step(slopes, values, readings, LONGEST_STEP)[1] <= enough
            while not converged and radius > _SMALLEST_RADIUS:
                trial, promised = self._step(slopes, values, readings, radius)
                result = try_predict(self.predict, trial)
                gained = squares - self.squares(trial, result)
                # One that is only beginning to act gains more than it promised.
                if 0 <= gained <= promised <= _FADING**2 * variance and self._leaps(values, trial):
                    converged = True
                    break
                if gained < _POOR * promised:
                    radius /= 4
                elif gained > _GOOD * promised:
                    radius = min(2 * radius, LONGEST_STEP)
                if result is not None and gained > _ACCEPTED * promised:
                    values, readings, squares = trial, result, squares - gained
                    report(values, readings)
                    break
                # No step helps, and none promises much: an edge of what is valid, or a kink.
                converged = promised <= enough
            if converged or iterations >= most or radius <= _SMALLEST_RADIUS:
                squares = self.squares(values, readings)
                return LeastSquaresSolution(
                    values, readings, squares, slopes, iterations, converged
                )

    def _step(
        self, slopes: Derivatives, values: Values, readings: np.ndarray, radius: float
    ) -> tuple[Values, float]:
        """The best values within `radius`, and the fall in the squares that they promise."""
        if not len(self.unknowns):
            return values, 0.0
        theta = self.unknowns.theta(values)
        system = np.vstack([self.noise.whiten(slopes.columns) * slopes.widths, np.eye(theta.size)])
        target = np.r_[self.noise.white(self.data - readings), -slopes.standardised(theta)]
        basis, triangle = np.linalg.qr(system)
        target = basis.T @ target
        step = _within_box(triangle, target, *slopes.room(theta, radius))
        change = triangle @ step
        moved = self.unknowns.moved(values, theta + slopes.widths * step)
        return moved, float(change @ (2 * target - change))

    def _leaps(self, values: Values, trial: Values) -> bool:
        """Whether this step moves some logarithm as far as a step may."""
        unknowns = self.unknowns
        moves = abs(unknowns.theta(trial) - unknowns.theta(values))[unknowns.logarithmic]
        return bool(np.isclose(moves, LONGEST_STEP).any())

    def _guesses(self, values: Values) -> list[Values]:
        """`values`, with one guessed unknown at a time far larger or far smaller."""
        return [
            {**values, item.name: float(np.clip(values[item.name] * factor, *item.bounds))}
            for item in self.unknowns
            if not item.measured and item.name != "alpha" and values[item.name]
            for factor in (_WRONG_BY, 1 / _WRONG_BY)
        ]

    def search(self, values: Values, good: Callable[[np.ndarray], bool]) -> LeastSquaresSolution:
        """`solve`, and again from other guesses, the best first, until the readings are `good`."""
        best = self.solve(values)
        if good(best.readings):
            return best
        tried = [(self.squares(v, try_predict(self.predict, v)), v) for v in self._guesses(values)]
        for squares, guess in sorted(tried, key=lambda pair: pair[0]):
            if np.isfinite(squares) and not good(best.readings):
                best = min(best, self.solve(guess), key=lambda solution: solution.squares)
        return best


def _within_box(
    matrix: np.ndarray, target: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The x from `low` to `high` that minimises `|matrix x - target|`, for a square matrix."""
    if ((low <= (free := np.linalg.solve(matrix, target))) & (free <= high)).all():
        return free
    from scipy.optimize import lsq_linear  # slow to import

    lengths = np.linalg.norm(matrix, axis=0)  # its tolerances are absolute
    return lsq_linear(matrix / lengths, target, (low * lengths, high * lengths), "bvls").x / lengths


def covariance_factor(slopes: Derivatives, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """A square root of the coordinates' covariance, and the same for the bins' predictions."""
    widths = slopes.widths
    system = np.vstack([noise.whiten(slopes.columns) * widths, np.eye(widths.size)])
    root = widths[:, None] * np.linalg.inv(np.linalg.qr(system, mode="r"))
    return root, slopes.columns @ root
