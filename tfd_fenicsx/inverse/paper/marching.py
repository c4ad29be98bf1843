"""The limit of the paper's iteration in one pass: a scalar equation for rho at each step."""

from collections.abc import Callable

import numpy as np

from ...errors import NumericalError
from ...problem.derivative import Orders
from ...stepping.grid import Grid
from ...stepping.history import History
from ...stepping.uniform import Step, Trajectory
from ..settings import Settings
from .secant import Secant
from .update import Outcome, require_finite_source

# The update is a difference of terms of size w_0, so rounding limits it to this share of w_0 ...
_ROUNDING = 1e-13
# ... and nobody needs it below this share of 1/T^alpha, the natural size of a potential.
_NEGLIGIBLE = 1e-10
# An iterative solve is less exact than a division by about this factor.
_ITERATIVE_SLACK = 20


class _Chooser:
    """Finds the rho at which the update of a step is zero, or points out of the bounds.

    With `e = u - g` at the sensors, and `e_n` as the step solves for it, the update is

        gain_n . (defect_n + past_n - (1 + share) w_0 e_0 + (w_0 + rho) e_n(rho)),

    where `past_n` is the history sum of `e`. Only the last term depends on rho.
    """

    def __init__(
        self,
        grid: Grid,
        data: np.ndarray,
        gain: np.ndarray,
        start: np.ndarray,
        settings: Settings,
        other_orders: Orders,
    ) -> None:
        self._grid = grid
        self._data = data
        self._gain = gain
        self._first_gap = start - data[0]
        self._memory = History(
            grid.alpha, grid.step, grid.steps, scheme=grid.scheme, other_orders=other_orders
        )
        self._past = np.zeros_like(start)
        self._secant = Secant(settings.lowest, settings.highest)

    def __call__(self, step: Step) -> tuple[float, np.ndarray]:
        gain = self._gain[step.n - 1]
        origin = (1 + step.correction) * self._first_gap
        known = float(gain @ (step.forcing.defect + self._past - step.leading * origin))
        if not np.isfinite(known):
            require_finite_source(step.forcing.defect)

        def update(rho: float) -> float:
            step.guess = step.solve(rho)  # the best start for the next trial
            return known + (step.leading + rho) * float(gain @ self._gap(step, rho, step.guess))

        if (rho := self._secant.solve(update, self._tolerance(step))) is None:
            raise NumericalError(
                "no potential within the bounds matches the data. Check the model and the data's "
                "units, or set finite bounds."
            )
        solution = step.guess
        self._past = self._memory.push(self._gap(step, rho, solution) - origin)
        return rho, solution

    def _gap(self, step: Step, rho: float, solution: np.ndarray) -> np.ndarray:
        return step.read(rho, solution) - self._data[step.n] + step.correction * self._first_gap

    def _tolerance(self, step: Step) -> float:
        tolerance = _ROUNDING * step.leading + _NEGLIGIBLE * self._grid.end**-self._grid.alpha
        return tolerance * (_ITERATIVE_SLACK if step.model.iterative else 1)


def marching(
    sweep: Callable[..., Trajectory],
    grid: Grid,
    data: np.ndarray,
    gain: np.ndarray,
    start: np.ndarray,
    settings: Settings,
    other_orders: Orders = (),
) -> Outcome:
    """Recover rho step by step, by the secant method. `start` is the reading at t = 0."""
    chooser = _Chooser(grid, data, gain, start, settings, other_orders)
    return Outcome(sweep(chooser, label="Marching"))
