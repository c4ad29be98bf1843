"""A reader for each format of mesh file; and here, what they share."""

import codecs
import gzip
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ....errors import InputError, counted
from ..data import CORNERS, NO_GROUP, Block, listed, positions

# Where Numba is installed, DOLFINx makes PETSc's symbols global, and with them those of its HDF5.
# A wheel of h5py would take these for its own, and fail to load.
_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py  # noqa: F401
finally:
    sys.setdlopenflags(_flags)

NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_GROUP_ARRAY = re.compile("physical|ref|tag|mark|region|domain|mat|entityid|name_to_read", re.I)
_OTHER_ARRAY = re.compile("^vtk|geometrical|bounding|ghost|partition|rank|proc|global", re.I)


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


def xml_root(path: Path) -> ElementTree.Element:
    return ElementTree.fromstring(text(contents(path)).strip())


def numbers(words: str, dtype: type = float) -> np.ndarray:
    """Numbers between white space or no-break spaces, with Fortran's D exponents allowed."""
    words = words.strip().replace("D", "e").replace("d", "e").replace("\xa0", " ")
    try:
        return np.fromstring(words, dtype, sep=" ")
    except ValueError:
        number = r"[-+]?\d+" if dtype is int else NUMBER
        wrong = re.search(rf"(?<!\S)(?!{number}(?!\S))\S{{1,30}}", words)
        raise ValueError(f"{wrong[0] if wrong else 'text'!r} stands for a number") from None


def with_positions(labels: np.ndarray, blocks: Sequence[Block]) -> list[Block]:
    """The same blocks with each node's label replaced by its position."""
    if not blocks:
        return []
    indices = positions(labels, np.concatenate([b.nodes.ravel() for b in blocks]).astype(np.int64))
    parts = np.split(indices, np.cumsum([b.nodes.size for b in blocks])[:-1])
    return [b._replace(nodes=p.reshape(b.nodes.shape)) for b, p in zip(blocks, parts, strict=True)]


def leading_run(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading records of `width` numbers that share the first one's header."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    if not len(rows):
        raise ValueError("the last element is incomplete")
    # Looking ahead by doubling keeps the work linear however often the type changes.
    ahead = 16
    while True:
        differs = (rows[:ahead, header] != rows[0, header]).any(axis=1)
        if differs.any() or ahead >= len(rows):
            return rows[: differs.argmax()] if differs.any() else rows
        ahead *= 2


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
