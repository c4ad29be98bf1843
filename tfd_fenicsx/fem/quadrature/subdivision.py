"""Cut the cells on which a function is rough into simplices, until quadrature can follow it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...expressions.intervals import bound_product
from ...runtime.parallel import together
from ..subdomains import largest
from .indicators import Indicator
from .simplices import BLOCK, Entities, Pieces, Rule, longest_edges, runs, simplex_nodes

# A cell is cut if its error indicator is more than this share of the function's mean magnitude.
NEGLIGIBLE = 1e-4
# Cutting ends when the error indicator of all pieces is this share of the total, by dimension.
_GOAL = {1: 1e-6, 2: 1e-4, 3: 1e-3}
_MOST_CUTS = 50_000  # which take a second or two
_DEEPEST = 36  # halvings along each axis, after which the positions run out of digits
# A jump's error lies all along one line, so it has a stricter goal for as long as that is cheap.
_STRICTER = 0.03
_CHEAP_CUTS = 8000
# A piece that is still unbounded after this many halvings holds a pole, and is judged by samples.
_POLE_DEPTH = 10
# A function's magnitude is estimated on about this many entities. A callable is sampled on at
# least as many simplices, however coarse the mesh.
_SURVEYED = 4096


class _Pool(NamedTuple):
    """The simplices of a subdivision, a row each.

    Attributes:
        owners, vertices: as in `Pieces`.
        depths: how often each has been bisected.
        edges, centres: its longest edge, and its centre in space.
        errors, lower_bounds: bounds of its quadrature error, and of its integral's magnitude.
        unbounded: whether its error is only a guess, so that it must be cut again.
        cuts: the comparison that cuts it, as `Indicator.in_simplices` gives it.
    """

    owners: np.ndarray
    vertices: Any
    depths: np.ndarray
    edges: np.ndarray
    centres: np.ndarray
    errors: np.ndarray
    lower_bounds: np.ndarray
    unbounded: np.ndarray
    cuts: np.ndarray

    @classmethod
    def joined(cls, pools: Iterable["_Pool"]) -> "_Pool":
        return cls(*map(np.concatenate, zip(*pools, strict=True)))

    @property
    def pieces(self) -> Pieces:
        return Pieces(self.owners, self.vertices)

    def take(self, rows: np.ndarray | slice) -> "_Pool":
        return _Pool(*(column[rows] for column in self))


@dataclass(eq=False)
class Subdivision:
    """A `function` on the entities of a domain. Its methods are collective.

    `degree` is that of the forms' quadrature, and `box` holds the mesh.
    """

    entities: Entities
    function: Indicator
    degree: int
    box: np.ndarray

    def sum(self, values: Any) -> np.ndarray:
        return np.asarray(self.entities.comm.allreduce(np.asarray(values, dtype=float)))

    @cached_property
    def _survey(self) -> np.ndarray:
        """The domain's measure, the integral of the function's magnitude, and its sum by entity.

        They take the least sample on each of some entities, so that no spike inflates them.
        """
        entities = self.entities
        stride = 2 * (entities.total // (2 * _SURVEYED)) + 1
        with together(entities.comm):
            rule = entities.rule(Pieces(np.arange(0, entities.count, stride)), self.degree)
            sizes = abs(self.function(rule.x)).min(axis=1)
        volumes = rule.weights.sum(axis=1)
        return stride * self.sum([volumes.sum(), sizes @ volumes, sizes.sum()])

    @property
    def magnitude(self) -> float:
        """A low estimate of the integral of the function's magnitude."""
        return float(self._survey[1])

    @property
    def typical(self) -> float:
        """A low estimate of the function's mean magnitude, with every entity counting alike."""
        return float(self._survey[2] / self.entities.total)

    def marked(self, level: float | None = None, closed: bool = False) -> np.ndarray | None:
        """This rank's entities whose error is not negligible, or is over `level`.

        It is None if no rank has any. In `closed` entities, a jump along a side counts.
        """
        entities = self.entities
        function = self.function
        if not (entities.dim and entities.total):
            return None
        if not (function.sampled or function.in_boxes(self.box, closed=True)):
            return None  # as for a polynomial of low degree
        if function.sampled and entities.total < _SURVEYED:
            return np.arange(entities.count)
        if level is None:
            level = NEGLIGIBLE * self.magnitude / self._survey[0]
        with together(entities.comm):
            ids = np.arange(entities.count) if function.sampled else self._in_blocks(level, closed)
            errors = [
                function.in_entities(entities, ids[run], self.degree, closed)
                for run in runs(ids.size)
            ]
        ids = ids[np.concatenate(errors) > level]
        return ids if self.sum(ids.size) else None

    def _in_blocks(self, level: float, closed: bool) -> np.ndarray:
        """The entities of the blocks in which a formula's error exceeds `level`."""
        boxes = self.entities.block_boxes()
        errors = [self.function.in_boxes(boxes[..., run], closed) for run in runs(boxes.shape[2])]
        rough = np.repeat(np.concatenate(errors) > level, BLOCK)
        return np.flatnonzero(rough[: self.entities.count])

    def cut(self, ids: np.ndarray, strict: bool = False) -> "RefinedCells":
        """Bisect the worst simplices of these entities, round by round.

        `strict` is for the initial value, whose error no diffusion has yet evened out.
        """
        dim = self.entities.dim
        strict = strict and (self.function.jumps or self.function.sampled)
        pool = self._first_pool(ids)
        spent = 0
        while True:
            sums = [pool.errors.sum(), pool.lower_bounds.sum(), pool.errors.size]
            error, lower_bound, count = self.sum(sums)
            goal = _GOAL[dim] * max(self.magnitude, lower_bound)
            if strict and spent < _CHEAP_CUTS:
                goal *= _STRICTER
            threshold = np.inf if error <= goal else max(goal, error / 2) / count
            chosen = (pool.unbounded | (pool.errors >= threshold)) & (pool.depths < _DEEPEST * dim)
            cuts = int(self.sum(chosen.sum()))
            if not 0 < cuts <= 2 * (_MOST_CUTS - spent):
                spot = largest(self.entities.comm, pool.errors, pool.centres)[1]
                return RefinedCells(self, ids, pool, float(error), spot)
            parents = pool.take(chosen)
            halves = parents.pieces.bisected(parents.edges)
            children = self._pool(halves, np.tile(parents.depths + 1, 2))
            pool = _Pool.joined([pool.take(~chosen), children])
            spent += cuts

    def _first_pool(self, ids: np.ndarray) -> _Pool:
        """The entities as simplices, bisected evenly if a callable needs more samples."""
        entities = self.entities
        pieces = entities.simplices(ids)
        depth = 0
        if self.function.sampled and entities.total < _SURVEYED:
            while 0 < self.sum(pieces.owners.size) < _SURVEYED:
                x = entities.positions(pieces, simplex_nodes(entities.dim))
                pieces = pieces.bisected(longest_edges(x, entities.dim))
                depth += 1
        return self._pool(pieces, np.full(pieces.owners.size, depth))

    def _pool(self, pieces: Pieces, depths: np.ndarray) -> _Pool:
        with together(self.entities.comm):
            pools = [self._pool_of_run(pieces.take(run), depths[run]) for run in runs(depths.size)]
        return _Pool.joined(pools)

    def _pool_of_run(self, pieces: Pieces, depths: np.ndarray) -> _Pool:
        """Bound the error and the integral on each piece of one run. Not collective."""
        entities = self.entities
        x = entities.positions(pieces, simplex_nodes(entities.dim))
        volumes = entities.volumes(x)
        bounds, cuts = self.function.in_simplices(entities, pieces, x)
        errors = bound_product(volumes, bounds.error)
        lower_bounds = volumes * np.where(np.isfinite(bounds.least), bounds.least, 0.0)
        unbounded = ~np.isfinite(errors)
        # At a pole, the range of the samples stands in for the error.
        poles = unbounded | (depths >= _DEEPEST * entities.dim)
        if poles.any():
            rule = entities.rule(pieces.take(poles), self.degree)
            errors[poles] = np.ptp(self.function(rule.x), axis=1) * volumes[poles]
        unbounded &= depths < _POLE_DEPTH * entities.dim
        edges = longest_edges(x, entities.dim)
        return _Pool(
            *pieces, depths, edges, x.mean(axis=2).T, errors, lower_bounds, unbounded, cuts
        )


