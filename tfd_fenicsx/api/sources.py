"""A problem's tables and its potential, read and put on the run's clock."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError, Note, coded
from ..expressions.scope import Scope
from ..expressions.table import RecordLike, Table
from ..io.records.formats.frames import Frame, is_frame
from ..io.records.read import Record
from ..problem.problem import Problem
from .records import Clock, Start, as_record, from_arrays, from_frame, time_unit


def read_tables(tables: Mapping[str, RecordLike] | None, comm: MPI.Comm) -> dict[str, Record]:
    """Collective."""
    return {
        name: as_record(given, f"tables.{name}", comm, [name], sensors=1)
        for name, given in (tables or {}).items()
    }


def plain_potential(given: Any, name: str = "potential") -> Any:
    """A pandas or xarray object as a record, or, if it has no times, as a value for each step."""
    if not is_frame(given):
        return given
    frame = Frame.of(given, name)
    if frame.holds == "rows" and len(frame.columns) == 1:
        return frame.values()[:, 0]
    return from_frame(given, name)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")


@dataclass(frozen=True, eq=False)
class Sources:
    """A run's tables and its clock. `scope` has the tables, and numbers for all parameters."""

    scope: Scope
    clock: Clock
    notes: tuple[Note, ...]
    time_unit: str = ""

    @classmethod
    def of(cls, problem: Problem, start: Start | None, others: Iterable[Any] = ()) -> "Sources":
        """Read the tables, and put them on one clock with the records in `others`. Collective."""
        require_problem(problem)
        read = read_tables(problem.tables, problem.mesh.comm)
        others = [plain_potential(item) for item in others]
        records = [*(item for item in others if isinstance(item, Record)), *read.values()]
        clock = Clock.of(records, start)
        tables = {
            name: Table.of(name, record.times, record.readings, clock.start_in(record))
            for name, record in read.items()
        }
        notes = (
            *(coded(note, "record") for record in records for note in record.notes),
            *clock.notes,
        )
        return cls(Scope(problem.values, tables=tables), clock, notes, time_unit(records))

    def potential(self, given: Any, name: str = "potential") -> Any:
        """A potential for `sample_potential`: a table on this clock, or a bound formula."""
        if isinstance(given := plain_potential(given, name), Record):
            table = Table.of(name, given.times, given.readings, self.clock.start_in(given))
            return table.from_start.times, table.values
        if not isinstance(given, np.ndarray | list | tuple):
            return self.scope.coefficient(name, given, "t")
        if len(given) == 2 and np.ndim(given[0]) == 1:
            record = from_arrays(given[0], given[1], name)
            return record.times - self.clock.start_in(record), record.readings[:, 0]
        return given


def layout_notes(potential: Any) -> list[Note]:
    """Two lists of two numbers are times and then values, but look like two rows."""
    if not isinstance(potential, list | np.ndarray) or len(potential) != 2:
        return []
    if any(np.shape(row) != (2,) for row in potential) or potential[0][1] == potential[1][0]:
        return []
    (first, last), (early, late) = np.array(potential, dtype=float)
    return [
        Note(
            "potential-layout",
            f"potential was read as times and then values, not as rows: {early:g} at t = {first:g} "
            f"and {late:g} at t = {last:g}. For rows, use a file; in Python, pass a tuple (times, "
            "values).",
        )
    ]
