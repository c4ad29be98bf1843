"""Put a result together: what ran, its snapshots, its labels and its warnings."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypedDict

from mpi4py import MPI

import numpy as np

from ...errors import Note, TfdWarning, code_of, coded, require_count
from ...fem.sensors import footprints
from ...fem.snapshots import Snapshots
from ...fem.system import MeshFacts
from ...models.build import ModelBuilder
from ...models.common import ModelFacts
from ...models.full_order import FullModel
from ...models.reduced_order import ReducedModel
from ...models.reduction.reductor import Reduction
from ...problem.experiment import Experiment
from ...problem.sensors import Sensor
from ...problem.units import shared_unit
from ...stepping.grid import Grid
from ..inputs.sources import Sources
from .result import Result


class OnTheMesh(TypedDict):
    """The fields of a `Result` that say what ran, and where."""

    sensors: np.ndarray
    snapshots: Snapshots
    mesh: MeshFacts
    model: ModelFacts


def snapshot_steps(count: int, steps: int) -> frozenset[int]:
    """The steps of about `count` evenly spread snapshots, the first and last among them."""
    if require_count("snapshots", count, least=0) == 0:
        return frozenset()
    return frozenset(
        np.linspace(0, steps, min(max(count, 2), steps + 1)).round().astype(int).tolist()
    )


def by_time(grid: Grid, states: Mapping[int, np.ndarray]) -> dict[float, np.ndarray]:
    return dict(zip(grid.times[list(states)].tolist(), states.values(), strict=True))


def on_the_mesh(
    model: FullModel | Reduction,
    states: Mapping[float, np.ndarray],
    member: ReducedModel | None = None,
) -> OnTheMesh:
    """What a result keeps of its model, with `states` by time as its snapshots.

    `member` is the model in the reduction's basis that the states belong to, if not its own.
    """
    expand = (
        model.expander(member or model.model) if isinstance(model, Reduction) else model.expander()
    )
    return {
        "sensors": model.sites.positions,
        "snapshots": Snapshots(model.space, np.array(list(states)), list(states.values()), expand),
        "mesh": model.mesh_facts,
        "model": model.facts(),
    }


def finished[R: Result](
    result: R,
    builder: ModelBuilder,
    sources: Sources,
    notes: Iterable[Note],
    units: tuple[str, ...] = (),
) -> R:
    """The result with its labels, and with all its warnings. Collective.

    `notes` come before the result's own. `units` has that of each sensor, if they were measured.
    """
    estimates = getattr(result, "parameters", {})
    experiment = builder.experiment
    if estimates:  # keep the fitted parameters as names, so gains and weights are not the guesses'
        experiment = Experiment.of(builder.problem, builder.stated_sensors, builder.scope)
    pairs = zip(experiment.sensors, units, strict=False)
    unit_of_u = shared_unit([unit for sensor, unit in pairs if unit and _reads_u(sensor)])
    values = {name: item.value for name, item in estimates.items()} | {"alpha": result.alpha}
    on_mesh = (coded(text, "mesh-file") for text in getattr(builder.problem.mesh, "notes", ()))
    snapshots = result.snapshots
    return replace(
        result,
        warnings=tuple(dict.fromkeys([*on_mesh, *sources.notes, *notes, *result.warnings])),
        sensor_names=tuple(sensor.name for sensor in experiment.sensors),
        units=replace(sources.units, readings=units, field=unit_of_u),
        coordinates=builder.problem.coordinates,
        footprints=footprints(experiment, snapshots.space, values) if snapshots else {},
    )


def _reads_u(sensor: Sensor) -> bool:
    """Whether its readings have the unit of u."""
    return sensor.kind in ("point", "mean", "reservoir") and sensor.gain.number in (1, -1)


def issue(notes: Iterable[str], comm: MPI.Comm) -> None:
    """Issue warnings on rank 0, as from the caller of the public function that calls this."""
    for note in notes if comm.rank == 0 else ():
        warnings.warn(str(note), TfdWarning.of(code_of(note)), stacklevel=3)
