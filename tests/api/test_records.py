"""Tables, the sensors' own records, and the one clock that they share."""

import datetime

from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.api.inputs.measurements import Measurements
from tfd_fenicsx.api.inputs.sources import Sources
from tfd_fenicsx.models.build import ModelBuilder

from support import write_files

RAMP = ([0, 1, 2], [0, 2, 2])


def sample(**given):
    return tfd.Problem(tfd.box_mesh([[0], [1]], 8), **({"alpha": 1} | given))


def write(folder, **files):
    if MPI.COMM_WORLD.rank == 0:
        write_files(folder, **files)


def sources_of(problem, start, records):
    sensors = {f"s{n}": {"point": [0.5], "data": record} for n, record in enumerate(records)}
    return Sources.of(problem, start, sensors and Measurements(problem, sensors, None, None))


def merged(sensors, data=None, start=None, interval=None, unit=None):
    problem = sample()
    measured = Measurements(problem, sensors, data, interval)
    sources = Sources.of(problem, start, measured, unit=unit)
    experiment = ModelBuilder.of(problem, sensors, "auto", None).experiment
    return measured.merged(experiment, sources.clock, sources.units)[0], sources.notes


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


def test_a_shared_model_is_held_to_a_gain_that_is_a_callable():
    problem = sample()
    sensors = {"a": {"mean": "all", "gain": lambda t: 2 + t}}
    model = tfd.reduce(problem, end=1, sensors=sensors)
    tfd.solve(problem, end=1, steps=1, sensors=sensors, model=model)
    others = {"a": {"mean": "all", "gain": lambda t: 3 + t}}
    with pytest.raises(tfd.InputError, match="other sensors"):
        tfd.solve(problem, end=1, steps=1, sensors=others, model=model)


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


PROFILE = "x (m),value\n0,1\n1,3\n"
STAMPED = "time,elapsed,a,inlet\n" + "".join(
    f"2024-03-05 10:00:0{n},{n},{n + 1},{2 * n}\n" for n in range(4)
)


@pytest.mark.parametrize("start", [None, "2024-03-05 10:00:00"])
@pytest.mark.parametrize(
    ("initial", "sensor", "first"),
    [("profile(x)", {"point": [0.25]}, 1.5), (1, {"total": "profile(x)"}, 2)],
    ids=["in the equation", "in a sensor"],
)
def test_a_profile_is_not_on_the_clock(folder, start, initial, sensor, first):
    write(folder, log_csv=STAMPED, profile_csv=PROFILE)
    inlet = {"file": folder / "log.csv", "columns": ["time", "inlet"]}
    tables = {"profile": folder / "profile.csv", "inlet": inlet}
    problem = sample(initial=initial, source="inlet(t)", tables=tables)
    solution = tfd.solve(problem, end=3, steps=3, start=start, sensors={"a": sensor})
    assert solution.readings[0] == pytest.approx(first)
    assert solution.warnings == () and solution.units.time == "s"


@pytest.mark.parametrize("source", ["plain(t)", "plain(x) + plain(t)", "plain(x - t)"])
@pytest.mark.parametrize("start", [None, "2024-03-05 10:00:00"])
def test_a_table_of_plain_times_beside_stamps_is_noticed(folder, source, start):
    write(folder, log_csv=STAMPED)
    record = tfd.read_record(folder / "log.csv", columns=["time", "a"])
    notes = sources_of(sample(source=source, tables={"plain": RAMP}), start, [record]).notes
    assert [note.code for note in notes] == ["clock"]


@pytest.mark.parametrize("clock", ["time", "elapsed"])
def test_records_from_one_file_start_together(folder, clock):
    """The sensor's columns start two rows later than the table's."""
    rows = [f"2024-03-05 10:00:0{n},{n},{2 * n}," for n in range(5)]
    rows = [row + (f"{row[:19]},1" if n > 1 else ",") for n, row in enumerate(rows)]
    write(folder, log_csv="\n".join(["time,elapsed,inlet,read at,a", *rows, ""]))
    inlet = {"file": folder / "log.csv", "columns": [clock, "inlet"]}
    problem = sample(source="inlet(t)", tables={"inlet": inlet})
    record = tfd.read_record(folder / "log.csv", columns=["read at", "a"])
    if clock == "elapsed":  # only the first column of stamps says where those numbers start
        assert [note.code for note in sources_of(problem, None, [record]).notes] == ["clock"]
        record = tfd.read_record(folder / "log.csv", columns=["time", "inlet"])
    sources = sources_of(problem, None, [record])
    assert sources.notes == () and sources.scope.tables["inlet"].from_start(1.5) == 3
    assert sources.clock.times_in(record)[-1] == 4


