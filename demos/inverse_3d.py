"""Several records from one sample: the work on the mesh is done once."""

import numpy as np
from common import MESHES, RESULTS, say

import tfd_fenicsx as tfd

problem = tfd.Problem(
    tfd.read_mesh(MESHES / "polyhedron.msh"), alpha=0.5, source="2 + 3*z", initial="2 + cos(pi*x)"
)
sensors = [[0.8, 0.8, 0.8]]
model = tfd.reduce(problem, end=0.5, sensors=sensors)

experiments = {
    "steady": lambda t: 2 + 0 * t,
    "pulse": lambda t: 1 + 2 * np.exp(-80 * (t - 0.2) ** 2),
}
for seed, (name, truth) in enumerate(experiments.items()):
    data = tfd.synthesize(
        problem, truth, end=0.5, steps=200, sensors=sensors, noise=0.02, seed=seed
    )
    result = tfd.invert(problem, data.times, data.readings, model=model)
    say(f"{name} error: {np.sqrt(np.mean((result.potential - truth(result.times)) ** 2)):.4f}")

result.plot(RESULTS / "inverse_3d.png", truth=truth)
