"""The 2D and 3D pictures: a warped surface, and a solid, perhaps revolved, less a quarter.

OpenGL works in single precision, so lengths and values are scaled to about 1 before they reach
it. Only the labels carry the physical numbers.
"""

import numpy as np
import pyvista as pv
from matplotlib.ticker import MaxNLocator

from .view_data import Series
from .view_shapes import (
    FONT,
    SensorMarks,
    add_caption,
    add_label,
    cutaway,
    edges_of,
    escaped,
    skin_of,
    solid_of_revolution,
)

_HEIGHT = 0.45  # of a warped surface, over the domain's length
_ROOM_FOR_KEY = 1.1  # the camera zooms out by this factor for the sensors' legend
_EYE = np.array([0.55, -1.0, 0.7])  # the direction from the body to the camera
# The directions in the scene that point right and up in the picture.
_ACROSS = np.cross([0, 0, 1], _EYE) / np.hypot(*_EYE[:2])
_UP = np.cross(_EYE, _ACROSS) / np.linalg.norm(_EYE)
# The directions in which the rulers have their text.
_FRONT = np.array([0, -1, -0.3])
_RIGHT = np.array([1, 0, -0.3])
_LEFT = np.array([-0.88, -0.48, 0])
_LEVELS = "levels"  # the name of the point array of u, scaled from 0 to 1, with a column per time


