"""The full model as a function of the fitted parameters, for where no reduced model serves.

It takes graded steps, and a cubic spline carries their results to the times asked for.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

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

    def readings(
        self,
        values: Values,
        times: np.ndarray,
        profile_times: Sequence[float],
        refinement: float,
        degrees: int = 0,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The readings, of shape (times, sensors), with elements of so many more `degrees`.

        With them comes u at all the profiles' points, for each of the `profile_times`.
        """
        return self.leader.call(self._solve, values, times, profile_times, refinement, degrees)

    def _solve(
        self,
        values: Values,
        times: np.ndarray,
        profile_times: Sequence[float],
        refinement: float,
        degrees: int,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        builder = replace(self._builder, values=values, degree=self._builder.degree + degrees)
        comm = builder.problem.mesh.comm
        rho = self._potential.at(values)
        parts = builder.experiment.timed(rho)
        points = builder.experiment.sample_points(parts)
        end = float(times[-1])
        schedule = on_root(
            comm,
            lambda: Schedule.of(
                end, (events(part, end, points) for part in parts), times, _CORNERS
            ),
        )
        span = ShiftRange.of(builder.alpha, end, schedule.shortest_wait(True), 0, 0)
        grids = [_graded(schedule, part, refinement * _STEPS) for part in schedule.segments()]
        with builder.open_full(span) as full:
            model = full.model
            steps = runge_kutta_steps(
                model, builder.alpha, lambda t: on_root(comm, lambda: rho(t=t)), grids
            )
            # For each time asked for: the readings, and then u at the profiles' points.
            first = np.r_[model.initial_readings, full.read_profiles(model.initial)]
            table = np.tile(first, (schedule.asked.size, 1))
            for grid in grids:
                rows = []
                for step in islice(steps, grid.ages.size - 1):
                    rows.append(np.r_[step.readings, full.read_profiles(step.state)])
                    if tick(comm, None, 0, 1):
                        raise Interrupted
                spline = CubicSpline(grid.xi(grid.ages[1:]), rows)
                table[grid.segment.asked] = spline(grid.xi(schedule.offsets(grid.segment)))
        readings, profiles = np.hsplit(table, [model.initial_readings.size])
        readings = drifted(builder.sensors, {}, times, readings[schedule.places(times)])
        return readings, list(profiles[schedule.places(np.array(profile_times))])


def _graded(schedule: Schedule, segment: Segment, steps: float) -> GradedSegment:
    wait = schedule.offsets(segment).min(initial=segment.stop - segment.start)
    layer = wait / _LAYERS if segment.starts_at_jump else np.inf
    return GradedSegment(segment, schedule.end / steps, layer, _GRADING * steps, _FEWEST_STEPS)
