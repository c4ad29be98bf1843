import numpy as np
import pytest

from tfd_fenicsx.expressions.discontinuities import events
from tfd_fenicsx.expressions.scope import Scope
from tfd_fenicsx.expressions.table import Table

POINTS = np.random.default_rng(0).uniform(size=(3, 32))
SPIKE = "exp(-((t - 0.3123)/1e-7)^2)"


def search(given, end=1.0):
    return events(Scope().coefficient("f", given, "xyztu"), end, POINTS)


def search_table(times, values, text="logger(t)"):
    scope = Scope(tables={"logger": Table.of("logger", times, values)})
    return events(scope.coefficient("f", text, "t"), 1.0)


@pytest.mark.parametrize(
    ("given", "jumps"),
    [
        ("1 + t", []),
        ("t > 0", []),
        ("sin(t) + 1e-9*(abs(t - 0.4) < 1e-12)", [0.4 - 1e-12, 0.4 + 1e-12]),
        ("(t < 0.5)*floor(t/0.2)", [0.2, 0.4, 0.5]),
        ("sign(cos(5*t))", [np.pi / 10, 3 * np.pi / 10]),
        ("u*(1 - u)*(x > 0.9)*(t > 0.7)", [0.7]),
        (lambda t: np.sin(t) + 0.01 * (t > 0.3), [0.3]),
        (lambda t: 1 if 0.3 < t < 0.301 else 0, [0.3, 0.301]),
        (lambda x, t: x[0] * (t < 1e-5), [1e-5]),
        (lambda t: t**-0.5, []),
    ],
)
def test_jumps_are_found_to_rounding(given, jumps):
    assert search(given).jumps == pytest.approx(np.c_[jumps, jumps], rel=1e-14, abs=0)


def test_corners_are_found_to_rounding():
    found = search("abs(t - 0.3) + min(t^2, 0.5)")
    assert found.corners == pytest.approx([0.3, 0.5**0.5], rel=1e-14)
    assert found.cuts.tolist() == found.corners.tolist()


@pytest.mark.parametrize(
    "given",
    [
        SPIKE,
        f"sin(t) + 1e-9*{SPIKE}",
        f"t*exp(-t)*(1 - {SPIKE})",
        "exp(-x - ((t - 0.3123)/1e-7)^2)",
    ],
)
def test_a_smooth_pulse_is_bracketed_however_narrow(given):
    offsets = (search(given).cuts - 0.3123) / 1e-7
    assert ((offsets > -4) & (offsets < -2)).any() and ((offsets > 2) & (offsets < 4)).any()
    assert (abs(offsets) < 1).any()


def test_bounds_that_never_close_end_the_search():
    assert search("t - t > 0").cuts.size == 0


@pytest.mark.parametrize(
    ("given", "taken", "total"),
    [
        ("t <= 0.001", 0, 0.001),
        ("3 + (abs(t - 0.5) < 0.001)", 0.01, 0.002),
        ("3 - (abs(t - 0.505) < 0.001)", 0, -0.002),
        ("t + " + SPIKE, 0, 1e-7 * np.pi**0.5),
        ("exp(-t/1e-5)", 0, 1e-5),
        ("t > 0.999", 0.01, 0.001),
        ("(t > 0.201)*(t < 0.256)", 0.05, 0.055),
        (lambda t: 1.0 * (abs(t - 0.505) < 0.001), 0, 0.002),
    ],
)
def test_a_pulse_that_even_steps_miss_is_measured(given, taken, total):
    assert search(given).missed(100, 0)[1:] == pytest.approx((taken, total), rel=2e-3, abs=1e-12)


def test_the_start_counts_as_the_scheme_takes_it():
    assert search("t <= 0.0500001").missed(100, 0) is None
    assert search("t <= 0.0500001").missed(100, 0.5)[1] == pytest.approx(0.055)


@pytest.mark.parametrize("steps", [20, 64])
@pytest.mark.parametrize(
    "given",
    [
        *("2", "t^-0.3", "t^0.1", "exp(cos(5*t))", "1 - exp(-500*t)", "t > 0.033", "t < 0.333"),
        *("2.5 + sin(5*t) - (t > 0.603)", "1 + t - 0.05*(t > 0.512)", "exp(-((t - 0.5)/0.05)^2)"),
        *("exp(-((x - t)/0.01)^2)", "x < t", "1.5 + sin(7*t)", "exp(-3*t)"),
        *("1e5^t", "-1e9^t", "t^12", "sin(9*t) + 1e5^t"),
    ],
)
def test_ordinary_functions_have_nothing_missed(given, steps):
    assert search(given).missed(steps, 0) is None
    assert search(given).missed(steps, 0.5) is None


def test_a_long_table_keeps_the_corners_that_matter():
    times = np.linspace(0, 1, 100_001)
    noise = np.random.default_rng(0).uniform(-1e-7, 1e-7, times.size)
    values = np.interp(times, [0, 0.25, 0.6, 1], [1, 2, 2, 1]) + noise
    values[70_000] += 1
    found = search_table(times, values)
    needed = found.needed_corners(1e-6)
    assert {0.25, 0.6, 0.69999, 0.7, 0.70001} <= set(needed.round(9)) and needed.size < 15
    assert found.needed_corners(1e-9).size > 90_000
    assert found.missed(64, 0)[1:] == pytest.approx((0, 1e-5), abs=1e-8)


def test_the_noise_of_a_table_is_no_pulse():
    times = np.linspace(0, 1, 5000)
    found = search_table(times, 1 + times + np.random.default_rng(0).normal(0, 0.05, times.size))
    assert found.missed(50, 0) is None and found.pulse_points.size == 0


def test_the_rows_of_a_repeated_table_are_found_in_each_period():
    found = search_table([0, 0.1, 0.15, 0.4], [0, 1, 0, 0], "logger(mod(t, 0.4))")
    rows = found.needed_corners(1e-6)
    assert all(abs(rows - row).min() < 1e-15 for row in (0.1, 0.15, 0.5, 0.55, 0.9, 0.95))
