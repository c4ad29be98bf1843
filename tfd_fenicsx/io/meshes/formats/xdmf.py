"""XDMF from meshio, DOLFINx and DOLFIN.

meshio's reader takes a single plain grid, which rules out mesh tags and time series.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type

from ....errors import InputError, counted
from ..data import DIMENSION, Block, RawMesh, listed
from . import group_array, leading_run, meshio_type, numbers, suggests_groups, with_groups, xml_root

_KINDS = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_KINDS |= {"quadrilateral": "quad", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"}
_LAYOUTS = {"X", "XY", "XYZ", "X_Y", "X_Y_Z"}
# In a mixed topology, the codes of these cells are followed by their number of nodes.
_COUNTED = {1: "vertex", 2: "line", 3: "polygon"}

type Tags = dict[str, tuple[list[Block], np.ndarray]]  # by name, cells and a value for each


def _array(item: Element, folder: Path) -> np.ndarray:
    """The numbers of a DataItem, from its text or from the file in `folder` that it names."""
    words = (item.text or "").strip()
    form = item.get("Format", "XML").upper()
    kind = item.get("DataType") or item.get("NumberType")
    if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError("It holds its mesh by reference or in slices, which is not supported.")
    if item.get("Compression", "Raw") != "Raw" and form == "BINARY":
        raise InputError("Its binary data are compressed, which is not supported. Use HDF5.")
    if form == "XML":
        # DOLFINx gives no type for its tags.
        whole = "int" in kind.lower() if kind else not re.search(r"[^\d\s+-]", words)
        values = numbers(words, int if whole else float)
    else:
        name, _, inner = words.rpartition(":") if form == "HDF" else (words, "", "")
        # Some writers record the path that the file had when it was written.
        places = [folder / name, folder / Path(name).name]
        file = next((place for place in places if place.is_file()), None)
        if file is None:
            raise InputError(f"Its data file {places[0]} is missing. Keep the two together.")
        if form == "HDF":
            with h5py.File(file, "r", locking=False) as store:
                return store[inner][()]
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{(kind or 'f')[0].lower()}{item.get('Precision', '4')}"
        values = np.fromfile(file, dtype, offset=int(item.get("Seek", "0")))
    return values.reshape([int(size) for size in item.attrib["Dimensions"].split()])


def _block(kind: str, nodes: np.ndarray, *, polyline: bool) -> Block:
    if polyline and nodes.shape[1] != 2:
        raise InputError(
            f"XDMF's polylines of {counted(nodes.shape[1], 'node')} are not supported."
        )
    return Block(kind, nodes)


def _mixed(values: np.ndarray) -> Iterator[Block]:
    """Runs of cells, each led by its type's code. meshio's own fails on points and curved cells."""
    while len(values):
        code = int(values[0])
        if code in _COUNTED:
            kind = _COUNTED[code]
            width = int(values[1])
            lead = 2
        elif code in xdmf_idx_to_meshio_type:
            kind, width = meshio_type(xdmf_idx_to_meshio_type[code])
            lead = 1
        else:
            raise InputError(f"XDMF's cells of type {code} are not supported.")
        if width < 1:
            raise ValueError("a cell has no nodes")
        run = leading_run(values, lead + width, slice(0, lead))
        yield _block(kind, run[:, lead:], polyline=code == 2)
        values = values[run.size :]


def _blocks(topology: Element, folder: Path, notes: list[str]) -> list[Block]:
    name = topology.get("TopologyType") or topology.attrib["Type"]
    family, _, width = name.lower().partition("_")
    kind = _KINDS.get(family, family)
    if kind != "mixed" and kind not in DIMENSION:
        raise InputError(f"XDMF's topology {name} is not supported.")
    order = topology.get("Order", "").split()
    if order != [str(i) for i in range(len(order))]:
        raise InputError("Its Topology has an Order of its own, which is not supported.")
    nodes = _array(topology[0], folder).astype(np.int64)
    if kind == "mixed":
        blocks = list(_mixed(nodes.ravel()))
    else:
        if nodes.ndim == 1:
            per_cell = width or topology.get("NodesPerElement") or meshio_type(kind)[1]
            nodes = nodes.reshape(-1, int(per_cell))
        blocks = [_block(kind, nodes, polyline=family == "polyline")]
    count = sum(len(block.nodes) for block in blocks)
    declared = topology.get("NumberOfElements", "").strip()
    if declared not in ("", str(count)):
        notes.append(f"The mesh file declares {declared} cells, but holds {count}.")
    first = int(topology.get("BaseOffset") or topology.get("Offset") or 0)
    return [block._replace(nodes=block.nodes - first) for block in blocks]


def _points(geometry: Element, folder: Path) -> np.ndarray:
    layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
    if layout not in _LAYOUTS:
        raise InputError(f"XDMF's geometry {layout} is not supported.")
    if numbers(geometry.get("Origin") or "0").any():
        raise InputError("Its Geometry has an Origin, which is not supported.")
    items = geometry.findall("DataItem")
    if "_" in layout:
        return np.column_stack([_array(item, folder).ravel() for item in items])
    points = _array(items[0], folder)
    return points if points.ndim == 2 else points.reshape(-1, len(layout))


def _geometries(parent: Element) -> list[Element]:
    """The `Geometry` elements that hold points, and do not just refer to another's."""
    return parent.findall(".//Geometry[DataItem]")


