"""Bayesian model averaging: the band's width, and the evidence that a curve varies.

With shares p_k, means m_k and variances v_k, the mean square distance of the truth from the
result m is `sum p_k (v_k + (m_k - m)^2)`. The sum runs over the structures that the search left,
and for each over the prior variance, the places of its jumps and kinks, and the shapes of its
bumps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..interruption import stop_if_asked
from .curve_prior import ChangePoint
from .marginal_likelihood import log_sum
from .selection import CandidatePrior, Selector, log_chance, nudged, places, without

NEGLIGIBLE = 0.01  # a rival's probability, below which it is left out
_VARIANCE_QUANTILES = 7
_PLACE_QUANTILES = 15
_SPACING = 0.25  # of the prior variances, in decades
# A bump's other shapes lie this many of the search's moves away. No true shape is one of the
# prior's, so the data's preference among them counts with this power only.
_OTHER_SHAPES = {"place": 2, "width": 1.5, "taper": 1}
_TEMPER = 0.5
# For the verdict, the prior variance's logarithm is uniform over this many decades, from where its
# strongest mode equals the noise. A fainter spline is a constant for all purposes.
_DECADES = 6
_FAINT_DECADES = 2

# Takes x, or a matrix of such columns, linearly to the quantities that are reported.
type View = Callable[[np.ndarray], np.ndarray]


def probabilities(choices: Sequence[CandidatePrior]) -> np.ndarray:
    scores = np.array([choice.score for choice in choices])
    return np.exp(scores - log_sum(scores))


def _quantiles(log_odds: np.ndarray, count: int) -> Iterator[tuple[int, float]]:
    """Indices that stand for equal shares of a distribution, each with its total share."""
    cumulative = np.cumsum(np.exp(log_odds - log_sum(log_odds)))
    indices = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)
    for index, repeats in zip(*np.unique(indices, return_counts=True), strict=True):
        stop_if_asked()
        yield int(index), repeats / count


def _prior_variances(choice: CandidatePrior) -> np.ndarray:
    exponents = choice.family.spectrum.exponents
    return 10 ** np.arange(exponents[0], exponents[-1], _SPACING)


def _variance_from_shape(choice: CandidatePrior, item: ChangePoint, view: View) -> np.ndarray:
    """What doubt about a bump's place, width and taper adds to the second moment."""
    family = choice.family
    prior_variance = choice.prior_variance
    others = without(choice.change_points, item)
    own = choice.posterior()
    variance = (view(own.root) ** 2).sum(axis=1)
    added = np.zeros_like(variance)
    for what, moves in _OTHER_SHAPES.items():
        stop_if_asked()
        trials = [(*others, nudged(family.prior, item, what, m)) for m in (0, moves, -moves)]
        odds = _TEMPER * np.array(
            [family.evidence(t, np.array([prior_variance]))[0] for t in trials]
        )
        for trial, share in zip(trials[1:], np.exp(odds - log_sum(odds))[1:], strict=True):
            if share > NEGLIGIBLE:
                other = family.posterior(trial, prior_variance)
                wider = ((view(other.root) ** 2).sum(axis=1) - variance).clip(0)
                added += share * (view(other.mean - own.mean) ** 2 + wider)
    return added


def _second_moment(choice: CandidatePrior, centre: np.ndarray, view: View) -> np.ndarray:
    family = choice.family
    change_points = choice.change_points
    moment = np.zeros_like(view(centre))
    prior_variances = np.array([choice.prior_variance])
    odds = np.zeros(1)
    if not choice.fixed:
        prior_variances = _prior_variances(choice)
        # Flat in the logarithm, the prior would put all its mass on having no spline at all.
        odds = family.evidence(change_points, prior_variances) + np.log(prior_variances) / 4
    for index, share in _quantiles(odds, _VARIANCE_QUANTILES):
        other = family.posterior(change_points, prior_variances[index])
        moment += share * ((view(other.root) ** 2).sum(axis=1) + view(other.mean - centre) ** 2)
        if family.order == 1:  # or the band would narrow between the knots
            bridge = other.factor * np.sqrt(prior_variances[index] * family.prior.between_knots)
            moment += share * view(family.problem.layout.join(curve=bridge)) ** 2
    for item in (item for item in choice.movable if item.kind == "bump"):
        moment += _variance_from_shape(choice, item, view)
    own = family.mean(change_points, choice.prior_variance)
    for item in (item for item in choice.movable if item.kind != "bump"):
        others = without(change_points, item)
        odds, _ = places(family, item, others, choice.prior_variance)
        for node, share in _quantiles(odds, _PLACE_QUANTILES):
            moved = family.mean((*others, replace(item, node=node)), choice.prior_variance)
            moment += share * view(moved - own) ** 2
    return moment


def uncertainty(choices: Sequence[CandidatePrior], centre: np.ndarray, view: View) -> np.ndarray:
    """The root mean square distance from `centre`."""
    moments = (_second_moment(choice, centre, view) for choice in choices)
    return np.sqrt(probabilities(choices) @ np.array(list(moments)))


def evidence_of_change(choices: Sequence[CandidatePrior], selector: Selector) -> float:
    """The log evidence for a curve that varies, with equal chances for all orders."""
    if selector.levels:
        return log_sum(np.array([c.score for c in choices if c.movable or c.family.prior.breaks]))
    logs = []
    for choice in choices:
        prior_variances = _prior_variances(choice)[int(_FAINT_DECADES / _SPACING) :]
        total = log_sum(choice.family.evidence(choice.change_points, prior_variances))
        logs.append(total + np.log(_SPACING / _DECADES) + log_chance(choice.change_points))
    return log_sum(np.array(logs)) - float(np.log(len(selector.orders)))
