"""The runs of a joint fit: each one's own value of an unknown, beside the joint value."""

from collections.abc import Mapping
from itertools import batched
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inverse.estimates import Estimate
from .figures import new_figure, render
from .style import literal, shortened

_MOST_COLUMNS = 3
# In inches: the width of a panel and of the runs' names, and the height of a run and of the labels.
_PANEL = 2.9
_NAMES = 1.6
_ROW = 0.28
_LABELS = 0.9
_OWN = "#333333"
_JOINT = "#1f77b4"


def plot_runs(
    comm: MPI.Comm,
    runs: list[str],
    separate: Mapping[str, Mapping[str, Estimate]],
    joint: Mapping[str, Estimate],
    path: str | Path | None,
) -> Figure | None:
    """A panel for each unknown in `separate`, with a row for each of the `runs`. Collective."""

    def draw() -> Figure:
        rows = list(batched(separate, _MOST_COLUMNS))
        size = _NAMES + _PANEL * len(rows[0]), len(rows) * (_LABELS + _ROW * (len(runs) + 1))
        figure = new_figure(size, shown=path is None)
        grid = figure.add_gridspec(len(rows), len(rows[0]))
        for row, names in enumerate(rows):
            for column, name in enumerate(names):
                axes = figure.add_subplot(grid[row, column])
                _draw_unknown(axes, runs, separate[name], joint.get(name))
                axes.set_xlabel(literal(name))
                axes.tick_params(labelleft=column == 0, left=False)
        figure.suptitle("Each run alone, with 95% intervals", fontsize="medium")
        return figure

    return render(comm, draw, path)


def _draw_unknown(
    axes: Axes, runs: list[str], by_run: Mapping[str, Estimate], joint: Estimate | None
) -> None:
    for run, estimate in by_run.items():
        _draw_estimate(axes, runs.index(run), estimate, _OWN, "o")
    if joint is not None and np.isfinite([joint.lower, joint.upper]).all():
        axes.axvspan(joint.lower, joint.upper, color=_JOINT, alpha=0.15, linewidth=0)
        axes.axvline(joint.value, color=_JOINT, linewidth=0.8)
        _draw_estimate(axes, len(runs), joint, _JOINT, "D")
    labels = [literal(shortened(run)) for run in runs]
    axes.set_yticks(range(len(runs) + 1), [*labels, "Joint"])
    axes.set_ylim(len(runs) + 0.6, -0.6)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 5), useMathText=True)


def _draw_estimate(axes: Axes, row: int, estimate: Estimate, colour: str, marker: str) -> None:
    axes.plot([estimate.lower, estimate.upper], [row, row], color=colour, linewidth=1.2)
    axes.plot(estimate.value, row, marker, color=colour, markersize=5)
