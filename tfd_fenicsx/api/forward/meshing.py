"""Choose the cells of a box or a hull, so that the readings meet the mesh's tolerance.

Each round solves with the problem's elements and with those of one degree higher. The difference of
their readings estimates the error, which alone decides when to stop. The surplus of the fields
(`fem/refinement.py`) decides where to divide. The fit's loop, in `api/inverting/mesh_check.py`,
has its own estimate and shares the `Divider`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ...errors import InputError, Interrupted, Note, NumericalError
from ...expressions.discontinuities import events
from ...fem.refinement import Surplus, at_ends, divided, first_mesh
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
from .runs import as_coefficient, on_adaptive_steps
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
_UNSETTLED = 0.1  # a reading that moves by this share with the degree says nothing of the body
# Dividing at the same aim goes on while each round gains this factor. Otherwise the aim falls.
_GOOD_GAIN = 2.5
_LEAST_AIM = 1e-11  # a smaller surplus is rounding
# A run that fails, or cannot integrate a term, does not show where to divide. The longest cells are
# then cut into this many pieces, by dimension, at most so many times.
_EVEN_PIECES = {1: 4, 2: 2, 3: 2}
_MOST_EVEN_ROUNDS = 3


class Divider:
    """Divides the cells whose surplus exceeds an aim, which falls until the error is small enough.

    An aim, unlike a share of the largest surplus, lets no singular point draw all the new cells.
    `share` is the part of the limit of work that it may use.
    """

    def __init__(self, share: float = 1.0) -> None:
        self._share = share
        self._aim = np.inf
        self._excess = np.inf
        self._even_rounds = 0

    def has_room(self, builder: ModelBuilder) -> bool:
        """Whether the builder's mesh and elements are within the limit of work."""
        vertices = builder.problem.mesh.topology.index_map(0).size_global
        return vertices <= self._most_vertices(builder)

    def _most_vertices(self, builder: ModelBuilder) -> float:
        """The vertices that the limit of work allows to a mesh with the builder's elements."""
        dim = builder.problem.mesh.topology.dim
        share = self._share
        if builder.experiment.equation.training_reason:
            share = min(share, _NONLINEAR_SHARE)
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
        while aim < surplus.largest:
            mesh = divided(problem, surplus.pieces(aim, dim), self._most_vertices(builder))
            if mesh is not None:
                return on_mesh(builder, mesh)
            aim *= 2
        return None

    def evenly_finer(self, builder: ModelBuilder) -> ModelBuilder | None:
        """The builder with its longest cells divided; None beyond the limits. Collective."""
        self._even_rounds += 1
        if self._even_rounds > _MOST_EVEN_ROUNDS:
            return None
        mesh = builder.problem.mesh
        lengths = np.linalg.norm(np.ptp(at_ends(mesh, mesh.geometry.x), axis=2), axis=2)
        longest = mesh.comm.allreduce(lengths.max(initial=0), op=MPI.MAX)
        pieces = np.ceil(_EVEN_PIECES[mesh.topology.dim] * lengths / longest).astype(int)
        finer = divided(builder.problem, pieces, self._most_vertices(builder))
        return None if finer is None else on_mesh(builder, finer)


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


def on_first_mesh(builder: ModelBuilder, tolerance: float) -> ModelBuilder:
    """The builder on the mesh from which the choice of its cells starts. Collective."""
    name = tied_to_mesh(builder)
    if name is not None:
        raise InputError(
            f"{name} is UFL on this very mesh, so its cells cannot be chosen. Give the mesh its "
            "cells or its size, or state that function as a formula or a callable."
        )
    return on_mesh(builder, first_mesh(builder.experiment, tolerance))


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
    trials = Trials(run, potential, clock, timing, tolerance)
    return trials.choose(on_first_mesh(builder, tolerance), Divider())


def with_mesh_for(
    builder: ModelBuilder, potential: Any, clock: Clock, end: float, times: np.ndarray | None
) -> tuple[ModelBuilder, list[Note]]:
    """`with_chosen_mesh` for a model that serves other runs than the one that is tried."""
    if tolerance_of(builder) is None:
        return builder, []
    timing = Timing.of(end, None, None, times, 0)
    run = partial(on_adaptive_steps, potential)
    return with_chosen_mesh(builder, run, potential, clock, timing)


