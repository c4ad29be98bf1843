"""A forward run on uniform steps, or on steps chosen to meet a tolerance."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, Note
from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import Events, events
from ...expressions.formula import variables_in
from ...expressions.table import Table
from ...models.build import ModelBuilder
from ...models.full_order import FullModel
from ...models.maximum_principle import overshoot_notes
from ...models.product_integration import integrate_by_products
from ...models.reduced_order import march_any
from ...models.reduction.error_estimate import NotReducible, ShiftRange, StateTolerance
from ...models.reduction.reductor import Reduction
from ...problem.derivative import with_alpha
from ...problem.experiment import Experiment
from ...problem.parameters import curve, sample_potential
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
from .timing import Timing
from .weak_sensors import Attempt, Runner, for_every_sensor

# The fewest adaptive steps: enough to see every change that is no short pulse. A reduced model
# whose steps are the result's rows takes _CURVE_STEPS, which is enough to draw a curve.
_FEWEST_STEPS = 8
_CURVE_STEPS = 64
# A negative potential that needs more steps than this is refused at once.
_MOST_GROWTH_STEPS = 50_000
_REMEDY = "Leave out steps, and they are chosen to land on it; or use many more."
# On fewer unknowns, a step of the full model costs too little more than a hyper-reduced one.
_WORTHWHILE = 10_000
# A hyper-reduced model's share of the tolerance of adaptive steps. It can be large, since training
# estimates the error of its previous round. Rounding keeps that above the second number.
_TRAINING_SHARE = 0.3
_BEST_TRAINING = 3e-9
# On uniform steps it has this tolerance. It is also trained on so many first steps, whose states
# differ from the true solution's; without that, its error is up to 25 times its estimate.
_UNIFORM_TRAINING = 1e-7
_TRAINING_STEPS = 256


def on_uniform_steps(
    grid: Grid, potential: Any, history: HistoryKind, builder: ModelBuilder, timing: Timing
) -> Solution:
    """The solution on the steps of `grid`. Collective."""
    return _solve(partial(_uniform, grid, potential, history), builder, timing)


def on_adaptive_steps(potential: Any, builder: ModelBuilder, timing: Timing) -> Solution:
    """The solution on steps that meet the timing's tolerance. Collective."""
    problem = builder.problem
    # A sharp front needs a basis about as large as a mesh that was chosen for it in 1D.
    small = problem.origin == "chosen" and problem.mesh.topology.dim == 1
    if small and builder.automatic and builder.experiment.equation.has_flow:
        builder = replace(builder, model="full")
    rho = as_coefficient(potential)
    if rho is None:
        raise InputError(
            "potential has a value for each step, so it needs steps. Or give (times, values)."
        )
    return _solve(partial(_adaptive, rho), builder, timing)


def as_coefficient(potential: Any) -> Coefficient | None:
    """A potential from `Sources` as a function of time; None if it has a value for each step."""
    if isinstance(potential, Coefficient):
        return potential
    if isinstance(potential, tuple) and len(potential) == 2 and np.size(potential[0]) > 1:
        return Coefficient.of_tree("potential", (Table.of("potential", *potential), "t"))
    return None


def _solve(run: Runner, builder: ModelBuilder, timing: Timing) -> Solution:
    """The run's solution, with the sensors' gains and offsets of each time."""
    solution = for_every_sensor(run, builder, timing)
    with together(builder.problem.mesh.comm):
        readings = drifted(builder.sensors, {}, solution.times, solution.readings)
    return replace(solution, readings=readings)


def _uniform(
    grid: Grid, potential: Any, history: HistoryKind, builder: ModelBuilder, timing: Timing
) -> Attempt:
    """One run on uniform steps. Results at listed times are interpolated between them."""
    comm = builder.problem.mesh.comm
    listed = isinstance(timing.snapshots, np.ndarray)
    builder.check_size(grid, history, min((1 + listed) * timing.snapshot_count, grid.steps))
    neighbours = grid.neighbours(timing.snapshot_times)
    keep = snapshot_steps(timing.snapshot_count, grid.steps)
    if listed:
        keep = frozenset(np.ravel(neighbours[:2]).tolist())
    with together(comm):
        rho = sample_potential(potential, grid.times[1:])
    comm.Bcast(rho, root=0)
    grid.require_solvable(rho.min(), builder.other_orders)
    kept = keep | {grid.steps}  # the last field is checked, even if it is not wanted
    if builder.experiment.equation.training_reason:
        sampled = curve(grid.times[1:], rho)
        builder = _small_or_trained(builder, sampled, grid.end, grid.step, _UNIFORM_TRAINING, grid)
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
        states = {
            time: _between(path.states, earlier, later, share)
            for time, earlier, later, share in zip(timing.snapshot_times, *neighbours, strict=True)
            if later in path.states
        }
    if timing.times is not None:
        times = timing.times[grid.neighbours(timing.times)[1] < len(readings)]
        earlier, later, share = grid.neighbours(times)
        readings = _between(readings, earlier, later, share[:, None])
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


def _between(values: Any, earlier: Any, later: Any, share: Any) -> np.ndarray:
    """Linear interpolation between the `values` at two steps."""
    return values[earlier] + share * (values[later] - values[earlier])


