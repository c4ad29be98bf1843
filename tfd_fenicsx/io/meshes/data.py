"""A mesh as a file has it, and what the readers of all formats share."""

import codecs
import gzip
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, counted

# Cell types have meshio's names and node order, in which the corners come first.
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
DIMENSION = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
DIMENSION |= dict.fromkeys(["tetra", "hexahedron", "wedge", "pyramid", "polyhedron"], 3)
# All facets of a cell are oriented alike. Their order is that of Abaqus's S1, S2, ...
FACETS = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
FACET_KIND = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
NO_GROUP = np.iinfo(np.int32).min
NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"

CURVED = "The mesh's curved (higher-order) cells are read by their corners."
PERIODIC = (
    "The mesh's periodic links are not followed: the boundaries that they join are sealed instead, "
    "unless they are given a condition."
)
ONE_PIECE = "The file is one piece of a partitioned mesh, and the other pieces are not read."

_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_GROUP_ARRAY = re.compile("physical|ref|tag|mark|region|domain|mat|entityid|name_to_read", re.I)
_OTHER_ARRAY = re.compile("^vtk|geometrical|bounding|ghost|partition|rank|proc|global", re.I)


class Block(NamedTuple):
    """Cells of one type, with one group number or one each. A cell may be in several blocks."""

    kind: str
    nodes: np.ndarray
    group: np.ndarray | int = NO_GROUP


@dataclass
class RawMesh:
    """A mesh as its file has it, before any cleaning.

    `names` is keyed by (dimension, number). A node set names the boundary that it spans.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((DIMENSION[block.kind] for block in self.blocks if len(block.nodes)), default=0)

    def names_at(self, dimension: int) -> dict[int, str]:
        return {number: name for (dim, number), name in self.names.items() if dim == dimension}


def listed(names: Iterable[str], most: int = 8) -> str:
    """Names for a message."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def contents(path: Path) -> bytes:
    """The bytes of a file, unzipped, and with a byte-order mark resolved to plain UTF-8."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def text(data: bytes) -> str:
    """Decode as UTF-8, taking other bytes as Western Windows text, with plain line ends."""
    try:
        decoded = data.decode()
    except UnicodeDecodeError:
        decoded = data.decode(errors="surrogateescape").translate(_WINDOWS)
    return decoded.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def numbers(words: str, dtype: type = float) -> np.ndarray:
    """Numbers between white space or no-break spaces, with Fortran's D exponents allowed."""
    words = words.strip().replace("D", "e").replace("d", "e").replace("\xa0", " ")
    try:
        return np.fromstring(words, dtype, sep=" ")
    except ValueError:
        number = r"[-+]?\d+" if dtype is int else NUMBER
        wrong = re.search(rf"(?<!\S)(?!{number}(?!\S))\S{{1,30}}", words)
        raise ValueError(f"{wrong[0] if wrong else 'text'!r} stands for a number") from None


def positions(labels: np.ndarray, wanted: np.ndarray, what: str = "node") -> np.ndarray:
    """The index of each of `wanted` in `labels`, which may be sparse and in any order."""
    order = np.argsort(labels)
    known = labels[order].astype(np.int64)
    if len(twice := known[1:][known[1:] == known[:-1]]):
        raise InputError(f"It defines {what} {twice[0]} twice.")
    dense = known[-1] - known[0] == len(known) - 1
    found = wanted - known[0] if dense else np.searchsorted(known, wanted)
    found = found.clip(0, len(known) - 1)
    if len(missing := wanted[known[found] != wanted]):
        raise InputError(f"It uses {what} {missing[0]}, which it does not define.")
    return order[found]


def with_positions(labels: np.ndarray, blocks: Sequence[Block]) -> list[Block]:
    """The same blocks with each node's label replaced by its position."""
    if not blocks:
        return []
    found = positions(labels, np.concatenate([b.nodes.ravel() for b in blocks]).astype(np.int64))
    parts = np.split(found, np.cumsum([b.nodes.size for b in blocks])[:-1])
    return [b._replace(nodes=p.reshape(b.nodes.shape)) for b, p in zip(blocks, parts, strict=True)]


def row_keys(rows: np.ndarray) -> np.ndarray:
    """An integer per row, equal where rows hold the same nodes. Far faster to sort than rows."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def leading_run(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading records of `width` numbers that share the first one's header."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    if not len(rows):
        raise ValueError("the last element is incomplete")
    # Looking ahead by doubling keeps the work linear however often the type changes.
    ahead = 16
    while (same := (rows[:ahead, header] == rows[0, header]).all(axis=1)).all():
        if ahead >= len(rows):
            return rows
        ahead *= 2
    return rows[: same.argmin()]


def meshio_type(name: str) -> tuple[str, int]:
    """The kind of cell, and its number of nodes, for a name like "triangle6"."""
    kind = name.rstrip("0123456789")
    return kind, int(name.removeprefix(kind) or (CORNERS | {"wedge": 6, "pyramid": 5})[kind])


def suggests_groups(name: str) -> bool:
    """Whether an array's name is like those that programs give to group numbers."""
    return bool(_GROUP_ARRAY.search(name)) and not _OTHER_ARRAY.search(name)


def group_array(arrays: Mapping[str, np.ndarray], notes: list[str]) -> str | None:
    """The name of the array of cell data that holds group numbers, if there is one."""
    names = [
        name
        for name, values in arrays.items()
        if values.size == len(values) and not _OTHER_ARRAY.search(name)
        if values.dtype.kind in "iu" or (_GROUP_ARRAY.search(name) and not (values % 1).any())
        # A different number for each of many cells is an index.
        if len(values) < 100 or len(np.unique(values)) < len(values)
    ]
    if not names:
        return None
    likely = [name for name in names if _GROUP_ARRAY.search(name)] or names
    if len(likely) > 1:
        notes.append(
            f"The mesh's groups come from its array {likely[0]!r}, not from {listed(likely[1:])}."
        )
    return likely[0]


def with_groups(blocks: Sequence[Block], values: np.ndarray) -> list[Block]:
    """Share out one value per cell among the blocks."""
    values = values.ravel()
    ends = np.cumsum([len(block.nodes) for block in blocks])
    if len(values) != ends[-1]:
        raise ValueError(f"{counted(len(values), 'group number')} for {counted(ends[-1], 'cell')}")
    # DOLFIN marks "no value" with the largest unsigned integer.
    values = np.where(np.abs(values.astype(float)) < 2**31, values.astype(np.int64), NO_GROUP)
    return [b._replace(group=v) for b, v in zip(blocks, np.split(values, ends[:-1]), strict=True)]
