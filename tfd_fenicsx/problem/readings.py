"""What every result holds, whichever layer makes it or draws it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Readings:
    """A model's readings.

    Attributes:
        times: one for each row of `readings`.
        readings: the model's values at the sensors, of shape (times, sensors).
        sensor_names: their own, or u1, u2 and so on for plain points.
        alpha: the order of the derivative, as given or as estimated.
        warnings: reasons to doubt the result.
        partial: whether Ctrl-C cut it short.
    """

    times: np.ndarray
    readings: np.ndarray
    alpha: float
    warnings: tuple[str, ...]
    partial: bool = False
    sensor_names: tuple[str, ...] = ()

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable name of each of `warnings`; empty for those in a folder of release 0.2."""
        return tuple(getattr(text, "code", "") for text in self.warnings)
