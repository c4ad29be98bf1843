"""The methods of Cen, Shin and Zhou: their fixed-point iteration, and its limit by marching.

Both use the paper's update of the potential:

    rho_n <- cut-off of (f(x0) + Laplace_h u_n(x0) - D g_n) / g_n

The scheme itself gives `Laplace_h u_n = D u_n + rho_n u_n - P_h f`, on either model and for any
diffusivity and boundary conditions. So the update adds `residual_n / g_n` to `rho_n`, where

    residual_n = (f - P_h f)(x0) + D (u - g)_n + rho_n (u - g)_n.

Several sensors enter by least squares. A mean or a total of u obeys the same equation, with no
defect; a capacity c turns f into f / c; and a sensor's gain cancels once its offset is taken off g.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, Interrupted, NumericalError
from ..problem.derivative import Orders
from ..stepping.compiled.recurrence import time_derivative
from ..stepping.grid import Grid
from ..stepping.history import History
from ..stepping.uniform import Step, Trajectory
from .settings import Settings

# The update divides by the data, which must stay above this share of its largest value.
_NEAR_ZERO = 1e-4
# The update is a difference of terms of size w_0, so rounding limits it to this share of w_0.
_ROUNDING = 1e-13
# An update is negligible below this share of 1/T^alpha, the natural size of a potential.
_NEGLIGIBLE = 1e-10
# An iterative solve is less exact than a division by about this factor.
_ITERATIVE_SLACK = 20

# The last forward solve of a method, and the fields of `Recovered` on how its iteration went.
type Outcome = tuple[Trajectory, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Task:
    """What both methods work on.

    Attributes:
        sweep: solves the forward problem, for a potential at each step or a function that picks it.
        data: the readings at the grid's times, of shape (steps + 1, sensors).
        gain: from `gains`, of shape (steps, sensors).
    """

    sweep: Callable[..., Trajectory]
    grid: Grid
    data: np.ndarray
    gain: np.ndarray
    settings: Settings
    other_orders: Orders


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
    rows = grid.as_solved(data)
    return rows / (rows**2).sum(axis=1, keepdims=True)


def _require_finite_source(defects: np.ndarray) -> None:
    if not np.isfinite(defects).all():
        raise InputError(
            "The source is not finite at a sensor, and the paper's formula needs its value "
            'there. Use method = "fit", or move the sensor.'
        )


def sequence_norm(values: np.ndarray, grid: Grid, p: float, omega: float = 0.0) -> float:
    """The paper's `(tau sum_n |exp(-omega t_n) v_n|^p)^(1/p)`."""
    sizes = abs(values) * np.exp(-omega * grid.times[1:])
    largest = sizes.max()
    if largest == 0 or p == np.inf:
        return float(largest)
    return float(largest * (grid.step * np.sum((sizes / largest) ** p)) ** (1 / p))


def fixed_point(task: Task, guess: np.ndarray) -> Outcome:
    """The paper's iteration: solve with the whole potential, update all of it, and repeat.

    It starts from a `guess` at each step, and ends when the l^p norm of the update is `tolerance`
    times that of `|rho| + 1/T^alpha`.
    """
    grid = task.grid
    settings = task.settings
    bounds = settings.lowest, settings.highest
    p = settings.norm
    iterates = [np.clip(guess, *bounds)]
    path = task.sweep(iterates[0], label="Iteration 1").whole()
    converged = False
    while not converged and len(iterates) <= settings.max_iterations:
        _require_finite_source(path.defects)
        rho = path.potential
        gap = path.readings - task.data
        residual = path.defects + time_derivative(grid, task.other_orders, gap, rho)
        updated = np.clip(rho + (task.gain * residual).sum(axis=1), *bounds)
        try:
            path = task.sweep(updated, label=f"Iteration {len(iterates) + 1}").whole()
        except Interrupted:
            path = replace(path, complete=False)
            break
        iterates.append(updated)
        size = sequence_norm(abs(updated) + grid.end**-grid.alpha, grid, p)
        converged = sequence_norm(updated - rho, grid, p) <= settings.tolerance * size
    updates = np.diff(iterates, axis=0)
    omega = 50 / grid.end if settings.omega is None else settings.omega
    return path, {
        "converged": converged,
        "iterations": len(updates),
        "iterates": np.array(iterates),
        "updates": np.array([sequence_norm(update, grid, p) for update in updates]),
        "weighted_updates": np.array([sequence_norm(update, grid, p, omega) for update in updates]),
    }


def marching(task: Task, start: np.ndarray) -> Outcome:
    """The limit of the paper's iteration in one pass. `start` has the model's readings at t = 0.

    Each step finds the rho at which its update is zero, or points out of the bounds. With
    `e = u - g` at the sensors, and `e_n` as the step solves for it, the update is

        gain_n . (defect_n + past_n - (1 + share) w_0 e_0 + (w_0 + rho) e_n(rho)),

    where `past_n` is the history sum of `e`. Only the last term depends on rho.
    """
    grid = task.grid
    first_gap = start - task.data[0]
    history = History(
        grid.alpha, grid.step, grid.steps, scheme=grid.scheme, other_orders=task.other_orders
    )
    past = np.zeros_like(start)
    secant = Secant(task.settings.lowest, task.settings.highest)

    def choose(step: Step) -> tuple[float, np.ndarray]:
        gain = task.gain[step.n - 1]
        origin = (1 + step.correction) * first_gap
        known = float(gain @ (step.forcing.defect + past - step.leading * origin))
        if not np.isfinite(known):
            _require_finite_source(step.forcing.defect)

        def gap(rho: float) -> np.ndarray:
            return step.read(rho, step.guess) - task.data[step.n] + step.correction * first_gap

        def update(rho: float) -> float:
            step.guess = step.solve(rho)  # the best start for the next trial
            return known + (step.leading + rho) * float(gain @ gap(rho))

        tolerance = _ROUNDING * step.leading + _NEGLIGIBLE * grid.end**-grid.alpha
        rho = secant.solve(update, tolerance * (_ITERATIVE_SLACK if step.model.iterative else 1))
        if rho is None:
            raise NumericalError(
                "no potential within the bounds matches the data. Check the model and the data's "
                "units, or set finite bounds."
            )
        past[:] = history.push(gap(rho) - origin)
        return rho, step.guess

    return task.sweep(choose, label="Marching"), {}


