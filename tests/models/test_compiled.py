"""The compiled steps against those in Python, and the step response against Laplace solutions."""

import numpy as np
import pytest
from modes import from_laplace

import tfd_fenicsx as tfd
from tfd_fenicsx.models.build import ModelBuilder
from tfd_fenicsx.models.common import factor_table
from tfd_fenicsx.models.convolution_integral import StepInput, Transfer
from tfd_fenicsx.models.reduced_order import march_any
from tfd_fenicsx.models.reduction.error_estimate import ShiftRange
from tfd_fenicsx.stepping.grid import Grid
from tfd_fenicsx.stepping.uniform import march

SENSORS = {
    "points": [[0.3]],
    "in": {"flux": "xmin", "gain": 2},
    "out": {"flux": "xmax", "offset": 1},
}


def reduced(alpha, boundary, **more):
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 80), alpha=alpha, degree=2, boundary=boundary, **more
    )
    return tfd.reduce(problem, end=2, sensors=SENSORS).model


@pytest.mark.parametrize(
    ("alpha", "others"), [(1, []), (0.6, []), (0.3, [{"order": 1, "weight": 0.1}])]
)
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize(("steps", "history"), [(1, "auto"), (90, "direct"), (4200, "compressed")])
def test_the_compiled_steps_are_those_of_the_plain_loop(alpha, others, scheme, steps, history):
    boundary = {"xmin": tfd.Dirichlet("1 + t"), "xmax": tfd.Robin(2, "cos(t)")}
    model = reduced(alpha, boundary, initial="2 + x", source="t*x", other_orders=others)
    grid = Grid(alpha, 2, steps, scheme)
    options = {"history": history, "keep": {0, steps // 2, steps - 1}}
    ours, plain = (
        run(model, grid, 1 + np.sin(5 * grid.times[1:]), **options) for run in (march_any, march)
    )
    assert ours.complete and ours.states.keys() == plain.states.keys()
    assert ours.readings == pytest.approx(plain.readings, rel=1e-9, abs=1e-9)
    assert ours.defects == pytest.approx(plain.defects, abs=1e-12)
    assert all(ours.states[n] == pytest.approx(x, abs=1e-10) for n, x in plain.states.items())


@pytest.mark.parametrize(("alpha", "rho"), [(1, 0), (1, -4), (0.5, 3), (0.2, 0)])
def test_the_step_response_is_the_laplace_solution(alpha, rho):
    """From u = 1, with u = 0 at both ends, until the left one is raised to 1 at t = 0.5."""
    boundary = {"xmin": tfd.Dirichlet("t > 0.5"), "xmax": tfd.Dirichlet(0)}
    model = reduced(alpha, boundary, initial=1)
    times = np.array([0.01, 0.2, 0.5, 0.505, 0.6, 2])

    def raised(z, x=0.3):
        k = np.sqrt(z**alpha + rho + 0j)
        return np.hstack([np.sinh(k * (1 - x)), -2 * k * np.cosh(k), k]) / np.sinh(k) / z

    def started(z):
        left, right = raised(z), raised(z, 0.7)
        ends = np.hstack(
            [
                1 / z - left[:, :1] - right[:, :1],
                -left[:, 1:2] - 2 * left[:, 2:],
                -left[:, 2:] - left[:, 1:2] / 2,
            ]
        )
        return z**alpha / (z**alpha + rho) * ends

    exact = from_laplace(started, times) + from_laplace(raised, times - 0.5) + [0, 0, 1]
    response, (switched,) = (
        Transfer(model, alpha, rho),
        np.flatnonzero([not f.steady for f in model.factors]),
    )
    constants = np.array([f.number or 0 for f in model.factors])
    ours = StepInput(np.zeros(1), np.ones(1), times).response(response, constants, initial=True)
    ours += StepInput(np.array([0.5]), np.ones(1), times).response(
        response, np.eye(constants.size)[switched]
    )
    assert ours == pytest.approx(exact, rel=1e-5, abs=1e-5)  # the mesh's error


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_the_compiled_implicit_steps_are_those_of_the_plain_loop(alpha):
    """With a reservoir, and with every term implicit in both loops."""
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 12),
        alpha=alpha,
        initial=1,
        source="sin(x*t)",
        diffusivity="1 + u^2",
        capacity="1 + u",
        ambient=0.5,
        boundary={"xmin": tfd.Reservoir(0.3, inflow=1), "xmax": tfd.Robin("2 + u*sin(t)", 1)},
    )
    grid = Grid(alpha, 2, 60, "bdf2")
    builder = ModelBuilder.of(problem, SENSORS, "auto", None)
    model = builder.gathered(ShiftRange.of(alpha, 2, grid.step, 0, 2)).model
    rho = 1 + np.sin(5 * grid.times[1:])
    factors = factor_table(model.factors, grid.times)
    ours = model.march(grid, rho, factors)
    assert ours.readings == pytest.approx(march(model, grid, rho).readings, abs=1e-6)
