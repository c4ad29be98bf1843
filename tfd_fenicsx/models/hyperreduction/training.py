"""Training runs: rough and quick, they show the states that the real run will visit."""

from collections.abc import Callable, Iterator, Sequence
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
from ...stepping.graded import GradedSegment, bdf2_steps
from ...stepping.grid import Grid
from ...stepping.interface import StepTooLong
from ...stepping.uniform import UniformSteps
from ..nonlinear import NonlinearModel
from ..reduction.error_estimate import OutputTolerance, Tolerance

NEIGHBOUR = 0.1  # the weight of the errors of a run that is only near the real one
# The steps over a run without its layers; and those for each factor of e in the age after a jump,
# which make each step twice the one before.
_STEPS = 128
_PER_FOLD = 1.44
_FEWEST_STEPS = 2  # between two breaks
# Enough breaks to meet every kind of event in a run. Only the first few jumps get graded steps.
_MOST_BREAKS = 48
_MOST_GRADED = 4
_CORNERS = 0.1  # steps land on the rows of a table that matter by this share
# A neighbouring potential: its largest relative change, and how often that comes and goes.
_PERTURBATION = 0.3
_SWINGS = 2.5
# A sensor's error counts against its largest reading, but at least this share of what it would
# read of the whole field: it may read nothing at all.
_FAINT = 1e-2
_FIT_FIELDS = 1e-3  # the relative accuracy of the fields, from which a fit takes its derivatives


