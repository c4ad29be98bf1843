"""Medit's text and binary formats.

meshio's text reader rounds version 1 to single precision, and stops at keywords it does not know.
"""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

import meshio
import numpy as np

from ....errors import InputError
from ..data import CURVED, PERIODIC, Block, RawMesh, listed
from . import contents, numbers, text

_CELLS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
    "prisms": ("wedge", 6),
    "pyramids": ("pyramid", 5),
}
_OTHER_CELLS = re.compile(
    r"(edges|triangles|quadrilaterals|tetrahedra|hexahedra|prisms|pyramids)[pq]\d"
    r"|polygon\w*|polyhedr\w*|pentahedra",
    re.I,
)
_NOT_FOLLOWED = re.compile(r"\w+ordering|[id]refgroups|referencestrings|subdomainfrom\w+", re.I)


def _notes_on(skipped: Iterable[str]) -> list[str]:
    """Refuse or note the keywords, among those that are not read, that bear on cells or groups."""
    notes = []
    others = []
    for word in dict.fromkeys(skipped):
        if _OTHER_CELLS.fullmatch(word):
            raise InputError(f"Medit's {word} are not supported here. Mesh it at order 1.")
        if word.lower().startswith("periodic"):
            notes.append(PERIODIC)
        elif word.lower().startswith("extraverticesat"):
            notes.append(CURVED)
        elif _NOT_FOLLOWED.fullmatch(word):
            others.append(word)
    if others:
        notes.append(f"The mesh file's keywords {listed(others)} are not followed.")
    return list(dict.fromkeys(notes))


def _repeats_references(word: str, data: str, raw: RawMesh) -> bool:
    """Whether a section lists subdomains whose references the cells carry too, as FreeFEM's do."""
    if not word.lower().startswith("subdomainfrom"):
        return False
    references = [np.ravel(b.group) for b in raw.blocks if b.kind in ("triangle", "quad")]
    return bool(np.isin(numbers(data, int)[4::4], np.concatenate([[], *references])).all())


def read(path: Path) -> RawMesh:
    source = re.sub('#.*|"[^"]*"', "", text(contents(path)))
    _, *parts = re.split(r"([A-Za-z]{3}\w*)", source)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    named = {word.lower(): data for word, data in sections}
    if not {"meshversionformatted", "dimension", "vertices"} <= named.keys():
        raise InputError("It lacks MeshVersionFormatted, Dimension or Vertices: is it Medit's?")
    if sum(word.lower() == "vertices" for word, _ in sections) > 1:
        raise InputError("It has several Vertices sections. Write each mesh to a file of its own.")
    values = numbers(named["vertices"])
    raw = RawMesh(values[1:].reshape(int(values[0]), int(named["dimension"]) + 1)[:, :-1], [])
    others = []
    for word, data in sections:
        if word.lower() in _CELLS:
            kind, width = _CELLS[word.lower()]
            values = numbers(data, int)
            table = values[1:].reshape(values[0], width + 1)
            raw.blocks.append(Block(kind, table[:, :-1] - 1, table[:, -1]))
        elif data.split() != ["0"]:
            others.append((word, data))
    raw.notes += _notes_on(
        word for word, data in others if not _repeats_references(word, data, raw)
    )
    if "end" not in named:
        raw.notes.append("The mesh file has no End keyword, so it may be cut short.")
    return raw


def read_binary(path: Path) -> RawMesh:
    # meshio needs a plain file with this very ending, and only prints what it skips or misses.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as said:
        copy = Path(folder, "mesh.meshb")
        copy.write_bytes(contents(path))
        mesh = meshio.medit.read(str(copy))
    if "End-of-file" in said.getvalue():
        raise ValueError("it has no End keyword")
    pairs = zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    blocks = [Block(cells.type, cells.data, group) for cells, group in pairs]
    return RawMesh(mesh.points, blocks, notes=_notes_on(re.findall(r"Gmf(\w+)", said.getvalue())))
