"""The paper's iteration: solve with the whole potential, update all of it, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import Interrupted, Note
from ...problem.derivative import Orders
from ...stepping.compiled.recurrence import time_derivative
from ...stepping.grid import Grid
from ...stepping.uniform import Trajectory
from ..settings import Settings
from .update import Outcome, require_finite_source, sequence_norm


def fixed_point(
    sweep: Callable[..., Trajectory],
    grid: Grid,
    data: np.ndarray,
    gain: np.ndarray,
    guess: np.ndarray,
    settings: Settings,
    other_orders: Orders = (),
) -> Outcome:
    """Iterate until the update, in l^p, is `tolerance` times the potential or 1/T^alpha."""
    p = settings.norm
    omega = 50 / grid.end if settings.omega is None else settings.omega
    iterates = [np.clip(guess, settings.lowest, settings.highest)]
    path = sweep(iterates[0], label="Iteration 1").whole()
    updates: list[float] = []
    weighted: list[float] = []
    converged = False
    while not converged and len(updates) < settings.max_iterations:
        require_finite_source(path.defects)
        rho = path.potential
        gap = path.readings - data
        residual = path.defects + time_derivative(grid, other_orders, gap, rho)
        new = np.clip(rho + (gain * residual).sum(axis=1), settings.lowest, settings.highest)
        try:
            path = sweep(new, label=f"Iteration {len(iterates) + 1}").whole()
        except Interrupted:
            path = replace(path, complete=False)
            break
        iterates.append(new)
        updates.append(sequence_norm(new - rho, grid, p))
        weighted.append(sequence_norm(new - rho, grid, p, omega))
        size = sequence_norm(abs(new) + grid.end**-grid.alpha, grid, p)
        converged = updates[-1] <= settings.tolerance * size
    notes = []
    if not converged and path.complete:
        notes.append(
            Note(
                "not-converged",
                f"The iteration did not converge: its update was still {updates[-1]:.2e} after "
                f'{len(updates)} iterations. Raise max_iterations, or use method = "marching".',
            )
        )
    history = np.array(iterates), np.array(updates), np.array(weighted)
    return Outcome(path, notes, converged, len(updates), *history)
