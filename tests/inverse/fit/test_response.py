"""The fit's forward map: what it makes of short pulses."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import rod
from modes import from_laplace
from scipy.signal import fftconvolve
from scipy.special import erfc

import tfd_fenicsx as tfd
from tfd_fenicsx.expressions.scope import Scope
from tfd_fenicsx.inverse.forward.forward_map import ROUGH
from tfd_fenicsx.inverse.forward.time_grids import Response


@pytest.mark.parametrize(
    ("flux", "centre"),
    [
        ("100*(t <= 0.01)", 0.005),
        ("100*(t > 420.3)*(t < 420.31)", 420.305),
        ("exp(-((t - 123.4)/0.002)^2)/(0.002*sqrt(pi))", 123.4),
    ],
)
def test_a_dose_between_two_steps_keeps_its_size_and_its_time(flux, centre):
    """The total after a dose of 1 is exp(-rho (t - centre)). A step is about 1 long."""
    walls = {"xmin": tfd.Flux(flux)}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, boundary=walls)
    model = tfd.reduce(problem, end=1000, sensors={"all": {"total": "all"}}).model
    times = np.linspace(50, 1000, 20)
    rho = Scope().coefficient("rho", 0.002, "t")
    readings = Response(times, times[0]).readings(model, rho, 1)[:, 0]
    # A step's worth of delay would be an error of 2e-3; the scheme's own is (rho tau)^2.
    assert readings == pytest.approx((times > centre) * np.exp(-0.002 * (times - centre)), abs=2e-5)


def test_a_pulse_in_the_potential_between_two_steps_acts():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    model, times = tfd.reduce(problem, end=1, sensors=[[0]]).model, np.linspace(0.2, 1, 5)
    rho = Scope().coefficient("rho", "100*(t > 0.5003)*(t < 0.5004)", "t")
    readings = Response(times, times[0]).readings(model, rho, 1)[:, 0]
    # The error is of second order in the pulse's integral, 0.01.
    assert readings == pytest.approx(np.exp(-0.01 * (times > 0.5)), abs=1e-4)


def rod_model(wall, alpha=1, **equation):
    boundary = {"xmin": tfd.Dirichlet(wall)}
    mesh = tfd.box_mesh([[0], [1]], 40)
    problem = tfd.Problem(mesh, alpha=alpha, diffusivity=0.05, boundary=boundary, **equation)
    return tfd.reduce(problem, end=1, steps=4000, sensors=[[0.01], [0.3]])


@pytest.mark.allows("overshoot")  # at first, the layer at the wall is thinner than a cell
@pytest.mark.parametrize(("flow", "rho"), [({}, "t"), ({"velocity": [1.0]}, 0.5)])
@pytest.mark.parametrize("wall", ["(t > 0.3)*(t < 0.5012)", "(t > 0.3012)*exp(-30*(t - 0.3012))"])
def test_the_model_does_not_spike_after_a_wall_jumps(wall, flow, rho):
    """Jumps lie on a sample, or between two. Adaptive steps are the reference."""
    reduction = rod_model(wall, **flow)
    times = np.linspace(0, 1, 401)[1:]
    solved = tfd.solve(reduction.problem, rho, end=1, times=times, sensors=[[0.01], [0.3]])
    potential = Scope().coefficient("rho", rho, "t")
    response = Response(times, times[0], reduction.model.factors)
    assert response.readings(reduction.model, potential, 1) == pytest.approx(
        solved.readings, abs=1e-3
    )


def test_a_high_level_under_a_jump_adds_no_error():
    """The wall starts at the initial value, so only the jump of 1 moves the rod."""
    times = np.linspace(0, 1, 401)[1:]
    potential = Scope().coefficient("rho", "0*t", "t")
    readings = []
    for level in (0, 300):
        model = rod_model(f"where(t > 0.3, {level + 1}, {level})", 0.6, initial=level).model
        response = Response(times, times[0], model.factors)
        readings.append(response.readings(model, potential, 0.6, ROUGH) - level)
    assert readings[1] == pytest.approx(readings[0], abs=1e-4)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("1e6*(t < 1e-6)", lambda t: 1 + 0 * t),
        ("(t < 0.5)*t^-0.3", lambda t: np.minimum(t, 0.5) ** 0.7 / 0.7),
    ],
    ids=["dose", "singular"],
)
def test_a_peak_at_the_start_of_a_jumping_source_adds_no_error(source, total):
    """A well-mixed body, whose potential acts only once the source has stopped."""
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, source=source)
    model = tfd.reduce(problem, end=1, sensors=[[0]]).model
    times = np.linspace(0, 1, 401)[1:]
    potential = Scope().coefficient("rho", "8*max(t - 0.5, 0)", "t")
    readings = Response(times, times[0], model.factors).readings(model, potential, 1)[:, 0]
    exact = total(times) * np.exp(-4 * np.maximum(times - 0.5, 0) ** 2)
    assert readings == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("alpha", [0.6, 1])
@pytest.mark.parametrize("rho", ["3", "3 + 0*t"], ids=["exact", "stepped"])
def test_hundreds_of_switches_and_waves_are_followed_by_the_roughest_steps(alpha, rho):
    """A well-mixed body, against sums of its step response and the Laplace transform of a wave."""
    source = "(mod(t, 0.25) < 0.0975) + sin(40*t)"
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=alpha, source=source)
    model = tfd.reduce(problem, end=50, sensors=[[0]]).model
    times = 0.0025 * np.arange(1, 20_001)
    step = from_laplace(lambda z: 1 / (z * (z**alpha + 3)), times)[:, 0]
    switches = np.diff(np.arange(times.size) % 100 < 39, prepend=0, append=0)[:-1] * 1.0
    gain = 1 / ((40j) ** alpha + 3)

    def transient(z):  # the wave's transform less its poles at +-40i
        return (40 / (z**alpha + 3) - gain.imag * z - gain.real * 40) / (z**2 + 1600)

    exact = fftconvolve(switches, step)[: times.size] + (gain * np.exp(40j * times)).imag
    exact += from_laplace(transient, times)[:, 0]
    response = Response(times, times[0], model.factors)
    readings = response.readings(model, Scope().coefficient("rho", rho, "t"), alpha, ROUGH)[:, 0]
    # BDF2 has an error of at most (40 tau)^2 / 3 of the wave.
    assert readings == pytest.approx(exact, abs=1e-7 if rho == "3" else abs(gain) / 300)


def fitted(times, exact, level, sensors, cells=40, **equation):
    """A fit of D, and perhaps of more, to `exact` readings with noise of this level."""
    mesh = tfd.box_mesh([[0], [1.5]], cells, growth=equation.pop("growth", 1))
    problem = tfd.Problem(mesh, alpha=1, degree=2, diffusivity="D", refine=False, **equation)
    if times is None:
        return tfd.invert(problem, sensors=sensors, potential=0)
    return tfd.invert(problem, times, rod.noisy(exact, level=level), sensors=sensors, potential=0)


def test_months_of_daily_waves_give_the_diffusivity_and_the_noise():
    times = np.arange(1, 2881) / 24
    k = np.sqrt(np.pi / 0.0432)
    result = fitted(
        times,
        10 * np.exp(-0.1 * k) * np.sin(2 * np.pi * times - 0.1 * k),
        0.05,
        [[0.1]],
        cells=60,
        growth=1.04,
        initial=f"-10*exp(-{k}*x)*sin({k}*x)",
        boundary={"xmin": tfd.Dirichlet("10*sin(2*pi*t)")},
        parameters={"D": {"guess": 0.1}},
    )
    estimate = result.parameters["D"]
    assert abs(estimate.value - 0.0432) < 3 * estimate.error < 1e-4
    assert result.noise == pytest.approx(0.05, rel=0.03)


def test_a_short_pulse_late_in_a_flow_is_fitted():
    """Against the solution of Ogata and Banks, at v = 1 and x = 0.5."""
    times = 0.05 * np.arange(1, 1001)

    def pulse(d):
        ages = (times[:, None] - [47, 47.05]).clip(1e-9)
        widths = np.sqrt(4 * d * ages)
        raised = erfc((0.5 - ages) / widths) + np.exp(0.5 / d) * erfc((0.5 + ages) / widths)
        return raised @ [0.5, -0.5]

    result = fitted(
        times,
        pulse(0.05),
        0.001,
        [[0.5]],
        cells=20,
        velocity=[1.0],
        boundary={"xmin": tfd.Dirichlet("(t > 47)*(t < 47.05)")},
        parameters={"D": {"guess": 0.1}},
    )
    estimate = result.parameters["D"]
    (best,), (error,) = rod.least_squares(pulse, rod.noisy(pulse(0.05), level=0.001), [0.05])
    assert estimate.value == pytest.approx(best, abs=error / 2)
    assert result.noise == pytest.approx(0.001, rel=0.1) and not result.outliers


def test_a_profile_just_after_a_switch_is_fitted():
    x = np.linspace(0, 0.1, 60)
    data = rod.noisy(erfc(x / np.sqrt(4 * 0.0003)), level=0.003)
    result = fitted(
        *[None] * 3,
        {"cut": {"profile": {"time": 1}, "data": (x, data)}},
        growth=1.15,
        boundary={"xmin": tfd.Dirichlet("t > 0.9997")},
        parameters={"D": {"guess": 3}},
    )
    estimate = result.parameters["D"]
    assert abs(estimate.value - 1) < 3 * estimate.error < 0.02


def test_steps_are_halved_as_often_as_precise_data_needs():
    """A well-mixed body under a wave in its potential, with a noise of 3e-6."""
    times = np.linspace(0, 1, 51)[1:]
    data = rod.noisy(np.exp(np.cos(100 * times) - 1), level=3e-6)
    problem = tfd.Problem(None, alpha=1, initial=1, parameters={"a": {"guess": 90}})
    result = tfd.invert(
        problem, times, data, sensors={"u": {"mean": "all"}}, potential="a*sin(100*t)"
    )
    estimate = result.parameters["a"]
    assert abs(estimate.value - 100) < 3 * estimate.error < 1e-3
    assert result.noise == pytest.approx(3e-6, rel=0.3)


@pytest.mark.parametrize(("start", "power"), [(0, -0.5), (0.3, -0.5), (0, -0.2), (0.3, 0.5)])
def test_a_singular_dose_keeps_its_total(start, power):
    source = f"where(t > {start}, abs(t - {start})^({power}), 0)"
    model = tfd.reduce(tfd.Problem(None, alpha=1, source=source), end=1).model
    times = np.linspace(0.5, 1, 6)
    response = Response(times, times[0], model.factors)
    readings = response.readings(model, Scope().coefficient("rho", 0, "t"), 1)[:, 0]
    assert readings == pytest.approx((times - start) ** (1 + power) / (1 + power), rel=1e-5)


def test_trials_of_a_frequency_share_their_memory_on_uneven_samples():
    """Twelve copies of these samples' exponentials would take 40 MB."""
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 2500)) / 2500
    model = tfd.reduce(tfd.Problem(None, alpha=1, source="t"), end=1).model
    response = Response(times, times[0])
    rho = Scope().coefficient("rho", 0, "t")
    tracemalloc.start()
    try:
        for rate in np.linspace(2, 3, 12).tolist():
            wave = Scope().coefficient("source", f"cos({rate}*t)", "t")
            trial = replace(model, factors=(wave, *model.factors[1:]))
            readings = response.readings(trial, rho, 1)[:, 0]
            assert readings == pytest.approx(np.sin(rate * times) / rate, abs=1e-7)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 20e6


def test_the_line_that_is_drawn_follows_the_waves_in_a_long_gap():
    """A well-mixed body with u = sin(20 t), which is read only at the start and at the end."""
    times = np.r_[1:41, 2961:3001] / 30
    problem = tfd.Problem(None, alpha=1, source="a*cos(20*t)", parameters={"a": {"guess": 15}})
    data = rod.noisy(np.sin(20 * times), level=1e-3)
    result = tfd.invert(problem, times, data, sensors={"u": {"mean": "all"}}, potential=0)
    between = np.linspace(5, 95, 7001)
    line = np.interp(between, result.smooth.places, result.smooth.values[:, 0])
    # With eight points to a wave, a chord is off by 1 - cos(pi/8) = 0.08. Even times give 0.46.
    assert line == pytest.approx(np.sin(20 * between), abs=0.1)
