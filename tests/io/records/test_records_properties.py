"""What holds for every record."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io.records.read import read_record

FINITE = st.floats(allow_nan=False, allow_infinity=False)
ROWS = st.lists(st.tuples(*[FINITE] * 4), min_size=2, max_size=6, unique_by=lambda row: row[0])
PIECES = [
    *'0123456789,,;\t  \n\n\n.-+eD:"#%/é\f',
    "t",
    "u",
    "nan",
    "2024-01-02",
    "10:30",
    "PM",
    "Z",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("records") / "log.csv"


def table(record):
    return np.column_stack([record.times, record.readings])


@given(ROWS, st.sampled_from(["t,u1,u2,u3", "t,rho,lower,upper"]))
def test_own_files_read_back_bit_for_bit(path, rows, header):
    rows = sorted(rows)
    path.write_text(
        "".join(f"{line}\n" for line in [header, *(",".join(map(repr, r)) for r in rows)])
    )
    record = read_record(path)
    assert table(record).tobytes() == np.array(rows).tobytes()
    assert record.columns == tuple(header.split(","))


@given(
    rows=ROWS,
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    exponent=st.sampled_from("eED"),
    quote=st.sampled_from(["", '"']),
    head=st.sampled_from([[], ["t a b c"], ["Run", "", "t a b c", "s K K K"], ["#t a b c"]]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]),
)
def test_dialect_does_not_matter(path, rows, marks, exponent, quote, head, end, encoding):
    separator, decimal = marks
    spelling = str.maketrans(".e", decimal + exponent)
    lines = [line.replace(" ", separator) for line in head]
    for row in rows:
        lines.append(separator.join(f"{quote}{x:.17e}{quote}".translate(spelling) for x in row))
    path.write_bytes((end.join(lines) + end).encode(encoding))
    unmarked = encoding if encoding.endswith("e") else None
    record = read_record(path, sensors=3, encoding=unmarked)
    np.testing.assert_array_equal(table(record), sorted(rows))


@given(st.lists(st.datetimes(timezones=st.just(datetime.UTC)), min_size=2, max_size=6, unique=True))
def test_stamps_count_from_the_earliest(path, stamps):
    zones = (datetime.timezone(datetime.timedelta(minutes=30 * n)) for n in range(-2, 4))
    stamps = [s.replace(tzinfo=zone) for s, zone in zip(stamps, zones, strict=False)]
    path.write_text("".join(f"{stamp.isoformat()},1.5\n" for stamp in stamps))
    expected = sorted({(stamp - min(stamps)).total_seconds() for stamp in stamps})
    np.testing.assert_allclose(read_record(path).times, expected, rtol=1e-15)


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, 60), st.sampled_from(PIECES)), max_size=8), st.data())
def test_damage_gives_a_record_or_an_input_error(path, edits, data):
    times = data.draw(st.sampled_from(["{}.5", "10:3{}", "2024-01-02 1{}:00"]))
    separator = data.draw(st.sampled_from(",;\t "))
    text = [*"t u\n".replace(" ", separator)]
    for row in range(4):
        text += [*times.format(row), separator, *f"{row}.25\n"]
    for at, piece in edits:
        text[at % len(text)] = piece
    path.write_text("".join(text), encoding="utf-8")
    try:
        record = read_record(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(record.times).all()
        assert (record.times[1:] >= record.times[:-1]).all()
        assert record.readings.shape == (len(record.times), len(record.columns) - 1)


@given(st.integers(0, 5), st.text("0123456789,.xe- ", min_size=1).filter(lambda s: s.strip(", ")))
def test_no_row_is_dropped_silently(path, at, intruder):
    lines = [f"{row}.5,{row}.25" for row in range(5)]
    lines.insert(at, intruder)
    path.write_text("t,u\n" + "\n".join(lines) + "\n")
    try:
        record = read_record(path, sensors=1)
    except InputError as error:
        assert "line" in str(error)
    else:
        units = at == 0 and any(record.units)  # a row of words under the header, such as "e,"
        assert len(record.times) == 6 or record.notes or units
