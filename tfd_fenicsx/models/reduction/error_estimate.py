"""The rates that a reduced model must resolve, its estimated error, and the error allowed.

With a constant potential, the Laplace transform of a solution is a sum of terms

    x(sigma) = (K + sigma M)^-1 b,    sigma = z^alpha + rho,

one for each input b. So a basis is good enough if it holds x(sigma) for the sigma that matter.
`StateTolerance` asks that of the whole field, and `OutputTolerance` only of the readings.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from ...errors import NumericalError
from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import events
from ...expressions.formula import Tree, Values, linear_terms
from ...problem.derivative import Derivative, Orders, symbol

# The error varies slowly with log(sigma), so this many shifts cover ten decades.
_SHIFTS = 16
# One pole serves shifts up to this ratio. Beyond it the basis converges so slowly that the change
# in one round says little of the error.
_ONE_POLE = 1e5
_BAND = 1e3  # a wider range is cut into bands of this ratio, each with its own pole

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


class NotReducible(NumericalError):
    """There is no small model of this run. `reason` can follow "because"."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The reduced model does not converge, because {reason}.")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,), vars(self)


@dataclass(frozen=True)
class ShiftRange:
    """The rates from `slow = 1/T^alpha` to `fast = (2/tau)^alpha`, and the potential's range.

    T is the length of the run, and tau the shortest time that must be resolved.

    Attributes:
        lowest, highest: the bounds of the potential.
        others: the derivatives that are added to that of order alpha.
        speed: the factor by which `quickened` has multiplied the rates of the run.
    """

    slow: float
    fast: float
    alpha: float
    lowest: float = 0.0
    highest: float = 0.0
    others: Orders = ()
    speed: float = 1.0

    @classmethod
    def of(
        cls, alpha: float, end: float, step: float, lowest: float, highest: float
    ) -> "ShiftRange":
        """The range for times from `step` to `end`, and a potential from `lowest` to `highest`."""
        lowest = max(lowest, 0.0)
        return cls(end**-alpha, (2 / step) ** alpha, alpha, lowest, max(highest, lowest))

    @property
    def end(self) -> float:
        return self.slow ** (-1 / self.alpha)

    def with_orders(self, others: Orders) -> "ShiftRange":
        """The range for the same times, with these derivatives added to that of order alpha."""
        return replace(self, others=others)

    def scaled(self, below: float, above: float) -> "ShiftRange":
        """The range with its slow end multiplied by `below`, and its fast end by `above`."""
        middle = np.sqrt(below * above)
        others = tuple(
            Derivative(
                order, b * middle ** (1 - order / self.alpha), lag * middle ** (-1 / self.alpha)
            )
            for order, b, lag in self.others
        )
        slow = below * self.slow
        lowest = below * self.lowest
        return ShiftRange(slow, above * self.fast, self.alpha, lowest, above * self.highest, others)

    def quickened(self, speed: float) -> "ShiftRange":
        """The range of the same run, for a model whose rates are `speed` times as high."""
        return replace(self.scaled(speed, speed), speed=speed)

    def symbol(self, rate: Any) -> Any:
        """The Laplace symbol of the whole derivative, where `z^alpha` is `rate`."""
        return rate + symbol(self.others, rate ** (1 / self.alpha)) if self.others else rate

    @property
    def pole(self) -> float:
        """The geometric middle, doubled because the fast end converges more slowly."""
        slow = self.symbol(self.slow) + self.lowest
        fast = self.symbol(self.fast) + self.highest
        return float(2 * np.sqrt(slow * fast))

    @property
    def rates(self) -> np.ndarray:
        """The values of `|z|^alpha` at which the error is estimated."""
        return np.geomspace(self.slow, self.fast + self.highest - self.lowest, _SHIFTS)

    @property
    def shifts(self) -> np.ndarray:
        """The test shifts, on the ray `arg z = pi/4`, as the transform of a history needs."""
        return self.lowest + self.symbol(self.rates * np.exp(0.25j * np.pi * self.alpha))

    @property
    def bromwich_shifts(self) -> np.ndarray:
        """The test shifts for a flow, whose fronts travel: those of `z = 1/T + i omega`."""
        z = self.slow ** (1 / self.alpha) + 1j * self.rates ** (1 / self.alpha)
        return self.lowest + self.symbol(z**self.alpha)

    def bands(self) -> list[np.ndarray]:
        """The indices of the shifts, in groups that one pole can serve, from fast to slow."""
        width = np.log(abs(self.shifts[-1] / self.shifts[0]))
        count = 1 if width <= np.log(_ONE_POLE) else int(np.ceil(width / np.log(_BAND)))
        return np.array_split(np.arange(_SHIFTS), min(count, _SHIFTS // 2))[::-1]


class Role(NamedTuple):
    """How an input b enters, and its factor.

    A "load" enters as it is. A "start" is `M u_0` and enters times sigma. A "dirichlet" is M times
    a lift made at the pole, and enters times `sigma - pole`. A sensor's row or lift has no factor,
    and enters the transposed equation.
    """

    kind: Literal["load", "start", "dirichlet"]
    factor: Coefficient | None = None


@dataclass(frozen=True, eq=False)
class Estimator:
    """Estimates a basis's error by comparing it with its first `previous` vectors.

    Convergence is geometric. So the difference between the two is about the error of the smaller
    basis, and in practice bounds that of the whole one. The basis is orthonormal in M.

    Attributes:
        stiffness: K, of shape (vectors, vectors).
        loads, roles: a column and a role for each input.
        sensors: a row for each sensor, divided by the size of its reading of a unit field.
        measure: the integral of the capacity, which is the squared norm of a unit field.
        pole: the shift at which the lifts of the Dirichlet data were computed.
    """

    stiffness: np.ndarray
    loads: np.ndarray
    sensors: np.ndarray
    roles: tuple[Role, ...]
    measure: float
    pole: float
    previous: int
    symmetric: bool

    def _shifts(self, span: ShiftRange) -> np.ndarray:
        return span.shifts if self.symmetric else span.bromwich_shifts

    def at(self, values: Values) -> "Estimator":
        """The estimator for inputs whose factors have these parameters and curves."""
        roles = (Role(kind, factor and factor.at(values)) for kind, factor in self.roles)
        return replace(self, roles=tuple(roles))

    def _responses(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x(sigma) and the last round's change in it, of shape (shifts, vectors, inputs)."""

        def response(size: int) -> np.ndarray:
            matrices = self.stiffness[:size, :size] + shifts[:, None, None] * np.eye(size)
            loads = self.loads[None, :size]
            solutions = np.linalg.solve(matrices, loads)
            dual = [role.factor is None for role in self.roles]
            if not self.symmetric and any(dual):
                solutions[..., dual] = np.linalg.solve(matrices.mT, loads[..., dual])
            return solutions

        whole = response(len(self.stiffness))
        change = whole.copy()
        change[:, : self.previous] -= response(self.previous)
        return whole, change

    def _weights(self, shifts: np.ndarray) -> np.ndarray:
        """The size of what multiplies each input at each shift: see `Role`."""
        sizes = {"load": np.ones(shifts.size), "start": abs(shifts)}
        sizes["dirichlet"] = np.maximum(abs(shifts), self.pole)
        return np.column_stack([sizes[role.kind] for role in self.roles])

    def _magnitude(self, x: np.ndarray) -> np.ndarray:
        """The larger of the root mean square and the largest reading."""
        mean = np.linalg.norm(x, axis=1) / np.sqrt(self.measure)
        return np.maximum(mean, abs(self.sensors @ x).max(axis=1, initial=0))

    def errors(self, span: ShiftRange) -> np.ndarray:
        """The error of the fields and the readings at each shift, for the worst input b:

        |x(sigma) - x_previous(sigma)| / max over sigma of |x(sigma)|.
        """
        shifts = self._shifts(span)
        if self.previous == len(self.stiffness):  # nothing new was left: the basis is exact
            return np.zeros(shifts.size)
        weights = self._weights(shifts)
        size, change = (weights * self._magnitude(x) for x in self._responses(shifts))
        return _relative(change, size.max(axis=0)).max(axis=1)

    def reading_errors(self, span: ShiftRange, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The relative error of the readings alone, for factors of `sizes` (shifts, inputs).

        Returns:
            The error per unit of each input, of shape (shifts, sensors, inputs), relative to the
            sensor's largest reading of all inputs together. And for each shift the largest error
            of any input, relative to that input's own response.
        """
        shifts = self._shifts(span)
        if self.previous == len(self.stiffness):
            return np.zeros((shifts.size, len(self.sensors), len(self.roles))), 0 * shifts.real
        weights = self._weights(shifts) * [role.factor is not None for role in self.roles]
        whole, change = self._responses(shifts)
        size, error = (weights[:, None] * abs(self.sensors @ x) for x in (whole, change))
        alone = _relative(error.max(axis=1), (weights * self._magnitude(whole)).max(axis=0))
        largest = np.matvec(size, sizes).max(axis=0)
        return _relative(error, largest[:, None]), alone.max(axis=1)


def _relative(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    return error / np.where(size > 0, size, 1)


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
