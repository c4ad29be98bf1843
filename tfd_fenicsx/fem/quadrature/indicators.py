"""Error indicators for adaptive quadrature: by bounds for a formula, by samples for a callable."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from ...expressions import formula
from ...expressions.formula import Tree
from ...expressions.quadrature_error import QuadratureError, bound_product, quadrature_error
from .cut_cells import cut, with_switches
from .simplices import BLOCK, RUN, SIMPLICES, Entities, SubSimplices, simplex_nodes, tabulate

# Boxes shrink by this share, so that a jump along a cell's side is in neither cell.
_INSIDE = 1e-9
# A callable is sampled this far inside a piece, for the same reason, and it may have a pole there.
_SAMPLED_INSIDE = 1e-5
# A cut simplex has the right total, but spread over all of it: that counts as this much error.
_SMEARED = 0.02
# A rule with a dozen points errs by about this share of a jump that passes between them.
_BETWEEN_POINTS = 0.05
_SAMPLED_DEGREE = 6
# And by less than this share of the height of a corner, or of a peak that hides between them.
_CORNERS = 0.1
# The spacings, in cells, of the lattices on which a formula is tried before any cell is.
_LATTICES = (8, 3, 1)
# A callable is sampled on at least this many simplices, however coarse the mesh.
LEAST_SAMPLED = 4096


class Indication(NamedTuple):
    """The error indicator of each piece's mean, and the least and largest magnitude there."""

    error: np.ndarray
    least: np.ndarray
    most: np.ndarray


def _named(boxes: np.ndarray, closed: bool = False) -> dict[str, Any]:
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

    def tame(self, box: np.ndarray) -> bool:
        """Whether no cell in this box can be in error, as for a polynomial of low degree."""
        return not quadrature_error(self._tree, _named(box, closed=True)).error

    def clear(self, entities: Entities, box: np.ndarray, level: float) -> bool:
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
        found = [np.empty(0, dtype=int)]
        for start in range(0, blocks.shape[2], RUN):
            chosen = start + np.flatnonzero(doubtful(blocks[:, :, start : start + RUN]))
            ids = (BLOCK * chosen[:, None] + np.arange(BLOCK)).ravel()
            if (ids := ids[ids < entities.count]).size:
                found.append(ids[doubtful(entities.boxes(ids))])
        return np.concatenate(found)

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
            found = quadrature_error(self._tree, boxes, corners=_CORNERS)
            return Indication(found.error, found.least, found.most)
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
        dominant, weight = dominant[:, rows, None], (fraction * dominant).sum(axis=0)[rows, None]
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
    """An element's nodes and a rule's points; and what takes values there to the interpolant's
    errors at the latter."""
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

    def tame(self, box: np.ndarray) -> bool:
        return False

    def clear(self, entities: Entities, box: np.ndarray, level: float) -> bool:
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
        found = [
            run.owners[self._read(entities.positions(run, points), errors).error > level]
            for run in entities.whole(ids).runs()
        ]
        return np.concatenate([ids[:0], *found])

    def read(self, entities: Entities, pieces: SubSimplices, x: np.ndarray) -> Indication:
        points, errors = _check_points(SIMPLICES[entities.dim], 2, _SAMPLED_DEGREE)
        found = self._read(entities.positions(pieces, points), errors)
        return found._replace(error=_BETWEEN_POINTS * found.error)

    def values(self, entities: Entities, pieces: SubSimplices, x: np.ndarray) -> np.ndarray:
        return self(x)


type Indicator = IntervalIndicator | SampledIndicator
