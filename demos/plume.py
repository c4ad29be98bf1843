"""A plume that a flow carries past a slow lens. Run it under mpirun too."""

import numpy as np
from common import RESULTS, say, screenshot

import tfd_fenicsx as tfd

problem = tfd.Problem(
    tfd.box_mesh([[0, 0], [2, 1]], [48, 24]),
    alpha=1,
    velocity=[1, 0],
    diffusivity=[[0.015, 0], [0, 0.005]],
    capacity="1 + 3*exp(-((x - 0.9)/0.25)^2 - ((y - 0.6)/0.1)^2)",
    source="20*exp(-((x - 0.25)^2 + (y - 0.5)^2)/0.01)*(t < 0.6)",
    boundary={"xmin": tfd.Robin(1, ambient=0)},
    degree=2,
)
sensors = {
    "well": {"point": [1.4, 0.5]},
    "held": {"total": problem.capacity},
    "out": {"flux": "all"},
}
solution = tfd.solve(problem, end=1.5, sensors=sensors, snapshots=6, tolerance=1e-4)
say(f"peak in the well: {solution.readings[:, 0].max():.3f}")

held = solution.readings[-1, 1]
out = np.trapezoid(solution.readings[:, 2], solution.times)
say(f"share accounted for: {(held + out) / (20 * 0.01 * np.pi * 0.6):.4f}")

screenshot(solution, RESULTS / "plume.png")
