"""The search for the least minimum from guesses that may be far off, and for its rivals."""

from collections.abc import Callable, Collection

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
_TRUSTED_STEPS = 0.3  # the error of the search's time steps may be this share of its misfit

# Says whether readings of the model are near enough to the data.
type Good = Callable[[np.ndarray], bool]


def search(problem: LeastSquares, numbers: np.ndarray, good: Good, report: Report) -> Minimum:
    """Minimise from `numbers`, and from other starts if that ends badly or on a bound."""
    trials = Search(problem, numbers, good, report)
    trials.try_other_starts()
    return trials.best


class Search:
    """A search, which begins with the minimum that the guesses lead to.

    It reports only the best iterates, so that Ctrl-C leaves the best.
    """

    def __init__(
        self, problem: LeastSquares, guesses: np.ndarray, good: Good, report: Report
    ) -> None:
        self._problem = problem
        self._guesses = guesses
        self._good = good
        self._report = report
        self._least = np.inf
        self._minima: list[Minimum] = []
        self._start_at(guesses)

    @property
    def best(self) -> Minimum:
        return min(self._minima, key=lambda minimum: minimum.squares)

    def rivals(self) -> list[np.ndarray]:
        """The numbers of the other minima that may prove as good as the best, the better first."""
        distinct: list[Minimum] = []
        for minimum in sorted(self._minima, key=lambda minimum: minimum.squares):
            close = minimum.squares <= _RIVAL_SQUARES * self.best.squares
            if close and all(self._apart(other, minimum) for other in distinct):
                distinct.append(minimum)
        return [minimum.numbers for minimum in distinct[1 : 1 + _MOST_RIVALS]]

    def check_steps(self, accurate: LeastSquares) -> None:
        """Begin anew on the `accurate` problem, if long steps may have led the search astray."""
        rough = self.best
        readings = None if self._settled() else try_predict(accurate.predict, rough.numbers)
        if readings is not None:
            error = np.linalg.norm(accurate.noise.whiten(readings - rough.readings))
            if error > _TRUSTED_STEPS * np.sqrt(rough.squares):
                self._problem = accurate
                self._least = accurate.squares(rough.numbers, readings)
                self._minima = []
                self._start_at(self._guesses)

    def try_other_starts(self) -> None:
        """Minimise from starts with one guess changed, the best first, until the search settles."""
        if self._settled():
            return
        starts = []
        for index, item in enumerate(self._problem.unknowns):
            squares, trials = self._scan(index, item.scan or self._scaled(index, _FACTORS[[0, -1]]))
            chosen = _dips(squares) if len(trials) > _MOST_STARTS else np.argsort(squares)
            starts += [(squares[at], trials[at]) for at in chosen[:_BEST_OF_SCAN]]
        confirmations = 0
        for at_start, start in sorted(starts, key=lambda pair: pair[0])[:_MOST_STARTS]:
            if self._settled() or confirmations == _CONFIRMATIONS or at_start == np.inf:
                break
            least = self.best.squares
            reached = self._start_at(start)
            if reached < (1 - _SAME) * least:
                confirmations = 0
            elif reached < (1 + _SAME) * least:
                confirmations += 1

    def try_dips(self) -> None:
        """Scan each guess, and start from the dips that a ridge separates from it."""
        # The misfit is a parabola in an unknown that only scales loads, and has a single dip.
        linear = self._problem.exact(self._guesses) if self._problem.exact else {}
        for index, item in enumerate(self._problem.unknowns):
            values = self._scaled(index, _FACTORS)
            if item.scan or item.name in linear or not values.size:
                continue
            squares, trials = self._scan(index, values)
            guess = int(abs(values - self._guesses[index]).argmin())
            for dip in _dips(squares):
                ridge = squares[min(dip, guess) : max(dip, guess) + 1].max()
                if ridge > squares[guess] and 0 < dip < values.size - 1:
                    self._start_at(trials[dip])

    def _start_at(self, numbers: np.ndarray) -> float:
        """Add the minimum that these numbers lead to, and return its squares."""
        self._minima.append(self._problem.solve(numbers, report=self._offer))
        return self._minima[-1].squares

    def _offer(self, numbers: np.ndarray, readings: np.ndarray | None) -> float:
        """Report an iterate if it is the best so far, and return its squares."""
        squares = self._problem.squares(numbers, readings)
        if readings is not None and squares < self._least:
            self._least = squares
            self._report(numbers, readings)
        return squares

    def _scaled(self, index: int, factors: np.ndarray) -> np.ndarray:
        """Multiples of a guess within its bounds; none if it is zero, or a measured value."""
        item = self._problem.unknowns[index]
        if item.measured or not self._guesses[index]:
            return np.empty(0)
        return np.unique(np.clip(self._guesses[index] * factors, *item.bounds))

    def _scan(self, index: int, values: Collection[float]) -> tuple[np.ndarray, np.ndarray]:
        """The squares with these `values` in place of one guess, and a row of numbers for each."""
        trials = np.tile(self._guesses, (len(values), 1))
        trials[:, index] = values
        squares = [
            self._offer(trial, try_predict(self._problem.predict, trial)) for trial in trials
        ]
        return np.array(squares), trials

    def _settled(self) -> bool:
        """Whether the best minimum is good, and no unknown ends on a bound or has ceased to act."""
        best = self.best
        unknowns = self._problem.unknowns
        theta = unknowns.theta(best.numbers)
        effects = np.linalg.norm(self._problem.noise.whiten(best.derivatives.columns), axis=0)
        faint = (LONGEST_STEP * effects) ** 2 < self._problem.variance(best.squares)
        held = (theta == unknowns.low) | (theta == unknowns.high) | (unknowns.logarithmic & faint)
        ordinary_diffusion = np.isin(unknowns.names, "alpha") & (best.numbers == 1)
        return self._good(best.readings) and not (held & ~ordinary_diffusion).any()

    def _apart(self, first: Minimum, second: Minimum) -> bool:
        problem = self._problem
        step = problem.unknowns.theta(second.numbers) - problem.unknowns.theta(first.numbers)
        change = problem.noise.whiten(first.derivatives.columns @ step)
        return bool(change @ change > _APART**2 * problem.variance(first.squares))


def _dips(squares: np.ndarray) -> np.ndarray:
    """The indices of the lowest local minima of a scan."""
    padded = np.r_[np.inf, squares, np.inf]
    lower = (squares <= padded[:-2]) & (squares < padded[2:])
    # A plateau has dips of rounding, and of the model's own error.
    dips = np.flatnonzero(lower & (squares < (1 - _SAME) * np.median(padded)))
    return dips[np.argsort(squares[dips])][:_BEST_OF_SCAN]
