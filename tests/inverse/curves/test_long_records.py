"""Records with more detail than any fixed count of knots or change points would hold.

The synthetic readings come from exact solutions, which share nothing with the package.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import tfd_fenicsx as tfd

TANK = {"sensors": {"tank": {"mean": "all"}}}


def tank(times, edges, losses, sources, start):
    """The exact solution of `u' + loss u = source`, whose inputs change at the `edges`."""
    ends = np.union1d(np.r_[0, times], edges[edges < times[-1]])
    pieces = np.searchsorted(edges, ends[:-1], "right")
    loss, source = (np.broadcast_to(given, edges.size + 1)[pieces] for given in (losses, sources))
    values = [start]
    for level, decay in zip(source / loss, np.exp(-loss * np.diff(ends)), strict=True):
        values.append(level + decay * (values[-1] - level))
    return np.interp(times, ends, values)


def noise(size, level):
    return level * np.random.default_rng(0).normal(size=size)


@pytest.mark.parametrize("stated", [None, 5])
def test_a_room_that_is_aired_daily_shows_every_airing(stated):
    times = np.arange(1, 2017) / 6
    edges = (24 * np.arange(14)[:, None] + [8.09, 10.09]).ravel()
    rates = np.resize([0.3, 3], 29)
    readings = tank(times, edges, rates, 300, 1000) + noise(2016, 5)
    room = tfd.Problem(None, alpha=1, initial=1000, source=300)
    result = tfd.invert(room, times, readings, noise=stated, **TANK)
    assert result.jumps == pytest.approx(edges, abs=0.1) and result.constant.probability < 1e-6
    truth = rates[np.searchsorted(edges, times)]
    assert np.median(abs(result.potential / truth - 1)) < 0.01
    assert np.mean((result.lower <= truth) & (truth <= result.upper)) > 0.9
    assert result.noise == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("known", [False, True])
def test_sixty_levels_are_all_listed_with_no_warning(known):
    times = np.linspace(0.05, 63, 1260)
    edges = np.arange(1, 63) + np.random.default_rng(1).uniform(-0.3, 0.3, 62)
    heights = np.resize([1.0, -1], 63)
    readings = tank(times, edges, 0.5, heights, 0) + noise(1260, 0.005)
    curve = {"penalty": "levels", "breaks": edges.tolist() if known else ()}
    heated = tfd.Problem(None, alpha=1, source="q(t)", curves={"q": curve})
    levels = tfd.invert(heated, times, readings, potential=0.5, **TANK).curves["q"].levels
    assert [level["from"] for level in levels[1:]] == pytest.approx(edges, abs=0.02)
    errors = [
        (level["value"] - h) / level["error"] for level, h in zip(levels, heights, strict=True)
    ]
    assert 0.5 < np.std(errors) < 1.3 and max(level["error"] for level in levels) < 0.03


def test_a_long_run_of_the_papers_example_shows_every_switch():
    folder = Path(__file__).parents[1] / "faults" / "paper_run_longer"
    times, readings = np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1).T
    starts, levels = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1).T
    terms = {"initial": "2 + cos(2*pi*x)", "source": "1 + 20*x^2*(1 - x)^2"}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 64), alpha=0.6, degree=2, **terms)
    result = tfd.invert(problem, times, readings, sensors=[[0]])
    assert result.jumps == pytest.approx(starts[1:], abs=0.005)
    assert np.median(abs(result.potential - levels[np.searchsorted(starts[1:], times)])) < 0.003
    assert result.noise == pytest.approx(0.005, rel=0.1)


def test_daily_waves_are_signal_and_not_noise():
    """A quick wave beside a season that is ten times as large, as in a soil."""
    times = np.arange(1, 1441) / 24
    rates = 2 * np.pi * np.array([[1], [1 / 60]])
    heights = np.array([1, 10])
    readings = heights @ np.sin(rates * times) + noise(1440, 0.02)
    truth = heights @ (rates * np.cos(rates * times) + 4 * np.sin(rates * times))
    heated = tfd.Problem(None, alpha=1, source="q(t)", curves={"q": {}})
    result = tfd.invert(heated, times, readings, potential=4, **TANK)
    assert np.sqrt(np.mean((result.curves["q"].values - truth) ** 2)) < 0.2
    assert result.noise == pytest.approx(0.02, rel=0.15)


def test_sensors_that_are_read_in_turn_give_the_band_of_those_that_are_read_at_once():
    heated = tfd.Problem(None, alpha=1, source="q(t)", curves={"q": {}})
    sensors = {name: {"mean": "all"} for name in "abc"}
    correlated = lfilter([0.6], [1, -0.8], noise((200, 3), 0.01), axis=0).ravel()
    widths = []
    for delay in (0, 1e-4):
        times = (np.arange(1, 201)[:, None] / 100 + delay * np.arange(3)).ravel()
        values = np.sin(3 * times) + correlated
        readings = np.where(np.tile(np.eye(3), (200, 1)), values[:, None], np.nan)
        curve = tfd.invert(heated, times, readings, potential=1, sensors=sensors).curves["q"]
        widths.append(np.median(curve.upper - curve.lower))
    assert widths[1] == pytest.approx(widths[0], rel=0.3)


def test_the_outer_band_is_that_of_a_tenth_in_each_gain_and_constant():
    """The source is in proportion to the readings' gain, and here no other constant is stated."""
    times = np.linspace(0.02, 2, 100)
    readings = 300 + times + times**2 + noise(100, 1e-3)
    heated = tfd.Problem(None, alpha=1, initial=300, source="q(t)", curves={"q": {}})
    curve = tfd.invert(heated, times, readings, **TANK).curves["q"]
    assert (curve.outer_upper - curve.values) == pytest.approx(0.2 * (1 + 2 * times), rel=0.05)
    assert (curve.outer_lower < curve.lower).all() and np.median(curve.upper - curve.lower) < 0.01


