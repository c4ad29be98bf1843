"""The checked data of the equation, with its parameters and tables put in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ..errors import InputError
from ..expressions.coefficient import Coefficient, Region, Term, not_negative, operator_terms, split
from ..expressions.formula import JUMPING, Tree, Values, apply, nodes, variables_in
from ..expressions.intervals import enclose
from .boundary import CheckedReservoir, Condition
from .derivative import Derivative, Orders

# The name of the ambient value, and of every factor that the potential multiplies.
AMBIENT = "ambient"
JUST_AFTER_ZERO = 1e-300
SYMMETRY = 1e-12  # the entries of a symmetric matrix agree to this share of its size
_TINY = 1e-300  # keeps a fitted rate and decay of zero from dividing by zero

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
    """A zone `m' = rate (u - m) - decay m`, which takes `ratio rate (u - m)` from the body.

    All three are formulas of parameters. With `k = rate + decay` and `m(0) = u(0)`, what it takes
    is a filtered derivative of u, with the weight `ratio (rate / k)^2` and the time constant `1/k`,
    plus `loss (u - exp(-k t) u(0))` with `loss = ratio rate decay / k`.
    """

    ratio: Coefficient
    rate: Coefficient
    decay: Coefficient = field(default_factory=lambda: Coefficient.of_tree("decay", 0.0))

    def coefficients(self) -> tuple[Coefficient, ...]:
        return self.ratio, self.rate, self.decay

    def at(self, values: Values) -> Derivative:
        ratio, rate, decay = (not_negative(part, values) for part in self.coefficients())
        if not rate:
            return Derivative(1.0, 0.0)
        return Derivative(1.0, ratio * (rate / (rate + decay)) ** 2, 1 / (rate + decay))

    def loss_factors(self) -> tuple[Coefficient, Coefficient]:
        """The formulas of `loss` and of `loss exp(-k t)`."""
        ratio, rate, decay = (part.tree or 0.0 for part in self.coefficients())
        values = {**self.ratio.nominal, **self.rate.nominal, **self.decay.nominal}
        total = apply("max", apply("+", rate, decay), _TINY)
        loss = apply("*", apply("*", ratio, rate), apply("/", decay, total))
        fading = apply("*", loss, ("exp", ("*", apply("*", -1.0, total), "t")))
        name = self.decay.name
        return Coefficient.of_tree(name, loss, values), Coefficient.of_tree(name, fading, values)


type OtherTerm = OtherOrder | ImmobileZone


@dataclass(frozen=True, eq=False)
class Sign:
    """A requirement that `matrix` is positive definite, or unless `strict` not negative.

    That is over `region`, or on the facets of the condition with the index `condition`.
    """

    matrix: Matrix
    strict: bool
    region: Region = None
    condition: int | None = None

    @property
    def entries(self) -> list[Coefficient]:
        return [entry for row in self.matrix for entry in row]

    @property
    def parameters(self) -> frozenset[str]:
        return frozenset(name for entry in self.entries for name in entry.parameters)

    @property
    def steady(self) -> bool:
        return all(entry.steady for entry in self.entries)

    @property
    def nonlinear(self) -> bool:
        return any("u" in entry.arguments for entry in self.entries)

    def fault(self, time: float = 0.0, place: str = "") -> InputError:
        name = self.matrix[0][0].name
        if not self.steady and not self.strict:
            return InputError(f"{name} is negative or not finite at t = {time:g}.")
        kind = "symmetric and positive definite" if len(self.matrix) > 1 else "a positive number"
        kind = kind if self.strict else "a number that is not negative,"
        when = "" if self.steady else f", and is not{place} at t = {time:g}"
        return InputError(f"{name} must be {kind} everywhere{when}.")

    def settled(self, values: Values, box: np.ndarray, time: float = 0.0) -> bool:
        """True if it holds in all of `box`, and False if only the mesh can tell.

        A matrix of numbers that fails it raises its `fault`.
        """
        entries = [[entry.at(values) for entry in row] for row in self.matrix]
        if all(entry.number is not None for row in entries for entry in row):
            matrix = np.array([[entry.number for entry in row] for row in entries])
            skew = abs(matrix - matrix.T).max() > SYMMETRY * abs(matrix).max()
            if skew or not self._allows(np.linalg.eigvalsh(matrix)[0]):
                raise self.fault()
            return True
        scalar = entries[0][0]
        if len(entries) == 1 and scalar.arguments == ("t",):
            return self._allows(float(scalar(t=time)))
        if len(entries) > 1 or scalar.tree is None or not self.steady:
            return False
        boxes = {axis: (low, high) for axis, low, high in zip("xyz", *box, strict=True)}
        return self._allows(float(enclose(scalar.tree, boxes).low))

    def _allows(self, least: float) -> bool:
        return bool(least > 0 if self.strict else least >= 0)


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

    def __post_init__(self) -> None:
        if self.decaying_zones and any(sign.nonlinear for sign in self.operators["capacity"]):
            raise InputError("An immobile zone cannot have a decay beside a capacity of u.")

    def orders_at(self, values: Values) -> Orders:
        """The `other_orders`, as numbers."""
        return tuple(other.at(values) for other in self.other_orders)

    @property
    def decaying_zones(self) -> list[ImmobileZone]:
        zones = (other for other in self.other_orders if isinstance(other, ImmobileZone))
        return [zone for zone in zones if zone.decay.number != 0]

    @cached_property
    def functions_of_u(self) -> list[Coefficient]:
        return [part for part in self.coefficients() if "u" in part.arguments]

    @property
    def starts_on_dirichlet_values(self) -> bool:
        """Whether the initial state is given the Dirichlet values of just after t = 0.

        A step across a jump in them may have no solution if the capacity depends on u. The change
        is confined to the boundary's cells, and its effect is of second order in their size.
        """
        return any(sign.nonlinear for sign in self.operators["capacity"]) and not self.reservoirs

    @property
    def jumps_in_u(self) -> list[Coefficient]:
        """The formulas with a comparison of u, or the like."""

        def jumps(node: Tree) -> bool:
            return isinstance(node, tuple) and node[0] in JUMPING and "u" in variables_in(node)

        return [part for part in self.functions_of_u if any(map(jumps, nodes(part.tree or 0.0)))]

    @property
    def nonlinear(self) -> bool:
        return bool(self.functions_of_u)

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
            return f"{self.functions_of_u[0].name} depends on u"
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
        for part in self.velocities():
            if not all(term.coefficient.steady for term in split(part)):
                return f"{part.name} is not a sum of terms a(t) f(x)"
        # A reduced model checks the signs of single coefficients, and not that of a whole matrix.
        for sign in self.operators["diffusivity"]:
            others = (x for i, row in enumerate(sign.matrix) for x in row[:i] + row[i + 1 :])
            if any(entry.number != 0 for entry in others) and not sign.steady:
                return f"{sign.matrix[0][0].name} is a matrix that varies, and is not diagonal"
        return None

    def velocities(self) -> Iterator[Coefficient]:
        """The components of the velocity that are not zero."""
        return (part for vector in self.velocity.values() for part in vector if part.number != 0)

    @cached_property
    def operators(self) -> dict[str, list[Sign]]:
        """By key, the coefficients of M and K but for the velocity, with the signs they need."""
        transfers = [condition.transfer for condition in self.conditions]
        return {
            "diffusivity": [Sign(d, True, region) for region, d in self.diffusivity.items()],
            "capacity": [Sign([[c]], True, region) for region, c in self.capacity.items()],
            "absorption": [Sign([[q]], False, region) for region, q in self.absorption.items()],
            "robin": [Sign([[h]], False, condition=i) for i, h in enumerate(transfers) if h],
        }

    def operator_coefficients(self) -> Iterator[Coefficient]:
        """The coefficients of K, but for the velocity."""
        of_stiffness = (signs for key, signs in self.operators.items() if key != "capacity")
        return (entry for sign in chain(*of_stiffness) for entry in sign.entries)

    def signed(self) -> Iterator[Coefficient]:
        """The coefficients that may not be negative."""
        for sign in chain(*self.operators.values()):
            yield from (row[i] for i, row in enumerate(sign.matrix))
        yield from (part for other in self.other_orders for part in other.coefficients())
        yield from (reservoir.volume for reservoir in self.reservoirs)

    def coefficients(self) -> Iterator[Coefficient]:
        """Every coefficient of the equation."""
        yield from (entry for sign in chain(*self.operators.values()) for entry in sign.entries)
        yield from (*self.initial.values(), *self.velocities(), self.ambient)
        yield from (part for x in self.other_orders + self.reservoirs for part in x.coefficients())
        yield from (part for term in self.terms for part in (term.factor, term.coefficient))
        yield from (source.rate for source in self.point_sources)


def signs(equation: Equation) -> Iterator[Sign]:
    """What each coefficient must satisfy. Beside a curve, each affine term must on its own."""
    for sign in chain(*equation.operators.values()):
        yield sign
        whole = sign.matrix[0][0]
        if whole.curves and not whole.uniform:
            shapes = (term.coefficient for term in operator_terms(whole))
            yield from (replace(sign, matrix=[[shape]], strict=False) for shape in shapes)
