"""What the rounding of K costs, where diffusion is very much quicker than all else.

The rows of K should sum to their reaction and Robin terms, but each is off by about `eps K_ii`.
That acts as a false absorption. The solver corrects the level of the whole body for it, but not
that of a quick region within a slow one, or of a separate piece. For a field x, the error e solves

    (K + shift M) e = eps diag(K) x.

A reduced model has a second error. Its eigenproblem mixes all its vectors, so each rate is off by
`eps` times the largest, even where that belongs to a boundary which does the full model no harm.
"""

import numpy as np

from ..errors import InputError, Note, NumericalError
from .solver import Solver, diagonal
from .system import System

_EPSILON = 1e-16
# Relative errors that draw a warning, at the default tolerance in time, and that are refused.
_NOTED = 1e-5
_REFUSED = 1e-2
_ACCURACY = 1e-3
_QUICK_REGION = (
    "Diffusion across the cells of a region, or of one of the mesh's separate pieces, is so much "
    "quicker than all else that rounding may leave {}. Check the units. Give a well-mixed region "
    "a smaller diffusivity or larger cells, and solve separate pieces alone."
)
_WIDE_RATES = (
    "The reduced model's rates lie so far apart that rounding may leave {}. Put a Dirichlet "
    "boundary in place of a huge Robin coefficient, give a well-mixed region a smaller "
    'diffusivity, or use model = "full".'
)


def check_rounding(system: System, solver: Solver, shift: float) -> None:
    """Warn of the first error, or refuse it, for shifts from this one up. Collective."""
    false_rate = _EPSILON * solver.rates.quickest
    if false_rate < _NOTED * shift:
        return
    # Below this shift the matrix is singular, and the error is sure to show at it.
    error = _error(system, solver, max(shift, false_rate / _REFUSED / 10))
    _report(solver, _QUICK_REGION, error)


def check_rates(system: System, solver: Solver, rates: np.ndarray, shift: float) -> None:
    """Warn of a reduced model's rounding. With no Dirichlet part, its slowest mode is exact."""
    inexact = np.sort(rates)[int(system.no_dirichlet) :]
    if inexact.size:
        _report(solver, _WIDE_RATES, _EPSILON * inexact[-1] / (shift + inexact[0]))


def _report(solver: Solver, message: str, error: float) -> None:
    if not error < _REFUSED:
        raise InputError(message.format(f"an error of over {_REFUSED:.0%}"))
    if error > _NOTED:
        solver.note(Note("rounding", message.format(f"a relative error of {error:.0e}")))


def _error(system: System, solver: Solver, shift: float) -> float:
    """The largest e, for a slope x of size 1 that gives each region its own level."""
    x = system.nodes() @ [1.0, 0.73, 0.41]
    x = x - system.mean(x)
    load = _EPSILON * diagonal(system.stiffness) * (2 + x / _largest(system, x)) / 3
    if system.no_dirichlet:
        constant = shift * system.mass_row_sums + system.stiffness_row_sums
        load -= system.sum(load.sum()) / system.sum(constant.sum()) * constant
    load[system.dirichlet_dofs] = 0
    wanted = solver.frozen_shift
    try:
        solver.freeze(shift)
        error = solver.solve(shift, load, tolerance=_ACCURACY)
    except NumericalError:
        return np.inf
    solver.freeze(wanted)
    return _largest(system, error)


def _largest(system: System, x: np.ndarray) -> float:
    return float(max(system.comm.allgather(abs(x).max(initial=0))))
