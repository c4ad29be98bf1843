"""Values and errors where a derivative or a scale is easily missed, against SciPy's fit."""

import numpy as np
import pytest
import rod
from modes import from_laplace

import tfd_fenicsx as tfd

TIMES = np.arange(1, 41) / 40
PLAIN = {"potential": 0, "noise_model": "independent", "intervals": "linear"}


def test_an_order_that_also_scales_a_load_acts_in_both_ways():
    def readings(alpha):
        return alpha * rod.exact(TIMES, [0.5], alpha)[:, 0]

    data = rod.noisy(readings(0.8))
    problem = rod.problem(
        alpha=0.6, parameters={"D": 0.7}, boundary={"xmin": tfd.Dirichlet("alpha")}
    )
    result = tfd.invert(problem, TIMES, data, sensors=[0.5], estimate_alpha=True, **PLAIN)
    (value,), (error,) = rod.least_squares(readings, data, [0.7])
    assert result.alpha == pytest.approx(value, abs=error / 20)
    assert result.alpha_error == pytest.approx(error, rel=0.02)


def test_a_sensor_with_a_lag_starts_from_the_fitted_load():
    def readings(ambient):
        def transform(z):
            k = np.sqrt(z / rod.DIFFUSIVITY)
            inflow = 2 / z / (1 + 2 / (rod.DIFFUSIVITY * k * np.tanh(k)))
            return -ambient * (inflow + 0.5 * 2) / (1 + 0.5 * z)

        return from_laplace(transform, TIMES).ravel()

    data, wall = rod.noisy(readings(2)), {"xmin": tfd.Robin(2, ambient="A")}
    problem = rod.problem(parameters={"D": 0.7, "A": {"guess": 1}}, boundary=wall)
    result = tfd.invert(problem, TIMES, data, sensors={"f": {"flux": "xmin", "lag": 0.5}}, **PLAIN)
    (value,), (error,) = rod.least_squares(readings, data, [1])
    assert result.parameters["A"].value == pytest.approx(value, abs=error / 20)
    assert result.parameters["A"].error == pytest.approx(error, rel=0.02)


def test_one_reading_of_each_sensor_determines_a_constant():
    def readings(diffusivity):
        return rod.exact(0.3, [0.3, 0.6, 0.9], diffusivity=diffusivity)[0]

    data = rod.noisy(readings(0.7))
    result = tfd.invert(rod.problem(), [0.3], data[None], sensors=[0.3, 0.6, 0.9], **PLAIN)
    (value,), (error,) = rod.least_squares(readings, data, [1])
    assert result.parameters["D"].value == pytest.approx(value, abs=error / 20)
    assert result.parameters["D"].error == pytest.approx(error, rel=0.05)


def case(problem, times, values, seed):
    return {"problem": problem, "data": (times, rod.noisy(values, seed)), "sensors": [0.5]}


def test_a_shared_switch_may_lie_beyond_the_shorter_record():
    def run(times, seed):
        values, late = rod.exact(times, [0.5]), times > 0.81
        if late.any():
            values[late] -= rod.exact(times[late] - 0.81, [0.5])
        unknown, wall = {"D": 0.7, "off": {"guess": 0.7}}, {"xmin": tfd.Dirichlet("t < off")}
        return case(rod.problem(parameters=unknown, boundary=wall), times, values, seed)

    off = tfd.invert([run(TIMES[:16], 0), run(TIMES, 1)], **PLAIN).parameters["off"]
    assert abs(off.value - 0.81) < 3 * off.error < 0.005


@pytest.mark.expects("cases-disagree")
def test_a_case_that_shares_nothing_is_no_part_of_the_scatter():
    def run(seed, truth, shared):
        problem = rod.problem(parameters={"D": {"guess": 1, "shared": shared}})
        return case(problem, TIMES, rod.exact(TIMES, [0.5], diffusivity=truth), seed)

    result = tfd.invert([run(0, 0.66, True), run(1, 0.76, True), run(2, 0.7, False)], **PLAIN)
    of_the_mean = np.std([0.66, 0.76], ddof=1) / np.sqrt(2)
    assert result.parameters["D"].error == pytest.approx(of_the_mean, rel=0.1)


def test_an_unshared_statement_does_not_part_the_shared_ones():
    def run(seed, **stated):
        problem = rod.problem(parameters={"D": {"value": 0.7, "error": 0.01} | stated})
        return case(problem, TIMES, rod.exact(TIMES, [0.5]), seed)

    result = tfd.invert([run(0), run(1), run(2, error=0.1, shared=False)], **PLAIN)
    assert list(result.parameters) == ["D", "case3.D"]


@pytest.mark.expects("on-bound")
def test_a_shared_rate_that_is_really_zero_ends_on_its_bound():
    problem = rod.problem(parameters={"D": {"guess": 1}, "k": {"guess": 0.1}})
    runs = [case(problem, TIMES, rod.exact(TIMES, [0.5]), seed) for seed in (0, 1)]
    result = tfd.invert(runs, **PLAIN | {"potential": "k*t"})
    assert result.parameters["k"].value < 1e-3
    assert result.parameters["D"].value == pytest.approx(0.7, rel=0.01)
