"""The functions of time in a model's factors, each searched and averaged once for a whole fit.

A trial of the parameters mostly changes only the numbers by which such functions are multiplied.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...expressions.coefficient import Coefficient, split
from ...expressions.discontinuities import SAME_TIME, Events, events, mean_of
from ...expressions.formula import Tree, apply, curves_in, linear_terms
from ...models.convolution_integral import ParabolicInput, StepInput, Transfer
from ...stepping.compiled.pieces import Intervals, apart
from ...stepping.grid import Grid

_FEW_STEPS = 8  # each costs `StepInput` work at every time
# Parabolas follow a function to this share of its variation, over the cube of the refinement. The
# error of a reading is mostly far less, since it sees their integral.
_TOLERANCE = 1e-5
# A function that needs this many nodes for each sample of its search is noise, and is not followed.
_MOST_NODES = 256
_HIGHEST_PEAK = 1e6  # over the mean: the exact response then keeps eight digits
_HIGHEST_LEVEL = 4  # over the mean: a first value above this is a dose, and no lasting level
_NEAR = 1e-12  # a bend this near to a sample, as a share of the run, is taken to lie on it
# A parameter inside a function makes a new one in each trial. So besides twice as many functions
# as a model has, only this many of the newest are kept.
_REMEMBERED = 16
_GAUSS = 0.5 + np.array([[-1], [1]]) / np.sqrt(12)


@lru_cache(8)  # the responses at the samples, at the nodes and for the picture share one search
def _events_of_formula(tree: Tree, end: float) -> Events:
    return events(Coefficient.of_tree("", tree), end)


class Averaged(NamedTuple):
    """A function on a grid: as a `load`'s factor at all its times, and as a `potential` after 0."""

    load: np.ndarray
    potential: np.ndarray


class StepAverages:
    """Averages over uniform `bdf2` steps, so that a pulse between two steps is not lost.

    Over step n, of length tau, a function a has a mean, and a part of it that came early:

        m_n = (1 / tau) integral a dt,    e_n = (1 / tau) integral a (t_n - t) / tau dt.

    A load gets `m_n + e_n - e_{n-1}`. That keeps each dose's total and its mean time, uses nothing
    later than t_n, and is `a(t_n) + O(tau^2)` where a is smooth. After a jump it gives the extra
    half step that the scheme adds at t = 0 (see `stepping.convolution`), so `e_1` goes in as that
    half of the value at t = 0.

    A potential gets `m_n - e_n + e_{n+1}`, the mean under the step's hat function. Unlike a load's,
    that cannot overshoot, which could leave a step with no solution.

    The `points` are those of Gauss's rule between the steps' `times` and the `cuts`, and the end.

    >>> averages = StepAverages(np.arange(5.0), cuts=np.array([2.0]))
    >>> averages.of(averages.points > 2).load.round(9).tolist()
    [0.0, 0.0, 0.0, 1.5, 1.0]
    """

    def __init__(self, times: np.ndarray, cuts: np.ndarray) -> None:
        edges = np.union1d(times, cuts[(cuts > 0) & (cuts < times[-1])])
        points = edges[:-1] + _GAUSS * np.diff(edges)
        self.points = np.append(points, times[-1])
        self._shares = np.diff(edges) / (2 * times[1])
        self._steps = np.searchsorted(times, edges[:-1], "right") - 1
        self._earliness = (times[self._steps + 1] - points) / times[1]

    def of(self, values: np.ndarray) -> Averaged:
        """The averages of a function with these values at the `points`."""
        masses = values[:-1].reshape(2, -1) * self._shares
        mean = np.bincount(self._steps, masses.sum(axis=0))
        early = np.bincount(self._steps, (masses * self._earliness).sum(axis=0))
        load = np.r_[2 * early[0], mean[0], mean[1:] + np.diff(early)]
        potential = np.r_[(mean - early)[:-1] + early[1:], values[-1]]
        potential[0] = (potential[0] + early[0]) / 1.5  # it stands for the time from zero too
        return Averaged(load, potential)


