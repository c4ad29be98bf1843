"""The groups of a pattern in a column of cells, with each distinct text handled once."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_MOST_DIGITS = 18  # that fit an int64


class Part(NamedTuple):
    """A group's distinct `texts`, and for each row the place of its own among them."""

    texts: list[str]
    places: np.ndarray

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Part":
        places = {text: place for place, text in enumerate(dict.fromkeys(cells))}
        return cls(list(places), np.fromiter(map(places.__getitem__, cells), np.int32, len(cells)))

    def at(self, row: int) -> str:
        return self.texts[self.places[row]]

    def map(self, function: Callable[[str], object], dtype: type = np.int64) -> np.ndarray:
        return np.array(list(map(function, self.texts)), dtype)[self.places]

    @property
    def filled(self) -> np.ndarray:
        return self.map(bool, bool)


def parts_of(pattern: re.Pattern[str], cells: Sequence[str]) -> list[Part] | int:
    """Each group, or the first row that does not match. The pattern must treat digits alike."""
    if parts := _aligned(pattern, cells):
        return parts
    flat: list[str] = []
    for row, cell in enumerate(cells):
        if not (match := pattern.fullmatch(cell)):
            return row
        flat += match.groups("")
    return [Part.of(flat[group :: pattern.groups]) for group in range(pattern.groups)]


def _aligned(pattern: re.Pattern[str], cells: Sequence[str]) -> list[Part] | None:
    """If cells differ only in their digits, the first one's match places the groups in all."""
    text = "\n".join([*cells, ""])
    match = pattern.fullmatch(cells[0])
    if not (match and text.isascii()):
        return None
    data = text.encode()
    form = f"{cells[0]}\n".encode().translate(_ZEROED)
    if data.translate(_ZEROED) != form * len(cells):
        return None
    codes = np.frombuffer(data, np.uint8).reshape(len(cells), -1)
    parts = []
    for start, stop in map(match.span, range(1, pattern.groups + 1)):
        digits = [at for at in range(start, stop) if form[at] == ord("0")]
        if len(digits) > _MOST_DIGITS:
            return None
        keys = np.zeros(len(cells), np.int64)
        for at in digits:
            keys = 10 * keys + (codes[:, at] - ord("0"))
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        texts = [cells[row][start:stop] for row in first.tolist()]
        parts.append(Part(texts, index.astype(np.int32)))
    return parts
