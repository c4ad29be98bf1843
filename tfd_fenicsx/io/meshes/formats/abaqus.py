"""Abaqus input files: nodes, elements, sets and surfaces.

meshio's reader knows no heat transfer elements or surfaces, and misplaces element sets.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import cosdg, sindg

from ....errors import InputError, counted
from ..data import NUMBER, Block, RawMesh, listed, numbers, with_positions
from .abaqus_cards import NOTED, OPTIONS, REFUSED, Card, Deck, rows
from .abaqus_sets import Sets, add_groups

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([8, 20, 27], "hexahedron")
_TYPES = {
    "(?:D?C|DCC|AC)3D": _SOLIDS,
    "CP[SE]|CPEG|D?CAX|(?:DCC?|AC)2D|D?S|STRI|(?:M|R|SFM)3D": (
        dict.fromkeys([3, 6], "triangle") | dict.fromkeys([4, 8, 9], "quad")
    ),
    "T[23]D|(?:DCC?|AC)1D": {2: "line", 3: "line"},
}
_SAME_NODES = {r"B[23][13].*": "T3D2", r"B[23]2.*": "T3D3", "STRI65": "S6"}


def _nodes(data: str, system: str) -> np.ndarray:
    """The nodes, as rows of label, x, y, z. Abaqus takes a missing coordinate as zero."""
    lines = [line.rstrip(", \t") for line in data.splitlines() if line.strip(", \t")]
    padded = ",".join(",".join([*line.split(","), "0", "0", "0"][:4]) for line in lines)
    table = numbers(re.sub(r",\s*(?=,)", ",0", padded).replace(",", " "))
    if len(table) != 4 * len(lines):
        raise InputError("Its *NODE lines need commas between their numbers, and decimal points.")
    table = table.reshape(-1, 4)
    if system.upper().startswith("C"):
        radius = table[:, 1]
        degrees = table[:, 2]
        table[:, 1] = radius * cosdg(degrees)
        table[:, 2] = radius * sindg(degrees)
    elif not system.upper().startswith("R"):
        raise InputError(f"*NODE, SYSTEM={system} is not supported. Export x, y and z.")
    return table


def _elements(name: str, data: str) -> tuple[np.ndarray, Block]:
    name = name.upper()
    plain = next((same for old, same in _SAME_NODES.items() if re.fullmatch(old, name)), name)
    for prefix, kinds in _TYPES.items():
        if (match := re.match(rf"(?:{prefix})(\d+)", plain)) and int(match[1]) in kinds:
            kind = kinds[int(match[1])]
            width = int(match[1])
            table = numbers(data.replace(",", " "), int)
            if len(table) % (width + 1):
                raise ValueError(f"a {name} element does not have {width} nodes")
            table = table.reshape(-1, width + 1)
            # A quadratic line lists its middle node second.
            nodes = table[:, [1, 3, 2]] if (kind, width) == ("line", 3) else table[:, 1:]
            return table[:, 0], Block(kind, nodes)
    raise InputError(f"Abaqus's element type {name} is not supported.")


def _placed(points: np.ndarray, data: str) -> np.ndarray:
    """An instance's translation, then its rotation about a line."""
    for line in filter(str.strip, data.splitlines()):
        values = numbers(" ".join(word.strip() or "0" for word in line.rstrip(", ").split(",")))
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        else:
            start = values[:3]
            axis = values[3:6] - values[:3]
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[6], degrees=True)
            points = start + turn.apply(points - start)
    return points


