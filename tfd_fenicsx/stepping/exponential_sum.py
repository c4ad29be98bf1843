"""A fractional derivative as a sum of exponentials (the diffusive representation).

For 0 < alpha < 1 the derivative's symbol is

    z^alpha = sin(pi alpha)/pi * integral s^alpha z/(z + s) d(log s).

The trapezoid rule in `log s` makes that `sum_k m_k z/(1 + l_k z)`, with time constants
`l_k = 1/s_k`:

    d_t^alpha u = sum_k m_k v_k,    l_k v_k' + v_k = u',    v_k(0) = 0.

The first derivative is the term with no time constant, an immobile zone is one more term, and a
sum of orders only changes the coefficients `m_k`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.derivative import Derivative
from .convolution import gauss_rule

# The trapezoid rule's relative error is about exp(-pi^2 / spacing). It gets this share of the
# tolerance, since comparing two runs does not show it.
_SHARE = 0.01
# Rates below 1/end, and above this multiple of 1/finest, are each merged by a Gauss rule. With
# this many nodes either is right to 1e-11 or better.
_FASTEST = 20
_MERGED_NODES = 5
# The trapezoid rule stops this factor beyond either limit. Its end nodes stand for the rest.
_TAIL = 1e13


class ExponentialSum(NamedTuple):
    """The `l_k` and the `m_k`."""

    time_constants: np.ndarray
    coefficients: np.ndarray


def exponential_sum(
    orders: Sequence[Derivative], finest: float, end: float, tolerance: float
) -> ExponentialSum:
    """The sum of derivatives, for what happens on time scales from `finest` to `end`.

    >>> lags, weights = exponential_sum((Derivative(0.5, 1.0),), 1e-8, end=1, tolerance=1e-5)
    >>> z = 100.0
    >>> lags.size, round(float(weights @ (z / (1 + lags * z))), 6)
    (45, 10.0)
    """
    first = [term for term in orders if term.order == 1 and term.weight]
    distinct, places = np.unique([term.time_constant for term in first], return_inverse=True)
    plain = ExponentialSum(distinct, np.bincount(places, [term.weight for term in first]))
    fractional = [(order, weight) for order, weight, _ in orders if order < 1 and weight]
    if not fractional:
        return plain
    spacing = np.pi**2 / -np.log(_SHARE * tolerance)
    fastest = _FASTEST * end / finest
    scaled = np.exp(np.arange(-np.log(_TAIL), np.log(_TAIL * fastest), spacing))
    rates = scaled / end
    weights = np.sum([b * _weights(order, rates, spacing) for order, b in fractional], axis=0)
    coefficients = weights / rates
    slow = scaled < 1
    fast = scaled > fastest
    # A slow term acts as weight z/(z + s), smooth in s; a fast one as m z/(1 + l z), smooth in l.
    slow_rates, slow_weights = gauss_rule(scaled[slow], weights[slow], _MERGED_NODES)
    fast_lags, fast_masses = gauss_rule(fastest / scaled[fast], coefficients[fast], _MERGED_NODES)
    between = ~(slow | fast)
    return ExponentialSum(
        np.r_[
            end / slow_rates, 1 / rates[between], fast_lags * end / fastest, plain.time_constants
        ],
        np.r_[
            slow_weights * end / slow_rates, coefficients[between], fast_masses, plain.coefficients
        ],
    )


def _weights(order: float, rates: np.ndarray, spacing: float) -> np.ndarray:
    """The trapezoid rule's `m_k s_k`. The two end nodes take the geometric series beyond them."""
    weights = np.sin(np.pi * min(order, 1 - order)) / np.pi * spacing * rates**order
    weights[0] /= -np.expm1(-order * spacing)
    weights[-1] /= -np.expm1(-(1 - order) * spacing)
    return weights
