"""A diffusion-wave: a membrane of order 1.95 is struck, and a damped ring runs outwards."""

import numpy as np
from common import RESULTS, say, screenshot
from dolfinx import fem
from ufl import TestFunction, dx, grad, inner

import tfd_fenicsx as tfd

mesh = tfd.box_mesh([[-1, -1], [1, 1]], 24)
space = fem.functionspace(mesh, ("Lagrange", 2))
u = fem.Function(space)
v = TestFunction(space)
t = fem.Constant(mesh, 0.0)
velocity = fem.Function(space)
velocity.interpolate(lambda x: 10 * np.exp(-50 * (x[0] ** 2 + x[1] ** 2)))

F = (tfd.Dt(u, 1.95, rate=velocity) * v + inner(grad(u), grad(v))) * dx
tfd.Stepper(F, u, t, np.linspace(0, 0.6, 61)).run()


def total(function):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(function * dx)))


# No force acts on the edge, so the mean goes on at its first velocity.
say(f"momentum kept: {total(u) / (0.6 * total(velocity)):.8f}")
radii = np.linspace(0, 1, 21)
say(f"radius of the crest: {radii[tfd.evaluate(u, np.outer(radii, [1, 0])).argmax()]:.2f}")
screenshot(u, RESULTS / "form_wave.png", time=0.6)
