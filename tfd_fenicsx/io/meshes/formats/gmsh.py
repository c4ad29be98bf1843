"""Gmsh's formats 2.2 and 4.1, text or binary.

meshio's reader fails when only some entities are in a physical group, keeps one numbered group
per entity and one dimension per name, and accepts files that are cut short.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from ....errors import InputError
from ..data import NO_GROUP, ONE_PIECE, PERIODIC, Block, RawMesh, listed
from . import contents, leading_run, meshio_type, numbers, suggests_groups, text, with_positions

_START = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r)")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t]*$', re.M)
_OLD_NAME = re.compile(r'^[ \t]*(\d+)[ \t]+"(.*)"[ \t]*$', re.M)
_LINE_END = re.compile(rb"\r\n|\n|\r")
_NODE = np.dtype([("label", "<i4"), ("x", "<f8", 3)])
_ONCE = {"Nodes", "ParametricNodes", "Elements", "Entities", "PartitionedEntities"}
_CONVERT = "Save it in format 4.1 or 2.2: gmsh OLD.msh -save -format msh41 -o NEW.msh"

type _ByEntity = dict[tuple[int, int], list[int]]  # by its dimension and its tag


class _Section:
    """Reads a section's numbers in turn. `size` is the width of size_t, or 0 for text."""

    def __init__(self, data: bytes, size: int, dtype: type = float) -> None:
        self.size = size
        self.at = 0
        self.data = np.frombuffer(data, np.uint8) if size else numbers(text(data), dtype)

    def take(self, count: int, dtype: str) -> np.ndarray:
        end = self.at + int(count) * (np.dtype(dtype).itemsize if self.size else 1)
        if not self.at <= end <= len(self.data):
            raise ValueError("a section is shorter than it declares")
        part = self.data[self.at : end]
        self.at = end
        return part.view(dtype) if self.size else part.astype(dtype)

    def sizes(self, count: int) -> np.ndarray:
        return self.take(count, f"<i{self.size or 8}")

    def counted(self) -> list[int]:
        """A list of integers that follows its length."""
        return self.take(self.sizes(1)[0], "<i4").tolist()

    def finish(self) -> None:
        rest = self.data[self.at :]
        if rest.tobytes().strip() if self.size else len(rest):
            raise ValueError("a section is longer than it declares")


def _sections(data: bytes) -> dict[str, bytes]:
    """What stands between $NAME and $EndNAME, by name."""
    sections: dict[str, bytes] = {}
    start = _START.search(data)
    while start:
        name = start[1].decode()
        closing = b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise ValueError(f"${name} has no $End{name}")
        if name in sections and name in _ONCE:
            raise InputError(f"It has several ${name} sections. {_CONVERT}")
        body = data[start.end() : end]
        start = _START.search(data, end + len(closing))
        if name == "ElementData":  # Only the array's name matters, on the second line.
            body = b"".join(body[:1000].strip().splitlines()[1:2]) + b"\n"
        if name != "NodeData":
            sections[name] = sections.get(name, b"") + body
    return sections


def _cell_type(code: int) -> tuple[str, int]:
    if code not in gmsh_to_meshio_type:
        raise InputError(f"Gmsh's element type {code} is not supported. Mesh it at order 1.")
    return meshio_type(gmsh_to_meshio_type[code])


def _entities(sections: dict[str, bytes], size: int) -> tuple[_ByEntity, _ByEntity, int]:
    """The physical groups and the partitions of each entity, and the number of partitions."""
    groups = {}
    partitions = {}
    partition_count = 0
    for name in filter(sections.__contains__, ["Entities", "PartitionedEntities"]):
        section = _Section(sections[name], size)
        partitioned = name != "Entities"
        if partitioned:
            partition_count, ghosts = section.sizes(2)
            section.take(2 * ghosts, "<i4")
        for dim, count in enumerate(section.sizes(4)):
            for _ in range(count):
                tag = int(section.take(1, "<i4")[0])
                parent_dim = dim
                if partitioned:
                    parent_dim = section.take(2, "<i4")[0]
                    partitions[dim, tag] = section.counted()
                section.take(6 if dim else 3, "<f8")  # its bounding box
                physical = [abs(number) for number in section.counted()]
                # A cut between partitions repeats the groups of the entity that it cuts.
                groups[dim, tag] = physical if parent_dim == dim else []
                if dim:
                    section.counted()  # its boundary
    return groups, partitions, partition_count


def _version_4(sections: dict[str, bytes], size: int) -> RawMesh:
    groups, partitions, partition_count = _entities(sections, size)
    labels = []
    points = []
    blocks = []
    meshed = []
    section = _Section(sections["Nodes"], size)
    for _ in range(section.sizes(4)[0]):
        dim, _, parametric = section.take(3, "<i4").tolist()
        count = int(section.sizes(1)[0])
        width = 3 + dim * parametric
        labels.append(section.sizes(count))
        points.append(section.take(count * width, "<f8").reshape(count, width)[:, :3])
    section.finish()
    section = _Section(sections["Elements"], size, int)
    for _ in range(section.sizes(4)[0]):
        dim, tag, code = section.take(3, "<i4").tolist()
        count = int(section.sizes(1)[0])
        kind, width = _cell_type(code)
        nodes = section.sizes(count * (width + 1)).reshape(count, width + 1)[:, 1:]
        blocks += [Block(kind, nodes, group) for group in groups.get((dim, tag)) or [NO_GROUP]]
        meshed.append((dim, tag))
    section.finish()
    top = max((dim for dim, _ in meshed), default=0)
    held = {part for key in meshed if key[0] == top for part in partitions.get(key, [])}
    notes = [ONE_PIECE] if len(held) == 1 < partition_count else []
    blocks = with_positions(np.concatenate(labels), blocks)
    return RawMesh(np.concatenate(points), blocks, notes=notes)


