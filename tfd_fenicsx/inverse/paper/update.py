"""The paper's update of the potential, which the fixed-point method and marching share.

    rho_n <- cut-off of (f(x0) + Laplace_h u_n(x0) - D g_n) / g_n

The scheme itself gives `Laplace_h u_n = D u_n + rho_n u_n - P_h f`, on either model and for any
diffusivity and boundary conditions. So the update adds `residual_n / g_n` to `rho_n`, where

    residual_n = (f - P_h f)(x0) + D (u - g)_n + rho_n (u - g)_n.

Several sensors enter by least squares. A mean or a total of u obeys the same equation, with no
defect; a capacity c turns f into f / c; and a sensor's gain cancels once its offset is taken off g.
"""

from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, Note
from ...stepping.grid import Grid
from ...stepping.uniform import Trajectory

_NEAR_ZERO = 1e-4


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last solve of a method, and how its iteration went: see `Recovered`."""

    path: Trajectory
    notes: list[Note] = field(default_factory=list)
    converged: bool = True
    iterations: int = 1
    iterates: np.ndarray | None = None
    updates: np.ndarray | None = None
    weighted_updates: np.ndarray | None = None


def gains(data: np.ndarray, grid: Grid) -> np.ndarray:
    """The factor `1 / g_n`, or its least-squares form. It refuses data that comes near zero."""
    sizes = np.linalg.norm(data[1:], axis=1)
    bad = sizes <= _NEAR_ZERO * sizes.max()
    bad[1:] |= (data[2:] * data[1:-1]).sum(axis=1) <= 0
    if bad.any():
        n = int(bad.argmax()) + 1
        raise InputError(
            f"The data comes near zero or crosses it at t = {grid.times[n]:.6g} (value "
            f"{data[n, 0]:.3g}), and the paper's formula divides by it. "
            'Use method = "fit", or end the record before then.'
        )
    rows = grid.rule.as_solved(data)
    return rows / (rows**2).sum(axis=1, keepdims=True)


def require_finite_source(defects: np.ndarray) -> None:
    if not np.isfinite(defects).all():
        raise InputError(
            "The source is not finite at a sensor, and the paper's formula needs its value "
            'there. Use method = "fit", or move the sensor.'
        )


def sequence_norm(values: np.ndarray, grid: Grid, p: float, omega: float = 0.0) -> float:
    """The paper's `(tau sum_n |exp(-omega t_n) v_n|^p)^(1/p)`."""
    sizes = abs(values) * np.exp(-omega * grid.times[1:])
    if (largest := sizes.max()) == 0 or p == np.inf:
        return float(largest)
    return float(largest * (grid.step * np.sum((sizes / largest) ** p)) ** (1 / p))
