"""A vector of unknowns as a list of named blocks."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike


def slices(sizes: Iterable[int]) -> list[slice]:
    """The places of blocks of these sizes, one after another."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(map(int, sizes))])]


class Layout:
    """The blocks' sizes, in their order. It owns the slices, so that nothing is cut by hand.

    >>> layout = Layout(curve=3, scalars=2)
    >>> x = layout.join(scalars=[7, 8])
    >>> x.tolist(), x[layout["scalars"]].tolist()
    ([0.0, 0.0, 0.0, 7.0, 8.0], [7.0, 8.0])
    """

    def __init__(self, **sizes: int) -> None:
        self._slices = dict(zip(sizes, slices(sizes.values()), strict=True))
        self.size = sum(sizes.values())

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def join(self, fill: float = 0.0, **blocks: ArrayLike) -> np.ndarray:
        """A vector with these blocks, and with `fill` in the others."""
        whole = np.full(self.size, fill)
        for name, block in blocks.items():
            whole[self[name]] = block
        return whole

    def embed(self, name: str, columns: np.ndarray | None = None) -> np.ndarray:
        """Columns of one block as columns of the whole. By default they are its unit vectors."""
        block = self[name]
        columns = np.eye(block.stop - block.start) if columns is None else columns
        return np.pad(columns, ((block.start, self.size - block.stop), (0, 0)))