class TimeFunction:
    """A known function of time alone, for a run that is read at `times`.

    `nodes` are the times at which a free curve that multiplies it may bend.
    """

    def __init__(self, function: Coefficient, times: np.ndarray, nodes: np.ndarray) -> None:
        self.function = function
        self._times = times
        self._nodes = nodes
        self._on_grids: dict[tuple[float, int], Averaged] = {}
        self._at_points: dict[tuple[float, int], tuple[StepAverages, np.ndarray]] = {}
        self._parabolas: dict[float, tuple[ParabolicInput, np.ndarray]] = {}

    @cached_property
    def events(self) -> Events:
        tree = self.function.tree
        end = float(self._times[-1])
        return events(self.function, end) if tree is None else _events_of_formula(tree, end)

    @property
    def has_jumps(self) -> bool:
        """Whether it jumps after t = 0."""
        return not self.function.steady and bool(self.events.jumps.size)

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The starts and sizes of steps whose sum it is, if it is constant between its jumps."""
        if self.function.steady:
            return np.zeros(1), self.function(t=self._times[-1:])
        searched = self.events
        before, after = searched.jumps.T
        starts = np.r_[0, before]
        sizes = np.r_[searched.values[0], searched.signal(after) - searched.signal(before)]
        sums = np.r_[0, np.cumsum(sizes)][np.searchsorted(starts, searched.times)]
        constant = abs(sums - searched.values).max() <= 100 * SAME_TIME * abs(searched.values).max()
        return (starts, sizes) if constant else None

    def _column(self, times: np.ndarray) -> np.ndarray:
        return self.function(t=times)[:, None]

    def _intervals(self, times: np.ndarray, tolerance: float) -> Intervals:
        """Intervals that end on the `times` and on the nodes, on which it is nearly a parabola."""
        searched = self.events
        jumps = np.r_[[[0, searched.times[0]]], searched.jumps]
        bends = apart(np.r_[self._nodes, searched.corners, searched.rows], times, _NEAR * times[-1])
        intervals = Intervals(jumps, np.r_[times, bends])
        most = _MOST_NODES * searched.times.size
        return intervals.bisected(self._column, searched.times, tolerance, most) or intervals

    @cached_property
    def _cuts(self) -> np.ndarray:
        return self._intervals(self._times[-1:], _TOLERANCE).nodes[:, 0]

    def on(self, grid: Grid) -> Averaged:
        """Its averages on a grid."""
        if self.function.steady:
            values = self.function(t=grid.times)
            return Averaged(values, values[1:])
        key = grid.end, grid.steps
        if key not in self._on_grids:  # unlike `at_points`, this does not keep the rule's arrays
            averages = StepAverages(grid.times, self._cuts)
            self._on_grids[key] = averages.of(self.function(t=averages.points))
        return self._on_grids[key]

    def at_points(self, grid: Grid) -> tuple[StepAverages, np.ndarray]:
        """The rule of a grid's averages, and its values at the rule's points."""
        key = grid.end, grid.steps
        if key not in self._at_points:
            averages = StepAverages(grid.times, self._cuts)
            self._at_points[key] = averages, self.function(t=averages.points)
        return self._at_points[key]

    def parabolas(self, refinement: float) -> tuple[ParabolicInput, np.ndarray]:
        """Its parabolas, for a response at the times after 0, with their values."""
        # Looser parabolas would save little, and their choice would show in a difference quotient.
        refinement = max(refinement, 1 / 2)
        if refinement not in self._parabolas:
            intervals = self._intervals(self._times, _TOLERANCE / refinement**3)
            places = intervals.places(self._times[self._times > 0]).clip(1)
            values = intervals.values(self._column)
            self._parabolas[refinement] = ParabolicInput(intervals, places), values
        return self._parabolas[refinement]

    @cached_property
    def _few_steps(self) -> StepInput | None:
        if self._steps is None or self._steps[0].size > _FEW_STEPS:
            return None
        return StepInput(*self._steps, self._times)

    @cached_property
    def singular(self) -> bool:
        """Whether it has a peak that is so high that `response` would lose the rest to rounding."""
        if self._steps is not None:
            return False
        return bool(abs(self.events.values).max() > _HIGHEST_PEAK * self._mean_size)

    @property
    def first_level(self) -> float:
        """Its value just after t = 0, without the peak of a dose or of a singularity there."""
        bound = _HIGHEST_LEVEL * self._mean_size
        return float(np.clip(self.events.values[0], -bound, bound))

    @cached_property
    def _mean_size(self) -> float:
        return mean_of(self.events.times, abs(self.events.values))

    def response(
        self, transfer: Transfer, amounts: np.ndarray, refinement: float, initial: bool = False
    ) -> np.ndarray:
        """The exact readings, of shape (times, sensors), if each factor has its amount of it.

        For the function 1, `initial` adds the response to the initial state.
        """
        if self._few_steps:
            return self._few_steps.response(transfer, amounts, initial)
        parabolas, values = self.parabolas(refinement)
        later = np.concatenate([*parabolas.responses(values, transfer, amounts[None])])
        return np.pad(later, ((self._times.size - len(later), 0), (0, 0)))


class CurveFunction(TimeFunction):
    """A `known` function times one that calls a curve, which is new in every trial.

    A curve is linear between the known function's nodes, so it is not searched.
    """

    _few_steps = None
    has_jumps = False

    def __init__(self, known: TimeFunction, unknown: Coefficient, times: np.ndarray) -> None:
        super().__init__(unknown, times, np.empty(0))
        self._known = known
        self.events = known.events
        self.singular = known.singular

    def on(self, grid: Grid) -> Averaged:
        averages, values = self._known.at_points(grid)
        return averages.of(values * self.function(t=averages.points))

    def parabolas(self, refinement: float) -> tuple[ParabolicInput, np.ndarray]:
        parabolas, values = self._known.parabolas(refinement)
        return parabolas, values * parabolas.intervals.values(self._column)


def _parted(tree: Tree) -> tuple[Tree, Tree]:
    """A product, as the factors that call no curve, and the others."""
    if not curves_in(tree):
        return tree, 1.0
    if not (isinstance(tree, tuple) and tree[0] == "*"):
        return 1.0, tree
    known, unknown = zip(*map(_parted, tree[1:]), strict=True)
    return apply("*", *known), apply("*", *unknown)


class TimeFunctions:
    """The functions that a fit has met. `one` is the constant. See `TimeFunction` for the rest."""

    def __init__(self, times: np.ndarray, nodes: np.ndarray) -> None:
        self._times = times
        self._nodes = nodes
        self._known: dict[Tree | Coefficient, TimeFunction] = {}
        self._most = _REMEMBERED
        self.one = TimeFunction(Coefficient.of_tree("one", 1.0), times, nodes)

    def amounts(self, factors: Sequence[Coefficient]) -> dict[TimeFunction, np.ndarray]:
        """The functions in these factors, `one` first, each with its amount in every factor."""
        amounts = {self.one: np.zeros(len(factors))}
        for index, factor in enumerate(factors):
            if factor.tree == 0.0:
                continue
            terms = [(1.0, factor)] if factor.tree is None else linear_terms(factor.tree)
            for amount, part in terms:
                function = self._function(factor.name, part)
                amounts.setdefault(function, np.zeros(len(factors)))[index] += amount
        self._most = max(self._most, _REMEMBERED + 2 * len(amounts))
        for key in list(self._known)[: -self._most]:
            del self._known[key]
        return amounts

    def events(self, inputs: Sequence[Coefficient]) -> list[Events]:
        """What each function of time in the `inputs` does. They may depend on position and u."""
        terms = [term for whole in inputs for term in split(whole.at({}))]
        parts = [part for term in terms for part in (term.factor, term.coefficient)]
        functions = self.amounts([part for part in parts if "t" in part.arguments])
        return [function.events for function in functions if function is not self.one]

    def _function(self, name: str, part: Tree | Coefficient) -> TimeFunction:
        """The function of one term of a factor, which is a formula or a callable."""
        if part == 1.0:
            return self.one
        if not isinstance(part, Coefficient) and curves_in(part):
            known, unknown = _parted(part)
            curve = Coefficient.of_tree(name, unknown)
            return CurveFunction(self._function(name, known), curve, self._times)
        function = self._known.pop(part, None)
        if function is None:
            given = part if isinstance(part, Coefficient) else Coefficient.of_tree(name, part)
            function = TimeFunction(given, self._times, self._nodes)
        self._known[part] = function  # as the newest
        return function
