"""The search for a minimum from guesses that may be far off."""

from collections.abc import Callable, Iterator

import numpy as np

from .finite_differences import try_predict
from .least_squares import LeastSquares, Minimum

# A guess may be wrong by this factor, which can leave the readings with no slope to follow.
_WRONG_BY = 10.0


def _guesses(problem: LeastSquares, numbers: np.ndarray) -> Iterator[np.ndarray]:
    """The numbers, with one guessed unknown at a time far larger or far smaller."""
    for index, item in enumerate(problem.unknowns):
        if not item.measured and item.name != "alpha" and numbers[index]:
            for factor in (_WRONG_BY, 1 / _WRONG_BY):
                guess = numbers.copy()
                guess[index] = np.clip(numbers[index] * factor, *item.bounds)
                yield guess


def search(
    problem: LeastSquares, numbers: np.ndarray, good: Callable[[np.ndarray], bool]
) -> Minimum:
    """Minimise, and again from other guesses, the best first, until the readings are `good`."""
    best = problem.solve(numbers)
    if good(best.readings):
        return best
    guesses = list(_guesses(problem, numbers))
    squares = np.array([problem.squares(x, try_predict(problem.predict, x)) for x in guesses])
    for index in np.argsort(squares, kind="stable"):
        if np.isfinite(squares[index]) and not good(best.readings):
            best = min(best, problem.solve(guesses[index]), key=lambda found: found.squares)
    return best
