"""An integral over the cells where its coefficient is rough, by Basix's rules on their pieces."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ...runtime.parallel import together
from ..subdomains import IntegrationDomain
from .simplices import QuadratureRule, tabulate
from .subdivision import RefinedCells, worst


@dataclass(frozen=True, eq=False)
class QuadratureCorrection:
    """What takes the place of the forms' own quadrature on some cells or facets.

    Attributes:
        dofs: the local dofs of each cell, ghosts too.
        blocks: each cell's integrals of `shape v`, as a column, or of `shape u v`.
        total: the integral of the coefficient's magnitude, over the whole domain.
        change: how far the forms' own quadrature is off, summed in magnitude over the dofs.
        spot: where it is off most.
    """

    domain: IntegrationDomain
    dofs: np.ndarray
    blocks: np.ndarray
    total: float
    change: float
    spot: np.ndarray

    @classmethod
    def of(
        cls, refined: RefinedCells, space: fem.FunctionSpace, bilinear: bool
    ) -> "QuadratureCorrection":
        """Collective."""
        whole = refined.subdivision
        ids = refined.ids
        with together(whole.entities.comm):
            blocks, size = _moments(refined, refined.fine(), space, bilinear)
            plain, _ = _moments(refined, refined.coarse(), space, False)
        changes = abs(blocks.sum(axis=2) - plain[:, :, 0]).sum(axis=1)
        size, change = whole.sum([size, changes.sum()])
        return cls(
            whole.entities.domain(ids),
            space.dofmap.list[whole.entities.cells(ids)],
            blocks,
            max(size, whole.magnitude),
            change,
            worst(whole.entities.comm, changes, refined.centres),
        )

    def moments(self, local: np.ndarray | None = None) -> np.ndarray:
        """The cells' integrals with u = 1, or with the u that has these local values."""
        if local is None:
            return self.blocks.sum(axis=2)
        return (self.blocks @ local[self.dofs][:, :, None])[:, :, 0]


def _moments(
    refined: RefinedCells,
    runs: Iterable[tuple[np.ndarray, QuadratureRule, np.ndarray]],
    space: fem.FunctionSpace,
    bilinear: bool,
) -> tuple[np.ndarray, float]:
    """The blocks, and the integral of the magnitude."""
    element = space.element.basix_element
    blocks = np.zeros((refined.ids.size, element.dim, element.dim if bilinear else 1))
    size = 0.0
    for rows, samples, values in runs:
        weighted = values * refined.subdivision.weights(samples)
        basis = tabulate(element, samples.reference)
        right = weighted[:, :, None] * basis if bilinear else weighted[:, :, None]
        np.add.at(blocks, rows, basis.swapaxes(1, 2) @ right)
        size += abs(weighted).sum()
    return blocks, size
