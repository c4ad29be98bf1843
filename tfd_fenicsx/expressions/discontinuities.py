"""The jumps, corners and pulses in time of a datum or a potential.

The function is sampled until nothing can hide between the samples. Each box between two samples is
split while its middle is off the chord. For each term of a formula it is also split while interval
arithmetic allows a jump, a corner, or values that the samples do not show. A table is sampled at
its rows. A callable has no bounds: what it does between two of 8192 even samples may go unseen.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .coefficient import Coefficient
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
# The number of even boxes with which a search starts.
_FORMULA_BOXES = 512
_CALLABLE_BOXES = 4096
# A callable of position is called once for each time.
_FIELD_BOXES = 256
# Times that differ by less than this, relatively, differ by rounding alone.
SAME_TIME = 1e-14
# A pulse stands out by this share of the function's range, and by this many times a table's noise.
_FAINTEST = 1e-6
_ABOVE_NOISE = 12
# A table with fewer rows was written by hand, and has no noise.
_NOISY_FROM = 50
# Uniform steps may miss this share of a pulse's integral.
PULSE_ERROR = 0.01
# The search for missed pulses stops at this many, since the warning names only one.
_MOST_MISSED = 20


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


def _find_pulses(times: np.ndarray, values: np.ndarray, least: float) -> list[Pulse]:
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


@dataclass(frozen=True)
class Signal:
    """A function of time, and for a formula its `bounds` between two arrays of times.

    `extremes` gives its least and its greatest value over position and u, at each time.
    """

    extremes: Callable[[np.ndarray], Sequence[np.ndarray]]
    bounds: Callable[[np.ndarray, np.ndarray], Enclosure] | None = None

    def __call__(self, times: np.ndarray) -> np.ndarray:
        low, high = map(_finite, self.extremes(times))
        return low / 2 + high / 2

    @classmethod
    def of_formula(cls, tree: Tree, others: Boxes) -> "Signal":
        """A formula, whose variables other than t range over `others`."""
        of_time_alone = variables_in(tree) <= {"t"}

        def bounds(starts: np.ndarray, ends: np.ndarray) -> Enclosure:
            enclosure = enclose(tree, {**others, "t": (starts, ends)})
            # `x < t` flips somewhere at all times, which is no event.
            return enclosure if of_time_alone else Enclosure(enclosure.low, enclosure.high)

        def extremes(times: np.ndarray) -> Sequence[np.ndarray]:
            if of_time_alone:
                return [np.broadcast_to(evaluate(tree, {"t": times}), times.shape)] * 2
            return bounds(times, times)[:2]

        return cls(extremes, bounds)

    @classmethod
    def of_callable(cls, given: Coefficient, points: np.ndarray) -> "Signal":
        """A callable's mean over `points`, with u from 0 to 1 among them."""
        u = np.linspace(0, 1, points.shape[1] + 1)[1:]

        def at(time: float) -> float:
            try:
                return float(given(x=points, t=time, u=u).mean())
            except InputError:  # the solve reports it, if it ever asks for this place and time
                return np.nan

        def extremes(times: np.ndarray) -> Sequence[np.ndarray]:
            with suppress(InputError):
                if given.uniform and times.all():
                    return [given(t=times)] * 2
            distinct, places = np.unique(times, return_inverse=True)
            return [np.array([at(time) for time in distinct.tolist()])[places]] * 2

        return cls(extremes)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def mean_of(times: np.ndarray, values: np.ndarray) -> float:
    """The mean of the broken line through these points."""
    return float(np.trapezoid(values, times) / (times[-1] - times[0]))


