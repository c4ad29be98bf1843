"""The hyper-reduced model: a linear reduced model, and terms that are evaluated at a few points.

With the load F and the rates of the linear model, the modes solve

    d_t^alpha y + rho y + rates y = F(t) + N(t, state),

where N is the sum of the interpolated terms below. Nothing here depends on the size of the mesh.

Each adds to the load and to the readings. `effects` have a row for each entry of a state, and then
one for each sensor.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy.linalg.lapack import dgesv

from ...errors import InputError
from ...expressions.coefficient import Coefficient
from ...expressions.formula import Values
from ...stepping.interface import Forcing, ForcingFunction
from ..reduced_order import ReducedModel

_MOST_ITERATIONS = 40
# A forward difference over this share of the largest u is right to as many digits.
_DIFFERENCE = 1e-7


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

    def shape(self, time: float, u: np.ndarray | None = None) -> np.ndarray:
        values = self.coefficients[0](x=self.positions, t=time, u=u)
        for coefficient in self.coefficients[1:]:
            values *= coefficient(x=self.positions, t=time, u=u)
        return values

    def __call__(self, time: float, u: np.ndarray | None = None) -> np.ndarray:
        return self.factor_at(time) * self.shape(time, u)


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

    @cached_property
    def _twice(self) -> PointIntegrand:
        return replace(self.integrand, positions=np.tile(self.integrand.positions, 2))

    def linearised(self, time: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The term, and its derivative by the state. A difference serves callables too."""
        u = self.probes @ state
        step = _DIFFERENCE * abs(u).max() or np.finfo(float).tiny
        here, beyond = self._twice(time, np.concatenate([u, u + step])).reshape(2, -1)
        return self.effects @ here, (self.effects * ((beyond - here) / step)) @ self.probes


@dataclass(frozen=True, eq=False)
class InterpolatedRobin:
    """What a Robin coefficient h adds beyond its value at t = 0: a matrix, to multiply a state,

    sum_k c_k effects[k],    c = weights (h(t) - h(0)).
    """

    integrand: PointIntegrand
    effects: np.ndarray
    weights: np.ndarray

    @cached_property
    def _start(self) -> np.ndarray:
        return self.integrand(0.0)

    def __call__(self, time: float) -> np.ndarray:
        rates = require_rates(self.integrand, self.integrand(time), time)
        return np.tensordot(self.weights @ (rates - self._start), self.effects, 1)


def require_rates(integrand: PointIntegrand, rates: np.ndarray, time: float) -> np.ndarray:
    if rates.min() < 0:
        raise InputError(
            f"{integrand.coefficients[0].name} is negative or not finite at t = {time:g}."
        )
    return rates


@dataclass(frozen=True, eq=False)
class AffineOperator:
    """What a term of K with a factor of time adds: `(factor(t) - factor(0)) matrix`."""

    factor: Coefficient
    matrix: np.ndarray

    @cached_property
    def _start(self) -> float:
        return self.factor.scalar({})

    def __call__(self, time: float) -> np.ndarray:
        if (factor := self.factor.scalar({}, time)) < 0:
            raise InputError(f"{self.factor.name} is negative or not finite at t = {time:g}.")
        return (factor - self._start) * self.matrix


type VaryingOperator = InterpolatedRobin | AffineOperator


def linear_fields(model: ReducedModel) -> dict[str, Any]:
    return {item.name: getattr(model, item.name) for item in fields(ReducedModel)}