def _ticks(low: float, high: float, most: int) -> dict[float, str]:
    """Round numbers between `low` and `high`: their place from 0 to 1, and their text."""
    span = high - low
    # Matplotlib takes a span below 1e-13 for empty, so it is given one near 1.
    unit = 10.0 ** np.floor(np.log10(span))
    locator = MaxNLocator(most, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(*np.round([low / unit, high / unit], 9))
    ticks = (np.round(ticks, 6) + 0.0) * unit
    places = (ticks - low) / span
    digits = max(4, 3 + int(np.log10(max(abs(low), abs(high)) / unit)))
    pairs = zip(places, ticks, strict=True)
    return {float(np.clip(p, 0, 1)): f"{t:.{digits}g}" for p, t in pairs if -1e-6 < p < 1 + 1e-6}


class Scene:
    """Fills a plotter once; `show` then changes only values and heights."""

    def __init__(self, series: Series, plotter: pv.Plotter) -> None:
        self._series = series
        self._plotter = plotter
        points = np.asarray(series.grid.points)
        self._corner = points.min(axis=0)
        extent = np.ptp(points, axis=0)
        if series.is_revolved:
            self._corner[0] = 0
            extent[0] = points[:, 0].max()
        self._length = max(extent.max(), 2 * extent[0] * series.is_revolved)
        self._warped = series.dimension == 2 and extent[2] < 1e-9 * self._length
        self._warped &= not series.is_revolved
        low, high = series.limits()
        grid = series.grid.copy(deep=False)
        grid.SetPoints(pv.vtk_points(self._scaled(points)))
        # All times go through VTK's filters as one array, so the geometry is cut only once.
        grid.point_data.set_array((series.values - low) / (high - low), _LEVELS)
        self._skin = skin_of(grid, 3 if series.dimension == 2 and grid.n_cells < 5000 else 1)
        plotter.set_background("white")
        self._add_body(grid)
        self._add_faces(low, high)
        self._frame(extent, low, high)
        heights = self._heights if self._warped else None
        self._marks = SensorMarks(series, plotter, self._scaled, heights)
        self._title = add_caption(plotter, "", 0.03, 0.93)

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """A solid of revolution stands upright, on the z axis."""
        scaled = (points - self._corner) / self._length
        return scaled[:, [0, 2, 1]] if self._series.is_revolved else scaled

    def _heights(self, points: np.ndarray) -> np.ndarray:
        """The heights of the warped surface above `points`, with a column per time."""
        _, nearest = self._skin.find_closest_cell(points, return_closest_point=True)
        sampled = pv.PolyData(nearest).sample(self._skin, tolerance=1e-6)
        return _HEIGHT * np.nan_to_num(sampled[_LEVELS].reshape(len(points), -1))

    def _add_body(self, grid: pv.UnstructuredGrid) -> None:
        self._faces = [self._skin]
        lines: list[pv.PolyData] = []
        if self._series.dimension == 3:
            self._faces, lines = cutaway(grid, self._skin)
        elif self._series.is_revolved:
            self._faces, lines = solid_of_revolution(self._skin)
        for edges in [edges_of(self._skin), *lines]:
            if edges.n_cells:
                self._plotter.add_mesh(edges, color="#444444", line_width=1.5, lighting=False)

    def _frame(self, extent: np.ndarray, low: float, high: float) -> None:
        """Rulers along edges of the bounding box that the body does not hide, and the camera."""
        spans = [
            (start, start + length) for start, length in zip(self._corner, extent, strict=True)
        ]
        size = extent / self._length
        origin = np.zeros(3)
        if self._series.is_revolved:
            radius, height = size[:2]
            self._add_ruler("r", spans[0], origin, 0, radius, _FRONT)
            self._add_ruler("z", spans[1], radius * _ACROSS, 2, height, _RIGHT)
            # A round body leaves the corners of its box empty.
            self._aim(np.array([0, 0, height / 2]), np.array([1.5 * radius, 1.5 * radius, height]))
            return
        last = self._series.quantity if self._warped else "z"
        if self._warped:
            size[2] = _HEIGHT
            spans[2] = (low, high)
        self._add_ruler("x", spans[0], origin, 0, size[0], _FRONT)
        self._add_ruler("y", spans[1], np.array([size[0], 0, 0]), 1, size[1], _RIGHT)
        self._add_ruler(last, spans[2], origin, 2, size[2], _LEFT)
        self._aim(size / 2, size)

    def _add_faces(self, low: float, high: float) -> None:
        colours = pv.LookupTable("viridis", scalar_range=(0, 1), annotations=_ticks(low, high, 7))
        for face in self._faces:
            face.point_data["u"] = np.zeros(face.n_points)
            actor = self._plotter.add_mesh(
                face, scalars="u", cmap=colours, ambient=0.68, diffuse=0.36, show_scalar_bar=False
            )
        bar = self._plotter.add_scalar_bar(
            "",
            mapper=actor.mapper,
            n_labels=0,
            vertical=True,
            position_x=0.93,
            position_y=0.2,
            width=0.05,
            height=0.6,
            color="black",
            unconstrained_font_size=True,
        )
        bar.SetAnnotationLeaderPadding(4)
        bar.SetFixedAnnotationLeaderLineColor(True)
        bar.AnnotationTextScalingOff()
        font = pv.TextProperty(color="black", font_size=19, font_file=FONT)
        bar.GetAnnotationTextProperty().ShallowCopy(font)
        caption = add_caption(self._plotter, self._series.quantity, 0.94, 0.825)
        caption.prop.justification_horizontal = "center"

    def _add_ruler(
        self,
        name: str,
        span: tuple[float, float],
        start: np.ndarray,
        axis: int,
        length: float,
        out: np.ndarray,
    ) -> None:
        """Draw a ruler from `start` along an axis, with its ticks and text towards `out`."""
        if length < 1e-9:
            return
        along = length * np.eye(3)[axis]
        front = out is _FRONT
        ticks = _ticks(*span, min(6, round(5 * length) + 1 + 2 * (self._warped and axis == 2)))
        if length < 0.12:
            ticks = {1.0: f"{span[1]:.4g}"}
        side = "left" if out is _RIGHT else "center" if self._series.is_revolved else "right"
        segments = [start, start + along]
        for place, text in ticks.items():
            point = start + place * along
            segments += [point, point + 0.015 * out]
            label = add_label(self._plotter, text, point + (0.05 if front else 0.03) * out, 18)
            label.prop.justification_horizontal = side
        margin = 0.08 + 0.018 * max(map(len, ticks.values()), default=0) + 0.06 * front
        title = add_label(self._plotter, name, start + along / 2 + (margin + 0.01) * out, 24)
        title.prop.SetOrientation(90 * (len(name) > 1))
        self._plotter.add_lines(np.array(segments), color="black", width=1.5)

    def _aim(self, centre: np.ndarray, size: np.ndarray) -> None:
        """Fit the box of all times into the part of the window that the colour bar leaves."""
        width, height = self._plotter.window_size
        tall = np.abs(_UP) @ size + 0.3
        wide = np.abs(_ACROSS) @ size + 0.45
        scale = max(tall, wide * height / width / 0.85)
        focus = centre + 0.04 * scale * _ACROSS - 0.04 * _UP
        if self._series.labels.footprints:  # their key is at the top left
            focus = focus + 0.05 * scale * (_UP - _ACROSS)
            scale = _ROOM_FOR_KEY * scale
        self._plotter.enable_parallel_projection()
        self._plotter.camera_position = [focus + 3 * _EYE, focus, (0, 0, 1)]
        self._plotter.camera.parallel_scale = scale / 2

    def show(self, index: int) -> None:
        for face in self._faces:
            levels = face[_LEVELS].reshape(face.n_points, -1)[:, index]
            face.point_data["u"][:] = levels
            if self._warped:
                face.points[:, 2] = _HEIGHT * np.nan_to_num(levels, posinf=1, neginf=0)
        self._marks.show(index, _ACROSS, _UP)
        self._title.input = escaped(self._series.title(index))
        self._plotter.reset_camera_clipping_range()

    def picture(self, index: int) -> np.ndarray:
        self.show(index)
        self._plotter.render()
        return self._plotter.screenshot(transparent_background=False)