@pytest.mark.allows("other-cause")
def test_the_best_constant_lies_in_the_range_of_the_curve_beside_doubted_parameters():
    times = np.linspace(0.02, 2, 100)
    truth = 45 + 3 * times
    readings = 42 * (1 - np.exp(-times)) + 3 * times + noise(100, 1e-3)
    doubted = {"a": {"value": 1, "error": 0.1}, "k": {"value": 1, "error": 0.1}}
    heated = tfd.Problem(None, alpha=1, source="a*q(t)", curves={"q": {}}, parameters=doubted)
    curve = tfd.invert(heated, times, readings, potential="k", **TANK).curves["q"]
    assert curve.lower.min() <= curve.constant.value <= curve.upper.max()
    assert curve.values == pytest.approx(truth, rel=0.05)


def test_a_rejected_constant_is_not_pulled_towards_the_quiet_readings():
    """The noise grows with the signal. A quick tank reads `q / 20`, so the best q is its mean."""
    times = np.arange(1, 401) / 40
    truth = 100 * (1 - np.cos(2 * np.pi * times / 10))
    readings = tank(times, times[:-1], 20, truth, 0)
    readings += (0.002 + 0.02 * readings) * noise(400, 1)
    heated = tfd.Problem(None, alpha=1, source="q(t)", curves={"q": {}})
    curve = tfd.invert(heated, times, readings, potential=20, **TANK).curves["q"]
    assert curve.constant.value == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_dense_samples_of_a_simple_curve_need_few_nodes_and_lose_nothing(correlation):
    """A jump is still placed to a sample, and a dose of four samples is still seen."""
    times = np.arange(1, 12_001) / 2000
    edges = np.array([2.00025, 4.50025, 4.50225])
    heights = np.array([1, 2, 30, 2])
    errors = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise(12_000, 1e-3))
    readings = tank(times, edges, 20, heights, 0) + errors
    heated = tfd.Problem(None, alpha=1, source="q(t)", curves={"q": {}})
    result = tfd.invert(heated, times, readings, potential=20, **TANK)
    curve = result.curves["q"]
    assert len(result.resolved.values) < times.size / 2
    assert curve.jumps == pytest.approx(edges, abs=5e-4)
    truth = heights[np.searchsorted(edges, times)]
    assert np.quantile(abs(curve.values - truth), 0.99) < 0.003
    assert np.mean((curve.lower <= truth) & (truth <= curve.upper)) > 0.9
    assert result.noise == pytest.approx(1e-3, rel=0.05)
    memory = -5e-4 / np.log(correlation) if correlation else 0
    assert (result.correlation_time or 0) == pytest.approx(memory, rel=0.3)
