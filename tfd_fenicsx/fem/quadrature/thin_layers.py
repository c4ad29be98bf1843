"""Warn of thin features that no quadrature can mend: in the diffusivity, and in Dirichlet values.

In a cell, the gradient of u is a polynomial p, where across a film it should follow `1 / D`. So the
cell's resistance is the largest `(integral of p)^2 / (integral of D p^2)`, which falls short of the
true one, the integral of `1 / D`. At an interface between thick layers that only moves the
interface by part of a cell, which is an ordinary error of the mesh. A film can be lost altogether.
"""

import itertools
from dataclasses import replace

import basix
import numpy as np

from ...errors import InputError
from ...expressions.coefficient import Coefficient
from ...runtime.parallel import together
from ..subdomains import IntegrationDomain, value_range
from .adaptive import ALLOWED, AdaptiveQuadrature
from .simplices import tabulate
from .subdivision import RefinedCells, Subdivision, worst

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
    for resistive, coefficient in ((True, _inverse(entry)), (False, entry)):
        refined = quadrature.refined(quadrature.subdivision(domain, [coefficient], False))
        if refined is None:
            continue
        share, spot = _lost(quadrature, refined, resistive)
        if share > ALLOWED:
            lost = f"about {share:.0%} of" if np.isfinite(share) else "some of"
            quadrature.warn(
                entry.name,
                spot,
                f"has a thin film or spot {{near}} that the cells cannot follow, and {lost} the "
                f"{'resistance' if resistive else 'conductance'} is lost or misplaced",
                "Put cell edges on its sides, as a region of the mesh does, or refine the mesh "
                "there.",
            )
            return


def _inverse(entry: Coefficient) -> Coefficient:
    if entry.tree is not None:
        return replace(entry, tree=("/", 1.0, entry.tree))
    if entry.function is None:
        return entry
    tiny = np.sqrt(np.finfo(float).tiny)  # it may vanish on a boundary
    return Coefficient(entry.name, ("x",), function=lambda x: 1 / np.maximum(entry(x=x), tiny))


def _lost(
    quadrature: AdaptiveQuadrature, refined: RefinedCells, resistive: bool
) -> tuple[float, np.ndarray]:
    """The share of an integral that the cells miss in thin features, and the worst place.

    The integral is that of 1 / D if `resistive`, and otherwise of D. An infinite share is unknown.
    """
    subdivision = refined.subdivision
    entities = refined.subdivision.entities
    true, volumes, peaks = np.zeros((3, refined.ids.size))
    spots = refined.centres
    with together(entities.comm):
        for rows, samples, values in refined.fine(_DEGREE):
            np.add.at(true, rows, (values * samples.weights).sum(axis=1))
            np.add.at(volumes, rows, samples.weights.sum(axis=1))
            unmixed = subdivision.point_values(samples.x)
            highest = unmixed.max(axis=1)
            np.maximum.at(peaks, rows, highest)
            at = np.flatnonzero(highest >= peaks[rows])
            spots[rows[at]] = samples.x[:, at, unmixed[at].argmax(axis=1)].T
        losses = abs(true - _seen(quadrature, refined, resistive))
        losses *= _thin_weights(quadrature, subdivision, losses, spots, peaks)
    # On a graded mesh the small cells matter as much as the large: so count by cells as well.
    lost, held = (subdivision.sum([part.sum(), (part / volumes).sum()]) for part in (losses, true))
    totals = np.maximum(
        held, lost + np.array([subdivision.magnitude, subdivision.typical * entities.total])
    )
    share = (lost / totals).max()
    if share <= ALLOWED and refined.error_bound > ALLOWED * totals[0]:
        return np.inf, refined.spot
    return float(share), worst(entities.comm, losses / volumes, spots)


def _seen(quadrature: AdaptiveQuadrature, refined: RefinedCells, resistive: bool) -> np.ndarray:
    """Each cell's resistance, or its integral of the diffusivity, as the matrix K has it."""
    seen = np.zeros(refined.ids.size)
    space = quadrature.space
    degree = space.element.basix_element.degree - 1
    cell = space.mesh.basix_cell()
    gradients = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.legendre, discontinuous=True
    )
    for rows, samples, values in refined.coarse():
        if not resistive:
            seen[rows] = (values * samples.weights).sum(axis=1)
            continue
        p = tabulate(gradients, samples.reference)
        weighted = p * samples.weights[:, :, None]
        means = weighted.sum(axis=1)[:, :, None]
        gram = p.swapaxes(1, 2) @ (weighted / np.where(values > 0, values, np.inf)[:, :, None])
        seen[rows] = (means * (np.linalg.pinv(gram, hermitian=True) @ means)).sum(axis=(1, 2))
    return seen


