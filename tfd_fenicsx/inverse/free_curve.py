"""A function of time that the fit looks for. The free potential is one of them."""

from dataclasses import dataclass

import numpy as np

from ..expressions.coefficient import Coefficient
from ..expressions.table import UnknownCurve

POTENTIAL = "the potential"  # the free potential's name, which no formula can use


@dataclass(frozen=True, eq=False)
class FreeCurve:
    """A curve with its options. `breaks` count from t = 0, and `weight` is the penalty's."""

    name: str
    guess: Coefficient
    bounds: tuple[float, float]
    penalty: str = "auto"
    breaks: tuple[float, ...] = ()
    weight: float | None = None

    @property
    def is_potential(self) -> bool:
        """Whether it is rho itself, whose natural unit is 1/T^alpha. Others have none."""
        return self.name == POTENTIAL

    @property
    def label(self) -> str:
        return self.name if self.is_potential else f"{self.name}(t)"

    @property
    def noun(self) -> str:
        """A label with no article."""
        return self.label.removeprefix("the ")

    @property
    def title(self) -> str:
        """A label, to start a sentence."""
        return "The potential" if self.is_potential else f"The curve {self.label}"

    def table(self, times: np.ndarray, values: np.ndarray) -> UnknownCurve:
        """What formulas call, for one iterate."""
        return UnknownCurve(self.name, times, values)
