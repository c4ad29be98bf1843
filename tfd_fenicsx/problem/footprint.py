"""The footprint of a sensor that is no point: the cells that it reads, for pictures."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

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
