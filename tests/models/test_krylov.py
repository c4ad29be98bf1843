"""The basis on its own, against dense linear algebra."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.expressions.scope import Scope
from tfd_fenicsx.fem.solver import Solver
from tfd_fenicsx.fem.system import System
from tfd_fenicsx.models.reduction.error_estimate import Role, ShiftRange, StateTolerance
from tfd_fenicsx.models.reduction.krylov import RationalKrylovBasis
from tfd_fenicsx.problem.experiment import Experiment

SPAN = ShiftRange.of(0.8, 1, 1e-3, 0, 0)


@pytest.fixture
def system():
    mesh = tfd.box_mesh([[0], [1]], 150, comm=MPI.COMM_SELF)
    problem = tfd.Problem(mesh, alpha=0.8, boundary={"xmin": tfd.Dirichlet(0)})
    with ExitStack() as stack:
        yield System(stack, Experiment.of(problem, [[0.4]], Scope()), 1)


def test_only_what_is_new_is_added_and_it_is_orthonormal(system):
    mass, rows = system.mass[:, :], np.random.default_rng(0).standard_normal((3, system.size))
    a, b, c = given = rows.copy()
    basis = RationalKrylovBasis(system, [(Role("load"), a)])
    assert len(basis.extend([a, 2 * a, a + 1e-9 * b])) == 2
    weighted = basis.extend([a, np.zeros_like(a), c])
    assert weighted == pytest.approx(basis.vectors[2:] @ mass)
    assert basis.vectors @ mass @ basis.vectors.T == pytest.approx(np.eye(3), abs=1e-13)
    assert np.array_equal(given, rows)


@pytest.mark.parametrize("seed", range(8))
def test_a_row_that_is_only_rounding_takes_nothing_from_the_next(system, seed):
    """The near repeat of `a` magnifies rounding, so that `b` passes for new at first."""
    mass, rng = system.mass[:, :], np.random.default_rng(seed)
    a, b, c = rng.standard_normal((3, system.size))
    basis = RationalKrylovBasis(system, [(Role("load"), a)])
    basis.extend([a, *rng.standard_normal((120, system.size))])  # most rounding lies in these
    basis.extend([a + 1e-5 * b, b, c])
    for row in (b, c):
        assert basis.vectors @ mass @ row @ basis.vectors == pytest.approx(row, abs=1e-8)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_it_holds_the_solution_for_every_shift_to_its_tolerance(system, tolerance):
    x = system.nodes()[:, 0]
    load = system.multiply(system.mass, 1.0 * (x > 0.7))
    solver, basis = Solver(system, None, 30), RationalKrylovBasis(system, [(Role("load"), load)])
    solver.freeze(SPAN.pole)
    basis.grow(solver, [load], SPAN, StateTolerance(tolerance))
    vectors, mass, stiffness = basis.vectors, system.mass[:, :], system.stiffness[:, :]
    free = np.flatnonzero(x > 0)
    assert not vectors[:, system.dirichlet_dofs].any()

    errors, sizes = [], []
    for shift in np.geomspace(SPAN.slow, SPAN.fast, 40) * np.exp(0.6j):
        matrix = stiffness + shift * mass
        exact = np.zeros(system.size, dtype=complex)
        exact[free] = np.linalg.solve(matrix[np.ix_(free, free)], load[free])
        small = np.linalg.solve(vectors @ matrix @ vectors.T, vectors @ load)
        errors.append(np.linalg.norm(small @ vectors - exact))
        sizes.append(np.linalg.norm(exact))
    assert max(errors) < tolerance * max(sizes)
    # One pole gains at least the factor (r + 1) / (r - 1) a round, with r = (fast / slow)^(1/4).
    ratio = (SPAN.fast / SPAN.slow) ** 0.25
    assert len(vectors) <= 1 + np.log(tolerance) / np.log((ratio - 1) / (ratio + 1))
