"""Error indicators for adaptive quadrature: by bounds for a formula, by samples for a callable."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from ...expressions import formula
from ...expressions.formula import Tree
from ...expressions.intervals import Boxes, QuadratureError, bound_product, quadrature_error
from .simplices import BLOCK, RUN, SIMPLICES, Entities, SubSimplices, edges, simplex_nodes, tabulate

# Boxes shrink by this share, so that a jump along a cell's side is in neither cell.
_INSIDE = 1e-9
# A callable is sampled this far inside a piece, for the same reason, and it may have a pole there.
_SAMPLED_INSIDE = 1e-5
# A cut simplex has the right total, but spread over all of it: that counts as this much error.
_SMEARED = 0.02
# A rule with a dozen points errs by about this share of a jump that passes between them.
_BETWEEN_POINTS = 0.05
# It errs by less than this share of the height of a corner, or of a peak that hides between them.
_CORNERS = 0.1
_SAMPLED_DEGREE = 6  # of the rule at whose points a callable is compared with its interpolant
# The spacings, in cells, of the lattices on which a formula is tried before any cell is.
_LATTICES = (8, 3, 1)
# A callable is sampled on at least this many simplices, however coarse the mesh.
LEAST_SAMPLED = 4096
_OPPOSITE = {"<": ">=", "<=": ">"}
# A surface that cuts off less than this fraction of a simplex runs along its side.
_GRAZING = 1e-9
# The two sides of a comparison differ by d. Once d departs from a linear function by less than its
# range over this number, a shift by the mean departure removes most of the error.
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
    def uncertain(self) -> np.ndarray:
        """The fraction that may be on the other side than most of the simplex."""
        uncertain = np.minimum(self.fraction, 1 - self.fraction) + self.error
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


class Indication(NamedTuple):
    """The error indicator of each piece's mean, and the least and largest magnitude there."""

    error: np.ndarray
    least: np.ndarray
    most: np.ndarray


def _named(boxes: np.ndarray, closed: bool = False) -> dict[str, Any]:
    """Corners of shape (2, 3, boxes) as an interval for each of x, y and z, open or `closed`."""
    low, high = boxes if closed else boxes + _INSIDE * (boxes[::-1] - boxes)
    return dict(zip("xyz", zip(low, high, strict=True), strict=True))


class IntervalIndicator:
    """The error indicator of a formula, by interval arithmetic, which misses nothing.

    Where one comparison cuts a piece, the two sides are mixed by volume.
    """

    sampled = False

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._switched, self._switches = with_switches(tree)
        self.jumps = bool(formula.operations(tree) & formula.JUMPING)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The formula's values, with zero at a pole that a point happens to hit."""
        values = formula.evaluate(self._tree, dict(zip("xyz", x, strict=True)))
        return np.broadcast_to(np.where(np.isfinite(values), values, 0.0), x.shape[1:])

    def is_exact(self, box: np.ndarray) -> bool:
        """Whether no cell in this box can be in error, as for a polynomial of low degree."""
        return not quadrature_error(self._tree, _named(box, closed=True)).error

    def is_below(self, entities: Entities, box: np.ndarray, level: float) -> bool:
        """Whether the indicator is within `level` on a lattice of boxes that overlap by a cell.

        Every cell lies in one of them. On an even mesh that is far cheaper than the blocks.
        """
        if entities.count < RUN:
            return False
        used = formula.variables_in(self._tree)
        spans = zip("xyz", *box, entities.outline.widest, strict=True)
        axes = [span for span in spans if span[0] in used]
        for cells in _LATTICES:
            counts = [int((high - low) / (cells * w)) + 1 if w else 0 for _, low, high, w in axes]
            if not 0 < math.prod(counts) <= entities.count / 2:
                return False
            boxes = {}
            for (axis, low, high, w), ticks in zip(axes, np.ix_(*map(range, counts)), strict=True):
                lows = low + cells * w * ticks
                boxes[axis] = lows, np.minimum(lows + (cells + 1) * w, high)
            if quadrature_error(self._tree, boxes).error.max() <= level:
                return True
        return False

    def marked(self, entities: Entities, level: float, degree: int, closed: bool) -> np.ndarray:
        """The entities with more error indicator than `level`. Whole blocks are ruled out first."""

        def doubtful(boxes: np.ndarray) -> np.ndarray:
            return quadrature_error(self._tree, _named(boxes, closed)).error > level

        blocks = entities.outline.blocks
        rough = [np.empty(0, dtype=int)]
        for start in range(0, blocks.shape[2], RUN):
            chosen = start + np.flatnonzero(doubtful(blocks[:, :, start : start + RUN]))
            ids = (BLOCK * chosen[:, None] + np.arange(BLOCK)).ravel()
            ids = ids[ids < entities.count]
            if ids.size:
                rough.append(ids[doubtful(entities.boxes(ids))])
        return np.concatenate(rough)

    def _cuts(self, x: np.ndarray, boxes: dict[str, Any], dim: int) -> tuple[np.ndarray, ...]:
        """The volume fractions, their errors, the uncertain fractions, and the dominant cut.

        Each has the shape (comparisons, pieces).
        """
        cuts = [cut(comparison, x, boxes, dim) for comparison in self._switches.values()]
        fraction, error, uncertain = np.array(
            [[c.fraction, c.error, c.uncertain] for c in cuts]
        ).swapaxes(0, 1)
        dominant = (np.arange(len(cuts))[:, None] == uncertain.argmax(axis=0)) & (uncertain > 0)
        return fraction, error, uncertain, dominant

    def read(self, entities: Entities, pieces: SubSimplices, x: np.ndarray) -> Indication:
        """The indicator on each piece, whose `simplex_nodes` are `x`."""
        boxes = _named(np.array([x.min(axis=2), x.max(axis=2)]))
        if not self._switches:
            bounds = quadrature_error(self._tree, boxes, corners=_CORNERS)
            return Indication(bounds.error, bounds.least, bounds.most)
        fraction, error, uncertain, dominant = self._cuts(x, boxes, entities.dim)
        sides = np.array([0.0, 1.0])[:, None]
        for name, *state in zip(
            self._switches, fraction.round(), uncertain > 0, dominant, strict=True
        ):
            side, undecided, pinned = state
            boxes[name] = tuple(
                np.where(pinned, sides, np.where(undecided, end, side)) for end in (0.0, 1.0)
            )
        low, high, smooth = quadrature_error(self._switched, boxes, self._switches, _CORNERS)
        both = QuadratureError(low.min(axis=0), high.max(axis=0), smooth.max(axis=0))
        misplaced = (dominant * (error + _SMEARED * np.minimum(fraction, 1 - fraction))).sum(axis=0)
        return Indication(both.error + bound_product(misplaced, both.width), both.least, both.most)

    def values(self, entities: Entities, pieces: SubSimplices, x: np.ndarray) -> np.ndarray:
        """What to integrate, at the points `x` of each piece."""
        sharp = self(x)
        if not self._switches:
            return sharp
        nodes = entities.positions(pieces, simplex_nodes(entities.dim))
        boxes = _named(np.array([nodes.min(axis=2), nodes.max(axis=2)]))
        fraction, _, _, dominant = self._cuts(nodes, boxes, entities.dim)
        rows = dominant.any(axis=0)
        weight = (fraction * dominant).sum(axis=0)[rows, None]
        dominant = dominant[:, rows, None]
        variables = dict(zip("xyz", x[:, rows], strict=True))
        for (name, comparison), pinned in zip(self._switches.items(), dominant, strict=True):
            sides = np.array([0.0, 1.0])[:, None, None]
            variables[name] = np.where(pinned, sides, formula.evaluate(comparison, variables))
        off, on = formula.evaluate(self._switched, variables)
        with np.errstate(invalid="ignore"):
            mixed = weight * on + (1 - weight) * off
        values = sharp.copy()
        values[rows] = np.where(np.isfinite(mixed), mixed, sharp[rows])
        return values


