# mypy: ignore-errors
"""The noise: its level for each reading, its correlation in time, and the readings set aside.

Different sensors are independent. With `L L^T` the covariance of the bins' means, *whitening* is
the product by `L^-1`, which makes them independent and of unit variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import chdtri

from ....inverse.data import trimmed_size
from ....inverse.noise.bins import Bins
from ....inverse.observations import Observations
from .kernels import Correlation

# Relative to a sensor's largest reading. Exact data counts as having this much noise: below it the
# fit would chase the error of its own grids.
PRECISION = 1e-6
_UNTOLD = 1e-3  # the relative noise first assumed of a record too short to show its own
# Sensors share one level unless Bartlett's test rejects that at this significance. It is strict,
# since a sensor that is given more weight gets smaller residuals, and so more weight again.
_SIGNIFICANCE = 1e-4
_FEWEST_FREE = 3  # degrees of freedom, for a sensor to have a level of its own
_READINGS_PER_FREEDOM = 4  # in a level from fourth differences, which overlap


@dataclass(frozen=True, eq=False)
class Growth:
    """Noise whose variance is `level^2 (floor^2 + size^2) / (floor^2 + 1)`.

    `sizes` are those of the model's readings, in units of their root mean square.
    """

    floor: float
    sizes: np.ndarray

    @cached_property
    def factors(self) -> np.ndarray:
        return np.hypot(self.floor, self.sizes) / np.hypot(self.floor, 1)


def pooled(levels: np.ndarray, dof: np.ndarray, redundancy: np.ndarray | float = 1.0) -> np.ndarray:
    """One level for all, unless these estimates differ by more than chance (Bartlett, 1937).

    Residuals with a pattern have `redundancy` times fewer degrees of freedom in that test.
    """
    variances = levels**2
    effective = dof / redundancy
    statistic = effective @ np.log(np.average(variances, weights=effective) / variances)
    if levels.size > 1 and statistic > chdtri(levels.size - 1, _SIGNIFICANCE):
        return levels
    return np.full(levels.size, np.sqrt(np.average(variances, weights=dof)))


@dataclass(frozen=True, eq=False)
class Noise:
    """A model of the noise. `levels` and `floor` have an entry for each series.

    Attributes:
        stated: each reading's standard deviation as the user gave it, and NaN where `levels` apply.
        kept: the readings that count: all but the outliers and the saturated ones.
        growth: how the noise that is not stated grows with the signal, if it does.
        grid_error: the error of the model's time steps, which counts as independent noise.
    """

    bins: Bins
    stated: np.ndarray
    levels: np.ndarray
    floor: np.ndarray
    kept: np.ndarray
    grid_error: np.ndarray
    correlation: Correlation | None = None
    growth: Growth | None = None

    @classmethod
    def of(cls, bins: Bins, given: float | None) -> "Noise":
        """Independent noise, as stated or else as large as the data's roughness suggests."""
        observations = bins.observations
        stated = observations.stated_noise
        rough = observations.roughness
        if given is not None:
            stated = np.where(np.isnan(stated), given, stated)
        floor = PRECISION * observations.scales
        everything = np.ones(len(observations), dtype=bool)
        levels = np.maximum(rough, floor)
        told = ~np.isnan(rough)
        if told.any():
            dof = observations.totals(everything)[told] / _READINGS_PER_FREEDOM
            levels[told] = pooled(levels[told], dof)
        levels[~told] = (
            np.median(levels[told]) if told.any() else _UNTOLD * observations.scales.max()
        )
        return cls(bins, stated, levels, floor, everything, np.zeros(len(observations)))

    @property
    def observations(self) -> Observations:
        return self.bins.observations

    @cached_property
    def estimated(self) -> np.ndarray:
        """Which series have readings whose noise is not stated."""
        return self.observations.totals(np.isnan(self.stated)) > 0

    @cached_property
    def known(self) -> bool:
        """Whether anything is stated. If not, all variances share a factor that the data sets."""
        return not np.isnan(self.stated).all()

    @cached_property
    def floors(self) -> np.ndarray:
        """The `floor` of each reading."""
        return self.floor[self.observations.owner]

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each reading."""
        estimates = self.levels[self.observations.owner] * (
            self.growth.factors if self.growth else 1
        )
        return np.maximum(np.where(np.isnan(self.stated), estimates, self.stated), self.floors)

    @cached_property
    def counts(self) -> np.ndarray:
        """The readings kept in each bin."""
        return self.bins.sums(self.kept)

    @cached_property
    def row_deviations(self) -> np.ndarray:
        """The standard deviation of each bin's mean, were the noise independent; or infinity."""
        variance = self.bins.means(self.deviations**2, self.kept) / self.counts.clip(1)
        variance += self.bins.means(self.grid_error, self.kept) ** 2
        return np.where(self.counts > 0, np.sqrt(variance), np.inf)

    @cached_property
    def _factors(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each series' `L^-1`, and each bin's inner variance over that of independent noise."""
        if self.correlation is None:
            return [], np.ones(self.bins.size)
        grid = self.bins.means(self.grid_error, self.kept) ** 2
        own = self.bins.means(self.deviations**2, self.kept)
        weights = self.kept * self.deviations / self.counts.clip(1)[self.bins.row]
        times = self.observations.coordinates
        inverses = []
        inner = np.ones(self.bins.size)
        for series, rows in zip(self.observations.series, self.bins.rows, strict=True):
            counts = self.counts[rows].clip(1)
            bins = self.bins.row[series.rows] - rows.start
            covariance = self.correlation.of_bins(times[series.rows], bins, weights[series.rows])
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
        """The product of `L^-1` with an array that has a row for each bin. Empty bins give zero."""
        if self.correlation is None:
            return (rows.T / self.row_deviations).T
        pairs = zip(self._factors[0], self.bins.rows, strict=True)
        white = np.concatenate([inverse @ rows[own] for inverse, own in pairs])
        white[self.counts == 0] = 0
        return white

    def white(self, residual: np.ndarray) -> np.ndarray:
        """The whitened bins of a vector with an entry for each reading."""
        return self.whiten(self.bins.means(residual, self.kept))

    def scatter(self, residual: np.ndarray) -> np.ndarray:
        """Each series' whitened sum of squares within its bins, with that of the floor."""
        scaled = residual / self.deviations
        centred = scaled - self.bins.means(scaled, self.kept)[self.bins.row]
        squares = self.bins.sums(centred**2, self.kept) / self._factors[1]
        squares += self.bins.sums((self.floors / self.deviations) ** 2, self.kept)
        return np.bincount(self.bins.owner, squares)

    @property
    def log_volume(self) -> float:
        """The term `log det L` of the likelihood, with its part for the scatter within the bins."""
        filled = self.counts > 0
        inside = (self.counts - 1).clip(0)
        if self.correlation is None:
            means = np.log(self.row_deviations[filled]).sum()
        else:
            diagonal = np.concatenate([np.diagonal(block) for block in self._factors[0]])
            means = -np.log(diagonal[filled]).sum()
        if self.known:
            return float(means)
        variances = self.bins.means(self.deviations**2) * self._factors[1]
        return float(means + inside @ np.log(variances) / 2)

    def restated(self, readings: np.ndarray) -> "Noise":
        """The noise, with what grows with the signal taken at these readings of the model."""
        observations = self.observations
        stated = self.stated.copy()
        for series in observations.series:
            if law := series.noise_law:
                rows = series.rows
                stated[rows] = law.deviations(readings[rows], observations.values[rows])
        growth = self.growth and Growth(self.growth.floor, self.sizes(readings))
        return replace(self, stated=stated, growth=growth)

    def sizes(self, readings: np.ndarray) -> np.ndarray:
        """The readings' sizes, in units of each series' root mean square."""
        observations = self.observations
        squares = (readings - observations.baseline) ** 2 + self.floors**2
        means = observations.totals(squares) / np.bincount(observations.owner)
        return np.sqrt(squares / means[observations.owner])

    def unstated(self) -> "Noise":
        """The same deviations, but only up to a factor for each series, which the data sets."""
        if not self.known:
            return self
        observations = self.observations
        levels = np.sqrt(observations.totals(self.deviations**2) / np.bincount(observations.owner))
        shape = Growth(0.0, self.deviations / levels[observations.owner])
        return replace(self, stated=np.full(self.stated.size, np.nan), levels=levels, growth=shape)

    def equivalent(self, block: float) -> np.ndarray:
        """The deviations of independent noise whose means over a `block` vary as this noise's do.

        Each variance is multiplied by its row sum of the correlation matrix, tapered by
        `1 - |s - s'| / block` (Bartlett's window). Quicker fluctuations are then overstated, and
        those are the ones for which no kernel can be trusted.
        """
        assert self.correlation is not None
        sums = np.empty(self.bins.size)
        for series, rows in zip(self.observations.series, self.bins.rows, strict=True):
            times = self.observations.coordinates[series.rows]
            bins = self.bins.row[series.rows] - rows.start
            counts = np.bincount(bins)
            centres = np.bincount(bins, times) / counts
            taper = (1 - abs(centres[:, None] - centres) / block).clip(0)
            pairs = taper * self.correlation.of_bins(times, bins, np.ones(times.size))
            sums[rows] = pairs.sum(axis=1) / counts + 1 - self.correlation.share
        return self.deviations * np.sqrt(sums)[self.bins.row]

    def coloured(self, rows: np.ndarray) -> np.ndarray:
        """The product of `L'` with an array that has a row for each bin."""
        filled = self.counts > 0
        if self.correlation is None:
            return (rows.T * np.where(filled, self.row_deviations, 0)).T
        pairs = zip(self._factors[0], self.bins.rows, strict=True)
        return np.concatenate([solve_triangular(L, rows[own], "T", lower=True) for L, own in pairs])

    def releveled(self, residual: np.ndarray, leverage: np.ndarray) -> "Noise":
        """With the levels that these residuals show.

        A sensor's variance is its sum of squares over its degrees of freedom: its readings, less
        the `leverage` of its rows, which is the share of each that the fit has used up.
        """
        if not (free := self.estimated).any():
            return self
        sensor = self.bins.owner
        white = self.white(residual)
        squares = (np.bincount(sensor, white**2) + self.scatter(residual))[free]
        dof = np.bincount(sensor, self.counts - leverage)[free].clip(0.1)
        ratios = np.where(dof < _FEWEST_FREE, squares.sum() / dof.sum(), squares / dof)
        levels = self.levels.copy()
        own = np.maximum(levels[free] * np.sqrt(ratios), self.floor[free])
        patterns = np.array([_redundancy(white[rows]) for rows in self.bins.rows])[free]
        in_bins = np.bincount(sensor, white**2)[free] / squares
        # The part of the squares that lies within the bins has no pattern.
        per_bin = dof / np.bincount(sensor)[free].clip(max=dof)
        levels[free] = pooled(
            own, dof, (in_bins**2 * patterns * per_bin + (1 - in_bins) ** 2).clip(1)
        )
        return replace(self, levels=levels)

    def white_part(self, residual: np.ndarray) -> "Noise":
        """Independent noise, as large as the steps from each residual to the next show it."""
        scaled = residual / self.deviations
        sizes = np.ones(self.levels.size)
        for index, series in enumerate(self.observations.series):
            if (kept := scaled[series.rows][self.kept[series.rows]]).size > 1:
                sizes[index] = trimmed_size(np.diff(kept)) / np.sqrt(2)
        stated = sizes[self.observations.owner] * self.deviations
        return replace(self, stated=stated, correlation=None)

    @property
    def independent_readings(self) -> float:
        """How many independent readings would give the sensors' means as precisely."""
        if self.correlation is None:
            return float(self.kept.sum())
        return float((self.white(self.deviations) ** 2).sum())


def autocorrelations(residuals: np.ndarray) -> np.ndarray:
    """Those of lag 1 and more, up to the first lag at which the residuals no longer correlate."""
    power = abs(np.fft.rfft(residuals, 2 * residuals.size)) ** 2
    covariances = np.fft.irfft(power)[: residuals.size]
    lags = int(np.argmax(np.r_[covariances, 0] <= 0))
    return covariances[1:lags] / (covariances[0] or 1)


def _redundancy(residuals: np.ndarray) -> float:
    """How many residuals show their size as well as one that is independent of the others.

    It is the sum of their squared autocorrelations (Bayley and Hammersley, J. R. Statist. Soc.
    Suppl. 8, 1946).
    """
    return float(1 + 2 * (autocorrelations(residuals) ** 2).sum())
