"""The errors of free curves and of the scalars beside them, averaged over the competing priors.

With shares p_k, means m_k and variances v_k, the mean square distance of the truth from the result
m is `sum p_k (v_k + (m_k - m)^2)`. The sum runs over the structures that the search left. Each
stands for a few draws of its variance, of the places of its jumps and kinks, and of its bumps'
shapes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .fit import CurveFit
from .places import DERIVATIVES
from .posterior import Linearised, Posterior
from .prior import ChangePoint, Prior
from .scores import Choice, log_sum
from .search import RIVAL, Search

_DRAWS = 8
DECADE_STEP = 0.5  # between the variances that are weighed
_NEGLIGIBLE = 5.0  # a fall in log probability, beyond which no further variance is weighed
# No true shape is exactly a bump, so each of these numbers is in doubt by one move of the search.
_DOUBTED = ("place", "width", "taper")
# Curves are confounded if, under vague priors, freeing the others widens one's band by this factor,
# and to this share of its size. Two that two sensors can tell apart widen each other about twofold.
_CONFOUNDED_FACTOR = 4.0
_CONFOUNDED_SHARE = 0.1


def variance_profile(search: Search, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The decades of the walk's variance that matter, in order, and the prior's score at each."""
    faint, wild = search.decades(prior.order)
    start = max(math.log10(prior.variance or 1e-300), faint - 2)
    scores = {start: search.at_decade(prior, start).score}
    for step in (-DECADE_STEP, DECADE_STEP):
        decade = start
        while faint - 2 <= decade + step <= wild and scores[decade] > scores[start] - _NEGLIGIBLE:
            decade += step
            scores[decade] = search.at_decade(prior, decade).score
    decades = np.array(sorted(scores))
    return decades, np.array([scores[decade] for decade in decades])


def _quantiles(log_odds: np.ndarray) -> np.ndarray:
    """Indices that stand for equal shares of a distribution, one for each draw."""
    cumulative = np.cumsum(np.exp(log_odds - log_sum(log_odds)))
    return np.searchsorted(cumulative, (np.arange(_DRAWS) + 0.5) / _DRAWS)


def _draws(search: Search, choice: Choice) -> Iterator[Prior]:
    """Priors like the chosen one, as a Latin hypercube of what the data leaves open."""
    prior = choice.prior
    random = np.random.default_rng(0)
    variances = np.full(_DRAWS, prior.variance)
    if search.fixed is None:
        decades, scores = variance_profile(search, prior)
        # Flat in the logarithm, the prior would put all its mass on having no walk at all.
        variances = 10 ** decades[_quantiles(scores + math.log(10) * decades / 4)]
    versions: list[list[ChangePoint]] = []
    for kind in DERIVATIVES:
        for points in search.turns(prior, kind):
            _, odds, _, stretches = search.places(prior, kind, points, choice.factor)
            for point, stretch in zip(points, stretches, strict=True):
                nodes = np.full(_DRAWS, point.node)
                if stretch.start < stretch.stop:
                    nodes = stretch.start + random.permutation(_quantiles(odds[stretch]))
                versions.append([point._replace(node=int(node)) for node in nodes])
    for point in (point for point in prior.points if point.kind == "bump"):
        bumps = [point] * _DRAWS
        for what in _DOUBTED:
            moves = random.permutation(np.linspace(-1, 1, _DRAWS))
            bumps = [
                search.nudged(what, move, bump) for move, bump in zip(moves, bumps, strict=True)
            ]
        versions.append(bumps)
    for draw, variance in enumerate(variances):
        yield replace(prior, variance=float(variance)).with_points(
            [drawn[draw] for drawn in versions]
        )


class Sides(NamedTuple):
    """A curve's steps: their `places`, and the `source` of the value that each node shows."""

    places: np.ndarray
    source: np.ndarray


