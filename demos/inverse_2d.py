"""A record as a laboratory makes it: two sensors, a gap, lost readings, and an unknown order."""

from dataclasses import replace

import numpy as np
from common import MESHES, RESULTS, say

import tfd_fenicsx as tfd

sample = tfd.Problem(
    tfd.read_mesh(MESHES / "polygon.msh"), alpha=0.6, source="1 + 4*x*y", initial="2 + cos(pi*x)"
)
sensors = [[0.0, 0.0], [1.2, 0.6]]
truth = "1.5 + sin(8*t)"
data = tfd.synthesize(sample, truth, end=1, steps=400, sensors=sensors, noise=0.01)

# The logger started late, was off for a while, and lost a tenth of its readings.
logged = (data.times > 0.004) & (abs(data.times - 0.6) > 0.1)
times = data.times[logged]
readings = data.readings[logged].copy()
readings[np.random.default_rng(1).random(readings.shape) < 0.1] = np.nan

# Start from a wrong order. Nothing is said about the noise or the smoothness.
result = tfd.invert(
    replace(sample, alpha=0.8), times, readings, sensors=sensors, estimate_alpha=True
)

exact = 1.5 + np.sin(8 * result.times)
say(f"alpha: {result.alpha:.3f} +- {result.alpha_error:.3f}")
say(f"error: {np.sqrt(np.mean((result.potential - exact) ** 2)):.4f}")
say(f"covered by the band: {np.mean((result.lower <= exact) & (exact <= result.upper)):.2f}")
result.plot(RESULTS / "inverse_2d.png", truth=truth)
