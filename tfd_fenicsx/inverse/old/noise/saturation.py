# mypy: ignore-errors
"""Find the readings at which a sensor was at the end of its range.

They pile up at exactly the largest or the least value. So do rounded readings of a signal that has
settled, or that has not arrived yet. The two are told apart by a fit without them: only where the
sensor was saturated does the model go on beyond its readings.
"""

import numpy as np

from ....inverse.observations import Observations
from .covariance import Noise

# A pile has at least this many readings, and this many times as many as any of the next few values.
_FEWEST = 4
_PILE = 3
_NEIGHBOURS = 5
_FEWEST_OTHERS = 8  # readings that must be left to fit
# The model must pass the pile by this many noise levels in the mean, and by the step of rounding.
_BEYOND = 1.0


def piles(observations: Observations) -> np.ndarray:
    """The side of each reading's pile: 1 at its series' largest value, -1 at the least, or 0."""
    sides = np.zeros(len(observations), dtype=np.int8)
    for series in observations.series:
        values = observations.values[series.rows]
        distinct, counts = np.unique(values, return_counts=True)
        for side in (1, -1):
            pile, *others = counts[::-side][: 1 + _NEIGHBOURS]
            left = values.size - pile - np.count_nonzero(sides[series.rows])
            if left >= _FEWEST_OTHERS and pile >= max(_FEWEST, _PILE * max(others)):
                sides[series.rows][values == distinct[::-side][0]] = side
    return sides


def confirmed(noise: Noise, residual: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The `piles` that a fit without them passes, in the same form."""
    sides = sides.copy()
    for series in noise.observations.series:
        own = sides[series.rows]
        values = noise.observations.values[series.rows]
        for side in np.unique(own[own != 0]):
            pile = own == side
            rounding = np.diff(np.unique(values)).min()
            level = np.median(noise.deviations[series.rows][pile])
            if np.mean(-side * residual[series.rows][pile]) <= _BEYOND * level + rounding:
                own[pile] = 0
    return sides
