"""The terms `a(t) f` of the load F whose vectors f do not change in time, and their defects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

import numpy as np
import ufl

from ..errors import InputError, Note
from ..expressions import formula
from ..expressions.coefficient import Coefficient
from ..expressions.formula import Values
from ..problem.equation import Equation
from .initial_condition import solve_mass
from .points import PointReader, Points
from .sensors import HELD
from .subdomains import ON_AXIS
from .system import System
from .terms import Integral

# A sensor that reads more than this of a source's hat functions is within a cell of it.
_NEAR = 1e-3


@dataclass(frozen=True, eq=False)
class Load:
    """One affine load: `factor(t) vector` in F, and `factor(t) direct` in the sensors' values.

    The inflow that a flux sensor reads has no vector, and a point source has no integral.
    """

    key: str
    factor: Coefficient
    vector: np.ndarray | None
    direct: np.ndarray
    integral: Integral | None = None


def _frozen_time_notes(equation: Equation) -> Iterator[Note]:
    """A `fem.Constant` of 0 within a UFL expression is most likely meant to be the time."""
    for part in dict.fromkeys(equation.coefficients()):
        if part.expression is None or isinstance(part.expression, ufl.Constant):
            continue
        constants = ufl.algorithms.analysis.extract_constants(part.expression)
        if any(constant.ufl_shape == () and constant.value == 0 for constant in constants):
            yield Note(
                "frozen-constant",
                f"{part.name} holds a fem.Constant of 0, which keeps that value for the whole run. "
                'If it stands for the time, write a formula such as "t*x", a callable of x and t, '
                'or pairs such as [("t", x[0])].',
            )


class Loads:
    """The affine loads of a system, point sources among them. Its methods are collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        equation = system.experiment.equation
        self._rates = [source.rate for source in equation.point_sources]
        titles = [f"Point source {index + 1}" for index in range(len(self._rates))]
        points = Points(system.mesh, np.array([s.point for s in equation.point_sources]), titles)
        self._reader = PointReader(system.space, points.located)
        self.notes = [*points.notes, *_frozen_time_notes(equation)]
        for index, title in enumerate(titles):
            self._check_point(system.scattered(*self._reader.row(index)), title)

    def _check_point(self, row: np.ndarray, title: str) -> None:
        system = self._system
        if system.sum(abs(np.delete(row, system.dirichlet_dofs)).sum()) < HELD:
            raise InputError(f"{title} is on a Dirichlet boundary, where it has no effect.")
        # In 1D a point source is a plane, or a ring or shell around the centre, and u is finite.
        on_axis = system.sum(row @ system.nodes()[:, 0]) <= ON_AXIS * system.subdomains.box[1, 0]
        if system.mesh.topology.dim > 1 or (system.problem.coordinates != "cartesian" and on_axis):
            near = abs(system.sensors.read(abs(row), {})) > _NEAR
            self.notes += [
                Note(
                    "singular-point",
                    f"{system.sensors.specs[index].title} is within a cell of {title.lower()}, "
                    "where u is infinite: its readings depend on the mesh. Move it away, or "
                    "refine the mesh.",
                )
                for index in np.flatnonzero(near)
            ]

    def steady(self, values: Values) -> Iterator[Load]:
        """The loads, with `values` for the parameters under their integral signs."""
        system = self._system
        sensors = system.sensors
        for integral in system.forms.load:
            if integral.affine:
                vector = system.checked(integral.name, system.vector(integral.at(values)))
                direct = sensors.tested(vector)
                yield Load(integral.integrand.key, integral.factor, vector, direct, integral)
        for index, rate in enumerate(self._rates):
            vector = system.scattered(*self._reader.row(index))
            yield Load("source", rate, vector, sensors.tested(vector))
        for part in sensors.inflows:
            if part.integral.affine:
                direct = np.zeros(len(sensors))
                direct[part.index] = -system.sum(system.vector(part.integral.at(values)).sum())
                yield Load(part.integral.integrand.key, part.integral.factor, None, direct)


class Defects:
    """A source over the capacity at each point sensor, less its L2 projection `M^-1 F` there.

    The paper's formula needs that. For other sensors and other loads it is zero. So it is at a jump
    of the source or the capacity, where it would not vanish on a finer mesh.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._sites = system.sensors.sites
        self._formulas: dict[Integral, Callable[[float, np.ndarray], np.ndarray] | None] = {}

    @cached_property
    def _capacity(self) -> np.ndarray:
        return self._sites.regional(self._system.experiment.equation.capacity, self._system.values)

    @cached_property
    def _on_jump(self) -> np.ndarray:
        """The indices of the sensors that lie on a jump."""
        equation = self._system.experiment.equation
        sources = [(term.region, term.coefficient) for term in equation.source]
        return self._sites.at_points[self._sites.on_jump([*equation.capacity.items(), *sources])]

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
        defects[self._on_jump] = 0
        return defects

    def varying(
        self, source: Integral, vector: np.ndarray, time: float, state: np.ndarray
    ) -> np.ndarray:
        """The defects of a source that is not affine, whose load is `vector`."""
        system = self._system
        at_points = self._sites.at_points
        defects = np.zeros(len(system.sensors))
        if source not in self._formulas:
            self._formulas[source] = self._formula(source) if self._has_one(source) else None
        exact = self._formulas[source]
        if exact is not None:
            u = system.read(state)[at_points]
            defects[at_points] = exact(time, u) / self._capacity - system.sum(self._duals @ vector)
            defects[self._on_jump] = 0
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
