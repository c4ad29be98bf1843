"""A linear reduced model that no basis makes diagonal: one with a flow, or with reservoirs."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..problem.boundary import ReservoirLoop
from ..stepping.compiled.recurrence import DenseTerms, Recurrence
from ..stepping.grid import Grid
from ..stepping.interface import Forcing
from .reduced_order import ReducedModel

_SECTOR = 2.4  # the cotangent of pi/8, which leaves a contour at pi/4 half of its digits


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

    def damped(self) -> "CoupledModel":
        """The model with enough absorption to hold its rates near the real axis.

        A flow's rates fill a parabola. This shifts the numerical range of the modes' K into the
        sector `|Im| < Re / _SECTOR`. The first response to a jump hardly changes by that.
        """
        if not self.has_flow:
            return self
        free = self.free
        tilted = (1 + _SECTOR * 1j) * self.stiffness_matrix[free, free]
        absorption = max(-np.linalg.eigvalsh(tilted + tilted.T.conj())[0] / 2, 0)
        stiffness = self.stiffness_matrix.copy()
        stiffness[free, free] += absorption * np.eye(self.rates.size)
        return replace(self, rates=self.rates + absorption, stiffness_matrix=stiffness)

    def _resolvent(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """`(shift + K)^-1 loads` on the modes, for `loads` of shape (shifts, modes, columns)."""
        if not self.has_flow:
            return loads / (shifts + self.rates)[..., None]
        from scipy.linalg import schur  # slow to import

        triangle, rotation = schur(self.stiffness_matrix[self.free, self.free], "complex")
        solution = rotation.T.conj() @ loads
        for row in reversed(range(self.rates.size)):
            solution[:, row] -= triangle[row, row + 1 :] @ solution[:, row + 1 :]
            solution[:, row] /= shifts + triangle[row, row]
        return rotation @ solution

    def transformed_states(self, z: np.ndarray, shift: np.ndarray, load: np.ndarray) -> np.ndarray:
        """`(shift M + z diag(storage) + K)^-1 load`, by a Schur complement on the modes.

        `z` and `shift` are columns, and `load` and the result have a row for each of their entries.
        """
        free = self.free
        rest = self.prescribed
        columns = self.stiffness_matrix[free, rest]
        columns = np.broadcast_to(columns, (len(z), *columns.shape))
        solved = self._resolvent(shift, np.concatenate([load[:, free, None], columns], axis=2))
        rows = shift[..., None] * self.mass_matrix[rest] + self.stiffness_matrix[rest]
        weighted = rows[..., free] @ solved
        complement = (
            rows[..., rest] + z[..., None] * np.diag(self.storage[rest]) - weighted[..., 1:]
        )
        others = np.linalg.solve(complement, load[:, rest, None] - weighted[..., :1])
        return np.hstack([solved[..., :1] - solved[..., 1:] @ others, others])[..., 0]
