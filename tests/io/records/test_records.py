"""Records as users have them: each is read right, noted, or refused with a way out."""

import datetime
import os
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io import text
from tfd_fenicsx.io.records import formats
from tfd_fenicsx.io.records import rows as record_rows
from tfd_fenicsx.io.records.read import read_record

from support import python

TIMES, READINGS = [0, 0.5, 1], [[2.5], [-1.25], [1500]]
CLEAN = "t,u\n0,2.5\n0.5,-1.25\n1,1500\n"


def series(*times):
    return "time;u\n" + "".join(f"{time};{row}.5\n" for row, time in enumerate(times))


def test_any_kind_of_path_names_a_file(tmp_path):
    (tmp_path / "log.csv").write_text(CLEAN)
    (entry,) = os.scandir(tmp_path)
    assert read_record(entry).times.tolist() == TIMES


def test_clean_file(read):
    record = pickle.loads(pickle.dumps(read(CLEAN)))
    assert (record.times.tolist(), record.readings.tolist()) == (TIMES, READINGS)
    assert (record.columns, record.notes) == (("t", "u"), ())
    assert record.description.endswith("log.csv: columns 't', 'u'; 3 rows; t = 0 to 1")


@pytest.mark.parametrize(
    ("content", "name", "note"),
    [
        ("0 2.5\n0.5 -1.25\n1 1500", "column 2", None),
        ("0,0 2,5\n0,5 -1,25\n1,0 1500\n", "column 2", None),
        ("t;u;\n0;2,5;\n;;\n0,5;-1,25\n\n1;1500;\n", "u", None),
        ('"t", "u"\n"0","2,5"\n"0,5","-1,25"\n"1","1500"\n', "u", None),
        ("t\tu\n0\t\t2.5\n0.5\t-1.25\n1\t\t1500\n", "u", None),
        (" 0.0D+00  0.25D+01\n 5.0d-01 -1.25D+00\n 1.0D+00  0.15+004\n", "column 2", None),
        ("% Model: a.mph\n% Time (s)   u (K)\n0  2.5\n0.5  \u22121.25\n1  1500\n", "u (K)", None),
        ("# made by hand\n# t u\n0 2.5\n0.5 -1.25\n1 1500\n", "u", None),
        ("t,u\ns,K\n" + CLEAN[4:], "u", None),
        ("t,rho,lower,upper\n0,2.5,0,9\n0.5,-1.25,-2,9\n1,1500,0,2000\n", "rho", None),
        ("t,0.25\n" + CLEAN[4:], "0.25", None),
        ("t,u\n0 sec,2.5\n0.5 sec,-1.25\n1 sec,1500\n", "u", None),
        ("t,u\n0,2.5 V\n0.5,-1.25 V\n1,1500 V\n", "u", "unit 'V'"),
        ("Run 7\nOperator,Jo\nInterval,0.5\n\n" + CLEAN, "u", "'Run 7' and 2 more"),
        ("sep=;\nt;u\n0;2,5\n0,5;-1,25\n1;1500\n", "u", "sep=;"),
        ("t;u\n0;2,5\n0,5;-1,25\n1;1.500,0\n", "u", "thousands"),
        ('t,u\n0,2.5\n0.5,-1.25\n1,"1,500"\n', "u", "thousands"),
        ("t;u\n0;2,5\n0,5;-1,25\n1;1\u202f500\n", "u", "thousands"),
        ('t,"u\n(K)"\n' + CLEAN[4:], "u (K)", "runs on"),
        (",t,u\n0,0,2.5\n1,0.5,-1.25\n2,1,1500\n", "u", None),
        ('"t" "u"\n"1" 0 2.5\n"2" 0.5 -1.25\n"3" 1 1500\n', "u", None),
        ("No.,x,u\n1,0,2.5\n2,0.5,-1.25\n3,1,1500\n", "u", "left out"),
        ("0,1\n0.0,2.5\n0.5,-1.25\n1.0,1500.0\n", "column 2", "'0,1'"),
        ("id,t,u,state\nA,0,2.5,ok\nA,0.5,-1.25,\nA,1,1500,ok\n", "u", "left out"),
        ("u,t\n2.5,0\n-1.25,0.5\n1500,1\n", "u", "as the time"),
        ("t,u\n1,1500\n0,2.5\n0.5,-1.25\n", "u", "line 3: time goes back"),
        (CLEAN + "1,1500\n", "u", "line 5: merged 1"),
        (CLEAN + "Mean,500.4\n3 rows\n", "u", "line 5: skipped a footer"),
        (CLEAN + "1.", "u", "line 5: skipped a footer"),
        ("t,u\n0,2.5\n#0.2,9\n0.5,-1.25\n1,1500\n", "u", "line 3: skipped comments"),
        ("t,u\n0,2.5\nt,u\n0.5,-1.25\n1,1500\n", "u", "repeated header"),
        ("t,u\n0,2.5,door open\n0.5,-1.25\n1,1500\n", "u", "door open"),
        ("t,u\n0,2.5e+00\n0.5,-1.25e+00\n1,1.5e+03\n1.5,1.7", "u", "incomplete row"),
        ("t,u\n0,2.5000\n0.5,-1.250\n1,1500", "u", "no line end"),
        (CLEAN.replace("u", "°C").encode("cp1252"), "°C", "Windows-1252"),
    ],
)
def test_same_as_clean(read, content, name, note):
    record = read(content, sensors=1)
    assert (record.times.tolist(), record.readings.tolist()) == (TIMES, READINGS)
    assert record.columns[1] == name
    assert note in " ".join(record.notes) if note else not record.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("t,u\n0,1\n", "at least two"),
        ("t,u\n0,1\n0,1\n", "at least two"),
        ("t,u\n0,1\n1,oops\n2,3\n", "line 3: 'oops'"),
        ("t,u\n0,oops\n1,2\n2,3\n", "line 2: 'oops'"),
        ("t,u\nO.0,1\n1,2\n2,3\n", "line 2: 'O.0'"),
        ("t,u\n0,1\n1,2\n2,oops\n", "line 4: 'oops'"),
        ("t,u\n0,1\n1\n2,3\n", "line 3: '1' has 1 cell where"),
        ("t,u\n0,1\n1,22,3\n3,4\n", "line 3: .* has 3 cells"),
        ("t,u\n0,1\n1,inf\n2,3\n", "line 3: .*finite"),
        ("t,u\n0,1\n1,1e999\n2,3\n", "line 3: .*finite"),
        ("t,u\n0,1\n1,1_0\n2,3\n", "line 3: '1_0'"),
        ("t,u\n0,1\n,2\n2,3\n", "line 3: no time"),
        ("t,u\n0,1 V\n1,2 mV\n2,3 V\n", "one unit"),
        ("t,no,u\n0,1,(2.5)\n1,2,(3.5)\n", r"holds text, such as '\(2.5\)'"),
        ("t,u\n0,1\n0,2\n", "two different times"),
        ("t,a,b\n0,1,2\n1,2,3\n", r"columns = \[1, 2\]"),
        ("0,0.0,5\n1,0.1,6\n2,0.2,7\n", "columns = "),
        ("t,u\n0,0,2,5\n0,5,1,25\n", "line 1: .*semicolons"),
        ("t\tu\n0\t1,234\n1\t2,345\n", "line 2: .*decimal = "),
        ("t;u\n0;998\n1;1.002\n", "line 3: .*decimal = "),
        ("t;u\n0,5;1.5\n1,5;2,5\n", "line 2: '1.5'"),
        ("t;u\n0.5;1,234\n1.5;2,345\n", "line 2: .*decimal = "),
        ("0,1\n1,2\n2,3\n3;4\n4;5\n5;6\n", "line 1: .*do not fit"),
        (series("20240101100059", "20240101100100"), "run together"),
        (series("01/02/2024 23:00", "02/02/2024 01:00"), "line 2: .*dates = "),
        (series("2024-02-28", "2024-02-30"), "line 3: .*not a date"),
        (series("2024-02-28 10:00Z", "2024-02-28 11:00"), "line 3: .*time zone"),
        (series("2024-10-27 02:30 CEST", "2024-10-27 02:10 CET"), "offset"),
        (series(*(f"2024-10-27 02:{m}" for m in (35, 45, 55, "05", 15))), "line 5: .*back an hour"),
        (series("12:57", "12:58", "12:59", "01:00"), "AM and PM"),
        (series("23:59:00", "00:01:00", "23:58:00", "00:02:00"), "Add dates"),
        (series("10:00:00", "10:61:00"), "line 3: .*not a time"),
        (series("24:59", "25:00"), "hours or minutes"),
        (b"t,u\n0,1\n1,2\n" + bytes(100), "line 4: binary"),
        (CLEAN.encode("utf-16")[:-1], "Save it as UTF-8"),
        (CLEAN.encode("utf-16-le"), 'encoding = "utf-16-le"'),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
        (b"\xd0\xcf\x11\xe0", "save it as"),
    ],
)
def test_refused(read, content, message):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read(content, sensors=1)


