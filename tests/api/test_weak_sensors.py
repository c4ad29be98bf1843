"""The tolerance holds at a sensor that a front has hardly reached."""

import numpy as np
import pytest
from scipy.integrate import quad

import tfd_fenicsx as tfd
from tfd_fenicsx.api.forward import weak_sensors
from tfd_fenicsx.models.build import ModelBuilder

TIMES = [0.001, 0.01, 0.1, 0.16, 0.33, 0.7, 1]
OUT = {"out": {"flux": "xmax"}}


def membrane(diffusivity, alpha=0.8):
    walls = {"xmin": tfd.Dirichlet(1), "xmax": tfd.Dirichlet(0)}
    mesh = tfd.box_mesh([[0], [1]], 400)
    return tfd.Problem(mesh, alpha=alpha, diffusivity=diffusivity, boundary=walls, degree=2)


def outflow(t, diffusivity, alpha=0.8):
    """Inverts `D k / (z sinh k)`, with `k^2 = z^alpha / D`, on a parabola through its saddle."""
    if t == 0:
        return 0.0
    saddle = (alpha / (2 * t * np.sqrt(diffusivity))) ** (2 / (2 - alpha))

    def integrand(y):
        z = saddle * (1 + 1j * y) ** 2
        k = np.sqrt(z**alpha / diffusivity)
        return (diffusivity * k * np.exp(z * t - k) / ((1 - np.exp(-2 * k)) * (1 + 1j * y))).real

    return 4 / np.pi * quad(integrand, 0, 10, epsabs=1e-20, epsrel=1e-9, limit=200)[0]


def error(solution, diffusivity):
    exact = np.array([outflow(t, diffusivity) for t in solution.times])
    return abs(solution.readings[:, 0] - exact).max() / exact.max()


@pytest.mark.parallel_case(diffusivity=0.02, times=TIMES)
@pytest.mark.parametrize("times", [TIMES, None], ids=["listed", "steps"])
@pytest.mark.parametrize("diffusivity", [0.03, 0.02])
def test_a_weak_sensor_meets_the_tolerance(diffusivity, times):
    solution = tfd.solve(membrane(diffusivity), end=1, times=times, sensors=OUT)
    assert error(solution, diffusivity) < 1e-5


def test_a_sensor_beyond_any_basis_gets_the_full_model():
    """It reads 1e-7 of the inflow, so the linear solves set its accuracy: a regression value."""
    solution = tfd.solve(membrane(0.01), end=1, times=TIMES, sensors=OUT)
    assert solution.model.kind == "full" and error(solution, 0.01) < 3e-5


def test_uniform_steps_agree_with_the_full_model():
    options = {"end": 1, "steps": 64, "sensors": OUT}
    full = tfd.solve(membrane(0.005), model="full", **options).readings
    assert abs(tfd.solve(membrane(0.005), **options).readings - full).max() < 1e-5 * full.max()


@pytest.mark.expects("reduction")
@pytest.mark.parametrize("model", ["reduced", "auto", "shared"])
def test_without_the_full_model_the_sensor_is_named(model, monkeypatch):
    monkeypatch.setattr(weak_sensors, "_AFFORDABLE", 0)  # as on a large mesh
    problem, sensors = membrane(0.01), OUT | {"near": {"point": [0.1]}}
    if model == "shared":
        model = tfd.reduce(problem, end=1, sensors=sensors, tolerance=1e-5)
    solution = tfd.solve(problem, end=1, times=TIMES, sensors=sensors, model=model)
    assert solution.warning_codes == ("reduction",) and "'out'" in solution.warnings[0]


def test_strong_sensors_and_exact_zeros_take_one_basis(monkeypatch):
    made, reduced = [], ModelBuilder.reduced
    monkeypatch.setattr(ModelBuilder, "reduced", lambda *a: made.append(1) or reduced(*a))
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 100), alpha=0.5, initial="1 + x^2")
    solution = tfd.solve(problem, end=1, sensors=OUT | {"a": {"point": [0.3], "gain": 1e-6}})
    assert solution.model.kind == "reduced" and len(made) == 1
