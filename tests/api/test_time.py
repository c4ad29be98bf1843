"""Tolerances, output times, pulses and sums of orders, as `solve` and `synthesize` offer them."""

import signal
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import timed_cases as cases
from modes import from_laplace
from scipy.special import erfcx

import tfd_fenicsx as tfd

parallel = pytest.mark.parallel


def interval(cells=20, **equation):
    return tfd.Problem(tfd.box_mesh([[0], [1]], cells), **equation)


# A sample of the sweep in benchmarks/tolerance.py.
@pytest.mark.allows("overshoot")  # at first, a boundary layer is thinner than a cell
@pytest.mark.parametrize(
    ("case", "alpha", "tolerance", "model", "listed"),
    [
        (cases.decay, 0.1, 1e-8, "reduced", True),
        (cases.jump, 0.3, 1e-5, "reduced", False),
        pytest.param(cases.jump, 1, 1e-3, "full", True, marks=parallel),
        (cases.wall, 0.9, 1e-5, "full", False),
        pytest.param(cases.wall, 0.5, 1e-7, "reduced", True, marks=parallel),
        (cases.table, 0.9, 1e-3, "reduced", False),
        (cases.table, 1, 1e-5, "full", True),
        (cases.sum_of_orders, 0.7, 1e-6, "full", True),
        (cases.sum_of_orders, 0.1, 1e-8, "reduced", False),
        (cases.units, 0.7, 1e-8, "reduced", True),
        (cases.nonlinear, 0.3, 1e-5, "auto", True),
        pytest.param(cases.nonlinear, 1, 1e-3, "auto", False, marks=parallel),
    ],
)
def test_the_true_error_is_within_three_tolerances(case, alpha, tolerance, model, listed):
    found, error = cases.measured(case, alpha, tolerance, model, listed)
    assert error < 3 * tolerance and found.time_error <= tolerance


def test_the_default_tolerance_takes_few_solves_and_set_ups():
    problem = interval(200, alpha=0.5, initial="cos(pi*x)", degree=2)
    found = tfd.solve(problem, end=1, sensors=[[0]], model="full")
    assert found.times[1] < 1e-6 and found.times[-1] == 1
    assert abs(found.readings[:, 0] - erfcx(np.pi**2 * found.times**0.5)).max() < 1e-5
    assert found.model.solves <= 600 and found.model.setups <= 30


@pytest.mark.expects("overshoot")
@pytest.mark.parametrize("petsc", [{}, {"pc_type": "gamg"}])
def test_both_models_agree_over_eight_decades_on_a_rough_start(petsc):
    boundary = {"xmin": tfd.Dirichlet("1 + t*y")}
    mesh = tfd.box_mesh([[0, 0], [1, 1]], 16, growth=1.3)
    problem = tfd.Problem(mesh, alpha=0.95, initial="y > 0.3", boundary=boundary)
    options = {"end": 1, "times": np.geomspace(1e-8, 1, 9), "tolerance": 1e-4, "petsc": petsc}
    options |= {"sensors": [[0.01, 0.2], [0.6, 0.32]], "snapshots": [1e-6, 0.5]}
    full, reduced = (tfd.solve(problem, model=m, **options) for m in ("full", "reduced"))
    assert abs(full.readings - reduced.readings).max() < 1e-4
    for a, b in zip(full.snapshots, reduced.snapshots, strict=True):
        assert abs(a.x.array - b.x.array).max() < 1e-3


def test_a_shared_model_serves_the_tolerance_that_it_was_made_for():
    problem = interval(400, alpha=1, initial=1, boundary={"xmin": tfd.Dirichlet(0)})
    options = {"end": 1, "sensors": [[0.01]], "tolerance": 1e-7}
    shared = tfd.solve(problem, model=tfd.reduce(problem, **options), times=[1e-5, 1], **options)
    own = tfd.solve(problem, times=[1e-5, 1], **options)
    assert abs(shared.readings - own.readings).max() < 1e-7
    with pytest.raises(tfd.InputError, match=r"reduce\(\.\.\., tolerance=1e-07\)"):
        tfd.solve(problem, model=tfd.reduce(problem, end=1, steps=4, sensors=[[0.01]]), **options)


