"""The paper's scheme in plain DOLFINx and SciPy, with nothing from the package. In serial."""

import numpy as np
import ufl
from dolfinx import fem, geometry
from scipy.sparse.linalg import cg
from scipy.special import binom


def last_reading(
    mesh, point, *, alpha, end, steps, degree, diffusivity, potential, source, initial, fixed
):
    """u at `point` and `end`, by backward Euler's convolution quadrature.

    `source` takes UFL coordinates. `initial` is interpolated. u stays 0 where `fixed(x)` holds.
    """
    space = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    free = ~fixed(space.tabulate_dof_coordinates().T)
    mass, stiffness = (
        fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()[free][:, free]
        for integrand in (u * v, diffusivity * ufl.inner(ufl.grad(u), ufl.grad(v)))
    )
    load = 0
    if source is not None:
        form = fem.form(source(ufl.SpatialCoordinate(mesh)) * v * ufl.dx(degree=6))
        load = fem.assemble_vector(form).array[free]
    field = fem.Function(space)
    field.interpolate(initial)
    start, step, lags = field.x.array[free], end / steps, np.arange(steps + 1)
    weights = (-1) ** lags * binom(alpha, lags) / step**alpha
    changes = np.zeros((steps + 1, start.size))  # of u since the start
    for n in range(1, steps + 1):
        operator = stiffness + potential(n * step) * mass
        right = load - operator @ start - mass @ (weights[n:0:-1] @ changes[:n])
        changes[n], failed = cg(weights[0] * mass + operator, right, changes[n - 1], rtol=1e-9)
        assert not failed
    field.x.array[free] = start + changes[-1]
    points = np.array([point], dtype=float)
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), points)
    cell = geometry.compute_colliding_cells(mesh, near, points).links(0)[:1]
    return field.eval(points, cell).item()
