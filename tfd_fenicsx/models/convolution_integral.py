"""The exact response of a linear reduced model with a constant potential to piecewise linear data.

Let H(z) be the transfer function from a factor a(t) to a mode or a sensor. By Duhamel's principle,
and the inverse Laplace transform of the step response H/z, the response is

    1/(2 pi i) integral H(z)/z v(z, t) dz,    v(z, t) = integral_0^t exp(z (t - s)) da(s).

Over an interval of length h, in which a jumps by J and then changes linearly by d,

    v <- exp(z h) (v + J) + d (exp(z h) - 1)/(z h).

The contour is one hyperbola for all times, with the trapezoid rule on it. Its points grow
geometrically, so their number grows as the logarithm of the run's length over the shortest
interval. The initial state acts as one more factor, a unit step. `step_response` has the transfer
functions.
"""

import numpy as np

from ..problem import derivative
from .reduced_order import ReducedModel

# The hyperbola is z = size (1 + sin(i x - pi/4))/end. Its asymptotes lie midway between the
# imaginary and the negative axis, so a spacing dx has an error of about exp(-pi^2/(2 dx)).
_ANGLE = np.pi / 4
_SIZE = 2.0
# Where |z| h is above this, exp(z h) is below rounding, and v is -d/(z h).
_DECAYED = 60.0
# Such points are summed once, out to this factor further. Beyond that only a derivative counts.
_TAIL = 1e15


class ConvolutionIntegral:
    """A run from t = 0, taken in parts. No mode may grow.

    Args:
        terms: the indices of the model's factors that act.
        shortest, end: the lengths of the shortest interval and of the run.
        spacing: of the trapezoid rule.
    """

    def __init__(
        self,
        model: ReducedModel,
        alpha: float,
        rho: float,
        terms: np.ndarray,
        shortest: float,
        end: float,
        spacing: float,
    ) -> None:
        self._model = model
        self._loads = model.loads[terms]
        free = model.free
        prescribed = model.prescribed
        orders = derivative.with_alpha(alpha, model.other_orders)
        reach = np.log(2 * _DECAYED * _TAIL * end / (_SIZE * shortest))
        angles = 1j * np.arange(spacing / 2, reach, spacing) - _ANGLE
        z = _SIZE / end * (1 + np.sin(angles))
        weights = 1j * _SIZE / end * np.cos(angles) * spacing / (np.pi * z)

        of_fields = model.derivative_outputs[:, prescribed]
        # What the sensors read of each factor's time derivative. The last row is the initial state.
        self.inertial = np.vstack([self._loads, -model.initial])[:, prescribed] @ of_fields.T
        self._instant = model.direct[terms] + self._loads @ np.vstack(
            [
                model.derivative_outputs[:, free].T,
                (model.outputs[:, prescribed] + rho * of_fields).T,
            ]
        )
        symbol = derivative.symbol(orders, z)[:, None]
        resolvent = 1 / (symbol + rho + model.rates)
        modes = np.concatenate(
            [self._loads[:, None, free] * resolvent, [symbol * model.initial[free] * resolvent]]
        )
        transfer = np.concatenate([modes, symbol * self.inertial[:, None]], axis=2)
        transfer *= weights[:, None]

        near = abs(z) * shortest < _DECAYED
        self._z = z[near]
        # Im(v H) as a real product, with the parts of v in the order in which they are stored.
        parts = np.stack([transfer[:, near].imag, transfer[:, near].real], axis=2)
        self._transfer = parts.reshape(-1, transfer.shape[2])
        self._of_slopes = -(transfer[:, ~near] / z[~near, None]).imag.sum(axis=1)
        beyond = z[-1] * np.exp(spacing)
        tail = sum(b * _tail(order, beyond, spacing) for order, b, lag in orders if not lag)
        self._of_slopes[:, model.rates.size :] += tail * self.inertial
        self._v = np.zeros((terms.size + 1, self._z.size), dtype=complex)
        self._v[-1] = 1
        self._values = np.zeros(terms.size)

    def advance(
        self, lengths: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states and the readings at the ends of the next intervals.

        `first` and `last` have a row for each interval: the factors at its start and at its end.
        """
        model = self._model
        changes = last - first
        jumps = first - np.vstack([self._values, last[:-1]])
        distinct, which = np.unique(lengths, return_inverse=True)
        exponents = distinct[:, None] * self._z
        decays = np.exp(exponents)[which]
        means = (np.expm1(exponents) / exponents)[which]
        v = np.zeros((lengths.size, *self._v.shape), dtype=complex)
        np.multiply(changes[:, :, None], means[:, None], out=v[:, :-1])
        jumped = jumps.any(axis=1)
        v[jumped, :-1] += jumps[jumped, :, None] * decays[jumped, None]
        before = self._v
        for row, decay in zip(v, decays, strict=True):
            row += decay * before
            before = row
        self._v = before.copy()
        self._values = last[-1]
        responses = v.view(float).reshape(lengths.size, -1) @ self._transfer
        responses += (changes / lengths[:, None]) @ self._of_slopes[:-1]
        modes, readings = np.hsplit(responses, [model.rates.size])
        readings = readings + modes @ model.mode_outputs.T + last @ self._instant
        return np.hstack([modes, last @ self._loads[:, model.prescribed]]), readings


def _tail(order: float, z: complex, spacing: float) -> float:
    """The geometric series `-Im sum spacing/pi z_k^(order - 1)`, for `z_k = z exp(k spacing)`.

    It is written so as to hold at order 1 too.
    """
    turns = np.angle(z) / np.pi
    gap = 1 - order
    mean = -np.expm1(-gap * spacing) / (gap * spacing) if gap else 1.0
    return float(abs(z) ** -gap * turns * np.sinc(gap * turns) / mean)
