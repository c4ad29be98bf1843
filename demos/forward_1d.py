"""A first solve, checked against the exact solution.

On the unit interval, cos(pi x) decays like the Mittag-Leffler function E_alpha(-lambda t^alpha),
with lambda = pi^2 + rho. For alpha = 1/2 that is exp(z^2) erfc(z), at z = lambda sqrt(t).
"""

import numpy as np
from common import RESULTS, say
from scipy.special import erfcx

import tfd_fenicsx as tfd

mesh = tfd.box_mesh([[0], [1]], cells=200)
problem = tfd.Problem(mesh, alpha=0.5, initial="cos(pi*x)")
exact = erfcx(np.pi**2 + 2)

# Backward Euler is the paper's scheme. BDF2 is of second order, for the same work.
for scheme in ("bdf2", "euler"):
    solution = tfd.solve(problem, potential=2, end=1, steps=100, sensors=[[0.0]], scheme=scheme)
    say(f"{scheme} error: {abs(solution.readings[-1, 0] - exact):.2e}")

solution.plot(RESULTS / "forward_1d.png")
