"""The forward map of the fit: from the parameters' values and a potential to the readings."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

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
from ..noise.bins import Bins
from ..observations import Data
from ..settings import Settings
from .nonlinear import NonlinearResponse
from .time_grids import CELLS, Potential, Response

# Refinements of the time grids: for a search from far away, and for derivatives that only steer.
ROUGH, COARSE = 1 / 8, 1 / 4
# A step has no solution if rho reaches minus its leading weight. This share of that is allowed.
_SOLVABLE = 0.8
# The basis resolves the first sample, or this share of the record if that is shorter.
_SHORTEST_TIME = 1 / 256


class Models(Protocol):
    """The reduced models of one problem, for all values of its parameters."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """Those to be fitted."""

    @property
    def used(self) -> Collection[str]:
        """The names that stand in the equation or the sensors."""

    @property
    def positive(self) -> Collection[str]:
        """Those that must stay positive there."""

    def at(self, values: Values, perturbations: Mapping[str, float] | None = None) -> ReducedModel:
        """The model at these values, with whole terms scaled. Invalid ones raise InputError."""

    def update_basis(
        self, values: Values, span: ShiftRange, potential: Curve | None = None
    ) -> bool:
        """Make the basis accurate at these values, and say whether it had to change."""


def shortest_time(data: Data) -> float:
    return min(float(data.times[data.present.any(axis=1)][0]), _SHORTEST_TIME * data.end)


def span_of(data: Data, alpha: float, lowest: float, highest: float = 0.0) -> ShiftRange:
    """The rates that a model must resolve for this data."""
    return ShiftRange.of(alpha, data.end, shortest_time(data), lowest, highest)


class Forward:
    """`formula` is the potential, unless that is a free curve. `values` always hold "alpha"."""

    def __init__(
        self, models: Models, data: Data, settings: Settings, formula: Coefficient | None
    ) -> None:
        self.models, self.data, self.settings, self.formula = models, data, settings, formula
        # Bins only save the cost of a curve's derivative, or of the noise's covariance.
        self.bins = Bins(data, averaged=formula is None or settings.noise_model != "independent")
        sampled = isinstance(models.at({}), HyperReducedModel)
        self.response = (NonlinearResponse if sampled else Response)(self.bins, data.end)

    def potential(self, values: Values, rho: np.ndarray | None) -> Potential:
        if rho is not None:
            return rho
        assert self.formula is not None
        return self.formula.at(values)

    def readings(
        self,
        values: Values,
        rho: np.ndarray | None,
        refinement: float = 1,
        perturbations: Mapping[str, float] | None = None,
    ) -> np.ndarray:
        """`rho` holds a free curve's `rho T^alpha` at the nodes, and is None for the formula."""
        model, potential = self.models.at(values, perturbations), self.potential(values, rho)
        return self.response.readings(model, potential, values["alpha"], refinement)

    def level(self, value: float) -> np.ndarray:
        """A constant curve."""
        return np.full(self.response.nodes.size, value)

    def limits(self, alpha: float, refinement: float = 1) -> tuple[float, float]:
        """The bounds on `rho T^alpha`, as far as steps of this refinement can follow them."""
        unit = self.data.end**alpha
        least = -_SOLVABLE * Grid(alpha, 1.0, int(refinement * CELLS)).leading
        low, high = max(self.settings.lowest * unit, least), self.settings.highest * unit
        if high <= low:
            raise InputError(f"The fit cannot follow a potential below {least / unit:.3g}.")
        return low, high

    def steering(self, rho: np.ndarray | None, alpha: float, refinement: float) -> float:
        """`refinement`, unless `rho` is too far below zero for such long steps."""
        least = -_SOLVABLE / 2 * Grid(alpha, 1.0, int(refinement * CELLS)).leading
        return refinement if rho is None or rho.min() > least else 1

    def at_samples(self, values: Values, rho: np.ndarray | None) -> np.ndarray:
        """The potential itself. A formula may be singular at t = 0, so it is taken just after."""
        if isinstance(potential := self.potential(values, rho), Coefficient):
            times = self.data.times
            try:
                return potential(t=times)
            except InputError:
                return potential(t=np.maximum(times, times[times > 0][0]))
        curve = np.interp(self.bins.times, self.response.nodes, potential)
        return curve / self.data.end ** values["alpha"]

    def span(self, values: Values, rho: np.ndarray | None) -> ShiftRange:
        potential = self.at_samples(values, rho)
        return span_of(self.data, values["alpha"], potential.min(), potential.max())

    def curve(self, values: Values, rho: np.ndarray | None) -> Curve:
        """The potential itself, at the nodes after t = 0."""
        times = self.data.end * self.response.nodes[1:]
        if isinstance(potential := self.potential(values, rho), Coefficient):
            return times, potential(t=times)
        return times, potential[1:] / self.data.end ** values["alpha"]

    def update_basis(self, values: Values, rho: np.ndarray | None) -> bool:
        """Whether the model had to change, to be accurate here."""
        return self.models.update_basis(values, self.span(values, rho), self.curve(values, rho))
