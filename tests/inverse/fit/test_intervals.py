"""Profile intervals, and derivatives without differences, against a closed form.

A well-mixed tank that is fed at the rate q and loses at the rate k holds `q (1 - exp(-k t)) / k`.
"""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import tfd_fenicsx as tfd
from tfd_fenicsx.inverse.fit import finite_differences

TIMES = np.linspace(0, 1, 21)[1:]
LIMIT = 1.959964


def shape(k):
    return -np.expm1(-k * TIMES) / k


def fit(noise, k=1.5, source="q", **options):
    readings = 2 * shape(k) + noise * np.random.default_rng(3).normal(size=TIMES.size)
    guesses = {"q": {"guess": 1}, "k": {"guess": 1}}
    tank = tfd.Problem(tfd.box_mesh([[0], [1]], 2), alpha=1, source=source, parameters=guesses)
    options = {"potential": "k", "noise": noise, "noise_model": "independent"} | options
    return readings, tfd.invert(tank, TIMES, readings, sensors=[[0.5]], **options)


def profile(readings, noise, best):
    """The ends of k's interval. For each k, the best q is a projection."""

    def squares(k):
        return (readings @ readings - (readings @ shape(k)) ** 2 / (shape(k) @ shape(k))) / noise**2

    def excess(k):
        return squares(k) - squares(best) - LIMIT**2

    return [brentq(excess, best, end) if excess(end) > 0 else None for end in (1e-6, 1e3)]


@pytest.mark.parallel_case(intervals="auto")
@pytest.mark.parametrize("intervals", ["auto", "profile"])
def test_a_rough_interval_is_that_of_the_profile_likelihood(intervals):
    readings, result = fit(0.12, intervals=intervals)
    k = result.parameters["k"]
    assert [k.lower, k.upper] == pytest.approx(profile(readings, 0.12, k.value), rel=0.04)
    linear = fit(0.12, intervals="linear")[1].parameters["k"]
    assert (linear.value, linear.error) == (k.value, k.plain_error)
    assert k.upper - k.lower == pytest.approx(2 * LIMIT * k.error)  # the two figures agree
    assert linear.lower * linear.upper == pytest.approx(k.value**2) and linear.lower > 1.1 * k.lower


def test_the_profile_takes_over_gradually():
    """Bisection closes in on the steepest part of the change, which a jump would survive."""

    def widening(noise):
        k = fit(noise)[1].parameters["k"]
        return np.log(k.lower / k.value) / (LIMIT * k.plain_error / k.value)

    noises = [0.02, 0.12]
    ends = [widening(noise) for noise in noises]
    assert ends[0] == pytest.approx(-1) and ends[1] < -1.2
    for _ in range(6):
        middle = widening(np.mean(noises))
        side = int(middle < np.mean(ends))
        noises[side] = np.mean(noises)
        ends[side] = middle
    assert ends[1] == pytest.approx(ends[0], abs=0.05)


def test_a_narrow_interval_stays_linear():
    default, linear, profiled = (
        fit(0.002, intervals=kind)[1].parameters["k"] for kind in ("auto", "linear", "profile")
    )
    assert default == linear
    assert profiled.upper - profiled.lower == pytest.approx(linear.upper - linear.lower, rel=0.02)


@pytest.mark.expects("one-sided")
def test_a_profile_that_levels_off_leaves_its_interval_open():
    readings, result = fit(0.12, k=0.4)
    k = result.parameters["k"]
    lower, upper = profile(readings, 0.12, k.value)
    assert (lower, k.lower) == (None, 0) and k.upper == pytest.approx(upper, rel=0.04)
    assert k.upper == pytest.approx(2 * LIMIT * k.error)  # as for a lower end just above zero


def test_a_profile_allows_for_the_models_error_as_the_error_does():
    """The stated noise is a fifth of the true one."""
    with pytest.warns(tfd.TfdWarning.of("understated-noise")):
        readings = 2 * shape(1.5) + 0.05 * np.random.default_rng(3).normal(size=TIMES.size)
        tank = tfd.Problem(
            tfd.box_mesh([[0], [1]], 2), alpha=1, source=2, parameters={"k": {"guess": 1}}
        )
        options = {"potential": "k", "noise": 0.01, "intervals": "profile"}
        k = tfd.invert(tank, TIMES, readings, sensors=[[0.5]], **options).parameters["k"]
        linear = tfd.invert(
            tank, TIMES, readings, sensors=[[0.5]], **options | {"intervals": "linear"}
        )
    slope = 2 * (shape(k.value + 1e-6) - shape(k.value)) / 1e-6
    assert k.error > 3 * 0.01 / np.linalg.norm(slope)
    assert k.error == pytest.approx(linear.parameters["k"].error, rel=0.02)


@pytest.mark.expects("unused-option")
def test_intervals_are_linear_beside_a_free_curve():
    tank = tfd.Problem(tfd.box_mesh([[0], [1]], 2), alpha=1, source=2)
    readings = 2 * shape(1.5) + 0.01 * np.random.default_rng(3).normal(size=TIMES.size)
    result = tfd.invert(tank, TIMES, readings, sensors=[[0.5]], intervals="profile")
    assert "intervals has no effect" in result.warnings[0]


def test_a_factor_of_a_load_needs_no_difference(monkeypatch):
    """Written as abs(q), the same factor does need one."""
    differenced, difference = set(), finite_differences.difference

    def watched(predict, unknowns, numbers, index, step):
        differenced.add(unknowns.names[index])
        return difference(predict, unknowns, numbers, index, step)

    monkeypatch.setattr(finite_differences, "difference", watched)
    exact = fit(0.01)[1].parameters["q"]
    assert differenced == {"k"}
    plain = fit(0.01, source="abs(q)")[1].parameters["q"]
    assert differenced == {"k", "q"} and math.isfinite(exact.error)
    assert [exact.value, exact.error] == pytest.approx([plain.value, plain.error], rel=1e-5)
