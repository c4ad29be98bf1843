"""The answer of an inverse method. It is apart from the fit, which is slow to import."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..errors import Note
from ..problem.readings import Readings, Samples

VARIES = 0.05  # a curve that is less likely than this to be constant is said to vary
# A potential may touch a bound. Resting on it for more than this share of the record is suspect.
_SHARE_AT_BOUND = 0.2
_ROUNDING = 1e-9
_IN_TABLES = {"stored": "in a table, or not at all"}


@dataclass(frozen=True)
class Estimate:
    """A fitted `value`, its standard deviation `error`, and a 95% interval.

    The error is infinite if the data does not determine the value. `plain_error` is that of least
    squares with independent residuals. Older result folders have none.
    """

    value: float
    error: float
    lower: float
    upper: float
    plain_error: float = field(default=np.nan, compare=False)


@dataclass(frozen=True)
class Constant:
    """The best constant in a curve's place, its error, and the probability of a constant."""

    value: float
    error: float
    probability: float


@dataclass(frozen=True)
class Outlier:
    """A reading that was set aside: the name of its `sensor`, and its `time`.

    A profile's has a `position`. Where a time has several readings, `replicate` says which, from 0.
    """

    sensor: str
    time: float
    position: float | None = None
    replicate: int | None = None


@dataclass(frozen=True, eq=False)
class RecoveredCurve:
    """One function of time. `Recovered` describes the fields, which it has for the potential."""

    values: np.ndarray = field(default_factory=lambda: np.empty(0), metadata=_IN_TABLES)
    lower: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    upper: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    outer_lower: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    outer_upper: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    penalty: str | None = None
    weight: float | None = None
    jumps: tuple[float, ...] = ()
    levels: tuple[Mapping[str, float], ...] | None = None
    constant: Constant | None = None
    sensitivity: Mapping[str, float] | None = None

    def summary(self) -> dict[str, Any]:
        """Its entry in `summary.json`."""
        names = (item.name for item in fields(self) if item.metadata != _IN_TABLES)
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Recovered(Readings):
    """What an inverse method found. It is the one list of those findings.

    The methods fill it in, the picture draws it, and `summary.json` and `load` go by its fields.

    Attributes:
        potential: rho at `times`.
        data: the measured values at `times`, to set beside `readings`.
        method: the one that ran.
        misfit: the root mean square of `readings - data`, without the outliers.
        noise: the noise's standard deviation, given or estimated; NaN with too few samples.
        noise_by_sensor: the same for each sensor, where the levels differ.
        converged: False if the iteration ran out; `warnings` then says so too.
        lower, upper: the fit's 95% band, which takes the stated constants as exact.
        outer_lower, outer_upper: for a free potential, its band if each stated gain and constant
            also has an error of 10%.
        penalty, weight: the fit's choices.
        jumps: the times at which the fit found the potential to jump.
        levels: with the penalty "levels", a dict of "from", "to", "value" and "error" for each.
        curves: the problem's unknown curves by name. Each has `values` and both bands at
            `times`, and the potential's `penalty`, `weight`, `jumps`, `levels`, `constant` and
            `sensitivity`.
        alpha_error, alpha_interval: the standard deviation of `alpha` and its 95% interval, if
            it was estimated.
        alpha_plain_error: likewise its plain error.
        misfit_at_alpha_1: likewise the misfit of the best fit of ordinary diffusion.
        parameters: for each fitted one its `value`, `error`, `lower`, `upper` and `plain_error`.
        error_reason: why the errors differ from the plain ones, if they do.
        other_minima: other values of the parameters, by name, that fit as well.
        correlations: their matrix, in that order, with alpha last if it was estimated.
        constant: for a free potential, the best constant potential's `value` and `error`, and the
            `probability` that the potential is constant.
        sensitivity: for a free potential, how far an error of 1% in each gain, offset or stated
            constant would move it, in the root mean square.
        outliers: the `sensor` and `time` of each reading that was set aside, as an outlier or
            as saturated.
        unfitted: by sensor, the `places` and `values` of the readings outside its window.
        smooth: the fit's readings at enough times to draw them, as `places` and `values`.
        resolved: likewise the potential and then each curve, as finely as the fit holds them;
            or None if there is only a constant potential.
        formula: the potential's, if it was given as a number or as text.
        correlation_time: over which the noise correlates, if it does.
        iterates: those of the fixed-point method, a row each from the initial guess on.
        updates, weighted_updates: their differences in the l^p and the weighted l^p norm.
    """

    potential: np.ndarray = field(metadata=_IN_TABLES)
    data: np.ndarray = field(metadata=_IN_TABLES)
    method: str
    misfit: float
    noise: float
    noise_by_sensor: Mapping[str, float] | None = None
    converged: bool = True
    iterations: int = 1
    lower: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    upper: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    outer_lower: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    outer_upper: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    penalty: str | None = None
    weight: float | None = None
    jumps: tuple[float, ...] = ()
    levels: tuple[Mapping[str, float], ...] | None = None
    curves: Mapping[str, RecoveredCurve] = field(default_factory=dict)
    alpha_error: float | None = None
    alpha_interval: tuple[float, float] | None = None
    alpha_plain_error: float | None = None
    misfit_at_alpha_1: float | None = None
    parameters: Mapping[str, Estimate] = field(default_factory=dict)
    error_reason: str | None = None
    other_minima: tuple[Mapping[str, float], ...] | None = None
    correlations: np.ndarray | None = None
    constant: Constant | None = None
    sensitivity: Mapping[str, float] | None = None
    outliers: tuple[Outlier, ...] = ()
    unfitted: Mapping[str, Samples] = field(default_factory=dict, metadata=_IN_TABLES)
    smooth: Samples | None = field(default=None, metadata=_IN_TABLES)
    resolved: Samples | None = field(default=None, metadata=_IN_TABLES)
    formula: str | None = None
    correlation_time: float | None = None
    iterates: np.ndarray | None = field(default=None, metadata=_IN_TABLES)
    updates: np.ndarray | None = None
    weighted_updates: np.ndarray | None = None

    @property
    def set_aside(self) -> np.ndarray:
        """Which entries of `data` are the `outliers`."""
        mask = np.zeros(self.data.shape, dtype=bool)
        for item in (item for item in self.outliers if item.position is None):
            row = np.searchsorted(self.times, item.time) + (item.replicate or 0)
            mask[row, self.sensor_names.index(item.sensor)] = True
        return mask

    @property
    def potential_curve(self) -> RecoveredCurve:
        """The potential, in the form that the other curves have."""
        others = (getattr(self, item.name) for item in fields(RecoveredCurve)[1:])
        return RecoveredCurve(self.potential, *others)

    @staticmethod
    def summarised() -> dict[str, Any]:
        """The fields that are keys of `summary.json`, with their types."""
        inherited = {item.name for item in fields(Readings)}
        added = (item for item in fields(Recovered) if item.name not in inherited)
        return {item.name: item.type for item in added if item.metadata != _IN_TABLES}


def listed(words: list[str], most: int = 4) -> str:
    """Words joined for a message, which must stay short however many there are.

    >>> listed(["a", "b", "c"]), listed(list("abcdef"), most=2)
    ('a, b and c', 'a, b and 4 more')
    """
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def bound_notes(
    values: np.ndarray, bounds: tuple[float, float], title: str = "The potential"
) -> list[Note]:
    """A warning if a curve with these values rests on its bounds for long."""
    low, high = bounds
    slack = _ROUNDING * abs(values).max(initial=0)
    active = (values <= low + slack) | (values >= high - slack)
    if active.sum() <= _SHARE_AT_BOUND * active.size:
        return []
    text = (
        f"{title} is at its bounds [{low:g}, {high:g}] over {active.mean():.0%} of the record. "
        "Unless that is true, the bounds are too tight, the model is wrong, or the steps are too "
        "small for the noise."
    )
    return [Note("on-bound", text)]
