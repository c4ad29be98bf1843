"""What the full and the reduced model share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..expressions.coefficient import Coefficient
from ..problem.equation import AMBIENT


@dataclass(frozen=True)
class ModelFacts:
    """Which model ran: "full" or "reduced", its size, and the estimated error of the reduction."""

    kind: str
    size: int
    error: float | None
    solves: int
    iterations: int
    setups: int


def factor_table(functions: Sequence[Coefficient], times: np.ndarray) -> np.ndarray:
    """A row per time and a column per function."""
    table = np.zeros((times.size, len(functions)))
    for column, function in enumerate(functions):
        table[:, column] = function(t=times)
    return table


def relaxing_factors(factors: Sequence[Coefficient]) -> np.ndarray:
    """The indices of the factors that the potential multiplies."""
    return np.flatnonzero([factor.name == AMBIENT for factor in factors])
