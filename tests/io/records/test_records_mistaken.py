"""Synthetic files in which one column or line could pass for another."""

import io
import re
import tomllib
import zipfile

import pytest

from tfd_fenicsx.errors import InputError


def values(record):
    return record.times.tolist(), record.readings.T.tolist()


def test_a_counter_is_not_the_time_where_a_unit_says_which_is(read):
    head = "EXPLAIN\nTAG\tCHRONOA\nCURVE\tTABLE\t3\n\tPt\tT\tIm\n\t#\ts\tA\n"
    for sensors in (None, 1):
        record = read(
            head + "\t0\t0\t9.0E-008\n\t1\t30\t1.4E-008\n\t2\t90\t9.3E-009\n", sensors=sensors
        )
        assert values(record) == ([0, 30, 90], [[9e-8, 1.4e-8, 9.3e-9]])
    assert values(read("day,tau (s),u\n1,5,7\n2,6,8\n")) == ([1, 2], [[5, 6], [7, 8]])


@pytest.mark.parametrize("sensors", [None, 1, 2])
def test_a_reading_is_not_the_time_by_default(read, sensors):
    frames = " ,Mean1,Mean2\n1,40.1,200.3\n2,61.7,199.1\n3,75.2,198.6\n4,84.9,198.0\n"
    noisy = "a,b,c\n" + "".join(f"{a},1.5,2.5\n" for a in (3.1, 3.3, 3.0, 3.4, 3.2, 3.5))
    for content in (frames, noisy):
        with pytest.raises(InputError, match=r"which column holds the time.*interval"):
            read(content, sensors=sensors)
    assert values(read(frames, interval=2, columns=[2])) == (
        [0, 2, 4, 6],
        [[40.1, 61.7, 75.2, 84.9]],
    )


def test_a_repeated_second(read):
    rows = zip((1, 2, 4, 4, 5), (5.31, 5.28, 5.25, 5.23, 5.21), strict=True)
    record = read("Date,Time,LEVEL\n" + "".join(f"2020-06-01,10:00:0{s},{u}\n" for s, u in rows))
    assert values(record) == ([0, 1, 3, 3, 4], [[5.31, 5.28, 5.25, 5.23, 5.21]])
    assert "line 5: this stamp" in record.notes[0]


def test_tenths_of_a_second(read):
    rows = (
        "1,2020-05-02,13:00:00,0,92.5\n2,2020-05-02,13:00:01,5,91.6\n3,2020-05-02,13:00:03,0,90.9\n"
    )
    assert values(read(",Date,Time,100 ms,LEVEL\n" + rows)) == ([0, 1.5, 3], [[92.5, 91.6, 90.9]])


def test_settings_are_not_names(read):
    head = (
        "Data file for DataLogger.\n[Channel 1 from data header]\n  Identification  =PRESSURE\n"
        "  Range    =1750.000 cm\n\n\n[Data]\n2\n"
    )
    rows = "2021/07/22 12:00:00.0   1050.200   12.790\n2021/07/22 12:00:30.0   1049.800   12.807\n"
    record = read(head + rows)
    assert values(record) == ([0, 30], [[1050.2, 1049.8], [12.79, 12.807]])
    assert record.columns[1:] == ("column 3", "column 4")
    assert read(head + "Day Clock level warmth\n" + rows).columns[1:] == ("level", "warmth")
    assert read("s a\nrate = 2\n0 1.5\n1 2.5\n").columns == ("s", "a")
    assert read("a\n[degC]\n1.5\n2.5\n3.5\n", interval=1).units == ("", "degC")


@pytest.mark.parametrize(
    "row",
    [
        "03/25/2021 09:10:0{} {}.00C, 19.50C, 19.25C",
        "14:02:0{}.103 -> {}.00,19.50,19.25",
        "[14:02:0{}] {}\t19.5\t19.25",
        "14:02:0{} {},0;19,5;19,25",
        "14:02:0{} {},0 19,5 19,25",
    ],
)
def test_a_stamp_before_cells_with_another_separator(read, row):
    record = read("".join(row.format(2 * n, 20 + n) + "\n" for n in range(3)))
    assert values(record) == ([0, 2, 4], [[20, 21, 22], [19.5] * 3, [19.25] * 3])


