"""The surfaces, lines and texts that a scene is made of."""

from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import pyvista as pv
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

from ..problem.readings import Footprint

_TURN = np.linspace(0, 1.5 * np.pi, 109)  # three quarters, which leave out that nearest to the eye
_ON_AXIS = 1e-9
_PARTS = 4  # of a line on a curved surface
_HATCH = 0.1  # the spacing of hatching, in a scene of size 1
_HALF_PEAK = 0.5
FONT = str(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf")
# VTK typesets text between dollar signs, and makes a table of text with a bar.
_DOUBLES = str.maketrans({"$": r"\$", "|": "\N{DIVIDES}"})


def skin_of(grid: pv.UnstructuredGrid, subdivisions: int) -> pv.PolyData:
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
    """What lines in the plane y = 0 sweep in three quarters of a turn, with their point data."""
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
    """What lies in the plane y = 0, on the other face of the cut."""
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


def inert(text: str) -> str:
    return text.translate(_DOUBLES)


def add_caption(
    plotter: pv.Plotter, text: str, x: float, y: float, size: int = 26, colour: str = "black"
) -> pv.Text:
    """Text at a fixed place in the window."""
    caption = pv.Text(inert(text))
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
    label = pv.Label(inert(text), position=point)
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
