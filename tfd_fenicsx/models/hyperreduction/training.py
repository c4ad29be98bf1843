"""Training runs: rough and quick, they show the states that the real run will visit.

A run takes BDF2 steps of any size, graded after each jump, with the derivative as a sum of
exponential terms (see `stepping.exponential_sum`). If a step h is `w` times the one before, BDF2 is
backward Euler over `h (1 + w) / (1 + 2 w)`, from the last value plus `w^2 / (1 + 2 w)` of its last
change. Over a backward Euler step h, a term of lag l becomes `(l v + change of u) / (l + h)`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from ...stepping.interface import Stage, StepTooLong, reservoirs_in
from ...stepping.newton import solve_stage
from ...stepping.uniform import Step, advance, march
from ..nonlinear import NonlinearModel
from ..reduction.tolerances import OutputTolerance, Tolerance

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
# A sensor's error counts against its largest reading, but at least this share of what it would
# read of the whole field: it may read nothing at all.
_FAINT = 1e-2
# A fit takes its derivatives from the fields, which need this relative accuracy for that.
_FIT_FIELDS = 1e-3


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


class Trajectory(NamedTuple):
    """The steps of a training run, with a row for each.

    Attributes:
        states, derivatives: the states and their time derivatives, as the steps solved for them.
        lagged: the states at which a source of u was taken.
        start_shares: the share of the load at t = 0 that each step has added.
        readings: less the sensors' offsets.
        rates: about the least that `d_t^alpha + rho` is worth.
    """

    times: np.ndarray
    states: np.ndarray
    derivatives: np.ndarray
    lagged: np.ndarray
    start_shares: np.ndarray
    readings: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, rows: list[tuple], model: NonlinearModel) -> "Trajectory":
        """The trajectory with these `rows`, each of which has one step's fields."""
        size = model.initial.size
        shapes = (), (size,), (size,), (size,), (), model.gains.shape, ()
        columns = ([row[index] for row in rows] for index in range(len(shapes)))
        pairs = zip(columns, shapes, strict=True)
        return cls(*(np.reshape(column, (len(rows), *shape)) for column, shape in pairs))

    @classmethod
    def still(cls, times: np.ndarray) -> "Trajectory":
        """A state with the one entry 1, at rest."""
        ones = np.ones((times.size, 1))
        return cls(times, ones, 0 * ones, ones, 0 * times, 0 * ones, 0 * times)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A training run's `path`. Its states are coefficients of `basis` and of `fields`, and then the
    values in the reservoirs.
    """

    case: TrainingCase
    path: Trajectory
    basis: np.ndarray
    fields: np.ndarray

    @classmethod
    def still(cls, case: TrainingCase, times: np.ndarray, field: np.ndarray) -> "Snapshots":
        """Snapshots that hold the same field at all times."""
        return cls(case, Trajectory.still(times), np.empty((0, field.size)), field[None])

    @property
    def times(self) -> np.ndarray:
        return self.path.times

    def split(self, states: np.ndarray) -> list[np.ndarray]:
        """The coefficients of the basis, those of the fields, and the reservoirs."""
        return np.split(states, np.cumsum([len(self.basis), len(self.fields)]), axis=-1)

    def expand(self, states: np.ndarray) -> np.ndarray:
        """This rank's dofs, for one state or for a row of each."""
        inside, outside, _ = self.split(states)
        return inside @ self.basis + outside @ self.fields

    def part(self, rows: np.ndarray) -> "Snapshots":
        return replace(self, path=Trajectory(*(field[rows] for field in self.path)))


def training_solve(
    model: NonlinearModel, case: TrainingCase, ticks: GradedGrid
) -> tuple[Trajectory, bool]:
    """The run's steps up to one that has no solution, and whether they are all."""
    rows: list[tuple] = []
    with suppress(NumericalError, StepTooLong):
        if case.grid is None:
            advance(_GradedSteps(model, case, ticks, rows), model.comm, None)
        else:
            _take_uniform_steps(model, case, case.grid, rows)
        return Trajectory.of(rows, model), True
    return Trajectory.of(rows, model), False


def _take_uniform_steps(
    model: NonlinearModel, case: TrainingCase, grid: Grid, rows: list[tuple]
) -> None:
    """A lagged source meets other states, above all where `bdf2` overshoots at its start."""
    potential = case.potential(t=grid.times[1:])

    def solve(step: Step) -> tuple[float, np.ndarray]:
        rho = potential[step.n - 1]
        x = step.solve(rho)
        scale = 1 if step.forcing.linear else 1 + step.correction
        time = grid.times[step.n] / scale
        derivative = ((step.leading + rho) * x - step.history) / scale
        lagged = x / scale if step.lagged is None else step.lagged
        readings = step.read(rho, x) - model.direct[-1]
        rate = time**-grid.alpha + max(rho, 0)
        share = step.correction * step.forcing.linear
        # A step is solved again if its lag proves unstable.
        rows[step.n - 1 :] = [(time, x / scale, derivative, lagged, share, readings, rate)]
        return rho, x

    march(model, grid, solve)


