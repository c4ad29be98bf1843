"""The 1D picture: a curve per time. Matplotlib draws it, so off screen it needs no OpenGL."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from ..problem.readings import Footprint
from .style import MOST_NAMES, literal, spread, with_unit
from .view_data import Series

_MOST_CURVES = 21
_WIDE = 100  # radii in this ratio, on a graded mesh, get a logarithmic axis
_RINGS = 200  # of a section
_SECTORS = 180
_WEIGHT_HEIGHT = 0.2  # of a weight's peak, as a share of the axes
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0.25, 0.75, 64)))
_SECTIONS = {
    "cylindrical": "Section across the cylinder",
    "spherical": "Section through the sphere",
}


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
    """The shown time in black, and saved times as thin curves coloured by time.

    With `alone`, that time has a panel and a scale of its own. A cylinder or sphere also gets a
    section, which is coloured by u; the times are then grey.
    """

    def __init__(self, series: Series, alone: int | None = None) -> None:
        self._series = series
        self._axis, self._x, self._values = _polyline(series)
        self._ends = np.nanmin(self._x), np.nanmax(self._x)
        radial = series.labels.coordinates in _SECTIONS
        left, right = self._ends
        graded = np.nanmedian(self._x) < right / 10
        self._logarithmic = radial and graded and 0 < _WIDE * left < right
        apart = alone is not None and len(series.times) > 1
        self.figure = Figure(figsize=(7.5 + 3.5 * radial, 5 + apart), dpi=160, layout="constrained")
        self._canvas = FigureCanvasAgg(self.figure)
        rows: Any = [[name, *["section"] * radial] for name in ["shown", *["all"] * apart]]
        panels = self.figure.subplot_mosaic(
            rows, height_ratios=[3, 2][: 1 + apart], width_ratios=[5, 3][: 1 + radial]
        )
        self._axes = panels["shown"]
        self._curves = [self._add_curve(self._axes, alone, radial, width=2.2)]
        if apart:
            self._curves.append(self._add_curve(panels["all"], None, radial, width=1.6))
            self._axes.set_xlabel("")
        if len(series.times) > 1:
            self._add_times(panels.get("all", self._axes), radial)
        self._add_sensors()
        self._section = self._add_section(panels["section"], alone) if radial else None

    def _add_curve(self, axes: Axes, alone: int | None, radial: bool, width: float) -> Line2D:
        """Label a panel, scale it for one time or for all, and return the shown time's curve."""
        low, high = self._series.limits(alone)
        axes.set(xscale="log" if self._logarithmic else "linear", xlim=self._ends)
        axes.set_xlabel("radius r" if radial else "xyz"[self._axis])
        axes.set_ylabel(literal(self._series.quantity))
        axes.set_ylim(low - (high - low) / 12, high + (high - low) / 12)
        return axes.plot([], [], color="black", linewidth=width, zorder=3)[0]

    def _add_times(self, axes: Axes, radial: bool) -> None:
        times = self._series.times
        colours = ScalarMappable(Normalize(times[0], times[-1]), _GREYS if radial else "viridis")
        label = literal(with_unit("t", self._series.labels.units.time))
        self.figure.colorbar(colours, ax=axes, label=label)
        for index in spread(len(times), _MOST_CURVES):
            colour = colours.to_rgba(times[index])
            axes.plot(self._x, self._values[:, index], color=colour, linewidth=1)

    def _add_dots(self, axes: Axes, size: float) -> PathCollection:
        """The point sensors, at height 0. Many get smaller dots, without a ring."""
        few = len(self._points) <= MOST_NAMES
        colours = [mark.colour for mark in self._points]
        dots = axes.scatter(self._sensors, 0 * self._sensors, size if few else size / 5, colours)
        dots.set(edgecolor="white", linewidth=few, zorder=5, clip_on=False, in_layout=False)
        return dots

    def _add_sensors(self) -> None:
        marks = self._series.marks
        self._points = [mark for mark in marks if not mark.footprint]
        self._sensors = np.array([mark.point[self._axis] for mark in self._points])
        self._dots = self._add_dots(self._axes, 81)
        self._labels = {}
        for row, mark in enumerate(self._points):
            if mark.name is not None:
                text = literal(mark.name)
                label = self._axes.annotate(text, (0, 0), (0, 0), textcoords="offset points")
                label.set(va="center", color=mark.colour, annotation_clip=False, in_layout=False)
                label.set(zorder=6, path_effects=[withStroke(linewidth=3, foreground="white")])
                self._labels[row] = label
        for mark in marks:
            if mark.footprint:
                self._add_footprint(mark.footprint, mark.colour)
        # The space keeps Matplotlib from hiding a name with a leading underscore.
        key = [
            Patch(color=one.colour, label=literal(f" {one.entry}")) for one in marks if one.entry
        ]
        if key:
            self.figure.legend(handles=key, loc="outside lower center", ncols=2, frameon=False)

    def _add_footprint(self, footprint: Footprint, colour: str) -> None:
        """A line at a boundary, a band over a region, and a weight's profile along the bottom."""
        axes = self._axes
        x = footprint.points[:, self._axis]
        if footprint.shape == "boundary":
            for end in x:
                axes.axvline(end, color=colour, linewidth=4, clip_on=False, zorder=4)
        elif footprint.shape == "body":
            axes.plot([0, 1], [0.01, 0.01], color=colour, linewidth=4, transform=axes.transAxes)
        else:
            tops = footprint.weights * (_WEIGHT_HEIGHT if footprint.shape == "weight" else 1)
            corners = np.column_stack([x, tops])[footprint.cells[:, [0, 0, 1, 1]]]
            corners[:, [0, 3], 1] = 0
            # As one path, which has no seams between its cells.
            band = PathPatch(Path.make_compound_path_from_polys(corners), color=colour, linewidth=0)
            band.set_alpha(0.5 if footprint.shape == "weight" else 0.2)
            band.set_transform(axes.get_xaxis_transform())
            axes.add_artist(band)

    def _add_section(self, axes: Axes, alone: int | None) -> tuple[ScalarMappable, np.ndarray]:
        """Draw the section as a disc, and return it with the radii of its rings.

        If the radius is logarithmic, the disc ends a little beyond the sensors.
        """
        left, right = self._ends
        if self._logarithmic and self._sensors.size:
            right = min(right, 1.5 * self._sensors.max())
        radii = np.linspace(left, right, _RINGS + 1)
        angles = np.linspace(0, 2 * np.pi, _SECTORS + 1)
        x = np.outer(radii, np.cos(angles))
        y = np.outer(radii, np.sin(angles))
        limits = Normalize(*self._series.limits(alone))
        disc = axes.pcolormesh(x, y, np.zeros((_RINGS, _SECTORS)), norm=limits, cmap="viridis")
        self._add_dots(axes, 36)
        part = "" if right == self._ends[1] else f"\nto r = {right:.4g}"
        axes.set(aspect="equal", xlabel="r", yticks=[], frame_on=False)
        axes.set_title(_SECTIONS[self._series.labels.coordinates] + part, fontsize="medium")
        bar = axes.inset_axes((1.04, 0.05, 0.05, 0.9))
        self.figure.colorbar(disc, cax=bar, label=literal(self._series.quantity))
        return disc, (radii[1:] + radii[:-1]) / 2

    def _at(self, x: np.ndarray, index: int) -> np.ndarray:
        known = np.isfinite(self._x)
        return np.interp(x, self._x[known], self._values[known, index])

    def _place_labels(self, readings: np.ndarray, index: int) -> None:
        """Put each sensor's name towards the middle, clear of the curve and of the other names."""
        to_axes = self._axes.transScale + self._axes.transLimits
        taken: list[Bbox] = []
        for row, label in self._labels.items():
            label.xy = (self._sensors[row], readings[row])
            share, height = to_axes.transform(label.xy)
            inward = -1 if share > 0.5 else 1
            beside = to_axes.inverted().transform((share + inward / 30, height))[0]
            free = -1 if self._at(beside, index) > readings[row] else 1
            for rise, side in product(range(1, MOST_NAMES + 1), (1, -1)):
                label.set_position((6 * inward * side, 11 * rise * free * side))
                label.set_horizontalalignment("left" if inward * side > 0 else "right")
                box = label.get_window_extent()
                if not box.count_overlaps(taken):
                    break
            taken.append(box)

    def show(self, index: int) -> None:
        for curve in self._curves:
            curve.set_data(self._x, self._values[:, index])
        readings = self._at(self._sensors, index)
        self._dots.set_offsets(np.column_stack([self._sensors, readings]))
        self._place_labels(readings, index)
        if self._section is not None:
            disc, radii = self._section
            disc.set_array(np.repeat(self._at(radii, index)[:, None], _SECTORS, axis=1))
        self._axes.set_title(literal(self._series.titles[index]))
        self._canvas.draw()

    def picture(self, index: int) -> np.ndarray:
        self.show(index)
        # Laying it out again would make an animation jitter.
        self.figure.set_layout_engine("none")
        return np.array(self._canvas.buffer_rgba())[..., :3]
