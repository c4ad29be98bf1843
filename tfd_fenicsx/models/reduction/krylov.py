"""A rational Krylov basis, which holds `(K + sigma M)^-1 b` for a whole range of shifts.

It is the block rational Arnoldi method (Ruhe, Linear Algebra Appl. 58, 1984). With one pole s and
`S = (K + s M)^-1`,

    (K + sigma M)^-1 b = sum_k (s - sigma)^k (S M)^k S b,

so the space of `S b`, `S M S b`, ... serves every sigma, at one factorisation in all. Each round
applies `S M` to the vectors that the round before added, and orthonormalises the results in M.

For a large sigma the solution is nearly the initial value, so a basis that is grown from the
sensors gains much from seeds: that value, the lifts of the Dirichlet data, and the constant.

With a flow, the sensors' vectors come from the transpose of S, in a sequence of their own.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...fem.solver import Solver
from ...fem.system import System
from ...runtime.limits import require_memory
from ...runtime.parallel import on_root
from ...runtime.watch import checkpoint
from .error_estimate import Estimator, NotReducible, Role, ShiftRange, Tolerance

# Ten decades of rates take about 50 rounds; more than this means that something is wrong.
_MOST_ROUNDS = 80
# A flow adds rounds as the square root of its Peclet number: these reach a few thousand.
_MOST_ROUNDS_WITH_FLOW = 200
# After this many rounds at the first pole, the pole moves to the shift with the largest error.
_PATIENCE = 20
# Each later pole serves this many rounds, which pay for its factorisation.
_ROUNDS_PER_POLE = 4
# If the error is within _NEARLY_DONE times the goal, the first pole serves _EXTRA_ROUNDS more.
# These cost about as much as a new factorisation.
_NEARLY_DONE = 30
_EXTRA_ROUNDS = 8
# The relative accuracy of a solve, even if its vector adds little to the basis.
_LOOSEST_SOLVE = 1e-3
# A vector that orthogonalisation shrinks to this share of its squared norm is only rounding.
_NOTHING_NEW = 1e-26
# So is one that a second pass of Gram-Schmidt shrinks to this share.
_STILL_NEW = 0.25
# Vectors that are reserved at first. Pages cost memory only once they are written.
_FIRST_CAPACITY = 48


def sensitivities(system: System) -> np.ndarray:
    """The size of each sensor's reading of a unit field, so that units do not weigh errors."""
    sizes = np.ones(len(system.sensors))
    for index, row in system.sensor_rows.items():
        size = system.sum(abs(row).sum())
        if index in system.sensors.test_functions:
            # The row of a flux takes a difference across one cell, and not across the body.
            size /= system.facts.dofs ** (1 / system.facts.dimension)
        sizes[index] = size or 1.0
    return sizes


