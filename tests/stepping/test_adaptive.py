"""Adaptive steps on decoupled modes, whose exact solutions are known."""

import tracemalloc

import numpy as np
import pytest
from modes import Modes, from_laplace
from scipy.special import erfcx, gamma

from tfd_fenicsx import NumericalError
from tfd_fenicsx.expressions.discontinuities import events
from tfd_fenicsx.expressions.scope import Scope
from tfd_fenicsx.problem.derivative import Derivative
from tfd_fenicsx.stepping.adaptive import AdaptiveRun, integrate_adaptive
from tfd_fenicsx.stepping.breakpoints import Schedule
from tfd_fenicsx.stepping.esdirk import ESDIRK4, SDIRK4, Integrator
from tfd_fenicsx.stepping.exponential_sum import exponential_sum
from tfd_fenicsx.stepping.grid import Grid
from tfd_fenicsx.stepping.uniform import march

from support import mittag_leffler, slope

RATES = np.array([1, 30, 1e4])


def task_of(alpha, tolerance, times=None, data=(), potential="0"):
    rho = Scope().coefficient("potential", potential, "t")
    found = [events(given, 1.0) for given in (rho, *data)]
    schedule = Schedule.of(1.0, found, np.array([] if times is None else times), tolerance)
    listed = times is not None
    return AdaptiveRun(alpha, lambda t: rho(t=t), schedule, tolerance, 1 / 8, listed)


def chosen(model, *arguments, **options):
    return integrate_adaptive(model, task_of(*arguments, **options))


def driven(text):
    source = Scope().coefficient("source", text, "t")
    return Modes(RATES, 0, lambda t, y: RATES * source(t=t)), [source]


def error(path, exact, start=0):
    return (abs(path.readings[1:] - exact) / np.maximum(abs(exact).max(axis=0), start)).max()


def test_the_laplace_inversion_gives_known_functions():
    times = np.array([1e-8, 0.01, 1])
    found = from_laplace(lambda z: z**-0.5 / (z**0.5 + 10), times)[:, 0]
    assert found == pytest.approx(erfcx(10 * times**0.5), abs=1e-12)
    found = from_laplace(lambda z: z**-0.2 / (z**0.8 + 3), [1])[0, 0]
    assert found == pytest.approx(mittag_leffler(0.8, 3), abs=1e-10)


@pytest.mark.parametrize("tableau", [SDIRK4, ESDIRK4])
def test_the_tableaux_meet_their_order_conditions(tableau):
    a = np.vstack([np.zeros(6), tableau.matrix])
    c = np.r_[0, tableau.nodes]
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    wanted = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert trees @ a[-1] == pytest.approx(wanted, abs=1e-14)
    assert trees[:4] @ tableau.embedded == pytest.approx(wanted[:4], abs=1e-14)
    assert abs(trees[4:] @ tableau.embedded - wanted[4:]).max() > 1e-4


@pytest.mark.parametrize("tolerance", [1e-3, 1e-10])
@pytest.mark.parametrize(
    "orders", [((0.01, 1),), ((0.5, 1),), ((1 - 1e-9, 1),), ((1, 1),), ((0.3, 2), (0.8, 3), (1, 4))]
)
def test_the_filters_have_the_symbol_of_the_derivative(orders, tolerance):
    time_constants, coefficients = exponential_sum(
        [Derivative(*term) for term in orders], 1e-3, 1e5, tolerance
    )
    z = 1j * np.geomspace(3e-5, 1e3, 200)
    exact = sum(weight * z**order for order, weight in orders)
    assert z * (coefficients / (1 + z[:, None] * time_constants)).sum(axis=1) == pytest.approx(
        exact, rel=0.1 * tolerance
    )


@pytest.mark.parametrize("alpha", [0.2, 0.6, 1])
def test_the_scheme_nears_order_three_plus_alpha(alpha):
    def source(t, y):
        return 720 / gamma(7 - alpha) * t ** (6 - alpha) + (1 + t) * t**6

    counts, errors = np.array([128, 256, 512]), []
    for count in counts:
        bank = exponential_sum([Derivative(alpha, 1)], 1e-8, 1, 1e-11)
        run = Integrator(Modes([1], 0, source), bank, lambda t: t, lambda shift: 0, None)
        for n in range(count):
            run.accept(run.attempt(ESDIRK4, 1 / count, (n + ESDIRK4.nodes) / count))
        errors.append(abs(run.state[0] - 1))
    assert slope(1 / counts, errors) == pytest.approx(3 + alpha, abs=0.18)
    assert errors[-1] < 1e-8  # a regression value


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1])
def test_a_decay_and_a_jump_meet_the_tolerance(alpha, tolerance):
    path = chosen(Modes(RATES, 1), alpha, tolerance)
    exact = from_laplace(lambda z: z ** (alpha - 1) / (z**alpha + RATES), path.times[1:])
    found = error(path, exact, start=1)
    assert found < tolerance and found / 3 < path.error <= tolerance
    model, data = driven("t > 0.3")
    times = np.sort(np.r_[1e-8, 0.3, 0.3 + np.geomspace(1e-8, 0.7, 9)])
    path = chosen(model, alpha, tolerance, times, data)
    assert path.times.tolist() == [0, *times]
    assert (
        error(path, from_laplace(lambda z: RATES / z / (z**alpha + RATES), times - 0.3)) < tolerance
    )


