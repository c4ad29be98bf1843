"""The consistent (variational) flux out through a part G of the boundary, in all.

On Robin and Neumann boundaries it is what the condition says: the integral of `h (u - ambient)`, or
of minus the flux. On Dirichlet boundaries D the gradient of u is only of first order, and would not
conserve mass. So the flux is read from the residual of the boundary's own rows,

    phi . (M (d_t^alpha u + rho u) + K u - F) = integral over D of phi q,

with `q = n . diffusivity grad u` the inflow, and `phi` a finite element function that is 1 on G
and 0 on the rest of D. A dof where two boundaries meet is shared between them by their facets, so
that the fluxes of all boundaries add up. There phi is neither 0 nor 1, and the last term below
corrects for that with the gradient's flux:

    outflow = -phi . residual + integral over D of (phi - [in G]) q.

A flow adds the integral over G of `(b . n) u`, under any condition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...problem.boundary import Condition
from ..assembly import Assembler
from ..forms import Forms
from ..subdomains import IntegrationDomain, Subdomains
from ..terms import Integral


@dataclass(frozen=True, eq=False)
class Outflow:
    """The flux through G, as `sum(rows) . u - sum(inflows) . 1 - test_function . residual`.

    `test_function` is phi, if G meets D.
    """

    rows: list[Integral]
    inflows: list[Integral]
    test_function: np.ndarray | None


def outflow(
    assembler: Assembler,
    forms: Forms,
    subdomains: Subdomains,
    conditions: Sequence[Condition],
    facets: np.ndarray,
) -> Outflow:
    """The terms of the flux through `facets`. Collective."""
    rows = forms.carried_out(subdomains.on(facets))
    inflows: list[Integral] = []
    fixed = np.empty(0, dtype=np.int32)
    for condition, facets_of_condition in zip(conditions, subdomains.condition_facets, strict=True):
        common = np.intersect1d(facets_of_condition, facets)
        if condition.dirichlet:
            fixed = np.union1d(fixed, facets_of_condition)
        elif assembler.sum(common.size):
            losses, loads = forms.natural(condition, common)
            rows += losses
            inflows += loads
    measured = np.intersect1d(fixed, facets)
    others = np.setdiff1d(fixed, facets)
    if not assembler.sum(measured.size):
        return Outflow(rows, inflows, None)
    counts, other_counts = (
        assembler.facet_counts(subdomains.on(part)) for part in (measured, others)
    )
    test_function = counts / np.maximum(counts + other_counts, 1)
    if assembler.sum(counts @ other_counts):
        for part, weight in ((measured, test_function - 1), (others, test_function)):
            rows += _weighted_inflow(forms, subdomains.on(part), assembler.function(weight))
    return Outflow(rows, inflows, test_function)


def _weighted_inflow(
    forms: Forms, domain: IntegrationDomain, weight: fem.Function
) -> list[Integral]:
    """The integral of `weight q` over `domain`, as rows: a term for each that has an inflow."""
    normal = ufl.FacetNormal(domain.mesh)

    def weighted(inflow: Callable[..., Any], coefficient: Any, v: Any) -> Any:
        return weight * inflow(coefficient, v, normal)

    return [
        term.on_facets(domain, partial(weighted, term.integrand.inflow))
        for term in forms.stiffness
        if term.integrand.inflow is not None
    ]
