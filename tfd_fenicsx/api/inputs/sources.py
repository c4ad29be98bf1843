"""A problem's tables and its potential, read and put on the run's clock."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, Note, coded
from ...expressions.formula import is_time, nodes
from ...expressions.scope import Scope
from ...expressions.table import Table, find_gaps
from ...io.records.frames import from_arrays, from_frame, index_and_columns, is_frame
from ...io.records.read import Record, gap_notes
from ...problem.experiment import Experiment
from ...problem.problem import Problem
from ...problem.readings import Samples
from ...problem.sensors import SensorsLike
from ...problem.units import TimeUnit, Units, shared_unit
from .measurements import Measurements
from .records import Clock, Start, read_tables

# A gap is refused if it may hide this share of a table's range: about six hours of a daily wave.
_MOST_HIDDEN = 0.1


def plain_potential(given: Any, name: str = "potential") -> Any:
    """A pandas or xarray object as a record, or, if it has no times, as a value for each step."""
    if not is_frame(given):
        return given
    index, columns = index_and_columns(given, name)
    if index is None and len(columns) == 1:
        return from_frame(given, name, sensors=1, interval=1).readings[:, 0]
    return from_frame(given, name, sensors=1, names=[name])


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


def _record_notes(measured: list[Record], tables: list[tuple[str, Record]]) -> list[Note]:
    """The readers' notes, with those on gaps merged by file. The `tables` have their names."""
    notes = []
    gaps = []
    for name, record in [*(("", record) for record in measured), *tables]:
        on_gaps = gap_notes(record.gaps)
        notes += [note for note in record.notes if note not in on_gaps]
        gaps += [replace(column, table=name) for column in record.gaps]
    return [coded(note, "record") for note in notes + gap_notes(gaps)]


def _check_gaps(table: Table, record: Record, times: np.ndarray, end: float) -> list[Note]:
    """Refuse a gap before `end` that can hide much of a table of time, and note absent rows.

    The table is made of the `record`, which has these `times` on its clock.
    """
    name = table.name
    start = table.start

    def span(rows: np.ndarray, gap: int) -> str:
        return f"from t = {rows[gap] - start:.6g} to {rows[gap + 1] - start:.6g}"

    gap, share = table.worst_gap(end)
    if share > _MOST_HIDDEN:
        holder = "file = ..." if record.columns else "frame = pandas.Series(values, times)"
        raise InputError(
            f"The table {name} has no values {span(table.times, gap)}. Elsewhere, a straight line "
            f"over as long a time is off by {share:.0%} of its range. Fill in the gap, or accept "
            f'that line with {{ {holder}, gaps = "interpolate" }}.'
        )
    absent = find_gaps(times, start, start + end) if record.columns else np.empty(0, int)
    if not absent.size:
        return []
    longest = span(times, absent[np.diff(times)[absent].argmax()])
    longest += f", the longest of {absent.size:,} gaps" if absent.size > 1 else ""
    remedy = 'It is interpolated linearly there, which gaps = "interpolate" confirms.'
    return [Note("record", f"The table {name} has no rows {longest}. {remedy}")]


@dataclass(frozen=True, eq=False)
class Sources:
    """A run's tables and its clock. `scope` has the tables, and numbers for all parameters.

    `time_unit` is the stated unit of t, or else the one on which the records agree.
    """

    scope: Scope
    clock: Clock
    notes: tuple[Note, ...]
    time_unit: str = ""

    @classmethod
    def of(
        cls,
        problem: Problem,
        start: Start | None,
        measured: Measurements | None = None,
        *,
        unit: TimeUnit | None = None,
        end: float | None = None,
        sensors: SensorsLike | None = None,
        potential: Any = None,
    ) -> "Sources":
        """Put the tables and the `potential` on one clock with a fit's records. Collective.

        `start`, `unit` and `end` are as for `solve`. By default the run ends with the records.
        """
        require_problem(problem)
        in_time = measured.in_time if measured else []
        profiles = measured.profiles if measured else []
        records = measured.tables if measured else read_tables(problem.tables, problem.mesh.comm)
        potential = plain_potential(potential)
        interpolated = [("potential", potential)] if isinstance(potential, Record) else []
        interpolated += records.items()
        # A fit's `Samples` count from t = 0 already, and a table of position has no clock.
        unshifted = _of_position(problem, sensors)
        unshifted |= {name for name, t in (problem.tables or {}).items() if isinstance(t, Samples)}
        timed = in_time + [record for name, record in interpolated if name not in unshifted]
        clock = Clock.of(timed, start, unit)
        if not isinstance(end, numbers.Real):
            ends = [clock.times_in(record).max() for record in in_time if record.times.size]
            end = max(ends) - clock.plain if ends and not profiles else math.inf
        notes = [*_record_notes(in_time + profiles, interpolated), *clock.notes]
        tables = {}
        for name, record in interpolated:
            if name in unshifted:
                tables[name] = Table.of(name, record.times, record.readings)
            else:
                times = clock.times_in(record)
                table = Table.of(name, times, record.readings, clock.plain)
                notes += [] if record.accepts_gaps else _check_gaps(table, record, times, end)
                tables[name] = table.held()
        scope = problem.scope({name: tables[name] for name in records})
        units = [record.time_unit for record in timed if record.time_unit]
        return cls(scope, clock, tuple(notes), unit or shared_unit(units))

    @property
    def units(self) -> Units:
        """The unit of t, and the date and time of t = 0."""
        return Units(self.time_unit, start=self.clock.start)

    def potential(self, given: Any, name: str = "potential") -> Any:
        """A potential for `sample_potential`: a table on this clock, or a bound formula."""
        given = plain_potential(given, name)
        clock = self.clock
        if isinstance(given, Record):
            table = Table.of(name, clock.times_in(given), given.readings, clock.plain).held()
            return table.from_start.times, table.values
        if isinstance(given, Samples):
            return tuple(given)
        if not isinstance(given, np.ndarray | list | tuple):
            return self.scope.coefficient(name, given, "t")
        if len(given) == 2 and np.ndim(given[0]) == 1:
            record = from_arrays(given[0], given[1], name)
            table = Table(name, clock.times_in(record) - clock.plain, record.readings[:, 0]).held()
            return table.times, table.values
        return given


def layout_notes(potential: Any) -> list[Note]:
    """A note if it is two lists of two numbers: times and then values, which look like rows."""
    if not isinstance(potential, list | np.ndarray) or len(potential) != 2:
        return []
    if any(np.shape(row) != (2,) for row in potential) or potential[0][1] == potential[1][0]:
        return []
    (first, last), (early, late) = np.array(potential, dtype=float)
    text = (
        f"potential was read as times and then values, not as rows: {early:g} at t = {first:g} and "
        f"{late:g} at t = {last:g}. For rows, use a file; in Python, pass a tuple (times, values)."
    )
    return [Note("potential-layout", text)]
