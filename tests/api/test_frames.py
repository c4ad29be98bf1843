"""pandas and xarray objects as times and readings."""

import datetime
import io
from zoneinfo import ZoneInfo

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tfd_fenicsx as tfd
from tfd_fenicsx.api.inputs.records import as_record

from support import python

T = np.array([0.0, 60, 120, 180])
A, B = np.array([1.0, 2, np.nan, 4]), np.array([5.0, 6, 7, 8])
# Summer time begins between the second stamp and the third.
STAMPS = pd.date_range("2024-03-31 00:58:30", periods=4, freq="min", tz="UTC")
BERLIN = STAMPS.tz_convert("Europe/Berlin")
FRAME = pd.DataFrame({"a": A, "b": B}, index=T)
ARRAY = xr.DataArray([B, A], coords={"sensor": ["b", "a"], "time": T})


def read(given, names=("a", "b"), **options):
    return as_record(given, "data", MPI.COMM_SELF, names, **options)


FORMS = {
    "indexed by time": FRAME,
    "by name": FRAME[["b", "a"]].assign(remark="text"),
    "by name with a unit": FRAME[["b", "a"]].add_suffix(" (K)"),
    "by order": FRAME.set_axis(["left", "right"], axis=1),
    "time in the first column": FRAME.reset_index(),
    "filtered rows": FRAME.reset_index().set_axis([0, 2, 5, 6]),
    "named whole numbers": FRAME.set_axis(pd.Index(T.astype(int), name="t")),
    "nullable": FRAME.reset_index(names="t").convert_dtypes(),
    "nullable index": FRAME.set_axis(pd.Index(T, dtype="Float64")),
    "dates": FRAME.set_axis(STAMPS.tz_localize(None)),
    "zone": FRAME.set_axis(BERLIN),
    "zone in a column": FRAME.set_axis(BERLIN).reset_index(),
    "periods": FRAME.set_axis(pd.period_range("2024-01-01", periods=4, freq="min")),
    "durations": FRAME.set_axis(pd.to_timedelta(T, "s")),
    "pair": (pd.Series(BERLIN), FRAME[["b", "a"]].reset_index(drop=True)),
    "pair with a counter": (T, pd.DataFrame({"p": A, "q": B}).reset_index()),
    "pair with an array": (pd.Series(T, dtype="Int64"), np.column_stack([A, B])),
    "python's stamps": (
        [t.to_pydatetime().astimezone(ZoneInfo("Europe/Berlin")) for t in STAMPS],
        FRAME,
    ),
    "stamps as text": FRAME.set_axis(BERLIN.astype(str)).reset_index(),
    "date and clock": FRAME.reset_index(drop=True).assign(
        date="2024-03-01", clock=[f"10:0{n}:00" for n in range(4)]
    ),
    "chosen": {"frame": FRAME.set_axis(["p", "q"], axis=1).assign(a=0), "columns": ["p", "q"]},
    "chosen with the time": {"frame": FRAME.set_axis(B).assign(s=T), "columns": ["s", "a", "b"]},
    "sensors first": ARRAY,
    "times first": ARRAY.T.rename(time="clock"),
    "array with dates": ARRAY.assign_coords(time=STAMPS.tz_localize(None)),
    "array pair": (ARRAY.time, ARRAY),
    "dataset": ARRAY.to_dataset("sensor").assign(depth=3.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_record(form):
    record = read(FORMS[form])
    assert record.times.tolist() == T.tolist() and record.notes == ()
    np.testing.assert_array_equal(record.readings, np.column_stack([A, B]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.reset_index(drop=True), "only counts the rows"),
        (ARRAY.drop_vars("time"), "only counts the rows"),
        (FRAME[["a"]], "1 column of readings for 2 sensors"),
        (FRAME.set_axis(["b", "c"], axis=1), "not in the order of the sensors a, b"),
        (FRAME[["a", "a", "b"]], "3 columns of readings"),
        (FRAME.assign(b="text"), "column 'b' is not a finite number"),
        (FRAME.assign(b=STAMPS), "column 'b' is not a finite number"),
        (FRAME.set_axis(BERLIN.insert(2, pd.NaT)[:4]), "row 3: '' is not a time"),
        (FRAME.reset_index(drop=True).to_xarray(), "only counts the rows"),
        (FRAME.reset_index(drop=True).reset_index(), "which column holds the time"),
        ((T[:3], FRAME), "4 rows for 3 times"),
        (FRAME.set_axis(A), "row 3: no time"),
        ({"frame": FRAME, "sheet": "a"}, "no key 'sheet'"),
        ({"frame": [T, A]}, "must be a pandas or xarray object"),
        ({"frame": FRAME, "columns": ["a"]}, "must list"),
        (ARRAY.expand_dims("run"), "may have only two"),
        (xr.DataArray(np.ones((2, 2))), 'Name one of them "time"'),
    ],
)
def test_what_is_unclear_is_refused(given, message):
    with pytest.raises(tfd.InputError, match=message):
        read(given)


TIP = pd.DataFrame({"t": [0, 0.5, 1, 1.5], "tip": B})


@pytest.mark.parametrize("name", ["tip", "u1"])
@pytest.mark.parametrize(
    "given",
    [
        TIP.reset_index(),
        TIP.reset_index().reset_index(),
        TIP.to_xarray(),
        TIP.set_axis([0, 2, 5, 6]).to_xarray(),
        TIP.to_xarray().set_coords("t")["tip"],
        TIP.rename_axis("No."),
        TIP[["tip", "t"]],
        pd.read_csv(io.StringIO(TIP.to_csv())),
    ],
)
def test_a_row_counter_is_not_the_time(given, name):
    record = read(given, [name])
    assert (record.times.tolist(), record.readings[:, 0].tolist()) == ([0, 0.5, 1, 1.5], [*B])


LONG = pd.DataFrame({"t": T.repeat(2), "probe": ["p", "q"] * 4, "u": np.c_[B, 10 * B].ravel()})


@pytest.mark.parametrize("name", ["u", "other"])
@pytest.mark.parametrize(
    "given",
    [
        LONG,
        LONG.sort_values("probe", kind="stable"),
        LONG.astype({"probe": "category"}),
        LONG.set_index("t"),
        LONG.set_index("probe"),
        LONG.set_index(["t", "probe"]),
        LONG.set_index(["probe", "t"])["u"],
        LONG.to_xarray(),
    ],
)
def test_a_long_frame_needs_where(given, name):
    with pytest.raises(tfd.InputError, match=r'where = \{ probe = "p" \}'):
        read(given, [name])
    record = read({"frame": given, "where": {"probe": "q"}}, [name])
    assert (record.times.tolist(), record.readings[:, 0].tolist()) == ([*T], [*(10 * B)])


def test_a_frame_keeps_its_replicates():
    record = read(LONG[["t", "u"]], ["u"])
    assert (record.times.tolist(), record.readings[:, 0].tolist()) == ([*LONG.t], [*LONG.u])
    assert record.notes == ()


X = np.array([2.0, 1, 0, -1])
PROFILES = xr.DataArray([B, A], coords={"time": [10, 20], "depth": X})


@pytest.mark.parametrize(
    "given",
    [
        (X, B),
        (X, pd.Series(B)),
        pd.Series(B, X),
        pd.DataFrame({"c": B, "t": 10, "z (mm)": X}),
        pd.DataFrame({"c": B, "depth": X}, index=STAMPS[[0] * 4]),
        PROFILES.sel(time=10),
        {"frame": PROFILES, "columns": ["10"]},
        {"frame": PROFILES.to_dataframe("c"), "where": {"time": 10}},
    ],
)
def test_a_profile_is_sorted_by_position(given):
    record = read(given, ["u"], axis="x")
    assert (record.times.tolist(), record.readings[:, 0].tolist()) == ([-1, 0, 1, 2], [8, 7, 6, 5])
    assert record.order.tolist() == [3, 2, 1, 0] and record.notes == ()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((STAMPS, B), "position of each row"),
        ((A, B), "position of each row"),
        (pd.Series(B), "has no positions"),
        (pd.Series(B, STAMPS), "position"),
        (PROFILES.to_dataframe("c"), "where = { time = 10 }"),
    ],
)
def test_an_unclear_profile_is_refused(given, message):
    with pytest.raises(tfd.InputError, match=message):
        read(given, ["u"], axis="x")


