"""Empirical interpolation: write an integrand as a sum of a few samples, from a few of its values.

The samples are chosen greedily from a pool, each time the one that those before explain least
(Barrault, Maday, Nguyen and Patera, C. R. Math. 339, 2004). The points come from pivoted QR (Drmac
and Gugercin, SIAM J. Sci. Comput. 38, 2016). Twice as many points as samples, fitted by least
squares, keep the result stable for states that are not in the pool.

A term is linear in its integrand. So each sample is assembled on the mesh once, and an integrand
that is a combination of the samples' gives the same combination of their vectors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...errors import InputError
from ...expressions.coefficient import unit
from ...fem.quadrature_points import QuadraturePoints
from ...fem.system import System
from ...fem.varying import VaryingIntegral
from ...runtime.parallel import on_root
from ...runtime.watch import checkpoint
from ...stepping.compiled.terms import PointCoefficient, PointTerm, derivative_axes
from ..reduction.error_estimate import NotReducible
from ..reduction.galerkin import Inputs
from .training import Snapshots

# The most samples of a term, and vectors beyond the linear part's. Each costs about one assembly or
# solve, of which the full model takes several hundred at the least.
MOST_VECTORS = 160
# An integrand's error counts against its own size, but at least this share of the largest. A time
# at which the term's factor is below this share of its largest counts for less.
_FAINT = 1e-2
# The times at which a term that moves is assembled, to find where it acts.
_LOOKS = 8
# The times at which the samples are checked on the mesh. The candidate points have missed something
# if the error there is this many times what they show.
_CHECKS = 5
_BLIND = 30
_BLOCK = 16  # states that are expanded together: quick products, in little memory


@dataclass(frozen=True, eq=False)
class EmpiricalInterpolation:
    """An EIM basis: the samples at the candidate points are `triangle' rows`.

    `rows` is orthonormal, of shape (samples, candidates).
    """

    rows: np.ndarray
    triangle: np.ndarray

    @classmethod
    def empty(cls, candidates: int) -> "EmpiricalInterpolation":
        return cls(np.empty((0, candidates)), np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.rows)

    def extended(
        self, pool: np.ndarray, weights: np.ndarray, tolerance: float, most: int
    ) -> tuple["EmpiricalInterpolation", list[int]]:
        """The basis with the rows of `pool` that it takes to meet `tolerance / weights`.

        It stops at `most` samples. With it come the indices of those rows.
        """
        sizes = np.linalg.norm(pool, axis=1)
        scales = weights / np.maximum(sizes, _FAINT * sizes.max() + np.finfo(float).tiny)
        rows = self.rows
        triangle = self.triangle
        chosen = []
        left = pool - (pool @ rows.T) @ rows
        while len(rows) < most:
            errors = scales * np.sqrt(np.einsum("ij,ij->i", left, left))
            worst = int(errors.argmax())
            if errors[worst] <= tolerance:
                break
            new = left[worst] - (rows @ left[worst]) @ rows
            new /= np.linalg.norm(new)
            rows = np.vstack([rows, new])
            triangle = np.pad(triangle, (0, 1))
            triangle[:, -1] = rows @ pool[worst]
            left -= np.outer(left @ new, new)
            chosen.append(worst)
        return EmpiricalInterpolation(rows, triangle), chosen

    def first(self, count: int) -> "EmpiricalInterpolation":
        return EmpiricalInterpolation(self.rows[:count], self.triangle[:count, :count])

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The EIM coefficients, a column for each row of `values` at the candidate points."""
        if not len(self):
            return np.empty((0, len(values)))
        return solve_triangular(self.triangle, self.rows @ values.T, check_finite=False)

    @cached_property
    def points(self) -> np.ndarray:
        """The candidate points at which the integrand is evaluated."""
        first = self._pivots(np.arange(self.rows.shape[1]))
        return np.r_[first, self._pivots(np.setdiff1d(np.arange(self.rows.shape[1]), first))]

    def _pivots(self, among: np.ndarray) -> np.ndarray:
        if among.size <= len(self):
            return among
        return among[qr(self.rows[:, among], mode="r", pivoting=True)[1][: len(self)]]

    @cached_property
    def weights(self) -> np.ndarray:
        """Takes the values at `points` to the EIM coefficients."""
        return solve_triangular(self.triangle, np.linalg.pinv(self.rows[:, self.points].T))


