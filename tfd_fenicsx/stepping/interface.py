"""The small interface between the time steps and space.

A model stands for `M (d_t^alpha u + rho u) + K u = F(t)` and for sensors that read it. The whole
term in brackets, with rho in it, is called the time derivative. With other orders, `d_t^alpha` is a
weighted sum of derivatives. The last entries of a state may be reservoirs, whose equations also
hold `volume w'`.
"""

from collections.abc import Callable
from functools import partial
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


class StepTooLong(Exception):
    """A step cannot be solved at this size. The message says why."""


class Stage(NamedTuple):
    """What an integrator knows of an implicit stage, or of a step, before it solves for x.

    Attributes:
        shift, history: the time derivative is `shift x - history`, with `rho x` in it.
        accuracy: the relative accuracy of a linear solve.
        last_step: Newton's method ends with a relative step below this.
        storage_shift, stored: the reservoirs' `volume w'` is `storage_shift volume w - stored`.
    """

    shift: float
    history: np.ndarray
    rho: float
    guess: np.ndarray
    accuracy: float
    last_step: float
    storage_shift: float
    stored: np.ndarray


class Forcing(NamedTuple):
    """A model at one time: its load F, its sensors, and the solve with its K.

    With `newton` or `tangent` the model is nonlinear, and the other fields are those of its linear
    part. `stepping.newton.solve_stage` solves any.

    Attributes:
        defect: the source at the sensors less its L2 projection there, for the paper's methods.
        ambient: what an ambient value adds to the load and to the readings, for each unit of rho.
        reservoir_solve: with reservoirs, `solve` for a given shift of their volumes. That is its
            first argument.
        newton: solves a stage, and gives the state with the linear forcing there.
        tangent: the linear forcing at a stage's guess.
        mass: the product with M, where that is not the model's own since it depends on u.
    """

    load: np.ndarray
    defect: np.ndarray
    read: Reader
    solve: ShiftedSolve
    ambient: tuple[np.ndarray, np.ndarray] | None = None
    reservoir_solve: Callable[..., np.ndarray] | None = None
    newton: Callable[[Stage], tuple[np.ndarray, "Forcing"]] | None = None
    tangent: Callable[[Stage], "Forcing"] | None = None
    mass: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def linear(self) -> bool:
        return self.newton is None and self.tangent is None

    def at(self, rho: float) -> "Forcing":
        """The forcing at this potential."""
        if self.ambient is None:
            return self
        load, direct = self.ambient
        read = self.read
        return self._replace(
            load=self.load + rho * load,
            read=lambda state, derivative: read(state, derivative) + rho * direct,
            ambient=None,
        )

    def with_storage(self, leading: float, stored: np.ndarray) -> "Forcing":
        """The forcing of a step in which `volume w'` is `leading volume w - stored`."""
        if self.reservoir_solve is None:
            return self
        load = self.load + np.pad(stored, (self.load.size - stored.size, 0))
        return self._replace(load=load, solve=partial(self.reservoir_solve, leading))


# The forcing at the time with this index. A source of u is lagged at the state, if one is given.
type ForcingFunction = Callable[[int, np.ndarray | None], Forcing]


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
        """Whether a solve makes use of a guess and of an accuracy."""

    @property
    def nonlinear(self) -> bool:
        """Whether some coefficient depends on u."""

    @property
    def needs_time_derivative(self) -> bool:
        """Whether a sensor needs the time derivative, as a flux at Dirichlet dofs does."""

    @property
    def other_orders(self) -> Orders:
        """The derivatives that are added to the one of order alpha."""

    @property
    def volumes(self) -> np.ndarray:
        """Those of the reservoirs, which are the last entries of this rank's state."""

    @property
    def lags(self) -> np.ndarray:
        """Each sensor's time constant. The time loop applies it to what `Forcing.read` gives."""

    def forcing_function(self, times: np.ndarray) -> ForcingFunction: ...

    def mass(self, x: np.ndarray) -> np.ndarray: ...


def reservoirs_in(model: Dynamics, x: np.ndarray) -> np.ndarray:
    """The reservoirs' entries of a state, or of each row of states."""
    return x[..., x.shape[-1] - model.volumes.size :]


def summed(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The sum over the ranks, equal on all of them to the last bit."""
    values = np.asarray(values, dtype=float)
    return values if comm.size == 1 else comm.allreduce(values)