@dataclass(slots=True)
class NonlinearTerms:
    """N at one time: `fixed + matrix state`, plus the reactions. Its last rows are the sensors'."""

    model: "HyperReducedModel"
    time: float
    fixed: np.ndarray
    matrix: np.ndarray | None

    def linearised(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """N, and its derivative by the state unless that is zero."""
        value, slope = self.fixed, self.matrix
        if slope is not None:
            value = value + slope @ state
        for source in self.model.interpolated_sources:
            more, steeper = source.linearised(self.time, state)
            value, slope = value + more, steeper if slope is None else slope + steeper
        return value, slope

    def solve(
        self, shift: float, load: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """The solution of `(shift M + K) x = load`, with the K of this time."""
        model = self.model
        state, free, prescribed = (
            model.solve(shift, load, guess, accuracy),
            model.free,
            model.prescribed,
        )
        if (matrix := self.matrix) is not None:
            pushed = load[free] + matrix[free, prescribed] @ state[prescribed]
            state[free] = np.linalg.solve(np.diag(shift + model.rates) - matrix[free, free], pushed)
        return state

    def newton_solve(
        self, shift: float, load: np.ndarray, guess: np.ndarray, last_step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve `(shift M + K) x = load + N(x)`, and return x and N's part of the readings.

        Newton's method ends with a relative step below `last_step`, and so an error of about its
        square. A step that makes the residual grow is halved. With no solution, or one that the
        source outgrows, it raises FloatingPointError.
        """
        model, size = self.model, load.size
        free, diagonal = model.free, shift + model.rates
        state = load + self.fixed[:size]
        state[free] = guess[free]
        modes, step, least = state[free], None, np.inf
        for _ in range(_MOST_ITERATIONS):
            value, slope = self.linearised(state)
            residual = load[free] + value[free] - diagonal * modes
            if slope is None:
                modes += residual / diagonal
                return state, value[size:]
            if not (misfit := residual @ (residual / diagonal)) < least:
                if step is None:
                    break
                step /= 2
                modes -= step
                continue
            matrix = -slope[free, free]
            matrix.flat[:: modes.size + 1] += diagonal
            step, least = dgesv(matrix, residual)[2], misfit
            modes += step
            if not model.interpolated_sources or step @ step <= last_step**2 * (modes @ modes):
                if matrix.diagonal().min() <= 0:
                    break
                return state, value[size:] + slope[size:, free] @ step
        raise FloatingPointError


@dataclass(frozen=True, eq=False)
class HyperReducedModel(ReducedModel):
    """A reduced model with the non-affine terms N. As `Dynamics` it is like the full model."""

    interpolated_loads: tuple[InterpolatedLoad, ...] = ()
    interpolated_sources: tuple[InterpolatedSource, ...] = ()
    varying_operators: tuple[VaryingOperator, ...] = ()

    # It makes the time loop extrapolate the state that a nonlinear source is taken at.
    iterative: ClassVar[bool] = True

    @cached_property
    def linear(self) -> ReducedModel:
        """The linear reduced model, without N."""
        return ReducedModel(**linear_fields(self))

    def portable(self) -> ReducedModel:
        return self.linear.portable()

    def terms_at(self, time: float) -> NonlinearTerms:
        fixed = np.zeros(self.initial.size + self.initial_readings.size)
        for load in self.interpolated_loads:
            fixed += load(time)
        matrices = [operator(time) for operator in self.varying_operators]
        return NonlinearTerms(self, time, fixed, np.sum(matrices, axis=0) if matrices else None)

    def with_start(self) -> "HyperReducedModel":
        """The model with N's part of the first readings. Only a flux has one."""
        size = self.initial.size
        direct = [term(0.0)[size:] for term in self.interpolated_loads if term.effects[size:].any()]
        direct += [
            r(0.0, self.initial)[size:] for r in self.interpolated_sources if r.effects[size:].any()
        ]
        return replace(self, initial_readings=sum(direct, self.initial_readings))

    def forcing_function(self, times: np.ndarray) -> ForcingFunction:
        linear, size = self.linear.forcing_function(times), self.initial.size

        @lru_cache(1)  # an implicit source asks for one time again and again
        def terms_at(n: int) -> NonlinearTerms:
            return self.terms_at(float(times[n]))

        def force(n: int, lagged: np.ndarray) -> Forcing:
            forcing, terms = linear(n, lagged), terms_at(n)
            sources = (source(terms.time, lagged) for source in self.interpolated_sources)
            if not np.isfinite(value := sum(sources, terms.fixed)).all():
                raise FloatingPointError

            def read(state: np.ndarray, time_derivative: np.ndarray | None) -> np.ndarray:
                readings = forcing.read(state, time_derivative) + value[size:]
                if terms.matrix is not None:
                    readings += terms.matrix[size:] @ state
                return readings

            return Forcing(forcing.load + value[:size], forcing.defect, read, terms.solve)

        return force
