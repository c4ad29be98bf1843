"""The error of adaptive steps, and the choice of the next step.

`ErrorNorm` measures errors as the tolerance means them: relative to the largest value. The
quantities are the field, by its norm in M, and then each sensor by itself. An offset, such as that
of a temperature in kelvins, does not count: see `without_offsets`.

`Controller` proposes a step's size from the error of the last one. `SegmentCursor` adjusts that,
so that the steps land on the breakpoints and on the output times.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .breakpoints import FINEST, Schedule, Segment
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
    """The `scales` of the quantities, and how much of a reading is only the solver's noise.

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
        """The largest relative difference between the runs. It sets the scales from their sizes."""
        largest = np.max([self._start, *self._compared], axis=0)
        self.scales = np.maximum(self._reported, np.minimum(self._mean, largest))
        if not self._errors:
            return 0.0
        sizes = np.maximum(self.scales, self._compared)
        scales = without_offsets(sizes, self._variations, tolerance)
        return float((self._errors / (scales + _TINY)).max())


# The embedded method's error in one step goes like this power of the step.
_ORDER = 4
_SAFETY = 0.9
_MOST_GROWTH = 6
# A step that could grow by less than this is held, with its weights and its matrix.
_HELD = 1.15
# A rejected step shrinks by a factor between these.
_SHRINK = 1e-3, 0.8
# In the layer after a jump the error goes like (step / age)^4, so steps may grow with the age. This
# power of it is short of 1, because the layer ends.
_AGEING = 0.75
# A step across a jump gains only the power alpha by shrinking. None is taken to gain less.
_LEAST_ORDER = 0.2

# An opening step ends within this share of the time to the first result, so that its error fades.
_LAYER = 0.25
_FIRST_GUESS = 0.004
# The flux through a boundary holds the derivative of the boundary's value, which no first step
# after a jump or a corner gets right. So that step is within these shares of the time to the first
# result.
_FLUX_JUMP = 1e-3
_FLUX_CORNER = 1e-2
# Until that result, a step is at most this many times the time since the break.
_FLUX_GROWTH = 2
# A step may stretch by this factor to land. A fine step is at most this share of a coarse one.
_STRETCH = 1.1
_HALF = 0.6


class Controller:
    """A step size controller. Errors are in units of a step's allowance; `size` is next."""

    def __init__(self, longest: float) -> None:
        self.size = longest
        self._longest = longest
        self._rejected: tuple[float, float] | None = None
        self._opening = math.inf

    def open(self, guess: float) -> None:
        """Begin after a jump, with the step that suited the last jump, or else with `guess`."""
        self.size = min(self._opening if self._opening < math.inf else guess, self._longest)

    def reject(self, size: float, error: float) -> None:
        """Shrink by the order that the last two failures show: near a singularity it is low."""
        order: float = _ORDER
        if self._rejected is not None and 0 < error < math.inf and self._rejected[1] < math.inf:
            order = math.log(self._rejected[1] / error) / math.log(self._rejected[0] / size)
            order = min(max(order, _LEAST_ORDER), _ORDER)
        factor = _SAFETY ** (_ORDER / order) * error ** (-1 / order) if error < math.inf else 0.25
        self.size = size * min(max(factor, _SHRINK[0]), _SHRINK[1])
        self._rejected = size, error

    def accept(self, size: float, error: float, age: float) -> None:
        """Grow the step after a success. `age` is the time from the last jump to its start."""
        factor = _SAFETY * max(error, 1e-12) ** (-1 / _ORDER)
        if age == 0:
            self._opening = size * min(factor, _MOST_GROWTH)
        elif self._rejected is None:
            factor *= (1 + size / (age + size / 2)) ** _AGEING
        else:
            factor = min(factor, 1)
        proposal = size * (1 if 1 < factor < _HELD else min(factor, _MOST_GROWTH))
        if factor > _MOST_GROWTH:  # a step that was cut short to land is no reason to slow down
            proposal = max(proposal, self.size)
        self.size = min(proposal, self._longest)
        self._rejected = None


class SegmentCursor:
    """The steps across one segment. Times count from its start, so they may be very short.

    With `listed`, results are wanted only at the times asked for. With `reads_flux`, a sensor
    needs the time derivative. `size` is that of the steps so far.

    Attributes:
        now: where the coarse run is.
        reach: the first time that it must land on.
        quiet: until then nothing is reported, and the runs are not compared.
    """

    def __init__(
        self, segment: Segment, schedule: Schedule, listed: bool, reads_flux: bool, size: float
    ) -> None:
        self.segment = segment
        self.length = segment.stop - segment.start
        self.now = 0.0
        self._taken = 0
        self._reads_flux = reads_flux
        self._asked = schedule.offsets(segment)
        self.reach = float(self._asked[0]) if self._asked.size else self.length
        self.quiet = self.reach
        if not listed:
            wait = FINEST * schedule.end if segment.starts_at_jump else size * reads_flux
            self.quiet = min(self.reach, wait)
        self.first_guess = self.quiet * (_FIRST_GUESS if listed else 1)
        self._longest_first = _LAYER * self.reach if segment.starts_at_jump else math.inf
        if reads_flux:
            share = _FLUX_JUMP if segment.starts_at_jump else _FLUX_CORNER
            self._longest_first = share * self.quiet

    @property
    def opening(self) -> bool:
        return self.segment.starts_at_jump and self.now == 0

    @property
    def past_spike(self) -> bool:
        """Whether the embedded method is past the false spike that it sees at a break."""
        return self._reads_flux and self._taken > self.segment.starts_at_jump

    @property
    def decay_time(self) -> float:
        """How long an error that is made now has to fade, at the least."""
        return _LAYER * self.quiet - self.now

    def move(self, target: float) -> None:
        self.now = target
        self._taken += 1

    def target(self, size: float) -> float:
        """The time at which a step of about `size` should end."""
        if self.now == 0 and self._longest_first < math.inf:
            return min(size, self._longest_first)
        if self._reads_flux and 0 < self.now < self.quiet:
            size = min(size, _FLUX_GROWTH * self.now)
        limit = self.reach if self.now < self.reach else self.length
        if self.now + _STRETCH * size >= limit:
            return limit
        size = min(size, (limit - self.now) / 2)
        near = self.between(self.now + size / 2, self.now + _STRETCH * size)
        return float(self._asked[near[-1]]) if near else self.now + size

    def between(self, start: float, stop: float) -> range:
        """The places in this segment of the times asked for after `start`, up to `stop`."""
        return range(*self._asked.searchsorted((start, stop), side="right"))

    def pieces(self, target: float) -> Iterator[tuple[float, float]]:
        """The fine steps from now to `target`."""
        inside = self.between(self.now, target)
        cuts = sorted({self.now, *self._asked[inside.start : inside.stop].tolist(), target})
        for start, stop in pairwise(cuts):
            if stop - start > _HALF * (target - self.now):
                yield from pairwise((start, (start + stop) / 2, stop))
            else:
                yield start, stop

    def rest(self) -> Segment:
        """What is left, as a segment that opens now."""
        start = self.segment.start + self.now
        left = self.segment.asked[self.between(0, self.now).stop :]
        return Segment(start, max(start, self.segment.first), self.segment.stop, True, left)
