"""Which options the KSP gets: the user's, over defaults that suit the problem."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import OUT_OF_MEMORY, InputError, NumericalError, counted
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


def krylov_method(symmetric: bool) -> str:
    return "cg" if symmetric else "gmres"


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
    chosen: dict[str, Any] = {"ksp_type": krylov_method(symmetric), "ksp_max_it": 2000}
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
    flags = dict(options)
    for key, value in options.items():
        if _PRINTING.search(key):
            if value is True:
                flags[key] = None
            elif value is False:
                del flags[key]
    return flags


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


_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
# These overwrite a matrix that we go on using, under any prefix such as `sub_` or `mg_levels_`.
_OVERWRITING = ("ksp_diagonal_scale", "pc_factor_in_place")
_OFF = ("false", "no", "off", "0")
_ERROR_OF_MEMORY = 55  # PETSC_ERR_MEM
_MUMPS_OVER_LIMIT = -19  # its one error of memory that PETSc does not report as such


def require_harmless(options: Mapping[str, object]) -> None:
    """Refuse options that change the operator."""
    for key, value in options.items():
        if key.lower().endswith(_OVERWRITING) and str(value).lower() not in _OFF:
            raise InputError(
                f"The petsc option {key!r} overwrites the matrix, which every step uses again. "
                "Leave it out."
            )


def explain_error(error: PETSc.Error, options: Mapping[str, object]) -> Exception:
    """What to raise for an error of PETSc, under the user's `options`."""
    if error.ierr == _ERROR_OF_MEMORY:
        return MemoryError(OUT_OF_MEMORY)  # not one of ours: it may strike one rank alone
    if "Too many communicators" in str(error):
        return NumericalError(OUT_OF_COMMUNICATORS)
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
    cause = next((line for line in reversed(lines) if " at /" not in line), "")
    if options:
        return InputError(f"PETSc refused the options {options}: {cause}")
    return NumericalError(f"PETSc failed: {cause}")


def _factor_out_of_memory(pc: PETSc.PC) -> bool:
    reason = pc.getFailedReason()
    if reason == PETSc.PC.FailedReason.FACTOR_OTHER and pc.getType() in ("cholesky", "lu"):
        mumps = pc.getFactorSolverType() == "mumps"
        return mumps and pc.getFactorMatrix().getMumpsInfog(1) == _MUMPS_OVER_LIMIT
    return reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY


def explain_divergence(ksp: PETSc.KSP, options: Mapping[str, object]) -> NumericalError:
    """What to raise for a solve that ended without a solution."""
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
        + ("Check the petsc options." if options else 'Try petsc = {pc_type = "lu"}.')
    )
