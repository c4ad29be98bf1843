"""A forward run on uniform steps, or on steps chosen to meet a tolerance."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, Note
from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import Events, events
from ...expressions.formula import variables_in
from ...models.build import ModelBuilder
from ...models.full_order import FullModel
from ...models.maximum_principle import overshoot_notes
from ...models.product_integration import integrate_by_products
from ...models.reduced_order import march_any
from ...models.reduction.error_estimate import ShiftRange
from ...models.reduction.reductor import Reduction
from ...problem.derivative import with_alpha
from ...problem.parameters import sample_potential
from ...problem.sensors import drifted
from ...runtime.parallel import on_root, together
from ...stepping.adaptive import (
    AdaptiveRun,
    AdaptiveTrajectory,
    ToleranceError,
    integrate_adaptive,
    steps_for_growth,
)
from ...stepping.breakpoints import Schedule
from ...stepping.grid import Grid
from ...stepping.history import HistoryKind, history_kind
from ...stepping.uniform import Trajectory
from ..results.assembly import by_time, on_the_mesh, snapshot_steps
from ..results.result import Solution
from .events import as_coefficient, pulse_notes
from .hyperreduction import for_adaptive_steps, for_uniform_steps
from .timing import Timing
from .weak_sensors import Attempt, for_every_sensor

# The fewest adaptive steps: enough to see every change that is no short pulse. A reduced model
# whose steps are the result's rows takes the second number, which is enough to draw a curve.
_FEWEST_STEPS = 8
_CURVE_STEPS = 64
# A negative potential that needs more steps than this is refused at once.
_MOST_GROWTH_STEPS = 50_000


def on_uniform_steps(
    grid: Grid, potential: Any, history: HistoryKind, builder: ModelBuilder, timing: Timing
) -> Solution:
    """The solution on the steps of `grid`. Collective."""
    run = partial(_uniform, grid, potential, history)
    return _with_drift(for_every_sensor(run, builder, timing), builder)


def on_adaptive_steps(potential: Any, builder: ModelBuilder, timing: Timing) -> Solution:
    """The solution on steps that meet the timing's tolerance. Collective."""
    problem = builder.problem
    # A sharp front needs a basis about as large as a mesh that was chosen for it in 1D.
    small = problem.origin == "chosen" and problem.mesh.topology.dim == 1
    if small and builder.automatic and builder.experiment.equation.has_flow:
        builder = replace(builder, model="full")
    return _with_drift(for_every_sensor(partial(_adaptive, potential), builder, timing), builder)


def _with_drift(solution: Solution, builder: ModelBuilder) -> Solution:
    """The solution with the sensors' gains and offsets of each time."""
    with together(builder.problem.mesh.comm):
        readings = drifted(builder.sensors, {}, solution.times, solution.readings)
    return replace(solution, readings=readings)


def _uniform(
    grid: Grid, potential: Any, history: HistoryKind, builder: ModelBuilder, timing: Timing
) -> Attempt:
    comm = builder.problem.mesh.comm
    listed = isinstance(timing.snapshots, np.ndarray)
    builder.check_size(grid, history, min((1 + listed) * timing.snapshot_count, grid.steps))
    keep = snapshot_steps(timing.snapshot_count, grid.steps)
    if listed:
        keep = frozenset(np.ravel(grid.neighbours(timing.snapshot_times)[:2]).tolist())
    with together(comm):
        rho = sample_potential(potential, grid.times[1:])
    comm.Bcast(rho, root=0)
    grid.require_solvable(rho.min(), builder.other_orders)
    kept = keep | {grid.steps}  # the last field is checked, even if it is not wanted
    builder = for_uniform_steps(builder, grid, rho)
    with builder.open(grid, rho.min(), rho.max()) as model:
        path = model.run(
            lambda: march_any(model.model, grid, rho, history=history, keep=kept, label="Solving")
        )
    times = grid.times[: len(path.readings)]
    readings = path.readings
    states = by_time(grid, path.states)
    notes = overshoot_notes(model, times, readings, rho, states, scheme=grid.scheme)
    notes += [*pulse_notes(builder.experiment, potential, grid), *_early_notes(grid, timing)]
    if listed:
        states = _states_at(grid, timing.snapshot_times, path.states)
    if timing.times is not None:
        times, readings = _rows_at(grid, timing.times, readings)
    solution = Solution(
        times=times,
        readings=readings,
        alpha=grid.alpha,
        history=history_kind(history, grid.steps),
        warnings=(*model.notes, *notes),
        partial=not path.complete,
        steps=len(path.potential),
        **on_the_mesh(model, states if keep or listed else {}),
    )
    return Attempt(solution, model, _sizes(model, path))


def _sizes(model: FullModel | Reduction, path: Trajectory) -> np.ndarray:
    """The `sizes` of a reduced model's `Attempt`, from the readings and the kept states."""
    if not isinstance(model, Reduction):
        return np.empty(0)
    states = [model.model.initial, *path.states.values()]
    norm = np.sqrt(max(abs(state @ model.model.mass(state)) for state in states))
    # A flux at t = 0 may be a spike of the mesh's making.
    readings = path.readings[int(model.model.needs_time_derivative) :]
    return np.r_[norm, abs(readings).max(axis=0, initial=0)]


