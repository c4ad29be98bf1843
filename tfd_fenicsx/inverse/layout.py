"""The places of blocks in a vector."""

from collections.abc import Iterable
from itertools import accumulate, pairwise


def slices(sizes: Iterable[int]) -> list[slice]:
    """The places of blocks of these sizes, one after another."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(map(int, sizes))])]
