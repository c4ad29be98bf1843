import gc

from mpi4py import MPI

import pytest
from petsc4py import PETSc

import tfd_fenicsx as tfd
from tfd_fenicsx.fem.solver_options import KspOptions


def problem(cells=16):
    mesh = tfd.box_mesh([[0, 0], [1, 1]], cells)
    return tfd.Problem(mesh, alpha=0.5, source="1 + x*y", initial="2 + cos(pi*x)*y")


def solve(problem, **petsc):
    return tfd.solve(
        problem, "1 + 3*t", end=1, steps=5, sensors=[[0.1, 0.2]], model="full", petsc=petsc
    )


@pytest.mark.parametrize(
    "key",
    ["ksp_diagonal_scale", "KSP_Diagonal_Scale", "sub_ksp_diagonal_scale", "pc_factor_in_place"],
)
def test_options_that_overwrite_the_matrix_are_refused(key):
    with pytest.raises(tfd.InputError, match=f"'{key}' overwrites the matrix"):
        solve(problem(), pc_type="jacobi", **{key: True})


def test_such_an_option_may_be_switched_off():
    plain, off = solve(problem()), solve(problem(), pc_type="jacobi", ksp_diagonal_scale=False)
    assert abs(plain.readings - off.readings).max() < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_type": "stcg", "ksp_cg_radius": 1e-3},
        {"ksp_type": "minres", "ksp_minres_radius": 1e-3},
    ],
    ids=str,
)
def test_a_solve_that_stops_at_a_trust_region_has_not_converged(petsc):
    with pytest.raises(tfd.NumericalError, match="residual is still large"):
        solve(problem(), pc_type="jacobi", **petsc)


@pytest.mark.parallel
@pytest.mark.expects("petsc")
def test_a_tolerance_that_leaves_the_system_unsolved_draws_a_warning():
    loose = solve(problem(), pc_type="jacobi", ksp_atol=0.1)
    assert loose.warning_codes == ("petsc",) and "residual" in loose.warnings[0]
    assert solve(problem(), pc_type="jacobi", ksp_rtol=1e-5).warnings == ()


@pytest.mark.parallel
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
def test_a_factor_that_does_not_fit_is_reported_as_out_of_memory():
    one_megabyte = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    with pytest.raises(tfd.NumericalError, match=r"^Out of memory"):
        solve(problem(100), pc_type="cholesky", **one_megabyte)


def test_memory_that_petsc_cannot_get_is_not_blamed_on_the_options():
    options = KspOptions(PETSc.KSP().create(PETSc.COMM_SELF), {"pc_type": "lu"})
    with pytest.raises(MemoryError), options.explained():
        PETSc.Mat().createDense((2**28, 2**28), comm=PETSc.COMM_SELF).setUp()


@pytest.mark.parallel
@pytest.mark.skipif(
    MPI.COMM_WORLD.size == 1 or MPI.get_vendor()[0] != "MPICH",
    reason="only MPICH, on several ranks, has few enough communicators to use up",
)
def test_running_out_of_communicators_is_reported_as_that():
    gc.collect()  # or the check would find enough in what earlier tests dropped
    given, taken = problem(), []
    try:
        with pytest.raises(MPI.Exception):
            while True:
                taken.append(MPI.COMM_WORLD.Dup())
        for _ in range(7):
            taken.pop().Free()
        with pytest.raises(tfd.NumericalError, match=r"^Out of MPI communicators"):
            solve(given)
    finally:
        for comm in taken:
            comm.Free()
    assert solve(given).warnings == ()
