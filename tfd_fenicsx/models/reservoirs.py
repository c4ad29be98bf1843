"""The full model with its reservoirs, whose rows are eliminated by a Schur complement.

For one shift, the body's state is `x_0 + sum_j w_j x_j`, where x_j is its response to w_j = 1. Its
outflows are linear in w, which leaves a small dense system. So PETSc sees only the body's matrix.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..fem.system import System
from ..problem.boundary import ReservoirLoop
from ..problem.sensors import calibration
from ..runtime.parallel import together
from ..stepping.interface import Dynamics, Forcing, ForcingFunction, ShiftedSolve, Stage
from .common import factor_table


class WithReservoirs:
    """`Dynamics` whose state is the `body`'s, and on rank 0 then each w. Collective.

    `loads` and `direct` have a row for each reservoir: what w = 1 adds to the body's load, and to
    its readings before any gain.
    """

    iterative = True

    def __init__(
        self,
        body: Dynamics,
        system: System,
        loop: ReservoirLoop,
        loads: np.ndarray,
        direct: np.ndarray,
    ) -> None:
        self._body = body
        self._system = system
        self._loop = loop
        self._loads = loads
        self._direct = calibration(system.sensors.specs, system.values)[0] * direct + loop.gains
        self.comm = body.comm
        self.other_orders = body.other_orders
        self.needs_time_derivative = body.needs_time_derivative
        self.nonlinear = body.nonlinear
        self.lags = body.lags[loop.own]
        self._held = slice(None if self.comm.rank == 0 else 0)  # this rank's reservoirs
        self.volumes = loop.volumes[self._held]
        start = loop.initial(body.initial_readings)
        self.initial = self._joined(body.initial, start)
        self.initial_readings = (body.initial_readings + start @ self._direct)[loop.own]
        self._zero = np.zeros(system.size)
        # The x_j and their outflows, with the shift, the K and the accuracy that they are for.
        self._responses = np.zeros(loads.shape)
        self._outflows = np.empty(0)
        self._made_for = (np.nan, 0)
        self._accuracy = np.inf

    def _joined(self, of_body: np.ndarray, of_reservoirs: np.ndarray) -> np.ndarray:
        return np.concatenate([of_body, of_reservoirs[self._held]])

    def _parted(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The body's part of a vector, and on every rank the reservoirs'."""
        reservoirs = np.zeros(self._loop.volumes.size)
        reservoirs[self._held] = x[self._system.size :]
        return x[: self._system.size], self._system.sum(reservoirs)

    def _through_mass(self, x: np.ndarray) -> np.ndarray:
        """What a time derivative x takes from each outflow."""
        system = self._system
        if not self.needs_time_derivative:
            return np.zeros(self._loop.volumes.size)
        return system.sensors.tested(system.multiply(system.mass, x))[self._loop.outflows]

    def _outflow(self, shift: float, x: np.ndarray) -> np.ndarray:
        """The outflows of a state of the body whose time derivative is `shift x`."""
        return self._system.read(x)[self._loop.outflows] - shift * self._through_mass(x)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._mass_with(self._body.mass, x)

    def _mass_with(self, body_mass: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        of_body = x[: self._system.size]
        return self._joined(body_mass(of_body), self._through_mass(of_body))

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        of_body = self._body.forcing_function(times)
        with together(self.comm):
            reservoirs = self._system.experiment.equation.reservoirs
            inflows = factor_table([reservoir.inflow for reservoir in reservoirs], times)

        def force(n: int, lagged: np.ndarray | None) -> Forcing:
            return self._closed(
                of_body(n, None if lagged is None else self._of_body(lagged)), inflows[n]
            )

        return force

    def _of_body(self, x: np.ndarray) -> np.ndarray:
        """The body's part of a vector. The body knows its initial state by identity."""
        return self._body.initial if x is self.initial else x[: self._system.size]

    def _closed(self, body: Forcing, inflows: np.ndarray) -> Forcing:
        """The forcing of the whole model, from that of the body."""
        loop = self._loop

        def read(state: np.ndarray, time_derivative: np.ndarray | None) -> np.ndarray:
            x, w = self._parted(state)
            derivative = None if time_derivative is None else self._of_body(time_derivative)
            return (body.read(x, derivative) + w @ self._direct)[loop.own]

        def tangent(stage: Stage) -> Forcing:
            assert body.tangent is not None
            stage = stage._replace(
                guess=self._of_body(stage.guess), history=self._of_body(stage.history)
            )
            return self._closed(body.tangent(stage), inflows)

        ambient = body.ambient
        if ambient is not None:
            ambient = self._joined(ambient[0], ambient[1][loop.outflows]), ambient[1][loop.own]
        solve = partial(self._solve, body.solve)
        return Forcing(
            load=self._joined(body.load, inflows + body.read(self._zero, None)[loop.outflows]),
            defect=body.defect[loop.own],
            read=read,
            solve=partial(solve, 0.0),
            ambient=ambient,
            reservoir_solve=solve,
            tangent=body.tangent and tangent,
            mass=body.mass and partial(self._mass_with, body.mass),
        )

    def _solve(
        self,
        solve: ShiftedSolve,
        storage_shift: float,
        shift: float,
        load: np.ndarray,
        guess: np.ndarray,
        accuracy: float,
    ) -> np.ndarray:
        """The solution of the whole system, from the body's `solve`."""
        of_body, inflows = self._parted(load)
        x, w = self._parted(guess)
        x = solve(shift, of_body, x - w @ self._responses, accuracy)
        made_for = shift, self._system.stiffness_version
        if made_for != self._made_for or accuracy < self._accuracy:
            pairs = zip(self._loads, self._responses, strict=True)
            self._responses = np.array([solve(shift, b, last, accuracy) for b, last in pairs])
            self._outflows = np.array([self._outflow(shift, unit) for unit in self._responses])
            self._made_for = made_for
            self._accuracy = accuracy
        outflows = self._outflows + self._direct[:, self._loop.outflows]
        schur = np.diag(storage_shift * self._loop.volumes) - outflows.T
        w = np.linalg.solve(schur, inflows + self._outflow(shift, x))
        return self._joined(x + w @ self._responses, w)