def logger(folder, empty):
    """The warnings on six sensors and a table in one file, whose `empty` rows have only a time."""
    rows = [f"{n}" + ("," if n in empty else f",{n}.5") * 7 for n in range(20)]
    write(folder, log_csv="\n".join(["t,a,b,c,d,e,f,wall", *rows, ""]))
    file = folder / "log.csv"
    records = [tfd.read_record(file, columns=["t", name]) for name in "abcdef"]
    tables = {"inlet": {"file": file, "columns": ["t", "wall"]}}
    problem = sample(boundary={"xmin": tfd.Dirichlet("inlet(t)")}, tables=tables)
    return sources_of(problem, None, records).notes


def test_a_gap_gets_one_warning_which_names_the_interpolated_table(folder):
    (inner,) = logger(folder, empty={4, 5, 6})
    assert "lines 6 to 8: columns 'a', 'b', 'c', 'd', 'e', 'f', 'wall' each miss up to 3" in inner
    assert inner.code == "record" and "table inlet is interpolated" in inner
    (last,) = logger(folder, empty={19})
    assert "line 21:" in last and "inlet" not in last  # there the table ends early


def test_many_gaps_in_a_file_share_one_warning(folder):
    (note,) = logger(folder, empty={2, 4, 6, 8, 9, 15})
    assert "lines 10 to 11:" in note and "6 readings in 5 gaps" in note and "table inlet" in note


def test_gaps_in_different_files_are_not_merged(folder):
    write(folder, a_csv="t,u\n1,1\n2,\n3,3\n", b_csv="t,u\n1,1\n2,\n3,3\n")
    notes = merged({name: {"point": [0], "data": folder / f"{name}.csv"} for name in "ab"})[1]
    assert len(notes) == 2 and "a.csv, line 3" in notes[0] and "b.csv, line 3" in notes[1]


def test_data_after_a_stated_end_is_left_out_without_a_warning():
    times = np.arange(5) / 2
    options = {"sensors": [0], "method": "marching", "end": 1}
    result = tfd.invert(sample(initial=1), times, 1.5 ** -np.arange(5.0), **options)
    assert result.times.tolist() == [0.5, 1] and result.warnings == ()


def test_rows_before_the_start_are_left_out():
    data, _ = merged({"a": {"point": [0], "data": ([-2, -1, 0, 1, 2], [9, 8, 1, 2, 3])}})
    assert (data.times.tolist(), data.values[:, 0].tolist()) == ([0, 1, 2], [1, 2, 3])


def test_a_table_that_starts_an_interval_late_holds_its_first_value():
    def total(times):
        problem = sample(source="inlet(t)", tables={"inlet": (times, [2, 4, 4])})
        return tfd.solve(problem, end=3, sensors=[0]).readings[-1, 0]

    assert total([1, 2, 3]) == pytest.approx(2 + 3 + 4, rel=1e-4)
    with pytest.raises(tfd.InputError, match="inlet covers 2 to 4"):
        total([2, 3, 4])
    decay = tfd.solve(sample(initial=1), ([1, 2], [0.5, 1.5]), end=2, sensors=[0])
    assert decay.readings[-1] == pytest.approx(np.exp(-1.5), rel=1e-3)


DAYS = np.arange(721) / 144
WAVE = 10 * np.sin(2 * np.pi * DAYS)


def notes_on_table(folder, times, values, end=5, **options):
    rows = "".join(f"{t},{'' if np.isnan(u) else u}\n" for t, u in zip(times, values, strict=True))
    write(folder, surface_csv="t,surface\n" + rows)
    tables = {"surface": {"file": folder / "surface.csv", **options}}
    return Sources.of(sample(source="surface(t)", tables=tables), None, end=end).notes


@pytest.mark.parametrize("rows", [slice(288, 360), slice(300, 444), slice(144, 576)])
def test_a_gap_that_can_hide_much_of_a_table_is_refused_unless_it_is_accepted(folder, rows):
    absent = np.delete(DAYS, rows), np.delete(WAVE, rows)
    empty = DAYS, np.where(np.isin(DAYS, DAYS[rows]), np.nan, WAVE)
    for table in (absent, empty):
        with pytest.raises(tfd.InputError, match=r'surface has no values.*gaps = "interpolate"'):
            notes_on_table(folder, *table)
    assert notes_on_table(folder, *absent, gaps="interpolate") == ()
    assert notes_on_table(folder, *absent, end=0.9) == ()
    with pytest.raises(tfd.InputError, match="surface has no values"):
        tfd.solve(sample(source="surface(t)", tables={"surface": absent}), end=5)


