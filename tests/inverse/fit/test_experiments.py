"""Three public experiments, against plain least squares on their Laplace or Fourier solutions."""

from functools import cache

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import SHARED, needs_shared

# Real residuals correlate, and a short test bounds the leak on one side only.
pytestmark = [needs_shared, pytest.mark.allows("pattern", "one-sided")]
FOLDER = SHARED / "experiments"


def well(rate, guesses, alpha):
    return tfd.Problem(
        tfd.box_mesh([[0.1], [20000]], 200, growth=1.06),
        alpha=alpha,
        coordinates="cylindrical",
        diffusivity="T/S",
        boundary={"xmin": tfd.Flux("Q/(2*pi*0.1*S)")},
        parameters={"Q": rate} | {name: {"guess": value} for name, value in guesses.items()},
    )


@cache
def dalem(factors=(1, 1, 1), potential="1/(c*S)", **options):
    guesses = dict(zip("TSc", np.multiply([1000, 1e-3, 500], factors), strict=True))
    if potential is None:
        del guesses["c"]
    sensors = {
        f"p{r}": {"point": [r], "gain": -1, "data": FOLDER / "dalem" / f"dalem_p{r}.txt"}
        for r in (30, 60, 90, 120)
    }
    return tfd.invert(well(761, guesses, 1), sensors=sensors, potential=potential, **options)


def ploemeur(**options):
    problem = well(9.444e-3, {"T": 1e-3, "S": 1e-5}, 1)
    data = FOLDER / "ploemeur" / "grf_ds3.dat"
    return tfd.invert(problem, sensors=[[40]], data=data, potential=0, **options)


@cache
def frap(**options):
    spot = "exp(-4*x^2/0.325^2 - 4*y^2/0.974^2)"
    problem = tfd.Problem(
        tfd.box_mesh([[0, 0], [6, 8]], [24, 24], growth=1.15),
        alpha=1,
        degree=2,
        coordinates="cylindrical",
        diffusivity="D",
        initial=f"exp(-beta*{spot})",
        parameters={"D": {"guess": 0.01}, "beta": {"guess": 1}},
    )
    sensors = {"spot": {"mean": spot, "data": FOLDER / "frap" / "recovery.csv"}}
    return tfd.invert(problem, sensors=sensors, potential=0, **options)


PLAIN = {"noise_model": "independent"}
ORDER = PLAIN | {"estimate_alpha": True}
DALEM = {"T": (1677.3, 43), "S": (1.762e-3, 1.1e-4), "c": (331, 76)}


def found(result):
    estimates = {name: (item.value, item.plain_error) for name, item in result.parameters.items()}
    return estimates | {"alpha": (result.alpha, result.alpha_plain_error)}


@pytest.mark.parametrize(
    ("experiment", "options", "expected", "misfit"),
    [
        (dalem, PLAIN, DALEM, 0.005917),
        (dalem, PLAIN | {"factors": (16, 0.17, 6)}, DALEM, 0.005917),
        (dalem, PLAIN | {"factors": (0.16, 17, 0.06)}, DALEM, 0.005917),
        (
            dalem,
            ORDER,
            {"T": (1671, 44), "S": (2.2e-3, 0.6e-3), "c": (510, 400), "alpha": (0.93, 0.08)},
            0.005868,
        ),
        (
            ploemeur,
            ORDER,
            {"T": (4.35e-4, 0.25e-4), "S": (1.202e-6, 0.02e-6), "alpha": (0.432, 0.011)},
            0.01245,
        ),
        (frap, PLAIN, {"D": (0.02242, 0.00014), "beta": (2.733, 0.012)}, 0.01304),
        (
            frap,
            ORDER,
            {"D": (0.02401, 0.00026), "beta": (2.847, 0.020), "alpha": (0.978, 0.003)},
            0.0129,
        ),
    ],
)
def test_plain_least_squares(experiment, options, expected, misfit):
    result = experiment(**options)
    assert result.converged and result.misfit == pytest.approx(misfit, rel=0.01)
    for name, (value, error) in expected.items():
        ours, our_error = found(result)[name]
        assert ours == pytest.approx(value, abs=max(error / 5, 0.01 * value)), name
        assert our_error == pytest.approx(error, rel=0.2), name


def test_a_free_curve_holds_the_leak_of_dalem():
    result = dalem(potential=None, **PLAIN)
    assert np.all((result.lower < 1.71) & (result.upper > 1.71))
    assert result.constant.probability > 0.5
    assert result.constant.value == pytest.approx(1.71, rel=0.01)
    # Its residuals do correlate, and nothing else is amiss.
    assert ["are structured" in text for text in result.warnings] == [True]


@pytest.mark.parametrize(
    ("experiment", "options", "name", "published"),
    [
        (dalem, {}, "T", (1677.3 - 2 * 43, 1677.3 + 2 * 43)),
        (frap, {"estimate_alpha": True}, "D", (0.0216, 0.0248)),
    ],
)
def test_correlated_noise_widens_the_intervals(experiment, options, name, published):
    honest, plain = experiment(**options), experiment(**PLAIN, **options)
    interval = honest.parameters[name]
    assert interval.lower < published[1] and published[0] < interval.upper
    for key, item in plain.parameters.items():
        assert honest.parameters[key].upper - honest.parameters[key].lower > item.upper - item.lower
    if options:
        assert honest.alpha_interval[1] > 0.996 - 0.013
