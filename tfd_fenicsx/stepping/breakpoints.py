"""Breakpoints: adaptive steps land on each jump or corner of the data, and on each output."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..expressions.discontinuities import SAME_TIME, Events, merged_jumps
from .esdirk import ESDIRK4, SDIRK4, ButcherTableau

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

    def step(self, start: float, stop: float) -> tuple[ButcherTableau, float, np.ndarray]:
        """The tableau, size and stage times of a step. Its ends count from the segment's start."""
        tableau = SDIRK4 if self.starts_at_jump and start == 0 else ESDIRK4
        times = self.start + (start + (stop - start) * tableau.nodes)
        return tableau, stop - start, times.clip(self.first, self.stop)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The breakpoints and the output times of a run.

    `breaks` has a row for t = 0 and for each jump or corner: its last time before, and its first
    time after. `asked` holds the sorted times at which a result is wanted. Of times that differ
    only by rounding, it has the first.
    """

    end: float
    breaks: np.ndarray
    starts_at_jump: np.ndarray
    asked: np.ndarray

    @classmethod
    def of(
        cls, end: float, inputs: Iterable[Events], asked: np.ndarray, tolerance: float
    ) -> "Schedule":
        """The schedule for the events of all `inputs`, without corners below the `tolerance`."""
        jumps = [np.array([[0, np.finfo(float).tiny]])]
        corners = [np.empty(0)]
        for events in inputs:
            jumps.append(events.jumps)
            bends = np.r_[events.needed_corners(_CORNER_SHARE * tolerance), events.pulse_points]
            corners.append(bends[bends > events.times[0]])
        all_jumps = np.concatenate(jumps)
        all_corners = np.concatenate(corners)
        breaks = merged_jumps(np.r_[all_jumps, np.c_[all_corners, all_corners]])
        starts_at_jump = np.zeros(len(breaks), dtype=bool)
        starts_at_jump[np.searchsorted(breaks[:, 0], all_jumps[:, 0], side="right") - 1] = True
        asked = np.unique(asked)
        asked = asked[np.diff(asked, prepend=-1) > SAME_TIME * asked]
        # A jump at the very end still bounds the last segment's data.
        last = breaks[:, 1] >= end * (1 - SAME_TIME)
        return cls(breaks[last, 0].min(initial=end), breaks[~last], starts_at_jump[~last], asked)

    def segments(self) -> Iterator[Segment]:
        """The segments in turn. A time within rounding of a jump counts as just before it."""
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
        longest = (_QUICKEST if listed else FINEST) * self.end
        return float(self._waits[self.starts_at_jump].min(initial=longest))
