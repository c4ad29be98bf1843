"""Dirty data and wrong models, on synthetic data from an independent solution."""

import os
import signal
from functools import cache

import example
import numpy as np
import pytest
import series
from scipy.signal import lfilter

import tfd_fenicsx as tfd
from tfd_fenicsx.inverse.curves.search import Search

TIMES = np.linspace(0, 0.5, 129)
SIGMA = 5e-3


def wave(t):
    return 1.5 + np.sin(7 * t)


def level(t):
    return 1.5 + 0 * t


def pulse(t):
    return 1 + 2 * np.exp(-(((t - 0.2) / 0.012) ** 2))


@cache
def clean(potential, points, alpha=0.6, **options):
    return series.readings(alpha, potential, TIMES, points, **options)


def record(potential=wave, points=(0,), correlation=0.0, seed=0, **options):
    white = np.random.default_rng(seed).normal(size=(TIMES.size, len(points)))
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)
    return clean(potential, points, **options) + SIGMA * noise


@cache
def model(points, alpha):
    return tfd.reduce(example.problem(alpha, 200), end=0.5, sensors=[[x] for x in points])


def fit(readings, points=(0,), alpha=0.6, **options):
    shared = model(points, alpha)
    return tfd.invert(shared.problem, TIMES, readings, model=shared, **options)


def error(result, truth=wave):
    return np.sqrt(np.mean((result.potential - truth(TIMES)) ** 2))


@pytest.mark.expects("outliers")
def test_outliers_are_listed_and_change_nothing():
    readings, rows = record(), [1, 40, 41, 42, 90, 128]
    blanked = readings.copy()
    readings[rows, 0] += [0.2, 0.15, 0.2, 0.15, -1e4, -0.1]
    blanked[rows[:-1]] = np.nan
    result = fit(readings)
    assert [(item.sensor, item.time) for item in result.outliers] == [
        ("u1", t) for t in TIMES[rows]
    ]
    assert len(result.warnings) == 1 and "6 readings are outliers" in result.warnings[0]
    assert error(result) < 1.5 * error(fit(blanked))
    assert [result.noise, result.misfit] == pytest.approx([SIGMA] * 2, rel=0.2)  # three errors


@pytest.mark.expects("outliers")
def test_independent_noise_keeps_an_outlier_and_says_so():
    readings = record(level)
    readings[70] += 25 * SIGMA
    result = fit(readings, potential=1.5, noise_model="independent")
    assert result.outliers == () and "kept, and may pull the fit" in result.warnings[0]


def test_a_quick_pulse_is_neither_outliers_nor_jumps():
    """At this order u follows rho almost at once."""
    result = fit(record(pulse, alpha=0.25), alpha=0.25)
    assert (result.outliers, result.jumps, result.warnings) == ((), (), ())
    assert result.potential.max() == pytest.approx(pulse(TIMES).max(), abs=0.05)
    assert result.constant.probability < 1e-6


@pytest.mark.expects("outliers")
def test_sparse_late_readings_are_no_outliers_unless_they_are_wild():
    """On a logarithmic clock, the last period of this wave falls on four readings."""

    def quick(t):
        return 2 + np.sin(30 * t)

    times, shared = np.geomspace(5e-4, 0.5, 40), model((0,), 0.6)
    readings = series.readings(0.6, quick, np.r_[0, times], (0,))[1:]
    readings += 0.002 * np.random.default_rng(0).normal(size=readings.shape)
    assert tfd.invert(shared.problem, times, readings, model=shared).outliers == ()
    readings[[12, 37], 0] += [0.1, -1.5]
    result = tfd.invert(shared.problem, times, readings, model=shared)
    assert [item.time for item in result.outliers] == times[[12, 37]].tolist()


def test_a_jump_among_the_last_sparse_readings_is_no_run_of_outliers():
    def switch(t):
        return 1 + 1.0 * (t > 0.35)

    times, shared = np.geomspace(5e-4, 0.5, 80), model((0,), 0.6)
    readings = series.readings(0.6, switch, np.r_[0, times], (0,))[1:]
    readings += 0.002 * np.random.default_rng(80).normal(size=readings.shape)
    result = tfd.invert(shared.problem, times, readings, model=shared)
    assert result.outliers == () and result.potential[-1] == pytest.approx(2, abs=0.1)


