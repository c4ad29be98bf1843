"""Immobile zones, an ambient value, reservoirs and lags, against Laplace solutions."""

import numpy as np
import pytest
from modes import from_laplace

import tfd_fenicsx as tfd

from support import slope

TIMES = np.array([0.25, 0.5, 1.0])
MODELS = ["reduced", "full"]


def well_mixed(alpha, **changes):
    return tfd.Problem(tfd.box_mesh([[0], [1]], 2), alpha=alpha, initial=1, **changes)


def immobile(alpha, zones):
    def transform(z):
        symbol = z**alpha + sum(r * w * z / (z + w) for r, w in zones)
        return symbol / z / (symbol + 2)

    problem = well_mixed(alpha, immobile=[{"ratio": r, "rate": w} for r, w in zones])
    return problem, {"u": {"point": [0.3]}}, transform


def ambient(alpha):
    def transform(z):
        return (z ** (alpha - 1) + 2 * (3 / z + 1 / z**2)) / (z**alpha + 2)

    return well_mixed(alpha, ambient="3 + t", capacity="2 + x"), {"u": {"point": [0.3]}}, transform


def lagging(alpha):
    def transform(z):
        u = z ** (alpha - 1) / (z**alpha + 2)
        return np.hstack([3 * (u + 0.2) / (1 + 0.2 * z) + 1 / z, u])

    sensors = {"slow": {"point": [0.3], "lag": 0.2, "gain": 3, "offset": 1}, "u": {"mean": "all"}}
    return well_mixed(alpha), sensors, transform


def bath(alpha, volume, resistance):
    """A sphere in a stirred bath, which starts at 1 and is fed at the rate 0.5."""

    def transform(z):
        k = np.sqrt(z**alpha + 2)
        conductance = 4 * np.pi / (1 / (k / np.tanh(k) - 1) + resistance)
        w = (volume + 0.5 / z) / (volume * z + conductance)
        return np.hstack([w, -conductance * w])

    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 40),
        alpha=alpha,
        degree=2,
        coordinates="spherical",
        boundary={"xmax": tfd.Reservoir(volume, 0.5, initial=1, resistance=resistance)},
    )
    return problem, {"bath": {"reservoir": "xmax"}, "out": {"flux": "xmax"}}, transform


CASES = {
    "immobile": lambda: immobile(0.7, [(2, 3), (0.5, 1e4), (1e3, 1e-6)]),
    "immobile, order 1": lambda: immobile(1, [(2, 3)]),
    "ambient": lambda: ambient(0.6),
    "lag": lambda: lagging(0.6),
    "bath": lambda: bath(0.6, 5, 0),
    "bath, order 1": lambda: bath(1, 5, 0),
    "skin": lambda: bath(0.6, 5, 0.3),
    "no volume": lambda: bath(0.8, 0, 0),
}


def error(case, **options):
    problem, sensors, transform = CASES[case]()
    found = tfd.solve(problem, 2, end=1, times=TIMES, sensors=sensors, **options)
    exact = from_laplace(transform, TIMES)
    return (abs(found.readings - exact) / abs(exact).max(axis=0)).max()


@pytest.mark.parallel_case(case="bath")
@pytest.mark.parallel_case(case="skin")
@pytest.mark.parallel_case(case="ambient")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", CASES)
def test_the_tolerance_is_met(case, model):
    assert error(case, model=model, tolerance=1e-5) < 1e-5


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("case", [case for case in CASES if case != "no volume"])
def test_uniform_steps_have_their_order_on_both_models(case, scheme, order):
    steps = np.array([64, 128, 256])  # the last has a compressed history
    errors = [error(case, steps=count, scheme=scheme) for count in steps]
    assert slope(1 / steps, errors) == pytest.approx(order, abs=0.15)
    assert errors[-1] < 0.05**order
    assert error(case, steps=64, scheme=scheme, model="full") == pytest.approx(errors[0], abs=1e-7)


def test_a_sphere_in_a_bath_converges_at_second_order_in_space():
    problem, sensors, transform = bath(0.6, 5, 0)
    cells, errors = np.array([8, 16, 32]), []
    for count in cells:
        mesh, stated = tfd.box_mesh([[0], [1]], count), {"boundary": problem.boundary}
        coarse = tfd.Problem(mesh, alpha=0.6, coordinates="spherical", **stated)
        found = tfd.solve(coarse, 2, end=1, times=TIMES, sensors=sensors, tolerance=1e-8)
        errors.append(abs(found.readings - from_laplace(transform, TIMES)).max())
    assert slope(1 / cells, errors) == pytest.approx(2, abs=0.1) and errors[-1] < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("model", MODELS)
