"""Warn of thin features that no quadrature can mend: in the diffusivity, and in Dirichlet values.

In a cell, the gradient of u is a polynomial p, where across a film it should follow `1 / D`. So the
cell's resistance is the largest `(integral of p)^2 / (integral of D p^2)`, which falls short of the
true one, the integral of `1 / D`. At an interface between thick layers that only moves the
interface by part of a cell, which is an ordinary error of the mesh. A film can be lost altogether.
"""

import itertools
from contextlib import suppress
from dataclasses import replace

import basix
import numpy as np

from ...errors import InputError
from ...expressions.coefficient import Coefficient
from ...expressions.formula import Values
from ...runtime.parallel import together
from ..subdomains import IntegrationDomain, largest, value_range
from .adaptive import ALLOWED, AdaptiveQuadrature
from .simplices import Pieces, Rule, tabulate
from .subdivision import RefinedCells, Subdivision

# A feature is thin if it fills less than `_THIN` of a window around it. The window spans `_WINDOW`
# of the mesh, and is sampled at `_LATTICE` points along each axis, by dimension.
_WINDOW = 0.2
_THIN = 0.3
_LATTICE = {1: 41, 2: 13, 3: 7}
# A loss need be known only roughly, so a rule of this degree will do on the pieces.
_DEGREE = 3
# Thinness is tested on this many of a rank's cells, which stand for the rest.
_TESTED = 256
# A Dirichlet value is a narrow patch if its mean is within this share of its range of an extreme.
_NARROW = 0.25


def check_diffusivity(
    quadrature: AdaptiveQuadrature, domain: IntegrationDomain, entry: Coefficient
) -> None:
    """Warn of a thin layer in a scalar diffusivity, or a diagonal entry. Collective."""
    tiny = np.sqrt(np.finfo(float).tiny)  # a callable may vanish on a boundary
    inverse = entry
    if entry.tree is not None:
        inverse = replace(entry, tree=("/", 1.0, entry.tree))
    elif entry.function is not None:
        inverse = Coefficient(entry.name, ("x",), function=lambda x: 1 / entry(x=x).clip(tiny))
    for quantity, density in (("resistance", inverse), ("conductance", entry)):
        refined = quadrature.refined(quadrature.subdivision(domain, [density], radial=False))
        if refined is None:
            continue
        share, spot = _lost(refined, quadrature.space.element.basix_element.degree, quantity)
        if share > ALLOWED:
            amount = f"about {share:.0%}" if np.isfinite(share) else "some"
            quadrature.warn(
                entry.name,
                f"has a thin film or spot {quadrature.near(spot)} that the cells cannot follow, "
                f"and {amount} of the {quantity} is lost or misplaced. Put cell edges on its "
                "sides, as a region of the mesh does, or refine the mesh there.",
            )
            return


def _lost(refined: RefinedCells, degree: int, quantity: str) -> tuple[float, np.ndarray]:
    """The share of an integral that elements of this degree miss in thin features, and where.

    An infinite share is unknown.
    """
    subdivision = refined.subdivision
    entities = subdivision.entities
    true, seen, volumes, peaks = np.zeros((4, refined.ids.size))
    spots = np.zeros((refined.ids.size, 3))
    with together(entities.comm):
        for rows, rule, values in refined.fine(_DEGREE):
            np.add.at(true, rows, np.vecdot(values, rule.weights))
            unmixed = subdivision.function(rule.x)
            np.maximum.at(peaks, rows, unmixed.max(axis=1))
            piece, point = np.nonzero(unmixed >= peaks[rows, None])
            spots[rows[piece]] = rule.x[:, piece, point].T
        for rows, rule, values in refined.coarse():
            volumes[rows] = rule.weights.sum(axis=1)
            if quantity == "resistance":
                seen[rows] = _resistances(entities.kind, degree, rule, values)
            else:
                seen[rows] = np.vecdot(values, rule.weights)
        losses = _in_thin_features(subdivision, abs(true - seen), spots, peaks)
    # On a graded mesh the small cells matter as much as the large: so count by cells as well.
    lost, held = (subdivision.sum([part.sum(), (part / volumes).sum()]) for part in (losses, true))
    surveyed = np.array([subdivision.magnitude, subdivision.typical * entities.total])
    totals = np.maximum(held, lost + surveyed)
    share = (lost / totals).max()
    if share <= ALLOWED and refined.error_bound > ALLOWED * totals[0]:
        return np.inf, refined.spot
    return float(share), largest(entities.comm, losses / volumes, spots)[1]


