"""The full model as a function of the fitted parameters, for where no reduced model serves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..expressions.coefficient import Coefficient
from ..expressions.discontinuities import events
from ..expressions.formula import Values
from ..problem.sensors import drifted
from ..runtime.parallel import Leader, on_root
from ..stepping.breakpoints import Schedule
from ..stepping.graded import integrate_graded
from .build import ModelBuilder
from .reduction.error_estimate import ShiftRange

# Steps for each unit of the graded time. Their error is then about 1e-6 of a smooth solution.
_STEPS = 24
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
        keep = schedule.places(np.array(profile_times)).tolist()
        with builder.open_full(span) as model:
            readings, states = integrate_graded(
                model.model,
                builder.alpha,
                lambda t: on_root(comm, lambda: rho(t=t)),
                schedule,
                refinement * _STEPS,
                keep,
            )
            profiles = [model.read_profiles(states[place]) for place in keep]
        return drifted(builder.sensors, {}, times, readings[schedule.places(times)]), profiles
