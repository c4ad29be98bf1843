"""A table of convergence in time, for a Caputo derivative in a form of one's own.

With no flux, cos(pi x) cos(pi y) decays like the Mittag-Leffler function of -2 pi^2 t^alpha. For
alpha = 1/2 that is exp(z^2) erfc(z), at z = 2 pi^2 sqrt(t). Quartic elements leave only the error
in time.
"""

import numpy as np
from common import RESULTS, say, screenshot
from dolfinx import fem
from scipy.special import erfcx
from ufl import TestFunction, dx, grad, inner

import tfd_fenicsx as tfd

mesh = tfd.box_mesh([[0, 0], [1, 1]], 10)
space = fem.functionspace(mesh, ("Lagrange", 4))
u = fem.Function(space)
v = TestFunction(space)
t = fem.Constant(mesh, 0.0)
F = (tfd.Dt(u, 0.5) * v + inner(grad(u), grad(v))) * dx

say("steps" + "".join(f"{steps:>10}" for steps in (10, 20, 40)))
# L1 takes any times. Graded ones follow the solution's start, which is like sqrt(t).
for scheme, grading in (("euler", 1), ("bdf2", 1), ("l1", 3)):
    errors = []
    for steps in (10, 20, 40):
        u.interpolate(lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
        tfd.Stepper(F, u, t, np.linspace(0, 1, steps + 1) ** grading, scheme=scheme).run()
        errors.append(abs(tfd.evaluate(u, [[0, 0]])[0] - erfcx(2 * np.pi**2)))
    row = "".join(f"{error:10.1e}" for error in errors)
    say(f"{scheme:5}{row}   {scheme} order: {np.log2(errors[-2] / errors[-1]):.2f}")

screenshot(u, RESULTS / "form_convergence.png", time=1)
