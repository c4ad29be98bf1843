"""The most probable unknowns within their bounds.

The posterior is `x = mean + root z` with z standard normal. So its mode within the bounds solves

    minimise |z|  subject to  G z >= h,    G = [root; -root],    h = [low - mean; mean - high].

Lawson and Hanson (Solving Least Squares Problems, chapter 23) reduce this to non-negative least
squares: with `E = [G^T; h^T]` and `e` the last unit vector, let `y >= 0` minimise `|E y - e|`, and
`r = E y - e`. Then `z = -r[:-1] / r[-1]`, and `r = 0` means that the bounds exclude each other.
"""

import numpy as np

from .marginal_likelihood import Posterior

# Only violated bounds enter the problem, in rounds. A few rounds are the rule.
_MOST_ROUNDS = 30
# A violation, in standard deviations, that is left to the final cut-off.
_HARMLESS = 1e-3
# Neighbouring nodes are nearly the same bound: a round takes the worst, and one in this many.
_THINNING = 8
_PIVOTS_PER_BOUND = 30  # ten times SciPy's default, which nearly equal bounds can exhaust
_ROUNDING = 1e-14


def _least_distance(normals: np.ndarray, needed: np.ndarray) -> np.ndarray | None:
    """The shortest z with `normals @ z >= needed`, or None if none is found."""
    from scipy.optimize import nnls  # slow to import, and most fits touch no bound

    scale = needed.max()
    matrix = np.vstack([normals.T, needed / scale])
    unit = np.eye(len(matrix))[-1]
    try:
        residual = matrix @ nnls(matrix, unit, maxiter=_PIVOTS_PER_BOUND * needed.size)[0] - unit
    except RuntimeError:
        return None
    return None if residual[-1] > -_ROUNDING else -scale * residual[:-1] / residual[-1]


def within(posterior: Posterior, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The posterior's mode subject to `low <= x <= high`."""
    mean = posterior.mean
    root = posterior.root
    widths = np.tile(np.sqrt(posterior.variance) + np.finfo(float).tiny ** 0.5, 2)
    normals = np.vstack([root, -root]) / widths[:, None]
    needed = np.r_[low - mean, mean - high] / widths
    z = np.zeros(root.shape[1])
    active = np.zeros(needed.size, dtype=bool)
    spaced = np.arange(needed.size) % _THINNING == 0
    for _ in range(_MOST_ROUNDS):
        excess = needed - normals @ z
        peaks = (excess >= np.roll(excess, 1)) & (excess >= np.roll(excess, -1))
        fresh = (excess > _HARMLESS) & ~active & (peaks | spaced)
        active |= fresh
        if not fresh.any() or (better := _least_distance(normals[active], needed[active])) is None:
            break
        z = better
    return np.clip(mean + root @ z, low, high)
