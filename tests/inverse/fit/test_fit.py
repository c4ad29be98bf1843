"""The fit, on synthetic data from a finer grid.

The caps on errors and widths are regression values, at about twice what these draws give.
"""

from dataclasses import replace
from functools import cache

import example
import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.api.forward import meshing

SMOOTH = example.POTENTIALS["smooth"]
TIMES = np.linspace(0, 0.5, 129)
SIGMA = 3e-3


@cache
def fine(truth, sensors, alpha, source):
    problem = example.problem(alpha, source=source)
    return tfd.synthesize(problem, truth, end=0.5, steps=8192, sensors=[[x] for x in sensors])


def record(
    truth=SMOOTH,
    times=TIMES,
    sensors=(0,),
    alpha=0.5,
    source="1 + 20*x^2*(1 - x)^2",
    sigma=SIGMA,
    seed=0,
):
    data = fine(truth, sensors, alpha, source)
    clean = np.column_stack([np.interp(times, data.times, column) for column in data.readings.T])
    readings = clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)
    problem = example.problem(alpha, source=source)
    return {"problem": problem, "times": times, "readings": readings, "sensors": data.sensors}


def error(result, truth=SMOOTH):
    return np.sqrt(np.mean((result.potential - truth(result.times)) ** 2))


def covered(result, truth=SMOOTH):
    return np.mean((result.lower <= truth(result.times)) & (truth(result.times) <= result.upper))


@pytest.mark.parallel
def test_it_is_the_default_and_far_beats_the_papers_method():
    given = record()
    result = tfd.invert(**given, snapshots=3)
    paper = min(
        error(tfd.invert(**given, method="marching", steps=n)) for n in (8, 16, 32, 64, 128)
    )
    assert (result.method, result.penalty, result.warnings) == ("fit", "smooth", ())
    assert error(result) < min(0.006, paper / 8)
    assert np.mean(result.upper - result.lower) / 2 < 0.015
    assert [result.noise, result.misfit] == pytest.approx([SIGMA] * 2, rel=0.15)
    assert np.array_equal(result.times, TIMES)
    u = result.snapshots[-1]
    at_sensor = u.x.array[u.function_space.tabulate_dof_coordinates()[:, 0] < 1e-9]
    assert at_sensor == pytest.approx(np.full(at_sensor.size, result.readings[-1, 0]), abs=1e-5)


def test_given_noise_and_weight_are_used():
    """With no bumps, the weight alone sets the smoothness."""
    free = tfd.invert(**record(), penalty="jumps")
    same = tfd.invert(**record(), penalty="jumps", noise=free.noise, weight=free.weight)
    assert (same.noise, same.weight) == (free.noise, free.weight)
    assert abs(same.potential - free.potential).max() < 1e-3
    stiff = tfd.invert(**record(), noise=SIGMA, weight=1e9, penalty="jumps")
    assert error(stiff) > 2 * error(free)


def stairs(t):
    return 2 - t + 0.8 * (t > 0.1713) - 1.5 * (t > 0.3531)


@pytest.mark.parametrize("penalty", ["auto", "jumps", "smooth"])
def test_jumps(penalty):
    result = tfd.invert(**record(stairs, sensors=(0.3,), alpha=0.4), penalty=penalty)
    if penalty == "smooth":
        assert result.jumps == () and result.penalty == "smooth"
        return
    assert result.penalty == "jumps" and result.jumps == pytest.approx([0.1713, 0.3531], abs=1.5e-3)
    clear = abs(TIMES[:, None] - [0.1713, 0.3531]).min(axis=1) > 0.008
    assert abs(result.potential - stairs(TIMES))[clear].max() < 0.01


@pytest.mark.parametrize("truth", [SMOOTH, stairs])
def test_the_band_covers_over_several_draws(truth):
    """A draw has about six independent errors, so the mean of four is 0.95 +- 0.045."""
    records = (record(truth, TIMES[::2], (0.3,), 0.4, seed=seed) for seed in range(1, 5))
    assert np.mean([covered(tfd.invert(**given), truth) for given in records]) > 0.85


def test_exact_data():
    given = record(sigma=0) | {"problem": example.problem(0.5, degree=2)}
    result = tfd.invert(**given)
    assert result.converged and result.warnings == ()
    assert error(result) < 1e-4 and result.noise < 1e-5


@pytest.mark.expects("initial-value")
@pytest.mark.allows("coarse-mesh")  # the readings have no noise, and share the mesh's error
@pytest.mark.parametrize(("noise_model", "spoiled"), [("correlated", 8), ("auto", 16)])
def test_readings_straight_from_a_coarse_solve_are_fitted_with_a_warning(noise_model, spoiled):
    """The steps' error dies away slowly. Only "correlated" may take that for a drift."""
    problem = replace(example.problem(0.5), refine=False)
    solution = tfd.solve(problem, SMOOTH, end=0.5, steps=256, sensors=[[0]])
    options = {"sensors": [[0]], "bounds": (0, 5), "noise_model": noise_model}
    result = tfd.invert(problem, solution.times, solution.readings, **options)
    assert result.converged and "just after t = 0 is unreliable" in result.warnings[0]
    assert abs(result.potential - SMOOTH(result.times))[spoiled:].max() < 0.01


