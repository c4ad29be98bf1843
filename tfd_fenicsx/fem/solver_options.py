"""The options of a KSP: the user's, over defaults that suit the problem; and its failures."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import OUT_OF_MEMORY, InputError, Note, NumericalError, counted
from ..runtime.limits import OUT_OF_COMMUNICATORS

# Block low-rank storage, which drops only what rounding would. At a million dofs in 2D it saves
# a third of the set-up and an eighth of the factor; at a quarter of that size, nothing.
_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-16}
_LOW_RANK_FROM = 5e5
# Chebyshev smoothing and smoothed aggregation need a real spectrum, which a flow does not leave.
_MULTIGRID_FOR_FLOW = {
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "bjacobi",
}
# The options that print. Their value says where to, so PETSc takes neither true nor false.
_PRINTING = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)")


def chosen_options(
    given: dict[str, Any],
    *,
    symmetric: bool,
    dimension: int,
    dofs: int,
    ranks: int,
    solves: int,
    graded: bool = False,
) -> dict[str, Any]:
    """The `given` options, over those that suit about `solves` solves of a scalar equation.

    A `graded` mesh is one whose cells were divided to follow a solution.
    """
    chosen: dict[str, Any] = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000}
    if not symmetric and given.keys().isdisjoint(("ksp_type", "ksp_norm_type")):
        chosen["ksp_pc_side"] = "right"  # then GMRES measures the true residual
    if "pc_type" not in given:
        chosen |= _preconditioner(dimension, dofs, ranks, solves, graded)
        if chosen["pc_type"] == "cholesky" and not symmetric:
            chosen["pc_type"] = "lu"
    elif given["pc_type"] in ("lu", "cholesky") and ranks > 1:
        chosen["pc_factor_mat_solver_type"] = "mumps"
    if (chosen | given)["pc_type"] == "gamg":
        # A smoother diverges on a matrix whose spectrum is not the one that it has measured.
        chosen |= {"pc_use_amat": False, "pc_gamg_recompute_esteig": True}
        chosen |= {} if symmetric else _MULTIGRID_FOR_FLOW
    return chosen | as_flags(given)


def as_flags(options: Mapping[str, Any]) -> dict[str, Any]:
    """As on a command line: an option that prints stands alone if true, and is absent if false."""
    return {
        key: None if value is True and _PRINTING.search(key) else value
        for key, value in options.items()
        if not (value is False and _PRINTING.search(key))
    }


def _preconditioner(
    dimension: int, dofs: int, ranks: int, solves: int, graded: bool = False
) -> dict[str, Any]:
    """The quickest preconditioner for about `solves` solves; see docs/performance.md."""
    own_factor = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    # PETSc's dissection may cut along a line of tiny cells, which fills a large factor in.
    most_in_2d = 2e4 if graded else min(1e6, 4e3 * solves)
    if ranks == 1 and dofs <= {1: np.inf, 2: most_in_2d, 3: 3e3}[dimension]:
        return own_factor
    # MUMPS orders the matrix on one rank, and on several it gains nothing over multigrid.
    most = {1: np.inf, 2: 4e6 if ranks == 1 else 1e5, 3: 1e4}[dimension]
    if dimension == 2 and solves < 10:  # a large factor pays for itself only in more solves
        most = min(most, 5e5)
    if dofs <= most and PETSc.Sys.hasExternalPackage("mumps"):
        # Minimum fill: the factor costs half of what it does after nested dissection.
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
        low_rank = _LOW_RANK if dimension == 2 and dofs > _LOW_RANK_FROM else {}
        return {"pc_type": "cholesky", **mumps, **low_rank}
    return {"pc_type": "gamg"}


_PREFIXES = (f"tfd{number}_" for number in itertools.count())
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
# These overwrite a matrix that we go on using, under any prefix such as `sub_` or `mg_levels_`.
_OVERWRITING = ("ksp_diagonal_scale", "pc_factor_in_place")
_OFF = ("false", "no", "off", "0")
_ERROR_OF_MEMORY = 55  # PETSC_ERR_MEM
_MUMPS_OVER_LIMIT = -19  # its one error of memory that PETSc does not report as such


class KspOptions:
    """The options that a user has `given` for one `ksp`, and what to say if they go wrong."""

    def __init__(self, ksp: PETSc.KSP, given: Mapping[str, Any] | None) -> None:
        self.given = {str(key).lstrip("-"): value for key, value in (given or {}).items()}
        for key, value in self.given.items():
            if key.lower().endswith(_OVERWRITING) and str(value).lower() not in _OFF:
                raise InputError(
                    f"The petsc option {key!r} overwrites the matrix, which every step uses again. "
                    "Leave it out."
                )
        self._ksp = ksp
        self._prefix = next(_PREFIXES)
        self._applied: Mapping[str, Any] = {}
        ksp.setOptionsPrefix(self._prefix)

    def apply(self, options: Mapping[str, Any]) -> None:
        """Configure the KSP by `options`, which stay in PETSc's database until `destroy`."""
        self._applied = options
        for key, value in options.items():
            PETSc.Options(self._prefix)[key] = value
        with self.explained():
            self._ksp.setFromOptions()

    def destroy(self) -> None:
        for key in self._applied:
            PETSc.Options(self._prefix).delValue(key)

    def unused(self) -> list[Note]:
        keys = [key for key in as_flags(self.given) if not PETSc.Options().used(self._prefix + key)]
        return [Note("petsc", f"PETSc did not use the option {key!r}.") for key in keys]

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn PETSc's errors into ours."""
        try:
            yield
        except PETSc.Error as error:
            if error.ierr == _ERROR_OF_MEMORY:
                # Not one of ours, since it may strike one rank alone.
                raise MemoryError(OUT_OF_MEMORY) from error
            if "Too many communicators" in str(error):
                raise NumericalError(OUT_OF_COMMUNICATORS) from error
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            cause = next((line for line in reversed(lines) if " at /" not in line), "")
            if self.given:
                raise InputError(f"PETSc refused the options {self.given}: {cause}") from error
            raise NumericalError(f"PETSc failed: {cause}") from error

    def divergence(self) -> NumericalError:
        """What to raise for a solve that ended without a solution."""
        ksp = self._ksp
        if _factor_out_of_memory(ksp.getPC()):
            return NumericalError(
                "Out of memory while factorising the matrix. Use a coarser mesh, or "
                'petsc = {pc_type = "gamg"}, which needs less.'
            )
        reason = ksp.getConvergedReason()
        failure = _REASONS.get(reason, reason) if reason < 0 else "the residual is still large"
        iterations = counted(ksp.getIterationNumber(), "iteration")
        return NumericalError(
            f"The linear solver did not converge ({failure}, after {iterations} "
            f"of {ksp.getType()} with {ksp.getPC().getType()}). "
            + ("Check the petsc options." if self.given else 'Try petsc = {pc_type = "lu"}.')
        )


def _factor_out_of_memory(pc: PETSc.PC) -> bool:
    reason = pc.getFailedReason()
    if reason == PETSc.PC.FailedReason.FACTOR_OTHER and pc.getType() in ("cholesky", "lu"):
        mumps = pc.getFactorSolverType() == "mumps"
        return mumps and pc.getFactorMatrix().getMumpsInfog(1) == _MUMPS_OVER_LIMIT
    return reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
