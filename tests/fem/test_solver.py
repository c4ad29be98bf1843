import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.fem.solver_options import _preconditioner, as_flags


def solve(potential="1 + 3*t", **options):
    mesh = tfd.box_mesh([[0, 0], [1, 1]], 16)
    problem = tfd.Problem(mesh, alpha=0.5, source="1 + x*y", initial="2 + cos(pi*x)*y")
    return tfd.solve(problem, potential, end=1, steps=20, sensors=[[0.1, 0.2]], **options)


@pytest.mark.parallel
@pytest.mark.allows("initial-value")  # the data is of another problem
def test_the_preconditioner_is_set_up_once_for_all_steps_and_iterations():
    solution = solve(model="full", snapshots=2)
    problem = tfd.Problem(solution.snapshots.space.mesh, alpha=0.5, source="1 + x*y", initial=2)
    result = tfd.invert(
        problem,
        solution.times,
        solution.readings,
        sensors=[[0.1, 0.2]],
        method="fixed-point",
        model="full",
    )
    assert solution.model.setups == result.model.setups == 1
    assert result.model.solves > 20 * result.iterations > 60
    assert result.model.iterations < 10 * result.model.solves


@pytest.mark.parallel
@pytest.mark.allows("missed-pulse")  # it rises by 78% in each step
def test_the_preconditioner_follows_a_potential_that_moves_far():
    full, reduced = (solve("1e5^t", model=model) for model in ("full", "reduced"))
    assert 1 < full.model.setups < 8
    assert abs(full.readings - reduced.readings).max() < 1e-8


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize(
    "petsc",
    [
        {"pc_type": "gamg"},
        {"pc_type": "jacobi"},
        {"ksp_type": "gmres", "pc_type": "bjacobi"},
        {"ksp_type": "preonly", "pc_type": "lu"},
    ],
    ids=str,
)
def test_other_solvers_give_the_same_answer(model, petsc):
    solution = solve(model=model, petsc=petsc)
    assert abs(solution.readings - solve().readings).max() < 1e-8
    assert solution.warnings == ()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "petsc", [{"pc_type": "none", "ksp_max_it": 3}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_a_solve_that_does_not_converge_says_so(petsc):
    with pytest.raises(tfd.NumericalError, match="did not converge"):
        solve(petsc=petsc)
    assert np.isfinite(solve().readings).all()  # the options do not linger


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("ksp_monitor", "KSP Residual norm"),
        ("ksp_view", "KSP Object"),
        ("ksp_converged_reason", "solve converged"),
    ],
)
def test_an_option_that_prints_may_be_true(option, words, capfd):
    solve(petsc={option: True})
    assert words in capfd.readouterr().out


def test_an_option_that_prints_is_left_out_if_false_and_others_keep_their_values():
    kept = {"ksp_view": "ascii:file.txt", "pc_use_amat": False, "ksp_max_it": 1}
    assert as_flags(kept | {"mg_levels_ksp_monitor": False}) == kept


@pytest.mark.parallel
@pytest.mark.expects("petsc")
def test_bad_options_are_named():
    with pytest.raises(tfd.InputError, match="magic"):
        solve(petsc={"pc_type": "magic"})
    (warning,) = solve(petsc={"ksp_rtoll": 1}).warnings
    assert "'ksp_rtoll'" in warning


@pytest.mark.parallel_case(contrast=1e-9)
@pytest.mark.parametrize("contrast", [1, 1e-9])
def test_a_low_rank_factor_loses_no_accuracy(contrast):
    """The options are those of a million unknowns, on a mesh with fronts large enough for them."""
    low_rank = _preconditioner(dimension=2, dofs=10**6, ranks=1, solves=30)
    assert "mat_mumps_icntl_35" in low_rank
    problem = tfd.Problem(
        tfd.box_mesh([[0, 0], [1, 1]], 160),
        alpha=0.5,
        source="1 + x*y",
        diffusivity=f"where(y > 0.5, {contrast}, 1)",
    )
    case = {"end": 1, "steps": 2, "sensors": [[0.1, 0.2], [0.3, 0.9]], "model": "full"}
    ours, plain = (
        tfd.solve(problem, 1, petsc=petsc | {"ksp_type": "preonly"}, **case).readings
        for petsc in (low_rank, {"pc_type": "cholesky"})
    )
    assert ours == pytest.approx(plain, rel=1e-10)


def test_a_large_graded_mesh_is_not_ordered_by_petsc_s_dissection():
    sizes = {"dimension": 2, "dofs": 80_000, "ranks": 1, "solves": 30}
    assert "pc_factor_mat_ordering_type" in _preconditioner(**sizes)
    assert "pc_factor_mat_ordering_type" not in _preconditioner(**sizes, graded=True)
