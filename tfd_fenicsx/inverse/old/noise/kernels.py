# mypy: ignore-errors
"""The correlation of noise in time, summed over the readings of each pair of bins.

Two readings of one sensor, at times s and s' in units of the record, have the correlation

    (1 - share) [s = s'] + share kernel(|s - s'| / length).

The kernel is exponential, which is an Ornstein-Uhlenbeck process and holds for any spacing; or, for
a sensor that smooths its output, Gaussian.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded


@dataclass(frozen=True)
class Correlation:
    """Its `length`, its `share` of the variance, and whether its kernel is Gaussian."""

    length: float
    share: float = 1.0
    smooth: bool = False

    def of_bins(self, times: np.ndarray, bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sums `share w_i w_j kernel(t_i - t_j)` over i in one bin and j in another."""
        sums = _gaussian_sums if self.smooth else _exponential_sums
        return self.share * sums(times / self.length, bins, weights)


def _exponential_sums(times: np.ndarray, bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sums `w_i w_j exp(-|t_i - t_j|)` over i in one bin and j in another, at linear cost.

    Between two bins the exponential splits at their edges. Within one, the sum over earlier
    readings obeys `a_j = exp(t_{j-1} - t_j) (a_{j-1} + w_{j-1})`.
    """
    first = np.flatnonzero(np.diff(bins, prepend=-1))
    starts = times[first]
    stops = times[np.r_[first[1:] - 1, -1]]
    heads = np.bincount(bins, weights * np.exp(starts[bins] - times))
    tails = np.bincount(bins, weights * np.exp(times - stops[bins]))
    # The cut at exp(-100) keeps clear of subnormal numbers, which are slow.
    lower = np.tril(np.outer(heads, tails) * np.exp((stops - starts[:, None]).clip(-100, 0)), -1)
    earlier = np.zeros(times.size)
    if first.size < times.size:
        decays = np.exp(-np.diff(times)) * (np.diff(bins) == 0)
        bands = np.array([np.ones(times.size), np.r_[-decays, 0]])
        earlier = solve_banded((1, 0), bands, np.r_[0, decays * weights[:-1]])
    return lower + lower.T + np.diag(np.bincount(bins, weights * (weights + 2 * earlier)))


def _gaussian_sums(times: np.ndarray, bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The same for `exp(-pi (t_i - t_j)^2 / 4)`, which has the same integral.

    The times in a bin are taken as normal, which keeps the matrix positive definite.
    """
    counts = np.bincount(bins)
    centres = np.bincount(bins, times) / counts
    spreads = np.bincount(bins, (times - centres[bins]) ** 2) / counts
    widths = 1 + np.pi / 2 * (spreads[:, None] + spreads)
    exponents = np.pi / 4 * (centres[:, None] - centres) ** 2 / widths
    totals = np.bincount(bins, weights)
    return np.outer(totals, totals) * np.exp(-exponents.clip(max=100)) / np.sqrt(widths)
