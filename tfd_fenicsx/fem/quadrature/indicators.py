"""The error indicator of adaptive quadrature, for a formula times a callable.

The formula is bounded by interval arithmetic, which misses nothing. The callable can only be
sampled, and its error is its distance from an interpolant.

Where a comparison cuts a simplex, the function is taken on both of its sides, and these are
weighted by their volumes. So the integral is smooth in a fitted radius or position.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import basix
import numpy as np

from ...expressions import formula
from ...expressions.formula import Tree
from ...expressions.intervals import Boxes, Enclosure, bound_product, quadrature_error
from .simplices import SIMPLICES, Entities, Pieces, edges, reference_rule, tabulate

# Boxes shrink by this share, so that a jump along a cell's side is in neither cell.
_INSIDE = 1e-9
# A callable is sampled this far inside a piece, for the same reason, and it may have a pole there.
_SAMPLED_INSIDE = 1e-5
_SAMPLED_DEGREE = 6  # of the rule at whose points a callable is checked in a simplex
# Such a rule errs by about this share of a jump that passes between its points.
_BETWEEN_POINTS = 0.05
# It errs by less than this share of the height of a corner, or of a peak between its points.
_CORNERS = 0.1
# Mixing keeps a cut simplex's total, but spreads it out. This share of the smaller side is error.
_SMEARED = 0.02
# A surface that cuts off less than this fraction of a simplex runs along its side.
_GRAZING = 1e-9
# The two sides of a comparison differ by d. Once d departs from a linear function by less than its
# range over this number, a shift by the mean departure removes most of the error.
_FLAT = 4
_OPPOSITE = {"<": ">=", "<=": ">"}
_OFF_AND_ON = np.array([[0.0], [1.0]])


def _with_switches(tree: Tree) -> tuple[Tree, dict[str, Tree]]:
    """A tree with a name for each innermost comparison, and what the names stand for.

    >>> _with_switches(("+", ("<", "x", 1.0), (">=", "x", 1.0)))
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


def _positive_fraction(d: np.ndarray) -> np.ndarray:
    """The fraction of each simplex on which the linear function with vertex values `d` is > 0.

    With sorted values, that of the face from vertex i to j follows from those of two of its sides:
    `F(i, j) = (d_j F(i + 1, j) - d_i F(i, j - 1)) / (d_j - d_i)`.

    >>> _positive_fraction(np.array([[-1.0, -1, 1], [0, 1, 2]])).tolist()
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


def _cut(comparison: Any, x: np.ndarray, boxes: Boxes, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The fraction of each simplex in which a comparison holds, and the error of that fraction.

    The simplices have the `simplex_nodes` x, and lie in `boxes`. The difference d of the
    comparison's two sides is taken as linear. Shifting it up and down by as much as it may depart
    from that brackets the fraction.
    """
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
    most, fraction, least = (_positive_fraction(corners + s[:, None]) for s in (up, mean, -down))
    with np.errstate(all="ignore"):
        discount = np.fmin(_FLAT * (up + down) / np.ptp(corners, axis=1), 1.0)
    error = np.where(usable, (most - least) * np.where(rough > 0.5 * up, 1.0, discount), 1.0)
    always = bounds.low >= 0 if comparison[0] == ">=" else bounds.low > 0
    never = bounds.high < 0 if comparison[0] == ">=" else bounds.high <= 0
    return np.where(always | never, always, fraction), np.where(always | never, 0.0, error)


def _named(boxes: np.ndarray, closed: bool = False) -> dict[str, Any]:
    """Corners of shape (2, 3, boxes) as an interval for each of x, y and z, open or `closed`."""
    low, high = boxes if closed else boxes + _INSIDE * (boxes[::-1] - boxes)
    return dict(zip("xyz", zip(low, high, strict=True), strict=True))


