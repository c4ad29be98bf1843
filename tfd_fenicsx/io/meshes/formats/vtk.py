"""VTU and legacy VTK, through VTK's own readers: meshio's fail on many of ParaView's files."""

import re
import tempfile
from pathlib import Path

import numpy as np

from ....errors import InputError, counted
from ..data import CORNERS, ONE_PIECE, Block, RawMesh, listed
from ..worker import Arrays, in_worker
from . import contents, group_array, suggests_groups, text, with_groups

_CODES = {
    "vertex": [1, 2],
    "line": [3, 21, 35, 68],
    "triangle": [5, 22, 34, 69],
    "quad": [8, 9, 23, 28, 70],
    "tetra": [10, 24, 71],
    "hexahedron": [11, 12, 25, 29, 72],
    "wedge": [13, 26, 32, 73],
    "pyramid": [14, 27, 74],
    "polygon": [7],
    "polyhedron": [42],
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes}
# Poly-lines, strips and polygons that are short enough to be ordinary cells.
_SHORT = {(4, 2): "line", (6, 3): "triangle", (7, 3): "triangle", (7, 4): "quad"}
# meshio gives small integers type names that VTK does not know.
_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}
# Bits of vtkGhostType: a copy of another piece's cell, a refined or hidden cell, a hidden point.
_DUPLICATE = 1
_BLANKED = 8 | 32
_HIDDEN_POINT = 2


def _block(code: int, nodes: np.ndarray) -> Block:
    kind = _SHORT.get((code, nodes.shape[1])) or _KINDS.get(code)
    if kind is None:
        name = {4: "poly-line", 6: "triangle strip"}.get(code, code)
        raise InputError(f"VTK's cells of type {name} are not supported.")
    if nodes.shape[1] < CORNERS.get(kind, 0):
        raise ValueError(f"a {kind} has {counted(nodes.shape[1], 'node')}")
    if code in (8, 11):  # Pixels and voxels list their corners by rows.
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
    return Block(kind, nodes)


def _visible(grid: Arrays) -> np.ndarray:
    """Which cells are neither empty nor blanked, by themselves or through one of their points."""
    visible = (grid["types"] != 0) & (grid.get("cell vtkGhostType", 0) & _BLANKED == 0)
    if "point ghosts" in grid:
        hidden = (grid["point ghosts"] & _HIDDEN_POINT != 0)[grid["nodes"]]
        visible &= np.diff(np.concatenate([[0], np.cumsum(hidden)])[grid["offsets"]]) == 0
    return visible


def _grid(path: Path, data: bytes) -> Arrays:
    """What `read_vtk` gives for a copy of the file, with the text that VTK rejects put right."""
    legacy = not data.startswith(b"<")
    if re.search(rb"[\r\n]\s*ASCII\s", data[:1000], re.I) if legacy else b"<Appended" not in data:
        data = re.sub(r"^<\?xml.*?\?>", "", text(data)).replace("\xa0", " ").encode()
    if legacy:
        data = re.sub(
            rb" vtktype(u?)int(8|16|32)\b",
            lambda name: (b" unsigned_" if name[1] else b" ") + _INTEGERS[name[2]],
            data,
        )
    elif b"</VTKFile>" not in data:
        raise ValueError("it has no </VTKFile>")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh")
        copy.write_bytes(data)
        try:
            return in_worker("read_vtk", path=str(copy), legacy=legacy)
        except ChildProcessError as error:
            raise ValueError(str(error).replace(str(copy), path.name)) from error


def read(path: Path) -> RawMesh:
    data = contents(path).lstrip()
    grid = _grid(path, data)
    raw = RawMesh(grid["points"], [])
    nodes = grid["nodes"]
    offsets = grid["offsets"]
    if data.count(b"<Piece ") > 1:  # Each piece has its own copy of the nodes that it shares.
        raw.points, merged = np.unique(raw.points, axis=0, return_inverse=True)
        nodes = merged[nodes]
    elif np.any(grid.get("cell vtkGhostType", 0) & _DUPLICATE):
        raw.notes.append(ONE_PIECE)
    names = [name for name in grid["others"].tolist() if suggests_groups(name)]
    if names:
        note = f"The mesh's arrays {listed(names)} hold no integers, so they give no groups."
        raw.notes.append(note)
    visible = _visible(grid)
    arrays = {key.removeprefix("cell "): grid[key] for key in grid if key.startswith("cell ")}
    name = group_array(arrays, raw.notes)
    shapes = np.diff(offsets).astype(np.int64) * 256 + grid["types"]
    for shape in np.unique(shapes[visible]).tolist():
        width, code = divmod(shape, 256)
        chosen = visible & (shapes == shape)
        block = _block(code, nodes[offsets[:-1][chosen, None] + np.arange(width)])
        raw.blocks += [block] if name is None else with_groups([block], arrays[name][chosen])
    return raw
