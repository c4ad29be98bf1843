"""Functions of time, averaged over uniform steps so that a pulse between two steps is not lost.

Over step n, of length tau, a function a has the moments

    m_n = (1 / tau) integral a dt,    e_n = (1 / tau) integral a (t_n - t) / tau dt.

`e_n` is the part of `m_n` that came early. The integrals are split at `cuts`, where a jumps or
spikes.
"""

import numpy as np

from ...expressions.coefficient import Coefficient

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # a pulse has few cuts
# Cuts in the first step, as shares of it: a dose at t = 0 may be singular, or any length at all.
_FIRST_CUTS = 2.0 ** -np.arange(1, 40)
_FEW_CUTS = 1000  # more are a table's rows


def _moments(
    function: Coefficient, times: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    step = times[1]
    if at.size < _FEW_CUTS:  # a pulse's tails reach beyond its outermost cuts
        at = np.r_[at, at[1:] + np.diff(at), at[:-1] - np.diff(at)]
    edges = np.unique(np.r_[times, step * _FIRST_CUTS, at[(at > 0) & (at < times[-1])]])
    halves = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + halves * (1 + _POINTS)
    masses = function(t=points.ravel()).reshape(points.shape) * halves * _WEIGHTS / step
    steps = np.searchsorted(times, edges[:-1], "right")
    early = masses * (times[steps, None] - points) / step
    return np.bincount(steps - 1, masses.sum(axis=1)), np.bincount(steps - 1, early.sum(axis=1))


def as_load(function: Coefficient, times: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """A factor for `bdf2` at uniform `times`, where step n gets `m_n + e_n - e_{n-1}`.

    That keeps each dose's total and its mean time, uses nothing later than t_n, and is
    `a(t_n) + O(tau^2)` where a is smooth. After a jump it gives the extra half step that the scheme
    adds at t = 0 (see `stepping.convolution`), so `e_1` goes in as that half of the value at t = 0.

    >>> switch = Coefficient.of_tree("source", (">", "t", 2.0))
    >>> as_load(switch, np.arange(5.0), cuts=np.array([2.0])).round(9).tolist()
    [0.0, 0.0, 0.0, 1.5, 1.0]
    """
    mean, early = _moments(function, times, cuts)
    return np.r_[2 * early[0], mean[0], mean[1:] + np.diff(early)]


def as_potential(function: Coefficient, times: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Values for steps 1 to N: the means `m_n - e_n + e_{n+1}` under each step's hat function.

    Unlike a load's, these cannot overshoot, which could leave a step with no solution.
    """
    mean, early = _moments(function, times, cuts)
    values = np.r_[(mean - early)[:-1] + early[1:], function(t=times[-1:])]
    values[0] = (values[0] + early[0]) / 1.5  # the first step stands for the time from zero too
    return values
