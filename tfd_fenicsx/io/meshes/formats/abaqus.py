"""Abaqus input files: nodes, elements, sets and surfaces.

meshio's reader knows no heat transfer elements or surfaces, and misplaces element sets.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import cosdg, sindg

from ....errors import InputError, counted
from ..data import DIMENSION, FACET_KIND, FACETS, Block, RawMesh, listed, positions
from . import NUMBER, contents, numbers, text, with_positions

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([8, 20, 27], "hexahedron")
# By the letters of an element's type, its kind of cell for each number of nodes.
_TYPES = {
    "(?:D?C|DCC|AC)3D": _SOLIDS,
    "CP[SE]|CPEG|D?CAX|(?:DCC?|AC)2D|D?S|STRI|(?:M|R|SFM)3D": (
        dict.fromkeys([3, 6], "triangle") | dict.fromkeys([4, 8, 9], "quad")
    ),
    "T[23]D|(?:DCC?|AC)1D": {2: "line", 3: "line"},
}
_SAME_NODES = {r"B[23][13].*": "T3D2", r"B[23]2.*": "T3D3", "STRI65": "S6"}
# The names of a cell's facets, by its dimension. A solid's E1, E2, ... are edges.
_SIDES = {1: r"END[12]", 2: r"[SE][1-4]", 3: r"S[1-6]"}

# The keywords that make the mesh, with the options that we honour or that change nothing here.
OPTIONS = {
    "NODE": ["INPUT", "NSET", "SYSTEM"],
    "ELEMENT": ["INPUT", "ELSET", "TYPE"],
    "NSET": ["INPUT", "NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"],
    "ELSET": ["INPUT", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"],
    "SURFACE": ["NAME", "TYPE", "COMBINE", "CROP", "INTERNAL", "TRIM", "PROPERTY"],
    "INSTANCE": ["NAME", "PART"],
    "INCLUDE": ["INPUT"],
}
# These make or move nodes and elements.
REFUSED = ["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"]
REFUSED += ["SYMMETRIC MODEL GENERATION", "PARAMETER SHAPE VARIATION"]
# These join, remove or slightly move parts of a mesh that is whole without them.
NOTED = ["TIE", "EQUATION", "MPC", "CONTACT", "CONTACT PAIR", "COUPLING", "EMBEDDED ELEMENT"]
NOTED += ["CYCLIC SYMMETRY MODEL", "MODEL CHANGE", "IMPERFECTION", "ADJUST", "NODAL THICKNESS"]
_OTHERS = ["SYSTEM", "PART", "ASSEMBLY", "END PART", "END INSTANCE", "END ASSEMBLY"]
_OTHERS += ["SOLID SECTION", "SHELL SECTION", "PARAMETER"]
_KEYWORDS = [*OPTIONS, *REFUSED, *NOTED, *_OTHERS]

# Real models nest a few files and include a few dozen. More is a loop, or would fill the memory.
_DEEPEST = 8
_MOST_FILES = 1000
_COMMENT = re.compile(r"\n[ \t]*\*\*.*")
_KEYWORD_START = re.compile(r"\n[ \t]*\*")


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    data: str


def _spelled_out(word: str, known: Iterable[str]) -> str:
    """Abaqus ignores case and blanks, and takes the start of a word if no other shares it."""
    short = "".join(word.upper().split())
    names = {name.replace(" ", ""): name for name in known}
    longer = [name for key, name in names.items() if key.startswith(short)]
    return names.get(short) or (longer[0] if len(longer) == 1 and short else short)


def _card(source: str) -> Card:
    line, _, data = source.partition("\n")
    keyword = _spelled_out(line.partition(",")[0], _KEYWORDS)
    known = OPTIONS.get(keyword, [])
    while line.rstrip().endswith(","):
        more, _, rest = data.partition("\n")
        if "=" not in more and more.partition(",")[0].strip().upper() not in known:
            break
        line = line + more
        data = rest
    words = re.findall(r'(?:"[^"]*"|[^,])+', line)[1:]
    pairs = (word.partition("=") for word in words if word.strip())
    options = {_spelled_out(key, known): value.strip().strip('"') for key, _, value in pairs}
    return Card(keyword, options, data)


class Deck:
    """The cards of a file. An included file stands in place of its line, even among data lines.

    Attributes:
        files: how many files were read.
        last_lines: for each file whose mesh data ends with no line break, its card and that line.
    """

    def __init__(self, path: Path) -> None:
        self.files = 0
        self.last_lines: dict[str, tuple[Card, str]] = {}
        self._folder = path.parent
        self.cards: list[Card] = []
        self._add_file(path, 0)

    def _add_file(self, path: Path, depth: int) -> None:
        self.files += 1
        if depth > _DEEPEST or self.files > _MOST_FILES:
            raise InputError("Its *INCLUDE files include one another, or are too many.")
        whole = text(contents(path))
        source = _COMMENT.sub("", "\n" + whole)
        data, *cards = _KEYWORD_START.split(source)
        self._add_data(data)
        for card in map(_card, cards):
            if card.keyword != "INCLUDE":
                self.cards.append(card._replace(data=""))
            if card.keyword in OPTIONS and "INPUT" in card.options:
                self._add_file(self._beside(path, card.options["INPUT"]), depth + 1)
            elif card.keyword == "INCLUDE":
                raise InputError("One of its *INCLUDE lines names no INPUT.")
            self._add_data(card.data)
        last_line = whole.rpartition("\n")[2].strip()
        if last_line[:1] not in "*" and self.cards and self.cards[-1].keyword in OPTIONS:
            self.last_lines[path.name] = self.cards[-1], last_line

    def _add_data(self, data: str) -> None:
        if self.cards:
            self.cards[-1] = self.cards[-1]._replace(data=f"{self.cards[-1].data}\n{data}".strip())

    def _beside(self, path: Path, name: str) -> Path:
        """A file that `path` names: beside it, or else beside the job's own file."""
        places = [folder / name.replace("\\", "/") for folder in (path.parent, self._folder)]
        return next((place for place in places if place.is_file()), places[0])


