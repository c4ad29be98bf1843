"""What the paper's formula needs of the source, beyond its load."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeGuard

import numpy as np

from ..errors import InputError
from ..expressions import formula
from .initial_condition import solve_mass
from .loads import Load
from .system import System
from .terms import Integral


class Defects:
    """A source over the capacity at each point sensor, less its L2 projection `M^-1 F` there.

    The paper's formula needs that. For other sensors and other loads it is zero.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._sites = system.sensors.sites
        self._formulas: dict[Integral, Callable[[float, np.ndarray], np.ndarray] | None] = {}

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
        if len(source.coefficients) > 1:  # the release from an immobile zone
            return False
        uniform = (source, *self._system.forms.mass)
        return not all(p.domain.cells is None and not p.coefficients[0].arguments for p in uniform)

    def steady(self, load: Load) -> np.ndarray:
        """The defects of an affine load; NaN where the source is singular at a sensor."""
        system = self._system
        if load.vector is None or not self._has_one(load.integral):
            return np.zeros(len(system.sensors))
        projected = system.read(solve_mass(system, load.vector))[self._sites.at_points]
        source = load.integral
        defects = np.zeros(len(system.sensors))
        try:
            exact = self._sites.value(source.coefficients[0].at(source.values), source.domain)
        except InputError:
            return defects + np.nan
        defects[self._sites.at_points] = exact / self._capacity - projected
        return defects

    def varying(
        self, source: Integral, vector: np.ndarray, time: float, state: np.ndarray
    ) -> np.ndarray:
        system = self._system
        at_points = self._sites.at_points
        defects = np.zeros(len(system.sensors))
        if source not in self._formulas:
            self._formulas[source] = self._formula(source) if self._has_one(source) else None
        exact = self._formulas[source]
        if exact is not None:
            u = system.read(state)[at_points]
            defects[at_points] = exact(time, u) / self._capacity - system.sum(self._duals @ vector)
        return defects

    def _formula(self, source: Integral) -> Callable[[float, np.ndarray], np.ndarray]:
        """A source at the points, as a function of t and of u there. It is called at every step."""
        given = source.coefficients[0].at(source.values)
        points = self._sites.points
        inside = points.within(source.domain.cells)
        if given.tree is None or not inside.all():
            return lambda t, u: points.evaluate(given, inside, t=t, u=u)
        function = formula.compiled(given.tree, dict(zip("xyz", points.positions.T, strict=True)))
        return lambda t, u: function({"t": t, "u": u})
