"""The fit with a free curve: penalised least squares, with the prior chosen from the data.

It starts from the simplest potentials, and approaches the answer with a plain spline, until the
linearisation can be trusted. Each round then searches for the order and the change points, and
iterates with that structure until the steps are small.
"""

from dataclasses import replace

import numpy as np

from ..data import trimmed_size
from ..forward.forward_map import COARSE, Iterate, ReducedForwardMap
from ..forward.time_grids import interpolation
from ..noise.correlation import brief_length, most_likely
from ..priors.averaging import NEGLIGIBLE, probabilities, uncertainty
from ..priors.curve_prior import INITIAL_MISFIT, Prior
from ..priors.marginal_likelihood import Linearised, PriorClass
from ..priors.selection import CandidatePrior, Selector, ranked
from .curve_noise import NoiseLikelihood
from .curve_step import CurveStep, Tangent
from .gauss_newton import gauss_newton
from .initial_guess import first_iterate
from .rounds import Fit, Uncertainty
from .unknowns import Unknowns

_KINDS = {"auto": ("jump", "kink", "bump"), "smooth": ("kink", "bump"), "jumps": ("jump",)}
_APPROACH_ORDERS = (1, 2)
_MOST_SEARCHES = 4  # after these the structure stays, or a near tie could flip for ever
# A step's length, in standard deviations of the posterior, at which each stage may end.
_APPROACHED, _SEARCHED, _CONVERGED = 1.0, 0.3, 0.1
_NEAR = 0.02  # a relative step below which the linearisation is good enough to search on
# The derivative is the dearest part, and a slightly stale one only slows convergence. It is kept
# until the iterate has moved by this share.
_STALE = 0.005
# Steps that shrink more slowly than this oscillate about the answer, and are damped.
_OSCILLATING, _LEAST_DAMPING = 0.8, 0.25
# An initial misfit is about this share of a sensor's move before its first reading. It is not
# allowed for with more sensors, which is too dear, or with a later first sample, as a share of the
# record.
_MISFIT_SHARE, _MISFIT_SENSORS, _MISFIT_LATEST = 0.3, 4, 0.03
_OTHER_NOISE = 0.2  # a mean relative change of the noise, after which another prior may win


