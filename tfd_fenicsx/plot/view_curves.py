"""The 1D picture: a curve per time. Matplotlib draws it, so off screen it needs no OpenGL."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from .view_data import Series

_MOST_CURVES = 21


def _polyline(series: Series) -> tuple[int, np.ndarray, np.ndarray]:
    """The axis that the domain lies along, positions on it and values there, NaN in gaps."""
    points = np.asarray(series.grid.points)
    axis = int(np.ptp(points, axis=0).argmax())
    cells = series.grid.cell_connectivity.reshape(series.grid.n_cells, -1)
    cells = np.take_along_axis(cells, points[cells, axis].argsort(axis=1), axis=1)
    cells = cells[points[cells[:, 0], axis].argsort()]
    degree = cells.shape[1] - 1
    samples = np.linspace(0, 1, 2 if degree == 1 else max(3, 400 // len(cells)))
    nodes = np.linspace(0, 1, degree + 1)
    shapes = np.vander(samples, degree + 1) @ np.linalg.inv(np.vander(nodes))
    table = np.column_stack([points[:, axis], series.values])
    table = (shapes @ table[cells]).reshape(-1, table.shape[1])
    gaps = 1 + np.flatnonzero(cells[1:, 0] != cells[:-1, -1])
    table = np.insert(table, gaps * len(samples), np.nan, axis=0)
    return axis, table[:, 0], table[:, 1:]


class Curves:
    """Saved times as thin curves coloured by time, and the shown one in black."""

    def __init__(self, series: Series) -> None:
        self._series = series
        axis, self._x, self._values = _polyline(series)
        self._sensors = series.sensors[:, axis]
        self.figure = Figure(figsize=(7.5, 5), dpi=160, layout="constrained")
        self._canvas = FigureCanvasAgg(self.figure)
        self._axes = axes = self.figure.add_subplot(xlabel="xyz"[axis], ylabel="u")
        times = series.times
        if len(times) > 1:
            colours = ScalarMappable(Normalize(times[0], times[-1]), "viridis")
            self.figure.colorbar(colours, ax=axes, label="t")
            for index in np.unique(np.linspace(0, len(times) - 1, _MOST_CURVES).astype(int)):
                colour = colours.to_rgba(times[index])
                axes.plot(self._x, self._values[:, index], color=colour, linewidth=1)
        (self._curve,) = axes.plot([], [], color="black", linewidth=2.2)
        (self._marks,) = axes.plot([], [], "o", color="crimson", mec="white", ms=9, clip_on=False)
        self._marks.set(zorder=5, in_layout=False)
        left, right = np.nanmin(self._x), np.nanmax(self._x)
        self._labels = [
            axes.annotate(f"u{number}", (0, 0), (0, 0), textcoords="offset points")
            for number in range(1, len(self._sensors) + 1)
        ]
        for label in self._labels:
            label.set(ha="center", va="center", color="crimson", annotation_clip=False)
            label.set(in_layout=False, path_effects=[withStroke(linewidth=3, foreground="white")])
        low, high = series.limits()
        axes.set(xlim=(left, right), ylim=(low - (high - low) / 12, high + (high - low) / 12))

    def show(self, index: int) -> None:
        values = self._values[:, index]
        known = np.isfinite(self._x)
        readings = np.interp(self._sensors, self._x[known], values[known])
        self._curve.set_data(self._x, values)
        self._marks.set_data(self._sensors, readings)
        left, right = self._axes.get_xlim()
        for label, x, reading in zip(self._labels, self._sensors, readings, strict=True):
            # Towards the middle, and on the side that the curve leaves free.
            inward = -1 if x > (left + right) / 2 else 1
            beside = np.interp(x + inward * (right - left) / 30, self._x[known], values[known])
            label.xy = (x, reading)
            label.set_position((12 * inward, -10 if beside > reading else 10))
        self._axes.set_title(self._series.title(index))
        self._canvas.draw()

    def picture(self, index: int) -> np.ndarray:
        self.show(index)
        # Laying it out again would make an animation jitter.
        self.figure.set_layout_engine("none")
        return np.array(self._canvas.buffer_rgba())[..., :3]
