"""The surfaces, lines and texts of a 2D or 3D picture, and the marks of its sensors."""

from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import pyvista as pv
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter
from vtkmodules.vtkRenderingCore import vtkRenderer

from ..problem.readings import Footprint, Shape
from .style import MOST_NAMES, labelled_sensors, sensor_colours, shortened
from .view_data import Series

_TURN = np.linspace(0, 1.5 * np.pi, 109)  # three quarters, which leave out that nearest to the eye
_ON_AXIS = 1e-9
_PARTS = 4  # of a line on a curved surface
_HATCH = 0.1  # the spacing of hatching, in a scene of size 1
_HALF_PEAK = 0.5  # a weight is outlined at this share of its peak
FONT = str(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf")
# VTK typesets text between dollar signs, and makes a table of text with a bar.
_ESCAPES = str.maketrans({"$": r"\$", "|": "\N{DIVIDES}"})
_MOST_PLACED = 4  # sensors in a solid whose labels give their coordinates
_OUTLINE_WIDTH = 3.5  # in pixels
_HATCH_WIDTH = 1.5
_TAG_OFFSET = np.array([0.015, 0.008, 0.04])
_TAG_HEIGHT = 0.05  # roughly, in the units of the scene
_LETTER_WIDTH = 0.022


def skin_of(grid: pv.UnstructuredGrid, subdivisions: int) -> pv.PolyData:
    """The outer surface of a grid, with its curved cells halved so many times."""
    # PyVista's wrapper takes different arguments in the releases that we support.
    surface = vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.SetNonlinearSubdivisionLevel(subdivisions)
    surface.Update()
    return pv.wrap(surface.GetOutput())


def edges_of(surface: pv.PolyData) -> pv.PolyData:
    # DOLFINx orients its cells both ways, which would make most edges look like creases.
    surface = surface.compute_normals(consistent_normals=True)
    return surface.extract_feature_edges(35, non_manifold_edges=False, manifold_edges=False)


def cutaway(
    grid: pv.UnstructuredGrid, skin: pv.PolyData
) -> tuple[list[pv.PolyData], list[pv.PolyData]]:
    """The faces of the solid without the quarter nearest to the eye, and the cut's edges."""
    # The offset keeps the cuts off the faces of a regular mesh, where they would double.
    centre = skin.center_of_mass() + 1e-4 * np.ptp(grid.points, axis=0)
    across = grid.slice("x", origin=centre)
    faces = [
        skin.clip("-y", origin=centre),
        skin.clip("y", origin=centre).clip("x", origin=centre),
        across.clip("y", origin=centre),
        grid.slice("y", origin=centre).clip("-x", origin=centre),
    ]
    edges = [
        skin.slice("x", origin=centre).clip("y", origin=centre),
        skin.slice("y", origin=centre).clip("-x", origin=centre),
        across.slice("y", origin=centre),
    ]
    return [face for face in faces if face.n_cells], edges


def _segments(lines: pv.PolyData) -> np.ndarray:
    return lines.lines.reshape(-1, 3)[:, 1:]


def _turned(points: np.ndarray, angle: float) -> np.ndarray:
    """Points of the plane y = 0, about the z axis."""
    return np.column_stack(
        [points[:, 0] * np.cos(angle), points[:, 0] * np.sin(angle), points[:, 2]]
    )


def revolved(lines: pv.PolyData) -> pv.PolyData:
    """The surface that lines in the plane y = 0 sweep in 3/4 of a turn, with their point data."""
    points = np.asarray(lines.points)
    segments = _segments(lines)
    segments = segments[points[segments, 0].max(axis=1) > _ON_AXIS]
    if not len(segments):
        return pv.PolyData()
    quads = np.hstack([segments, segments[:, ::-1] + len(points)])
    quads = (quads + len(points) * np.arange(len(_TURN) - 1)[:, None, None]).reshape(-1, 4)
    surface = pv.PolyData.from_regular_faces(np.vstack([_turned(points, a) for a in _TURN]), quads)
    for name, values in lines.point_data.items():
        surface.point_data.set_array(np.concatenate([values] * len(_TURN)), name)
    return surface


def solid_of_revolution(section: pv.PolyData) -> tuple[list[pv.PolyData], list[pv.PolyData]]:
    """The faces and edges of the solid with this section in the plane y = 0, less a quarter."""
    outline = section.extract_feature_edges(
        feature_edges=False, non_manifold_edges=False, manifold_edges=False
    )
    other = far_side(section)
    wall = revolved(outline)
    return [section, other, wall], [edges_of(other), edges_of(wall)]


def far_side(shape: pv.PolyData) -> pv.PolyData:
    """A shape in the plane y = 0, turned to the other face of the cut."""
    turned = shape.copy()
    turned.points = _turned(np.asarray(shape.points), _TURN[-1])
    return turned


def hatching(surface: pv.PolyData, *, rings: bool = False) -> pv.PolyData:
    """Slanting lines on a surface, or `rings` about the z axis."""
    if not surface.n_cells:
        return surface
    x, y, z = np.asarray(surface.points).T
    levels = np.hypot(x, y) + z if rings else x + 0.7 * y + 1.3 * z
    values = np.arange(levels.min() + _HATCH / 2, levels.max(), _HATCH)
    return surface.contour(values, scalars=levels) if values.size else pv.PolyData()


def girdles(surface: pv.PolyData) -> list[pv.PolyData]:
    """Three rings around a closed surface that has no edges to show it by."""
    # The offset keeps the planes off the faces of a regular mesh.
    centre = np.array(surface.center) + 1e-4 * surface.length
    return [surface.slice(axis, origin=centre) for axis in "xyz"]


def subdivided(lines: pv.PolyData) -> pv.PolyData:
    """The lines with more points, so that they can follow a curved surface."""
    ends = np.asarray(lines.points)[_segments(lines)]
    shares = np.linspace(0, 1, _PARTS + 1)[None, :, None]
    points = (1 - shares) * ends[:, :1] + shares * ends[:, 1:]
    cells = np.arange(len(ends) * (_PARTS + 1)).reshape(len(ends), -1)
    return pv.PolyData(points.reshape(-1, 3), lines=np.insert(cells, 0, _PARTS + 1, axis=1).ravel())


def footprint_grid(
    footprint: Footprint, scaled: Callable[[np.ndarray], np.ndarray]
) -> pv.UnstructuredGrid:
    """The cells that a sensor reads, in the scene; for a weight, those above half its peak."""
    if not len(footprint.cells):
        return pv.UnstructuredGrid()
    grid = pv.UnstructuredGrid({footprint.cell_type: footprint.cells}, scaled(footprint.points))
    if footprint.shape == "weight":
        grid.point_data["weight"] = footprint.weights
        grid = grid.clip_scalar(scalars="weight", value=_HALF_PEAK, invert=False)
        grid.clear_data()
    return grid


def escaped(text: str) -> str:
    """The text, escaped so that VTK shows it as it is."""
    return text.translate(_ESCAPES)


def add_caption(
    plotter: pv.Plotter, text: str, x: float, y: float, size: int = 26, colour: str = "black"
) -> pv.Text:
    """Text at a fixed place in the window."""
    caption = pv.Text(escaped(text))
    caption.prop = pv.TextProperty(color=colour, font_size=size, font_file=FONT)
    caption.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
    caption.GetPositionCoordinate().SetValue(x, y)
    plotter.add_actor(caption)
    return caption


def add_label(
    plotter: pv.Plotter,
    text: str,
    point: np.ndarray,
    size: int,
    colour: str = "black",
    *,
    tag: bool = False,
) -> pv.Label:
    """Text that faces the eye and is never hidden, so that it also marks inner points."""
    label = pv.Label(escaped(text), position=point)
    label.prop = pv.TextProperty(
        color=colour,
        font_size=size,
        font_file=FONT,
        justification_horizontal="left" if tag else "center",
        justification_vertical="center",
    )
    if tag:
        label.prop.SetBackgroundRGBA(1, 1, 1, 0.85)
    plotter.add_actor(label, reset_camera=False)
    return label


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
