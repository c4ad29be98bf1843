"""When a forward run ends, how it steps, and at which times its results are wanted."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, require_count, require_positive

# How many evenly spread fields to keep, or the times at which to keep them.
type SnapshotsLike = int | ArrayLike

TOLERANCE = 1e-5
TIGHTEST = 1e-10  # below this, the rounding of the linear solves shows
_LOOSEST = 0.1  # above this, the estimates of the error mean little
# A time may pass the end by this share, which is rounding.
_SLACK = 1e-12


@dataclass(frozen=True, eq=False)
class Timing:
    """A run's end, the tolerance of its adaptive steps, and the times of its readings and fields.

    Without `times`, there is a reading at every step. `of` checks what a user gave.

    A `trial` run only serves to judge a mesh, so it is not repeated for its weak sensors.
    """

    end: float
    tolerance: float
    times: np.ndarray | None
    snapshots: int | np.ndarray
    trial: bool = False

    @classmethod
    def of(
        cls,
        end: float,
        steps: int | None,
        tolerance: float | None,
        times: ArrayLike | None,
        snapshots: SnapshotsLike,
    ) -> "Timing":
        end = require_positive("end", end)
        if steps is not None and tolerance is not None:
            raise InputError("Give steps, for uniform steps, or a tolerance, but not both.")
        kept: int | np.ndarray
        if isinstance(snapshots, list | tuple | np.ndarray):
            kept = _checked_times("snapshots", snapshots, end)
        else:
            kept = require_count("snapshots", snapshots, least=0)
        rows = None if times is None else _checked_times("times", times, end)
        if rows is not None and not rows.size:
            raise InputError("times is empty. Leave it out for a row at every step.")
        if steps is not None:
            require_count("steps", steps)
        return cls(end, checked_tolerance(tolerance), rows, kept)

    @property
    def snapshot_count(self) -> int:
        return self.snapshots.size if isinstance(self.snapshots, np.ndarray) else self.snapshots

    @property
    def snapshot_times(self) -> np.ndarray:
        """The listed times; or as many even ones as were asked for, with 0 and the end."""
        if isinstance(self.snapshots, np.ndarray):
            return self.snapshots
        return np.linspace(0, self.end, self.snapshots and max(self.snapshots, 2))


def checked_tolerance(tolerance: Any) -> float:
    """The tolerance that a user gave, or the default."""
    if tolerance is None:
        return TOLERANCE
    if not TIGHTEST <= require_positive("tolerance", tolerance) <= _LOOSEST:
        raise InputError(
            f"tolerance is a relative error from {TIGHTEST:g} to {_LOOSEST:g}, not {tolerance!r}. "
            "A smaller one cannot be met in double precision."
        )
    return float(tolerance)


def _checked_times(name: str, given: Any, end: float) -> np.ndarray:
    """The times of a list, sorted and each once, all within the run."""
    listed = np.ndim(given) == 1 if isinstance(given, np.ndarray) else hasattr(given, "__len__")
    if not listed or not all(isinstance(t, numbers.Real) and type(t) is not bool for t in given):
        raise InputError(f"{name} must be a list of times, such as [{end / 10:g}, {end:g}].")
    times = np.unique(np.array(given, dtype=float))
    outside = times[~((times >= 0) & (times <= end * (1 + _SLACK)))]
    if outside.size:
        raise InputError(f"{name} holds {outside[-1]:.12g}, but the run is from 0 to {end:.12g}.")
    return times
