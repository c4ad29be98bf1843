"""The options of the inverse methods, checked."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from ..errors import (
    InputError,
    Note,
    require_bounds,
    require_choice,
    require_count,
    require_keys,
    require_positive,
)
from ..problem.parameters import Penalty, listed_breaks

Method = Literal["auto", "fixed-point", "marching", "fit"]
NoiseModel = Literal["auto", "correlated", "independent"]
Intervals = Literal["auto", "linear", "profile"]


class Options(TypedDict, total=False):
    """Keywords that belong to one method; see `invert`."""

    initial_guess: Any
    tolerance: float
    max_iterations: int
    norm: float
    omega: float | None
    penalty: Penalty
    breaks: Sequence[Any]
    noise: float | None
    weight: float | None
    estimate_alpha: bool
    potential: float | str | Callable[..., Any] | None
    noise_model: NoiseModel
    intervals: Intervals


@dataclass(frozen=True, eq=False)
class Settings:
    """The `Options` with their defaults, and the bounds on the potential."""

    lowest: float
    highest: float
    initial_guess: Any = 2.0
    tolerance: float = 1e-8
    max_iterations: int = 200
    norm: float = 2.0
    omega: float | None = None
    penalty: str = "auto"
    breaks: Sequence[Any] = ()
    noise: float | None = None
    weight: float | None = None
    estimate_alpha: bool = False
    potential: float | str | Callable[..., Any] | None = None
    noise_model: str = "auto"
    intervals: str = "auto"

    @classmethod
    def of(cls, bounds: Any, options: Mapping[str, Any]) -> "Settings":
        """The settings from the `bounds` and the further keywords of `invert`."""
        require_keys("invert", options, list(Options.__annotations__), noun="option")
        return cls(*require_bounds("bounds", bounds), **options)

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_count("max_iterations", self.max_iterations)
        require_choice("penalty", self.penalty, get_args(Penalty))
        listed_breaks("breaks", self.breaks)
        require_choice("noise_model", self.noise_model, get_args(NoiseModel))
        require_choice("intervals", self.intervals, get_args(Intervals))
        for name in ("noise", "weight"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if not (isinstance(self.norm, numbers.Real) and self.norm >= 1):
            raise InputError(f"norm is the p of l^p, from 1 to inf, not {self.norm!r}.")
        if self.omega is not None and self.omega != 0:
            require_positive("omega", self.omega)

    def ignored_by(self, method: str, curves: bool = False) -> list[Note]:
        """Notes on the options that were set and that `method` does not use.

        `curves` says whether the problem has any. An option that only the fit can meet is refused.
        """
        if self.estimate_alpha and method != "fit":
            raise InputError(f'estimate_alpha needs method = "fit", which {method!r} is not.')
        if self.potential is not None and method != "fit":
            raise InputError(f'A formula for the potential needs method = "fit", not {method!r}.')
        used = ["lowest", "highest", "noise"]
        given = f"method {method!r}"
        if method == "fixed-point":
            used += ["initial_guess", "tolerance", "max_iterations", "norm", "omega"]
        elif method == "fit":
            used += ["estimate_alpha", "max_iterations", "potential", "noise_model"]
            if curves:
                given = "curves, which have options of their own"
            elif self.potential is not None:
                used += ["intervals"]
                given = "a formula for the potential"
            else:
                used += ["penalty", "breaks", *["weight"] * (self.penalty != "levels")]
                given = f"a free potential and the penalty {self.penalty!r}"
        return [
            Note("unused-option", f"The option {field.name} has no effect with {given}.")
            for field in fields(self)
            if field.name not in used
            and not np.array_equal(getattr(self, field.name), field.default)  # type: ignore[arg-type]
        ]
