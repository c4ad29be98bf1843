"""The fit with the potential as a formula or a number: least squares in a few unknowns.

Each round fits the unknowns, and then revises what the fit took as given: the time steps, the
outliers, the noise's correlation and levels, and the reduced basis.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...expressions.formula import Values
from ..forward.forward_map import COARSE, Forward
from ..noise.correlation import most_likely
from ..noise.covariance import Noise
from ..priors.marginal_likelihood import plain_evidence
from .finite_differences import Derivatives, difference, steps_of
from .gauss_newton import MOST_ITERATIONS, LeastSquares, LeastSquaresSolution, covariance_factor
from .state import State, Uncertainty
from .unknowns import Unknowns

_MOST_ROUNDS = 12
# From this round on the outliers and the correlation stay, or a near tie could flip for ever.
_SETTLED = 6
_SAME_LEVEL = 0.01  # a relative change that needs no further round


class FormulaFit(State):
    def __init__(self, forward: Forward, unknowns: Unknowns, values: Values) -> None:
        super().__init__(forward, unknowns, values, None)
        self._slopes: Derivatives | None = None

    def run(self) -> Uncertainty:
        self._start()
        for round_ in range(_MOST_ROUNDS):
            solution = self._solve()
            changed = self._revise(solution.derivatives, round_ < _SETTLED)
            if not changed and self.forward.update_basis(self.values, None):
                self.evaluate()
            elif not changed or self.iterations >= self.forward.settings.max_iterations:
                self.converged = solution.converged and not changed
                break
        self.require_some_sense()
        self._slopes = solution.derivatives
        return self._uncertainty(solution.derivatives)

    def _keep(self, values: Values, readings: np.ndarray) -> None:
        self.values, self.readings = values, readings

    def _start(self) -> None:
        self.evaluate()  # guesses that are invalid are the user's to mend
        start = self.rough_problem(self.unknowns).search(self.values, self.good_start)
        self._keep(start.values, start.readings)
        self.require_some_sense()
        self.forward.update_basis(self.values, None)
        self.evaluate()
        self.set_suspects_aside(self.residual)

    def _solve(self) -> LeastSquaresSolution:
        predict, steer = (
            partial(self.forward.readings, rho=None, refinement=share * self.refinement)
            for share in (1, COARSE)
        )
        left = self.forward.settings.max_iterations - self.iterations
        problem = LeastSquares(predict, steer, self.unknowns, self.data.values, self.noise)
        solution = problem.solve(self.values, min(left, MOST_ITERATIONS), self._keep)
        self._keep(solution.values, solution.readings)
        self.iterations += solution.iterations
        return solution

    def _revise(self, slopes: Derivatives, freely: bool) -> bool:
        """Whether anything changed enough to matter."""
        before = self.noise
        self._relevel(slopes)
        changed = self.refine()
        if freely and self.robust:
            changed |= self.review_outliers(
                (covariance_factor(slopes, self.noise)[1] ** 2).sum(axis=1)
            )
            self.noise, _ = most_likely(self.noise, self._evidence(slopes), curve=False)
            changed |= self.noise.correlation != before.correlation
        self._relevel(slopes)
        return changed or abs(self.noise.levels / before.levels - 1).max() > _SAME_LEVEL

    def _relevel(self, slopes: Derivatives) -> None:
        leverage = (self.noise.whiten(covariance_factor(slopes, self.noise)[1]) ** 2).sum(axis=1)
        self.noise = self.noise.releveled(self.residual, leverage)

    def _evidence(self, slopes: Derivatives) -> Callable[[Noise], float]:
        """The linearised problem's log evidence, as a function of the noise."""
        root, predictions = covariance_factor(slopes, self.noise)
        z, columns = slopes.standardised(self.theta), slopes.columns * slopes.widths
        pull = self.noise.whiten(predictions).T @ self.noise.white(self.residual)
        step = (root @ (pull - root.T @ (z / slopes.widths))) / slopes.widths
        down, up = slopes.room(self.theta)
        columns *= (down <= step) & (step <= up)  # an unknown on its bound can explain no more
        target = self.noise.bins.means(self.residual, self.noise.kept) + columns @ z
        matrix = np.column_stack([columns, target])
        return lambda noise: plain_evidence(noise.whiten(matrix), self.misfit(noise))

    def _uncertainty(self, slopes: Derivatives) -> Uncertainty:
        root, predictions = covariance_factor(slopes, self.noise)
        potential = partial(self.forward.at_samples, rho=None)
        gradient = np.zeros((self.data.times.size, len(self.unknowns)))
        for index, step in enumerate(steps_of(self.unknowns, self.values)):
            gradient[:, index] = difference(potential, self.unknowns, self.values, index, step)
        dof = float((self.noise.whiten(predictions) ** 2).sum())
        return Uncertainty(np.linalg.norm(gradient @ root, axis=1), root, slopes.reach, dof)

    def response_to(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How a free curve, were there one, and theta would move with this in the whitened data."""
        assert self._slopes is not None
        root, predictions = covariance_factor(self._slopes, self.noise)
        return np.empty(0), root @ (self.noise.whiten(predictions).T @ effect)
