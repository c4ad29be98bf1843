"""The exact response of a linear reduced model with a constant potential to steps in its factors.

With `s0(z)` the symbol of the derivatives and `s = s0 + rho`, the Laplace transform of the readings
for a unit step in one factor, and for the initial state (y0, b0), is 1/z times

    C L_y / (s + rates) + (outputs_b + s D_b) L_b + D_y L_y + direct,
    s0 (C y0 / (s + rates) - D_b b0),

where L is the factor's load, C is `mode_outputs` and D `derivative_outputs`. It is inverted by the
trapezoid rule on one hyperbola for each decade of time (Weideman and Trefethen, Math. Comp. 76,
2007). A response is smooth in the logarithm of its age, so it is found at even values of that, and
interpolated. All times are then solved at once, however near to a step they lie.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..expressions.discontinuities import SAME_TIME
from ..problem import derivative
from .coupled import CoupledModel
from .reduced_order import ReducedModel

# Half the points on a hyperbola, and its angle: the optimum for a decade, with an error of 2e-11.
_POINTS = 24
_ANGLE = 1.0236
# Intervals in a decade. Cubic interpolation between their ends has an error of about 4e-9.
_INTERVALS = 128
_NODES = _INTERVALS + 3
# No model resolves ages below this share of the run, so they count as that.
_YOUNGEST = 1e-15
# A solution that grows by more than e to this power over the run is not smooth enough in log t.
_MOST_GROWTH = 5.0


def _hyperbola() -> tuple[np.ndarray, np.ndarray]:
    """The points z and weights w with `f(t) = Im sum w exp(z t) F(z)`, for t from 0.1 to 1."""
    gap = 4 * _ANGLE - np.pi
    reach = np.arccosh((10 * (np.pi - 2 * _ANGLE) + gap) / (gap * np.sin(_ANGLE)))
    spacing = reach / _POINTS
    size = np.pi * gap * _POINTS / reach
    angles = 1j * spacing * (np.arange(_POINTS) + 0.5) - _ANGLE
    return size * (1 + np.sin(angles)), 1j * size * np.cos(angles) * spacing / np.pi


_Z, _WEIGHTS = _hyperbola()
_AGES = 10 ** (np.arange(-1, _NODES - 1) / _INTERVALS - 1)  # the nodes of the decade that ends at 1
_INVERSION = _WEIGHTS * np.exp(np.outer(_AGES, _Z))


class Steps:
    """A sum of steps of these `sizes`, which begin just after the `starts`, seen at `times`."""

    def __init__(self, starts: np.ndarray, sizes: np.ndarray, times: np.ndarray) -> None:
        self.starts = starts
        self.sizes = sizes
        self._times = times
        self.end = float(times[-1])

    @cached_property
    def interpolation(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The ends of the decades in use, and the matrix from their nodes to the times."""
        ages = self._times[:, None] - self.starts
        # A time that only rounding parts from a jump counts as just before it.
        after = ages > SAME_TIME * self.starts
        places = np.log10(np.clip(ages[after] / self.end, _YOUNGEST, 1 - SAME_TIME)) * _INTERVALS
        whole = np.floor(places)
        decade, interval = np.divmod(whole.astype(np.int32), _INTERVALS)
        first = decade.min(initial=-1)
        x = places - whole
        cubic = np.empty((x.size, 4))
        cubic[:, 0] = x * (x - 1) * (2 - x) / 6
        cubic[:, 3] = x * (x**2 - 1) / 6
        cubic[:, 1] = (x**2 - 1) * (x - 2) / 2
        cubic[:, 2] = x * (x + 1) * (2 - x) / 2
        cubic *= np.broadcast_to(self.sizes, ages.shape)[after][:, None]
        columns = ((decade - first) * _NODES + interval)[:, None] + np.arange(4, dtype=np.int32)
        rows = np.r_[0, 4 * np.cumsum(after.sum(axis=1))].astype(np.int32)
        matrix = sparse.csr_array(
            (cubic.ravel(), columns.ravel(), rows), (len(ages), -first * _NODES)
        )
        return self.end * 10.0 ** np.arange(first + 1, 1), matrix


class StepResponse:
    """The responses of a model, at the order `alpha` and the constant potential `rho`."""

    def __init__(self, model: ReducedModel, alpha: float, rho: float) -> None:
        self._model = model.at_level(rho)
        self._rho = rho
        self._orders = derivative.with_alpha(alpha, model.other_orders)
        # A bound of the rate at which a negative potential lets the slowest mode grow.
        with np.errstate(over="ignore"):
            self._growth = np.maximum(-rho - model.slowest, 0.0) ** (1 / alpha)

    def serves(self, end: float) -> bool:
        """A flow has poles far from the negative axis, which the hyperbola would cut off."""
        return bool(self._growth * end <= _MOST_GROWTH) and not self._model.has_flow

    def __call__(self, steps: Steps, amounts: np.ndarray, initial: bool = False) -> np.ndarray:
        """The readings, of shape (times, sensors), if each factor is its amount times `steps`.

        With `initial`, they also hold the response to the initial state, times those steps.
        """
        model = self._model
        (ends, matrix) = steps.interpolation
        load = amounts @ model.loads
        start = model.initial * initial
        z = (_Z / ends[:, None] + self._growth)[..., None]
        transform = self._transform(z, load, start) + amounts @ model.direct
        if model.lags.any():
            transform += initial * model.lags * z * model.initial_readings
            transform /= 1 + model.lags * z
        nodal = (_INVERSION @ (transform / z)).imag
        nodal *= (np.exp(self._growth * np.outer(ends, _AGES)) / ends[:, None])[..., None]
        return matrix @ nodal.reshape(matrix.shape[1], -1)

    def _transform(self, z: np.ndarray, load: np.ndarray, start: np.ndarray) -> np.ndarray:
        """z times the Laplace transform of what the sensors read of the state."""
        model = self._model
        symbol = derivative.symbol(self._orders, z)
        free = model.free
        prescribed = model.prescribed
        shift = symbol + self._rho
        if isinstance(model, CoupledModel):
            pushed = load + symbol * model.mass(start) + z * model.storage * start
            states = model.transformed_states(z, shift, pushed)
            derivatives = shift * states - symbol * start
            return states @ model.outputs.T + derivatives @ model.derivative_outputs.T
        of_fields = model.derivative_outputs[:, prescribed]
        modes = (load[free] + symbol * start[free]) / (shift + model.rates)
        transform = modes @ model.mode_outputs.T
        transform += symbol * (of_fields @ (load - start)[prescribed])
        transform += (model.outputs[:, prescribed] + self._rho * of_fields) @ load[prescribed]
        return transform + model.derivative_outputs[:, free] @ load[free]