@dataclass(frozen=True, eq=False)
class Events:
    """What a function does from t = 0 to the end of a run.

    Attributes:
        signal: the function; if it depends on position or u too, a mean over those.
        times: samples between which it is nearly linear. The first is just after 0.
        jumps: a row for each, with the last time before it and the first time after it.
        corners: those of `abs`, `min` and `max`.
        rows: the times at which it passes a row of a table.
        parts: the terms of its sum, whose pulses may be too faint to show in the whole.
    """

    name: str
    signal: Signal
    times: np.ndarray
    jumps: np.ndarray
    corners: np.ndarray
    rows: np.ndarray
    parts: tuple[Signal, ...] = ()

    @cached_property
    def values(self) -> np.ndarray:
        return self.signal(self.times)

    @cached_property
    def pulses(self) -> list[Pulse]:
        return self._pulses(self.signal)

    def _pulses(self, signal: Signal) -> list[Pulse]:
        values = signal(self.times)
        least = _FAINTEST * np.ptp(values) + SAME_TIME * abs(values).max()
        if self.rows.size >= _NOISY_FROM:
            noise = np.median(abs(np.diff(signal(self.rows), 2))) / 2
            least += _ABOVE_NOISE * noise
        # A singularity at t = 0 is still falling at the earliest times, and is no pulse.
        singular = abs(values[1] - values[0]) > _FAINTEST * np.ptp(values)
        pulses = _find_pulses(self.times, values, least)
        return [pulse for pulse in pulses if not (singular and pulse.rise == self.times[0])]

    @cached_property
    def pulse_points(self) -> np.ndarray:
        """The feet and flanks of each pulse. A step that ends on them cannot pass it unseen."""
        pulses = [*self.pulses, *(pulse for part in self.parts for pulse in self._pulses(part))]
        return np.unique([pulse[:4] for pulse in pulses])

    def needed_corners(self, tolerance: float) -> np.ndarray:
        """The corners, less the rows of tables that matter less than a relative `tolerance`."""
        if not self.rows.size:
            return self.corners
        error = tolerance * mean_of(self.times, abs(self.values))
        needed = _needed_points(self.times, self.values, error)
        return np.union1d(self.corners, np.intersect1d(self.rows, needed))

    @property
    def cuts(self) -> np.ndarray:
        """Sorted times inside the run, between which the function is smooth and has no pulse."""
        cuts = np.unique(np.r_[self.jumps[:, 0], self.corners, self.rows, self.pulse_points])
        return cuts[(cuts > self.times[0]) & (cuts < self.times[-1])]

    def missed(self, steps: int, start_correction: float) -> tuple[Pulse, float, float] | None:
        """The pulse that uniform steps get most wrong, its integral by the steps, and the true one.

        A step takes the value at its end, and the first adds `start_correction` times that at 0.
        It returns None if the steps get every pulse right.
        """
        grid = np.linspace(0, self.times[-1], steps + 1)
        wrong = []
        for pulse in (pulse for pulse in self.pulses if pulse.alone):
            first = np.searchsorted(grid, pulse.start, side="right") - 1
            last = np.searchsorted(grid, pulse.stop)
            taken, total = self._totals(pulse, grid[first : last + 1], start_correction)
            if abs(taken - total) > PULSE_ERROR * abs(total):
                share = abs(taken - total) / max(abs(taken), abs(total))
                wrong.append((share, pulse, taken, total))
            if len(wrong) == _MOST_MISSED:
                break
        return max(wrong, key=lambda entry: round(entry[0], 2))[1:] if wrong else None

    def _totals(
        self, pulse: Pulse, nodes: np.ndarray, start_correction: float
    ) -> tuple[float, float]:
        """A pulse's integral above its base: by the steps between `nodes`, and the true one."""
        inside = slice(*np.searchsorted(self.times, nodes[[0, -1]], side="right"))
        times = np.r_[nodes[0], self.times[inside], nodes[-1]]
        sampled = self.signal(nodes)
        values = np.r_[sampled[0], self.values[inside], sampled[-1]]
        # A pulse that an end of the run cuts off has its base at the other side alone.
        at_start = pulse.start == self.times[0]
        at_end = pulse.stop == self.times[-1]
        feet = sampled[[-1 if at_start else 0, 0 if at_end else -1]]
        sampled = sampled - np.interp(nodes, nodes[[0, -1]], feet)
        total = np.trapezoid(values - np.interp(times, nodes[[0, -1]], feet), times)
        taken = (nodes[1] - nodes[0]) * (start_correction * sampled[0] + sampled[1:].sum())
        return taken, float(total)


def events(given: Coefficient, end: float, points: np.ndarray | None = None) -> Events:
    """Search a coefficient whose parameters have their values. Not collective.

    If it depends on position, `points` of shape (3, n) say where: a formula is bounded over the box
    around them, and a callable is averaged over them. Both take u from 0 to 1.

    >>> from .scope import Scope
    >>> events(Scope().coefficient("flux", "t <= 1", "t"), end=1000).jumps.tolist()
    [[1.0, 1.0000000000000002]]
    """
    points = np.zeros((3, 1)) if points is None else points
    if given.tree is None and "t" in given.arguments:
        signal = Signal.of_callable(given, points)
        times = _first_times(end, _CALLABLE_BOXES if given.uniform else _FIELD_BOXES)
        return Events(given.name, signal, *_sample([signal], times), rows=np.empty(0))
    tree = given.tree or 0.0
    others = {axis: (x.min(), x.max()) for axis, x in zip("xyz", points, strict=True)}
    others["u"] = (0.0, 1.0)
    rows = np.unique(np.concatenate([[], *_row_times(tree, end)]))
    parts = {part: Signal.of_formula(part, others) for part in _parts(tree)}
    samples = _sample([*parts.values()], np.union1d(_first_times(end, _FORMULA_BOXES), rows))
    separate = () if list(parts) == [tree] else tuple(parts.values())
    return Events(given.name, Signal.of_formula(tree, others), *samples, rows, separate)


