"""The KSP that solves `(shift M + K) x = b` for every shift, keeping its preconditioner."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, Note, NumericalError
from .solver_options import KspOptions, chosen_options
from .subdomains import owned_cells, value_range
from .system import System

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# PETSc calls these converged without having looked at the residual.
_UNCHECKED = (
    PETSc.KSP.ConvergedReason.CONVERGED_ITS,
    PETSc.KSP.ConvergedReason.CONVERGED_NEG_CURVE,
    PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH,
)
_UNCHECKED_RESIDUAL = 1e-7  # what such a solve may leave, relative to its start
# A user's options can change what PETSc's test measures, so solves meant to be tighter than
# _TIGHT are measured again. PETSc's own default of 1e-5, in any norm, stays below _LOOSE.
_TIGHT = 1e-8
_LOOSE = 1e-3
# Shifts below this fraction of the slowest diffusion rate leave the matrix nearly singular.
_WEAK = 1e-3
# The least relative residual that double precision allows, for a sound and for a weak shift.
_ROUNDING = 1e-13
_WEAK_ROUNDING = 1e-11
# A preconditioner is remade only for a shift further than this factor from its own, and only once
# the iterations exceed twice their fewest by this many: a set-up costs tens of iterations.
_NEAR = 2
_SPARE_ITERATIONS = 10
# It is remade at once where the shift, or a change in K's diagonal, would raise the condition
# number by this factor; and after so many iterations with a preconditioner of an older K.
_FAR = 16
_STALE_ITERATIONS = 60
# The slowest rate is estimated from a slope across the body, and from the slowest cell. In one
# material they agree within a factor of 4. The cell's estimate is multiplied by this, so that it
# counts only where some material or boundary is tens of times quicker than another.
_UNEVEN = 30
# Callers shift by as little as 1e-7 of the slowest rate, which must outweigh the rounding of K.
_WIDEST = 1e8


@dataclass(frozen=True, eq=False)
class SpectralBounds:
    """Estimates of the eigenvalues of `K x = rate M x`, each good to a factor of some tens.

    They leave a flow out.

    Attributes:
        slowest: that of diffusion across the body, through its slowest material.
        coarsest: that across the slowest cell.
        quickest: that across a typical cell of the quickest material or boundary.
        contrast: about how much quicker that material or boundary is; 1 for an even body.
        traces: those of K and M.
    """

    slowest: float
    coarsest: float
    quickest: float
    contrast: float
    traces: np.ndarray

    @classmethod
    def of(cls, system: System) -> "SpectralBounds":
        """Collective."""
        with system.without_flow() as matrix:
            stiffness = diagonal(matrix)
            slope_rate = _rate_of_a_slope(system, matrix)
        mass = diagonal(system.mass)
        traces = system.sum([stiffness.sum(), mass.sum()])
        coarsest = value_range(system.comm, stiffness / mass)[0]
        sizes = system.mesh.h(system.mesh.topology.dim, owned_cells(system.mesh))
        longest = value_range(system.comm, sizes)[1] / np.ptp(system.subdomains.box, axis=0).max()
        # A slope across the body feels the quickest material most, which the slowest mode avoids.
        slow_rate = min(slope_rate, _UNEVEN * coarsest * longest**2)
        quickest = traces[0] / traces[1]
        slowest = max(slow_rate, min(slope_rate, quickest / _WIDEST))
        return cls(slowest, coarsest, quickest, slope_rate / slow_rate, traces)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    vector = matrix.getDiagonal()
    entries = vector.array.copy()
    vector.destroy()
    return entries


def _rate_of_a_slope(system: System, stiffness: PETSc.Mat) -> float:
    """The least Rayleigh quotient of the coordinates, but for one in which the mesh is flat."""
    quotients = []
    for x in system.nodes().T[: system.mesh.geometry.dim]:
        x = x - system.mean(x)
        top, bottom = system.sum([x @ system.multiply(A, x) for A in (stiffness, system.mass)])
        quotients.append((bottom, top))
    widest = max(quotients)[0]
    return min(top / bottom for bottom, top in quotients if bottom > 1e-20 * widest)


class Solver:
    """Conjugate gradients, or with a flow GMRES, preconditioned at one shift. Collective.

    The user's `options` go to PETSc, over defaults that suit about `solves` solves.

    Attributes:
        rates: estimates of the system's eigenvalues.
        frozen_shift: the shift for which the preconditioner was made.
        iterations, solves, setups: counts of its work.
        rounding_notes: the warnings of `check_rounding` and `check_rates`.
    """

    def __init__(self, system: System, options: Mapping[str, Any] | None, solves: int) -> None:
        self._system = system
        self.rates = SpectralBounds.of(system)
        self.iterations = 0
        self.solves = 0
        self.setups = 0
        self.frozen_shift = np.nan
        self._frozen_version = np.nan  # that of K in the preconditioner
        self._filled = np.nan, np.nan  # the shift and the version of K in the operator
        self._fewest = np.inf  # the fewest iterations of any solve since the last set-up
        self._loosest = 0.0  # the largest relative residual that the user's options have left
        self.rounding_notes: list[Note] = []
        self._masses = diagonal(system.mass)
        self._first_version = system.stiffness_version
        self._first_diagonal = abs(diagonal(system.stiffness))
        self._frozen_diagonal = self._first_diagonal
        self._scaling = system.own(system.mass.createVecLeft())
        if not system.no_dirichlet:
            self._ones = system.own(system.mass.createVecLeft())
            self._ones.array[system.dirichlet_dofs] = 1

        self.ksp = system.own(PETSc.KSP().create(system.comm))
        self._options = system.own(KspOptions(self.ksp, options))
        self._given = self._options.given
        chosen = chosen_options(
            self._given,
            symmetric=system.symmetric,
            dimension=system.facts.dimension,
            dofs=system.facts.dofs,
            ranks=system.comm.size,
            solves=solves,
            graded=system.problem.origin != "stated",
        )
        self._direct = chosen["pc_type"] in ("cholesky", "lu")
        self._right_side = chosen.get("ksp_pc_side") == "right"
        self._matrix = system.new_matrix()
        # A factor is a copy, but multigrid goes on using the matrix that it was made from.
        self._frozen = self._matrix if self._direct else system.new_matrix()
        self.ksp.setOperators(self._matrix, self._frozen)
        self._options.apply(chosen)
        # Without iterations nothing would correct a factor made at another shift.
        self._iterative = self.ksp.getType() not in ("preonly", "none")

    def notes(self) -> list[Note]:
        notes = [*dict.fromkeys(self.rounding_notes), *self._options.unused()]
        if self._loosest > _LOOSE:
            text = (
                f"With these petsc options a linear solve left a residual of {self._loosest:.0e} "
                "of its load, and the result may be off by as much or more. Tighten ksp_rtol and "
                "ksp_atol, or leave them out."
            )
            notes.append(Note("petsc", text))
        return notes

    def _fill(self, matrix: PETSc.Mat, shift: float) -> None:
        """Make it `shift M + K`, scaled, with the identity in Dirichlet rows and columns."""
        self._system.stiffness.copy(matrix, _SAME)
        matrix.axpy(shift, self._system.mass, _SAME)
        matrix.diagonalScale(self._scaling, self._scaling)
        if not self._system.no_dirichlet:
            matrix.setDiagonal(self._ones, PETSc.InsertMode.ADD_VALUES)

    def _is_weak(self, shift: float) -> bool:
        """Whether `shift M + K` is nearly singular, by the Rayleigh quotient of a constant."""
        system = self._system
        if not system.no_dirichlet:
            return False
        mean_loss = system.sum(system.stiffness_row_sums.sum()) / system.measure
        return shift + mean_loss < _WEAK * self.rates.slowest

    @property
    def _stale(self) -> bool:
        """Whether K has changed since the preconditioner was made."""
        return self._frozen_version != self._system.stiffness_version

    def freeze(self, shift: float) -> None:
        """Set the preconditioner up for shifts near this one, unless it is there."""
        system = self._system
        if self._is_weak(shift):
            shift = _WEAK * self.rates.slowest
        if shift == self.frozen_shift and not self._stale:
            return
        # PETSc's pivot tolerances are absolute, so bring the entries near 1.
        self._scale = self.rates.traces @ [1, abs(shift)] / system.facts.dofs
        self._scaling.set(self._scale**-0.5)
        self._scaling.array[system.dirichlet_dofs] = 0
        self._fill(self._matrix, shift)
        if not self._direct:
            self._fill(self._frozen, shift)
        self._frozen.setOption(PETSc.Mat.Option.SPD, system.symmetric)
        self.frozen_shift = shift
        self._frozen_version = system.stiffness_version
        self._filled = shift, system.stiffness_version
        if system.stiffness_version != self._first_version:
            self._frozen_diagonal = abs(diagonal(system.stiffness))
        self._fewest = np.inf
        self.setups += 1
        preconditioner = self.ksp.getPC()
        preconditioner.setReusePreconditioner(False)
        self.ksp.setOperators(self._matrix, self._frozen)  # or setUp would see nothing to do
        with self._options.explained():
            self.ksp.setUp()
            preconditioner.setUpOnBlocks()
        preconditioner.setReusePreconditioner(True)

    def solve(
        self,
        shift: float,
        load: np.ndarray,
        guess: np.ndarray | None = None,
        *,
        tolerance: float = 1e-12,
        adapt: bool = False,
        transposed: bool = False,
    ) -> np.ndarray:
        """The solution, with the values of `load` in Dirichlet rows.

        With `adapt`, the preconditioner follows the shift and K once they are far from its own, or
        the iteration count has grown. A `transposed` solve takes no guess and no Dirichlet values.
        """
        system = self._system
        growth, drift = self._change_of_stiffness(shift)
        # A quick material or boundary outweighs the rest in any norm, by about the contrast.
        tolerance /= self.rates.contrast * growth
        if adapt and (drift > _FAR or self._is_far(shift)):
            self.freeze(shift)
        x, residual, load_norm, energy = self._start(shift, load, guess)
        weak = False
        if system.no_dirichlet:
            # The constant is solved for exactly. Rounding in K would swamp it on a tiny domain.
            sums = [system.stiffness_row_sums, system.stiffness_column_sums]
            row_sums = shift * system.mass_row_sums + sums[transposed]
            column_sums = shift * system.mass_row_sums + sums[not transposed]
            unbalanced, weight, total = system.sum([residual.sum(), row_sums.sum(), load.sum()])
            residual -= unbalanced / weight * row_sums
            weak = weight < _WEAK * self.rates.slowest * system.measure
        # The energy norm is the truer measure, and does not stall on a nearly singular matrix.
        # The plain residual saves one preconditioning, which counts when a factor needs only two.
        natural = system.symmetric and (weak or not self._direct)
        relative = _WEAK_ROUNDING if weak else _ROUNDING
        if guess is None or energy == 0:  # nothing shows the solution's size yet
            relative = max(relative, tolerance)

        def correct() -> np.ndarray:
            self._use_shift(shift)  # which may change the scale
            size = np.sqrt(abs(energy) / self._scale) if natural else load_norm / self._scale
            self._set_test(natural, relative, tolerance * size)
            return self._correction(residual / self._scale, transposed)

        correction = self._adapting(correct, shift) if adapt else correct()
        if self._given and tolerance <= _TIGHT:
            left = self._unsolved(
                residual / self._scale, correction, transposed, load_norm / self._scale
            )
            self._loosest = max(self._loosest, left)
        x += correction
        # Multigrid leaves a trace on the boundaries, which a basis would magnify.
        x[system.dirichlet_dofs] = load[system.dirichlet_dofs]
        if system.no_dirichlet:
            x += (total - system.sum(column_sums @ x)) / weight
        if adapt:
            self._follow(shift)
        return x

    def _start(
        self, shift: float, load: np.ndarray, guess: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The guess with the Dirichlet values; its residual; the load's norm; and its energy."""
        system = self._system
        x = np.zeros(system.size) if guess is None else guess.copy()
        x[system.dirichlet_dofs] = load[system.dirichlet_dofs]
        residual = load.copy()
        residual[system.dirichlet_dofs] = 0
        square = residual @ residual
        energy = 0.0
        if guess is not None or system.sum(np.count_nonzero(x[system.dirichlet_dofs])):
            time_derivative = shift * system.multiply(system.mass, x)
            product = time_derivative + system.apply_stiffness(x)
            square = max(square, time_derivative @ time_derivative)
            energy = x @ product
            residual -= product
            residual[system.dirichlet_dofs] = 0
        square, energy = system.sum([square, energy])
        if not np.isfinite(square + energy):
            raise FloatingPointError
        return x, residual, np.sqrt(square), energy

    def _change_of_stiffness(self, shift: float) -> tuple[float, float]:
        """By what factor the diagonal of `shift M + K` has grown, at most, since the first K.

        With it comes the largest factor, either way, since the preconditioner's K.
        """
        system = self._system
        if system.stiffness_version == self._first_version:
            return 1.0, 1.0
        masses = abs(shift) * self._masses
        now = abs(diagonal(system.stiffness)) + masses
        drift = now / (self._frozen_diagonal + masses)
        ratios = now / (self._first_diagonal + masses), np.maximum(drift, 1 / drift)
        growth, drift = np.max(system.comm.allgather([r.max(initial=1) for r in ratios]), axis=0)
        return growth, drift

    def _is_far(self, shift: float) -> bool:
        """Whether the preconditioner's shift is far off. At a jump, steps change by decades."""
        floor = _WEAK * self.rates.slowest if self._system.no_dirichlet else self.rates.slowest
        return not 1 / _FAR < (shift + floor) / (self.frozen_shift + floor) < _FAR

    def _adapting(self, correct: Callable[[], np.ndarray], shift: float) -> np.ndarray:
        """The correction. A preconditioner of an older K is remade if it does not soon give one."""
        if self._stale and self._iterative:
            most = self.ksp.max_it
            self.ksp.max_it = min(most, _STALE_ITERATIONS)
            try:
                return correct()
            except NumericalError:
                self.freeze(shift)
            finally:
                self.ksp.max_it = most
        return correct()

    def _follow(self, shift: float) -> None:
        """Remake the preconditioner if the last solve shows that it no longer suits the matrix."""
        count = self.ksp.getIterationNumber()
        moved = self._stale or not 1 / _NEAR < shift / self.frozen_shift < _NEAR
        if moved and count > _SPARE_ITERATIONS + 2 * self._fewest:
            self.freeze(shift)
        else:
            self._fewest = min(self._fewest, count)

    def _use_shift(self, shift: float) -> None:
        """Make the operator `shift M + K`. The preconditioner stays, if iterations can mend it."""
        if not self._iterative:
            self.freeze(shift)
            # A nearly singular matrix is never factored as it is, so it does need iterations.
            method = "cg" if self._system.symmetric else "gmres"
            self.ksp.setType("preonly" if shift == self.frozen_shift else method)
        if (shift, self._system.stiffness_version) != self._filled:
            self._fill(self._matrix, shift)
            self._filled = shift, self._system.stiffness_version

    def _set_test(self, natural: bool, relative: float, absolute: float) -> None:
        """Set the norm and the tolerances of the stopping test, unless the user has."""
        own_norm = self.ksp.getType() == "cg" and "ksp_norm_type" not in self._given
        if own_norm:
            norms = PETSc.KSP.NormType
            self.ksp.setNormType(norms.NATURAL if natural else norms.UNPRECONDITIONED)
        if self._given.keys().isdisjoint(("ksp_rtol", "ksp_atol")):
            self.ksp.setTolerances(relative, absolute if own_norm or self._right_side else 0)

    def _correction(self, residual: np.ndarray, transposed: bool) -> np.ndarray:
        """One checked solve of the KSP, with the scaled matrix."""
        ksp = self.ksp
        solve = ksp.solveTranspose if transposed else ksp.solve
        with self._options.explained():
            correction = self._system.on_arrays(solve, residual, np.zeros(residual.size))
        self.solves += 1
        self.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        left = self._unsolved(residual, correction, transposed) if reason in _UNCHECKED else 0.0
        if reason < 0 or not left <= _UNCHECKED_RESIDUAL:
            raise self._options.divergence()
        return correction

    def _unsolved(
        self, residual: np.ndarray, correction: np.ndarray, transposed: bool, load: float = 0.0
    ) -> float:
        """What `correction` leaves of `residual` beyond rounding, relative to that or to `load`."""
        multiply = self._system.multiply_transposed if transposed else self._system.multiply
        left = residual - multiply(self._matrix, correction)
        left_norm, first_norm, size = np.sqrt(
            self._system.sum([v @ v for v in (left, residual, correction)])
        )
        beyond = left_norm - _ROUNDING * size  # the matrix's entries are near 1
        return 0.0 if beyond <= 0 else beyond / max(first_norm, load)


