"""The 2D and 3D pictures: a warped surface, and a solid, perhaps revolved, less a quarter.

OpenGL works in single precision, so lengths and values are scaled to about 1 before they reach
it. Only the labels carry the physical numbers.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pyvista as pv
from matplotlib.ticker import MaxNLocator
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter
from vtkmodules.vtkRenderingCore import vtkRenderer

from ..problem.readings import Footprint
from .style import MOST_NAMES
from .view_data import Mark, Series

_FONT = str(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf")
# VTK typesets text between dollar signs, and makes a table of text with a bar.
_ESCAPES = str.maketrans({"$": r"\$", "|": "\N{DIVIDES}"})
_LEVELS = "levels"  # the name of the point array of u, scaled from 0 to 1, with a column per time
_EYE = np.array([0.55, -1.0, 0.7])  # the direction from the body to the camera
# The directions in the scene that point right and up in the picture.
_ACROSS = np.cross([0, 0, 1], _EYE) / np.hypot(*_EYE[:2])
_UP = np.cross(_EYE, _ACROSS) / np.linalg.norm(_EYE)
# The directions in which the rulers have their text.
_FRONT = np.array([0, -1, -0.3])
_RIGHT = np.array([1, 0, -0.3])
_LEFT = np.array([-0.88, -0.48, 0])
_TURN = 270  # degrees: a solid of revolution lacks the quarter nearest to the eye
_MOST_PLACED = 4  # sensors in a solid whose labels give their coordinates
# Lengths in the scene, whose size is 1.
_HEIGHT = 0.45  # of a warped surface
_HATCH = 0.1  # the spacing of hatching
_TAG_OFFSET = np.array([0.015, 0.008, 0.04])
_TAG_HEIGHT = 0.05
_LETTER_WIDTH = 0.022
# The widths of lines, in pixels.
_THIN = 1.5
_OUTLINE = 3.5

type Shapes = list[pv.PolyData]


def skin_of(grid: pv.UnstructuredGrid, subdivisions: int = 1) -> pv.PolyData:
    """The outer surface of a grid, with its curved cells halved so many times."""
    # PyVista's wrapper takes different arguments in the releases that we support.
    surface = vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.SetNonlinearSubdivisionLevel(subdivisions)
    surface.Update()
    return pv.wrap(surface.GetOutput())


def _edges(surface: pv.PolyData) -> pv.PolyData:
    # DOLFINx orients its cells both ways, which would make most edges look like creases.
    surface = surface.compute_normals(consistent_normals=True)
    return surface.extract_feature_edges(35, non_manifold_edges=False, manifold_edges=False)


def _cutaway(grid: pv.UnstructuredGrid, skin: pv.PolyData) -> tuple[Shapes, Shapes]:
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


def _revolved(lines: pv.PolyData) -> pv.PolyData:
    """The surface that lines in the plane y = 0 sweep about the z axis."""
    off_axis = lines.clip("-x", origin=(1e-5, 0, 0))  # less what is on the axis
    if not off_axis.n_cells:
        return off_axis
    return off_axis.extrude_rotate(resolution=108, angle=_TURN, capping=False)


def solid_of_revolution(section: pv.PolyData) -> tuple[Shapes, Shapes]:
    """The faces and edges of the solid with this section in the plane y = 0, less a quarter."""
    faces = [section.rotate_z(_TURN), _revolved(_edges(section))]
    return [section, *faces], [_edges(face) for face in faces]


def _hatching(surface: pv.PolyData, rings: bool) -> pv.PolyData:
    """Slanting lines on a surface, or `rings` about the z axis."""
    x, y, z = np.asarray(surface.points).T
    levels = np.hypot(x, y) + z if rings else x + 0.7 * y + 1.3 * z
    values = np.arange(levels.min() + _HATCH / 2, levels.max(), _HATCH)
    return surface.contour(values, scalars=levels) if values.size else pv.PolyData()


def _subdivided(lines: pv.PolyData, count: int = 5) -> pv.PolyData:
    """The lines with `count` points on each segment, so that they can follow a curved surface."""
    starts, stops = np.asarray(lines.points)[lines.lines.reshape(-1, 3)[:, 1:].T]
    points = np.linspace(starts, stops, count, axis=1).reshape(-1, 3)
    cells = np.arange(len(points)).reshape(-1, count)
    return pv.PolyData(points, lines=np.insert(cells, 0, count, axis=1).ravel())


def footprint_grid(footprint: Footprint, scaled: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The cells that a sensor reads, in the scene; for a weight, those above half its peak."""
    grid = pv.UnstructuredGrid({footprint.cell_type: footprint.cells}, scaled(footprint.points))
    if footprint.shape == "weight":
        grid.point_data["weight"] = footprint.weights
        grid = grid.clip_scalar(scalars="weight", value=0.5, invert=False)
    return grid


