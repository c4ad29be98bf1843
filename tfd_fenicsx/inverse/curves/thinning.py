"""Drop the nodes that the curves do not need.

A fit starts with a node at each sample. Where the samples are far denser than anything that they
can show of the curves, it keeps only some. All readings stay, with their exact residuals. Only
their derivative is taken at the nearest node.
"""

from dataclasses import replace

import numpy as np

from ..forward.forward_map import Iterate
from .posterior import Linearised, Posterior
from .prior import FEWEST_CELLS, Prior, nodes_for
from .scores import Scores
from .state import CurveState

# A walk gets this many nodes for each of its degrees of freedom. Beside it, a jump that shows by z
# deviations can be placed to 1 / z^2 of what the walk resolves. So these nodes serve jumps up to
# z = 4, and all nodes stay around a jump or a residual that shows by the second number.
_NODES_PER_FREEDOM = 16
_SUSPECT = 3.0
_AROUND = 3  # nodes on each side, of which a jump blurs one
# The search starts from plain walks, which need about this much freedom for each change point.
_POINT_FREEDOM = 4


def _needed(posterior: Posterior) -> np.ndarray:
    """A mask of the nodes that the curves need, given their `posterior` on all nodes.

    Each cell asks for a share of a node, and a node is kept where the sum passes a whole number.
    """
    problem = posterior.problem
    nodes = problem.domains[0].nodes
    cells = problem.domains[0].cells
    shares = FEWEST_CELLS * cells
    shares[1:] += _NODES_PER_FREEDOM * cells[1:] / nodes[1:]  # a solution starts like t^alpha
    limit = _SUSPECT * posterior.factor
    suspect = np.zeros(nodes.size, dtype=bool)
    far = abs(posterior.residual) > limit * problem.weights.deviations
    suspect[problem.model.node[far | ~problem.weights.kept]] = True
    for index, domain in enumerate(problem.domains):
        of_points = _POINT_FREEDOM * len(posterior.priors[index].points) * cells
        shares += _NODES_PER_FREEDOM * (posterior.freedom_by_node(index) + of_points)
        pull, information = posterior.shocks(index, 0)
        suspect |= pull**2 > limit**2 * information
        suspect[domain.break_nodes] = True
    shares += np.convolve(suspect, np.ones(2 * _AROUND + 1), "same")
    needed = np.diff(np.floor(np.cumsum(shares)), prepend=-1) > 0
    needed[-1] = True
    return needed


def _interpolated(iterate: Iterate, old: np.ndarray, new: np.ndarray) -> Iterate:
    """The iterate with its curves on the `new` nodes, in place of the `old` ones."""
    return replace(iterate, curves=np.array([np.interp(new, old, row) for row in iterate.curves]))


def on_all_nodes(
    fit: CurveState, problem: Linearised, priors: list[Prior]
) -> tuple[Linearised, list[Prior]]:
    """One of the fit's problems, and priors for it, with a node at each sample."""
    if fit.dense_model is None:
        return problem, list(priors)
    old = fit.forward.nodes
    nodes = nodes_for(fit.observations.samples)
    target = problem.target - problem.model.respond(fit.iterate.curves)
    target += fit.dense_model.respond(_interpolated(fit.iterate, old, nodes).curves)
    domains = tuple(domain.on(nodes) for domain in problem.domains)
    dense = replace(problem, model=fit.dense_model, domains=domains, target=target)
    return dense, [prior.renumbered(old, nodes) for prior in priors]


def choose_nodes(fit: CurveState, priors: list[Prior]) -> None:
    """Keep only the nodes that curves with these priors need, if that at least halves them.

    Once the priors have been searched for, nodes are only added.
    """
    if fit.forward.settings.noise_model == "correlated":  # the noise's states need every sample
        return
    old = fit.forward.nodes
    problem, weighed = on_all_nodes(fit, fit.curves_problem(), priors)
    for index, prior in enumerate(weighed):
        variance = fit.fixed_variance(index) or (None if prior.variance else 0.0)
        weighed[index] = Scores(problem, weighed, index, variance).weighed(prior).prior
    posterior = Posterior(problem, weighed)
    dense = problem.domains[0].nodes
    needed = _needed(posterior)
    for point in (point for prior in priors for point in prior.points):
        near = old[max(point.node - _AROUND, 0) : point.node + _AROUND + 1]
        first, last = np.searchsorted(dense, near[[0, -1]])
        needed[first : last + 1] = True  # its best place may lie between the old nodes
    if fit.searches:
        nodes = np.union1d(dense[needed], old)
        fit.iterate = _interpolated(fit.iterate, old, nodes)
    elif needed.sum() <= dense.size / 2 or fit.dense_model is not None:
        nodes = dense[needed]
        # The iterate may have followed noise, which these nodes could not hold.
        curves = posterior.mean[:, needed].clip(*fit.forward.limits(fit.alpha))
        fit.iterate = replace(fit.iterate, curves=curves)
    else:
        return
    fit.forward.nodes = nodes
    fit.dense_model = problem.model
    fit.guess = _interpolated(fit.guess, old, nodes)
    fit.domains = tuple(domain.on(nodes) for domain in fit.domains)
    fit.choices = [
        [choice._replace(prior=choice.prior.renumbered(old, nodes)) for choice in choices]
        for choices in fit.choices
    ]
    fit.renew()
    fit.refine_steps()
