"""The habits of particular loggers and programs."""

import pytest

from tfd_fenicsx.errors import InputError

from support import SHARED, needs_shared


def values(record):
    return record.times.tolist(), record.readings.T.tolist()


YEAR_FIRST = '"#";"Date Time";"Temp, C"\n1;24.05.06 23:00:00;20.5\n2;24.05.07 00:30:00;20.2\n'


def test_year_first(read):
    record = read(YEAR_FIRST, dates="year-first")
    assert record.times.tolist() == [0, 5400]
    assert str(record.origin.datetime64).startswith("2024-05-06T23")
    assert read("24-May-06,1.5\n24-May-07,2.5\n", dates="year-first").times[1] == 86400
    for content in (YEAR_FIRST, "99/05/06,1.5\n99/05/07,2.5\n", "24-May-06,1.5\n24-May-07,2.5\n"):
        with pytest.raises(InputError, match='dates = "year-first"'):
            read(content)


def test_year_last_is_taken_where_year_first_would_stretch_the_record(read):
    record = read("24.05.24 23:00;1.5\n25.05.24 00:30;2.5\n")
    assert record.times[1] == 5400
    assert "year-first" in record.notes[0]
    assert read("05/24/24 23:00;1.5\n05/25/24 00:30;2.5\n").notes == ()


@pytest.mark.parametrize(
    ("content", "times"),
    [
        (
            "u,Date,Time,Fractional Seconds\n3,5/26/24,10:00:02,.05\n2,5/26/24,10:00:03,.95",
            [0, 1.9],
        ),
        ("Date,Time,ms,u\n2024/05/26,10:00:02,0,3\n2024/05/26,10:00:03,500,2", [0, 1.5]),
        ("Date,site,Time,u,ms\n2024/05/26,A,23:59:59,3,0\n2024/05/27,A,00:00:00,2,500", [0, 1.5]),
        ("Time,msec,u\n10:00:02 PM,5,3\n10:00:02 PM,50,2", [0, 0.045]),
        ("Time;subseconds;u\n10:00:02;0;3\n10:00:03;0,25;2", [0, 1.25]),
        ("secs,nsecs,u\n7,0,3\n7,250000000,2", [7, 7.25]),
        ("Time,u\n10:00:02:000,3\n10:00:02:250,2", [0, 0.25]),
        ("Time,millis,u\n10:00:02,900,3\n10:00:03,1900,2", [0, 1]),
        ("Time,ms,u\n10:00:02.1,100,3\n10:00:03.2,200,2", [0, 1.1]),
    ],
)
def test_fractions_of_a_second(read, content, times):
    assert values(read(content + "\n")) == (times, [[3, 2]])


def test_a_sensor_is_no_fraction_of_a_second(read):
    rows = "\n10:00:02,300\n10:00:03,200\n"
    assert values(read("Time,mS" + rows)) == ([0, 1], [[300, 200]])
    assert values(read("Time,ms" + rows, columns=[1, 2])) == ([0, 1], [[300, 200]])


def test_counter_that_repeats(read):
    head = '"TOA5","site"\n"TIMESTAMP","RECORD","Conc"\n"TS","RN","mg/L"\n"","","Smp"\n'
    rows = "".join(f'"2024-05-06 10:0{n}:00",{max(n - 1, 0)},{n}.5\n' for n in range(4))
    record = read(head + rows)
    assert (record.columns, record.units) == (("TIMESTAMP", "Conc"), ("s", "mg/L"))


@pytest.mark.parametrize("event", ["", "Logged"])
def test_event_columns(read, event):
    content = (
        '"#","Date Time, GMT+02:00","Conc, mg/L (LGR S/N: 1, SEN S/N: 1)","Stopped (LGR S/N: 1)"\n'
        f"1,05/26/24 11:30:00 AM,3.5,\n2,05/26/24 12:00:00 PM,2.5,{event}\n"
    )
    record = read(content)
    assert (values(record), record.units) == (([0, 1800], [[3.5, 2.5]]), ("s", "mg/L"))
    with pytest.raises(InputError, match=r"1 column.* for 2 sensor"):
        read(content, sensors=2)


def test_empty_column_is_a_dead_sensor_unless_it_is_for_remarks(read):
    content = "t,a,b,Comment\n0,,1.5,\n1,,2.5,\n"
    assert read(content).columns == read(content, sensors=2).columns == ("t", "a", "b")


def lvm(*segments, mark=".", separator="\t"):
    head = f"LabVIEW Measurement|\nDecimal_Separator|{mark}\nTime|09:00:00\n***End_of_Header***|\n"
    return (head + "".join(segments)).replace(".", mark).replace("|", separator)


