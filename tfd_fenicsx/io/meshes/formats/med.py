"""Salome's MED files, through meshio.

meshio's reader fails on what the format leaves optional, on names beyond ASCII and on some fields,
and takes any coordinates as Cartesian. So it gets a checked and completed copy, made in memory.
"""

import io
from collections import defaultdict
from pathlib import Path

import h5py
import meshio
import numpy as np
from meshio.med._med import med_to_meshio_type

from ....errors import InputError
from ..data import ONE_PIECE, PERIODIC, Block, RawMesh, listed
from . import contents, meshio_type, text


def _only(parent: h5py.Group, what: str) -> str:
    names = [name for name in parent if name not in ("FAS", "EQS", "JNT")]
    if len(names) != 1:
        raise InputError(f"It holds {len(names)} {what} ({listed(names)}). Export just one.")
    return names[0]


def _require_supported(mesh: h5py.Group, step: h5py.Group) -> None:
    if mesh.attrs.get("TYP", 0) != 0:
        raise InputError("It holds a structured grid. Export it as an unstructured mesh.")
    if mesh.attrs.get("REP", 0) > 0 or "TRF" in step["NOE"]:
        raise InputError("Its coordinates are cylindrical, spherical or moved. Export them plain.")
    if "MAI" not in step:
        raise InputError("It has no cells. Compute the mesh before exporting it.")
    for name, cells in step["MAI"].items():
        if name not in med_to_meshio_type or "NOD" not in cells:
            raise InputError(
                f"Its cells of type {name} are not supported. Export linear or quadratic cells, "
                "by their nodes: no biquadratic ones, polygons or polyhedra."
            )


def _complete_families(families: h5py.Group) -> None:
    for family in (f for kind in ("ELEME", "NOEUD") for f in families.get(kind, {}).values()):
        groups = family.require_group("GRO")
        names = groups.pop("NOM")[()] if "NOM" in groups else np.empty((0, 80), np.int8)
        groups["NOM"] = names.view(np.uint8).reshape(-1, 80)
        groups.attrs["NBR"] = len(groups["NOM"])


def _prepare(file: h5py.File) -> list[str]:
    """Check the file, and fill in what meshio needs. Returns notes."""
    if "ENS_MAA" not in file:
        raise InputError("It holds no mesh in MED's format.")
    name = _only(file["ENS_MAA"], "meshes")
    mesh = file["ENS_MAA"][name]
    step = mesh if "NOE" in mesh else mesh[_only(mesh, "time steps")]
    _require_supported(mesh, step)
    file.pop("CHA", None)
    for cells in step["MAI"].values():
        if "FAM" not in cells:
            cells["FAM"] = np.zeros(cells["NOD"].attrs["NBR"], np.int32)
    _complete_families(step["FAS"] if "FAS" in step else file.require_group(f"FAS/{name}"))
    links = {"EQS": PERIODIC, "JNT": ONE_PIECE}
    notes = [note for key, note in links.items() if mesh.get(key) or file.get(f"{key}/{name}")]
    if "FAC" in step or "ARE" in step:
        notes.append("The mesh's descending faces and edges are not read, nor are their groups.")
    return notes


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    """The families in each group. meshio gives a name's bytes as characters."""
    groups = defaultdict(list)
    for family, names in families.items():
        for name in names:
            groups[text(name.encode("latin-1")).partition("\0")[0].strip()].append(family)
    return dict(groups)


def read(path: Path) -> RawMesh:
    copy = io.BytesIO(contents(path))
    with h5py.File(copy, "r+") as file:
        notes = _prepare(file)
    mesh = meshio.med.read(copy)
    raw = RawMesh(mesh.points, [], notes=notes)
    cell_groups = _groups(mesh.cell_tags)
    node_groups = _groups(mesh.point_tags)
    number = {name: i for i, name in enumerate(sorted(cell_groups | node_groups), 1)}
    for cells, families in zip(mesh.cells, mesh.cell_data["cell_tags"], strict=True):
        kind = meshio_type(cells.type)[0]
        raw.blocks.append(Block(kind, cells.data))
        if not mesh.cell_tags:  # meshio writes bare numbers, and declares no family for them.
            raw.blocks.append(Block(kind, cells.data[families != 0], families[families != 0]))
        for name, members in cell_groups.items():
            chosen = np.isin(families, members)
            if chosen.any():
                raw.add_group(number[name], name, Block(kind, cells.data[chosen]))
    for name in sorted(node_groups.keys() - cell_groups.keys()):
        chosen = np.isin(mesh.point_data.get("point_tags", []), node_groups[name])
        raw.node_sets[number[name]] = np.flatnonzero(chosen)
        raw.names[raw.dimension - 1, number[name]] = name
    return raw
