"""A mesh as a file has it: its points, its blocks of cells, and their groups."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import InputError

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
# DOLFINx's name for each kind of cell, and its order of the corners.
DOLFINX_CELLS = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
NO_GROUP = np.iinfo(np.int32).min

CURVED = "The mesh's curved (higher-order) cells are read by their corners."
PERIODIC = (
    "The mesh's periodic links are not followed: the boundaries that they join are sealed instead, "
    "unless they are given a condition."
)
ONE_PIECE = "The file is one piece of a partitioned mesh, and the other pieces are not read."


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

    def blocks_at(self, dimension: int) -> list[Block]:
        return [b for b in self.blocks if DIMENSION[b.kind] == dimension and len(b.nodes)]

    def names_at(self, dimension: int) -> dict[int, str]:
        return {number: name for (dim, number), name in self.names.items() if dim == dimension}

    def groups_at(self, dimension: int) -> list[int]:
        """The numbers that the cells of this dimension carry, in order."""
        numbers = {n for b in self.blocks_at(dimension) for n in np.unique(b.group).tolist()}
        return sorted(numbers - {NO_GROUP})

    def add_group(self, number: int, name: str, block: Block) -> None:
        """Put the cells of a block into a named group."""
        self.blocks.append(block._replace(group=number))
        self.names[DIMENSION[block.kind], number] = name


def listed(names: Iterable[str], most: int = 8) -> str:
    """Names for a message."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def positions(labels: np.ndarray, wanted: np.ndarray, what: str = "node") -> np.ndarray:
    """The index of each of `wanted` in `labels`, which may be sparse and in any order."""
    order = np.argsort(labels)
    known = labels[order].astype(np.int64)
    twice = known[1:][known[1:] == known[:-1]]
    if len(twice):
        raise InputError(f"It defines {what} {twice[0]} twice.")
    dense = known[-1] - known[0] == len(known) - 1
    ranks = wanted - known[0] if dense else np.searchsorted(known, wanted)
    ranks = ranks.clip(0, len(known) - 1)
    missing = wanted[known[ranks] != wanted]
    if len(missing):
        raise InputError(f"It uses {what} {missing[0]}, which it does not define.")
    return order[ranks]


def row_keys(rows: np.ndarray) -> np.ndarray:
    """An integer per row, equal where rows hold the same nodes. Far faster to sort than rows."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys
