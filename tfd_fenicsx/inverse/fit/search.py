"""The search for the least minimum from guesses that may be far off, and for its rivals."""

from collections.abc import Callable, Iterator

import numpy as np

from .finite_differences import try_predict
from .least_squares import LeastSquares, Minimum, Report
from .unknowns import LONGEST_STEP

# A guess may be wrong by a factor of ten. That range is scanned in steps of 1.5, which resolve a
# delay of up to a few periods.
_FACTORS = np.geomspace(0.1, 10, 13)
_BEST_OF_SCAN = 3  # dips of a scan that are worth a start
# A real record's misfit may be above its noise at the best values. So the search also ends once
# this many further starts have led to the same misfit, to within this share; or after this many.
_CONFIRMATIONS = 2
_SAME = 1e-3
_MOST_STARTS = 12
# Another minimum is a rival if it is this many standard deviations away, and has at most this many
# times the least sum of squares. The search's long time steps may make that much difference.
_APART = 10.0
_RIVAL_SQUARES = 4.0
_MOST_RIVALS = 2

# Says whether readings of the model are near enough to the data.
type Good = Callable[[np.ndarray], bool]


def search(problem: LeastSquares, numbers: np.ndarray, good: Good, report: Report) -> Minimum:
    """Minimise from `numbers`, and from other starts if that ends badly or on a bound."""
    trials = Search(problem, numbers, good, report)
    trials.try_other_starts()
    return trials.best


class Search:
    """A search, which begins with the minimum that the guesses lead to.

    It reports only the best iterates, so that Ctrl-C leaves the best. `to_beat` is the sum of
    squares of one that an earlier search has reported.
    """

    def __init__(
        self,
        problem: LeastSquares,
        guesses: np.ndarray,
        good: Good,
        report: Report,
        to_beat: float = np.inf,
    ) -> None:
        self.problem = problem
        self._guesses = guesses
        self._good = good
        self._report = report
        self._least = to_beat
        self._minima = [problem.solve(guesses, report=self._offer)]

    @property
    def best(self) -> Minimum:
        return min(self._minima, key=lambda minimum: minimum.squares)

    def rivals(self) -> list[Minimum]:
        """The other minima that may prove as good as the best, in order of their misfits."""
        distinct: list[Minimum] = []
        for minimum in sorted(self._minima, key=lambda minimum: minimum.squares):
            close = minimum.squares <= _RIVAL_SQUARES * self.best.squares
            if close and all(self._apart(other, minimum) for other in distinct):
                distinct.append(minimum)
        return distinct[1 : 1 + _MOST_RIVALS]

    def _apart(self, first: Minimum, second: Minimum) -> bool:
        problem = self.problem
        step = problem.unknowns.theta(second.numbers) - problem.unknowns.theta(first.numbers)
        change = problem.noise.whiten(first.derivatives.columns @ step)
        return bool(change @ change > _APART**2 * problem.variance(first.squares))

    def _offer(self, numbers: np.ndarray, readings: np.ndarray) -> float:
        squares = self.problem.squares(numbers, readings)
        if squares < self._least:
            self._least = squares
            self._report(numbers, readings)
        return squares

    def settled(self) -> bool:
        """Whether the best minimum is good, and no unknown ends on a bound or has ceased to act."""
        best = self.best
        unknowns = self.problem.unknowns
        theta = unknowns.theta(best.numbers)
        effects = np.linalg.norm(self.problem.noise.whiten(best.derivatives.columns), axis=0)
        faint = (LONGEST_STEP * effects) ** 2 < self.problem.variance(best.squares)
        held = (theta == unknowns.low) | (theta == unknowns.high) | (unknowns.logarithmic & faint)
        ordinary = [
            (name, number) == ("alpha", 1) for name, number in unknowns.named(best.numbers).items()
        ]
        return self._good(best.readings) and not (held & ~np.array(ordinary, dtype=bool)).any()

    def _tried(self, index: int, value: float) -> tuple[float, np.ndarray]:
        """The squares at the guesses with one of them changed, and those numbers."""
        numbers = self._guesses.copy()
        numbers[index] = value
        readings = try_predict(self.problem.predict, numbers)
        return np.inf if readings is None else self._offer(numbers, readings), numbers

    def _scaled(self, index: int, factors: np.ndarray) -> np.ndarray:
        """Multiples of a guess within its bounds; none if it is zero, or a measured value."""
        item = self.problem.unknowns[index]
        if item.measured or not self._guesses[index]:
            return np.empty(0)
        return np.unique(np.clip(self._guesses[index] * factors, *item.bounds))

    def _other_starts(self) -> Iterator[tuple[float, np.ndarray]]:
        """Starts with one guess changed, each with its squares."""
        for index, item in enumerate(self.problem.unknowns):
            values = item.scan or self._scaled(index, _FACTORS[[0, -1]])
            trials = [self._tried(index, value) for value in values]
            squares = np.array([trial[0] for trial in trials])
            chosen = _dips(squares) if len(trials) > _MOST_STARTS else np.argsort(squares)
            yield from (trials[at] for at in chosen[:_BEST_OF_SCAN])

    def try_other_starts(self) -> None:
        """Minimise from other starts, the best first, until the search is `settled`."""
        if self.settled():
            return
        confirmations = 0
        for squares, start in sorted(self._other_starts(), key=lambda pair: pair[0])[:_MOST_STARTS]:
            if self.settled() or confirmations == _CONFIRMATIONS or squares == np.inf:
                break
            least = self.best.squares
            self._minima.append(self.problem.solve(start, report=self._offer))
            if self._minima[-1].squares < (1 - _SAME) * least:
                confirmations = 0
            elif self._minima[-1].squares < (1 + _SAME) * least:
                confirmations += 1

    def try_dips(self) -> None:
        """Scan each guess, and start from the dips that a ridge separates from it."""
        # The misfit is a parabola in an unknown that only scales loads, and has a single dip.
        linear = self.problem.exact(self._guesses) if self.problem.exact else {}
        for index, item in enumerate(self.problem.unknowns):
            values = self._scaled(index, _FACTORS)
            if item.scan or item.name in linear or not values.size:
                continue
            trials = [self._tried(index, value) for value in values]
            squares = np.array([trial[0] for trial in trials])
            guess = int(abs(values - self._guesses[index]).argmin())
            for dip in _dips(squares):
                ridge = squares[min(dip, guess) : max(dip, guess) + 1].max()
                if ridge > squares[guess] and 0 < dip < values.size - 1:
                    self._minima.append(self.problem.solve(trials[dip][1], report=self._offer))


def _dips(squares: np.ndarray) -> np.ndarray:
    """The indices of the lowest local minima of a scan."""
    padded = np.r_[np.inf, squares, np.inf]
    lower = (squares <= padded[:-2]) & (squares < padded[2:])
    # A plateau has dips of rounding, and of the model's own error.
    dips = np.flatnonzero(lower & (squares < (1 - _SAME) * np.median(padded)))
    return dips[np.argsort(squares[dips])][:_BEST_OF_SCAN]
