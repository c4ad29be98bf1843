"""Profiles: readings along a line at one time, against Laplace and Fourier solutions."""

import numpy as np
import pytest
import rod
from scipy.special import erfc

import tfd_fenicsx as tfd

from support import mittag_leffler, slope

X = np.linspace(0, 1, 41)  # the first lies on the Dirichlet boundary
PLAIN = {"potential": 0, "noise_model": "independent", "intervals": "linear"}


def profile(time, values, x=X, **more):
    return {"profile": {"time": time}, "data": (x, values)} | more


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize(("model", "steps"), [("reduced", None), ("full", None), ("reduced", 2048)])
def test_a_solve_gives_profiles_and_keeps_only_the_snapshots_asked_for(model, steps):
    sensors = {
        "early": {"profile": {"time": "1/10", "points": 11}, "gain": 2, "offset": "t"},
        "late": {"profile": {"time": 0.5, "from": [0.8], "to": [0.2]}},
    }
    options = {"steps": steps, "scheme": "bdf2"} if steps else {}
    problem = rod.problem(alpha=0.6, parameters={"D": 0.7})
    found = tfd.solve(problem, end=1, sensors=sensors, model=model, snapshots=2, **options)
    early, late = found.profiles.values()
    assert found.snapshots.times.tolist() == [0, 1] and found.sensor_names == ()
    assert late.positions == pytest.approx(np.linspace(0.2, 0.8, 101))
    assert late.readings == pytest.approx(rod.exact(0.5, late.positions, 0.6)[0], abs=2e-5)
    assert early.readings == pytest.approx(2 * rod.exact(0.1, X[::4], 0.6)[0] + 0.1, abs=5e-5)


@pytest.mark.parallel_case(dimension=2)
@pytest.mark.parametrize(("dimension", "size"), [(2, 1e-9), (3, 1.0)])
def test_a_line_across_a_box_converges_at_second_order_in_any_units(dimension, size):
    end, errors, counts = np.array([1, 0.7, 0.4])[:dimension], [], np.array([6, 12])
    line = {"time": 0.05, "from": [0] * dimension, "to": size * end, "points": 23}
    for cells in counts:
        mesh = tfd.box_mesh([[0] * dimension, [size] * dimension], int(cells))
        problem = tfd.Problem(
            mesh, alpha=0.5, diffusivity=size**2, initial="cos(pi*x/L)", parameters={"L": size}
        )
        found = tfd.solve(problem, end=0.05, sensors={"cut": {"profile": line}}).profiles["cut"]
        x = found.positions / (size * np.linalg.norm(end))
        assert x == pytest.approx(np.linspace(0, 1, 23))
        exact = mittag_leffler(0.5, -(np.pi**2) * np.sqrt(0.05)) * np.cos(np.pi * x)
        errors.append(abs(found.readings - exact).max())
    assert (
        slope(1 / counts, errors) == pytest.approx(2, abs=0.35)
        and errors[1] < (np.pi / 12) ** 2 / 8
    )


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["reduced", "full"])
def test_profiles_at_two_times_beside_a_record_give_least_squares(model):
    times = np.linspace(0.02, 0.6, 30)

    def readings(diffusivity, gain):
        along = rod.exact([0.1, 0.4], X, diffusivity=diffusivity) * [[1], [gain]]
        return np.r_[rod.exact(times, [0.5], diffusivity=diffusivity)[:, 0], along.ravel()]

    data = rod.noisy(readings(0.7, 1.2))
    record, first, second = np.split(data, [30, 71])
    sensors = {
        "a": profile(0.1, first[::-1], X[::-1]),
        "middle": {"point": [0.5], "data": (times, record)},
        "b": profile(0.4, second, gain="g"),
    }
    problem = rod.problem(parameters={"D": {"guess": 1}, "g": {"guess": 1}})
    result = tfd.invert(problem, sensors=sensors, model=model, **PLAIN)
    values, errors = rod.least_squares(readings, data, [1, 1])
    assert [p.value for p in result.parameters.values()] == pytest.approx(
        values, abs=errors[0] / 20
    )
    assert [p.error for p in result.parameters.values()] == pytest.approx(errors, rel=0.02)
    b = result.profiles["b"]
    assert (b.data == second).all() and b.readings == pytest.approx(
        readings(*values)[71:], abs=1e-4
    )
    drawn = values[1] * rod.exact(0.4, b.smooth.places, diffusivity=values[0])[0]
    assert b.smooth.values == pytest.approx(drawn, abs=1e-4)


