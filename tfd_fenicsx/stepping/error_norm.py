"""Measure errors as the tolerance means them: relative to the largest value.

The quantities are the field, by its norm in M, and then each sensor by itself. An offset, such as
that of a temperature in kelvins, does not count: see `without_offsets`.
"""

import numpy as np

from .esdirk import PotentialFunction, TrialStep
from .interface import Accuracy, Dynamics, Forcing, reservoirs_in, summed

# The first guess at the largest values takes the data at this many times.
_PROBES = 24
# It takes a nonlinear source at u_0, which may overstate the solution greatly.
_NONLINEAR_DOUBT = 1e-3
# Linear solves of some accuracy leave about this many times as much noise in a state. Newton's
# method leaves the second number, where a source is as steep as sqrt(u) is at zero.
_NOISE = 10
_NONLINEAR_NOISE = 1000
# A scale is at most this many times a quantity's variation. But rounding keeps the error above the
# second number times its size.
_VARIATIONS = 10
_FINEST = 1e-9
_TINY = 1e-300


def without_offsets(sizes: np.ndarray, variations: np.ndarray, tolerance: float) -> np.ndarray:
    """The scales of quantities, from their largest `sizes` and largest changes since t = 0."""
    least = min(_FINEST / tolerance, 1) * sizes
    return np.clip(_VARIATIONS * variations, least, sizes)


class ErrorNorm:
    """Knows how large each quantity gets, and how much of a reading is only the solver's noise.

    A run from zero cannot wait to learn its largest values. So `scales` starts from the Laplace
    transform `s u(s)` at `s = 1/end`: a mean of u over time, which takes one solve. `edges` are
    the breaks and the end, and `shift` is the derivative's symbol at 1/end.
    """

    def __init__(
        self,
        model: Dynamics,
        accuracy: Accuracy,
        potential: PotentialFunction,
        edges: np.ndarray,
        shift: float,
    ) -> None:
        self._model = model
        self._accuracy = accuracy
        self._zero = np.zeros(model.initial.size)
        # A flux at t = 0 may be a spike of the mesh's making.
        readings = model.initial_readings * (not model.needs_time_derivative)
        self._start = self._sizes(model.initial, readings)
        self._mean, forcing = self._mean_sizes(potential, edges, shift)
        self.scales = np.maximum(self._start, self._mean)
        self._sensitivity = self._noise_readings(forcing)

    def restart(self) -> None:
        """Begin a pass, with no comparisons but with the scales so far."""
        self._reported = self._start
        self._variations = 0 * self._start
        self._errors: list[np.ndarray] = []
        self._compared: list[np.ndarray] = []

    def _mean_sizes(
        self, potential: PotentialFunction, edges: np.ndarray, shift: float
    ) -> tuple[np.ndarray, Forcing]:
        """The sizes of the mean over time, and the forcing near the end."""
        model = self._model
        start = model.initial
        end = edges[-1]
        some = edges[np.linspace(0, edges.size - 1, _PROBES // 2).round().astype(int)]
        edges = np.union1d(some, np.linspace(0, end, _PROBES // 2))
        times = (edges[:-1] + edges[1:]) / 2
        shares = -np.diff(np.exp(-edges / end))
        force = model.forcing_function(times)
        load = model.mass(shift * start)
        rho = max(float(shares @ potential(times) / shares.sum()), 0.0)
        stored = model.volumes * reservoirs_in(model, start) / (end * shares.sum())
        for index, share in enumerate(shares):
            forcing = force(index, start).at(rho).with_storage(1 / end, stored)
            load = load + share * forcing.load
        mean = forcing.solve(shift + rho, load, self._zero, _NONLINEAR_DOUBT)
        derivative = (shift + rho) * mean - shift * start if model.needs_time_derivative else None
        sizes = self._sizes(mean, forcing.read(mean, derivative))
        return sizes * (_NONLINEAR_DOUBT if model.nonlinear else 1), forcing

    def _noise_readings(self, forcing: Forcing) -> np.ndarray:
        """What each sensor reads of noise of unit norm, in the state and in the time derivative."""
        model = self._model
        largest = np.zeros((2, self._start.size))
        for noise in np.random.default_rng(model.comm.rank).normal(size=(2, self._zero.size)):
            noise *= model.mass(noise) != 0
            of_state = self._response(forcing, noise, self._zero)
            of_derivative = self._response(forcing, self._zero, noise)
            norm = self._sizes(noise, np.empty(0))[0] + _TINY
            largest[:, 1:] = np.maximum(largest[:, 1:], np.abs([of_state, of_derivative]) / norm)
        return largest

    def _response(self, forcing: Forcing, state: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        """The linear part of the readings."""
        if not self._model.needs_time_derivative:
            return forcing.read(state, None) - forcing.read(self._zero, None)
        return forcing.read(state, derivative) - forcing.read(self._zero, self._zero)

    def _sizes(self, state: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The norm of a state in M, and then the size of each reading."""
        square = summed(self._model.comm, state @ self._model.mass(state))
        return np.concatenate([[np.sqrt(abs(square))], abs(readings)])

    def _above_noise(self, errors: np.ndarray, sizes: np.ndarray, shift: float) -> np.ndarray:
        """The errors less the solver's noise, without which a zero reading meets no tolerance."""
        noise = np.array([self._accuracy(0), shift * self._accuracy(shift)]) @ self._sensitivity
        noise *= _NONLINEAR_NOISE if self._model.nonlinear else _NOISE
        return np.maximum(errors - max(sizes[0], self.scales[0]) * noise, 0)

    def relative(self, trial: TrialStep, error: np.ndarray, with_derivative: bool) -> float:
        """The size of one step's `error`. A flux has an error in the time derivative too."""
        shift = trial.shift if with_derivative else 0.0
        time_derivative = shift * error - trial.residual if with_derivative else self._zero
        sizes = self._sizes(trial.state, trial.readings)
        errors = self._sizes(error, self._response(trial.forcing, error, time_derivative))
        errors = self._above_noise(errors, sizes, shift)
        return float((errors / (np.maximum(self.scales, sizes) + _TINY)).max())

    def compare(self, coarse: TrialStep, fine: TrialStep, reported: bool) -> None:
        """Note how two runs differ at one time. Only `reported` values count as the largest."""
        sizes = self._sizes(fine.state, fine.readings)
        errors = self._sizes(coarse.state - fine.state, coarse.readings - fine.readings)
        self._errors.append(self._above_noise(errors, sizes, fine.shift))
        self._compared.append(sizes)
        model = self._model
        changes = self._sizes(fine.state - model.initial, fine.readings - model.initial_readings)
        self._variations = np.maximum(self._variations, changes)
        if reported:
            self._reported = np.maximum(self._reported, sizes)
            self.scales = np.maximum(self.scales, sizes)

    def conclude(self, tolerance: float) -> float:
        """The largest relative difference between the runs. The scales become what they showed."""
        largest = np.max([self._start, *self._compared], axis=0)
        self.scales = np.maximum(self._reported, np.minimum(self._mean, largest))
        if not self._errors:
            return 0.0
        sizes = np.maximum(self.scales, self._compared)
        scales = without_offsets(sizes, self._variations, tolerance)
        return float((self._errors / (scales + _TINY)).max())
