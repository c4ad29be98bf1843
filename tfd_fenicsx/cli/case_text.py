"""The text of a case file into its checked keys, with messages for the usual slips."""

import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from ..errors import InputError, suggestion
from ..io.text import read_text
from .case_keys import CaseKeys, NamedSensorKeys, Names, Section, nested, worked_out

MAX_CHARACTERS = 10**6
# What pasting from a web page or a word processor leaves in place of a space, or of nothing.
_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
# Slips in a line that is not TOML, after its quoted texts are taken out, and how TOML writes it.
_SLIPS = (
    (r"=\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*$", "TOML writes decimals with a point, as in 0.5."),
    (r"[=\[,]\s*[-+]?\.\d", "TOML writes a digit before the point, as in 0.5."),
    (
        r"[=\[,]\s*[-+]?\d+\.(?:[eE][-+]?\d+)?\s*(?:[,\]}]|$)",
        "TOML writes a digit after the point, as in 5.0.",
    ),
    (r"=\s*(?:True|False|TRUE|FALSE)\b", "TOML writes true and false in small letters."),
    (r"=\s*[-+]?\d[\d.]*\s*%", 'A share goes in quotes, as in "2%".'),
    (r"=.*\(\s*[-+\d.]+\s*,[-+\d.,\s]*\)\s*[,\]]*\s*$", "TOML writes a list in square brackets."),
)
_USUAL = "Put formulas and file names in straight quotes, and write paths with forward slashes."
# Setting one of these keys of [time] takes the other one out.
_EITHER = {"steps": "tolerance", "tolerance": "steps"}


def _override(table: dict[str, Any], assignment: str) -> None:
    """Apply one `--set` to the table, in place."""
    key, equals, text = assignment.partition("=")
    *sections, last = key.strip().split(".")
    if not equals or not sections:
        raise InputError(
            f"--set takes section.key=value, such as time.steps=512, not {assignment!r}."
        )
    for section in sections:
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {assignment}: {section} is a value, and has no keys.")
    if sections == ["time"] and last in _EITHER:
        table.pop(_EITHER[last], None)
    try:
        table[last] = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        table[last] = text.strip()  # the shell has eaten the quotes


def _known_keys(kind: Any, place: Sequence[Any]) -> list[str]:
    """The keys allowed at `place`, a path of keys and indexes from the section `kind`."""
    for key in place:
        if get_origin(kind) in (dict, list):  # the key is a boundary's name, or a place in a list
            kind = get_args(kind)[-1]
        elif key not in kind.model_fields:
            kind = NamedSensorKeys
        else:
            kind = kind.model_fields[key].annotation
            kind = get_args(kind)[0] if NoneType in get_args(kind) else kind
    return list(kind.model_fields)


def validate[T: Section](
    section: type[T], table: Any, source: str, names: Names | None = None
) -> T:
    """The table as a `section`, or an error that names `source` and the first key at fault."""
    try:
        return section.model_validate(table, context=names)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key is also a missing one, and the first is the cause.
    fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    place = fault["loc"]
    key = ".".join(str(part) for part in place if not isinstance(part, int))
    match fault["type"]:
        case "extra_forbidden":
            known = _known_keys(section, place[:-1])
            message = f"unknown key {key}. {suggestion(str(place[-1]), known)}"
        case "missing":
            message = f"{key} is missing."
        case "value_error":
            message = f"{key}: {fault['ctx']['error']}"
        case "model_type" if len(place) == 2 and place[0] == "sensors":
            message = f"{key} must be a table of keys. Sensors without names go in sensors.points."
        case "model_type" | "dict_type":
            message = f"{key} must be a table of keys, such as [{key}]."
        case "list_type" if key.endswith(("points", "box", "vertices")):
            message = f"{key} must be a list of points, such as [[0, 0], [1, 1]]."
        case _:
            rule = fault["msg"].replace("Input should", "it must")
            message = f"{key}: {rule}, not {fault['input']!r:.80}."
    raise InputError(f"{source}: {message}")


def read_table(path: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """The case file as nested dicts, with the `--set` assignments applied."""
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is too long for a case file: over {MAX_CHARACTERS:,} characters.")
    # The TOML parser takes quadratic time in the depth of a key.
    if re.search(r"(?:^|[{,])(?:[^.,={\n#]*+\.){50}", re.sub(r'"[^"\n]*"', "s", text), re.M):
        raise InputError(f"{path} has a key that is nested too deeply.")
    table = _loaded(text, path)
    for assignment in overrides:
        _override(table, assignment)
    return table


def _loaded(text: str, path: Path) -> dict[str, Any]:
    # The text is tried unchanged first, since a file's name may hold an odd space.
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    text = _INVISIBLE.sub("", _SPACES.sub(" ", text))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_advice(text, str(error))}"
        ) from error


def _advice(text: str, complaint: str) -> str:
    """The line that the TOML parser complains of, and how it should probably be written."""
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", complaint)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()[:200]
    bare = re.sub(r"""\"[^"]*"|'[^']*'""", "s", line).partition("#")[0]
    advice = next((hint for slip, hint in _SLIPS if re.search(slip, bare)), _USUAL)
    return f"The line is {line[:80]!r}. {advice}"


def checked_keys(table: dict[str, Any], source: str) -> tuple[CaseKeys, Names]:
    """The parameters come first, since any other value may use them."""
    parameters, *calls = (table.get(key, {}) for key in ("parameters", "tables", "curves"))
    names = Names({}, {})
    if all(isinstance(section, dict) for section in (parameters, *calls)):
        try:
            numbers: dict[str, Any] = {}
            for name, given in parameters.items():  # each may use the constants before it
                work_out = partial(worked_out, names=names, name=f"parameters.{name}")
                numbers[name] = nested(work_out, given)
                names = Names.of(numbers)
            names = Names.of(numbers, *calls)
            table = table | {"parameters": numbers}
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    return validate(CaseKeys, table, source, names), names
