"""Abaqus's sets and surfaces, as groups of cells and facets."""

import re
from collections import defaultdict

import numpy as np

from ....errors import InputError
from ..data import DIMENSION, FACET_KIND, FACETS, Block, RawMesh, numbers, positions
from .abaqus_cards import rows

# The names of a cell's facets, by its dimension. A solid's E1, E2, ... are edges.
_SIDES = {1: r"END[12]", 2: r"[SE][1-4]", 3: r"S[1-6]"}


class Sets:
    """Sets of labels. Names ignore case, and the assembly's are apart from its part's."""

    def __init__(self) -> None:
        self.parts: dict[tuple[bool, str], list[np.ndarray]] = defaultdict(list)
        self.names: dict[tuple[bool, str], str] = {}

    def add(self, assembly: bool, name: str, labels: np.ndarray, *, listed: bool = True) -> None:
        key = assembly, name.upper()
        self.parts[key].append(labels)
        if listed:
            clash = assembly and (False, name.upper()) in self.names
            self.names.setdefault(key, f"assembly.{name}" if clash else name)

    def members(self, assembly: bool, word: str) -> np.ndarray:
        local = word.upper().rpartition(".")[2]
        if local.isdigit():
            return np.array([int(local)])
        for key in ((assembly, word.upper()), (False, local)):
            if key in self.parts:
                return np.unique(np.concatenate(self.parts[key]))
        raise InputError(f"It uses the set {word[:30]!r}, which it does not define.")

    def parse(self, assembly: bool, data: str, *, generate: bool, most: int) -> np.ndarray:
        if generate:
            spans = [range(int(r[0]), int(r[1]) + 1, int([*r, "1"][2])) for r in rows(data)]
            parts = [np.arange(s.start, min(s.stop, most + 1), s.step) for s in spans]
        elif re.search(r"[^\d\s,]", data):
            parts = [self.members(assembly, word) for row in rows(data) for word in row]
        else:
            parts = [numbers(data.replace(",", " "), int)]
        return np.concatenate([np.empty(0, int), *parts])

    def listed(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(self.parts[key]) for key, name in self.names.items()}


def add_groups(
    raw: RawMesh,
    labels: list[np.ndarray],
    element_sets: dict[str, np.ndarray],
    node_sets: dict[str, np.ndarray],
    sides: dict[tuple[str, str], list[np.ndarray]],
) -> None:
    """Number the sets and surfaces, and add their cells and facets to `raw`."""
    blocks = list(raw.blocks)
    every = np.concatenate(labels)
    positions(every, every, "element")
    top = raw.dimension
    surfaces = [name for name, _ in sides]
    number = {name: i for i, name in enumerate({**element_sets, **dict.fromkeys(surfaces)}, 1)}

    def chosen(members: np.ndarray) -> list[Block]:
        masks = np.split(np.isin(every, members), np.cumsum([len(part) for part in labels])[:-1])
        return [Block(b.kind, b.nodes[m]) for b, m in zip(blocks, masks, strict=True) if m.any()]

    def add(name: str, block: Block) -> None:
        raw.blocks.append(block._replace(group=number[name]))
        raw.names[DIMENSION[block.kind], number[name]] = name

    for name, members in element_sets.items():
        parts = chosen(members)
        if not parts:  # With a name and no cells, it gets a note.
            raw.names[top, number[name]] = name
        # For a face, Abaqus/CAE writes its nodes and, under the same name, the cells behind it.
        if name in node_sets and not all(np.isin(b.nodes, node_sets[name]).all() for b in parts):
            continue
        node_sets.pop(name, None)
        for block in parts:
            add(name, block)
    for (name, side), found in sides.items():
        node_sets.pop(name, None)
        for block in chosen(np.concatenate(found)):
            if DIMENSION[block.kind] < top:
                add(name, block)
            elif re.fullmatch(_SIDES[top], side) and block.kind in FACETS:
                corners = FACETS[block.kind][int(side[-1]) - 1]
                add(name, Block(FACET_KIND[len(corners)], block.nodes[:, corners]))
            else:
                raw.notes.append(f"Part of the surface {name!r} names no side, and is left out.")
    for name, nodes in node_sets.items():
        if len(nodes) < len(raw.points):
            raw.node_sets[number.setdefault(name, len(number) + 1)] = nodes
            raw.names[top - 1, number[name]] = name
