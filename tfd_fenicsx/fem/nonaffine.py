"""The non-affine terms, which are no sums of a(t) f(x), as linear maps to the mesh.

Each keeps samples: what it assembled at some times, states and values of the parameters. An
integrand that is a combination of the samples' integrands gives the same combination of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import InputError
from ..expressions.coefficient import Coefficient, Term
from ..expressions.formula import Values
from ..problem.boundary import Condition
from .candidate_points import CandidatePoints
from .coefficients import UflCoefficients
from .forms import SOURCE
from .quadrature.thin_layers import check_dirichlet
from .subdomains import IntegrationDomain
from .system import System
from .terms import Integral

# Times at which a term that moves is assembled, to find where it acts.
_LOOKS = 8


class NonAffineTerm(ABC):
    """A term `factor(t)` times a linear map of the product of `coefficients`. Collective.

    `vectors` holds each sample's `vector`.
    """

    def __init__(
        self, system: System, key: str, factor: Coefficient, coefficients: Sequence[Coefficient]
    ) -> None:
        self._system = system
        self.key = key
        self.factor = factor
        # A coefficient that never changes is a part of the map.
        self.coefficients = tuple(
            coefficient
            for coefficient in coefficients
            if coefficient.parameters or not coefficient.steady
        )
        self.name = self.coefficients[-1].name
        self.arguments = frozenset(
            name for coefficient in self.coefficients for name in coefficient.arguments
        )
        self.vectors: list[np.ndarray] = []

    @abstractmethod
    def candidates(self, end: float, start: np.ndarray) -> CandidatePoints:
        """The candidate points, for a run from the state `start` to the time `end`."""

    @abstractmethod
    def vector(self, values: Values, time: float, state: np.ndarray | None) -> np.ndarray:
        """The term on the mesh, without its factor. A NaN in f(u) raises FloatingPointError."""

    def keep(self, values: Values, time: float, state: np.ndarray | None) -> None:
        """Add a sample."""
        self.vectors.append(self.vector(values, time, state))


class _Integrated(NonAffineTerm):
    """A term that is an integral.

    `fluxes` has the part of the domain that each flux sensor reads, by the sensor's index.
    """

    def __init__(
        self, system: System, integral: Integral, fluxes: dict[int, IntegrationDomain]
    ) -> None:
        super().__init__(system, integral.integrand.key, integral.factor, integral.coefficients)
        self._fluxes = fluxes
        self._bind(integral, system.values)

    def _bind(self, integral: Integral, values: Values) -> None:
        """Give the integral UFL coefficients of its own: an update then calls no other term's."""
        system = self._system
        symbols = UflCoefficients(
            system.space, system.problem.coordinates, system.quadrature.extremes
        )
        self._whole = whole = replace(integral, symbols=symbols, values=values)
        self._parts = {
            index: replace(whole, domain=domain) for index, domain in self._fluxes.items()
        }

    def _assembled(self, values: Values, time: float, state: np.ndarray | None) -> np.ndarray:
        if self._whole.at(values) is not self._whole:
            self._bind(self._whole, values)
        symbols = self._whole.symbols
        if state is not None:
            symbols.solution.x.array[:] = self._system.ghosted(state)
        symbols.update(time)
        return self._system.vector(self._whole)

    def candidates(self, end: float, start: np.ndarray) -> CandidatePoints:
        system = self._system
        interest = None
        if "x" in self.arguments:
            interest = np.zeros(system.size)
            looks = _LOOKS if "t" in self.arguments else 1
            for time in end * (np.arange(looks) + 0.5) / looks:
                vector = self._assembled(system.values, time, start)
                interest += abs(np.nan_to_num(vector, posinf=0, neginf=0))
        return CandidatePoints.within(system, self._whole.domain, interest)

    def vector(self, values: Values, time: float, state: np.ndarray | None) -> np.ndarray:
        if self._system.finite(vector := self._assembled(values, time, state)):
            return vector
        if "u" in self.arguments:
            raise FloatingPointError
        raise InputError(f"{self.name} is NaN or infinite at t = {time:.6g}.")


