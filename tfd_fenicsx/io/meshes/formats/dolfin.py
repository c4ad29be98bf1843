"""DOLFIN's XML, with the markers inside it or in dolfin-convert's files beside it.

meshio's reader knows no intervals or markers, and fails when a file of facet markers is there.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ....errors import InputError, counted
from ..data import CURVED, DIMENSION, DOLFINX_CELLS, FACET_KIND, Block, RawMesh, listed, row_keys
from . import with_groups, with_positions, xml_root

_KINDS = {name: (kind, order) for kind, (name, order) in DOLFINX_CELLS.items()}
# An order of facets is clearly right if the other puts this many times more marks inside.
_CLEAR_LEAD = 1.2


def _table(parent: Element, path: str, keys: list[str], dtype: type = float) -> np.ndarray:
    """A row for each element at `path`, of its attributes with these `keys`."""
    words = [item.attrib[key] for item in parent.iterfind(path) for key in keys]
    return np.array(words, dtype).reshape(-1, len(keys))


def _opposite(cells: np.ndarray) -> np.ndarray:
    """Each simplex's facets. Facet i is opposite vertex i, once the vertices are sorted."""
    nodes = np.sort(cells, axis=1)
    return np.stack([np.delete(nodes, i, axis=1) for i in range(nodes.shape[1])], axis=1)


def _by_facet_number(raw: RawMesh, values: np.ndarray) -> Block:
    """The facets of a simplex mesh with their `values`, which are in DOLFIN's order of facets.

    DOLFIN sorts facets by their vertices; older versions took them as the cells first meet them.
    The wrong order scatters the boundary's marks over the inside, so fewer marks there decide.
    """
    cells = raw.blocks[0].nodes
    every = _opposite(cells).reshape(-1, cells.shape[1] - 1)
    _, first, uses = np.unique(row_keys(every), return_index=True, return_counts=True)
    if len(values) != len(first):
        raise InputError(
            f"It marks {counted(len(values), 'facet')}, but the mesh has {len(first)}."
        )
    by_cells = np.empty_like(values)
    by_cells[np.argsort(first)] = values

    def marks_inside(values: np.ndarray) -> int:
        counts = np.unique(values[uses > 1], return_counts=True)[1]
        return int(counts.sum() - counts.max(initial=0))

    best, other = sorted([values, by_cells], key=marks_inside)
    if marks_inside(other) <= _CLEAR_LEAD * marks_inside(best) and not np.array_equal(best, other):
        raw.notes.append(
            "The facet markers fit both ways in which DOLFIN has numbered facets, so check the "
            "faces, or read the Gmsh file that they came from."
        )
    # dolfin-convert gives 0 to the facets that are in no group.
    marked = Block(FACET_KIND[every.shape[1]], every[first][best != 0])
    return with_groups([marked], best[best != 0])[0]


def _markers(markers: Element, raw: RawMesh) -> list[Block]:
    """The cells or facets that a mesh function or a collection of values marks."""
    cells = raw.blocks[0]
    marked = int(markers.attrib["dim"])
    dim = DIMENSION[cells.kind]
    by_number = markers.tag == "mesh_function"
    if by_number:
        table = _table(markers, "entity", ["index", "value"])
    else:
        table = _table(markers, "value", ["cell_index", "local_entity", "value"])
    if not len(table):
        return []
    if marked < dim - 1:
        raw.notes.append("The mesh's markers on points or edges cannot be used.")
        return []
    index = table[:, 0].astype(int)
    values = table[:, -1]
    if marked == dim:
        return with_groups([Block(cells.kind, cells.nodes[index])], values)
    if cells.nodes.shape[1] != dim + 1:
        raise InputError("Only DOLFIN can tell which facets of such cells are meant.")
    if by_number and dim > 1:
        return [_by_facet_number(raw, values[np.argsort(index)])]
    if by_number:
        return with_groups([Block("vertex", index[values != 0, None])], values[values != 0])
    # On an interval, facet i is vertex i itself, and not the one opposite.
    local = table[:, 1].astype(int) if dim > 1 else 1 - table[:, 1].astype(int)
    facets = _opposite(cells.nodes[index])[np.arange(len(index)), local]
    return with_groups([Block(FACET_KIND[dim], facets)], values)


def _marker_lists(root: Element) -> list[Element]:
    return [*root.iter("mesh_value_collection"), *root.iterfind("mesh_function[@dim]")]


def read_markers(path: Path, mesh: RawMesh) -> RawMesh:
    """The markers in a file of their own, on a mesh that `read` gave."""
    root = xml_root(path)
    raw = RawMesh(mesh.points, mesh.blocks[:1])
    if root.find("mesh") is not None:
        return read(path)
    raw.blocks += [block for markers in _marker_lists(root) for block in _markers(markers, raw)]
    return raw


def read(path: Path) -> RawMesh:
    meshes = list(xml_root(path).iter("mesh"))
    if not meshes:
        raise InputError(
            "It has no <mesh> element, so it is not a DOLFIN mesh. A file of DOLFIN's markers "
            "serves only as the facets of the XML mesh that it was made with."
        )
    if len(meshes) > 1:
        raise InputError("It holds several meshes. Write the one to use to a file of its own.")
    (mesh,) = meshes
    name = mesh.attrib["celltype"]
    if name not in _KINDS:
        raise InputError(f"Cells of type {name} are not supported.")
    kind, order = _KINDS[name]
    points = _table(mesh, "vertices/vertex", ["index", *"xyz"[: int(mesh.attrib["dim"])]])
    table = _table(mesh, f"cells/{name}", ["index", *(f"v{i}" for i in order)], int)
    if len(table) != _table(mesh, "cells", ["size"], int).sum():
        raise ValueError("the number of cells is not the one declared")
    (cells,) = with_positions(points[:, 0], [Block(kind, table[np.argsort(table[:, 0]), 1:])])
    raw = RawMesh(points[:, 1:], [cells])
    sources = {path.name: mesh}
    at = path.name.lower().rindex(".xml")
    for part in ("physical", "facet"):
        beside = path.with_name(f"{path.name[:at]}_{part}_region{path.name[at:]}")
        if beside.is_file():
            sources[beside.name] = xml_root(beside)
    for source, root in sources.items():
        for markers in _marker_lists(root):
            try:
                raw.blocks += _markers(markers, raw)
            except InputError as error:
                raw.notes.append(f"The facet markers in {source} are not read. {error}")
    if mesh.find("higher_order_coordinates") is not None:
        raw.notes.append(CURVED)
    names = [entry.get("name", "") for entry in mesh.iterfind("data/*")]
    if names:
        raw.notes.append(f"The mesh's <data> {listed(names)} are not read as groups.")
    return raw
