"""Long tables and replicates. All records here are synthetic."""

import datetime
import re
import tomllib

import numpy as np
import pytest

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io.records.source import reading_once

TIMES = [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]
NEAR, FAR = [10.5, 11.5, 12.5, 13.5, 14.5, 15.5], [1.5, 1.6, 1.7, 1.8, 1.9, 2.1]


def values(record):
    return record.times.tolist(), record.readings[:, 0].tolist()


def long(column="sensor", names=("near", "far"), form="together"):
    near = [(t, names[0], u) for t, u in zip(TIMES, NEAR, strict=True)]
    far = [(t + 0.25 * (form == "in turn"), names[1], u) for t, u in zip(TIMES, FAR, strict=True)]
    rows = near + far if form == "stacked" else sorted(near + far, key=lambda row: row[0])
    return f"time,{column},value\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("options", [{}, {"sensors": 1}, {"columns": ["time", "value"]}])
@pytest.mark.parametrize("form", ["together", "in turn", "stacked"])
@pytest.mark.parametrize(
    ("column", "names"),
    [
        ("sensor", ("near", "far")),
        ("Fühler", ("oben links", "unten")),
        ("depth (m)", (0.1, 0.25)),
        ("ch", (1, 2)),
        ("serial", ("007", "1.250")),
        ("", ("1a", "1b")),
    ],
)
def test_a_long_table_is_refused_and_the_offer_reads_it(read, column, names, form, options):
    content = long(column, names, form)
    with pytest.raises(InputError, match="several series") as refusal:
        read(content, **options)
    offer = tomllib.loads(re.search(r"where = \{.*\}", str(refusal.value))[0])
    record = read(content, **offer, **options)
    assert values(record) == (TIMES, NEAR) and record.notes == ()


def test_sensors_at_different_rates(read):
    rows = [(t, "a", 10 + t) if t % 4 else (t, "b", t) for t in range(1, 30)]
    with pytest.raises(InputError, match=r'where = \{ who = "a" \}'):
        read("t,who,u\n" + "".join("{},{},{}\n".format(*row) for row in rows))


def test_a_sensor_that_is_switched_now_and_then(read):
    rows = "".join(f"{t},{'ab'[t // 10 % 2]},{t + 100 * (t // 10 % 2)}\n" for t in range(40))
    with pytest.raises(InputError, match=r'where = \{ probe = "a" \}'):
        read("t,probe,u\n" + rows, columns=["t", "u"])
    assert "readings jump" in read("t,valve,u\n" + rows, columns=["t", "u"]).notes[0]


def test_a_name_that_stands_once_holds_until_the_next(read):
    content = "run,t,u\nA,0,1.5\n,1,2.5\n,2,3.5\nB,0,4.5\n,1,5.5\n,2,6.5\n"
    with pytest.raises(InputError, match=r'where = \{ run = "A" \}'):
        read(content)
    assert values(read(content, where={"run": "B"})) == ([0, 1, 2], [4.5, 5.5, 6.5])


@pytest.mark.parametrize(("name", "rows"), [("Near", 2), ("naer", 1), ("", 2)])
def test_a_mistyped_name_is_noted(read, name, rows):
    record = read(long().replace("near", name, rows), where={"sensor": "near"})
    assert values(record) == (TIMES[rows:], NEAR[rows:])
    assert f"line 2: where leaves out {rows} row" in record.notes[0]


def test_where_comes_before_interval(read):
    content = "who,u\na,1.5\nb,7.5\na,2.5\nb,8.5\n"
    with pytest.raises(InputError, match="several series"):
        read(content, interval=2)
    assert values(read(content, interval=2, where={"who": "b"})) == ([0, 2], [7.5, 8.5])


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("status", ["ok", "low battery"] * 12),
        ("u_flag", list("AABAABBAAAEABAAABABAAABA")),
        ("pump", ["on", "off"] * 12),
        ("phase", ["heating"] * 12 + ["cooling"] * 12),
        ("remark", [""] * 9 + ["door open"] + [""] * 13 + ["end"]),
        ("depth", [1.5] * 9 + [1.6] * 9 + [1.5] * 6),
        ("humidity", [40, 40, 41, 40, 40, 40, 41, 41, 41, 42, 41, 41] * 2),
    ],
)
def test_flags_and_other_readings_are_no_series(read, column, cells, repeats):
    rows = "".join(f"{n // repeats},{n}.5,{cell}\n" for n, cell in enumerate(cells))
    record = read(f"t,u,{column}\n{rows}", columns=["t", "u"])
    assert len(record.times) == 24 and record.notes == ()