def test_a_table_of_formulas_takes_a_frames_options_and_refuses_replicates():
    def solve(table):
        mesh = tfd.box_mesh([[0], [1]], 4)
        problem = tfd.Problem(mesh, alpha=1, source="f(t)", tables={"f": table})
        return tfd.solve(problem, 0, end=60, steps=1, sensors=[[0]]).readings[-1, 0]

    level = LONG.assign(u=[1, 3] * 4)
    assert solve({"frame": level, "where": {"probe": "q"}}) == pytest.approx(180)
    with pytest.raises(tfd.InputError, match="both 1 and 3 at 0, so it cannot be interpolated"):
        solve(level[["t", "u"]])


def test_bare_whole_numbers_are_times_with_a_note():
    record = read(FRAME.set_axis([0, 2, 5, 6]))
    assert record.times.tolist() == [0, 2, 5, 6] and "taken for the times" in record.notes[0]


def test_an_interval_a_noise_column_and_units():
    given = pd.DataFrame({"sd": B / 10, "a (K)": A})
    record = read(given, ["a"], interval=60, noise_column="sd")
    assert record.times.tolist() == T.tolist() and record.units == ("", "K")
    np.testing.assert_array_equal(record.noise[:, 0], [0.5, 0.6, np.nan, 0.8])
    array = ARRAY.assign_attrs(units="mV").assign_coords(time=("time", T, {"units": "min"}))
    assert read(array).units == ("min", "mV", "mV")
    assert read(FRAME.set_axis(BERLIN)).units == ("s", "", "")


