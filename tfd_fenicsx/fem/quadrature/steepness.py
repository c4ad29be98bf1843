"""Whether an initial value jumps, or is too steep for the mesh. Formulas and callables agree."""

from dataclasses import replace

import basix
import numpy as np

from ...expressions.coefficient import Coefficient
from ...runtime.parallel import together
from ..subdomains import IntegrationDomain
from .adaptive import ALLOWED, AdaptiveQuadrature
from .simplices import tabulate
from .subdivision import NEGLIGIBLE, RefinedCells, Subdivision

# A function is steep if, on some closed cell, a polynomial of two degrees more than the elements'
# misses it by this share of its range. The Ritz projection's quadrature is then off by about 1%.
_STEEP = 5e-3
# The same limit for a misfit that only the subdivided cells show. It is looser, because a formula
# and the equal callable are subdivided differently, and should still get the same projection.
_HIDDEN = 5e-2
# A range below this share of the function's size is rounding.
_ROUNDING = 1e-9


def is_steep(
    quadrature: AdaptiveQuadrature,
    domain: IntegrationDomain,
    initial: Coefficient,
    ends: np.ndarray,
) -> bool:
    """Whether an initial value is too steep for the mesh. Collective.

    `ends` are the least and the largest of its values at the nodes.
    """
    subdivision = quadrature.subdivision(domain, [initial])
    if subdivision is None:
        return False
    span = max(ends[1] - ends[0], _ROUNDING * abs(ends).max())
    ids = subdivision.marked(quadrature.box, NEGLIGIBLE * span, closed=True)
    if not subdivision.sum(ids.size):
        return False
    space = quadrature.space
    element = basix.create_element(
        basix.ElementFamily.P,
        space.mesh.basix_cell(),
        space.element.basix_element.degree + 2,
        basix.LagrangeVariant.gll_warped,
    )
    with together(space.mesh.comm):
        nodal, misfit = _interpolate(subdivision, ids, element)
    if subdivision.sum(misfit > _STEEP * span):
        return True
    # A spot between the samples is measured against the function without its background.
    excess = quadrature.subdivision(
        domain, [less_constant(quadrature, initial, background(ends, subdivision))]
    )
    assert excess is not None
    refined = excess.cut(ids)
    with together(space.mesh.comm):
        hidden = _misfit(subdivision, refined, element, nodal)
    unseen = refined.error_bound > ALLOWED * max(
        excess.magnitude, _ROUNDING * subdivision.magnitude
    )
    return bool(subdivision.sum(hidden > _HIDDEN * span)) or unseen


def less_constant(quadrature: AdaptiveQuadrature, given: Coefficient, level: float) -> Coefficient:
    """A formula or callable of position, less a constant."""
    if not level:
        return given
    if given.tree is not None:
        return replace(given, tree=("-", given.tree, level))

    def excess(x: np.ndarray) -> np.ndarray:
        return quadrature.extremes.include(given.name, given(x=x)) - level

    return Coefficient(f"{given.name}, less {level:.6g},", ("x",), function=excess)


def background(ends: np.ndarray, subdivision: Subdivision) -> float:
    """Of a function's least and largest values, `ends`, the one nearer to its typical size."""
    return float(ends[abs(abs(ends) - subdivision.typical).argmin()])


def _interpolate(
    subdivision: Subdivision, ids: np.ndarray, element: basix.finite_element.FiniteElement
) -> tuple[np.ndarray, float]:
    """The values at the element's nodes in each cell, and their interpolant's largest error."""
    entities = subdivision.entities
    points = np.asarray(basix.make_quadrature(entities.kind, subdivision.degree + 2)[0])
    basis = tabulate(element, points[None])[0]
    misfit = 0.0
    nodal = [np.empty((0, element.dim))]
    for run in entities.whole(ids).runs():
        nodal.append(subdivision.point_values(entities.positions(run, element.points)))
        errors = subdivision.point_values(entities.positions(run, points)) - nodal[-1] @ basis.T
        misfit = max(misfit, abs(errors).max())
    return np.vstack(nodal), misfit


def _misfit(
    subdivision: Subdivision,
    refined: RefinedCells,
    element: basix.finite_element.FiniteElement,
    nodal: np.ndarray,
) -> float:
    """The interpolant's largest error, at the centres of the pieces."""
    entities = subdivision.entities
    misfit = 0.0
    centre = np.full((1, entities.dim), 1 / (entities.dim + 1))
    for run in refined.pieces.runs():
        basis = tabulate(element, run.frames.mean(axis=1, keepdims=True))[:, 0]
        fitted = (basis * nodal[np.searchsorted(refined.ids, run.owners)]).sum(axis=1)
        errors = subdivision.point_values(entities.positions(run, centre))[:, 0] - fitted
        misfit = max(misfit, abs(errors).max())
    return misfit
