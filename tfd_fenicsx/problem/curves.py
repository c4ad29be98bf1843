"""Unknown functions of time, as the user states them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_bounds, require_choice, require_keys
from ..expressions.table import UnknownCurve

PENALTIES = ("auto", "smooth", "jumps", "levels")
_KEYS = ("guess", "bounds", "penalty", "breaks")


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
    require_keys(key, given, _KEYS)
    guess = given.get("guess", 0.0)
    penalty = given.get("penalty", "auto")
    if isinstance(guess, bool) or not isinstance(guess, numbers.Real | str):
        raise InputError(f"{key}.guess must be a number or a formula of t, not {guess!r}.")
    require_choice(f"{key}.penalty", penalty, PENALTIES)
    return StatedCurve(
        name,
        guess if isinstance(guess, str) else float(guess),
        require_bounds(f"{key}.bounds", given.get("bounds", (-np.inf, np.inf))),
        penalty,
        listed_breaks(f"{key}.breaks", given.get("breaks", ())),
    )


def listed_breaks(key: str, given: Any) -> tuple[Any, ...]:
    if isinstance(given, str | Mapping) or np.ndim(given) != 1:
        raise InputError(f"{key} must be a list of times, such as [60, 300], not {given!r}.")
    return tuple(given)