def test_two_cells_after_a_stamp_are_not_one_number(read):
    content = "14:02:00.103 -> 21.00,22.00\n14:02:01.103 -> 21.14,22.11\n"
    assert values(read(content)) == ([0, 1], [[21, 21.14], [22, 22.11]])
    assert values(read("14:02:00 21,5\n14:02:01 22,5\n")) == ([0, 1], [[21.5, 22.5]])


def test_a_row_of_formats_is_skipped(read):
    head = "# gauge\nagency_cd\tsite_no\tdatetime\tlevel\tlevel_cd\n5s\t15s\t20d\t14n\t10s\n"
    record = read(head + "".join(f"AB\t0100\t2020-01-05 0{n}:00\t3.{n}\tA\n" for n in range(3)))
    assert values(record) == ([0, 3600, 7200], [[3, 3.1, 3.2]])
    assert "line 3: skipped" in record.notes[0]


def test_true_and_false_are_readings_where_they_are_needed(read):
    assert values(read("t,pump\n0,True\n1,FALSE\n2,true\n")) == ([0, 1, 2], [[1, 0, 1]])
    assert read("t,u,ok\n0,1.5,True\n1,2.5\n2,3.5,False\n").times.tolist() == [0, 1, 2]
    content = "t,u,pump\n0,2.5,True\n1,3.5,False\n"
    assert read(content).columns == read(content, sensors=1).columns == ("t", "u")
    assert values(read(content, sensors=2)) == ([0, 1], [[2.5, 3.5], [1, 0]])


def test_no_offset_is_guessed_for_a_named_zone(read):
    with pytest.raises(InputError, match=r"CEST' needs .* \+hh:mm\.$"):
        read("t,u\n2024-10-27 02:30 CEST,1\n2024-10-27 02:10 CET,2\n")


@pytest.mark.parametrize("member", ["META-INF/manifest.xml", "arr_0.npy", "log.csv"])
def test_other_archives_are_refused(read, member):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(member, "")
    with pytest.raises(InputError, match=r"not a readable workbook.*unpack it"):
        read(data.getvalue())


def offered(read, content, key, **options):
    """The record that is read with the first value that the refusal offers for `key`."""
    with pytest.raises(InputError) as refusal:
        read(content, **options)
    offer = re.search(rf"{key} = (\d+|\[[\d, ]+\]|\{{.*?\}})", str(refusal.value))[0]
    return read(content, **tomllib.loads(offer), **options)


@pytest.mark.parametrize(
    ("head", "unit"), [("hours,t_air,co2", "hours"), ("time,t_in,t_out", ""), ("t_s,t_w,t_b", "s")]
)
def test_a_temperature_named_t_is_a_reading(read, head, unit):
    record = read(f"{head}\n0.5,22.12,640\n1.0,23.00,680\n1.5,23.67,720\n", sensors=2)
    assert values(record) == ([0.5, 1, 1.5], [[22.12, 23, 23.67], [640, 680, 720]])
    assert (record.columns, record.units[0], record.notes) == (tuple(head.split(",")), unit, ())


@pytest.mark.parametrize(
    "content", ["hours,t\n0.5,22.1\n1,23.0\n1.5,23.6\n", "u,hours\n22.1,0.5\n23.0,1\n23.6,1.5\n"]
)
def test_a_time_in_doubt_is_asked_for_with_the_key(read, content):
    assert values(offered(read, content, "columns")) == ([0.5, 1, 1.5], [[22.1, 23, 23.6]])


@pytest.mark.parametrize("options", [{"sensors": 1}, {"columns": ["depth", "temperature"]}])
def test_visits_of_unequal_length_are_several_profiles(read, options):
    content = (
        "profile_id,depth,temperature\n1,1,-4.1\n1,3,-2.2\n2,1,-3.0\n2,3,-1.9\n3,1,-1.2\n"
        "3,3,-1.4\n4,1,0.8\n4,3,-0.7\n5,3,0.1\n6,3,0.9\n"
    )
    record = offered(read, content, "where", axis="x", **options)
    assert values(record) == ([1, 3], [[-4.1, -2.2]])


