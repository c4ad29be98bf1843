"""What all results have in common, and the result of a forward solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import counted
from ...fem.snapshots import Snapshots
from ...fem.system import MeshFacts
from ...inverse.estimates import listed
from ...models.common import ModelFacts
from ...problem.readings import Footprint, Readings
from ...stepping.history import HistoryKind
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Readings):
    """Frozen, and equal on every rank but for `snapshots` and `footprints`.

    Attributes:
        sensors: the sensors' positions on the mesh, of shape (sensors, 3). For one that is no
            point, the centre of what it reads.
        snapshots: the saved fields. A result without any can be pickled.
        footprints: with snapshots, and on rank 0: where each sensor that is no point reads.
        coordinates: those of the problem.
    """

    sensors: np.ndarray
    snapshots: Snapshots
    mesh: MeshFacts
    model: ModelFacts
    history: HistoryKind
    coordinates: str = "cartesian"
    footprints: Mapping[str, Footprint] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in (item.name for item in fields(self)):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                frozen = value.copy()
                frozen.flags.writeable = False
                object.__setattr__(self, name, frozen)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()  # pickling makes arrays writeable

    def _summary(self) -> Summary:
        names = [*self.sensor_names, *self.profiles]
        sensors = f" at {listed(names)}" if names else ""
        span = f" from {self.times[0]:.6g} to {self.times[-1]:.6g}" if self.times.size else ""
        span = f", {self.times[0]:.6g}" if self.times.size == 1 else span
        title = (
            f"{'Partial ' * self.partial}{type(self).__name__}{sensors}: "
            f"{counted(self.times.size, 'time')}{span} {self.units.time}"
        )
        kept = f", {counted(len(self.snapshots), 'snapshot')}" if self.snapshots else ""
        facts = [f"alpha = {self.alpha:g}; {describe(self)}{kept}"]
        return Summary(title.rstrip(), facts, warnings=self.warnings)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Result):
    """A forward solve. Unless `times` were asked for, they are the steps' and start at t = 0.

    Attributes:
        steps: how many were taken.
        time_error: for adaptive steps, the estimate of their largest relative error.
    """

    steps: int = 0
    time_error: float | None = None

    def plot(self, path: str | Path | None = None, *, ax: "Axes | None" = None) -> "Figure | None":
        """Draw the readings and the profiles on rank 0. Collective.

        Args:
            path: where to save the picture, as .png, .svg or .pdf. Without one it is shown.
            ax: Matplotlib axes for the readings; or for the profiles, if there are only those.

        Returns:
            The new figure on rank 0. None on the other ranks, and with `ax`.
        """
        from ...plot.figures import render
        from ...plot.recovery import draw_solution

        return render(self.snapshots.comm, partial(draw_solution, self), path, ax)


def describe(result: Result) -> str:
    """The mesh and the model that ran, in a few words."""
    mesh = result.mesh
    model = result.model
    size = f" of {counted(model.size, 'vector')}" if model.kind == "reduced" else ""
    if mesh.origin == "well-mixed":
        return "a well-mixed body"
    cells = f"{mesh.origin} mesh of {counted(mesh.cells, 'cell')} of degree {mesh.degree}, "
    cells = "" if mesh.origin == "stated" else cells
    return f"{mesh.dimension}D, {cells}{mesh.dofs:,} unknowns, {model.kind} model{size}"