WIDE = (
    "t;site;depth;day;u\n"
    + "".join(
        f"{t};{site};{depth};2024-03-0{day};{100 * day + 10 * n + t},5\n"
        for day, site in ((1, "A"), (2, "B"))
        for n, depth in enumerate(("0,10", "2,5"))
        for t in range(3)
    )
).replace("day", "since")


@pytest.mark.parametrize(
    "where",
    [
        {"site": "B", "depth": 0.1},
        {2: "B", "3": "0,10"},
        {"since": datetime.date(2024, 3, 2), "depth": np.float64(0.3 - 0.2)},
    ],
)
def test_every_entry_must_match(read, where):
    assert values(read(WIDE, where=where, sensors=1)) == ([0, 1, 2], [200.5, 201.5, 202.5])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"site": "C"}, 'no row has "C" in column \'site\'.* "A", "B"'),
        ({"site": ["A", 1]}, "no row has 1 in"),
        ({"site": "A", "since": "2024-03-02"}, 'before it leave .* holds "2024-03-01"'),
        ({"site": "A"}, 'where = { site = "A", depth = "0,10" }'),
        ({"site": "A", "depth": 2.5, "t": 1}, "leaves one row"),
        ({"sight": "A"}, "no column 'sight'"),
        ({"site": []}, "must give"),
        ({"site": None}, "must give"),
        ("site", "must give"),
    ],
)
def test_a_bad_where(read, where, message):
    with pytest.raises(InputError, match=message):
        read(WIDE, where=where)


def test_a_list_keeps_runs_as_replicates(read):
    record = read(long("run", (1, 2), "stacked"), where={"run": [1, 2]})
    assert values(record) == ([*np.repeat(TIMES, 2)], [*np.c_[NEAR, FAR].ravel()])
    assert record.notes == () and "where = { run = [1, 2] }" in record.description


def test_records_that_share_a_file_keep_their_own_rows(read):
    content = "t,probe,u\n10:00:00,a,1.5\n10:00:01,b,7.5\n10:00:05,a,2.5\n10:00:09,b,8.5\n"
    with reading_once():
        a, b, again = (read(content, where={"probe": name}) for name in "aba")
        with pytest.raises(InputError, match="several series"):
            read(content)
    assert values(a) == values(again) == ([0, 5], [1.5, 2.5])
    assert values(b) == ([0, 8], [7.5, 8.5]) and str(b.origin) == "10:00:01"


def test_replicates_are_all_kept_in_their_order(read):
    record = read("t,u,sd\n0,3,.1\n0,1,.2\n0,2,.3\n1,5,.4\n1,5,.4\n", noise_column="sd")
    assert values(record) == ([0, 0, 0, 1, 1], [3, 1, 2, 5, 5])
    assert record.noise[:, 0].tolist() == [0.1, 0.2, 0.3, 0.4, 0.4] and record.notes == ()
    assert "5 rows, with replicates, at 2 times" in record.description
    again = read("t,u\n0,3\n1,5\n0,1\n1,4\n")
    assert values(again) == ([0, 0, 1, 1], [3, 1, 5, 4]) and "goes back" in again.notes[0]


@pytest.mark.parametrize(
    ("stamps", "noted"),
    [
        (["10:00"] * 3 + ["11:00"] * 3, False),
        (["10:00"] * 3 + ["10:01"] * 3, True),
        (["00:00", "01:00", "02:00", "02:00", "03:00", "04:00"], True),
    ],
)
def test_stamps_that_a_clock_may_have_repeated_are_noted(read, stamps, noted):
    record = read("t,u\n" + "".join(f"2024-10-27 {s},{n}\n" for n, s in enumerate(stamps)))
    assert len(record.times) == 6 and ["replicates" in n for n in record.notes] == [True] * noted
