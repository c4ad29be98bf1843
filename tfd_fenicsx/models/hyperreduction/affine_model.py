"""The interpolated terms in a basis: the hyper-reduced model for any values of the parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...expressions.formula import Values
from ...problem.sensors import calibration
from ..coupled import CoupledModel, linear_fields
from ..reduced_order import ReducedModel
from ..reduction.affine_model import AffineModel, AffineTerm, Perturbations
from .model import (
    AffineOperator,
    HyperReducedModel,
    InterpolatedLoad,
    InterpolatedRobin,
    InterpolatedSource,
    OffDiagonal,
    PointIntegrand,
    VaryingOperator,
)


@dataclass(frozen=True, eq=False)
class ProjectedTerm:
    """One non-affine term in the basis. `weights` take its values to the EIM coefficients.

    Attributes:
        samples: for a load, a row for each, tested with the basis and then read by the sensors.
            For a reaction or Robin term, each is a matrix with those rows, and the columns of the
            basis and the fields. For a boundary, the index of each one's lift among the
            projection's `dirichlet_terms`.
        probes: for a load that depends on u, the basis and the fields at the points.
    """

    form: Literal["load", "robin", "dirichlet"]
    key: str
    integrand: PointIntegrand
    weights: np.ndarray
    samples: np.ndarray
    probes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class HyperReducedAffineModel(AffineModel):
    terms: tuple[ProjectedTerm, ...] = ()

    def model(
        self, values: Values, perturbations: Perturbations | None = None
    ) -> HyperReducedModel:
        linear = super().model(values, perturbations)
        to_states = self._to_states(linear, values)
        interpolated_loads = []
        interpolated_sources = []
        varying_operators: list[VaryingOperator] = [
            AffineOperator(
                term.factor.at(values), to_states @ array[None] @ linear.coordinates, term.is_flow
            )
            for term, array in self._with_factors_of_time(perturbations or {})
        ]
        if isinstance(linear, CoupledModel):
            rest = np.diag(linear.diagonals[1]) - linear.stiffness_matrix
            varying_operators.append(
                OffDiagonal(np.pad(rest, ((0, len(self.sensors)), (0, 0)))[None])
            )
        for term in self.terms:
            integrand = term.integrand.at(values)
            if term.form == "robin":
                matrices = to_states @ term.samples @ linear.coordinates
                varying_operators.append(InterpolatedRobin(integrand, matrices, term.weights))
                continue
            if term.form == "dirichlet":
                loads = linear.loads[len(self.loads) + term.samples].T
                samples = np.pad(loads, ((0, len(self.sensors)), (0, 0)))
            else:
                samples = (perturbations or {}).get(term.key, 1) * to_states @ term.samples.T
            effects = samples @ term.weights
            if term.probes is None:
                interpolated_loads.append(InterpolatedLoad(integrand, effects))
            else:
                interpolated_sources.append(
                    InterpolatedSource(integrand, effects, term.probes @ linear.coordinates)
                )
        return HyperReducedModel(
            **linear_fields(linear),
            interpolated_loads=tuple(interpolated_loads),
            interpolated_sources=tuple(interpolated_sources),
            varying_operators=tuple(varying_operators),
        ).with_start()

    def _with_factors_of_time(
        self, perturbations: Perturbations
    ) -> Iterator[tuple[AffineTerm, np.ndarray]]:
        """The terms of K and of the sensors' rows whose factors vary, as parts of N."""
        for term in (term for term in self.stiffnesses if not term.factor.steady):
            yield term, -perturbations.get(term.key, 1) * term.array
        for term in (term for term in self.rows if not term.factor.steady):
            array = np.pad(term.array, ((self.modes, 0), (0, 0)))
            yield term, perturbations.get(term.key, 1) * array

    def _to_states(self, linear: ReducedModel, values: Values) -> np.ndarray:
        """Takes the rows of the basis and the sensors to those of a state and the readings."""
        free = linear.free
        size = linear.initial.size
        count = len(self.sensors)
        to_states = np.zeros((size + count, self.modes + count))
        to_states[free, free] = linear.coordinates[free, free].T
        to_states[size:, self.modes :] = np.diag(calibration(self.sensors, values)[0])
        return to_states
