"""The checked data of the equation, with its parameters and tables put in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..expressions.coefficient import Coefficient, Region, Term, not_negative
from ..expressions.formula import Values
from .boundary import CheckedReservoir, Condition
from .derivative import Derivative, Orders

# The name of the ambient value, and of every factor that the potential multiplies.
AMBIENT = "ambient"

type Matrix = list[list[Coefficient]]


@dataclass(frozen=True, eq=False)
class PointSource:
    """Puts in `rate(t)` in all, at a point with three coordinates."""

    point: np.ndarray
    rate: Coefficient


@dataclass(frozen=True, eq=False)
class OtherOrder:
    """A further derivative of this `order`, times `weight`. Both are formulas of parameters."""

    order: Coefficient
    weight: Coefficient

    def coefficients(self) -> tuple[Coefficient, ...]:
        return self.order, self.weight

    def at(self, values: Values) -> Derivative:
        order = self.order.scalar(values)
        weight = not_negative(self.weight, values)
        if not 0 < order <= 1:
            raise InputError(f"{self.order.name} must satisfy 0 < order <= 1, not {order:g}.")
        return Derivative(order, weight)


@dataclass(frozen=True, eq=False)
class ImmobileZone:
    """A zone `m' = rate (u - m)`, which adds `ratio m'`. Both are formulas of parameters."""

    ratio: Coefficient
    rate: Coefficient

    def coefficients(self) -> tuple[Coefficient, ...]:
        return self.ratio, self.rate

    def at(self, values: Values) -> Derivative:
        ratio, rate = (not_negative(part, values) for part in self.coefficients())
        return Derivative(1.0, ratio, 1 / rate) if rate else Derivative(1.0, 0.0)


type OtherTerm = OtherOrder | ImmobileZone


@dataclass(frozen=True, eq=False)
class Equation:
    """The data of `c (d_t^alpha u + rho (u - a)) + b . grad u - div(D grad u) + q u = f`.

    A diffusivity is 1 x 1 where it is a scalar. `other_orders`, the immobile zones among them,
    are added to `d_t^alpha u`.
    """

    source: tuple[Term, ...]
    point_sources: tuple[PointSource, ...]
    initial: Mapping[Region, Coefficient]
    capacity: Mapping[Region, Coefficient]
    diffusivity: Mapping[Region, Matrix]
    absorption: Mapping[Region, Coefficient]
    conditions: tuple[Condition, ...]
    other_orders: tuple[OtherTerm, ...]
    velocity: Mapping[Region, list[Coefficient]]
    ambient: Coefficient

    def orders_at(self, values: Values) -> Orders:
        """The `other_orders`, as numbers."""
        return tuple(other.at(values) for other in self.other_orders)

    @property
    def nonlinear_diffusion(self) -> bool:
        return any("u" in part.arguments for part in self.operator_coefficients())

    @property
    def nonlinear(self) -> bool:
        sources = (term.coefficient for term in self.source)
        return self.nonlinear_diffusion or any("u" in part.arguments for part in sources)

    @property
    def has_flow(self) -> bool:
        return any(self.velocities())

    @property
    def reservoirs(self) -> tuple[CheckedReservoir, ...]:
        return tuple(c.reservoir for c in self.conditions if c.reservoir is not None)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the source and of the boundary data."""
        return (*self.source, *(term for c in self.conditions for term in c.data))

    @property
    def training_reason(self) -> str | None:
        """Why a reduced model must be trained on its run; None if one Krylov basis serves."""
        if self.nonlinear:
            return f"the {'diffusivity' if self.nonlinear_diffusion else 'source'} depends on u"
        for term in self.terms:
            if not term.coefficient.steady:
                return f"{term.coefficient.name} is not a sum of terms a(t) f(x)"
        for part in (*self.operator_coefficients(), *self.velocities()):
            if not part.steady:
                return f"{part.name} depends on time"
        return None

    @property
    def full_model_reason(self) -> str | None:
        """Why no reduced model serves, not even a trained one; or None."""
        if self.reservoirs and self.training_reason:
            return f"{self.training_reason}, beside a reservoir"
        return self.training_reason if self.nonlinear_diffusion else None

    def velocities(self) -> Iterator[Coefficient]:
        """The components of the velocity that are not zero."""
        return (part for vector in self.velocity.values() for part in vector if part.number != 0)

    def operator_coefficients(self) -> Iterator[Coefficient]:
        """The coefficients of K, but for the velocity."""
        yield from (entry for m in self.diffusivity.values() for row in m for entry in row)
        yield from self.absorption.values()
        yield from (c.transfer for c in self.conditions if c.transfer is not None)

    def signed(self) -> Iterator[Coefficient]:
        """The coefficients that may not be negative."""
        yield from (*self.capacity.values(), *self.absorption.values())
        yield from (c.transfer for c in self.conditions if c.transfer is not None)
        yield from (part for other in self.other_orders for part in other.coefficients())
        yield from (reservoir.volume for reservoir in self.reservoirs)
        for matrix in self.diffusivity.values():
            yield from (row[i] for i, row in enumerate(matrix))

    def coefficients(self) -> Iterator[Coefficient]:
        """Every coefficient of the equation, some more than once."""
        yield from (*self.signed(), *self.initial.values())
        yield from (*self.operator_coefficients(), *self.velocities(), self.ambient)
        yield from (part for reservoir in self.reservoirs for part in reservoir.coefficients())
        yield from (part for term in self.terms for part in (term.factor, term.coefficient))
        yield from (source.rate for source in self.point_sources)
