"""Read a case file, and turn it into arguments of the Python interface."""

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pydantic import ValidationError

from ..api.inputs.records import as_record
from ..errors import InputError
from ..expressions.table import RecordLike
from ..io.records.read import Record
from ..io.text import read_text
from ..problem.mesh import well_mixed_body
from ..problem.problem import Problem
from ..problem.sensors import named_sensors
from ..runtime.parallel import on_root
from .case_keys import CaseKeys, Names, RecordKeys, Section, TableKeys, UnknownKey, nested

_FILE_NAME = re.compile(r"\.[A-Za-z][A-Za-z0-9]*$")
_MOST_CHARACTERS = 10**6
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


@dataclass(frozen=True)
class Case:
    """A checked case file. Its methods are collective."""

    path: Path
    keys: CaseKeys
    names: Names
    comm: MPI.Comm
    text: str
    overrides: tuple[str, ...]

    @classmethod
    def read(
        cls, path: Path, overrides: Sequence[str] = (), comm: MPI.Comm = MPI.COMM_WORLD
    ) -> "Case":
        """Read the file at `path`, with the assignments of `--set` as `overrides`."""
        text = on_root(comm, lambda: read_text(path))
        table = _parsed(text, path)
        for assignment in overrides:
            _override(table, assignment)
        try:
            names = _work_out_parameters(table)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        keys = _validated(CaseKeys, table, str(path), names)
        return cls(path, keys, names, comm, text, tuple(overrides))

    def file(self, name: str) -> Path:
        """A path in the case, which is relative to its file and may be written as on Windows."""
        return self.path.parent / Path(os.path.expanduser(name.replace("\\", "/")))  # noqa: PTH111

    def _source(self, given: Any, key: str) -> dict[str, Any]:
        """A path or `{ file, columns, ... }`, as the Python interface takes it."""
        given = {"file": given} if isinstance(given, str) else given
        if not isinstance(given, dict):
            raise InputError(
                f'{self.path}: {key} must be a path, or {{ file = "...", columns = [...] }}. '
                "Put its rows in a file."
            )
        keys = _validated(TableKeys, given, f"{self.path}, {key}", self.names)
        return keys.model_dump(exclude_none=True) | {"file": self.file(keys.file)}

    @property
    def fingerprint(self) -> str:
        """A hash of the keys that state the forward problem."""
        keys = self.keys.model_dump(exclude={"inverse", "solver", "output"}, exclude_defaults=True)
        return hashlib.sha256(repr(keys).encode()).hexdigest()

    @property
    def inputs(self) -> list[Path]:
        """The files that the case names, but for the common record."""
        records = [entry.get("data") for entry in named_sensors(self.sensors()).values()]
        sources = [*self.tables().values(), *records, self._potential_source()]
        meshes = (self.keys.mesh.file, self.keys.mesh.facets) if self.keys.mesh else ()
        return [
            self.path,
            *(self.file(name) for name in meshes if name),
            *(source["file"] for source in sources if source),
        ]

    def required(self, key: str) -> Any:
        """The value of a key such as "time.end", which this command cannot do without."""
        section, name = key.split(".")
        value = getattr(getattr(self.keys, section), name)
        if value in (None, []):
            raise InputError(f"{self.path}: this command needs {key}, which is missing.")
        return value

    def tables(self) -> dict[str, dict[str, Any]]:
        return {name: self._source(t, f"tables.{name}") for name, t in self.keys.tables.items()}

    def sensors(self) -> dict[str, Any]:
        """The sensors as `solve` and `invert` take them, in new dicts."""
        sensors = self.keys.sensors.model_dump(exclude_none=True, by_alias=True)
        for name, entry in sensors.items():
            if name != "points" and "data" in entry:
                entry["data"] = self._source(entry["data"], f"sensors.{name}.data")
        return sensors

    def require_sensors(self) -> None:
        if self.keys.mesh and not self.keys.sensors.model_extra:
            self.required("sensors.points")

    @property
    def profiles(self) -> list[str]:
        """The names of the sensors that are profiles."""
        named = self.keys.sensors.model_extra or {}
        return [name for name, keys in named.items() if keys.profile]

    def problem(self, tables: Mapping[str, RecordLike] | None = None) -> Problem:
        """The case's `Problem`, with its `tables` if they have been read already."""
        keys = self.keys
        arguments = keys.equation.model_dump(exclude={"potential"})
        sections = {"parameters", "curves", "boundary"}
        arguments |= keys.model_dump(include=sections, exclude_none=True)
        arguments["tables"] = self.tables() if tables is None else tables
        if keys.mesh:
            arguments |= keys.mesh.model_dump(include={"degree", "coordinates", "refine"})
        return Problem(self._mesh(), **arguments)

    def _mesh(self) -> Any:
        keys = self.keys.mesh
        if keys is None:
            return well_mixed_body(self.comm)
        if keys.box is not None:
            from ..io.meshes.box import box_mesh

            options = {"cells", "tolerance", "growth", "interfaces"}
            stated = keys.model_dump(include=options, exclude_none=True)
            return box_mesh(keys.box, comm=self.comm, **stated)
        if keys.vertices is not None:
            from ..io.meshes.hull import hull_mesh

            return hull_mesh(keys.vertices, keys.size, tolerance=keys.tolerance, comm=self.comm)
        from ..io.meshes.read import read_mesh

        facets = self.file(keys.facets) if keys.facets else None
        return read_mesh(self.file(self.required("mesh.file")), facets=facets, comm=self.comm)

    def common_record(self, path: Path) -> dict[str, Any]:
        """How to read the record that has a column for each sensor without its own."""
        options = set(RecordKeys.model_fields) - {"interval"}
        return {"file": path, **self.keys.inverse.model_dump(include=options, exclude_none=True)}

    def _potential_source(self) -> dict[str, Any] | None:
        """How to read `equation.potential`, if it names a file and is no formula."""
        given = self.keys.equation.potential
        if isinstance(given, str):
            try:
                self.names.parse(given, "t", "equation.potential")
            except InputError:
                if not _FILE_NAME.search(given):
                    raise
            else:
                return None
        return self._source(given, "equation.potential") if isinstance(given, str | dict) else None

    def potential(self) -> tuple[Any, Record | None]:
        """The potential as `solve` takes it, and the table that it came from, if any."""
        source = self._potential_source()
        if source is None:
            return self.keys.equation.potential, None
        record = as_record(source, "equation.potential", self.comm, sensors=1)
        return record, record


