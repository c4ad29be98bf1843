"""The keys of a case file, and their types, which take the ways in which people write a value.

The values themselves are checked by the Python interface.
"""

import datetime
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from ..errors import InputError, suggestion
from ..expressions.formula import Tree, variables_in
from ..expressions.parser import parse
from ..expressions.scope import require_names
from ..expressions.table import Table, UnknownCurve
from ..inverse.settings import Intervals, Method, NoiseModel
from ..problem.parameters import Penalty, parameter
from ..problem.sensors import ENTRIES, looks_like_stamp
from ..problem.units import TimeUnit
from ..stepping.convolution import SchemeName
from ..stepping.history import HistoryKind


@dataclass(frozen=True)
class Names:
    """What a case's formulas may use: the constants as numbers, and other parameters as names."""

    parameters: dict[str, Tree]
    tables: dict[str, Table]

    @classmethod
    def of(
        cls, parameters: Mapping[str, Any], tables: Collection[str], curves: Collection[str]
    ) -> "Names":
        require_names(parameters, tables, curves)
        declared = [parameter(*item) for item in parameters.items()]
        known: dict[str, Tree] = {p.name: p.name if p.fitted else p.value for p in declared}
        calls = {name: Table(name) for name in tables}
        calls |= {name: UnknownCurve(name) for name in curves}
        return cls(known | {"alpha": "alpha"}, calls)

    def parse(self, text: str, variables: str, name: str) -> Tree:
        return parse(text, variables, name, self.parameters, self.tables)

    def worked_out(self, value: Any, name: str = "the number") -> Any:
        """A text such as "2*pi" or ".5" as its number. Anything else stays as it is."""
        if not isinstance(value, str):
            return value
        if value.strip().lstrip("+-").lower() in ("inf", "infinity"):
            return -math.inf if "-" in value else math.inf
        tree = self.parse(value, "", name)
        if not isinstance(tree, float):
            varying = ", ".join(sorted(variables_in(tree))) or "a table"
            raise InputError(f"{name} = {value!r}: only constants may stand here, not {varying}.")
        return tree


def nested(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert every entry of lists and tables."""
    if isinstance(value, dict):
        return {key: nested(convert, part) for key, part in value.items()}
    return [nested(convert, part) for part in value] if isinstance(value, list) else convert(value)


def _each(convert: Callable[[Names, Any], Any]) -> BeforeValidator:
    """A validator that converts every entry of a value, with the names of the case."""
    return BeforeValidator(lambda value, info: nested(partial(convert, info.context), value))


def _number(names: Names, value: Any) -> Any:
    value = names.worked_out(value)
    return float(value) if type(value) is int and abs(value) < 1e300 else value


def _count(names: Names, value: Any) -> Any:
    value = names.worked_out(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _function(names: Names, value: Any) -> Any:
    """Catch a slip in a formula before a mesh is made."""
    if isinstance(value, str):
        names.parse(value, "xyztu", "the formula")
    return value


def _moment(names: Names, value: Any) -> Any:
    """A text is a stamp if it looks like one: "2024-03-05" must not be taken for a subtraction."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value if isinstance(value, str) and looks_like_stamp(value) else _number(names, value)


def _word(value: Any) -> Any:
    """A choice such as "Fixed Point" or "fixed_point" as "fixed-point"."""
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def _flag(value: Any) -> Any:
    words = {"true": True, "false": False}
    return words.get(value.lower(), value) if isinstance(value, str) else value


Number = Annotated[float, _each(_number)]
Numbers = Annotated[Any, _each(_number)]
Points = list[list[Number]]
Count = Annotated[int, _each(_count)]
Counts = Annotated[Any, _each(_count)]
Function = Annotated[Any, _each(_function)]
Moments = Annotated[Any, _each(_moment)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Word = BeforeValidator(_word)


class UnknownKey(ValueError):
    """Its arguments are the key, and a suggestion."""


class Section(BaseModel):
    """A table of keys. It must have exactly one of its `alternatives`, if it has any."""

    # Building the validators late, and once, shortens the start of every command.
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)
    alternatives: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        known = [field.alias or key for key, field in cls.model_fields.items()]
        closed = isinstance(table, dict) and cls.model_config.get("extra") != "allow"
        for key in table if closed else ():
            if key not in known:
                raise UnknownKey(key, suggestion(key, known))
        return table

    @model_validator(mode="after")
    def _one_alternative(self) -> Self:
        given = [key for key in self.alternatives if getattr(self, key) is not None]
        if self.alternatives and len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(self.alternatives)}.")
        return self


class MeshKeys(Section):
    alternatives = ("file", "box", "vertices")
    file: str | None = None
    box: Points | None = None
    cells: Counts = None
    vertices: Points | None = None
    size: Number | None = None
    degree: Count | None = None
    coordinates: Annotated[Literal["cartesian", "cylindrical", "spherical"], Word] = "cartesian"
    growth: Numbers = None
    interfaces: Numbers = None
    facets: str | None = None
    tolerance: Number | None = None
    refine: Flag = True

    @model_validator(mode="after")
    def _options_of_the_source(self) -> Self:
        if self.file is not None and self.tolerance is not None:
            raise ValueError("tolerance needs box or vertices. A file's cells are as it has them.")
        sources = {"cells": "box", "growth": "box", "interfaces": "box"}
        for option, source in (sources | {"size": "vertices", "facets": "file"}).items():
            if getattr(self, source) is None and getattr(self, option) is not None:
                raise ValueError(f"{option} needs {source}.")
        return self


