"""Where a Matplotlib picture goes: to a file, a window, a notebook, or the user's own axes."""

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import batched, zip_longest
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

_DPI = 150
_WIDTH = 7.0  # of a lone column, in inches
_COLUMN = 3.9  # of one of several
_MOST_COLUMNS = 3
_LABELS = 0.7  # the height of an axis's labels with a legend
_LINE = 0.2  # the height of a line of the caption
_LETTERS_PER_INCH = 12  # in the caption
_MOST_LINES = 4  # of the caption
_FORMATS = (".png", ".svg", ".pdf")


class Panel(NamedTuple):
    """A panel's painter, its height in inches, and its axis, which neighbours may share."""

    paint: Callable[[Axes], None]
    height: float
    abscissa: Abscissa


class _Inline(Figure):
    """A figure that a notebook shows once: as a cell's value, and not again as one of pyplot's."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        import matplotlib.pyplot as plt

        plt.close(self)


def new_figure(size: tuple[float, float], shown: bool) -> Figure:
    style: dict[str, Any] = {"figsize": size, "layout": "constrained"}
    if not shown:
        return Figure(**style)
    import matplotlib.pyplot as plt

    return plt.figure(
        FigureClass=_Inline if "inline" in matplotlib.get_backend() else Figure, **style
    )


def given_axes(given: AxesLike, most: int) -> list[Axes]:
    axes = np.ravel(np.array(given, dtype=object)).tolist()
    if not (1 <= len(axes) <= most and all(isinstance(one, Axes) for one in axes)):
        several = f", or a list of up to {most}" if most > 1 else ""
        raise InputError(f"ax must be one of Matplotlib's Axes{several}.")
    return axes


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


def _draw_column(figure: Figure, cells: Sequence[Any], panels: Sequence[Panel]) -> Axes:
    """Draw panels under one another, and return the axes of the top one.

    Of neighbours that share an abscissa, the first gets its title and the last its labels.
    """
    drawn: list[Axes] = []
    for index, (cell, panel) in enumerate(zip(cells, panels, strict=False)):
        first = index == 0 or panels[index - 1].abscissa is not panel.abscissa
        last = index + 1 == len(panels) or panels[index + 1].abscissa is not panel.abscissa
        axes = figure.add_subplot(cell, sharex=None if first else drawn[-1])
        drawn.append(axes)
        if first:
            axes.set_title(panel.abscissa.title, loc="left", fontsize="medium")
        panel.abscissa.apply(axes, labelled=last)
        panel.paint(axes)
        if not last:
            axes.tick_params(labelbottom=False)
            axes.xaxis.get_offset_text().set_visible(False)
    return drawn[0]


def new_picture(
    columns: Mapping[str, Sequence[Panel]], captions: Sequence[str], shown: bool
) -> Figure:
    """A figure with the `captions` on top, and a column of panels under each title."""
    count = len(columns)
    across = 2 if count == 4 else min(count, _MOST_COLUMNS)
    width = _WIDTH if count == 1 else _COLUMN * across
    rows = list(batched(columns.items(), across))
    heights = [
        [max(level) for level in zip_longest(*([p.height for p in c] for _, c in row), fillvalue=0)]
        for row in rows
    ]
    labels = sum(max(len({id(p.abscissa) for p in c}) for _, c in row) for row in rows)
    lines = _caption(captions, width)
    ratios = [height for row in heights for height in row]
    figure = new_figure((width, sum(ratios) + _LABELS * labels + _LINE * len(lines)), shown)
    grid = figure.add_gridspec(len(ratios), across, height_ratios=ratios)
    top = 0
    for row, levels in zip(rows, heights, strict=True):
        for place, (title, panels) in enumerate(row):
            first = _draw_column(figure, [grid[top + k, place] for k in range(len(levels))], panels)
            if title:
                first.set_title(literal(shortened(title)), loc="left", fontsize="medium", pad=18)
        top += len(levels)
    if lines:
        figure.suptitle(literal("\n".join(lines)), fontsize="medium")
    figure.align_ylabels()
    return figure


def into_axes(axes: Sequence[Axes], panels: Sequence[Panel]) -> None:
    for one, panel in zip(axes, panels, strict=False):
        panel.abscissa.apply(one, labelled=True)
        panel.paint(one)


def _save(figure: Any, path: Any) -> None:
    suffix = "" if hasattr(path, "write") else Path(path).suffix.lower()
    if suffix and suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise InputError(f"A picture cannot be saved as {suffix}. Use {', '.join(_FORMATS)}.")
    # Journals ask for outline fonts, not for those of Type 3.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=_DPI)


def render(
    comm: MPI.Comm, draw: Callable[[], Figure | Sequence[Axes]], path: str | Path | None
) -> Figure | None:
    """On rank 0, `draw` a new figure or into the user's axes, and save or show it. Collective.

    Only a new figure is returned: a notebook would show the user's own a second time.
    """
    if not isinstance(path, str | os.PathLike | None) and not hasattr(path, "write"):
        raise InputError(f"path must be a file's, not {type(path).__name__}. Axes go in ax=...")
    drawn = None
    with together(comm):
        if comm.rank == 0:
            drawn = draw()
            if path is not None:
                _save(drawn if isinstance(drawn, Figure) else drawn[0].figure.figure, path)
            elif isinstance(drawn, Figure) and drawn.canvas.required_interactive_framework:
                import matplotlib.pyplot as plt

                plt.show()
    return drawn if isinstance(drawn, Figure) else None