class _Model:
    """What the cards define, taken in turn."""

    def __init__(self, cards: list[Card]) -> None:
        self.tables: list[np.ndarray] = []
        self.elements: list[tuple[np.ndarray, Block]] = []
        self.sets = {"NSET": Sets(), "ELSET": Sets()}
        self.sides: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        self.notes: list[str] = []
        self.placement = ""
        self._assembly = False
        self._most = 0
        self._has_element_sets = any(card.keyword == "ELSET" for card in cards)
        for card in cards:
            self._add(card)

    def _add(self, card: Card) -> None:
        keyword, options, data = card
        if keyword in ("END INSTANCE", "END ASSEMBLY"):
            self._assembly = keyword == "END INSTANCE"
        elif keyword == "INSTANCE":
            self.placement = data
        elif keyword == "NODE" and data and not self._assembly:  # Those are reference points.
            self.tables.append(table := _nodes(data, options.get("SYSTEM", "R")))
            self._most = max(self._most, int(table[:, 0].max()))
            if "NSET" in options:
                self.sets["NSET"].add(False, options["NSET"], table[:, 0].astype(int))
        elif keyword == "ELEMENT" and self._assembly:
            self.notes.append("The assembly's own elements, such as connectors, are left out.")
        elif keyword == "ELEMENT" and data:
            self._add_elements(card)
        elif keyword in self.sets:
            self._add_set(card)
        elif keyword == "SURFACE":
            self._add_surface(card)

    def _add_elements(self, card: Card) -> None:
        labels, block = _elements(card.options["TYPE"], card.data)
        self.elements.append((labels, block))
        self._most = max(self._most, labels.max())
        if "AX" in card.options["TYPE"].upper():
            self.notes.append(
                "The mesh's axisymmetric elements are plane ones, unless the problem has "
                'coordinates = "cylindrical".'
            )
        if name := card.options.get("ELSET"):
            # Gmsh names a set after each entity, beside those of its physical groups.
            entity = self._has_element_sets and re.fullmatch(r"(Line|Surface|Volume)\d+", name)
            self.sets["ELSET"].add(False, name, labels, listed=not entity)

    def _add_set(self, card: Card) -> None:
        keyword, options, data = card
        sets = self.sets[keyword]
        assembly = self._assembly
        shown = "INTERNAL" not in options
        if keyword == "NSET" and "ELSET" in options:
            chosen = self.sets["ELSET"].members(assembly, options["ELSET"])
            nodes = [b.nodes[np.isin(labels, chosen)].ravel() for labels, b in self.elements]
            found = np.concatenate(nodes)
        elif assembly and "INSTANCE" not in options and not re.search(r"[^\d\s,]", data):
            # Bare numbers here are the assembly's own reference points and connectors.
            found = np.empty(0, int)
            shown = False
        else:
            found = sets.parse(assembly, data, generate="GENERATE" in options, most=self._most)
        sets.add(assembly, options[keyword], found, listed=shown)

    def _add_surface(self, card: Card) -> None:
        name = card.options["NAME"]
        assembly = self._assembly
        kind = card.options.get("TYPE", "ELEMENT").upper()
        derived = "COMBINE" in card.options or "CROP" in card.options
        if derived or not kind.startswith(("EL", "NO")) or not rows(card.data):
            self.notes.append(f"The surface {name!r} lists no sides or nodes, and is left out.")
            return
        for word, *side in rows(card.data):
            if kind.startswith("NO"):
                self.sets["NSET"].add(assembly, name, self.sets["NSET"].members(assembly, word))
            else:
                members = self.sets["ELSET"].members(assembly, word)
                self.sides[name, "".join(side).upper()].append(members)


def _require_supported(cards: list[Card]) -> None:
    keywords = [card.keyword for card in cards]
    if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError("It has several parts or instances. Merge them into one in Abaqus.")
    for keyword in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(keyword) > keywords.count(f"END {keyword}"):
            raise ValueError(f"*{keyword} has no *END {keyword}")
    for keyword, _, data in cards:
        if keyword in REFUSED:
            raise InputError(f"*{keyword} is not supported. Export every node and element.")
        if keyword == "SYSTEM" and data:
            raise InputError("*SYSTEM is not supported. Export the nodes in global coordinates.")
        if keyword in OPTIONS and "<" in data and (name := re.search(r"<\w{1,30}>", data)):
            raise InputError(f"Its mesh uses the *PARAMETER {name[0]}. Write in the value.")


def _not_followed(cards: list[Card]) -> list[str]:
    words = [f"*{card.keyword}" for card in cards if card.keyword in NOTED]
    words += [
        f"*{keyword}, {option[:30]}"
        for keyword, options, _ in cards
        for option in options
        if keyword in OPTIONS and option not in OPTIONS[keyword]
    ]
    notes = [f"The mesh file's {listed(dict.fromkeys(words))} are not followed."] if words else []
    sections = [rows(c.data) for c in cards if c.keyword in ("SOLID SECTION", "SHELL SECTION")]
    sizes = {lines[0][0] for lines in sections if lines}
    if len({float(size) if re.fullmatch(NUMBER, size) else size for size in sizes}) > 1:
        notes.append("The mesh's sections differ in thickness or area, which is not followed.")
    return notes


def _signs_of_a_cut(deck: Deck, model: _Model, raw: RawMesh) -> list[str]:
    """A file without parts has no end mark, so only what it leaves hanging shows a cut."""
    signs = [f"{name} does not end with a line break" for name in deck.unfinished]
    last = deck.cards[-1]
    keywords = {card.keyword for card in deck.cards}
    if "PART" in keywords and "INSTANCE" not in keywords:
        signs.append("its part has no *INSTANCE")
    if last.keyword in OPTIONS and not last.data and not {"NSET", "ELSET"} <= last.options.keys():
        signs.append(f"its last *{last.keyword} has no data")
    if last.keyword in ("NODE", "ELEMENT") or deck.files > 1:
        used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks]))
        if unused := len(raw.points) - len(used):
            signs.append(f"{counted(unused, 'node is', 'nodes are')} in no element")
    return [f"The mesh file may be cut short: {', and '.join(signs)}."] if signs else []


def read(path: Path) -> RawMesh:
    deck = Deck(path)
    _require_supported(deck.cards)
    model = _Model(deck.cards)
    if not model.tables or not model.elements:
        raise InputError("It has no *NODE or no *ELEMENT data.")
    table = np.concatenate(model.tables)
    blocks = with_positions(table[:, 0], [block for _, block in model.elements])
    raw = RawMesh(_placed(table[:, 1:], model.placement), blocks)
    raw.notes += dict.fromkeys(model.notes)
    raw.notes += _not_followed(deck.cards) + _signs_of_a_cut(deck, model, raw)
    node_sets = {
        name: np.flatnonzero(np.isin(table[:, 0].astype(int), members))
        for name, members in model.sets["NSET"].listed().items()
    }
    labels = [labels for labels, _ in model.elements]
    add_groups(raw, labels, model.sets["ELSET"].listed(), node_sets, model.sides)
    return raw
