"""Tables, the sensors' own records, and the one clock that they share."""

import datetime

from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.api.measurements import Measurements
from tfd_fenicsx.api.sources import Sources
from tfd_fenicsx.models.build import ModelBuilder

from support import write_files

RAMP = ([0, 1, 2], [0, 2, 2])


def sample(**given):
    return tfd.Problem(tfd.box_mesh([[0], [1]], 8), **({"alpha": 1} | given))


def write(folder, **files):
    if MPI.COMM_WORLD.rank == 0:
        write_files(folder, **files)


def merged(sensors, data=None, start=None, interval=None):
    problem = sample()
    measured = Measurements.read(problem, sensors, data, interval)
    sources = Sources.of(problem, start, measured.records)
    specs = ModelBuilder.of(problem, sensors, "auto", None).sensors
    return measured.merged(specs, sensors, sources.clock, start is not None), sources.notes


@pytest.mark.parallel
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_table_is_the_formula_that_it_samples(model):
    def readings(inlet, start=None, **given):
        walls = {"xmin": tfd.Dirichlet(f"{inlet}"), "xmax": tfd.Robin(1, f"alpha*{inlet}")}
        problem = sample(alpha=0.5, source=f"k*{inlet}*x", boundary=walls, **given)
        options = {"end": 2, "steps": 8, "sensors": [0.5], "start": start, "model": model}
        return tfd.solve(problem, f"1 + {inlet}", **options).readings

    exact = readings("min(2*t, 2)", parameters={"k": 3})
    later = (np.add(RAMP[0], 60), RAMP[1])
    for table, start in ((RAMP, None), (later, 60)):
        given = {"tables": {"inlet": table}, "parameters": {"k": {"guess": 3}}}
        assert readings("inlet(t)", start, **given) == pytest.approx(exact, abs=1e-12)


def test_a_profile_is_not_moved_by_the_start():
    problem = sample(initial="profile(x)", tables={"profile": ([0, 1], [1, 3])})
    solution = tfd.solve(problem, end=1, steps=1, start=60, sensors=[0.25])
    assert solution.readings[0] == pytest.approx(1.5)


@pytest.mark.parallel
@pytest.mark.parametrize("source", ["x*inlet(t)", "inlet(t + 0*x)", "inlet(t)*u"])
def test_a_table_that_ends_too_early_is_an_error(source):
    problem = sample(source=source, tables={"inlet": RAMP})
    with pytest.raises(tfd.InputError, match="inlet covers 0 to 2, but source needs it at 3"):
        tfd.solve(problem, end=3, steps=3)


def test_a_table_need_not_reach_where_it_is_not_used():
    problem = sample(source="where(t <= 2, inlet(t), 0)", tables={"inlet": RAMP})
    assert tfd.solve(problem, end=4, steps=4, sensors=[0]).readings[-1] == pytest.approx(4)


def test_rows_of_numbers_are_not_multiplied():
    rows = [[0, 1], [0.5, 3], [1, 2]]
    for given in (
        {"source": rows},
        {"boundary": {"xmin": tfd.Dirichlet(rows)}},
        {"boundary": {"xmin": tfd.Robin(1, rows)}},
    ):
        with pytest.raises(tfd.InputError, match=r"under \[tables\]"):
            sample(**given)


@pytest.mark.expects("potential-layout")
def test_a_potential_of_two_by_two_says_how_it_was_read():
    options = {"end": 1, "steps": 2, "sensors": [0]}
    doubtful = tfd.solve(sample(initial=1), [[0, 2], [1, 5]], **options)
    assert "1 at t = 0 and 5 at t = 2" in doubtful.warnings[0]
    clear = tfd.solve(sample(initial=1), ([0, 2], [1, 5]), **options)
    assert clear.warnings == () and np.array_equal(clear.readings, doubtful.readings)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(5) * np.timedelta64(500, "ms").astype("m8[ns]"),
        np.datetime64("2024-03-05T10:00") + np.arange(5) * np.timedelta64(500, "ms"),
        [datetime.timedelta(seconds=n / 2) for n in range(5)],
        [datetime.datetime(2024, 3, 5) + datetime.timedelta(seconds=n / 2) for n in range(5)],
        None,
    ],
    ids=["timedelta64", "datetime64", "timedelta", "datetime", "interval"],
)
def test_durations_and_dates_count_in_seconds(times):
    options = {"sensors": [0], "method": "marching", "interval": None if times is not None else 0.5}
    result = tfd.invert(sample(initial=1), times, 1.5 ** -np.arange(5.0), **options)
    assert result.times[-1] == 2 and result.potential == pytest.approx([1] * 4)


@pytest.mark.parallel
def test_each_sensor_has_its_own_times_and_noise(folder):
    write(
        folder,
        a_csv="t,u,error\n9,7,1\n10,1,0.1\n12,2,0.2\n",
        common_csv="time,d,spare,c\n11,5,0,-4\n12,6,0,0\n",
    )
    sensors = {
        "a": {"point": [0], "data": folder / "a.csv", "noise": {"column": "error"}},
        "b": {"mean": "all", "data": ([13, 11], [8, 3]), "noise": 0.5},
        "c": {"point": [1], "noise": "10%"},
        "d": {"point": [1]},
    }
    data, notes = merged(sensors, folder / "common.csv", start=10)
    nan = np.nan
    assert (data.times.tolist(), data.names, notes) == ([0, 1, 2, 3], tuple("abcd"), ())
    values = [[1, nan, nan, nan], [nan, 3, -4, 5], [2, nan, 0, 6], [nan, 8, nan, nan]]
    noise = [[0.1, nan, nan, nan], [nan, 0.5, 0.4, nan], [0.2, nan, 0.4, nan], [nan, 0.5, nan, nan]]
    np.testing.assert_array_equal(data.values, values)
    np.testing.assert_allclose(data.stated_noise, noise)


