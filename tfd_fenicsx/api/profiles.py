"""Profiles in a run: their times on its clock, their points on its mesh, and a solve's values."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh

from ..errors import InputError, Note
from ..fem.points import PointReader, Points
from ..fem.subdomains import bounding_box
from ..inverse.data import Data
from ..models.build import ModelBuilder
from ..problem.readings import Profile
from ..problem.sensors import CellPoints, ProfileSensor
from .forward.timing import Timing
from .inputs.records import Clock
from .results.result import Solution

# A forward run, on uniform or on adaptive steps.
type Runner = Callable[[ModelBuilder, Timing], Solution]

_LINE = 400  # even positions at which a fitted profile is drawn


def profile_time(sensor: ProfileSensor, clock: Clock) -> float:
    time = clock.time_of(f"{sensor.key}.time", sensor.time)
    if time < 0:
        raise InputError(f"{sensor.key}.time is {time:.6g}, before the initial value at t = 0.")
    return time


def _located(
    mesh: Mesh,
    sensors: Sequence[ProfileSensor],
    positions: Sequence[np.ndarray],
    needed: Sequence[np.ndarray],
) -> tuple[CellPoints, list[np.ndarray], list[Note]]:
    """The points of all profiles, each one's mask of those on the mesh, and one warning at most."""
    points = [sensor.points(places) for sensor, places in zip(sensors, positions, strict=True)]
    titles = [
        f"A point of {sensor.label}" * must
        for sensor, musts in zip(sensors, needed, strict=True)
        for must in musts.tolist()
    ]
    joined = Points(mesh, np.concatenate(points), titles)
    masks = np.split(joined.on_mesh, np.cumsum([len(part) for part in points])[:-1])
    return joined.located, masks, joined.notes[:1]


def with_profile_points(builder: ModelBuilder, data: Data) -> tuple[ModelBuilder, Data, list[Note]]:
    """A builder of models that read the profiles, and the data with their lines. Collective."""
    if not data.profiles:
        return builder, data, []
    lines = [np.linspace(one.positions[0], one.positions[-1], _LINE) for one in data.profiles]
    positions = [np.r_[one.positions, line] for one, line in zip(data.profiles, lines, strict=True)]
    needed = [np.arange(part.size) < part.size - _LINE for part in positions]
    located, on_mesh, notes = _located(
        builder.problem.mesh, builder.experiment.profiles, positions, needed
    )
    profiles = (
        replace(one, line=line[inside[-_LINE:]])
        for one, line, inside in zip(data.profiles, lines, on_mesh, strict=True)
    )
    return replace(builder, profile_points=located), replace(data, profiles=tuple(profiles)), notes


def solve_with_profiles(
    run: Runner, builder: ModelBuilder, clock: Clock, timing: Timing
) -> Solution:
    """The solution of `run`, with its profiles read from the fields at their times. Collective.

    Between its ends, a line may cross a hole in the mesh. It has no positions there.
    """
    sensors = builder.experiment.profiles
    if not sensors:
        return run(builder, timing)
    mesh = builder.problem.mesh
    times = [profile_time(sensor, clock) for sensor in sensors]
    for sensor, time in zip(sensors, times, strict=True):
        if time > timing.end:
            raise InputError(f"{sensor.key}.time is {time:.6g}, after the end, {timing.end:.6g}.")
    positions = [sensor.even_positions(bounding_box(mesh)) for sensor in sensors]
    ends = [np.isin(places, places[[0, -1]]) for places in positions]
    located, on_mesh, notes = _located(mesh, sensors, positions, ends)
    solution = run(builder, replace(timing, snapshots=np.union1d(timing.snapshot_times, times)))
    if solution.partial:
        return solution
    fields = solution.snapshots
    read = PointReader(fields.space, located)

    def nearest(time: float) -> int:
        return int(abs(fields.times - time).argmin())

    profiles = {}
    stops = np.cumsum([inside.sum() for inside in on_mesh])
    for sensor, time, places, inside, stop in zip(
        sensors, times, positions, on_mesh, stops, strict=True
    ):
        u = read(fields[nearest(time)].x.array)[stop - inside.sum() : stop]
        gain, offset = sensor.calibration({}, time)
        profiles[sensor.name] = Profile(time, places[inside], gain * u + offset)
    return replace(
        solution,
        profiles=profiles,
        snapshots=fields.only([nearest(time) for time in timing.snapshot_times]),
        warnings=(*notes, *solution.warnings),
    )