@cache
def _check_points(kind: basix.CellType, fit: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Sample points, and the matrix that turns values there into an interpolant's errors.

    The points are the nodes of an element of degree `fit`, and then those of a rule of `degree`.
    """
    element = basix.create_element(basix.ElementFamily.P, kind, fit)
    points = np.asarray(basix.make_quadrature(kind, degree)[0])
    errors = np.hstack([-tabulate(element, points[None])[0], np.eye(len(points))])
    both = np.vstack([element.points, points])
    return both + _SAMPLED_INSIDE * (element.points.mean(axis=0) - both), errors.T


class SampledIndicator:
    """The error indicator of a callable: its distance from its interpolant, at sample points."""

    sampled = True
    jumps = False

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not x.size:
            return np.zeros(x.shape[1:])
        return self._function(x.reshape(3, -1)).reshape(x.shape[1:])

    def is_exact(self, box: np.ndarray) -> bool:
        return False

    def is_below(self, entities: Entities, box: np.ndarray, level: float) -> bool:
        return False

    def _read(self, x: np.ndarray, errors: np.ndarray) -> Indication:
        values = self(x)
        misfit = abs(values @ errors).max(axis=1)
        width = np.ptp(values, axis=1)
        # Where the interpolant is good, a Gauss rule is far better still.
        error = misfit * np.minimum(4 * misfit / np.where(width > 0, width, 1), 1)
        return Indication(error, abs(values).min(axis=1), abs(values).max(axis=1))

    def marked(self, entities: Entities, level: float, degree: int, closed: bool) -> np.ndarray:
        """The entities whose vertices and quadrature points disagree; on a coarse mesh, all."""
        ids = np.arange(entities.count)
        if entities.total < LEAST_SAMPLED:
            return ids
        points, errors = _check_points(entities.kind, 1, degree)
        if closed:
            vertices = basix.geometry(entities.kind)
            points = np.vstack([vertices, points[len(vertices) :]])
        rough = [
            run.owners[self._read(entities.positions(run, points), errors).error > level]
            for run in entities.whole(ids).runs()
        ]
        return np.concatenate([ids[:0], *rough])

    def read(self, entities: Entities, pieces: SubSimplices, x: np.ndarray) -> Indication:
        points, errors = _check_points(SIMPLICES[entities.dim], 2, _SAMPLED_DEGREE)
        bounds = self._read(entities.positions(pieces, points), errors)
        return bounds._replace(error=_BETWEEN_POINTS * bounds.error)

    def values(self, entities: Entities, pieces: SubSimplices, x: np.ndarray) -> np.ndarray:
        return self(x)


type Indicator = IntervalIndicator | SampledIndicator
