"""The range of the values that a model has drawn from each function that is no formula."""

from mpi4py import MPI

import numpy as np

# The name under which the projection of a smooth initial value is noted.
START = "the start"


class ValueRanges:
    """The range of each callable's samples, by its name. Nothing else bounds a callable."""

    def __init__(self) -> None:
        self._ranges: dict[str, tuple[float, float]] = {}

    def include(self, name: str, values: np.ndarray) -> np.ndarray:
        """Take in `values`, and hand them back."""
        if values.size:
            low, high = self._ranges.get(name, (np.inf, -np.inf))
            self._ranges[name] = min(low, float(values.min())), max(high, float(values.max()))
        return values

    def gathered(self, comm: MPI.Comm) -> dict[str, tuple[float, float]]:
        """The ranges over all ranks. Collective."""
        whole = ValueRanges()
        for ranges in comm.allgather(self._ranges):
            for name, ends in ranges.items():
                whole.include(name, np.array(ends))
        return whole._ranges
