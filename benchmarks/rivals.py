"""The two rivals, in plain DOLFINx: one steady solve, and the paper's method from the textbook."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}


def unit_mesh(dimension, cells):
    """`cells` counts the divisions of a box, or is the path of a Gmsh file."""
    if isinstance(cells, str):
        from dolfinx.io.gmsh import read_from_msh

        return read_from_msh(cells, MPI.COMM_WORLD, gdim=dimension).mesh
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *[cells] * dimension)


def unit_space(dimension, cells):
    space = fem.functionspace(unit_mesh(dimension, cells), ("Lagrange", 1))
    x = ufl.SpatialCoordinate(space.mesh)
    source = 1 + 20 * x[0] ** 2 * (1 - x[0]) ** 2 * x[dimension - 1]
    return space, ufl.TrialFunction(space), ufl.TestFunction(space), source


def steady(dimension, cells, multigrid=False):
    direct = dimension == 2 and not multigrid
    _, u, v, source = unit_space(dimension, cells)
    problem = LinearProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx,
        source * v * ufl.dx,
        petsc_options_prefix="steady_",
        petsc_options=(MUMPS if direct else GAMG) | {"ksp_error_if_not_converged": True},
    )
    problem.solve()
    return {}


def steady_plume(cells):
    _, u, v, source = unit_space(2, cells)
    problem = LinearProblem(
        (0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + (u.dx(0) + u) * v) * ufl.dx,
        source * v * ufl.dx,
        petsc_options_prefix="plume_",
        petsc_options=MUMPS | {"pc_type": "lu", "ksp_error_if_not_converged": True},
    )
    problem.solve()
    return {}


def textbook(cells, end, steps, timed, nonlinear, alpha=0.5):
    """Take the first `timed` steps of a forward sweep, and scale their time up to all of them.

    Each step assembles the matrix and factors it again, on the first step's symbolic analysis.
    Set-up, the first step and the Laplacian at the sensor are left out, which favours it.
    """
    space, u, v, source = unit_space(2, cells)
    tau = end / steps
    weights = tau**-alpha * np.cumprod(np.r_[1, 1 - (1 + alpha) / np.arange(1, steps + 1)])
    shift = fem.Constant(space.mesh, 1.0)
    last = fem.Function(space)
    history_term = fem.Function(space)
    last.interpolate(lambda x: 2 + np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1]))
    start = last.x.array.copy()
    problem = LinearProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + shift * u * v) * ufl.dx,
        (((last - 1) * (last - 3) if nonlinear else source) + history_term) * v * ufl.dx,
        petsc_options_prefix="textbook_",
        petsc_options=MUMPS,
    )
    past = np.ones((max(timed, 64), start.size))
    seconds = []
    for n in range(1, timed + 1):
        history_term.x.array[:] = weights[0] * start - weights[n - 1 : 0 : -1] @ past[: n - 1]
        began = time.perf_counter()
        shift.value = weights[0] + np.exp(np.cos(5 * n * tau))
        last.x.array[:] = problem.solve().x.array
        seconds.append(time.perf_counter() - began)
        past[n - 1] = last.x.array - start
    began = time.perf_counter()
    weights[: len(past)] @ past
    per_row = (time.perf_counter() - began) / len(past)
    corner = np.linalg.norm(space.tabulate_dof_coordinates(), axis=1).argmin()
    return {
        "sweep": steps * np.median(seconds[1:]) + per_row * steps**2 / 2,
        "reading": last.x.array[corner],
    }
