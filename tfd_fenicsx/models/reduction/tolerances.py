"""How accurate a reduced model must be: in its whole field, or only in its readings."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .error_estimate import Estimator, ShiftRange

# With n readings of noise s, a fit of about ten degrees of freedom is uncertain by s sqrt(10 / n).
# An error of this share of s / sqrt(n) moves it by a tenth of that.
_UNSEEN = 0.3
# The count of readings is not taken below this: the fastest rates keep about the noise's accuracy.
_FEWEST = 0.1
# Each input's readings are at least this accurate on their own, however small it seems to be: its
# factor may be a poor guess, or a pulse between the samples.
_EACH_INPUT = 1e-2
# Where parameters reshape the problem, the readings' derivatives are as accurate as the fields.
_DERIVATIVES = 1e-3
# The fast rates may have a larger error, and the basis's seeds serve them, so the pole is slower
# than for fields by this factor. On the benchmarks' samples, 1/5 to 1/3 save a third of the solves.
_SLOWER_POLE = 0.25
# Even times at which to look for the size of a factor, besides the samples.
_LOOKS = 512
_GROUPS = 1024  # of samples, for counting them: each holds under 2% of those before it


@dataclass(frozen=True)
class StateTolerance:
    """A relative `tolerance` for every input, in the mean square and at the sensors."""

    tolerance: float

    fields: ClassVar[bool] = True
    # A finished model serves other rates while its error is within this many tolerances.
    spare: ClassVar[float] = 100
    # The estimate is what this many of the last rounds changed.
    rounds: ClassVar[int] = 1
    # The share of the tolerance that the error of one linear solve may take.
    solver_share: ClassVar[float] = 0.03

    def pole(self, span: ShiftRange) -> float:
        return span.pole

    def error(self, estimator: Estimator, span: ShiftRange) -> float:
        return float(estimator.errors(span).max())

    def excess(self, estimator: Estimator, span: ShiftRange) -> np.ndarray:
        """The estimated error over the error allowed, at each shift."""
        return estimator.errors(span) / self.tolerance


@dataclass(frozen=True, eq=False)
class OutputTolerance:
    """An error in the readings that cannot be seen beside their noise. Fields are not wanted.

    Attributes:
        times, present: the samples after t = 0, and which sensors were read at each.
        noise: each sensor's standard deviation, as a share of its largest reading.
        derivatives: whether parameters that reshape the problem need them.
    """

    times: np.ndarray
    present: np.ndarray
    noise: np.ndarray
    derivatives: bool = False

    fields: ClassVar[bool] = False
    spare: ClassVar[float] = 3
    # A round may add a single vector, which by chance changes little.
    rounds: ClassVar[int] = 2
    # A solve's error reaches a reading only times the other side's, which the seeds keep small.
    solver_share: ClassVar[float] = 0.5

    def pole(self, span: ShiftRange) -> float:
        return _SLOWER_POLE * span.pole

    @property
    def tolerance(self) -> float:
        """The least relative error that is asked of any reading."""
        return float(self._allowed(self._groups[1].sum(axis=0)).min())

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The first time of each group of samples, and its readings of each sensor."""
        firsts = np.unique(np.geomspace(1, self.times.size, _GROUPS).round().astype(int)) - 1
        return self.times[firsts], np.add.reduceat(self.present, firsts, dtype=float)

    def _allowed(self, counts: np.ndarray) -> np.ndarray:
        return _UNSEEN * self.noise / np.sqrt(np.maximum(counts, _FEWEST))

    def _errors(self, estimator: Estimator, span: ShiftRange) -> tuple[np.ndarray, np.ndarray]:
        end = self.times[-1]
        few = self.times[:: -(-self.times.size // _LOOKS)]
        return estimator.reading_errors(span, np.r_[few, np.linspace(0, end, _LOOKS + 1)[1:]])

    def error(self, estimator: Estimator, span: ShiftRange) -> float:
        return float(self._errors(estimator, span)[0].max())

    def excess(self, estimator: Estimator, span: ShiftRange) -> np.ndarray:
        """An error at the Laplace variable z shows in about `sum exp(-z t)` of the readings.

        A flow carries a quick error on, to any of them.
        """
        times, readings = self._groups
        times = times * estimator.symmetric
        counts = np.exp(-np.outer(span.rates ** (1 / span.alpha), times)) @ readings
        together, alone = self._errors(estimator, span)
        excess = np.maximum((together / self._allowed(counts)).max(1), alone / _EACH_INPUT)
        return (
            np.maximum(excess, estimator.errors(span) / _DERIVATIVES)
            if self.derivatives
            else excess
        )


type Tolerance = StateTolerance | OutputTolerance
