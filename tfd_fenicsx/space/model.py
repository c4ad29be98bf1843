"""The small interface between the time loop and space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..coefficient import Coefficient
from ..grid import Grid
from .solver import solve_mass
from .system import System

# Given a step's number and the state at which to take a nonlinear source, the load, and the
# source at the sensors less its L2 projection there.
type Forcing = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Dynamics(Protocol):
    """All that the time loop knows. In Dirichlet rows a load holds the value, and `mass` zero."""

    comm: MPI.Comm
    initial: np.ndarray
    # Whether `solve` makes use of a guess.
    iterative: bool

    def forcing(self, grid: Grid) -> Forcing: ...

    def mass(self, x: np.ndarray) -> np.ndarray: ...

    def solve(self, shift: float, load: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The solution of `(shift M + K) x = load`."""

    def read(self, x: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class ModelFacts:
    """Which model ran: "full" or "reduced", its size, and the estimated error of the reduction."""

    kind: str
    size: int
    error: float | None
    solves: int
    iterations: int
    setups: int


def amplitudes(functions: Sequence[Coefficient], grid: Grid) -> np.ndarray:
    """A row per time and a column per function. Only bdf2 looks at t = 0."""
    table = np.zeros((grid.steps + 1, len(functions)))
    first = 0 if grid.scheme == "bdf2" else 1
    for column, function in enumerate(functions):
        table[first:, column] = function(t=grid.times[first:])
    return table


def source_defect(system: System, source: Coefficient | None, load: np.ndarray) -> np.ndarray:
    """A steady source at the sensors, less its L2 projection there."""
    if source is None or source.number is not None or not len(system.sensors):
        return np.zeros(len(system.sensors))
    return system.sensors.evaluate(source) - system.read(solve_mass(system, load))