@pytest.mark.parallel
def test_stamped_files_share_one_clock(folder):
    write(
        folder,
        a_csv="time,u\n2024-03-05 10:01:00,1\n2024-03-05 10:02:00,2\n",
        b_csv="time,u\n2024-03-05 10:00:00,3\n2024-03-05 10:03:00,4\n",
    )
    sensors = {name: {"point": [0], "data": folder / f"{name}.csv"} for name in "ab"}
    data, notes = merged(sensors)
    assert data.times.tolist() == [0, 60, 120, 180] and "2024-03-05 10:00:00" in notes[0]
    for start in ("2024-03-05 10:00:30", datetime.datetime(2024, 3, 5, 10, 0, 30)):
        data, notes = merged(sensors, start=start)
        assert (data.times.tolist(), notes) == ([30, 90, 150], ())
    problem = sample(source="inlet(t)", tables={"inlet": folder / "b.csv"})
    solution = tfd.solve(problem, end=90, steps=1, start="2024-03-05 10:00:30", sensors=[0])
    assert solution.readings[1] == pytest.approx(90 * (3 + 120 / 180))


def test_times_in_different_units_are_noticed(folder):
    write(folder, a_csv="t (min),u\n1,1\n2,2\n", b_csv="t (s),u\n60,1\n90,2\n")
    sensors = {name: {"point": [0], "data": folder / f"{name}.csv"} for name in "ab"}
    note = merged(sensors)[1][0]
    assert note.code == "clock" and "('min' in" in note


@pytest.mark.parametrize(
    ("sensors", "options", "cause"),
    [
        ({"a": {"point": [0]}}, {}, "no readings for a"),
        ({"a": {"point": [0], "data": RAMP}}, {"data": RAMP}, "none is left"),
        ({"a": {"point": [0], "data": RAMP}}, {"start": 5}, "no reading is left"),
        ({"a": {"point": [0], "data": RAMP}}, {"start": "soon"}, "not a date or a time"),
        ({"a": {"point": [0], "data": RAMP, "noise": "2"}}, {}, "a share such as"),
        ({"a": {"point": [0], "data": RAMP, "noise": -1}}, {}, "must be a positive"),
        ({"a": {"point": [0], "data": RAMP, "noise": {"column": 3}}}, {}, "must be a file"),
        ({"a": {"point": [0], "data": {"file": "a", "colums": []}}}, {}, "Did you mean 'columns'"),
        ({"a": {"point": [0], "data": [[0, 1], [1, 2]]}}, {}, "may be two rows"),
    ],
)
def test_refusals(sensors, options, cause):
    with pytest.raises(tfd.InputError, match=cause):
        merged(sensors, **options)


@pytest.mark.parallel_case(method="marching")
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize("method", ["marching", "fixed-point"])
def test_the_papers_methods_take_means_capacities_and_calibrations(method, model):
    """On the scheme's own data they return the potential, whatever the sensor's scale."""
    problem = sample(alpha=0.6, capacity="2 + x", source="1 + x", initial="2 + x^2")
    sensors = {"m": {"mean": "all", "gain": -2, "offset": 5}, "s": {"total": "x", "offset": -1}}
    options = {"sensors": sensors, "scheme": "bdf2", "model": model}
    data = tfd.solve(problem, "1 + t", end=1, steps=8, **options)
    result = tfd.invert(problem, data.times, data.readings, method=method, **options)
    assert result.potential == pytest.approx(1 + result.times, abs=1e-6)
    assert result.sensor_names == ("m", "s") and result.warnings == ()


@pytest.mark.parallel
def test_the_papers_formula_divides_the_source_by_the_capacity():
    """u = 1 + t solves it exactly, and f / c = 2 + t lies in the space, so there is no defect."""
    problem = sample(capacity="1 + 3*x^2", source="(1 + 3*x^2)*(2 + t)", initial=1)
    times = np.linspace(0, 1, 5)
    sensors = {"a": {"point": [0.3], "gain": 2, "offset": -3}}
    result = tfd.invert(problem, times, 2 * (1 + times) - 3, sensors=sensors, method="marching")
    assert result.potential == pytest.approx([1] * 4, abs=1e-8)


@pytest.mark.parametrize(
    ("given", "sensors", "cause"),
    [
        ({"parameters": {"D": {"guess": 1}}, "diffusivity": "D"}, [0], "D must be found too"),
        ({}, {"out": {"flux": "xmax"}}, "sensor 'out' reads a flux"),
    ],
)
def test_the_papers_methods_refuse_the_rest_with_the_reason(given, sensors, cause):
    with pytest.raises(tfd.InputError, match=cause):
        tfd.invert(sample(**given), [1, 2], [1, 1], sensors=sensors, method="marching")


def test_a_shared_model_is_held_to_its_tables_and_sensors():
    problem, sensors = sample(source="inlet(t)", tables={"inlet": RAMP}), {"a": {"mean": "all"}}
    model = tfd.reduce(problem, end=1, sensors=sensors)
    assert tfd.solve(problem, end=1, steps=1, model=model).readings[1] == pytest.approx(2)
    for options, cause in [
        ({"start": 1}, "another start"),
        ({"sensors": {"a": {"mean": "all", "gain": 2}}}, "other sensors"),
    ]:
        with pytest.raises(tfd.InputError, match=cause):
            tfd.solve(problem, end=1, steps=1, model=model, **options)