def segment(rows, names="X_Value|Probe", clock="10:00:00.5", steps="0.500000", samples=3):
    return (
        f"|\nChannels|1|\nSamples|{samples}|\nDate|2024/05/06|\nTime|{clock}|\nY_Unit_Label|V|\n"
        f"X0|0.0E+0|0.0E+0|0.0E+0\nDelta_X|{steps}|\n***End_of_Header***||\n{names}|Comment\n"
        + rows.replace(" ", "\n")
        + "\n"
    )


@pytest.mark.parametrize(("mark", "separator"), [".\t", ",\t", ".,"])
@pytest.mark.parametrize(
    ("segments", "note"),
    [
        ([segment("0.000|3.000 0.500|2.500|open 1.000|2.100")], None),
        ([segment("|3.0 |2.5 |2.1")], None),
        ([segment("|3.0 |2.5 |2.1", samples=1)], "one at a time"),
        ([segment("0|3.0 0.5|2.5"), segment("1.0|2.1")], None),
        ([segment("|3.0 |2.5"), segment("|2.1", clock="10:00:01.5")], "start again"),
        (["***Start_Special***\n7|8\n***End_Special***\n", segment("|3.0 |2.5 |2.1")], None),
    ],
)
def test_labview(read, segments, note, mark, separator):
    record = read(lvm(*segments, mark=mark, separator=separator))
    assert values(record) == ([0, 0.5, 1], [[3, 2.5, 2.1]])
    assert (record.columns[1], record.units) == ("Probe", ("s", "V"))
    assert note in record.notes[0] if note else not record.notes


def test_labview_with_a_time_column_per_channel(read):
    names = "X_Value|a|X_Value|b"
    record = read(lvm(segment("0|3|0|7 0.5|2.5|0.5|8", names)), sensors=2)
    assert (values(record), record.notes) == (([0, 0.5], [[3, 2.5], [7, 8]]), ())
    uneven = lvm(segment("0|3|0|7 0.5|2.5|2|8 1|2.1", names))
    with pytest.raises(InputError, match=r"own times.*columns = \[3, 4\]"):
        read(uneven)
    assert values(read(uneven, columns=[3, 4])) == ([0, 2], [[7, 8]])


def test_labview_channels_at_different_rates(read):
    content = lvm(segment("|3|7 |2.5|8", "X_Value|a|b", steps="0.5|2"))
    with pytest.raises(InputError, match="no common X0 and Delta_X"):
        read(content)
    assert values(read(content, columns=["b"], interval=2)) == ([0, 2], [[7, 8]])


@pytest.mark.parametrize("names", ["t,a,t,b", "t1,a,t2,b", "Time,a,Time.1,b"])
def test_series_side_by_side(read, names):
    content = f"{names}\n0,1.5,0,3.5\n1,2.5,2,4.5\n"
    with pytest.raises(InputError, match=r"line 3: .*own times"):
        read(content)
    assert "own times" in read(content, columns=[1, 4]).notes[0]


WELLS = "Well,Filter,Start,Top\nW1,001,01-01-2003,-15\n"
LEVELS = (
    "Well,Filter,Date,Level\nW1,001,14-02-2003,49\nW1,001,26-02-2003,56\nW1,001,14-03-2003,52\n"
)


@pytest.mark.parametrize(
    "tables", [(WELLS, LEVELS), (LEVELS, WELLS), ("x;y\n1;2\n", "Levels\n" + LEVELS, WELLS)]
)
def test_the_larger_table_is_read(read, tables):
    record = read("\n".join(tables), columns=[3, 4])
    assert values(record) == ([0, 12 * 86400, 28 * 86400], [[49, 56, 52]])
    assert "longest series" in record.notes[0]


def test_tables_of_like_size(read):
    content = "t,a\n0,1.5\n1,2.5\n2,3.5\n\nt,b\n0,4.5\n1,5.5\n"
    with pytest.raises(InputError, match="line 6: a second table"):
        read(content)
    assert values(read(content, columns=["t", "b"])) == ([0, 1], [[4.5, 5.5]])
    assert len(read("t,a\n0,1.5\n1,2.5\n\nt,a\n2,4.5\n3,5.5\n").times) == 4
    assert len(read("t,a,b\n0,1,2\n1,2,3\n\nof,a,b\nmin,1,2\nmax,2,3\nsum,3,5\n").times) == 2


@needs_shared
@pytest.mark.parametrize(
    ("name", "rows", "unit"),
    [
        ("dalem/dalem_p30.txt", 14, "d"),
        ("ploemeur/grf_ds3.dat", 50, ""),
        ("frap/recovery.csv", 2681, "ms"),
    ],
)
def test_real_experiments_draw_no_note(read, name, rows, unit):
    record = read((SHARED / "experiments" / name).read_bytes(), sensors=1)
    assert (len(record.times), record.units[0], record.notes) == (rows, unit, ())
