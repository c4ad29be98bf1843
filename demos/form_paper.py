"""The iteration of Cen, Shin and Zhou, written on public parts: a base for a variant of it."""

import numpy as np
from common import RESULTS, say, screenshot
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner

import tfd_fenicsx as tfd

mesh = tfd.box_mesh([[0], [1]], 50)
problem = tfd.Problem(mesh, alpha=0.5, source="1 + 20*x^2*(1 - x)^2", initial="2 + cos(2*pi*x)")
data = tfd.synthesize(problem, "exp(cos(5*t))", end=0.5, steps=32, sensors=[[0.0]])
measured = data.readings[:, 0]
step = data.times[1]

space = fem.functionspace(mesh, ("Lagrange", 1))
u = fem.Function(space)
u.interpolate(lambda x: 2 + np.cos(2 * np.pi * x[0]))
v = TestFunction(space)
t = fem.Constant(mesh, 0.0)
rho = fem.Constant(mesh, 0.0)
x = SpatialCoordinate(mesh)[0]
F = ((tfd.Dt(u, 0.5) + rho * u - 1 - 20 * x**2 * (1 - x) ** 2) * v + inner(grad(u), grad(v))) * dx
potential = np.full(data.times.size, 2.0)


def set_potential(time):
    rho.value = potential[round(time / step)]


stepper = tfd.Stepper(F, u, t, data.times, scheme="euler", update=set_potential)
derivative = tfd.caputo_derivative(measured, 0.5, step)
for _ in range(12):
    stepper.reset()
    laplacian = [tfd.evaluate(tfd.discrete_laplacian(u), [0.0])[0] for _ in stepper]
    # The equation at the sensor, where the source is 1, solved for rho.
    potential[1:] = np.clip((1 + np.array(laplacian) - derivative) / measured[1:], 0, 5)

options = {"sensors": [[0.0]], "method": "fixed-point", "bounds": (0, 5), "model": "full"}
built_in = tfd.invert(problem, data.times, data.readings, **options)
say(f"median error: {np.median(abs(potential - np.exp(np.cos(5 * data.times)))):.4f}")
say(f"difference from invert: {abs(potential[1:] - built_in.potential).max():.1e}")
screenshot(u, RESULTS / "form_paper.png", time=0.5)
