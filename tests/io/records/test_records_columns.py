"""Records without a time column, columns of noise, and units."""

import numpy as np
import pytest

from tfd_fenicsx.errors import InputError

NAN = np.nan


@pytest.mark.parametrize(
    ("content", "readings"),
    [
        ("3.5\n2.25\n2\n", [3.5, 2.25, 2]),
        ("u (K)\n3.5\n2.25\n2\n", [3.5, 2.25, 2]),
        ("# u\n  3.5\n  2.25\n  2\n\n", [3.5, 2.25, 2]),
        ("3,5\n2,25\n2\n", [3.5, 2.25, 2]),
        ("u\n3\n2,25\n2\n", [3, 2.25, 2]),
        ('"u"\n"3,5"\n"2,25"\n"2"\n', [3.5, 2.25, 2]),
        ("u\n\u2013\n3.5\n2.25\n2\n", [3.5, 2.25, 2]),
        ("Run 7\nprobe 1\n3.5\n2.25\n2\n", [3.5, 2.25, 2]),
        ("\t3,5\n\t2,25\n\t2\n", [3.5, 2.25, 2]),
        ("u;\n3,5;\n2,25;\n2;\n", [3.5, 2.25, 2]),
        ("3.5\n\n2.25\n\n2\n\n", [3.5, 2.25, 2]),
        ("u\nNaN\n2.25\nNaN\n2\n", [NAN, 2.25, NAN, 2]),
        ('u\n""\n2.25\n""\n2\n', [NAN, 2.25, NAN, 2]),
        ("u,state\n3.5,ok\n,\n2,ok\n", [3.5, NAN, 2]),
        (",u\n0,3.5\n1,2.25\n2,2\n", [3.5, 2.25, 2]),
    ],
)
def test_interval(read, content, readings):
    record = read(content, sensors=1, interval=0.5)
    np.testing.assert_array_equal(record.readings[:, 0], readings)
    np.testing.assert_array_equal(record.times, 0.5 * np.arange(len(readings)))


def test_interval_with_several_columns(read):
    record = read("a,b\n1,2\n3,4\n", interval=2, columns=["b", 1])
    assert (record.readings.tolist(), record.columns) == ([[2, 1], [4, 3]], ("t", "b", "a"))
    assert record.notes == ()
    assert read("1,2\n3,4\n", interval=2, sensors=2).readings.tolist() == [[1, 2], [3, 4]]
    assert read("1,2\n3,4\n", interval=2, columns=[2]).readings.tolist() == [[2], [4]]
    assert read("1,2\n3,4\n", interval=2, decimal=",").readings.tolist() == [[1.2], [3.4]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("u\n3.5\n2.5\n1.5\n", {}, "inverse.interval"),
        ("u\n3.5\n2.5\n", {}, "inverse.interval"),
        ("3,5\n2,9\n2,1\n", {}, "decimal comma.*inverse.interval"),
        ("1,05\n2,9\n3,1\n", {}, "decimal comma.*inverse.interval"),
        ("a,b\n3.5,1\n2.5,2\n", {"sensors": 2}, "inverse.interval"),
        ("1,2\n3,4\n", {"interval": 1}, "one number or two"),
        ("t,u\n0,1\n1,2\n", {"interval": 1}, "Leave out interval"),
        ("u\n1\n2\n\n3\n", {"interval": 1}, "line 4: .*NaN"),
        ("u\n1\n#2\n3\n", {"interval": 1}, "line 3: .*NaN"),
        ("u\nabout 3.25\n2\n3\n", {"interval": 1}, "line 2: .*spoilt"),
        ("a,b\n?3,4\n2,1\n3,1\n", {"interval": 1}, "line 2: .*spoilt"),
        ("3.2x5\n2\n3\n", {"interval": 1}, "line 1: .*spoilt"),
        ("t (s),u\n0,1\n1,2\n", {"unit": "ms"}, "is in 's', but unit"),
        ("t,u\n10:00:00,1\n10:00:01,2\n", {"unit": "h"}, "plain numbers"),
        ("t,u\n0,1\n1,2\n", {"unit": "fortnight"}, "unit cannot"),
        ("t,u\n0,1\n1,2\n", {"skip": -1}, "skip must"),
        ("u\n1\n2\n", {"interval": 0}, "positive"),
        ("t,u,s\n0,1,0\n1,2,1\n", {"noise_column": "s"}, "line 2: .*positive"),
        ("t,u,s\n0,1,1\n1,2,\n", {"noise_column": "s"}, "line 3: .*positive"),
        ("t,u,s\n0,1,1\n1,2,1\n", {"noise_column": ["s", None]}, "2 column.* for 1 sensor"),
        ("t,u\n0,1\n1,2\n", {"noise_column": 2, "columns": [1, 2]}, "both"),
        ("t,u\n0,1\n1,2\n", {"noise_column": 0.1}, "name"),
    ],
)
def test_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_pairs_that_may_be_decimal_commas(read):
    assert "decimal comma" in read("1,5\n2,25\n3,5\n").notes[0]
    assert read("1,5\n2,25\n3,5\n", decimal=".").notes == ()
    assert read("# t,u\n1,5\n2,25\n3,5\n").notes == ()


def test_noise_follows_its_rows(read):
    content = "t,a,sd,b\n1,3,0.3,4\n0,1,0.1,2\n2,,,6\n"
    record = read(content, sensors=2, noise_column=["sd", None])
    assert record.columns == ("t", "a", "b")
    np.testing.assert_array_equal(record.noise, [[0.1, NAN], [0.3, NAN], [NAN, NAN]])
    shared = read("t,a,b,sd\n0,1,2,0.1\n1,3,4,0.3\n", noise_column=4)
    assert (shared.noise.tolist(), shared.notes) == ([[0.1, 0.1], [0.3, 0.3]], ())
    assert read(content).noise is None
    assert "marked '%'" in read("t,u,sd\n0,1,2%\n1,2,2%\n", noise_column="sd").notes[0]


@pytest.mark.parametrize(
    ("head", "units"),
    [
        ("t (ms),u", ("ms", "")),
        ("# time (d), head (m)", ("d", "m")),
        ("t,u\nmin,K", ("min", "K")),
        ("timestamp/s,c [mg/L]", ("s", "mg/L")),
        ("time_h,c / mM", ("h", "mM")),
        ("Timestamp,u", ("", "")),
        ("t,u\n\n(min),(K)\n", ("min", "K")),
        ("Time_Hours,u", ("Hours", "")),
        ("Time..min.,u", ("min", "")),
        ("time_secs,u", ("secs", "")),
        ("Time (min) since start,u", ("min", "")),
    ],
)
def test_units_are_kept_and_draw_no_note(read, head, units):
    record = read(f"{head}\n0,2.5\n1700,1.5\n")
    assert (record.units, record.notes) == (units, ())
    assert record.description.endswith(f"t = 0 to 1700 {units[0]}".strip())


@pytest.mark.parametrize("name", ["t", "t (ticks)", "t (nanoseconds)"])
def test_unit_says_what_plain_times_count_in(read, name):
    record = read(f"{name},u\n0,2.5\n1700,1.5\n", unit="ns")
    assert (record.times.tolist(), record.units, record.notes) == ([0, 1700], ("ns", ""), ())