def rows(data: str) -> list[list[str]]:
    """The words of each data line."""
    lines = (re.findall(r'(?:"[^"]*"|[^,])+', line) for line in data.splitlines())
    words = ([word.strip().strip('"') for word in line if word.strip()] for line in lines)
    return [row for row in words if row]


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
        """The labels that a word stands for: itself, or those of the set that it names."""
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


def _nodes(data: str, system: str) -> np.ndarray:
    """The nodes, as rows of label, x, y, z. Abaqus takes a missing coordinate as zero."""
    lines = [line.rstrip(", \t") for line in data.splitlines() if line.strip(", \t")]
    padded = ",".join(",".join([*line.split(","), "0", "0", "0"][:4]) for line in lines)
    table = numbers(re.sub(r",\s*(?=,)", ",0", padded).replace(",", " "))
    if len(table) != 4 * len(lines):
        raise InputError("Its *NODE lines need commas between their numbers, and decimal points.")
    table = table.reshape(-1, 4)
    if system.upper().startswith("C"):
        radius, degrees = table[:, 1:3].T
        table[:, 1:3] = np.column_stack([radius * cosdg(degrees), radius * sindg(degrees)])
    elif not system.upper().startswith("R"):
        raise InputError(f"*NODE, SYSTEM={system} is not supported. Export x, y and z.")
    return table


def _elements(name: str, data: str) -> tuple[np.ndarray, Block]:
    """The labels and the cells of an *ELEMENT card of the type `name`."""
    name = name.upper()
    plain = next((same for old, same in _SAME_NODES.items() if re.fullmatch(old, name)), name)
    for prefix, kinds in _TYPES.items():
        match = re.match(rf"(?:{prefix})(\d+)", plain)
        if match and int(match[1]) in kinds:
            width = int(match[1])
            kind = kinds[width]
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
        self.nodes: list[np.ndarray] = []  # rows of label, x, y, z
        self.blocks: list[Block] = []
        self.labels: list[np.ndarray] = []  # of each block's elements
        self.sets = {"NSET": Sets(), "ELSET": Sets()}
        self.sides: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        self.notes: list[str] = []
        self.placement = ""
        self._assembly = False  # the cards are the assembly's, and not its part's
        self._most = 0  # the highest label so far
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
            table = _nodes(data, options.get("SYSTEM", "R"))
            self.nodes.append(table)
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
        self.blocks.append(block)
        self.labels.append(labels)
        self._most = max(self._most, labels.max())
        if "AX" in card.options["TYPE"].upper():
            self.notes.append(
                "The mesh's axisymmetric elements are plane ones, unless the problem has "
                'coordinates = "cylindrical".'
            )
        name = card.options.get("ELSET")
        if name:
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
            pairs = zip(self.blocks, self.labels, strict=True)
            entries = np.concatenate([b.nodes[np.isin(n, chosen)].ravel() for b, n in pairs])
        elif assembly and "INSTANCE" not in options and not re.search(r"[^\d\s,]", data):
            # Bare numbers here are the assembly's own reference points and connectors.
            entries = np.empty(0, int)
            shown = False
        else:
            entries = sets.parse(assembly, data, generate="GENERATE" in options, most=self._most)
        sets.add(assembly, options[keyword], entries, listed=shown)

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


