"""The forward map of the fit: from an iterate to the readings."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ...expressions.coefficient import Coefficient
from ...expressions.formula import Values
from ...models.reduction.error_estimate import ShiftRange
from ...problem.readings import Samples
from ..data import Data
from ..free_curve import FreeCurve
from ..interruption import stop_if_asked
from ..observations import CaseObservations, Observations, slices
from ..settings import Settings

if TYPE_CHECKING:  # they import DOLFINx
    from ...models.full_parametric import FullParametricModel
    from ...models.reduction.parametric import ParametricModel

# Refinements of the time grids: for a search from far away, and for derivatives that only steer.
ROUGH = 1 / 8
COARSE = 1 / 4
# The few readings just after a jump converge slowly. So none counts for more than this in the sum
# of the steps' squared errors, as long as its error is below its noise.
_SLOW_READING = 0.03
# From the refinement _FINE on, a halving of the steps must divide their error by _LEAST_GAIN. An
# error that falls more slowly is rounding, or is out of reach.
_FINE = 8
_LEAST_GAIN = 2.5
# The basis resolves the first sample, or this share of the record if that is shorter.
_SHORTEST_TIME = 1 / 256
# A line through SMOOTH even times has no visible corners. A logarithmic axis needs _EARLY more, in
# the first _EARLY_SHARE of the record.
SMOOTH = 1000
_EARLY = 200
_EARLY_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Iterate:
    """The fit's unknowns: `values` of the parameters and of alpha, and the free curves.

    `curves` has a row for each, with its values at the nodes, in the forward map's `units`.
    """

    values: Values
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def alpha(self) -> float:
        return self.values["alpha"]

    def moved(self, values: Values) -> "Iterate":
        return replace(self, values={**self.values, **values})

    def with_curve(self, index: int, nodal: np.ndarray | float) -> "Iterate":
        curves = self.curves.copy()
        curves[index] = nodal
        return replace(self, curves=curves)


class ModelReadings(NamedTuple):
    """A `table` of shape (times, sensors), and each profile at its positions and then its line."""

    table: np.ndarray
    profiles: list[np.ndarray]


class Refined(NamedTuple):
    """A `refinement`, with its `readings` and the estimated `error` of each."""

    refinement: float
    readings: np.ndarray
    error: np.ndarray


def shortest_time(data: Data) -> float:
    """The earliest time after 0 at which the model must be accurate."""
    return min(float(data.samples[0]), _SHORTEST_TIME * data.end)


def span_of(data: Data, alpha: float, lowest: float) -> ShiftRange:
    """The rates that a model must resolve for this data."""
    return ShiftRange.of(alpha, data.end, shortest_time(data), lowest, 0.0)


class ForwardMap(ABC):
    """The model's value for each of the `observations`, as a function of an iterate.

    Attributes:
        used: the unknowns that stand in some formula.
        in_potential: those that stand in the potential's.
    """

    used: frozenset[str]
    in_potential: frozenset[str]

    def __init__(
        self, observations: Observations, settings: Settings, curves: Sequence[FreeCurve] = ()
    ) -> None:
        self.observations = observations
        self.settings = settings
        self.curves = curves

    @abstractmethod
    def predict(self, iterate: Iterate, refinement: float = 1) -> np.ndarray:
        """The model's values, on `refinement` times the usual steps."""

    @abstractmethod
    def parts(self, iterate: Iterate) -> list["Part"]:
        """Each case's part of the fit."""

    @abstractmethod
    def potential_at_samples(self, iterate: Iterate) -> np.ndarray:
        """The potential itself, at the data's times."""

    def exact_derivatives(self, iterate: Iterate, refinement: float) -> dict[str, np.ndarray]:
        """The derivatives of `predict` by those parameters that need no difference."""
        return {}

    def refine(
        self,
        iterate: Iterate,
        refinement: float,
        readings: np.ndarray,
        deviations: np.ndarray,
        allowed: float = 1.0,
    ) -> Refined:
        """Halve the steps until their error over the whole record is that of one reading.

        Args:
            readings: those of `predict` at `refinement`.
            deviations: each reading's noise. It is infinite for one that is left out.
            allowed: the sum of the squared errors, in units of the noise, that is good enough.
        """
        halved = self.coarsened(iterate, refinement / 2)
        compared = self.predict(iterate, 2 * refinement if halved == refinement else halved)
        last_sum = np.inf
        while True:
            error = (readings - compared) / 2  # a third, were the order exactly 2
            squares = (error / deviations) ** 2
            excess = max(np.minimum(squares, _SLOW_READING).sum() / allowed, squares.max())
            stalled = refinement >= _FINE and squares.sum() * _LEAST_GAIN**2 > last_sum
            if excess <= 1 or stalled:
                return Refined(refinement, readings, error)
            last_sum = squares.sum()
            refinement *= 2
            compared = readings
            readings = self.predict(iterate, refinement)

    def coarsened(self, iterate: Iterate, refinement: float) -> float:
        """The refinement asked for, or 1 if a curve is too far below zero for such long steps."""
        return refinement

    def update_basis(self, iterate: Iterate) -> bool:
        """Make the model accurate at an iterate, and say whether it had to change."""
        return False

    def rounding(self, iterate: Iterate) -> float:
        """The relative error that rounding may leave in the readings."""
        return 0.0

    def initial_readings(self, iterate: Iterate) -> np.ndarray:
        """Each series' reading at t = 0; or where the model does not give that, its first one."""
        return self.observations.values[self.observations.firsts]