@pytest.mark.parametrize("sensors", [None, 1])
def test_a_stamp_for_each_run_is_not_the_time(read, sensors):
    content = "timestamp,SampleLabel,Time,signal\n" + "".join(
        f"2024-05-13 10:{7 * run:02}:00,{name},{10 + 150 * n + run / 8},{50 + 10 * run + n}\n"
        for run, name in enumerate(["first", "second", "third"])
        for n in range(4)
    )
    record = offered(read, content, "where", sensors=sensors)
    assert values(record) == ([10, 160, 310, 460], [[50, 51, 52, 53]])


def test_a_finer_clock_beside_coarse_stamps_is_asked_for(read):
    rows = "".join(f"2024-05-13 10:0{n // 3},{20 * n},{n}.5\n" for n in range(9))
    assert offered(read, "stamp,elapsed,u\n" + rows, "columns").times.tolist() == [
        *range(0, 180, 20)
    ]


@pytest.mark.parametrize("separator", ",; \t")
def test_names_as_r_writes_them(read, separator):
    rows = "".join(f'"{n + 1}","2020-05-14 09:1{n}:00",21.{n},70{n}\n' for n in range(3))
    record = read(('"when","temp","gas"\n' + rows).replace(",", separator))
    assert (record.columns, record.notes) == (("when", "temp", "gas"), ())
    assert values(record) == ([0, 60, 120], [[21, 21.1, 21.2], [700, 701, 702]])


def test_padded_sections_before_the_record(read):
    content = (
        "Made,14/05/2020 09:10,,,,\n,,,,,\nCALIBRATION,,,,,\nChannel,Average,Low,High,,\n"
        + "".join(f"Cell {n},1,58.{n},28.{n},,\n" for n in range(3))
        + ",,,,,\n,,,,,\nStamp [DD-MM-YYYY/HH:MM:SS],Phase,Pressure [hPa],Oxygen [mg/L]\n"
        + "".join(f"14/05/2020/09:10:{10 + n},F1,1008.0,8.{40 - n}\n" for n in range(20))
    )
    record = read(content.replace(",", "\t"))
    assert record.times.tolist() == [*range(20)] and record.units == ("s", "hPa", "mg/L")


@pytest.mark.parametrize("times", [("2024-01-13 00:00:00", "2024-01-14 00:00:00"), (0.0, 86400.0)])
@pytest.mark.parametrize("title", ["", "Depths,,\n"])
def test_a_pivot_table_has_numbers_as_names(read, times, title):
    record = read(title + ",0.1,0.5\n{},4.1,6.0\n{},4.3,6.1\n".format(*times))
    assert record.columns[1:] == ("0.1", "0.5")
    assert values(record) == ([0, 86400], [[4.1, 4.3], [6, 6.1]])


@pytest.mark.parametrize(
    "content",
    [
        "// Export\nProbe Type : T-9\nUnit Name : deck box\nField1 : Time\n// Data\n"
        "1\t5000.1\t0.00\t20.1\t1500.1\n2\t5000.9\t0.61\t20.0\t1500.2\n",
        "Field1 : Time\nField2 : Ohms\nField3 : Depth\n1\t5000.1\t0.00\n2\t5000.9\t0.61\n",
        "~VERSION INFORMATION\nVERS. 2.0 : LAS\n~CURVE INFORMATION\nDEPT.M : DEPTH\n"
        "TEMP.DEGC : TEMPERATURE\n~A  DEPT   TEMP\n 1.0  11.21\n 2.0  11.25\n",
    ],
)
def test_a_list_of_settings_names_no_column(read, content):
    record = read(content)
    assert record.times.tolist() == [1, 2]
    assert all(name.startswith("column ") for name in record.columns)


