"""One term of the weak form: a factor that costs nothing on the mesh, times an integral."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import ufl

from ..expressions.coefficient import Coefficient
from ..expressions.formula import Values
from .coefficients import UflCoefficients
from .subdomains import IntegrationDomain


def as_tensor(entries: Sequence[Any]) -> Any:
    """A scalar, or the square matrix with these entries row by row."""
    size = math.isqrt(len(entries))
    rows = [list(entries[start : start + size]) for start in range(0, len(entries), size)]
    return entries[0] if size == 1 else ufl.as_matrix(rows)


@dataclass(frozen=True)
class Integrand:
    """A function of the weak form, with all that the rest of the code may ask about it.

    Attributes:
        key: its name in a case file.
        function: of the coefficient, of the trial function u if it is `bilinear`, and of the test
            function v.
        combine: makes one coefficient of an integral's scalar ones.
        symmetric: whether u and v may change places.
        kills_constants: whether it is zero for a constant u.
        pointwise: whether it holds no derivative. Only then can adaptive quadrature refine it.
        inflow: its part of the flux into the body, from the coefficient, u and the outer normal.
        outflow: likewise, what it carries out of the body beyond what a boundary condition states.
        strict: whether its quadrature must be finer, since no diffusion evens out the error.
        remedy: a further way to state a coefficient that is too narrow for the mesh.
    """

    key: str
    function: Callable[..., Any]
    bilinear: bool
    combine: Callable[[Sequence[Any]], Any] = math.prod
    symmetric: bool = True
    kills_constants: bool = False
    pointwise: bool = True
    inflow: Callable[[Any, Any, Any], Any] | None = None
    outflow: Callable[..., Any] | None = None
    strict: bool = False
    remedy: str = ""


@dataclass(frozen=True, eq=False)
class Integral:
    """The term `factor(t, p) * integral over domain of integrand(coefficients(x, p), u, v)`.

    `values` are those of the parameters p in the coefficients.
    """

    integrand: Integrand
    factor: Coefficient
    coefficients: tuple[Coefficient, ...]
    domain: IntegrationDomain
    symbols: UflCoefficients
    values: Values

    @property
    def name(self) -> str:
        return self.coefficients[-1].name

    @property
    def affine(self) -> bool:
        """Whether only the factor may change during a run, so that one assembly serves."""
        return all(coefficient.steady for coefficient in self.coefficients)

    @property
    def depends_on(self) -> frozenset[str]:
        """The variables among "t" and "u" that stand in the factor or the coefficients."""
        parts = (self.factor, *self.coefficients)
        return frozenset(name for part in parts for name in part.arguments) - {"x"}

    @property
    def nonaffine_parameters(self) -> frozenset[str]:
        """The fitted parameters under the integral sign."""
        return frozenset(name for part in self.coefficients for name in part.parameters)

    def at(self, values: Values) -> "Integral":
        same = all(values[name] == self.values[name] for name in self.nonaffine_parameters)
        return self if same else replace(self, values=values)

    def on_facets(self, facets: IntegrationDomain, function: Callable[..., Any]) -> "Integral":
        """The linear form `function(coefficient, v)`, on those of the `facets` in its domain."""
        integrand = replace(self.integrand, function=function, bilinear=False)
        return replace(self, integrand=integrand, domain=facets.within(self.domain))

    @cached_property
    def transposed(self) -> "Integral":
        """The bilinear term with u and v in each other's places."""
        function = self.integrand.function
        integrand = replace(self.integrand, function=lambda c, u, v: function(c, v, u))
        return replace(self, integrand=integrand)

    @cached_property
    def _coefficient(self) -> Any:
        on_facets = self.domain.sides is not None
        cells = self.domain.cells
        parts = [part.at(self.values) for part in self.coefficients]
        return self.integrand.combine(
            [self.symbols(p, smooth=on_facets, cells=cells) for p in parts]
        )

    def form(self, u: Any, scale: Any = 1.0, within: IntegrationDomain | None = None) -> Any:
        """The UFL form, times `scale` and without its factor. A linear one has no use for `u`."""
        symbols = self.symbols
        # UFL's own estimate of the degree is exact for a polynomial, and often lower than ours.
        exact = u is symbols.trial and all(part.number is not None for part in self.coefficients)
        domain = self.domain if within is None else self.domain.within(within)
        functions = (u, symbols.test) if self.integrand.bilinear else (symbols.test,)
        integrand = self.integrand.function(self._coefficient, *functions)
        measure = domain.measure(None if exact else symbols.quadrature_degree)
        scale = scale if isinstance(scale, ufl.core.expr.Expr) else symbols.constant(scale)
        return scale * integrand * symbols.volume * measure

    def scaled(self, u: Any) -> Any:
        """The UFL form with its factor, which is taken at t = 0."""
        return self.form(u, self.factor.scalar(self.values))
