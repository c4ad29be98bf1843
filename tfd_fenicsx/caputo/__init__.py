"""The discrete Caputo derivative, on plain arrays."""

from .history import History, caputo_derivative
from .weights import SCHEMES, weights

__all__ = ["SCHEMES", "History", "caputo_derivative", "weights"]