# Runs of pieces: the index in `RefinedCells.ids` of each, their rule, and the function's values.
type Samples = Iterator[tuple[np.ndarray, Rule, np.ndarray]]


@dataclass(frozen=True, eq=False)
class RefinedCells:
    """Simplices that fill the entities `ids`. Their `error_bound` is largest at `spot`."""

    subdivision: Subdivision
    ids: np.ndarray
    pool: _Pool
    error_bound: float
    spot: np.ndarray

    def fine(self, degree: int | None = None) -> Samples:
        """A rule on the simplices: by default, of two degrees more than the forms' own."""
        subdivision = self.subdivision
        for pool in map(self.pool.take, runs(self.pool.owners.size)):
            rule = subdivision.entities.rule(pool.pieces, degree or subdivision.degree + 2)
            rows = np.searchsorted(self.ids, pool.owners)
            yield rows, rule, subdivision.function(rule.x, pool.cuts)

    def coarse(self) -> Samples:
        """The forms' own rule, on the whole entities."""
        subdivision = self.subdivision
        for run in runs(self.ids.size):
            rule = subdivision.entities.rule(Pieces(self.ids[run]), subdivision.degree)
            yield np.arange(self.ids.size)[run], rule, subdivision.function(rule.x)

    def where_largest(self, sizes: np.ndarray) -> np.ndarray:
        """The centre of the entity with the largest of `sizes`. Collective."""
        entities = self.subdivision.entities
        return largest(entities.comm, sizes, entities.boxes(self.ids).mean(axis=0).T)[1]