def _keep_first_times(root: Element, folder: Path, notes: list[str]) -> None:
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        steps = series.findall("Grid")
        if len(steps) > 1 and _geometries(steps[0]) and _geometries(steps[-1]):
            # A series that is still being written, or was stopped, may lack its last step.
            with contextlib.suppress(InputError, KeyError):
                first, last = (_points(_geometries(steps[i])[0], folder) for i in (0, -1))
                if not np.array_equal(first, last):
                    notes.append("The mesh changes in time, and is read as it is at the start.")
        for later in steps[1:]:
            series.remove(later)


def _unread(root: Element) -> list[str]:
    """Notes on what could hold cells or groups, and is not read."""
    notes = []
    parts = [*root.iter("Set"), *root.iterfind(".//Grid[@GridType='Subset']")]
    parts += [
        attribute
        for attribute in root.iter("Attribute")
        if attribute.get("Center") in ("Face", "Edge", "Grid")
        if suggests_groups(attribute.get("Name", ""))
    ]
    if parts:
        names = listed(part.get("Name", part.tag) for part in parts)
        notes.append(f"The mesh's sets {names} are not read. Give groups as integers on cells.")
    files = [item.attrib["href"] for item in root.iterfind(".//{*}include[@href]")]
    if files:
        notes.append(f"The files that the mesh includes, {listed(files)}, are not read.")
    return notes


def _add_arrays(tags: Tags, grid: Element, blocks: list[Block], folder: Path) -> None:
    """Add a grid's cell data. Arrays of one name in several grids are joined."""
    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        values = _array(attribute[0], folder)
        if values.size != len(values):
            continue
        earlier, known = tags.get(name, ([], values[:0]))
        tags[name] = earlier + blocks, np.concatenate([known.ravel(), values.ravel()])


def read(path: Path) -> RawMesh:
    """A file of DOLFINx's mesh tags alone gives no points."""
    root = xml_root(path)
    folder = path.parent
    raw = RawMesh(np.empty((0, 3)), [])
    _keep_first_times(root, folder, raw.notes)
    raw.notes += _unread(root)
    grids = root.findall(".//Grid[Topology]")
    if not grids:
        raise InputError(" ".join(["It has no grid with a Topology.", *raw.notes]))
    # Tags are grids of their own that share the mesh's points. Each dimension gets one array.
    tags: dict[int, Tags] = {}
    cells = [_blocks(grid.findall("Topology")[0], folder, raw.notes) for grid in grids]
    for grid, blocks in zip(grids, cells, strict=True):
        raw.blocks += blocks
        dim = max(DIMENSION[block.kind] for block in blocks)
        _add_arrays(tags.setdefault(dim, {}), grid, blocks, folder)
    for i, geometry in enumerate(_geometries(root)):
        points = _points(geometry, folder)
        if i and not np.array_equal(points, raw.points):
            raise InputError("It holds several meshes. Write the one to use to a file of its own.")
        raw.points = points
    if not tags[raw.dimension]:  # A function's grid borrows the cells of the first.
        for grid in root.iterfind(".//Grid[{*}include]"):
            if grid not in grids:
                _add_arrays(tags[raw.dimension], grid, cells[0], folder)
    for arrays in tags.values():
        name = group_array({name: values for name, (_, values) in arrays.items()}, raw.notes)
        raw.blocks += [] if name is None else with_groups(*arrays[name])
    return raw
