"""A diffusivity and an absorption that depend on time, against closed forms."""

import numpy as np
import pytest

import tfd_fenicsx as tfd

TIMES = np.linspace(0, 0.3, 7)


def solve(model, **equation):
    walls = {"all": tfd.Dirichlet(0)}
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 40),
        alpha=1,
        degree=2,
        initial="sin(pi*x)",
        boundary=walls,
        **equation,
    )
    sensors = {"points": [[0.5]], "out": {"flux": "xmin"}}
    return tfd.solve(problem, 0, end=0.3, times=TIMES, sensors=sensors, model=model).readings[1:]


@pytest.mark.parallel_case(model="full", form="1 + 3*t + 0*x")
@pytest.mark.parametrize(
    ("model", "form"),
    [
        ("full", "1 + 3*t"),
        ("reduced", "1 + 3*t"),
        ("full", "1 + 3*t + 0*x"),
        ("full", [["1 + 3*t"]]),
    ],
)
def test_one_mode_decays_by_the_integral_of_its_rate(model, form):
    t = TIMES[1:, None]
    u = np.exp(-(np.pi**2) * (t + 1.5 * t**2) - t**2)
    exact = np.hstack([u, np.pi * (1 + 3 * t) * u])
    assert solve(model, diffusivity=form, absorption="2*t") == pytest.approx(exact, abs=3e-5)


@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize("key", ["diffusivity", "absorption"])
def test_a_value_that_turns_negative_is_an_error_that_says_when(model, key):
    with pytest.raises(tfd.InputError, match=rf"{key} .* at t = 0\.[123]"):
        solve(model, **{key: "1 - 2*(t > 0.15)"})