class PointSourceKeys(Section):
    point: Numbers
    rate: Function


class OtherOrderKeys(Section):
    order: Function
    weight: Function


class ImmobileKeys(Section):
    ratio: Function
    rate: Function
    decay: Function = 0


class EquationKeys(Section):
    alpha: Number
    source: Function = 0
    initial: Function = 0
    potential: Any = None
    diffusivity: Function = 1
    absorption: Function = 0
    capacity: Function = 1
    point_sources: list[PointSourceKeys] = []
    other_orders: list[OtherOrderKeys] = []
    immobile: list[ImmobileKeys] = []
    velocity: Function = None
    ambient: Function = 0


class RobinKeys(Section):
    coefficient: Function
    ambient: Function = 0


class ReservoirKeys(Section):
    volume: Function
    inflow: Function = 0
    initial: Function = None
    resistance: Function = 0


class BoundaryKeys(Section):
    alternatives = ("dirichlet", "flux", "robin", "reservoir")
    dirichlet: Function = None
    flux: Function = None
    robin: RobinKeys | None = None
    reservoir: ReservoirKeys | None = None


class TimeKeys(Section):
    end: Number | None = None
    steps: Count | None = None
    scheme: Annotated[SchemeName, Word] = "euler"
    start: Moments = None
    unit: Annotated[TimeUnit, Word] | None = None
    tolerance: Number | None = None


class ProfileKeys(Section):
    time: Moments
    start: Numbers = Field(None, alias="from")
    to: Numbers = None
    points: Count | None = None


class NamedSensorKeys(Section):
    alternatives = ENTRIES
    point: Numbers = None
    mean: Any = None
    total: Any = None
    flux: Any = None
    reservoir: Any = None
    gain: Function = 1
    offset: Function = 0
    lag: Function = None
    data: Any = None
    noise: Any = None
    profile: ProfileKeys | None = None
    window: Moments = None


class SensorKeys(Section):
    """Every other key is the name of a sensor."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, NamedSensorKeys] = Field(init=False)

    points: Numbers = []


class RecordKeys(Section):
    columns: list[Any] | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: Count | None = None
    unit: str | None = None
    interval: Number | None = None
    where: dict[str, Any] | None = None


class TableKeys(RecordKeys):
    file: str
    gaps: str | None = None


class CurveKeys(Section):
    guess: Function = 0
    bounds: list[Number] | None = Field(None, min_length=2, max_length=2)
    penalty: Annotated[Penalty, Word] = "auto"
    breaks: list[Moments] | None = None


class InverseKeys(RecordKeys):
    data: str | None = None
    method: Annotated[Method, Word] = "auto"
    bounds: list[Number] = Field([0, math.inf], min_length=2, max_length=2)
    penalty: Annotated[Penalty, Word] = "auto"
    breaks: list[Moments] | None = None
    window: Moments = None
    estimate_alpha: Flag = False
    noise: Number | None = None
    weight: Number | None = None
    initial_guess: Function = None
    tolerance: Number | None = None
    max_iterations: Count | None = None
    norm: Number | None = None
    omega: Number | None = None
    potential: Function = None
    noise_model: Annotated[NoiseModel, Word] | None = None
    intervals: Annotated[Intervals, Word] | None = None


def _is_harmless(key: str, value: Any) -> bool:
    """Whether a PETSc option neither loads code nor writes a file."""
    if not (re.fullmatch(r"-?[a-z0-9_]+", key) and re.fullmatch(r"[\w.,+-]*", str(value))):
        return False
    names_a_path = re.search(r"dll|(?<!pro)file|dir(ectory)?(_|$)|prefix|ooc|dump|view_.", key)
    if names_a_path or "python" in f"{key} {value}".lower():
        return False
    # The value of a viewer is the file that it writes. Without one it prints.
    return value in (True, "") or not re.search("view|monitor|converged_r|_print|_plot", key)


class SolverKeys(Section):
    model: Annotated[Literal["auto", "full", "reduced"], Word] = "auto"
    history: Annotated[HistoryKind, Word] = "auto"
    petsc: dict[str, Any] = {}

    @field_validator("petsc")
    @classmethod
    def _only_harmless(cls, options: dict[str, Any]) -> dict[str, Any]:
        """PETSc can load Python code and write files, which a stranger's case must not do."""
        for key, value in options.items():
            if not _is_harmless(key, value):
                raise ValueError(
                    f"{key} = {value!r} could run code or write a file, so a case file cannot set "
                    "it. Pass it from Python instead."
                )
        return options


class OutputKeys(Section):
    snapshots: Counts = None
    times: list[Number] | None = None
    plots: Flag = True

    @field_validator("snapshots")
    @classmethod
    def _count_or_times(cls, given: Any) -> Any:
        if not isinstance(given, list) and not (type(given) is int and given >= 0):
            raise ValueError("give how many, as a whole number from 0 up, or a list of times.")
        return given


class CaseKeys(Section):
    mesh: MeshKeys | None = None
    equation: EquationKeys
    boundary: dict[str, BoundaryKeys] = {}
    time: TimeKeys = Field({}, validate_default=True)
    sensors: SensorKeys = Field({}, validate_default=True)
    inverse: InverseKeys = Field({}, validate_default=True)
    solver: SolverKeys = Field({}, validate_default=True)
    output: OutputKeys = Field({}, validate_default=True)
    parameters: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    curves: dict[str, CurveKeys] = {}
