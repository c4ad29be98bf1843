"""Cut the cells on which a function is rough into simplices, until quadrature can follow it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...expressions.intervals import bound_product
from ...runtime.parallel import together
from .indicators import LEAST_SAMPLED, Indicator
from .simplices import (
    SIMPLICES,
    Entities,
    QuadratureRule,
    SubSimplices,
    bisect,
    longest_edges,
    simplex_nodes,
    simplex_volumes,
)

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
# The function's magnitude is estimated on about this many entities.
_SURVEYED = 4096


class _Pool(NamedTuple):
    """`SubSimplices`, each with its count of bisections, its longest edge and its centre.

    `error_bounds` bound the error of each one's quadrature, and `lower_bounds` its integral.
    """

    owners: np.ndarray
    frames: np.ndarray
    depths: np.ndarray
    edges: np.ndarray
    centres: np.ndarray
    error_bounds: np.ndarray
    lower_bounds: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Pool":
        return _Pool(*(part[chosen] for part in self))


class _Survey(NamedTuple):
    """Integrals from the least sample on each of some entities, so that no spike inflates them."""

    measure: float
    magnitude: float
    factor_magnitudes: list[float]
    typical: float


def _joined(pools: Sequence[_Pool]) -> _Pool:
    return _Pool(*map(np.concatenate, zip(*pools, strict=True)))


def worst(comm: MPI.Comm, sizes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The row of `places` with the largest size on any rank."""
    local = (sizes.max(), places[sizes.argmax()].tolist()) if sizes.size else (-np.inf, [0.0] * 3)
    return np.array(max(comm.allgather(local))[1])


