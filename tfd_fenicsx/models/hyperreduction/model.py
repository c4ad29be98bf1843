"""The hyper-reduced model: a linear reduced model, and terms that are evaluated at a few points.

With the load F and the rates of the linear model, the modes solve

    d_t^alpha y + rho y + rates y = F(t) + N(t, state),

where N is the sum of the interpolated terms below. Nothing here depends on the size of the mesh.

Each adds to the load and to the readings. `effects` have a row for each entry of a state, and then
one for each sensor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from itertools import accumulate, pairwise
from typing import ClassVar, cast

import numpy as np

from ...errors import InputError
from ...expressions import formula
from ...expressions.coefficient import Coefficient
from ...expressions.formula import Tree, Values
from ...stepping.compiled.coupling import Coupling
from ...stepping.interface import Forcing, ForcingFunction
from ..common import factor_table
from ..coupled import linear_fields
from ..reduced_order import ReducedModel

_BLOCK = 256  # times at which the terms that are free of u are evaluated together


@dataclass(frozen=True, eq=False)
class PointIntegrand:
    """The integrand `factor(t) prod coefficients(x, t, u)`, at `positions` of shape (3, n)."""

    factor: Coefficient
    coefficients: tuple[Coefficient, ...]
    positions: np.ndarray

    def at(self, values: Values) -> "PointIntegrand":
        coefficients = tuple(coefficient.at(values) for coefficient in self.coefficients)
        return PointIntegrand(self.factor.at(values), coefficients, self.positions)

    def factor_at(self, time: float) -> float:
        number = self.factor.number
        return float(self.factor(t=np.array([time]))[0]) if number is None else number

    def shape(self, time: float | np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        values = self.coefficients[0](x=self.positions, t=time, u=u)
        for coefficient in self.coefficients[1:]:
            values *= coefficient(x=self.positions, t=time, u=u)
        return values

    def __call__(self, time: float, u: np.ndarray | None = None) -> np.ndarray:
        return self.factor_at(time) * self.shape(time, u)

    def table(self, times: np.ndarray) -> np.ndarray:
        """The values of one that is free of u, of shape (times, points)."""
        if any(coefficient.tree is None for coefficient in self.coefficients):
            return np.array([self(time) for time in times.tolist()])  # a callable may need one t
        everywhere = replace(self, positions=np.tile(self.positions, times.size))
        shapes = everywhere.shape(np.repeat(times, self.positions.shape[1]))
        return self.factor(t=times)[:, None] * shapes.reshape(times.size, -1)

    @cached_property
    def unchecked(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """The values for rows of u. A formula's are quick, and may not be finite."""
        trees = [part.tree for part in (self.factor, *self.coefficients)]
        if None in trees:
            return lambda time, rows: np.array([self(time, u) for u in rows])
        whole = reduce(lambda a, b: b if a == 1.0 else ("*", a, b), cast(list[Tree], trees))
        function = formula.compiled(whole, dict(zip("xyz", self.positions, strict=True)))
        return lambda time, rows: function({"t": time, "u": rows})


@dataclass(frozen=True, eq=False)
class InterpolatedLoad:
    """A source, an inflow or Dirichlet data, free of u: `effects g(t)`."""

    integrand: PointIntegrand
    effects: np.ndarray

    def __call__(self, time: float) -> np.ndarray:
        return self.effects @ self.integrand(time)


@dataclass(frozen=True, eq=False)
class InterpolatedSource:
    """A nonlinear source: `effects f(t, probes state)`."""

    integrand: PointIntegrand
    effects: np.ndarray
    probes: np.ndarray

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        return self.effects @ self.integrand(time, self.probes @ state)


@dataclass(frozen=True, eq=False)
class InterpolatedRobin:
    """What a Robin coefficient h adds beyond its value at t = 0: a matrix, to multiply a state,

    sum_k c_k matrices[k],    c = weights (h(t) - h(0)).
    """

    integrand: PointIntegrand
    matrices: np.ndarray
    weights: np.ndarray

    def factors(self, times: np.ndarray) -> np.ndarray:
        """The c, of shape (times, matrices)."""
        rates = self.integrand.table(np.r_[0.0, times])
        require_not_negative(self.integrand.coefficients[0], rates[1:], times)
        return (rates[1:] - rates[0]) @ self.weights.T


def require_not_negative(coefficient: Coefficient, rows: np.ndarray, times: np.ndarray) -> None:
    """Refuse values that have a row for each time."""
    if (negative := (rows < 0).any(axis=1)).any():
        time = times[negative.argmax()]
        raise InputError(f"{coefficient.name} is negative or not finite at t = {time:g}.")


@dataclass(frozen=True, eq=False)
class AffineOperator:
    """What a term of K with a factor of time adds: `(factor(t) - factor(0)) matrices[0]`."""

    factor: Coefficient
    matrices: np.ndarray
    may_be_negative: bool

    def factors(self, times: np.ndarray) -> np.ndarray:
        values = factor_table([self.factor], np.r_[0.0, times])
        if not self.may_be_negative:
            require_not_negative(self.factor, values[1:], times)
        return values[1:] - values[0]