class NonAffineLoad(_Integrated):
    """A source or an inflow. `direct` holds what the sensors read of each sample directly."""

    def __init__(
        self, system: System, integral: Integral, fluxes: dict[int, IntegrationDomain]
    ) -> None:
        super().__init__(system, integral, fluxes)
        self.direct: list[np.ndarray] = []

    def keep(self, values: Values, time: float, state: np.ndarray | None) -> None:
        super().keep(values, time, state)
        system = self._system
        self.direct.append(system.sensors.tested(self.vectors[-1]))
        for index, part in self._parts.items():
            self.direct[-1][index] -= system.sum(system.vector(part).sum())


class NonAffineRobin(_Integrated):
    """A Robin coefficient. A sample is a matrix, and its `rows` in the flux sensors' values."""

    def __init__(
        self, system: System, integral: Integral, fluxes: dict[int, IntegrationDomain]
    ) -> None:
        super().__init__(system, integral, fluxes)
        self.reach = np.flatnonzero(system.facet_counts(integral.domain))  # the boundary's dofs
        self.matrices: list[PETSc.Mat] = []
        self.rows: list[dict[int, np.ndarray]] = []

    def keep(self, values: Values, time: float, state: np.ndarray | None) -> None:
        super().keep(values, time, state)
        system = self._system
        whole = self._whole
        form = system.compile(whole.form(whole.symbols.trial))
        matrix = system.own(petsc.create_matrix(form))  # with the boundary's entries alone
        petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        rows = {index: system.vector(part)[self.reach] for index, part in self._parts.items()}
        for index, test_function in system.sensors.test_functions.items():
            rows[index] = (
                rows.get(index, 0) - system.multiply_transposed(matrix, test_function)[self.reach]
            )
        self.matrices.append(matrix)
        self.rows.append(rows)


class NonAffineDirichlet(NonAffineTerm):
    """Dirichlet data. A sample's vector has its values at `dofs`."""

    def __init__(
        self, system: System, term: Term, domain: IntegrationDomain, dofs: np.ndarray
    ) -> None:
        super().__init__(system, "dirichlet", term.factor, [term.coefficient])
        self.dofs = dofs
        self._domain = domain

    def candidates(self, end: float, start: np.ndarray) -> CandidatePoints:
        return CandidatePoints.at_nodes(self._system, self.dofs)

    def vector(self, values: Values, time: float, state: np.ndarray | None) -> np.ndarray:
        coefficient = self.coefficients[0].at(values)
        quadrature = self._system.quadrature
        if "x" in coefficient.arguments and quadrature.due(self, self.coefficients, time):
            check_dirichlet(quadrature, self._domain, coefficient, t=time)
        return self._system.interpolate(coefficient, self.dofs, time)


def nonaffine_terms(
    system: System, sources: Sequence[Term], conditions: Sequence[Condition]
) -> Iterator[NonAffineTerm]:
    """The `sources`, and the parts of the boundary `conditions` that are not affine."""
    forms = system.forms
    subdomains = system.subdomains
    for term in sources:
        integral = forms.integral(
            SOURCE, term.factor, [term.coefficient], subdomains.region(term.region)
        )
        yield NonAffineLoad(system, integral, {})
    for index, (condition, facets) in enumerate(
        zip(conditions, subdomains.condition_facets, strict=True)
    ):
        if condition.dirichlet:
            domain = subdomains.on(facets)
            dofs = system.dofs_by_condition[index]
            moving = (term for term in condition.data if not term.coefficient.steady)
            yield from (NonAffineDirichlet(system, term, domain, dofs) for term in moving)
            continue
        losses, inflows = forms.natural(condition, facets)
        fluxes = dict(_flux_places(system, facets))
        yield from (NonAffineRobin(system, loss, fluxes) for loss in losses if not loss.affine)
        yield from (NonAffineLoad(system, gain, fluxes) for gain in inflows if not gain.affine)


def _flux_places(
    system: System, facets_of_condition: np.ndarray
) -> Iterator[tuple[int, IntegrationDomain]]:
    for index, sensor in enumerate(system.sensors.specs):
        if sensor.kind == "flux":
            common = np.intersect1d(facets_of_condition, system.sensors.facets(sensor))
            if system.sum(common.size):
                yield index, system.subdomains.on(common)
