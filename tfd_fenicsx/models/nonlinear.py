"""The small model of a problem that no Krylov basis serves: one that is nonlinear, or not affine.

Its state x holds the dofs of a small mesh, or the coefficients of a trained basis, and then the
reservoirs. It solves

    M (d_t^alpha x + rho x) + diag(volumes) x' + K(t) x = F(t) + N(t, x).

Every matrix and vector here has a row for each entry of a state, and then one for each sensor: the
readings are those rows of `F + N - M (d_t^alpha x + rho x) - K x`. M, K and N are sums of the
terms of `stepping.compiled.terms`.
"""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ..expressions.coefficient import Coefficient, product, unit
from ..expressions.formula import Values
from ..problem.boundary import ReservoirLoop, reservoir_readers
from ..problem.equation import AMBIENT, JUST_AFTER_ZERO, Equation
from ..problem.sensors import Sensor, calibration, lags
from ..stepping.compiled.newton import NewtonSolver, banded_layout
from ..stepping.compiled.terms import Operand, PointTerm
from ..stepping.grid import Grid
from ..stepping.interface import Forcing, ForcingFunction, Stage, StepTooLong, reservoirs_in
from ..stepping.newton import NOT_FINITE
from .common import factor_table, relaxing_factors
from .reduced_order import CompiledSteps, ReducedModel
from .reduction.affine_model import AffineTerm, Perturbations, direct_at_start

_BLOCK = 256  # times at which the loads that are not affine are evaluated together
# Newton's last step on compiled steps, which leaves an error of about its square.
_LAST_STEP = 1e-5
_DIFFERENCE = 1e-7  # of the largest u: a forward difference over it is right to as many digits


