"""The small interface between the time loop and space.

A model stands for `M (d_t^alpha u + rho u) + K u = F(t)` and for sensors that read it. The whole
term in brackets, with rho in it, is called the time derivative. With other orders, `d_t^alpha` is a
weighted sum of derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..problem.derivative import Orders

# The relative accuracy that a solve needs, for its shift.
type Accuracy = Callable[[float], float]

# The solution of `(shift M + K) x = load`, from the shift, the load, a guess and a relative
# accuracy.
type ShiftedSolve = Callable[[float, np.ndarray, np.ndarray, float], np.ndarray]

# The sensors' readings, from a state and its time derivative, or None if no sensor needs that.
type Reader = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


class Forcing(NamedTuple):
    """A model at one time: its load F, its sensors, and the solve with its K.

    `defect` is the source at the sensors less its L2 projection there, for the paper's methods.
    """

    load: np.ndarray
    defect: np.ndarray
    read: Reader
    solve: ShiftedSolve


# The forcing at the time with this index, with a nonlinear source taken at this state.
type ForcingFunction = Callable[[int, np.ndarray], Forcing]


class Dynamics(Protocol):
    """A model, as the integrators see it.

    In Dirichlet rows a load holds the value, and `mass` zero.
    """

    @property
    def comm(self) -> MPI.Comm:
        """The ranks over which a state is spread."""

    @property
    def initial(self) -> np.ndarray: ...

    @property
    def initial_readings(self) -> np.ndarray: ...

    @property
    def iterative(self) -> bool:
        """Whether `solve` makes use of a guess and of an accuracy."""

    @property
    def needs_time_derivative(self) -> bool:
        """Whether a sensor needs the time derivative, as a flux at Dirichlet dofs does."""

    @property
    def other_orders(self) -> Orders:
        """The derivatives that are added to the one of order alpha."""

    def forcing_function(self, times: np.ndarray) -> ForcingFunction: ...

    def mass(self, x: np.ndarray) -> np.ndarray: ...


def summed(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The sum over the ranks, equal on all of them to the last bit."""
    values = np.asarray(values, dtype=float)
    return values if comm.size == 1 else comm.allreduce(values)
