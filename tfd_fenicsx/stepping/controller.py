"""Where the next adaptive step ends.

`Controller` proposes its size from the error of the last one. `SegmentCursor` adjusts that, so that
the steps land on the breakpoints and on the output times.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

from .breakpoints import FINEST, Schedule, Segment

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
