"""One term of the weak form: a factor that costs nothing on the mesh, times an integral."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import ufl

from ..expressions.coefficient import Coefficient
from ..expressions.formula import Values
from .coefficients import UflCoefficients
from .subdomains import IntegrationDomain

type Kind = Literal["capacity", "diffusivity", "sink", "source", "boundary", "sensor", "initial"]
# The integrand, from the coefficients' UFL, and the functions u and v.
type Integrand = Callable[[Sequence[Any], Any, Any], Any]


def weighted(coefficients: Sequence[Any], u: Any, v: Any) -> Any:
    """The product of the coefficients, u and v. A load has u = 1."""
    return math.prod(coefficients) * u * v


def as_tensor(entries: Sequence[Any]) -> Any:
    """A scalar, or the square matrix with these entries row by row."""
    size = math.isqrt(len(entries))
    rows = [list(entries[start : start + size]) for start in range(0, len(entries), size)]
    return entries[0] if size == 1 else ufl.as_matrix(rows)


def diffusive(entries: Sequence[Any], u: Any, v: Any) -> Any:
    return ufl.inner(as_tensor(entries) * ufl.grad(u), ufl.grad(v))


@dataclass(frozen=True, eq=False)
class Integral:
    """The term `factor(t, p) * integral over domain of integrand(coefficients(x, p), u, v)`."""

    kind: Kind
    factor: Coefficient
    coefficients: tuple[Coefficient, ...]
    integrand: Integrand
    domain: IntegrationDomain
    symbols: UflCoefficients
    values: Values

    @property
    def name(self) -> str:
        return self.coefficients[-1].name

    @property
    def steady(self) -> bool:
        return all(coefficient.steady for coefficient in self.coefficients)

    @property
    def nonaffine_parameters(self) -> frozenset[str]:
        """The fitted parameters under the integral sign."""
        return frozenset(
            name for coefficient in self.coefficients for name in coefficient.parameters
        )

    def at(self, values: Values) -> "Integral":
        same = all(values[name] == self.values[name] for name in self.nonaffine_parameters)
        return self if same else replace(self, values=values)

    @cached_property
    def ufl_coefficients(self) -> list[Any]:
        on_facets, cells = self.domain.sides is not None, self.domain.cells
        return [
            self.symbols(s.at(self.values), smooth=on_facets, cells=cells)
            for s in self.coefficients
        ]

    def form(self, u: Any, scale: float = 1.0, within: IntegrationDomain | None = None) -> Any:
        """`scale` times the integral, without its factor, against the test function."""
        symbols = self.symbols
        polynomial = u is symbols.trial and all(s.number is not None for s in self.coefficients)
        exact = polynomial and self.kind in ("capacity", "diffusivity")
        domain = self.domain if within is None else self.domain.within(within)
        integrand = self.integrand(self.ufl_coefficients, u, symbols.test)
        measure = domain.measure(None if exact else symbols.quadrature_degree)
        return symbols.constant(scale) * integrand * symbols.volume * measure

    def scaled(self, u: Any) -> Any:
        """The whole term, whose factor does not depend on time."""
        return self.form(u, self.factor.scalar(self.values))
