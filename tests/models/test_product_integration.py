"""`solve` for a linear problem with a constant potential, against Laplace transforms by hand."""

import itertools
import signal

import numpy as np
import pytest
import timed_cases as cases
from modes import from_laplace

import tfd_fenicsx as tfd
from tfd_fenicsx.api.forward import runs
from tfd_fenicsx.stepping.compiled import pieces

# At first, a boundary layer is thinner than a cell.
pytestmark = pytest.mark.allows("overshoot")


@pytest.fixture
def stepped(monkeypatch):
    """Has an entry for each run of the Runge-Kutta method on this rank."""
    calls, integrate = [], runs.integrate_adaptive
    monkeypatch.setattr(runs, "integrate_adaptive", lambda *a: calls.append(1) or integrate(*a))
    return calls


def driven(alpha, value, rho=0.0, **equation):
    """A rod whose left end has this value, read inside and by the flux there."""
    boundary = {"xmin": tfd.Dirichlet(value)}
    options = cases.stated(alpha, cases.NODES[1:], potential=rho, boundary=boundary, **equation)
    options["sensors"]["out"] = {"flux": "xmin"}
    return options, cases._from_wall(alpha, 1, 1, rho)


def error(readings, truth):
    return (abs(readings - truth) / abs(truth).max(axis=0)).max()


@pytest.mark.allows("reduction")  # in `wall`, the first flux dwarfs the other readings
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("alpha", [0.1, 0.9])
@pytest.mark.parametrize("case", [case for case in cases.CASES if case is not cases.nonlinear])
def test_piecewise_linear_data_needs_no_runge_kutta_steps(case, alpha, listed, stepped):
    found, worst = cases.measured(case, alpha, 1e-8, "reduced", listed)
    assert worst < 1e-8 and found.time_error < 1e-8 and not stepped


@pytest.mark.parallel_case(alpha=0.7, listed=True)
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("alpha", [0.7, 1])
def test_a_noisy_table_is_a_sum_of_ramps(alpha, listed, stepped):
    rows = np.linspace(0, 1, 1501)
    values = 1 + np.sin(40 * rows) + np.random.default_rng(0).normal(0, 0.1, rows.size)
    options, transform = driven(alpha, "air(t)", rho=0.5, tables={"air": (rows, values)})
    found = tfd.solve(**options, times=rows if listed else None, snapshots=[rows[700]])
    bends = np.diff(np.diff(values) / np.diff(rows), prepend=0)
    ramps = from_laplace(lambda z: transform(z) / z, rows)
    truth = np.transpose([np.convolve(bends, ramp)[: rows.size] for ramp in ramps.T])
    truth += values[0] * from_laplace(transform, rows)
    at = np.searchsorted(found.times, rows - 1e-12)
    assert found.times[at] == pytest.approx(rows, abs=1e-12) and not stepped
    assert error(found.readings[at][1:], truth[1:]) < 1e-5 and found.time_error < 1e-5
    (field,) = found.snapshots
    at_sensor = np.isclose(field.function_space.tabulate_dof_coordinates()[:, 0], 13 / cases.CELLS)
    assert field.x.array[at_sensor] == pytest.approx(truth[700, 1], abs=1e-5)


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_the_estimate_covers_the_error_of_curved_data(alpha, stepped):
    options, transform = driven(alpha, "1 - exp(-3*t)")
    del options["sensors"]["out"]
    found = tfd.solve(**options, tolerance=1e-4)
    truth = from_laplace(lambda z: (transform(z) * 3 / (z + 3))[:, :-1], found.times)
    assert found.time_error / 10 < error(found.readings, truth) < found.time_error < 1e-4
    assert not stepped


def test_runge_kutta_steps_take_over_where_the_tolerance_is_missed(stepped):
    """The flux reads the slope of the boundary's value, which a chord gets to first order only."""
    options, transform = driven(1, "1 - exp(-3*t)")
    found = tfd.solve(**options, tolerance=1e-4, times=[0.1, 0.5, 1])
    truth = from_laplace(lambda z: transform(z) * 3 / (z + 3), found.times)
    assert error(found.readings, truth) < 1e-4 and stepped


def test_a_faint_wave_is_not_lost_between_rows_on_its_zeros():
    options, transform = driven(1, "1000 + 0.01*sin(8*pi*t)", initial=1000)
    found = tfd.solve(**options, tolerance=1e-3, times=[0.5, 1])
    w = 8 * np.pi
    gain = (transform(np.array([[1j * w]])) * 1j * w)[0, -1]

    def transient(z):  # the transform less its poles at +-iw
        return (transform(z)[:, -1:] * z * w - gain.imag * z - gain.real * w) / (z**2 + w**2)

    truth = 0.01 * (gain.imag + from_laplace(transient, found.times)[:, 0])
    assert found.readings[:, -1] == pytest.approx(truth, rel=3e-3)


@pytest.mark.parametrize(
    ("source", "rho", "exact"), [(1, -2, np.expm1(2) / 2), ("t^-0.5", 0, 2), ("2*t", "2*t", None)]
)
def test_growth_singular_data_and_a_varying_potential_are_stepped(source, rho, exact, stepped):
    found = tfd.solve(**cases.stated(1, [0], potential=rho, source=source), times=[1])
    assert found.readings[0, 0] == pytest.approx(exact or 1 - np.exp(-1), rel=1e-4) and stepped


def test_ctrl_c_keeps_the_rows_so_far(monkeypatch):
    tables, parts = pieces._tables, itertools.count()

    def interrupted(*part):
        if next(parts) == 4:
            signal.raise_signal(signal.SIGINT)
        return tables(*part)

    monkeypatch.setattr(pieces, "_tables", interrupted)
    options, exact = cases.decay(0.5)
    with pytest.raises(tfd.Interrupted) as stop:
        tfd.solve(**options, times=np.linspace(0, 1, 50_001)[1:], snapshots=2)
    found = stop.value.partial
    assert found.partial and 0 < found.times[-1] == found.snapshots.times[-1] < 1
    assert found.steps == found.times.size
    assert found.readings[-3:] == pytest.approx(exact(found.times[-3:]), abs=1e-5)
