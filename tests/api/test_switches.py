"""Forward runs whose matrix switches, whose level is large, or whose start is delicate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from modes import from_laplace
from scipy.special import erfc

import tfd_fenicsx as tfd


@pytest.mark.parallel_case(model="full")
@pytest.mark.parametrize("model", ["auto", "full"])
def test_a_huge_robin_coefficient_that_is_switched_on(model):
    mesh = tfd.box_mesh([[0], [20]], 80, growth=1.06)
    wall = {"xmin": tfd.Robin("1e8*(t > 5)", 1)}
    problem = tfd.Problem(mesh, alpha=1, degree=2, boundary=wall)
    ages = np.array([0.01, 0.1, 3])
    run = tfd.solve(problem, end=8, times=5 + ages, sensors=[[0.3]], model=model)
    assert run.readings[:, 0] == pytest.approx(erfc(0.15 / np.sqrt(ages)), abs=5e-5)


@pytest.mark.allows("peclet")  # the cells are coarse for the flow, which does not matter here
def test_a_factor_is_renewed_when_a_flow_stops():
    walls = {"xmin": tfd.Dirichlet(0), "xmax": tfd.Dirichlet(1)}
    flow = {"diffusivity": 0.003, "velocity": ["10*(t < 0.05)"]}
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 1000), alpha=1, initial="x", boundary=walls, **flow
    )
    run = tfd.solve(problem, end=1, times=[1], tolerance=1e-3, sensors=[[0.9]], model="full")
    # The slope has moved by 0.5, and then the wall's excess of 0.5 has diffused.
    assert run.readings[0, 0] == pytest.approx(
        0.4 + 0.5 * erfc(0.05 / np.sqrt(0.003 * 0.95)), abs=1e-3
    )


@pytest.mark.parallel_case(model="full")
@pytest.mark.parametrize("model", ["reduced", "full"])
def test_a_lagged_flux_starts_from_the_true_flux(model):
    stated = {"alpha": 1, "diffusivity": 0.3, "source": 1, "boundary": {"xmax": tfd.Reservoir(1)}}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 20), degree=2, **stated)
    sensors = {"out": {"flux": "xmax", "lag": 0.1}}
    run = tfd.solve(problem, end=1, times=[0, 0.02, 0.1, 1], sensors=sensors, model=model)
    assert run.readings[:, 0] == pytest.approx([0, 0.01024, 0.0803, 0.3913], abs=5e-5)


@pytest.mark.parametrize("model", ["reduced", "full"])
def test_the_tolerance_leaves_an_offset_out(model):
    wall = {"xmin": tfd.Dirichlet("293.15 + 0.01*sin(9*t)")}
    mesh = tfd.box_mesh([[0], [1]], 60)
    problem = tfd.Problem(mesh, alpha=1, degree=2, diffusivity=0.3, initial=293.15, boundary=wall)
    run = tfd.solve(problem, end=1, times=[0.5, 1], sensors=[[0.5]], model=model)
    assert run.readings[-1, 0] == pytest.approx(293.151366, abs=1e-6)


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["reduced", "full"])
def test_an_immobile_zone_that_decays(model):
    zone = {"ratio": 2, "rate": 0.5, "decay": 0.3}
    stated = {"capacity": 2, "initial": "cos(pi*x)", "diffusivity": 0.1, "immobile": [zone]}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 20), alpha=0.7, degree=2, **stated)

    def transform(z):
        """The zone has the transform (0.5 u + 1)/(z + 0.8)."""
        return (z**-0.3 + 1 / (z + 0.8)) / (z**0.7 + 0.05 * np.pi**2 + 1 - 0.5 / (z + 0.8))

    times = np.array([0.1, 1, 5])
    run = tfd.solve(problem, end=5, times=times, sensors=[[0]], model=model)
    assert run.readings == pytest.approx(from_laplace(transform, times), abs=2e-5)


def test_the_decay_of_a_zone_is_fitted():
    def transform(z):
        return (1 + 1 / (z + 0.8)) / (z + 1 - 0.5 / (z + 0.8))

    times = np.linspace(0.2, 8, 40)
    readings = from_laplace(transform, times) + 1e-3 * np.random.default_rng(0).normal(size=(40, 1))
    zone = {"ratio": 2, "rate": "w", "decay": "d"}
    guesses = {"w": {"guess": 1}, "d": {"guess": 1}}
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 1), alpha=1, initial=1, immobile=[zone], parameters=guesses
    )
    fit = tfd.invert(problem, times, readings, sensors=[[0]], potential=0)
    for name, truth in {"w": 0.5, "d": 0.3}.items():
        assert abs(fit.parameters[name].value - truth) < 3 * fit.parameters[name].error < 0.05


@pytest.mark.expects("frozen-constant")
def test_a_constant_that_may_stand_for_the_time_is_named():
    mesh = tfd.box_mesh([[0], [1]], 4)
    x = ufl.SpatialCoordinate(mesh)
    options = {"end": 1, "times": [1], "sensors": {"all": {"total": "all"}}}
    frozen = tfd.solve(tfd.Problem(mesh, alpha=1, source=fem.Constant(mesh, 0.0) * x[0]), **options)
    assert '[("t", x[0])]' in frozen.warnings[0]
    moving = tfd.solve(tfd.Problem(mesh, alpha=1, source=[("t", x[0])]), **options)
    assert moving.readings[0, 0] == pytest.approx(0.25) and not moving.warnings
