"""The weighted sum over all earlier steps."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, counted, require_choice
from ..problem.derivative import with_alpha
from .convolution import (
    EXACT_LAGS,
    SchemeName,
    exponentials_of_sum,
    start_correction,
    weights_of_sum,
)

HistoryKind = Literal["auto", "direct", "compressed"]

KINDS = get_args(HistoryKind)
_BLOCK = 16  # steps; the older past enters once a block, as one matrix product
_PAYS_FROM = 200  # steps; below this the direct sum is as quick
COLUMNS = 2048  # keeps a block's operands in cache


def history_kind(kind: HistoryKind, steps: int) -> HistoryKind:
    """Resolve "auto"."""
    require_choice("history", kind, KINDS)
    if kind != "auto":
        return kind
    return "compressed" if steps > _PAYS_FROM else "direct"


def _real_array(values: ArrayLike) -> np.ndarray:
    """`values` as floats. NumPy would never finish converting a DOLFINx function."""
    entry = values
    while isinstance(entry, Sequence) and not isinstance(entry, str) and len(entry):
        entry = entry[0]
    if hasattr(entry, "ufl_shape"):
        raise InputError(
            "A history takes arrays, such as u.x.array - u0.x.array, and no Function or UFL "
            "expression. For a Caputo derivative in a form, use Dt and Stepper."
        )
    array = np.asarray(values)
    if array.dtype.kind in "biufO":  # a frame of pandas' nullable numbers gives objects
        with suppress(TypeError, ValueError):
            return array.astype(float, copy=False)
    raise InputError(f"A history takes real numbers, not {array.dtype}.")


class History:
    """The memory of the discrete Caputo derivative `sum_{j=0}^{n-1} w_j (u_{n-j} - u_0)`.

    `leading` is `w_0`. The derivative at a step is `leading * (u_n - u_0) + past`, where `past`
    comes from `start` for the first step, and from the last `push` for each later one.

    Args:
        alpha: the order, in (0, 1].
        step, steps: the length of a step, and their number.
        scheme: "euler" or "bdf2", whose convolution weights are the `w_j`.
        kind: "direct" keeps every step. "compressed" keeps the newest few and O(log steps) sums
            of the rest; "auto" takes that above 200 steps.
        other_orders: pairs `(order, weight)` of derivatives to add to the one of order `alpha`.

    >>> history = History(alpha=0.5, step=1.0, steps=3)
    >>> history.leading, float(history.push(2.0)), float(history.push(4.0))
    (1.0, -1.0, -2.25)
    """

    def __init__(
        self,
        alpha: float,
        step: float,
        steps: int,
        *,
        scheme: SchemeName = "euler",
        kind: HistoryKind = "auto",
        other_orders: Iterable[tuple[float, ...]] = (),
    ) -> None:
        orders = with_alpha(alpha, other_orders)
        for order, *_ in orders:
            if not 0 < order <= 1:
                raise InputError(f"alpha must satisfy 0 < alpha <= 1, not {order}.")
        if not (0 < step < np.inf and steps >= 1):
            raise InputError(f"step and steps must be positive, not {step} and {steps}.")
        self.kind = history_kind(kind, steps)
        self._steps = steps
        self._count = 0
        direct = self.kind == "direct"
        count = (steps if direct else EXACT_LAGS) + 2 * _BLOCK
        self._weights = weights_of_sum(orders, step, count, scheme)
        self.leading = float(self._weights[0])
        self._start_correction = start_correction(scheme)
        self._near = self._weights[_BLOCK:0:-1].copy()
        # The rows of the store are the exponential sums, `_old` whole steps, and this block's.
        self._sums = 0
        self._old = 0
        self._rows = steps
        if not direct:
            rates, factors = exponentials_of_sum(orders, step, steps, scheme)
            self._sums = rates.size
            self._old = EXACT_LAGS
            self._rows = rates.size + EXACT_LAGS + _BLOCK
            lags = np.arange(_BLOCK)
            self._decay = np.exp(-_BLOCK * rates)[:, None]
            self._absorb = np.exp(-np.outer(rates, lags[::-1]))
            from_sums = factors * np.exp(-np.outer(EXACT_LAGS + 1 + lags, rates))
            self._to_next_block = np.hstack([from_sums, self._toeplitz(EXACT_LAGS)])

    def start(self, derivative: ArrayLike) -> np.ndarray:
        """The past for the first step of `d_t^alpha u = f`, given `f` at t = 0.

        A solution starts like t^alpha, and "bdf2" is of second order only with this correction.
        For "euler" it is zero.
        """
        return -self._start_correction * _real_array(derivative)

    def push(self, increment: ArrayLike) -> np.ndarray:
        """Take `u_n - u_0`, of any shape, and return the weighted past for step `n + 1`."""
        increment = _real_array(increment)
        if self._count == 0:
            self._shape = increment.shape
            self._store = np.zeros((self._rows, increment.size))
            self._far = np.zeros((_BLOCK, increment.size))
        elif increment.shape != self._shape:
            raise InputError(f"Increments had shape {self._shape}; this has {increment.shape}.")
        if self._count == self._steps:
            raise InputError(f"This history was made for {counted(self._steps, 'step')}.")
        first = self._sums + self._old
        held = self._count % _BLOCK + 1
        self._store[first + held - 1] = increment.reshape(-1)
        self._count += 1
        if held == _BLOCK:
            self._close_block()
            return self._far[0].reshape(self._shape).copy()
        past = self._near[-held:] @ self._store[first : first + held]
        past += self._far[held]
        return past.reshape(self._shape)

    def state(self) -> dict[str, np.ndarray]:
        """All that a compressed history of vectors has taken in, for a checkpoint."""
        if self._count == 0:
            return {}
        return {"count": np.array(self._count), "store": self._store, "far": self._far}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Continue from the `state` of a history that was made with the same arguments."""
        if "count" in state:
            self._count = int(state["count"])
            self._store = state["store"]
            self._far = state["far"]
            self._shape = self._store.shape[1:]

    def _toeplitz(self, old: int) -> np.ndarray:
        """The weights of `old` consecutive steps in each step of the block after them."""
        return self._weights[np.add.outer(np.arange(_BLOCK), np.arange(old, 0, -1))]

    def _close_block(self) -> None:
        """Sum all the steps so far into `_far`, which has a row for each step of the next block."""
        if self.kind == "direct":
            self._old += _BLOCK
            np.matmul(self._toeplitz(self._old), self._store[: self._old], out=self._far)
            return
        for start in range(0, self._store.shape[1], COLUMNS):
            columns = slice(start, start + COLUMNS)
            sums = self._store[: self._sums, columns]
            whole = self._store[self._sums :, columns]
            sums *= self._decay
            sums += self._absorb @ whole[:_BLOCK]
            whole[:EXACT_LAGS] = whole[_BLOCK:]
            np.matmul(
                self._to_next_block, self._store[:-_BLOCK, columns], out=self._far[:, columns]
            )


def caputo_derivative(
    values: ArrayLike,
    alpha: float,
    step: float,
    *,
    scheme: SchemeName = "euler",
    other_orders: Iterable[tuple[float, ...]] = (),
) -> np.ndarray:
    """The discrete Caputo derivative of evenly spaced `values`, along their first axis.

    The first value is at t = 0, and the result has a row for each of the others.
    `alpha`, `step`, `scheme` and `other_orders` are as for `History`.

    >>> caputo_derivative([0.0, 1.0, 4.0], alpha=1, step=0.5).tolist()
    [2.0, 6.0]
    """
    values = _real_array(values)
    if values.ndim == 0 or len(values) < 2:
        raise InputError("A derivative needs at least two values.")
    history = History(alpha, step, len(values) - 1, scheme=scheme, other_orders=other_orders)
    increments = values[1:] - values[0]
    derivative = history.leading * increments
    for n in range(len(increments) - 1):
        derivative[n + 1] += history.push(increments[n])
    return derivative
