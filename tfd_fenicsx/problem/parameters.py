"""What a fit may find, as the user states it: named constants, curves in time and the potential."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import (
    InputError,
    counted,
    require_bounds,
    require_choice,
    require_keys,
    require_positive,
)
from ..expressions.coefficient import Coefficient
from ..expressions.scope import Scope
from ..expressions.table import Table, TimeSeries, UnknownCurve

# A number; `{"guess": ..., "bounds": [low, high]}`; or `{"value": ..., "error": ...}`.
type ParameterLike = float | Mapping[str, Any]

_KEYS = ("guess", "bounds", "value", "error", "shared")


@dataclass(frozen=True)
class Parameter:
    """A named number. `value` is the constant, the guess, or the measured value.

    `error` is its standard deviation before the fit: zero for a constant, infinite for an unknown.
    If it is `shared`, it is one unknown with its namesakes in the other cases of a joint fit.
    """

    name: str
    value: float
    error: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    shared: bool = True

    @property
    def fitted(self) -> bool:
        return self.error > 0

    @property
    def unknown(self) -> bool:
        return self.error == math.inf


def parameter(name: str, given: ParameterLike) -> Parameter:
    """Check one entry of `parameters`.

    >>> parameter("D", {"guess": 2, "bounds": [0, 9]})
    Parameter(name='D', value=2.0, error=inf, bounds=(0.0, 9.0), shared=True)
    """
    key = f"parameters.{name}"
    if not isinstance(given, Mapping):
        return Parameter(name, _finite(key, given))
    require_keys(key, given, _KEYS)
    match sorted(set(given) - {"bounds", "shared"}):
        case ["guess"]:
            value = _finite(f"{key}.guess", given["guess"])
            error = math.inf
        case ["error", "value"]:
            value = _finite(f"{key}.value", given["value"])
            error = require_positive(f"{key}.error", given["error"])
        case ["value"]:
            value = _finite(f"{key}.value", given["value"])
            error = 0.0
        case _:
            raise InputError(
                f"{key} must be a number, an unknown such as {{ guess = 1 }}, or a measured "
                "value such as { value = 1, error = 0.1 }."
            )
    shared = given.get("shared", True)
    if not isinstance(shared, bool):
        raise InputError(f"{key}.shared must be true or false, not {shared!r}.")
    return Parameter(name, value, error, _bounds(key, given.get("bounds"), value), shared)


def _finite(key: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{key} must be a finite number, not {value!r}.")
    return float(value)


def _bounds(key: str, given: Any, value: float) -> tuple[float, float]:
    if given is None:
        return -math.inf, math.inf
    low, high = require_bounds(f"{key}.bounds", given)
    if not low <= value <= high:
        raise InputError(f"{key} starts at {value:g}, outside its bounds [{low:g}, {high:g}].")
    return low, high


Penalty = Literal["auto", "smooth", "jumps", "levels"]
_CURVE_KEYS = ("guess", "bounds", "penalty", "breaks")


@dataclass(frozen=True)
class StatedCurve:
    """One entry of `curves`. Its `breaks` are numbers or stamps, not yet on the run's clock."""

    name: str
    guess: float | str = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    penalty: str = "auto"
    breaks: tuple[Any, ...] = ()

    @property
    def call(self) -> UnknownCurve:
        """What its name means in a formula."""
        return UnknownCurve(self.name, guess=self.guess)


def stated_curve(name: str, given: Any) -> StatedCurve:
    """Check one entry of `curves`.

    >>> stated_curve("q", {"guess": 2, "breaks": [1]}).breaks
    (1,)
    """
    key = f"curves.{name}"
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be a table of keys, such as {{ guess = 0 }}.")
    require_keys(key, given, _CURVE_KEYS)
    guess = given.get("guess", 0.0)
    penalty = given.get("penalty", "auto")
    if isinstance(guess, bool) or not isinstance(guess, numbers.Real | str):
        raise InputError(f"{key}.guess must be a number or a formula of t, not {guess!r}.")
    require_choice(f"{key}.penalty", penalty, get_args(Penalty))
    return StatedCurve(
        name,
        guess if isinstance(guess, str) else float(guess),
        require_bounds(f"{key}.bounds", given.get("bounds", (-np.inf, np.inf))),
        penalty,
        listed_breaks(f"{key}.breaks", given.get("breaks", ())),
    )


def listed_breaks(key: str, given: Any) -> tuple[Any, ...]:
    """Check a list of the times at which a curve may jump."""
    if isinstance(given, str | Mapping) or np.ndim(given) != 1:
        raise InputError(f"{key} must be a list of times, such as [60, 300], not {given!r}.")
    return tuple(given)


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
