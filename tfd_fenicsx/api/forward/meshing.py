"""Choose the cells of a box or a hull, so that the readings meet the mesh's tolerance.

Each round solves with the problem's elements and with those of one degree higher. The difference of
their readings estimates the error, which alone decides when to stop. The surplus of the fields
(`fem/refinement.py`) decides where to divide. The fit's loop, in `api/inverting/mesh_check.py`,
has its own estimate and shares the `Divider`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ...errors import InputError, Interrupted, Note
from ...expressions.discontinuities import events
from ...fem.grading import first_mesh
from ...fem.refinement import Surplus, divided
from ...fem.subdomains import Boundary
from ...models.build import ModelBuilder, ModelLike
from ...models.reduction.reductor import Reduction
from ...problem.problem import Problem
from ...problem.sensors import calibration, named_sensors, plain_points
from ...runtime.parallel import on_root
from ...stepping.adaptive import ToleranceError
from ..inputs.records import Clock
from ..profiles import Runner, solve_with_profiles
from ..results.result import Solution
from .events import as_coefficient
from .runs import on_adaptive_steps
from .timing import TIGHTEST, Timing

# The limit of work: the most unknowns of the model of one degree higher, by dimension. A linear
# problem then takes ten seconds or so a run. One with a solve for each step gets a share of them.
MOST_UNKNOWNS = {1: 100_000, 2: 200_000, 3: 100_000}
_NONLINEAR_SHARE = 0.1
_MOST_ROUNDS = 12
# The estimate must be below this share of the tolerance. It is about the whole error where u is
# smooth, but at a layer that neither degree resolves it is 3/8 of that of cubic elements.
_MARGIN = 1 / 3
_TIME_SHARE = 0.01  # of the mesh's tolerance, for the time steps of the runs that are compared
_MOST_ROWS = 2000  # at which readings are compared
# Fields are surveyed at so many even times, by dimension, and as many to three decades of time,
# from this share of the first reading's.
_SURVEYS = {1: 24, 2: 12, 3: 6}
_EARLIER = 0.1
# A sensor of u that hardly stirs, as before a front arrives, is taken to vary by this share of the
# field's range. A mean is rightly far smaller than the field, while a layer is thin.
_FAINTEST = {"point": 1e-3, "mean": 1e-6, "reservoir": 1e-6}
# Dividing at the same aim goes on while each round gains this factor. Otherwise the aim falls.
_GOOD_GAIN = 2.5
_LEAST_AIM = 1e-11  # a smaller surplus is rounding


class Divider:
    """Divides the cells whose surplus exceeds an aim, which falls until the error is small enough.

    An aim, unlike a share of the largest surplus, lets no singular point draw all the new cells.
    `share` is the part of the limit of work that it may use.
    """

    def __init__(self, share: float = 1.0) -> None:
        self._share = share
        self._aim = np.inf
        self._excess = np.inf

    def has_room(self, builder: ModelBuilder) -> bool:
        """Whether the builder's mesh and elements are within the limit of work."""
        return builder.problem.mesh.topology.index_map(0).size_global <= self._most_vertices(
            builder
        )

    def _most_vertices(self, builder: ModelBuilder) -> float:
        """The vertices that the limit of work allows to a mesh with the builder's elements."""
        dim = builder.problem.mesh.topology.dim
        share = _NONLINEAR_SHARE if builder.experiment.equation.training_reason else self._share
        return share * MOST_UNKNOWNS[dim] / (builder.degree + 1) ** dim

    def finer(self, builder: ModelBuilder, surplus: Surplus, excess: float) -> ModelBuilder | None:
        """The builder on a finer mesh; None if the limit of work allows none. Collective.

        `excess` is the present error over the one that is allowed.
        """
        problem = builder.problem
        dim = problem.mesh.topology.dim
        if np.isinf(self._aim):
            self._aim = surplus.largest / min(2 * excess, 100)
        elif excess > self._excess / _GOOD_GAIN or surplus.largest <= self._aim:
            self._aim = min(self._aim, surplus.largest) / min(2 * excess, 30)
        self._excess = excess
        aim = max(self._aim, _LEAST_AIM)
        vertices = problem.mesh.topology.index_map(0).size_global
        while aim < surplus.largest:
            mesh = divided(problem, surplus.pieces(aim, dim), self._most_vertices(builder))
            if mesh is not None:
                grew = mesh.topology.index_map(0).size_global > vertices
                return on_mesh(builder, mesh) if grew else None
            aim *= 2
        return None


def on_mesh(builder: ModelBuilder, mesh: Mesh) -> ModelBuilder:
    """The builder of the same problem on another mesh, where profiles are not yet located."""
    problem = builder.problem.on(mesh, builder.degree)
    return replace(builder, problem=problem, profile_points=None)


