"""The root of a falling function of one number, from few and dear evaluations."""

from collections.abc import Callable

import numpy as np

# Bisection alone would narrow a bracket by 1e-30 in this many trials.
_MOST_TRIALS = 100
# Two values must differ by this many tolerances for their slope to be more than rounding.
_DISTINCT = 100
# Where the function seems to rise, the root is further on: lengthen the move by this factor.
_STRIDE = 4
_ROUNDING = 1e-13


class Secant:
    """The secant method, kept inside a bracket and inside `[low, high]`.

    It serves a sequence of similar functions: each search starts from the last root and the last
    slope, so that two or three evaluations are usually enough.

    >>> round(Secant(0, np.inf).solve(lambda x: 2 - x * x, 1e-12), 9)
    1.414213562
    """

    def __init__(self, low: float, high: float) -> None:
        self._low = low
        self._high = high
        self._root = float(np.clip(0, low, high))
        self._slope = -1.0

    def solve(self, function: Callable[[float], float], tolerance: float) -> float | None:
        """The root, the bound that it lies beyond, or None. It is the last point evaluated."""
        below, above = -np.inf, np.inf  # the root lies between these
        x = self._root
        last = None
        for _ in range(_MOST_TRIALS):
            value = function(x)
            below, above = (x, above) if value > 0 else (below, x)
            small = tolerance + _ROUNDING * abs(x)
            beyond_bounds = below >= self._high or above <= self._low
            if min(abs(value), above - below) <= small or beyond_bounds:
                self._root = x
                return x
            proposal = x + self._move(x, value, last, small)
            if not below < proposal < above:
                if np.isinf(above - below):
                    return None
                proposal = (below + above) / 2
            last = (x, value)
            x = min(max(proposal, self._low), self._high)
        return None

    def _move(
        self, x: float, value: float, last: tuple[float, float] | None, small: float
    ) -> float:
        if last is not None and abs(value - last[1]) > _DISTINCT * small:
            slope = (value - last[1]) / (x - last[0])
            if slope >= 0:
                return _STRIDE * (x - last[0])
            self._slope = slope
        return -value / self._slope
