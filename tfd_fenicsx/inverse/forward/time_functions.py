"""The functions of time in a model's factors, each searched and averaged once for a whole fit.

A trial of the parameters mostly changes only the numbers by which such functions are multiplied.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...expressions.coefficient import Coefficient, split
from ...expressions.discontinuities import SAME_TIME, Events, events
from ...expressions.formula import Tree, apply, curves_in, linear_terms
from ...models.step_response import Steps
from ...stepping.grid import Grid
from .step_averages import as_load, as_potential

# A jump is a step if half of it is still there after this share of the run. One that dies away
# sooner is left to the averages, where its response need not cancel a huge exact one.
_LASTING = 1 / 1024
# Each step costs work at every time. Beyond a few of them, that work is held to this many pairs.
_FEW_STEPS = 8
_MOST_PAIRS = 2e6
_REMEMBERED = 256  # functions that are kept: a parameter inside one makes a new one in each trial


class TimeFunction:
    """A function of time alone, for a run that is read at `times`."""

    def __init__(self, function: Coefficient, times: np.ndarray) -> None:
        self._function = function
        self._times = times
        self._averages: dict[tuple[str, float, int], np.ndarray] = {}

    @cached_property
    def events(self) -> Events:
        return events(self._function, float(self._times[-1]))

    @cached_property
    def _jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """The last time before each jump, and its size; or none, if they are too many."""
        if self._function.steady:
            return np.empty(0), np.empty(0)
        before, after = self.events.jumps.T
        if before.size > _FEW_STEPS and before.size * self._times.size > _MOST_PAIRS:
            before = before[:0]
            after = after[:0]
        return before, self.events.signal(after) - self.events.signal(before)

    @cached_property
    def as_steps(self) -> Steps | None:
        """The function as a sum of steps, if it is constant between its jumps."""
        starts, sizes = self._jumps
        first = (
            self._function(t=self._times[-1:]) if self._function.steady else self.events.values[:1]
        )
        whole = np.r_[0, starts], np.r_[first, sizes]
        if not self._function.steady:
            times = self.events.times
            values = self.events.values
            if (
                abs(_sum_of_steps(*whole, times) - values).max()
                > 100 * SAME_TIME * abs(values).max()
            ):
                return None
        return Steps(*whole, self._times)

    @cached_property
    def later_steps(self) -> Steps | None:
        """Its lasting jumps after t = 0, if it has any."""
        starts, sizes = self._jumps
        if starts.size and self.as_steps is None:
            end = self._times[-1]
            signal = self.events.signal
            around = [
                np.clip(starts + side * _LASTING * end, self.events.times[0], end)
                for side in (-1, 1)
            ]
            lasting = 2 * abs(signal(around[1]) - signal(around[0])) >= abs(sizes)
            starts = starts[lasting]
            sizes = sizes[lasting]
        return Steps(starts, sizes, self._times) if starts.size else None

    def as_load(self, grid: Grid) -> np.ndarray:
        """Its averages as a factor, at all the grid's times."""
        if self._function.steady:
            return self._function(t=grid.times)
        if (key := ("load", grid.end, grid.steps)) not in self._averages:
            self._averages[key] = as_load(self._function, grid.times, self.events.cuts)
        return self._averages[key]

    def steps_as_load(self, grid: Grid) -> np.ndarray:
        """The same for the sum of `later_steps`."""
        if (steps := self.later_steps) is None:
            return np.zeros(grid.steps + 1)
        if (key := ("steps", grid.end, grid.steps)) not in self._averages:
            function = Coefficient(
                "steps", ("t",), function=lambda t: _sum_of_steps(steps.starts, steps.sizes, t)
            )
            self._averages[key] = as_load(function, grid.times, steps.starts)
        return self._averages[key]

    def as_potential(self, grid: Grid) -> np.ndarray:
        """Its averages as a potential, at steps 1 to N."""
        if self._function.steady:
            return self._function(t=grid.times[1:])
        if (key := ("potential", grid.end, grid.steps)) not in self._averages:
            self._averages[key] = as_potential(self._function, grid.times, self.events.cuts)
        return self._averages[key]


class CurveFunction(TimeFunction):
    """A `known` function times one that calls a curve, which is new in every trial.

    A curve is linear between nodes that the grids resolve. So it is neither searched nor averaged.
    """

    as_steps = later_steps = None

    def __init__(self, known: TimeFunction, unknown: Coefficient) -> None:
        self._known = known
        self._unknown = unknown
        self.events = known.events

    def as_load(self, grid: Grid) -> np.ndarray:
        return self._known.as_load(grid) * self._unknown(t=grid.times)

    def as_potential(self, grid: Grid) -> np.ndarray:
        return self._known.as_potential(grid) * self._unknown(t=grid.times[1:])


def _parted(tree: Tree) -> tuple[Tree, Tree]:
    """A product, as the factors that call no curve, and the others."""
    if not curves_in(tree):
        return tree, 1.0
    if not (isinstance(tree, tuple) and tree[0] == "*"):
        return 1.0, tree
    known, unknown = zip(*map(_parted, tree[1:]), strict=True)
    return apply("*", *known), apply("*", *unknown)


def _sum_of_steps(starts: np.ndarray, sizes: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(sizes)][np.searchsorted(starts, times)]


class TimeFunctions:
    """The functions that a fit has met. `one` is the constant."""

    def __init__(self, times: np.ndarray) -> None:
        self._times = times
        self._known: dict[Tree | Coefficient, TimeFunction] = {}
        self.one = TimeFunction(Coefficient.of_tree("one", 1.0), times)

    def amounts(self, factors: tuple[Coefficient, ...]) -> dict[TimeFunction, np.ndarray]:
        """The functions in these factors, each with the amount of it in every factor."""
        found = {self.one: np.zeros(len(factors))}
        for index, factor in enumerate(factors):
            if factor.tree == 0.0:
                continue
            terms = [(1.0, factor)] if factor.tree is None else linear_terms(factor.tree)
            for amount, part in terms:
                function = self._function(factor.name, part)
                found.setdefault(function, np.zeros(len(factors)))[index] += amount
        return found

    def events(self, inputs: Sequence[Coefficient]) -> list[Events]:
        """What each function of time in the `inputs` does. They may depend on position and u."""
        terms = [term for whole in inputs for term in split(whole.at({}))]
        parts = [part for term in terms for part in (term.factor, term.coefficient)]
        functions = self.amounts(tuple(part for part in parts if not part.steady))
        return [function.events for function in functions if function is not self.one]

    def _function(self, name: str, part: Tree | Coefficient) -> TimeFunction:
        if part == 1.0:
            return self.one
        if not isinstance(part, Coefficient) and curves_in(part):
            known, unknown = _parted(part)
            return CurveFunction(self._function(name, known), Coefficient.of_tree(name, unknown))
        if (function := self._known.pop(part, None)) is None:
            given = part if isinstance(part, Coefficient) else Coefficient.of_tree(name, part)
            function = TimeFunction(given, self._times)
        self._known[part] = function  # as the newest
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return function
