"""A solution that breaks the maximum principle draws a warning, and one that keeps it does not."""

import numpy as np
import pytest

import tfd_fenicsx as tfd

WALL = {"xmin": tfd.Dirichlet(1)}


def warnings(potential=0, sensors=(0.025,), end=100, model="full", scheme="euler", **data):
    """By default, a front that gets a hundredth of the way through the first cell."""
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 40), alpha=1, **{"diffusivity": 1e-9} | data)
    options = {"sensors": sensors, "model": model, "scheme": scheme}
    return tfd.solve(problem, potential, end=end, steps=20, **options).warnings


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.expects("overshoot")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_an_unresolved_front(model):
    """The mass matrix alone gives the next node sqrt(3) - 2 times the boundary's value."""
    (warning,) = warnings(boundary=WALL, model=model)
    assert warning.startswith("The solution is -0.2679 at sensor 1 at t = 5, but its data")
    assert "does not allow it below 0" in warning and "Refine or grade the mesh" in warning


@pytest.mark.parallel
@pytest.mark.expects("overshoot")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_it_is_found_where_there_is_no_sensor(model):
    (warning,) = warnings(boundary=WALL, sensors=[0.9], model=model)
    assert "near x = 0.025 at t = 100" in warning


@pytest.mark.parallel
@pytest.mark.expects("overshoot")
@pytest.mark.parametrize(
    ("data", "limit"),
    [
        ({"boundary": {"xmin": tfd.Dirichlet(299)}, "initial": 300}, "above 300"),
        ({"boundary": {"xmin": tfd.Dirichlet(lambda x, t: 1 + 0 * x[0])}}, "below 0"),
        ({"boundary": {"xmin": tfd.Robin(1, "1 + t")}, "potential": -0.01}, "below 0"),
        ({"boundary": {"xmin": tfd.Flux(-1)}, "initial": 2}, "above 2"),
        ({"point_sources": [{"point": [0], "rate": "t"}], "absorption": 1}, "below 0"),
        ({"boundary": WALL, "source": "1e-4*u*(1 - u)"}, "below 0"),
        ({"boundary": WALL, "scheme": "bdf2"}, "or use more steps"),
        ({"initial": lambda x: x[0] < 0.51}, "near x = 0.525"),
    ],
)
def test_every_kind_of_data_sets_a_range(data, limit):
    (warning,) = warnings(**data)
    assert limit in warning


@pytest.mark.expects("overshoot")
def test_gain_and_offset_are_undone():
    sensors = {"probe": {"point": [0.025], "gain": -10, "offset": 5}}
    assert "is -0.2679 at sensor 'probe'" in warnings(boundary=WALL, sensors=sensors)[0]
    assert warnings(boundary=WALL, sensors=sensors, diffusivity=1) == ()


@pytest.mark.parametrize(
    "data",
    [
        {"potential": 1},
        {"potential": "-0.5*(t > 0.5)"},
        {"absorption": 1},
        {"source": "-3*(t > 0.5)"},
        {"source": [(lambda t: np.sin(9 * t), lambda x: 9 + x[0])]},
        {"source": "3*u*(2 - u)"},
        {"boundary": {"xmin": tfd.Flux("2*t")}},
        {"boundary": {"xmin": tfd.Robin(1, -4)}},
        {"point_sources": [{"point": [0.5], "rate": -3}]},
        {"sensors": {"a": {"total": "3*x"}, "b": {"flux": "xmin"}, "c": {"mean": "x - 0.4"}}},
        {"boundary": {"all": tfd.Dirichlet(0)}, "scheme": "bdf2", "end": 4, "sensors": [0.5]},
        {"initial": "x < 0.31", "sensors": [0.25]},
    ],
)
def test_what_the_data_allows_is_quiet(data):
    assert warnings(**{"initial": 1, "diffusivity": 1, "end": 1} | data) == ()


@pytest.mark.parallel_case(method="marching")
@pytest.mark.expects("overshoot")
@pytest.mark.allows("on-bound", "pattern", "weak-signal")  # no potential explains this data
@pytest.mark.allows("coarse-mesh", "other-cause")  # the data is the overshoot, to within 3%
@pytest.mark.parametrize("method", ["marching", "fit"])
def test_an_inversion_on_too_coarse_a_mesh(method):
    mesh = tfd.box_mesh([[0], [1]], 40)
    problem = tfd.Problem(mesh, alpha=1, diffusivity=1e-9, boundary=WALL, refine=False)
    times = np.linspace(0, 1, 11)[1:]
    result = tfd.invert(problem, times, [-0.26] * 10, sensors=[0.025], method=method, bounds=(0, 5))
    assert "overshoot" in result.warning_codes
    if method == "fit":  # any potential would take the model further from the readings
        assert not result.potential.any() and result.noise == pytest.approx(result.misfit, rel=0.01)


@pytest.mark.parallel
@pytest.mark.expects("overshoot")
def test_chosen_steps_are_judged_at_the_times_that_were_asked_for():
    """Any front is sharper than the cells at first. By t = 0.01 this one is four cells wide."""
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 40), alpha=1, boundary=WALL)
    early, late = (tfd.solve(problem, end=1, times=[t], sensors=[0.025]) for t in (1e-6, 0.01))
    assert "at sensor 1 at t = 1e-06" in early.warnings[0]
    assert late.warnings == ()
