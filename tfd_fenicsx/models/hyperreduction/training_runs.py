"""Training runs: rough and quick, they show the states that the real run will visit.

It takes BDF2 steps of any size, graded after each jump, with the derivative as a sum of exponential
terms (see `stepping.exponential_sum`). If a step h is `w` times the one before, BDF2 is backward
Euler over `h (1 + w) / (1 + 2 w)`, from the last value plus `w^2 / (1 + 2 w)` of its last change.
Over a backward Euler step h, an exponential term of lag l becomes `(l v + change of u) / (l + h)`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...errors import NumericalError
from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import events
from ...expressions.formula import Values
from ...expressions.table import UnknownCurve
from ...problem.derivative import symbol, with_alpha
from ...problem.parameters import curve
from ...stepping.breakpoints import Schedule
from ...stepping.exponential_sum import exponential_sum
from ...stepping.grid import Grid
from ...stepping.uniform import Step, advance, march
from .model import HyperReducedModel

STEPS = 128
# How much the errors of a run count that is only near the real one.
NEIGHBOUR = 0.1
# Enough breaks to meet every kind of event in a run; the first few jumps get graded steps.
_MOST_BREAKS = 48
_MOST_GRADED = 4
# The growth of those steps, if there are STEPS. BDF2 is stable up to the second number.
_GRADING = 2.0
_STEEPEST = 2.4
_FEWEST_STEPS = 2  # between two breaks
# The accuracy of the exponential terms and of a table's corners, well beyond that of the steps.
_EXPONENTIALS = 1e-2
_CORNERS = 0.1
# A neighbouring potential: its largest relative change, and how often that comes and goes.
_PERTURBATION = 0.3
_SWINGS = 2.5
_LAST_STEP = 1e-6  # of Newton's method


@dataclass(frozen=True, eq=False)
class TrainingCase:
    """A run that a model must serve: it resolves times from `shortest` to `end`.

    `weight` is how much its errors count. Neighbours of the real run count less. With a `grid`,
    it is trained on those very steps.
    """

    end: float
    shortest: float
    potential: Coefficient
    values: Values
    weight: float = 1.0
    grid: Grid | None = None

    @property
    def times(self) -> np.ndarray:
        """Even ones, at which to look at the potential."""
        return np.linspace(0, self.end, STEPS + 1)[1:]

    def perturbed(self) -> "TrainingCase":
        """A neighbour whose potential and curves are larger by an oscillating share.

        A larger potential cannot make it blow up.
        """

        def swing(times: np.ndarray) -> np.ndarray:
            return _PERTURBATION * np.sin(_SWINGS * np.pi * times / self.end) ** 2

        times = self.times
        rho = self.potential(t=times)
        unit = self.end ** -self.values["alpha"]
        curves = {
            name: replace(item, values=item.values * (1 + swing(item.times)))
            for name, item in self.values.items()
            if isinstance(item, UnknownCurve)
        }
        potential = curve(times, rho + swing(times) * (abs(rho) + unit))
        return replace(
            self, potential=potential, values={**self.values, **curves}, weight=NEIGHBOUR
        )


@dataclass(frozen=True, eq=False)
class GradedGrid:
    """The ends of the steps, and the time from the last jump to each."""

    times: np.ndarray
    ages: np.ndarray

    @classmethod
    def of(
        cls, case: TrainingCase, data: list[Coefficient], points: np.ndarray, steps: int = STEPS
    ) -> "GradedGrid":
        """A grid that lands on the events of the `data`, which is searched at `points`."""
        parts = [case.potential, *(part.at(case.values) for part in data)]
        found = [events(part, case.end, points) for part in parts if "t" in part.arguments]
        schedule = Schedule.of(case.end, found, np.empty(0), _CORNERS)
        stride = -(-len(schedule.breaks) // _MOST_BREAKS)
        kept = replace(
            schedule,
            breaks=schedule.breaks[::stride],
            starts_at_jump=schedule.starts_at_jump[::stride],
        )
        times = []
        ages = []
        jumps = []
        for segment in kept.segments():
            count = max(round(steps * (segment.stop - segment.start) / case.end), _FEWEST_STEPS)
            ticks = np.linspace(segment.start, segment.stop, count + 1)[1:]
            if segment.starts_at_jump:
                jumps.append(segment.start)
                if len(jumps) <= _MOST_GRADED:
                    graded = _graded(case.shortest, ticks - segment.start, steps)
                    ticks = np.r_[segment.start + graded[:-1], segment.stop]
            times.append(ticks)
            ages.append(ticks - jumps[-1])
        distinct, firsts = np.unique(np.concatenate(times), return_index=True)
        ages_at = np.concatenate(ages)[firsts]
        return cls(distinct[ages_at > 0], ages_at[ages_at > 0])


def _graded(shortest: float, even: np.ndarray, steps: int) -> np.ndarray:
    """Times that grow geometrically from below `shortest`, until `even` ones grow no faster."""
    growth = _GRADING ** (STEPS / steps)
    later = even[min(int(1 / (growth - 1) - 0.5), even.size - 1) :]
    count = max(int(np.ceil(np.log(later[0] / shortest) / np.log(growth))), 1)
    return np.r_[later[0] * growth ** -np.arange(count, 0, -1.0), later]


@dataclass(frozen=True, eq=False)
class TrainingTrajectory:
    """A row for each time. If a step has no solution, it is not `complete`, and ends before that.

    Attributes:
        states, time_derivatives: as the steps solved for them, in coefficients of the basis and the
            fields.
        lagged: the states that a nonlinear source was taken at.
        readings: less the sensors' offsets.
        rates: about the least that `d_t^alpha + rho` is worth.
    """

    times: np.ndarray
    states: np.ndarray
    time_derivatives: np.ndarray
    lagged: np.ndarray
    readings: np.ndarray
    rates: np.ndarray
    complete: bool


def training_solve(
    model: HyperReducedModel, case: TrainingCase, ticks: GradedGrid
) -> TrainingTrajectory:
    if case.grid is not None:
        return _on_uniform_steps(model, case, case.grid)
    steps = _Steps(model, case, ticks)
    with suppress(NumericalError):
        advance(steps, model.comm, None)
    return steps.trajectory()


def _on_uniform_steps(
    model: HyperReducedModel, case: TrainingCase, grid: Grid
) -> TrainingTrajectory:
    """A lagged source meets other states, above all where `bdf2` overshoots at its start."""
    rho = case.potential(t=grid.times[1:])
    rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def solve(step: Step) -> tuple[float, np.ndarray]:
        x = step.solve(level := rho[step.n - 1])
        lagged = step.guess if grid.rule.extrapolates or not rows else rows[-1][0]
        rows.append((x, (step.leading + level) * x - step.history_term, lagged))
        return level, x

    try:
        readings = march(model, grid, solve).readings[1:]
    except NumericalError:
        readings = np.empty((0, model.initial_readings.size))
    times = grid.times[1 : len(readings) + 1]
    states, time_derivatives, lagged = np.moveaxis(
        np.reshape(rows[: times.size], (times.size, 3, model.initial.size)) @ model.coordinates.T,
        1,
        0,
    )
    rates = times**-grid.alpha + np.maximum(rho[: times.size], 0)
    complete = times.size == grid.steps
    return TrainingTrajectory(
        times, states, time_derivatives, lagged, readings - model.direct[-1], rates, complete
    )


class _Steps:
    def __init__(self, model: HyperReducedModel, case: TrainingCase, ticks: GradedGrid) -> None:
        self._model = model
        self._ticks = ticks
        self.time = 0.0
        self._orders = with_alpha(case.values["alpha"], model.other_orders)
        self._rho = case.potential(t=ticks.times)
        self._states, self._derivatives = np.empty((2, ticks.times.size, model.initial.size))
        self._readings = np.empty((ticks.times.size, model.initial_readings.size))
        self._done = 0

    def trajectory(self) -> TrainingTrajectory:
        model = self._model
        ticks = self._ticks
        done = slice(self._done)
        symbols = symbol(self._orders, 1 / ticks.ages)
        return TrainingTrajectory(
            times=ticks.times[done],
            states=(states := self._states[done] @ model.coordinates.T),
            lagged=states,
            time_derivatives=self._derivatives[done] @ model.coordinates.T,
            readings=self._readings[done] - model.direct[-1],
            rates=(symbols + np.maximum(self._rho, 0))[done],
            complete=self._done == ticks.times.size,
        )

    def steps(self) -> Iterator[tuple[int, int]]:
        model = self._model
        times = self._ticks.times
        sizes = np.diff(times, prepend=0)
        time_constants, masses = exponential_sum(
            self._orders, sizes.min(), times[-1], _EXPONENTIALS
        )
        force = model.linear.forcing_function(times)
        state = model.initial
        coupling = model.coupling(_LAST_STEP)
        factors = model.operator_factors(times)
        fixed_loads, fixed_readings = np.hsplit(model.fixed(times), [state.size])
        filtered = earlier = np.zeros((time_constants.size, state.size))
        before = state
        ratios = np.r_[0, sizes[1:] / sizes[:-1]]
        # A jump lies between the first step after it and all before.
        fresh = np.r_[True, np.diff(self._ticks.ages) < sizes[1:] / 2]
        ratios[fresh | np.roll(fresh, 1) | (ratios > _STEEPEST)] = 0
        for n, (time, ratio) in enumerate(zip(times.tolist(), ratios.tolist(), strict=True)):
            yield n, times.size
            self.time = time
            onward = ratio**2 / (1 + 2 * ratio)
            damping = 1 / (time_constants + sizes[n] * (1 + ratio) / (1 + 2 * ratio))
            start = state + onward * (state - before)
            kept = filtered + onward * (filtered - earlier)
            leading = masses @ damping
            if (shift := leading + self._rho[n]) <= 0:
                raise FloatingPointError
            history_term = leading * start - (masses * damping * time_constants) @ kept
            forcing = force(n, state).at(self._rho[n])
            load = forcing.load + fixed_loads[n] + model.mass(history_term)
            try:
                new, direct = coupling.solve(time, factors[n], shift, load, state)
            except FloatingPointError:
                model.require_tables(time, coupling)
                raise
            earlier = filtered
            filtered = damping[:, None] * (time_constants[:, None] * kept + (new - start))
            before = state
            state = new
            time_derivative = shift * new - history_term
            self._states[n] = state
            self._derivatives[n] = time_derivative
            self._readings[n] = forcing.read(state, time_derivative) + direct + fixed_readings[n]
            self._done = n + 1