@dataclass(frozen=True, eq=False)
class NonlinearFamily:
    """The terms of a body, from which any values of the parameters give a `NonlinearModel`.

    Attributes:
        terms: those of M, K and N. In a prescribed entry's row, K is 1 and M is 0.
        loads: those of F, with the Dirichlet data.
        starts: those of the initial state.
        profile_rows: takes a state to u at the points of the profiles.
        prescribed: a mask of the entries of a state that their loads prescribe.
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

    @cached_property
    def _closed(self) -> tuple[PointTerm, ...]:
        """The terms of the whole model. A load that a reservoir's value multiplies joins K."""
        reservoirs = self.equation.reservoirs
        size = self.prescribed.size
        terms = list(self.terms)
        readers = reservoir_readers(reservoirs, self.sensors)
        for index, reservoir in enumerate(reservoirs):
            columns = [load for load in self.loads if load.factor.name == reservoir.name]
            columns.append(AffineTerm("sensor", unit("sensor"), np.pad(readers[index], (size, 0))))
            row = sparse.eye_array(1, size + len(reservoirs), k=size + index)
            for load in columns:
                key = "reservoir" if load.key == "dirichlet" else load.key
                matrix = sparse.csr_array(-load.array[:, None]) @ row
                terms.append(PointTerm.of_matrix(key, load.factor, matrix))
        return tuple(term.resized(self._row_order, size + len(reservoirs)) for term in terms)

    @cached_property
    def _layout(self) -> dict[str, Any]:
        size = self.prescribed.size + len(self.equation.reservoirs)
        return banded_layout([term for term in self._closed if term.of_state], size)

    def _initial(self, values: Values, loop: ReservoirLoop) -> np.ndarray:
        starts = (start.factor.scalar(values) * start.array for start in self.starts)
        state = sum(starts, np.zeros(self.prescribed.size))
        if not self.equation.reservoirs:
            return state
        rows = (term for term in self.terms if term.key == "sensor")
        means = np.sum([term.effects @ term.operands @ state for term in rows], axis=0)
        return np.r_[state, loop.initial(means[state.size :])]

    def model(self, values: Values, perturbations: Perturbations | None = None) -> "NonlinearModel":
        """The model at these values. `perturbations` are factors on whole terms, by their keys."""
        scales = perturbations or {}
        reservoirs = self.equation.reservoirs

        def bound(key: str, factor: Coefficient) -> Coefficient:
            return product(Coefficient.of_tree(key, float(scales.get(key, 1))), factor.at(values))

        loop = ReservoirLoop.of(reservoirs, self.sensors, [], values)
        initial = self._initial(values, loop)
        initial[: self.prescribed.size] *= scales.get("initial", 1)
        size = initial.size
        gains, offsets = calibration(self.sensors[loop.own], values)

        # F has the loads that are free of the reservoirs, then their inflows, then the offsets.
        names = [reservoir.name for reservoir in reservoirs]
        inputs = [load for load in self.loads if load.factor.name not in names]
        factors = [bound(load.key, load.factor) for load in inputs]
        factors += [bound("inflow", reservoir.inflow) for reservoir in reservoirs]
        factors.append(unit("offset"))
        rows = np.zeros((len(factors), self._row_order.size))
        for row, load in zip(rows, inputs, strict=False):
            row[:] = load.array[self._row_order]
        rows[len(inputs) : -1, self.prescribed.size : size] = np.eye(len(reservoirs))
        direct = gains * rows[:, size:]
        direct[-1] = offsets

        terms = [
            replace(term, coefficient=term.coefficient.at(values, scales.get(term.key, 1.0)))
            for term in self._closed
        ]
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
            layout=self._layout,
            gains=gains,
            volumes=loop.volumes,
            ambient=bound(AMBIENT, self.equation.ambient),
            is_prescribed=np.pad(self.prescribed, (0, len(reservoirs))),
        )
        if self.equation.starts_on_dirichlet_values:
            model.initial[self.prescribed] = model.prescribed_values(JUST_AFTER_ZERO)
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
        terms: those that depend on the state, M and K among them. `layout` has their matrices.
        moving_loads: those that do not, but are no sums of a(t) f(x).
        gains: those of the sensors, which the terms' rows leave out.
    """

    terms: tuple[PointTerm, ...]
    moving_loads: tuple[PointTerm, ...]
    layout: dict[str, Any]
    gains: np.ndarray
    ambient: Coefficient
    is_prescribed: np.ndarray

    iterative: ClassVar[bool] = True

    @cached_property
    def nonlinear(self) -> bool:
        return any(term.nonlinear for term in self.terms)

    @cached_property
    def needs_time_derivative(self) -> bool:
        return any(self._is_read(term) for term in self.terms if term.is_mass)

    def _is_read(self, term: PointTerm) -> bool:
        """Whether a term has an entry in some sensor's row."""
        starts = term.effects.indptr
        return bool(starts[-1] > starts[self.initial.size])

    def portable(self) -> ReducedModel:
        plain = {item.name: getattr(self, item.name) for item in fields(ReducedModel)}
        return ReducedModel(**plain).portable()

    @cached_property
    def _solver(self) -> NewtonSolver:
        return NewtonSolver(self.terms, self.layout, self.volumes)

    @cached_property
    def _mass(self) -> sparse.csr_array:
        """M, with the reference value of a capacity of u."""
        masses = (term for term in self.terms if term.operand == Operand.DERIVATIVE)
        parts = (t.effects.multiply(-t.coefficient(np.zeros(1))) @ t.operands for t in masses)
        return sparse.csr_array(reduce(operator.add, parts))[: self.initial.size]

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._mass @ x

    def _moving(self, times: np.ndarray) -> np.ndarray:
        """The sum of the `moving_loads`, with a row for each time."""
        return self._sum(self.moving_loads, Path(times, *[np.empty(0)] * 3))

    def prescribed_values(self, time: float) -> np.ndarray:
        """The prescribed entries of the state at a time. Other loads may be singular there."""
        loads = self.loads[:, self.is_prescribed]
        rows = np.flatnonzero(loads.any(axis=1))
        factors = factor_table([self.factors[row] for row in rows], np.array([time]))[0]
        moving = (term for term in self.moving_loads if term.key == "dirichlet")
        sums = self._sum(moving, Path.at_rest(time, self.initial))[0, : self.initial.size]
        return factors @ loads[rows] + sums[self.is_prescribed]

    def first_readings(self) -> np.ndarray:
        """What the terms add to the readings at t = 0. The others may be singular there."""
        terms = [term for term in (*self.terms, *self.moving_loads) if self._is_read(term)]
        return self._sum(terms, Path.at_rest(0.0, self.initial))[0, self.initial.size :]

    def _at_points(
        self, term: PointTerm, path: Path
    ) -> tuple[np.ndarray | None, np.ndarray | float]:
        """u, and what the coefficient multiplies, each of shape (times, points)."""
        u = None if term.values is None else (term.values @ path.states.T).T
        if term.operands is None:
            return u, 1.0
        multiplied = (term.operands @ (path.derivatives if term.is_mass else path.states).T).T
        if term.operand == Operand.RELAXATION:
            multiplied -= (path.rho * self.ambient(t=path.times))[:, None]
        return u, multiplied

    def _sum(self, terms: Iterable[PointTerm], path: Path) -> np.ndarray:
        """Some terms' rows of the equations and of the readings, for each time."""
        total = np.zeros((path.times.size, self.initial.size + self.gains.size))
        for term in terms:
            u, multiplied = self._at_points(term, path)
            total += (term.effects @ (term.coefficient(path.times, u) * multiplied).T).T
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

        Each is led by a flag, which is true for a derivative by `d_t^alpha x + rho x` and not by x.
        """
        with_gains = sparse.diags_array(np.r_[np.ones(self.initial.size), self.gains])
        for term in self.terms:
            effects = with_gains @ term.effects
            u, multiplied = self._at_points(term, path)
            g = term.coefficient(path.times, u)
            if u is not None:
                step = _DIFFERENCE * (abs(u).max() or 1.0)
                slopes = np.nan_to_num(term.coefficient(path.times, u + step) - g) / step
                yield False, effects, -slopes * multiplied, term.values
            if term.operands is not None:
                yield term.is_mass, effects, -g, term.operands

    def tangents(self, path: Path, basis: np.ndarray) -> np.ndarray:
        """The tangent K and then M at each time, in a `basis` of shape (size, vectors).

        The result has the shape (2, times, vectors + sensors, vectors).
        """
        test = sparse.block_diag([basis.T, sparse.eye_array(self.gains.size)], format="csr")
        tangents = np.zeros((2, path.times.size, test.shape[0], basis.shape[1]))
        for is_mass, effects, weights, rows in self._slopes(path):
            left = (test @ effects).toarray()
            right = rows @ basis
            if (weights != weights[:, :1]).any():
                outer = left.T[:, :, None] * right[:, None]
                tangents[int(is_mass)] += np.tensordot(weights, outer, 1)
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
            implicit = self.nonlinear and not (only_sources and lagged is not None)
            newton = partial(self._newton, forcing, time, lagged is None) if implicit else None
            return self._linear_part(forcing, time)._replace(newton=newton)

        return force

    def _linear_part(self, loads: Forcing, time: float) -> Forcing:
        """The forcing with M and K(t), but with no term of u. `loads` is free of the state."""
        solver = self._solver

        def solve(
            storage: float, shift: float, load: np.ndarray, guess: np.ndarray, _: float
        ) -> np.ndarray:
            solver.include(sources=False, others=False)
            return solver.solve((time, shift, storage, 0.0, _LAST_STEP), load, 0 * guess, guess)

        def read(state: np.ndarray, derivative: np.ndarray | None) -> np.ndarray:
            solver.include(sources=False, others=False)
            solver.evaluate(time, state)
            return self._read(loads, 0.0, state, derivative)

        with_reservoirs = solve if self.volumes.size else None
        return loads._replace(read=read, solve=partial(solve, 0.0), reservoir_solve=with_reservoirs)

    def _read(
        self, loads: Forcing, pull: float, state: np.ndarray, derivative: np.ndarray | None
    ) -> np.ndarray:
        """The readings, by the solver's last tangent. `pull` is rho times the ambient value."""
        of_terms = self._solver.read(pull, state, 0 * state if derivative is None else derivative)
        return loads.read(state, None) + self.gains * of_terms

    def _newton(
        self, loads: Forcing, time: float, with_sources: bool, stage: Stage
    ) -> tuple[np.ndarray, Forcing]:
        """The state at a stage, and the tangent there. `loads` is free of the state."""
        solver = self._solver
        loads = loads.at(stage.rho)
        load = loads.load.copy()
        reservoirs_in(self, load)[:] += stage.stored
        pull = stage.rho * float(self.ambient(t=time)) if self.relaxing.size else 0.0
        solver.include(sources=with_sources, others=True)
        known = (time, stage.shift, stage.storage_shift, pull, stage.last_step)
        state = solver.solve(known, load, stage.history, stage.guess)
        return state, loads._replace(
            read=partial(self._read, loads, pull),
            solve=lambda shift, load, guess, accuracy: solver.solve_tangent(load),
            mass=solver.mass,
        )

    def compiled_steps(self, grid: Grid, direct: bool) -> CompiledSteps:
        """Uniform steps with every term implicit."""
        recurrence = self.recurrence(grid, direct)
        steps = self._solver.uniform_steps(grid, recurrence, self.initial, _LAST_STEP)
        scales = grid.as_solved(np.ones(grid.steps + 1))

        def advance(
            part: slice, loads: np.ndarray, rho: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            times = grid.times[1:][part] / scales[part]
            read: np.ndarray | float = 0.0
            if self.moving_loads:
                moving, read = np.hsplit(self._moving(times), [self.initial.size])
                loads += scales[part, None] * moving
            states, readings = steps(times, loads, rho, rho * self.ambient(t=times))
            return states, read + self.gains * readings

        return advance


def _with_load(forcing: Forcing, rows: np.ndarray, size: int) -> Forcing:
    """The forcing with one more load, whose `rows` are those of a state and then the sensors'."""
    read = forcing.read
    return forcing._replace(
        load=forcing.load + rows[:size],
        read=lambda state, derivative: read(state, derivative) + rows[size:],
    )
