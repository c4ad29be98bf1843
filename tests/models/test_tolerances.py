"""A basis that is only as good as the noise needs, against one that is exact to eight digits."""

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.models.build import ModelBuilder
from tfd_fenicsx.models.reduction.error_estimate import OutputTolerance, ShiftRange
from tfd_fenicsx.stepping.grid import Grid
from tfd_fenicsx.stepping.uniform import march

TIMES = np.linspace(0, 0.5, 257)[1:]
WALLS = {"xmin": tfd.Dirichlet("1 + t"), "xmax": tfd.Flux("sin(9*t)")}
# Sensors, and a regression value: the largest size of their basis, relative to the exact one's.
SENSORS = {
    "point": ([0.9], 0.5),
    "flux": ({"a": {"flux": "xmin"}}, 0.5),
    "total": ({"a": {"total": "all"}}, 0.5),
    "many": (np.linspace(0.1, 1, 6), 1),
}


def compare(sensors, noise, alpha=0.8, boundary=WALLS, **given):
    """The two sizes, and each sensor's error over the whole record in units of its noise."""
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 300),
        alpha=alpha,
        source="exp(-50*(x - 0.7)^2)",
        initial="1 + x^2",
        boundary=boundary,
        **({"diffusivity": "where(x > 0.5, 0.05, 0.5)"} | given),
    )
    builder = ModelBuilder.of(problem, sensors, "reduced", None)
    span, grid = ShiftRange.of(alpha, 0.5, TIMES[0], 0, 0), Grid(alpha, 0.5, 2048, "bdf2")
    count = len(builder.sensors)
    goal = OutputTolerance(TIMES, np.ones((TIMES.size, count), dtype=bool), np.full(count, noise))
    exact = builder.reduced(span)
    with builder.family(span, tolerance=goal) as family:
        small = family.reduction
    rho = 2 + np.sin(7 * grid.times[1:]) - (grid.times[1:] > 0.3)
    ours, theirs = (march(r.model, grid, rho).readings[8::8] for r in (small, exact))
    errors = np.linalg.norm(ours - theirs, axis=0) / abs(theirs).max(axis=0) / noise
    return small.rates.size, exact.rates.size, errors


@pytest.mark.parallel_case(kind="flux", alpha=1)
@pytest.mark.parallel_case(kind="many", alpha=0.3)
@pytest.mark.parametrize("alpha", [0.3, 1])
@pytest.mark.parametrize("kind", SENSORS)
def test_the_error_of_a_whole_record_is_below_that_of_one_reading(kind, alpha):
    sensors, largest = SENSORS[kind]
    sizes = []
    for noise in (1e-2, 1e-5):
        size, whole, errors = compare(sensors, noise, alpha)
        assert errors.max() < 1 and size <= largest * whole
        sizes.append(size)
    assert sizes[0] < sizes[1]


@pytest.mark.parametrize("flux", ["30*sin(600*t)", "30*(mod(t, 0.02) < 0.01)"])
def test_it_holds_where_the_input_keeps_changing(flux):
    """Every reading then sees the fast rates, and not only the first few."""
    assert compare([0.9], 1e-3, 1, {"xmin": tfd.Flux(0), "xmax": tfd.Flux(flux)})[2] < 1


def test_one_sensor_is_cheaper_than_four_inputs():
    one, many = (compare(sensors, 1e-3)[0] for sensors in ([0.9], np.linspace(0.1, 1, 6)))
    assert one < 0.7 * many


@pytest.mark.parallel
def test_it_holds_on_a_sealed_sample_and_with_a_parameter_that_reshapes():
    assert compare([0.9], 1e-3, boundary={"xmax": tfd.Flux(1)})[2] < 1
    given = {"parameters": {"p": {"guess": 0.05}}, "diffusivity": "where(x > 0.5, p, 0.5)"}
    assert compare([0.9], 1e-3, **given)[2] < 1
