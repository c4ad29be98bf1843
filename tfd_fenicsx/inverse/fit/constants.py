"""The fit of constants: least squares in a few unknowns, in rounds.

Each round fits the unknowns, and then revises what that took as given: the time steps, the
outliers, the noise and the reduced basis.
"""

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from ...errors import InputError, NumericalError
from ..forward.forward_map import COARSE, ROUGH, ForwardMap
from ..forward.reduced_map import ReducedForwardMap
from ..outliers import GROSS
from .finite_differences import try_predict
from .least_squares import MOST_ITERATIONS, LeastSquares
from .search import Search
from .state import State
from .unknowns import LONGEST_STEP, Unknowns

_MOST_ROUNDS = 30
# After this many rounds the outliers and the correlation stay, or a near tie could flip for ever.
# Rounds that shorten the time steps do not count, since the steps' error may look like outliers.
_SETTLED = 6
_SAME_LEVEL = 0.01  # a relative change of the weights that needs no further round
_LOWER_LEVEL = 0.5  # nor does a factor on all of them, down to this one
_SAME_CORRELATION = 0.05  # nor this relative change of a correlation


class Fit[F: ForwardMap](State[F]):
    """A fit of scalar unknowns.

    Attributes:
        rivals: fits that stand at other minima.
        ordinary: where alpha is an unknown, the best fit with alpha = 1, if there is one.
        fewest_spare: the readings beyond the unknowns, without which the noise's level stays.
    """

    rivals: tuple["Fit", ...] = ()
    ordinary: "Fit | None" = None
    fewest_spare = -math.inf

    def run(self, previous: "Fit | None" = None) -> None:
        """Fit from the guesses; or from the answer of a `previous` fit of the same readings."""
        if previous is None:
            self._start()
        else:
            self.iterate = self.iterate.moved(previous.iterate.values)
            self.take_noise_and_steps(previous)
            self._choose_among([rival.numbers for rival in previous.rivals])
        self.converge()
        self._fit_ordinary_diffusion()

    def run_with_weights_of(self, other: "Fit") -> None:
        """Fit on, with the outliers and the ratios of the sensors' levels of another fit."""
        self.take_noise_and_steps(other)
        self.converged = self._minimise()
        # The common level remains this fit's own.
        white = self.noise.whiten(self.residual)
        dof = max(self.slopes.freedom(self.noise), 1)
        self.noise = replace(self.noise, levels=self.noise.levels * np.sqrt(white @ white / dof))
        self._fit_ordinary_diffusion()

    def _start(self) -> None:
        """Search on long time steps, and choose among the minima on accurate ones."""
        self.evaluate()  # guesses that are invalid are the user's to mend
        even = self.noise.evened()
        rough = replace(self.least_squares(ROUGH, ROUGH), noise=even)
        search = Search(rough, self.unknowns.guesses, self.good_start, self.keep)
        search.check_steps(replace(self.problem, noise=even))
        search.try_other_starts()
        if self._cheap():
            search.try_dips()
        self.keep(search.best.numbers, search.best.readings)
        self.require_some_sense()
        self._choose_among(search.rivals())
        self.noise = self.noise.restated(self.readings)
        # Only gross outliers are left out of the first round. An inexact model that is fitted
        # without its first readings may pass far from them, which would confirm them as outliers.
        gross = abs(self.residual) > GROSS * self.observations.scales[self.observations.owner]
        self.set_candidates_aside(self.residual, among=gross)
        self._try_equal_weights()

    def _cheap(self) -> bool:
        """Whether trials are so cheap that a search for other minima is always worth its cost."""
        return all(
            isinstance(part.forward, ReducedForwardMap)
            and not part.forward.data.profiles
            and not part.forward.models.experiment.equation.training_reason
            for part in self.parts
        )

    def _choose_among(self, others: list[np.ndarray]) -> None:
        """Move to the best of the present minimum and those near the numbers of `others`."""
        starts = [*others, self.numbers] if others else []
        trials = (self._side_fit(self.unknowns, numbers) for numbers in starts)
        fits = sorted(filter(None, trials), key=self.squares_of)
        if fits:
            self.keep(fits[0].numbers, fits[0].readings)
            self.rivals = tuple(fits[1:])
        self.forward.update_basis(self.iterate)
        self.evaluate()

    def _side_fit(self, unknowns: Unknowns, numbers: np.ndarray) -> "Fit | None":
        """A copy of this fit that varies only these `unknowns`; None if the model fails there.

        It starts from `numbers`, which has an entry for each unknown of this fit, and keeps the
        present noise. It may move the reduced basis.
        """
        fit = copy(self)
        fit.iterate = self.at(numbers)
        fit.unknowns = unknowns
        fit.iterations = 0
        try:
            self.forward.update_basis(fit.iterate)
            for _ in range(_MOST_ROUNDS):
                fit._minimise()
                refined = fit.refine(allowed=fit.problem.variance(self.squares_of(fit)))
                if not (refined or self.forward.update_basis(fit.iterate)):
                    break
        except (InputError, NumericalError):
            return None
        return fit

    def _try_equal_weights(self) -> None:
        """Give the sensors one level, unless the residuals of that fit show that they differ.

        A fit that starts from unequal levels tends to keep them: it neglects the sensor with the
        higher level, whose residuals then grow.
        """
        free = self.noise.estimated
        levels = self.noise.levels
        if np.unique(levels[free]).size < 2:
            return
        equal = replace(self.noise, levels=np.where(free, levels[free].max(), levels))
        minimum = replace(self.problem, noise=equal).solve(self.numbers)
        residual = self.observations.values - minimum.readings
        equal = equal.releveled(residual, minimum.derivatives.leverages(equal))
        if np.unique(equal.levels[free]).size == 1:
            self.keep(minimum.numbers, minimum.readings)
            self.noise = equal

    @property
    def problem(self) -> LeastSquares:
        """The least-squares problem under the present noise and time steps."""
        return self.least_squares(self.refinement, COARSE * self.refinement)

    def squares_of(self, fit: "Fit") -> float:
        """The sum of squares of another fit of the same readings, under this one's noise."""
        return self.problem.squares(self.unknowns.of(fit.iterate.values), fit.readings)

    def converge(self) -> None:
        """Minimise and revise in turn, until nothing changes."""
        self.converged = False
        reviews = 0
        for _ in range(_MOST_ROUNDS):
            converged = self._minimise()
            refinement = self.refinement
            changed = self._revise(settled=reviews >= _SETTLED)
            reviews += self.refinement == refinement
            if not changed and self.forward.update_basis(self.iterate):
                self.evaluate()
            elif not changed or self.iterations >= self.forward.settings.max_iterations:
                self.converged = converged and not changed
                break
        self.require_some_sense()

    def _minimise(self) -> bool:
        """Fit the unknowns under the present noise, and return whether that converged."""
        most = min(self.forward.settings.max_iterations - self.iterations, MOST_ITERATIONS)
        minimum = self.problem.solve(self.numbers, most, self.keep)
        self.keep(minimum.numbers, minimum.readings)
        self.slopes = minimum.derivatives
        self.iterations += minimum.iterations
        return minimum.converged

    def _revise(self, settled: bool) -> bool:
        """Revise the noise and the steps, and return whether either changed enough to matter."""
        earlier = self.noise
        self.noise = earlier.restated(self.readings)
        self._relevel()
        changed = self.refine(allowed=self.problem.variance(self.squares_of(self)))
        if self.robust and not settled:
            predictions = self.slopes.columns @ self.slopes.covariance_factor(self.noise)
            changed |= self.review_outliers((predictions**2).sum(axis=1))
        if self.forward.settings.noise_model == "correlated" and not settled:
            design = self.slopes.columns * self.slopes.widths
            self.noise = self.noise.recorrelated(self.residual, design)
            old = earlier.correlation or (0, 0)
            changed |= not np.allclose(self.noise.correlation or (0, 0), old, _SAME_CORRELATION)
        self._relevel()
        ratios = self.noise.deviations / earlier.deviations
        # A common factor on all weights does not move the minimum, unless there are measured
        # parameters. But a much lower noise calls for a more precise minimisation.
        common = 1.0 if self.unknowns.measured.any() else max(ratios.mean(), _LOWER_LEVEL)
        return changed or abs(ratios / common - 1).max() > _SAME_LEVEL

    def _relevel(self) -> None:
        leverages = self.slopes.leverages(self.noise)
        if self.noise.kept.sum() - leverages.sum() >= self.fewest_spare:
            self.noise = self.noise.releveled(self.residual, leverages)

    def _fit_ordinary_diffusion(self) -> None:
        """Fit with alpha = 1 as well. If that does better, this fit goes on from there."""
        if not ("alpha" in self.unknowns.names and self.converged):
            return
        if self.alpha < 1:
            others = Unknowns(item for item in self.unknowns if item.name != "alpha")
            self.ordinary = self._side_fit(others, self._towards_alpha_1())
            better = self.ordinary and self.squares_of(self.ordinary) < self.squares_of(self) - 1
            if self.ordinary and better:
                self.keep(self.unknowns.of(self.ordinary.iterate.values), self.ordinary.readings)
            # That fit may have changed the reduced basis.
            self.forward.update_basis(self.iterate)
            if better:
                self.converge()
            else:
                self.converged = self._minimise()
        if self.alpha == 1:
            self.ordinary = self

    def _towards_alpha_1(self) -> np.ndarray:
        """Numbers with alpha = 1, reached in short steps along the valley of the misfit.

        The units of the other unknowns hold alpha, so their best values may be decades away.
        """
        index = self.unknowns.names.index("alpha")
        factor = self.slopes.covariance_factor(self.noise)
        direction = factor @ factor[index] / (factor[index] @ factor[index])
        longest = LONGEST_STEP * self.slopes.sizes(self.theta)
        steps = math.ceil((1 - self.alpha) / longest[index])
        step = (direction * (1 - self.alpha) / steps).clip(-longest, longest)
        numbers = self.numbers
        for alpha in np.linspace(self.alpha, 1, steps + 1)[1:]:
            last = self.unknowns.theta(numbers)
            # The valley's direction may lead out of what is valid, or up its side.
            starts = [self.unknowns.numbers(last + step), numbers]
            for start in starts:
                start[index] = alpha
            rough = self.least_squares(ROUGH, ROUGH)
            numbers = min(starts, key=lambda at: rough.squares(at, try_predict(rough.predict, at)))
            with suppress(InputError, NumericalError):
                numbers = rough.solve_holding(numbers, [index])[0]
            step = self.unknowns.theta(numbers) - last
        return numbers