@dataclass(frozen=True, eq=False)
class Trials:
    """Trial runs that judge meshes for a `run` with this `timing`. Its methods are collective."""

    run: Runner
    potential: Any
    clock: Clock
    timing: Timing
    tolerance: float

    def choose(self, builder: ModelBuilder, divider: Divider) -> tuple[ModelBuilder, list[Note]]:
        """The builder with its cells divided until they meet the tolerance, or with a warning."""
        allowed = _MARGIN * self.tolerance
        for round_number in range(1, _MOST_ROUNDS + 1):
            builder, errors, surplus = self._first_estimate(builder, divider)
            worst = max(errors, key=errors.__getitem__)
            if errors[worst] <= allowed or round_number == _MOST_ROUNDS:
                break
            for sensor in builder.sensors:
                if sensor.kind == "flux" and sensor.support and errors[sensor.label] > allowed:
                    facets = Boundary(builder.problem).facets(sensor.support.given, sensor.key)
                    surplus.raise_at(builder.problem.mesh, facets)
            finer = divider.finer(builder, surplus, errors[worst] / allowed)
            if finer is None:
                break
            builder = finer
        if errors[worst] <= self.tolerance:
            return builder, []
        text = (
            "Within its limit of work, the mesh does not meet the tolerance of "
            f"{self.tolerance:g}: the error of {worst} is about {errors[worst]:.1g} of its "
            "variation. Ask for later times or a looser mesh.tolerance, or state a mesh."
        )
        return builder, [Note("coarse-mesh", text)]

    def _first_estimate(
        self, builder: ModelBuilder, divider: Divider
    ) -> tuple[ModelBuilder, dict[str, float], Surplus]:
        """The builder, divided evenly until its runs can be trusted, and its `_estimate`.

        On coarse cells a narrow term is integrated wrongly. And a front overshoots there, which a
        nonlinear source may turn into a blow-up that the true solution does not have.
        """
        while True:
            try:
                plain = self._run(builder, self.timing.times, 0)
                unresolved = builder.problem.mesh.comm.bcast("unresolved" in plain.warning_codes)
                finer = divider.evenly_finer(builder) if unresolved else None
                if finer is None:
                    return builder, *self._estimate(builder, plain)
            except NumericalError:
                linear = not builder.experiment.equation.training_reason
                finer = None if linear else divider.evenly_finer(builder)
                if finer is None:
                    raise
            builder = finer

    def _estimate(self, builder: ModelBuilder, plain: Solution) -> tuple[dict[str, float], Surplus]:
        """The errors of the `plain` run, by the name of what has them; and the fields' surplus.

        Each is a share of a variation. The fields that the run keeps count by their mean surplus,
        and so does the last field of a run that has no sensor.
        """
        experiment = builder.experiment
        timing = self.timing
        rows = _thinned(plain.times, _MOST_ROWS)
        kept = _thinned(timing.snapshot_times[timing.snapshot_times > 0], _SURVEYS[1])
        if not (experiment.sensors or experiment.profiles):
            kept = np.union1d(kept, timing.end)
        read = np.r_[kept, [profile.time for profile in plain.profiles.values()]]
        read = np.r_[read, rows if experiment.sensors else []]
        surveyed = np.union1d(kept, survey_times(builder, self.potential, read, timing.end))
        better = self._run(replace(builder, degree=builder.degree + 1), rows, surveyed)
        surplus = Surplus(better.snapshots)
        of_kept = np.isclose(better.snapshots.times[:, None], kept, rtol=1e-9, atol=0).any(axis=1)
        errors = {"the field": surplus.means[of_kept].max(initial=0)}
        for name, profile in better.profiles.items():
            if profile.time > 0:  # no mesh follows an initial value that jumps
                difference = abs(profile.readings - plain.profiles[name].readings).max()
                errors[f"profile {name!r}"] = difference / _variation(profile.readings, 0)
        differences = better.readings - plain.readings[np.searchsorted(plain.times, better.times)]
        largest = abs(differences[better.times > 0]).max(axis=0, initial=0)
        gains, offsets = calibration(experiment.sensors, {})
        for index, sensor in enumerate(experiment.sensors):
            readings = better.readings[:, index].copy()
            # At t = 0 a flux may be a spike of the mesh's making. It then varies from no flux.
            spike = abs(differences[0, index]) > _UNSETTLED * abs(readings[0] - offsets[index])
            if sensor.kind == "flux" and spike:
                readings[0] = offsets[index]
            least = _FAINTEST.get(sensor.kind, 0) * abs(gains[index]) * surplus.span
            error = largest[index] / _variation(readings, least)
            # A flux or a total has no such scale. Far off in a resolved field, it reads only noise.
            only_noise = not least and error > _UNSETTLED and surplus.largest < self.tolerance**2
            errors[sensor.label] = 0.0 if only_noise else error
        return errors, surplus

    def _run(
        self, builder: ModelBuilder, times: np.ndarray | None, snapshots: int | np.ndarray
    ) -> Solution:
        """A run with readings at t = 0 and at these `times`, thinned if they are many."""
        rows = None if times is None else _thinned(np.union1d(0, times), _MOST_ROWS)
        tolerance = max(_TIME_SHARE * self.tolerance, TIGHTEST)
        timing = Timing(self.timing.end, tolerance, rows, snapshots, trial=True)
        try:
            solution = solve_with_profiles(self.run, builder, self.clock, timing)
        except ToleranceError:  # only the user's own tolerance is a reason to fail
            looser = replace(timing, tolerance=10 * tolerance)
            solution = solve_with_profiles(self.run, builder, self.clock, looser)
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
