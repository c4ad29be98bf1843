"""What the paper's formula needs of the source, beyond its load."""

from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from ..errors import InputError
from .initial_condition import solve_mass
from .loads import Load
from .system import System
from .terms import Integral


class Defects:
    """A source over the capacity at each point sensor, less its L2 projection `M^-1 F` there.

    The paper's formula needs that. For other sensors and other loads it is zero.
    """

    def __init__(self, system: System) -> None:
        self._system, self._sites = system, system.sensors.sites

    @cached_property
    def _capacity(self) -> np.ndarray:
        return self._sites.regional(self._system.experiment.equation.capacity, self._system.values)

    @cached_property
    def _duals(self) -> np.ndarray:
        """The vector `M^-1 e` of each point: the projection there is its product with a load."""
        return np.array([solve_mass(self._system, e) for e in self._system.sensors.point_rows()])

    def _has_one(self, source: Integral | None) -> TypeGuard[Integral]:
        if source is None or source.domain.sides is not None or not self._sites.at_points.size:
            return False
        uniform = (source, *self._system.forms.mass)
        return not all(p.domain.cells is None and not p.coefficients[0].arguments for p in uniform)

    def _less(self, source: Integral, projected: np.ndarray, **arguments: Any) -> np.ndarray:
        exact = self._sites.value(
            source.coefficients[0].at(source.values), source.domain, **arguments
        )
        defects = np.zeros(len(self._system.sensors))
        defects[self._sites.at_points] = exact / self._capacity - projected
        return defects

    def steady(self, load: Load) -> np.ndarray:
        """The defects of an affine load; NaN where the source is singular at a sensor."""
        system = self._system
        if load.vector is None or not self._has_one(load.integral):
            return np.zeros(len(system.sensors))
        projected = system.read(solve_mass(system, load.vector))[self._sites.at_points]
        try:
            return self._less(load.integral, projected)
        except InputError:
            return np.full(len(system.sensors), np.nan)

    def varying(
        self, source: Integral, vector: np.ndarray, time: float, state: np.ndarray
    ) -> np.ndarray:
        system = self._system
        if not self._has_one(source):
            return np.zeros(len(system.sensors))
        u = system.read(state)[self._sites.at_points]
        return self._less(source, system.sum(self._duals @ vector), t=time, u=u)