@cache
def _check_points(
    kind: basix.CellType, fit: int, degree: int, closed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sample points, and the matrix that turns values there into an interpolant's errors.

    The points are the nodes of an element of degree `fit`, and then those of a rule of `degree`.
    """
    element = basix.create_element(basix.ElementFamily.P, kind, fit)
    checked = reference_rule(kind, degree)[0]
    errors = np.hstack([-tabulate(element, checked[None])[0, 0], np.eye(len(checked))])
    points = np.vstack([element.points, checked])
    inset = 0 if closed else _SAMPLED_INSIDE
    return points + inset * (element.points.mean(axis=0) - points), errors.T


class Indicator:
    """The values and the quadrature errors of a formula of position, times a callable of it."""

    def __init__(self, tree: Tree, function: Callable[[np.ndarray], np.ndarray] | None) -> None:
        self.sampled = function is not None
        self.jumps = bool(formula.operations(tree) & formula.JUMPING)
        self._function = function
        self._tree = ("*", tree, "callable") if self.sampled else tree
        self._switched, self._switches = _with_switches(self._tree)

    def _variables(self, x: np.ndarray) -> dict[str, Any]:
        variables = dict(zip("xyz", x, strict=True))
        if self._function is not None:
            values = self._function(x.reshape(3, -1)) if x.size else np.empty(0)
            variables["callable"] = values.reshape(x.shape[1:])
        return variables

    def __call__(self, x: np.ndarray, cuts: np.ndarray | None = None) -> np.ndarray:
        """The values at `x`, of shape (3, pieces, points), with zero at a pole that one hits.

        With the `cuts` of `in_simplices`, the two sides of each piece's cut are mixed.
        """
        variables = self._variables(x)
        values = np.broadcast_to(formula.evaluate(self._tree, variables), x.shape[1:])
        if cuts is not None and self._switches:
            switch, fraction = cuts.T[:, :, None]
            for index, (name, comparison) in enumerate(self._switches.items()):
                truth = formula.evaluate(comparison, variables)
                variables[name] = np.where(switch == index, _OFF_AND_ON[..., None], truth)
            off, on = formula.evaluate(self._switched, variables)
            with np.errstate(invalid="ignore"):
                mixed = fraction * on + (1 - fraction) * off
            values = np.where(np.isfinite(mixed), mixed, values)
        return np.where(np.isfinite(values), values, 0.0)

    def _samples(self, x: np.ndarray, errors: np.ndarray) -> tuple[Any, np.ndarray]:
        """The callable's range in each piece, and its error there, from its `_check_points`."""
        values = self._variables(x)["callable"]
        low = values.min(axis=1)
        high = values.max(axis=1)
        misfit = abs(values @ errors).max(axis=1)
        # Where the interpolant is good, a Gauss rule is far better still.
        return (low, high), misfit * np.minimum(4 * misfit / np.where(high > low, high - low, 1), 1)

    def in_boxes(self, boxes: np.ndarray, closed: bool) -> np.ndarray:
        """The error of a formula alone, in boxes of shape (2, 3, boxes)."""
        return quadrature_error(self._tree, _named(boxes, closed)).error

    def in_entities(self, entities: Entities, ids: np.ndarray, degree: int, closed: bool) -> Any:
        """The error of a rule of this degree. In `closed` entities, a jump along a side counts."""
        boxes = _named(entities.boxes(ids), closed)
        errors = {}
        if self.sampled:
            points, matrix = _check_points(entities.kind, 1, degree, closed)
            x = entities.positions(Pieces(ids), points)
            boxes["callable"], errors["callable"] = self._samples(x, matrix)
        return quadrature_error(self._tree, boxes, errors).error

    def in_simplices(
        self, entities: Entities, pieces: Pieces, x: np.ndarray
    ) -> tuple[Enclosure, np.ndarray]:
        """The bounds and the error in the simplices with the `simplex_nodes` x, and their cuts.

        A cut is a row: the index of the comparison that is most in doubt there, or -1; and the
        fraction of the simplex in which it holds. Any other that is in doubt counts as error.
        """
        boxes = _named(np.array([x.min(axis=2), x.max(axis=2)]))
        errors = {}
        if self.sampled:
            points, matrix = _check_points(SIMPLICES[entities.dim], 2, _SAMPLED_DEGREE, False)
            boxes["callable"], misfit = self._samples(entities.positions(pieces, points), matrix)
            errors["callable"] = _BETWEEN_POINTS * misfit
        if not self._switches:
            uncut = np.tile([-1.0, 0.0], (pieces.owners.size, 1))
            return quadrature_error(self._tree, boxes, errors, _CORNERS), uncut

        each = [_cut(comparison, x, boxes, entities.dim) for comparison in self._switches.values()]
        fractions, misplaced = np.swapaxes(each, 0, 1)
        smaller_parts = np.minimum(fractions, 1 - fractions)
        doubts = smaller_parts + misplaced
        doubtful = doubts > _GRAZING
        switch = np.where(doubtful.any(axis=0), doubts.argmax(axis=0), -1)
        for index, name in enumerate(self._switches):
            low, high = np.where(doubtful[index], _OFF_AND_ON, fractions[index].round())
            boxes[name] = [np.where(switch == index, _OFF_AND_ON, end) for end in (low, high)]
            errors[name] = 1.0 * (doubtful[index] & (switch != index))
        sides = quadrature_error(self._switched, boxes, errors, _CORNERS)
        bounds = Enclosure(sides.low.min(axis=0), sides.high.max(axis=0))
        cut = switch, np.arange(switch.size)
        share = np.where(switch < 0, 0.0, misplaced[cut] + _SMEARED * smaller_parts[cut])
        error = sides.error.max(axis=0) + bound_product(share, bounds.width)
        return bounds._replace(error=error), np.c_[switch, fractions[cut]]
