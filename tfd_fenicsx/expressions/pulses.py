"""The short pulses of a broken line, and the corners that it cannot do without."""

from typing import NamedTuple

import numpy as np

# A pulse is short if its total over its height is at most this share of the run.
_SHORT = 0.1
# A pulse has died down at this share of its height, or else this many widths from its peak.
_FOOT = 1e-3
_WIDTHS = 4
# Beside a pulse that stands alone, a width adds less than this share of its height.
_LEVEL = 0.25


class Pulse(NamedTuple):
    """A rise and a fall, or a fall and a rise. `rise` and `fall` are at half of its height.

    One that does not stand `alone` is the tooth that a jump makes in a slope, a ripple that an end
    of the run cuts off, or growth that lasts until the end.
    """

    start: float
    rise: float
    fall: float
    stop: float
    alone: bool


def find_pulses(times: np.ndarray, values: np.ndarray, least: float) -> list[Pulse]:
    """The short pulses that are higher than `least`. One may be cut off by an end of the run."""
    turns = _turning_points(values, least)
    pulses = []
    span = np.ptp(values)
    for place, peak in enumerate(turns if len(turns) > 1 else ()):
        before = turns[max(place - 1, 0) : place]
        after = turns[place + 1 : place + 2]
        base = min(values[before + after], key=lambda value: abs(value - values[peak]))
        if not (before and after) and abs(values[peak]) <= abs(base):
            continue  # a datum that is switched on, or off
        first = (before or [0])[0]
        last = (after or [values.size - 1])[0]
        heights = (values[first : last + 1] - base) / (values[peak] - base)
        pulse, duration = _measure(times[first : last + 1], heights, peak - first)
        if not (before and after) and abs(values[peak] - base) < span / 2:
            pulse = pulse._replace(alone=False)
        if not after and pulse.stop - pulse.start > _SHORT * times[-1]:
            pulse = pulse._replace(alone=False)
        if duration <= _SHORT * times[-1]:
            pulses.append(pulse)
    return pulses


def _turning_points(values: np.ndarray, least: float) -> list[int]:
    """The places of alternate maxima and minima, each more than `least` from the one before."""
    moving = np.flatnonzero(np.diff(values))
    rising = np.diff(values)[moving] > 0
    candidates = [*moving[1:][rising[1:] != rising[:-1]].tolist(), values.size - 1]
    turns: list[int] = []
    low = high = direction = 0
    for index in candidates:
        low = index if values[index] < values[low] else low
        high = index if values[index] > values[high] else high
        if direction <= 0 and values[index] > values[low] + least:
            turns.append(low)
            high = index
            direction = 1
        elif direction >= 0 and values[index] < values[high] - least:
            turns.append(high)
            low = index
            direction = -1
    return [*turns, high if direction > 0 else low]


def _measure(times: np.ndarray, heights: np.ndarray, peak: int) -> tuple[Pulse, float]:
    """The pulse whose `heights` are 1 at `peak`, and its total."""

    def around(outside: np.ndarray) -> tuple[int, int]:
        places = np.flatnonzero(outside)
        left = places[places < peak]
        right = places[places > peak]
        return int(left.max(initial=0)), int(right.min(initial=times.size - 1))

    rise, fall = times[list(around(heights < 0.5))]
    far = (times < rise - _WIDTHS * (fall - rise)) | (times > fall + _WIDTHS * (fall - rise))
    start, stop = around((heights < _FOOT) | far)
    total = np.trapezoid(heights[start : stop + 1], times[start : stop + 1])
    reach = (fall - rise) * np.array([1, 2])
    beside = np.interp([times[start] - reach, times[stop] + reach], times, heights)
    alone = bool(abs(np.diff(beside)).max() < _LEVEL)
    return Pulse(times[start], rise, fall, times[stop], alone), float(total)


def needed_points(times: np.ndarray, values: np.ndarray, error: float) -> np.ndarray:
    """Points enough for the line through them to stay within `error` of all the others.

    This is Douglas and Peucker's method, on all the segments at once.

    >>> needed_points(np.arange(5.0), np.array([0, 1.01, 2, 1, 0]), 0.1).tolist()
    [0.0, 2.0, 4.0]
    """
    kept = np.zeros(times.size, dtype=bool)
    kept[[0, -1]] = True
    while True:
        off = abs(values - np.interp(times, times[kept], values[kept]))
        if not (off > error).any():
            return times[kept]
        corners = np.flatnonzero(kept)
        segment = np.cumsum(kept) - 1
        share = np.interp(np.arange(times.size), corners, np.arange(corners.size)) - segment
        # Of equal peaks take the middle one, or a periodic table would need a round for each.
        score = np.where(off > error, off * (1 + share * (1 - share)), 0)
        kept |= (score > 0) & (score == np.maximum.reduceat(score, corners)[segment])