def _resistances(cell: basix.CellType, degree: int, rule: Rule, inverse: np.ndarray) -> np.ndarray:
    """Each cell's resistance as the matrix K has it, from `inverse`, which is 1 / D."""
    variant = basix.LagrangeVariant.legendre
    gradients = basix.create_element(
        basix.ElementFamily.P, cell, degree - 1, variant, discontinuous=True
    )
    p = tabulate(gradients, rule.reference)[0, 0]
    means = rule.weights @ p
    gram = p.T @ (p * (rule.weights / np.where(inverse > 0, inverse, np.inf))[:, :, None])
    return np.vecdot(means, np.matvec(np.linalg.pinv(gram, hermitian=True), means))


def _in_thin_features(
    subdivision: Subdivision, losses: np.ndarray, spots: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """The cells' `losses` where the function is far below its peak in most of a window around it.

    Only some cells are tested, drawn in proportion to their loss. They take the others' losses.
    """
    total = losses.sum()
    if not total:
        return losses
    marks = total * (np.arange(_TESTED) + 0.5) / _TESTED
    rows = np.searchsorted(np.cumsum(losses), marks)
    low, high = subdivision.box
    side = _WINDOW * (high - low)
    dim = subdivision.entities.domain.mesh.geometry.dim
    ticks = (np.arange(_LATTICE[dim]) + 0.5) / _LATTICE[dim]
    lattice = np.array(list(itertools.product(*[ticks] * dim, *[[0.0]] * (3 - dim))))
    x = np.clip(spots[rows] - side / 2, low, high - side)[:, None] + side * lattice
    # A callable need not be defined outside the mesh. Then all features count as thin.
    with suppress(InputError):
        values = subdivision.function(np.ascontiguousarray(np.moveaxis(x, 2, 0)))
        halfway = (peaks[rows] + np.minimum(values.min(axis=1), peaks[rows])) / 2
        rows = rows[(values >= halfway[:, None]).mean(axis=1) < _THIN]
    return np.bincount(rows, minlength=losses.size) * total / _TESTED


def check_dirichlet(
    quadrature: AdaptiveQuadrature,
    domain: IntegrationDomain,
    given: Coefficient,
    values: Values,
    time: float = 0.0,
) -> None:
    """Now and then, compare a Dirichlet value with its interpolant on the boundary. Collective."""
    if not quadrature.due(given, [given], time):
        return
    subdivision = quadrature.subdivision(domain, [given.at(values)], t=time)
    if subdivision is None or subdivision.marked(closed=True) is None:
        return
    entities = subdivision.entities
    element = entities.lagrange(quadrature.space.element.basix_element.degree)
    refined = subdivision.cut(np.arange(entities.count))
    true, seen, areas = np.zeros((3, entities.count))
    extremes = []
    with together(entities.comm):
        for rows, rule, samples in refined.fine():
            np.add.at(true, rows, np.vecdot(abs(samples), rule.weights))
            extremes += [abs(samples).min(), abs(samples).max()] if rows.size else []
        for rows, rule, _ in refined.coarse():
            nodal = abs(subdivision.function(entities.positions(Pieces(rows), element.points)))
            seen[rows] = np.vecdot(nodal, rule.weights @ tabulate(element, rule.reference)[0, 0])
            areas[rows] = rule.weights.sum(axis=1)
    total, interpolated, area = subdivision.sum([true.sum(), seen.sum(), areas.sum()])
    low, high = value_range(entities.comm, np.array(extremes))
    narrow = min(total / area - low, high - total / area) < _NARROW * (high - low)
    wrong = narrow and abs(interpolated - total) > ALLOWED * total
    if wrong or refined.error_bound > ALLOWED * total:
        spot = refined.where_largest(abs(true - seen)) if wrong else refined.spot
        when = "" if given.steady else f" at t = {time:.4g}"
        carried = f": they carry {interpolated / total:.0%} of its total" if wrong else ""
        quadrature.warn(
            given.name,
            f"has a patch {quadrature.near(spot)}{when} that is too narrow for the boundary's "
            f"nodes{carried}. Refine the mesh there.",
        )