class Part(NamedTuple):
    """One case of a fit, with its own forward map and iterate.

    Attributes:
        names: the fit's name for each of the case's unknowns.
        rows, series, samples: where its readings, its series and its times stand among the fit's.
    """

    forward: "CaseForwardMap"
    iterate: Iterate
    names: Mapping[str, str]
    rows: slice = slice(None)
    series: slice = slice(None)
    samples: slice = slice(None)


class CaseForwardMap(ForwardMap):
    """The forward map of one case, on its `models` for all values of the parameters.

    `formula` is the potential, and may call curves.
    """

    observations: CaseObservations

    def __init__(
        self,
        models: "ParametricModel | FullParametricModel",
        data: Data,
        settings: Settings,
        formula: Coefficient,
        curves: Sequence[FreeCurve] = (),
    ) -> None:
        super().__init__(CaseObservations(data), settings, curves)
        self.models = models
        self.data = data
        self.formula = formula
        self.in_potential = frozenset(formula.parameters)
        self.used = models.experiment.used | self.in_potential | {"alpha"}
        self._points = slices(one.positions.size + one.line.size for one in data.profiles)

    @abstractmethod
    def readings(self, iterate: Iterate, refinement: float = 1) -> ModelReadings:
        """The model's values at all the data's times and positions, observed or not."""

    @abstractmethod
    def at_times(self, iterate: Iterate, times: np.ndarray, refinement: float) -> np.ndarray:
        """The table of readings at other `times` than the data's, up to the same end."""

    def predict(self, iterate: Iterate, refinement: float = 1) -> np.ndarray:
        stop_if_asked()
        return self.flat(self.readings(iterate, refinement))

    def flat(self, readings: ModelReadings) -> np.ndarray:
        """The entries that are observed."""
        pairs = zip(self.data.profiles, readings.profiles, strict=True)
        along = [values[: profile.positions.size] for profile, values in pairs]
        return np.concatenate([self.observations.flat(readings.table), *along])

    def _calibrations(self, iterate: Iterate) -> list[tuple[float, float]]:
        """Each profile's gain and offset."""
        pairs = zip(self.models.experiment.profiles, self.data.profile_times, strict=True)
        return [sensor.calibration(iterate.values, time) for sensor, time in pairs]

    def profile_gains(self, iterate: Iterate) -> np.ndarray:
        """The gain at each point of the profiles; NaN at those that are only drawn."""
        gains = [np.empty(0)]
        for profile, (gain, _) in zip(self.data.profiles, self._calibrations(iterate), strict=True):
            gains += [np.full(profile.positions.size, gain), np.full(profile.line.size, np.nan)]
        return np.concatenate(gains)

    def _calibrated(
        self, iterate: Iterate, profiles: list[np.ndarray], offsets: bool = True
    ) -> list[np.ndarray]:
        """The profiles' readings, from the values of u along each."""
        pairs = zip(self._calibrations(iterate), profiles, strict=True)
        return [gain * u + offsets * offset for (gain, offset), u in pairs]

    def smooth(self, iterate: Iterate, refinement: float) -> Samples | None:
        """The table of readings at enough times to be drawn, if there is one."""
        if not self.data.names:
            return None
        times = np.unique(np.r_[self.data.times[:1], self._smooth_times, self._times_in_gaps()])
        return Samples(times, self.at_times(iterate, times, refinement))

    def _times_in_gaps(self) -> np.ndarray:
        """Further times to draw far from the samples, where `_smooth_times` would miss waves."""
        return np.empty(0)

    @property
    def _smooth_times(self) -> np.ndarray:
        first = shortest_time(self.data)
        end = self.data.end
        even = np.linspace(0, end, SMOOTH + 1)
        return np.union1d(even[even > first], np.geomspace(first, _EARLY_SHARE * end, _EARLY))

    def resolved(self, iterate: Iterate) -> Samples | None:
        """The potential and the other curves, unless there is only a constant potential."""
        values = self.values(iterate)
        if not self.curves and self.formula.steady:
            return None
        times = values[self.curves[0].name].times if self.curves else np.r_[0, self._smooth_times]
        others = [values[curve.name](times) for curve in self.curves if not curve.is_potential]
        return Samples(times, np.column_stack([self._potential_at(iterate, times), *others]))

    def parts(self, iterate: Iterate) -> list[Part]:
        names = [p.name for p in self.models.parameters] + ["alpha"] * self.settings.estimate_alpha
        return [Part(self, iterate, {name: name for name in names})]

    def values(self, iterate: Iterate) -> Values:
        """What an iterate's names stand for in formulas."""
        return iterate.values

    def potential(self, iterate: Iterate) -> Coefficient:
        return self.formula.at(self.values(iterate))

    def potential_at_samples(self, iterate: Iterate) -> np.ndarray:
        return self._potential_at(iterate, self.data.times)

    def _potential_at(self, iterate: Iterate, times: np.ndarray) -> np.ndarray:
        """The potential at `times`. If it is singular at t = 0, it is taken just after."""
        formula = self.potential(iterate)
        try:
            return formula(t=times)
        except InputError:
            return formula(t=np.maximum(times, times[times > 0][0]))


class FullForwardMap(CaseForwardMap):
    """The forward map on the full model, which has no free curve."""

    models: "FullParametricModel"

    def readings(self, iterate: Iterate, refinement: float = 1, degrees: int = 0) -> ModelReadings:
        """The readings, with elements of so many more `degrees`."""
        times = self.data.times, self.data.profile_times
        table, fields = self.models.readings(iterate.values, *times, refinement, degrees)
        along = [u[points] for u, points in zip(fields, self._points, strict=True)]
        return ModelReadings(table, self._calibrated(iterate, along))

    def at_times(self, iterate: Iterate, times: np.ndarray, refinement: float) -> np.ndarray:
        return self.models.readings(iterate.values, times, [], refinement)[0]
