import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import binom, erfcx, gamma

from tfd_fenicsx import History, InputError, box_mesh, caputo_derivative
from tfd_fenicsx.stepping.convolution import SCHEMES, weights

from support import slope


def pushed(history, increments):
    return np.array([history.push(row) for row in increments])


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1])
def test_weights_are_the_taylor_coefficients(alpha):
    time_constants = np.arange(200)
    assert weights(alpha, 200) == pytest.approx(
        (-1.0) ** time_constants * binom(alpha, time_constants), abs=1e-15
    )
    for z in (0.5, -0.8):
        series = weights(alpha, 200, "bdf2") @ z**time_constants
        assert series == pytest.approx((1.5 - 2 * z + z * z / 2) ** alpha, rel=1e-13)


@pytest.mark.parametrize(("scheme", "order", "cap"), [("euler", 1, 4e-3), ("bdf2", 2, 2e-5)])
def test_derivative_of_a_cubic_converges(scheme, order, cap):
    counts, errors = np.array([50, 100, 200, 400]), []
    for count in counts:
        values = 7 + np.linspace(0, 1, count + 1) ** 3
        errors.append(
            abs(caputo_derivative(values, 0.4, 1 / count, scheme=scheme)[-1] - 6 / gamma(3.6))
        )
    assert slope(1 / counts, errors) == pytest.approx(order, abs=0.05)
    assert errors[-1] < cap


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", ["direct", "compressed"])
@pytest.mark.parametrize("steps", [1, 16, 17, 41, 100])
def test_history_is_the_convolution(scheme, kind, steps):
    increments = np.random.default_rng(0).normal(size=(steps, 2, 3))
    w = 0.1**-0.3 * weights(0.3, steps + 1, scheme)
    expected = np.apply_along_axis(lambda d: np.convolve(d, w[1:])[:steps], 0, increments)
    history = History(0.3, 0.1, steps, scheme=scheme, kind=kind)
    assert history.leading == pytest.approx(w[0])
    assert pushed(history, increments) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.7, 0.95, 0.9999, 1])
def test_compressed_weights_hold_over_a_long_run(scheme, alpha):
    steps = 20_000
    impulse = pushed(
        History(alpha, 1, steps, scheme=scheme, kind="compressed"), np.eye(1, steps)[0]
    )
    assert impulse == pytest.approx(weights(alpha, steps + 1, scheme)[1:], rel=1e-9, abs=1e-30)


def test_compressed_memory_grows_with_the_logarithm():
    def peak(steps):
        tracemalloc.start()
        History(0.5, 1, steps).push(np.zeros(10_000))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # The interpreter's own tables may happen to grow during one measurement.
    assert min(peak(10**6), peak(10**6 + 1)) < 1.4 * peak(10**3) < 1.4 * 100 * 80_000


@pytest.mark.parametrize(("scheme", "order", "cap"), [("euler", 1, 3e-4), ("bdf2", 2, 4e-7)])
def test_the_manuals_loop_has_the_order_of_its_scheme(scheme, order, cap):
    counts = np.array([100, 200, 400])
    errors = []
    for count in counts:
        history = History(0.5, 1 / count, count, scheme=scheme)
        past = history.start(-1)
        for _ in range(count):
            u = (history.leading - past) / (history.leading + 1)
            past = history.push(u - 1)
        errors.append(abs(u - erfcx(1)))
    assert slope(1 / counts, errors) == pytest.approx(order, abs=0.05)
    assert errors[-1] < cap


def test_a_frame_of_nullable_numbers_is_differentiated():
    frame = pd.DataFrame({"a": [0, 1, 4], "b": [0, 0.5, 1]}).convert_dtypes()
    assert caputo_derivative(frame, 1, 0.5) == pytest.approx(np.array([[2, 1], [6, 1]]))


def test_a_function_is_refused():
    from dolfinx import fem

    u = fem.Function(fem.functionspace(box_mesh([[0], [1]], 2), ("Lagrange", 1)))
    for given in (u, u - u / 2, [u, u]):
        with pytest.raises(InputError, match=r"u\.x\.array"):
            History(0.5, 1, 2).push(given)
    with pytest.raises(InputError, match=r"u\.x\.array"):
        caputo_derivative([u, u], 0.5, 1)


def test_misuse_is_refused():
    for arguments in [(0, 1, 1), (1.5, 1, 1), (0.5, 0, 1), (0.5, 1, 0)]:
        with pytest.raises(InputError):
            History(*arguments)
    history = History(0.5, 1, 2)
    history.push([1.0, 2.0])
    with pytest.raises(InputError, match="shape"):
        history.push([1.0])
    history.push([1.0, 2.0])
    with pytest.raises(InputError, match="made for 2 steps"):
        history.push([1.0, 2.0])