def _widths(outlines: list[Shapes]) -> list[float]:
    """An outline is wider than the later ones that run along it, so that all of them show."""
    if len(outlines) > MOST_NAMES:
        return [_THIN] * len(outlines)
    points = [{tuple(p) for part in parts for p in part.points.round(5)} for parts in outlines]
    widths = [0.0] * len(points)
    for i in reversed(range(len(points))):
        above = [widths[j] for j in range(i + 1, len(points)) if len(points[i] & points[j]) > 1]
        widths[i] = _OUTLINE + max(above, default=0)
    return widths


def _ticks(low: float, high: float, most: int) -> dict[float, str]:
    """Round numbers between `low` and `high`: their place from 0 to 1, and their text."""
    span = high - low
    # Matplotlib takes a span below 1e-13 for empty, so it is given one near 1.
    unit = 10.0 ** np.floor(np.log10(span))
    locator = MaxNLocator(most, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(*np.round([low / unit, high / unit], 9))
    ticks = (np.round(ticks, 6) + 0.0) * unit
    digits = max(4, 3 + int(np.log10(max(abs(low), abs(high)) / unit)))
    pairs = zip((ticks - low) / span, ticks, strict=True)
    return {float(np.clip(p, 0, 1)): f"{t:.{digits}g}" for p, t in pairs if -1e-6 < p < 1 + 1e-6}


def _font(size: int, colour: str = "black", side: str = "left", **more: Any) -> pv.TextProperty:
    return pv.TextProperty(
        color=colour, font_size=size, font_file=_FONT, justification_horizontal=side, **more
    )


class Scene:
    """Fills a plotter once; `show` then changes only values and heights.

    With `alone`, it holds only the time with that index, which then has a scale of its own.
    """

    def __init__(self, series: Series, plotter: pv.Plotter, alone: int | None = None) -> None:
        self._series = series
        self._plotter = plotter
        self._alone = alone
        self._revolved = series.dimension == 2 and series.labels.coordinates == "cylindrical"
        points = np.asarray(series.grid.points)
        self._corner = points.min(axis=0) * [not self._revolved, 1, 1]  # a radius starts at 0
        extent = points.max(axis=0) - self._corner
        self._length = max(extent.max(), 2 * extent[0] * self._revolved)
        flat = series.dimension == 2 and extent[2] < 1e-9 * self._length
        self._warped = flat and not self._revolved
        low, high = series.limits(alone)
        values = series.values if alone is None else series.values[:, [alone]]
        grid = series.grid.copy(deep=False)
        grid.SetPoints(pv.vtk_points(self._scaled(points)))
        # All times go through VTK's filters as one array, so the geometry is cut only once.
        grid.point_data.set_array((values - low) / (high - low), _LEVELS)
        self._skin = skin_of(grid, 3 if series.dimension == 2 and grid.n_cells < 5000 else 1)
        self._draped = [self._skin] if self._warped else []  # the shapes whose height is u
        # Text and sensors are in a layer in front, so that those inside or behind a solid show too.
        self._front = vtkRenderer(layer=1, interactive=False, active_camera=plotter.camera)
        plotter.render_window.SetNumberOfLayers(max(2, plotter.render_window.GetNumberOfLayers()))
        plotter.render_window.AddRenderer(self._front)
        self._faces = self._add_body(grid, low, high)
        self._add_rulers(extent, low, high)
        self._add_points([mark for mark in series.marks if not mark.footprint])
        self._add_footprints(series.marks)
        self._title = self._add_caption("", 0.03, 0.93, _font(26))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """Points of the mesh, in the scene. A solid of revolution stands on the z axis."""
        scaled = (points - self._corner) / self._length
        return scaled[:, [0, 2, 1]] if self._revolved else scaled

    def _drape(self, shape: pv.PolyData) -> pv.PolyData:
        """Make a shape follow the height of a warped surface, and return it."""
        if self._warped and shape.n_points:
            _, nearest = self._skin.find_closest_cell(shape.points, return_closest_point=True)
            sampled = pv.PolyData(nearest).sample(self._skin, tolerance=1e-6)
            shape.point_data.set_array(sampled[_LEVELS], _LEVELS)
            self._draped.append(shape)
        return shape

    def _add_caption(self, text: str, x: float, y: float, font: pv.TextProperty) -> pv.Text:
        """Text at a fixed place in the window."""
        caption = pv.Text(text.translate(_ESCAPES))
        caption.prop = font
        caption.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
        caption.GetPositionCoordinate().SetValue(x, y)
        self._front.AddActor(caption)
        return caption

    def _add_label(self, text: str, point: np.ndarray, font: pv.TextProperty) -> pv.Label:
        """Text at a point of the scene, which faces the eye."""
        label = pv.Label(text.translate(_ESCAPES), position=point)
        label.prop = font
        font.justification_vertical = "center"
        self._front.AddActor(label)
        return label

    def _add_body(self, grid: pv.UnstructuredGrid, low: float, high: float) -> Shapes:
        """Draw the body's edges, its faces and their colour bar, and return the faces."""
        plotter = self._plotter
        faces = [self._skin]
        cuts: Shapes = []
        if self._series.dimension == 3:
            faces, cuts = _cutaway(grid, self._skin)
        elif self._revolved:
            faces, cuts = solid_of_revolution(self._skin)
        for edges in [_edges(self._skin), *cuts]:
            if edges.n_cells:
                plotter.add_mesh(edges, color="#444444", line_width=_THIN, lighting=False)
        colours = pv.LookupTable("viridis", scalar_range=(0, 1), annotations=_ticks(low, high, 7))
        for face in faces:
            face.point_data["u"] = np.zeros(face.n_points)
            actor = plotter.add_mesh(
                face, scalars="u", cmap=colours, ambient=0.68, diffuse=0.36, show_scalar_bar=False
            )
        box = {"position_x": 0.93, "position_y": 0.2, "width": 0.05, "height": 0.6}
        style = {"vertical": True, "n_labels": 0, "color": "black", "unconstrained_font_size": True}
        bar = plotter.add_scalar_bar("", mapper=actor.mapper, **box, **style)
        bar.SetAnnotationLeaderPadding(4)
        bar.SetFixedAnnotationLeaderLineColor(True)
        bar.AnnotationTextScalingOff()
        bar.GetAnnotationTextProperty().ShallowCopy(_font(19))
        self._add_caption(self._series.quantity, 0.94, 0.825, _font(26, side="center"))
        return faces

    def _add_rulers(self, extent: np.ndarray, low: float, high: float) -> None:
        """Put rulers along edges of the bounding box that the body does not hide, and aim at it."""
        spans = np.column_stack([self._corner, self._corner + extent])
        size = extent / self._length
        origin = np.zeros(3)
        if self._revolved:
            radius, height = size[:2]
            self._add_ruler("r", spans[0], origin, np.array([radius, 0, 0]), _FRONT)
            self._add_ruler("z", spans[1], radius * _ACROSS, np.array([0, 0, height]), _RIGHT)
            # A round body leaves the corners of its box empty.
            self._aim(np.array([0, 0, height / 2]), np.array([1.5 * radius, 1.5 * radius, height]))
            return
        if self._warped:
            size[2] = _HEIGHT
            spans[2] = low, high
        x, y, z = np.diag(size)
        self._add_ruler("x", spans[0], origin, x, _FRONT)
        self._add_ruler("y", spans[1], x, y, _RIGHT)
        self._add_ruler(self._series.quantity if self._warped else "z", spans[2], origin, z, _LEFT)
        self._aim(size / 2, size)

    def _add_ruler(
        self, name: str, span: np.ndarray, start: np.ndarray, along: np.ndarray, out: np.ndarray
    ) -> None:
        """Draw a ruler from `start` to `start + along`, with its ticks and text towards `out`."""
        length = along.max()
        if length < 1e-9:
            return
        most = min(6, round(5 * length) + 1 + 2 * (self._warped and out is _LEFT))
        ticks = _ticks(span[0], span[1], most) if length >= 0.12 else {1.0: f"{span[1]:.4g}"}
        front = out is _FRONT
        side = "left" if out is _RIGHT else "center" if self._revolved else "right"
        segments = [start, start + along]
        for place, text in ticks.items():
            point = start + place * along
            segments += [point, point + 0.015 * out]
            self._add_label(text, point + (0.05 if front else 0.03) * out, _font(18, side=side))
        margin = 0.09 + 0.018 * max(map(len, ticks.values()), default=0) + 0.06 * front
        font = _font(24, side="center", orientation=90 * (len(name) > 1))
        self._add_label(name, start + along / 2 + margin * out, font)
        self._plotter.add_lines(np.array(segments), color="black", width=_THIN)

    def _aim(self, centre: np.ndarray, size: np.ndarray) -> None:
        """Fit the box of all times into the part of the window that the colour bar leaves."""
        width, height = self._plotter.window_size
        tall = np.abs(_UP) @ size + 0.3
        wide = np.abs(_ACROSS) @ size + 0.45
        scale = max(tall, wide * height / width / 0.85)
        focus = centre + 0.04 * scale * _ACROSS - 0.04 * _UP
        if self._series.labels.footprints:  # make room for their key, at the top left
            focus = focus + 0.05 * scale * (_UP - _ACROSS)
            scale = 1.1 * scale
        self._plotter.enable_parallel_projection()
        self._plotter.camera_position = [focus + 3 * _EYE, focus, (0, 0, 1)]
        self._plotter.camera.parallel_scale = scale / 2

    def _add_points(self, marks: list[Mark]) -> None:
        """A dot in a white ring for each point sensor, and a tag for those that are named."""
        series = self._series
        points = self._scaled(np.reshape([mark.point for mark in marks], (-1, 3)))
        self._points = self._drape(pv.PolyData(points))
        size = 22 if len(marks) <= MOST_NAMES else 11
        self._dots = [
            (row, self._add_label("●", points[row], _font(round(scale * size), colour, "center")))
            for row, mark in enumerate(marks)
            for scale, colour in ((1.36, "white"), (1, mark.colour))
        ]
        # A picture cannot show a sensor's depth, so in 3D a few of them get their coordinates.
        placed = series.dimension == 3 and len(series.marks) <= _MOST_PLACED
        digits = 4 + max(0, int(np.log10(np.abs(series.grid.bounds).max() / series.grid.length)))
        self._tags = {}
        for row, mark in enumerate(marks):
            if mark.name is not None:
                place = f" ({', '.join(f'{x:.{digits}g}' for x in mark.point)})"
                font = _font(20, mark.colour, background_color="white", background_opacity=0.95)
                self._tags[row] = self._add_label(mark.name + place * placed, points[row], font)

    def _add_footprints(self, marks: list[Mark]) -> None:
        """Outline where each sensor that is no point reads, and list them in a key."""
        drawn = []
        for mark in marks:
            if mark.footprint and len(mark.footprint.cells):
                drawn.append((mark.colour, *self._outline(mark.footprint)))
        widths = _widths([outlines for _, outlines, _ in drawn])
        for (colour, outlines, hatching), width in zip(drawn, widths, strict=True):
            self._add_lines(outlines, colour, width)
            self._add_lines(hatching, colour, _THIN)
        key = [(f"■ {mark.entry}", mark.colour) for mark in marks if mark.entry]
        named = sum(mark.name is not None for mark in marks)
        if named < len(marks):
            key.append((f"{named} of {len(marks)} sensors are named", "black"))
        for row, (text, colour) in enumerate(key):
            self._add_caption(text, 0.03, 0.89 - 0.03 * row, _font(19, colour))

    def _add_lines(self, shapes: Shapes, colour: str, width: float) -> None:
        for lines in (shape for shape in shapes if shape.n_cells):
            mapper = pv.DataSetMapper(lines)
            mapper.ScalarVisibilityOff()
            look = pv.Property(color=colour, line_width=width, lighting=False)
            self._front.AddActor(pv.Actor(mapper, look))

    def _outline(self, footprint: Footprint) -> tuple[Shapes, Shapes]:
        """Outlines, and for a solid's face a hatching. A fill would falsify the field's colours."""
        shape = footprint.shape
        skin = skin_of(footprint_grid(footprint, self._scaled))
        if not skin.n_cells:
            return [], []
        outline = skin if skin.n_lines else _edges(skin)
        if self._revolved:
            swept = _revolved(outline) if shape == "boundary" else pv.PolyData()
            if swept.n_cells:
                return [_edges(swept)], [_hatching(swept, rings=True)]
            return [outline, outline.rotate_z(_TURN)], []
        if self._series.dimension == 2:
            return [self._drape(_subdivided(outline)) if outline.n_cells else outline], []
        if shape == "boundary":
            return [outline], [_hatching(skin, rings=False)]
        if shape == "region" and outline.n_cells:
            return [outline], []
        # Three rings, off the faces of a regular mesh, show a surface that has no edges.
        centre = np.array(skin.center) + 1e-4 * skin.length
        return [skin.slice(axis, origin=centre) for axis in "xyz"], []

    def _place_tags(self, points: np.ndarray) -> None:
        """From the lowest up, put each tag beside its dot, or above the tags that it would hide."""
        taken: list[tuple[float, float, float]] = []
        for row in sorted(self._tags, key=lambda row: points[row] @ _UP):
            spot = points[row] + _TAG_OFFSET
            left = spot @ _ACROSS
            right = left + _LETTER_WIDTH * len(self._tags[row].input)
            level = spot @ _UP
            for other_level, other_left, other_right in sorted(taken):
                beside = right <= other_left or other_right <= left
                if not beside and abs(level - other_level) < _TAG_HEIGHT:
                    level = other_level + _TAG_HEIGHT
            taken.append((level, left, right))
            self._tags[row].position = spot + (level - spot @ _UP) * _UP

    def show(self, index: int) -> None:
        """Change to the time with this index."""

        def levels(shape: pv.PolyData) -> np.ndarray:
            return shape[_LEVELS].reshape(shape.n_points, -1)[:, index - (self._alone or 0)]

        for face in self._faces:
            face.point_data["u"][:] = levels(face)
        for shape in self._draped:
            shape.points[:, 2] = _HEIGHT * np.nan_to_num(levels(shape), posinf=1, neginf=0)
        points = np.array(self._points.points)
        for row, dot in self._dots:
            dot.position = points[row]
        self._place_tags(points)
        self._title.input = self._series.titles[index].translate(_ESCAPES)
        self._plotter.reset_camera_clipping_range()

    def picture(self, index: int) -> np.ndarray:
        self.show(index)
        self._plotter.render()
        return self._plotter.screenshot(transparent_background=False)
