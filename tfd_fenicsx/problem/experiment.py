"""A problem and its sensors, with every name in their formulas given a meaning."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..expressions import formula
from ..expressions.coefficient import Coefficient
from ..expressions.scope import Scope
from .equation import Equation
from .problem import Problem
from .sensors import Sensor, SensorsLike, checked_sensors


@dataclass(frozen=True, eq=False)
class Experiment:
    """An equation and its sensors: all that a model is built from."""

    problem: Problem
    scope: Scope
    equation: Equation
    sensors: tuple[Sensor, ...]
    stated_sensors: SensorsLike | None

    @classmethod
    def of(cls, problem: Problem, sensors: SensorsLike | None, scope: Scope) -> "Experiment":
        mesh = problem.mesh
        checked = checked_sensors(sensors, scope, mesh.topology.dim, mesh.geometry.dim)
        return cls(problem, scope, problem.equation(scope), checked, sensors)

    def coefficients(self) -> Iterator[Coefficient]:
        yield from self.equation.coefficients()
        yield from (part for sensor in self.sensors for part in sensor.coefficients())

    @property
    def used(self) -> frozenset[str]:
        """The fitted parameters that stand somewhere."""
        return frozenset(name for part in self.coefficients() for name in part.parameters)

    @property
    def positive(self) -> frozenset[str]:
        """The fitted parameters that start above zero, and for a valid problem must stay there."""
        names: set[str] = set()
        for find, parts in (
            (formula.scale_names, self.equation.signed()),
            (formula.pole_names, self.coefficients()),
        ):
            names.update(*(find(part.tree) for part in parts if part.tree is not None))
        return frozenset(name for name in names & self.used if self.scope.values[name] > 0)