def test_correlated_noise_is_found_and_the_band_allows_for_it():
    results = [fit(record(correlation=0.8, seed=seed)) for seed in range(3)]
    # Their mean coverage is 0.95 with a standard deviation of about 0.05.
    assert np.mean([(r.lower <= wave(TIMES)) & (wave(TIMES) <= r.upper) for r in results]) > 0.8
    neighbours = [np.exp(-TIMES[1] / result.correlation_time) for result in results]
    assert np.mean(neighbours) == pytest.approx(
        0.8, abs=0.15
    )  # its error is 0.04, and it is biased


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_a_constant_is_called_constant(correlation):
    result = fit(record(level, correlation=correlation))
    assert result.constant.probability > 0.5 and result.warnings == ()
    assert abs(result.constant.value - 1.5) < 3.5 * result.constant.error < 0.02


@pytest.mark.allows("initial-value")
@pytest.mark.parametrize(
    ("readings", "points", "words"),
    [
        (
            lambda: 0.96 * record(level),
            (0,),
            r"if the gain of sensor 1 is 0\.9[56]",
        ),
        (
            lambda: record(level, (0, 0.4)) + np.array([0, 0.03]),
            (0, 0.4),
            r"if the offset of sensor 2 changes by \+0\.0(29|30|31)",
        ),
        (lambda: record(level, (0, 0.4), diffusivity=0.92), (0, 0.4), r"diffusivity is 0\.9[12]"),
    ],
)
def test_a_small_error_in_the_model_is_named(readings, points, words):
    with pytest.warns(tfd.TfdWarning, match=words):
        assert len(fit(readings(), points).warnings) <= 2  # the start may be off too


def test_the_sensitivity_is_how_far_the_potential_does_move():
    options = {"noise_model": "independent", "penalty": "jumps", "noise": SIGMA, "weight": 1e-2}
    result, moved = (fit(record(source=source), **options) for source in (1, 1.01))
    shift = np.sqrt(np.mean((moved.potential - result.potential)[1:] ** 2))
    assert result.sensitivity["source"] == pytest.approx(shift, rel=0.1)
    assert list(result.sensitivity) == [
        "diffusivity",
        "source",
        "initial value",
        "alpha",
        "gain of u1",
        "offset of u1",
    ]


@pytest.mark.expects("poor-fit", "initial-value")
def test_seven_sensors_of_a_wrong_model_draw_few_warnings():
    points = tuple(np.linspace(0, 0.5, 7))
    readings = record(level, points, diffusivity=0.5)
    readings[0] += 1
    result = fit(readings, points, potential=1.5)
    assert len(result.warnings) == 2
    assert "and 4 more" in result.warnings[1]


@pytest.mark.parametrize("signs", [(-1, -1), (1, -1)])
def test_data_of_the_wrong_sign_fails(signs):
    with pytest.raises(tfd.InputError, match=r"sensor \d reads from -.* Check the sign"):
        fit(record(points=(0, 0.4)) * signs, (0, 0.4))


def test_a_short_dose_is_seen():
    """A dose of 1 in the first second of 1000, in a sealed sample that soon mixes."""
    walls, times = {"xmin": tfd.Flux("1*(t <= 0.1)/0.1")}, np.linspace(10, 1000, 100)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 20), alpha=1, boundary=walls)
    readings = np.exp(-1e-3 * times) + 1e-3 * np.random.default_rng(0).normal(size=100)
    result = tfd.invert(problem, times, readings, sensors=[[0.5]])
    assert result.warnings == () and result.constant.value == pytest.approx(1e-3, rel=0.005)


@pytest.mark.expects("stopped")
def test_an_interrupted_fit_keeps_its_last_iterate(monkeypatch):
    explore = Search.explored

    def interrupt(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return explore(*arguments)

    monkeypatch.setattr(Search, "explored", interrupt)
    with pytest.raises(tfd.Interrupted) as stop:
        fit(record(), snapshots=2)
    result = stop.value.partial
    assert result.partial and not result.converged and result.lower is None
    assert error(result) < 0.05 and "best iterate" in result.warnings[0]
