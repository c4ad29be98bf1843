# mypy: ignore-errors
"""The search for a minimum from guesses that may be far off."""

from collections.abc import Callable, Iterator

import numpy as np

from .finite_differences import try_predict
from .least_squares import LeastSquares, Minimum, Report

# A guess may be wrong by this factor, which can leave the readings with no slope to follow.
_WRONG_BY = 10.0
_BEST_OF_SCAN = 3  # local minima of a scan that are worth a start
# A real record's misfit may be above its noise at the best values. So the search also ends once
# this many further starts have led to the same misfit, to within this share; or after this many.
_CONFIRMATIONS = 2
_SAME = 1e-3
_MOST_STARTS = 12


class _Search:
    """Reports an iterate only if it is the best so far, so that Ctrl-C leaves the best."""

    def __init__(self, problem: LeastSquares, report: Report) -> None:
        self._problem = problem
        self._report = report
        self._least = np.inf

    def _offer(self, numbers: np.ndarray, readings: np.ndarray) -> float:
        if (squares := self._problem.squares(numbers, readings)) < self._least:
            self._least = squares
            self._report(numbers, readings)
        return squares

    def minimum(self, numbers: np.ndarray) -> Minimum:
        return self._problem.solve(numbers, report=self._offer)

    def _tried(self, numbers: np.ndarray, index: int, value: float) -> tuple[float, np.ndarray]:
        guess = numbers.copy()
        guess[index] = value
        readings = try_predict(self._problem.predict, guess)
        return np.inf if readings is None else self._offer(guess, readings), guess

    def other_starts(self, numbers: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Starts with one guessed unknown changed, each with its squares."""
        for index, item in enumerate(self._problem.unknowns):
            if item.scan:
                tried = [self._tried(numbers, index, value) for value in item.scan]
                squares = np.array([np.inf, *(pair[0] for pair in tried), np.inf])
                dips = np.flatnonzero(
                    (squares[1:-1] <= squares[:-2]) & (squares[1:-1] < squares[2:])
                )
                chosen = (
                    dips[np.argsort(squares[1:-1][dips])]
                    if len(tried) > _MOST_STARTS
                    else np.argsort(squares[1:-1])
                )
                yield from (tried[at] for at in chosen[:_BEST_OF_SCAN])
            elif not item.measured and numbers[index]:
                for value in np.clip(numbers[index] * _WRONG_BY ** np.array([1, -1]), *item.bounds):
                    yield self._tried(numbers, index, value)


def search(
    problem: LeastSquares, numbers: np.ndarray, good: Callable[[np.ndarray], bool], report: Report
) -> Minimum:
    """Minimise, and again from other starts, the best first, until the readings are `good`."""
    trials = _Search(problem, report)
    best = trials.minimum(numbers)
    confirmations = 0
    if good(best.readings):
        return best
    for squares, start in sorted(trials.other_starts(numbers), key=lambda pair: pair[0])[
        :_MOST_STARTS
    ]:
        if good(best.readings) or confirmations == _CONFIRMATIONS or not np.isfinite(squares):
            break
        found = trials.minimum(start)
        if found.squares < (1 - _SAME) * best.squares:
            best = found
            confirmations = 0
        elif found.squares < (1 + _SAME) * best.squares:
            confirmations += 1
    return best
