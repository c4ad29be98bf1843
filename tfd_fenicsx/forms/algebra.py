"""Matrices and vectors that are reassembled when a coefficient changes, and their linear solver.

A user may change any coefficient at any time, and DOLFINx does not say when. So whatever is kept
here keeps a copy of the values that it was made from, and compares them before each use.
Vectors are NumPy arrays of a rank's own dofs, without its ghosts.
"""

import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import InputError, Note, NumericalError, TfdWarning
from ..fem.jit import compile_form
from ..fem.solver_options import KspOptions, chosen_options
from ..runtime.parallel import together

# Arrays that have changed, each with the values that it had.
type Changes = list[tuple[np.ndarray, np.ndarray]]
type Conditions = Iterable[fem.DirichletBC] | fem.DirichletBC | None

_DEFAULTS = {
    # A step solves for its change, so the errors add up to this share of the solution's variation.
    "ksp_rtol": 1e-10,
    # PETSc's test of a pivot is absolute, and the entries of a small sample in SI units fail it.
    "pc_factor_zeropivot": 1e-300,
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    # Twice the estimated workspace, since a saddle point makes MUMPS delay its pivots.
    "mat_mumps_icntl_14": 100,
    # Newton's method mostly ends by the size of its step. A penalty can inflate the first residual.
    "snes_rtol": 1e-12,
}
# An old factor serves a changed matrix for up to this many iterations. A new one costs tens.
_OLD_FACTOR_ITERATIONS = 12
# They must give what the new factor would, nearly to rounding. PETSc reads no tolerance from
# the options of a direct solver.
_OLD_FACTOR_TOLERANCE = 1e-12
# A solve that leaves this share of its load has failed, whatever PETSc reports.
_FAILED_RESIDUAL = 1e-3


def require_function(u: Any) -> None:
    if not (isinstance(u, fem.Function) and u.dtype == np.float64):
        raise InputError("u must be a dolfinx.fem.Function of real, double-precision values.")


def warn(comm: MPI.Comm, notes: list[Note]) -> None:
    """Issue warnings on rank 0. If a filter makes them errors, all ranks raise. Collective."""
    with together(comm):
        for note in notes if comm.rank == 0 else ():
            warnings.warn(str(note), TfdWarning.of(note.code), stacklevel=4)


def values_of(item: Any) -> np.ndarray:
    """The array in which a Function or a Constant holds its values, ghosts included."""
    return item.x.array if hasattr(item, "x") else item.value


def inputs_of(forms: Iterable[ufl.Form], without: Sequence[Any] = ()) -> list[np.ndarray]:
    """The arrays that assembling these forms reads: coefficients, constants and coordinates."""
    arrays = {}
    for form in forms:
        mesh = form.ufl_domain().ufl_cargo()
        arrays[id(form.ufl_domain())] = mesh.geometry.x
        arrays |= {id(item): values_of(item) for item in (*form.coefficients(), *form.constants())}
    for item in without:
        arrays.pop(id(item), None)
    return list(arrays.values())


def owned_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def listed(bcs: Conditions) -> list[fem.DirichletBC]:
    if bcs is None:
        return []
    return list(bcs) if isinstance(bcs, Iterable) else [bcs]


