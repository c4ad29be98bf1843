"""Several records, and a start time, on one clock."""

import datetime

import numpy as np
import pytest

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io.records.clock import seconds_after

MORNING = ["2024-05-26 10:00:00", "2024-05-26 11:00:00"]
NIGHT = ["23:50:00", "00:30:00"]


@pytest.fixture
def origin(read):
    def origin(stamps, name="time"):
        if not isinstance(stamps, list):
            return stamps
        return read(f"{name};u\n" + "".join(f"{stamp};1.5\n" for stamp in stamps)).origin

    return origin


def test_origin_is_the_earliest_stamp(origin):
    assert origin(MORNING[::-1]).datetime64 == np.datetime64("2024-05-26T10:00")
    assert origin(NIGHT).datetime64 is None
    assert origin(["0", "1"]) is None


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (MORNING, ["27.05.2024 10:00:00.1", "27.05.2024 12:00:00"], 86400.1),
        (MORNING, datetime.datetime(2024, 5, 26, 10, 0, 30), 30),
        (MORNING, datetime.date(2024, 5, 26), -36000),
        (MORNING, datetime.time(9, 59), -60),
        (MORNING, np.datetime64("2024-05-26T10:01"), 60),
        (MORNING, "10:30", 1800),
        (MORNING, ["10:30:00", "12:00:00"], 1800),
        (NIGHT, "00:05:00", 900),
        (NIGHT[::-1], "23:45:00", -300),
        (["05/06/2024 10:00", "05/06/2024 11:00"], "05/06/2024 10:01", 60),
        (["05/06/2024 10:00", "05/06/2024 11:00"], "10:01", 60),
        (["2024-10-27T02:30+02:00", "2024-10-27T02:10+01:00"], "2024-10-27T01:00Z", 1800),
        ([f"{stamp} CEST" for stamp in MORNING], "2024-05-26 10:01 CEST", 60),
        (["1 days 01:00:00", "1 days 02:00:00"], "00:00:00", -90000),
    ],
)
def test_seconds_after(origin, first, second, expected):
    first, second = origin(first), origin(second)
    assert seconds_after(first, second) == expected
    assert seconds_after(second, first) == -expected


def test_zone_in_the_header(origin):
    east, west = (origin(MORNING, f"Date Time, GMT{zone}") for zone in ("+02:00", "-05:00"))
    assert seconds_after(east, west) == 7 * 3600
    assert seconds_after(east, "2024-05-26 10:01") == 60


@pytest.mark.parametrize(
    ("first", "second", "why"),
    [
        (MORNING, "2024-05-26 10:00Z", "only one has a time zone"),
        ([f"{stamp} CST" for stamp in MORNING], "2024-05-26 10:00Z", "offsets"),
        (["05/06/2024 10:00", "05/06/2024 11:00"], "2024-06-05 10:00", "day-first"),
        (["2024-05-26 10:00", "2024-05-28 10:00"], "12:00", "which day"),
        (["00:05:00", "00:10:00"], "23:55:00", "which day"),
        (["10:00:00", "11:00:00"], ["12:00:00", "13:00:00"], "which day"),
        (["01:00:00", "30:00:00"], "2024-05-26", "duration"),
        (["05:09.2", "05:10.2"], "10:05:00", "hours"),
        (MORNING, "noon", "not a date or a time"),
        (MORNING, "", "not a date or a time"),
    ],
)
def test_clocks_that_cannot_be_compared(origin, first, second, why):
    with pytest.raises(InputError, match=why):
        seconds_after(origin(first), origin(second))
