"""The example of Cen, Shin and Zhou, section 5: the unit interval and three potentials."""

import numpy as np

import tfd_fenicsx as tfd

END = 0.5
ORDERS = (0.25, 0.5, 0.75)
SENSOR = [[0.0]]  # the paper names neither its sensor nor its upper bound
BOUNDS = (0, 5)
JUMPS = END * np.array([0.25, 0.5, 0.75])
POTENTIALS = {
    "smooth": lambda t: np.exp(np.cos(5 * t)),
    "kinked": lambda t: np.interp(t, np.linspace(0, END, 5), [0.7, 2.7, 0.7, 2.7, 0.7]),
    "jumps": lambda t: np.array([1, 2.5, 1.5, 2])[np.searchsorted(JUMPS, t + 1e-12)],
}


def problem(alpha, cells=100, *, source="1 + 20*x^2*(1 - x)^2", degree=1):
    mesh = tfd.box_mesh([[0], [1]], cells)
    return tfd.Problem(mesh, alpha=alpha, source=source, initial="2 + cos(2*pi*x)", degree=degree)


def noisy(readings, level, seed):
    """The paper's noise: uniform, up to `level` times the largest reading, after t = 0."""
    noise = level * abs(readings).max() * np.random.default_rng(seed).uniform(-1, 1, readings.shape)
    noise[0] = 0
    return readings + noise


def l2(times, errors):
    """The paper's l^2 norm, for uniform steps from the first after t = 0."""
    return float(np.sqrt(times[-1] * np.mean(errors**2)))