def tied_to_mesh(builder: ModelBuilder) -> str | None:
    """The name of a coefficient that is UFL, and so cannot follow to another mesh; or None."""
    parts = builder.experiment.coefficients()
    return next((part.name for part in parts if part.expression is not None), None)


def tolerance_of(builder: ModelBuilder) -> float | None:
    """The tolerance of a mesh whose cells are still to be chosen; None for any other."""
    return getattr(builder.problem.mesh, "tolerance", None)


def on_first_mesh(builder: ModelBuilder) -> ModelBuilder:
    """The builder on the mesh from which the choice of its cells starts. Collective."""
    name = tied_to_mesh(builder)
    if name is not None:
        raise InputError(
            f"{name} is UFL on this very mesh, so its cells cannot be chosen. Give the mesh its "
            "cells or its size, or state that function as a formula or a callable."
        )
    return on_mesh(builder, first_mesh(builder.experiment))


def survey_times(builder: ModelBuilder, potential: Any, read: np.ndarray, end: float) -> np.ndarray:
    """The times at which to look at the fields, for readings at the times `read`. Collective.

    So that no short episode is passed over, some lie between the events of the data, and at the
    first reading after each.
    """
    mesh = builder.problem.mesh
    count = _SURVEYS[mesh.topology.dim]
    read = np.union1d(read[read > 0], end)
    parts = builder.experiment.timed(as_coefficient(potential))
    points = builder.experiment.sample_points(parts)

    def episodes() -> np.ndarray:
        searches = (events(part, end, points) for part in parts)
        per_part = [np.r_[search.jumps[:, 1], search.pulse_points] for search in searches]
        cuts = np.unique(np.concatenate([[0, end], *per_part]))
        following = read[np.searchsorted(read, cuts[:-1], side="right")]
        return _thinned(np.union1d((cuts[:-1] + cuts[1:]) / 2, following), count)

    first = _EARLIER * read[0]
    geometric = np.geomspace(first, end, 1 + round(count * np.log10(end / first) / 3))
    even = np.linspace(0, end, count + 1)[1:]
    return np.unique(np.r_[geometric, even, on_root(mesh.comm, episodes)])