def test_a_corner_and_many_output_times():
    model, data = driven("min(t, 0.37)")
    times = np.linspace(0, 1, 1001)[1:]
    path = chosen(model, 0.6, 1e-6, times, data)
    ramps = [from_laplace(lambda z: RATES / z**2 / (z**0.6 + RATES), times - t) for t in (0, 0.37)]
    assert error(path, ramps[0] - ramps[1]) < 1e-6
    assert path.steps < 1200


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("abs(t - 0.4) < 1e-7", 2e-7),
        ("exp(-((t - 0.4123)/1e-6)^2)", np.pi**0.5 * 1e-6),
        ("exp(-t/1e-11)", 1e-11),
        ("(t > 0.5)*exp(-abs(t - 0.5)/1e-7)", 1e-7),
        ("mod(t, 0.1) < 1e-4", 1e-3),
    ],
)
def test_a_short_pulse_in_the_source_or_the_potential_counts_in_full(text, total):
    source = Scope().coefficient("source", text, "t")
    path = chosen(Modes([0], 0, lambda t, y: source(t=t)), 1, 1e-5, [1.0], [source])
    assert path.readings[-1, 0] == pytest.approx(total, rel=3e-5)
    path = chosen(Modes([0], 1), 1, 1e-5, [1.0], potential=f"({text})/{total}")
    assert path.readings[-1, 0] == pytest.approx(np.exp(-1), abs=3e-5)


def test_an_error_that_builds_up_is_caught():
    """Growth by e^20 multiplies each step's error, which no estimate of one step can see."""
    path = chosen(Modes([0], 1), 1, 1e-5, potential="-20")
    assert error(path, np.exp(20 * path.times[1:, None])) < 1e-5


def test_a_jump_that_was_not_foreseen_is_crossed():
    path = chosen(driven("t > 0.3")[0], 0.1, 1e-5)
    exact = from_laplace(lambda z: RATES / z / (z**0.1 + RATES), path.times[1:] - 0.3)
    assert error(path, exact) < 3e-5


@pytest.mark.parametrize(("alpha", "tolerance"), [(0.1, 1e-5), (0.5, 1e-3), (0.8, 1e-7), (1, 1e-5)])
def test_a_stiff_nonlinear_source(alpha, tolerance):
    def exact(t):
        return 1 + t**alpha + t**3

    def source(t, y):
        derivative = gamma(1 + alpha) + 6 * t ** (3 - alpha) / gamma(4 - alpha)
        return derivative + RATES * exact(t) + np.array([200, 5, 0]) * (exact(t) ** 3 - y**3)

    path = chosen(Modes(RATES, 1, source, nonlinear=True), alpha, tolerance)
    assert error(path, exact(path.times[1:, None])) < tolerance


def test_growth_is_not_mistaken_for_the_unstable_root():
    model = Modes([0], 1e-3, lambda t, y: 60 * y * (1 - y), nonlinear=True)
    path = chosen(model, 1, 1e-3, [0.1, 0.2, 1])
    assert error(path, 1 / (1 + 999 * np.exp(-60 * path.times[1:, None]))) < 3e-3


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_blow_up_is_an_error(alpha):
    with pytest.raises(NumericalError, match=r"blew up at t = 0\.(044|5000|4999)"):
        chosen(Modes([0], 2, lambda t, y: y**2, nonlinear=True), alpha, 1e-3)


def test_nothing_happens_to_nothing():
    path = chosen(Modes(RATES, 0), 0.5, 1e-8)
    assert not path.readings.any() and path.error == 0 and path.times[-1] == 1


def test_memory_does_not_grow_with_the_steps():
    def peak(potential):
        model = Modes(np.ones(2000), 1)
        model.initial_readings = np.zeros(0)
        forcing_function = model.forcing_function
        model.forcing_function = lambda t: (
            lambda n, y: forcing_function(t)(n, y)._replace(read=lambda x, _: np.zeros(0))
        )
        task = task_of(0.5, 1e-4, potential=potential)
        tracemalloc.start()
        steps = integrate_adaptive(model, task).steps
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return steps, size

    (few, small), (many, large) = peak("1"), peak("5 + 5*sin(200*t)")
    assert many > 8 * few and large - small < 0.1 * 8 * 2000 * (many - few)


ORDERS = ((1.0, 0.3), (0.2, 2.0))


def sum_of_orders(times):
    def transform(z):
        symbol = z**0.6 + 0.3 * z + 2 * z**0.2
        return symbol / z / (symbol + RATES[:2])

    return from_laplace(transform, times)


def test_a_sum_of_orders_on_chosen_steps():
    path = chosen(Modes(RATES[:2], 1, other_orders=ORDERS), 0.6, 1e-7)
    assert error(path, sum_of_orders(path.times[1:]), start=1) < 1e-7


@pytest.mark.parametrize("history", ["direct", "compressed"])
@pytest.mark.parametrize(("scheme", "order", "cap"), [("euler", 1, 1e-3), ("bdf2", 2, 2e-6)])
def test_a_sum_of_orders_on_even_steps(scheme, order, cap, history):
    """The caps are regression values."""
    counts, errors = np.array([128, 256, 512]), []
    for count in counts:
        model = Modes(RATES[:2], 1, other_orders=ORDERS)
        path = march(model, Grid(0.6, 1, int(count), scheme), np.zeros(count), history=history)
        errors.append(abs(path.readings[-1] - sum_of_orders([1])).max())
    assert slope(1 / counts, errors) == pytest.approx(order, abs=0.05) and errors[-1] < cap