def fixed_dofs(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """This rank's own dofs that have a Dirichlet condition."""
    dofs = np.empty(0, dtype=np.int32)
    for bc in bcs:
        if not (isinstance(bc, fem.DirichletBC) and space._cpp_object.contains(bc.function_space)):
            raise InputError(
                "bcs must be made by dolfinx.fem.dirichletbc on the space of u, or on one of its "
                "parts V.sub(i)."
            )
        indices, owned = bc.dof_indices()
        dofs = np.union1d(dofs, indices[:owned])
    return dofs


def assemble_vector(form: fem.Form, work: fem.Function) -> np.ndarray:
    """The vector of a linear form. `work` is overwritten. Collective."""
    work.x.array[:] = 0
    fem.assemble_vector(work.x.array, form)
    work.x.scatter_reverse(la.InsertMode.add)
    return work.x.array[: owned_size(work.function_space)].copy()


class Watch:
    """Finds out which of some arrays have changed."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays = arrays
        self._copies = [array.copy() for array in arrays]

    def changes(self) -> Changes:
        """The changes on this rank since the last call."""
        changes = []
        for index, (array, copy) in enumerate(zip(self._arrays, self._copies, strict=True)):
            # Compare the bits, since NaN does not equal itself.
            if (array.view(np.int64) != copy.view(np.int64)).any():
                changes.append((array, copy))
                self._copies[index] = array.copy()
        return changes

    def changed(self, comm: MPI.Comm) -> bool:
        """Whether any rank has had a change since the last call. Collective."""
        return comm.allreduce(bool(self.changes()), op=MPI.LOR)


def undo(changes: Changes) -> None:
    """Give each array its old values back."""
    for array, old in changes:
        array[...] = old


class Vector:
    """The vector of a linear form, assembled again whenever one of its inputs has changed."""

    def __init__(self, form: ufl.Form, work: fem.Function) -> None:
        self._comm = work.function_space.mesh.comm
        self._compiled = compile_form(self._comm, form)
        self._work = work
        self._watch = Watch(inputs_of([form]))
        self._values: np.ndarray | None = None

    def current(self) -> np.ndarray:
        if self._watch.changed(self._comm) or self._values is None:
            self._values = assemble_vector(self._compiled, self._work)
        return self._values


class Matrix:
    """The matrix of a bilinear form, assembled again whenever one of its inputs has changed.

    It has no boundary conditions. `assemblies` counts how often it was assembled.
    """

    def __init__(self, comm: MPI.Comm, form: ufl.Form) -> None:
        self._comm = comm
        self._compiled = compile_form(comm, form)
        self._watch = Watch(inputs_of([form]))
        self._matrix = petsc.create_matrix(self._compiled)
        self._operand, self._product = self._matrix.createVecs()
        self.assemblies = 0

    def current(self) -> PETSc.Mat:
        if self._watch.changed(self._comm) or not self.assemblies:
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._compiled)
            self._matrix.assemble()
            self.assemblies += 1
        return self._matrix

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Its product with a vector, whose ghosts are ignored. Collective."""
        matrix = self.current()
        multiply = matrix.multTranspose if transposed else matrix.mult
        self._operand.array[:] = values[: self._operand.getLocalSize()]
        multiply(self._operand, self._product)
        return self._product.array_r.copy()


class LinearSolver:
    """Solves with a `Matrix`, for a vector that is zero at the `fixed` dofs.

    A scalar, continuous space gets the preconditioner that suits about `solves` solves. Any other
    may hold a saddle point, and gets a factor with pivoting. The user's `options` come first.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        matrix: Matrix,
        fixed: np.ndarray,
        options: Mapping[str, Any] | None,
        solves: int,
    ) -> None:
        if not isinstance(options, Mapping | None):
            raise InputError('petsc must be a dict of options, such as {"pc_type": "lu"}.')
        self._comm = space.mesh.comm
        self._dimension = space.mesh.topology.dim
        self._scalar = space.value_size == 1 and space.ufl_element().sobolev_space == ufl.H1
        self._matrix = matrix
        self._fixed = fixed
        self._solves = solves
        self._version = 0
        self._factored = False
        self.ksp = PETSc.KSP().create(self._comm)
        self.options = KspOptions(self.ksp, options)
        self._given = self.options.given
        weakref.finalize(self, self.options.destroy)

    def operator(self) -> PETSc.Mat:
        """The current matrix, with the identity in the fixed rows and columns. Collective."""
        matrix = self._matrix.current()
        if self._version != self._matrix.assemblies:
            if self._version:
                matrix.copy(self._operator, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                self._operator: PETSc.Mat = matrix.copy()
                self._solution, self._load = matrix.createVecs()
                self._configure(matrix)
            rows = self._fixed + matrix.getOwnershipRange()[0]
            self._operator.zeroRowsColumns(rows.astype(PETSc.IntType))
            self.ksp.setOperators(self._operator)
            self._version = self._matrix.assemblies
        return self._operator

    def _configure(self, matrix: PETSc.Mat) -> None:
        given = {"ksp_type": "gmres"} | self._given
        if not self._scalar and given.get("pc_type", "lu") == "lu":
            given["pc_type"] = "lu"
            if PETSc.Sys.hasExternalPackage("mumps"):
                given.setdefault("pc_factor_mat_solver_type", "mumps")
        options = _DEFAULTS | chosen_options(
            given,
            symmetric=self._is_symmetric(),
            dimension=self._dimension,
            dofs=matrix.getSize()[0],
            ranks=self._comm.size,
            solves=self._solves,
        )
        # A later matrix need not be symmetric. So symmetry only chooses the smoother of multigrid.
        if options["pc_type"] == "cholesky" and "pc_type" not in given:
            options["pc_type"] = "lu"
        if options["pc_type"] in ("lu", "cholesky") and "ksp_type" not in self._given:
            options["ksp_type"] = "preonly"
        self.options.apply(options)

    def _is_symmetric(self) -> bool:
        probe = np.random.default_rng(0).normal(size=self._load.getLocalSize())
        product = self._matrix.times(probe)
        difference = product - self._matrix.times(probe, transposed=True)
        squares = self._comm.allreduce(np.array([difference @ difference, product @ product]))
        return bool(squares[0] <= np.finfo(float).eps * squares[1])

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The solution for `load`, whose fixed rows are ignored. Collective."""
        version = self._version
        operator = self.operator()
        self._load.array[:] = load
        self._load.array[self._fixed] = 0
        size = self._load.norm()
        if not np.isfinite(size):
            raise NumericalError("The form, or its solution, is not finite.")
        solve = self.ksp.solveTranspose if transposed else self.ksp.solve
        with self.options.explained():
            if version == self._version or not self._solve_by_old_factor(solve):
                solve(self._load, self._solution)
        self._factored = self.ksp.getConvergedReason() > 0
        solution = self._solution.array_r.copy()
        solution[self._fixed] = 0
        # The residual also shows a singular matrix, which a factorisation may not notice.
        self._load.scale(-1)
        multiply_add = operator.multTransposeAdd if transposed else operator.multAdd
        multiply_add(self._solution, self._load, self._load)
        if not (self._factored and self._load.norm() <= _FAILED_RESIDUAL * size):
            raise self.failure()
        return solution

    def forget_factor(self) -> None:
        """Let no earlier matrix serve the next solve, so that a run repeats to the last digit."""
        self._factored = False

    def _solve_by_old_factor(self, solve: Any) -> bool:
        """Try GMRES with the factor of an earlier matrix, and say whether it converged.

        Not for a system: one norm of its residual would not show the error of a small field.
        """
        ksp = self.ksp
        if self._given or not (self._factored and self._scalar and ksp.getType() == "preonly"):
            return False
        ksp.setType("gmres")
        ksp.setTolerances(rtol=_OLD_FACTOR_TOLERANCE, max_it=_OLD_FACTOR_ITERATIONS)
        ksp.getPC().setReusePreconditioner(True)
        try:
            solve(self._load, self._solution)
            return ksp.getConvergedReason() > 0
        finally:
            ksp.getPC().setReusePreconditioner(False)
            ksp.setType("preonly")

    def failure(self) -> NumericalError:
        """What to raise for a solve that ended without a solution."""
        error = self.options.divergence()
        if self._given or self.ksp.getType() != "preonly" or "memory" in str(error):
            return error
        return NumericalError(
            "The matrix is singular, or not finite. Check that every field has an equation and "
            "the boundary conditions that it needs."
        )

    def warn_of_unused_options(self) -> None:
        warn(self._comm, self.options.unused())
