"""Long files, whose regular rows and stamps are split many at a time."""

import datetime

import numpy as np
import pytest

from tfd_fenicsx.errors import InputError

ROWS = 10_000


def test_irregular_rows_among_regular_ones_keep_their_values_and_lines(read):
    lines = ["t,u", *(f"{n}, {2 * n}" for n in range(ROWS))]
    lines[5001], lines[9001] = '5000,"10000"', "9000,18000,checked"
    lines[7000:7000] = ["t,u", "# a pause"]
    record = read("\n".join(lines) + "\n")
    assert np.array_equal(np.c_[record.times, record.readings], np.outer(range(ROWS), [1, 2]))
    places = sorted(note.partition("line ")[2].partition(":")[0] for note in record.notes)
    assert places == ["7001", "7002", "9004"]


def test_a_short_row_is_not_made_up_for_by_a_long_one(read):
    lines = ["t,u,v", *(f"{n},1,2" for n in range(ROWS))]
    lines[6000], lines[6001] = "5999,1,2,3", "6000,1"
    with pytest.raises(InputError, match=r"line 6001: .* has 4 cells"):
        read("\n".join(lines) + "\n")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f+01:00", "%d %b %Y %I:%M:%S.%f %p"]
)
def test_stamps_are_the_times_that_python_wrote(read, form):
    start, step = datetime.datetime(2023, 12, 20, 23), datetime.timedelta(seconds=777.125)
    record = read("t,u\n" + "".join(f"{start + n * step:{form}},{n}\n" for n in range(ROWS)))
    assert record.times == pytest.approx(777.125 * np.arange(ROWS), abs=1e-8, rel=0)


@pytest.mark.parametrize("stamp", ["2024-01-01 00:61:00", "2024-01-01 00:0x:00"])
def test_a_bad_stamp_of_the_usual_width_is_refused(read, stamp):
    stamps = [f"2024-01-01 00:{n:02}:00" for n in range(60)]
    stamps[30] = stamp
    with pytest.raises(InputError, match=r"line 32: .* is not a time"):
        read("t,u\n" + "".join(f"{stamp},1\n" for stamp in stamps))
