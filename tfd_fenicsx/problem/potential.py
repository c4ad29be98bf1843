"""The potential rho(t), in any of the forms that users give it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, counted
from ..expressions.coefficient import Coefficient
from ..expressions.scope import Scope
from ..expressions.table import Table, TimeSeries

# A number, a formula or a callable of t; a record or a pair (times, values); or a value per step.
type PotentialLike = float | str | Callable[..., Any] | TimeSeries | ArrayLike
# Times, and the values of rho at them.
type Curve = tuple[np.ndarray, np.ndarray]


def sample_potential(potential: Any, times: np.ndarray, name: str = "potential") -> np.ndarray:
    """Values at `times` of a number, formula, callable, table `(t, rho)` or array of values."""
    if isinstance(potential, Coefficient):
        return potential(t=times)
    if not isinstance(potential, np.ndarray | list | tuple):
        return Scope().coefficient(name, potential, "t")(t=times)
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
            f"{name} has shape {values.shape}. Give {counted(len(times), 'value')}, one for "
            "each step, or a pair (times, values)."
        )
    return values[-len(times) :].copy()


def curve(times: np.ndarray, values: np.ndarray) -> Coefficient:
    """A potential that is linear between these values, and constant before the first."""
    if times[0] > 0:
        times = np.r_[0, times]
        values = np.r_[values[0], values]
    return Coefficient.of_tree("potential", (Table.of("potential", times, values), "t"))
