"""A hot spot spreads in a sealed pentagon. Fields come back as DOLFINx functions."""

import ufl
from common import RESULTS, say, screenshot
from dolfinx import fem

import tfd_fenicsx as tfd

mesh = tfd.hull_mesh([[0, 0], [1, 0], [1.2, 0.6], [0.6, 1.1], [-0.1, 0.7]], size=0.025)
problem = tfd.Problem(
    mesh, alpha=0.8, initial="exp(-30*((x - 0.4)^2 + (y - 0.45)^2))", diffusivity=0.1
)
solution = tfd.solve(problem, end=0.3, steps=200, sensors=[[0.4, 0.45], [0.8, 0.3]], snapshots=11)


def amount(u):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))


# With no potential and no source, nothing is lost.
say(f"amount kept: {amount(solution.snapshots[-1]) / amount(solution.snapshots[0]):.8f}")
say(f"peak left: {solution.readings[-1, 0]:.4f}")

screenshot(solution, RESULTS / "forward_2d.gif")  # or tfd.view(solution), for a window