def test_two_reservoirs_a_flow_and_the_body_balance(model):
    problem = tfd.Problem(
        tfd.box_mesh([[0, 0], [2, 1]], [8, 4]),
        alpha=1,
        velocity=[0.5, 0],
        initial="x + y",
        boundary={
            "xmin": tfd.Reservoir(2, inflow="t", initial=3),
            "xmax": tfd.Reservoir(0.5, resistance=0.2),
        },
    )
    sensors = {side: {"reservoir": side} for side in ("xmin", "xmax")} | {"body": {"total": "all"}}
    found = tfd.solve(problem, end=1, steps=10, sensors=sensors, model=model, snapshots=2)
    assert found.readings[0] == pytest.approx([3, 2.5, 3])
    amounts = found.readings @ [2, 0.5, 1]
    assert np.diff(amounts) == pytest.approx(found.times[1:] / 10, abs=1e-8)
    assert found.snapshots[-1].x.array.max() < 3.5


@pytest.mark.parametrize("model", ["auto", "full", "reduced"])
def test_a_nonlinear_source_beside_a_reservoir(model):
    """The source only takes the place of the potential."""
    problem, sensors, transform = bath(0.6, 5, 0.3)
    stated = {"degree": 2, "coordinates": "spherical", "boundary": problem.boundary}
    reacting = tfd.Problem(problem.mesh, alpha=0.6, source="-2*u", **stated)
    found = tfd.solve(reacting, end=1, times=TIMES, sensors=sensors, tolerance=1e-4, model=model)
    assert found.readings == pytest.approx(from_laplace(transform, TIMES), abs=5e-4)


@pytest.mark.allows("reduction")  # the flux is small beside the level
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("options", [{}, {"steps": 16, "scheme": "bdf2"}])
def test_a_large_ambient_value_only_shifts_the_solution(model, options):
    def run(level):
        problem = tfd.Problem(
            tfd.box_mesh([[0], [1]], 8),
            alpha=0.7,
            ambient=level,
            initial=f"{level} + 1 - x",
            boundary={"xmax": tfd.Dirichlet(level)},
        )
        sensors = {"u": {"point": [0.3]}, "out": {"flux": "xmax"}}
        timing = options or {"tolerance": 1e-8}
        stated = {"end": 1, "times": TIMES, "sensors": sensors, "model": model}
        return tfd.solve(problem, "1 + 5*(t > 0.4)", **stated | timing).readings

    assert run(300) - [300, 0] == pytest.approx(run(0), abs=1e-5)


def test_a_gain_and_an_offset_may_depend_on_time():
    problem = well_mixed(1, tables={"zero": ([0, 1], [1, 3])})
    sensors = {"u": {"point": [0.3], "gain": "2 - t", "offset": "zero(t)"}}
    found = tfd.solve(problem, 2, end=1, times=TIMES, sensors=sensors)
    expected = (2 - TIMES) * np.exp(-2 * TIMES) + 1 + 2 * TIMES
    assert found.readings[:, 0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "sensor", "words"),
    [
        ({"immobile": [{"ratio": 1}]}, {}, "its ratio and its rate"),
        ({"immobile": [{"ratio": 1, "rate": -1}]}, {}, r"rate of immobile\[0\] must not be neg"),
        ({"boundary": {"xmin": tfd.Reservoir(-1)}}, {}, "volume must not be negative"),
        ({"boundary": {"xmin": tfd.Reservoir(1, resistance=-1)}}, {}, "resistance must not be"),
        ({"boundary": {"xmin": {"reservoir": {"inflow": 1}}}}, {}, r"Reservoir\(volume"),
        ({"ambient": "x"}, {}, "ambient"),
        ({}, {"reservoir": "xmin"}, "'xmin' has no reservoir"),
        ({}, {"point": [0], "lag": -1}, "lag must not be negative"),
        ({}, {"point": [0], "gain": "t"}, "gain is zero at t = 0"),
    ],
)
def test_what_makes_no_sense_is_refused(changes, sensor, words):
    with pytest.raises(tfd.InputError, match=words):
        tfd.solve(well_mixed(1, **changes), end=1, sensors={"a": sensor} if sensor else None)