class CurveFit(Fit[ReducedForwardMap]):
    """A fit of a free curve beside the scalars. `choices` are the competing priors, best first."""

    def __init__(self, forward: ReducedForwardMap, unknowns: Unknowns, iterate: Iterate) -> None:
        super().__init__(forward, unknowns, replace(iterate, rho=forward.level(0)))
        self.selector = Selector(_KINDS[forward.settings.penalty], forward.settings.weight)
        self.choices: list[CandidatePrior] = []
        self._searches, self._search_again, self._same_noise = 0, True, False

    @property
    def rho(self) -> np.ndarray:
        assert self.iterate.rho is not None
        return self.iterate.rho

    @property
    def choice(self) -> CandidatePrior:
        return self.choices[0]

    @property
    def initial_misfit(self) -> bool:
        """Whether the best prior discounts the first readings."""
        return INITIAL_MISFIT in self.choice.change_points

    def _start(self) -> None:
        forward = self.forward
        self.iterate = first_iterate(self)
        self.refinement = forward.coarsened(self.iterate, COARSE)
        self.evaluate()
        self.prior = Prior(forward.nodes, self.observations.samples, 1 + abs(self.rho).mean())
        self.tangent = Tangent.of(self, self.refinement, self._initial_misfit_columns())
        self.set_candidates_aside(self.residual)
        gauss_newton(self._approach, max(self._iterations_left // 2, 1))
        forward.update_basis(self.iterate)
        self.refinement = 1
        self.evaluate()
        self.refine()
        self.require_some_sense()
        if self.robust:
            self._choose_noise(max(self.choices, key=lambda c: c.family.order), first=True)

    def _initial_misfit_columns(self) -> np.ndarray:
        """Decays for each series, of a size to match its move before its first reading."""
        bins, observations, decays = self.forward.bins, self.observations, self.prior.decays
        start = self.forward.initial_readings(self.iterate)
        if start.size > _MISFIT_SENSORS or observations.samples[0] > _MISFIT_LATEST:
            return np.empty((bins.size, 0))
        firsts = observations.values[[series.rows.start for series in observations.series]]
        sizes = np.diag(_MISFIT_SHARE * abs(firsts - start))[bins.owner]
        shapes = [bins.means(np.exp(-observations.coordinates / decay)) for decay in decays]
        scaled = np.column_stack(shapes) * np.sqrt(decays[0] / decays)
        return (sizes[:, :, None] * scaled[:, None]).reshape(bins.size, -1)

    def _linearise(self) -> Linearised:
        tangent, refinement = self.tangent, min(self.refinement, 1)
        if tangent.refinement < refinement or tangent.distance(self, tangent.iterate) > _STALE:
            self.tangent = Tangent.of(self, refinement, tangent.columns("nuisance"))
        self.slopes = self.tangent.slopes
        return self.tangent.problem(self)

    def _approach(self) -> CurveStep:
        """A step with the best plain spline: on long time steps, if the potential allows them."""
        self.iterations += 1
        problem = self._linearise()
        classes = (PriorClass(problem, self.prior, order) for order in _APPROACH_ORDERS)
        self.choices = ranked(self.selector.weigh(family, ()) for family in classes)
        step = CurveStep(self, self.tangent, self.choice.posterior())
        goal = step.iterate_at(1)
        step.enough = np.inf if self.tangent.distance(self, goal) < _NEAR else _APPROACHED
        if self.forward.coarsened(goal, COARSE) > self.refinement:
            self.refinement = 1
            self.evaluate()
        return step

    def _minimise(self, round_: int) -> bool:
        steps: list[CurveStep] = []

        def linearise() -> CurveStep:
            self.iterations += 1
            self._choose_prior(self._linearise(), search=not steps)
            posterior = self.choice.posterior()
            step = CurveStep(self, self.tangent, posterior)
            if steps:
                halved = step.length > _OSCILLATING * steps[-1].length
                step.damping = max(steps[-1].damping / (1 + halved), _LEAST_DAMPING)
            elif self._search_again:  # a long step leaves the linearisation that was searched on
                self._search_again = step.length > (_APPROACHED if round_ else _SEARCHED)
            step.enough = _CONVERGED
            steps.append(step)
            self._predictions = self.tangent.design @ posterior.root / posterior.factor
            self._expected = step.residual
            self._relevel()
            return step

        return gauss_newton(linearise, max(self._iterations_left, 1))

    def _choose_prior(self, problem: Linearised, search: bool) -> None:
        """Search all the structures, or only choose the prior variance of the best one anew."""
        if search and self._search_again and self._searches < _MOST_SEARCHES:
            # Under another noise, any kind of change point may do better than it did.
            earlier = self.choices if self._same_noise else []
            self.choices = self.selector.explore(problem, self.prior, earlier)
            self._searches += 1
        else:
            best = self.choice
            family = PriorClass(problem, self.prior, best.family.order)
            self.choices[0] = replace(
                self.selector.weigh(family, best.change_points), score=best.score
            )

    def _revise(self, round_: int) -> bool:
        if self._measured is None:
            self.noise = self.noise.restated(self.readings)
        changed, self._same_noise = self.refine(), True
        if self._searches >= _MOST_SEARCHES:
            return changed
        if self.robust:
            new = self.review_outliers((self._predictions**2).sum(axis=1))
            self._same_noise = not (new | self._choose_noise(self.choice))
        self._search_again |= not self._same_noise
        return changed or self._search_again

    def _relevel(self) -> None:
        leverage = (self.noise.whiten(self._predictions) ** 2).sum(axis=1)
        self.noise = self.noise.releveled(self._expected, leverage)

    def _choose_noise(self, choice: CandidatePrior, first: bool = False) -> bool:
        """Choose the noise beside this prior. Returns whether the priors must be compared anew."""
        if self._measured is not None and any(item.width for item in choice.change_points):
            choice = self._reshaped(choice)
        likelihood = NoiseLikelihood(self, self.tangent, choice, self.selector.weight)
        before = self.noise
        if self.forward.settings.noise_model == "correlated":
            # At first, a drift would stand in for the change points that are not found yet.
            self.noise, _ = most_likely(before, likelihood.evidence, curve=True, brief=first)
            return (before.correlation is None) != (self.noise.correlation is None)
        found = likelihood.measure()
        if found.correlation is None:
            self.noise, self._measured = found, None
        else:
            # The noise counts as it is in the mean over half the time that the curve resolves.
            block = max(brief_length(found), 0.5 / choice.posterior().dof)
            deviations = np.fmax(found.equivalent(block), self.stated_noise.stated)
            self.noise = replace(found, stated=deviations, correlation=None, growth=None)
            self._measured = found
            if first:
                self._discount_pulses(choice)
        return bool(abs(np.log(self.noise.deviations / before.deviations)).mean() > _OTHER_NOISE)

    def _discount_pulses(self, choice: CandidatePrior) -> None:
        """Lower the noise to what most residuals show, so that the first search finds a pulse.

        Beside a plain spline, one quick pulse looks like large and smooth noise.
        """
        problem = self.tangent.problem(self)
        family = PriorClass(problem, self.prior, choice.family.order)
        mean = self.selector.weigh(family, choice.change_points).posterior().mean
        residual = (problem.target - problem.design @ mean)[self.noise.counts > 0]
        share = trimmed_size(residual) / np.sqrt(np.mean(residual**2))
        self.noise = replace(
            self.noise, stated=np.fmax(share * self.noise.stated, self.stated_noise.stated)
        )

    def _reshaped(self, choice: CandidatePrior) -> CandidatePrior:
        """The prior with its shapes fitted to independent noise of any level.

        Under an overstated noise they are rough, and their own misfit would pass for that noise.
        """
        problem = self.tangent.problem(self, self.noise.unstated())
        family, selector = PriorClass(problem, self.prior, choice.family.order), self.selector
        return selector.settle(selector.settle(selector.weigh(family, choice.change_points)))

    def _uncertainty(self) -> Uncertainty:
        """Weigh the competing priors again at the answer, and average over them."""
        problem, layout = self.tangent.problem(self), self.tangent.layout
        pairs = zip(self.choices, probabilities(self.choices), strict=True)
        likely = [
            choice for choice, chance in pairs if chance >= NEGLIGIBLE or choice is self.choice
        ]
        classes = {k: PriorClass(problem, self.prior, k) for k in {c.family.order for c in likely}}
        self.choices = [
            self.selector.weigh(classes[c.family.order], c.change_points) for c in likely
        ]
        posterior = self.choice.posterior()
        fixed = self.selector.weight is not None
        width = uncertainty(self.choices, posterior.mean, fixed, self.reported)
        factor = self.reported(posterior.root)[layout["scalars"]]
        factor *= (width[layout["scalars"]] / np.linalg.norm(factor, axis=1))[:, None]
        band = self.forward.at_samples(width[layout["curve"]])
        quantile = self.quantile(posterior.dof)
        return Uncertainty(band, factor, self.slopes.reach, posterior.dof, quantile)

    def reported(self, change: np.ndarray) -> np.ndarray:
        """A change of x, or columns of them, as one of rho itself and of theta."""
        layout, names, end = self.tangent.layout, self.unknowns.names, self.observations.end
        reported = change.copy()
        curve, theta = reported[layout["curve"]], reported[layout["scalars"]]
        theta.T[:] *= self.slopes.widths
        if "alpha" in names:  # the curve is held times T^alpha
            curve -= np.log(end) * np.multiply.outer(self.rho, theta[names.index("alpha")])
        curve /= end**self.alpha
        return reported

    def shifts(self, effects: np.ndarray) -> np.ndarray:
        """The change of `reported`, were these whitened columns added to the data."""
        posterior = self.choice.posterior()
        root = posterior.root / posterior.factor
        return self.reported(root @ ((self.choice.family.problem.design @ root).T @ effects))

    def beyond_bounds(self, quantile: float) -> np.ndarray:
        """At which samples the whole band would lie outside the bounds, were there none."""
        posterior, curve = self.choice.posterior(), self.tangent.layout["curve"]
        mean, (low, high) = posterior.mean[curve], self.forward.limits(self.alpha)
        excess = np.maximum(low - mean, mean - high) - quantile * np.sqrt(posterior.variance[curve])
        return self.forward.at_samples(excess) > 0

    @property
    def sample_weights(self) -> np.ndarray:
        """The weights of the nodes in a mean over the samples."""
        samples = self.observations.samples
        return interpolation(self.prior.nodes, samples).sum(axis=0) / samples.size

    def response_to(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifts, layout = self.shifts(effect), self.tangent.layout
        return self.forward.at_samples(shifts[layout["curve"]]), shifts[layout["scalars"]]
