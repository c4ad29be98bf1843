"""The filter and the smoother, against the dense algebra of the same Gaussian model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

from tfd_fenicsx.inverse.curves.kalman import LinearModel
from tfd_fenicsx.inverse.curves.posterior import Correlation, Linearised, Posterior, Weights
from tfd_fenicsx.inverse.curves.prior import ChangePoint, Domain, Prior

NODES = np.linspace(0, 1, 41)
JUMP = ChangePoint("jump", 25, 0.5, 0.0)
PRIOR = Prior(2, 3.0, (JUMP,))


def problem(correlation=None, noise=0.05):
    """A random body, read in no order, with two parameters and a skipped reading."""
    rng = np.random.default_rng(0)
    transitions = 0.25 * rng.normal(size=(40, 3, 4))
    model = LinearModel(transitions, rng.normal(size=(60, 4)), rng.integers(1, 41, 60))
    deviations = np.r_[np.inf, noise * rng.uniform(1, 2, 59)]
    weights = Weights(deviations, True, 0.0, np.zeros(60, dtype=int), correlation)
    target = model.respond(np.sin(5 * NODES)[None]) + noise * rng.normal(size=60)
    domain = Domain(NODES, NODES[1:], 1.0, 1 / 40)
    return Linearised(
        model, (domain,), weights, target, rng.normal(size=(60, 2)), np.empty((60, 0))
    )


def dense(problem):
    """The Jacobian, a root of the covariance of PRIOR, and the covariance of the kept data."""
    model = problem.model
    states = [np.zeros((3, 41))]
    for step, unit in zip(model.transitions, np.eye(41), strict=False):
        states.append(step @ np.vstack([states[-1], unit]))
    pairs = zip(model.rows, model.node, strict=True)
    jacobian = np.array([row @ np.vstack([states[n], np.eye(41)[n]]) for row, n in pairs])[1:]
    ramps = np.maximum(NODES[:, None] - NODES[1:], 0) * np.sqrt(3.0 / 40)
    steps = (np.arange(41)[:, None] >= [24, 25, 26]) * [0.2, 1, 0.2]
    root = np.column_stack([np.full(41, 10), 4 * NODES, ramps, steps])
    deviations = problem.weights.deviations[1:]
    correlations = np.eye(59)
    if problem.weights.correlation:
        length, share, _ = problem.weights.correlation
        times = NODES[model.node[1:]]
        correlations = (1 - share) * correlations + share * np.exp(
            -abs(times - times[:, None]) / length
        )
    effects = np.hstack([jacobian @ root, problem.columns[1:]])
    return jacobian, root, effects @ effects.T + np.outer(deviations, deviations) * correlations


@pytest.mark.parametrize("correlation", [None, Correlation(0.1, 0.7)])
def test_the_evidence_and_the_posterior_are_those_of_the_dense_model(correlation):
    given = problem(correlation)
    jacobian, root, covariance = dense(given)
    posterior = Posterior(given, [PRIOR])
    density = multivariate_normal(cov=covariance).logpdf(given.target[1:])
    assert posterior.evidence - 59 / 2 * np.log(2 * np.pi) == pytest.approx(density, abs=1e-6)
    across = root @ root.T @ jacobian.T
    gain = np.linalg.solve(covariance, across.T).T
    assert posterior.mean[0] == pytest.approx(gain @ given.target[1:], abs=1e-7)
    assert posterior.variance[0] == pytest.approx(
        np.diag(root @ root.T - gain @ across.T), rel=1e-4
    )
    effects = np.random.default_rng(1).normal(size=(60, 2))
    assert posterior.response(effects)[0][0] == pytest.approx(gain @ effects[1:], abs=1e-7)


def test_smooth_noise_has_materns_kernel_whose_integral_is_its_length():
    nodes = np.linspace(0, 1, 2001)
    read = np.arange(1000, 2001, 25)  # by then the filters have forgotten their start
    scaled = 3.2 / 0.05 * abs(nodes[read] - nodes[read, None]).clip(1e-9)
    matern = 2**-2.5 / gamma(3.5) * scaled**3.5 * kv(3.5, scaled)
    correlation = Correlation(0.05, 0.9, smooth=True)
    assert correlation.kernel(nodes[read] - 0.5) == pytest.approx(matern[0])
    assert np.trapezoid(correlation.kernel(nodes), nodes) == pytest.approx(0.05)
    density = multivariate_normal(cov=0.1 * np.eye(41) + 0.9 * matern, seed=0)
    noise = density.rvs()
    blind = LinearModel(np.zeros((2000, 1, 2)), np.zeros((41, 2)), read)
    weights = Weights(np.ones(41), True, 0.0, np.zeros(41, dtype=int), correlation)
    nothing = np.empty((41, 0))
    given = Linearised(
        blind, (Domain(nodes, nodes[read], 1.0, 1 / 80),), weights, noise, nothing, nothing
    )
    evidence = Posterior(given, [Prior()]).evidence
    assert evidence - 41 / 2 * np.log(2 * np.pi) == pytest.approx(density.logpdf(noise), abs=0.01)


def test_one_backward_pass_gives_the_evidence_of_a_kink_at_every_node():
    given = problem()
    posterior = Posterior(given, [PRIOR])
    pull, information = posterior.shocks(0, 1)
    gains = (100 * pull**2 / (1 + 100 * information) - np.log1p(100 * information)) / 2
    for node in (3, 18, 38):
        kinked = PRIOR.with_points([JUMP, ChangePoint("kink", node, 0.0, 0.0)])
        gain = Posterior(given, [kinked]).evidence - posterior.evidence
        assert gains[node] == pytest.approx(gain, abs=1e-6)


def test_the_mode_within_bounds_is_that_of_bounded_least_squares():
    given = problem()
    given = replace(given, columns=0 * given.columns)
    jacobian, root, _ = dense(given)
    weights = 1 / given.weights.deviations[1:]
    penalty = np.linalg.inv(np.linalg.cholesky(root @ root.T))
    matrix = np.vstack([weights[:, None] * jacobian, penalty])
    target = np.r_[weights * given.target[1:], np.zeros(41)]
    exact = lsq_linear(matrix, target, (-0.8, 0.9), method="bvls").x
    free = Posterior(given, [PRIOR])
    bounded = free.within(np.array([[-0.8]]), np.array([[0.9]]))
    assert (
        abs(bounded.mean[0] - exact).max()
        < 0.003
        < 0.02
        < abs(free.mean[0].clip(-0.8, 0.9) - exact).max()
    )