@pytest.mark.parametrize("model", ["full", "reduced"])
def test_sensors_that_read_nothing_do_not_stop_the_run(model):
    problem = interval(alpha=0.7, initial=3, boundary={"all": tfd.Dirichlet(3)})
    found = tfd.solve(problem, end=1, sensors={"out": {"flux": "xmin"}}, model=model)
    assert abs(found.readings).max() < 1e-7 and found.steps < 200
    found = tfd.solve(interval(alpha=0.7, initial="cos(pi*x)"), end=1, sensors=[[0.5]], model=model)
    assert abs(found.readings).max() < 1e-10 and found.steps < 200


@parallel
@pytest.mark.parametrize("timing", [{}, {"steps": 2000, "scheme": "bdf2"}])
def test_readings_and_snapshots_come_at_the_times_asked_for(timing):
    options, exact = cases.decay(0.5)
    times = [0.7, 0.0333, 0.1 + 0.2, 0.3, 1]
    found = tfd.solve(**options, **timing, times=times, snapshots=[0, 0.3, 0.7123])
    assert found.times.tolist() == sorted(times) and not found.warnings
    assert found.readings == pytest.approx(exact(found.times), abs=3e-5)
    assert found.snapshots.times.tolist() == [0, 0.3, 0.7123]
    peaks = [MPI.COMM_WORLD.allreduce(u.x.array.max(), MPI.MAX) for u in found.snapshots]
    assert peaks == pytest.approx([1, *exact([0.3, 0.7123])[:, 0]], abs=1e-5)


@pytest.mark.expects("early-time")
def test_even_steps_keep_their_values_and_doubt_their_first_step():
    options = cases.decay(0.5)[0] | {"steps": 10}
    whole, some = tfd.solve(**options), tfd.solve(**options, times=[0, 1e-3, 0.3])
    assert (some.readings[[0, 2]] == whole.readings[[0, 3]]).all()
    assert (whole.steps, whole.time_error) == (10, None)
    assert "t = 0.001" in some.warnings[0]


def test_a_count_of_snapshots_is_spread_evenly():
    found = tfd.solve(**cases.decay(0.5)[0], snapshots=5)
    assert found.snapshots.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert set(found.snapshots.times) < set(found.times) and (np.diff(found.times) > 0).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": 8, "tolerance": 1e-3}, "not both"),
        ({"tolerance": 1e-14}, "cannot be met in double precision"),
        ({"tolerance": "small"}, "tolerance must be a positive number"),
        ({"times": [0.5, 2]}, "times holds 2, but the run is from 0 to 1"),
        ({"times": [np.nan]}, "times holds nan"),
        ({"times": 0.5}, "must be a list of times"),
        ({"times": []}, "is empty"),
        ({"snapshots": [-1]}, "snapshots holds -1"),
        ({"potential": np.ones(8)}, "so it needs steps"),
        ({"potential": ([0, 0.5], [1, 2])}, "covers 0 to 0.5"),
    ],
)
def test_bad_timing_is_refused(options, cause):
    with pytest.raises(tfd.InputError, match=cause):
        tfd.solve(interval(alpha=0.5), end=1, **options)


def test_a_tolerance_that_cannot_be_met_is_an_error():
    with pytest.raises(tfd.NumericalError, match="potential falls to -30"):
        tfd.solve(interval(alpha=0.1, initial=1), -30, end=1)
    with pytest.raises(tfd.NumericalError, match=r"blew up at t = 0\.(5|49)"):
        tfd.solve(interval(4, alpha=1, initial=2, source="u^2"), end=1, tolerance=1e-2)


@pytest.mark.expects("unused-option")
def test_options_of_even_steps_are_not_ignored_in_silence():
    found = tfd.solve(interval(alpha=0.5), end=1, scheme="bdf2")
    assert found.warning_codes == ("unused-option",) and 'scheme = "bdf2"' in found.warnings[0]


