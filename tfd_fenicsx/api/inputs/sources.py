"""A problem's tables and its potential, read and put on the run's clock."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note, coded
from ...expressions.formula import is_time, nodes
from ...expressions.scope import Scope
from ...expressions.table import RecordLike, Table
from ...io.records.frames import Frame, is_frame
from ...io.records.gaps import gap_notes
from ...io.records.read import Record
from ...io.records.source import reading_once
from ...problem.experiment import Experiment
from ...problem.problem import Problem
from ...problem.readings import Samples
from ...problem.sensors import SensorsLike
from ...problem.units import TimeUnit, Units
from .records import Clock, Start, as_record, from_arrays, from_frame, time_unit


@dataclass(frozen=True, eq=False)
class AllRecords:
    """The records in time, the problem's tables, and the profiles. One file may serve several."""

    measured: list[Record]
    tables: dict[str, Record]
    profiles: Sequence[Record] = ()


@reading_once()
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


def _of_position(problem: Problem, sensors: SensorsLike | None) -> set[str]:
    """The names of the tables that formulas call, but never with a time."""
    if not problem.tables:
        return set()
    scope = problem.scope({name: Table(name) for name in problem.tables})
    calls = [
        (node[0].name, is_time(node[1]))
        for part in Experiment.of(problem, sensors, scope).coefficients()
        for node in nodes(part.tree or 0.0)
        if isinstance(node, tuple) and isinstance(node[0], Table)
    ]
    return {name for name, _ in calls} - {name for name, timed in calls if timed}


def _record_notes(records: list[tuple[str, Record]]) -> list[Note]:
    """The readers' notes, with those on gaps merged by file. A table's record has its name."""
    notes: list[str] = []
    for _, record in records:
        on_gaps = gap_notes(record.gaps)
        notes += [note for note in record.notes if note not in on_gaps]
    notes += gap_notes(replace(gaps, table=name) for name, r in records for gaps in r.gaps)
    return [coded(note, "record") for note in notes]


@dataclass(frozen=True, eq=False)
class Sources:
    """A run's tables and its clock. `scope` has the tables, and numbers for all parameters."""

    scope: Scope
    clock: Clock
    notes: tuple[Note, ...]
    time_unit: str = ""

    @classmethod
    def of(
        cls,
        problem: Problem,
        start: Start | None,
        measured: Iterable[Record] | AllRecords = (),
        *,
        unit: TimeUnit | None = None,
        end: float | None = None,
        sensors: SensorsLike | None = None,
        potential: Any = None,
    ) -> "Sources":
        """Read the tables, and put them on one clock with the other records. Collective."""
        require_problem(problem)
        along: Sequence[Record] = ()
        if isinstance(measured, AllRecords):
            read = measured.tables
            along = measured.profiles
            measured = measured.measured
        else:
            read = read_tables(problem.tables, problem.mesh.comm)
        measured = list(measured)
        potential = plain_potential(potential)
        interpolated = [("potential", potential)] if isinstance(potential, Record) else []
        interpolated += read.items()
        # A fit's `Samples` count from t = 0 already, and a table of position has no clock.
        unshifted = _of_position(problem, sensors)
        unshifted |= {name for name, t in (problem.tables or {}).items() if isinstance(t, Samples)}
        timed = [*measured, *(record for name, record in interpolated if name not in unshifted)]
        clock = Clock.of(timed, start, unit)
        tables = {
            name: Table.of(
                name,
                record.times if name in unshifted else clock.times_in(record),
                record.readings,
                0.0 if name in unshifted else clock.start_in(record),
            )
            for name, record in read.items()
        }
        unnamed = (("", record) for record in (*measured, *along))
        notes = (*_record_notes([*unnamed, *interpolated]), *clock.notes)
        return cls(problem.scope(tables), clock, notes, unit or time_unit(timed))

    @property
    def units(self) -> Units:
        """Those of the time."""
        return Units(self.time_unit, start=self.clock.start)

    def potential(self, given: Any, name: str = "potential") -> Any:
        """A potential for `sample_potential`: a table on this clock, or a bound formula."""
        if isinstance(given := plain_potential(given, name), Record):
            table = Table.of(
                name, self.clock.times_in(given), given.readings, self.clock.start_in(given)
            )
            return table.from_start.times, table.values
        if isinstance(given, Samples):
            return tuple(given)
        if not isinstance(given, np.ndarray | list | tuple):
            return self.scope.coefficient(name, given, "t")
        if len(given) == 2 and np.ndim(given[0]) == 1:
            record = from_arrays(given[0], given[1], name)
            return self.clock.times_in(record) - self.clock.start_in(record), record.readings[:, 0]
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