def _rows_at(grid: Grid, times: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `times` that the run has reached, and the readings interpolated there."""
    reached = times[grid.neighbours(times)[1] < len(readings)]
    earlier, later, share = grid.neighbours(reached)
    return reached, readings[earlier] + share[:, None] * (readings[later] - readings[earlier])


def _states_at(
    grid: Grid, times: np.ndarray, states: Mapping[int, np.ndarray]
) -> dict[float, np.ndarray]:
    return {
        time: states[earlier] + share * (states[later] - states[earlier])
        for time, earlier, later, share in zip(times, *grid.neighbours(times), strict=True)
        if later in states
    }


def _early_notes(grid: Grid, timing: Timing) -> list[Note]:
    lists = [times for times in (timing.times, timing.snapshots) if isinstance(times, np.ndarray)]
    times = np.concatenate([[], *lists])
    earlier, later, _ = grid.neighbours(times)
    early = times[(earlier == 0) & (later == 1)]
    if not early.size:
        return []
    return [
        Note(
            "early-time",
            f"t = {early.min():.6g} is inside the first step, of {grid.step:.3g}, where the result "
            "is only a rough interpolation. Leave out steps, and they are chosen to suit.",
        )
    ]


def _adaptive(potential: Any, builder: ModelBuilder, timing: Timing) -> Attempt:
    comm = builder.problem.mesh.comm
    end = timing.end
    tolerance = timing.tolerance
    rho = _function_of_time(potential)
    width = 0 if timing.times is None else timing.times.size
    parts = builder.experiment.timed(rho)
    points = builder.experiment.sample_points(parts)
    searches: list[Events] = []  # stays on rank 0, where a reduced model runs
    schedule, lowest, highest = on_root(
        comm, partial(_breakpoints, builder, rho, parts, points, timing, searches)
    )
    listed = timing.times is not None
    builder = for_adaptive_steps(builder, rho, end, schedule.shortest_wait(listed), tolerance)
    builder.check_adaptive_size(width, timing.snapshot_count)
    span = ShiftRange.of(builder.alpha, end, schedule.shortest_wait(listed), lowest, highest)
    constant = rho.tree is not None and "t" not in variables_in(rho.tree)

    def integrate() -> AdaptiveTrajectory:
        full = isinstance(model, FullModel)
        run = AdaptiveRun(
            alpha=builder.alpha,
            potential=lambda t: on_root(comm, lambda: rho(t=t)) if full else rho(t=t),
            schedule=schedule,
            tolerance=tolerance,
            longest=end / (_FEWEST_STEPS if full or listed else _CURVE_STEPS),
            listed=listed,
            keep=frozenset(schedule.places(timing.snapshot_times).tolist()),
        )
        path = integrate_by_products(model.model, run, searches, "Solving") if constant else None
        return path or integrate_adaptive(model.model, run, "Solving")

    with builder.open_for_tolerance(span, tolerance) as model:
        path = model.run(integrate)
    times = path.times
    readings = path.readings
    if timing.times is not None:
        rows = np.searchsorted(times, schedule.asked[schedule.places(timing.times)])
        reached = rows < len(times)
        times = timing.times[reached]
        readings = readings[rows[reached]]
    notes = overshoot_notes(model, times, readings, [lowest, highest], path.states | path.last)
    solution = Solution(
        times=times,
        readings=readings,
        alpha=builder.alpha,
        history="compressed",
        warnings=(*model.notes, *notes),
        partial=not path.complete,
        steps=path.steps,
        time_error=path.error,
        **on_the_mesh(model, path.states),
    )
    return Attempt(solution, model, path.scales)


def _function_of_time(potential: Any) -> Coefficient:
    rho = as_coefficient(potential)
    if rho is None:
        raise InputError(
            "potential has a value for each step, so it needs steps. Or give (times, values)."
        )
    return rho


def _breakpoints(
    builder: ModelBuilder,
    rho: Coefficient,
    parts: list[Coefficient],
    points: np.ndarray | None,
    timing: Timing,
    searches: list[Events],
) -> tuple[Schedule, float, float]:
    """The breakpoints, and the least and the greatest potential. It adds to `searches`."""
    end = timing.end
    for part in parts:
        if part.arguments == ("t",):  # a table that ends too early should not wait to show
            part(t=np.array([end]))
    of_rho = events(rho, end)
    orders = with_alpha(builder.alpha, builder.other_orders)
    if steps_for_growth(orders, of_rho.times, of_rho.values) > _MOST_GROWTH_STEPS:
        raise ToleranceError(
            f"The potential falls to {of_rho.values.min():.6g}, which at this alpha would take "
            f"over {_MOST_GROWTH_STEPS:,} steps to follow. Check its sign and its units."
        )
    searches += [of_rho, *(events(part, end, points) for part in parts if part is not rho)]
    asked = np.r_[timing.snapshot_times, [] if timing.times is None else timing.times]
    schedule = Schedule.of(end, searches, asked, timing.tolerance)
    return schedule, of_rho.values.min(), of_rho.values.max()