def _elements_2(values: np.ndarray, binary: bool) -> Iterator[Block]:
    while len(values):
        code, count, tags = values[:3] if binary else (values[1], 1, values[2])
        kind, width = _cell_type(int(code))
        if count < 1 or tags < 0:
            raise ValueError("an element's header is wrong")
        if binary:
            run = leading_run(values, 3 + int(count) * (1 + int(tags) + width), slice(0, 3))
            rows = run[:, 3:].reshape(-1, 1 + tags + width)[:, 1:]
        else:
            run = leading_run(values, 3 + tags + width, slice(1, 3))
            rows = run[:, 3:]
        group = np.where(rows[:, 0] == 0, NO_GROUP, np.abs(rows[:, 0])) if tags else NO_GROUP
        yield Block(kind, rows[:, tags:], group)
        values = values[run.size :]


def _without_parameters(nodes: bytes, binary: bool) -> bytes:
    """$ParametricNodes as $Nodes. A node's entity follows it, then its place on a curve or face."""
    if not binary:
        return b"\n".join(b" ".join(line.split()[:4]) for line in nodes.splitlines())
    plain = []
    at = 0
    while at + _NODE.itemsize < len(nodes):
        end = at + _NODE.itemsize
        plain.append(nodes[at:end])
        dim = int.from_bytes(nodes[end : end + 4], "little")
        at = end + 8 + (8 * dim if dim < 3 else 0)
    return b"".join(plain)


def _version_2(sections: dict[str, bytes], size: int) -> RawMesh:
    name = "Nodes" if "Nodes" in sections else "ParametricNodes"
    node_count, nodes = _LINE_END.split(sections[name].lstrip(), maxsplit=1)
    cell_count, cells = _LINE_END.split(sections["Elements"].lstrip(), maxsplit=1)
    if name == "ParametricNodes":
        nodes = _without_parameters(nodes, bool(size))
    if size:
        records = np.frombuffer(nodes, _NODE, len(nodes) // _NODE.itemsize)
        labels = records["label"]
        points = records["x"]
        values = np.frombuffer(cells, "<i4", len(cells) // 4)
    else:
        table = numbers(text(nodes)).reshape(-1, 4)
        labels = table[:, 0]
        points = table[:, 1:]
        values = numbers(text(cells), int)
    blocks = list(_elements_2(values, bool(size)))
    if (len(points), sum(len(b.nodes) for b in blocks)) != (int(node_count), int(cell_count)):
        raise ValueError("the number of nodes or elements is not the one declared")
    return RawMesh(points, with_positions(labels, blocks))


def _names(raw: RawMesh, section: str) -> dict[tuple[int, int], str]:
    """The groups' names by dimension and number, from the $PhysicalNames `section`."""
    used = [(dim, number) for dim in range(4) for number in raw.groups_at(dim)]
    # Groups of points and edges cannot be used, and with a name they get a note.
    names = {(dim, number): str(number) for dim, number in used if dim < raw.dimension - 1}
    # Format 2.0 gives a name no dimension.
    old = {int(number): name for number, name in _OLD_NAME.findall(section)}
    names |= {key: old[key[1]] for key in used if key[1] in old}
    return names | {(int(dim), int(n)): name for dim, n, name in _NAME.findall(section) if name}


def _notes(sections: dict[str, bytes], size: int) -> list[str]:
    """Notes on the sections that are not used, such as periodic links.

    `size` is the width of a binary count of links, or 0 where that is text.
    """
    notes = []
    links = sections.get("Periodic", b"")
    if any(links[:size]) if size else re.match(rb"\s*[1-9]", links):
        notes.append(PERIODIC)
    arrays = dict.fromkeys(text(sections.get("ElementData", b"")).replace('"', "").splitlines())
    names = [name for name in arrays if suggests_groups(name)]
    if names:
        notes.append(f"The mesh's $ElementData {listed(names)} are not read as groups.")
    return notes


def read(path: Path) -> RawMesh:
    data = contents(path)
    if re.match(rb"\s*\$(NOD|NOE)\s", data):
        raise InputError(f"It is in Gmsh's format 1. {_CONVERT}")
    sections = _sections(data)
    if "MeshFormat" not in sections:
        raise InputError("It has no $MeshFormat, so it is not in Gmsh's format 2.2 or 4.1.")
    version, binary, width = text(sections["MeshFormat"]).split()[:3]
    if not (version.startswith("2") or version == "4.1"):
        raise InputError(f"It is in Gmsh's format {version}. {_CONVERT}")
    if b"\n\0\0\0\1" in sections["MeshFormat"]:
        raise InputError(f"Its numbers are big-endian. {_CONVERT}")
    if "Elements" not in sections or not {"Nodes", "ParametricNodes"} & sections.keys():
        raise InputError("It has no $Nodes or no $Elements. Mesh the model before saving it.")
    size = int(binary) * int(width)
    raw = (_version_4 if version == "4.1" else _version_2)(sections, size)
    raw.names = _names(raw, text(sections.get("PhysicalNames", b"")))
    raw.notes += _notes(sections, size if version == "4.1" else 0)
    return raw