# Bisection alone would narrow a bracket by 1e-30 in this many trials.
_MOST_TRIALS = 100
# Two values must differ by this many tolerances for their slope to be more than rounding.
_DISTINCT = 100
# Where the function seems to rise, the root is further on: lengthen the move by this factor.
_STRIDE = 4


class Secant:
    """The root of a falling function, by the secant method within a bracket and `[low, high]`.

    It serves a sequence of similar functions: each search starts from the last root and the last
    slope, so that two or three evaluations are usually enough.

    >>> round(Secant(0, np.inf).solve(lambda x: 2 - x * x, 1e-12), 9)
    1.414213562
    """

    def __init__(self, low: float, high: float) -> None:
        self._low = low
        self._high = high
        self._root = float(np.clip(0, low, high))
        self._slope = -1.0

    def solve(self, function: Callable[[float], float], tolerance: float) -> float | None:
        """The root; or the bound that it lies beyond; or None if the search fails.

        The point that it returns is the last at which it called `function`.
        """
        # The root lies between these.
        below = -np.inf
        above = np.inf
        x = self._root
        last = None
        for _ in range(_MOST_TRIALS):
            value = function(x)
            if value > 0:
                below = x
            else:
                above = x
            small = tolerance + _ROUNDING * abs(x)
            beyond_bounds = below >= self._high or above <= self._low
            if min(abs(value), above - below) <= small or beyond_bounds:
                self._root = x
                return x
            proposal = x + self._move(x, value, last, small)
            if not below < proposal < above:
                if np.isinf(above - below):
                    return None
                proposal = (below + above) / 2
            last = (x, value)
            x = min(max(proposal, self._low), self._high)
        return None

    def _move(
        self, x: float, value: float, last: tuple[float, float] | None, small: float
    ) -> float:
        if last is not None and abs(value - last[1]) > _DISTINCT * small:
            slope = (value - last[1]) / (x - last[0])
            if slope >= 0:
                return _STRIDE * (x - last[0])
            self._slope = slope
        return -value / self._slope


_MOST_KNOTS = 200  # the smoother's work grows with their cube


def smooth(
    times: np.ndarray, values: np.ndarray, start: float, noise: float, grid: Grid
) -> np.ndarray:
    """A penalised cubic spline in `t^alpha` through `start`, at the grid's times.

    It smooths noisy `values` before marching differentiates them. The penalty is on third
    differences, and its weight maximises the marginal likelihood for the given `noise` level.
    """
    # SciPy is slow to import, and clean data does not need it.
    from scipy.interpolate import BSpline
    from scipy.linalg import eigh

    places, grid_places = (
        (t / max(times[-1], grid.end)) ** grid.alpha for t in (times, grid.times)
    )
    inner = np.linspace(0, 1, min(_MOST_KNOTS, times.size // 2))
    spacing = inner[1] * np.arange(1, 4)
    knots = np.r_[-spacing[::-1], inner, 1 + spacing]
    design = BSpline.design_matrix(places, knots, 3)
    origin = BSpline.design_matrix([0.0], knots, 3).toarray()
    # The initial value is known exactly, so it outweighs any sample.
    normal = (design.T @ design).toarray() + 1e4 * origin.T @ origin
    differences = np.diff(np.eye(len(normal)), 3, axis=0)
    # In these modes the normal matrix and the penalty are diagonal, and sum to the identity.
    data_shares, modes = eigh(normal, normal + differences.T @ differences)
    data_shares = np.clip(data_shares, 0, 1)
    data_shares[len(differences) :] = 1  # parabolas: a huge weight must not penalise their rounding
    moments = modes.T @ (design.T @ (values - start)) / noise
    weights = np.logspace(-8, 10, 145)[:, None]
    pivots = data_shares + weights * (1 - data_shares)
    evidence = (moments**2 / pivots - np.log(pivots)).sum(axis=1)
    evidence += len(differences) * np.log(weights[:, 0])
    spline = BSpline(knots, noise * modes @ (moments / pivots[evidence.argmax()]), 3)
    return start + spline(grid_places) - spline(0.0) * (grid_places == 0)


def paper_rule(noise: float, alpha: float, p: float = 2) -> tuple[float, float]:
    """The orders `(h, tau)` that balance `h^2`, `tau^(1/p)` and `noise / tau^alpha`.

    They are `noise^(1/(2 p alpha + 2))` and `noise^(p/(p alpha + 1))`, for an l^p error of order
    `noise^(1/(p alpha + 1))`. The theory gives no constants: read `noise` as a fraction of the
    signal, `h` of the domain's size and `tau` of the duration.

    >>> paper_rule(2**-8, alpha=0.5)
    (0.25, 0.00390625)
    """
    if not (0 < noise < 1 and 0 < alpha <= 1 and 1 < p < float("inf")):
        raise InputError(
            f"The rule needs 0 < noise < 1, 0 < alpha <= 1 and 1 < p < inf, not {noise}, {alpha} "
            f"and {p}."
        )
    return noise ** (1 / (2 * p * alpha + 2)), noise ** (p / (p * alpha + 1))
