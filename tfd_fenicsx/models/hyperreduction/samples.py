"""The samples of one varying term: choose them, combine them, and project them on a basis."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import InputError
from ...fem.nonaffine import NonAffineDirichlet, NonAffineLoad, NonAffineRobin, NonAffineTerm
from ...fem.system import System
from ...runtime.parallel import on_root
from ...runtime.watch import checkpoint
from ..reduction.failure import NotReducible
from ..reduction.inputs import Inputs
from .affine_model import ProjectedTerm
from .convergence import MOST_VECTORS
from .eim import EmpiricalInterpolation
from .model import PointIntegrand, require_not_negative
from .training_results import StateSnapshots

# A time at which the term's factor is below this share of its largest counts for less.
_FAINT = 1e-2
# The times at which the samples are checked on the mesh. The candidate points have missed something
# if the error there is this many times what they show.
_CHECKS = 5
_BLIND = 30
_BLOCK = 16  # samples that are handled together: quick products, in little memory


class EimSamples:
    """The methods are collective. Rank 0 decides, so that all ranks keep the same samples."""

    def __init__(
        self, system: System, inputs: Inputs, term: NonAffineTerm, end: float, start: np.ndarray
    ) -> None:
        self._inputs = inputs
        self._lifts: list[int] = []  # for a boundary, the domain of each sample's among the inputs'
        self._system = system
        self.term = term
        self.nonlinear = "u" in term.arguments
        self._candidates = term.candidates(end, start)
        self.integrand = PointIntegrand(term.factor, term.coefficients, self._candidates.positions)
        count = self._candidates.positions.shape[1]
        self._interpolation = EmpiricalInterpolation.empty(count)
        # The basis at the candidate points, and the loads tested with it. Both only grow.
        self._probes = np.empty((0, count))
        self._tested = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self._interpolation)

    def _at_candidates(self, basis: np.ndarray, fields: np.ndarray) -> np.ndarray:
        self._probes = np.vstack([self._probes, self._candidates.read(basis[len(self._probes) :])])
        return np.vstack([self._probes[: len(basis)], self._candidates.read(fields)])

    def _solutions(self, snapshots: StateSnapshots) -> np.ndarray | list[None]:
        if not self.nonlinear:
            return [None] * snapshots.times.size
        return snapshots.states @ self._at_candidates(snapshots.basis, snapshots.fields)

    def _pool(
        self, snapshots: StateSnapshots, solutions: np.ndarray | list[None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient at the candidate points, and the factor, at each time.

        A rough model may leave the domain of f(u). Such a time gets zeros.
        """
        integrand = self.integrand.at(snapshots.case.values)
        times = snapshots.times.tolist()
        pool = np.array([integrand.shape(*pair) for pair in zip(times, solutions, strict=True)])
        if isinstance(self.term, NonAffineRobin):
            require_not_negative(integrand.coefficients[0], pool, snapshots.times)
        pool[~np.isfinite(np.einsum("ij,ij->i", pool, pool))] = 0
        return pool, integrand.factor(t=snapshots.times)

    def _choose(
        self, snapshots: StateSnapshots, solutions: np.ndarray | list[None], tolerance: float
    ) -> tuple[EmpiricalInterpolation, list[int]] | None:
        pool, factors = self._pool(snapshots, solutions)
        weights = np.minimum(abs(factors) / (_FAINT * abs(factors).max() or 1), 1)
        weights *= snapshots.case.weight
        larger, chosen = self._interpolation.extended(pool, weights, tolerance, MOST_VECTORS + 1)
        if len(larger) > MOST_VECTORS:
            raise NotReducible(
                f"{self.term.name} takes more than {MOST_VECTORS} different shapes, as a sharp "
                "front or a narrow source that moves does"
            )
        return (larger, chosen) if chosen else None

    def learn(self, snapshots: StateSnapshots, tolerance: float) -> None:
        """Add samples until the term is known to a relative `tolerance` at all snapshots."""
        comm = self._system.comm
        values = snapshots.case.values
        if not (snapshots.times.size and self._candidates.positions.size):
            return
        choice = on_root(
            comm, partial(self._choose, snapshots, self._solutions(snapshots), tolerance)
        )
        if choice is None:
            return
        self._interpolation, chosen = choice
        try:
            for time, state in zip(
                snapshots.times[chosen], self._expanded(snapshots, chosen), strict=True
            ):
                checkpoint(comm, "Reducing the model")
                self.term.keep(values, float(time), state)
                if isinstance(dirichlet := self.term, NonAffineDirichlet):
                    self._lifts.append(self._inputs.add_lift(dirichlet.dofs, dirichlet.vectors[-1]))
        except (
            FloatingPointError
        ):  # between the candidate points; a better model may stay in f's domain
            pass
        finally:
            self._interpolation = self._interpolation.first(len(self.term.vectors))

    def _expanded(self, snapshots: StateSnapshots, rows: list[int]) -> Iterator[np.ndarray | None]:
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            yield from (
                snapshots.expand(snapshots.states[block]) if self.nonlinear else [None] * len(block)
            )

    def require_finite(self, snapshots: StateSnapshots) -> None:
        """Refuse a term that is not finite at the first state, which is the user's own."""
        time = float(snapshots.times[0])
        try:
            self.term.vector(snapshots.case.values, time, snapshots.expand(snapshots.states[0]))
        except FloatingPointError:
            raise InputError(f"{self.term.name} is NaN or infinite at t = {time:.6g}.") from None

    def coefficients(self, snapshots: StateSnapshots) -> np.ndarray:
        """The EIM coefficients of the term, with its factor: a column for each time."""
        solutions = self._solutions(snapshots)
        if not len(self):
            return np.empty((0, snapshots.times.size))

        def work() -> np.ndarray:
            pool, factors = self._pool(snapshots, solutions)
            return self._interpolation.coefficients(pool) * factors

        return on_root(self._system.comm, work)

    def combined(self, coefficients: np.ndarray, size: int) -> np.ndarray:
        """The samples' vectors, of this `size`, combined by each column of `coefficients`."""
        total = np.zeros((coefficients.shape[1], size))
        for start in range(0, len(coefficients), _BLOCK):
            block = slice(start, start + _BLOCK)
            total += coefficients[block].T @ np.array(self.term.vectors[block])
        return total

    def require_seen(self, snapshots: StateSnapshots, tolerance: float) -> None:
        """Assemble the term between the snapshots, and compare it with its interpolant."""
        system = self._system
        values = snapshots.case.values
        if not self._candidates.positions.size:
            return
        marks = snapshots.times[-1] * (np.arange(_CHECKS) + 0.5) / _CHECKS
        later = np.searchsorted(snapshots.times, marks).clip(1)
        times, states = ((a[later - 1] + a[later]) / 2 for a in (snapshots.times, snapshots.states))
        snapshots = replace(snapshots, times=times, states=states)
        solutions = self._solutions(snapshots)

        def at_candidates() -> tuple[np.ndarray, float]:
            pool = self._pool(snapshots, solutions)[0]
            rows = self._interpolation.rows
            left = np.linalg.norm(pool - pool @ rows.T @ rows) / (np.linalg.norm(pool) or 1)
            return self._interpolation.coefficients(pool), float(left)

        coefficients, shown = on_root(system.comm, at_candidates)
        try:
            pairs = zip(times.tolist(), snapshots.expand(states), strict=True)
            true = np.array([self.term.vector(values, time, state) for time, state in pairs])
        except FloatingPointError:
            raise NotReducible(f"{self.term.name} is not finite at its states") from None
        error, size = (
            np.sqrt(system.sum(np.sum(a**2)))
            for a in (true - self.combined(coefficients, true.shape[1]), true)
        )
        largest = np.sqrt(system.sum([vector @ vector for vector in self.term.vectors]))
        if error > max(tolerance * max(size, largest.max(initial=0)), _BLIND * shown * size):
            raise NotReducible(f"{self.term.name} changes in places too small to sample")

    def project(self, basis: np.ndarray, fields: np.ndarray) -> ProjectedTerm:
        term = self.term
        points = self._interpolation.points
        integrand = replace(self.integrand, positions=self.integrand.positions[:, points].copy())
        made = partial(
            ProjectedTerm, key=term.key, integrand=integrand, weights=self._interpolation.weights
        )
        if isinstance(term, NonAffineLoad):
            probes = self._at_candidates(basis, fields)[:, points].T if self.nonlinear else None
            return made("load", samples=np.c_[self._loads(basis), term.direct], probes=probes)
        if isinstance(term, NonAffineRobin):
            return made("robin", samples=self._matrices(term, basis, fields))
        return made("dirichlet", samples=np.array(self._lifts))

    def _loads(self, basis: np.ndarray) -> np.ndarray:
        (known, modes) = self._tested.shape
        vectors = self.term.vectors
        tested = np.zeros((len(vectors), len(basis)))
        if tested.shape == self._tested.shape:
            return self._tested
        for start in range(0, len(vectors), _BLOCK):
            block = slice(start, start + _BLOCK)
            first = modes if start + _BLOCK <= known else 0
            tested[block, first:] = np.array(vectors[block]) @ basis[first:].T
        tested = self._system.sum(tested)
        tested[:known, :modes], self._tested = self._tested, tested
        return tested

    def _matrices(self, term: NonAffineRobin, basis: np.ndarray, fields: np.ndarray) -> np.ndarray:
        system = self._system
        reach = term.reach
        modes = len(basis)
        columns = np.vstack([basis[:, reach], fields[:, reach]])
        samples = np.zeros((len(self), modes + len(system.sensors), len(columns)))
        for sample, matrix, rows in zip(samples, term.matrices, term.rows, strict=True):
            products = np.array([system.multiply(matrix, x)[reach] for x in (*basis, *fields)])
            sample[:modes] = -columns[:modes] @ products.T
            for index, row in rows.items():
                sample[modes + index] = columns @ row
        return system.sum(samples)
