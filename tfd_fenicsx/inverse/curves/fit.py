"""The fit with free curves: penalised least squares by Gauss-Newton, with priors from the data.

It starts from the simplest curves, and approaches the answer with plain walks, until the
linearisation can be trusted. Each round then searches for the orders and the change points,
iterates with that structure until the steps are small, and revises the noise and the outliers.

**Several curves** get their priors in turn, each with the others integrated out.

**Parameters beside a curve with no natural unit** are found first, and the curves then given those
values. In one posterior, the penalty would favour parameters that make the curve small: a large
gain, say, or a small capacity. So the parameters see the curves' priors made far wider, and are
informed only by what no curve can imitate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from ..data import trimmed_size
from ..fit.finite_differences import WIDTH, Derivatives, try_predict
from ..fit.state import State
from ..fit.unknowns import LONGEST_STEP, Unknowns
from ..forward.forward_map import COARSE, Iterate
from ..forward.reduced_map import ReducedForwardMap
from ..observations import CaseObservations
from . import noise as noises
from .kalman import LinearModel
from .linearisation import linearised
from .posterior import Correlation, Linearised, Posterior, Weights
from .prior import Domain, Prior
from .search import Choice, Search, ranked
from .start import guessed_curves, nodes_for, start_curves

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
# A slightly stale derivative only slows convergence. It is kept until the iterate has moved so far.
_STALE = 0.005
# Steps that shrink more slowly than this oscillate about the answer, and are damped.
_OSCILLATING = 0.8
_LEAST_DAMPING = 0.25
# A step is too long if the readings differ from its prediction by more than the first share of the
# predicted change, plus the second of their size: the next step takes out a small surprise.
_SURPRISE = 0.7
_SMALL_SURPRISE = 0.01
_HALVINGS = 12
# An unknown whose longest step is worth less than this many standard deviations has ceased to act.
# It keeps this share of its room.
_FADING = 0.1
_HELD = 1e-3
_WIDER = 1e3  # a parameter that only scales a curve then has a millionth of its false information
# An initial misfit is about this share of a sensor's move before its first reading. Its decay times
# are these multiples of the first sample's: a longer one could not be told from the curve. It is
# not allowed for with more sensors, or with a later first sample, as a share of the record.
_MISFIT_SHARE = 0.3
_MISFIT_TIMES = 2 ** np.arange(-1.5, 1.5, 0.5)
_MISFIT_SAMPLES = 16  # after so many times the first sample's, it has died away
_MISFIT_SENSORS = 4
_MISFIT_LATEST = 0.03
_GROSS = 0.3  # a residual of this share of the readings' size is no curve's doing
_TAKES_ALL = 0.8  # the share of the readings, beyond which the curves leave no measure of the noise
_OTHER_NOISE = 0.2  # a mean relative change of the noise, after which another prior may win

# Gives a curve's competing priors, best first.
type Revision = Callable[[Search], list[Choice]]


class CurveFit(State[ReducedForwardMap]):
    """A fit of free curves beside the scalars.

    Attributes:
        choices: each curve's competing priors, best first.
        model, slopes: the readings' derivatives by the curves and by the scalars.
        correlation: that of the noise, as measured.
        equivalent: under `noise_model = "auto"` with a correlation, the standard deviations of the
            independent noise that weights the readings in its place.
        dof: the effective number of fitted coefficients.
        level_held: whether the curves leave too little to estimate the noise from. Its level is
            then the readings' roughness, which is an upper bound.
    """

    observations: CaseObservations
    noise: noises.GrowingNoise
    domains: tuple[Domain, ...]
    model: LinearModel
    slopes: Derivatives

    def __init__(self, forward: ReducedForwardMap, unknowns: Unknowns, iterate: Iterate) -> None:
        forward.nodes = nodes_for(forward.observations.samples)
        curves = guessed_curves(forward, iterate.alpha)
        self.dof = 0.0
        self.choices: list[list[Choice]] = []
        super().__init__(forward, unknowns, replace(iterate, curves=curves))
        noise = self.noise
        self.noise = noises.GrowingNoise(
            self.observations, noise.stated, noise.levels, noise.floor, noise.kept
        )
        self.correlation: Correlation | None = None
        self.equivalent: np.ndarray | None = None
        self.level_held = False
        self._roughness = noise.levels
        self._linearised_at: Iterate | None = None
        self._searches = 0
        self._search_again = True
        self._afresh = True

    @property
    def priors(self) -> list[Prior]:
        """Each curve's best prior."""
        return [choices[0].prior for choices in self.choices]

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviations that weight the readings."""
        return self.noise.deviations if self.equivalent is None else self.equivalent

    @property
    def discounted(self) -> float:
        """The share of the record in which an initial misfit has not died away; or 0."""
        misfit = any(prior.initial_misfit for prior in self.priors)
        return misfit * _MISFIT_SAMPLES * float(self.observations.samples[0])

    @property
    def scalars_first(self) -> bool:
        """Whether the scalars are found first, and the curves then given their values."""
        return bool(len(self.unknowns)) and not all(c.is_potential for c in self.forward.curves)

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
                self._linearised_at = None
                self.evaluate()
            elif not changed or self.iterations >= self.forward.settings.max_iterations:
                self.converged = converged and not changed
                break
        self.require_some_sense()

    def _continue(self, previous: "CurveFit") -> None:
        self.forward.sizes = previous.forward.sizes
        for name in (
            "iterate",
            "guess",
            "domains",
            "choices",
            "decays",
            "correlation",
            "equivalent",
        ):
            setattr(self, name, getattr(previous, name))
        self.take_noise_and_steps(previous)
        self.level_held = previous.level_held
        self.dof = previous.dof
        self._searches = 1
        self._afresh = False
        self.forward.update_basis(self.iterate)
        self.evaluate()

    def _start(self) -> None:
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
            length, moved = self._iterate(self._plain)
            if forward.coarsened(self.iterate, COARSE) > self.refinement:
                self.refinement = 1
                self.evaluate()
            if not moved or length < _APPROACHED or self._distance(before) < _NEAR:
                break
        self.domains = self._new_domains()
        everything = self.problem().under(
            deviations=np.where(self.saturated, np.inf, self.deviations)
        )
        self.domains = tuple(map(Domain.slowed, self.domains, everything.step_information()))
        forward.update_basis(self.iterate)
        self._linearised_at = None
        self.refinement = 1
        self.evaluate()
        self.require_some_sense()
        self.refine(max(self.dof / 10, 1))
        if self.robust:
            self._choose_first_noise()

    def _new_domains(self) -> tuple[Domain, ...]:
        observations = self.observations
        return tuple(
            Domain(
                self.forward.nodes,
                observations.samples,
                1 + abs(nodal).mean(),
                tuple(observations.scaled(np.array(curve.breaks)).tolist()),
            )
            for curve, nodal in zip(self.forward.curves, self.iterate.curves, strict=True)
        )

    def _initial_misfit_columns(self) -> np.ndarray:
        """Decays for each series, of a size to match its move before its first reading."""
        observations = self.observations
        start = self.forward.initial_readings(self.iterate)
        first = observations.samples[0]
        if start.size > _MISFIT_SENSORS or first > _MISFIT_LATEST:
            return np.empty((len(observations), 0))
        moves = abs(observations.values[observations.firsts] - start)
        sizes = np.diag(_MISFIT_SHARE * moves)[observations.owner]
        shapes = np.exp(-np.minimum(observations.times[:, None] / (first * _MISFIT_TIMES), 50))
        shapes *= np.sqrt(_MISFIT_TIMES[0] / _MISFIT_TIMES)
        return (sizes[:, :, None] * shapes[:, None]).reshape(len(observations), -1)

    def _distance(self, other: Iterate) -> float:
        """The relative distance of another iterate from the present one."""
        curves = self.iterate.curves
        theta = self.unknowns.theta(self.unknowns.of(other.values))
        moves = abs(theta - self.theta) / self.slopes.sizes(self.theta)
        of_curves = np.mean(abs(other.curves - curves) / (1 + abs(curves)), axis=1)
        return float(of_curves.max() + moves.max(initial=0) / 3)

    def _linearise(self) -> None:
        if self._linearised_at is not None and self._distance(self._linearised_at) <= _STALE:
            return
        refinement = min(self.refinement, 1)
        scales = np.array([domain.scale for domain in self.domains])
        self.model = linearised(self.forward, self.iterate, refinement, scales, self.deviations)
        given = self.unknowns, self.numbers, self.noise, self.differentiator(refinement)
        self.slopes = Derivatives.of(self.predictor(refinement), *given)
        self._linearised_at = self.iterate
        if len(self.unknowns):
            self._match_derivatives(refinement)

    def _match_derivatives(self, refinement: float) -> None:
        """Give the scalars' columns the error that `model` has where the curves imitate them.

        Otherwise that error would seem to tell a scalar from the curves, as of a gain from a flux.
        """
        problem = self.problem()
        posterior = Posterior(replace(problem, columns=problem.columns[:, :0]), self.priors)
        imitations = np.moveaxis(posterior.response(self.slopes.columns)[0], 2, 0)
        predict = partial(self.forward.predict, refinement=refinement)
        readings = predict(self.iterate)
        curves = self.iterate.curves
        for column, change in zip(self.slopes.columns.T, imitations, strict=True):
            step = 1e-5 * (1 + abs(curves).max()) / (abs(change).max() or 1)
            moved = try_predict(predict, replace(self.iterate, curves=curves + step * change))
            if moved is not None:
                column += self.model.respond(change) - (moved - readings) / step

    def problem(self) -> Linearised:
        """The linearised problem at the iterate, in which z stands for the scalars."""
        self._linearise()
        noise = self.noise
        observations = self.observations
        deviations = np.where(noise.kept, np.hypot(self.deviations, self.step_error), np.inf)
        in_time = np.array([series.axis == "t" for series in observations.series])
        generalised = self.forward.settings.noise_model == "correlated"
        weights = Weights(
            deviations,
            noise.known or self.level_held or self.equivalent is not None,
            float(((noise.floors / deviations) ** 2).sum()),
            np.where(in_time[observations.owner], observations.owner, -1),
            self.correlation if generalised else None,
        )
        columns = self.slopes.columns * self.slopes.widths
        fitted = self.model.respond(self.iterate.curves) + columns @ self.slopes.standardised(
            self.theta
        )
        guessed = int((~self.unknowns.measured).sum())
        return Linearised(
            self.model, self.domains, weights, self.residual + fitted, columns, self.decays, guessed
        )

    def scalars_posterior(self, problem: Linearised) -> Posterior:
        """The posterior that the scalars are taken from."""
        pairs = zip(self.forward.curves, problem.domains, strict=True)
        domains = tuple(d if c.is_potential else replace(d, factor=_WIDER) for c, d in pairs)
        return Posterior(replace(problem, domains=domains).under(known=True), self.priors)

    def _best_scalars(self, problem: Linearised) -> tuple[np.ndarray, np.ndarray]:
        """The best z within the bounds and within one step, and its standard deviations."""
        z = self.slopes.standardised(self.theta)
        if not z.size:
            return z, z
        unknowns = self.unknowns
        widths = self.slopes.widths
        posterior = self.scalars_posterior(problem)
        errors = posterior.factor * np.linalg.norm(np.linalg.inv(posterior.parameters()[0]), axis=1)
        if not self.scalars_first:
            posterior = posterior.within(*self.forward.limits(self.alpha))
        triangle, projection = posterior.parameters()
        longest = LONGEST_STEP / 2 * self.slopes.sizes(self.theta)
        room = np.clip([unknowns.low - self.theta, unknowns.high - self.theta], -longest, longest)
        worth = np.linalg.norm(self.noise.whiten(self.slopes.columns), axis=0) * abs(room).max(
            axis=0
        )
        room[:, unknowns.logarithmic & ~unknowns.measured & (worth < _FADING)] *= _HELD
        # A combination that the data does not determine would drift with the derivatives' errors.
        _, sizes, directions = np.linalg.svd(triangle * ~unknowns.measured)
        loose = directions[sizes < WIDTH] * ~unknowns.measured
        matrix = np.vstack([triangle, loose / _HELD])
        target = np.r_[projection - triangle @ z, np.zeros(len(loose))]
        lengths = np.linalg.norm(matrix, axis=0)
        step = lsq_linear(matrix / lengths, target, tuple(room / widths * lengths), "bvls").x
        return z + step / lengths, errors

    def curves_problem(self) -> Linearised:
        """The problem in which the curves' priors are compared."""
        problem = self.problem()
        return problem.given(self._best_scalars(problem)[0]) if self.scalars_first else problem

    def fixed_variance(self, index: int) -> float | None:
        """The variance of one curve's walk, unless the data chooses it."""
        curve = self.forward.curves[index]
        return 0.0 if curve.penalty == "levels" else curve.weight and 1 / curve.weight

    def search(self, problem: Linearised, index: int) -> Search:
        return Search(problem, self.priors, index, self.fixed_variance(index))

    def _plain(self, search: Search) -> list[Choice]:
        """Walks with no change point. They stand in for levels too, unless those have breaks."""
        curve = self.forward.curves[search.index]
        if curve.penalty == "levels" and not curve.breaks:
            return search.with_variance(None).plain([1])
        return ranked(search.plain([1] if curve.penalty == "levels" else [1, 2]))

    def _searched(self, search: Search) -> list[Choice]:
        curve = self.forward.curves[search.index]
        earlier = self.choices[search.index] if self._searches > 1 else []
        if curve.penalty == "levels":
            return search.levels(not curve.breaks, earlier)
        return search.explored(_KINDS[curve.penalty], earlier, self._afresh)

    def _rescaled(self, search: Search) -> list[Choice]:
        """The same structures, with the variance of the best one chosen anew."""
        first, *others = self.choices[search.index]
        return [search.weighed(first.prior)._replace(score=first.score), *others]

    def _unchanged(self, search: Search) -> list[Choice]:
        return self.choices[search.index]

    def _iterate(self, revision: Revision, damping: float = 1.0) -> tuple[float, bool]:
        """Revise the priors, and take one Gauss-Newton step towards the mode within the bounds.

        Returns the whole step's length in standard deviations, and whether any part of it held.
        """
        self.iterations += 1
        compared = self.curves_problem()
        for index in range(len(self.choices)):
            self.choices[index] = revision(self.search(compared, index))
        problem = self.problem()
        z, errors = self._best_scalars(problem)
        given = problem.given(z)
        posterior = Posterior(given, self.priors)
        limits = self.forward.limits(self.alpha)
        bounded = posterior.within(*limits)
        goal = bounded.mean.clip(*limits)
        step = goal - self.iterate.curves
        z_step = z - self.slopes.standardised(self.theta)
        # The curves follow the scalars, whose step counts by itself.
        own = step
        if z.size:
            own = step + posterior.response(problem.columns @ z_step[:, None])[0][..., 0]
        squares = own**2 / (posterior.variance + (_ROUNDING * (1 + abs(goal))) ** 2)
        length = np.sqrt(np.r_[squares.mean(axis=1), (z_step / errors) ** 2].max())
        leverage = posterior.leverage
        self.dof = float(leverage.sum()) + z.size
        if revision != self._plain:
            self._relevel(posterior.factor, bounded.residual[: leverage.size], leverage)
        change = self.model.respond(step) + problem.columns @ z_step
        moved = self._move(
            step, self.slopes.widths * z_step, change, 1.0 if length < _CONVERGED else damping
        )
        return float(length), moved

    def _move(
        self, step: np.ndarray, theta_step: np.ndarray, change: np.ndarray, fraction: float
    ) -> bool:
        """Take as much of a step as its predicted `change` of the readings holds for.

        The penalty is exactly quadratic, so a step is judged by its readings alone.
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
                    return True
            fraction /= 2
        return False

    def _minimise(self, round_: int) -> bool:
        """Search for the structure if that is due, and iterate. Returns whether that converged."""
        search = self._search_again and self._searches < _MOST_SEARCHES
        self._searches += search
        damping = 1.0
        last = np.inf
        left = self.forward.settings.max_iterations - self.iterations
        for count in range(min(max(left, 1), _MOST_ITERATIONS)):
            revision = self._searched if search and not count else self._rescaled
            if count >= _MOST_RESCALINGS:
                revision = self._unchanged
            length, moved = self._iterate(revision, damping)
            if search and not count:  # a long step leaves the linearisation that was searched on
                self._search_again = length > (_APPROACHED if round_ else _SEARCHED)
            if length < _CONVERGED or not moved:
                return moved
            if length > _OSCILLATING * last:
                damping = max(damping / 2, _LEAST_DAMPING)
            last = length
        return False

    def _revise(self) -> bool:
        """Revise the steps, the outliers and the noise. Returns whether another round is needed."""
        self.noise = self.noise.restated(self.readings)  # type: ignore[assignment]
        changed = self.refine(max(self.dof / 10, 1))
        self._afresh = False
        if self._searches >= _MOST_SEARCHES:
            return changed
        if self.robust:
            variances = noises.prediction_variances(self.problem(), self.priors, self.deviations)
            self._search_again |= self.review_outliers(variances)
            # Under another noise, any kind of change point may do better than it did.
            self._afresh = not self.level_held and self._choose_noise(self.priors)
        self._search_again |= self._afresh
        return changed or self._search_again

    def _set_aside(self, bad: np.ndarray, residual: np.ndarray) -> None:
        """Leave out the `bad` readings, but for those that the curves may account for.

        These are the readings at a jump, at a break or in an initial misfit, and a run that is
        longer than the curves resolve.
        """
        observations = self.observations
        runs = np.cumsum(np.diff(bad, prepend=False))
        theirs = np.bincount(runs)[runs] * self.dof > observations.samples.size
        jumps = [p.node for prior in self.priors for p in prior.points if p.kind == "jump"]
        for curve in self.forward.curves:
            jumps += np.searchsorted(observations.end * self.forward.nodes, curve.breaks).tolist()
        nodes = np.searchsorted(self.forward.nodes, observations.times)
        theirs |= np.isin(nodes, np.add.outer(jumps, (-1, 0, 1)))
        theirs |= observations.times <= self.discounted
        gross = abs(residual) > _GROSS * observations.scales[observations.owner]
        super()._set_aside(bad & (gross | ~theirs), residual)

    def _relevel(self, factor: float, residual: np.ndarray, leverage: np.ndarray) -> None:
        """Estimate the noise's levels, from the `residual` that the linearisation expects."""
        if self.correlation is not None:
            self._scale_noise(factor if self.equivalent is None else 1.0)
        elif self.level_held or leverage.sum() > _TAKES_ALL * self.noise.kept.sum():
            self.level_held = True
            self.noise = replace(self.noise, levels=self._roughness, growth=1.0)
        else:
            self.noise = self.noise.releveled(residual, leverage)  # type: ignore[assignment]

    def _choose_first_noise(self) -> None:
        """Choose the noise, before the search for the curves' structure.

        Many jumps would pass for correlated noise. So they are sought first, and if independent
        noise is all that they leave, that is the noise. Otherwise it is measured beside smooth
        walks. One quick pulse then looks like large and smooth noise. So that the search finds it,
        a noise that correlates is lowered to what most of the residuals show.
        """
        problem = self.curves_problem()
        priors = self.priors
        noise = self.noise
        for index, curve in enumerate(self.forward.curves):
            if curve.penalty != "smooth" and not (curve.penalty == "levels" and curve.breaks):
                jumping = Search(problem, priors, index).jumps_alone()
                priors[index] = jumping.prior if jumping else priors[index]
        if any(prior.points for prior in priors):
            self._choose_noise(priors)
            if self.correlation is None:
                return
            self.noise = noise
            self.correlation = None
        priors = self.priors
        for index, curve in enumerate(self.forward.curves):
            if curve.penalty != "levels":
                priors[index] = self.search(problem, index).plain([2])[0].prior
        self._choose_noise(priors)
        if self.equivalent is not None:
            residual = (self._posterior_with(priors).residual / self.equivalent)[self.noise.kept]
            share = trimmed_size(residual) / np.sqrt(np.mean(residual**2))
            self.equivalent = np.fmax(share * self.equivalent, self.noise.stated)

    def _posterior_with(self, priors: list[Prior]) -> Posterior:
        """The posterior under the present noise, with the first walk's variance chosen anew."""
        search = Search(self.curves_problem(), priors, 0, None if priors[0].variance else 0.0)
        return search.posterior(search.weighed(priors[0]).prior)

    def _equivalent_serves(
        self,
        search: noises.CorrelationSearch,
        measured: noises.Measured,
        white: noises.GrowingNoise,
        priors: list[Prior],
    ) -> bool:
        """Set the `equivalent` of a measured noise. Returns False if that noise was signal."""
        inflation = search.inflation(measured, self.observations)
        self.equivalent = inflation * measured.factor * white.deviations
        posterior = self._posterior_with(priors)
        bounded = posterior.within(*self.forward.limits(self.alpha)).residual[: self.readings.size]
        free, held = (np.mean(white.whiten(part) ** 2) for part in (posterior.residual, bounded))
        if search.white_misfit < free / 4 and noises.swings(white, posterior.residual):
            return False
        # The likelihood knows nothing of the bounds. What they keep a curve from explaining is
        # noise.
        growth = 1.0 if white.known else np.sqrt(1 + max(held - free, 0) / measured.factor**2)
        self._scale_noise(growth)
        self.equivalent = np.fmax(growth * self.equivalent, white.stated)
        return True

    def _choose_noise(self, priors: list[Prior]) -> bool:
        """Measure the noise beside these priors. Returns whether they must be compared anew."""
        before = self.deviations
        earlier = self.correlation
        generalised = self.forward.settings.noise_model == "correlated"
        spacing = self.domains[0].spacing
        self.equivalent = None
        if not self.noise.known:
            problem = self.curves_problem().under(correlation=earlier)
            growth = noises.likeliest_growth(problem, priors, self.noise, self.readings)
            self.noise = replace(self.noise, growth=growth)
        if not self.noise.known:  # from here on, the level is that of the unpredictable part
            self._scale_noise(noises.unpredictable(earlier, spacing))
        self.correlation = None
        white = self.noise
        problem = self.curves_problem().under(known=generalised and white.known)
        variance = self.fixed_variance(0) if self._searches or not priors[0].variance else None
        # At first, a drift would stand in for the change points that are not found yet.
        brief = not (generalised and self._searches)
        search = noises.CorrelationSearch(problem, priors, noises.ceiling(white), brief, variance)
        for measured in search.likeliest(smoothest=not generalised):
            self.correlation = measured.correlation
            self._scale_noise(measured.factor)
            if generalised or self._equivalent_serves(search, measured, white, priors):
                break
            self.noise = white
            self.correlation = None
            self.equivalent = None
        if self.correlation is None and earlier is not None and not white.known:
            self._scale_noise(search.independent.factor)
        # What passes more quickly than the noise's memory could be that noise.
        quickest = 0.0 if self.equivalent is None else noises.brief_length(spacing)
        self.domains = tuple(replace(domain, quickest=quickest) for domain in self.domains)
        if generalised:
            return (earlier is None) != (self.correlation is None)
        return bool(abs(np.log(self.deviations / before)).mean() > _OTHER_NOISE)

    def _scale_noise(self, factor: float) -> None:
        self.noise = replace(self.noise, levels=factor * self.noise.levels)