def pulse_notes(
    experiment: Experiment, potential: Any, grid: Grid, remedy: str = _REMEDY
) -> list[Note]:
    """A warning for each term with a short pulse that the uniform steps get wrong. Collective."""
    parts = experiment.timed(as_coefficient(potential))
    if not parts:
        return []
    points = experiment.sample_points(parts)
    texts = (text for part in parts for text in _missed(events(part, grid.end, points), grid))
    comm = experiment.problem.mesh.comm
    return on_root(comm, lambda: [Note("missed-pulse", f"{text} {remedy}") for text in texts])


def _missed(search: Events, grid: Grid) -> Iterator[str]:
    """A sentence on a pulse that the steps of `grid` get wrong, if there is one."""
    missed = search.missed(grid.steps, grid.start_correction)
    if missed is None:
        return
    pulse, taken, total = missed
    amount = f"take {taken / total:.0%} of its total" if taken * total > 0 else "miss it"
    rise = pulse.rise if pulse.rise > search.times[0] else 0.0
    what = f"has a pulse at t = {rise:.6g}, about {pulse.fall - rise:.3g} long"
    if pulse.fall == search.times[-1]:
        what = f"changes sharply at t = {rise:.6g}, just before the end"
    yield f"{search.name} {what}, and steps of {grid.step:.3g} {amount}."


def _early_notes(grid: Grid, timing: Timing) -> list[Note]:
    """A warning if a result is wanted inside the first step."""
    lists = [times for times in (timing.times, timing.snapshots) if isinstance(times, np.ndarray)]
    times = np.concatenate([[], *lists])
    earlier, later, _ = grid.neighbours(times)
    early = times[(earlier == 0) & (later == 1)]
    if not early.size:
        return []
    text = (
        f"t = {early.min():.6g} is inside the first step, of {grid.step:.3g}, where the result is "
        "only a rough interpolation. Leave out steps, and they are chosen to suit."
    )
    return [Note("early-time", text)]


def _adaptive(rho: Coefficient, builder: ModelBuilder, timing: Timing) -> Attempt:
    """One run to the tolerance: by product integration where that serves, or on adaptive steps."""
    comm = builder.problem.mesh.comm
    end = timing.end
    tolerance = timing.tolerance
    listed = timing.times is not None
    rows = np.empty(0) if timing.times is None else timing.times
    parts = builder.experiment.timed(rho)
    points = builder.experiment.sample_points(parts)
    searches: list[Events] = []  # stays on rank 0, where a reduced model runs

    def breakpoints() -> tuple[Schedule, float, float]:
        for part in parts:
            if part.arguments == ("t",):  # a table that ends too early should not wait to show
                part(t=np.array([end]))
        of_rho = events(rho, end)
        _require_followable(builder, of_rho)
        searches.extend([of_rho, *(events(p, end, points) for p in parts if p is not rho)])
        schedule = Schedule.of(end, searches, np.r_[timing.snapshot_times, rows], tolerance)
        return schedule, of_rho.values.min(), of_rho.values.max()

    schedule, lowest, highest = on_root(comm, breakpoints)
    shortest = schedule.shortest_wait(listed)
    builder = _small_or_trained(builder, rho, end, shortest, _TRAINING_SHARE * tolerance)
    builder.check_adaptive_size(rows.size, timing.snapshot_count)
    span = ShiftRange.of(builder.alpha, end, shortest, lowest, highest)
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
    if listed:
        places = np.searchsorted(times, schedule.asked[schedule.places(rows)])
        reached = places < len(times)
        times = rows[reached]
        readings = readings[places[reached]]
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


def _require_followable(builder: ModelBuilder, potential: Events) -> None:
    """Refuse a potential that is so far below zero that the steps would be too many."""
    orders = with_alpha(builder.alpha, builder.other_orders)
    if steps_for_growth(orders, potential.times, potential.values) > _MOST_GROWTH_STEPS:
        raise ToleranceError(
            f"The potential falls to {potential.values.min():.6g}, which at this alpha would take "
            f"over {_MOST_GROWTH_STEPS:,} steps to follow. Check its sign and its units."
        )


def _small_or_trained(
    builder: ModelBuilder,
    rho: Coefficient,
    end: float,
    shortest: float,
    goal: float,
    grid: Grid | None = None,
) -> ModelBuilder:
    """The builder with a compiled or a hyper-reduced model, where one is needed and pays.

    On a uniform `grid`, only `model = "reduced"` gives a hyper-reduced one.
    """
    if builder.is_small and builder.model == "full":
        span = ShiftRange.of(builder.alpha, end, shortest, 0, 0)
        return replace(builder, model=builder.gathered(span))
    equation = builder.experiment.equation
    pays = builder.automatic and not grid and goal >= _BEST_TRAINING and builder.dofs >= _WORTHWHILE
    wanted = builder.model == "reduced" or (pays and not equation.full_model_reason)
    if not (equation.training_reason and wanted):
        return builder
    from ...models.hyperreduction.training import TrainingCase  # SciPy is slow to import

    case = TrainingCase(end, shortest, rho, builder.scope.values)
    cases = [case, case.perturbed()]
    if grid:
        count = min(grid.steps, _TRAINING_STEPS)
        cases.append(replace(case, grid=replace(grid, end=grid.times[count], steps=count)))
    levels = rho(t=case.times)
    span = ShiftRange.of(builder.alpha, end, shortest, levels.min(), levels.max())
    try:
        return replace(builder, model=builder.hyper_reduced(span, StateTolerance(goal), cases))
    except NotReducible as error:
        return builder.without_reduction(error)
