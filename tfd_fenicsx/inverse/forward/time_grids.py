"""The readings of a reduced model in a fit, and the time steps that they take.

A linear model with a constant potential needs no steps: `convolution_integral` gives its response.
Any other takes uniform `bdf2` steps. These are least accurate just after t = 0, where the solution
is like t^alpha, so early samples come from separate runs over T/8, T/64 and so on. A jump in a
factor is as singular as the start. So for the functions that jump, the steps' error at a constant
potential is found from the exact response, and is taken off.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import NumericalError
from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import Events
from ...models.convolution_integral import Transfer
from ...models.reduced_order import ReducedModel
from ...stepping.grid import Grid
from ...stepping.uniform import Trajectory, require_finite
from ..data import natural_steps
from ..observations import shares_of
from .time_functions import TimeFunction, TimeFunctions

_STEPS = 1024  # of the outermost grid at a refinement of 1, unless the inputs need more
_PULSE_STEPS = 4  # the fewest for each pulse, which may be half of a wave
# Each inner grid ends at 1 / _RATIO of the one around it. So no sample lies in the first 32 steps
# of its grid, where the error is largest. Ten grids reach back to 1e-9 of the record.
_INNER_STEPS = 256
_RATIO = 8
_MOST_LEVELS = 10
_ON_JUMP = 1e-12  # a reading this near to a jump, as a share of the record, is just before it

# The amount of each function of time in every factor of a model.
type Amounts = dict[TimeFunction, np.ndarray]


def interpolation(nodes: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """The matrix of linear interpolation."""
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, nodes.size - 2)
    share = np.clip((points - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
    entries = np.c_[1 - share, share].ravel(), np.c_[left, left + 1].ravel()
    return sparse.csr_array((*entries, 2 * np.arange(points.size + 1)), (points.size, nodes.size))


def _fewest_steps(times: np.ndarray, inputs: Sequence[Events], nodes: np.ndarray) -> int:
    """The fewest steps that resolve the `inputs` and the `nodes`, or 0 if they ask for none.

    A wave needs its steps even if no sample falls in it. The steps' averages keep the effect of a
    pulse, a switch or a table's row, so these need steps no shorter than the samples' own. The
    `times` and the `nodes` are shares of the record.
    """
    fewest = 0
    later = nodes[nodes > 1 / _RATIO]  # the inner grids resolve the earlier ones
    if later.size:
        fewest = max(natural_steps(later, 1.0), later.size * _RATIO // (_RATIO - 1) - 1)
    for events in inputs:
        gaps = np.diff(events.cuts)
        gaps = gaps[gaps < events.cuts[1:] / _RATIO]  # the inner grids resolve the others
        if gaps.size:
            steps = min(natural_steps(times, 1.0), int(np.ceil(events.times[-1] / gaps.min())))
            # Whole multiples keep the samples and the nodes on the steps.
            unit = fewest or steps
            steps = max(steps, _PULSE_STEPS * len(events.pulses), fewest)
            fewest = unit * -(-steps // unit)
    return fewest if later.size or fewest > _STEPS // _RATIO else 0


class _Level(NamedTuple):
    """One grid, with the `samples` that it serves and the matrix from its times to them."""

    end: float
    steps: int
    samples: np.ndarray
    to_samples: sparse.csr_array


class Response:
    """Gives a reduced model's readings at `times`, on steps that resolve its inputs.

    Args:
        first: the earliest time after 0 at which the readings must be accurate.
        inputs: the coefficients that depend on time, with their parameters' guesses.
        nodes: those of the free curves, as shares of the record.
        linear: whether the models have a transfer function. If not, a step with no solution raises
            NumericalError.
    """

    def __init__(
        self,
        times: np.ndarray,
        first: float,
        inputs: Sequence[Coefficient] = (),
        nodes: Sequence[float] | np.ndarray = (),
        linear: bool = True,
    ) -> None:
        self._linear = linear
        nodes = np.array(nodes, dtype=float)
        self.end = float(times[-1])
        self._times = shares_of(times, self.end)
        self._functions = TimeFunctions(times, self.end * nodes)
        self._events = self._functions.events(inputs)
        self._fewest = _fewest_steps(self._times, self._events, nodes)
        self._usual = self._usual_steps()
        inner = _STEPS / self._usual * float(_RATIO) ** -np.arange(1, _MOST_LEVELS)
        self._ends = np.r_[1, inner[inner >= shares_of(np.array(first), self.end)]]
        self._levels: dict[int, list[_Level]] = {}

    def _usual_steps(self) -> int:
        """The steps at a refinement of 1: the fewest, doubled at least once and to near _STEPS."""
        unit = self._fewest
        if not unit and any(events.jumps.size for events in self._events):
            # A sample at the time of a jump must lie on a step, or it is interpolated across it.
            ticks = natural_steps(self._times, 1.0)
            unit = ticks if ticks <= _STEPS else 0
        return unit * 2 ** max(round(np.log2(_STEPS / unit)), 1) if unit else _STEPS

    @cached_property
    def quickest(self) -> float:
        """The shortest time scale that the inputs bring to the readings.

        It is half the time from a jump to the next reading, or the width of a pulse or a wave.
        """
        times = np.append(self.end * self._times, np.inf)
        scales = [np.inf]
        for events in self._events:
            jumps = events.jumps[:, 1]
            waits = times[np.searchsorted(times, jumps + _ON_JUMP * self.end)] - jumps
            scales += [*waits / 2, *(pulse.fall - pulse.rise for pulse in events.pulses)]
        return float(min(scales))

    def steps(self, refinement: float) -> int:
        """The number of steps over the whole record."""
        return max(round(refinement * self._usual), self._fewest)

    def grid(self, alpha: float, refinement: float) -> Grid:
        """The grid over the whole record."""
        return Grid(alpha, self.end, self.steps(refinement), "bdf2")

    def _nested_grids(self, outer_steps: int) -> list[_Level]:
        """The grids that serve some sample, from the outermost in."""
        if outer_steps not in self._levels:
            times = self._times
            depths = np.maximum((times[:, None] <= self._ends).sum(axis=1) - 1, 0)
            levels = []
            for depth in np.unique(depths):
                end = self._ends[depth]
                samples = np.flatnonzero(depths == depth)
                steps = round(outer_steps * _INNER_STEPS / self._usual) if depth else outer_steps
                to_samples = interpolation(np.linspace(0, end, steps + 1), times[samples])
                levels.append(_Level(end * self.end, steps, samples, to_samples))
            self._levels[outer_steps] = levels
        return self._levels[outer_steps]

    def _at_steps(self, potential: Coefficient, grid: Grid) -> np.ndarray:
        """The potential's averages at steps 1 to N."""
        parts = self._functions.amounts((potential,)).items()
        rho = np.sum([amount * function.on(grid).potential for function, amount in parts], axis=0)
        grid.require_solvable(rho.min())
        return rho

    def path(
        self, model: ReducedModel, potential: Coefficient, grid: Grid, keep: Collection[int]
    ) -> Trajectory:
        """A solve on one grid, with the states at the steps in `keep`."""
        factors = _as_loads(self._functions.amounts(model.factors), grid)
        return model.march(grid, self._at_steps(potential, grid), factors, keep).whole()

    def _on_grids(
        self,
        model: ReducedModel,
        potential: Coefficient,
        alpha: float,
        amounts: Amounts,
        refinement: float,
    ) -> np.ndarray:
        """The readings from the nested grids, for factors with these amounts."""
        values = np.empty((self._times.size, len(model.outputs)))
        for level in self._nested_grids(self.steps(refinement)):
            grid = Grid(alpha, level.end, level.steps, "bdf2")
            rho = self._at_steps(potential, grid)
            path = model.march(grid, rho, _as_loads(amounts, grid)).whole()
            values[level.samples] = level.to_samples @ path.readings
        return values

    def refined[T](self, work: Callable[[float], T], refinement: float) -> T:
        """The result of `work` at this refinement, or at a higher one if the model needs that."""
        if not self._linear and refinement < 1:
            # A source may outgrow long steps, though the solution is bounded.
            with suppress(NumericalError):
                return work(refinement)
            refinement = 1
        return work(refinement)

    def readings(
        self, model: ReducedModel, potential: Coefficient, alpha: float, refinement: float = 1
    ) -> np.ndarray:
        """The readings, of shape (times, sensors), from grids with `refinement` times the steps."""
        if not len(model.outputs):  # there are only profiles
            return np.empty((self._times.size, 0))
        amounts = self._functions.amounts(model.factors)
        on_grids = partial(self._on_grids, model, potential, alpha, amounts)
        if not self._linear:
            return self.refined(on_grids, refinement)
        if potential.steady and not any(function.singular for function in amounts):
            transfer = Transfer(model, alpha, potential.scalar({}))
            if transfer.serves(self.end):
                one = self._functions.one
                values = one.response(transfer, amounts.pop(one), refinement, initial=True)
                values += _responses(transfer, amounts, refinement)
                values[self._times == 0] = model.initial_readings
                require_finite(self.end * self._times, values)
                return values
        values = on_grids(refinement)
        jumps = {f: amount for f, amount in amounts.items() if f.has_jumps and not f.singular}
        if jumps:
            # Their first levels are left out, since the initial state may balance them.
            starts = np.array([f.first_level for f in jumps]) @ list(jumps.values())
            if starts.any():
                jumps[self._functions.one] = -starts
            # The steps' error just after a jump hardly depends on rho, or on some absorption.
            level = max(float(self._at_steps(potential, self.grid(alpha, refinement)).mean()), 0.0)
            damped = model.damped()
            steady = Coefficient.of_tree("potential", level)
            values -= self._on_grids(damped.at_rest(), steady, alpha, jumps, refinement)
            values += _responses(Transfer(damped, alpha, level), jumps, refinement)
        return values

    def state(
        self, model: ReducedModel, potential: Coefficient, alpha: float, refinement: float
    ) -> np.ndarray:
        """The state at the end."""
        if self._linear:
            return self.readings(model.with_states(), potential, alpha, refinement)[-1]

        def last_state(refinement: float) -> np.ndarray:
            grid = self.grid(alpha, refinement)
            return self.path(model, potential, grid, [grid.steps]).states[grid.steps]

        return self.refined(last_state, refinement)


def _as_loads(amounts: Amounts, grid: Grid) -> np.ndarray:
    """The factors on a grid, of shape (times, factors)."""
    return np.column_stack([f.on(grid).load for f in amounts]) @ np.array(list(amounts.values()))


def _responses(transfer: Transfer, amounts: Amounts, refinement: float) -> np.ndarray | float:
    """The exact response to factors with these amounts, from rest."""
    return sum(f.response(transfer, amount, refinement) for f, amount in amounts.items())
