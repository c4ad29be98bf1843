"""A system projected on a basis, term by term: it gives the reduced model for any parameters.

The unknown is `u = V y + B b`, with the basis V and the fields B outside it. The equation is
tested with V, and with each sensor's test function (see `fem.sensors`). Each projected term carries
the factor that scales it, so a new value of a factor costs nothing on the mesh.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

from mpi4py import MPI

import numpy as np

from ...expressions.coefficient import Coefficient, product, unit
from ...expressions.formula import Values
from ...problem.boundary import CheckedReservoir, ReservoirLoop
from ...problem.equation import OtherTerm
from ...problem.sensors import Sensor, calibration, lags
from ...runtime.parallel import on_root
from ..common import factor_table, relaxing_factors
from ..reduced_order import ReducedModel

# Factors on whole terms by their keys, such as `{"diffusivity": 1.01}`.
type Perturbations = Mapping[str, float]
type _Amounts = tuple[float, ...]
type _Eigensystem = tuple[np.ndarray, np.ndarray]
_KEPT_EIGENPROBLEMS = 4  # a difference quotient by most parameters leaves M and K as they are


@dataclass(frozen=True, eq=False)
class AffineTerm:
    """A projected term, `factor` times `array`. `key` names it in the case file."""

    key: str
    factor: Coefficient
    array: np.ndarray
    is_flow: bool = False


def _sum(terms: Iterable[AffineTerm], amounts: Iterable[float]) -> np.ndarray:
    return reduce(np.add, (a * term.array for a, term in zip(amounts, terms, strict=True)))


@dataclass(frozen=True, eq=False)
class AffineModel:
    """The projected terms of a system, from which any values give a reduced model.

    Rows are the `modes` vectors of V and then the sensors. Columns are V and then B.

    Attributes:
        masses, stiffnesses: the terms of M and K.
        loads: the terms of F, as vectors. A sensor's entry is what it reads of the load directly.
        defects: see `ReducedModel`, with shape (loads, sensors).
        rows: the terms of the sensors' own rows.
        profile_rows: the values of V and B at the points of the profiles.
        starts: the terms of the initial value, as coefficients of V and B.
        dirichlet_terms: the factor of each Dirichlet term. Their lifts are the last fields of B.
    """

    modes: int
    masses: tuple[AffineTerm, ...]
    stiffnesses: tuple[AffineTerm, ...]
    loads: tuple[AffineTerm, ...]
    defects: np.ndarray
    rows: tuple[AffineTerm, ...]
    profile_rows: np.ndarray
    starts: tuple[AffineTerm, ...]
    dirichlet_terms: tuple[Coefficient, ...]
    sensors: tuple[Sensor, ...]
    other_orders: tuple[OtherTerm, ...]
    reservoirs: tuple[CheckedReservoir, ...]

    @property
    def has_flow(self) -> bool:
        return any(term.is_flow for term in self.stiffnesses)

    def model(self, values: Values, perturbations: Perturbations | None = None) -> ReducedModel:
        """The reduced model at these values of the parameters.

        Its state has coordinates `T`, with `[y; b] = T state`. The modes' block of `T' M T` is the
        identity, and that of `T' K T` is diagonal, or with a flow a real Schur form. The fields
        are orthogonal to the modes in M.
        """
        perturbations = perturbations or {}
        free = slice(self.modes)
        parts = self.masses, self.stiffnesses, self.starts, self.rows
        amounts = [
            np.array([perturbations.get(term.key, 1) * term.factor.scalar(values) for term in part])
            for part in parts
        ]
        mass, stiffness, start, rows = map(_sum, parts, amounts)
        block, coordinates = self._diagonalised(*amounts[:2])
        test = coordinates[free, free].T
        initial = np.r_[test @ mass[free] @ start, start[self.modes :]]
        gain, offset = calibration(self.sensors, values)
        outputs = gain[:, None] * (rows - stiffness[self.modes :]) @ coordinates
        factors = self._factors(values, perturbations)
        loads = np.zeros((len(factors), initial.size))
        direct = np.zeros((len(factors), gain.size))
        defects = np.zeros_like(direct)
        for row, load in enumerate(self.loads):
            loads[row, free] = test @ load.array[free]
            direct[row] = load.array[self.modes :]
        first_lift = initial.size - len(self.dirichlet_terms)
        for row, lift in enumerate(range(first_lift, initial.size), len(self.loads)):
            loads[row, free] = -test @ stiffness[free] @ coordinates[:, lift]
            loads[row, lift] = 1
        defects[: len(self.loads)] = gain * self.defects
        direct *= gain
        direct[-1] = offset
        model = ReducedModel(
            rates=block.diagonal().copy(),
            initial=initial,
            initial_readings=outputs @ initial + direct_at_start(factors, direct),
            factors=factors,
            loads=loads,
            defects=defects,
            direct=direct,
            outputs=outputs,
            derivative_outputs=-gain[:, None] * mass[self.modes :] @ coordinates,
            coordinates=coordinates,
            profile_rows=self.profile_rows,
            other_orders=tuple(other.at(values) for other in self.other_orders),
            lags=lags(self.sensors, values),
            relaxing=relaxing_factors(factors),
            has_flow=self.has_flow,
            volumes=np.empty(0),
        )
        if self.has_flow:
            mass, stiffness = model.matrices
            stiffness[free, free] = block
            model = replace(model, dense=(mass, stiffness))
        if not self.reservoirs:
            return model
        loop = ReservoirLoop.of(self.reservoirs, self.sensors, factors, values)
        return _with_reservoirs(model, loop)

    def _diagonalised(self, masses: np.ndarray, stiffnesses: np.ndarray) -> _Eigensystem:
        """The modes' block of K, and `T`, for these amounts of the terms of M and K.

        The amounts are normalised, so that a factor on all of M or K needs no new eigenproblem.
        """
        mass_scale, stiffness_scale = (abs(part).max() or 1.0 for part in (masses, stiffnesses))
        block, coordinates = self._eigensystem(
            tuple(masses / mass_scale), tuple(stiffnesses / stiffness_scale)
        )
        coordinates = coordinates.copy()
        coordinates[:, : self.modes] /= np.sqrt(mass_scale)
        return block * (stiffness_scale / mass_scale), coordinates

    @cached_property
    def _eigensystem(self) -> Callable[..., _Eigensystem]:
        return lru_cache(_KEPT_EIGENPROBLEMS)(self._solve_eigenproblem)

    def _solve_eigenproblem(self, of_mass: _Amounts, of_stiffness: _Amounts) -> _Eigensystem:
        """The modes' block of K, and `T`, from `L^-1 K L^-T` with `M = L L'`."""
        modes = self.modes
        mass = _sum(self.masses, of_mass)[:modes]
        stiffness = _sum(self.stiffnesses, of_stiffness)[:modes]
        inverse = np.linalg.inv(np.linalg.cholesky(mass[:, :modes]))
        inverse = np.tril(inverse)  # exactly, so that a constant first vector keeps its zero rate
        standard = inverse @ stiffness[:, :modes] @ inverse.T
        if self.has_flow:
            from scipy.linalg import schur  # slow to import

            block, rotation = schur(standard)
        else:
            rotation = np.linalg.eigh(standard)[1]
            # Rayleigh quotients keep a small rate accurate beside huge ones; eigenvalues do not.
            block = np.diag(np.maximum((rotation * (standard @ rotation)).sum(axis=0), 0))
        coordinates = np.eye(mass.shape[1])
        coordinates[:modes, :modes] = inverse.T @ rotation
        coordinates[:modes, modes:] = -inverse.T @ inverse @ mass[:, modes:]
        return block, coordinates

    def agreed_model(self, comm: MPI.Comm, values: Values) -> ReducedModel:
        """The model, with equal arrays on all ranks. Each keeps its own callables."""
        arrays = on_root(comm, lambda: self.model(values).portable())
        return replace(arrays, factors=self._factors(values, {}))

    @property
    def inputs(self) -> list[tuple[str, Coefficient]]:
        """The key and the factor of each load, each Dirichlet term and each inflow."""
        keyed = [(load.key, load.factor) for load in self.loads]
        keyed += [("dirichlet", factor) for factor in self.dirichlet_terms]
        return keyed + [("inflow", reservoir.inflow) for reservoir in self.reservoirs]

    @property
    def other_coefficients(self) -> list[Coefficient]:
        """All coefficients but those of the `inputs` and the sensors' own."""
        terms = *self.masses, *self.stiffnesses, *self.rows, *self.starts
        parts = [term.factor for term in terms]
        parts += [part for r in self.reservoirs for part in (r.volume, r.initial) if part]
        return parts + [part for other in self.other_orders for part in other.coefficients()]

    def _factors(self, values: Values, perturbations: Perturbations) -> tuple[Coefficient, ...]:
        """The factors of a model: those of the `inputs`, and 1 for the offsets."""
        of_reservoirs = [reservoir.name for reservoir in self.reservoirs]
        factors = (
            product(Coefficient.of_tree(key, float(perturbations[key])), factor.at(values))
            if key in perturbations and not (key == "dirichlet" and factor.name in of_reservoirs)
            else factor.at(values)
            for key, factor in self.inputs
        )
        return (*factors, unit("offset"))

    def speed(self, values: Values) -> float:
        """The factor of K over that of M. It assumes that the terms of each share one factor."""
        return self.stiffnesses[0].factor.scalar(values) / self.masses[0].factor.scalar(values)


def _with_reservoirs(body: ReducedModel, loop: ReservoirLoop) -> ReducedModel:
    """The whole model, from that of the body. The inflows are its last factors before the 1."""
    count = loop.volumes.size
    own = loop.own
    outflows = loop.outflows
    loads_of_w = loop.amounts @ body.loads
    readings_of_w = loop.amounts @ body.direct + loop.gains
    loads = body.loads * ~loop.taken[:, None]
    direct = body.direct * ~loop.taken[:, None]
    inflows = direct[:, outflows].copy()
    inflows[-1 - count : -1] = np.eye(count)
    start = loop.initial(body.initial_readings)
    # The body's first readings are those for w = 1.
    readings = body.initial_readings + start @ readings_of_w
    readings -= (loop.amounts @ body.direct).sum(axis=0)

    def widened(matrix: np.ndarray) -> np.ndarray:
        return np.pad(matrix, ((0, 0), (0, count)))

    mass, stiffness = body.matrices
    mass = widened(np.vstack([mass, -body.derivative_outputs[outflows]]))
    outputs = np.hstack([body.outputs, readings_of_w.T])
    stiffness = np.vstack([np.hstack([stiffness, -loads_of_w.T]), -outputs[outflows]])
    return replace(
        body,
        initial=np.r_[body.initial, start],
        initial_readings=readings[own],
        loads=np.hstack([loads, inflows]),
        defects=body.defects[:, own],
        direct=direct[:, own],
        outputs=outputs[own],
        derivative_outputs=widened(body.derivative_outputs[own]),
        coordinates=widened(body.coordinates),
        lags=body.lags[own],
        volumes=loop.volumes,
        dense=(mass, stiffness),
    )


def direct_at_start(factors: tuple[Coefficient, ...], direct: np.ndarray) -> np.ndarray:
    """The direct readings at t = 0. Other terms are not evaluated: they may be singular there."""
    seen = np.setdiff1d(np.flatnonzero(direct.any(axis=1)), relaxing_factors(factors))
    return factor_table([factors[row] for row in seen], np.zeros(1))[0] @ direct[seen]