@dataclass(frozen=True, eq=False)
class TrainingCase:
    """A run that a model must serve: it resolves times from `shortest` to `end`.

    `weight` is how much its errors count. With a `grid`, it is trained on those very steps.
    """

    end: float
    shortest: float
    potential: Coefficient
    values: Values
    weight: float = 1.0
    grid: Grid | None = None

    @property
    def times(self) -> np.ndarray:
        """Even times, at which to look at the potential."""
        return np.linspace(0, self.end, _STEPS + 1)[1:]

    def perturbed(self) -> "TrainingCase":
        """A neighbour whose potential and curves are larger by an oscillating share.

        A larger potential cannot make it blow up.
        """

        def swing(times: np.ndarray) -> np.ndarray:
            return _PERTURBATION * np.sin(_SWINGS * np.pi * times / self.end) ** 2

        times = self.times
        rho = self.potential(t=times)
        rate = self.end ** -self.values["alpha"]
        potential = curve(times, rho + swing(times) * (abs(rho) + rate))
        values = dict(self.values)
        for name, item in self.values.items():
            if isinstance(item, UnknownCurve):
                values[name] = replace(item, values=item.values * (1 + swing(item.times)))
        return replace(self, potential=potential, values=values, weight=NEIGHBOUR)

    def segments(self, data: Sequence[Coefficient], points: np.ndarray) -> list[GradedSegment]:
        """The coarsest steps. They land on the events of the `data`, searched at `points`."""
        parts = [self.potential, *(part.at(self.values) for part in data)]
        inputs = [events(part, self.end, points) for part in parts if "t" in part.arguments]
        schedule = Schedule.of(self.end, inputs, np.empty(0), _CORNERS)
        kept = slice(None, None, -(-len(schedule.breaks) // _MOST_BREAKS))
        jumps = schedule.starts_at_jump[kept]
        schedule = replace(schedule, breaks=schedule.breaks[kept], starts_at_jump=jumps)
        layers = np.where(jumps & (jumps.cumsum() <= _MOST_GRADED), self.shortest, np.inf)
        return [
            GradedSegment(segment, self.end / _STEPS, layer, _PER_FOLD, _FEWEST_STEPS)
            for segment, layer in zip(schedule.segments(), layers, strict=True)
        ]


class TrainingPath(NamedTuple):
    """The steps of a training run, with a row for each.

    Attributes:
        states, derivatives: the states and their time derivatives, as the steps solved for them.
        readings: less the sensors' offsets.
        lagged: the states at which a source of u was taken.
        start_shares: the share of the load at t = 0 that each step has added.
        rates: about the least that `d_t^alpha + rho` is worth.
    """

    times: np.ndarray
    states: np.ndarray
    derivatives: np.ndarray
    readings: np.ndarray
    lagged: np.ndarray
    start_shares: np.ndarray
    rates: np.ndarray


def training_solve(
    model: NonlinearModel, case: TrainingCase, segments: Sequence[GradedSegment]
) -> tuple[TrainingPath, bool]:
    """The run up to a step that has no solution, and whether it has reached its end."""
    rows = []
    complete = False
    with suppress(NumericalError, StepTooLong), np.errstate(over="ignore", invalid="ignore"):
        for row in _steps(model, case, segments):
            rows.append(row)
        complete = True
    size = model.initial.shape
    times, states, derivatives, readings, lagged, shares = (
        np.reshape([row[index] for row in rows], (len(rows), *shape))
        for index, shape in enumerate([(), size, size, model.gains.shape, size, ()])
    )
    jumps = np.array([grid.segment.start for grid in segments if grid.segment.starts_at_jump])
    ages = np.maximum(times - jumps[jumps.searchsorted(times) - 1], case.shortest / 2)
    orders = with_alpha(case.values["alpha"], model.other_orders)
    rates = symbol(orders, 1 / ages) + np.maximum(case.potential(t=times), 0)
    readings -= model.direct[-1]
    return TrainingPath(times, states, derivatives, readings, lagged, shares, rates), complete


def _steps(
    model: NonlinearModel, case: TrainingCase, segments: Sequence[GradedSegment]
) -> Iterator[tuple]:
    """The first six fields of a `TrainingPath`, for each step."""
    grid = case.grid
    if grid is None:
        for row in bdf2_steps(model, case.values["alpha"], lambda t: case.potential(t=t), segments):
            yield *row, row[1], 0.0
        return
    # A lagged source meets other states, above all where `bdf2` overshoots at its start.
    run = UniformSteps(model, grid, case.potential(t=grid.times[1:]), "auto", always_lagged=False)
    for n in range(1, grid.steps + 1):
        step, rho, x = run.take(n)
        state = x / step.scale
        derivative = step.time_derivative(rho, x) / step.scale
        lagged = state if step.lagged is None else step.lagged
        share = step.correction * step.forcing.linear
        yield grid.times[n] / step.scale, state, derivative, step.read(rho, x), lagged, share


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A case's `path`. A state has the coefficients of `basis` and `fields`, then reservoirs."""

    case: TrainingCase
    path: TrainingPath
    basis: np.ndarray
    fields: np.ndarray

    @classmethod
    def still(cls, case: TrainingCase, times: np.ndarray, field: np.ndarray) -> "Snapshots":
        """Snapshots that hold the same field at all times."""
        ones = np.ones((times.size, 1))
        path = TrainingPath(times, ones, 0 * ones, 0 * ones, ones, 0 * times, 0 * times)
        return cls(case, path, np.empty((0, field.size)), field[None])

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

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Snapshots":
        """The snapshots with a function of each of the path's arrays."""
        return replace(self, path=TrainingPath(*map(function, self.path)))


class TrainingRun:
    """A case's `snapshots` in one round's basis, and their `size`: the largest norm in M.

    Args:
        inside: the fields' coefficients in the basis, before that part was taken out of them.
        gram: the fields' inner products.
        sensing: what each sensor reads of a field of unit norm.
    """

    def __init__(
        self, snapshots: Snapshots, inside: np.ndarray, gram: np.ndarray, sensing: np.ndarray
    ) -> None:
        self.snapshots = snapshots
        modes, outside, _ = snapshots.split(snapshots.path.states)
        squares = (modes**2).sum(axis=1) + ((outside @ gram) * outside).sum(axis=1)
        self.size = float(np.sqrt(squares.max(initial=0))) or 1.0
        # What the basis adds to the whole fields, which are the same in every round.
        self._modes = modes - outside @ inside
        largest = abs(snapshots.path.readings).max(axis=0, initial=0)
        self._ranges = np.maximum(largest, _FAINT * self.size * sensing + np.finfo(float).tiny)

    def change(self, earlier: "TrainingRun", goal: Tolerance) -> np.ndarray:
        """The relative change of the field or a reading at each time, as `goal` weighs it."""
        snapshots = self.snapshots
        moved = self._modes.copy()
        moved[:, : len(earlier.snapshots.basis)] -= earlier._modes
        field = np.linalg.norm(moved, axis=1) / self.size
        difference = snapshots.path.readings - earlier.snapshots.path.readings
        readings = (abs(difference) / self._ranges).max(axis=1, initial=0)
        if not isinstance(goal, OutputTolerance):
            return snapshots.case.weight * np.maximum(field, readings)
        # An error at the time t shows in the readings up to about 2 t.
        shown = np.searchsorted(goal.times, 2 * snapshots.times).clip(1) / goal.times.size
        field *= min(goal.tolerance / _FIT_FIELDS, 1)
        return snapshots.case.weight * np.sqrt(shown) * np.maximum(field, readings)
