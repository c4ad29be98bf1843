"""VTU, legacy VTK and binary Medit, through meshio."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from ..errors import InputError
from .mesh_data import DIMENSION, Block, RawMesh, contents, group_array, text, with_groups

_KINDS = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_VTK_TYPES = {"2": "poly-vertex", "4": "poly-line", "6": "triangle strip", "11": "voxel"}


def _block(cells: meshio.CellBlock) -> Block:
    name = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    kind = _KINDS.get(name, name)
    if kind == "pixel":
        return Block("quad", cells.data[:, [0, 1, 3, 2]])
    if kind == "polygon":
        kind = {3: "triangle", 4: "quad"}.get(cells.data.shape[1], kind)
    if kind == "polyhedron" or kind not in DIMENSION:
        raise InputError(f"Cells of type {name} are not supported.")
    return Block(kind, cells.data)


def _read(reader: Callable[[str], meshio.Mesh], data: bytes, suffix: str) -> RawMesh:
    # meshio needs a real file, and only prints a warning when it skips cells or data ends early.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as said:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        mesh = reader(str(copy))
    if skipped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", said.getvalue()):
        name = _VTK_TYPES.get(skipped[1], skipped[1])
        raise InputError(f"VTK's cells of type {name} are not supported.")
    if "End-of-file" in said.getvalue():
        raise ValueError("it has no end mark")
    raw = RawMesh(mesh.points, [_block(cells) for cells in mesh.cells])
    arrays = {key: np.concatenate(parts) for key, parts in mesh.cell_data.items() if parts}
    if (key := group_array(arrays, raw.notes)) is not None:
        raw.blocks = with_groups(raw.blocks, arrays[key])
    return raw


def read_vtu(path: Path) -> RawMesh:
    data = contents(path)
    if b"<AppendedData" not in data:
        data = re.sub(r"^<\?xml.*?\?>", "", text(data).strip()).encode()
    if data.count(b"<Piece ") > 1:
        raise InputError("It is stored in several pieces. Merge them into one in ParaView.")
    return _read(meshio.vtu.read, data, ".vtu")


def read_vtk(path: Path) -> RawMesh:
    data = contents(path)
    if re.search(rb"[\r\n]\s*ASCII\s", data[:1000], re.I):
        data = text(data).lstrip().encode()
    if re.search(rb"DATASET\s+POLYDATA", data[:1000]):
        raise InputError("It holds POLYDATA. Save it as an unstructured grid.")
    raw = _read(meshio.vtk.read, data, ".vtk")
    declared = re.search(rb"CELL_TYPES\s+(\d+)", data)
    if declared and int(declared[1]) != sum(len(block.nodes) for block in raw.blocks):
        raise ValueError("the number of cells is not the one declared")
    return raw


def read_meshb(path: Path) -> RawMesh:
    return _read(meshio.medit.read, contents(path), ".meshb")
