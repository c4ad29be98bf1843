"""Read a case file, and turn it into arguments of the Python interface."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..api.inputs.records import as_record
from ..errors import InputError
from ..expressions.table import RecordLike
from ..io.records.read import Record
from ..io.text import read_text
from ..problem.mesh import well_mixed_body
from ..problem.problem import Problem
from ..runtime.parallel import on_root
from .case_keys import CaseKeys, Names, RecordKeys, TableKeys
from .case_text import checked_keys, read_table, validate

_FILE_NAME = re.compile(r"\.[A-Za-z][A-Za-z0-9]*$")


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
        table, text = on_root(comm, lambda: (read_table(path, overrides), read_text(path)))
        return cls(path, *checked_keys(table, str(path)), comm, text, tuple(overrides))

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
        keys = validate(TableKeys, given, f"{self.path}, {key}", self.names)
        return keys.model_dump(exclude_none=True) | {"file": self.file(keys.file)}

    @property
    def fingerprint(self) -> str:
        """A hash of the keys that state the forward problem."""
        keys = self.keys.model_dump(exclude={"inverse", "solver", "output"}, exclude_defaults=True)
        return hashlib.sha256(repr(keys).encode()).hexdigest()

    @property
    def inputs(self) -> list[Path]:
        """The files that the case names, but for the common record."""
        own = [entry.get("data") for name, entry in self.sensors().items() if name != "points"]
        sources = [*self.tables().values(), *own, self._potential_source()]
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
        return [
            name for name, keys in (self.keys.sensors.model_extra or {}).items() if keys.profile
        ]

    def problem(self, tables: Mapping[str, RecordLike] | None = None) -> Problem:
        """The case's `Problem`.

        `tables` are the case's own, if they have been read already.
        """
        keys = self.keys
        elements = (
            keys.mesh.model_dump(include={"degree", "coordinates", "refine"}) if keys.mesh else {}
        )
        return Problem(
            self._mesh(),
            **elements,
            parameters=keys.parameters,
            tables=self.tables() if tables is None else tables,
            curves={name: part.model_dump(exclude_none=True) for name, part in keys.curves.items()},
            boundary={
                key: part.model_dump(exclude_none=True) for key, part in keys.boundary.items()
            },
            **keys.equation.model_dump(exclude={"potential"}),
        )

    def _mesh(self) -> Any:
        keys = self.keys.mesh
        if keys is None:
            return well_mixed_body(self.comm)
        if keys.box is not None:
            from ..io.meshes.box import box_mesh

            return box_mesh(
                keys.box,
                keys.cells,
                tolerance=keys.tolerance,
                growth=1 if keys.growth is None else keys.growth,
                interfaces=() if keys.interfaces is None else keys.interfaces,
                comm=self.comm,
            )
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

    def inverse_options(self) -> dict[str, Any]:
        skipped = {"data", *RecordKeys.model_fields}
        return self.keys.inverse.model_dump(exclude=skipped, exclude_none=True)


def possible_names(path: Path) -> tuple[str, str, str]:
    """What a joint fit may call the case in this file: after the file, its folder, or both."""
    folder = path.resolve().parent.name
    return path.stem, folder, f"{folder}-{path.stem}"
