"""An even time grid, and the potential on it."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .caputo import SCHEMES, weights
from .coefficient import coefficient
from .errors import InputError, require_choice

MAX_STEPS = 10**8


def require_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < np.inf
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def require_count(name: str, value: Any, least: int = 1, most: int = MAX_STEPS) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {value}.")
    return int(value)


@dataclass(frozen=True)
class Grid:
    """`steps` equal steps from 0 to `end`, and the scheme that takes them."""

    alpha: float
    end: float
    steps: int
    scheme: str = "euler"

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_count("steps", self.steps)
        require_choice("scheme", self.scheme, SCHEMES)

    @property
    def step(self) -> float:
        return self.end / self.steps

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, self.steps + 1)

    @cached_property
    def leading(self) -> float:
        """The weight of the newest step."""
        return float(weights(self.alpha, 1, self.scheme)[0] * self.step**-self.alpha)

    def require_solvable(self, lowest: float) -> None:
        """A step's matrix is positive definite only while `leading + rho` is positive."""
        if lowest <= -self.leading:
            raise InputError(
                f"The potential falls to {lowest:.6g}, but steps of {self.step:.3g} can only "
                f"follow values above {-self.leading:.6g}. Use more steps."
            )


def sample_potential(potential: Any, times: np.ndarray, name: str = "potential") -> np.ndarray:
    """Values at `times` of a number, formula, callable, table `(t, rho)` or array of values."""
    if not isinstance(potential, np.ndarray | list | tuple):
        return coefficient(name, potential, "t")(t=times)
    try:
        values = np.asarray(potential, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, or be a pair (times, values).") from error
    if not np.isfinite(values).all():
        raise InputError(f"{name} has values that are missing or not finite.")
    if values.ndim == 2 and len(values) == 2 and values.size:
        known, values = values
        if np.any(np.diff(known) <= 0):
            raise InputError(f"The times of the {name} table must increase.")
        slack = 1e-9 * times[-1]
        if known[0] > times[0] + slack or known[-1] < times[-1] - slack:
            raise InputError(
                f"The {name} table covers t = {known[0]:.6g} to {known[-1]:.6g}, but values are "
                f"needed from {times[0]:.6g} to {times[-1]:.6g}. Extend the table."
            )
        return np.interp(times, known, values)
    if values.shape not in ((len(times),), (len(times) + 1,)):
        raise InputError(
            f"{name} has shape {values.shape}. Give a value for each of the {len(times)} steps, "
            "or a pair (times, values)."
        )
    return values[-len(times) :].copy()
