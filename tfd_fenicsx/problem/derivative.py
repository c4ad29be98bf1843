"""The terms of the derivative in time, and their Laplace symbol.

An immobile zone `m' = w (u - m)` with the ratio r adds `r m'`. That is the first derivative of u,
with the weight r, seen through a first-order filter of the time constant 1/w.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple


class Derivative(NamedTuple):
    """The term with the symbol `weight z^order / (1 + time_constant z)`.

    Only a term of order 1 may have a time constant.
    """

    order: float
    weight: float
    time_constant: float = 0.0


type Orders = tuple[Derivative, ...]


def with_alpha(alpha: float, others: Iterable[tuple[float, ...]]) -> Orders:
    """All the terms: the Caputo derivative of order alpha, and the `others`."""
    return (Derivative(alpha, 1.0), *(Derivative(*term) for term in others))


def symbol(orders: Orders, z: Any) -> Any:
    """The Laplace symbol of a sum of terms.

    >>> symbol(with_alpha(0.5, [Derivative(1, 3, time_constant=0.5)]), 4.0)
    6.0
    """
    return sum(
        weight * z**order / (1 + time_constant * z) if time_constant else weight * z**order
        for order, weight, time_constant in orders
    )