def _thin_weights(
    quadrature: AdaptiveQuadrature,
    subdivision: Subdivision,
    losses: np.ndarray,
    spots: np.ndarray,
    peaks: np.ndarray,
) -> np.ndarray:
    """The weight of each cell's loss: zero unless it lies in a thin feature.

    Cells are tested in proportion to their loss.
    """
    weights = np.zeros(losses.size)
    total = losses.sum()
    if not total:
        return weights
    marks = total * (np.arange(_TESTED) + 0.5) / _TESTED
    rows, counts = np.unique(np.searchsorted(np.cumsum(losses), marks), return_counts=True)
    thin = _thin(quadrature, subdivision, spots[rows], peaks[rows])
    weights[rows] = thin * counts * total / (_TESTED * losses[rows])
    return weights


def _thin(
    quadrature: AdaptiveQuadrature, subdivision: Subdivision, spots: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """Whether the function is far below its peak in most of a window around each spot."""
    low, high = quadrature.box
    dim = quadrature.space.mesh.geometry.dim
    side = _WINDOW * (high - low)
    ticks = (np.arange(_LATTICE[dim]) + 0.5) / _LATTICE[dim]
    lattice = np.array(list(itertools.product(*[ticks] * dim, *[[0.0]] * (3 - dim))))
    x = np.clip(spots - side / 2, low, high - side)[:, None] + side * lattice
    try:
        values = subdivision.point_values(np.ascontiguousarray(np.moveaxis(x, 2, 0)))
    except InputError:  # a callable need not be defined outside the mesh
        return np.ones(peaks.size, dtype=bool)
    least = np.minimum(values.min(axis=1), peaks)
    return (values >= (peaks + least)[:, None] / 2).mean(axis=1) < _THIN


def check_dirichlet(
    quadrature: AdaptiveQuadrature,
    domain: IntegrationDomain,
    coefficient: Coefficient,
    **frozen: float,
) -> None:
    """Compare a Dirichlet value with its interpolant on the boundary. Collective."""
    subdivision = quadrature.subdivision(domain, [coefficient], True, **frozen)
    if subdivision is None or not subdivision.sum(
        subdivision.marked(quadrature.box, closed=True).size
    ):
        return
    entities = subdivision.entities
    degree = quadrature.space.element.basix_element.degree
    refined = subdivision.cut(np.arange(entities.count))
    true, seen, areas = np.zeros((3, entities.count))
    extremes = []
    with together(entities.comm):
        for rows, samples, values in refined.fine():
            np.add.at(true, rows, (abs(values) * subdivision.weights(samples)).sum(axis=1))
            extremes += [abs(values).min(), abs(values).max()]
        variant = basix.LagrangeVariant.gll_warped
        element = basix.create_element(basix.ElementFamily.P, entities.kind, degree, variant)
        points = np.asarray(basix.make_quadrature(entities.kind, subdivision.degree)[0])
        basis = tabulate(element, points[None])[0]
        for run, samples, _ in subdivision.coarse(refined.ids):
            nodal = abs(subdivision.point_values(entities.positions(run, element.points)))
            seen[run.owners] = (nodal @ basis.T * subdivision.weights(samples)).sum(axis=1)
            areas[run.owners] = subdivision.weights(samples).sum(axis=1)
    total, interpolated, area = subdivision.sum([true.sum(), seen.sum(), areas.sum()])
    low, high = value_range(entities.comm, np.array(extremes))
    mean = total / area
    narrow = min(mean - low, high - mean) < _NARROW * (high - low)
    wrong = narrow and abs(interpolated - total) > ALLOWED * total
    if wrong or refined.error_bound > ALLOWED * total:
        spot = worst(entities.comm, abs(true - seen), refined.centres) if wrong else refined.spot
        when = f" at t = {frozen['t']:.4g}" if frozen else ""
        carried = f": they carry {interpolated / total:.0%} of its total" if wrong else ""
        quadrature.warn(
            coefficient.name,
            spot,
            f"has a patch {{near}}{when} that is too narrow for the boundary's nodes{carried}",
            "Refine the mesh there.",
        )
