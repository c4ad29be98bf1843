"""The forward map on a reduced model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...expressions.formula import Values
from ...models.reduced_order import ReducedModel
from ...models.reduction.error_estimate import ShiftRange
from ...problem.parameters import Curve
from ...problem.sensors import drift, drifted
from ...stepping.compiled.pieces import apart
from ...stepping.grid import Grid
from .forward_map import SMOOTH, CaseForwardMap, Iterate, ModelReadings, shortest_time
from .time_grids import Response

if TYPE_CHECKING:  # they import DOLFINx
    from ...models.reduction.affine_model import Perturbations
    from ...models.reduction.parametric import ParametricModel

# A step has no solution if rho reaches minus its leading weight. This share of that is allowed.
_SOLVABLE = 0.8
# A model's rates are each off by the machine's precision times the largest. With a margin:
_RATE_ROUNDING = 30 * np.finfo(float).eps
# The basis resolves the inputs' time scales down to this share of the samples'. A quicker scale
# shows in few readings of a sensor. It shows in all of a profile, which gets the share squared.
_QUICKEST = 1 / 32
_EVEN_NODES = np.linspace(0, 1, 1025)  # where the potential is sampled if there is no free curve


class ReducedForwardMap(CaseForwardMap):
    """The forward map on a reduced model. Free curves have their values at the `nodes`.

    `sizes` has the unit of each curve but the potential. The start of the fit sets it, once.
    """

    models: "ParametricModel"

    def __init__(self, *arguments: Any) -> None:
        """The arguments are those of `CaseForwardMap`."""
        super().__init__(*arguments)
        self._sensors = self.models.experiment.sensors
        self._inputs = self.models.experiment.timed(self.formula)
        self.nodes = np.empty(0)
        self.sizes = np.ones(len(self.curves))

    @property
    def nodes(self) -> np.ndarray:
        """The free curves' nodes, as shares of the record from 0 to 1. The steps follow them."""
        return self._nodes if self._nodes.size else _EVEN_NODES

    @nodes.setter
    def nodes(self, nodes: np.ndarray) -> None:
        data = self.data
        self._nodes = nodes
        self.response = self._response(data.times, data.samples[0])
        self._at_profiles = {
            time: self._response(np.array([time]), time) for time in data.profile_times
        }
        self._at_nodes: Response | None = None

    def _response(self, times: np.ndarray, first: float) -> Response:
        """The response at `times`. That of a profile may end before the record does."""
        nodes = self._nodes
        if nodes.size and times[-1] != self.data.end:
            nodes = nodes * (self.data.end / times[-1])
            nodes = np.append(nodes[nodes < 1], 1)
        linear = not self.models.experiment.equation.training_reason
        return Response(times, first, self._inputs, nodes, linear)

    def states(self, iterate: Iterate, refinement: float) -> np.ndarray:
        """A linear model's states at the nodes, of shape (nodes, size)."""
        if self._at_nodes is None:
            times = self.data.end * self.nodes
            self._at_nodes = self._response(times, times[1])
        model = self.model(iterate).with_states()
        return self._at_nodes.readings(model, self.potential(iterate), iterate.alpha, refinement)

    def units(self, alpha: float) -> np.ndarray:
        """Each curve's unit, as a column. That of the potential is 1/T^alpha."""
        is_rate = [curve.is_potential for curve in self.curves]
        return np.where(is_rate, self.observations.end**-alpha, self.sizes)[:, None]

    def values(self, iterate: Iterate) -> Values:
        if not self.curves:
            return iterate.values
        times = self.observations.end * self.nodes
        rows = self.units(iterate.alpha) * iterate.curves
        pairs = zip(self.curves, rows, strict=True)
        return {**iterate.values, **{curve.name: curve.table(times, row) for curve, row in pairs}}

    def model(self, iterate: Iterate, perturbations: "Perturbations | None" = None) -> ReducedModel:
        return self.models.at(self.values(iterate), perturbations)

    def readings(
        self,
        iterate: Iterate,
        refinement: float = 1,
        model: ReducedModel | None = None,
        offsets: bool = True,
    ) -> ModelReadings:
        """The readings of the iterate's own model, or of another `model`.

        Without `offsets`, those of the profiles and the drift of the others are left out.
        """
        model = model or self.model(iterate)
        run = model, self.potential(iterate), iterate.alpha, refinement
        states = {time: response.state(*run) for time, response in self._at_profiles.items()}
        along = [
            model.profile_rows[points] @ (model.coordinates @ states[time])
            for time, points in zip(self.data.profile_times, self._points, strict=True)
        ]
        gains, drifts = drift(self._sensors, iterate.values, self.data.times)
        table = gains * self.response.readings(*run) + offsets * drifts
        return ModelReadings(table, self._calibrated(iterate, along, offsets))

    def at_times(self, iterate: Iterate, times: np.ndarray, refinement: float) -> np.ndarray:
        response = self._response(times, shortest_time(self.data))
        # Steps that were longer than the fit's would draw a line that misses its readings.
        refinement = max(refinement, self.response.steps(refinement) / response.steps(1))
        table = response.readings(
            self.model(iterate), self.potential(iterate), iterate.alpha, refinement
        )
        return drifted(self._sensors, iterate.values, times, table)

    def _times_in_gaps(self) -> np.ndarray:
        steps = self.response.steps(1)
        if steps <= 2 * SMOOTH:  # the inputs have asked for no more steps than usual
            return np.empty(0)
        end = self.data.end
        return apart(np.linspace(0, end, steps + 1), np.r_[0, self.data.samples], end / SMOOTH)

    def exact_derivatives(self, iterate: Iterate, refinement: float) -> dict[str, np.ndarray]:
        return {
            name: self.flat(self.readings(iterate, refinement, model, offsets=False))
            for name, model in self.models.derivatives(self.values(iterate)).items()
            if name != "alpha" and name not in self.in_potential
        }

    def initial_readings(self, iterate: Iterate) -> np.ndarray:
        of_profiles = super().initial_readings(iterate)[len(self._sensors) :]
        return np.r_[self.model(iterate).initial_readings, of_profiles]

    def coarsened(self, iterate: Iterate, refinement: float) -> float:
        if not self.formula.curves:
            return refinement
        grid = Grid(iterate.alpha, self.observations.end, self.response.steps(refinement))
        lowest = self.potential_at_nodes(iterate)[1].min()
        return refinement if lowest > -_SOLVABLE / 2 * grid.leading else 1

    def limits(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The curves' bounds in their units, as columns. The steps limit the potential too."""
        units = self.units(alpha)
        least = -_SOLVABLE * Grid(alpha, 1.0, self.response.steps(1)).leading
        low, high = (np.array([curve.bounds for curve in self.curves]) / units).T
        for index in (i for i, curve in enumerate(self.curves) if curve.is_potential):
            low[index] = max(low[index], least)
            if high[index] <= least:
                lowest = least * units[index, 0]
                raise InputError(f"The fit cannot follow a potential below {lowest:.3g}.")
        return low[:, None], high[:, None]

    def span(self, iterate: Iterate) -> ShiftRange:
        """The rates that the basis must resolve at this iterate."""
        potential = self.potential_at_samples(iterate)
        shortest = shortest_time(self.data)
        quickest = [max(self.response.quickest, _QUICKEST * shortest)]
        quickest += [
            max(one.quickest, _QUICKEST**2 * shortest) for one in self._at_profiles.values()
        ]
        shortest = min(shortest, *quickest)
        end = self.data.end
        return ShiftRange.of(iterate.alpha, end, shortest, potential.min(), potential.max())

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
