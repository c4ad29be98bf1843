"""The forward map of the fit: from an iterate to the readings, on a reduced or the full model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...errors import InputError
from ...expressions.coefficient import Coefficient
from ...expressions.formula import Values
from ...models.hyperreduction.model import HyperReducedModel
from ...models.reduced_order import ReducedModel
from ...models.reduction.error_estimate import ShiftRange
from ...problem.parameters import Parameter
from ...problem.potential import Curve
from ...problem.sensors import drift, drifted
from ...stepping.grid import Grid
from ..data import Data
from ..free_curve import FreeCurve
from ..interruption import stop_if_asked
from ..noise.bins import Bins
from ..observations import Observations
from ..settings import Settings
from .nonlinear import NonlinearResponse
from .time_grids import CELLS, Response, Shifted

if TYPE_CHECKING:  # it imports DOLFINx
    from ...problem.experiment import Experiment

# Refinements of the time grids: for a search from far away, and for derivatives that only steer.
ROUGH, COARSE = 1 / 8, 1 / 4
# A step has no solution if rho reaches minus its leading weight. This share of that is allowed.
_SOLVABLE = 0.8
# The basis resolves the first sample, or this share of the record if that is shorter.
_SHORTEST_TIME = 1 / 256
# A model's rates are each off by the machine's precision times the largest. With a margin:
_RATE_ROUNDING = 30 * np.finfo(float).eps
SHIFT = 1e-6  # of a curve's size: a forward difference of a factor over it is right to six digits

# Factors on whole terms by their keys, such as `{"diffusivity": 1.01}`.
type Perturbations = Mapping[str, float]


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


class Parametric(Protocol):
    """A model of one problem, for all values of its parameters."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """The parameters to be fitted."""

    @property
    def experiment(self) -> "Experiment":
        """The equation and the sensors, with those parameters as names."""


class ReducedModels(Parametric, Protocol):
    def at(self, values: Values, perturbations: Perturbations | None = None) -> ReducedModel:
        """The model at these values. Invalid ones raise InputError."""

    def derivatives(self, values: Values) -> dict[str, ReducedModel]:
        """For each parameter that only scales loads, a model whose readings are the derivative."""

    def update_basis(
        self,
        values: Values,
        span: ShiftRange,
        potential: Curve | None = None,
        *,
        fields: bool = False,
    ) -> bool:
        """Make the basis accurate at these values, and say whether it had to change."""


class FullModels(Parametric, Protocol):
    def readings(self, values: Values, times: np.ndarray, refinement: float) -> np.ndarray: ...


def shortest_time(data: Data) -> float:
    return min(float(data.times[data.present.any(axis=1)][0]), _SHORTEST_TIME * data.end)


def span_of(data: Data, alpha: float, lowest: float, highest: float = 0.0) -> ShiftRange:
    """The rates that a model must resolve for this data."""
    return ShiftRange.of(alpha, data.end, shortest_time(data), lowest, highest)


class ForwardMap[M: Parametric](ABC):
    """The readings as a function of an iterate. `formula` is the potential, and may call curves."""

    def __init__(
        self,
        models: M,
        data: Data,
        settings: Settings,
        formula: Coefficient,
        curves: Sequence[FreeCurve] = (),
    ) -> None:
        self.models, self.settings, self.formula, self.curves = models, settings, formula, curves
        self.observations = Observations(data)
        # Bins only save the cost of a curve's derivative, or of the noise's covariance.
        averaged = bool(curves) or settings.noise_model != "independent"
        self.bins = Bins(self.observations, averaged)

    @abstractmethod
    def table(self, iterate: Iterate, refinement: float = 1) -> np.ndarray:
        """The readings, of shape (times, sensors), on `refinement` times the usual steps."""

    def predict(self, iterate: Iterate, refinement: float = 1) -> np.ndarray:
        """The model's value for each of the observations."""
        stop_if_asked()
        return self.observations.flat(self.table(iterate, refinement))

    def exact_derivatives(self, iterate: Iterate, refinement: float) -> dict[str, np.ndarray]:
        """The derivatives of `predict` by those parameters that need no difference."""
        return {}

    def coarsened(self, iterate: Iterate, refinement: float) -> float:
        """The refinement asked for, or 1 if a curve is too far below zero for such long steps."""
        return refinement

    def values(self, iterate: Iterate) -> Values:
        """What an iterate's names stand for in formulas."""
        return iterate.values

    def potential(self, iterate: Iterate) -> Coefficient:
        return self.formula.at(self.values(iterate))

    def potential_at_samples(self, iterate: Iterate) -> np.ndarray:
        """The potential itself. A formula may be singular at t = 0, so it is taken just after."""
        formula, times = self.potential(iterate), self.observations.table.times
        try:
            return formula(t=times)
        except InputError:
            return formula(t=np.maximum(times, times[times > 0][0]))

    def update_basis(self, iterate: Iterate) -> bool:
        """Make the model accurate at an iterate, and say whether it had to change."""
        return False

    def rounding(self, iterate: Iterate) -> float:
        """The relative error that rounding may leave in the readings."""
        return 0.0

    def initial_readings(self, iterate: Iterate) -> np.ndarray:
        """Each sensor's reading at t = 0; or where that would cost a solve, its first one."""
        return self.observations.values[[one.rows.start for one in self.observations.series]]


class FullForwardMap(ForwardMap[FullModels]):
    """The forward map on the full model, which has no free curve."""

    def table(self, iterate: Iterate, refinement: float = 1) -> np.ndarray:
        return self.models.readings(iterate.values, self.observations.table.times, refinement)