class EimSamples:
    """The samples of one varying term. Collective: rank 0 decides, so that all ranks agree.

    The integrand is the coefficient less its reference, times what that multiplies. For a
    diffusivity, each candidate point stands once for each component of the gradient. The
    candidates lie where the term acts at the state `start`, before the time `end`.
    """

    def __init__(
        self,
        system: System,
        inputs: Inputs,
        integral: VaryingIntegral,
        end: float,
        start: np.ndarray,
    ) -> None:
        self._system = system
        self._inputs = inputs
        self._integral = integral
        self.term = integral.term
        self._candidates = self._drawn_points(end, start)
        self._axes = derivative_axes(self.term, system.mesh.geometry.dim)
        self.positions = np.tile(self._candidates.positions, len(self._axes))
        self._interpolation = EmpiricalInterpolation.empty(self.positions.shape[1])
        # Each sample's vector. Rows cost memory only once they are written.
        size = integral.dofs.size if self.term.kind == "dirichlet" else system.size
        self._store = np.empty((MOST_VECTORS, size))
        # What the sensors read of each sample; for Dirichlet data, the index of its lift.
        self._direct: list[np.ndarray] = []
        self._lifts: list[int] = []
        # The basis at the candidate points, and its products with the samples. Both only grow.
        self._basis_at_points = np.empty((2, 0, self.positions.shape[1]))
        self._tested = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self._interpolation)

    @property
    def _vectors(self) -> np.ndarray:
        return self._store[: len(self)]

    def _drawn_points(self, end: float, start: np.ndarray) -> QuadraturePoints:
        system = self._system
        integral = self._integral
        if self.term.kind == "dirichlet":
            return QuadraturePoints.at_nodes(system, integral.dofs, drawn=True)
        interest = np.zeros(system.size)
        looks = _LOOKS if "t" in self.term.arguments else 1
        for time in end * (np.arange(looks) + 0.5) / looks if "x" in self.term.arguments else ():
            integral.move(system.values, time, start)
            interest += abs(np.nan_to_num(integral.vector(), posinf=0, neginf=0))
        return QuadraturePoints.within(system, integral.domain, interest)

    def _at_candidates(self, basis: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The values and the operands of both, of shape (2, basis + fields, candidates)."""
        if not self.term.of_state:
            return np.empty((2, 0, self.positions.shape[1]))

        def read(vectors: np.ndarray) -> np.ndarray:
            values = self._candidates.read(vectors)
            operands = [self._candidates.read(vectors, x) if x else values for x in self._axes]
            return np.array([np.tile(values, len(self._axes)), np.hstack(operands)])

        known = self._basis_at_points
        self._basis_at_points = np.hstack([known, read(basis[known.shape[1] :])])
        return np.hstack([self._basis_at_points[:, : len(basis)], read(fields)])

    def _arguments(self, snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each time: x, y and the number p in the integrand `coefficient(x) (y - p)`.

        For a capacity, y is the time derivative and p is `rho ambient`. Otherwise y = x and p = 0.
        """
        path = snapshots.path
        case = snapshots.case
        if self.term.kind != "capacity":
            states = path.lagged if self.term.kind == "source" else path.states
            return states, states, 0 * path.times
        ambient = self._system.experiment.equation.ambient.at(case.values)
        return path.states, path.derivatives, case.potential(t=path.times) * ambient(t=path.times)

    def _on_root[T](self, snapshots: Snapshots, work: Callable[[np.ndarray], T]) -> T:
        """What rank 0 makes of the integrand, of shape (times, candidates), without its factor."""
        term = self.term
        values, operands = self._at_candidates(snapshots.basis, snapshots.fields)

        def integrands() -> np.ndarray:
            states, multiplied, pulls = self._arguments(snapshots)
            u = states[:, : len(values)] @ values if term.nonlinear else None
            unscaled = PointCoefficient.of(replace(term, factor=unit(term.key)), self.positions)
            coefficient = unscaled.at(snapshots.case.values)
            rows = coefficient.product(snapshots.times, u)
            if coefficient.sign is not None:
                if u is None and (rows < 0).any():
                    raise coefficient.sign.fault(snapshots.times[(rows < 0).any(axis=1).argmax()])
                rows -= coefficient.references
                rows *= multiplied[:, : len(values)] @ operands - pulls[:, None]
            # A rough model may leave the domain of a function of u.
            rows[~np.isfinite(np.vecdot(rows, rows))] = 0
            return rows

        return on_root(self._system.comm, lambda: work(integrands()))

    def _factors(self, snapshots: Snapshots) -> np.ndarray:
        return self.term.factor.at(snapshots.case.values)(t=snapshots.times)

    def _assembled(self, snapshots: Snapshots) -> Iterator[np.ndarray]:
        """The term's vector at each time, up to the first state at which it is not finite."""
        states, multiplied, pulls = self._arguments(snapshots)
        for n, time in enumerate(snapshots.times.tolist()):
            checkpoint(self._system.comm, "Reducing the model")
            if n % _BLOCK == 0:
                block = slice(n, n + _BLOCK)
                fields = snapshots.expand(states[block])
                derivatives = np.zeros(_BLOCK)
                if self.term.kind == "capacity":
                    derivatives = snapshots.expand(multiplied[block]) - pulls[block, None]
            row = n % _BLOCK
            self._integral.move(snapshots.case.values, time, fields[row], derivatives[row])
            vector = self._integral.vector()
            if self._system.finite(vector):
                yield vector
            elif self.term.nonlinear and len(snapshots.basis):
                return
            else:  # no rough model is to blame
                raise InputError(f"{self.term.name} is NaN or infinite at t = {time:.6g}.")

    def learn(self, snapshots: Snapshots, tolerance: float) -> None:
        """Add samples until the term is known to a relative `tolerance` at all snapshots."""
        if not (snapshots.times.size and self.positions.size):
            return

        def choose(pool: np.ndarray) -> tuple[EmpiricalInterpolation, list[int]] | None:
            factors = abs(self._factors(snapshots))
            weights = snapshots.case.weight * np.minimum(factors / (_FAINT * factors.max() or 1), 1)
            larger, chosen = self._interpolation.extended(
                pool, weights, tolerance, MOST_VECTORS + 1
            )
            if len(larger) > MOST_VECTORS:
                raise NotReducible(
                    f"{self.term.name} takes more than {MOST_VECTORS} different shapes, as a sharp "
                    "front or a narrow source that moves does"
                )
            return (larger, chosen) if chosen else None

        choice = self._on_root(snapshots, choose)
        if choice is None:
            return
        larger, chosen = choice
        for vector in self._assembled(snapshots.mapped(itemgetter(chosen))):
            if self.term.kind == "dirichlet":
                self._lifts.append(self._inputs.add_lift(self._integral.dofs, vector))
            else:
                self._direct.append(self._integral.direct(vector))
            self._store[len(self)] = vector
            self._interpolation = larger.first(len(self) + 1)

    def begin(self, start: Snapshots, tolerance: float) -> None:
        """Take the first sample. A term that is not finite at the initial state is refused."""
        self.learn(start, tolerance)
        if self.term.of_state and not len(self):
            next(self._assembled(start))

    def interpolated(self, snapshots: Snapshots) -> np.ndarray:
        """The term's vector as the samples give it, with its factor: a row for each time."""
        coefficients = self._on_root(
            snapshots,
            lambda pool: self._interpolation.coefficients(pool) * self._factors(snapshots),
        )
        return coefficients.T @ self._vectors

    def require_seen(self, snapshots: Snapshots, tolerance: float) -> None:
        """Assemble the term between the snapshots, and compare it with its interpolant."""
        system = self._system
        if not self.positions.size:
            return
        marks = snapshots.times[-1] * (np.arange(_CHECKS) + 0.5) / _CHECKS
        later = np.searchsorted(snapshots.times, marks).clip(1)
        snapshots = snapshots.mapped(lambda array: (array[later - 1] + array[later]) / 2)

        def interpolate(pool: np.ndarray) -> tuple[np.ndarray, float]:
            rows = self._interpolation.rows
            error = np.linalg.norm(pool - pool @ rows.T @ rows) / (np.linalg.norm(pool) or 1)
            return self._interpolation.coefficients(pool), float(error)

        coefficients, error_at_points = self._on_root(snapshots, interpolate)
        true = np.array(list(self._assembled(snapshots)))
        if len(true) < _CHECKS:
            raise NotReducible(f"{self.term.name} is not finite at its states")
        missed = true - coefficients.T @ self._vectors
        error, size = np.sqrt(system.sum([np.sum(missed**2), np.sum(true**2)]))
        largest = np.sqrt(system.sum(np.vecdot(self._vectors, self._vectors)).max(initial=0))
        if error > max(tolerance * max(size, largest), _BLIND * error_at_points * size):
            raise NotReducible(f"{self.term.name} changes in places too small to sample")

    def project(self, basis: np.ndarray, fields: np.ndarray, first_lift: int) -> PointTerm:
        """The term for states of the `basis` and the `fields`, whose lifts start at this entry."""
        size = len(basis) + len(fields)
        samples = np.zeros((size + len(self._system.sensors), len(self)))
        if self.term.kind == "dirichlet":
            samples[first_lift + np.array(self._lifts), np.arange(len(self))] = 1
        else:
            samples[: len(basis)] = self._tested_with(basis).T
            samples[size:] = np.transpose(self._direct)
        points = self._interpolation.points
        values, operands = self._at_candidates(basis, fields)[..., points].swapaxes(1, 2)
        effects = samples @ self._interpolation.weights
        return PointTerm.of_varying(self.term, self.positions[:, points], effects, operands, values)

    def _tested_with(self, basis: np.ndarray) -> np.ndarray:
        """The samples' products with the basis, of shape (samples, basis)."""
        samples, modes = self._tested.shape
        of_new_modes = self._system.sum(self._vectors[:samples] @ basis[modes:].T)
        of_new_samples = self._system.sum(self._vectors[samples:] @ basis.T)
        self._tested = np.block([[self._tested, of_new_modes], [of_new_samples]])
        return self._tested
