"""The sample *plain* as a form: by `Stepper`, and by a loop written by hand in DOLFINx."""

import time

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

END = 0.5


def plain(cells):
    """The mesh's function u at its initial value, a test function, and the source."""
    import tfd_fenicsx as tfd

    space = fem.functionspace(tfd.box_mesh([[0, 0], [1, 1]], cells), ("Lagrange", 1))
    u = fem.Function(space)
    u.interpolate(lambda x: 2 + np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1]))
    x = ufl.SpatialCoordinate(space.mesh)
    return u, ufl.TestFunction(space), 1 + 20 * x[0] ** 2 * (1 - x[0]) ** 2 * x[1]


def form_steps(cells, steps, varying=False, gradient=False):
    """Euler's steps, with the potential 2 or exp(cos 5t). A `gradient` is by a potential field."""
    import tfd_fenicsx as tfd

    u, v, source = plain(cells)
    t = fem.Constant(u.function_space.mesh, 0.0)
    potential = ufl.exp(ufl.cos(5 * t)) if varying else 2
    if gradient:
        potential = fem.Function(u.function_space)
        potential.x.array[:] = 2
    F = (tfd.Dt(u, 0.5) + potential * u - source) * v + ufl.inner(ufl.grad(u), ufl.grad(v))
    stepper = tfd.Stepper(F * ufl.dx, u, t, np.linspace(0, END, steps + 1), scheme="euler")
    began = time.process_time()
    readings = [tfd.evaluate(u, [[0, 0]])[0] for _ in stepper]
    figures = {"readings": readings, "forward": time.process_time() - began}
    if gradient:
        # As in an optimiser, it is wanted for a new potential, and so needs a new factor.
        stepper.reset()
        potential.x.array[:] = 3
        began = time.process_time()
        stepper.gradient(u**2 * ufl.dx, potential)
        figures["gradient"] = time.process_time() - began
    return figures


def form_by_hand(cells, steps, timed):
    """One factor, a product by the mass matrix for each load, and the direct history sum.

    It takes the first `timed` steps, and scales their time up: that of the sum by the square.
    """
    u, v, source = plain(cells)
    trial = ufl.TrialFunction(u.function_space)
    weights = (END / steps) ** -0.5 * np.cumprod(np.r_[1, 1 - 1.5 / np.arange(1, steps + 1)])
    shift = fem.Constant(u.function_space.mesh, weights[0] + 2)
    operator = shift * trial * v + ufl.inner(ufl.grad(trial), ufl.grad(v))
    matrix, mass = (petsc.assemble_matrix(fem.form(a * ufl.dx)) for a in (operator, trial * v))
    matrix.assemble()
    mass.assemble()
    load = petsc.assemble_vector(fem.form(source * v * ufl.dx))
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    start = u.x.array.copy()
    past = np.zeros((timed, start.size))
    memory, right = mass.createVecs()
    summing = 0.0
    began = time.process_time()
    for n in range(timed):
        before = time.process_time()
        memory.array[:] = weights[0] * start - weights[n:0:-1].copy() @ past[:n]
        summing += time.process_time() - before
        mass.multAdd(memory, load, right)
        ksp.solve(right, u.x.petsc_vec)
        past[n] = u.x.array - start
    solving = time.process_time() - began - summing
    corner = np.linalg.norm(u.function_space.tabulate_dof_coordinates(), axis=1).argmin()
    whole = solving * steps / timed + summing * (steps / timed) ** 2
    return {"whole": whole, "reading": u.x.array[corner]}
