"""Checks that the fit shares with the paper's methods: of the start, the basis and the bounds."""

from typing import TYPE_CHECKING

import numpy as np

from ...errors import Note
from ...models.reduction.error_estimate import ShiftRange
from ..data import Data
from ..estimates import listed

if TYPE_CHECKING:  # the fit uses this module, and imports no DOLFINx
    from ...models.reduction.reductor import Reduction

# The first reading may be off by this many noise levels, plus this share of the largest reading
# for what a mesh makes of the initial value.
_START_DEVIATIONS = 5
_START_SHARE = 0.005
# A reduced model's estimate is that of its last round but one, so it may well exceed its tolerance.
_ESTIMATE_MARGIN = 100
# A potential may touch a bound. Resting on it for more than this share of the record is suspect.
_SHARE_AT_BOUND = 0.2
_ROUNDING = 1e-9


def start_notes(
    data: Data, exact: np.ndarray, discrete: np.ndarray, noise: np.ndarray | float = 0.0
) -> list[Note]:
    """Does the sample at t = 0 agree with the initial value, as given or as projected?"""
    if data.times[0] > 0:
        return []
    first = data.values[0]
    exact = np.where(np.isnan(exact), discrete, exact)
    gaps = np.minimum(abs(first - exact), abs(first - discrete))
    # Correlated noise is larger than its roughness shows.
    noise = np.fmax(np.nan_to_num(data.noise), noise)
    allowed = _START_DEVIATIONS * noise + _START_SHARE * data.scales
    off = np.flatnonzero(gaps > allowed)
    if not off.size:
        return []
    i = off[0]
    others = [data.labels[sensor] for sensor in off[1:]]
    also = f" The same goes for {listed(others, most=2)}." if others else ""
    return [
        Note(
            "initial-value",
            f"The data of {data.labels[i]} starts at {first[i]:.6g}, but the initial value there "
            f"is {exact[i]:.6g}.{also} Check the initial value, the position and the units.",
        )
    ]


def reduction_notes(model: "Reduction", span: ShiftRange) -> list[Note]:
    """The model was built before the potential was known: does it hold for that? Collective."""
    error = model.estimate(span)
    if error <= _ESTIMATE_MARGIN * model.tolerance:
        return []
    return [
        Note(
            "reduction",
            f"The reduced model's error is about {error:.1e} at the recovered potential. Run again "
            "with a lower bound near the result.",
        )
    ]


def bound_notes(
    values: np.ndarray, bounds: tuple[float, float], title: str = "The potential"
) -> list[Note]:
    """A warning if a curve with these values rests on its bounds for long."""
    low, high = bounds
    slack = _ROUNDING * abs(values).max(initial=0)
    active = (values <= low + slack) | (values >= high - slack)
    if active.sum() <= _SHARE_AT_BOUND * active.size:
        return []
    return [
        Note(
            "on-bound",
            f"{title} is at its bounds [{low:g}, {high:g}] over {active.mean():.0%} of the "
            "record. Unless that is true, the bounds are too tight, the model is wrong, or the "
            "steps are too small for the noise.",
        )
    ]
