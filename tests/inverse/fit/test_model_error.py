"""Models that are a little wrong, and noise as people state it, on synthetic records."""

from functools import cache

import numpy as np
import pytest
import rod
from scipy.optimize import least_squares

import tfd_fenicsx as tfd

from support import allowing

TIMES = np.linspace(0.01, 1, 100)
POINTS = np.array([0.2, 0.5, 0.9])
SIGMA = 1e-3
inexact = pytest.mark.allows("pattern", "poor-fit", "understated-noise")  # the model is wrong


def slab(diffusivity, times=TIMES, loss=0.0):
    """Fourier's series for a slab that is sealed at x = 1, and held at 1 at x = 0 from t = 0 on."""
    k = (np.arange(400) + 0.5)[:, None, None] * np.pi
    rates = diffusivity * k**2 + loss
    steady = np.cosh(np.sqrt(loss / diffusivity) * (1 - POINTS)) / np.cosh(
        np.sqrt(loss / diffusivity)
    )
    modes = 2 * diffusivity * k / rates * np.sin(k * POINTS) * np.exp(-rates * times[:, None])
    return steady - modes.sum(axis=0)


@cache
def model(diffusivity="D"):
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 40),
        alpha=1,
        degree=2,
        diffusivity=diffusivity,
        boundary={"xmin": tfd.Dirichlet(1)},
        parameters={"D": {"guess": 1}} if diffusivity == "D" else {},
    )
    return tfd.reduce(problem, end=1, sensors=POINTS[:, None])


def noise(seed, shape=(TIMES.size, POINTS.size)):
    return np.random.default_rng(seed).normal(size=shape)


def fit(readings, **options):
    return tfd.invert(model().problem, TIMES, readings, model=model(), potential=0, **options)


def tank(initial):
    """One well-mixed cell: u = initial exp(-integral of rho)."""
    parameters = {"c0": {"guess": 0.8 * initial}, "k": {"guess": 1}}
    return tfd.Problem(tfd.box_mesh([[0], [1]], 1), alpha=1, initial="c0", parameters=parameters)


@inexact
def test_the_values_are_those_of_least_squares():
    readings = slab(0.7) * [1.03, 0.98, 1.01] + SIGMA * noise(0)
    plain = least_squares(lambda x: (slab(x[0]) - readings).ravel(), [1.0]).x[0]
    assert fit(readings).parameters["D"].value == pytest.approx(plain, rel=1e-4)


@inexact
def test_the_intervals_allow_for_wrong_gains():
    held = {"auto": 0, "independent": 0}
    for seed in range(12):
        readings = slab(0.7) * (1 + 0.03 * noise(seed + 100, 3)) + SIGMA * noise(seed)
        for name in held:
            found = fit(readings, noise_model=name).parameters["D"]
            held[name] += found.lower <= 0.7 <= found.upper
    assert held["auto"] >= 10 and held["independent"] <= 4


def test_a_right_model_keeps_the_plain_error():
    ratios = []
    for seed in range(5):
        ours, plain = (
            fit(slab(0.7) + SIGMA * noise(seed), noise_model=name).parameters["D"]
            for name in ("auto", "independent")
        )
        ratios.append(ours.error / plain.error)
    assert 0.99 < np.median(ratios) < 1.2


@inexact
@pytest.mark.parametrize(("gain", "code"), [(1.02, "pattern"), (1.6, "poor-fit")])
def test_a_slight_pattern_is_told_from_a_poor_fit(gain, code):
    with allowing("outliers"):  # the first reading is furthest off
        result = fit(slab(0.7) * [gain, 1, 1] + SIGMA * noise(0))
    assert {"pattern", "poor-fit"} & set(result.warning_codes) == {code}
    assert "too narrow" not in result.warnings[0] and "sign" not in result.warnings[0].split()


@inexact
def test_a_stated_noise_is_reported_as_given_and_not_asked_for():
    result = fit(slab(0.7) + 3 * SIGMA * noise(0), noise=SIGMA)
    assert result.noise == SIGMA and result.warning_codes == ("understated-noise",)
    plain = fit(slab(0.7) + 3 * SIGMA * noise(0), noise_model="independent")
    assert result.parameters["D"].error == pytest.approx(plain.parameters["D"].error, rel=0.15)


