"""Convolution quadrature: its weights, their tail as a sum of exponentials, and its start.

The weights are those of Lubich (SIAM J. Math. Anal. 17, 1986).

A solution starts like t^alpha, which would cost BDF2 its second order. Jin, Li and Zhou (SIAM J.
Sci. Comput. 39, 2017) restore it by adding a share of the equation's residual at t = 0 to the
first step. With `A = rho_1 M + K`, that step reads

    w_0 M (u_1 - u_0) + A u_1 = F_1 + correction (F_0 - A u_0).

It is solved for `x = u_1 + correction u_0`, which needs no product by K:

    (w_0 M + A) x = F_1 + correction F_0 + (1 + correction) w_0 M u_0.

Every later step, and every step of backward Euler, has a correction of zero.

An immobile zone's term is the scheme's first derivative, filtered. For BDF2 the filter is exact on
piecewise linear data, which keeps the second order and the stability, and makes its weights one
geometric sequence.
"""

from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from ..errors import require_choice
from ..problem.derivative import Derivative, Orders

SchemeName = Literal["euler", "bdf2"]

SCHEMES = get_args(SchemeName)

# Lags up to this one are always summed exactly. Beyond it, the part of the bdf2 weights that
# `exponentials` leaves out, of size 3^-lag, is below 1e-11.
EXACT_LAGS = 24
# The spacing of the trapezoid rule in log x, and the nodes of the Gauss rule that replaces its
# rates below 1/steps. With these, each weight has a relative error below 1e-9.
_SPACING = 0.32
_MERGED_NODES = 6
_SERIES = 1e-5  # below this rate, two terms of its series give a filter's weight more exactly
_FADED = 2.0  # a geometric sequence with this rate of decay is below rounding after EXACT_LAGS


def start_correction(scheme: str) -> float:
    """The share of the equation at t = 0 that is added to the first step."""
    return 0.5 if scheme == "bdf2" else 0.0


def weights(alpha: float, count: int, scheme: str = "euler") -> np.ndarray:
    """The first `count` Taylor coefficients of `delta(z)^alpha`.

    `delta(z) = 1 - z` for backward Euler, and `(1 - z)(3 - z)/2` for BDF2.

    >>> weights(0.5, 4).tolist()
    [1.0, -0.5, -0.125, -0.0625]
    """
    require_choice("scheme", scheme, SCHEMES)
    lags = np.arange(1, count)
    euler = np.concatenate([[1.0], np.cumprod((lags - 1 - alpha) / lags)])
    if scheme == "euler":
        return euler
    head = euler[:80]  # 3^-80 is far below the rounding of any weight
    return 1.5**alpha * np.convolve(euler, head / 3.0 ** np.arange(head.size))[:count]


@lru_cache(64)  # a fit asks for the same few, in every trial
def exponentials(alpha: float, steps: int, scheme: str) -> tuple[np.ndarray, np.ndarray]:
    """Rates `x` and factors `c` with `w_j = sum(c exp(-j x))` for EXACT_LAGS < j <= steps.

    They come from the trapezoid rule in `log x` for
    `w_j = -sin(pi alpha)/pi * integral exp(-j x) (-delta(e^x))^alpha dx`.
    """
    if alpha == 1:
        return np.empty(0), np.empty(0)
    rates = np.exp(np.arange(np.log(1.05), np.log(1e-14 / steps), -_SPACING))
    symbol = np.expm1(rates) * (1 if scheme == "euler" else (3 - np.exp(rates)) / 2)
    coefficients = _SPACING * rates * symbol**alpha
    slow = rates < 1 / steps
    nodes, merged = gauss_rule(rates[slow] * steps, coefficients[slow], _MERGED_NODES)
    sine = np.sin(np.pi * min(alpha, 1 - alpha))
    return np.r_[rates[~slow], nodes / steps], -sine / np.pi * np.r_[coefficients[~slow], merged]


def _filter(steps: float, scheme: str) -> tuple[float, float, float]:
    """For a time constant of so many `steps`: `m_n = exp(-rate) m_{n-1} + a u_n + b u_{n-1}`.

    Returns the rate, a and b.
    """
    if scheme == "euler":
        return float(np.log1p(1 / steps)), 1 / (1 + steps), 0.0
    rate = 1 / steps
    lost = -np.expm1(-rate)
    newest = 1 - lost * steps if rate > _SERIES else rate / 2 - rate**2 / 6
    return rate, newest, lost - newest


def _term_weights(term: Derivative, step: float, count: int, scheme: str) -> np.ndarray:
    plain = term.weight * step**-term.order * weights(term.order, count, scheme)
    if not term.time_constant:
        return plain
    rate, *taps = _filter(term.time_constant / step, scheme)
    return np.convolve(np.convolve(plain[:3], taps), np.exp(-rate * np.arange(count)))[:count]


def _term_exponentials(
    term: Derivative, step: float, steps: int, scheme: str
) -> tuple[np.ndarray, np.ndarray]:
    if not term.time_constant:
        rates, factors = exponentials(term.order, steps, scheme)
        return rates, term.weight * step**-term.order * factors
    rate = _filter(term.time_constant / step, scheme)[0]
    if rate > _FADED:
        return np.empty(0), np.empty(0)
    return np.array([rate]), _term_weights(term, step, 4, scheme)[3:] * np.exp(3 * rate)


def weights_of_sum(orders: Orders, step: float, count: int, scheme: str) -> np.ndarray:
    """The first `count` weights of a sum of terms, on steps of this length."""
    return np.sum([_term_weights(term, step, count, scheme) for term in orders], axis=0)


def exponentials_of_sum(
    orders: Orders, step: float, steps: int, scheme: str
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and factors of the later weights of a sum of terms. Equal rates are merged."""
    each = [_term_exponentials(term, step, max(steps, 2 * EXACT_LAGS), scheme) for term in orders]
    rates, factors = map(np.concatenate, zip(*each, strict=True))
    rates, places = np.unique(rates, return_inverse=True)
    return rates, np.bincount(places, factors)


def gauss_rule(
    nodes: np.ndarray, coefficients: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` nodes and weights of the Gauss rule of a discrete measure, by Lanczos."""
    basis = np.sqrt(coefficients / coefficients.sum())[:, None]
    for _ in range(count - 1):
        basis = np.linalg.qr(np.column_stack([basis, nodes * basis[:, -1]]))[0]
    points, vectors = np.linalg.eigh(basis.T @ (nodes[:, None] * basis))
    return points, coefficients.sum() * vectors[0] ** 2