class ReducedForwardMap(ForwardMap[ReducedModels]):
    """The forward map on a reduced model. Free curves have their values at the `nodes`.

    `sizes` has the unit of each curve but the potential. The start of the fit sets it, once.
    """

    def __init__(
        self,
        models: ReducedModels,
        data: Data,
        settings: Settings,
        formula: Coefficient,
        curves: Sequence[FreeCurve] = (),
    ) -> None:
        super().__init__(models, data, settings, formula, curves)
        nonlinear = isinstance(models.at({}), HyperReducedModel)
        self.response = (NonlinearResponse if nonlinear else Response)(self.bins)
        self.nodes, self.sizes = self.response.nodes, np.ones(len(curves))
        self._in_the_model, self._sensors = models.experiment.curves, models.experiment.sensors

    def units(self, alpha: float) -> np.ndarray:
        """Each curve's unit, as a column. That of the potential is 1/T^alpha."""
        is_rate = [curve.is_potential for curve in self.curves]
        return np.where(is_rate, self.observations.end**-alpha, self.sizes)[:, None]

    def values(self, iterate: Iterate) -> Values:
        if not self.curves:
            return iterate.values
        times, rows = self.observations.end * self.nodes, self.units(iterate.alpha) * iterate.curves
        pairs = zip(self.curves, rows, strict=True)
        return {**iterate.values, **{curve.name: curve.table(times, row) for curve, row in pairs}}

    def model(self, iterate: Iterate, perturbations: Perturbations | None = None) -> ReducedModel:
        return self.models.at(self.values(iterate), perturbations)

    def table(
        self, iterate: Iterate, refinement: float = 1, model: ReducedModel | None = None
    ) -> np.ndarray:
        """The readings of the iterate's own model, or of another `model`."""
        readings = self._undrifted(iterate, refinement, model or self.model(iterate))
        return drifted(self._sensors, iterate.values, self.observations.table.times, readings)

    def _undrifted(self, iterate: Iterate, refinement: float, model: ReducedModel) -> np.ndarray:
        return self.response.readings(model, self.potential(iterate), iterate.alpha, refinement)

    def _gains(self, iterate: Iterate) -> np.ndarray:
        """Each sensor's gain at the data's times, over the model's."""
        return drift(self._sensors, iterate.values, self.observations.table.times)[0]

    def exact_derivatives(self, iterate: Iterate, refinement: float) -> dict[str, np.ndarray]:
        return {
            name: self.observations.flat(
                self._gains(iterate) * self._undrifted(iterate, refinement, model)
            )
            for name, model in self.models.derivatives(self.values(iterate)).items()
            if name not in self.formula.parameters
        }

    def initial_readings(self, iterate: Iterate) -> np.ndarray:
        return self.model(iterate).initial_readings

    def jacobian(self, iterate: Iterate, refinement: float) -> np.ndarray:
        """The derivative of the bins' means by the free curves, of shape (bins, curves * nodes)."""
        model, shifted = self.model(iterate), []
        for index, nodal in enumerate(iterate.curves):
            raised = iterate.with_curve(index, nodal + (step := SHIFT * (1 + abs(nodal).max())))
            other = self.model(raised) if self.curves[index].name in self._in_the_model else model
            shifted.append(Shifted(other, self.potential(raised), step))
        potential, gains = self.potential(iterate), self._gains(iterate)
        found = self.response.jacobian(model, potential, shifted, iterate.alpha, refinement, gains)
        return found.reshape(len(found), -1)

    def coarsened(self, iterate: Iterate, refinement: float) -> float:
        if not self.formula.curves:
            return refinement
        grid = Grid(iterate.alpha, self.observations.end, int(refinement * CELLS))
        lowest = self.potential_at_nodes(iterate)[1].min()
        return refinement if lowest > -_SOLVABLE / 2 * grid.leading else 1

    def limits(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The curves' bounds in their units, as columns. The steps limit the potential too."""
        units, least = self.units(alpha), -_SOLVABLE * Grid(alpha, 1.0, CELLS).leading
        low, high = (np.array([curve.bounds for curve in self.curves]) / units).T
        for index in (i for i, curve in enumerate(self.curves) if curve.is_potential):
            low[index] = max(low[index], least)
            if high[index] <= least:
                lowest = least * units[index, 0]
                raise InputError(f"The fit cannot follow a potential below {lowest:.3g}.")
        return low[:, None], high[:, None]

    def at_samples(self, nodal: np.ndarray) -> np.ndarray:
        """A function's values at the data's times, from those at the nodes."""
        observations = self.observations
        return np.interp(observations.scaled(observations.table.times), self.nodes, nodal)

    def span(self, iterate: Iterate) -> ShiftRange:
        potential = self.potential_at_samples(iterate)
        return span_of(self.observations.table, iterate.alpha, potential.min(), potential.max())

    def potential_at_nodes(self, iterate: Iterate) -> Curve:
        """The potential itself, at the nodes after t = 0."""
        times = self.observations.end * self.nodes[1:]
        return times, self.potential(iterate)(t=times)

    def update_basis(self, iterate: Iterate, fields: bool = False) -> bool:
        arguments = self.values(iterate), self.span(iterate), self.potential_at_nodes(iterate)
        return self.models.update_basis(*arguments, fields=fields)

    def rounding(self, iterate: Iterate) -> float:
        fastest = self.model(iterate).rates.max(initial=0)
        return _RATE_ROUNDING * fastest * self.observations.end**iterate.alpha