def sides(
    nodes: np.ndarray, nodal: np.ndarray, steps: list[int], known: tuple[float, ...] = ()
) -> Sides:
    """Sharpen the steps at these nodes, each of which the two nodes around it blur.

    A step's place is the `known` one, or else the one that keeps the curve's integral. The two
    nodes then take the value of the next node on their side of it.
    """
    source = np.arange(nodes.size)
    places = []
    for index, node in enumerate(steps):
        around = np.arange(node - 2, node + 2).clip(0, nodes.size - 1)
        rises = np.diff(nodal[around])
        middles = (nodes[around[1:]] + nodes[around[:-1]]) / 2
        place = np.clip(rises @ middles / (rises.sum() or 1), middles[0], middles[-1])
        places.append(known[index] if known else place)
        source[around[1:3]] = np.where(nodes[around[1:3]] <= places[-1], around[0], around[3])
    return Sides(np.array(places), source)


class CurveErrors:
    """The standard deviations at a fit's answer.

    Attributes:
        choices: each curve's competing priors, weighed again at the answer. The fit's comes first.
        posterior: that of the curves, given the scalars.
        nodal, deviations: the curves with sharp steps and their standard deviations, at the nodes
            and in the user's units.
        jumps: the places of each curve's jumps, as shares of the record.
        factor: a matrix R for which `R R'` is the covariance of the scalars' coordinates.
        confounded: which curves the data cannot tell from the others.
    """

    def __init__(self, fit: CurveFit) -> None:
        self._fit = fit
        self._units = fit.forward.units(fit.alpha)
        compared = fit.priors_problem()
        problem = fit.problem()
        given = fit.curves_problem()
        self.choices = []
        for index, choices in enumerate(fit.choices):
            likely = [c for c in choices if c.score > choices[0].score - RIVAL]
            self.choices.append([fit.search(compared, index).weighed(c.prior) for c in likely])
        self.posterior = Posterior(given, fit.priors)
        self._scalars = fit.scalars_posterior(problem) if len(fit.unknowns) else self.posterior
        self._through_curves = np.zeros((*fit.iterate.curves.shape, 0))
        self.factor = np.zeros((0, 0))
        if len(fit.unknowns):
            self._through_curves = -self.posterior.response(fit.slopes.columns)[0]
            self.factor = self._scalars_factor(problem)
        variances = np.array([self._second_moment(given, i) for i in range(len(fit.choices))])
        for index, information in enumerate(problem.step_information()):
            curve = fit.forward.curves[index]
            if not (curve.penalty == "levels" and curve.breaks):
                jumps = fit.priors[index].count("jump")
                variances[index] += fit.domains[index].unseen_variance(information, jumps)
        variances = self._units**2 * variances + (self._of_scalars(self.factor) ** 2).sum(axis=2)
        self.confounded = np.zeros(len(variances), dtype=bool)
        if len(variances) > 1:
            variances = np.maximum(variances, self._confounded_variances(given))
        self._sharpen(variances)

    def _shares(self, index: int) -> np.ndarray:
        """The posterior probability of each of one curve's competing priors."""
        scores = np.array([choice.score for choice in self.choices[index]])
        return np.exp(scores - log_sum(scores))

    def _scalars_factor(self, problem: Linearised) -> np.ndarray:
        fit = self._fit
        triangle, projection = self._scalars.parameters()
        factor = self._scalars.factor * np.linalg.inv(triangle)
        if not fit.scalars_first:  # the curve's other priors would give other values
            centre = np.linalg.solve(triangle, projection)
            moments = []
            for choice in self.choices[0]:
                rival = Posterior(problem, [choice.prior])
                root = np.linalg.inv(rival.parameters()[0])
                shift = root @ rival.parameters()[1] - centre
                moments.append(rival.factor**2 * (root**2).sum(axis=1) + shift**2)
            # Data cannot add to a stated error, which is 1 in these units.
            errors = np.sqrt(self._shares(0) @ moments).clip(max=1)
            factor *= (errors / np.linalg.norm(factor, axis=1))[:, None]
        return fit.slopes.widths[:, None] * factor

    def _of_scalars(self, theta: np.ndarray) -> np.ndarray:
        """How the curves themselves change with columns of theta: (curves, nodes, columns)."""
        fit = self._fit
        changes = self._through_curves @ theta
        names = fit.unknowns.names
        if "alpha" in names and fit.forward.curves[0].is_potential:  # its unit depends on alpha
            slope = np.log(fit.observations.end) * fit.iterate.curves[0]
            changes[0] -= np.outer(slope, theta[names.index("alpha")])
        return self._units[..., None] * changes

    def response(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the curves and of theta, were each of the `effects` added to the data."""
        theta = np.zeros((0, effects.shape[1]))
        if len(self._fit.unknowns):
            theta = self._fit.slopes.widths[:, None] * self._scalars.response(effects)[1]
        curves = self._units[..., None] * self.posterior.response(effects)[0]
        return curves + self._of_scalars(theta), theta

    def _second_moment(self, problem: Linearised, index: int) -> np.ndarray:
        """The mean square distance of one curve from its posterior mean, over its priors."""
        search = self._fit.search(problem, index)
        centre = self.posterior.mean[index]
        moment = np.zeros(centre.size)
        for share, choice in zip(self._shares(index), self.choices[index], strict=True):
            if share > 0.01:
                draws = list(_draws(search, choice))
                for prior in dict.fromkeys(draws):
                    other = search.posterior(prior)
                    squares = other.variance[index] + (other.mean[index] - centre) ** 2
                    moment += share * draws.count(prior) / _DRAWS * squares
        return moment

    def _confounded_variances(self, problem: Linearised) -> np.ndarray:
        """Set `confounded`, and return those curves' variances under vague priors.

        The chosen priors would divide a shared effect between the curves by their smoothness alone.
        Under a vague prior, each curve may wander by its own size.
        """
        fit = self._fit
        scales = np.array([domain.scale for domain in fit.domains])
        stepped = [curve.penalty == "levels" and curve.breaks for curve in fit.forward.curves]
        vague = [Prior(1, 0.0 if s else scale**2) for s, scale in zip(stepped, scales, strict=True)]
        together = Posterior(problem.under(known=True), vague).variance
        alone = []
        for index in range(scales.size):
            domains = tuple(replace(d, factor=float(i == index)) for i, d in enumerate(fit.domains))
            posterior = Posterior(replace(problem, domains=domains).under(known=True), vague)
            alone.append(np.median(posterior.variance[index]))
        typical = np.sqrt(np.median(together, axis=1))
        ratios = typical / np.sqrt(alone)
        widened = ratios > _CONFOUNDED_FACTOR
        if (typical / scales)[widened].max(initial=0) > _CONFOUNDED_SHARE:
            # A curve that the sensors hardly see is vague even alone, so its ratio is small. It is
            # named too, since a curve is confounded with at least one other.
            self.confounded = widened | (ratios >= np.sort(ratios)[-2])
        return self.confounded[:, None] * self._units**2 * together

    def _sharpen(self, variances: np.ndarray) -> None:
        """Set `nodal`, `deviations` and `jumps`, with the blur around each step taken out."""
        fit = self._fit
        nodes = fit.forward.nodes
        self.nodal = self._units * fit.iterate.curves
        self.jumps = []
        for nodal, variance, domain, prior in zip(
            self.nodal, variances, fit.domains, fit.priors, strict=True
        ):
            jumps = sides(
                nodes, nodal, [point.node for point in prior.points if point.kind == "jump"]
            )
            breaks = sides(nodes, nodal, domain.break_nodes.tolist(), domain.breaks)
            # A node that a jump blurs may lie on the other side of it.
            doubt = (nodal[jumps.source] - nodal) ** 2
            variance[:] = (np.maximum(variance, variance[jumps.source]) + doubt)[breaks.source]
            nodal[:] = (
                nodal[jumps.source][breaks.source] if not prior.variance else nodal[breaks.source]
            )
            self.jumps.append(jumps.places)
        self.deviations = np.sqrt(variances)
