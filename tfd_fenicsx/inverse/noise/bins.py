"""The rows of the fit: each sensor's readings, averaged in bins if they are many."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..observations import Data

# The cost of a search grows with the square of the rows. So a lone sensor gets the most bins, and
# several share a budget, down to a number that still resolves a potential's shape.
_BINS_ALONE, _ROWS, _FEWEST_BINS, _MOST_BINS = 400, 1536, 48, 256
# Bins are equally long in a blend of rank, time and log time, however uneven the samples are.
_BLEND = np.array([0.45, 0.45, 0.1])
# Times are rounded, so that a sample on a node stays on it in any units.
_DIGITS = 13


@dataclass(frozen=True, eq=False)
class BinnedSeries:
    """One sensor: its `samples`, the bin of each, and the `rows` that its bins have in the fit."""

    samples: np.ndarray
    bins: np.ndarray
    rows: slice


class Bins:
    """`times` are the samples' `s = t / T`, and `sensor` is that of each row.

    The model is averaged just as the data is, so bins lose a little precision but add no bias.
    """

    def __init__(self, data: Data, averaged: bool = True) -> None:
        self.present = data.present
        self.times = (data.times / data.end).round(_DIGITS).clip(10.0**-_DIGITS * (data.times > 0))
        count = self.present.shape[1]
        most = _BINS_ALONE if count == 1 else int(np.clip(_ROWS // count, _FEWEST_BINS, _MOST_BINS))
        self.tracks: list[BinnedSeries] = []
        self.row = np.zeros(self.present.shape, dtype=int)
        self.size = 0
        for sensor in range(count):
            samples = np.flatnonzero(self.present[:, sensor])
            bins = _divide(self.times[samples], most if averaged else samples.size)
            self.row[samples, sensor] = self.size + bins
            self.tracks.append(
                BinnedSeries(samples, bins, slice(self.size, self.size + bins[-1] + 1))
            )
            self.size += int(bins[-1]) + 1
        self.sensor = np.repeat(np.arange(count), [track.bins[-1] + 1 for track in self.tracks])

    def sums(self, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Each bin's sum of the `kept` entries of an array of shape (samples, sensors)."""
        return np.bincount(self.row[kept], values[kept], self.size)

    def means(self, values: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
        """Each bin's mean, or zero if none of its readings is kept."""
        kept = self.present if kept is None else kept
        return self.sums(values, kept) / np.bincount(self.row[kept], minlength=self.size).clip(1)

    def groups(self) -> list[tuple[list[int], sparse.csr_array]]:
        """The sensors that share their samples, with the matrix that takes samples to means."""
        alike: dict[bytes, list[int]] = {}
        for sensor, track in enumerate(self.tracks):
            alike.setdefault(track.samples.tobytes(), []).append(sensor)
        return [(sensors, self._average(self.tracks[sensors[0]])) for sensors in alike.values()]

    def _average(self, track: BinnedSeries) -> sparse.csr_array:
        counts = np.bincount(track.bins)
        entries = 1 / counts[track.bins], (track.bins, track.samples)
        return sparse.csr_array(entries, (counts.size, self.times.size))


def _divide(times: np.ndarray, most: int) -> np.ndarray:
    """The bin of each time, counted from zero."""
    if times.size <= most:
        return np.arange(times.size)
    measures = np.array([np.arange(times.size), times, np.log(times)])
    measures -= measures[:, :1]
    position = _BLEND @ (measures / measures[:, -1:])
    return np.unique(np.minimum(position * most, most - 1).astype(int), return_inverse=True)[1]