def test_each_sensors_noise_is_reported_where_they_differ():
    assert fit(slab(0.7) + SIGMA * noise(0)).noise_by_sensor is None
    levels = fit(slab(0.7) + SIGMA * noise(0) * [1, 1, 10]).noise_by_sensor
    assert list(levels.values()) == pytest.approx([SIGMA, SIGMA, 10 * SIGMA], rel=0.25)


@inexact
def test_the_errors_are_continuous_in_the_data():
    """A sensor's gain grows from nothing to where it is seen beyond doubt."""

    def error(gain):
        readings = slab(0.7) * [1, gain, 1] + SIGMA * noise(0)
        return fit(readings, intervals="linear").parameters["D"].error

    # Bisection closes in on the steepest part of the error's rise, which a jump would survive.
    gains = [1.0, 1.002]
    errors = [error(gain) for gain in gains]
    assert errors[1] > 2 * errors[0]
    for _ in range(8):
        middle = error(np.mean(gains))
        side = int(middle**2 > errors[0] * errors[1])
        gains[side] = np.mean(gains)
        errors[side] = middle
    assert errors[1] < 1.1 * errors[0]


@inexact
def test_the_plain_error_is_given_with_the_reason_for_ours():
    readings = slab(0.7) + 3 * SIGMA * np.sin(9 * TIMES)[:, None] + SIGMA * noise(0)
    ours, plain = (fit(readings, noise_model=name) for name in ("auto", "independent"))
    estimate = ours.parameters["D"]
    assert estimate.plain_error == pytest.approx(plain.parameters["D"].error, rel=1e-3)
    assert estimate.error > 3 * estimate.plain_error
    assert "because the residuals correlate, so the 300 readings count as" in repr(ours)


def test_beside_a_free_curve_the_plain_error_is_that_of_independent_noise():
    kept = np.exp(-abs(TIMES[:, None] - TIMES) / 0.03)
    readings = slab(0.7) + SIGMA * np.linalg.cholesky(kept) @ noise(0)
    with allowing("pattern"):
        result = tfd.invert(model().problem, TIMES, readings, model=model())
    estimate = result.parameters["D"]
    # Least squares with a constant potential is the least that the curve can cost.
    slopes = np.column_stack(
        [(x - slab(0.7)).ravel() for x in (slab(0.7001), slab(0.7, loss=1e-4))]
    )
    least = 1e-4 * result.noise * np.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0])
    assert 0.9 * least < estimate.plain_error < estimate.error / 1.5
    assert result.error_reason == "the noise correlates"


def test_correlated_noise_is_generalised_least_squares():
    kept = np.exp(-abs(TIMES[:, None] - TIMES) / 0.03)
    readings = slab(0.7) + SIGMA * np.linalg.cholesky(kept) @ noise(0)
    with allowing("pattern"):
        result = fit(readings, noise_model="correlated")
    slopes = (slab(0.7 + 1e-6) - slab(0.7)) / 1e-6
    weighted = np.linalg.solve(kept, slopes)
    error = SIGMA / np.sqrt((slopes * weighted).sum())
    value = 0.7 + (weighted * (readings - slab(0.7))).sum() / (slopes * weighted).sum()
    estimate = result.parameters["D"]
    assert estimate.value == pytest.approx(value, abs=error / 5)
    assert estimate.error == pytest.approx(error, rel=0.25) and error > 2 * estimate.plain_error
    assert result.correlation_time == pytest.approx(0.03, rel=0.4)


def test_a_share_of_noise_works_from_rough_guesses_over_the_decades_of_a_tail():
    """A peak of two exponentials falls by five decades. The guessed tail is far too high."""
    clean = 1000 * (np.exp(-12 * TIMES) - np.exp(-60 * TIMES)) / 48
    guesses = {"q": {"guess": 3000}, "a": {"guess": 20}, "k": {"guess": 2, "bounds": [0, 30]}}
    problem = tfd.Problem(None, alpha=1, source="q*exp(-a*t)", parameters=guesses)
    sensors = {"tank": {"mean": "all", "noise": "2%"}}
    readings = clean * (1 + 0.02 * noise(0, TIMES.size))
    found = tfd.invert(problem, TIMES, readings, sensors=sensors, potential="k").parameters
    assert abs(found["k"].value - 12) < 3 * found["k"].error < 0.05
    assert abs(found["a"].value - 60) < 3 * found["a"].error < 6


