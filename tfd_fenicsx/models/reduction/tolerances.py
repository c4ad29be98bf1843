"""How accurate a reduced model must be: in its whole field, or only in its readings."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import events
from ...expressions.formula import Tree, linear_terms
from .error_estimate import Estimator, ShiftRange

# With n readings of noise s, a fit of about ten degrees of freedom is uncertain by s sqrt(10 / n).
# An error of this share of s / sqrt(n) moves it by a tenth of that.
_UNSEEN = 0.3
# Each error is taken to show in at least this many readings. That bounds it by about the noise.
_FEWEST = 0.1
# Each input's readings are at least this accurate on their own, however small it seems to be: its
# factor may be a poor guess, or a pulse between the samples.
_EACH_INPUT = 1e-2
# Where parameters reshape the problem, the readings' derivatives are as accurate as the fields.
_DERIVATIVES = 1e-3
# The pole for readings, as a share of that for fields. It can be lower since few readings see the
# fast rates, and the basis's seeds hold much of those. From 1/5 to 1/3 saves a third of the solves.
_SLOWER_POLE = 0.25
# Even times at which a free curve is evaluated, besides the samples.
_CURVE_POINTS = 512
# An error at the Laplace variable z is seen for this many times 1/z after an input has changed.
_MEMORY = 3
# The weight of an input's later changes, beside its start. It is above 1 because a wave has an
# imaginary z, where the error is larger than at the test shifts, and because that error repeats.
_LATER = 5


@dataclass(frozen=True)
class StateTolerance:
    """A relative `tolerance` for every input, in the mean square and at the sensors.

    `OutputTolerance` has the same attributes and methods.
    """

    tolerance: float

    fields: ClassVar[bool] = True  # whether a state expands to an accurate field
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
    _searched: dict[tuple[Tree, ...], np.ndarray] = field(default_factory=dict, init=False)
    # The results of `_sizes_and_changes` in the last round, by factor and span.
    _known: dict[Any, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    fields: ClassVar[bool] = False
    spare: ClassVar[float] = 3
    # Two rounds are compared, since one may add a single vector that by chance changes little.
    rounds: ClassVar[int] = 2
    # A linear solve's error is multiplied by the basis's error for the sensor, so it may be large.
    solver_share: ClassVar[float] = 0.5

    def pole(self, span: ShiftRange) -> float:
        return _SLOWER_POLE * span.pole

    @property
    def tolerance(self) -> float:
        """The least relative error that is asked of any reading."""
        return float((_UNSEEN * self.noise / np.sqrt(self.present.sum(axis=0).clip(1))).min())

    def _sample_times(self, factor: Coefficient) -> np.ndarray:
        """Times after 0 between which a factor is nearly linear."""
        end = float(self.times[-1])
        if factor.steady or factor.curves:  # a curve bends only near the samples
            return np.union1d(self.times, np.linspace(0, end, _CURVE_POINTS + 1)[1:])
        if factor.tree is None:
            return events(factor, end).times
        # Most parameters change only the amounts of its terms, which needs no new search.
        terms = tuple(term for _, term in linear_terms(factor.tree))
        if terms not in self._searched:
            self._searched[terms] = events(factor, end).times
        return self._searched[terms]

    def _sizes_and_changes(
        self, factor: Coefficient, lags: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How large a factor a(t) is on each time scale, and how often the readings see it change.

        With m(t) the mean of a over the last `lag`, these are the largest |m|, of shape (lags,),
        and the sum of `(a - m)^2` over each sensor's readings, of shape (lags, sensors). That
        counts the readings soon after t = 0 or after a switch, and all those during a wave.
        """
        times = self._sample_times(factor)
        values = factor(t=times)
        times = np.r_[0, times]
        values = np.r_[values[0], values]
        integral = np.r_[0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)]
        at_samples = np.interp(self.times, times, values)
        sizes = []
        changes = []
        for lag in lags:
            means = (integral - np.interp(times - lag, times, integral)) / lag
            so_far, earlier = np.interp([self.times, self.times - lag], times, integral)
            sizes.append(abs(means).max())
            weights = np.where(self.times > lag, _LATER, 1)
            changes.append((weights * (at_samples - (so_far - earlier) / lag)) ** 2 @ self.present)
        return np.array(sizes), np.array(changes)

    def _inputs(self, estimator: Estimator, span: ShiftRange) -> tuple[np.ndarray, np.ndarray]:
        """`_sizes_and_changes` at the rates of `span`, with a last axis for the inputs."""
        lags = np.minimum(_MEMORY / (span.rates / span.speed) ** (1 / span.alpha), self.times[-1])
        sizes = np.zeros((lags.size, len(estimator.roles)))
        changes = np.zeros((lags.size, self.noise.size, len(estimator.roles)))
        known: dict[Any, tuple[np.ndarray, np.ndarray]] = {}
        for index, role in enumerate(estimator.roles):
            if role.factor:
                factor = role.factor.at({})
                key = role.factor if factor.tree is None else factor.tree, span
                if key not in known:
                    known[key] = self._known.get(key) or self._sizes_and_changes(factor, lags)
                sizes[:, index], changes[..., index] = known[key]
        self._known.clear()
        self._known.update(known)
        return sizes, changes

    def error(self, estimator: Estimator, span: ShiftRange) -> float:
        """The largest relative error of a reading."""
        sizes = self._inputs(estimator, span)[0]
        return float(np.matvec(estimator.reading_errors(span, sizes)[0], sizes).max())

    def excess(self, estimator: Estimator, span: ShiftRange) -> np.ndarray:
        """The norm of the error over the whole record, over that allowed, at each shift."""
        sizes, changes = self._inputs(estimator, span)
        errors, alone = estimator.reading_errors(span, sizes)
        # A flow carries a quick error on, to any of the readings.
        fewest = _FEWEST if estimator.symmetric else self.present.sum(axis=0)[:, None]
        norms = np.vecdot(errors, np.sqrt(np.maximum(changes, fewest * sizes[:, None] ** 2)))
        excess = np.maximum((norms / (_UNSEEN * self.noise)).max(axis=1), alone / _EACH_INPUT)
        if self.derivatives:
            return np.maximum(excess, estimator.errors(span) / _DERIVATIVES)
        return excess


type Tolerance = StateTolerance | OutputTolerance