def _thinned(times: np.ndarray, count: int) -> np.ndarray:
    """About `count` of these times: the first ones, and the others evenly."""
    if times.size <= count:
        return times
    rows = np.r_[np.geomspace(1, times.size, count // 2), np.linspace(1, times.size, count // 2)]
    return times[np.unique(rows.round().astype(int)) - 1]


def with_chosen_mesh(
    builder: ModelBuilder, run: Runner, potential: Any, clock: Clock, timing: Timing
) -> tuple[ModelBuilder, list[Note]]:
    """The builder on cells that are chosen for this run, unless they are stated. Collective.

    With it comes a warning, if they do not meet the mesh's tolerance.
    """
    tolerance = tolerance_of(builder)
    if tolerance is None:
        return builder, []
    return meeting(tolerance, on_first_mesh(builder), Divider(), run, potential, clock, timing)


def with_mesh_for(
    builder: ModelBuilder, potential: Any, clock: Clock, end: float, times: np.ndarray | None
) -> tuple[ModelBuilder, list[Note]]:
    """`with_chosen_mesh` for a model that serves other runs than the one that is tried."""
    if tolerance_of(builder) is None:
        return builder, []
    timing = Timing.of(end, None, None, times, 0)
    return with_chosen_mesh(
        builder, partial(on_adaptive_steps, potential), potential, clock, timing
    )


def meeting(
    tolerance: float,
    builder: ModelBuilder,
    divider: Divider,
    run: Runner,
    potential: Any,
    clock: Clock,
    timing: Timing,
) -> tuple[ModelBuilder, list[Note]]:
    """The builder with its cells divided until the run meets `tolerance`, or a warning with it."""
    for round_number in range(1, _MOST_ROUNDS + 1):
        errors, surplus = _estimate(builder, run, potential, clock, timing, tolerance)
        worst = max(errors, key=errors.__getitem__)
        excess = errors[worst] / (_MARGIN * tolerance)
        if excess <= 1:
            return builder, []
        for sensor in builder.sensors:
            if (
                sensor.kind == "flux"
                and sensor.support
                and errors[sensor.label] > _MARGIN * tolerance
            ):
                facets = Boundary(builder.problem).facets(sensor.support.given, sensor.key)
                surplus.raise_at(builder.problem.mesh, facets)
        finer = divider.finer(builder, surplus, excess) if round_number < _MOST_ROUNDS else None
        if finer is None:
            break
        builder = finer
    if errors[worst] <= tolerance:
        return builder, []
    text = (
        f"Within its limit of work, the mesh does not meet the tolerance of {tolerance:g}: the "
        f"error of {worst} is about {errors[worst]:.1g} of its variation. Ask for later times or a "
        "looser mesh.tolerance, or state a mesh."
    )
    return builder, [Note("coarse-mesh", text)]


def _estimate(
    builder: ModelBuilder,
    run: Runner,
    potential: Any,
    clock: Clock,
    timing: Timing,
    tolerance: float,
) -> tuple[dict[str, float], Surplus]:
    """The errors on one mesh, by the name of what has them; and the surplus of its fields.

    Each is a share of a variation. The fields that the run keeps count by their mean surplus, and
    so does the last field of a run that has no sensor.
    """
    experiment = builder.experiment
    steps_tolerance = max(_TIME_SHARE * tolerance, TIGHTEST)
    rows = None if timing.times is None else _thinned(np.union1d(0, timing.times), _MOST_ROWS)
    trial = replace(timing, tolerance=steps_tolerance, times=rows, snapshots=0, trial=True)
    plain = _trial(run, builder, clock, trial)
    rows = _thinned(plain.times, _MOST_ROWS)
    kept = _thinned(timing.snapshot_times[timing.snapshot_times > 0], _SURVEYS[1])
    if not (experiment.sensors or experiment.profiles):
        kept = np.union1d(kept, timing.end)
    read = np.r_[kept, [profile.time for profile in plain.profiles.values()]]
    read = np.r_[read, rows if experiment.sensors else []]
    surveyed = np.union1d(kept, survey_times(builder, potential, read, timing.end))
    higher = replace(builder, degree=builder.degree + 1)
    better = _trial(run, higher, clock, replace(trial, times=rows, snapshots=surveyed))
    surplus = Surplus(better.snapshots)
    of_kept = np.isclose(better.snapshots.times[:, None], kept, rtol=1e-9, atol=0).any(axis=1)
    errors = {"the field": surplus.means[of_kept].max(initial=0)}
    for name, profile in better.profiles.items():
        if profile.time > 0:  # no mesh follows an initial value that jumps
            difference = abs(profile.readings - plain.profiles[name].readings).max()
            errors[f"profile {name!r}"] = difference / _variation(profile.readings, 0)
    differences = better.readings - plain.readings[np.searchsorted(plain.times, rows)]
    largest = abs(differences[rows > 0]).max(axis=0, initial=0)
    gains = abs(calibration(experiment.sensors, {})[0])
    for index, sensor in enumerate(experiment.sensors):
        # At t = 0 a flux may be a spike of the mesh's making.
        readings = better.readings[int(sensor.kind == "flux" and rows.size > 1) :, index]
        least = _FAINTEST.get(sensor.kind, 0) * gains[index] * surplus.span
        error = largest[index] / _variation(readings, least)
        # A flux or a total has no such scale. Far off in a resolved field, it reads only noise.
        only_noise = not least and error > 0.1 and surplus.largest < tolerance**2
        errors[sensor.label] = 0.0 if only_noise else error
    return errors, surplus


def _trial(run: Runner, builder: ModelBuilder, clock: Clock, timing: Timing) -> Solution:
    try:
        solution = solve_with_profiles(run, builder, clock, timing)
    except ToleranceError:  # only the user's own tolerance is a reason to fail
        looser = replace(timing, tolerance=10 * timing.tolerance)
        solution = solve_with_profiles(run, builder, clock, looser)
    if solution.partial:
        raise Interrupted
    return solution


def sensors_of(problem: Problem, sensors: Any, model: ModelLike = "auto") -> Any:
    """The stated sensors; or else those of a finished model, or the u of a well-mixed body."""
    if sensors is None and isinstance(model, Reduction):
        return model.experiment.stated_sensors
    if problem.origin != "well-mixed":
        return sensors
    named = named_sensors(sensors)
    values = [entry.get("mean", entry.get("total")) for entry in named.values()]
    if plain_points(sensors, 1, 3).size or any(value != "all" for value in values):
        raise InputError(
            'Without a mesh the body is well mixed, and a sensor reads mean = "all" or total = '
            '"all". For a sensor at a place, state the mesh.'
        )
    return sensors if named else {"u": {"mean": "all"}}


def _variation(readings: np.ndarray, least: float) -> float:
    """The readings' range. One that is below 1e-4 of their size may be the time steps' error."""
    return max(np.ptp(readings), least, 1e-4 * abs(readings).max()) or 1.0
