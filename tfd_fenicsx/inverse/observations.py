"""The readings that a fit explains: one flat vector, made of a series for each sensor."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .data import Data

# Coordinates are rounded, so that a sample on a node stays on it in any units.
_DIGITS = 13


@dataclass(frozen=True)
class Series:
    """One sensor's block of `rows`. `name` is for tables, and `label` for messages."""

    name: str
    label: str
    rows: slice


class Observations:
    """The readings after t = 0 that are not missing, sensor by sensor.

    Noise, bins and outliers work along the `coordinates` of one series at a time.

    Attributes:
        values, times, stated_noise: an entry for each reading.
        coordinates: the times, as shares of the record's `end`.
        baseline: the part of each reading that is only an offset. Sizes are measured from it.
        owner: the index of each reading's series.
        scales, roughness: each series' size, and the noise level that its differences show.
    """

    def __init__(self, data: Data) -> None:
        self.table, self.end = data, data.end
        self.owner, rows = np.nonzero(data.present.T)
        self._cells = rows * len(data.names) + self.owner
        self.values, self.stated_noise = self.flat(data.values), self.flat(data.stated_noise)
        self.times = data.times[rows]
        self.coordinates = self.scaled(self.times)
        edges = pairwise(np.r_[0, np.cumsum(data.present.sum(axis=0))].tolist())
        self.series = tuple(map(Series, data.names, data.labels, (slice(*e) for e in edges)))
        self.baseline = data.baselines[self.owner]
        self.scales, self.roughness = data.scales, data.noise

    def __len__(self) -> int:
        return self.values.size

    def scaled(self, times: np.ndarray) -> np.ndarray:
        """Times as shares of the record. A positive one stays positive."""
        return (times / self.end).round(_DIGITS).clip(10.0**-_DIGITS * (times > 0))

    @cached_property
    def samples(self) -> np.ndarray:
        """The distinct coordinates, in order."""
        return self.scaled(self.table.times[self.table.present.any(axis=1)])

    def flat(self, table: np.ndarray) -> np.ndarray:
        """The readings' entries of an array of shape (times, sensors)."""
        return table.take(self._cells)

    def tabled(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `flat`, with NaN where there is no reading."""
        table = np.full(self.table.values.shape, np.nan)
        table.put(self._cells, values)
        return table

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each series' sum."""
        return np.bincount(self.owner, values, len(self.series))
