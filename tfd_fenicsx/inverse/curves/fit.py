"""The fit with free curves: penalised least squares by Gauss-Newton, with priors from the data.

It starts from the simplest curves, and approaches the answer with plain walks, until the
linearisation can be trusted. Each round then searches for the orders and the change points,
iterates with that structure until the steps are small, and revises the noise and the outliers.

**Several curves** get their priors in turn, each with the others integrated out.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..fit.finite_differences import try_predict
from ..forward.forward_map import COARSE, Iterate
from . import noise as noises
from .posterior import Posterior
from .prior import Domain, Prior
from .scores import Choice, ranked
from .search import Search
from .start import start_curves
from .state import CurveState
from .thinning import choose_nodes
from .weighting import choose_first_noise, choose_noise, relevel

_KINDS = {"auto": ("jump", "kink", "bump"), "smooth": ("kink", "bump"), "jumps": ("jump",)}
_MOST_ROUNDS = 12
_MOST_SEARCHES = 4  # after these the structure stays, or a near tie could flip for ever
_MOST_RESCALINGS = 4  # likewise for the variances, in one round
_MOST_ITERATIONS = 50  # in one round
# A step's length, in standard deviations of the posterior, at which each stage may end.
_APPROACHED = 1.0
_SEARCHED = 0.3
_CONVERGED = 0.1
_ROUNDING = 1e-7  # relative: the least standard deviation that a step is measured in
_NEAR = 0.02  # a relative step below which the linearisation is good enough to search on
# Steps that shrink more slowly than this oscillate about the answer, and are damped.
_OSCILLATING = 0.8
_LEAST_DAMPING = 0.25
# A step is too long if the readings differ from its prediction by more than the first share of the
# predicted change, plus the second of their size: the next step takes out a small surprise.
_SURPRISE = 0.7
_SMALL_SURPRISE = 0.01
_HALVINGS = 12


# Gives a curve's competing priors, best first.
type Revision = Callable[[Search], list[Choice]]


class CurveFit(CurveState):
    """A fit of free curves beside the scalars."""

    _search_again = True
    _noise_is_due = True  # whether the noise or the curves changed in the last round
    _afresh = True  # whether the next search starts from the plain walks too

    def run(self, previous: "CurveFit | None" = None) -> None:
        """Fit from the guesses, or from the answer of a `previous` fit on another mesh."""
        if previous is None:
            self._start()
        else:
            self._continue(previous)
        for round_ in range(_MOST_ROUNDS):
            converged = self._minimise(round_)
            changed = self._revise()
            if not changed and self.forward.update_basis(self.iterate):
                self.renew()
            elif not changed or self.iterations >= self.forward.settings.max_iterations:
                self.converged = converged and not changed
                break
        self.require_some_sense()

    def _continue(self, previous: "CurveFit") -> None:
        """Take over the curves, the priors and the noise of a fit on another mesh."""
        self.forward.sizes = previous.forward.sizes
        self.forward.nodes = previous.forward.nodes
        for name in (
            "iterate",
            "guess",
            "domains",
            "choices",
            "decays",
            "correlation",
            "equivalent",
            "dense_model",
        ):
            setattr(self, name, getattr(previous, name))
        self.take_noise_and_steps(previous)
        self.level_held = previous.level_held
        self.dof = previous.dof
        self.searches = 1
        self._afresh = False
        self.forward.update_basis(self.iterate)
        self.evaluate()

    def _start(self) -> None:
        """Approach the answer with plain walks, and choose the steps, the nodes and the noise."""
        forward = self.forward
        start_curves(self)
        self.refinement = forward.coarsened(self.iterate, COARSE)
        self.evaluate()
        self.set_candidates_aside(self.residual)
        self.decays = self._initial_misfit_columns()
        self.domains = self._new_domains()
        self.choices = [[Choice(Prior(1, domain.scale**2), 0.0, 1.0)] for domain in self.domains]
        for _ in range(max(min(forward.settings.max_iterations, _MOST_ITERATIONS) // 2, 1)):
            before = self.iterate
            length, share = self._iterate(self._plain)
            if forward.coarsened(self.iterate, COARSE) > self.refinement:
                self.refinement = 1
                self.evaluate()
            if not share or length < _APPROACHED or self._distance(before) < share * _NEAR:
                break
        self.domains = self._new_domains()
        everything = self.problem().under(
            deviations=np.where(self.saturated, np.inf, self.deviations)
        )
        self.domains = tuple(map(Domain.slowed, self.domains, everything.step_information()))
        forward.update_basis(self.iterate)
        self.refinement = 1
        self.renew()
        self.require_some_sense()
        self.refine_steps()
        choose_nodes(self, self.priors)
        if self.robust:
            choose_nodes(self, choose_first_noise(self))

    def _plain(self, search: Search) -> list[Choice]:
        """Walks with no change point. They stand in for levels too, unless those have breaks."""
        curve = self.forward.curves[search.index]
        earlier = self.choices[search.index] if self.iterations > 1 else []
        if curve.penalty == "levels" and not curve.breaks:
            return search.with_variance(None).plain([1], earlier)
        return ranked(search.plain([1] if curve.penalty == "levels" else [1, 2], earlier))

    def _searched(self, search: Search) -> list[Choice]:
        """Priors with the change points that the curve's `penalty` allows."""
        curve = self.forward.curves[search.index]
        earlier = self.choices[search.index] if self.searches > 1 else []
        if curve.penalty == "levels":
            return search.levels(not curve.breaks, earlier)
        return search.explored(_KINDS[curve.penalty], earlier, self._afresh)

    def _rescaled(self, search: Search) -> list[Choice]:
        """The same structures, with the variance of the best one chosen anew."""
        first, *others = self.choices[search.index]
        return [search.weighed(first.prior)._replace(score=first.score), *others]

    def _unchanged(self, search: Search) -> list[Choice]:
        return self.choices[search.index]

    def _iterate(self, revision: Revision, damping: float = 1.0) -> tuple[float, float]:
        """Revise the priors, and take one Gauss-Newton step towards the mode within the bounds.

        Returns the whole step's length in standard deviations, and the share of it that held.
        """
        self.iterations += 1
        compared = self.priors_problem()
        for index in range(len(self.choices)):
            self.choices[index] = revision(self.search(compared, index))
        problem = self.problem()
        z, errors = self._best_scalars(problem)
        given = problem.given(z)
        posterior = Posterior(given, self.priors)
        limits = self.forward.limits(self.alpha)
        bounded = posterior.within(*limits, _APPROACHED if revision == self._plain else _CONVERGED)
        goal = bounded.mean.clip(*limits)
        step = goal - self.iterate.curves
        z_step = z - self.slopes.standardised(self.theta)
        # The scalars' step is measured separately, so its effect is taken out of the curves' step.
        curves_step = step
        if z.size:
            curves_step = step + posterior.response(problem.columns @ z_step[:, None])[0][..., 0]
        squares = curves_step**2 / (posterior.variance + (_ROUNDING * (1 + abs(goal))) ** 2)
        length = np.sqrt(np.r_[squares.mean(axis=1), (z_step / errors) ** 2].max())
        leverage = posterior.leverage
        self.dof = float(leverage.sum()) + z.size
        if revision != self._plain:
            residual = bounded.residual[: leverage.size] + self.model.respond(bounded.mean - goal)
            relevel(self, posterior.factor, residual, leverage)
        change = self.model.respond(step) + problem.columns @ z_step
        share = self._move(
            step, self.slopes.widths * z_step, change, 1.0 if length < _CONVERGED else damping
        )
        return float(length), share

    def _move(
        self, step: np.ndarray, theta_step: np.ndarray, change: np.ndarray, fraction: float
    ) -> float:
        """Take as much of a step as its predicted `change` of the readings holds for.

        The penalty is exactly quadratic, so a step is judged by its readings alone. Returns the
        fraction that was taken.
        """
        predict = partial(self.forward.predict, refinement=self.refinement)
        scales = self.observations.scales[self.observations.owner]
        for _ in range(_HALVINGS):
            # The margin lets a step to a bound end on it, in spite of rounding.
            moved = self.at(self.unknowns.numbers(self.theta + (1 + 1e-9) * fraction * theta_step))
            curves = np.clip(moved.curves + fraction * step, *self.forward.limits(moved.alpha))
            iterate = Iterate(moved.values, curves)
            readings = try_predict(predict, iterate)
            if readings is not None:
                surprise = abs((readings - self.readings - fraction * change) / scales).max()
                if surprise <= _SURPRISE * fraction * abs(change / scales).max() + _SMALL_SURPRISE:
                    self.iterate = iterate
                    self.readings = readings
                    return fraction
            fraction /= 2
        return 0.0

    def _minimise(self, round_: int) -> bool:
        """Search for the structure if that is due, and iterate. Returns whether that converged."""
        search = self._search_again and self.searches < _MOST_SEARCHES
        self.searches += search
        damping = 1.0
        last = np.inf
        left = self.forward.settings.max_iterations - self.iterations
        for count in range(min(max(left, 1), _MOST_ITERATIONS)):
            revision = self._searched if search and not count else self._rescaled
            if count >= _MOST_RESCALINGS:
                revision = self._unchanged
            length, share = self._iterate(revision, damping)
            if search and not count:  # a long step leaves the linearisation that was searched on
                self._search_again = length > (_APPROACHED if round_ else _SEARCHED)
            if not count:
                self._noise_is_due = self._afresh or not round_ or length > _SEARCHED
            if length < _CONVERGED or not share:
                return share > 0
            if length > _OSCILLATING * last:
                damping = max(damping / 2, _LEAST_DAMPING)
            last = length
        return False

    def _revise(self) -> bool:
        """Revise the steps, the outliers and the noise. Returns whether another round is needed."""
        self.noise = self.noise.restated(self.readings)  # type: ignore[assignment]
        changed = self.refine_steps()
        self._afresh = False
        if self.searches >= _MOST_SEARCHES:
            return changed
        if self.robust:
            variances = noises.prediction_variances(self.problem(), self.priors, self.deviations)
            self._search_again |= self.review_outliers(variances)
            # Under another noise, any kind of change point may do better than it did.
            self._afresh = (
                self._noise_is_due and not self.level_held and choose_noise(self, self.priors)
            )
        self._search_again |= self._afresh
        if self._search_again and self.dense_model is not None:
            choose_nodes(self, self.priors)
        return changed or self._search_again
