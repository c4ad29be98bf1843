"""The rows of the fit: each sensor's readings, averaged in bins if they are many."""

import numpy as np
from scipy import sparse

from ..observations import Observations

# The cost of a search grows with the square of the rows. So a lone sensor gets the most bins, and
# several share a budget, down to a number that still resolves a potential's shape.
_BINS_ALONE = 400
_ROWS = 1536
_FEWEST_BINS = 48
_MOST_BINS = 256
# Bins are equally long in a blend of rank, time and log time, however uneven the samples are.
_BLEND = np.array([0.45, 0.45, 0.1])


class Bins:
    """The rows of the fit. The model is averaged just as the data is, so bins add no bias.

    Attributes:
        row: the bin of each reading.
        rows: the bins of each series.
        owner: the series of each bin.
    """

    def __init__(self, observations: Observations, averaged: bool = True) -> None:
        self.observations = observations
        count = len(observations.series)
        most = _BINS_ALONE if count == 1 else int(np.clip(_ROWS // count, _FEWEST_BINS, _MOST_BINS))
        self.row = np.empty(len(observations), dtype=int)
        self.size = 0
        self.rows: list[slice] = []
        for series in observations.series:
            bins = _divide(
                observations.coordinates[series.rows], most if averaged else self.row.size
            )
            self.row[series.rows] = self.size + bins
            self.rows.append(slice(self.size, self.size + int(bins[-1]) + 1))
            self.size = self.rows[-1].stop
        self._firsts = np.flatnonzero(np.diff(self.row, prepend=-1))
        self._counts = np.diff(self._firsts, append=self.row.size)
        self.owner = observations.owner[self._firsts]

    def sums(self, values: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
        """Each bin's sum of the `kept` readings' values."""
        values = values if kept is None or kept.all() else np.where(kept, values, 0)
        return np.add.reduceat(values, self._firsts, dtype=float)

    def means(self, values: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
        """Each bin's mean, or zero if none of its readings is kept."""
        if kept is None or kept.all():
            return self.sums(values) / self._counts
        return self.sums(values, kept) / self.sums(kept).clip(1)

    def groups(self, present: np.ndarray) -> list[tuple[list[int], sparse.csr_array]]:
        """The series that share their times, with the matrix from all the times to their means.

        `present` says which entries of the table of times and sensors are readings.
        """
        alike: dict[bytes, list[int]] = {}
        for index, column in enumerate(present.T):
            alike.setdefault(column.tobytes(), []).append(index)
        return [(group, self.average(group[0], present[:, group[0]])) for group in alike.values()]

    def average(self, index: int, present: np.ndarray) -> sparse.csr_array:
        """The matrix to one series' means, from a vector of which these entries are its own."""
        bins = self.row[self.observations.series[index].rows] - self.rows[index].start
        counts = np.bincount(bins)
        entries = 1 / counts[bins], (bins, np.flatnonzero(present))
        return sparse.csr_array(entries, (counts.size, present.size))


def _divide(times: np.ndarray, most: int) -> np.ndarray:
    """The bin of each time, counted from zero."""
    if times.size <= most:
        return np.arange(times.size)
    measures = np.array([np.arange(times.size), times, np.log(times)])
    measures -= measures[:, :1]
    position = _BLEND @ (measures / measures[:, -1:].clip(np.finfo(float).tiny))
    return np.unique(np.minimum(position * most, most - 1).astype(int), return_inverse=True)[1]
