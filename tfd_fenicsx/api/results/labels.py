"""Give a result what its pictures need: units, coordinates, and where its sensors read."""

from dataclasses import replace

from ...fem.sensors.footprints import footprints
from ...models.build import ModelBuilder
from ...problem.experiment import Experiment
from ...problem.sensors import Sensor
from ...problem.units import Units, shared_unit
from ..sources import Sources
from .result import Result


def _reads_u(sensor: Sensor) -> bool:
    """Whether its readings have the unit of u."""
    return sensor.kind in ("point", "mean") and sensor.gain.number in (1, -1)


def labelled[R: Result](
    result: R, builder: ModelBuilder, sources: Sources, readings: tuple[str, ...] = ()
) -> R:
    """The result with its units, coordinates and footprints. Collective.

    `readings` has the unit of each sensor, if they were measured.
    """
    fitted = {name: item.value for name, item in getattr(result, "parameters", {}).items()}
    experiment = builder.experiment
    if fitted:  # in this scope a fitted gain is no number, and a weight follows the fit
        experiment = Experiment.of(builder.problem, builder.stated_sensors, builder.scope)
    pairs = zip(experiment.sensors, readings, strict=False)
    field = shared_unit([unit for sensor, unit in pairs if unit and _reads_u(sensor)])
    values = fitted | {"alpha": result.alpha}
    return replace(
        result,
        units=Units(sources.time_unit, readings, field),
        coordinates=builder.problem.coordinates,
        footprints=footprints(experiment, result.snapshots.space, values)
        if result.snapshots
        else {},
    )