def test_ctrl_c_keeps_what_is_done():
    def potential(t):
        if t.size == 5 and t[-1] > 0.5 and not stopped:  # the stages of a step
            signal.raise_signal(signal.SIGINT)
            stopped.append(t)
        return 2 + 0 * t

    stopped, (options, exact) = [], cases.decay(0.5)
    with pytest.raises(tfd.Interrupted) as stop:
        tfd.solve(**options | {"potential": potential}, times=[0.01, 0.2, 0.9], snapshots=2)
    found = stop.value.partial
    assert found.partial and found.times.tolist() == [0.01, 0.2]
    assert found.readings == pytest.approx(exact(found.times), abs=1e-5)
    assert 0.2 <= found.snapshots.times[-1] < 0.9


DOSE = "(t > 301)*(t <= 301.5)*2"
TABLE = {"dose": ([0, 301, 301.25, 301.5, 1000], [0, 0, 4, 0, 0])}
PULSES = {
    "boundary.xmin.flux": {"boundary": {"xmin": tfd.Flux("1*(t<=1)")}},
    "source": {"source": "2*x*dose(t)", "tables": TABLE},
    "The rate of point source 1": {"point_sources": [{"point": [0.3], "rate": DOSE}]},
    "boundary.xmax.flux": {"boundary": {"xmax": tfd.Flux(lambda t: 2.0 * (abs(t - 301) < 0.25))}},
}


@pytest.mark.expects("missed-pulse")
@pytest.mark.parametrize("name", PULSES)
def test_a_short_dose_is_right_or_draws_a_warning(name):
    problem = interval(alpha=1, **PULSES[name])
    found = tfd.solve(problem, end=1000, sensors=[[0.5]], times=[1000])
    assert found.readings[0, 0] == pytest.approx(1, abs=1e-4) and not found.warnings
    (note,) = tfd.solve(problem, end=1000, steps=500).warnings
    assert note.startswith(f"{name} has a pulse at t = ") and "Leave out steps" in note


@pytest.mark.expects("missed-pulse")
@parallel
def test_a_pulse_in_a_term_that_does_not_separate():
    problem = interval(alpha=1, initial=1, source=f"-u*{DOSE}")
    found = tfd.solve(problem, end=1000, sensors=[[0.5]], times=[1000], tolerance=1e-3)
    assert found.readings[0, 0] == pytest.approx(np.exp(-1), abs=1e-3)
    assert "source has a pulse at t = 301," in tfd.solve(problem, end=1000, steps=10).warnings[0]


@pytest.mark.expects("missed-pulse")
@pytest.mark.parametrize("potential", [DOSE, TABLE["dose"]])
def test_a_pulse_in_the_potential(potential):
    problem = interval(alpha=1, initial=1)
    found = tfd.solve(problem, potential, end=1000, sensors=[[0.5]])
    assert found.readings[-1, 0] == pytest.approx(np.exp(-1), abs=1e-5)
    (note,) = tfd.solve(problem, potential, end=1000, steps=500).warnings
    assert "potential has a pulse at t = 301, about 0.5 long, and steps of 2 miss it" in note


@pytest.mark.expects("missed-pulse")
def test_a_rise_that_lasts_until_the_end_is_not_called_a_pulse():
    assert tfd.solve(interval(alpha=1, source="1e5^t"), end=1, steps=50).warnings == ()
    (note,) = tfd.solve(interval(alpha=1, source="t > 0.999"), end=1, steps=50).warnings
    assert note.startswith("source changes sharply at t = 0.999,") and "2000%" in note


@pytest.mark.expects("missed-pulse")
def test_a_pulse_in_a_robin_coefficient():
    """Diffusion is so quick that the mean decays by the coefficient's total."""
    problem = interval(alpha=1, initial=1, diffusivity=1e5, boundary={"xmin": tfd.Robin(DOSE)})
    found = tfd.solve(problem, end=1000, sensors=[[0.5]], times=[1000], tolerance=1e-4)
    assert found.readings[0, 0] == pytest.approx(np.exp(-1), abs=1e-4)
    assert "robin.coefficient has a pulse" in tfd.solve(problem, end=1000, steps=50).warnings[0]


