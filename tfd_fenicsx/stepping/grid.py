"""An even time grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError, require_choice, require_count, require_positive
from ..problem.derivative import Orders, with_alpha
from .convolution import SCHEMES, SchemeName, start_correction, weights_of_sum

# A time this near to a step, relatively, is on it.
_ON_STEP = 1e-11


@dataclass(frozen=True)
class Grid:
    """A uniform grid of `steps` from 0 to `end`, and the scheme that takes them."""

    alpha: float
    end: float
    steps: int
    scheme: SchemeName = "euler"

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_count("steps", self.steps)
        require_choice("scheme", self.scheme, SCHEMES)

    @property
    def start_correction(self) -> float:
        return start_correction(self.scheme)

    @property
    def first_load(self) -> int:
        """The first step whose data is used. Euler leaves t = 0 out, where it may be singular."""
        return 0 if self.start_correction else 1

    def as_solved(self, series: np.ndarray) -> np.ndarray:
        """The rows 1 to N of a series that starts at t = 0, as the steps solve for them.

        >>> Grid(1, 2, 2, "bdf2").as_solved(np.array([2.0, 3.0, 4.0])).tolist()
        [4.0, 4.0]
        """
        rows = series[1:].copy()
        rows[0] += self.start_correction * series[0]
        return rows

    @property
    def step(self) -> float:
        return self.end / self.steps

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, self.steps + 1)

    @cached_property
    def leading(self) -> float:
        """The weight of the newest step in the derivative of order alpha."""
        return self.leading_with(())

    def leading_with(self, other_orders: Orders) -> float:
        """The weight of the newest step in the sum of all the derivatives."""
        orders = with_alpha(self.alpha, other_orders)
        return float(weights_of_sum(orders, self.step, 1, self.scheme)[0])

    def neighbours(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps before and after each time, and the weight of the step after it.

        The weight is that of linear interpolation in t^alpha. A time on a step has that step twice.

        >>> Grid(alpha=0.5, end=8, steps=2).neighbours(np.array([1, 4]))
        (array([0, 1]), array([1, 1]), array([0.5, 0. ]))
        """
        places = times / self.end * self.steps
        places = np.where(abs(places - places.round()) <= _ON_STEP * places, places.round(), places)
        before = np.floor(places)
        after = np.ceil(places)
        gaps = np.where(after > before, after**self.alpha - before**self.alpha, 1)
        shares = (places**self.alpha - before**self.alpha) / gaps
        return before.astype(int), after.astype(int), shares

    def require_solvable(self, lowest: float, other_orders: Orders = ()) -> None:
        """A step's matrix is positive definite only while `leading + rho` is positive."""
        leading = self.leading_with(other_orders)
        if lowest <= -leading:
            raise InputError(
                f"The potential falls to {lowest:.6g}, but steps of {self.step:.3g} can only "
                f"follow values above {-leading:.6g}. Use more steps."
            )
