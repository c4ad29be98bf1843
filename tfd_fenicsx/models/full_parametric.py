"""The full model as a function of the fitted parameters, for where no reduced model serves.

It takes graded steps, and a cubic spline carries their results to the times asked for.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..errors import Interrupted
from ..expressions.coefficient import Coefficient
from ..expressions.discontinuities import events
from ..expressions.formula import Values
from ..problem.sensors import drifted
from ..runtime.parallel import Leader, on_root
from ..runtime.watch import tick
from ..stepping.breakpoints import Schedule, Segment
from ..stepping.graded import GradedSegment, runge_kutta_steps
from .build import ModelBuilder
from .reduction.error_estimate import ShiftRange

# Steps over a run without its layers. Their error is then about 1e-6 of a smooth solution.
_STEPS = 24
_GRADING = 0.12  # after a jump, each factor of e in the age takes this share of as many more
# The first time asked for lies this many layers after its jump, where the first step's error is
# gone.
_LAYERS = 16
_FEWEST_STEPS = 3  # in a segment, for its spline
# Steps land on the rows of a table that matter by this share. The fit refines them for the rest.
_CORNERS = 0.03


class FullParametricModel:
    """Assembles and solves anew for any values. Call it inside `leader.run`, on rank 0 alone.

    Its attributes are those of `ParametricModel`. `potential` may hold fitted parameters.
    """

    def __init__(
        self, builder: ModelBuilder, potential: Coefficient, fit_alpha: bool, leader: Leader
    ) -> None:
        self._builder = replace(builder, model="full")
        self._potential = potential
        self.experiment = builder.parametric(fit_alpha)
        self.parameters = tuple(p for p in builder.problem.declared if p.fitted)
        self.leader = leader
        leader.register(self)

    def readings(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
        """The result of `solve`, in which the other ranks join."""
        return self.leader.call(self.solve, *arguments)

    def solve(
        self,
        values: Values,
        times: np.ndarray,
        profile_times: Sequence[float],
        refinement: float,
        degrees: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The readings, of shape (times, sensors), with elements of so many more `degrees`.

        With them comes u at all the profiles' points, with a row for each of the `profile_times`.
        """
        builder = replace(self._builder, values=values, degree=self._builder.degree + degrees)
        comm = builder.problem.mesh.comm
        rho = self._potential.at(values)
        parts = builder.experiment.timed(rho)
        points = builder.experiment.sample_points(parts)
        end = float(times[-1])
        inputs = (events(part, end, points) for part in parts)
        schedule = on_root(comm, lambda: Schedule.of(end, inputs, times, _CORNERS))
        kept = schedule.places(np.array(profile_times))
        span = ShiftRange.of(builder.alpha, end, schedule.shortest_wait(True), 0, 0)
        grids = [_graded(schedule, part, refinement * _STEPS) for part in schedule.segments()]
        with builder.open_full(span) as full:
            model = full.model
            steps = runge_kutta_steps(
                model, builder.alpha, lambda t: on_root(comm, lambda: rho(t=t)), grids
            )
            readings = np.tile(model.initial_readings, (schedule.asked.size, 1))
            profiles = np.tile(full.read_profiles(model.initial), (kept.size, 1))
            for grid in grids:
                rows = []
                fields = []
                for step in islice(steps, grid.times.size):
                    rows.append(step.readings)
                    fields.append(full.read_profiles(step.state))
                    if tick(comm, None, 0, 1):
                        raise Interrupted
                places = grid.segment.asked
                nodes = grid.xi(grid.ages[1:])
                asked = grid.xi(schedule.offsets(grid.segment))
                readings[places] = CubicSpline(nodes, rows)(asked)
                for row in np.flatnonzero((kept >= places.start) & (kept < places.stop)):
                    profiles[row] = CubicSpline(nodes, fields)(asked[kept[row] - places.start])
        return drifted(builder.sensors, {}, times, readings[schedule.places(times)]), profiles


def _graded(schedule: Schedule, segment: Segment, steps: float) -> GradedSegment:
    wait = schedule.offsets(segment).min(initial=segment.stop - segment.start)
    layer = wait / _LAYERS if segment.starts_at_jump else np.inf
    return GradedSegment(segment, schedule.end / steps, layer, _GRADING * steps, _FEWEST_STEPS)
