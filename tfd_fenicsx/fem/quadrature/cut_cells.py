"""Cut cells: comparisons in a formula, as level sets `d(x) = 0` that cut simplices.

Points count the volume on each side to first order only, and as a staircase in the surface's
parameters. But on a small simplex d is nearly linear, and then that volume is known exactly. It is
smooth in the parameters, so a fit can take difference quotients of it.
"""

from typing import NamedTuple

import numpy as np

from ...expressions import formula
from ...expressions.formula import Tree
from ...expressions.intervals import Boxes
from ...expressions.quadrature_error import quadrature_error
from .simplices import edges

_OPPOSITE = {"<": ">=", "<=": ">"}
# A surface that cuts off less than this fraction of a simplex runs along its side.
_GRAZING = 1e-9
# Once d bends by less than a quarter of its range, the mean bend makes up for most of it.
_FLAT = 4


def with_switches(tree: Tree) -> tuple[Tree, dict[str, Tree]]:
    """A tree with a name for each innermost comparison, and what the names stand for.

    >>> with_switches(("+", ("<", "x", 1.0), (">=", "x", 1.0)))
    (('+', ('-', 1.0, '#0'), '#0'), {'#0': ('>=', 'x', 1.0)})
    """
    names: dict[Tree, str] = {}

    def visit(node: Tree) -> Tree:
        if not isinstance(node, tuple):
            return node
        operation = node[0]
        operands = tuple(map(visit, node[1:]))
        if operands != node[1:]:
            return (operation, *operands)
        if operation == "sign":
            return ("-", ("*", 2.0, visit((">", operands[0], 0.0))), 1.0)
        if operation in _OPPOSITE:
            return ("-", 1.0, visit((_OPPOSITE[operation], *operands)))
        return names.setdefault(node, f"#{len(names)}") if operation in (">", ">=") else node

    return visit(tree), {name: node for node, name in names.items()}


def positive_fraction(d: np.ndarray) -> np.ndarray:
    """The fraction of each simplex on which the linear function with vertex values `d` is > 0.

    With sorted values, that of the face from vertex i to j follows from those of two of its sides:
    `F(i, j) = (d_j F(i + 1, j) - d_i F(i, j - 1)) / (d_j - d_i)`.

    >>> positive_fraction(np.array([[-1.0, -1, 1], [0, 1, 2]])).tolist()
    [0.25, 1.0]
    """
    d = np.sort(d, axis=1)
    fraction = 1.0 * (d > 0)
    for gap in range(1, d.shape[1]):
        low = d[:, :-gap]
        high = d[:, gap:]
        with np.errstate(all="ignore"):
            mixed = (high * fraction[:, 1:] - low * fraction[:, :-1]) / (high - low)
        fraction = np.where(high <= 0, 0.0, np.where(low >= 0, 1.0, mixed))
    return fraction[:, 0]


class Cut(NamedTuple):
    """The volume `fraction` of each simplex in which a comparison holds, and its `error`."""

    fraction: np.ndarray
    error: np.ndarray

    @property
    def minority(self) -> np.ndarray:
        return np.minimum(self.fraction, 1 - self.fraction)

    @property
    def uncertain(self) -> np.ndarray:
        """The fraction that may be on the other side than most of the simplex."""
        uncertain = self.minority + self.error
        return np.where(uncertain > _GRAZING, uncertain, 0.0)


def cut(comparison: Tree, x: np.ndarray, boxes: Boxes, dim: int) -> Cut:
    """A comparison's volume fractions on the simplices with the `simplex_nodes` x, in `boxes`."""
    assert isinstance(comparison, tuple)
    difference = ("-", *comparison[1:])
    bounds = quadrature_error(difference, boxes)
    d = np.broadcast_to(formula.evaluate(difference, dict(zip("xyz", x, strict=True))), x.shape[1:])
    usable = np.isfinite(d).all(axis=1) & np.isfinite(bounds.error)
    d = np.where(usable[:, None], d, 0.0)
    rough = np.where(usable, bounds.error, 0.0)
    corners = d[:, : dim + 1]
    bends = d[:, dim + 1 :] - corners[:, edges(dim)].mean(axis=1)
    # A quadratic leaves its linear interpolant by sum(4 l_i l_j bend_ij), in barycentric l.
    mean = 4 * bends.sum(axis=1) / ((dim + 1) * (dim + 2))
    reach = 2 * dim / (dim + 1)
    up, down = (reach * np.maximum(side * bends, 0).max(axis=1) + rough for side in (1, -1))
    most, least = (positive_fraction(corners + shift[:, None]) for shift in (up, -down))
    fraction = positive_fraction(corners + mean[:, None])
    with np.errstate(all="ignore"):
        discount = np.fmin(_FLAT * (up + down) / np.ptp(corners, axis=1), 1.0)
    error = np.where(usable, (most - least) * np.where(rough > 0.5 * up, 1.0, discount), 1.0)
    always = bounds.low >= 0 if comparison[0] == ">=" else bounds.low > 0
    never = bounds.high < 0 if comparison[0] == ">=" else bounds.high <= 0
    return Cut(np.where(always | never, always, fraction), np.where(always | never, 0.0, error))
