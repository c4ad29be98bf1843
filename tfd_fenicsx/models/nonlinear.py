"""The small model of a problem that no Krylov basis serves: one that is nonlinear, or not affine.

Its state x holds the dofs of a small mesh, or the coefficients of a trained basis, and then the
reservoirs. It solves

    M (d_t^alpha x + rho x) + diag(volumes) x' + K(t) x = F(t) + N(t, x).

Every matrix and vector here has a row for each entry of a state, and then one for each sensor: the
readings are those rows of `F + N - M (d_t^alpha x + rho x) - K x`. N is a sum of terms that are
evaluated at points, and `stepping.compiled.newton` takes the steps.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import ClassVar, NamedTuple, cast

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..expressions import formula
from ..expressions.coefficient import Coefficient, product, unit
from ..expressions.formula import Tree, Values
from ..problem.equation import Equation
from ..problem.positivity import Sign
from ..problem.reservoirs import ReservoirLoop, reservoir_readers
from ..problem.sensors import Sensor, calibration, lags
from ..problem.splitting import VaryingTerm
from ..stepping.compiled.newton import (
    BandedTerms,
    CompiledNewton,
    NewtonSteps,
    Operand,
    TermMatrices,
)
from ..stepping.compiled.recurrence import Recurrence
from ..stepping.grid import Grid
from ..stepping.interface import Forcing, ForcingFunction, Stage, StepTooLong
from ..stepping.newton import NOT_FINITE
from ..stepping.uniform import blow_up
from .common import factor_table, relaxing_factors
from .reduced_order import ReducedModel
from .reduction.affine_model import AffineTerm, Perturbations, direct_at_start

_BLOCK = 256  # times at which the loads that are not affine are evaluated together
# Newton's last step on compiled steps, which leaves an error of about its square.
_LAST_STEP = 1e-5
_DIFFERENCE = 1e-7  # of the largest u: a forward difference over it is right to as many digits
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class PointCoefficient:
    """The function `prod(parts(x, t, u))` at `positions`, of shape (3, points)."""

    parts: tuple[Coefficient, ...]
    positions: np.ndarray

    def at(self, values: Values) -> "PointCoefficient":
        return PointCoefficient(tuple(part.at(values) for part in self.parts), self.positions)

    def __call__(self, time: float | np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The values at one time. Those of a function of u need not be finite."""
        values = np.ones(self.positions.shape[1])
        for part in self.parts:
            values *= part(t=time) if part.uniform else part(x=self.positions, t=time, u=u)
        return values

    def table(self, times: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The values, of shape (times, points). `u` has that shape too."""
        count = self.positions.shape[1]
        if any(part.tree is None for part in self.parts):  # a callable may need one time
            rows = [
                self(time, None if u is None else u[n]) for n, time in enumerate(times.tolist())
            ]
            return np.reshape(rows, (times.size, count))
        everywhere = replace(self, positions=np.tile(self.positions, times.size))
        values = everywhere(np.repeat(times, count), None if u is None else u.ravel())
        return values.reshape(times.size, count)

    def quick(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """The function for calls in a loop, with two values of u for each point, and no checks."""
        twice = replace(self, positions=np.repeat(self.positions, 2, axis=1))
        trees = [part.tree for part in self.parts if part.number != 1] or [1.0]
        if None in trees:
            return twice
        whole = reduce(lambda left, right: ("*", left, right), cast(list[Tree], trees))
        function = formula.compiled(whole, dict(zip("xyz", twice.positions, strict=True)))
        return lambda time, u: function({"t": time, "u": u})


@dataclass(frozen=True, eq=False)
class PointTerm:
    """The term `effects ((coefficient - reference) * operands y)`: see `TermMatrices`.

    Attributes:
        key: its name in a case file.
        sign: what the coefficient must satisfy, if anything.
        is_source: whether uniform steps may lag it.
        scale: a factor on all of it.
    """

    key: str
    coefficient: PointCoefficient
    matrices: TermMatrices
    reference: PointCoefficient | None = None
    sign: Sign | None = None
    is_source: bool = False
    scale: float = 1.0

    @classmethod
    def of_varying(
        cls, term: VaryingTerm, positions: np.ndarray, matrices: TermMatrices
    ) -> "PointTerm":
        """The term at these positions. What UFL gives of its coefficient is in the `effects`."""
        parts = (term.factor, *(part for part in term.coefficients if part.expression is None))
        reference = None
        sign = None
        if term.reference is not None:
            reference = PointCoefficient((term.reference,), positions)
            sign = Sign([[term.coefficients[0]]], strict=term.kind in ("diffusivity", "capacity"))
        coefficient = PointCoefficient(parts, positions)
        return cls(term.key, coefficient, matrices, reference, sign, term.kind == "source")

    @classmethod
    def of_affine(cls, term: AffineTerm, operand: Operand, signed: bool = False) -> "PointTerm":
        """The term `-factor(t) array y`. Each row of the matrix is a point."""
        matrix = sparse.csr_array(term.array)
        matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(matrix.indptr))
        effects = -sparse.eye_array(matrix.shape[0], format="csr")[:, rows]
        coefficient = PointCoefficient((term.factor,), np.zeros((3, rows.size)))
        sign = Sign([[term.factor]], strict=False) if signed and not term.factor.steady else None
        matrices = TermMatrices(effects, None, matrix[rows], operand)
        return cls(term.key, coefficient, matrices, sign=sign)

    @classmethod
    def of_prescribed(cls, prescribed: np.ndarray, sensors: int) -> "PointTerm":
        """The rows of K that make the `prescribed` entries of a state equal to their loads."""
        matrix = sparse.diags_array(
            1.0 * prescribed, shape=(prescribed.size + sensors, prescribed.size)
        )
        return cls.of_affine(AffineTerm("prescribed", unit("prescribed"), matrix), Operand.STATE)

    @property
    def nonlinear(self) -> bool:
        return self.matrices.values is not None

    @property
    def is_mass(self) -> bool:
        return self.matrices.operand in (Operand.DERIVATIVE, Operand.RELAXATION)

    @property
    def of_state(self) -> bool:
        return self.nonlinear or self.matrices.operands is not None

    def at(self, values: Values, scale: float) -> "PointTerm":
        reference = self.reference and self.reference.at(values)
        return replace(
            self, coefficient=self.coefficient.at(values), reference=reference, scale=scale
        )

    def excess(self, times: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """The coefficient less its reference, and scaled: of shape (times, points)."""
        reference = self.reference(0.0) if self.reference else 0.0
        return self.scale * (self.coefficient.table(times, u) - reference)


def derivative_axes(term: VaryingTerm, dimension: int) -> list[int]:
    """What the term takes of u and v: 0 for the value, and 1 + axis for a derivative."""
    if term.kind != "diffusivity":
        return [0]
    return [1 + axis for axis in (range(dimension) if term.entry is None else term.entry[:1])]


def operand_of(term: VaryingTerm, nodal: bool) -> Operand:
    """What a term's coefficient multiplies, in a model whose state holds dofs or does not."""
    if term.reference is None:
        return Operand.ONE
    if term.kind == "capacity":
        return Operand.RELAXATION
    return Operand.DIFFERENCES if nodal and term.kind == "diffusivity" else Operand.STATE


@dataclass(frozen=True, eq=False)
class NonlinearFamily:
    """The terms of a body, from which any values of the parameters give a `NonlinearModel`.

    Attributes:
        terms: those of M, K and N. In a prescribed entry's row, K is 1 and M is 0.
        loads: those of F, with the Dirichlet data.
        starts: those of the initial state.
        profile_rows: takes a state to u at the points of the profiles.
        prescribed: which entries of a state are.
        sensors: the user's, and then those of the reservoirs.
    """

    terms: tuple[PointTerm, ...]
    loads: tuple[AffineTerm, ...]
    starts: tuple[AffineTerm, ...]
    profile_rows: np.ndarray
    prescribed: np.ndarray
    sensors: tuple[Sensor, ...]
    equation: Equation

    @cached_property
    def _row_order(self) -> np.ndarray:
        """The rows of the whole model. An outflow's row is the equation of its reservoir."""
        size = self.prescribed.size
        rows = np.arange(size + len(self.sensors) - len(self.equation.reservoirs))
        return np.r_[rows[:size], np.roll(rows[size:], len(self.equation.reservoirs))]

    def _is_input(self, load: AffineTerm) -> bool:
        """Whether a load is given, and not multiplied by the value in a reservoir."""
        return all(load.factor.name != reservoir.name for reservoir in self.equation.reservoirs)

    @cached_property
    def _closed(self) -> tuple[PointTerm, ...]:
        """The terms of the whole model, with a column for each reservoir."""
        size = self.prescribed.size
        count = len(self.equation.reservoirs)

        def widened(matrix: sparse.csr_array | None) -> sparse.csr_array | None:
            return (
                None
                if matrix is None
                else matrix @ sparse.eye_array(size, size + count, format="csr")
            )

        terms = [
            replace(
                term,
                matrices=term.matrices._replace(
                    values=widened(term.matrices.values), operands=widened(term.matrices.operands)
                ),
            )
            for term in self.terms
        ]
        of_reservoirs = np.eye(count, size + count, size)
        readers = reservoir_readers(self.equation.reservoirs, self.sensors)
        for reservoir, row, read in zip(
            self.equation.reservoirs, of_reservoirs, readers, strict=True
        ):
            columns = [load for load in self.loads if load.factor.name == reservoir.name]
            columns.append(AffineTerm("sensor", unit("sensor"), np.r_[np.zeros(size), read]))
            for load in columns:
                matrix = sparse.csr_array(-load.array[:, None]) @ sparse.csr_array(row[None])
                key = "reservoir" if load.key == "dirichlet" else load.key
                terms.append(
                    PointTerm.of_affine(AffineTerm(key, load.factor, matrix), Operand.STATE)
                )
        return tuple(
            replace(
                term,
                matrices=term.matrices._replace(effects=term.matrices.effects[self._row_order]),
            )
            for term in terms
        )

    @cached_property
    def _banded(self) -> BandedTerms:
        matrices = [term.matrices for term in self._closed if term.of_state]
        return BandedTerms(matrices, self.prescribed.size + len(self.equation.reservoirs))

    def _initial(
        self, values: Values, perturbations: Perturbations, loop: ReservoirLoop
    ) -> np.ndarray:
        state = perturbations.get("initial", 1) * sum(
            (start.factor.scalar(values) * start.array for start in self.starts),
            np.zeros(self.prescribed.size),
        )
        if not self.equation.reservoirs:
            return state
        rows = (term.matrices for term in self.terms if term.key == "sensor")
        means = sum(part.effects @ (cast(sparse.csr_array, part.operands) @ state) for part in rows)
        return np.r_[state, loop.initial(cast(np.ndarray, means)[state.size :])]

    def model(self, values: Values, perturbations: Perturbations | None = None) -> "NonlinearModel":
        """The model at these values. `perturbations` are factors on whole terms, by their keys."""
        perturbations = perturbations or {}
        reservoirs = self.equation.reservoirs
        loop = ReservoirLoop.of(reservoirs, self.sensors, [], values)
        initial = self._initial(values, perturbations, loop)
        size = initial.size
        gains, offsets = calibration(self.sensors[loop.own], values)

        inputs = [load for load in self.loads if self._is_input(load)]
        keyed = [(load.key, load.factor) for load in inputs]
        keyed += [("inflow", reservoir.inflow) for reservoir in reservoirs]
        factors = [
            product(Coefficient.of_tree(key, float(perturbations.get(key, 1))), factor.at(values))
            for key, factor in keyed
        ]
        factors.append(unit("offset"))
        rows = np.zeros((len(factors), self._row_order.size))
        for row, load in zip(rows, inputs, strict=False):
            row[:] = load.array[self._row_order]
        rows[len(inputs) : -1, self.prescribed.size : size] = np.eye(len(reservoirs))
        direct = gains * rows[:, size:]
        direct[-1] = offsets

        terms = [term.at(values, perturbations.get(term.key, 1.0)) for term in self._closed]
        model = NonlinearModel(
            rates=np.empty(0),
            initial=initial,
            initial_readings=direct_at_start(tuple(factors), direct),
            factors=tuple(factors),
            loads=rows[:, :size],
            defects=0 * direct,
            direct=direct,
            outputs=np.zeros((gains.size, size)),
            derivative_outputs=np.zeros((gains.size, size)),
            coordinates=sparse.eye_array(self.prescribed.size, size, format="csr"),
            profile_rows=self.profile_rows,
            other_orders=self.equation.orders_at(values),
            lags=lags(self.sensors[loop.own], values),
            relaxing=relaxing_factors(factors),
            has_flow=self.equation.has_flow,
            terms=tuple(term for term in terms if term.of_state),
            moving_loads=tuple(term for term in terms if not term.of_state),
            banded=self._banded,
            gains=gains,
            reservoir_volumes=loop.volumes,
            ambient=product(
                Coefficient.of_tree("ambient", float(perturbations.get("ambient", 1))),
                self.equation.ambient.at(values),
            ),
            is_prescribed=np.pad(self.prescribed, (0, len(reservoirs))),
        )
        model.initial_readings[:] += model.first_readings()
        return model


class Path(NamedTuple):
    """States, with their time derivatives and the potential: a row of each for each time."""

    times: np.ndarray
    states: np.ndarray
    derivatives: np.ndarray
    rho: np.ndarray

    @classmethod
    def at_rest(cls, time: float, state: np.ndarray) -> "Path":
        return cls(np.array([time]), state[None], 0 * state[None], np.zeros(1))

    def part(self, rows: slice) -> "Path":
        return Path(*(field[rows] for field in self))


@dataclass(frozen=True, eq=False)
class NonlinearModel(ReducedModel):
    """A member of a `NonlinearFamily`. Of a `ReducedModel` it has F, but no modes and no `outputs`.

    Attributes:
        terms: those that depend on the state, M and K among them. `banded` has their matrices.
        moving_loads: those that do not, but are no sums of a(t) f(x).
        gains: those of the sensors, which the terms' rows leave out.
    """

    terms: tuple[PointTerm, ...]
    moving_loads: tuple[PointTerm, ...]
    banded: BandedTerms
    gains: np.ndarray
    reservoir_volumes: np.ndarray
    ambient: Coefficient
    is_prescribed: np.ndarray

    iterative: ClassVar[bool] = True

    @cached_property
    def nonlinear(self) -> bool:
        return any(term.nonlinear for term in self.terms)

    @property
    def volumes(self) -> np.ndarray:
        return self.reservoir_volumes

    @cached_property
    def needs_time_derivative(self) -> bool:
        return any(self._is_read(term) for term in self.terms if term.is_mass)

    def _is_read(self, term: PointTerm) -> bool:
        """Whether a term has an entry in some sensor's row."""
        starts = term.matrices.effects.indptr
        return bool(starts[-1] > starts[self.initial.size])

    def portable(self) -> ReducedModel:
        plain = {item.name: getattr(self, item.name) for item in fields(ReducedModel)}
        return ReducedModel(**plain).portable()

    @cached_property
    def _solver(self) -> "_Solver":
        return _Solver(self.terms, self.banded, self.volumes)

    @cached_property
    def _mass(self) -> sparse.csr_array:
        """M, with the reference value of a capacity of u."""
        masses = (term for term in self.terms if term.matrices.operand == Operand.DERIVATIVE)
        parts = (
            -term.excess(np.zeros(1))[0, 0] * term.matrices.effects @ term.matrices.operands
            for term in masses
        )
        return reduce(lambda left, right: left + right, parts)[: self.initial.size]

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._mass @ x

    def _moving(self, times: np.ndarray) -> np.ndarray:
        """The sum of the `moving_loads`, with a row for each time."""
        return self._sum(self.moving_loads, Path(times, *[np.empty(0)] * 3))

    def first_readings(self) -> np.ndarray:
        """What the terms add to the readings at t = 0. The others may be singular there."""
        terms = [term for term in (*self.terms, *self.moving_loads) if self._is_read(term)]
        return self._sum(terms, Path.at_rest(0.0, self.initial))[0, self.initial.size :]

    def _at_points(
        self, term: PointTerm, path: Path
    ) -> tuple[np.ndarray | None, np.ndarray | float]:
        """u, and what the coefficient multiplies, each of shape (times, points)."""
        _, values, operands, operand = term.matrices
        u = None if values is None else (values @ path.states.T).T
        if operands is None:
            return u, 1.0
        multiplied = (operands @ (path.derivatives if term.is_mass else path.states).T).T
        if operand == Operand.RELAXATION:
            multiplied -= (path.rho * self.ambient(t=path.times))[:, None]
        return u, multiplied

    def _sum(self, terms: Iterable[PointTerm], path: Path) -> np.ndarray:
        """Some terms' rows of the equations and of the readings, for each time."""
        total = np.zeros((path.times.size, self.initial.size + self.gains.size))
        for term in terms:
            u, multiplied = self._at_points(term, path)
            total += (term.matrices.effects @ (term.excess(path.times, u) * multiplied).T).T
        total[:, self.initial.size :] *= self.gains
        return total

    def residuals(self, path: Path) -> np.ndarray:
        """`F + N - M derivative - K state`, and then the readings: a row for each time."""
        factors = self.weighted(factor_table(self.factors, path.times), path.rho)
        loads = factors @ np.hstack([self.loads, self.direct])
        return loads + self._sum((*self.terms, *self.moving_loads), path)

    def _slopes(
        self, path: Path
    ) -> Iterator[tuple[bool, sparse.csr_array, np.ndarray, sparse.csr_array]]:
        """The parts `effects diag(weights[n]) rows` of minus the derivatives of `residuals`.

        Each comes after whether it is by the time derivative, and not by the state.
        """
        with_gains = sparse.diags_array(np.r_[np.ones(self.initial.size), self.gains])
        for term in self.terms:
            effects, values, operands, _ = term.matrices
            effects = with_gains @ effects
            u, multiplied = self._at_points(term, path)
            excess = term.excess(path.times, u)
            if u is not None:
                step = _DIFFERENCE * (abs(u).max() or 1.0)
                slopes = np.nan_to_num(term.excess(path.times, u + step) - excess) / step
                yield False, effects, -slopes * multiplied, values
            if operands is not None:
                yield term.is_mass, effects, -excess, operands

    def tangents(self, path: Path, basis: np.ndarray) -> np.ndarray:
        """The tangent K and then M at each time, in a `basis` of shape (size, vectors).

        The result has the shape (2, times, vectors + sensors, vectors).
        """
        test = sparse.block_diag([basis.T, np.eye(self.gains.size)], format="csr")
        tangents = np.zeros((2, path.times.size, test.shape[0], basis.shape[1]))
        for is_mass, effects, weights, rows in self._slopes(path):
            left = (test @ effects).toarray()
            right = rows @ basis
            if (weights != weights[:, :1]).any():
                tangents[int(is_mass)] += np.tensordot(
                    weights, left.T[:, :, None] * right[:, None], 1
                )
            elif weights.size:  # a factor of time alone
                tangents[int(is_mass)] += weights[:, :1, None] * (left @ right)
        return tangents

    def mean_tangents(self, path: Path) -> list[sparse.csr_array]:
        """The tangent K and then M, averaged over a path, with the sensors' rows."""
        size = self.initial.size
        tangents = [sparse.csr_array((size + self.gains.size, size))] * 2
        for is_mass, effects, weights, rows in self._slopes(path):
            tangents[is_mass] = tangents[is_mass] + effects.multiply(weights.mean(axis=0)) @ rows
        return tangents

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        size = self.initial.size
        of_factors = super().forcing_function(times)
        sources = [term for term in self.terms if term.is_source]
        only_sources = all(term.is_source for term in self.terms if term.nonlinear)

        @lru_cache(1)  # a whole run's would fill the memory
        def moving(block: int) -> np.ndarray:
            return self._moving(times[block * _BLOCK : (block + 1) * _BLOCK])

        def force(n: int, lagged: np.ndarray | None) -> Forcing:
            forcing = of_factors(n, lagged)
            time = float(times[n])
            if self.moving_loads:
                forcing = _with_load(forcing, moving(n // _BLOCK)[n % _BLOCK], size)
            if sources and lagged is not None:
                rows = self._sum(sources, Path.at_rest(time, lagged))
                if not np.isfinite(rows).all():
                    raise StepTooLong(NOT_FINITE)
                forcing = _with_load(forcing, rows[0], size)
            solve = partial(self._solve_linear, time)
            linear = forcing._replace(
                read=partial(self._read, forcing.read, 0.0, time),
                solve=partial(solve, 0.0),
                reservoir_solve=solve if self.volumes.size else None,
            )
            if not self.nonlinear or (only_sources and lagged is not None):
                return linear
            return linear._replace(newton=partial(self._newton, forcing, time, lagged is None))

        return force

    def _solve_linear(
        self,
        time: float,
        storage_shift: float,
        shift: float,
        load: np.ndarray,
        guess: np.ndarray,
        accuracy: float,
    ) -> np.ndarray:
        """The solution with M and K(t) alone."""
        self._solver.include(sources=False, others=False)
        stage = (time, shift, storage_shift, 0.0, _LAST_STEP)
        return self._solver.solve(stage, load, np.zeros(load.size), guess)

    def _read(
        self,
        direct: Callable[..., np.ndarray],
        pull: float,
        time: float | None,
        state: np.ndarray,
        time_derivative: np.ndarray | None,
    ) -> np.ndarray:
        """The readings of the linear part at a `time`, or with None those of the last tangent."""
        if time is not None:
            self._solver.include(sources=False, others=False)
            self._solver.evaluate(time, state)
        derivative = 0 * state if time_derivative is None else time_derivative
        return direct(state, None) + self.gains * self._solver.newton.read(pull, state, derivative)

    def _newton(
        self, forcing: Forcing, time: float, with_sources: bool, stage: Stage
    ) -> tuple[np.ndarray, Forcing]:
        """Solve a stage. `forcing` has what is free of the state."""
        solver = self._solver
        forcing = forcing.at(stage.rho)
        load = forcing.load.copy()
        load[load.size - stage.stored.size :] += stage.stored
        pull = stage.rho * float(self.ambient(t=time)) if self.relaxing.size else 0.0
        solver.include(sources=with_sources, others=True)
        known = (time, stage.shift, stage.storage_shift, pull, stage.last_step)
        state = solver.solve(known, load, stage.history, stage.guess)
        return state, forcing._replace(
            read=partial(self._read, forcing.read, pull, None),
            solve=lambda shift, load, guess, accuracy: solver.newton.solve_tangent(load),
            mass=solver.newton.mass,
        )

    def implicit_steps(self, grid: Grid) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """The `nonlinear` steps of `march_compiled`, with every term implicit."""
        solver = self._solver
        size = self.initial.size
        scales = grid.rule.as_solved(np.ones(grid.steps + 1))
        steps = NewtonSteps(solver.newton, grid, self.initial, _LAST_STEP)

        def advance(
            recurrence: Recurrence,
            part: slice,
            loads: np.ndarray,
            rho: np.ndarray,
            derivatives: np.ndarray | None,
        ) -> tuple[np.ndarray, np.ndarray]:
            times = grid.times[1:][part] / scales[part]
            direct: np.ndarray | float = 0.0
            if self.moving_loads:
                moving, direct = np.hsplit(self._moving(times), [size])
                loads += scales[part, None] * moving
            readings = steps.prepare(times, rho * self.ambient(t=times))
            solver.include(sources=True, others=True)
            states = recurrence.advance(loads, rho, derivatives=derivatives, solver=steps.addresses)
            if len(states) < times.size:
                time = float(times[len(states)])
                try:
                    solver.explained(time, steps.require_solved)
                except StepTooLong as failure:
                    raise blow_up(time, str(failure)) from None
            return states, direct + self.gains * readings

        return advance


def _with_load(forcing: Forcing, rows: np.ndarray, size: int) -> Forcing:
    """The forcing with one more load, whose `rows` are those of a state and then the sensors'."""
    read = forcing.read
    return forcing._replace(
        load=forcing.load + rows[:size],
        read=lambda state, derivative: read(state, derivative) + rows[size:],
    )


class _Solver:
    """The compiled solver of one model: it updates the coefficients, and names a faulty one."""

    def __init__(
        self, terms: tuple[PointTerm, ...], banded: BandedTerms, volumes: np.ndarray
    ) -> None:
        self.newton = newton = CompiledNewton(banded, volumes)
        self._terms = list(zip(terms, banded.points, strict=True))
        self._included: tuple[bool, bool] | None = None
        self._varying = []
        for term, points in self._terms:
            pairs = slice(2 * points.start, 2 * points.stop)
            if term.reference is not None:
                newton.references[points] = term.reference(0.0)
            if term.sign is not None:
                newton.bounds[points] = 0.0 if term.sign.strict else -_TINY
            if all(part.steady for part in term.coefficient.parts) and not term.nonlinear:
                newton.g[pairs] = np.repeat(term.coefficient(0.0), 2)
            else:
                self._varying.append(
                    (term, term.coefficient.quick(), newton.u[pairs], newton.g[pairs])
                )
        # The callback holds only this list, so that no cycle keeps a model's arrays alive.
        self._active = active = cast(
            list[tuple[Callable[..., np.ndarray], np.ndarray, np.ndarray]], []
        )

        def update(time: float) -> None:
            for function, u, g in active:
                g[:] = function(time, u)

        newton.call_back(update)

    def include(self, sources: bool, others: bool) -> None:
        """Choose the terms of u that count: the sources, the others, both or neither."""
        if self._included == (sources, others):
            return
        self._included = sources, others

        def counts(term: PointTerm) -> bool:
            return not term.nonlinear or (sources if term.is_source else others)

        for term, points in self._terms:
            self.newton.scales[points] = term.scale * counts(term)
        self._active[:] = [item[1:] for item in self._varying if counts(item[0])]

    def evaluate(self, time: float, state: np.ndarray) -> None:
        self.explained(time, partial(self.newton.evaluate, time, state))

    def solve(self, stage: tuple[float, ...], *arrays: np.ndarray) -> np.ndarray:
        return self.explained(stage[0], partial(self.newton.solve, stage, *arrays))

    def explained[T](self, time: float, work: Callable[[], T]) -> T:
        """The result of `work`. If that fails at an invalid coefficient, the error names it."""
        try:
            return work()
        except StepTooLong:
            fault = self.newton.fault
            if fault is None:
                raise
        term, points = next(item for item in self._terms if fault.point < item[1].stop)
        position = term.coefficient.positions[:, [fault.point - points.start]]
        try:
            replace(term.coefficient, positions=position)(time, np.array([fault.u]))
            if term.sign is None or not np.isfinite(fault.g):
                raise StepTooLong(NOT_FINITE)
            words = (
                f"{axis} = {value:.4g}"
                for axis, value in zip("xyz", position[:, 0], strict=True)
                if value or axis == "x"
            )
            raise term.sign.fault(
                time, f" near {', '.join(words)}, where u is about {fault.u:.3g}," * term.nonlinear
            )
        except InputError as error:
            # A trial may take u where a coefficient is invalid, though the solution stays away.
            if not term.nonlinear:
                raise
            raise StepTooLong(str(error).rstrip(".")) from None
