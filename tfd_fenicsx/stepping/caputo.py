"""The discrete Caputo derivative of a vector, for any order in (0, 2), and its transpose.

It acts on `w = u - u(0) - t u'(0)`, whose last term is there only above order 1. At step n it is
`leading w_n + past`: a lower triangular matrix over the steps, which is a product of stages.

    scheme        alpha <= 1          alpha > 1
    euler, bdf2   C(alpha)            C(alpha - 1) C(1)
    l1            I(alpha) S          I(alpha - 1) S S

C is convolution quadrature. S takes the slope over each step. I is the fractional integral of
order 1 - alpha of a function that is constant on each step, by a sum of exponentials.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require_choice
from ..problem.derivative import Derivative
from .convolution import SCHEMES, start_correction
from .exponential_sum import exponential_sum
from .history import COLUMNS, History

# Two times are the same if they differ by less than this share of a step.
_SAME_TIME = 1e-6
# A memory holds for times this much longer than the run, and for steps this much shorter, so that
# a checkpoint can be continued on other times. That costs about a dozen vectors.
_MARGIN = 32
# The relative error of the sum of exponentials is a hundredth of this tolerance.
_TOLERANCE = 1e-8


class Scales(NamedTuple):
    """The shortest step and the longest duration for which a memory is accurate."""

    shortest: float
    longest: float


class TimeGrid:
    """Checked `times`, the `lengths` of the steps between them, and the `scheme` that takes them.

    `correction` is the share of the equation at the first time that is added to the first step.
    """

    def __init__(self, times: ArrayLike, scheme: str) -> None:
        require_choice("scheme", scheme, (*SCHEMES, "l1"))
        self.scheme = scheme
        self.times = _rising(times)
        self.steps = self.times.size - 1
        self.elapsed = self.times - self.times[0]
        self.lengths = _step_lengths(self.times)
        self.correction = start_correction(scheme)
        if scheme != "l1":
            self._make_uniform()
        self.scales = Scales(self.lengths.min() / _MARGIN, self.elapsed[-1] * _MARGIN)

    def _make_uniform(self) -> None:
        if not self.starts_with(np.linspace(self.times[0], self.times[-1], self.times.size)):
            raise InputError(
                f'The scheme "{self.scheme}" needs uniform times, but the steps range from '
                f'{self.lengths.min():.6g} to {self.lengths.max():.6g}. Use scheme="l1", which '
                "takes any times, or numpy.linspace."
            )
        self.lengths[:] = self.elapsed[-1] / self.steps

    def _slack(self) -> np.ndarray:
        """For each time, the distance within which another is the same."""
        return _SAME_TIME * np.r_[self.lengths[0], self.lengths] + 4 * np.spacing(abs(self.times))

    def starts_with(self, times: np.ndarray) -> bool:
        """Whether these are its first times."""
        count = times.size
        if count > self.times.size:
            return False
        return bool((abs(times - self.times[:count]) <= self._slack()[:count]).all())

    def index(self, time: float) -> int:
        """The number of the step that ends at `time`."""
        nearest = int(abs(self.times - time).argmin())
        if not abs(self.times[nearest] - time) <= self._slack()[nearest]:
            raise InputError(
                f"t = {time:.10g} is not among the times. The nearest is "
                f"{self.times[nearest]:.10g}."
            )
        return nearest


def _rising(given: Any) -> np.ndarray:
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or times.size < 2 or not np.isfinite(times).all():
        raise InputError(
            "times must be two or more finite numbers, the first of which is that of the initial "
            "value, such as numpy.linspace(0, 1, 101)."
        )
    falling = np.flatnonzero(np.diff(times) <= 0)
    if falling.size:
        n = falling[0]
        raise InputError(f"times must rise, but {times[n + 1]:.10g} follows {times[n]:.10g}.")
    return times


def _step_lengths(times: np.ndarray) -> np.ndarray:
    """The differences of `times`. Those within rounding are made equal, and share a matrix."""
    lengths = np.diff(times)
    rounding = 4 * np.spacing(np.maximum(abs(times[0]), abs(times[2:])))
    runs = np.r_[0, np.cumsum(abs(np.diff(lengths)) > rounding)]
    return (np.bincount(runs, lengths) / np.bincount(runs))[runs]


class _Convolution:
    """The stage C. Its matrix is Toeplitz, so its transpose is the same sum, taken backwards."""

    def __init__(self, history: History, size: int) -> None:
        self._history = history
        self._past = np.zeros(size)

    def terms(self, length: float) -> tuple[float, np.ndarray]:
        return self._history.leading, self._past

    def push(self, length: float, values: np.ndarray) -> None:
        self._past = self._history.push(values)

    def state(self) -> dict[str, np.ndarray]:
        return {"past": self._past, **self._history.state()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._past = state["past"]
        self._history.restore(state)


class _Weights(NamedTuple):
    """One step of `y = leading x + outputs . z`, which is followed by `z = decay z + inputs x`."""

    leading: float
    decay: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


def _slope(length: float) -> _Weights:
    """The stage S, whose one state is the last value."""
    return _Weights(1 / length, np.zeros(1), np.ones(1), np.array([-1 / length]))


def _integral(time_constants: np.ndarray, masses: np.ndarray, length: float) -> _Weights:
    """The stage I: `y = sum m_k z_k`, where `l_k z_k' + z_k = x` is solved exactly over a step."""
    decay = np.exp(-length / time_constants)
    gain = -np.expm1(-length / time_constants)
    return _Weights(masses @ gain, decay, gain, masses * decay)


class _Recurrence:
    """The stage S or I. Its transpose runs backwards, with the inputs and outputs exchanged."""

    def __init__(self, weights: Callable[[float], _Weights], size: int, transposed: bool) -> None:
        self._weights = weights
        self._transposed = transposed
        self._states = np.zeros((weights(1.0).decay.size, size))

    def terms(self, length: float) -> tuple[float, np.ndarray]:
        weights = self._weights(length)
        outputs = weights.inputs if self._transposed else weights.outputs
        return weights.leading, outputs @ self._states

    def push(self, length: float, values: np.ndarray) -> None:
        weights = self._weights(length)
        inputs = weights.outputs if self._transposed else weights.inputs
        for start in range(0, values.size, COLUMNS):
            columns = slice(start, start + COLUMNS)
            self._states[:, columns] *= weights.decay[:, None]
            self._states[:, columns] += np.outer(inputs, values[columns])

    def state(self) -> dict[str, np.ndarray]:
        return {"states": self._states}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._states = state["states"]


class Memory:
    """The derivative of order `alpha` of vectors with `size` entries, one step after another.

    It holds O(log steps) vectors. If `transposed`, it takes the steps from the last to the first.

    >>> grid = TimeGrid([0, 1, 4], "l1")
    >>> memory = Memory(0.5, grid, grid.scales, size=1)
    >>> memory.push(1, np.array([1.0]))
    >>> leading, past = memory.terms(2)
    >>> round(float((leading * 4 + past[0]) * np.sqrt(np.pi)), 8)  # of w = t, it is 2 sqrt(t)
    4.0
    """

    def __init__(
        self, alpha: float, grid: TimeGrid, scales: Scales, size: int, transposed: bool = False
    ) -> None:
        self._lengths = grid.lengths
        self._stages: list[_Convolution | _Recurrence] = []
        for order in [alpha] if alpha <= 1 else [1.0, alpha - 1]:
            if grid.scheme == "l1":
                self._stages.append(_Recurrence(_slope, size, transposed))
                if order < 1:
                    kernel = exponential_sum([Derivative(order, 1.0)], *scales, _TOLERANCE)
                    self._stages.append(_Recurrence(partial(_integral, *kernel), size, transposed))
            else:
                step = grid.lengths[0]
                steps = round(scales.longest / step)
                scheme: Any = grid.scheme
                history = History(order, step, steps, scheme=scheme, kind="compressed")
                self._stages.append(_Convolution(history, size))
        if transposed:
            self._stages.reverse()

    def terms(self, n: int) -> tuple[float, np.ndarray]:
        """`leading` and `past` for step `n`, once all the steps before it have been pushed."""
        leading, past = self._stages[0].terms(self._lengths[n - 1])
        for stage in self._stages[1:]:
            factor, summand = stage.terms(self._lengths[n - 1])
            leading = factor * leading
            past = factor * past + summand
        return leading, past

    def push(self, n: int, values: np.ndarray) -> None:
        """Take in the vector of step `n`."""
        length = self._lengths[n - 1]
        for stage in self._stages[:-1]:
            leading, past = stage.terms(length)
            stage.push(length, values)
            values = leading * values + past
        self._stages[-1].push(length, values)

    def state(self, name: str) -> dict[str, np.ndarray]:
        """All that it has taken in, under keys that start with `name`."""
        return {
            f"{name}.{number}.{key}": array
            for number, stage in enumerate(self._stages)
            for key, array in stage.state().items()
        }

    def restore(self, name: str, state: Mapping[str, np.ndarray]) -> None:
        """Continue from the `state` of a memory of the same order, scheme and scales."""
        for number, stage in enumerate(self._stages):
            prefix = f"{name}.{number}."
            keys = [key for key in state if key.startswith(prefix)]
            stage.restore({key.removeprefix(prefix): state[key] for key in keys})
