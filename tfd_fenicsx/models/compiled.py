"""The uniform steps of a reduced model, in compiled code."""

from collections.abc import Callable, Collection

import numpy as np

from ..runtime.watch import tick
from ..stepping.compiled.recurrence import Recurrence, lagged_readings
from ..stepping.grid import Grid
from ..stepping.history import HistoryKind, history_kind
from ..stepping.interface import Dynamics
from ..stepping.uniform import StepSolver, Trajectory, march, require_finite
from .common import factor_table
from .reduced_order import ReducedModel

# Steps that are taken together: few enough for the processor's cache, and for Ctrl-C to be heard.
_PART = 4096

# `Recurrence.advance` for a slice of the steps, with further terms. From the linear loads, rho and
# an array for the time derivatives, it gives the states and those terms' part of the readings.
type NonlinearTerms = Callable[
    [Recurrence, slice, np.ndarray, np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]
]


def corrected(grid: Grid, factors: np.ndarray) -> np.ndarray:
    """The factors of steps 1 to N, with the starting correction in the first.

    `factors` has a row for each of the grid's times from the scheme's `first_load` on.
    """
    return factors if grid.rule.first_load else grid.rule.as_solved(factors)


def march_compiled(
    model: ReducedModel,
    grid: Grid,
    rho: np.ndarray,
    factors: np.ndarray,
    *,
    direct: bool = False,
    keep: Collection[int] = (),
    label: str | None = None,
    nonlinear: NonlinearTerms | None = None,
) -> Trajectory:
    """The result of `uniform.march`, from the factors at the times that `corrected` names."""
    recurrence = model.recurrence(grid, direct)
    loads = model.weighted(corrected(grid, factors), rho)
    wanted = np.sort(np.fromiter(keep, int))
    read_directly = model.weighted(factors[-grid.steps :], rho) @ model.direct
    readings = np.vstack([model.initial_readings, read_directly])
    states = {0: model.initial} if 0 in keep else {}
    done = 0
    last = model.initial
    with np.errstate(all="ignore"):
        while done < grid.steps and not tick(model.comm, label, done, grid.steps):
            part = slice(done, done + _PART)
            rows = loads[part] @ model.loads
            derivatives = np.empty_like(rows) if model.needs_time_derivative else None
            if nonlinear is None:
                rows = recurrence.advance(rows, rho[part], derivatives=derivatives)
            else:
                rows, more = nonlinear(recurrence, part, rows, rho[part], derivatives)
                readings[1:][part] += more
            readings[1:][part] += rows @ model.outputs.T
            if derivatives is not None:
                readings[1:][part] += derivatives @ model.derivative_outputs.T
            here = wanted[(wanted > done) & (wanted <= done + len(rows))]
            states |= dict(zip(here.tolist(), rows[here - done - 1], strict=True))
            done += len(rows)
            last = rows[-1].copy()
    require_finite(grid.times, readings[: done + 1])
    require_finite(grid.times[done:], last[None])
    states |= {done: last} if keep else {}
    defects = loads[:done] @ model.defects
    readings = lagged_readings(grid, model.lags, readings[: done + 1])
    return Trajectory(readings, rho[:done], defects, states, done == grid.steps)


def march_any(
    model: Dynamics,
    grid: Grid,
    potential: np.ndarray | StepSolver,
    *,
    history: HistoryKind = "auto",
    keep: Collection[int] = (),
    label: str | None = None,
    always_lagged: bool = False,
) -> Trajectory:
    """`stepping.uniform.march`, in compiled code where the model and the potential allow that."""
    if not isinstance(model, ReducedModel) or model.iterative or callable(potential):
        return march(
            model,
            grid,
            potential,
            history=history,
            keep=keep,
            label=label,
            always_lagged=always_lagged,
        )
    factors = factor_table(model.factors, grid.times[grid.rule.first_load :])
    direct = history_kind(history, grid.steps) == "direct"
    return march_compiled(model, grid, potential, factors, direct=direct, keep=keep, label=label)
