"""How reservoirs join the body: by inputs that w multiplies, and by sensors of the outflow.

A model of the body takes each w as given. After the user's sensors it reads the outflow into each
reservoir, and then the mean of u on each one's boundary. Closing that loop gives the whole model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..expressions.coefficient import Coefficient, not_negative
from ..expressions.formula import Values
from .boundary import CheckedReservoir, Condition
from .sensors import Kind, Sensor, Support, calibration


def reservoir_sensors(conditions: Sequence[Condition]) -> tuple[Sensor, ...]:
    """The sensors that a model of the body has after the user's."""
    kinds: tuple[Kind, ...] = "flux", "mean"
    return tuple(
        Sensor(c.name, c.name, kind, None, Support(c.where, ("boundary",), condition=index))
        for kind in kinds
        for index, c in enumerate(conditions)
        if c.reservoir is not None
    )


def read_by(sensor: Sensor, reservoirs: Sequence[CheckedReservoir]) -> int:
    """The index of the reservoir that a sensor of that kind reads."""
    assert sensor.support is not None
    places = [str(reservoir.where) for reservoir in reservoirs]
    place = str(sensor.support.given)
    if place not in places:
        known = f"Those with one: {', '.join(places)}." if places else "No boundary has one."
        raise InputError(f"{sensor.key}: the boundary {place!r} has no reservoir. {known}")
    return places.index(place)


def reservoir_readers(
    reservoirs: Sequence[CheckedReservoir], sensors: Sequence[Sensor]
) -> np.ndarray:
    """A matrix of shape (reservoirs, sensors), with a 1 where the sensor reads the reservoir."""
    readers = np.zeros((len(reservoirs), len(sensors)))
    for index, sensor in enumerate(sensors):
        if sensor.kind == "reservoir":
            readers[read_by(sensor, reservoirs), index] = 1
    return readers


@dataclass(frozen=True, eq=False)
class ReservoirLoop:
    """What closes the loop, at some values of the parameters. Arrays have a row for each reservoir.

    Attributes:
        amounts: the value of each of the body's factors for w = 1. Where that is not zero, the
            factor is not an input of its own.
        gains: what each of the body's sensors reads of w itself.
        own, outflows: the places of the user's sensors, and of the outflows, among the readings.
    """

    volumes: np.ndarray
    amounts: np.ndarray
    gains: np.ndarray
    own: slice
    outflows: slice
    _stated: np.ndarray

    @classmethod
    def of(
        cls,
        reservoirs: Sequence[CheckedReservoir],
        sensors: Sequence[Sensor],
        factors: Sequence[Coefficient],
        values: Values,
    ) -> "ReservoirLoop":
        """`sensors` are all those of the body's model."""
        count = len(sensors) - 2 * len(reservoirs)
        amounts = [
            [f.scalar(values) if f.name == r.name else 0.0 for f in factors] for r in reservoirs
        ]
        return cls(
            np.array([not_negative(reservoir.volume, values) for reservoir in reservoirs]),
            np.array(amounts),
            calibration(sensors, values)[0] * reservoir_readers(reservoirs, sensors),
            slice(count),
            slice(count, count + len(reservoirs)),
            np.array([r.initial.scalar(values) if r.initial else np.nan for r in reservoirs]),
        )

    @property
    def taken(self) -> np.ndarray:
        """Which of the body's factors belong to a reservoir."""
        return self.amounts.any(axis=0)

    def initial(self, readings: np.ndarray) -> np.ndarray:
        """Each w at t = 0, from the body's readings there."""
        return np.where(np.isnan(self._stated), readings[self.outflows.stop :], self._stated)
