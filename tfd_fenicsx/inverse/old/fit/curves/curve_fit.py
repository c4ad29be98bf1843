# mypy: ignore-errors
"""The fit with free curves: penalised least squares, with the priors chosen from the data.

It starts from the simplest curves, and approaches the answer with plain splines, until the
linearisation can be trusted. Each round then searches for the orders and the change points, and
iterates with that structure until the steps are small.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .....inverse.data import trimmed_size
from .....inverse.fit.unknowns import Unknowns
from .....inverse.forward.forward_map import COARSE, Iterate
from .....inverse.forward.reduced_map import SHIFT, ReducedForwardMap
from .....inverse.forward.time_grids import CELLS
from .....inverse.free_curve import FreeCurve
from .....inverse.observations import CaseObservations
from .....inverse.priors.curve_prior import Prior
from .....inverse.priors.joint import JointPrior, Revision
from .....inverse.priors.levels import LevelSelector
from .....inverse.priors.marginal_likelihood import Linearised
from .....inverse.priors.selection import Selector
from .....inverse.priors.single import CurvePrior
from ...noise.correlation import brief_length, most_likely
from ..gauss_newton import gauss_newton
from ..rounds import Fit, Uncertainty
from .curve_errors import CurveErrors
from .curve_noise import NoiseLikelihood
from .curve_step import CurveStep, Tangent
from .initial_guess import guessed_curves, start_curves

_KINDS = {
    "auto": ("jump", "kink", "bump"),
    "smooth": ("kink", "bump"),
    "jumps": ("jump",),
    "levels": ("jump",),
}
_MOST_SEARCHES = 4  # after these the structure stays, or a near tie could flip for ever
# A step's length, in standard deviations of the posterior, at which each stage may end.
_APPROACHED = 1.0
_SEARCHED = 0.3
_CONVERGED = 0.1
_NEAR = 0.02  # a relative step below which the linearisation is good enough to search on
# The derivative is the dearest part, and a slightly stale one only slows convergence. It is kept
# until the iterate has moved by this share.
_STALE = 0.005
# Steps that shrink more slowly than this oscillate about the answer, and are damped.
_OSCILLATING = 0.8
_LEAST_DAMPING = 0.25
# An initial misfit is about this share of a sensor's move before its first reading. It is not
# allowed for with more sensors, which is too dear, or with a later first sample, as a share of the
# record.
_MISFIT_SHARE = 0.3
_MISFIT_SENSORS = 4
_MISFIT_LATEST = 0.03
_OTHER_NOISE = 0.2  # a mean relative change of the noise, after which another prior may win
BLURRED = 3 / CELLS  # the share of the record, on each side of a jump, that the nodes blur


def _selector(curve: FreeCurve) -> Selector:
    """Levels have no spline; and if their breaks are known, no other jumps."""
    if curve.penalty != "levels":
        return Selector(_KINDS[curve.penalty], curve.weight)
    return LevelSelector(() if curve.breaks else _KINDS[curve.penalty])


class CurveFit(Fit[ReducedForwardMap]):
    """A fit of free curves beside the scalars. `priors` are those of the last linearisation."""

    observations: CaseObservations
    priors: JointPrior
    errors: CurveErrors

    def __init__(self, forward: ReducedForwardMap, unknowns: Unknowns, iterate: Iterate) -> None:
        curves = guessed_curves(forward, iterate.alpha)
        super().__init__(forward, unknowns, replace(iterate, curves=curves))
        self._searches = 0
        self._search_again = True
        self._same_noise = False

    @property
    def initial_misfit(self) -> bool:
        """Whether the best prior discounts the first readings."""
        return self.priors.curves[0].initial_misfit

    @property
    def edges(self) -> np.ndarray:
        """Where any curve jumps or has a break, as shares of the record."""
        return np.unique(np.concatenate([curve.edges for curve in self.priors.curves]))

    def _prior(self, index: int) -> Prior:
        """A curve's first prior."""
        forward = self.forward
        observations = self.observations
        breaks = tuple(time / observations.end for time in forward.curves[index].breaks)
        scale = 1 + abs(self.iterate.curves[index]).mean()
        return Prior(forward.nodes, observations.samples, scale, breaks)

    def _start(self) -> None:
        forward = self.forward
        start_curves(self)
        self.refinement = forward.coarsened(self.iterate, COARSE)
        self.evaluate()
        curves = [
            CurvePrior(self._prior(index), _selector(curve), scale_free=not curve.is_potential)
            for index, curve in enumerate(forward.curves)
        ]
        self.decays = curves[0].prior.decays
        self.tangent = Tangent.of(self, self.refinement, self._initial_misfit_columns())
        self.set_candidates_aside(self.residual)
        self.priors = JointPrior(curves, self.tangent.problem(self), scalars_first=False)
        gauss_newton(self._approach, max(self._iterations_left // 2, 1))
        everything = replace(self.noise, kept=~self.saturated)  # most candidates will be cleared
        for index, curve in enumerate(self.priors.curves):
            jacobian = everything.whiten(self.tangent.design[:, self.priors.nodes_of(index)])
            prior = curve.prior.slowed(self.iterate.curves[index], jacobian)
            self.priors.curves[index] = replace(curve, prior=prior)
        forward.update_basis(self.iterate)
        self.refinement = 1
        self.evaluate()
        self.refine()
        self.require_some_sense()
        if self.robust:
            self._choose_first_noise()

    def _initial_misfit_columns(self) -> np.ndarray:
        """Decays for each series, of a size to match its move before its first reading."""
        bins = self.forward.bins
        observations = self.observations
        decays = self.decays
        start = self.forward.initial_readings(self.iterate)
        if start.size > _MISFIT_SENSORS or observations.samples[0] > _MISFIT_LATEST:
            return np.empty((bins.size, 0))
        firsts = observations.values[observations.firsts]
        sizes = np.diag(_MISFIT_SHARE * abs(firsts - start))[bins.owner]
        shapes = [bins.means(np.exp(-observations.times / decay)) for decay in decays]
        scaled = np.column_stack(shapes) * np.sqrt(decays[0] / decays)
        return (sizes[:, :, None] * scaled[:, None]).reshape(bins.size, -1)

    def _linearise(self) -> Linearised:
        tangent = self.tangent
        refinement = min(self.refinement, 1)
        if tangent.refinement < refinement or tangent.distance(self, tangent.iterate) > _STALE:
            self.tangent = Tangent.of(self, refinement, tangent.columns("nuisance"))
        self.slopes = self.tangent.slopes
        return self.tangent.problem(self)

    def _approach(self) -> CurveStep:
        """A step with the best plain splines: on long time steps, if the potential allows them."""
        self.iterations += 1
        self.priors = self.priors.revised(self._linearise(), CurvePrior.plain)
        step = CurveStep(self, self.tangent, self.priors.posterior)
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
            self.priors = self.priors.revised(self._linearise(), self._revision(first=not steps))
            step = CurveStep(self, self.tangent, self.priors.posterior)
            if steps:
                halved = step.length > _OSCILLATING * steps[-1].length
                step.damping = max(steps[-1].damping / (1 + halved), _LEAST_DAMPING)
            elif self._search_again:  # a long step leaves the linearisation that was searched on
                self._search_again = step.length > (_APPROACHED if round_ else _SEARCHED)
            step.enough = _CONVERGED
            steps.append(step)
            self._predictions = self.tangent.design @ self.priors.fitted_directions
            self._expected = step.residual
            self._relevel()
            return step

        return gauss_newton(linearise, max(self._iterations_left, 1))

    def _revision(self, first: bool) -> Revision:
        """Search all the structures, or only choose the prior variance of the best one anew."""
        if not (first and self._search_again and self._searches < _MOST_SEARCHES):
            return CurvePrior.rescaled
        self._searches += 1
        # Under another noise, any kind of change point may do better than it did.
        return partial(CurvePrior.searched, afresh=not self._same_noise)

    def _revise(self, round_: int) -> bool:
        if self._measured is None:
            self.noise = self.noise.restated(self.readings)
        changed = self.refine()
        self._same_noise = True
        if self._searches >= _MOST_SEARCHES:
            return changed
        if self.robust:
            new = self.review_outliers((self._predictions**2).sum(axis=1))
            self._same_noise = not (new | self._choose_noise(self._with_sharp_shapes()))
        self._search_again |= not self._same_noise
        return changed or self._search_again

    def _relevel(self) -> None:
        leverage = (self.noise.whiten(self._predictions) ** 2).sum(axis=1)
        self.noise = self.noise.releveled(self._expected, leverage)

    def _with_sharp_shapes(self) -> JointPrior:
        """The priors, with their shapes fitted to independent noise of any level.

        Under an overstated noise they are rough, and their own misfit would pass for that noise.
        """
        shaped = any(x.width for curve in self.priors.curves for x in curve.best.change_points)
        if self._measured is None or not shaped:
            return self.priors
        problem = self.tangent.problem(self, self.noise.unstated())
        return self.priors.revised(problem, CurvePrior.reshaped)

    def _choose_first_noise(self) -> None:
        """Choose the noise beside the smoothest splines, before any change point is known.

        One quick pulse then looks like large and smooth noise. So that the search finds it, a noise
        that correlates is lowered to what most of the residuals show.
        """
        curves = [
            replace(curve, choices=(max(curve.choices, key=lambda c: c.family.order),))
            for curve in self.priors.curves
        ]
        smooth = JointPrior(curves, self.priors.problem, scalars_first=False)
        self._choose_noise(smooth, first=True)
        if self._measured is not None:
            problem = self.tangent.problem(self)
            mean = smooth.revised(problem, CurvePrior.rescaled).posterior.mean
            residual = (problem.target - problem.design @ mean)[self.noise.counts > 0]
            share = trimmed_size(residual) / np.sqrt(np.mean(residual**2))
            lowered = np.fmax(share * self.noise.stated, self.stated_noise.stated)
            self.noise = replace(self.noise, stated=lowered)

    def _choose_noise(self, priors: JointPrior, first: bool = False) -> bool:
        """Choose the noise beside these priors. Returns whether they must be compared anew."""
        likelihood = NoiseLikelihood(self, self.tangent, priors)
        before = self.noise
        if self.forward.settings.noise_model == "correlated":
            # At first, a drift would stand in for the change points that are not found yet.
            self.noise, _ = most_likely(before, likelihood.evidence, curve=True, brief=first)
            return (before.correlation is None) != (self.noise.correlation is None)
        found = likelihood.measure()
        if found.correlation is None:
            self.noise = found
            self._measured = None
        else:
            # The noise counts as it is in the mean over half the time that the curves resolve.
            block = max(brief_length(found), 0.5 * len(priors.curves) / priors.posterior.dof)
            deviations = np.fmax(found.equivalent(block), self.stated_noise.stated)
            self.noise = replace(found, stated=deviations, correlation=None, growth=None)
            self._measured = found
        return bool(abs(np.log(self.noise.deviations / before.deviations)).mean() > _OTHER_NOISE)

    def _uncertainty(self) -> Uncertainty:
        """Weigh the competing priors again at the answer, and average over them."""
        self.priors = self.priors.revised(self.tangent.problem(self), CurvePrior.reweighed)
        self.errors = errors = CurveErrors(self, self.tangent, self.priors)
        curves = np.array([self.at_samples(*pair) for pair in enumerate(errors.curves)])
        parts = [self.potential_deviation(errors.factor), *self._potential_slopes() * curves]
        dof = self.priors.posterior.dof
        band = np.linalg.norm(parts, axis=0)
        return Uncertainty(band, errors.factor, self.slopes.reach, dof, self.quantile(dof), curves)

    def _potential_slopes(self) -> np.ndarray:
        """The derivative of rho at the samples by each curve there, a row each."""
        forward = self.forward
        iterate = self.iterate
        step = SHIFT
        raised = (iterate.with_curve(i, nodal + step) for i, nodal in enumerate(iterate.curves))
        changes = [forward.potential_at_samples(one) for one in (*raised, iterate)]
        return (changes[:-1] - changes[-1]) / (step * forward.units(self.alpha))

    def at_samples(self, index: int, nodal: np.ndarray) -> np.ndarray:
        """A curve's values at the data's times, from those at its nodes.

        The nodes blur a step. So beside a break, or between levels, each side has its own value.
        """
        curve = self.priors.curves[index]
        observations = self.observations
        places = observations.scaled(observations.table.times)
        known = curve.edges if curve.selector.levels else curve.prior.breaks
        if len(known):
            edges = np.r_[-np.inf, known, np.inf]
            after = np.searchsorted(edges, places)
            low = edges[after - 1]
            high = edges[after]
            margin = np.minimum(BLURRED, (high - low) / 2)
            places = places.clip(low + margin, high - margin)
        return np.interp(places, self.forward.nodes, nodal)

    def response_to(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curves, theta = self.errors.reported(self.priors.response(effect))
        return np.array([self.forward.at_samples(nodal) for nodal in curves]), theta
