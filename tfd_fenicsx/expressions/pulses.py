"""The pulses of a sampled function of time: short rises and falls that steps could pass over."""

from typing import NamedTuple

import numpy as np

# A pulse is short if its integral over its height is at most this share of the run.
_SHORT = 0.1
# A pulse has died down at this share of its height, or else this many widths from its peak.
_FOOT = 1e-3
_WIDTHS = 4
# A pulse stands alone if the function beside it changes by less than this share of the pulse's
# height over the pulse's width.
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
        is_first = place == 0
        is_last = place == len(turns) - 1
        neighbours = [turns[k] for k in (place - 1, place + 1) if 0 <= k < len(turns)]
        base = min(values[neighbours], key=lambda value: abs(value - values[peak]))
        if (is_first or is_last) and abs(values[peak]) <= abs(base):
            continue  # a datum that is switched on, or off
        rows = slice(0 if is_first else neighbours[0], None if is_last else neighbours[-1] + 1)
        heights = (values[rows] - base) / (values[peak] - base)
        pulse, duration = _measure(times[rows], heights, peak - rows.start)
        ripple = (is_first or is_last) and abs(values[peak] - base) < span / 2
        growth = is_last and pulse.stop - pulse.start > _SHORT * times[-1]
        if duration <= _SHORT * times[-1]:
            pulses.append(pulse._replace(alone=False) if ripple or growth else pulse)
    return pulses


def _turning_points(values: np.ndarray, least: float) -> list[int]:
    """The places of alternate maxima and minima, each more than `least` from the one before."""
    moving = np.flatnonzero(np.diff(values))
    rising = np.diff(values)[moving] > 0
    candidates = [*moving[1:][rising[1:] != rising[:-1]].tolist(), values.size - 1]
    turns: list[int] = []
    low = 0
    high = 0
    direction = 0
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
    """The pulse whose `heights` are 1 at the index `peak`, and the integral of those heights."""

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
