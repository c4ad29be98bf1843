"""The readings of a reduced model."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import Events
from ...models.compiled import march_compiled
from ...models.convolution_integral import StepInput, Transfer
from ...models.coupled import CoupledModel
from ...models.reduced_order import ReducedModel
from ...stepping.grid import Grid
from ...stepping.uniform import Trajectory, require_finite
from ..data import natural_steps
from ..observations import shares_of
from .time_functions import TimeFunction, TimeFunctions

CELLS = 1024  # steps of the outermost grid before refinement, unless the inputs need more
_ON_JUMP = 1e-12  # a reading this near to a jump, as a share of the record, is just before it
_PULSE_STEPS = 4  # for each pulse, which may be half of a wave
# Each inner grid ends at 1 / _RATIO of the one around it. So no sample lies in the first 32 steps
# of its grid, where the error is largest. Ten grids reach back to 1e-9 of the record.
_INNER_STEPS = 256
_RATIO = 8
_MOST_LEVELS = 10

# The amount of each function of time in every factor of a model.
type Amounts = dict[TimeFunction, np.ndarray]


def interpolation(nodes: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """The matrix of linear interpolation."""
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, nodes.size - 2)
    share = np.clip((points - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
    entries = np.c_[1 - share, share].ravel(), np.c_[left, left + 1].ravel()
    return sparse.csr_array((*entries, 2 * np.arange(points.size + 1)), (points.size, nodes.size))


def _fewest_steps(times: np.ndarray, inputs: Sequence[Events], nodes: np.ndarray | None) -> int:
    """The fewest steps that resolve the `inputs` and the `nodes`; 0 if any grid does.

    A wave needs its steps even if no sample falls in it. The steps' averages keep the effect of a
    pulse, a switch or a table's row, so these need steps no shorter than the samples' own.
    """
    fewest = 0
    if nodes is not None:  # the inner grids resolve the early ones
        later = nodes[nodes > 1 / _RATIO]
        fewest = max(natural_steps(later, 1.0), later.size * _RATIO // (_RATIO - 1) - 1)
    for events in inputs:
        gaps = np.diff(events.cuts)
        # The inner grids resolve what is not short beside its own time.
        gaps = gaps[gaps < events.cuts[1:] / _RATIO]
        if gaps.size:
            shortest = gaps.min() / events.times[-1]
            steps = min(natural_steps(times, 1.0), int(np.ceil(1 / shortest)))
            # Whole multiples keep the samples and the nodes on the steps.
            unit = fewest or steps
            steps = max(steps, _PULSE_STEPS * len(events.pulses), fewest)
            fewest = unit * -(-steps // unit)
    return fewest if fewest > CELLS // _RATIO or nodes is not None else 0


@dataclass(frozen=True, eq=False)
class _Level:
    """A grid's samples, and the map from its times to them."""

    end: float
    steps: int
    samples: np.ndarray
    to_samples: sparse.csr_array


