"""Named constants of a problem: fixed, unknown, or known to a stated error."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_bounds, require_keys, require_positive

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
    if not isinstance(shared := given.get("shared", True), bool):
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
