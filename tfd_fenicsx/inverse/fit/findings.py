"""What a fit has found, in the user's terms."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...errors import Interrupted, Note, counted
from ...expressions.formula import Values
from ...expressions.table import UnknownCurve
from ...problem.readings import Profile, Samples
from ..estimates import Estimate, Outlier, Recovered, RecoveredCurve
from ..forward.forward_map import ModelReadings, Part
from ..free_curve import POTENTIAL
from . import warnings
from .identifiability import Estimates
from .state import State, Unexplained


@dataclass(frozen=True)
class CaseResult:
    """One case's answer, without the warnings.

    `values` has alpha, the fitted parameters and the curves, and `noise` each sensor's at its first
    reading.
    """

    recovered: Recovered
    values: Values
    noise: np.ndarray


@dataclass(frozen=True)
class FitResult:
    """A fit's answer. `grave` warnings put the whole of it in doubt, and `lesser` ones a part.

    Attributes:
        parameters, correlations: of all the unknowns, under the fit's names.
        separate: for each unknown that cases share, its estimate from each of them alone.
        partial: whether it was stopped, or explains nothing.
    """

    cases: tuple[CaseResult, ...]
    parameters: Mapping[str, Estimate]
    grave: tuple[Note, ...]
    lesser: tuple[Note, ...] = ()
    correlations: np.ndarray | None = None
    separate: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict)
    partial: bool = False


class Move(NamedTuple):
    """How far an unknown would move: by `size` in its own unit, which is `ratio` standard errors.

    For a curve, both are root mean squares over the samples.
    """

    size: float
    ratio: float


class FinishedFit(Protocol):
    """A `fit` of any kind that has ended. It stays on the rank that ran it; `result` may travel."""

    fit: Any
    result: FitResult

    def moves(self, change: np.ndarray) -> dict[str, Move]:
        """The linear response of each unknown, were `change` added to the model's readings.

        The errors in the ratios are those that the fit would have with the changed model, so that
        the misfit of a coarse mesh does not excuse that mesh.
        """


def _level(deviations: np.ndarray, kept: np.ndarray) -> float:
    """The root mean square, which for equal deviations is exactly theirs."""
    used = deviations[kept] if kept.any() else deviations
    return float(np.sqrt(np.mean(used**2)) if np.ptp(used) else used[0])


class Findings:
    """Collects the `recovered` fields of a case, starting with those of an unfinished fit."""

    def __init__(self, fit: State, part: Part, readings: ModelReadings | None = None) -> None:
        """Without `readings`, the model is known only where it was observed."""
        self._part = part
        self._observations = part.forward.observations
        noise = fit.noise
        forward = part.forward
        data = part.forward.data
        self._kept = noise.kept[part.rows]
        self._deviations = noise.deviations[part.rows]
        if readings is None:
            flat = fit.readings[part.rows]
            readings = ModelReadings(
                self._observations.tabled(flat), self._observations.by_profile(flat)
            )
        values = forward.values(part.iterate)
        self._values = values
        # A level that the user gave is reported as given.
        stated = noise.stated[part.rows]
        deviations = np.where(np.isnan(stated), self._deviations, stated)
        kept = self._kept
        series = self._observations.series
        levels = {one.name: _level(deviations[one.rows], kept[one.rows]) for one in series}
        names = [name for name in part.names if name != "alpha"]
        given = forward.settings.potential
        self.recovered = Recovered(
            times=data.times,
            readings=readings.table,
            data=data.values,
            sensor_names=data.names,
            profiles=dict(self._profiles(readings.profiles)),
            alpha=part.iterate.alpha,
            warnings=(),
            method="fit",
            potential=forward.potential_at_samples(part.iterate),
            misfit=self.misfit_of(fit),
            noise=_level(deviations, kept),
            noise_by_sensor=levels if len(set(levels.values())) > 1 else None,
            converged=fit.converged,
            iterations=fit.iterations,
            parameters={name: Estimate(values[name], np.nan, np.nan, np.nan) for name in names},
            outliers=tuple(self._outliers()),
            resolved=forward.resolved(part.iterate),
            formula=str(given) if isinstance(given, str | numbers.Real) else None,
        )
        at_samples = ((c.name, values[c.name](data.times).clip(*c.bounds)) for c in forward.curves)
        self.add_curves({name: RecoveredCurve(curve) for name, curve in at_samples})

    def misfit_of(self, fit: State) -> float:
        """The root mean square of a fit's residuals, over the kept readings of this case."""
        return float(np.sqrt(np.mean(fit.residual[self._part.rows][self._kept] ** 2)))

    def add(self, **fields: Any) -> None:
        """Set these fields of the result."""
        self.recovered = replace(self.recovered, **fields)

    def _profiles(self, readings: list[np.ndarray]) -> Iterator[tuple[str, Profile]]:
        aside = self._observations.by_profile(~self._kept)
        for one, model, bad in zip(self._part.forward.data.profiles, readings, aside, strict=True):
            measured, drawn = np.split(model, [one.positions.size])
            smooth = Samples(one.line, drawn) if drawn.size else None
            yield (
                one.name,
                Profile(one.time, one.positions, measured, one.values, bad, smooth, one.units),
            )

    def _outliers(self) -> Iterator[Outlier]:
        data = self._part.forward.data
        rows, sensors = np.nonzero(self._observations.tabled(~self._kept, 0.0))
        firsts = np.searchsorted(data.times, data.times[rows], "left")
        lasts = np.searchsorted(data.times, data.times[rows], "right")
        for row, sensor, first, last in zip(rows, sensors, firsts, lasts, strict=True):
            replicate = int(row - first) if last - first > 1 else None
            yield Outlier(data.names[sensor], float(data.times[row]), replicate=replicate)
        for one, bad in zip(data.profiles, self._observations.by_profile(~self._kept), strict=True):
            yield from (Outlier(one.name, one.time, x) for x in one.positions[bad].tolist())

    def add_curves(self, curves: dict[str, RecoveredCurve]) -> None:
        """Take these curves. A potential that is just one of them takes all its fields."""
        others = {name: curve for name, curve in curves.items() if name != POTENTIAL}
        self.recovered = replace(self.recovered, curves=others)
        match self._part.forward.formula.tree:
            case (UnknownCurve(name=name), "t"):
                fields = dict(vars(curves[name]))
                self.recovered = replace(self.recovered, potential=fields.pop("values"), **fields)

    def add_errors(self, estimates: Estimates, band: np.ndarray) -> None:
        """Take the estimates of this case's unknowns, and the band of its potential.

        `band` is the half-width at the samples of all the cases.
        """
        part = self._part
        potential = self.recovered.potential
        settings = part.forward.settings
        parameters = {own: estimates.by_name[joint] for own, joint in part.names.items()}
        places = [list(estimates.by_name).index(joint) for joint in part.names.values()]
        half = band[part.samples]
        # The bounds do not hold a formula, but its band keeps to them where it does.
        low = np.where(potential < settings.lowest, -np.inf, settings.lowest)
        high = np.where(potential > settings.highest, np.inf, settings.highest)
        order = parameters.pop("alpha", None)
        self.recovered = replace(
            self.recovered,
            lower=np.clip(potential - half, low, high),
            upper=np.clip(potential + half, low, high),
            parameters=parameters,
            correlations=estimates.correlations[np.ix_(places, places)] if places else None,
            alpha_error=order.error if order else None,
            alpha_plain_error=order.plain_error if order else None,
            error_reason=estimates.uncertainty.reason,
            alpha_interval=(order.lower, order.upper) if order else None,
        )

    def formula_notes(self) -> list[Note]:
        """A warning if a formula for the potential leaves the bounds that the user gave."""
        forward = self._part.forward
        potential = self.recovered.potential
        low = forward.settings.lowest
        high = forward.settings.highest
        within = (low, high) == (0, np.inf) or low <= potential.min() <= potential.max() <= high
        if within or POTENTIAL in forward.formula.curves:
            return []
        text = (
            f"The potential leaves the bounds [{low:g}, {high:g}], which hold only a free curve. "
            "Give the formula's parameters bounds of their own."
        )
        return [Note("on-bound", text)]

    def result(self) -> CaseResult:
        firsts = self._observations.firsts[: len(self.recovered.sensor_names)]
        return CaseResult(self.recovered, self._values, self._deviations[firsts])


def unfinished(fit: State, cause: Unexplained | Interrupted) -> FitResult:
    """The last iterate of a fit that explains nothing, or that was stopped after it had one."""
    if isinstance(cause, Unexplained):
        (note,) = warnings.unexplained_notes(fit)
    elif np.isnan(fit.readings).any():
        raise cause
    else:
        text = (
            f"The fit was stopped after {counted(fit.iterations, 'iteration')}. This is its best "
            "iterate, with no errors and no checks."
        )
        note = Note("stopped", text)
    cases = [Findings(fit, part) for part in fit.parts]
    for case in cases:
        case.add(converged=False)
    values = fit.unknowns.named(fit.numbers)
    last = {name: Estimate(value, np.nan, np.nan, np.nan) for name, value in values.items()}
    return FitResult(tuple(case.result() for case in cases), last, (note,), partial=True)
