"""Boundary conditions, as users state them and as checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_choice
from ..expressions import formula
from ..expressions.coefficient import Coefficient, Term, not_negative, unit
from ..expressions.scope import FunctionLike, Scope, SumLike

# "xmin" to "zmax", a group's name or number, a predicate of `x`, or "all".
type BoundaryMarker = str | int | Callable[[np.ndarray], np.ndarray]

_OPTIONAL = {"inflow", "initial", "resistance"}  # a reservoir's keys beside its volume


@dataclass(frozen=True)
class Dirichlet:
    """The Dirichlet condition `u = value`, a function of position and time."""

    value: SumLike = 0.0


@dataclass(frozen=True)
class Flux:
    """The Neumann condition `diffusivity du/dn = value`: a positive value flows inward.

    It is a function of position, time and u.
    """

    value: SumLike


@dataclass(frozen=True)
class Robin:
    """The Robin condition `diffusivity du/dn = coefficient (ambient - u)`.

    Both are functions of position and time, and the coefficient also of u.
    """

    coefficient: FunctionLike
    ambient: SumLike = 0.0


@dataclass(frozen=True)
class Reservoir:
    """A well-mixed store with the value w, for which `volume w' = inflow + outflow`.

    The outflow is all that leaves the body through this boundary. There `u = w`, or with a
    resistance `diffusivity du/dn = (w - u) / resistance`. `inflow` is a function of time, and the
    others are numbers or formulas of parameters. `initial` is by default the body's mean there.
    """

    volume: float | str
    inflow: FunctionLike = 0.0
    initial: float | str | None = None
    resistance: float | str = 0.0


# Also as in a case file, such as `{"dirichlet": 0}`.
type ConditionLike = Dirichlet | Flux | Robin | Reservoir | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class CheckedReservoir:
    """A reservoir's data. Its `name` is also that of every factor that w multiplies."""

    name: str
    where: BoundaryMarker
    volume: Coefficient
    inflow: Coefficient
    initial: Coefficient | None

    def coefficients(self) -> list[Coefficient]:
        return [self.volume, self.inflow, *([self.initial] if self.initial else [])]


@dataclass(frozen=True, eq=False)
class Condition:
    """A checked boundary condition. `data` is the value, the flux or the ambient value.

    With a `reservoir`, it is the condition for w = 1.
    """

    where: BoundaryMarker
    name: str
    dirichlet: bool
    data: tuple[Term, ...]
    transfer: Coefficient | None = None
    reservoir: CheckedReservoir | None = None


def condition(scope: Scope, where: BoundaryMarker, given: Any, space: str) -> Condition:
    name = f"boundary.{getattr(where, '__name__', where)}"
    variables = space + "t"
    if isinstance(given, Mapping) and len(given) == 1:
        ((kind, value),) = given.items()
        require_choice(name, kind, ("dirichlet", "flux", "robin", "reservoir"))
        if kind in ("dirichlet", "flux"):
            given = Dirichlet(value) if kind == "dirichlet" else Flux(value)
        elif kind == "reservoir":
            if isinstance(value, Mapping) and set(value) - _OPTIONAL == {"volume"}:
                given = Reservoir(**value)
        elif isinstance(value, Mapping) and set(value) - {"ambient"} == {"coefficient"}:
            given = Robin(**value)
    match given:
        case Dirichlet(value):
            return Condition(where, name, True, scope.terms(f"{name}.dirichlet", value, variables))
        case Flux(value):
            return Condition(
                where, name, False, scope.terms(f"{name}.flux", value, variables + "u")
            )
        case Robin(transfer, ambient):
            data = scope.terms(f"{name}.robin.ambient", ambient, variables)
            checked = scope.coefficient(f"{name}.robin.coefficient", transfer, variables + "u")
            return Condition(where, name, False, data, checked)
        case Reservoir():
            return _with_reservoir(scope, where, name, given)
    raise InputError(
        f"{name} must be one Dirichlet(value), Flux(value), Robin(coefficient, ambient) or "
        "Reservoir(volume, inflow, initial, resistance)."
    )


def _with_reservoir(scope: Scope, where: BoundaryMarker, name: str, given: Reservoir) -> Condition:
    key = f"{name}.reservoir"
    volume = scope.coefficient(f"{key}.volume", given.volume, "")
    resistance = scope.coefficient(f"{key}.resistance", given.resistance, "")
    not_negative(volume, {})
    initial = None
    if given.initial is not None:
        initial = scope.coefficient(f"{key}.initial", given.initial, "")
    inflow = scope.coefficient(f"{key}.inflow", given.inflow, "t")
    reservoir = CheckedReservoir(key, where, volume, inflow, initial)
    data = (Term(unit(key), unit(key)),)
    if not_negative(resistance, {}) == 0:
        if resistance.parameters:
            raise InputError(f"{resistance.name} is fitted, so it must start above zero.")
        return Condition(where, name, True, data, reservoir=reservoir)
    assert resistance.tree is not None
    tree = formula.apply("/", 1.0, resistance.tree)
    transfer = Coefficient.of_tree(resistance.name, tree, resistance.nominal)
    return Condition(where, name, False, data, transfer, reservoir)