def possible_names(path: Path) -> tuple[str, str, str]:
    """What a joint fit may call the case in this file: after the file, its folder, or both."""
    folder = path.resolve().parent.name
    return path.stem, folder, f"{folder}-{path.stem}"


def _parsed(text: str, path: Path) -> dict[str, Any]:
    """The text of the case file at `path` as nested dicts."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path} is too long for a case: over {_MOST_CHARACTERS:,} characters.")
    # The TOML parser takes quadratic time in the depth of a key.
    if re.search(r"(?:^|[{,])(?:[^.,={\n#]*+\.){50}", re.sub(r'"[^"\n]*"', "s", text), re.M):
        raise InputError(f"{path} has a key that is nested too deeply.")
    # The text is tried unchanged first, since a file's name may hold an odd space.
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    text = _INVISIBLE.sub("", _SPACES.sub(" ", text))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = _advice(text, str(error))
        raise InputError(f"{path} is not valid TOML: {error}. {advice}") from error


def _advice(text: str, complaint: str) -> str:
    """The line that the TOML parser complains of, and how it should probably be written."""
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", complaint)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()[:200]
    bare = re.sub(r"""\"[^"]*"|'[^']*'""", "s", line).partition("#")[0]
    advice = next((hint for slip, hint in _SLIPS if re.search(slip, bare)), _USUAL)
    return f"The line is {line[:80]!r}. {advice}"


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


def _work_out_parameters(table: dict[str, Any]) -> Names:
    """Turn the formulas among the parameters into numbers, in place, and return the case's names.

    Each parameter may use the constants before it, and any other value may use them all.
    """
    parameters, tables, curves = (table.get(key, {}) for key in ("parameters", "tables", "curves"))
    if not all(isinstance(section, dict) for section in (parameters, tables, curves)):
        return Names({}, {})  # the check of the keys will refuse it
    numbers: dict[str, Any] = {}
    for name, given in parameters.items():
        work_out = partial(Names.of(numbers, (), ()).worked_out, name=f"parameters.{name}")
        numbers[name] = nested(work_out, given)
    parameters.update(numbers)
    return Names.of(numbers, tables, curves)


def _validated[T: Section](section: type[T], table: Any, source: str, names: Names) -> T:
    """The table as a `section`, or an error that names `source` and the first key at fault."""
    try:
        return section.model_validate(table, context=names)
    except ValidationError as error:
        faults = [(fault, fault.get("ctx", {}).get("error")) for fault in error.errors()]
    # A key in the wrong section is missing from the right one, and the first is the cause.
    fault, cause = min(faults, key=lambda pair: not isinstance(pair[1], UnknownKey))
    place = [part for part in fault["loc"] if isinstance(part, str)]
    key = ".".join(place)
    match fault["type"]:
        case "value_error" if isinstance(cause, UnknownKey):
            message = f"unknown key {'.'.join([*place, cause.args[0]])}. {cause.args[1]}"
        case "value_error":
            message = f"{key}: {cause}"
        case "missing":
            message = f"{key} is missing."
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
