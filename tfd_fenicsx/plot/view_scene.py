"""The 2D and 3D pictures: a warped surface, and a solid with a quarter cut away.

OpenGL works in single precision, so lengths and values are scaled to about 1 before they reach
it. Only the labels carry the physical numbers.
"""

from pathlib import Path

import matplotlib
import numpy as np
import pyvista as pv
from matplotlib.ticker import MaxNLocator
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

from .view_data import Series

_FONT = str(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf")
_HEIGHT = 0.45
_EYE = np.array([0.55, -1.0, 0.7])
_LEVELS = "levels"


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


def _skin(grid: pv.UnstructuredGrid, subdivisions: int) -> pv.PolyData:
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


def _cutaway(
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


def _names(series: Series) -> list[str]:
    """A picture cannot show a sensor's depth, so in 3D a few of them also get their coordinates."""
    placed = series.dimension == 3 and len(series.sensors) <= 4
    digits = 4 + max(0, int(np.log10(np.abs(series.grid.bounds).max() / series.grid.length)))
    return [
        f"u{number} ({', '.join(f'{x:.{digits}g}' for x in point)})" if placed else f"u{number}"
        for number, point in enumerate(series.sensors, 1)
    ]


class Scene:
    """Fills a plotter once; `show` then changes only values and heights."""

    def __init__(self, series: Series, plotter: pv.Plotter) -> None:
        self._series, self._plotter = series, plotter
        points = np.asarray(series.grid.points)
        corner, extent = points.min(axis=0), np.ptp(points, axis=0)
        size = extent / extent.max()
        low, high = series.limits()
        grid = series.grid.copy(deep=False)
        grid.SetPoints(pv.vtk_points((points - corner) / extent.max()))
        # All times ride through the filters as one array, so the geometry is cut only once.
        grid.point_data.set_array((series.values - low) / (high - low), _LEVELS)
        self._sensors = (series.sensors - corner) / extent.max()
        self._warped = series.dimension == 2 and size[2] < 1e-9
        axes = {"xyz"[i]: (corner[i], corner[i] + extent[i]) for i in range(3)}

        skin = _skin(grid, 3 if series.dimension == 2 and grid.n_cells < 5000 else 1)
        self._faces, cut = _cutaway(grid, skin) if series.dimension == 3 else ([skin], [])
        plotter.set_background("white")
        for edges in [_edges(skin), *cut]:
            if edges.n_cells:
                plotter.add_mesh(edges, color="#444444", line_width=1.5, lighting=False)
        if self._warped:
            size[2] = _HEIGHT
            axes = {"x": axes["x"], "y": axes["y"], "u": (low, high)}
            self._readings = self._read_sensors(skin)
        self._add_faces(low, high)
        self._add_axes(axes, size)
        self._marks = [
            [
                self._text("●", point, 30, "white"),
                self._text("●", point, 22, "crimson"),
                self._text(name, point, 20, "crimson", tag=True),
            ]
            for name, point in zip(_names(series), self._sensors, strict=True)
        ]
        self._title = self._caption("", 0.03, 0.93)
        self._aim(size)

    def _read_sensors(self, surface: pv.PolyData) -> np.ndarray:
        if not len(self._sensors):
            return np.empty((0, len(self._series.times)))
        _, nearest = surface.find_closest_cell(self._sensors, return_closest_point=True)
        sampled = pv.PolyData(nearest).sample(surface, tolerance=1e-6)
        return sampled[_LEVELS].reshape(len(self._sensors), -1)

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
        font = pv.TextProperty(color="black", font_size=19, font_file=_FONT)
        bar.GetAnnotationTextProperty().ShallowCopy(font)
        self._caption("u", 0.933, 0.825)

    def _caption(self, text: str, x: float, y: float) -> pv.Text:
        caption = pv.Text(text)
        caption.prop = pv.TextProperty(color="black", font_size=26, font_file=_FONT)
        caption.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
        caption.GetPositionCoordinate().SetValue(x, y)
        self._plotter.add_actor(caption)
        return caption

    def _text(
        self, text: str, point: np.ndarray, size: int, colour: str = "black", *, tag: bool = False
    ) -> pv.Label:
        """Text that faces the eye and is never hidden, so that it also marks inner points."""
        label = pv.Label(text, position=point)
        label.prop = pv.TextProperty(
            color=colour,
            font_size=size,
            font_file=_FONT,
            justification_horizontal="left" if tag else "center",
            justification_vertical="center",
        )
        if tag:
            label.prop.SetBackgroundRGBA(1, 1, 1, 0.85)
        self._plotter.add_actor(label, reset_camera=False)
        return label

    def _add_axes(self, axes: dict[str, tuple[float, float]], size: np.ndarray) -> None:
        """Rulers along three edges of the bounding box that the body does not hide."""
        starts = np.array([[0, 0, 0], [size[0], 0, 0], [0, 0, 0]])
        outwards = np.array([[0, -1, -0.3], [1, 0, -0.3], [-0.88, -0.48, 0]])
        segments = []
        for i, (name, (low, high)) in enumerate(axes.items()):
            if size[i] < 1e-9:
                continue
            start, along, out = starts[i], size[i] * np.eye(3)[i], outwards[i]
            segments += [start, start + along]
            ticks = _ticks(low, high, min(6, round(5 * size[i]) + 1 + 2 * (name == "u")))
            if size[i] < 0.12:
                ticks = {1.0: f"{high:.4g}"}
            for place, text in ticks.items():
                point = start + place * along
                segments += [point, point + 0.015 * out]
                label = self._text(text, point + (0.05 if i == 0 else 0.03) * out, 18)
                label.prop.justification_horizontal = ["right", "left", "right"][i]
            margin = 0.09 + 0.018 * max(map(len, ticks.values()), default=0)
            self._text(name, start + along / 2 + (margin + 0.06 * (i == 0)) * out, 24)
        self._plotter.add_lines(np.array(segments), color="black", width=1.5)

    def _aim(self, size: np.ndarray) -> None:
        """Fit the box of all times into the part of the window that the colour bar leaves."""
        right = np.cross([0, 0, 1], _EYE)
        up = np.cross(_EYE, right)
        right, up = right / np.linalg.norm(right), up / np.linalg.norm(up)
        width, height = self._plotter.window_size
        scale = max(np.abs(up) @ size + 0.3, (np.abs(right) @ size + 0.45) * height / width / 0.85)
        focus = size / 2 + 0.04 * scale * right - 0.04 * up
        self._plotter.enable_parallel_projection()
        self._plotter.camera_position = [focus + 3 * _EYE, focus, (0, 0, 1)]
        self._plotter.camera.parallel_scale = scale / 2

    def show(self, index: int) -> None:
        for face in self._faces:
            levels = face[_LEVELS].reshape(face.n_points, -1)[:, index]
            face.point_data["u"][:] = levels
            if self._warped:
                face.points[:, 2] = _HEIGHT * np.nan_to_num(levels, posinf=1, neginf=0)
        if self._warped:
            self._sensors[:, 2] = _HEIGHT * np.nan_to_num(self._readings[:, index])
        for (halo, dot, tag), point in zip(self._marks, self._sensors, strict=True):
            halo.position = dot.position = point
            tag.position = point + np.array([0.015, 0.008, 0.04])
        self._title.input = self._series.title(index)
        self._plotter.reset_camera_clipping_range()

    def picture(self, index: int) -> np.ndarray:
        self.show(index)
        self._plotter.render()
        return self._plotter.screenshot(transparent_background=False)
