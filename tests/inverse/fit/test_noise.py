"""The noise's covariance, its levels, and the search for outliers, without a model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from tfd_fenicsx.inverse.data import Data
from tfd_fenicsx.inverse.noise import Correlation, Noise, autocorrelations
from tfd_fenicsx.inverse.observations import CaseObservations
from tfd_fenicsx.inverse.outliers import candidates, confirmed

S = np.arange(1, 257) / 256
NONE = np.zeros(256, dtype=bool)  # are saturated


def noise_of(times, values, stated=None):
    values = values.reshape(-1, times.size).T
    data = Data.of(times, values, values.shape[1], stated_noise=stated)
    return Noise.of(CaseObservations(data), None)


def covariance(times, length, share):
    return share * np.exp(-abs(times[:, None] - times) / length) + (1 - share) * np.eye(times.size)


def test_whitening_matches_the_dense_covariance_with_replicates_and_gaps():
    rng = np.random.default_rng(0)
    times = np.sort(np.r_[np.repeat(rng.random(30) ** 2, 2), 1])
    deviations = rng.uniform(1, 2, (times.size, 2))
    noise = noise_of(times, np.ones(2 * times.size), deviations)
    kept = rng.random(2 * times.size) > 0.1
    white = replace(noise, kept=kept, correlation=Correlation(0.03, 0.8)).whiten(np.eye(kept.size))
    sizes = np.outer(deviations.T, deviations.T)
    dense = sizes * np.kron(np.eye(2), covariance(times, 0.03, 0.8))
    assert abs(white @ dense @ white.T - np.diag(kept)).max() < 1e-9


def test_the_sum_of_the_autocorrelations_is_continuous():
    """A slow wave lifts the dips of a quick one's autocorrelation through zero."""
    quick = np.sin(2 * np.pi * 32 * S)
    sums = [autocorrelations(quick + size * np.sin(7 * S)).sum() for size in np.arange(0, 2, 0.002)]
    assert sums[-1] > 10 * sums[0] and abs(np.diff(sums)).max() < 0.01 * sums[-1]


@pytest.mark.parametrize(("count", "length"), [(400, None), (400, 0.01), (2000, 0.002)])
def test_the_correlation_is_found_on_uneven_samples(count, length):
    rng = np.random.default_rng(1)
    times = np.sort(np.r_[rng.random(count - 1), 1])
    values = rng.standard_normal(count)
    for i, kept in enumerate(np.exp(-np.diff(times) / length) if length else (), 1):
        values[i] = kept * values[i - 1] + np.sqrt(1 - kept**2) * values[i]

    found = noise_of(times, values).recorrelated(values, np.empty((count, 0))).correlation
    if length is None:
        assert found is None
    else:  # a hundred independent stretches give it to 15%
        assert 0.6 < found.length / length < 1.7 and found.share > 0.9


@pytest.mark.parametrize(("sizes", "distinct"), [((1, 1, 1), 1), ((1, 1, 30), 3)])
def test_sensors_share_a_level_unless_they_differ(sizes, distinct):
    values = (np.random.default_rng(0).standard_normal((20, 3)) * sizes).T.ravel()
    noise = noise_of(S[:20], values)
    for _ in range(2):
        noise = noise.releveled(values, np.zeros(60))
    assert np.unique(noise.levels).size == distinct
    assert noise.levels == pytest.approx(sizes, rel=0.5)  # three errors of a level from 20


def flagged(signal, seed=0):
    values = signal + np.random.default_rng(seed).standard_normal(S.size)
    return set(np.flatnonzero(candidates(noise_of(S, values), values, 1, NONE)))


@pytest.mark.parametrize(
    "rows", [[0], [255], [0, 1], [253, 254, 255], [40, 41, 42, 43, 44], [76, 78, 80], [90, 93, 200]]
)
def test_outliers_are_suspected_on_a_steep_trend(rows):
    signal = 300 * np.sin(7 * S)
    signal[rows] += 25
    for seed in range(3):
        found = flagged(signal, seed)
        assert set(rows) <= found and len(found) <= len(rows) + 2


@pytest.mark.parametrize("rows", [[255], [254, 255], [253, 254, 255], [0, 1, 2]])
def test_a_modest_run_at_an_end_is_suspected_and_its_neighbours_are_not(rows):
    """A parabola from six readings misses the third by 6 times the noise, which hides these."""
    signal = 100 * np.sin(5 * S)
    signal[rows] += 15
    ends = {*range(8), *range(248, 256)}
    assert sum(flagged(signal, seed) & ends == set(rows) for seed in range(50)) >= 45


@pytest.mark.parametrize(
    "signal",
    [
        100 * (S > 0.5),
        100 * (S > 0.5) * (S < 0.53),
        100 * (S > 0.5) * np.exp((0.5 - S) / 0.03),
        100 * expit((S - 0.5) / 0.004),
        100 * np.exp(-(((S - 0.5) / 0.02) ** 2)),
        3000 * abs(S - 0.5),
    ],
)
def test_a_true_jump_pulse_or_corner_is_not(signal):
    assert flagged(signal) <= flagged(0 * S)


def test_a_drift_does_not_hide_an_outlier():
    values = np.cumsum(np.random.default_rng(0).standard_normal(256)) + 200 * S
    values[100] += 20
    noise = noise_of(S, values)
    assert np.flatnonzero(confirmed(noise, values, 1, np.zeros(256), NONE)).tolist() == [100]
