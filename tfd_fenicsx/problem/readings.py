"""What every result holds, whichever layer makes it or draws it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..errors import code_of
from .units import Units


class Samples(NamedTuple):
    """`values` at some `places`: times, or positions along a profile."""

    places: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Profile:
    """The model's `readings` at the `positions` of a line, at one `time`.

    Attributes:
        data: in a fit, the measured values there.
        set_aside: in a fit, which of them are outliers.
        smooth: in a fit, the model at enough positions to draw it.
        units: those of the positions and of the readings, where the record names them.
    """

    time: float
    positions: np.ndarray
    readings: np.ndarray
    data: np.ndarray | None = None
    set_aside: np.ndarray | None = None
    smooth: Samples | None = None
    units: tuple[str, str] = ("", "")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Readings:
    """A model's readings.

    Attributes:
        times: one for each row of `readings`.
        readings: the model's values at the sensors, of shape (times, sensors).
        sensor_names: their own, or u1, u2 and so on for plain points.
        profiles: by name, each with its `time`, `positions` and `readings`; and in a fit its
            `data`. They are not among the `sensor_names`.
        units: those that the records name, of the `time`, the `readings` and the `field`.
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
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    units: Units = field(default_factory=Units)

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The stable name of each of `warnings`; empty for those in a folder of release 0.2."""
        return tuple(code_of(text) for text in self.warnings)


type Shape = Literal["body", "region", "boundary", "weight"]


@dataclass(frozen=True, eq=False)
class Footprint:
    """The "mean", "total" or "flux" over `cells`, whose corners are `points`, in VTK's order.

    `weights` has a value from 0 to 1 for each point. The whole "body" has no cells listed.
    """

    kind: str
    shape: Shape
    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    weights: np.ndarray

    @classmethod
    def without_cells(cls, kind: str, shape: Shape) -> "Footprint":
        return cls(kind, shape, np.empty((0, 3)), np.empty((0, 1), np.int32), 0, np.empty(0))

    @property
    def caption(self) -> str:
        if self.shape == "weight":
            return f"weighted {self.kind}"
        place = "the body" if self.shape == "body" else f"a {self.shape}"
        preposition = {"flux": "through", "reservoir": "at"}.get(self.kind, "over")
        return f"{self.kind} {preposition} {place}"
