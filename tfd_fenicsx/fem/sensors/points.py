"""The sensors' positions, and the exact values of the problem's functions there."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from ...expressions.coefficient import Coefficient, Region
from ...expressions.formula import Values
from ...problem.experiment import Experiment
from ...problem.sensors import calibration
from ..point_evaluation import Points
from ..subdomains import IntegrationDomain, Subdomains


class SensorPoints:
    """The positions of all sensors.

    `points` locates the sensors with the indices `at_points`. It holds no vector of the mesh.

    `positions` has a row for every sensor: for one that is no point, the centre of what it reads.
    """

    def __init__(
        self, experiment: Experiment, space: fem.FunctionSpace, subdomains: Subdomains
    ) -> None:
        self._experiment = experiment
        self._subdomains = subdomains
        sensors = experiment.sensors
        self.at_points = np.flatnonzero([sensor.point is not None for sensor in sensors])
        chosen = [sensors[index] for index in self.at_points]
        self.points = Points(space, np.array([s.point for s in chosen]), [s.title for s in chosen])
        self.positions = np.zeros((len(sensors), 3))
        self.positions[self.at_points] = self.points.positions

    def value(self, given: Coefficient, domain: IntegrationDomain) -> np.ndarray:
        """The points' values of what is `given` in `domain` and zero outside. Collective."""
        return self.points.evaluate(given, self.points.within(domain.cells))

    def regional(self, given: Mapping[Region, Coefficient], values: Values) -> np.ndarray:
        parts = (self.value(c.at(values), self._subdomains.region(key)) for key, c in given.items())
        return sum(parts, np.zeros(len(self.points)))

    def exact_start(self, values: Values | None = None) -> np.ndarray:
        """The readings of the initial value as given, or NaN if it is no point's. Collective."""
        values = values or {}
        sensors = self._experiment.sensors
        start = np.full(len(self.positions), np.nan)
        start[self.at_points] = self.regional(self._experiment.equation.initial, values)
        gain, offset = calibration(sensors, values)
        return gain * start + offset
