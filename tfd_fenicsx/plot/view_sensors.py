"""Sensors in the 2D and 3D pictures: dots for points, and outlines for the others."""

from collections.abc import Callable

import numpy as np
import pyvista as pv
from vtkmodules.vtkRenderingCore import vtkRenderer

from ..problem.readings import Footprint, Shape
from .style import MOST_NAMES, labelled_sensors, sensor_colours, shortened
from .view_data import Series
from .view_shapes import (
    add_caption,
    add_label,
    edges_of,
    far_side,
    footprint_grid,
    girdles,
    hatching,
    revolved,
    skin_of,
    subdivided,
)

_MOST_PLACED = 4  # sensors in a solid whose labels give their coordinates
_OUTLINE_WIDTH = 3.5  # in pixels
_HATCH_WIDTH = 1.5
_TAG_OFFSET = np.array([0.015, 0.008, 0.04])
_TAG_HEIGHT = 0.05  # roughly, in the units of the scene
_LETTER_WIDTH = 0.022


def _tags(series: Series) -> list[str]:
    """A picture cannot show a sensor's depth, so in 3D a few of them also get their coordinates."""
    names = [shortened(name) for name in series.labels.names]
    if series.dimension < 3 or len(names) > _MOST_PLACED:
        return names
    digits = 4 + max(0, int(np.log10(np.abs(series.grid.bounds).max() / series.grid.length)))
    return [
        f"{name} ({', '.join(f'{x:.{digits}g}' for x in point)})"
        for name, point in zip(names, series.sensors, strict=True)
    ]


class SensorMarks:
    """Drawn in front of everything, so that those inside or behind a solid show too.

    `scaled` takes points of the mesh into the scene. Where a flat domain is warped, `heights`
    gives the height above such points, with a column per time.
    """

    def __init__(
        self,
        series: Series,
        plotter: pv.Plotter,
        scaled: Callable[[np.ndarray], np.ndarray],
        heights: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self._series = series
        self._plotter = plotter
        self._scaled = scaled
        self._heights = heights
        names = series.labels.names
        footprints = series.labels.footprints
        colours = sensor_colours(len(names))
        named = labelled_sensors(len(names))
        dots = [i for i, name in enumerate(names) if name not in footprints]
        self._points = scaled(series.sensors[dots])
        self._levels = heights(self._points) if heights and dots else None
        size = 22 if len(dots) <= MOST_NAMES else 11
        self._dots = [
            [
                add_label(plotter, "●", point, round(1.36 * size), "white"),
                add_label(plotter, "●", point, size, colours[i]),
            ]
            for i, point in zip(dots, self._points, strict=True)
        ]
        tags = _tags(series)
        self._tags = {
            row: add_label(plotter, tags[i], self._points[row], 20, colours[i], tag=True)
            for row, i in enumerate(dots)
            if i in named
        }
        self._draped: list[tuple[pv.PolyData, np.ndarray]] = []
        others = [(i, footprints[name]) for i, name in enumerate(names) if name in footprints]
        self._add_footprints([(footprint, colours[i]) for i, footprint in others])
        key = [
            (f"■ {shortened(names[i])}: {f.caption}", colours[i]) for i, f in others if i in named
        ]
        if len(named) < len(names):
            key.append((f"{len(named)} of {len(names)} sensors are named", "black"))
        for row, (text, colour) in enumerate(key):
            add_caption(plotter, text, 0.03, 0.89 - 0.03 * row, 19, colour)

    def _add_footprints(self, coloured: list[tuple[Footprint, str]]) -> None:
        if not coloured:
            return
        front = vtkRenderer()
        front.SetLayer(1)
        front.InteractiveOff()
        front.SetActiveCamera(self._plotter.camera)
        window = self._plotter.render_window
        window.SetNumberOfLayers(max(2, window.GetNumberOfLayers()))
        window.AddRenderer(front)
        for text in [*(part for pair in self._dots for part in pair), *self._tags.values()]:
            front.AddActor(text)
        grids = [(footprint_grid(item, self._scaled), item, colour) for item, colour in coloured]
        drawn = [
            (*self._lines(skin_of(grid, 1), item.shape), colour)
            for grid, item, colour in grids
            if grid.n_cells
        ]
        widths = _widths([outlines for outlines, _, _ in drawn])
        for (outlines, hatch, colour), width in zip(drawn, widths, strict=True):
            for lines, thickness in [*((part, width) for part in outlines), (hatch, _HATCH_WIDTH)]:
                if lines is not None and lines.n_cells:
                    front.AddActor(_actor(lines, colour, thickness))

    def _lines(
        self, skin: pv.PolyData, shape: Shape
    ) -> tuple[list[pv.PolyData], pv.PolyData | None]:
        """Outlines, and for a solid's face a hatching. A fill would falsify the field's colours."""
        outline = skin if skin.n_lines else edges_of(skin)
        if self._series.is_revolved:
            swept = revolved(outline) if shape == "boundary" else pv.PolyData()
            if not swept.n_cells:
                return [outline, far_side(outline)], None
            return [edges_of(swept)], hatching(swept, rings=True)
        if self._series.dimension == 3:
            if shape == "boundary":
                return [outline], hatching(skin)
            return [outline] if shape == "region" and outline.n_cells else girdles(skin), None
        if self._heights is not None and outline.n_cells:
            outline = subdivided(outline)
            self._draped.append((outline, self._heights(np.asarray(outline.points))))
        return [outline], None

    def show(self, index: int, right: np.ndarray, up: np.ndarray) -> None:
        """Place the sensors' marks for the time with this `index`.

        `right` and `up` are the picture's directions in the scene.
        """
        for lines, levels in self._draped:
            lines.points[:, 2] = levels[:, index]
        if self._levels is not None:
            self._points[:, 2] = self._levels[:, index]
        for (halo, dot), point in zip(self._dots, self._points, strict=True):
            halo.position = point
            dot.position = point
        placed: list[tuple[float, float, float]] = []
        for row in sorted(self._tags, key=lambda row: self._points[row] @ up):
            tag = self._tags[row]
            spot = self._points[row] + _TAG_OFFSET
            left = spot @ right
            level = spot @ up
            end = left + _LETTER_WIDTH * len(tag.input)
            for other_level, other_left, other_end in sorted(placed):
                if left < other_end and other_left < end and abs(level - other_level) < _TAG_HEIGHT:
                    level = other_level + _TAG_HEIGHT
            placed.append((level, left, end))
            tag.position = spot + (level - spot @ up) * up


def _widths(outlines: list[list[pv.PolyData]]) -> list[float]:
    """An outline is wider than the later ones that run along it, so that all of them show."""
    if len(outlines) > MOST_NAMES:
        return [_HATCH_WIDTH] * len(outlines)
    points = [
        {tuple(point) for part in parts for point in np.round(part.points, 5).tolist()}
        for parts in outlines
    ]
    layers = [0] * len(points)
    for i in reversed(range(len(points))):
        above = [layers[j] for j in range(i + 1, len(points)) if len(points[i] & points[j]) > 1]
        layers[i] = 1 + max(above, default=0)
    return [_OUTLINE_WIDTH * layer for layer in layers]


def _actor(shape: pv.PolyData, colour: str, width: float) -> pv.Actor:
    mapper = pv.DataSetMapper(shape)
    mapper.ScalarVisibilityOff()
    look = pv.Property(color=colour, line_width=width, lighting=False)
    return pv.Actor(mapper, look)
