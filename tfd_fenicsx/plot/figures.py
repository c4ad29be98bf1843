"""Lay panels out, and send the picture to a file, a window, a notebook or the user's own axes."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..runtime.parallel import together
from .axes import Abscissa
from .style import literal, shortened

type AxesLike = Axes | Sequence[Axes] | np.ndarray
# What is drawn into: a blank figure, or the user's axes.
type Target = Figure | list[Axes]

_DPI = 150
_WIDTH = 7.0  # of a lone column, in inches
_COLUMN = 3.9  # of one of several
MOST_COLUMNS = 3
_LABELS = 0.7  # the height of an axis's labels with a legend
_LINE = 0.2  # the height of a line of the caption
_LETTERS_PER_INCH = 12  # in the caption
_MOST_LINES = 4  # of the caption


class Panel(NamedTuple):
    """What paints a panel, its height in inches, and its axis, which neighbours may share."""

    paint: Callable[[Axes], None]
    height: float
    abscissa: Abscissa


def _caption(items: Sequence[str], width: float) -> list[str]:
    """The items in a few lines that fit this width."""
    lines: list[str] = []
    for count, item in enumerate(items):
        if lines and len(lines[-1]) + len(item) + 4 <= _LETTERS_PER_INCH * width:
            lines[-1] += f",   {item}"
        elif len(lines) < _MOST_LINES:
            lines.append(item)
        else:
            return [*lines, f"and {len(items) - count} more"]
    return lines


def _draw_column(figure: Figure, cells: Iterator[Any], title: str, panels: Sequence[Panel]) -> None:
    """Draw panels into these cells of the figure's grid. Neighbours may share an abscissa."""
    column: list[Axes] = []
    for abscissa, neighbours in groupby(panels, lambda panel: panel.abscissa):
        above = None
        for panel in neighbours:
            axes = figure.add_subplot(next(cells), sharex=above)
            abscissa.apply(axes)
            panel.paint(axes)
            if above is None:
                axes.set_title(abscissa.title, loc="left", fontsize="medium")
            else:
                above.set_xlabel("")
                above.tick_params(labelbottom=False)
                above.xaxis.get_offset_text().set_visible(False)
            above = axes
            column.append(axes)
    if title:
        column[0].set_title(literal(shortened(title)), loc="left", fontsize="medium", pad=18)


def draw_columns(
    figure: Figure, columns: Mapping[str, Sequence[Panel]], captions: Sequence[str] = ()
) -> None:
    """Fill a blank figure: the `captions` on top, and a column of panels under each title."""
    across = 2 if len(columns) == 4 else min(len(columns), MOST_COLUMNS)
    down = math.ceil(len(columns) / across)
    width = _WIDTH if across == 1 else _COLUMN * across
    heights = ([panel.height for panel in panels] for panels in columns.values())
    levels = [max(level) for level in zip_longest(*heights, fillvalue=0)]
    labels = max(len({panel.abscissa for panel in panels}) for panels in columns.values())
    lines = _caption(captions, width)
    figure.set_size_inches(width, down * (sum(levels) + _LABELS * labels) + _LINE * len(lines))
    grid = figure.add_gridspec(down * len(levels), across, height_ratios=levels * down)
    for index, (title, panels) in enumerate(columns.items()):
        row, column = divmod(index, across)
        cells = (grid[row * len(levels) + level, column] for level in range(len(levels)))
        _draw_column(figure, cells, title, panels)
    figure.align_ylabels()
    if lines:
        figure.suptitle(literal("\n".join(lines)), fontsize="medium")


def draw_into(axes: list[Axes], panels: Sequence[Panel], most: int) -> None:
    """Draw the first panels into the user's `axes`, of which there may be `most`."""
    if not (1 <= len(axes) <= most and all(isinstance(one, Axes) for one in axes)):
        several = f", or a list of up to {most}" if most > 1 else ""
        raise InputError(f"ax must be one of Matplotlib's Axes{several}.")
    for one, panel in zip(axes, panels, strict=False):
        panel.abscissa.apply(one)
        panel.paint(one)


class _Inline(Figure):
    """A figure that a notebook shows once: as a cell's value, and not again as one of pyplot's."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        import matplotlib.pyplot as plt

        plt.close(self)


def _show(draw: Callable[[Figure], None]) -> Figure:
    """Draw a figure of pyplot's, and open its window if the back end has one."""
    import matplotlib.pyplot as plt

    kind = _Inline if "inline" in matplotlib.get_backend() else Figure
    figure = plt.figure(FigureClass=kind, layout="constrained")
    draw(figure)
    if figure.canvas.required_interactive_framework:
        plt.show()
    return figure


def _save(figure: Any, path: Any) -> None:
    suffix = "" if hasattr(path, "write") else Path(path).suffix.lower()
    if suffix and suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise InputError(f"A picture cannot be saved as {suffix}. Use .png, .svg, .pdf.")
    # Journals ask for outline fonts, not for those of Type 3.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=_DPI)


def render(
    comm: MPI.Comm, draw: Callable[[Any], None], path: str | Path | None, ax: AxesLike | None = None
) -> Figure | None:
    """On rank 0, `draw` into a `Target`, and save the picture at `path` or show it. Collective.

    Only a new figure is returned: a notebook would show that of the user's `ax` a second time.
    """
    if not isinstance(path, str | os.PathLike | None) and not hasattr(path, "write"):
        raise InputError(f"path must be a file's, not {type(path).__name__}. Axes go in ax=...")
    with together(comm):
        if comm.rank > 0:
            return None
        if ax is None and path is None:
            return _show(draw)
        if ax is None:
            figure = Figure(layout="constrained")
            draw(figure)
            _save(figure, path)
            return figure
        axes = np.ravel(np.array(ax, dtype=object)).tolist()
        draw(axes)
        if path is not None:
            _save(axes[0].figure.figure, path)
    return None
