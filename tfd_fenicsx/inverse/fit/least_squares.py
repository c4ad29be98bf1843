"""Nonlinear least squares in a few unknowns, within their bounds, by SciPy's trust region.

It minimises `|whitened residual|^2 + |z|^2`, where z holds each measured unknown's distance from
its stated value, in its errors. SciPy takes the steps. We decide when they end: once the next one
would be small beside the standard errors.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from ..noise import Noise
from .finite_differences import Derivatives, ExactDerivatives, Predictor, try_predict
from .unknowns import LONGEST_STEP, Unknowns

MOST_ITERATIONS = 50
# An unknown whose longest step is worth less than this many standard deviations is fading out.
# To follow it further leads to values at which the model shows only its rounding.
_FADING = 0.1
_OTHER_UNITS = 4.0  # SciPy's method starts anew when a unit should change by this factor
# Derivatives may come from a coarse model whose readings are off by this share of the signal.
_COARSE_ERROR = 0.01
_INSIDE = 1e-8  # of a unit: how far within its bounds SciPy's method must start

# Is told of each iterate: its numbers, and its readings.
type Report = Callable[[np.ndarray, np.ndarray], object]


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A problem to minimise.

    Attributes:
        predict: gives the readings for the unknowns' numbers.
        coarse: if given, it stands in for `predict` in the derivatives.
        precision: the length of a step that is not worth taking, in standard deviations.
    """

    predict: Predictor
    unknowns: Unknowns
    noise: Noise
    coarse: Predictor | None = None
    exact: ExactDerivatives | None = None
    precision: float = 0.02

    def residual(self, numbers: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The whitened residual of each reading, and then minus z."""
        unknowns = self.unknowns
        white = self.noise.whiten(self.noise.observations.values - readings)
        return np.r_[white, (unknowns.start - unknowns.theta(numbers)) / unknowns.errors]

    def squares(self, numbers: np.ndarray, readings: np.ndarray | None) -> float:
        """The sum to be minimised. It is infinite where the model has no `readings`."""
        if readings is None:
            return np.inf
        with np.errstate(over="ignore"):
            return float((self.residual(numbers, readings) ** 2).sum())

    def variance(self, squares: float) -> float:
        """The factor by which the true variances exceed the noise's, if the misfit does."""
        return max(squares / len(self.noise.observations), 1)

    def solve(
        self, numbers: np.ndarray, most: int = MOST_ITERATIONS, report: Report | None = None
    ) -> "Minimum":
        """Minimise from these numbers, with at most `most` linearisations."""
        return Minimum(self, numbers, most, report)

    def solve_holding(
        self, numbers: np.ndarray, held: Sequence[int], most: int = MOST_ITERATIONS
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best numbers and their readings, if the unknowns of these indices do not move."""
        free = np.delete(np.arange(numbers.size), list(held))

        def whole(part: np.ndarray) -> np.ndarray:
            result = numbers.copy()
            result[free] = part
            return result

        def of_free[T](function: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
            return lambda part: function(whole(part))

        rest = replace(
            self,
            unknowns=Unknowns(self.unknowns[index] for index in free.tolist()),
            predict=of_free(self.predict),
            coarse=self.coarse and of_free(self.coarse),
            exact=self.exact and of_free(self.exact),
        )
        minimum = rest.solve(numbers[free], most)
        return whole(minimum.numbers), minimum.readings


class _Leave(Exception):
    """Leaves SciPy's loop."""


class Minimum:
    """A minimisation, which runs when it is made.

    SciPy's variables are the moves from an origin, each in a unit of its own: the move that changes
    the readings by their own size, or else a longest step. Such scaling keeps the trust region from
    being ruled by the unknown that acts most.

    Attributes:
        numbers, readings, squares: those of the best iterate.
        derivatives: the readings' derivatives there.
    """

    def __init__(
        self, problem: LeastSquares, numbers: np.ndarray, most: int, report: Report | None
    ) -> None:
        self.numbers = numbers
        self.readings = problem.predict(numbers)
        self.squares = problem.squares(numbers, self.readings)
        self.iterations = 0
        if problem.coarse and not self._coarse_serves(problem, problem.coarse):
            problem = replace(problem, coarse=None, exact=None)
        self._problem = problem
        self._most = most
        self._report = report
        self._fading_promise = -np.inf
        unknowns = problem.unknowns
        # SciPy lengthens the steps towards a bound by the root of its distance. So it is not told
        # of the remote bounds that only keep a logarithm from overflowing.
        remote = unknowns.logarithmic & np.isin(unknowns.bounds, [0, np.inf])
        self._limits = np.where(remote, [[-np.inf], [np.inf]], [unknowns.low, unknowns.high])
        self._linearise()
        while not self.converged and self.iterations <= most:
            self._origin = self._theta
            self._units = self._best_units
            low, high = (self._limits - self._origin) / self._units
            bounds = np.minimum(low, -_INSIDE), np.maximum(high, _INSIDE)
            start = np.zeros(len(unknowns))
            with suppress(_Leave):
                least_squares(self._trial, start, self._jacobian, bounds, ftol=None, gtol=None)
                break
        if self.converged:
            self._settle_on_bounds()

    def _coarse_serves(self, problem: LeastSquares, coarse: Predictor) -> bool:
        """Whether the coarse model is near enough to give the derivatives."""
        readings = try_predict(coarse, self.numbers)
        if readings is None:
            return False
        whiten = problem.noise.whiten
        signal = np.linalg.norm(whiten(problem.noise.observations.signal))
        return bool(np.linalg.norm(whiten(readings - self.readings)) <= _COARSE_ERROR * signal)

    def _linearise(self) -> None:
        """Differentiate at the best iterate, and see whether a step from it is worth trying."""
        problem = self._problem
        unknowns = problem.unknowns
        predict = problem.coarse or problem.predict
        slopes = Derivatives.of(predict, unknowns, self.numbers, problem.noise, problem.exact)
        self.derivatives = slopes
        self.iterations += 1
        self._theta = unknowns.theta(self.numbers)
        self._longest = LONGEST_STEP * slopes.sizes(self._theta)
        self._best_units = np.minimum(self._longest, slopes.reach)
        self._matrix = slopes.stacked(problem.noise) / slopes.widths
        self._variance = problem.variance(self.squares)
        self._step, promise = self._best_step()
        # An unknown that is only beginning to act promises little too, but more with each step.
        leaps = np.isclose(abs(self._step), LONGEST_STEP) & unknowns.logarithmic
        fading = leaps.any() and promise <= _FADING**2 * self._variance
        faded = fading and promise <= self._fading_promise
        self._fading_promise = promise if fading else -np.inf
        self.converged = faded or promise <= problem.precision**2 * self._variance

    def _best_step(self) -> tuple[np.ndarray, float]:
        """The Gauss-Newton step within the bounds, and the fall in the squares that it promises."""
        if not self._theta.size:
            return self._theta, 0.0
        lengths = np.linalg.norm(self._matrix, axis=0)
        basis, triangle = np.linalg.qr(self._matrix / lengths)
        target = basis.T @ self._problem.residual(self.numbers, self.readings)
        unknowns = self._problem.unknowns
        room = np.clip([unknowns.low, unknowns.high] - self._theta, -self._longest, self._longest)
        step = lsq_linear(triangle, target, tuple(room * lengths), method="bvls").x
        change = triangle @ step
        return step / lengths, float(change @ (2 * target - change))

    def _trial(self, moves: np.ndarray) -> np.ndarray:
        """SciPy's residual. An infinite one makes it shorten its step."""
        problem = self._problem
        if not moves.any():
            return -problem.residual(self.numbers, self.readings)
        step = self._origin + self._units * moves - self._theta
        refused = np.full(len(self._matrix), np.inf)
        if (abs(step) > (1 + _INSIDE) * self._longest).any():
            return refused
        numbers = problem.unknowns.numbers(self._theta + step)
        readings = try_predict(problem.predict, numbers)
        squares = self._keep_below(self.squares, numbers, readings)
        negligible = np.linalg.norm(self._matrix @ step) <= problem.precision * self._variance**0.5
        if negligible and self.numbers is not numbers:
            # Even a negligible step does not help: this is a kink, or an edge of what is valid.
            self.converged = True
            raise _Leave
        if readings is None or squares == np.inf:
            return refused
        return -problem.residual(numbers, readings)

    def _jacobian(self, moves: np.ndarray) -> np.ndarray:
        """SciPy asks for it at the start, and after each trial that was the best so far."""
        if moves.any():
            self._linearise()
            rescaled = abs(np.log(self._best_units / self._units)).max() > np.log(_OTHER_UNITS)
            if rescaled or self.converged or self.iterations > self._most:
                raise _Leave
        return self._matrix * self._units

    def _keep_below(self, limit: float, numbers: np.ndarray, readings: np.ndarray | None) -> float:
        """The squares at these numbers, which become the best iterate if that is below `limit`."""
        squares = self._problem.squares(numbers, readings)
        if readings is not None and squares < limit:
            self.numbers = numbers
            self.readings = readings
            self.squares = squares
            if self._report:
                self._report(numbers, readings)
        return squares

    def _settle_on_bounds(self) -> None:
        """SciPy's iterates only approach a bound. Put those on it whose last step ends there."""
        reached = abs(self._theta + self._step - self._limits) <= _INSIDE * self._longest
        numbers = np.select(list(reached), list(self._problem.unknowns.bounds), self.numbers)
        if not np.array_equal(numbers, self.numbers):
            limit = self.squares + _FADING**2 * self._variance
            self._keep_below(limit, numbers, try_predict(self._problem.predict, numbers))
