"""The weak form. Find u(t), with its Dirichlet values, such that for every test function v

    mass(c, d_t^alpha u + rho u, v) dx + diffusion(D, u, v) dx + advection(b, u, v) dx
        + reaction(q, u, v) dx + robin(h, u, v) ds
    = source(f, v) dx + rho source(c a, v) dx + neumann(g, v) ds + neumann(h ambient, v) ds.

In matrices that is `M (d_t^alpha u + rho u) + K u = F`. `Forms` lists the terms of M, K and F, and
nothing else does. In a round body, dx and ds also hold the radius.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ufl import FacetNormal, as_vector, dot, grad, inner

from ..expressions.coefficient import Coefficient, Region, Term, operator_terms, product, split
from ..expressions.formula import Tree, Values
from ..problem.boundary import Condition
from ..problem.equation import AMBIENT, signs
from ..problem.experiment import Experiment
from .coefficients import SignCheck, UflCoefficients
from .subdomains import IntegrationDomain, Subdomains
from .terms import Integral, Integrand, as_tensor


def mass(c: Any, u: Any, v: Any) -> Any:
    return c * u * v  # dx


def diffusion(D: Any, u: Any, v: Any) -> Any:
    return inner(D * grad(u), grad(v))  # dx


def advection(b: Any, u: Any, v: Any) -> Any:
    return dot(b, grad(u)) * v  # dx


def reaction(q: Any, u: Any, v: Any) -> Any:
    return q * u * v  # dx


def robin(h: Any, u: Any, v: Any) -> Any:
    return h * u * v  # ds


def source(f: Any, v: Any) -> Any:
    return f * v  # dx


def neumann(g: Any, v: Any) -> Any:
    return g * v  # ds


def diffusive_inflow(D: Any, u: Any, n: Any) -> Any:
    return dot(D * grad(u), n)


def advective_outflow(b: Any, u: Any, n: Any) -> Any:
    return dot(b, n) * u


MASS = Integrand("capacity", mass, bilinear=True)
DIFFUSION = Integrand(
    "diffusivity",
    diffusion,
    bilinear=True,
    combine=as_tensor,
    kills_constants=True,
    pointwise=False,
    inflow=diffusive_inflow,
)
ADVECTION = Integrand(
    "velocity",
    advection,
    bilinear=True,
    combine=as_vector,
    symmetric=False,
    kills_constants=True,
    pointwise=False,
    outflow=advective_outflow,
)
REACTION = Integrand("absorption", reaction, bilinear=True)
ROBIN = Integrand("robin", robin, bilinear=True)
SOURCE = Integrand("source", source, bilinear=False, remedy=", or use point_sources")
NEUMANN = Integrand("flux", neumann, bilinear=False)
EXCHANGE = replace(NEUMANN, key="robin")  # its load scales with the Robin coefficient
RELAXATION = replace(SOURCE, key=AMBIENT, remedy="")  # the time loop multiplies it by rho
# What an immobile zone that decays takes from the body, and gives back of its initial value.
DECAY = replace(REACTION, key="capacity")
RELEASE = replace(SOURCE, key="capacity", remedy="")
# Two more integrals against v, which are no terms of the equation.
SENSOR = replace(SOURCE, key="sensor", remedy="")
INITIAL = replace(SOURCE, key="initial", remedy="", strict=True)


def _tensor_terms(
    entries: Sequence[Coefficient], decompose: Callable[[Coefficient], list[Term]]
) -> Iterator[tuple[Coefficient, list[Coefficient]]]:
    """Factors and lists of entries, whose products sum to the vector or matrix of `entries`."""
    zero = Coefficient.of_tree(entries[0].name, 0.0)
    terms: dict[Tree | Coefficient, tuple[Coefficient, list[Coefficient]]] = {}
    for index, entry in enumerate(entries):
        for term in decompose(entry) if entry.number != 0 else ():
            key = term.factor if term.factor.tree is None else term.factor.tree
            _, parts = terms.setdefault(key, (term.factor, [zero] * len(entries)))
            parts[index] = term.coefficient
    yield from terms.values()


class Forms:
    """The terms of M, K and F, at the experiment's own values of its parameters. Collective."""

    def __init__(
        self, experiment: Experiment, symbols: UflCoefficients, subdomains: Subdomains
    ) -> None:
        equation = experiment.equation
        self._equation = equation
        self._subdomains = subdomains
        self._values = experiment.scope.values
        self.symbols = symbols
        self.require_signs(self._values)
        self.mass = self._by_region(MASS, equation.capacity)
        self.stiffness = [
            self.integral(DIFFUSION, factor, entries, subdomains.region(region))
            for region, matrix in equation.diffusivity.items()
            for factor, entries in _tensor_terms([x for row in matrix for x in row], operator_terms)
        ]
        self.stiffness += [
            self.integral(ADVECTION, factor, entries, subdomains.region(region))
            for region, vector in equation.velocity.items()
            for factor, entries in _tensor_terms(vector, split)
        ]
        self.stiffness += self._by_region(REACTION, equation.absorption)
        self.load = [
            self.integral(SOURCE, term.factor, [term.coefficient], subdomains.region(term.region))
            for term in equation.source
        ]
        if equation.ambient.number != 0:
            self.load += [
                replace(term, integrand=RELAXATION, factor=product(term.factor, equation.ambient))
                for term in self.mass
            ]
        for zone in equation.decaying_zones:
            self._add_decay(*zone.loss_factors())
        for condition, facets in zip(equation.conditions, subdomains.condition_facets, strict=True):
            if not condition.dirichlet:
                losses, inflows = self.natural(condition, facets)
                self.stiffness += losses
                self.load += inflows

    def _by_region(
        self, integrand: Integrand, given: Mapping[Region, Coefficient]
    ) -> list[Integral]:
        return [
            self.integral(integrand, term.factor, [term.coefficient], self._subdomains.region(key))
            for key, coefficient in given.items()
            for term in operator_terms(coefficient)
        ]

    def _add_decay(self, loss: Coefficient, fading: Coefficient) -> None:
        """Add `capacity (loss u - fading u(0))`, which a zone that decays takes from the body."""
        for term in self.mass:
            self.stiffness.append(replace(term, integrand=DECAY, factor=product(term.factor, loss)))
            for region, initial in self._equation.initial.items():
                domain = term.domain.within(self._subdomains.region(region))
                for part in split(initial) if initial.number != 0 else ():
                    factor = product(product(term.factor, part.factor), fading)
                    coefficients = [*term.coefficients, part.coefficient]
                    self.load.append(self.integral(RELEASE, factor, coefficients, domain))

    def natural(
        self, condition: Condition, facets: np.ndarray
    ) -> tuple[list[Integral], list[Integral]]:
        """The terms of K and of F from a Robin or Neumann condition, on some of its facets."""
        domain = self._subdomains.on(facets)
        data = condition.data
        if condition.transfer is None:
            return [], [self.integral(NEUMANN, g.factor, [g.coefficient], domain) for g in data]
        transfers = operator_terms(condition.transfer)
        losses = [self.integral(ROBIN, h.factor, [h.coefficient], domain) for h in transfers]
        inflows = [
            self.integral(
                EXCHANGE, product(h.factor, g.factor), [h.coefficient, g.coefficient], domain
            )
            for h in transfers
            for g in data
        ]
        return losses, inflows

    def integral(
        self,
        integrand: Integrand,
        factor: Coefficient,
        coefficients: Sequence[Coefficient],
        domain: IntegrationDomain,
    ) -> Integral:
        return Integral(integrand, factor, tuple(coefficients), domain, self.symbols, self._values)

    @property
    def symmetric(self) -> bool:
        """Whether K is."""
        return all(term.integrand.symmetric for term in self.stiffness)

    def carried_out(self, facets: IntegrationDomain) -> list[Integral]:
        """The terms of what the flow carries out through some facets, as linear forms."""
        normal = FacetNormal(facets.mesh)
        return [
            term.on_facets(facets, partial(term.integrand.outflow, n=normal))
            for term in self.stiffness
            if term.integrand.outflow is not None
        ]

    def conducted_in(self, facets: IntegrationDomain, weight: Any) -> list[Integral]:
        """The terms of what the gradient lets in through some facets, times a UFL `weight`."""
        normal = FacetNormal(facets.mesh)

        def weighted(inflow: Callable[..., Any], coefficient: Any, v: Any) -> Any:
            return weight * inflow(coefficient, v, normal)

        return [
            term.on_facets(facets, partial(weighted, term.integrand.inflow))
            for term in self.stiffness
            if term.integrand.inflow is not None
        ]

    @property
    def varying_stiffness(self) -> list[Integral]:
        """The terms of K that change during a run."""
        return [term for term in self.stiffness if term.depends_on]

    def require_signs(self, values: Values) -> None:
        """Check the coefficients that do not vary in time."""
        for sign in signs(self._equation):
            if sign.steady and (sign.parameters or values is self._values):
                SignCheck(sign, values, self._subdomains, self.symbols).require()

    def varying_checks(self) -> list[SignCheck]:
        """The checks of those that do."""
        varying = (sign for sign in signs(self._equation) if not sign.steady)
        return [SignCheck(sign, self._values, self._subdomains, self.symbols) for sign in varying]
