"""The paper's example: recover a potential with jumps from one noisy sensor, in three ways."""

import numpy as np
from common import RESULTS, say

import tfd_fenicsx as tfd

problem = tfd.Problem(
    tfd.box_mesh([[0], [1]], cells=100),
    alpha=0.5,
    source="1 + 20*x^2*(1 - x)^2",
    initial="2 + cos(2*pi*x)",
)


def truth(t):
    return 1 + 1.5 * (t > 0.13) - (t > 0.26) + 0.5 * (t > 0.38)


# Synthetic data, from a finer grid than the one that will invert it.
data = tfd.synthesize(problem, truth, end=0.5, steps=256, sensors=[[0.0]], noise=0.005)

# The first two are the paper's method, and agree. The fit is the default.
for method in ("fixed-point", "marching", "fit"):
    result = tfd.invert(problem, data.times, data.readings, sensors=[[0.0]], method=method)
    say(f"{method} median error: {np.median(abs(result.potential - truth(result.times))):.4f}")

say(f"jumps found: {len(result.jumps)}, at t = {np.round(result.jumps, 3)}")
result.plot(RESULTS / "inverse_1d.png", truth=truth)