def test_skip_leaves_out_what_stands_before_the_table(read):
    calibration = "1;0.1\n2;0.2\n3;0.3\n"
    record = offered(read, calibration + "t,u\n" + "".join(f"{n},1.5\n" for n in range(9)), "skip")
    assert (record.columns, len(record.times), record.notes) == (("t", "u"), 9, ())
    runs = "t,a\n0,1.5\n1,2.5\n2,3.5\n\nt,b\n0,4.5\n1,5.5\n"
    assert values(offered(read, runs, "skip")) == ([0, 1, 2], [[1.5, 2.5, 3.5]])
    assert values(read(runs, skip=5)) == ([0, 1], [[4.5, 5.5]])
    with pytest.raises(InputError, match="empty after skip = 8"):
        read(runs, skip=8)


@pytest.mark.parametrize(
    "head", ["day,t_min,t_max", "hours,t_h,t_c", "tau,t (°C),u", "Zeitpunkt,t,u"]
)
def test_a_temperature_with_the_name_of_a_time_is_not_the_time(read, head):
    rows = "".join(f"{n + 1},{20 + n % 2}.{n},{30 + n}.5\n" for n in range(8))
    record = offered(read, f"{head}\n{rows}", "columns", sensors=2)
    assert (record.columns, record.times[-1]) == (tuple(head.split(",")), 8)


def test_the_least_temperature_after_stamps_is_a_reading(read):
    rows = "".join(f"2024-03-1{n},{n % 2}.{n},9.5\n" for n in range(8))
    assert read("date,t_min,t_max\n" + rows).columns == ("date", "t_min", "t_max")


@pytest.mark.parametrize("stamp", ["1{}-Mar", "20240305T10000{}", "Tue Mar 5 10:00:0{} 2024"])
def test_a_reading_does_not_take_the_place_of_stamps_in_an_unknown_form(read, stamp):
    content = "Date;u;v\n" + "".join(f"{stamp.format(n)};{n}.5;7.5\n" for n in range(4))
    with pytest.raises(InputError, match="Date' is not a time"):
        read(content, sensors=1)


@pytest.mark.parametrize(
    "times",
    [
        [20240330, 20240331, 20240401],
        [2024033122, 2024033123, 2024040100],
        [100 * hour + minute for hour in range(8, 12) for minute in range(0, 60, 10)],
    ],
)
def test_stamps_that_are_run_together_are_not_plain_numbers(read, times):
    content = "time,u\n" + "".join(f"{time},1.5\n" for time in times)
    with pytest.raises(InputError, match="run together"):
        read(content)
    assert read(content, unit="s").times.tolist() == times


def test_an_offset_after_a_blank_is_no_reading(read):
    record = read("t,u\n2024-10-27 02:30:00 +0200,1.5\n2024-10-27 02:10:00 +0100,2.5\n")
    assert values(record) == ([0, 2400], [[1.5, 2.5]])


@pytest.mark.parametrize(
    ("name", "last"), [("Time (mm:ss)", 1530), ("time [min]", 1530), ("Time (hh:mm)", 91800)]
)
def test_the_name_says_what_a_clock_of_two_parts_counts(read, name, last):
    record = read(f"{name},u\n00:00,1.5\n12:00,2.5\n25:30,3.5\n")
    assert (record.times[-1], record.notes) == (last, ())


def test_a_reading_does_not_take_the_place_of_ranges_of_depth(read):
    with pytest.raises(InputError, match=r"'0-1' .* is not a position"):
        read("Depth,Cl,S\n0-1,0.5,3.5\n1-2,1.0,2.5\n2-3,1.5,2.1\n", axis="x", sensors=1)


def test_two_sensors_that_take_turns_between_tabs_are_not_merged(read):
    content = "t\ta\tb\n0\t1.5\n1\t\t7.5\n2\t1.6\n3\t\t7.6\n"
    with pytest.raises(InputError, match="2 cells where the other rows have 3"):
        read(content)
    assert values(read("t\tu\n1\t\t1.5\n100000000\t2.5\n")) == ([1, 1e8], [[1.5, 2.5]])
