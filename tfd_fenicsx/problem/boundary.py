"""Boundary conditions, as users state them and as checked; and how reservoirs join the body.

A model of the body takes each reservoir's value w as given. After the user's sensors it reads the
outflow into each reservoir, and then the mean of u on each one's boundary. Closing that loop gives
the whole model.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_choice
from ..expressions import formula
from ..expressions.coefficient import Coefficient, Term, not_negative, unit
from ..expressions.formula import Values
from ..expressions.scope import FunctionLike, Scope, SumLike
from .sensors import Kind, Sensor, Support, calibration

# "xmin" to "zmax", a group's name or number, a predicate of `x`, or "all".
type BoundaryMarker = str | int | Callable[[np.ndarray], np.ndarray]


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
_CONDITIONS = {"dirichlet": Dirichlet, "flux": Flux, "robin": Robin, "reservoir": Reservoir}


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
    """Check the condition that is `given` at a place. `space` is "x", "xy" or "xyz"."""
    name = f"boundary.{getattr(where, '__name__', where)}"
    variables = space + "t"
    if isinstance(given, Mapping) and len(given) == 1:
        ((kind, value),) = given.items()
        require_choice(name, kind, _CONDITIONS)
        with suppress(TypeError):  # wrong keys leave the dict, which is refused below
            has_keys = kind in ("robin", "reservoir")
            given = _CONDITIONS[kind](**value) if has_keys else _CONDITIONS[kind](value)
    match given:
        case Dirichlet(value):
            return Condition(where, name, True, scope.terms(f"{name}.dirichlet", value, variables))
        case Flux(value):
            data = scope.terms(f"{name}.flux", value, variables + "u")
            return Condition(where, name, False, data)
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


def reservoir_sensors(conditions: Sequence[Condition]) -> tuple[Sensor, ...]:
    """The sensors that a model of the body has after the user's."""
    kinds: tuple[Kind, ...] = "flux", "mean"
    return tuple(
        Sensor(c.name, c.name, kind, None, Support(c.where, ("boundary",), condition=index))
        for kind in kinds
        for index, c in enumerate(conditions)
        if c.reservoir is not None
    )


def reservoir_readers(
    reservoirs: Sequence[CheckedReservoir], sensors: Sequence[Sensor]
) -> np.ndarray:
    """A matrix of shape (reservoirs, sensors), with a 1 where the sensor reads the reservoir."""
    places = [str(reservoir.where) for reservoir in reservoirs]
    readers = np.zeros((len(reservoirs), len(sensors)))
    for index, sensor in enumerate(sensors):
        if sensor.kind == "reservoir" and sensor.support:
            place = str(sensor.support.given)
            if place not in places:
                hint = f"Those with one: {', '.join(places)}." if places else "No boundary has one."
                raise InputError(f"{sensor.key}: the boundary {place!r} has no reservoir. {hint}")
            readers[places.index(place), index] = 1
    return readers


@dataclass(frozen=True, eq=False)
class ReservoirLoop:
    """What closes the loop, at some values of the parameters. Arrays have a row for each reservoir.

    Attributes:
        amounts: the value of each of the body's factors for w = 1. Where that is not zero, the
            factor is not an input of its own.
        gains: what each of the body's sensors reads of w itself.
        own, outflows: the places of the user's sensors, and of the outflows, among the readings.
        stated_starts: w at t = 0, or NaN where that is the mean of u on the boundary.
    """

    volumes: np.ndarray
    amounts: np.ndarray
    gains: np.ndarray
    own: slice
    outflows: slice
    stated_starts: np.ndarray

    @classmethod
    def of(
        cls,
        reservoirs: Sequence[CheckedReservoir],
        sensors: Sequence[Sensor],
        factors: Sequence[Coefficient],
        values: Values,
    ) -> "ReservoirLoop":
        """`sensors` are all those of the body's model."""
        count = len(sensors) - 2 * len(reservoirs)
        amounts = [
            [f.scalar(values) if f.name == r.name else 0.0 for f in factors] for r in reservoirs
        ]
        return cls(
            np.array([not_negative(reservoir.volume, values) for reservoir in reservoirs]),
            np.array(amounts),
            calibration(sensors, values)[0] * reservoir_readers(reservoirs, sensors),
            slice(count),
            slice(count, count + len(reservoirs)),
            np.array([r.initial.scalar(values) if r.initial else np.nan for r in reservoirs]),
        )

    @property
    def taken(self) -> np.ndarray:
        """Which of the body's factors belong to a reservoir."""
        return self.amounts.any(axis=0)

    def initial(self, readings: np.ndarray) -> np.ndarray:
        """Each w at t = 0, from the body's readings there."""
        means = readings[self.outflows.stop :]
        return np.where(np.isnan(self.stated_starts), means, self.stated_starts)