def _first_times(end: float, boxes: int) -> np.ndarray:
    """Even boxes, of which the first is cut geometrically: short doses tend to come first."""
    early = np.geomspace(EARLIEST, 1 / boxes, 32, endpoint=False)
    return end * np.r_[early, np.linspace(0, 1, boxes + 1)[1:]]


def _sample(signals: list[Signal], times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refine the sorted `times`, down to neighbouring floats at each signal's jumps and corners.

    Returns the `times`, the `jumps` and the `corners` of `Events`.
    """
    samples = [times]
    jumps = [np.empty((0, 2))]
    corners = [np.empty(0)]
    for signal in signals:
        values = signal(times)
        mean = mean_of(times, values)
        variation = mean_of(times, abs(values - mean))
        starts = times[:-1]
        ends = times[1:]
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
    bends = np.unique(np.concatenate(corners))
    bends = bends[np.diff(bends, prepend=0) > SAME_TIME * bends]
    return np.unique(np.concatenate(samples)), merged_jumps(np.concatenate(jumps)), bends


def _inspect(
    signal: Signal, starts: np.ndarray, ends: np.ndarray, mean: float, variation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which boxes are rough by their samples, may hide something, may jump, and may bend."""
    middles = starts + (ends - starts) / 2
    low, high = _finite(np.array(signal.extremes(np.r_[starts, middles, ends]))).reshape(2, 3, -1)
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


def merged_jumps(jumps: np.ndarray) -> np.ndarray:
    """The rows `(before, after)` in order, with those joined that differ only by rounding."""
    before, after = np.sort(jumps, axis=0).T
    apart = before[1:] - after[:-1] > SAME_TIME * before[1:]
    return np.c_[np.r_[before[:1], before[1:][apart]], np.r_[after[:-1][apart], after[-1:]]]


def _parts(tree: Tree) -> Iterator[Tree]:
    """The terms of a sum, and within those that depend on more than t, what depends on t alone."""
    if not isinstance(tree, tuple) or "t" not in variables_in(tree):
        return
    timed = ["t" in variables_in(operand) for operand in tree[1:]]
    scaled = (tree[0] == "*" and not all(timed)) or (tree[0] == "/" and not timed[1])
    linear = tree[0] in ("+", "-") or scaled
    if not linear:
        yield tree
    if linear or variables_in(tree) != {"t"}:
        for operand in tree[1:]:
            yield from _parts(operand)


def _row_times(tree: Tree, end: float) -> Iterator[np.ndarray]:
    """When each table's argument passes its rows: exactly, if that is linear in t by pieces."""
    if not isinstance(tree, tuple):
        return
    for operand in tree[1:]:
        yield from _row_times(operand, end)
    if isinstance(tree[0], str) or variables_in(tree) != {"t"}:
        return
    rows = tree[0].times
    if tree[1] == "t":
        yield rows[(rows > EARLIEST * end) & (rows < end)]
        return
    times = events(Coefficient.of_tree("", tree[1]), end).times
    argument = evaluate(tree[1], {"t": times})
    # Box by box, the rows between the argument's two values. Across a jump it passes none.
    first, last = np.sort(np.searchsorted(rows, [argument[:-1], argument[1:]]), axis=0)
    counts = (last - first) * (np.diff(times) > SAME_TIME * times[1:])
    box = np.repeat(np.arange(counts.size), counts)
    passed = rows[first[box] + np.arange(box.size) - (np.cumsum(counts) - counts)[box]]
    yield times[box] + np.diff(times)[box] * (passed - argument[box]) / np.diff(argument)[box]


def _needed_points(times: np.ndarray, values: np.ndarray, error: float) -> np.ndarray:
    """Points enough for the line through them to stay within `error` of all the others.

    This is Douglas and Peucker's method, on all the segments at once.

    >>> _needed_points(np.arange(5.0), np.array([0, 1.01, 2, 1, 0]), 0.1).tolist()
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
