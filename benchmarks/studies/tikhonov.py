"""A rival on the paper's example: Tikhonov's method, at its best order and weight.

It has a value of rho at each sample, and minimises

    |J (rho - truth) - noise|^2 + weight |L (rho - mean)|^2,

where L takes differences of order 0, 1 or 2, and the result is clipped to the bounds. The order and
the weight are those of the least error. The mean is the truth's, and J is the Jacobian of the
readings at the truth, so the rival needs no iteration and has no error in its model.
"""

import numpy as np
from example import BOUNDS
from scipy.linalg import eigh, solve_triangular, toeplitz

from .draws import TIMES, away

ORDERS = (0, 1, 2)
# For a penalty scaled to the trace of J^T J: from no smoothing to a straight line.
WEIGHTS = np.logspace(-6, 10, 16 * 8 + 1)
SUBSTEPS = 4  # to a sample: a smooth change of rho then moves the readings right to 1%
# Of the cosine series in tests/series.py: the initial values and the loads of the first two modes.
# The others hold less than 0.1% of u.
MODES = ((2, 5 / 3), (1, -960 / (2 * np.pi) ** 4))


def jacobian(alpha, potential, sensor):
    """Of the readings after t = 0, with respect to rho at `TIMES`, between which it is linear.

    A mode y with the rate r solves `d_t^alpha y + r y = f`, and its change z solves
    `d_t^alpha z + r z = -y d_rho`. Both take backward Euler's convolution quadrature.
    """
    t = np.linspace(0, TIMES[-1], SUBSTEPS * (TIMES.size - 1) + 1)[1:]
    weights = t[0] ** -alpha * np.cumprod(np.r_[1, 1 - (1 + alpha) / np.arange(1, t.size)])
    derivative = toeplitz(weights, np.zeros(t.size))
    hats = np.maximum(1 - abs(t[:, None] - TIMES) / TIMES[1], 0)
    total = 0
    for k, (initial, load) in enumerate(MODES):
        rates = (2 * np.pi * k) ** 2 + potential(t)
        system = derivative + np.diag(rates)
        y = initial + solve_triangular(system, load - rates * initial, lower=True)
        changes = solve_triangular(system, -y[:, None] * hats, lower=True)
        total = total + np.cos(2 * np.pi * k * sensor) * changes[SUBSTEPS - 1 :: SUBSTEPS]
    return total


def least_errors(alpha, potential, jumps, sensor, noises):
    """The rival's error for each of `noises`, which are readings minus their exact values."""
    return least_errors_of(jacobian(alpha, potential, sensor), potential(TIMES), jumps, noises)


def least_errors_of(matrix, truth, jumps, noises, bounds=BOUNDS):
    """The same for any curve, with this Jacobian and these true values at `TIMES`."""
    normal = matrix.T @ matrix
    errors = [[] for _ in noises]
    for order in ORDERS:
        differences = np.diff(np.eye(TIMES.size), order, axis=0)
        penalty = differences.T @ differences
        penalty *= np.trace(normal) / np.trace(penalty)
        # One basis makes both matrices diagonal, and so serves every weight.
        shares, basis = eigh(penalty, normal + penalty)
        divisors = 1 + np.outer(WEIGHTS - 1, shares)
        for noise, found in zip(noises, errors, strict=True):
            load = normal @ (truth - truth.mean()) + matrix.T @ np.ravel(noise)[1:]
            curves = np.clip(truth.mean() + (load @ basis / divisors) @ basis.T, *bounds)
            found.extend(np.sqrt(np.mean((curves - truth)[:, away(TIMES, jumps)] ** 2, axis=1)))
    return np.min(errors, axis=1)