def test_uneven_gappy_data_that_crosses_zero_from_unequal_sensors():
    rng = np.random.default_rng(1)
    times = np.sort(np.r_[rng.uniform(0.003, 0.2, 90), rng.uniform(0.3, 0.5, 90)])
    given = record(times=times, sensors=(0, 0.45), source=-6)
    given["readings"][:, 1] += 10 * SIGMA * rng.standard_normal(times.size)
    given["readings"][rng.random((times.size, 2)) < 0.15] = np.nan
    assert np.nanmin(given["readings"]) < 0 < np.nanmax(given["readings"])
    result = tfd.invert(**given)
    assert np.median(abs(result.potential - SMOOTH(times))) < 0.015
    assert covered(result) > 0.85 and result.converged


def test_a_long_record_is_more_precise():
    result = tfd.invert(**record(times=np.linspace(0, 0.5, 8193)))
    assert error(result) < 1e-3 and result.noise == pytest.approx(SIGMA, rel=0.03)


@pytest.mark.allows("one-sensor")  # asserted below
@pytest.mark.parametrize(("sensors", "start"), [((0, 0.5), 0.75), ((0, 0.5), 0.25), ((0,), 0.6)])
def test_the_order_is_recovered(sensors, start):
    given = record(sensors=sensors, sigma=1.7e-3) | {"problem": example.problem(start)}
    result = tfd.invert(**given, estimate_alpha=True)
    assert abs(result.alpha - 0.5) < 3 * result.alpha_error < 0.01 * (3 - len(sensors)) ** 2
    assert any("rests on the potential being smooth" in w for w in result.warnings) == (
        len(sensors) == 1
    )


def with_outlier(given):
    given["readings"][70] += 25 * SIGMA
    return given


def dying():
    mesh, walls = tfd.box_mesh([[0], [1]], 100), {"all": tfd.Dirichlet(0)}
    problem = tfd.Problem(mesh, alpha=1, initial="sin(pi*x)", boundary=walls)
    readings = np.exp(-(np.pi**2 + 2) * 4 * TIMES) + 1e-3 * np.random.default_rng(0).normal(
        size=129
    )
    return {"problem": problem, "times": 4 * TIMES, "readings": readings, "sensors": [[0.5]]}


@pytest.mark.parametrize(
    ("given", "warning"),
    [
        (lambda: with_outlier(record(alpha=0.25)), "outlier"),
        (
            lambda: with_outlier(record(sensors=(0, 0.5))) | {"noise_model": "independent"},
            "outlier",
        ),
        (
            lambda: record(sensors=(0, 0.5)) | {"problem": example.problem(0.5, source=2)},
            "pattern",
        ),
        (
            lambda: record() | {"problem": replace(example.problem(0.5, 8), refine=False)},
            "mesh is too coarse",
        ),
        (lambda: record() | {"bounds": (1, 2)}, "at its bounds"),
        (lambda: record() | {"noise": SIGMA / 4}, "given noise|small fluctuations"),
        (lambda: record() | {"max_iterations": 2}, "did not converge"),
        (dying, "to 2 the signal is too small"),
    ],
)
def test_warnings(given, warning):
    with pytest.warns(tfd.TfdWarning) as caught:
        result = tfd.invert(**given())
    assert tuple(str(item.message) for item in caught) == result.warnings
    assert any(word in text for text in result.warnings for word in warning.split("|"))


@pytest.mark.expects("coarse-mesh")
@pytest.mark.allows("pattern")  # that the coarse mesh leaves
def test_a_mesh_too_dear_to_check_is_not_blamed_for_its_dirichlet_wall(monkeypatch):
    """The mesh's error is below h^2 = 6e-6, and the noise 1e-3."""
    monkeypatch.setitem(meshing.MOST_UNKNOWNS, 1, 0)
    walls = {"xmin": tfd.Dirichlet("1 + t")}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 400), alpha=0.85, initial=1, boundary=walls)
    data = tfd.synthesize(problem, 2, end=0.5, steps=64, sensors=[[0.5]], noise=2e-3)
    given = {"times": data.times, "readings": data.readings, "sensors": [[0.5]], "potential": 2}
    assert tfd.invert(problem, **given).warnings == ()
    coarse = replace(problem, mesh=tfd.box_mesh([[0], [1]], 4))
    assert any("may be too coarse" in text for text in tfd.invert(coarse, **given).warnings)