def test_the_unit_of_a_whole_frame_is_that_of_its_readings():
    frame = FRAME.reset_index(names="t")
    frame.attrs["units"] = "K"
    assert read(frame).units == read((frame["t"], frame[["a", "b"]])).units == ("", "K", "K")
    assert read({"frame": frame, "unit": "h"}).units == ("h", "K", "K")
    assert read((frame["t"], np.c_[A, B])).units[0] == ""


@pytest.mark.parallel
def test_an_inversion_takes_them_as_readings_tables_and_a_sensors_data():
    """u = 2 + t solves u' + 0.5 u = 2 + t/2. The second sensor reads twice that."""
    times = np.linspace(0, 2, 41)
    stamps = BERLIN[0] + pd.to_timedelta(times, "s")
    frame = pd.DataFrame({"double (K)": 2 * (2 + times), "plain (K)": 2 + times}, index=stamps)
    early = STAMPS[0] - datetime.timedelta(seconds=2)
    supply = pd.Series([1.0, 3], index=[early, early + datetime.timedelta(seconds=4)])
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 4), alpha=1, initial=2, source="f(t)", tables={"f": supply}
    )
    plain, double = {"point": [0.2]}, {"point": [0.7], "gain": 2}
    sensors = {"plain": plain, "double": double}
    own = {"plain": plain | {"data": frame["plain (K)"]}, "double": double}
    options = {"method": "marching", "start": stamps[0]}
    for result in (
        tfd.invert(problem, frame, sensors=sensors, **options),
        tfd.invert(problem, frame.index, frame, sensors=sensors, **options),
        tfd.invert(problem, data=frame, sensors=own, **options),
    ):
        assert result.potential == pytest.approx(0.5, abs=1e-6)
        assert (result.units.time, result.units.readings, result.units.field) == (
            "s",
            ("K", "K"),
            "K",
        )


def test_a_series_is_a_potential_and_gives_times():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    rate = pd.Series([0.0, 4], index=pd.Index([0, 2], name="t (h)"))
    result = tfd.solve(problem, rate, end=1, times=pd.Series([0.5, 1]), sensors=[[0]])
    assert result.readings[:, 0] == pytest.approx(np.exp([-0.25, -1]), abs=1e-4)
    assert result.units.time == "h"
    each_step = tfd.solve(problem, pd.Series([2.0, 6]), end=1, steps=2, sensors=[[0]])
    assert each_step.readings[:, 0] == pytest.approx([1, 1 / 2, 1 / 8])


def test_neither_library_nor_ipython_is_imported():
    script = (
        "import sys, tfd_fenicsx as tfd; tfd.solve, tfd.invert, tfd.load\n"
        "print({'pandas', 'xarray', 'IPython'} & set(sys.modules))"
    )
    assert python("-c", script).stdout == "set()\n"
