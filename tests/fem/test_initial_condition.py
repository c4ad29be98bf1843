"""The start is right for steep initial values, and the same for a formula and for a callable."""

import numpy as np
import pytest
from scipy.special import erfcx

import tfd_fenicsx as tfd

LINE = np.linspace(0, 1, 21)


def start(mesh, initial, sensors, **data):
    problem = tfd.Problem(mesh, alpha=1, initial=initial, **data)
    return tfd.solve(problem, end=1, steps=1, sensors=sensors, model="full").readings[0]


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_steep_front_starts_and_spreads_as_it_should(model):
    """At alpha = 1/2 the cosine mode k decays as erfcx(k^2 pi^2 sqrt(t))."""
    mesh = tfd.box_mesh([[0], [1]], 50)
    problem = tfd.Problem(mesh, alpha=0.5, initial="0.5*(1+tanh((x-0.31)/0.002))")
    solution = tfd.solve(problem, end=0.01, steps=50, sensors=[[0.0]], model=model)
    k = np.pi * np.arange(1, 2000)
    exact = 0.69 - (2 * np.sin(0.31 * k) / k * erfcx(k**2 * 0.1)).sum()
    assert solution.readings[0, 0] == pytest.approx(0, abs=1e-6)
    assert solution.readings[-1, 0] == pytest.approx(exact, abs=2e-3)  # the error of 50 steps
    assert solution.warnings == ()


@pytest.mark.parallel_case(formula="x < 0.31", dimension=2)
@pytest.mark.parallel_case(formula="abs(x - 0.31)", dimension=2)
@pytest.mark.allows("overshoot")  # the projection of a jump does
@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("tanh((x - 0.31)/0.002)", lambda x: np.tanh((x[0] - 0.31) / 0.002)),
        ("tanh((x - 0.31)/0.05)", lambda x: np.tanh((x[0] - 0.31) / 0.05)),
        ("x < 0.31", lambda x: x[0] < 0.31),
        ("x < 0.5", lambda x: x[0] < 0.5),
        ("abs(x - 0.31)", lambda x: abs(x[0] - 0.31)),
        ("where(x < 0.5, x, 1 - x)", lambda x: np.minimum(x[0], 1 - x[0])),
        ("300 + (abs(x - 0.31) < 0.01)", lambda x: 300 + (abs(x[0] - 0.31) < 0.01)),
    ],
)
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_formula_and_a_callable_give_the_same_start(formula, function, dimension):
    mesh = tfd.box_mesh([[0] * dimension, [1] * dimension], 20)
    points = np.column_stack([LINE] * dimension)
    one, other = (start(mesh, initial, points) for initial in (formula, function))
    assert one == pytest.approx(other, abs=1e-3 * np.ptp(one))


@pytest.mark.parallel_case(background=300)
@pytest.mark.parametrize("background", [0, 300])
def test_a_spot_between_the_nodes_keeps_its_amount(background):
    mesh = tfd.box_mesh([[0, 0], [1, 1]], 20)
    initial = f"{background} + exp(-((x - 0.41)^2 + (y - 0.43)^2)/1e-3^2)"
    amount = start(mesh, initial, {"all": {"total": "all"}})[0] - background
    assert amount == pytest.approx(np.pi * 1e-6, rel=1e-3)


@pytest.mark.parallel
def test_a_resolved_bell_keeps_the_ritz_projection():
    """In 1D that is the interpolant, which the L2 projection misses by h^2 u'' / 12 = 0.04."""
    mesh, dirichlet_terms = tfd.box_mesh([[0], [1]], 20), {"all": tfd.Dirichlet(0)}
    found = start(mesh, "exp(-((x - 0.5)/0.1)^2)", LINE[1:-1, None], boundary=dirichlet_terms)
    assert found == pytest.approx(np.exp(-(((LINE[1:-1] - 0.5) / 0.1) ** 2)), abs=1e-5)


@pytest.mark.parallel_case(initial="x^(-0.25)")
@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("initial", ["x^(-0.25)", lambda x: x[0] ** -0.25])
def test_a_pole_at_a_node_gets_the_l2_projection(initial):
    """That keeps the moments against 1 and x."""
    moments = {"mass": {"total": "all"}, "first": {"total": "x"}}
    assert start(tfd.box_mesh([[0], [1]], 20), initial, moments) == pytest.approx(
        [4 / 3, 4 / 7], rel=1e-4
    )
