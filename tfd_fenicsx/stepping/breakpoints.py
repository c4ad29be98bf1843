"""Breakpoints: adaptive steps land on each jump or corner of the data, and on each output."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..expressions.discontinuities import SAME_TIME, Events, merged_jumps
from .esdirk import ESDIRK4, SDIRK4, Integrator, TrialStep

# Unless asked for, nothing is reported sooner than this share of the run after t = 0 or a jump.
FINEST = 1e-8
# Smooth data is taken to change no quicker than this, which takes a million steps to follow.
_QUICKEST = 1e-5
# A table's row is passed over if that changes the table by less than this share of the tolerance.
_CORNER_SHARE = 0.3


class Segment(NamedTuple):
    """The time between two breaks. Its data is taken from `first`, just after `start`, to `stop`.

    Attributes:
        starts_at_jump: whether it starts at t = 0 or at a jump, rather than at a corner.
        asked: the places in `Schedule.asked` of the times in it.
    """

    start: float
    first: float
    stop: float
    starts_at_jump: bool
    asked: range


@dataclass(frozen=True, eq=False)
class Schedule:
    """The breakpoints and the output times of a run.

    `breaks` has a row for t = 0 and for each jump or corner: its last time before, and its first
    time after. `asked` holds the sorted times at which a result is wanted; of those that only
    rounding parts, the first.
    """

    end: float
    breaks: np.ndarray
    starts_at_jump: np.ndarray
    asked: np.ndarray

    @classmethod
    def of(
        cls, end: float, inputs: Iterable[Events], asked: np.ndarray, tolerance: float
    ) -> "Schedule":
        jumps = [np.array([[0, np.finfo(float).tiny]])]
        corners = [np.empty(0)]
        for events in inputs:
            jumps.append(events.jumps)
            bends = np.r_[events.needed_corners(_CORNER_SHARE * tolerance), events.pulse_points]
            corners.append(bends[bends > events.times[0]])
        sudden = np.concatenate(jumps)
        gentle = np.concatenate(corners)
        breaks = merged_jumps(np.r_[sudden, np.c_[gentle, gentle]])
        starts_at_jump = np.zeros(len(breaks), dtype=bool)
        starts_at_jump[np.searchsorted(breaks[:, 0], sudden[:, 0], side="right") - 1] = True
        asked = np.unique(asked)
        asked = asked[np.diff(asked, prepend=-1) > SAME_TIME * asked]
        # A jump at the very end still bounds the last segment's data.
        last = breaks[:, 1] >= end * (1 - SAME_TIME)
        return cls(breaks[last, 0].min(initial=end), breaks[~last], starts_at_jump[~last], asked)

    def segments(self) -> Iterator[Segment]:
        """A time that only rounding parts from a jump counts as just before it."""
        limits = np.r_[0, self.breaks[1:, 1] * (1 + SAME_TIME), np.inf]
        places = np.ravel(np.searchsorted(self.asked, limits, side="right")).tolist()
        stops = [*self.breaks[1:, 0].tolist(), self.end]
        for index, (start, first) in enumerate(self.breaks.tolist()):
            asked = range(places[index], places[index + 1])
            yield Segment(start, first, stops[index], bool(self.starts_at_jump[index]), asked)

    def offsets(self, segment: Segment) -> np.ndarray:
        """The times asked for in a segment, from its start."""
        times = self.asked[segment.asked.start : segment.asked.stop]
        at_stop = times >= segment.stop * (1 - SAME_TIME)
        return np.where(at_stop, segment.stop, times) - segment.start

    def places(self, times: np.ndarray) -> np.ndarray:
        """The indices in `asked` of times that were asked for."""
        return np.searchsorted(self.asked, times, side="right") - 1

    @property
    def _waits(self) -> np.ndarray:
        """The time from each break to the next time asked for."""
        following = np.searchsorted(self.asked, self.breaks[:, 1] * (1 + SAME_TIME), side="right")
        return np.r_[self.asked, np.inf][following] - self.breaks[:, 0]

    @property
    def finest(self) -> float:
        """The shortest time from a break to the next one, or to a result."""
        gaps = np.diff(self.breaks[:, 0], append=self.end)
        return float(min(gaps.min(), self._waits.min(), FINEST * self.end))

    def shortest_wait(self, listed: bool) -> float:
        """The quickest time scale that shows in the results: with `listed`, in those asked for."""
        return float(
            min(
                self._waits[self.starts_at_jump].min(), (_QUICKEST if listed else FINEST) * self.end
            )
        )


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


class SegmentCursor:
    """The steps across one segment. Times count from its start, so they may be very short.

    `listed`: whether results are wanted only at the times asked for. `needs_time_derivative` is the
    model's, and `size` that of the steps so far.

    Attributes:
        now: where the coarse run is.
        reach: the first time that it must land on.
        quiet: until then nothing is reported, and the runs are not compared.
    """

    def __init__(
        self,
        segment: Segment,
        schedule: Schedule,
        listed: bool,
        needs_time_derivative: bool,
        size: float,
    ) -> None:
        self.segment = segment
        self.length = segment.stop - segment.start
        self.now = 0.0
        self._taken = 0
        self._needs_time_derivative = needs_time_derivative
        self._asked = schedule.offsets(segment)
        self.reach = float(self._asked[0]) if self._asked.size else self.length
        self.quiet = self.reach
        if not listed:
            wait = FINEST * schedule.end if segment.starts_at_jump else size * needs_time_derivative
            self.quiet = min(self.reach, wait)
        self.first_guess = self.quiet * (_FIRST_GUESS if listed else 1)
        self._longest_first = _LAYER * self.reach if segment.starts_at_jump else np.inf
        if needs_time_derivative:
            self._longest_first = self.quiet * (
                _FLUX_JUMP if segment.starts_at_jump else _FLUX_CORNER
            )

    @property
    def opening(self) -> bool:
        return self.segment.starts_at_jump and self.now == 0

    @property
    def past_spike(self) -> bool:
        """Whether the embedded method is past the false spike that it sees at a break."""
        return self._needs_time_derivative and self._taken > self.segment.starts_at_jump

    @property
    def decay_time(self) -> float:
        """How long an error that is made now has to fade, at the least."""
        return _LAYER * self.quiet - self.now

    def move(self, target: float) -> None:
        self.now = target
        self._taken += 1

    def target(self, size: float) -> float:
        """The time at which a step of about `size` should end."""
        if self.now == 0 and self._longest_first < np.inf:
            return min(size, self._longest_first)
        if self._needs_time_derivative and 0 < self.now < self.quiet:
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
        for start, stop in itertools.pairwise(cuts):
            if stop - start > _HALF * (target - self.now):
                yield from itertools.pairwise((start, (start + stop) / 2, stop))
            else:
                yield start, stop

    def attempt(self, run: Integrator, start: float, stop: float) -> TrialStep:
        segment = self.segment
        tableau = SDIRK4 if segment.starts_at_jump and start == 0 else ESDIRK4
        times = segment.start + (start + (stop - start) * tableau.nodes)
        return run.attempt(tableau, stop - start, times.clip(segment.first, segment.stop))

    def rest(self) -> Segment:
        """What is left, as a segment that opens now."""
        start = self.segment.start + self.now
        asked = self.segment.asked
        left = asked[self.between(0, self.now).stop :]
        return Segment(start, max(start, self.segment.first), self.segment.stop, True, left)
