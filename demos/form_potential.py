"""Recover a potential q(x) from the field at the last time, with gradients and SciPy's L-BFGS."""

import numpy as np
from common import RESULTS, say, screenshot
from dolfinx import fem
from scipy.optimize import minimize
from ufl import TestFunction, dx, grad, inner

import tfd_fenicsx as tfd

mesh = tfd.box_mesh([[0, 0], [1, 1]], 24)
comm = mesh.comm


def truth(x):
    return 1 + 3 * np.exp(-25 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)) + x[1]


def model(degree, steps):
    space = fem.functionspace(mesh, ("Lagrange", degree))
    u = fem.Function(space)
    u.x.array[:] = 1
    q = fem.Function(space, name="q")
    v = TestFunction(space)
    F = ((tfd.Dt(u, 0.6) + q * u - 3) * v + 0.1 * inner(grad(u), grad(v))) * dx
    return u, q, tfd.Stepper(F, u, fem.Constant(mesh, 0.0), np.linspace(0, 1, steps + 1))


# Synthetic data, from finer elements and steps than those that invert it, with 0.1% of noise.
fine_u, fine_q, fine_stepper = model(degree=2, steps=64)
fine_q.interpolate(truth)
fine_stepper.run()
u, q, stepper = model(degree=1, steps=16)
seen = fem.Function(u.function_space)
seen.interpolate(fine_u)
seen.x.array[:] *= 1 + 0.001 * np.random.default_rng(comm.rank).normal(size=seen.x.array.size)
seen.x.scatter_forward()

J = ((u - seen) ** 2 + 1e-7 * inner(grad(q), grad(q))) * dx
compiled = fem.form(J)
# Every rank runs the same optimiser, on the dofs of all ranks.
dofs = q.function_space.dofmap.index_map
first, last = dofs.local_range


def misfit(values):
    stepper.reset()
    q.x.array[: dofs.size_local] = values[first:last]
    q.x.scatter_forward()
    gradient = stepper.gradient(J, q).x.array[: dofs.size_local]  # it leaves u at the last time
    return comm.allreduce(fem.assemble_scalar(compiled)), np.concatenate(comm.allgather(gradient))


options = {"maxiter": 30, "ftol": 0, "gtol": 0}
best = minimize(
    misfit, np.full(dofs.size_global, 2.0), jac=True, method="L-BFGS-B", options=options
)
misfit(best.x)

squares = [fem.assemble_scalar(fem.form(field**2 * dx)) for field in (q - fine_q, fine_q)]
error, size = np.sqrt(comm.allreduce(np.array(squares)))
say(f"relative error: {error / size:.4f}")
screenshot(q, RESULTS / "form_potential.png")