_EPSILON = 1e-16
# Relative errors that draw a warning, at the default tolerance in time, and that are refused.
_NOTED = 1e-5
_REFUSED = 1e-2
_ACCURACY = 1e-3  # of the solve that estimates the error
_QUICK_REGION = (
    "Diffusion across the cells of a region, or of one of the mesh's separate pieces, is so much "
    "quicker than all else that rounding may leave {}. Check the units. Give a well-mixed region "
    "a smaller diffusivity or larger cells, and solve separate pieces alone."
)
_WIDE_RATES = (
    "The reduced model's rates lie so far apart that rounding may leave {}. Put a Dirichlet "
    "boundary in place of a huge Robin coefficient, give a well-mixed region a smaller "
    'diffusivity, or use model = "full".'
)


def check_rounding(system: System, solver: Solver, shift: float) -> None:
    """Warn of the rounding of K, or refuse it, for shifts from this one up. Collective.

    The rows of K should sum to their reaction and Robin terms, but each is off by about `eps K_ii`.
    That acts as a false absorption. The solver corrects the level of the whole body for it, but not
    that of a quick region within a slow one, or of a separate piece. A field x has the error
    `(K + shift M)^-1 eps diag(K) x`. Here x is a slope, which gives each region its own level.
    """
    false_rate = _EPSILON * solver.rates.quickest
    if false_rate < _NOTED * shift:
        return
    # Below this shift the matrix is singular, and the error is sure to show at it.
    shift = max(shift, false_rate / _REFUSED / 10)
    x = system.nodes() @ [1.0, 0.73, 0.41]
    x = x - system.mean(x)
    load = _EPSILON * diagonal(system.stiffness) * (2 + x / value_range(system.comm, abs(x))[1]) / 3
    if system.no_dirichlet:
        constant = shift * system.mass_row_sums + system.stiffness_row_sums
        load -= system.sum(load.sum()) / system.sum(constant.sum()) * constant
    load[system.dirichlet_dofs] = 0
    wanted = solver.frozen_shift
    try:
        solver.freeze(shift)
        errors = solver.solve(shift, load, tolerance=_ACCURACY)
    except NumericalError:
        errors = np.array([np.inf])
    _report(solver, _QUICK_REGION, value_range(system.comm, abs(errors))[1])
    solver.freeze(wanted)


def check_rates(system: System, solver: Solver, rates: np.ndarray, shift: float) -> None:
    """Warn of a reduced model's rounding, or refuse it.

    Its eigenproblem mixes all its vectors, so each rate is off by `eps` times the largest, even
    where that does the full model no harm. With no Dirichlet part, its slowest mode is exact.
    """
    inexact = np.sort(rates)[int(system.no_dirichlet) :]
    if inexact.size:
        _report(solver, _WIDE_RATES, _EPSILON * inexact[-1] / (shift + inexact[0]))


def _report(solver: Solver, message: str, error: float) -> None:
    if not error < _REFUSED:
        raise InputError(message.format(f"an error of over {_REFUSED:.0%}"))
    if error > _NOTED:
        text = message.format(f"a relative error of {error:.0e}")
        solver.rounding_notes.append(Note("rounding", text))
