"""The states of one training run, and how they change from one round's basis to the next."""

from dataclasses import dataclass, replace

import numpy as np

from ..reduction.tolerances import OutputTolerance, Tolerance
from .training_runs import TrainingCase, TrainingTrajectory

# A sensor's error counts against its largest reading, but at least this share of what it would
# read of the whole field: it may read nothing at all.
_FAINT = 1e-2
# A fit takes its derivatives from the fields, which need this relative accuracy for that.
_FIT_FIELDS = 1e-3


@dataclass(frozen=True, eq=False)
class StateSnapshots:
    """The states of a training run at which the sources are taken, a row for each time.

    They are coefficients of `basis`, and then of `fields`.
    """

    case: TrainingCase
    times: np.ndarray
    states: np.ndarray
    basis: np.ndarray
    fields: np.ndarray

    @classmethod
    def still(cls, case: TrainingCase, times: np.ndarray, field: np.ndarray) -> "StateSnapshots":
        """Snapshots that hold the same field at all times."""
        return cls(case, times, np.ones((times.size, 1)), np.empty((0, field.size)), field[None])

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """This rank's dofs, for one row of coefficients or several."""
        inside, outside = np.split(coefficients, [len(self.basis)], axis=-1)
        return inside @ self.basis + outside @ self.fields


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """One training run in one round's basis: its trajectory, and its snapshots.

    Attributes:
        inside: the fields' coefficients in the basis, before that part was taken out of them.
        size: the largest norm in M of a state.
        ranges: for each sensor, the size that its error is measured against.
    """

    snapshots: StateSnapshots
    trajectory: TrainingTrajectory
    inside: np.ndarray
    size: float
    ranges: np.ndarray

    @classmethod
    def of(
        cls,
        snapshots: StateSnapshots,
        trajectory: TrainingTrajectory,
        inside: np.ndarray,
        gram: np.ndarray,
        sensing: np.ndarray,
    ) -> "TrainingResult":
        """A result, with the sizes that its errors are measured against.

        `gram` is that of the fields. `sensing` is what each sensor reads of a unit norm.
        """
        modes, outside = np.split(trajectory.states, [len(snapshots.basis)], axis=1)
        squares = (modes**2).sum(axis=1) + ((outside @ gram) * outside).sum(axis=1)
        size = float(np.sqrt(squares.max(initial=0))) or 1.0
        largest = abs(trajectory.readings).max(axis=0, initial=0)
        ranges = np.maximum(largest, _FAINT * size * sensing + np.finfo(float).tiny)
        return cls(snapshots, trajectory, inside, size, ranges)

    @property
    def _own(self) -> np.ndarray:
        """What the basis adds to the whole fields, which are the same in every round."""
        modes, outside = np.split(self.trajectory.states, [len(self.snapshots.basis)], axis=1)
        return modes - outside @ self.inside

    def change(self, before: "TrainingResult", goal: Tolerance) -> np.ndarray:
        """The relative change of the field or a reading at each time, as `goal` weighs it."""
        moved = self._own
        moved[:, : len(before.snapshots.basis)] -= before._own
        field = np.linalg.norm(moved, axis=1) / self.size
        readings = (abs(self.trajectory.readings - before.trajectory.readings) / self.ranges).max(
            1, initial=0
        )
        if isinstance(goal, OutputTolerance):
            # An error at the time t shows in the readings up to about 2 t.
            shown = np.searchsorted(goal.times, 2 * self.snapshots.times).clip(1) / goal.times.size
            field *= min(goal.tolerance / _FIT_FIELDS, 1)
            return self.snapshots.case.weight * np.sqrt(shown) * np.maximum(field, readings)
        return self.snapshots.case.weight * np.maximum(field, readings)

    def part(self, rows: np.ndarray) -> StateSnapshots:
        return replace(
            self.snapshots, times=self.snapshots.times[rows], states=self.snapshots.states[rows]
        )
