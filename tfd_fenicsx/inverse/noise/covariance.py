"""The noise: its level for each reading, its correlation in time, and the readings set aside.

Two readings of one sensor, at times s and s' in units of the record, have the covariance

    sigma sigma' ((1 - share) [s = s'] + share exp(-|s - s'| / length)).

That is white noise plus an Ornstein-Uhlenbeck process, and it holds for any spacing. Different
sensors are independent. With `L L^T` the covariance of the bins' means, *whitening* is the product
by `L^-1`, which makes them independent and of unit variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_banded
from scipy.special import chdtri

from ..observations import Data, trimmed_size
from .bins import Bins

# Relative to a sensor's largest reading. Exact data counts as having this much noise: below it the
# fit would chase the error of its own grids.
PRECISION = 1e-6
_UNTOLD = 1e-3  # the relative noise first assumed of a record too short to show its own
# Sensors share one level unless Bartlett's test rejects that at this significance. It is strict,
# since a sensor that is given more weight gets smaller residuals, and so more weight again.
_SIGNIFICANCE = 1e-4
_FEWEST_FREE = 3  # degrees of freedom, for a sensor to have a level of its own
_READINGS_PER_FREEDOM = 4  # in a level from fourth differences, which overlap


@dataclass(frozen=True)
class Correlation:
    length: float
    share: float = 1.0


def pooled(levels: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """One level for all, unless these estimates differ by more than chance (Bartlett, 1937)."""
    variances = levels**2
    common = np.average(variances, weights=dof)
    if levels.size > 1 and dof @ np.log(common / variances) > chdtri(
        levels.size - 1, _SIGNIFICANCE
    ):
        return levels
    return np.full(levels.size, np.sqrt(common))


@dataclass(frozen=True, eq=False)
class Noise:
    """Arrays have the shape of the readings, but for `levels` and `floor`, which are by sensor.

    Attributes:
        stated: the standard deviations that the user gave, and NaN where `levels` apply.
        kept: the readings that count: those present, less the outliers.
        grid_error: the error of the model's time steps, which counts as independent noise.
    """

    bins: Bins
    stated: np.ndarray
    levels: np.ndarray
    floor: np.ndarray
    kept: np.ndarray
    grid_error: np.ndarray
    correlation: Correlation | None = None

    @classmethod
    def of(cls, data: Data, bins: Bins, given: float | None) -> "Noise":
        """Independent, and where it is not stated as large as the data's roughness suggests."""
        stated = data.stated_noise
        if given is not None:
            stated = np.where(np.isnan(stated), given, stated)
        floor = PRECISION * data.scales
        levels, told = np.maximum(data.noise, floor), ~np.isnan(data.noise)
        if told.any():
            dof = data.present.sum(axis=0)[told] / _READINGS_PER_FREEDOM
            levels[told] = pooled(levels[told], dof)
        levels[~told] = np.median(levels[told]) if told.any() else _UNTOLD * data.scales.max()
        return cls(bins, stated, levels, floor, data.present, np.zeros(data.values.shape))

    @cached_property
    def estimated(self) -> np.ndarray:
        """Which sensors have readings whose noise is not stated."""
        return (np.isnan(self.stated) & self.bins.present).any(axis=0)

    @cached_property
    def known(self) -> bool:
        """Whether anything is stated. If not, all variances share a factor that the data sets."""
        return not np.isnan(self.stated[self.bins.present]).all()

    @cached_property
    def deviations(self) -> np.ndarray:
        return np.maximum(np.where(np.isnan(self.stated), self.levels, self.stated), self.floor)

    @cached_property
    def counts(self) -> np.ndarray:
        """The readings kept in each bin."""
        return self.bins.sums(np.ones(self.kept.shape), self.kept)

    @cached_property
    def row_deviations(self) -> np.ndarray:
        """Of each bin's mean, were the noise independent. Infinite for an empty bin."""
        variance = self.bins.means(self.deviations**2, self.kept) / self.counts.clip(1)
        variance += self.bins.means(self.grid_error, self.kept) ** 2
        return np.where(self.counts > 0, np.sqrt(variance), np.inf)

    @cached_property
    def _factors(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each sensor's `L^-1`, and each bin's inner variance over that of independent noise."""
        if self.correlation is None:
            return [], np.ones(self.bins.size)
        grid = self.bins.means(self.grid_error, self.kept) ** 2
        own = self.bins.means(self.deviations**2, self.kept)
        inverses, inner = [], np.ones(self.bins.size)
        for sensor, track in enumerate(self.bins.tracks):
            rows, kept = track.rows, self.kept[track.samples, sensor]
            counts = self.counts[rows].clip(1)
            weights = kept * self.deviations[track.samples, sensor] / counts[track.bins]
            times = self.bins.times[track.samples] / self.correlation.length
            covariance = self.correlation.share * _bin_covariance(times, track.bins, weights)
            diagonal = np.einsum("ii->i", covariance)
            diagonal += (1 - self.correlation.share) * own[rows] / counts
            several = np.flatnonzero(counts > 1)
            inner[rows][several] = (1 - diagonal[several] / own[rows][several]) / (
                1 - 1 / counts[several]
            )
            # The floor keeps the factor well conditioned, and an empty bin's row in it.
            diagonal += grid[rows] + PRECISION * diagonal.max()
            inverses.append(lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0])
        return inverses, inner.clip(PRECISION)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Of a vector or a matrix with a row for each bin. An empty bin's row becomes zero."""
        if self.correlation is None:
            return (rows.T / self.row_deviations).T
        pairs = zip(self._factors[0], self.bins.tracks, strict=True)
        white = np.concatenate([inverse @ rows[track.rows] for inverse, track in pairs])
        white[self.counts == 0] = 0
        return white

    def white(self, residual: np.ndarray) -> np.ndarray:
        """The whitened bins of an array of shape (samples, sensors)."""
        return self.whiten(self.bins.means(residual, self.kept))

    def scatter(self, residual: np.ndarray) -> np.ndarray:
        """Each sensor's whitened sum of squares within its bins, with that of the floor."""
        scaled = residual / self.deviations
        centred = scaled - self.bins.means(scaled, self.kept)[self.bins.row]
        squares = self.bins.sums(centred**2, self.kept) / self._factors[1]
        squares += self.bins.sums((self.floor / self.deviations) ** 2, self.kept)
        return np.bincount(self.bins.sensor, squares)

    @property
    def log_volume(self) -> float:
        """`log det L`, as far as it differs between correlations. It enters their likelihoods."""
        filled = self.counts > 0
        if self.correlation is None:
            return float(np.log(self.row_deviations[filled]).sum())
        inverses, inner = self._factors
        means = -np.log(np.concatenate([np.diagonal(block) for block in inverses])[filled]).sum()
        return float(means + (0 if self.known else (self.counts - 1).clip(0) @ np.log(inner) / 2))

    def releveled(self, residual: np.ndarray, leverage: np.ndarray) -> "Noise":
        """With the levels that these residuals show.

        A sensor's variance is its sum of squares over its degrees of freedom: its readings, less
        the `leverage` of its rows, which is the share of each that the fit has used up.
        """
        if not (free := self.estimated).any():
            return self
        sensor = self.bins.sensor
        white = self.white(residual)
        squares = (np.bincount(sensor, white**2) + self.scatter(residual))[free]
        dof = np.bincount(sensor, self.counts - leverage)[free].clip(0.1)
        ratios = np.where(dof < _FEWEST_FREE, squares.sum() / dof.sum(), squares / dof)
        levels = self.levels.copy()
        own = np.maximum(levels[free] * np.sqrt(ratios), self.floor[free])
        # Residuals that still correlate, by r, show their size less well (Bayley and Hammersley).
        r = (white[1:] * white[:-1]) @ (np.diff(sensor) == 0) / (white @ white + PRECISION)
        levels[free] = pooled(own, dof * (1 - r**2) / (1 + r**2))
        return replace(self, levels=levels)

    def white_part(self, residual: np.ndarray) -> "Noise":
        """Independent noise, as large as the steps from each residual to the next show it."""
        sizes = np.ones(self.levels.size)
        for sensor, (column, kept) in enumerate(
            zip((residual / self.deviations).T, self.kept.T, strict=True)
        ):
            if kept.sum() > 1:
                sizes[sensor] = trimmed_size(np.diff(column[kept])) / np.sqrt(2)
        return replace(self, stated=sizes * self.deviations, correlation=None)

    @property
    def independent_readings(self) -> float:
        """How many independent readings would give the sensors' means as precisely."""
        if self.correlation is None:
            return float(self.kept.sum())
        return float((self.white(self.deviations) ** 2).sum())


def _bin_covariance(times: np.ndarray, bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`sum w_i w_j exp(-|t_i - t_j|)` over i in one bin and j in another, at linear cost.

    Between two bins the exponential splits at their edges. Within one, the sum over earlier
    readings obeys `a_j = exp(t_{j-1} - t_j) (a_{j-1} + w_{j-1})`.
    """
    first = np.flatnonzero(np.diff(bins, prepend=-1))
    starts, stops = times[first], times[np.r_[first[1:] - 1, -1]]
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
