"""The exact response of a linear reduced model with a constant potential to its factors.

With `s0(z)` the symbol of the derivatives and `s = s0 + rho`, the transfer function H(z) from one
factor to the readings, and that from the initial state (y0, b0), are

    C L_y / (s + rates) + (outputs_b + s D_b) L_b + D_y L_y + direct,
    s0 (C y0 / (s + rates) - D_b b0),

where L is the factor's load, C is `mode_outputs` and D `derivative_outputs`. The initial state acts
as one more factor, a unit step. By Duhamel's principle, the response to a factor a(t) is

    1/(2 pi i) integral H(z)/z v(z, t) dz,    v(z, t) = integral_0^t exp(z (t - s)) da(s).

The contour is one hyperbola for all times, with the trapezoid rule on it (compare Weideman and
Trefethen, Math. Comp. 76, 2007). Its points grow geometrically, so their number grows as the
logarithm of the run's length over the shortest interval. v does not depend on the model:
`ParabolicInput` advances it from one interval to the next, and `StepInput` interpolates it.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ..expressions.discontinuities import SAME_TIME
from ..problem import derivative
from ..stepping.compiled.pieces import DECAYED, Intervals, convolved
from .reduced_order import ReducedModel

# The hyperbola is z = (growth + size (1 + sin(i x - pi/4)))/end. Its asymptotes lie midway between
# the imaginary and the negative axis, so a spacing dx has an error of about exp(-pi^2/(2 dx)).
_ANGLE = np.pi / 4
_SIZE = 2.0
_SPACING = 0.17
# A negative potential may let the solution grow by e to this power. The error grows alike.
_MOST_GROWTH = 5.0
# Points at which v has forgotten the past are summed once, out to this factor beyond the others.
# Further out, only a sensor that reads a factor's derivative counts.
_TAIL = 1e15
# Ages in a decade. Cubic interpolation of a step's response has an error of about 4e-9 then.
_AGES = 128
_YOUNGEST = 1e-15  # no model resolves ages below this share of the run, so they count as that


def _hyperbola(reach: float, spacing: float, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """Points z up to the size `reach`, and weights w, for a run that ends at 1.

    The response to a factor is `Im sum w H(z) v(z, t)`.
    """
    angles = 1j * np.arange(spacing / 2, np.log(2 * reach / _SIZE), spacing) - _ANGLE
    z = growth + _SIZE * (1 + np.sin(angles))
    return z, 1j * _SIZE * np.cos(angles) * spacing / (np.pi * z)


def _as_real(gains: np.ndarray) -> np.ndarray:
    """The matrix that gives `Im(v gains)` from v's real parts, followed by its imaginary ones."""
    return np.concatenate([gains.imag, gains.real], axis=-2)


