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


def _without_errors(values: Values, names: list[str]) -> dict[str, Estimate]:
    return {name: Estimate(values[name], np.nan, np.nan, np.nan) for name in names}


class Findings:
    """Collects the `recovered` fields of a case, starting with those of an unfinished fit."""

    def __init__(self, fit: State, part: Part, readings: ModelReadings | None = None) -> None:
        """Without `readings`, the model is known only where it was observed."""
        forward = part.forward
        data = forward.data
        observations = forward.observations
        self._part = part
        self._kept = fit.noise.kept[part.rows]
        self._deviations = fit.noise.deviations[part.rows]
        self._values = forward.values(part.iterate)
        if readings is None:
            flat = fit.readings[part.rows]
            readings = ModelReadings(observations.tabled(flat), observations.by_profile(flat))
        # A level that the user gave is reported as given.
        stated = fit.noise.stated[part.rows]
        noise = np.where(np.isnan(stated), self._deviations, stated)
        levels = {s.name: _level(noise[s.rows], self._kept[s.rows]) for s in observations.series}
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
            noise=_level(noise, self._kept),
            noise_by_sensor=levels if len(set(levels.values())) > 1 else None,
            converged=fit.converged,
            iterations=fit.iterations,
            parameters=_without_errors(self._values, [n for n in part.names if n != "alpha"]),
            outliers=tuple(self._outliers()),
            resolved=forward.resolved(part.iterate),
            formula=str(given) if isinstance(given, str | numbers.Real) else None,
        )
        curves = {c.name: self._values[c.name](data.times).clip(*c.bounds) for c in forward.curves}
        self.add_curves({name: RecoveredCurve(values) for name, values in curves.items()})

    def misfit_of(self, fit: State) -> float:
        """The root mean square of a fit's residuals, over the kept readings of this case."""
        return float(np.sqrt(np.mean(fit.residual[self._part.rows][self._kept] ** 2)))

    def add(self, **fields: Any) -> None:
        """Set these fields of the result."""
        self.recovered = replace(self.recovered, **fields)

    def _profiles(self, readings: list[np.ndarray]) -> Iterator[tuple[str, Profile]]:
        forward = self._part.forward
        aside = forward.observations.by_profile(~self._kept)
        for one, model, bad in zip(forward.data.profiles, readings, aside, strict=True):
            fitted, drawn = np.split(model, [one.positions.size])
            line = Samples(one.line, drawn) if drawn.size else None
            profile = Profile(one.time, one.positions, fitted, one.values, bad, line, one.units)
            yield one.name, profile

    def _outliers(self) -> Iterator[Outlier]:
        data = self._part.forward.data
        observations = self._part.forward.observations
        for row, sensor in np.argwhere(observations.tabled(~self._kept, 0.0)):
            time = float(data.times[row])
            first, last = data.times.searchsorted([time, np.nextafter(time, np.inf)])
            replicate = int(row - first) if last - first > 1 else None
            yield Outlier(data.names[sensor], time, replicate=replicate)
        for one, bad in zip(data.profiles, observations.by_profile(~self._kept), strict=True):
            yield from (Outlier(one.name, one.time, x) for x in one.positions[bad].tolist())

    def add_curves(self, curves: dict[str, RecoveredCurve]) -> None:
        """Take these curves. A potential that is just one of them takes all its fields."""
        self.add(curves={name: curve for name, curve in curves.items() if name != POTENTIAL})
        match self._part.forward.formula.tree:
            case (UnknownCurve(name=name), "t"):
                fields = dict(vars(curves[name]))
                self.add(potential=fields.pop("values"), **fields)

    def add_errors(self, estimates: Estimates, band: np.ndarray) -> None:
        """Take the estimates of this case's unknowns, and the band of its potential.

        `band` is the half-width at the samples of all the cases.
        """
        part = self._part
        potential = self.recovered.potential
        settings = part.forward.settings
        parameters = {name: estimates.by_name[joint] for name, joint in part.names.items()}
        places = [list(estimates.by_name).index(joint) for joint in part.names.values()]
        half = band[part.samples]
        # The bounds do not hold a formula, but its band keeps to them where it does.
        low = np.where(potential < settings.lowest, -np.inf, settings.lowest)
        high = np.where(potential > settings.highest, np.inf, settings.highest)
        order = parameters.pop("alpha", None)
        self.add(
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
        firsts = self._part.forward.observations.firsts[: len(self.recovered.sensor_names)]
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
    last = _without_errors(fit.iterate.values, fit.unknowns.names)
    return FitResult(tuple(case.result() for case in cases), last, (note,), partial=True)
