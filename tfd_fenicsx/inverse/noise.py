"""The noise: its level at each reading, the readings set aside, and perhaps a correlation.

Different sensors are independent. With `L L'` the covariance of the readings, *whitening* is the
product by `L^-1`, which makes them independent and of unit variance. Its cost is linear in them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, solve_banded
from scipy.optimize import minimize
from scipy.special import chdtri, expit

from .data import rough_level, trimmed_size
from .interruption import stop_if_asked
from .observations import Observations

# Relative to a sensor's largest reading. Exact data counts as having this much noise: below it the
# fit would chase the error of its own grids.
PRECISION = 1e-6
_UNTOLD = 1e-3  # the relative noise first assumed of a record too short to show its own
# Sensors share one level unless Bartlett's test rejects that at this significance. It is strict,
# since a sensor that is given more weight gets smaller residuals, and so more weight again.
_SIGNIFICANCE = 1e-4
_FEWEST_FREE = 3  # degrees of freedom, for a sensor to have a level of its own
_READINGS_PER_FREEDOM = 4  # in a level from fourth differences, which overlap
_CORRELATION_COST = 4.0  # minus the log of the prior odds of a correlation, with its two numbers
_LONGEST = 2.0  # length of a correlation, as a share of the record: by then it is an offset
_MOST_ODDS = 7.0  # the log odds of its share, which keep the covariance well conditioned


class Correlation(NamedTuple):
    """Two readings of a sensor correlate by `share exp(-distance / length)`.

    The distance is in the observations' coordinates, so `length` is a share of the record.
    """

    length: float
    share: float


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
        levels: the estimated standard deviation.
        floor: the least standard deviation.
        kept: the readings that count: all but the outliers and the saturated ones.
    """

    observations: Observations
    stated: np.ndarray
    levels: np.ndarray
    floor: np.ndarray
    kept: np.ndarray
    correlation: Correlation | None = None

    @classmethod
    def of(cls, observations: Observations, given: float | None) -> "Noise":
        """Independent noise, as stated or else as large as the data's roughness suggests."""
        stated = observations.stated_noise
        if given is not None:
            stated = np.where(np.isnan(stated), given, stated)
        floor = PRECISION * observations.scales
        kept = np.ones(len(observations), dtype=bool)
        levels = np.maximum(observations.roughness, floor)
        shown = ~np.isnan(levels)
        if shown.any():
            dof = observations.totals(kept)[shown] / _READINGS_PER_FREEDOM
            levels[shown] = pooled(levels[shown], dof)
            levels[~shown] = np.median(levels[shown])
        else:
            levels[:] = _UNTOLD * observations.scales.max()
        return cls(observations, stated, levels, floor, kept)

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
        estimates = self.levels[self.observations.owner]
        return np.maximum(np.where(np.isnan(self.stated), estimates, self.stated), self.floors)

    @cached_property
    def _markov(self) -> tuple[np.ndarray, np.ndarray]:
        """The decay d_i from each kept reading to the next, and a banded Cholesky factor.

        The correlated part is a Markov process. So the differences `x_i - d_i x_(i-1)` of the
        scaled readings have a tridiagonal covariance, and the factor is that matrix's.
        """
        assert self.correlation is not None
        length, share = self.correlation
        gaps = abs(np.diff(self.observations.coordinates[self.kept]))
        decays = np.exp(-gaps / length) * (np.diff(self.observations.owner[self.kept]) == 0)
        diagonal = np.r_[1, 1 + (1 - 2 * share) * decays**2]
        below = np.r_[(share - 1) * decays, 0]
        return decays, cholesky_banded([diagonal, below], lower=True)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """The product of `L^-1` with an array that has a row for each reading.

        The readings that are set aside give zero.
        """
        white = (rows.T * (self.kept / self.deviations)).T
        if self.correlation is not None and white.size:
            decays, factor = self._markov
            differences = white[self.kept]
            differences[1:] -= (differences[:-1].T * decays).T
            white[self.kept] = solve_banded((1, 0), factor, differences, check_finite=False)
        return white

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Each series' root mean square of `values` at its kept readings, and at least `floor`."""
        totals = self.observations.totals
        squares = totals(self.kept * values**2) / totals(self.kept).clip(1)
        return np.maximum(np.sqrt(squares), self.floor)

    def by_series(self, values: np.ndarray) -> list[np.ndarray]:
        """Each series' kept entries of a vector with one for each reading."""
        return [values[one.rows][self.kept[one.rows]] for one in self.observations.series]

    def restated(self, readings: np.ndarray) -> "Noise":
        """The noise, with what grows with the signal taken at these readings of the model."""
        measured = self.observations.values
        stated = self.stated.copy()
        for series in self.observations.series:
            if series.noise_law:
                rows = series.rows
                stated[rows] = series.noise_law.deviations(readings[rows], measured[rows])
        return replace(self, stated=stated)

    def evened(self) -> "Noise":
        """The noise, with what grows with the signal replaced by its root mean square.

        Far from the answer, the small readings of a tail would punish any model that is not zero.
        """
        stated = self.stated.copy()
        for series, kept in zip(self.observations.series, self.by_series(stated), strict=True):
            if series.noise_law:
                stated[series.rows] = np.sqrt(np.mean(kept**2))
        return replace(self, stated=stated)

    def releveled(self, residual: np.ndarray, leverage: np.ndarray | float) -> "Noise":
        """The noise with the levels that these residuals show.

        A sensor's variance is its sum of squares over its degrees of freedom: its readings, less
        their `leverage`, which is the share of each that the fit has used up.
        """
        free = self.estimated
        if not free.any():
            return self
        white = self.whiten(residual)
        squares = self.observations.totals(white**2)[free]
        dof = self.observations.totals(self.kept * (1 - leverage))[free].clip(0.1)
        ratios = np.where(dof < _FEWEST_FREE, squares.sum() / dof.sum(), squares / dof)
        # So many residuals show their size as well as one independent residual does (Bayley and
        # Hammersley, J. R. Statist. Soc. Suppl. 8, 1946).
        redundancy = [1 + 2 * (autocorrelations(one) ** 2).sum() for one in self.by_series(white)]
        levels = self.levels.copy()
        separate = np.maximum(levels[free] * np.sqrt(ratios), self.floor[free])
        levels[free] = pooled(separate, dof, np.array(redundancy)[free])
        if np.ptp(levels[free]) and self._equally_rough(residual):
            levels[free] = np.sqrt(np.average(separate**2, weights=dof))
        return replace(self, levels=levels)

    def _equally_rough(self, residual: np.ndarray) -> bool:
        """Whether the residuals of the sensors without a stated noise differ only in a pattern.

        A pattern is the model's error. To weight by it would turn the fit away from those sensors.
        """
        times = self.by_series(self.observations.coordinates)
        levels = np.array(list(map(rough_level, times, self.by_series(residual))))
        levels = np.maximum(levels, self.floor)[self.estimated]
        dof = self.observations.totals(self.kept)[self.estimated] / _READINGS_PER_FREEDOM
        return not (np.isnan(levels).any() or np.ptp(pooled(levels, dof)))

    def white_part(self, residual: np.ndarray) -> "Noise":
        """Independent noise, as large as the steps from each residual to the next show it."""
        sizes = [
            trimmed_size(np.diff(scaled)) / np.sqrt(2) if scaled.size > 1 else 1.0
            for scaled in self.by_series(residual / self.deviations)
        ]
        stated = np.array(sizes)[self.observations.owner] * self.deviations
        return replace(self, stated=stated, correlation=None)

    def recorrelated(self, residual: np.ndarray, design: np.ndarray) -> "Noise":
        """The noise with the correlation of greatest restricted likelihood, or with none.

        `design` has the readings' derivative by each unknown, scaled to a standard normal prior.
        """
        count = design.shape[1]
        matrix = np.column_stack([design, residual])
        dof = max(self.kept.sum() - count, 1)

        def cost(noise: Noise) -> float:
            stop_if_asked()
            stacked = np.vstack([noise.whiten(matrix), np.eye(count, count + 1)])
            diagonal = abs(np.linalg.qr(stacked, mode="r").diagonal()).clip(PRECISION)
            misfit = diagonal[-1] ** 2 / 2 if self.known else dof * np.log(diagonal[-1])
            volume = np.log(noise._markov[1][0]).sum() if noise.correlation else 0.0
            return float(misfit + volume + np.log(diagonal[:-1]).sum())

        def at(place: np.ndarray) -> Noise:
            correlation = Correlation(float(np.exp(place[0])), float(expit(place[1])))
            return replace(self, correlation=correlation)

        shortest = np.log(0.5 * len(self.observations.series) / len(self.observations))
        limits = [(shortest, np.log(_LONGEST)), (-_MOST_ODDS, _MOST_ODDS)]
        starts = [np.array([length, 1.0]) for length in np.linspace(*limits[0], 6)[1:-1]]
        start = min(starts, key=lambda place: cost(at(place)))
        best = minimize(lambda place: cost(at(place)), start, bounds=limits, tol=1e-6)
        independent = replace(self, correlation=None)
        return at(best.x) if best.fun + _CORRELATION_COST < cost(independent) else independent


def autocorrelations(residuals: np.ndarray) -> np.ndarray:
    """Those of lag 1 and more, for as long as they stay positive.

    None may exceed an earlier one, so that their sum is a continuous function of the residuals.
    """
    if not residuals.any():
        return np.empty(0)
    padded = 2 ** (2 * residuals.size).bit_length()
    covariances = np.fft.irfft(abs(np.fft.rfft(residuals, padded)) ** 2)[: residuals.size]
    falling = np.minimum.accumulate(covariances[1:] / covariances[0])
    return falling[falling > 0]
