"""The weak form of a problem, as lists of integrals:

M = integral of capacity u v,
K = integral of (diffusivity grad u . grad v + absorption u v) + Robin boundaries' h u v,
F = integral of source v + boundaries' flux v and h ambient v.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..expressions.coefficient import Coefficient, Term, product, split, unit
from ..expressions.formula import Tree, Values
from ..problem.boundary import Condition
from ..problem.equation import Matrix
from ..problem.experiment import Experiment
from ..problem.positivity import signs
from .coefficients import UflCoefficients
from .positivity import SignCheck
from .subdomains import IntegrationDomain, Subdomains
from .terms import Integral, Integrand, Kind, diffusive, weighted


def _steady_terms(whole: Coefficient) -> list[Term]:
    """With fitted parameters drawn out as factors. What varies in time stays in one piece."""
    if whole.number == 0:
        return []
    return split(whole) if whole.steady else [Term(unit(whole.name), whole)]


def _matrix_terms(matrix: Matrix) -> Iterator[tuple[Coefficient, list[Coefficient]]]:
    """Factors and matrices, given row by row, whose products sum to `matrix`."""
    entries = [entry for row in matrix for entry in row]
    zero = Coefficient.of_tree(entries[0].name, 0.0)
    terms: dict[Tree | None, tuple[Coefficient, list[Coefficient]]] = {}
    for index, entry in enumerate(entries):
        for term in _steady_terms(entry):
            factor = term.factor
            terms.setdefault(factor.tree, (factor, [zero] * len(entries)))[1][index] = (
                term.coefficient
            )
    yield from terms.values()


class Forms:
    """The integrals, at the experiment's own values of its parameters. Collective."""

    def __init__(
        self, experiment: Experiment, symbols: UflCoefficients, subdomains: Subdomains
    ) -> None:
        self._equation = equation = experiment.equation
        self._subdomains, self._values = subdomains, experiment.scope.values
        self.symbols = symbols
        self.require_signs(self._values)
        self.capacities = [
            self.integral("capacity", term.factor, [term.coefficient], subdomains.region(region))
            for region, capacity in equation.capacity.items()
            for term in _steady_terms(capacity)
        ]
        self.diffusions = [
            self.integral("diffusivity", factor, entries, subdomains.region(region), diffusive)
            for region, matrix in equation.diffusivity.items()
            for factor, entries in _matrix_terms(matrix)
        ]
        sinks = [
            self.integral("sink", term.factor, [term.coefficient], subdomains.region(region))
            for region, absorption in equation.absorption.items()
            for term in _steady_terms(absorption)
        ]
        self.loads = [
            self.integral("source", term.factor, [term.coefficient], subdomains.region(term.region))
            for term in equation.source
        ]
        for condition, facets in zip(equation.conditions, subdomains.condition_facets, strict=True):
            if not condition.dirichlet:
                losses, inflows = self.exchange(condition, facets)
                sinks += losses
                self.loads += inflows
        self.sinks = [sink for sink in sinks if sink.steady]
        self.varying_sinks = [sink for sink in sinks if not sink.steady]
        self.varying_checks = [
            SignCheck(sign, self._values, subdomains, self.symbols)
            for sign in signs(equation)
            if not sign.steady
        ]

    def require_signs(self, values: Values) -> None:
        """Check the coefficients that do not vary in time."""
        for sign in signs(self._equation):
            if sign.steady and (sign.parameters or values is self._values):
                SignCheck(sign, values, self._subdomains, self.symbols).require()

    def integral(
        self,
        kind: Kind,
        factor: Coefficient,
        coefficients: Sequence[Coefficient],
        domain: IntegrationDomain,
        integrand: Integrand = weighted,
    ) -> Integral:
        return Integral(
            kind, factor, tuple(coefficients), integrand, domain, self.symbols, self._values
        )

    def exchange(
        self, condition: Condition, facets: np.ndarray
    ) -> tuple[list[Integral], list[Integral]]:
        """What a Robin or flux condition adds to K and to F, on some of its facets."""
        domain, data = self._subdomains.on(facets), condition.data
        if condition.transfer is None:
            return [], [self.integral("boundary", t.factor, [t.coefficient], domain) for t in data]
        rates = _steady_terms(condition.transfer)
        losses = [self.integral("sink", h.factor, [h.coefficient], domain) for h in rates]
        inflows = [
            self.integral(
                "boundary", product(h.factor, t.factor), [h.coefficient, t.coefficient], domain
            )
            for h in rates
            for t in data
        ]
        return losses, inflows
