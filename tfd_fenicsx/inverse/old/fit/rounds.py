# mypy: ignore-errors
"""The rounds of a fit. Without free curves it is least squares in a few unknowns.

Each round fits the unknowns, and then revises what that took as given: the time steps, the
outliers, the noise's correlation and levels, and the reduced basis. `curve_fit` adds curves.
"""

from dataclasses import dataclass, field

import numpy as np

from ....inverse.forward.forward_map import COARSE, ROUGH, ForwardMap
from ....inverse.priors.marginal_likelihood import plain_evidence
from ..noise.correlation import Evidence, most_likely
from .finite_differences import Derivatives, difference, steps_of
from .gauss_newton import MOST_ITERATIONS
from .least_squares import covariance_factor
from .model_error import covariance_with_model_error, residual_noise
from .search import search
from .state import State

_MOST_ROUNDS = 12
# From this round on the outliers and the correlation stay, or a near tie could flip for ever.
_SETTLED = 6
_SAME_LEVEL = 0.01  # a relative change that needs no further round


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The uncertainty of a finished fit.

    Attributes:
        potential: the standard deviation of rho at the samples.
        curves: that of each free curve, a row each.
        factor: a matrix R for which `R R'` is the covariance of the scalars' coordinates.
        reach: as in `Derivatives`.
        dof: the effective number of fitted coefficients.
        quantile: the half-width of a 95% interval, in standard deviations.
    """

    potential: np.ndarray
    factor: np.ndarray
    reach: np.ndarray
    dof: float
    quantile: float
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))


class Fit[F: ForwardMap](State[F]):
    """A fit of scalar unknowns. `slopes` are their derivatives, at most one step old."""

    slopes: Derivatives

    def run(self) -> Uncertainty:
        self._start()
        return self._rounds()

    def run_from(self, other: "Fit") -> Uncertainty:
        """Fit from an iterate that is near, with the noise and the steps of the `other` fit."""
        self.noise = other.noise
        self.refinement = other.refinement
        self.evaluate()
        return self._rounds()

    def _rounds(self) -> Uncertainty:
        for round_ in range(_MOST_ROUNDS):
            converged = self._minimise(round_)
            changed = self._revise(round_)
            if not changed and self._needs_basis():
                self.evaluate()
            elif not changed or not self._iterations_left:
                self.converged = converged and not changed
                break
        self.require_some_sense()
        return self._uncertainty()

    @property
    def _iterations_left(self) -> int:
        return min(max(self.forward.settings.max_iterations - self.iterations, 0), MOST_ITERATIONS)

    def _needs_basis(self) -> bool:
        return self.forward.update_basis(self.iterate)

    def _keep(self, numbers: np.ndarray, readings: np.ndarray) -> None:
        self.iterate = self.at(numbers)
        self.readings = readings

    def _start(self) -> None:
        self.evaluate()  # guesses that are invalid are the user's to mend
        self.forward.resolve(self.iterate)
        rough = self.least_squares(ROUGH, ROUGH)
        start = search(rough, self.numbers, self.good_start, self._keep)
        self._keep(start.numbers, start.readings)
        self.require_some_sense()
        self.forward.update_basis(self.iterate)
        self.evaluate()
        self.noise = self.noise.restated(self.readings)
        self.set_candidates_aside(self.residual)

    def _minimise(self, round_: int) -> bool:
        """Fit the unknowns under the present noise, and return whether that converged."""
        problem = self.least_squares(self.refinement, COARSE * self.refinement)
        found = problem.solve(self.numbers, self._iterations_left, self._keep)
        self._keep(found.numbers, found.readings)
        self.slopes, self.iterations = found.derivatives, self.iterations + found.iterations
        return found.converged

    def _revise(self, round_: int) -> bool:
        """Revise the noise and the steps, and return whether either changed enough to matter."""
        before = self.noise
        self.noise = before.restated(self.readings)
        self._relevel()
        changed = self.refine()
        if self.robust and round_ < _SETTLED:
            changed |= self.review_outliers((self._prediction_factor() ** 2).sum(axis=1))
            if self.forward.settings.noise_model == "correlated":
                changed |= self._review_correlation()
        self._relevel()
        return changed or abs(self.noise.deviations / before.deviations - 1).max() > _SAME_LEVEL

    def _prediction_factor(self) -> np.ndarray:
        """A factor of the covariance of the fit's prediction of the bins."""
        return self.slopes.columns @ covariance_factor(self.slopes, self.noise)

    def _relevel(self) -> None:
        leverage = (self.noise.whiten(self._prediction_factor()) ** 2).sum(axis=1)
        self.noise = self.noise.releveled(self.residual, leverage)

    def _review_correlation(self) -> bool:
        """Choose the noise's correlation, and return whether it changed."""
        before = self.noise.correlation
        self.noise, _ = most_likely(self.noise, self._evidence(), curve=False)
        return self.noise.correlation != before

    def _evidence(self) -> Evidence:
        """The linearised problem's log evidence, as a function of the noise."""
        slopes = self.slopes
        factor = covariance_factor(self.slopes, self.noise)
        z = slopes.standardised(self.theta)
        columns = slopes.columns * slopes.widths
        pull = self.noise.whiten(slopes.columns @ factor).T @ self.noise.white(self.residual)
        step = (factor @ (pull - factor.T @ (z / slopes.widths))) / slopes.widths
        down, up = slopes.room(self.theta)
        columns *= (down <= step) & (step <= up)  # an unknown on its bound can explain no more
        target = self.noise.bins.means(self.residual, self.noise.kept) + columns @ z
        matrix = np.column_stack([columns, target])
        return lambda noise: plain_evidence(noise.whiten(matrix), self.misfit(noise))

    def _uncertainty(self) -> Uncertainty:
        factor = covariance_factor(self.slopes, self.noise)
        if self.forward.settings.noise_model == "auto":
            noise, odds = residual_noise(self, self.slopes, self._evidence())
            if len(self.unknowns):
                factor = covariance_with_model_error(self, self.slopes, noise, odds)
            self._measured = noise if noise.correlation else None
        dof = float((self.noise.whiten(self._prediction_factor()) ** 2).sum())
        band = self.potential_deviation(factor)
        return Uncertainty(band, factor, self.slopes.reach, dof, self.quantile(dof))

    def potential_deviation(self, factor: np.ndarray) -> np.ndarray:
        """The deviation of rho at the samples that the parameters in its formula cause."""

        def potential(numbers: np.ndarray) -> np.ndarray:
            return self.forward.potential_at_samples(self.at(numbers))

        numbers = self.numbers
        gradient = np.zeros((potential(numbers).size, numbers.size))
        for index, step in enumerate(steps_of(self.unknowns, numbers)):
            if self.unknowns.names[index] in self.forward.in_potential:
                gradient[:, index] = difference(potential, self.unknowns, numbers, index, step)
        return np.linalg.norm(gradient @ factor, axis=1)

    def response_to(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the free curves and of theta, were this added to the whitened data."""
        factor = covariance_factor(self.slopes, self.noise)
        return np.empty((0, 0)), factor @ (
            self.noise.whiten(self.slopes.columns @ factor).T @ effect
        )