@dataclass(eq=False)
class Subdivision:
    """The product of some functions on the entities of a domain. Its methods are collective.

    `degree` is that of the forms' quadrature. With `body`, integrals include the radial weight of
    a round body.
    """

    entities: Entities
    indicators: Sequence[Indicator]
    degree: int
    body: bool = True

    def sum(self, values: np.ndarray | float | Sequence[float]) -> np.ndarray:
        return np.asarray(self.entities.comm.allreduce(np.asarray(values, dtype=float)))

    def weights(self, samples: QuadratureRule) -> np.ndarray:
        return (
            samples.weights * self.entities.volume_factor(samples.x)
            if self.body
            else samples.weights
        )

    def point_values(self, x: np.ndarray) -> np.ndarray:
        """The product at points of shape (3, ...), with no mixing of the two sides of a jump."""
        return math.prod(
            (indicator(x) for indicator in self.indicators[1:]), start=self.indicators[0](x)
        )

    def coarse(self, ids: np.ndarray) -> Iterator[tuple[SubSimplices, QuadratureRule, np.ndarray]]:
        """The forms' own rule on some entities, and the product's values there. Not collective."""
        for run in self.entities.whole(ids).runs():
            samples = self.entities.rule(run, self.entities.kind, self.degree)
            yield run, samples, self.point_values(samples.x)

    @cached_property
    def _survey(self) -> _Survey:
        entities = self.entities
        stride = 2 * (entities.total // (2 * _SURVEYED)) + 1
        sums = np.zeros(len(self.indicators) + 3)
        with together(entities.comm):
            for run in entities.whole(np.arange(0, entities.count, stride)).runs():
                samples = entities.rule(run, entities.kind, self.degree)
                sizes = [abs(indicator(samples.x)).min(axis=1) for indicator in self.indicators]
                volumes = self.weights(samples).sum(axis=1)
                product = np.prod(sizes, axis=0)
                sums[:-1] += np.array([np.ones_like(volumes), product, *sizes]) @ volumes
                sums[-1] += product.sum() / entities.total
        measure, magnitude, *of_factors, typical = (stride * self.sum(sums)).tolist()
        return _Survey(measure, magnitude, of_factors, typical)

    @property
    def magnitude(self) -> float:
        """A low estimate of the integral of the product's magnitude."""
        return self._survey.magnitude

    @property
    def typical(self) -> float:
        """A low estimate of the product's mean magnitude, with every entity counting alike."""
        return self._survey.typical

    def marked(
        self, box: np.ndarray, level: float | None = None, closed: bool = False
    ) -> np.ndarray:
        """This rank's entities on which a factor's indicator is not negligible, or over `level`.

        `box` holds the mesh. If entities count as `closed`, so does a jump along their sides.
        """
        entities = self.entities
        rough = np.empty(0, dtype=int)
        for index, indicator in enumerate(self.indicators):
            if entities.dim and entities.total and not indicator.is_exact(box):
                threshold = level
                if threshold is None:
                    survey = self._survey
                    threshold = NEGLIGIBLE * np.divide(
                        survey.factor_magnitudes[index], survey.measure
                    )
                with together(entities.comm):
                    if not indicator.is_below(entities, box, threshold):
                        more = indicator.marked(entities, threshold, self.degree, closed)
                        rough = np.union1d(rough, more)
        return rough

    def cut(self, ids: np.ndarray, strict: bool = False) -> "RefinedCells":
        """Bisect the worst simplices of these entities, round by round.

        `strict` is for the initial value, whose error no diffusion has yet evened out.
        """
        entities = self.entities
        comm = self.entities.comm
        pool = self._first(ids)
        spare = _MOST_CUTS
        may_jump = any(indicator.jumps or indicator.sampled for indicator in self.indicators)
        while spare > 0:
            bounded = np.isfinite(pool.error_bounds)
            sums = [
                pool.error_bounds[bounded].sum(),
                (~bounded).sum(),
                pool.lower_bounds.sum(),
                bounded.size,
            ]
            error_bound, unbounded, held, count = self.sum(sums)
            goal = _GOAL[entities.dim] * max(self.magnitude, held)
            if strict and may_jump and _MOST_CUTS - spare < _CHEAP_CUTS:
                goal *= _STRICTER
            least = np.inf if error_bound <= goal else max(goal, error_bound / 2) / count
            chosen = (pool.error_bounds >= least) & (pool.depths < _DEEPEST * entities.dim)
            cuts = comm.allreduce(int(chosen.sum()))
            if not cuts or cuts > 2 * spare or (error_bound <= goal and not unbounded):
                break
            pool = _joined([pool.take(~chosen), self._halves(pool, chosen)])
            spare = spare - cuts
        return self._finished(ids, pool)

    def _first(self, ids: np.ndarray) -> _Pool:
        """The entities as simplices, bisected evenly if a callable needs more samples."""
        entities = self.entities
        pieces = entities.simplices(ids)
        depth = 0
        if (
            any(indicator.sampled for indicator in self.indicators)
            and entities.total < LEAST_SAMPLED
        ):
            count = entities.comm.allreduce(len(pieces.owners))
            while 0 < count * 2**depth < LEAST_SAMPLED:
                x = entities.positions(pieces, simplex_nodes(entities.dim))
                pieces = bisect(pieces, longest_edges(x, entities.dim))
                depth = depth + 1
        return self._weighed(pieces, np.full(len(pieces.owners), depth))

    def _halves(self, pool: _Pool, chosen: np.ndarray) -> _Pool:
        parents = pool.take(chosen)
        halves = bisect(SubSimplices(parents.owners, parents.frames), parents.edges)
        return self._weighed(halves, np.tile(parents.depths + 1, 2))

    def _weighed(self, pieces: SubSimplices, depths: np.ndarray) -> _Pool:
        """The pool of these pieces, with their bounds."""
        columns = [(np.empty(0, dtype=int), np.empty((0, 3)), np.empty(0), np.empty(0))]
        with together(self.entities.comm):
            columns += [self._weigh(run) for run in pieces.runs()]
            pool = _Pool(*pieces, depths, *map(np.concatenate, zip(*columns, strict=True)))
            halvings = pool.depths // self.entities.dim
            poles = (halvings >= _POLE_DEPTH) & ~np.isfinite(pool.error_bounds)
            self._sample_poles(pool, poles | (halvings >= _DEEPEST))
        return pool

    def _weigh(self, pieces: SubSimplices) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The last four fields of a `_Pool`. The error of a product follows the product rule."""
        entities = self.entities
        dim = self.entities.dim
        x = entities.positions(pieces, simplex_nodes(dim))
        centres = x.mean(axis=2)
        volumes = simplex_volumes(x, dim) * (entities.volume_factor(centres) if self.body else 1.0)
        error, least, most = self.indicators[0].read(entities, pieces, x)
        for indicator in self.indicators[1:]:
            other = indicator.read(entities, pieces, x)
            error = bound_product(error, other.most) + bound_product(other.error, most)
            least = least * other.least
            most = bound_product(most, other.most)
        lower_bounds = volumes * np.where(np.isfinite(least), least, 0.0)
        return longest_edges(x, dim), centres.T, bound_product(volumes, error), lower_bounds

    def _sample_poles(self, pool: _Pool, poles: np.ndarray) -> None:
        """Take the range of the samples as the error, where nothing bounds the function."""
        rows = np.flatnonzero(poles)
        if rows.size:
            pieces = SubSimplices(pool.owners[rows], pool.frames[rows])
            samples = self.entities.rule(pieces, SIMPLICES[self.entities.dim], self.degree)
            ranges = np.ptp(self.point_values(samples.x), axis=1)
            pool.error_bounds[rows] = ranges * self.weights(samples).sum(axis=1)

    def _finished(self, ids: np.ndarray, pool: _Pool) -> "RefinedCells":
        comm = self.entities.comm
        with together(comm):
            self._sample_poles(pool, ~np.isfinite(pool.error_bounds))
        error_bound = float(self.sum(pool.error_bounds.sum()))
        pieces = SubSimplices(pool.owners, pool.frames)
        return RefinedCells(
            self, ids, pieces, error_bound, worst(comm, pool.error_bounds, pool.centres)
        )


@dataclass(frozen=True, eq=False)
class RefinedCells:
    """Simplices that fill the entities `ids`. The `error_bound` is largest at `spot`."""

    subdivision: Subdivision
    ids: np.ndarray
    pieces: SubSimplices
    error_bound: float
    spot: np.ndarray

    def fine(
        self, degree: int | None = None
    ) -> Iterator[tuple[np.ndarray, QuadratureRule, np.ndarray]]:
        """The fine rule, in runs: the pieces' indices in `ids`, their rules, and the values."""
        subdivision = self.subdivision
        entities = subdivision.entities
        for run in self.pieces.runs():
            samples = entities.rule(run, SIMPLICES[entities.dim], degree or subdivision.degree + 2)
            values = np.prod(
                [g.values(entities, run, samples.x) for g in subdivision.indicators], axis=0
            )
            yield np.searchsorted(self.ids, run.owners), samples, values

    def coarse(self) -> Iterator[tuple[np.ndarray, QuadratureRule, np.ndarray]]:
        """The forms' own rule on the whole entities, in the form of `fine`."""
        for run, samples, values in self.subdivision.coarse(self.ids):
            yield np.searchsorted(self.ids, run.owners), samples, values

    @property
    def centres(self) -> np.ndarray:
        return self.subdivision.entities.boxes(self.ids).mean(axis=0).T
