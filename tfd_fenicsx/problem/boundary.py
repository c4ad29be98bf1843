"""Boundary conditions, as users state them and as checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_choice
from ..expressions.coefficient import Coefficient, Term
from ..expressions.scope import FunctionLike, Scope, SumLike

# "xmin" to "zmax", a group's name or number, a predicate of `x`, or "all".
type BoundaryMarker = str | int | Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Dirichlet:
    """The Dirichlet condition `u = value`, a function of position and time."""

    value: SumLike = 0.0


@dataclass(frozen=True)
class Flux:
    """The Neumann condition `diffusivity du/dn = value`: a positive value flows inward.

    It is a function of position and time.
    """

    value: SumLike


@dataclass(frozen=True)
class Robin:
    """The Robin condition `diffusivity du/dn = coefficient (ambient - u)`.

    Both are functions of position and time.
    """

    coefficient: FunctionLike
    ambient: SumLike = 0.0


# Also as in a case file, such as `{"dirichlet": 0}`.
type ConditionLike = Dirichlet | Flux | Robin | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Condition:
    """A checked boundary condition. `data` is the value, the flux or the ambient value."""

    where: BoundaryMarker
    name: str
    dirichlet: bool
    data: tuple[Term, ...]
    transfer: Coefficient | None = None


def condition(scope: Scope, where: BoundaryMarker, given: Any, space: str) -> Condition:
    name, variables = f"boundary.{getattr(where, '__name__', where)}", space + "t"
    if isinstance(given, Mapping) and len(given) == 1:
        ((kind, value),) = given.items()
        require_choice(name, kind, ("dirichlet", "flux", "robin"))
        if kind != "robin":
            given = Dirichlet(value) if kind == "dirichlet" else Flux(value)
        elif isinstance(value, Mapping) and set(value) - {"ambient"} == {"coefficient"}:
            given = Robin(**value)
    match given:
        case Dirichlet(value):
            return Condition(where, name, True, scope.terms(f"{name}.dirichlet", value, variables))
        case Flux(value):
            return Condition(where, name, False, scope.terms(f"{name}.flux", value, variables))
        case Robin(transfer, ambient):
            data = scope.terms(f"{name}.robin.ambient", ambient, variables)
            checked = scope.coefficient(f"{name}.robin.coefficient", transfer, variables)
            return Condition(where, name, False, data, checked)
    raise InputError(
        f"{name} must be one Dirichlet(value), Flux(value) or Robin(coefficient, ambient)."
    )
