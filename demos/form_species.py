"""Two species of different orders react in a cube. A enters at one face, and consumes B."""

import numpy as np
from common import RESULTS, say, screenshot
from dolfinx import fem
from ufl import TestFunctions, dx, grad, inner, split

import tfd_fenicsx as tfd

mesh = tfd.box_mesh([[0, 0, 0], [1, 1, 1]], 8)
space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
u = fem.Function(space)
u.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
a, b = split(u)
p, q = TestFunctions(space)
t = fem.Constant(mesh, 0.0)

reaction = 8 * a * b
F = (tfd.Dt(a, 0.8) * p + 0.3 * inner(grad(a), grad(p)) + reaction * p) * dx
F += (tfd.Dt(b, 0.5) * q + 0.05 * inner(grad(b), grad(q)) + reaction * q) * dx

inlet = fem.Function(space.sub(0).collapse()[0])
dofs = fem.locate_dofs_geometrical((space.sub(0), inlet.function_space), lambda x: x[2] > 0.999)


def open_inlet(time):
    inlet.interpolate(lambda x: 2 * time * np.exp(-4 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))


bcs = [fem.dirichletbc(inlet, dofs, space.sub(0))]
tfd.Stepper(F, u, t, np.linspace(0, 1, 11), bcs=bcs, update=open_inlet).run()

say(f"B left: {mesh.comm.allreduce(fem.assemble_scalar(fem.form(b * dx))):.4f}")
say(f"A at the centre: {tfd.evaluate(u, [[0.5, 0.5, 0.5]])[0, 0]:.4f}")
field = u.sub(1)
field.name = "B"
screenshot(field, RESULTS / "form_species.png", time=1)