@dataclass(frozen=True, eq=False)
class OffDiagonal:
    """What a flow leaves off the diagonal of K at t = 0, as the term `matrices[0]` of N."""

    matrices: np.ndarray

    def factors(self, times: np.ndarray) -> np.ndarray:
        return np.ones((times.size, 1))


type VaryingOperator = InterpolatedRobin | AffineOperator | OffDiagonal


@dataclass(frozen=True, eq=False)
class HyperReducedModel(ReducedModel):
    """A reduced model with the non-affine terms N. As `Dynamics` it is like the full model."""

    interpolated_loads: tuple[InterpolatedLoad, ...] = ()
    interpolated_sources: tuple[InterpolatedSource, ...] = ()
    varying_operators: tuple[VaryingOperator, ...] = ()

    # It makes the time loop extrapolate the state that a nonlinear source is taken at.
    iterative: ClassVar[bool] = True

    @property
    def linear(self) -> ReducedModel:
        """The linear reduced model, without N."""
        return ReducedModel(**linear_fields(self))

    def portable(self) -> ReducedModel:
        return self.linear.portable()

    def fixed(self, times: np.ndarray) -> np.ndarray:
        """The part of N that is free of the state, with a row for each time."""
        total = np.zeros((times.size, self.initial.size + self.initial_readings.size))
        for load in self.interpolated_loads:
            total += load.integrand.table(times) @ load.effects.T
        return total

    @cached_property
    def operators(self) -> np.ndarray:
        """The matrices in N, of shape (terms, rows, size)."""
        size = self.initial.size
        none = np.empty((0, size + self.initial_readings.size, size))
        return np.concatenate([none, *(part.matrices for part in self.varying_operators)])

    def operator_factors(self, times: np.ndarray) -> np.ndarray:
        """The factors of the `operators`, with a row for each time."""
        parts = (part.factors(times) for part in self.varying_operators)
        return np.hstack([np.empty((times.size, 0)), *parts])

    def coupling(self, last_step: float) -> Coupling:
        """The rest of N, for steps that take it implicitly."""
        sources = self.interpolated_sources
        (_, rows, size) = self.operators.shape
        edges = pairwise(accumulate((len(source.probes) for source in sources), initial=0))
        functions = [
            (source.integrand.unchecked, np.s_[:, start:stop])
            for source, (start, stop) in zip(sources, edges, strict=True)
        ]

        def evaluate(time: float, u: np.ndarray, f: np.ndarray) -> None:
            for function, own in functions:
                f[own] = function(time, u[own])

        effects = np.hstack([np.empty((rows, 0)), *(source.effects for source in sources)])
        probes = np.vstack([np.empty((0, size)), *(source.probes for source in sources)])
        return Coupling(self.rates, self.operators, effects, probes, evaluate, last_step)

    def require_tables(self, time: float, coupling: Coupling) -> None:
        """After a step with no solution: blame a table that does not reach the last u, if any."""
        start = 0
        for source in self.interpolated_sources:
            source.integrand(time, coupling.u[0, start : (start := start + len(source.probes))])

    def with_start(self) -> "HyperReducedModel":
        """The model with N's part of the first readings. Only a flux has one."""
        size = self.initial.size
        direct = [term(0.0)[size:] for term in self.interpolated_loads if term.effects[size:].any()]
        direct += [
            r(0.0, self.initial)[size:] for r in self.interpolated_sources if r.effects[size:].any()
        ]
        return replace(self, initial_readings=sum(direct, self.initial_readings))

    def _solve_with(
        self, matrix: np.ndarray, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """The solution of `(shift M + K) x = load + matrix x`."""
        state = self.solve(shift, load, guess, accuracy)
        free = self.free
        pushed = load[free] + matrix[free, self.prescribed] @ state[self.prescribed]
        state[free] = np.linalg.solve(np.diag(shift + self.rates) - matrix[free, free], pushed)
        return state

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        linear = self.linear.forcing_function(times)
        size = self.initial.size

        @lru_cache(1)  # many times are found together, and a long run's would fill the memory
        def tables(block: int) -> tuple[np.ndarray, np.ndarray]:
            part = times[block * _BLOCK : (block + 1) * _BLOCK]
            return self.fixed(part), self.operator_factors(part)

        def force(n: int, lagged: np.ndarray) -> Forcing:
            forcing = linear(n, lagged)
            (fixed, factors) = tables(n // _BLOCK)
            sources = (source(float(times[n]), lagged) for source in self.interpolated_sources)
            if not np.isfinite(value := sum(sources, fixed[n % _BLOCK])).all():
                raise FloatingPointError
            matrix = np.tensordot(factors[n % _BLOCK], self.operators, 1) if factors.size else None

            def read(state: np.ndarray, time_derivative: np.ndarray | None) -> np.ndarray:
                readings = forcing.read(state, time_derivative) + value[size:]
                return readings if matrix is None else readings + matrix[size:] @ state

            solve = self.solve if matrix is None else partial(self._solve_with, matrix)
            return Forcing(
                forcing.load + value[:size], forcing.defect, read, solve, forcing.ambient
            )

        return force
