"""Functions of time as piecewise parabolas, and their exact convolution with exponentials.

For a function a that is zero before t = 0, and a complex rate z, let

    v(z, t) = integral_0^t exp(z (t - s)) da(s).

Take an interval of length h, at whose start a jumps by J. Then a changes by d along a parabola,
whose middle lies c above its chord. With `phi_1(x) = (e^x - 1)/x` and `phi_2 = (phi_1 - 1)/x`,

    v <- exp(z h) (v + J) + (d + 4 c) phi_1(z h) - 8 c phi_2(z h).

Where `exp(z h)` is below rounding, that is `-a'/z - a''/z^2` at the interval's end.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np

from ...expressions.discontinuities import EARLIEST, SAME_TIME, merged_jumps
from .recurrence import contiguous, kernel

DECAYED = 60.0  # where |z| h is above this, exp(z h) is below rounding
_ROUNDING = 1e-12  # a deviation below this share of a function's value is noise
_SERIES = 0.01  # below this, five terms of its series give phi_2 better than its formula does
_PART = 1024  # intervals that are taken together: few enough for the processor's cache
# On uneven samples a part's exponentials take 2 MB, so all functions of time share this many.
_KEPT_PARTS = 256
_QUARTERS = np.linspace(0, 1, 5)[:, None]

# Several functions of time. For times of shape (n,), their values have the shape (n, functions).
type Functions = Callable[[np.ndarray], np.ndarray]


def _parabola(values: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """The parabola through `values` at 0, 1/2 and 1, at these `shares`."""
    first, middle, last = values
    bend = middle - (first + last) / 2
    return first + shares * (last - first + 4 * (1 - shares) * bend)


def apart(times: np.ndarray, others: np.ndarray, gap: float) -> np.ndarray:
    """The `times` that lie no nearer than `gap` to any of the sorted `others`.

    Over a tiny interval, a slope would be mere rounding.
    """
    return times[np.searchsorted(others, times - gap) == np.searchsorted(others, times + gap)]


class Intervals:
    """The intervals between `nodes`, which have a row each: the last time before it, and the first
    time after it. These differ at t = 0 and at jumps. Nodes that only rounding parts are merged.
    """

    def __init__(self, nodes: np.ndarray, more: np.ndarray) -> None:
        """`more` are the times of further nodes, at which nothing jumps."""
        self.nodes = merged_jumps(np.r_[nodes, np.c_[more, more]])
        self.lengths = np.diff(self.nodes[:, 0])

    def __len__(self) -> int:
        return self.lengths.size

    @cached_property
    def points(self) -> np.ndarray:
        """Each interval's first time, its middle and its last time, of shape (3, intervals)."""
        starts = self.nodes[:-1, 1]
        stops = self.nodes[1:, 0]
        return np.array([starts, (starts + stops) / 2, stops])

    def places(self, times: np.ndarray) -> np.ndarray:
        """The index of the last node that is no later than each time."""
        return np.searchsorted(self.nodes[:, 0], times, side="right") - 1

    def values(self, functions: Functions) -> np.ndarray:
        """The functions at the `points`, of shape (3, intervals, functions)."""
        return functions(self.points.ravel()).reshape(3, len(self), -1)

    def bisected(
        self, functions: Functions, samples: np.ndarray, tolerance: float, most: float
    ) -> "Intervals | None":
        """Intervals on which parabolas follow the functions; None if that adds over `most` nodes.

        The `tolerance` is relative to a function's mean distance from its mean, or to its distance
        within the interval if that is larger. It is tested at each interval's quarters. Those could
        all miss a pulse, or fall on the zeros of a wave, so it is tested at sorted `samples` too,
        between which nothing hides.
        """
        sampled = functions(samples)
        shares = np.gradient(samples) / np.ptp(samples)
        mean = shares @ sampled
        variation = shares @ abs(sampled - mean)
        starts, _, stops = self.points
        added = np.empty(0)
        while starts.size:
            lengths = stops - starts
            quarters = np.minimum(starts + _QUARTERS * lengths, stops)
            values = functions(quarters.ravel()).reshape(*quarters.shape, -1)
            errors = np.maximum(
                abs(values[1] - _parabola(values[::2], 0.25)),
                abs(values[3] - _parabola(values[::2], 0.75)),
            )
            owners = np.searchsorted(starts, samples) - 1
            inside = (owners >= 0) & (samples < stops[owners])
            samples = samples[inside]
            sampled = sampled[inside]
            owners = owners[inside]
            shares = ((samples - starts[owners]) / lengths[owners])[:, None]
            np.maximum.at(errors, owners, abs(sampled - _parabola(values[::2, owners], shares)))
            allowed = tolerance * np.maximum(variation, abs(values - mean).max(axis=0))
            allowed += _ROUNDING * abs(values).max(axis=0)
            # The rounding of a time moves a steep function too.
            shortest = SAME_TIME * stops + EARLIEST * self.nodes[-1, 0]
            rough = errors * lengths[:, None] > (
                allowed * lengths[:, None] + shortest[:, None] * np.ptp(values, axis=0)
            )
            halved = rough.any(axis=1) & (lengths > 4 * shortest)
            middles = quarters[2, halved]
            added = np.r_[added, middles]
            if added.size > most:
                return None
            starts = np.c_[starts[halved], middles].ravel()
            stops = np.c_[middles, stops[halved]].ravel()
        return Intervals(self.nodes, added) if added.size else self


def _tables(lengths_bytes: bytes, z_bytes: bytes) -> tuple[np.ndarray, ...]:
    """The arguments `kinds` to `phi` of `convolve` in `recurrence.h`, for intervals in a row.

    The intervals' lengths and the rates come as bytes, so that they can be the key of a cache.
    """
    z = np.frombuffer(z_bytes, complex)
    lengths, kinds = np.unique(np.frombuffer(lengths_bytes), return_inverse=True)
    x = lengths[:, None] * z
    phi = (np.expm1(x) / x - 1) / x
    small = abs(x) < _SERIES
    phi[small] = np.polyval([1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2], x[small])
    alive = np.searchsorted(abs(z), DECAYED / lengths)
    return kinds, lengths, alive, np.stack([phi.real, phi.imag], axis=1)


_kept_tables = lru_cache(_KEPT_PARTS)(_tables)


def convolved(
    intervals: Intervals, z: np.ndarray, values: np.ndarray, places: np.ndarray, reused: bool
) -> Iterator[np.ndarray]:
    """v for rates `z` of rising size, at the nodes with these `places`: sorted, and above 0.

    `values` are as from `Intervals.values`. With `reused`, the exponentials are kept for other
    functions. It yields arrays of shape (some places, functions, 2, rates), real parts first.
    """
    compiled = kernel()
    tables = _kept_tables if reused else _tables
    rates = np.array([z.real, z.imag, (1 / z).real, (1 / z).imag])
    first, middle, last = values
    jumps = first.copy()
    jumps[1:] -= last[:-1]
    shapes = contiguous(np.stack([jumps, last - first, middle - (first + last) / 2], axis=2))
    v = np.empty((min(_PART, len(shapes)) + 1, shapes.shape[1], 2, z.size))
    v[-1] = 0
    for start in range(0, places[-1], _PART):
        lengths = intervals.lengths[start : start + _PART]
        v[0] = v[-1]
        arrays = rates, *tables(lengths.tobytes(), z.tobytes()), shapes[start:], v
        compiled.lib.convolve(lengths.size, v.shape[1], z.size, *map(compiled.pointer, arrays))
        within = slice(*np.searchsorted(places, [start, start + _PART], side="right"))
        yield v[places[within] - start]
