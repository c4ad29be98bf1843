"""A linear reduced model that no basis makes diagonal: one with a flow, or with reservoirs."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..problem.reservoirs import ReservoirLoop
from ..stepping.compiled.dense import DenseTerms
from ..stepping.compiled.recurrence import Recurrence
from ..stepping.grid import Grid
from ..stepping.interface import Forcing
from .reduced_order import ReducedModel


def linear_fields(model: ReducedModel) -> dict[str, Any]:
    return {item.name: getattr(model, item.name) for item in fields(ReducedModel)}


@dataclass(frozen=True, eq=False)
class CoupledModel(ReducedModel):
    """A state holds the modes, the prescribed fields and then the reservoirs. It solves

        M (d_t^alpha x + rho x) + diag(storage) x' + K x = sum_i a_i loads[i].

    With a flow, the modes' block of K is a real Schur form, and `rates` is its diagonal. Its
    eigenvectors are never used: their condition number passes 1e14 at a Peclet number of 100.
    """

    mass_matrix: np.ndarray
    stiffness_matrix: np.ndarray
    reservoir_volumes: np.ndarray

    @classmethod
    def of(cls, diagonal: ReducedModel, block: np.ndarray) -> "CoupledModel":
        """The model with this `block` of K for its modes."""
        mass, stiffness = map(np.diag, diagonal.diagonals)
        stiffness[diagonal.free, diagonal.free] = block
        return cls(
            **linear_fields(diagonal),
            mass_matrix=mass,
            stiffness_matrix=stiffness,
            reservoir_volumes=np.empty(0),
        )

    def closed(self, loop: ReservoirLoop, inflows: slice) -> "CoupledModel":
        """This model of the body, with its reservoirs. Their `inflows` are among its factors."""
        count = loop.volumes.size
        own = loop.own
        outflows = loop.outflows
        of_w = loop.amounts @ self.loads
        read_of_w = loop.amounts @ self.direct + loop.gains
        loads, direct = (part * ~loop.taken[:, None] for part in (self.loads, self.direct))
        into_reservoirs = direct[:, outflows].copy()
        into_reservoirs[inflows] = np.eye(count)
        start = loop.initial(self.initial_readings)
        readings = self.initial_readings + start @ read_of_w - (read_of_w - loop.gains).sum(axis=0)

        def widened(matrix: np.ndarray) -> np.ndarray:
            return np.pad(matrix, ((0, 0), (0, count)))

        changed: dict[str, Any] = {
            "initial": np.r_[self.initial, start],
            "initial_readings": readings[own],
            "loads": np.hstack([loads, into_reservoirs]),
            "defects": self.defects[:, own],
            "direct": direct[:, own],
            "outputs": np.hstack([self.outputs, read_of_w.T])[own],
            "derivative_outputs": widened(self.derivative_outputs[own]),
            "coordinates": widened(self.coordinates),
            "lags": self.lags[own],
        }
        return CoupledModel(
            **linear_fields(self) | changed,
            mass_matrix=widened(np.vstack([self.mass_matrix, -self.derivative_outputs[outflows]])),
            stiffness_matrix=np.block(
                [
                    [self.stiffness_matrix, -of_w.T],
                    [-self.outputs[outflows], -read_of_w[:, outflows].T],
                ]
            ),
            reservoir_volumes=loop.volumes,
        )

    @property
    def volumes(self) -> np.ndarray:
        return self.reservoir_volumes

    @property
    def slowest(self) -> float:
        return 0.0

    @cached_property
    def storage(self) -> np.ndarray:
        """A volume for each entry of a state."""
        return np.pad(self.volumes, (self.initial.size - self.volumes.size, 0))

    def recurrence(self, grid: Grid, direct: bool = False) -> Recurrence:
        dense = DenseTerms(grid, self.mass_matrix, self.stiffness_matrix, self.storage)
        return Recurrence(grid, self.other_orders, *self.diagonals, self.initial, direct, dense)

    def _forcing_at(self, factors: np.ndarray) -> Forcing:
        forcing = super()._forcing_at(factors)
        return forcing._replace(reservoir_solve=self._solve) if self.volumes.size else forcing

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.mass_matrix @ x

    def solve(
        self, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        return self._solve(0.0, shift, load)

    def _solve(self, first: float, shift: float, load: np.ndarray, *_: object) -> np.ndarray:
        matrix = shift * self.mass_matrix + self.stiffness_matrix + np.diag(first * self.storage)
        return np.linalg.solve(matrix, load)

    def transformed_states(self, z: np.ndarray, shift: np.ndarray, load: np.ndarray) -> np.ndarray:
        """`(shift M + z diag(storage) + K)^-1 load`, for arrays that end in an axis of a state.

        It eliminates the modes, and so needs their block of K to be diagonal.
        """
        free = self.free
        rest = self.prescribed
        inverses = 1 / (shift + self.rates)
        columns = self.stiffness_matrix[free, rest]
        rows = shift[..., None] * self.mass_matrix[rest] + self.stiffness_matrix[rest]
        weighted = rows[..., free] * inverses[..., None, :]
        schur = rows[..., rest] + z[..., None] * np.diag(self.storage[rest]) - weighted @ columns
        others = np.linalg.solve(schur, load[..., rest, None] - weighted @ load[..., free, None])
        modes = inverses * (load[..., free] - (columns @ others)[..., 0])
        return np.concatenate([modes, others[..., 0]], axis=-1)