class Response:
    """Solves by `bdf2` up to the time `end`, and reads the solution at the samples.

    A uniform grid is least accurate in its first steps, since the solution starts like t^alpha. So
    early samples come from separate solves over T/8, T/64 and so on. A free curve is linear
    between `nodes` in `s = t / T`.

    A jump in a load is as singular as the start, so its response comes from `StepResponse`. With a
    constant potential that of the start does too, and often no grid is needed at all.
    """

    def __init__(
        self,
        times: np.ndarray,
        first: float,
        inputs: Sequence[Coefficient] = (),
        nodes: np.ndarray | None = None,
    ) -> None:
        """For readings at `times`, of which none before the `first` after t = 0 matters.

        The steps resolve the `inputs`, and the `nodes` of free curves, which are shares of T.
        """
        self.end = float(times[-1])
        self._times = shares_of(times, self.end)
        self._start = StepInput(np.zeros(1), np.ones(1), times)
        self.functions = TimeFunctions(times, self.end * (np.empty(0) if nodes is None else nodes))
        self._events = self.functions.events(inputs)
        self._fewest = _fewest_steps(self._times, self._events, nodes)
        self._steps = CELLS
        # A sample at the time of a jump must lie on a step, or it would be interpolated across it.
        ticks = natural_steps(times, self.end) * any(one.jumps.size for one in self._events)
        unit = self._fewest or (ticks if ticks <= CELLS else 0)
        if unit:
            self._steps = unit * 2 ** max(round(np.log2(CELLS / unit)), 1)
        self._inner_share = _INNER_STEPS / self._steps
        inner = CELLS / self._steps * float(_RATIO) ** -np.arange(1, _MOST_LEVELS)
        self._ends = np.r_[1, inner[inner >= shares_of(np.array(first), self.end)]]
        self.nodes = np.linspace(0, 1, CELLS + 1) if nodes is None else nodes
        self._levels: dict[float, list[_Level]] = {}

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
        return max(int(refinement * self._steps), self._fewest)

    def halve_roughest(self) -> None:
        """Halve the longest steps that any refinement gives."""
        self._fewest = 2 * self.steps(1 / _RATIO)
        self._steps = max(self._steps, 2 * self._fewest)
        self._levels.clear()

    def grid(self, alpha: float, refinement: float) -> Grid:
        """The grid over the whole record."""
        return Grid(alpha, self.end, self.steps(refinement), "bdf2")

    def _make_levels(self, refinement: float) -> Iterator[_Level]:
        times = self._times
        depths = np.maximum((times[:, None] <= self._ends).sum(axis=1) - 1, 0)
        # Inner steps stay shorter than the outer ones, which may have their fewest.
        outer = self.steps(refinement)
        for depth, end in enumerate(self._ends):
            samples = np.flatnonzero(depths == depth)
            if samples.size:
                steps = round(outer * self._inner_share) if depth else outer
                ticks = np.linspace(0, end, steps + 1)
                yield _Level(end * self.end, steps, samples, interpolation(ticks, times[samples]))

    def _grids(self, alpha: float, refinement: float) -> Iterator[tuple[_Level, Grid]]:
        if refinement not in self._levels:
            self._levels[refinement] = list(self._make_levels(refinement))
        for level in self._levels[refinement]:
            yield level, Grid(alpha, level.end, level.steps, "bdf2")

    def _at_steps(self, potential: Coefficient, grid: Grid) -> np.ndarray:
        parts = self.functions.amounts((potential,)).items()
        rho = np.sum([amount * function.as_potential(grid) for function, amount in parts], axis=0)
        grid.require_solvable(rho.min())
        return rho

    def _factors(self, model: ReducedModel, grid: Grid) -> np.ndarray:
        return _as_loads(self.functions.amounts(model.factors), grid)

    def path(
        self, model: ReducedModel, potential: Coefficient, grid: Grid, keep: Collection[int]
    ) -> Trajectory:
        """A solve on one grid, with the states at the steps in `keep`."""
        rho = self._at_steps(potential, grid)
        return self._march(model, grid, rho, self._factors(model, grid), keep)

    def _march(
        self,
        model: ReducedModel,
        grid: Grid,
        rho: np.ndarray,
        factors: np.ndarray,
        keep: Collection[int] = (),
    ) -> Trajectory:
        return march_compiled(model, grid, rho, factors, keep=keep).whole()

    def _on_grids(
        self,
        model: ReducedModel,
        potential: Coefficient,
        alpha: float,
        refinement: float,
        amounts: Amounts,
    ) -> np.ndarray:
        """The readings from the nested grids, for factors with these amounts."""
        values = np.empty((self._times.size, len(model.outputs)))
        for level, grid in self._grids(alpha, refinement):
            rho = self._at_steps(potential, grid)
            path = self._march(model, grid, rho, _as_loads(amounts, grid))
            values[level.samples] = level.to_samples @ path.readings
        return values

    def refined(self, work: Callable[[float], np.ndarray], refinement: float) -> np.ndarray:
        """The result of `work` at this refinement, or at a higher one if the model needs that."""
        return work(refinement)

    def _exact_level(self, potential: Coefficient) -> float | None:
        """The potential's value, if it is constant and the model has a transfer function."""
        return potential.scalar({}) if potential.steady else None

    def _linear_part(self, model: ReducedModel) -> ReducedModel | None:
        """A model with a transfer function, which responds to a jump at first as this one does."""
        return model.damped() if isinstance(model, CoupledModel) else model

    def readings(
        self, model: ReducedModel, potential: Coefficient, alpha: float, refinement: float = 1
    ) -> np.ndarray:
        """The readings, of shape (times, sensors), from grids with `refinement` times the steps."""
        if not len(model.outputs):  # there are only profiles
            return np.empty((self._times.size, 0))
        amounts = self.functions.amounts(model.factors)
        level = self._exact_level(potential)
        transfer = None if level is None else Transfer(model, alpha, level)
        if transfer and transfer.serves(self.end):
            values = self._start.response(transfer, amounts.pop(self.functions.one), initial=True)
            values += _responses(transfer, amounts, refinement)
            values[self._times == 0] = model.initial_readings
            require_finite(self.end * self._times, values)
            return values
        values = self._on_grids(model, potential, alpha, refinement, amounts)
        jumps = {f.later_steps: amount for f, amount in amounts.items() if f.later_steps}
        linear = self._linear_part(model) if jumps else None
        if linear is not None:
            # The grids' error just after a jump hardly depends on rho.
            level = max(float(self._at_steps(potential, Grid(alpha, self.end, CELLS)).mean()), 0.0)
            constant = Coefficient.of_tree("potential", level)
            values -= self._on_grids(linear.at_rest, constant, alpha, refinement, jumps)
            values += _responses(Transfer(linear, alpha, level), jumps, refinement)
        return values

    def state(
        self, model: ReducedModel, potential: Coefficient, alpha: float, refinement: float
    ) -> np.ndarray:
        """The state at the end."""
        if type(model) in (ReducedModel, CoupledModel):
            return self.readings(model.with_states(), potential, alpha, refinement)[-1]
        grid = self.grid(alpha, refinement)
        return self.path(model, potential, grid, [grid.steps]).states[grid.steps]


def _as_loads(amounts: Amounts, grid: Grid) -> np.ndarray:
    """The factors on a grid, of shape (times, factors)."""
    return np.column_stack([f.as_load(grid) for f in amounts]) @ np.array(list(amounts.values()))


def _responses(transfer: Transfer, amounts: Amounts, refinement: float) -> np.ndarray | float:
    """The exact response to factors with these amounts, from rest."""
    return sum(f.response(transfer, amount, refinement) for f, amount in amounts.items())
