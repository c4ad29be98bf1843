"""`solve` at the values and the curves of a fit."""

from dataclasses import replace

import numpy as np
import pytest
import rod

import tfd_fenicsx as tfd

TIMES = np.arange(1, 61) / 50


@pytest.mark.parallel
def test_a_fit_predicts_another_place_and_a_later_time():
    problem = rod.problem(parameters={"D": {"guess": 1}, "k": {"guess": 1}})
    data = rod.noisy(rod.exact(TIMES, [0.3, 0.8], 0.8, rho=0.5), level=1e-4)
    fit = tfd.invert(problem, TIMES, data, sensors=[0.3, 0.8], potential="k", estimate_alpha=True)
    found = tfd.solve(problem, fitted=fit, end=5, times=[0.1, 5], sensors=[0.55])
    assert found.readings == pytest.approx(rod.exact([0.1, 5], [0.55], 0.8, rho=0.5), abs=2e-4)
    # What the user states now comes before what was fitted.
    other = replace(problem, parameters={"D": 2, "k": {"guess": 1}})
    found = tfd.solve(other, 0, fitted=fit, times=[0.1], sensors=[0.55])
    assert found.readings == pytest.approx(rod.exact(0.1, [0.55], fit.alpha, 2), abs=1e-4)
    with pytest.raises(tfd.InputError, match="no value for E"):
        tfd.solve(replace(problem, parameters={"D": 1, "E": {"guess": 1}}), fitted=fit)
    with pytest.raises(tfd.InputError, match="Open a folder with load"):
        tfd.solve(problem, fitted="results/case")


@pytest.mark.parametrize("free", ["potential", "curve"])
def test_a_free_function_gives_the_fits_readings_again_on_a_shifted_clock(free):
    stated = {"source": "q(t)", "curves": {"q": {"guess": 0}}} if free == "curve" else {}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1, **stated)
    data = rod.noisy(np.exp(-TIMES - np.maximum(TIMES - 0.5, 0)), level=1e-3)
    options = {"sensors": [0.5], "start": 100}
    fit = tfd.invert(problem, TIMES + 100, data, **options)
    found = tfd.solve(problem, fitted=fit, times=fit.times, **options)
    # The fit's steps, at a jump: an eighth of a step times the jump in the slope.
    assert found.readings == pytest.approx(fit.readings, abs=1.2 / 1024 / 8)
    with pytest.raises(tfd.InputError, match=r"only up to t = 1\.2, before the end, 2\."):
        tfd.solve(problem, fitted=fit, end=2, **options)


@pytest.mark.expects("clock")
def test_a_start_that_counts_from_another_stamp_than_the_fits_is_named():
    """A number counts from the earliest stamp, which in the fit was the sensor's."""
    noon, second = np.datetime64("2024-03-05T12:00"), np.timedelta64(1, "s")
    inlet = noon + second * np.array([1, 9]), [1, 1]
    problem = rod.problem(boundary={"xmin": tfd.Dirichlet("g(t)")}, tables={"g": inlet})
    times = np.r_[-2, TIMES]
    stamps = noon + (1000 * (times + 2)).round().astype("timedelta64[ms]")
    data = rod.noisy(rod.exact(times, [0.5]))
    fit = tfd.invert(problem, stamps, data, sensors=[0.5], potential=0, start=2)
    (warning,) = tfd.solve(problem, fitted=fit, start=2).warnings
    assert "12:00:03 in the tables" in warning and "12:00:02 in the fit" in warning


def test_a_solve_places_a_profiles_stamp_by_its_start_or_by_the_fits():
    noon = np.datetime64("2024-03-05T12:00")
    stamps = noon + (1000 * TIMES).round().astype("timedelta64[ms]")
    data = rod.noisy(rod.exact(TIMES, [0.5]))
    fit = tfd.invert(rod.problem(), stamps, data, sensors=[0.5], potential=0, start=noon)
    sensors = {"cut": {"profile": {"time": "2024-03-05 12:00:01"}}}
    for clock in ({"fitted": fit}, {"start": noon, "end": 2}):
        assert tfd.solve(rod.problem(), sensors=sensors, **clock).profiles["cut"].time == 1