class RationalKrylovBasis:
    """A growing basis, whose `vectors` are orthonormal in M and zero at Dirichlet dofs.

    `stiffness` is K in that basis. `inputs` are the b whose error is estimated, each with its role.
    """

    def __init__(self, system: System, inputs: Sequence[tuple[Role, np.ndarray]]) -> None:
        self._system = system
        self._inputs = [vector for _, vector in inputs]
        self._roles = tuple(role for role, _ in inputs)
        self.sensitivity = sensitivities(system)
        self._store = np.empty((_FIRST_CAPACITY, system.size))
        self.vectors = self._store[:0]
        self.stiffness = np.empty((0, 0))
        # With seeds or a flow: an orthonormal basis of the solutions alone, as coefficients of
        # `vectors`. There is one for S, and one for its transpose.
        self._chains: dict[bool, np.ndarray] | None = None
        self._projected = np.empty((0, len(self._inputs)))
        self._readings = np.empty((0, len(system.sensors)))

    def extend(self, candidates: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Add the parts of `candidates` outside the basis, and return M times the new vectors."""
        start = len(self.vectors)
        self._reserve(start + len(candidates))
        products = [product for product in map(self._add, candidates) if product is not None]
        if products:
            self._project(start)
        return products

    def _add(self, candidate: np.ndarray) -> np.ndarray | None:
        """Add one vector by Gram-Schmidt, twice. Returns M times it; None if nothing is new."""
        system = self._system
        count = len(self.vectors)
        vector = self._store[count]
        vector[:] = candidate
        product = system.multiply(system.mass, vector)
        square = system.sum(vector @ product)
        for least_share in (_NOTHING_NEW, _STILL_NEW):
            least = least_share * square
            vector -= system.sum(self.vectors @ product) @ self.vectors
            product = system.multiply(system.mass, vector)
            square = system.sum(vector @ product)
            if not square > least:
                return None
        vector /= np.sqrt(square)
        self.vectors = self._store[: count + 1]
        return product / np.sqrt(square)

    def seed(self, vectors: Sequence[np.ndarray]) -> None:
        """Add vectors that cost no solve, and from which the basis is not grown any further."""
        self.extend([self._free(vector) for vector in vectors])
        self._restart_chains()

    def _restart_chains(self) -> None:
        self._chains = {transposed: np.empty((0, 0)) for transposed in (False, True)}

    def _reserve(self, rows: int) -> None:
        if rows > len(self._store):
            system = self._system
            size = 8.0 * rows * system.facts.dofs
            require_memory(system.comm, size, "The reduced model", 'Use model = "full".')
            self._store = np.empty((2 * rows, system.size))
            self._store[: len(self.vectors)] = self.vectors

    def _project(self, start: int) -> None:
        """Extend the small matrices by the vectors from `start` on."""
        system = self._system
        rows = self.vectors[start:]
        columns = system.sum([system.apply_stiffness(row) for row in rows] @ self.vectors.T)
        stiffness = np.pad(self.stiffness, (0, len(rows)))
        if system.symmetric:
            stiffness[start:] = columns
            stiffness = np.tril(stiffness) + np.tril(stiffness, -1).T
        else:
            products = np.array([system.multiply_transposed(system.stiffness, x) for x in rows])
            stiffness[start:] = system.sum(products @ self.vectors.T)
            stiffness[:, start:] = columns.T
        if system.no_dirichlet:  # the first vector is the constant: keep rounding out of its row
            level = system.measure**-0.5
            stiffness[0, start:] = level * system.sum(rows @ system.stiffness_column_sums)
            stiffness[start:, 0] = level * system.sum(rows @ system.stiffness_row_sums)
        self.stiffness = stiffness
        inputs = system.sum([rows @ b for b in self._inputs]).T
        self._projected = np.vstack([self._projected, inputs])
        self._readings = np.vstack([self._readings, [system.read(row) for row in rows]])

    def _free(self, load: np.ndarray) -> np.ndarray:
        """A load with zeros at the Dirichlet dofs."""
        if not self._system.no_dirichlet:
            load = load.copy()
            load[self._system.dirichlet_dofs] = 0
        return load

    def grow(
        self,
        solver: Solver,
        loads: list[np.ndarray],
        span: ShiftRange,
        goal: Tolerance,
        rows: Sequence[np.ndarray] = (),
    ) -> Estimator:
        """Extend by `S loads`, `S M S loads` and so on, until the goal is met.

        The sensors' `rows` do the same with the transpose of S.
        """
        right_sides = {False: loads, True: list(rows)}
        if self._system.symmetric:
            right_sides = {False: [*loads, *rows]}
        elif rows:
            self._restart_chains()
        bands = span.bands() if goal.fields else []
        if len(bands) < 2:
            return self._extend_until(solver, right_sides, span, goal, goal.pole(span), slice(None))
        for band in bands:
            # Each band starts from the inputs, with what the others have added as its seeds.
            self._restart_chains()
            pole = float(np.sqrt(abs(span.shifts[band[[0, -1]]].prod())))
            solver.freeze(pole)
            estimator = self._extend_until(solver, right_sides, span, goal, pole, band)
        return estimator

    def _extend_until(
        self,
        solver: Solver,
        right_sides: dict[bool, list[np.ndarray]],
        span: ShiftRange,
        goal: Tolerance,
        pole: float,
        band: np.ndarray | slice,
    ) -> Estimator:
        """Add rounds until the goal is met at the shifts in `band`, and return the estimator.

        `right_sides` has those of the first round: for S under False, for its transpose under True.
        """
        system = self._system
        excess = 1 / goal.tolerance
        sizes = [len(self.vectors)]
        for count in range(1, 1 + (_MOST_ROUNDS if system.symmetric else _MOST_ROUNDS_WITH_FLOW)):
            checkpoint(system.comm, "Reducing the model")
            # Later vectors carry less of the solution, so they need fewer digits.
            accuracy = min(goal.solver_share / excess, _LOOSEST_SOLVE)
            solve = partial(solver.solve, pole, tolerance=accuracy)
            right_sides = {
                side: self._continued([solve(self._free(b), transposed=side) for b in loads], side)
                for side, loads in right_sides.items()
                if loads
            }
            if len(self.vectors) > sizes[-1]:
                sizes.append(len(self.vectors))
            if not any(right_sides.values()):  # nothing new was left: the basis is exact
                return self._estimator(sizes[-1], span, goal)
            if len(sizes) <= goal.rounds:  # the first solutions may lie among the seeds
                continue
            estimator = self._estimator(sizes[-1 - goal.rounds], span, goal)
            errors = on_root(system.comm, partial(goal.excess, estimator, span))[band]
            excess = errors.max()
            if excess <= 1:
                return estimator
            patience = _PATIENCE + (_EXTRA_ROUNDS if excess < _NEARLY_DONE else 0)
            if count >= patience and count % _ROUNDS_PER_POLE == 0:
                pole = float(abs(span.shifts[band][errors.argmax()]))
                solver.freeze(pole)
        raise NotReducible(
            f"its error is still {excess * goal.tolerance:.1e} with {len(self.vectors)} vectors"
        )

    def _continued(self, solutions: list[np.ndarray], transposed: bool) -> list[np.ndarray]:
        """Add a round's solutions, and return the next round's right-hand sides.

        These are M times the solutions, made orthogonal to the earlier solutions. They must not be
        made orthogonal to the seeds: the next solves would then be spent on those.
        """
        weighted = self.extend(solutions)
        if self._chains is None:
            return weighted
        system = self._system
        vectors = self.vectors
        fresh = system.sum([vectors @ system.multiply(system.mass, x) for x in solutions])
        earlier = self._chains[transposed]
        chain = np.pad(earlier, ((0, 0), (0, len(vectors) - earlier.shape[1])))
        for solution in fresh:  # one by one: in a QR, one that adds nothing would spoil the next
            new = solution - (chain @ solution) @ chain
            new -= (chain @ new) @ chain
            if new @ new > _NOTHING_NEW * (solution @ solution):
                chain = np.vstack([chain, new / np.linalg.norm(new)])
        added = chain[len(earlier) :]
        self._chains[transposed] = chain
        return [system.multiply(system.mass, row @ vectors) for row in added]

    def _estimator(self, previous: int, span: ShiftRange, goal: Tolerance) -> Estimator:
        return Estimator(
            self.stiffness,
            self._projected,
            (self._readings / self.sensitivity).T,
            self._roles,
            self._system.measure,
            goal.pole(span),
            previous,
            self._system.symmetric,
        )