def _add_groups(raw: RawMesh, model: _Model, node_labels: np.ndarray) -> None:
    """Number the model's sets and surfaces, and add their cells and facets to `raw`."""
    element_sets = model.sets["ELSET"].listed()
    node_sets = {
        name: np.flatnonzero(np.isin(node_labels, members))
        for name, members in model.sets["NSET"].listed().items()
    }
    blocks = list(raw.blocks)
    labels = np.concatenate(model.labels)
    positions(labels, labels, "element")  # refuses a label that is used twice
    top = raw.dimension
    names = dict.fromkeys([*element_sets, *(name for name, _ in model.sides)])
    number = {name: index for index, name in enumerate(names, 1)}

    def chosen(members: np.ndarray) -> list[Block]:
        masks = np.split(np.isin(labels, members), np.cumsum(list(map(len, model.labels)))[:-1])
        return [Block(b.kind, b.nodes[m]) for b, m in zip(blocks, masks, strict=True) if m.any()]

    for name, members in element_sets.items():
        parts = chosen(members)
        if not parts:  # With a name and no cells, it gets a note.
            raw.names[top, number[name]] = name
        # For a face, Abaqus/CAE writes its nodes and, under the same name, the cells behind it.
        if name in node_sets and not all(np.isin(b.nodes, node_sets[name]).all() for b in parts):
            continue
        node_sets.pop(name, None)
        for block in parts:
            raw.add_group(number[name], name, block)
    for (name, side), entries in model.sides.items():
        node_sets.pop(name, None)
        for block in chosen(np.concatenate(entries)):
            if DIMENSION[block.kind] < top:
                raw.add_group(number[name], name, block)
            elif re.fullmatch(_SIDES[top], side) and block.kind in FACETS:
                facets = block.nodes[:, FACETS[block.kind][int(side[-1]) - 1]]
                raw.add_group(number[name], name, Block(FACET_KIND[facets.shape[1]], facets))
            else:
                raw.notes.append(f"Part of the surface {name!r} names no side, and is left out.")
    for name, nodes in node_sets.items():
        if len(nodes) < len(raw.points):
            raw.node_sets[number.setdefault(name, len(number) + 1)] = nodes
            raw.names[top - 1, number[name]] = name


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
        name = re.search(r"<\w{1,30}>", data) if keyword in OPTIONS and "<" in data else None
        if name:
            raise InputError(f"Its mesh uses the *PARAMETER {name[0]}. Write in the value.")


def _not_followed(cards: list[Card]) -> list[str]:
    """Notes on the keywords and options that bear on the mesh, and are ignored."""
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


def _is_whole(card: Card, line: str, model: _Model) -> bool:
    """Whether a card's last line cannot be the start of a longer one."""
    last = line.rstrip(", ").rpartition(",")[2].strip()
    nodes = np.concatenate(model.nodes)[:, 0].astype(int)
    if card.keyword == "ELEMENT":  # it has all its nodes, but the last label may have lost digits
        return np.strings.startswith(nodes.astype(str), last).sum() == 1
    if card.keyword in model.sets and "GENERATE" not in card.options:  # labels are listed rising
        return last == str(max(nodes if card.keyword == "NSET" else np.concatenate(model.labels)))
    return card.keyword == "SURFACE" and bool(re.search(r"(?i), *(S|E|END)\d$|S(POS|NEG)$", line))


def _truncation_notes(deck: Deck, model: _Model, raw: RawMesh) -> list[str]:
    """A note if the file seems cut short. It has no end mark, so only loose ends show that."""
    open_ended = (name for name, end in deck.last_lines.items() if not _is_whole(*end, model))
    signs = [f"{name} does not end with a line break" for name in open_ended]
    last = deck.cards[-1]
    keywords = {card.keyword for card in deck.cards}
    if "PART" in keywords and "INSTANCE" not in keywords:
        signs.append("its part has no *INSTANCE")
    if last.keyword in OPTIONS and not last.data and not {"NSET", "ELSET"} <= last.options.keys():
        signs.append(f"its last *{last.keyword} has no data")
    if last.keyword in ("NODE", "ELEMENT") or deck.files > 1:
        used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks]))
        unused = len(raw.points) - len(used)
        if unused:
            signs.append(f"{counted(unused, 'node is', 'nodes are')} in no element")
    return [f"The mesh file may be cut short: {', and '.join(signs)}."] if signs else []


def read(path: Path) -> RawMesh:
    deck = Deck(path)
    _require_supported(deck.cards)
    model = _Model(deck.cards)
    if not model.nodes or not model.blocks:
        raise InputError("It has no *NODE or no *ELEMENT data.")
    table = np.concatenate(model.nodes)
    blocks = with_positions(table[:, 0], model.blocks)
    raw = RawMesh(_placed(table[:, 1:], model.placement), blocks)
    raw.notes += dict.fromkeys(model.notes)
    raw.notes += _not_followed(deck.cards) + _truncation_notes(deck, model, raw)
    _add_groups(raw, model, table[:, 0].astype(int))
    return raw