def test_synthetic_data_is_right_from_its_first_sample():
    problem = interval(100, alpha=0.5, initial="cos(pi*x)")
    for timing in ({"steps": 64}, {"times": np.geomspace(1e-7, 1, 15)}, {}):
        data = tfd.synthesize(problem, 0, end=1, sensors=[[0]], **timing)
        assert abs(data.readings[:, 0] - erfcx(np.pi**2 * data.times**0.5)).max() < 1e-6
    assert data.times.tolist() == np.linspace(0, 1, 257).tolist()


@pytest.mark.expects("fallback")
def test_synthesize_falls_back_on_even_steps():
    """Adaptive steps keep a tenth of their shift in hand, which here is too much to ask."""
    problem = interval(alpha=0.01, initial=1, boundary={"all": tfd.Dirichlet(1)})
    data = tfd.synthesize(problem, -1.05, end=1, steps=8, sensors=[[0.5]])
    assert "1,024 uniform steps" in data.warnings[0]
    assert data.times.tolist() == np.linspace(0, 1, 9).tolist() and data.readings[-1, 0] > 1


@pytest.mark.allows("coarse-mesh")  # the data has no noise
def test_data_from_solve_inverts_with_no_dip_at_the_start():
    problem = interval(40, alpha=0.5, source="1 + 20*x^2*(1 - x)^2", initial="2 + cos(2*pi*x)")
    data = tfd.solve(problem, "exp(cos(5*t))", end=0.5, sensors=[[0]])
    found = tfd.invert(replace(problem, refine=False), data.times, data.readings, sensors=[[0]])
    assert abs(found.potential - np.exp(np.cos(5 * found.times))).max() < 0.01


OTHERS = [{"order": 1, "weight": "b"}, {"order": 0.4, "weight": 2}]


@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_sum_of_orders_on_even_steps(model):
    options, exact = cases.sum_of_orders(0.6)
    found = tfd.solve(**options, steps=400, scheme="bdf2", model=model)
    assert found.readings[-1] == pytest.approx(exact([1])[0], abs=2e-6)  # a regression value


def mixed_record(times):
    """u(0, t) for u_0 = 2 + cos(pi x), rho = 2 and the orders of OTHERS with b = 0.3."""

    def transform(z):
        symbol = z**0.6 + 0.3 * z + 2 * z**0.4
        return symbol / z * (2 / (symbol + 2) + 1 / (symbol + 2 + np.pi**2))

    return from_laplace(transform, times)


def mixed_problem(b):
    equation = {"initial": "2 + cos(pi*x)", "other_orders": OTHERS, "parameters": {"b": b}}
    return interval(30, alpha=0.6, degree=2, **equation)


@pytest.mark.parametrize("method", ["marching", "fixed-point", "fit"])
def test_each_method_inverts_a_sum_of_orders(method):
    times = np.linspace(0, 1, 129)[1:]
    options = {"sensors": [[0]], "method": method, "scheme": "bdf2"}
    found = tfd.invert(mixed_problem(0.3), times, mixed_record(times), **options)
    assert abs(found.potential[32:] - 2).max() < 2e-3  # a regression value


def test_the_fit_finds_the_weight_of_another_order():
    times = np.geomspace(1e-3, 1, 60)
    readings = mixed_record(times) + np.random.default_rng(0).normal(0, 1e-3, (60, 1))
    problem = mixed_problem({"guess": 3})
    found = tfd.invert(problem, times, readings, sensors=[[0]], potential=2)
    b = found.parameters["b"]
    assert abs(b.value - 0.3) < 3 * b.error < 0.01


@pytest.mark.parametrize(
    ("others", "cause"),
    [
        ([{"order": 1.5, "weight": 1}], r"other_orders\[0\] must satisfy 0 < order <= 1"),
        ([{"order": 0.5, "weight": -1}], "must not be negative"),
        ([{"order": 0.5, "weight": "t"}], "'t'"),
        ([(0.5, 1)], "must have its order and its weight"),
        ([{"order": 0.5, "weight": 1, "decay": 1}], "decay"),
    ],
)
def test_bad_orders_are_refused(others, cause):
    with pytest.raises(tfd.InputError, match=cause):
        interval(alpha=1, other_orders=others)
