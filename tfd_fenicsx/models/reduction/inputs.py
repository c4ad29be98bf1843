"""What drives a linear system: its loads, its initial value, and its Dirichlet data."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...expressions.coefficient import Coefficient, Region, split, unit
from ...expressions.formula import Values
from ...fem.initial_condition import project_initial
from ...fem.loads import Load, Loads
from ...fem.solvers.shifted import Solver
from ...fem.system import System
from .tolerances import Tolerance

# The share of the readings' tolerance that a lift may take, and its tolerance for fields.
_LIFT_SHARE = 0.03
_EXACT = 1e-12


class ScaledVector(NamedTuple):
    """A finite element function, with the factor that multiplies it."""

    factor: Coefficient
    vector: np.ndarray


def names_in(coefficients: Iterable[Coefficient]) -> frozenset[str]:
    return frozenset(name for coefficient in coefficients for name in coefficient.parameters)


class Memo:
    """Keeps the last result of each piece of work, until a parameter that it depends on moves."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[list[float], Any]] = {}

    def __call__[T](
        self, key: object, names: Collection[str], values: Values, work: Callable[[], T]
    ) -> T:
        stamp = [values[name] for name in sorted(names)]
        if key not in self._kept or self._kept[key][0] != stamp:
            self._kept[key] = stamp, work()
        return self._kept[key][1]


class Inputs:
    """The inputs' vectors, for any values of the non-affine parameters. Collective."""

    def __init__(self, system: System, solver: Solver, pole: float, goal: Tolerance) -> None:
        self.goal = goal
        self._system = system
        self._solver = solver
        self._pole = pole
        self._loads = Loads(system)
        self._memo = Memo()
        # Where only readings are wanted, the solves need be no better than they.
        self._accuracy = 0.0 if goal.fields else goal.tolerance
        self.notes = self._loads.notes
        self._starts = self._start_terms()
        self._idle: list[ScaledVector] = []
        integrals = [*system.forms.load, *(part.integral for part in system.sensors.inflows)]
        self.in_loads = names_in(
            coefficient for integral in integrals for coefficient in integral.coefficients
        )
        self._in_starts = names_in(
            coefficient for _, part in self._starts for coefficient in part.values()
        )
        self._in_dirichlet = names_in(term.coefficient for term, _ in system.dirichlet_terms)
        self.in_fields = self._in_starts | self._in_dirichlet

    def _start_terms(self) -> list[tuple[Coefficient, dict[Region, Coefficient]]]:
        """The initial value as a sum of factors times functions by region."""
        initial = self._system.experiment.equation.initial
        if not names_in(initial.values()):
            return [(unit("initial"), dict(initial))]
        return [
            (term.factor, {region: term.coefficient})
            for region, whole in initial.items()
            for term in split(whole)
        ]

    def loads(self, values: Values) -> list[Load]:
        return self._memo("loads", self.in_loads, values, lambda: list(self._loads.steady(values)))

    def starts(self, values: Values) -> list[ScaledVector]:
        def project(part: dict[Region, Coefficient]) -> np.ndarray:
            bound = {region: coefficient.at(values) for region, coefficient in part.items()}
            return project_initial(self._system, self._solver, self._pole, bound, self._accuracy)

        def work() -> list[ScaledVector]:
            return [ScaledVector(factor, project(part)) for factor, part in self._starts]

        return self._memo("starts", self._in_starts, values, work)

    def start(self, values: Values) -> np.ndarray:
        """The whole initial value."""
        terms = (start.factor.scalar(values) * start.vector for start in self.starts(values))
        return sum(terms, np.zeros(self._system.size))

    def _lift(self, dofs: np.ndarray, data: np.ndarray) -> np.ndarray:
        given = np.zeros(self._system.size)
        given[dofs] = data
        self._solver.freeze(self._pole)
        accuracy = max(_LIFT_SHARE * self._accuracy, _EXACT)
        return self._solver.solve(self._pole, given, tolerance=accuracy)

    def lifts(self, values: Values) -> list[ScaledVector]:
        """The lift of each Dirichlet term: it solves `(K + pole M) x = 0` with those values."""
        system = self._system

        def work() -> list[ScaledVector]:
            return [
                ScaledVector(
                    t.factor, self._lift(dofs, system.interpolate(t.coefficient.at(values), dofs))
                )
                for t, dofs in system.dirichlet_terms
            ]

        return self._memo("lifts", self._in_dirichlet, values, work) + self._idle

    def add_lift(self, dofs: np.ndarray, data: np.ndarray) -> int:
        """Add a lift with a factor of zero, for Dirichlet data that moves. Returns its index."""
        self._idle.append(
            ScaledVector(Coefficient.of_tree("dirichlet", 0.0), self._lift(dofs, data))
        )
        return len(self._system.dirichlet_terms) + len(self._idle) - 1