class _GradedSteps:
    """A `Stepper` that appends each step's fields of a `Trajectory` to `rows`."""

    def __init__(
        self, model: NonlinearModel, case: TrainingCase, ticks: GradedGrid, rows: list[tuple]
    ) -> None:
        self._model = model
        self._case = case
        self._ticks = ticks
        self._rows = rows
        self.time = 0.0

    def steps(self) -> Iterator[tuple[int, int]]:
        model = self._model
        times = self._ticks.times
        ages = self._ticks.ages
        sizes = np.diff(times, prepend=0)
        orders = with_alpha(self._case.values["alpha"], model.other_orders)
        time_constants, masses = exponential_sum(orders, sizes.min(), times[-1], _EXPONENTIALS)
        rho = self._case.potential(t=times)
        rates = symbol(orders, 1 / ages) + np.maximum(rho, 0)
        force = model.forcing_function(times)

        ratios = np.r_[0, sizes[1:] / sizes[:-1]]
        # A jump lies between the first step after it and all before.
        fresh = np.r_[True, np.diff(ages) < sizes[1:] / 2]
        ratios[fresh | np.roll(fresh, 1) | (ratios > _STEEPEST)] = 0
        onwards = ratios**2 / (1 + 2 * ratios)
        spans = sizes * (1 + ratios) / (1 + 2 * ratios)

        state = model.initial
        change = 0 * state
        filtered = np.zeros((time_constants.size, state.size))
        last_filtered = filtered
        for n, time in enumerate(times.tolist()):
            yield n, times.size
            self.time = time
            start = state + onwards[n] * change
            kept = filtered + onwards[n] * (filtered - last_filtered)
            damping = 1 / (time_constants + spans[n])
            leading = masses @ damping
            if leading + rho[n] <= 0:
                raise FloatingPointError
            stage = Stage(
                shift=leading + rho[n],
                history=leading * start - (masses * damping * time_constants) @ kept,
                rho=rho[n],
                guess=state,
                accuracy=0.0,
                last_step=_LAST_STEP,
                storage_shift=1 / spans[n],
                stored=model.volumes * reservoirs_in(model, start) / spans[n],
            )
            solution, forcing = solve_stage(model, force(n, None), stage)
            change = solution - state
            state = solution
            last_filtered = filtered
            filtered = damping[:, None] * (time_constants[:, None] * kept + (state - start))
            derivative = stage.shift * state - stage.history
            readings = forcing.read(state, derivative) - model.direct[-1]
            self._rows.append((time, state, derivative, state, 0.0, readings, rates[n]))


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """One training run in one round's basis.

    Attributes:
        complete: whether it reached its end.
        inside: the fields' coefficients in the basis, before that part was taken out of them.
        size: the largest norm in M of a state.
        ranges: for each sensor, the size that its error is measured against.
    """

    snapshots: Snapshots
    complete: bool
    inside: np.ndarray
    size: float
    ranges: np.ndarray

    @classmethod
    def of(
        cls,
        snapshots: Snapshots,
        complete: bool,
        inside: np.ndarray,
        gram: np.ndarray,
        sensing: np.ndarray,
    ) -> "TrainingResult":
        """`gram` is that of the fields, and `sensing` what each sensor reads of a unit norm."""
        modes, outside, _ = snapshots.split(snapshots.path.states)
        squares = (modes**2).sum(axis=1) + ((outside @ gram) * outside).sum(axis=1)
        size = float(np.sqrt(squares.max(initial=0))) or 1.0
        largest = abs(snapshots.path.readings).max(axis=0, initial=0)
        ranges = np.maximum(largest, _FAINT * size * sensing + np.finfo(float).tiny)
        return cls(snapshots, complete, inside, size, ranges)

    @property
    def _modes(self) -> np.ndarray:
        """What the basis adds to the whole fields, which are the same in every round."""
        modes, outside, _ = self.snapshots.split(self.snapshots.path.states)
        return modes - outside @ self.inside

    def change(self, earlier: "TrainingResult", goal: Tolerance) -> np.ndarray:
        """The relative change of the field or a reading at each time, as `goal` weighs it."""
        moved = self._modes
        moved[:, : len(earlier.snapshots.basis)] -= earlier._modes
        field = np.linalg.norm(moved, axis=1) / self.size
        read = self.snapshots.path.readings - earlier.snapshots.path.readings
        readings = (abs(read) / self.ranges).max(axis=1, initial=0)
        weight = self.snapshots.case.weight
        if isinstance(goal, OutputTolerance):
            # An error at the time t shows in the readings up to about 2 t.
            shown = np.searchsorted(goal.times, 2 * self.snapshots.times).clip(1) / goal.times.size
            field *= min(goal.tolerance / _FIT_FIELDS, 1)
            return weight * np.sqrt(shown) * np.maximum(field, readings)
        return weight * np.maximum(field, readings)