@pytest.mark.parametrize(
    ("content", "times"),
    [
        (series("2024-02-28T23:59:59.9", "2024-02-29T00:00:00"), [0, 0.1]),
        (series("2024-10-27T02:30:00+02:00", "2024-10-27T02:10:00+01:00"), [0, 2400]),
        (series("2024-01-01T10:00Z", "2024-01-01T06:31-0330"), [0, 60]),
        (series("31.01.2024 23:59:59,5", "01.02.2024 00:00:01,0"), [0, 1.5]),
        (series("1/2/24 11:59 AM", "1/2/24 12:01 PM"), [0, 120]),
        (series("31-Jan-2024 23:00:00", "01-Feb-2024"), [0, 3600]),
        (series("0 days 23:00:00", "1 days 01:00:00"), [0, 7200]),
        (series("23:59:58", "23:59:59", "00:00:01"), [0, 1, 3]),
        (series("00:00:01", "23:59:59", "23:59:58"), [0, 1, 3]),
        (series("20:00:00", "1 day, 6:00:00"), [0, 36000]),
        (series("14-02-2003", "26-02-2003", "14-03-2003"), [0, 12 * 86400, 28 * 86400]),
        (series("1/2/24 11:59\u202fAM", "1/2/24 1:01\u202fpm"), [0, 3720]),
        (series("01:00:00", "30:00:00"), [0, 104400]),
        (series("59:59.5", "00:00.5"), [0, 1]),
        ("Date,Time,u\n2024-01-01,23:59:00,1\n2024-01-02,00:01:00,2\n", [0, 120]),
        ("when u\n2024-01-01 11:59:00 1\n2024-01-01 12:01:00 2\n", [0, 120]),
        ("2024-01-01 11:59:00 PM 1\n2024-01-02 12:01:00 AM 2\n", [0, 120]),
        ("2024-01-01 11:59:00,15\n2024-01-01 12:01:00,16\n", [0, 120]),
        ("TIMESTAMP,RECORD,u\nTS,RN,V\n,,Avg\n10:00:00,7,1\n10:00:05,8,2\n", [0, 5]),
    ],
)
def test_stamps(read, content, times):
    assert read(content, sensors=1).times.tolist() == times


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (series("23:59:59", "00:00:01"), "midnight"),
        (series("10:00", "10:01"), "hours and minutes"),
        (series(*(f"2024-03-31 0{t}" for t in ("1:40", "1:50", "3:00", "3:10"))), "skips an hour"),
        ("t;u\n0;20,125\n1;20,250\n", "as the decimal mark"),
        ("t,u\n0,1\n1,-9999\n", "error code"),
        ("x0,1.5\n1,2.5\n2,3.5\n", "names of the columns"),
        ("t,u\n45355.5,1\n45355.75,2\n", "Are they days"),
        ("t,u2,u1\n0,1,2\n1,2,3\n", "in the order"),
        ("0,0.0,5\n1,0.1,6\n2,0.2,7\n", "as the time"),
    ],
)
def test_assumptions_are_noted(read, content, note):
    assert note in " ".join(read(content).notes)


