"""The Gaussian model against dense formulas, and the selection of breaks on its own."""

import numpy as np
import pytest
from scipy.special import eval_hermite, eval_laguerre, factorial
from scipy.stats import multivariate_normal

from tfd_fenicsx.inverse.layout import Layout
from tfd_fenicsx.inverse.priors.averaging import uncertainty
from tfd_fenicsx.inverse.priors.bounds import within
from tfd_fenicsx.inverse.priors.curve_prior import ChangePoint, Prior
from tfd_fenicsx.inverse.priors.marginal_likelihood import (
    Linearised,
    Misfit,
    Posterior,
    PriorClass,
    compressed,
)
from tfd_fenicsx.inverse.priors.selection import Selector

BREAKS = (
    ChangePoint("jump", 20, 0.5, 0, 0.1, 0.5),
    ChangePoint("kink", 40, 0, 0),
    ChangePoint("bump", 30, 1, 0, 0.1, 0.5),
)


def random_family(rows):
    """With 60 nodes and 2 further unknowns."""
    rng, nodes = np.random.default_rng(0), np.linspace(0, 1, 60)
    design, target = rng.standard_normal((rows, 62)), rng.standard_normal(rows)
    problem = Linearised(
        design, target, Layout(curve=nodes.size, scalars=2, nuisance=0), Misfit(0.0, rows, True)
    )
    return PriorClass(problem, Prior(nodes, nodes[1::2], 1.0), 2)


@pytest.mark.parametrize("rows", [20, 50, 90])
def test_evidence_and_posterior_match_the_dense_gaussian_formulas(rows):
    family = random_family(rows)
    prior, design, target = family.prior, family.problem.design, family.problem.target
    shapes = np.hstack([3 * prior.spline(2), prior.unpenalised(2), *map(prior.columns, BREAKS)])
    covariance = np.eye(62)
    covariance[:60, :60] = shapes @ shapes.T
    marginal = design @ covariance @ design.T + np.eye(rows)
    expected = multivariate_normal(cov=marginal).logpdf(target) + rows / 2 * np.log(2 * np.pi)
    assert family.evidence(BREAKS, np.array([1.0, 9.0]))[1] == pytest.approx(expected)
    gain = np.linalg.solve(marginal, design @ covariance).T
    posterior = family.posterior(BREAKS, 9.0)
    assert posterior.mean == pytest.approx(gain @ target, abs=1e-8)
    assert posterior.root @ posterior.root.T == pytest.approx(
        covariance - gain @ design @ covariance, abs=1e-8
    )
    assert posterior.dof == pytest.approx(np.trace(design @ gain))


def test_compression_keeps_the_inner_products_of_a_tall_matrix():
    matrix = np.random.default_rng(0).standard_normal((5000, 40))
    short = compressed(matrix)
    assert short.shape == (40, 40) and short.T @ short == pytest.approx(matrix.T @ matrix)


def test_the_scan_gives_the_evidence_of_each_further_corner():
    family = random_family(50)
    scanned = family.scan("kink", BREAKS, 9.0)[0][5:55]
    trials = ((*BREAKS, ChangePoint("kink", node, 0, 0)) for node in range(5, 55))
    each = np.array(
        [family.evidence(change_points, np.array([9.0]))[0] for change_points in trials]
    )
    assert scanned - scanned[0] == pytest.approx(each - each[0], abs=1e-6)


def test_the_slopes_of_swings_and_relaxations_are_hermite_and_laguerre_functions():
    nodes = np.linspace(0, 1, 4001)
    prior, x = Prior(nodes, nodes[1:], 1.0), ((nodes[1:] + nodes[:-1])[:, None] / 2 - 0.5) / 0.1

    def slopes(kind):
        return np.diff(prior.columns(ChangePoint(kind, 2000, 1, 0, 0.1, 1)), axis=0) * 400

    j = np.arange(slopes("bump").shape[1])
    hermite = eval_hermite(j, x) * np.exp(-(x**2) / 2) / np.sqrt(2**j * factorial(j) * np.pi**0.5)
    assert slopes("bump") == pytest.approx(hermite, abs=1e-4)
    j = np.arange(slopes("relaxation").shape[1])
    laguerre = (x > 0) * eval_laguerre(j, 2 * x) * np.exp(-x)
    assert slopes("relaxation") == pytest.approx(laguerre, abs=1e-4)


def test_bounds_are_constraints_and_not_a_cut_off():
    """Lifting the first of two correlated values to its bound lifts the second by their slope."""
    posterior = Posterior(np.array([-1.0, 2.0]), np.array([[1, 0], [0.5, 1]]), 1, 1)
    assert within(posterior, np.zeros(2), np.full(2, np.inf)) == pytest.approx([0, 2.5])


S = np.linspace(0, 1, 257)


def selected(truth, seed, noise=0.01):
    """The curve itself is read, at every other node."""
    design = np.eye(S.size)[2::2] / noise
    target = design @ truth + np.random.default_rng(seed).standard_normal(len(design))
    problem = Linearised(
        design,
        target,
        Layout(curve=S.size, scalars=0, nuisance=0),
        Misfit(0.0, target.size, False),
    )
    return Selector(("jump", "kink", "bump"), None).explore(problem, Prior(S, S[2::2], 2.0), [])


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        (1 + S, []),
        (1 + S + 0.5 * (S > 0.3) - (S > 0.7), [("jump", 0.3, False), ("jump", 0.7, False)]),
        (1 + 4 * abs(S - 0.4), [("kink", 0.4, False)]),
        (1 + np.tanh((S - 0.6) / 0.03), [("bump", 0.6, True)]),
        (1 + (S > 0.3) * np.exp((0.3 - S) / 0.1), [("jump", 0.3, True)]),
        (
            1 + (S > 0.2) + np.exp(-(((S - 0.7) / 0.03) ** 2)),
            [("jump", 0.2, False), ("bump", 0.7, True)],
        ),
    ],
)
def test_the_breaks_that_are_there_are_found_and_no_others(truth, expected):
    for seed in range(2):
        change_points = sorted(selected(truth, seed)[0].change_points, key=lambda item: item.node)
        assert [(b.kind, b.width > 0) for b in change_points] == [
            (k, shaped) for k, _, shaped in expected
        ]
        assert [S[b.node] for b in change_points] == pytest.approx(
            [e[1] for e in expected], abs=0.02
        )


def test_the_band_holds_the_doubt_about_a_jumps_place():
    """An unread node beside a jump of 1 is on either side of it, which the best prior hides."""
    choices = selected(1.0 + (S[101] < S), 0)
    width = uncertainty(choices, choices[0].posterior().mean, lambda x: x)
    assert width[101] > 0.4 and np.median(width) < 0.01
