"""Noise that grows with the signal, as a user states it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, require_positive

# Where less than this is expected, a count of 1 would look like an outlier, though it is common.
_FEWEST_COUNTS = 1.0
FORMS = (
    'a number, a share such as "2%", { share = "2%", floor = 0.1 }, "counts" or { column = ... }'
)


@dataclass(frozen=True)
class NoiseLaw:
    """The variance `floor^2 + (share value)^2`, or for `counts` Poisson's, which is the value.

    The value is the model's. With the reading's own, one that is low by chance would count for
    more than one that is high, and pull the fit down.
    """

    share: float = 0.0
    floor: float = 0.0
    counts: bool = False

    @classmethod
    def of(cls, key: str, given: Any) -> "NoiseLaw | None":
        """The law of a sensor's `noise`, or None if that does not depend on the signal.

        >>> NoiseLaw.of("noise", {"share": "2%", "floor": 3})
        NoiseLaw(share=0.02, floor=3.0, counts=False)
        """
        if isinstance(given, str):
            return cls(counts=True) if given.strip() == "counts" else cls(_percentage(key, given))
        if not isinstance(given, Mapping) or set(given) == {"column"}:
            return None
        if set(given) - {"floor"} != {"share"}:
            raise InputError(f"{key} must be {FORMS}.")
        share = given["share"]
        floor = given.get("floor", 0)
        if isinstance(share, str):
            share = _percentage(f"{key}.share", share)
        elif require_positive(f"{key}.share", share) >= 1:
            raise InputError(
                f'{key}.share is a fraction. For {share:g} per cent, write "{share:g}%".'
            )
        return cls(float(share), require_positive(f"{key}.floor", floor) if floor else 0.0)

    def deviations(self, values: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The standard deviations of a sensor's `readings`, if these are the true `values`."""
        if self.counts:
            return np.sqrt(np.maximum(values, _FEWEST_COUNTS))
        sizes = abs(values)
        if not self.floor:  # no reading is exact: none has less noise than the smallest but zero
            measured = abs(readings)
            sizes = np.maximum(sizes, measured[measured > 0].min(initial=np.inf))
        return np.hypot(self.floor, self.share * sizes)


def _percentage(key: str, text: str) -> float:
    try:
        share = float(text.strip().removesuffix("%")) / 100 if "%" in text else np.nan
    except ValueError:
        share = np.nan
    if not 0 < share < np.inf:
        raise InputError(f"{key} must be {FORMS}, not {text!r}.")
    return share