@pytest.mark.parallel
def test_the_place_of_an_initial_step_has_its_true_error():
    """A basis that was grown for one place holds nothing of the derivative by that place."""
    x = np.linspace(0.2, 0.8, 40)

    def readings(diffusivity, joint):
        return erfc((joint - x) / np.sqrt(4 * diffusivity * 0.004)) / 2

    data = rod.noisy(readings(0.7, 0.52))
    unknown = {"D": {"guess": 1}, "c": {"guess": 0.45}}
    problem = rod.problem(60, initial="x > c", boundary={}, parameters=unknown)
    result = tfd.invert(problem, sensors={"p": profile(0.004, data, x)}, **PLAIN)
    values, errors = rod.least_squares(readings, data, [1, 0.5])
    assert result.model.kind == "reduced"
    assert (abs([p.value for p in result.parameters.values()] - values) < errors / 20).all()
    assert [p.error for p in result.parameters.values()] == pytest.approx(errors, rel=0.02)


def test_a_nonlinear_source_is_fitted_as_on_the_full_model():
    stated = {"source": "-k*u^2", "parameters": {"D": 0.7, "k": 3}}
    sensors = {"p": {"profile": {"time": 0.4, "points": 41}}}
    data = tfd.synthesize(rod.problem(40, **stated), 0, end=0.4, sensors=sensors, noise=0.003)
    stated["parameters"] = {"D": {"guess": 1}, "k": {"guess": 2}}
    sensors = {"p": profile(0.4, data.profiles["p"].readings)}
    reduced, full = (
        tfd.invert(rod.problem(12, **stated), sensors=sensors, model=model, **PLAIN).parameters["k"]
        for model in ("reduced", "full")
    )
    assert abs(full.value - 3) < 3 * full.error < 0.5
    assert abs(reduced.value - full.value) < full.error / 10
    assert reduced.error == pytest.approx(full.error, rel=0.03)


@pytest.mark.expects("outliers")
def test_outliers_and_windows_work_along_the_position():
    data = rod.noisy(rod.exact(0.2, X)[0])
    data[[12, 38]] += 0.1
    sensors = {"p": profile(0.2, data, window=[0, 0.9])}
    result = tfd.invert(rod.problem(), sensors=sensors, potential=0)
    assert [(item.time, item.position) for item in result.outliers] == [(0.2, X[12])]
    assert "x = 0.3." in result.warnings[0] and result.profiles["p"].set_aside.sum() == 1
    assert result.unfitted["p"].places.tolist() == X[37:].tolist()
    assert abs(result.parameters["D"].value - 0.7) < 3 * result.parameters["D"].error < 0.02


def test_stated_noise_follows_its_readings_when_they_are_sorted():
    data, noise = rod.noisy(rod.exact(0.2, X)[0]), np.full(X.size, 0.005)
    data[5], noise[5] = 9, 1e3
    sensors = {"p": profile(0.2, data[::-1], X[::-1], noise=noise[::-1])}
    found = tfd.invert(rod.problem(), sensors=sensors, **PLAIN).parameters["D"]
    assert abs(found.value - 0.7) < 3 * found.error < 0.02


def test_profiles_at_many_times_give_a_free_potential():
    times = np.linspace(0.1, 1.2, 12)
    data = rod.noisy(rod.exact(times, X, rho=2), level=0.002)
    sensors = {f"p{n}": profile(time, data[n]) for n, time in enumerate(times)}
    result = tfd.invert(rod.problem(parameters={"D": 0.7}), sensors=sensors)
    assert result.times.tolist() == times.tolist() and result.constant.probability > 0.05
    assert result.potential == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("entry", "options", "words"),
    [
        ({"profile": {}}, {}, "time at which it was taken"),
        ({"profile": {"time": 1, "form": [0]}}, {}, "Did you mean 'from'"),
        ({"profile": {"time": 1, "from": [0]}}, {}, "both ends"),
        ({"profile": {"time": "D"}}, {}, "D is being fitted"),
        ({"profile": {"time": 0}}, {}, 'initial = "NAME'),
        ({"profile": {"time": -1}}, {}, "before the initial value"),
        ({"lag": 1}, {}, "no lag"),
        ({"data": (X + 0.5, X)}, {}, "profile 'p' at .* is outside the mesh"),
        ({"data": None}, {}, "Give sensors.p.data"),
        ({"window": [2, 3]}, {}, "from x = 0 to 1"),
        ({}, {"end": 0.5}, "is after end"),
        ({}, {"potential": None}, "5 different times, and has 1"),
        ({}, {"potential": None, "method": "marching", "problem": {"D": 1}}, "has one time"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(entry, options, words):
    options = {"potential": 0} | options
    problem = rod.problem(parameters=options.pop("problem", {"D": {"guess": 1}}))
    with pytest.raises(tfd.InputError, match=words):
        tfd.invert(problem, sensors={"p": profile(1, X) | entry}, **options)