def test_a_count_that_passes_a_thousand_beside_decimals(read):
    assert read('t,u\n0.5,998\n1.5,"1,002"\n').readings.tolist() == [[998], [1002]]


def test_missing_readings(read):
    record = read("t,a,b\n0,,1\n1,NaN,#N/A\n2,3,NA\n2,,4\n")
    np.testing.assert_array_equal(record.readings, [[np.nan, 1], [np.nan, np.nan], [3, 4]])
    assert "lines 2 to 3: columns 'a', 'b' each miss up to 2 readings." in record.notes[0]
    assert len(record.notes) == 2  # and the merged row, whose empty cells are no gap


def test_options(read):
    wide = "n,Time (s),probe 1,probe 2\n1,5,1,2\n2,6,3,4\n"
    record = read(wide, columns=["time(s)", 4, "probe 1"])
    assert (record.times.tolist(), record.readings.tolist()) == ([5, 6], [[2, 1], [4, 3]])
    assert record.columns == ("Time (s)", "probe 2", "probe 1")
    for decimal, value in ((",", 1.234), (".", 1234)):
        assert read("0\t1,234\n1\t2,345\n", decimal=decimal).readings[0, 0] == value
    for dates, days in (("day-first", 1), ("month-first", 31)):
        assert read(series("01/02/2024", "02/02/2024"), dates=dates).times[1] == days * 86400
    assert read(CLEAN.replace("u", "Ж").encode("cp1251"), encoding="cp1251").columns[1] == "Ж"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["t", "uu"]}, "Did you mean 'u'"),
        ({"columns": [0, 1]}, "start at 1"),
        ({"columns": [1, "t"]}, "twice"),
        ({"columns": [1, 2], "sensors": 2}, "then 2 sensor"),
        ({"columns": "tu"}, "must list"),
        ({"decimal": ";"}, "decimal cannot"),
        ({"dates": "dayfirst"}, "day-first"),
        ({"encoding": "klingon"}, "unknown"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        ["0", "0,5", 1],
        [datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=t) for t in TIMES],
        [datetime.time(9, 0, 0), datetime.time(9, 0, 0, 500000), datetime.time(9, 0, 1)],
        [datetime.timedelta(seconds=86399.5 + t) for t in TIMES],
    ],
)
def test_workbook(tmp_path, times):
    rows = [["Run"], [], [None, "t", "u"], *([None, t, 1.234] for t in times)]
    record = read_record(workbook(tmp_path, data=rows), sensors=1)
    assert (record.times.tolist(), record.readings.tolist()) == (TIMES, [[1.234]] * 3)
    assert record.columns == ("t", "u")