def test_ordinary_diffusion_is_called_so():
    results = [fit(slab(0.7) + SIGMA * noise(seed), estimate_alpha=True) for seed in range(6)]
    assert sum("Ordinary diffusion fits as well" in repr(result) for result in results) >= 5
    assert all(1 <= result.misfit_at_alpha_1 / result.misfit < 1.02 for result in results)


def test_beside_a_free_curve_the_misfit_at_alpha_1_is_that_of_its_own_fit():
    readings = rod.noisy(rod.exact(TIMES, [0.3, 0.8], alpha=0.8, rho=1))
    options = {"data": (TIMES, readings), "sensors": [[0.3], [0.8]]}
    result = tfd.invert(rod.problem(alpha=0.9, refine=False), estimate_alpha=True, **options)
    with allowing("pattern", "poor-fit", "other-cause", "initial-value", "on-bound", "outliers"):
        ordinary = tfd.invert(rod.problem(refine=False), **options)  # its model is wrong
    assert result.misfit_at_alpha_1 == pytest.approx(ordinary.misfit, rel=0.1)
    assert result.misfit_at_alpha_1 > 1.1 * result.misfit
    assert "outside the interval. With alpha = 1, another curve leaves" in repr(result)


@pytest.mark.expects("other-cause")
def test_a_gain_is_named_where_no_constant_fits_exactly():
    """The far sensor also has a slow ripple, which no potential and no gain explains."""
    times, shared = np.linspace(0, 1, 2001)[1:], model(0.7)
    readings = slab(0.7, times, loss=1.5) * [1, 1.04, 1] + 1e-4 * noise(0, (times.size, 3))
    readings[:, 2] += 3e-4 * np.sin(9 * times)
    result = tfd.invert(shared.problem, times, readings, model=shared)
    assert "the gain of sensor 2 is 1.04" in result.warnings[0]


@pytest.mark.parametrize(
    ("law", "deviations"),
    [
        ("counts", np.sqrt),
        ({"share": "5%", "floor": 2}, lambda u: np.hypot(0.05 * u, 2)),
        ("5%", lambda u: 0.05 * u),
    ],
)
def test_a_law_of_noise_gives_the_error_of_its_fisher_information(law, deviations):
    clean, rng = 1000 * np.exp(-5 * TIMES), np.random.default_rng(0)
    readings = rng.poisson(clean) if law == "counts" else rng.normal(clean, deviations(clean))
    sensors = {"tank": {"mean": "all", "noise": law}}
    result = tfd.invert(tank(1000), TIMES, readings, sensors=sensors, potential="k")
    slopes = np.column_stack([clean / 1000, TIMES * clean]) / deviations(clean)[:, None]
    rate = result.parameters["k"]
    assert rate.error == pytest.approx(np.sqrt(np.linalg.inv(slopes.T @ slopes)[1, 1]), rel=0.2)
    assert abs(rate.value - 5) < 3 * rate.error


def test_a_curve_does_not_follow_smoothed_and_rounded_noise():
    times = np.linspace(0, 1, 601)[1:]
    truth = np.where(times < 0.6, 1.0, 4.0)
    window = np.hanning(11)
    smoothed = np.convolve(noise(0, times.size + 10), window / np.linalg.norm(window), "valid")
    readings = np.round(1000 * np.exp(-np.cumsum(truth) / times.size) + 3 * smoothed)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 1), alpha=1, initial=1000)
    result = tfd.invert(problem, times, readings, sensors={"tank": {"mean": "all"}})
    away = abs(times - 0.6) > 0.02
    assert result.jumps == pytest.approx([0.6], abs=0.01)
    assert abs(result.potential / truth - 1)[away].max() < 0.1
    assert np.mean((result.lower <= truth) & (truth <= result.upper)) > 0.85
    assert result.noise == pytest.approx(3, rel=0.3) and result.misfit < 3.3
