"""A source inside a frustum that stands on a cold plate."""

from common import MESHES, RESULTS, say, screenshot

import tfd_fenicsx as tfd

problem = tfd.Problem(
    tfd.read_mesh(MESHES / "polyhedron.msh"),
    alpha=0.7,
    source="60*exp(-25*((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.45)^2))",
    boundary={"zmin": tfd.Dirichlet(0)},
    degree=2,
)
options = {"potential": "1 + t", "end": 0.5, "steps": 32, "sensors": [[0.5, 0.5, 0.8]]}
solution = tfd.solve(problem, snapshots=6, **options)
say(f"top reading: {solution.readings[-1, 0]:.4f}")

# A few vectors stand in for all the unknowns, with no visible loss.
full = tfd.solve(problem, model="full", **options)
say(f"vectors: {solution.model.size} for {solution.mesh.dofs} unknowns")
say(f"difference from the full model: {abs(solution.readings - full.readings).max():.1e}")

screenshot(solution, RESULTS / "forward_3d.png")
