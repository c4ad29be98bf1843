"""The syntax of an Abaqus input file: keywords, their options and data, and included files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ....errors import InputError
from ..data import contents, text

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
        unfinished: the names of files that stop within a line of the mesh's data.
    """

    def __init__(self, path: Path) -> None:
        self.files = 0
        self.unfinished: list[str] = []
        self._folder = path.parent
        self._cards: list[tuple[str, dict[str, str], list[str]]] = []
        self._add_file(path, 0)
        self.cards = [Card(k, options, "\n".join(data).strip()) for k, options, data in self._cards]

    def _add_file(self, path: Path, depth: int) -> None:
        self.files += 1
        if depth > _DEEPEST or self.files > _MOST_FILES:
            raise InputError("Its *INCLUDE files include one another, or are too many.")
        source = _COMMENT.sub("", "\n" + (whole := text(contents(path))))
        data, *cards = _KEYWORD_START.split(source)
        self._add_data(data)
        for card in map(_card, cards):
            if card.keyword != "INCLUDE":
                self._cards.append((card.keyword, card.options, []))
            if card.keyword in OPTIONS and "INPUT" in card.options:
                self._add_file(self._beside(path, card.options["INPUT"]), depth + 1)
            elif card.keyword == "INCLUDE":
                raise InputError("One of its *INCLUDE lines names no INPUT.")
            self._add_data(card.data)
        last_line = whole.rpartition("\n")[2].strip()
        if last_line[:1] not in "*" and self._cards and self._cards[-1][0] in OPTIONS:
            self.unfinished.append(path.name)

    def _add_data(self, data: str) -> None:
        if self._cards:
            self._cards[-1][2].append(data)

    def _beside(self, path: Path, name: str) -> Path:
        """A file that `path` names: beside it, or else beside the job's own file."""
        places = [folder / name.replace("\\", "/") for folder in (path.parent, self._folder)]
        return next((place for place in places if place.is_file()), places[0])


def rows(data: str) -> list[list[str]]:
    """The words of each data line."""
    lines = (re.findall(r'(?:"[^"]*"|[^,])+', line) for line in data.splitlines())
    words = ([word.strip().strip('"') for word in line if word.strip()] for line in lines)
    return [row for row in words if row]
