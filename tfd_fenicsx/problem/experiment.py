"""A problem and its sensors, with every name in their formulas given a meaning."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..expressions.coefficient import Coefficient
from ..expressions.formula import TimeRole, pole_names, scale_names, time_roles
from ..expressions.scope import Scope
from .boundary import reservoir_readers
from .equation import AMBIENT, Equation
from .problem import Problem
from .sensors import CellPoints, ProfileSensor, Sensor, SensorsLike, checked_sensors

# A callable of position and time is sampled at about this many of the mesh's nodes.
_POINTS = 256


@dataclass(frozen=True, eq=False)
class Experiment:
    """An equation and its sensors: all that a model is built from.

    A model also reads u at the `profile_points`, if there are any: the points of each profile,
    one profile after another.
    """

    problem: Problem
    scope: Scope
    equation: Equation
    sensors: tuple[Sensor, ...]
    stated_sensors: SensorsLike | None
    profiles: tuple[ProfileSensor, ...]
    profile_points: CellPoints | None = None

    @classmethod
    def of(cls, problem: Problem, sensors: SensorsLike | None, scope: Scope) -> "Experiment":
        """Check the `sensors` and the problem's functions, with the names of `scope`."""
        mesh = problem.mesh
        in_time, profiles = checked_sensors(sensors, scope, mesh.topology.dim, mesh.geometry.dim)
        equation = problem.equation(scope)
        reservoir_readers(equation.reservoirs, in_time)  # refuses a sensor that lacks its reservoir
        return cls(problem, scope, equation, in_time, sensors, profiles)

    def coefficients(self) -> Iterator[Coefficient]:
        """All the functions that the user gave, in the equation and in the sensors."""
        yield from self.equation.coefficients()
        yield from self.sensor_coefficients()

    def sensor_coefficients(self) -> Iterator[Coefficient]:
        yield from (part for sensor in self.sensors for part in sensor.coefficients())
        yield from (part for one in self.profiles for part in (one.gain, one.offset))

    @property
    def used(self) -> frozenset[str]:
        """The fitted parameters that appear in a formula."""
        return frozenset(name for part in self.coefficients() for name in part.parameters)

    @property
    def curves(self) -> frozenset[str]:
        """The curves that are being fitted, and appear in a formula."""
        return frozenset(name for part in self.coefficients() for name in part.curves)

    @property
    def time_roles(self) -> list[TimeRole]:
        """The parts that fitted parameters play as times and periods."""
        parts = (part for part in self.coefficients() if part.tree is not None)
        return [role for part in parts for role in time_roles(part.tree or 0.0, part.nominal)]

    @property
    def stated_terms(self) -> list[str]:
        """The keys of the terms that hold a constant which the user has stated."""
        equation = self.equation
        conditions = [c for c in equation.conditions if c.reservoir is None]
        fluxes = (c for c in conditions if not c.dirichlet and c.transfer is None)
        rates = [source.rate for source in equation.point_sources]
        parts = {key: [x.matrix[0][0] for x in signs] for key, signs in equation.operators.items()}
        parts |= {
            "capacity": [part for part in parts["capacity"] if part.number != 1],
            "robin": [c.transfer for c in conditions if c.transfer is not None],
            "velocity": list(equation.velocities()),
            AMBIENT: [equation.ambient],
            "source": [term.factor for term in equation.source] + rates,
            "initial": list(equation.initial.values()),
            "dirichlet": [term.factor for c in conditions if c.dirichlet for term in c.data],
            "flux": [term.factor for c in fluxes for term in c.data],
        }
        return [key for key in parts if any(p.number != 0 and not p.curves for p in parts[key])]

    @property
    def positive(self) -> frozenset[str]:
        """The fitted parameters that start above zero, and for a valid problem must stay there."""
        scales = [*self.equation.signed(), *(sensor.lag for sensor in self.sensors)]
        names = {name for part in scales for name in scale_names(part.tree or 0.0)}
        names |= {name for part in self.coefficients() for name in pole_names(part.tree or 0.0)}
        return frozenset(name for name in names & self.used if self.scope.values[name] > 0)

    def timed(self, potential: Coefficient | None) -> list[Coefficient]:
        """The coefficients that depend on time, with the potential first."""
        parts = [*([potential] if potential else []), *self.equation.coefficients()]
        return [part for part in dict.fromkeys(parts) if "t" in part.arguments]

    def sample_points(self, parts: list[Coefficient]) -> np.ndarray | None:
        """A few nodes, the outermost among them, if any of `parts` needs positions. Collective."""
        if not any("x" in part.arguments for part in parts):
            return None
        mesh = self.problem.mesh
        nodes = mesh.geometry.x
        if len(nodes):
            spread = np.linspace(0, len(nodes) - 1, _POINTS // mesh.comm.size + 1).astype(int)
            nodes = nodes[np.unique(np.r_[spread, nodes.argmin(axis=0), nodes.argmax(axis=0)])]
        return np.concatenate(mesh.comm.allgather(nodes)).T.copy()
