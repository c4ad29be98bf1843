"""The terms that couple the modes of a small model, and Newton's method for a step with them.

    N(t, x) = sum_q c_q(t) A_q x + E f(t, P x)

has a row for each entry of a state, and then one for each sensor. A step solves
`(shift M + K) x = load + N(t, x)`, with diagonal M and K. A Newton step that makes the residual
grow is halved. The work is in `recurrence.c`, which calls back for f alone.

The first step of `bdf2` solves for `x = u_1 + share u_0` (see `convolution`). It takes
`N(u_1) + share N(u_0)` as `(1 + share) N(x / (1 + share))`, at the time that is weighted alike.
"""

from collections.abc import Callable

import numpy as np

from .kernel import contiguous, kernel

# Writes f at a time into its last argument, from u. Both have the shape (2, points).
type Source = Callable[[float, np.ndarray, np.ndarray], None]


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
        arrays = {
            "rates": contiguous(rates),
            "operators": contiguous(operators),
            "effects": contiguous(effects),
            "probes": contiguous(probes),
            "u": self.u,
            "f": f,
            "slope": self._slope,
            "matrix": np.empty((rates.size, rates.size)),
        }
        self._fields = {name: kernel().pointer(array) for name, array in arrays.items()}
        self._fields["source"] = _callback(source, self.u, f, self._raised)
        self._fields.update(size=size, modes=rates.size, sensors=self.sensors, terms=self.terms)
        self._fields.update(points=points, last_step=last_step)
        self.structure = kernel().ffi.new("Coupling *", self._fields)

    def raise_from_source(self) -> None:
        """Raise what f raised inside the compiled code, if it did."""
        if self._raised:
            raise self._raised.pop()

    def slope(self, time: float, factors: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The derivative of N by the state, of shape (rows, size), until the next call."""
        arrays = contiguous(factors), contiguous(state), np.empty(len(self._slope))
        kernel().lib.linearise(self.structure, time, *map(kernel().pointer, arrays))
        self.raise_from_source()
        return self._slope

    def solve(
        self, time: float, factors: np.ndarray, shift: float, load: np.ndarray, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state of one step, and N's part of the readings.

        With no solution, or one that the source outgrows, it raises FloatingPointError.
        """
        arrays = contiguous(factors), contiguous(load), guess.copy(), np.empty(self.sensors)
        first, *others = map(kernel().pointer, arrays)
        if kernel().lib.newton(self.structure, time, first, shift, *others):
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

    return kernel().ffi.callback("int(double)", call)