def test_sheets(tmp_path):
    path = workbook(tmp_path, a=[[0, 1], [1, 2]], b=[[0, 3], [1, 4]], c=[["0;5"], ["1;6"]])
    with pytest.raises(InputError, match=r"'a', 'b'.*sheet = "):
        read_record(path)
    with pytest.raises(InputError, match="Did you mean 'b'"):
        read_record(path, sheet="bb")
    assert read_record(path, sheet="b").readings.tolist() == [[3], [4]]
    assert read_record(path, sheet="c").readings.tolist() == [[5], [6]]


def test_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="characters in a line"):
        read("1," * 60_000)
    with pytest.raises(InputError, match="2,000 columns"):
        read(("1," * 3000 + "\n") * 2)
    monkeypatch.setattr(record_rows, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read(CLEAN)
    monkeypatch.setattr(formats, "MAX_UNPACKED", 10**5)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(10**6))
    with pytest.raises(InputError, match="unpacked"):
        read_record(tmp_path / "bomb.xlsx")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_record(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "no such file"), (".", "folder"), ("pipe", "pipe")]
)
def test_not_a_file(tmp_path, name, message):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=message):
        text.read_text(tmp_path / name)


def test_text_from_notepad(tmp_path):
    (tmp_path / "case.toml").write_bytes('a = "é"\r\nb = 1\r\n'.encode("utf-8-sig"))
    assert text.read_text(tmp_path / "case.toml") == 'a = "é"\nb = 1\n'


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize(
    "content", ['encoding = "cp1252"  # °C\n', "²³°±\n", "1,2\n" * 5000 + "µ"], ids=range(3)
)
def test_the_bytes_alone_decide_the_encoding(content, encoding):
    assert text.decode(content.encode(encoding), "log") == (content, encoding == "cp1252")


def test_csv_loads_no_heavy_library(tmp_path):
    (tmp_path / "log.csv").write_text(series("14-02-2003 10:00", "26-02-2003 10:00"))
    script = (
        "import sys; from tfd_fenicsx.io.records.read import read_record; read_record('log.csv');"
        "print({'python_calamine', 'pandas', 'scipy'} & set(sys.modules))"
    )
    assert python("-c", script, cwd=tmp_path).stdout.strip() == "set()"
