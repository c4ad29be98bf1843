"""The fit of nonlinear problems. Data is from an independent solution, or a finer full one."""

import numpy as np
import pytest
import reacting

import tfd_fenicsx as tfd
from tfd_fenicsx.models import build

TIMES = np.linspace(0, 1, 65)
START = "2 + cos(2*pi*x)"


def rod(cells=100):
    return tfd.box_mesh([[0], [1]], cells)


def noisy(readings, level=1e-3):
    return readings + level * np.random.default_rng(3).normal(size=readings.shape)


def independent(alpha, source, potential, points):
    def start(x):
        return 2 + np.cos(2 * np.pi * x)

    return noisy(reacting.readings(alpha, source, potential, start, TIMES, points, parts=8))


def within_band(result, potential):
    truth = potential(result.times)
    return np.mean((result.lower <= truth) & (truth <= result.upper))


def assert_found(result, **truth):
    for name, value in truth.items():
        estimate = result.parameters[name]
        assert abs(estimate.value - value) < 3 * estimate.error < 0.3 * value


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["auto", "reduced"])
def test_the_papers_nonlinear_example_gets_a_band(model):
    def potential(t):
        return np.exp(np.cos(5 * t))

    data = independent(0.25, lambda u: (u - 1) * (u - 3), potential, [0.0])
    problem = tfd.Problem(rod(), alpha=0.25, source="(u - 1)*(u - 3)", initial=START)
    result = tfd.invert(problem, TIMES, data, sensors=[[0]], model=model)
    assert result.model.kind == {"auto": "full", "reduced": "reduced"}[model]
    assert result.method == "fit" and not result.warnings
    assert within_band(result, potential) > 0.85
    # The paper's method at its best steps has 0.03; this is a regression value.
    assert np.sqrt(np.mean((result.potential - potential(result.times))[1:] ** 2)) < 0.015


def test_parameters_inside_the_source_from_guesses_far_off():
    data = independent(0.7, lambda u: -6 * u / (0.8 + u) + 3, lambda t: 1.0, [0.0, 0.5])
    parameters = {"V": {"guess": 1.0}, "K": {"guess": 5.0, "bounds": [0.01, 100]}}
    problem = tfd.Problem(
        rod(), alpha=0.7, source="3 - V*u/(K + u)", initial=START, parameters=parameters
    )
    result = tfd.invert(problem, TIMES, data, sensors=[[0], [0.5]], potential=1.0, model="reduced")
    assert result.converged
    assert_found(result, V=6, K=0.8)


def test_a_coarse_mesh_is_refined():
    data = independent(0.7, lambda u: (u - 1) * (u - 3), lambda t: 1.0, [0.0])
    problem = tfd.Problem(
        rod(4), alpha=0.7, source="(u - 1)*(u - 3)", initial=START, parameters={"r": {"guess": 2}}
    )
    options = {"potential": "r", "noise_model": "independent", "noise": 1e-3}
    result = tfd.invert(problem, TIMES, data, sensors=[[0]], **options)
    assert result.mesh.dofs > 5
    assert_found(result, r=1)


def test_a_potential_that_lets_the_solution_blow_up_is_a_step_too_far():
    """With u near 2, `u^2 - rho u` runs away for any level below 2, where the search starts."""

    def potential(t):
        return 3.5 - 2 * t

    data = independent(0.8, lambda u: u * u, potential, [0.0])
    problem = tfd.Problem(rod(16), degree=2, alpha=0.8, source="u*u", initial=START)
    with pytest.raises(tfd.NumericalError, match="blew up"):
        tfd.solve(problem, 1.0, end=1, tolerance=1e-2)
    result = tfd.invert(problem, TIMES, data, sensors=[[0]])
    assert result.method == "fit" and within_band(result, potential) > 0.85
    assert abs(result.potential - potential(result.times)).max() < 0.05


@pytest.mark.parallel
def test_a_moving_source_and_a_varying_wall_with_their_parameters():
    def spot(x, t, speed):
        return 10 * np.exp(-((x[0] - speed * t) ** 2) / 0.02)

    def stated(cells, **parameters):
        walls = {"xmax": tfd.Robin("h*(1 + 3*t)", 0.5)}
        return tfd.Problem(
            rod(cells), alpha=0.8, source=spot, initial=1, boundary=walls, parameters=parameters
        )

    sensors = [[0.2], [0.9]]
    options = {"sensors": sensors, "snapshots": 2}
    true = tfd.solve(stated(200, speed=0.8, h=2.0), "1 + t", end=1, times=TIMES, **options)
    guesses = {"speed": {"guess": 0.6}, "h": {"guess": 1.0}, "b": {"guess": 0.5}}
    result = tfd.invert(
        stated(100, **guesses), TIMES, noisy(true.readings), potential="1 + b*t", **options
    )
    assert_found(result, speed=0.8, h=2, b=1)
    ends = [run.snapshots[-1].x.array.max() for run in (true, result)]
    assert result.snapshots.comm.size > 1 or abs(ends[1] / ends[0] - 1) < 2e-3


@pytest.mark.filterwarnings("ignore:The fit is not available")
def test_auto_marches_where_the_model_does_not_converge(monkeypatch):
    monkeypatch.setitem(build._SMALL, 1, 0)

    def front(x, t):
        return 2 + np.tanh((t - x[0]) / 0.003)

    problem = tfd.Problem(rod(600), alpha=0.7, source=front, initial=1)
    data = tfd.solve(problem, 1.0, end=1, steps=64, sensors=[[0]]).readings
    result = tfd.invert(problem, TIMES, data, sensors=[[0]])
    assert result.method == "marching" and "sharp front" in result.warnings[0]
    with pytest.raises(
        tfd.InputError, match=r"potential needs the reduced model, but.*sharp front"
    ):
        tfd.invert(problem, TIMES, data, sensors=[[0]], method="fit")


def test_a_curve_inside_a_function_of_u_beside_a_reservoir():
    """The state is larger than the linearisation keeps, and the curve scales a radiative loss."""

    def stated(cells, emissivity, **more):
        walls = {"xmin": tfd.Reservoir(0.3, inflow=2), "xmax": tfd.Flux(f"-{emissivity}*u^4")}
        body = {"initial": 1, "capacity": "1 + u", "diffusivity": "2*u", "boundary": walls}
        return tfd.Problem(rod(cells), alpha=1, degree=2, **body, **more)

    sensors = {"face": {"point": [1]}, "bath": {"reservoir": "xmin"}}
    true = tfd.solve(stated(40, "(1 + 0.5*sin(5*t))"), end=1, times=TIMES, sensors=sensors)
    problem = stated(20, "e(t)", curves={"e": {"guess": 0.5}})
    result = tfd.invert(problem, TIMES, noisy(true.readings), sensors=sensors)
    curve = result.curves["e"]
    truth = 1 + 0.5 * np.sin(5 * result.times)
    assert np.mean((curve.lower <= truth) & (truth <= curve.upper)) > 0.85
    assert np.sqrt(np.mean((curve.values - truth) ** 2)) < 0.01
