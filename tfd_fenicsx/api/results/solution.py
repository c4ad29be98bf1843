"""The result of a forward solve."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from .result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        from ...plot.solution import plot_solution

        return plot_solution(self.snapshots.comm, self, self.units, path, ax)
