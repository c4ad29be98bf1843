"""The forward problem: `solve`, `reduce` and `synthesize`."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, Interrupted, Note, require_choice, require_count
from ..fem.flow import flow_notes
from ..models.build import (
    TOLERANCE,
    ModelBuilder,
    ModelLike,
    PetscOptions,
    reduction_tolerance,
)
from ..models.reduction.error_estimate import ShiftRange
from ..models.reduction.reductor import Reduction
from ..problem.parameters import PotentialLike
from ..problem.problem import Problem
from ..problem.sensors import SensorsLike
from ..problem.units import TimeUnit
from ..runtime.watch import watching
from ..stepping.adaptive import ToleranceError
from ..stepping.breakpoints import FINEST
from ..stepping.convolution import SCHEMES, SchemeName
from ..stepping.grid import Grid
from ..stepping.history import KINDS, HistoryKind
from .forward.fitted import at_fitted_values, clock_notes, end_of, unit_of, with_fitted_start
from .forward.meshing import sensors_of, with_chosen_mesh, with_mesh_for
from .forward.runs import on_adaptive_steps, on_uniform_steps
from .forward.timing import TIGHTEST, SnapshotsLike, Timing, checked_tolerance
from .inputs.records import Start
from .inputs.sources import Sources, layout_notes, require_problem
from .profiles import solve_with_profiles
from .results.assembly import finished, issue
from .results.recovery import JointRecovery, Recovery
from .results.result import Solution

# Synthetic data: its samples by default, and its share of the tolerance.
_SAMPLES = 256
_FINER = 0.1
# If it must take uniform steps: at least this many in all, and for each sample.
_UNIFORM_STEPS = 1024
_STEPS_PER_SAMPLE = 4


def solve(
    problem: Problem,
    potential: PotentialLike | None = None,
    *,
    end: float | None = None,
    fitted: Recovery | JointRecovery | None = None,
    start: Start | None = None,
    unit: TimeUnit | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    times: ArrayLike | None = None,
    sensors: SensorsLike | None = None,
    scheme: SchemeName = "euler",
    snapshots: SnapshotsLike = 0,
    model: ModelLike = "auto",
    history: HistoryKind = "auto",
    petsc: PetscOptions | None = None,
    progress: bool = True,
) -> Solution:
    """Solve the equation from t = 0 to `end`. Collective.

    Args:
        problem: the equation. Unknown parameters take their guesses.
        potential: rho, as a number, a formula or a callable of t, a record, a pair
            `(times, values)`, or an array with a value for each uniform step; by default 0.
        end: the last time.
        fitted: a result of `invert`. The problem's unknowns and curves then take its values; and
            unless they are given, so do the potential and the end.
        steps: a number of uniform steps. Without it, the steps are chosen to meet `tolerance`.
        tolerance: the error allowed at every time, relative to the largest value; 1e-5 by default.
        times: those of the readings. By default there is a row for t = 0 and for the steps.
        start: the time, in all tables, that is t = 0: a number, or a date or time for stamps.
        unit: that of t: "s", "min", "h" or "d". Tables with stamps, or with times of a known unit,
            are converted to it. By default nothing is converted, and stamps count in seconds.
        sensors: a list of points; or a dict with such a list as "points", and for each named
            sensor a dict with one of "point", "mean", "total", "flux", "reservoir" and "profile",
            and perhaps "gain", "offset" and "lag". A profile is a dict with a "time", in 2D and 3D
            the ends "from" and "to", and perhaps the number of "points".
        scheme: for uniform steps, "euler" (first order) or "bdf2" (second order).
        snapshots: how many fields to keep, the first and the last among them; or their times.
        model: "auto", "full", "reduced", or what `reduce` returned.
        history: for uniform steps, "auto", "direct" or "compressed".
        petsc: options for the KSP.
        progress: whether to show a bar for long work, on a terminal.
    """
    require_problem(problem)
    sensors = sensors_of(problem, sensors, model)
    end = end_of(fitted, end)
    if fitted is not None:
        problem, potential = at_fitted_values(problem, potential, fitted, end)
        unit = unit_of(fitted, unit)
    if potential is None:
        potential = 0.0
    sources = Sources.of(problem, start, unit=unit, end=end, sensors=sensors, potential=potential)
    builder = ModelBuilder.of(problem, sensors, model, petsc, sources.scope.tables)
    timing = Timing.of(end, steps, tolerance, times, snapshots)
    notes = layout_notes(potential) + clock_notes(fitted, sources.clock.start)
    with watching(problem.mesh.comm, progress):
        rho = sources.potential(potential)
        if steps is None:
            notes += _unused(scheme, history)
            run = partial(on_adaptive_steps, rho)
        else:
            run = partial(on_uniform_steps, Grid(problem.alpha, end, steps, scheme), rho, history)
        clock = with_fitted_start(sources.clock, fitted)
        builder, mesh_notes = with_chosen_mesh(builder, run, rho, clock, timing)
        solution = solve_with_profiles(run, builder, clock, timing)
        notes += mesh_notes + flow_notes(builder.experiment, end, builder.degree)
    solution = finished(solution, builder, sources, notes)
    issue(solution.warnings, problem.mesh.comm)
    if solution.partial:
        raise Interrupted(solution)
    return solution


def _unused(scheme: str, history: HistoryKind) -> list[Note]:
    """Notes on the options that only uniform steps have."""
    require_choice("scheme", scheme, SCHEMES)
    require_choice("history", history, KINDS)
    given = {"scheme": scheme} if scheme != "euler" else {}
    given |= {"history": history} if history == "direct" else {}
    return [
        Note("unused-option", f'{key} = "{value}" has no effect without steps.')
        for key, value in given.items()
    ]


def reduce(
    problem: Problem,
    *,
    end: float,
    start: Start | None = None,
    unit: TimeUnit | None = None,
    steps: int = 4096,
    tolerance: float | None = None,
    sensors: SensorsLike | None = None,
    petsc: PetscOptions | None = None,
    progress: bool = True,
) -> Reduction:
    """Do the work on the mesh once, for many calls of `solve` and `invert`. Collective.

    Pass the result to them as `model`. It serves any potential; each use checks that against its
    error estimate. A fit goes back to the mesh only where its parameters need that.

    Args:
        problem: a linear one, whose data are sums of terms a(t) f(x).
        end, steps: the model serves times from `end / steps` to `end`.
        tolerance: make it serve adaptive steps of this tolerance too, which start far earlier.
        start, unit, sensors, petsc, progress: as for `solve`.
    """
    require_problem(problem)
    sensors = sensors_of(problem, sensors)
    sources = Sources.of(problem, start, unit=unit, end=end, sensors=sensors)
    builder = ModelBuilder.of(problem, sensors, "reduced", petsc, sources.scope.tables)
    grid = Grid(problem.alpha, end, steps)
    step = grid.step
    accuracy = TOLERANCE
    if tolerance is not None:
        step = min(step, FINEST * end)
        accuracy = min(accuracy, reduction_tolerance(checked_tolerance(tolerance)))
    span = ShiftRange.of(grid.alpha, end, step, 0, 0)
    with watching(problem.mesh.comm, progress):
        times = np.geomspace(step, end, _SAMPLES) if tolerance is None else None
        builder, notes = with_mesh_for(builder, sources.potential(0.0), sources.clock, end, times)
        with builder.family(span, tolerance=accuracy) as family:
            reduction = family.reduction
    return replace(reduction, notes=(*notes, *reduction.notes)) if notes else reduction


def synthesize(
    problem: Problem,
    potential: PotentialLike,
    *,
    end: float,
    start: Start | None = None,
    unit: TimeUnit | None = None,
    steps: int | None = None,
    times: ArrayLike | None = None,
    tolerance: float | None = None,
    sensors: SensorsLike | None = None,
    snapshots: SnapshotsLike = 0,
    noise: float = 0.0,
    seed: int = 0,
    model: Literal["auto", "full", "reduced"] = "auto",
    history: HistoryKind = "auto",
    petsc: PetscOptions | None = None,
    progress: bool = True,
) -> Solution:
    """Synthetic data, from a finer solve than `solve` would make.

    The solve has elements of one degree higher, and steps chosen for a tenth of the tolerance.

    Args:
        problem, potential, end, start, unit, tolerance, sensors: as for `solve`.
        snapshots, history, petsc, progress: likewise.
        steps: the number of even samples after t = 0; 256 by default.
        times: those of the samples, in place of `steps`.
        noise: after t = 0, each sensor gets uniform noise of at most this share of its largest
            reading.
        seed: of that noise.
        model: "auto", "full" or "reduced".
    """
    if isinstance(model, Reduction):
        raise InputError("synthesize needs a finer model than a finished one; leave `model` out.")
    require_problem(problem)
    sensors = sensors_of(problem, sensors)
    sources = Sources.of(problem, start, unit=unit, end=end, sensors=sensors, potential=potential)
    builder = ModelBuilder.of(problem, sensors, model, petsc, sources.scope.tables)
    if not (builder.sensors or builder.experiment.profiles):
        raise InputError("synthesize needs at least one sensor.")
    if not (isinstance(noise, int | float) and 0 <= noise < 1):
        raise InputError(f"noise is a fraction from 0 to 1, such as 0.001 for 0.1%, not {noise!r}.")
    require_count("seed", seed, 0, 2**64)
    if steps is not None and times is not None:
        raise InputError("Give steps, for even samples, or their times, but not both.")
    if times is None:
        times = Grid(problem.alpha, end, _SAMPLES if steps is None else steps).times
    finer = max(_FINER * checked_tolerance(tolerance), TIGHTEST)
    timing = Timing.of(end, None, finer, times, snapshots)
    with watching(problem.mesh.comm, progress):
        rho = sources.potential(potential)
        run = partial(_finely, rho, history)
        builder, notes = with_chosen_mesh(builder, run, rho, sources.clock, timing)
        builder = replace(builder, degree=builder.degree + 1)
        clean = solve_with_profiles(run, builder, sources.clock, timing)
        notes += layout_notes(potential) + flow_notes(builder.experiment, end, builder.degree)
    if clean.partial:
        raise Interrupted
    data = finished(_noisy(clean, noise, seed), builder, sources, notes)
    issue(data.warnings, problem.mesh.comm)
    return data


def _noisy(clean: Solution, noise: float, seed: int) -> Solution:
    """The solution with uniform noise, of at most this share of each sensor's largest reading."""
    random = np.random.default_rng(seed)
    readings = clean.readings.copy()
    later = clean.times > 0
    draws = random.uniform(-1, 1, readings[later].shape)
    readings[later] += noise * abs(readings).max(axis=0) * draws
    profiles = {}
    for name, profile in clean.profiles.items():
        errors = noise * abs(profile.readings).max() * random.uniform(-1, 1, profile.readings.size)
        profiles[name] = replace(profile, readings=profile.readings + errors)
    return replace(clean, readings=readings, profiles=profiles)


def _finely(
    potential: Any, history: HistoryKind, builder: ModelBuilder, timing: Timing
) -> Solution:
    """A fine solve: on adaptive steps, or on many uniform ones if no tolerance can be met."""
    require_choice("history", history, KINDS)
    try:
        return on_adaptive_steps(potential, builder, timing)
    except ToleranceError as error:
        cause = str(error)
    assert timing.times is not None
    samples = max(int(np.count_nonzero(timing.times)), 1)
    steps = samples * max(_STEPS_PER_SAMPLE, -(-_UNIFORM_STEPS // samples))
    grid = Grid(builder.problem.alpha, timing.end, steps, "bdf2")
    solution = on_uniform_steps(grid, potential, history, builder, timing)
    note = Note(
        "fallback",
        f"This data is from {steps:,} uniform steps, so its first samples may be off. {cause}",
    )
    return replace(solution, warnings=(note, *solution.warnings))
