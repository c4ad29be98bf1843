"""The jumps, corners and pulses in time of a datum or a potential.

A formula is searched by interval arithmetic, term by term, and a table by its rows. A callable can
only be sampled: what it does between two of 8192 even samples may go unseen.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from .coefficient import Coefficient
from .formula import Tree, evaluate, variables_in
from .intervals import Boxes
from .signals import (
    EARLIEST,
    Pulse,
    Signal,
    SignalSamples,
    find_pulses,
    first_times,
    mean_of,
    needed_points,
    sample_adaptively,
)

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
        pulses = find_pulses(self.times, values, least)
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
        needed = needed_points(self.times, self.values, error)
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
        return _of_callable(given, end, points)
    others = {axis: (x.min(), x.max()) for axis, x in zip("xyz", points, strict=True)}
    return _of_formula(given.name, given.tree or 0.0, end, others | {"u": (0.0, 1.0)})


def _of_formula(name: str, tree: Tree, end: float, others: Boxes) -> Events:
    rows = np.unique(np.concatenate([[], *_row_times(tree, end)]))
    times = np.union1d(first_times(end, _FORMULA_BOXES), rows)
    parts = list(dict.fromkeys(_parts(tree)))
    signals = [Signal.of(part, others) for part in parts]
    samples = [sample_adaptively(signal, times) for signal in signals]
    separate_parts = () if parts == [tree] else tuple(signals)
    return Events(name, Signal.of(tree, others), *_joined(times, samples), rows, separate_parts)


def _of_callable(given: Coefficient, end: float, points: np.ndarray) -> Events:
    u = np.linspace(0, 1, points.shape[1] + 1)[1:]
    of_time_alone = given.uniform

    def at(time: float) -> float:
        try:
            return float(given(x=points, t=time, u=u).mean())
        except InputError:  # the solve reports it, if it ever asks for this place and time
            return np.nan

    def extremes(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with suppress(InputError):
            if of_time_alone and times.all():
                values = given(t=times)
                return values, values
        distinct, places = np.unique(times, return_inverse=True)
        values = np.array([at(time) for time in distinct.tolist()])[places]
        return values, values

    signal = Signal(extremes)
    times = first_times(end, _CALLABLE_BOXES if of_time_alone else _FIELD_BOXES)
    return Events(
        given.name, signal, *_joined(times, [sample_adaptively(signal, times)]), np.empty(0)
    )


def _joined(times: np.ndarray, samples: list[SignalSamples]) -> SignalSamples:
    """The samples of several signals as one, with the further `times`."""
    jumps = merged_jumps(np.concatenate([np.empty((0, 2)), *(part.jumps for part in samples)]))
    corners = np.unique(np.concatenate([[], *(part.corners for part in samples)]))
    corners = corners[np.diff(corners, prepend=0) > SAME_TIME * corners]
    times = np.unique(np.concatenate([times, *(part.times for part in samples)]))
    return SignalSamples(times, jumps, corners)


def merged_jumps(jumps: np.ndarray) -> np.ndarray:
    """The rows `(before, after)` in order, with those that only rounding parts made one."""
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
    times = _of_formula("", tree[1], end, {}).times
    argument = evaluate(tree[1], {"t": times})
    # Box by box, the rows between the argument's two values. Across a jump it passes none.
    first, last = np.sort(np.searchsorted(rows, [argument[:-1], argument[1:]]), axis=0)
    counts = (last - first) * (np.diff(times) > SAME_TIME * times[1:])
    box = np.repeat(np.arange(counts.size), counts)
    passed = rows[first[box] + np.arange(box.size) - (np.cumsum(counts) - counts)[box]]
    yield times[box] + np.diff(times)[box] * (passed - argument[box]) / np.diff(argument)[box]