class Transfer:
    """The transfer functions of a model, at the order `alpha` and the constant potential `rho`."""

    def __init__(self, model: ReducedModel, alpha: float, rho: float) -> None:
        self._model = model
        self._alpha = alpha
        self._rho = rho
        self.orders = derivative.with_alpha(alpha, model.other_orders)

    def serves(self, end: float, growth: float = _MOST_GROWTH) -> bool:
        """Whether the hyperbola passes all poles, if the solution may grow by `exp(growth)`.

        A flow has poles far from the negative axis.
        """
        model = self._model
        slowest = 0.0 if model.dense else model.rates.min(initial=np.inf)
        return -self._rho - slowest <= (growth / end) ** self._alpha and not model.has_flow

    def __call__(self, z: np.ndarray, amounts: np.ndarray, initial: bool = False) -> np.ndarray:
        """H of shape (points, sensors), for a function of which each factor has its amount.

        With `initial`, that of the initial state is added.
        """
        model = self._model
        z = z[:, None]
        amounts = model.weighted(amounts, self._rho)
        through_state = self._of_dense if model.dense else self._of_diagonal
        values = through_state(z, amounts @ model.loads, model.initial * initial)
        values += amounts @ model.direct
        if model.lags.any():
            values += initial * model.lags * z * model.initial_readings
            values /= 1 + model.lags * z
        return values

    def _of_diagonal(self, z: np.ndarray, load: np.ndarray, start: np.ndarray) -> np.ndarray:
        """What reaches the sensors through the state, by the formulas at the head of this file."""
        model = self._model
        symbol = derivative.symbol(self.orders, z)
        free = model.free
        prescribed = model.prescribed
        of_fields = model.derivative_outputs[:, prescribed]
        modes = (load[free] + symbol * start[free]) / (symbol + self._rho + model.rates)
        values = modes @ model.mode_outputs.T
        values += symbol * (of_fields @ (load - start)[prescribed])
        values += (model.outputs[:, prescribed] + self._rho * of_fields) @ load[prescribed]
        return values + model.derivative_outputs[:, free] @ load[free]

    def _of_dense(self, z: np.ndarray, load: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The same from `(s M + z diag(storage) + K)^-1`, by a Schur complement on the modes."""
        model = self._model
        mass, stiffness = model.matrices
        free = model.free
        rest = model.prescribed
        symbol = derivative.symbol(self.orders, z)
        shift = symbol + self._rho
        loads = (load + symbol * (mass @ start) + z * model.storage * start)[..., None]
        columns = np.broadcast_to(stiffness[free, rest], (len(z), *stiffness[free, rest].shape))
        solved = self._resolvent(shift, np.concatenate([loads[:, free], columns], axis=2))
        rows = shift[..., None] * mass[rest] + stiffness[rest]
        eliminated = rows[..., free] @ solved
        complement = rows[..., rest] + z[..., None] * np.diag(model.storage[rest])
        others = np.linalg.solve(
            complement - eliminated[..., 1:], loads[:, rest] - eliminated[..., :1]
        )
        states = np.hstack([solved[..., :1] - solved[..., 1:] @ others, others])[..., 0]
        derivatives = shift * states - symbol * start
        return states @ model.outputs.T + derivatives @ model.derivative_outputs.T

    def _resolvent(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """`(shift + K)^-1 loads` on the modes, for `loads` of shape (shifts, modes, columns)."""
        model = self._model
        if not model.has_flow:
            return loads / (shifts + model.rates)[..., None]
        from scipy.linalg import schur  # slow to import

        triangle, rotation = schur(model.matrices[1][model.free, model.free], "complex")
        solution = rotation.T.conj() @ loads
        for row in reversed(range(model.rates.size)):
            solution[:, row] -= triangle[row, row + 1 :] @ solution[:, row + 1 :]
            solution[:, row] /= shifts + triangle[row, row]
        return rotation @ solution


class ParabolicInput:
    """Gives the response to functions that are a parabola on each of the `intervals`.

    Args:
        places: the sorted indices of the nodes at which it is wanted, all above 0.
        spacing: of the trapezoid rule.
        growth: the most that the solution may grow over the run, as a power of e.
        reused: whether it serves many functions or models in turn.
    """

    def __init__(
        self,
        intervals: Intervals,
        places: np.ndarray,
        spacing: float = _SPACING,
        growth: float = _MOST_GROWTH,
        reused: bool = True,
    ) -> None:
        end = intervals.nodes[-1, 0]
        self.intervals = intervals
        self._places = places
        self._spacing = spacing
        self._last_lengths = intervals.lengths[places - 1]
        reach = DECAYED * end / self._last_lengths.min()
        z, self._weights = _hyperbola(_TAIL * reach, spacing, growth)
        self._z = z / end
        self._near = int(np.searchsorted(abs(z), reach))
        self._reused = reused

    def responses(
        self, values: np.ndarray, transfer: Transfer, amounts: np.ndarray, initial: bool = False
    ) -> Iterator[np.ndarray]:
        """The readings at the places, a few rows at a time.

        Args:
            values: the functions, as from `Intervals.values`.
            amounts: a row for each function, with its amount in each of the model's factors.
            initial: whether the first function is 1, and also stands for the initial state.
        """
        z = self._z
        near = self._near
        functions = np.array([transfer(z, row, initial and not i) for i, row in enumerate(amounts)])
        gains = functions * self._weights[:, None]
        of_v = _as_real(gains[:, :near]).reshape(-1, gains.shape[2])
        of_slopes = -(gains[:, near:] / z[near:, None]).imag.sum(axis=1)
        of_curvatures = -(gains[:, near:] / z[near:, None] ** 2).imag.sum(axis=1)
        # This far out, H is what the sensors read of the derivative, times its symbol.
        inertial = (functions[:, -1] / derivative.symbol(transfer.orders, z[-1])).real
        beyond = z[-1] * np.exp(self._spacing)
        for order, weight, time_constant in transfer.orders:
            if not time_constant:
                of_slopes += weight * _tail(order, beyond, self._spacing) * inertial
        first, middle, last = values[:, self._places - 1]
        lengths = self._last_lengths[:, None]
        bends = middle - (first + last) / 2
        slopes = (last - first - 4 * bends) / lengths
        curvatures = -8 * bends / lengths**2
        done = 0
        for v in convolved(self.intervals, z[:near], values, self._places, self._reused):
            rows = slice(done, done + len(v))
            done = rows.stop
            far = slopes[rows] @ of_slopes + curvatures[rows] @ of_curvatures
            yield v.reshape(len(v), len(of_v)) @ of_v + far


def _tail(order: float, z: complex, spacing: float) -> float:
    """The geometric series `-Im sum spacing/pi z_k^(order - 1)`, for `z_k = z exp(k spacing)`.

    It is written so as to hold at order 1 too.
    """
    turns = np.angle(z) / np.pi
    gap = 1 - order
    mean = -np.expm1(-gap * spacing) / (gap * spacing) if gap else 1.0
    return float(abs(z) ** -gap * turns * np.sinc(gap * turns) / mean)


@lru_cache(4)
def _unit_step(decades: int) -> tuple[np.ndarray, np.ndarray]:
    """The points z, and `w v` of a unit step at the ages of `StepInput`, as a real matrix."""
    ages = 10 ** (np.arange(-decades * _AGES - 1, 2) / _AGES)
    z, weights = _hyperbola(DECAYED / ages[0], _SPACING, _MOST_GROWTH)
    v = weights * np.exp(np.outer(ages, z))
    return z, np.hstack([v.real, v.imag])


class StepInput:
    """Gives the response at `times` to steps of these `sizes`, which begin just after the `starts`.

    A step's response is smooth in the logarithm of its age, so it is found at even values of that
    and interpolated. For a few steps, that is far quicker than `ParabolicInput`.
    """

    def __init__(self, starts: np.ndarray, sizes: np.ndarray, times: np.ndarray) -> None:
        self._starts = starts
        self._sizes = sizes
        self._times = times

    @cached_property
    def _interpolation(self) -> tuple[int, sparse.csr_array]:
        """The decades of ages that are in use, and the matrix from their ages to the times."""
        ages = self._times[:, None] - self._starts
        # A time that only rounding parts from a jump counts as just before it.
        after = ages > SAME_TIME * self._starts
        places = np.log10(np.clip(ages[after] / self._times[-1], _YOUNGEST, 1 - SAME_TIME)) * _AGES
        whole = np.floor(places).astype(np.int32)
        decades = -int(whole.min(initial=-1) // _AGES)
        x = places - whole
        cubic = np.empty((x.size, 4))
        cubic[:, 0] = x * (x - 1) * (2 - x) / 6
        cubic[:, 1] = (x**2 - 1) * (x - 2) / 2
        cubic[:, 2] = x * (x + 1) * (2 - x) / 2
        cubic[:, 3] = x * (x**2 - 1) / 6
        cubic *= np.broadcast_to(self._sizes, ages.shape)[after][:, None]
        columns = (whole + decades * _AGES)[:, None] + np.arange(4, dtype=np.int32)
        rows = np.r_[0, 4 * np.cumsum(after.sum(axis=1))].astype(np.int32)
        shape = len(ages), decades * _AGES + 3
        return decades, sparse.csr_array((cubic.ravel(), columns.ravel(), rows), shape)

    def response(
        self, transfer: Transfer, amounts: np.ndarray, initial: bool = False
    ) -> np.ndarray:
        """The readings, of shape (times, sensors). The arguments are those of `Transfer`."""
        decades, interpolation = self._interpolation
        z, unit_step = _unit_step(decades)
        at_ages = unit_step @ _as_real(transfer(z / self._times[-1], amounts, initial))
        return interpolation @ at_ages
