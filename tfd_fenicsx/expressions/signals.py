"""Sample a function of time until nothing can hide between the samples, and find its pulses.

Each box between two samples is split while its middle is off the chord. For a formula it is also
split while interval arithmetic allows a jump, a corner, or values that the samples do not show.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .formula import Tree, evaluate, variables_in
from .intervals import Boxes, Enclosure, enclose

# The first sample, as a share of the run. Data may be singular at t = 0.
EARLIEST = 1e-18
_PIECES = 8  # into which a box is split
# A box is split if its middle is off the chord by this share of the function's variation. The
# share is small, so that a callable's small jumps show.
_OFF_CHORD = 1e-4
# It is also split if its bounds exceed its samples by this share. Bounds are too wide by about a
# box's share of the run, so a smaller value would cost many boxes.
_EXCESS = 3e-3
_ROUNDING = 1e-12
# Bounds that never close, as for `t - t > 0`, must not split boxes for ever.
_MOST_BOXES = 40_000


class SignalSamples(NamedTuple):
    """The sample times of a function, with its jumps and corners.

    `jumps` has a row for each: the last time before it, and the first time after it.
    """

    times: np.ndarray
    jumps: np.ndarray
    corners: np.ndarray


@dataclass(frozen=True)
class Signal:
    """A function of time, and for a formula its bounds between two arrays of times.

    `extremes` gives its least and its greatest value over position and u, at each time.
    """

    extremes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    bounds: Callable[[np.ndarray, np.ndarray], Enclosure] | None = None

    def __call__(self, times: np.ndarray) -> np.ndarray:
        low, high = self.extremes(times)
        return _finite(low) / 2 + _finite(high) / 2

    @classmethod
    def of(cls, tree: Tree, others: Boxes) -> "Signal":
        """A formula, whose variables other than t range over `others`."""
        of_time_alone = variables_in(tree) <= {"t"}

        def bounds(starts: np.ndarray, ends: np.ndarray) -> Enclosure:
            enclosure = enclose(tree, {**others, "t": (starts, ends)})
            # `x < t` flips somewhere at all times, which is no event.
            return enclosure._replace(
                jumps=enclosure.jumps & of_time_alone, bends=enclosure.bends & of_time_alone
            )

        def extremes(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if not of_time_alone:
                return bounds(times, times)[:2]
            values = np.broadcast_to(evaluate(tree, {"t": times}), times.shape)
            return values, values

        return cls(extremes, bounds)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def first_times(end: float, boxes: int) -> np.ndarray:
    """Even boxes, of which the first is cut geometrically: short doses tend to come first."""
    early = np.geomspace(EARLIEST, 1 / boxes, 32, endpoint=False)
    return end * np.r_[early, np.linspace(0, 1, boxes + 1)[1:]]


def mean_of(times: np.ndarray, values: np.ndarray) -> float:
    """The mean of the broken line through these points."""
    return float(np.trapezoid(values, times) / (times[-1] - times[0]))


def sample_adaptively(signal: Signal, times: np.ndarray) -> SignalSamples:
    """Refine the sorted `times`, down to neighbouring floats at each jump and corner."""
    values = signal(times)
    mean = mean_of(times, values)
    variation = mean_of(times, abs(values - mean))
    starts = times[:-1]
    ends = times[1:]
    samples = [times]
    jumps = []
    corners = []
    while starts.size:
        rough, hidden, jumping, bending = _inspect(signal, starts, ends, mean, variation)
        indivisible = ends - starts <= np.spacing(starts)
        jumps.append(np.c_[starts, ends][indivisible & jumping])
        corners.append(ends[indivisible & bending & ~jumping])
        split = (rough | hidden) & ~indivisible
        if split.sum() > _MOST_BOXES:
            split &= rough
        if split.sum() > _MOST_BOXES:
            break
        cuts = np.linspace(starts[split], ends[split], _PIECES + 1, axis=1)
        wide = cuts[:, :-1] < cuts[:, 1:]
        starts = cuts[:, :-1][wide]
        ends = cuts[:, 1:][wide]
        samples.append(starts)
    return SignalSamples(
        np.unique(np.concatenate(samples)), np.concatenate(jumps), np.concatenate(corners)
    )


def _inspect(
    signal: Signal, starts: np.ndarray, ends: np.ndarray, mean: float, variation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which boxes are rough by their samples, may hide something, may jump, and may bend."""
    middles = starts + (ends - starts) / 2
    low, high = (
        _finite(side).reshape(3, -1) for side in signal.extremes(np.r_[starts, middles, ends])
    )
    values = low / 2 + high / 2
    scale = np.maximum(variation, abs(values - mean).max(axis=0))
    # Where the samples have shown nothing so far, the far tail of a pulse is not worth resolving.
    scale = np.maximum(scale, _OFF_CHORD * scale.max())
    noise = _ROUNDING * np.maximum(abs(low), abs(high)).max(axis=0)
    rough = abs(values[1] - (values[0] + values[2]) / 2) > _OFF_CHORD * scale + noise
    if signal.bounds is None:
        return rough, np.zeros_like(rough), rough, np.zeros_like(rough)
    bounds = signal.bounds(starts, ends)
    excess = np.maximum(bounds.high - high.max(axis=0), low.min(axis=0) - bounds.low)
    hidden = (excess > _EXCESS * scale + noise) & np.isfinite(excess)
    # An infinite bound is mostly a loose one, but it says nothing of a box until that is split.
    hidden |= np.isinf(excess) & (np.isinf(excess).sum() < _MOST_BOXES / _PIECES**2)
    return rough, hidden | bounds.jumps | bounds.bends, rough | bounds.jumps, bounds.bends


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
        previous_turn = turns[max(place - 1, 0) : place]
        next_turn = turns[place + 1 : place + 2]
        base = min(values[previous_turn + next_turn], key=lambda value: abs(value - values[peak]))
        if not (previous_turn and next_turn) and abs(values[peak]) <= abs(base):
            continue  # a datum that is switched on, or off
        first = (previous_turn or [0])[0]
        last = (next_turn or [values.size - 1])[0]
        heights = (values[first : last + 1] - base) / (values[peak] - base)
        pulse, duration = _measure(times[first : last + 1], heights, peak - first)
        if not (previous_turn and next_turn) and abs(values[peak] - base) < span / 2:
            pulse = pulse._replace(alone=False)
        if not next_turn and pulse.stop - pulse.start > _SHORT * times[-1]:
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
