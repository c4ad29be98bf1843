"""The picture of a forward solve."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..problem.readings import Readings
from ..problem.units import Units, shared_unit
from .axes import Abscissa
from .figures import AxesLike, Panel, given_axes, into_axes, new_picture, render
from .series import Group, model_series

_HEIGHT = 3.2


def along_profiles(result: Readings) -> Abscissa:
    """The axis of a result's profiles."""
    profiles = result.profiles.values()
    positions = np.concatenate([[], *(one.positions for one in profiles)])
    return Abscissa(positions, Units(shared_unit([one.units[0] for one in profiles])), timed=False)


def plot_solution(
    comm: MPI.Comm, result: Readings, units: Units, path: str | Path | None, given: AxesLike | None
) -> Figure | None:
    def draw() -> Figure | Sequence[Axes]:
        (in_time, along) = model_series(result, units)
        panels = []
        if in_time or not along:
            panels.append(Panel(Group(in_time).model_alone, _HEIGHT, Abscissa(result.times, units)))
        if along:
            panels.append(Panel(Group(along).model_alone, _HEIGHT, along_profiles(result)))
        if given is None:
            return new_picture({"": panels}, (), shown=path is None)
        into_axes(axes := given_axes(given, 1), panels)
        return axes

    return render(comm, draw, path)
