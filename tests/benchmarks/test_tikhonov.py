"""The rival of `make accuracy`, against the cosine series and a direct least-squares solve."""

from importlib import import_module

import numpy as np
import pytest
import series

from support import ROOT

TIMES = np.linspace(0, 0.5, 257)


@pytest.fixture
def tikhonov(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("studies.tikhonov")


def wave(t):
    return 1.5 + np.sin(7 * t)


@pytest.mark.parametrize(("alpha", "sensor"), [(0.25, 0), (0.9, 0.4)])
def test_its_jacobian_gives_the_change_of_the_series(tikhonov, alpha, sensor):
    def change(t):
        return 1e-4 * np.cos(30 * t)

    before, after = (
        series.readings(alpha, potential, TIMES, [sensor], steps=512)[1:, 0]
        for potential in (wave, lambda t: wave(t) + change(t))
    )
    error = tikhonov.jacobian(alpha, wave, sensor) @ change(TIMES) - (after - before)
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(after - before)  # a regression value


def test_its_error_is_the_least_of_direct_solves(tikhonov):
    noise, truth = np.random.default_rng(0).normal(0, 0.005, TIMES.size), wave(TIMES)
    matrix, errors = tikhonov.jacobian(0.6, wave, 0), []
    for order in (1, 2):
        differences = np.diff(np.eye(TIMES.size), order, axis=0)
        for weight in np.logspace(-3, 4, 29):
            system = matrix.T @ matrix + weight * differences.T @ differences
            curve = np.linalg.solve(system, matrix.T @ (matrix @ truth + noise[1:]))
            errors.append(np.sqrt(np.mean((curve - truth)[1:] ** 2)))
    (least,) = tikhonov.least_errors(0.6, wave, [], 0, [noise])
    assert least == pytest.approx(min(errors), rel=0.02)  # the two try different weights
