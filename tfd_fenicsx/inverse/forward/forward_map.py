"""The forward map of the fit: from an iterate to the readings, on a reduced or the full model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from ...stepping.grid import Grid
from ..data import Data
from ..interruption import stop_if_asked
from ..noise.bins import Bins
from ..observations import Observations
from ..settings import Settings
from .nonlinear import NonlinearResponse
from .time_grids import CELLS, Potential, Response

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

# Factors on whole terms by their keys, such as `{"diffusivity": 1.01}`.
type Perturbations = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Iterate:
    """The fit's unknowns: `values` of the parameters and of alpha, and perhaps a free curve.

    `rho` holds that curve's `rho T^alpha` at its nodes. Without it, the potential is the formula.
    """

    values: Values
    rho: np.ndarray | None = None

    @property
    def alpha(self) -> float:
        return self.values["alpha"]

    def moved(self, values: Values) -> "Iterate":
        return replace(self, values={**self.values, **values})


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
        self, values: Values, span: ShiftRange, potential: Curve | None = None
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
    """The readings as a function of an iterate. `formula` is the potential, unless that is free."""

    def __init__(
        self, models: M, data: Data, settings: Settings, formula: Coefficient | None
    ) -> None:
        self.models, self.settings, self.formula = models, settings, formula
        self.observations = Observations(data)
        # Bins only save the cost of a curve's derivative, or of the noise's covariance.
        averaged = formula is None or settings.noise_model != "independent"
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
        if iterate.rho is None:
            return refinement
        least = -_SOLVABLE / 2 * Grid(iterate.alpha, 1.0, int(refinement * CELLS)).leading
        return refinement if iterate.rho.min() > least else 1

    def potential_at_samples(self, iterate: Iterate) -> np.ndarray:
        """The potential itself. A formula may be singular at t = 0, so it is taken just after."""
        assert self.formula is not None
        formula, times = self.formula.at(iterate.values), self.observations.table.times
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
    """The forward map on a reduced model. A free curve has its values at the `nodes`."""

    def __init__(
        self, models: ReducedModels, data: Data, settings: Settings, formula: Coefficient | None
    ) -> None:
        super().__init__(models, data, settings, formula)
        nonlinear = isinstance(models.at({}), HyperReducedModel)
        self.response = (NonlinearResponse if nonlinear else Response)(self.bins)
        self.nodes = self.response.nodes

    def potential(self, iterate: Iterate) -> Potential:
        if iterate.rho is not None:
            return iterate.rho
        assert self.formula is not None
        return self.formula.at(iterate.values)

    def table(
        self, iterate: Iterate, refinement: float = 1, model: ReducedModel | None = None
    ) -> np.ndarray:
        """The readings of the iterate's own model, or of another `model`."""
        model = model or self.models.at(iterate.values)
        return self.response.readings(model, self.potential(iterate), iterate.alpha, refinement)

    def exact_derivatives(self, iterate: Iterate, refinement: float) -> dict[str, np.ndarray]:
        in_potential = self.formula.parameters if self.formula else ()
        return {
            name: self.observations.flat(self.table(iterate, refinement, model))
            for name, model in self.models.derivatives(iterate.values).items()
            if name not in in_potential
        }

    def initial_readings(self, iterate: Iterate) -> np.ndarray:
        return self.models.at(iterate.values).initial_readings

    def jacobian(self, iterate: Iterate, refinement: float) -> np.ndarray:
        """The derivative of the bins' means by the free curve, of shape (bins, nodes)."""
        assert iterate.rho is not None
        model = self.models.at(iterate.values)
        return self.response.jacobian(model, iterate.rho, iterate.alpha, refinement)

    def level(self, value: float) -> np.ndarray:
        """A constant curve."""
        return np.full(self.nodes.size, value)

    def limits(self, alpha: float) -> tuple[float, float]:
        """The bounds on `rho T^alpha`, as far as the steps can follow them."""
        unit, least = self.observations.end**alpha, -_SOLVABLE * Grid(alpha, 1.0, CELLS).leading
        low, high = max(self.settings.lowest * unit, least), self.settings.highest * unit
        if high <= low:
            raise InputError(f"The fit cannot follow a potential below {least / unit:.3g}.")
        return low, high

    def at_samples(self, nodal: np.ndarray) -> np.ndarray:
        """A function's values at the data's times, from those at the nodes."""
        observations = self.observations
        return np.interp(observations.scaled(observations.table.times), self.nodes, nodal)

    def potential_at_samples(self, iterate: Iterate) -> np.ndarray:
        if iterate.rho is None:
            return super().potential_at_samples(iterate)
        return self.at_samples(iterate.rho) / self.observations.end**iterate.alpha

    def span(self, iterate: Iterate) -> ShiftRange:
        potential = self.potential_at_samples(iterate)
        return span_of(self.observations.table, iterate.alpha, potential.min(), potential.max())

    def curve(self, iterate: Iterate) -> Curve:
        """The potential itself, at the nodes after t = 0."""
        times = self.observations.end * self.nodes[1:]
        if isinstance(potential := self.potential(iterate), Coefficient):
            return times, potential(t=times)
        return times, potential[1:] / self.observations.end**iterate.alpha

    def update_basis(self, iterate: Iterate) -> bool:
        return self.models.update_basis(iterate.values, self.span(iterate), self.curve(iterate))

    def rounding(self, iterate: Iterate) -> float:
        fastest = self.models.at(iterate.values).rates.max(initial=0)
        return _RATE_ROUNDING * fastest * self.observations.end**iterate.alpha
