"""A system projected on a basis, term by term: it gives the reduced model for any parameters.

The unknown is `u = V y + B b`, with the basis V and the fields B outside it. The equation is
tested with V, and with each sensor's test function (see `fem.sensors`). Each projected term carries
the factor that scales it, so a new value of a factor costs nothing on the mesh.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...expressions.coefficient import Coefficient, product, unit
from ...expressions.formula import Values
from ...problem.equation import OtherOrder
from ...problem.sensors import Sensor, calibration
from ...runtime.parallel import on_root
from ..common import factor_table
from ..reduced_order import ReducedModel

# Factors on whole terms by their keys, such as `{"diffusivity": 1.01}`.
type Perturbations = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class AffineTerm:
    """A projected term, `factor` times `array`. `key` names it in the case file."""

    key: str
    factor: Coefficient
    array: np.ndarray


def _sum(terms: Iterable[AffineTerm], values: Values, perturbations: Perturbations) -> np.ndarray:
    parts = [perturbations.get(t.key, 1) * t.factor.scalar(values) * t.array for t in terms]
    return np.sum(parts, axis=0)


@dataclass(frozen=True, eq=False)
class AffineModel:
    """The projected terms of a system, from which any values give a reduced model.

    Rows are the `modes` vectors of V and then the sensors. Columns are V and then B.

    Attributes:
        masses, stiffnesses: the terms of M and K.
        loads: those of F, as columns. In a sensor's row stands all that it reads directly.
        defects: a row for each load.
        rows: the terms of the sensors' own rows.
        starts: those of the initial value, as coefficients of V and B.
        boundaries: the factor of each Dirichlet term. Their lifts are the last fields of B.
    """

    modes: int
    masses: tuple[AffineTerm, ...]
    stiffnesses: tuple[AffineTerm, ...]
    loads: tuple[AffineTerm, ...]
    defects: np.ndarray
    rows: tuple[AffineTerm, ...]
    starts: tuple[AffineTerm, ...]
    dirichlet_terms: tuple[Coefficient, ...]
    sensors: tuple[Sensor, ...]
    other_orders: tuple[OtherOrder, ...]

    def model(self, values: Values, perturbations: Perturbations | None = None) -> ReducedModel:
        """Diagonalise: find `T` such that, for `[y; b] = T state`,

        the modes' block of `T' M T` is the identity, that of `T' K T` is diagonal, and the
        fields are orthogonal to the modes in M.
        """
        perturbations, free = perturbations or {}, slice(self.modes)
        mass, stiffness = (
            _sum(part, values, perturbations) for part in (self.masses, self.stiffnesses)
        )
        rates, coordinates = _diagonalise(mass[free], stiffness[free])
        test = coordinates[free, free].T
        start = _sum(self.starts, values, perturbations)
        initial = np.r_[test @ mass[free] @ start, start[self.modes :]]
        gain, offset = calibration(self.sensors, values)
        rows = _sum(self.rows, values, perturbations) - stiffness[self.modes :]
        outputs = gain[:, None] * rows @ coordinates
        factors = self._factors(values, perturbations)
        loads, direct, defects = (
            np.zeros((len(factors), width)) for width in (initial.size, gain.size, gain.size)
        )
        for row, load in enumerate(self.loads):
            loads[row, free], direct[row] = test @ load.array[free], load.array[self.modes :]
        first_lift = initial.size - len(self.dirichlet_terms)
        for row, lift in enumerate(range(first_lift, initial.size), len(self.loads)):
            loads[row, free], loads[row, lift] = -test @ stiffness[free] @ coordinates[:, lift], 1
        defects[: len(self.loads)] = gain * self.defects
        direct *= gain
        direct[-1] = offset
        return ReducedModel(
            rates=rates,
            initial=initial,
            initial_readings=outputs @ initial + _direct_at_start(factors, direct),
            factors=factors,
            loads=loads,
            defects=defects,
            direct=direct,
            outputs=outputs,
            derivative_outputs=-gain[:, None] * mass[self.modes :] @ coordinates,
            coordinates=coordinates,
            other_orders=tuple(other.at(values) for other in self.other_orders),
        )

    def agreed_model(self, comm: MPI.Comm, values: Values) -> ReducedModel:
        """The model, with equal arrays on all ranks. Each keeps its own callables."""
        arrays = on_root(comm, lambda: replace(self.model(values), factors=()))
        return replace(arrays, factors=self._factors(values, {}))

    def _factors(self, values: Values, perturbations: Perturbations) -> tuple[Coefficient, ...]:
        """The factors of the loads and the Dirichlet terms, and a constant for the offsets."""
        keyed = [(load.key, load.factor) for load in self.loads]
        keyed += [("dirichlet", factor) for factor in self.dirichlet_terms]
        factors = (
            product(Coefficient.of_tree(key, float(perturbations[key])), factor.at(values))
            if key in perturbations
            else factor.at(values)
            for key, factor in keyed
        )
        return (*factors, unit("offset"))

    def speed(self, values: Values) -> float:
        """The factor of K over that of M, where the terms of each all have the same one."""
        return self.stiffnesses[0].factor.scalar(values) / self.masses[0].factor.scalar(values)


def _diagonalise(mass: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates and `T`, from the rows of V. The eigenproblem is `L^-1 K L^-T`, `M = L L'`."""
    modes = len(mass)
    inverse = np.linalg.inv(np.linalg.cholesky(mass[:, :modes]))
    inverse = np.tril(inverse)  # exactly, so that a constant first vector keeps its zero rate
    symmetric = inverse @ stiffness[:, :modes] @ inverse.T
    rotation = np.linalg.eigh(symmetric)[1]
    # Rayleigh quotients keep a small rate accurate beside huge ones; eigenvalues do not.
    rates = np.maximum((rotation * (symmetric @ rotation)).sum(axis=0), 0)
    coordinates = np.eye(mass.shape[1])
    coordinates[:modes, :modes] = inverse.T @ rotation
    coordinates[:modes, modes:] = -inverse.T @ inverse @ mass[:, modes:]
    return rates, coordinates


def _direct_at_start(factors: tuple[Coefficient, ...], direct: np.ndarray) -> np.ndarray:
    """The direct readings at t = 0. Other terms are not evaluated: they may be singular there."""
    seen = np.flatnonzero(direct.any(axis=1))
    return factor_table([factors[row] for row in seen], np.zeros(1))[0] @ direct[seen]
