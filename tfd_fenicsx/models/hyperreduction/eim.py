"""Empirical interpolation: tell an integrand's combination of a few samples from a few points.

The samples are chosen greedily from a pool, each time the one that those before explain least
(Barrault, Maday, Nguyen and Patera, C. R. Math. 339, 2004). The points come from pivoted QR (Drmac
and Gugercin, SIAM J. Sci. Comput. 38, 2016). Twice as many points as samples, fitted by least
squares, keep the result stable for states that are not in the pool.

A term is linear in its integrand. So each sample is assembled on the mesh once, and an integrand
that is a combination of the samples' gives the same combination of their vectors.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from ...errors import InputError
from ...expressions.coefficient import unit
from ...fem.quadrature_points import QuadraturePoints
from ...fem.system import System
from ...fem.varying import VaryingIntegral
from ...runtime.parallel import on_root
from ...runtime.watch import checkpoint
from ...stepping.compiled.newton import Operand, TermMatrices
from ..point_terms import PointTerm, derivative_axes, operand_of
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
# For a term of which only the coefficient is wanted.
_NO_MATRICES = TermMatrices(sparse.csr_array((0, 0)), None, None, Operand.ONE)
_BLOCK = 16  # samples that are handled together: quick products, in little memory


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

        It stops at `most` samples.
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
        return (EmpiricalInterpolation(rows, triangle) if chosen else self), chosen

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
    diffusivity, each candidate point stands once for each component of the gradient.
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
        self._tables = derivative_axes(self.term, system.mesh.geometry.dim)
        self.positions = np.tile(self._candidates.positions, len(self._tables))
        self._interpolation = EmpiricalInterpolation.empty(self.positions.shape[1])
        # Each sample's vector, and what the sensors read of it; for Dirichlet data, its lift.
        self._vectors: list[np.ndarray] = []
        self._direct: list[np.ndarray] = []
        self._lifts: list[int] = []
        # The basis at the candidate points, by table, and the vectors tested with it. Both grow.
        self._probes = {
            table: np.empty((0, self._candidates.weights.size)) for table in {0, *self._tables}
        }
        self._tested = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self._interpolation)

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

    def _at_candidates(
        self, basis: np.ndarray, fields: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the operands, of the basis and the fields: a row for each."""
        rows = {}
        for table, known in self._probes.items():
            self._probes[table] = np.vstack(
                [known, self._candidates.read(basis[len(known) :], table)]
            )
            rows[table] = np.vstack(
                [self._probes[table][: len(basis)], self._candidates.read(fields, table)]
            )
        return np.tile(rows[0], len(self._tables)), np.hstack(
            [rows[table] for table in self._tables]
        )

    def _arguments(self, snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states that the coefficient takes, those that it multiplies, and a constant to take
        off the latter's field. Each has a row for each time.
        """
        path = snapshots.path
        case = snapshots.case
        if self.term.kind != "capacity":
            states = path.lagged if self.term.kind == "source" else path.states
            return states, states, 0 * path.times
        ambient = self._system.experiment.equation.ambient.at(case.values)
        return path.states, path.derivatives, case.potential(t=path.times) * ambient(t=path.times)

    def _pool(self, snapshots: Snapshots) -> Callable[[], np.ndarray]:
        """A function for rank 0, which gives the integrand: of shape (times, candidates).

        A rough model may leave the domain of a function of u. Such a time gets zeros.
        """
        term = self.term
        values, operands = (
            self._at_candidates(snapshots.basis, snapshots.fields) if term.of_state else ((), ())
        )

        def pool() -> np.ndarray:
            states, multiplied, pulls = self._arguments(snapshots)
            u = states[:, : len(values)] @ values if term.nonlinear else None
            unscaled = replace(term, factor=unit(term.key))
            at_points = PointTerm.of_varying(unscaled, self.positions, _NO_MATRICES).at(
                snapshots.case.values, 1.0
            )
            rows = at_points.excess(snapshots.times, u)
            if at_points.sign is not None and at_points.reference is not None and u is None:
                negative = (rows + at_points.reference(0.0) < 0).any(axis=1)
                if negative.any():
                    raise at_points.sign.fault(snapshots.times[negative.argmax()])
            if term.reference is not None:
                rows *= multiplied[:, : len(values)] @ operands - pulls[:, None]
            rows[~np.isfinite(np.vecdot(rows, rows))] = 0
            return rows

        return pool

    def _factors(self, snapshots: Snapshots) -> np.ndarray:
        return self.term.factor.at(snapshots.case.values)(t=snapshots.times)

    def _assembled(self, snapshots: Snapshots) -> Iterator[np.ndarray]:
        """The term's vector at each time. Outside f's domain it raises FloatingPointError."""
        states, multiplied, pulls = self._arguments(snapshots)
        for first in range(0, snapshots.times.size, _BLOCK):
            block = slice(first, first + _BLOCK)
            fields = snapshots.expand(states[block])
            derivatives = np.zeros(len(fields))
            if self.term.kind == "capacity":
                derivatives = snapshots.expand(multiplied[block]) - pulls[block, None]
            for time, field, derivative in zip(
                snapshots.times[block], fields, derivatives, strict=True
            ):
                checkpoint(self._system.comm, "Reducing the model")
                self._integral.move(snapshots.case.values, float(time), field, derivative)
                vector = self._integral.vector()
                if self._system.finite(vector):
                    yield vector
                elif self.term.nonlinear:
                    raise FloatingPointError
                else:
                    raise InputError(f"{self.term.name} is NaN or infinite at t = {time:.6g}.")

    def _choose(
        self, snapshots: Snapshots, pool: Callable[[], np.ndarray], tolerance: float
    ) -> tuple[EmpiricalInterpolation, list[int]] | None:
        factors = abs(self._factors(snapshots))
        weights = snapshots.case.weight * np.minimum(factors / (_FAINT * factors.max() or 1), 1)
        larger, chosen = self._interpolation.extended(pool(), weights, tolerance, MOST_VECTORS + 1)
        if len(larger) > MOST_VECTORS:
            raise NotReducible(
                f"{self.term.name} takes more than {MOST_VECTORS} different shapes, as a sharp "
                "front or a narrow source that moves does"
            )
        return (larger, chosen) if chosen else None

    def learn(self, snapshots: Snapshots, tolerance: float) -> None:
        """Add samples until the term is known to a relative `tolerance` at all snapshots."""
        if not (snapshots.times.size and self.positions.size):
            return
        choice = on_root(
            self._system.comm, partial(self._choose, snapshots, self._pool(snapshots), tolerance)
        )
        if choice is None:
            return
        interpolation, chosen = choice
        try:
            # It may fail between the candidate points, where a better model would not.
            with suppress(FloatingPointError):
                for vector in self._assembled(snapshots.mapped(lambda array: array[chosen])):
                    if self.term.kind == "dirichlet":
                        self._lifts.append(self._inputs.add_lift(self._integral.dofs, vector))
                    else:
                        self._direct.append(self._integral.direct(vector))
                    self._vectors.append(vector)
        finally:
            self._interpolation = interpolation.first(len(self._vectors))

    def require_finite(self, snapshots: Snapshots) -> None:
        """Refuse a term that is not finite at the first state, which is the user's own."""
        try:
            next(self._assembled(snapshots))
        except FloatingPointError:
            time = snapshots.times[0]
            raise InputError(f"{self.term.name} is NaN or infinite at t = {time:.6g}.") from None

    def interpolated(self, snapshots: Snapshots) -> np.ndarray:
        """The term's vector as the samples give it, with its factor: a row for each time."""
        pool = self._pool(snapshots)
        coefficients = on_root(
            self._system.comm,
            lambda: self._interpolation.coefficients(pool()) * self._factors(snapshots),
        )
        return self._combined(coefficients, self._system.size)

    def _combined(self, coefficients: np.ndarray, size: int) -> np.ndarray:
        """The samples' vectors, of this `size`, combined by each column of `coefficients`."""
        total = np.zeros((coefficients.shape[1], size))
        for first in range(0, len(coefficients), _BLOCK):
            block = slice(first, first + _BLOCK)
            total += coefficients[block].T @ np.array(self._vectors[block])
        return total

    def require_seen(self, snapshots: Snapshots, tolerance: float) -> None:
        """Assemble the term between the snapshots, and compare it with its interpolant."""
        system = self._system
        if not self.positions.size:
            return
        marks = snapshots.times[-1] * (np.arange(_CHECKS) + 0.5) / _CHECKS
        later = np.searchsorted(snapshots.times, marks).clip(1)
        snapshots = snapshots.mapped(lambda array: (array[later - 1] + array[later]) / 2)
        pool = self._pool(snapshots)

        def at_candidates() -> tuple[np.ndarray, float]:
            integrands = pool()
            rows = self._interpolation.rows
            left = np.linalg.norm(integrands - integrands @ rows.T @ rows)
            return self._interpolation.coefficients(integrands), float(
                left / (np.linalg.norm(integrands) or 1)
            )

        coefficients, shown = on_root(system.comm, at_candidates)
        try:
            true = np.array(list(self._assembled(snapshots)))
        except FloatingPointError:
            raise NotReducible(f"{self.term.name} is not finite at its states") from None
        missed = true - self._combined(coefficients, true.shape[1])
        error, size = np.sqrt(system.sum([np.sum(missed**2), np.sum(true**2)]))
        largest = np.sqrt(system.sum([vector @ vector for vector in self._vectors]).max(initial=0))
        if error > max(tolerance * max(size, largest), _BLIND * shown * size):
            raise NotReducible(f"{self.term.name} changes in places too small to sample")

    def project(self, basis: np.ndarray, fields: np.ndarray, first_lift: int) -> PointTerm:
        """The term for states of the `basis` and the `fields`, whose lifts start at this entry."""
        term = self.term
        size = len(basis) + len(fields)
        samples = np.zeros((size + len(self._system.sensors), len(self)))
        if term.kind == "dirichlet":
            samples[first_lift + np.array(self._lifts), np.arange(len(self))] = 1
        else:
            samples[: len(basis)] = self._tested_with(basis).T
            samples[size:] = np.transpose(self._direct)
        points = self._interpolation.points
        values = None
        operands = None
        if term.of_state:
            rows = self._at_candidates(basis, fields)
            values = sparse.csr_array(rows[0][:, points].T) if term.nonlinear else None
            operands = sparse.csr_array(rows[1][:, points].T) if term.reference else None
        effects = sparse.csr_array(samples @ self._interpolation.weights)
        matrices = TermMatrices(effects, values, operands, operand_of(term, nodal=False))
        return PointTerm.of_varying(term, self.positions[:, points], matrices)

    def _tested_with(self, basis: np.ndarray) -> np.ndarray:
        """The samples' products with the basis, of shape (samples, basis). Old ones are kept."""
        samples, modes = self._tested.shape
        tested = np.zeros((len(self), len(basis)))
        if tested.shape != self._tested.shape:
            for first in range(0, len(self), _BLOCK):
                block = slice(first, first + _BLOCK)
                new = slice(modes if first + _BLOCK <= samples else 0, None)
                tested[block, new] = np.array(self._vectors[block]) @ basis[new].T
            tested = self._system.sum(tested)
            tested[:samples, :modes] = self._tested
            self._tested = tested
        return self._tested