@pytest.mark.parametrize(
    "values",
    [WAVE, np.sign(WAVE), np.random.default_rng(0).normal(size=721)],
    ids=["wave", "switched", "noise"],
)
@pytest.mark.parametrize("rows", [[300], slice(300, 306)])
def test_a_short_run_of_absent_rows_gets_a_warning(folder, values, rows):
    (note,) = notes_on_table(folder, np.delete(DAYS, rows), np.delete(values, rows))
    assert note.code == "record" and "surface has no rows from t = 2.07639" in note


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum([0.01, 1] * 10) - 0.01,
        np.r_[0, np.geomspace(1e-4, 5, 40)],
        np.r_[DAYS[:144], DAYS[144::24]],
        np.r_[DAYS[:144], 5],
        np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 5, 2000))],
    ],
    ids=["schedule", "logarithmic", "two rates", "held to the end", "events"],
)
def test_a_table_that_is_sparse_on_purpose_has_no_gaps(folder, times):
    assert notes_on_table(folder, times, np.sin(2 * np.pi * times)) == ()


def test_pulses_with_no_rows_between_them_are_not_refused():
    times = np.concatenate([start + np.linspace(-0.1, 0.1, 21) for start in (1, 2, 3, 4)])
    pulses = times, np.exp(-(((times - times.round()) / 0.02) ** 2))
    assert Sources.of(sample(source="f(t)", tables={"f": pulses}), 0.9, end=3).notes == ()


def test_records_are_converted_to_the_unit_of_time(folder):
    write(
        folder,
        a_csv="time,u\n2024-03-05 10:00:00,1\n2024-03-05 11:30:00,2\n2024-03-05 13:00:00,3\n",
        b_csv="t (min),u\n30,4\n120,5\n",
        c_csv="t,u\n1800000000000,6\n7200000000000,7\n",
        d_csv="t,u\n0.5,8\n2,9\n",
        e_csv="t (PV),u\n0.5,8\n2,9\n",
    )
    sensors = {name: {"point": [0], "data": {"file": folder / f"{name}.csv"}} for name in "abcd"}
    sensors["a"]["window"] = ["2024-03-05 11:00", 9]
    sensors["c"]["data"]["unit"] = "ns"
    data, _ = merged(sensors, start="2024-03-05 09:30", unit="h")
    assert data.series(0)[0].tolist() == [2, 3.5]
    assert [data.series(column)[0].tolist() for column in (1, 2, 3)] == [[0.5, 2]] * 3
    assert data.units.moment(2) == "2 h (2024-03-05 11:30)"
    with pytest.raises(tfd.InputError, match=r"e.csv has its times in 'PV'.*unit = "):
        merged({"e": {"point": [0], "data": folder / "e.csv"}}, unit="h")
    with pytest.raises(tfd.InputError, match=r"time\.unit cannot be 'ms'"):
        merged(sensors, unit="ms")


def test_breaks_that_are_stamps_count_in_the_unit_of_time(folder):
    write(folder, log_csv=STAMPED)
    record = tfd.read_record(folder / "log.csv", columns=["time", "a"])
    clock = Sources.of(sample(), 0.5, Measurements(sample(), [0.5], record, None), unit="min").clock
    assert clock.start == "2024-03-05T10:00:30.000000"
    assert clock.times_of("breaks", ["2024-03-05 10:02:00", 3], end=9)[0].tolist() == [1.5, 3]


def test_one_stamp_is_one_time_in_records_that_start_apart(folder):
    stamps = np.datetime64("2024-03-05T10:00") + np.arange(0, 400, 10).astype("m8[m]")
    sensors = {
        name: {"point": [0], "data": (stamps[first:], np.arange(first, 40))}
        for name, first in (("a", 0), ("b", 7))
    }
    data, _ = merged(sensors, start="2024-03-05 10:20", unit="h")
    assert data.times.tolist() == (np.arange(38) / 6).tolist()
    assert (data.values[5:, 0] == data.values[5:, 1]).all()


def test_a_potential_with_stamps_counts_from_the_start():
    stamps = np.array(["2024-03-05T09:00", "2024-03-05T12:00"], "M8[m]")
    sources = Sources.of(sample(), "2024-03-05 10:00", unit="h")
    assert sources.potential((stamps, [0, 3]))[0].tolist() == [-1, 2]


def test_a_schedule_with_no_rows_at_night_is_not_refused(folder):
    hours = np.r_[8:19, 32:43, 56:67]
    people = [0, 5, 9, 9, 3, 8, 9, 9, 6, 2, 0] * 3
    problem = sample(source="people(t)", tables={"people": (hours, people)})
    assert Sources.of(problem, 8, end=58).scope.tables["people"](25) == 0


def test_two_sensors_take_their_own_tables_from_one_file(folder):
    write(folder, log_csv="t,a\n1,1.5\n2,2.5\n\nt (min),b\n60,7.5\n180,8.5\n")
    sensors = {
        name: {"point": [0], "data": {"file": folder / "log.csv", "columns": [time, name]}}
        for time, name in (("t", "a"), ("t (min)", "b"))
    }
    data, _ = merged(sensors, unit="h")
    np.testing.assert_array_equal(data.values.T, [[1.5, 2.5, np.nan], [7.5, np.nan, 8.5]])
