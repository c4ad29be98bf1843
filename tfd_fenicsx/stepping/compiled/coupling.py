"""The terms that couple the modes of a small model, and Newton's method for a step with them.

    N(t, x) = sum_q c_q(t) A_q x + E f(t, P x)

has a row for each entry of a state, and then one for each sensor. A step solves
`(shift M + K) x = load + N(t, x)`, with diagonal M and K. A Newton step that makes the residual
grow is halved. The work is in `recurrence.c`, which calls back for f alone.

The first step of `bdf2` solves for `x = u_1 + share u_0` (see `convolution`). It takes
`N(u_1) + share N(u_0)` as `(1 + share) N(x / (1 + share))`, at the time that is weighted alike.
"""

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int, c_ssize_t, c_void_p

import numpy as np

from .kernel import addresses, contiguous, kernel

_CALLBACK = ctypes.CFUNCTYPE(c_int, c_double)

# Writes f at a time into its last argument, from u. Both have the shape (2, points).
type Source = Callable[[float, np.ndarray, np.ndarray], None]


class _Structure(ctypes.Structure):
    _fields_ = (
        *((name, c_ssize_t) for name in ("size", "modes", "sensors", "terms", "points")),
        ("last_step", c_double),
        *((name, c_void_p) for name in ("rates", "operators", "effects", "probes")),
        *((name, c_void_p) for name in ("u", "f", "slope", "matrix")),
        ("source", _CALLBACK),
    )


class Coupling:
    """N, from the `operators` A of shape (terms, rows, size), the `effects` E and the `probes` P.

    Args:
        rates: the diagonal of K for the modes. The rest of a state is prescribed.
        last_step: Newton's method ends with a relative step below this, and so an error of about
            its square.
    """

    def __init__(
        self,
        rates: np.ndarray,
        operators: np.ndarray,
        effects: np.ndarray,
        probes: np.ndarray,
        source: Source,
        last_step: float,
    ) -> None:
        (self.terms, rows, size) = operators.shape
        points = len(probes)
        self.sensors = rows - size
        self._raised: list[BaseException] = []
        self.u, f = np.zeros((2, 2, points))
        self._slope = np.empty((rows, size))
        given = map(contiguous, (rates, operators, effects, probes))
        self._arrays = (*given, self.u, f, self._slope, np.empty((rates.size, rates.size)))
        self._structure = _Structure(
            *(size, rates.size, self.sensors, self.terms, points, last_step),
            *addresses(*self._arrays),
            _callback(source, self.u, f, self._raised),
        )
        self.address = ctypes.addressof(self._structure)

    def raise_from_source(self) -> None:
        """Raise what f raised inside the compiled code, if it did."""
        if self._raised:
            raise self._raised.pop()

    def slope(self, time: float, factors: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The derivative of N by the state, of shape (rows, size), until the next call."""
        arrays = contiguous(factors), contiguous(state), np.empty(len(self._slope))
        kernel().linearise(self.address, time, *addresses(*arrays))
        self.raise_from_source()
        return self._slope

    def solve(
        self, time: float, factors: np.ndarray, shift: float, load: np.ndarray, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state of one step, and N's part of the readings.

        With no solution, or one that the source outgrows, it raises FloatingPointError.
        """
        arrays = contiguous(factors), contiguous(load), guess.copy(), np.empty(self.sensors)
        first, *others = addresses(*arrays)
        if kernel().newton(self.address, time, first, shift, *others):
            self.raise_from_source()
            raise FloatingPointError
        return arrays[2:]


def _callback(source: Source, u: np.ndarray, f: np.ndarray, raised: list[BaseException]) -> object:
    """`source` for C, through which no exception can pass."""

    def call(time: float) -> int:
        try:
            source(time, u, f)
        except BaseException as error:
            raised.append(error)
            return 1
        return 0

    return _CALLBACK(call)
