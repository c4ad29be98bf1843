"""The state of a fit with free curves, and its linearised problem.

**Parameters beside a curve with no natural unit** are found first, and the curves then given those
values. In one posterior, the penalty would favour parameters that make the curve small: a large
gain, say, or a small capacity. So the parameters see the curves' priors made far wider, and are
informed only by what no curve can imitate.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from ..fit.finite_differences import WIDTH, Derivatives, try_predict
from ..fit.state import State
from ..fit.unknowns import LONGEST_STEP, Unknowns
from ..forward.forward_map import Iterate
from ..forward.reduced_map import ReducedForwardMap
from ..observations import CaseObservations
from . import noise as noises
from .kalman import LinearModel
from .linearisation import linearised
from .posterior import Correlation, Linearised, Posterior, Weights
from .prior import Domain, Prior, nearest_nodes, nodes_for
from .scores import Choice
from .search import Search
from .start import guessed_curves

# A slightly stale derivative only slows convergence. It is kept until the iterate has moved so far.
_STALE = 0.005
# An unknown has ceased to act if its longest step would move the readings by fewer than this many
# standard deviations. Its step is then limited to the second share of the usual range.
_FADING = 0.1
_HELD = 1e-3
_WIDER = 1e3  # the curves' priors then say a millionth as much about a parameter that scales them
# An initial misfit is about this share of a sensor's move before its first reading. Its decay times
# are these multiples of the first sample's: a longer one could not be told from the curve. It is
# not allowed for with more sensors, or with a later first sample, as a share of the record.
_MISFIT_SHARE = 0.3
_MISFIT_TIMES = 2 ** np.arange(-1.5, 1.5, 0.5)
_MISFIT_SAMPLES = 16  # it has died away at this multiple of the first sample's time
_MISFIT_SENSORS = 4
_MISFIT_LATEST = 0.03
_GROSS = 0.3  # a residual of this share of the readings' size is an outlier, even at a jump


def _spacing(observations: CaseObservations) -> float:
    """The median step between one sensor's distinct times. The profiles count as one sensor.

    A logger that reads its sensors in turn has far shorter steps from one sensor to the next.
    """
    times = [observations.times[one.rows] for one in observations.series if one.axis == "t"]
    times.append(observations.scaled(np.sort(observations.table.profile_times)))
    steps = np.concatenate([np.diff(series, prepend=0.0) for series in times])
    return float(np.median(steps[steps > 0]))


class CurveState(State[ReducedForwardMap]):
    """The iterate of a fit with free curves, and the linearised problem there.

    Attributes:
        choices: each curve's competing priors, best first.
        decays: the columns of an initial misfit.
        model, slopes: the readings' derivatives by the curves and by the scalars.
        correlation: that of the noise, as measured.
        equivalent: under `noise_model = "auto"` with a correlation, the standard deviations of the
            independent noise that weights the readings in its place.
        dense_model: once nodes have been dropped, the last `model` that had them all.
        searches: the number of searches for the structure so far.
        dof: the effective number of fitted coefficients.
        roughness: the noise's first levels, from the readings' differences.
        level_held: whether the curves leave too little to estimate the noise from. Its level is
            then the readings' roughness, or the misfit if that is larger.
    """

    observations: CaseObservations
    noise: noises.GrowingNoise
    domains: tuple[Domain, ...]
    decays: np.ndarray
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
        self.roughness = noise.levels
        self._linearised_at: Iterate | None = None
        self.dense_model: LinearModel | None = None
        self.searches = 0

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

    def _new_domains(self) -> tuple[Domain, ...]:
        observations = self.observations
        return tuple(
            Domain(
                self.forward.nodes,
                observations.samples,
                1 + abs(nodal).mean(),
                _spacing(observations),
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
        """Give each scalar's column the error that `model` has for the curves that imitate it.

        A gain and a flux act alike. With an error in only one of their derivatives, the data would
        seem to tell them apart.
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
        """The linearised problem at the iterate. Its z are the scalars, over their widths."""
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

    def curves_problem(self) -> Linearised:
        """The linearised problem with the scalars held at the iterate."""
        return self.problem().given(self.slopes.standardised(self.theta))

    def renew(self) -> None:
        """Compute the readings and the linearisation anew, since the model has changed."""
        self._linearised_at = None
        self.evaluate()

    def refine_steps(self) -> bool:
        """Halve the time steps until their error is a tenth of the curves' own. True if halved."""
        return self.refine(max(self.dof / 10, 1))

    def scalars_posterior(self, problem: Linearised) -> Posterior:
        """The posterior of the scalars, under wide priors of all curves but the potential."""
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
        effects = np.linalg.norm(self.noise.whiten(self.slopes.columns), axis=0) * abs(room).max(
            axis=0
        )
        room[:, unknowns.logarithmic & ~unknowns.measured & (effects < _FADING)] *= _HELD
        # A combination that the data does not determine would drift with the derivatives' errors.
        _, sizes, directions = np.linalg.svd(triangle * ~unknowns.measured)
        loose = directions[sizes < WIDTH] * ~unknowns.measured
        matrix = np.vstack([triangle, loose / _HELD])
        target = np.r_[projection - triangle @ z, np.zeros(len(loose))]
        lengths = np.linalg.norm(matrix, axis=0)
        step = lsq_linear(matrix / lengths, target, tuple(room / widths * lengths), "bvls").x
        return z + step / lengths, errors

    def priors_problem(self) -> Linearised:
        """The problem in which the curves' priors are compared."""
        problem = self.problem()
        return problem.given(self._best_scalars(problem)[0]) if self.scalars_first else problem

    def fixed_variance(self, index: int) -> float | None:
        """The variance of one curve's walk, unless the data chooses it."""
        curve = self.forward.curves[index]
        return 0.0 if curve.penalty == "levels" else curve.weight and 1 / curve.weight

    def search(self, problem: Linearised, index: int) -> Search:
        """The search for one curve's prior, beside the others' best."""
        return Search(problem, self.priors, index, self.fixed_variance(index))

    def _set_aside(self, bad: np.ndarray, residual: np.ndarray) -> None:
        """Leave out the `bad` readings, but for those that the curves may account for.

        These are the readings at a jump, at a break or in an initial misfit, and a run that is
        longer than the curves resolve.
        """
        observations = self.observations
        runs = np.cumsum(np.diff(bad, prepend=False))
        explained = np.bincount(runs)[runs] * self.dof > observations.samples.size
        jumps = [p.node for prior in self.priors for p in prior.points if p.kind == "jump"]
        for curve in self.forward.curves:
            jumps += np.searchsorted(observations.end * self.forward.nodes, curve.breaks).tolist()
        nodes = nearest_nodes(self.forward.nodes, observations.times)
        explained |= np.isin(nodes, np.add.outer(jumps, (-1, 0, 1)))
        explained |= observations.times <= self.discounted
        gross = abs(residual) > _GROSS * observations.scales[observations.owner]
        super()._set_aside(bad & (gross | ~explained), residual)
