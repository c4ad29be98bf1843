"""A diffusivity of u, against the similarity solution u = 2 s/(x^2 + s^2) with s = 1 + t."""

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import slope

TIMES = np.array([0.25, 0.5, 1.0])


def exact(x, t):
    return 2 * (1 + t) / (x**2 + (1 + t) ** 2)


def spreading(cells, diffusivity="1/u", **changes):
    return tfd.Problem(
        tfd.box_mesh([[0], [2]], cells),
        alpha=1,
        diffusivity=diffusivity,
        initial="2/(x^2 + 1)",
        boundary={"xmax": tfd.Dirichlet("2*(1 + t)/(4 + (1 + t)^2)")},
        **changes,
    )


def error(problem, **options):
    sensors = {"u": {"point": [0.5]}, "out": {"flux": "xmax"}}
    found = tfd.solve(problem, end=1, times=TIMES, sensors=sensors, **options)
    return abs(found.readings - np.c_[exact(0.5, TIMES), 4 / (4 + (1 + TIMES) ** 2)]).max()


def test_it_converges_at_second_order_in_space():
    cells = np.array([8, 16])
    errors = [error(spreading(count), tolerance=1e-4) for count in cells]
    assert slope(1 / cells, errors) == pytest.approx(2, abs=0.15) and errors[-1] < 3e-3


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_uniform_steps_have_their_order(scheme, order):
    steps, problem = np.array([32, 64]), spreading(32, lambda u: 1 / u, degree=2)
    errors = [error(problem, steps=count, scheme=scheme) for count in steps]
    assert slope(1 / steps, errors) == pytest.approx(order, abs=0.25) and errors[-1] < 0.05**order


@pytest.mark.parallel_case(options={"steps": 20, "model": "full"})
@pytest.mark.parametrize(
    "options", [{"steps": 20}, {"steps": 20, "model": "full"}, {"tolerance": 1e-2}]
)
def test_a_value_that_turns_negative_says_where_and_when(options):
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 4),
        alpha=1,
        diffusivity="1 - u",
        boundary={"xmax": tfd.Dirichlet("3*t")},
    )
    with pytest.raises(tfd.TfdError, match=r"positive.* near .*u is about .* at t = 0\.[34]"):
        tfd.solve(problem, end=1, **options)


def test_its_parameters_are_fitted():
    times = np.linspace(0.1, 1, 10)
    readings = exact(0.5, times) + 2e-3 * np.random.default_rng(0).normal(size=times.size)
    problem = spreading(8, "D/u", degree=2, parameters={"D": {"guess": 1.1}})
    options = {"potential": 0, "noise": 2e-3, "noise_model": "independent", "intervals": "linear"}
    found = tfd.invert(problem, times, readings, sensors=[[0.5]], **options)
    assert found.model.kind == "full"
    assert abs(found.parameters["D"].value - 1) < 3 * found.parameters["D"].error < 0.02
