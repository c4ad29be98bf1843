"""The types of a case file's values. Each takes the ways in which people write it."""

import datetime
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ValidationInfo

from ..errors import InputError
from ..expressions.formula import Tree, variables_in
from ..expressions.parser import parse
from ..expressions.scope import require_names
from ..expressions.table import Table, UnknownCurve
from ..problem.parameters import parameter
from ..problem.profiles import looks_like_stamp


@dataclass(frozen=True)
class Names:
    """What a case's formulas may use: the constants as numbers, and other parameters as names."""

    parameters: dict[str, Tree]
    tables: dict[str, Table]

    @classmethod
    def of(
        cls,
        parameters: Mapping[str, Any],
        tables: Collection[str] = (),
        curves: Collection[str] = (),
    ) -> "Names":
        require_names(parameters, tables, curves)
        declared = [parameter(*item) for item in parameters.items()]
        known: dict[str, Tree] = {p.name: p.name if p.fitted else p.value for p in declared}
        calls = {name: Table(name) for name in tables}
        calls |= {name: UnknownCurve(name) for name in curves}
        return cls(known | {"alpha": "alpha"}, calls)

    def parse(self, text: str, variables: str, name: str) -> Tree:
        return parse(text, variables, name, self.parameters, self.tables)


def worked_out(value: Any, names: Names, name: str = "the number") -> Any:
    """A text such as "2*pi" or ".5" as its number. Anything else stays as it is."""
    if not isinstance(value, str):
        return value
    if value.strip().lstrip("+-").lower() in ("inf", "infinity"):
        return -math.inf if "-" in value else math.inf
    tree = names.parse(value, "", name)
    if not isinstance(tree, float):
        varying = ", ".join(sorted(variables_in(tree))) or "a table"
        raise InputError(f"{name} = {value!r}: only constants may stand here, not {varying}.")
    return tree


def nested(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert every entry of lists and tables."""
    if isinstance(value, dict):
        return {key: nested(convert, part) for key, part in value.items()}
    return [nested(convert, part) for part in value] if isinstance(value, list) else convert(value)


def _names(info: ValidationInfo) -> Names:
    return info.context or Names({}, {})


def _numbers(value: Any, info: ValidationInfo) -> Any:
    def number(entry: Any) -> Any:
        entry = worked_out(entry, _names(info))
        return float(entry) if type(entry) is int and abs(entry) < 1e300 else entry

    return nested(number, value)


def _counts(value: Any, info: ValidationInfo) -> Any:
    def count(entry: Any) -> Any:
        entry = worked_out(entry, _names(info))
        return int(entry) if isinstance(entry, float) and entry.is_integer() else entry

    return nested(count, value)


def _function(value: Any, info: ValidationInfo) -> Any:
    """Catch a slip in a formula before a mesh is made."""

    def check(entry: Any) -> None:
        if isinstance(entry, str):
            _names(info).parse(entry, "xyztu", "the formula")

    nested(check, value)
    return value


def _word(value: Any) -> Any:
    """A choice such as "Fixed Point" or "fixed_point" as "fixed-point"."""
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def _flag(value: Any) -> Any:
    words = {"true": True, "false": False}
    return words.get(value.lower(), value) if isinstance(value, str) else value


def _start(value: Any, info: ValidationInfo) -> Any:
    """A text is a stamp if it looks like one: "2024-03-05" must not be taken for a subtraction."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, str) and looks_like_stamp(value):
        return value
    return _numbers(value, info)


def _window(value: Any, info: ValidationInfo) -> Any:
    return nested(lambda end: _start(end, info), value)


Number = Annotated[float, BeforeValidator(_numbers)]
Numbers = Annotated[Any, BeforeValidator(_numbers)]
Points = list[list[Number]]
Count = Annotated[int, BeforeValidator(_counts)]
Counts = Annotated[Any, BeforeValidator(_counts)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Function = Annotated[Any, AfterValidator(_function)]
Start = Annotated[Any, BeforeValidator(_start)]
Window = Annotated[Any, BeforeValidator(_window)]
Word = BeforeValidator(_word)
