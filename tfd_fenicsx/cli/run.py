"""One run of a command: its result folder, and its summary."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..api.inputs.sources import read_tables
from ..api.results.page import versions
from ..api.results.result import Result
from ..errors import Interrupted, Note, NumericalError, code_of
from ..io.records.read import Record
from ..io.results.folder import ResultFolder
from ..io.results.labels import FieldLabels
from ..io.results.tables import SUMMARY_FORMAT, write_json, write_table
from ..problem.problem import Problem
from ..runtime.parallel import on_root
from ..runtime.signals import program_stop
from ..runtime.watch import checkpoint, watching
from .case import Case
from .terminal import Terminal

type Tables = Mapping[str, Mapping[str, np.ndarray]]
# Draws the pictures, each to the path that its argument gives for a name.
type Plot = Callable[[Callable[[str], Path]], Any]
# The text of the report, from the main picture if there is one.
type Page = Callable[[bytes | None], str]
MAIN_PICTURE = "fit"
REPORT = "report"


class Run:
    """One command on one case. It checks the folder first, and publishes all files or none."""

    def __init__(
        self,
        command: str,
        case: Case,
        out: Path | None,
        terminal: Terminal,
        names: Sequence[str],
        data: Sequence[Path] = (),
    ) -> None:
        self._started = time.perf_counter()
        self.case = case
        self.terminal = terminal
        self._command = command
        self._folder = ResultFolder(
            out or Path("results") / case.path.stem,
            case.comm,
            command=command,
            fingerprint=case.fingerprint,
            names=[*names, "summary.json"],
            inputs=[*case.inputs, *data],
            sources=[case.path, *data],
        )
        tell_what_moved(self._folder, terminal)
        self.notes: list[Note] = []
        self.facts: dict[str, Any] = {}
        self.potential, table = case.potential()
        if table is not None:
            self.announce_one("potential_table", table)
        self.options: dict[str, Any] = case.keys.solver.model_dump() | {
            "progress": not terminal.quiet
        }

    def announce_one(self, key: str, record: Any) -> None:
        self.terminal.say(f"Read {record.description}")
        self.facts[key] = record.description

    def announce(self, key: str, records: Mapping[str, Record]) -> None:
        for record in records.values():
            self.terminal.say(f"Read {record.description}")
        if records:
            self.facts[key] = {name: record.description for name, record in records.items()}

    def problem(self) -> Problem:
        """The tables are read first: a slip in one should not wait for the mesh."""
        self.announce("tables", tables := read_tables(self.case.tables(), self.case.comm))
        return self.case.problem(tables)

    def publish(self, result: Result, tables: Tables, plot: Plot | None) -> None:
        """Warn, write, and raise if the result is unfinished."""
        for note in [*self.notes, *result.warnings]:
            self.terminal.warn(note)
        self.write(result, tables, plot)
        require_finished(result)

    def write(
        self, result: Result, tables: Tables, plot: Plot | None, page: Page | None = None
    ) -> None:
        """Write a result. One that is unfinished goes beside earlier ones, as NAME.partial.csv."""
        if stop := program_stop():
            stop.defer()
        partial = result.partial or not getattr(result, "converged", True)
        plot = plot if self.case.keys.output.plots and not result.partial else None
        try:
            self._write(result, tables, plot, page, partial)
        except Interrupted:  # while the fields or pictures were written: keep the tables
            self._write(result, tables, None, page, partial=True)
            raise Interrupted(result) from None

    def _write(
        self, result: Result, tables: Tables, plot: Plot | None, page: Page | None, partial: bool
    ) -> None:
        mark = ".partial" if partial else ""
        comm = self.case.comm
        with (
            watching(comm, self.options["progress"]),
            self._folder.writing(partial=partial) as stage,
        ):
            for name, columns in tables.items():
                on_root(comm, lambda: write_table(stage / f"{name}{mark}.csv", columns))  # noqa: B023
            if result.snapshots and not partial:
                from ..io.results.fields import write_fields

                write_fields(stage, result.snapshots, result.sensors, FieldLabels.of(result))
            summary = self._summary(result, partial) | {"tables_written": list(tables)}
            names = complete_stage(stage, mark, comm, plot, page, summary)
        tell_what_moved(self._folder, self.terminal)
        self.terminal.say(f"Wrote {', '.join(names)} in {self._folder.path}")

    def _summary(self, result: Result, partial: bool) -> dict[str, Any]:
        work = asdict(result.model)
        notes = [*self.notes, *result.warnings]
        profiles = {name: {"time": p.time, "units": p.units} for name, p in result.profiles.items()}
        return {
            "format": SUMMARY_FORMAT,
            "command": self._command,
            "partial": partial,
            "interrupted": result.partial,
            "mesh": asdict(result.mesh),
            "alpha": result.alpha,
            "model": work.pop("kind"),
            "model_size": work.pop("size"),
            "model_error": work.pop("error"),
            "ksp": work,
            "history": result.history,
            "sensors": result.sensors,
            "sensor_names": result.sensor_names,
            "coordinates": result.coordinates,
            "units": asdict(result.units),
            **({"profiles": profiles} if profiles else {}),
            **self.facts,
            "ranks": self.case.comm.size,
            "seconds": time.perf_counter() - self._started,
            "warnings": notes,
            "warning_codes": [code_of(note) for note in notes],
            "case": self.case.keys.model_dump(exclude_none=True, by_alias=True),
            "versions": versions(),
        }


def complete_stage(
    stage: Path,
    mark: str,
    comm: MPI.Comm,
    plot: Plot | None,
    page: Page | None,
    summary: Mapping[str, Any],
) -> list[str]:
    """Add the pictures, the report and the summary, and return the names of all that is there."""
    if plot is not None:
        checkpoint(comm, "Drawing")
        plot(lambda name: stage / f"{name}{mark}.png")

    def write() -> list[str]:
        if page is not None:
            picture = (stage / f"{MAIN_PICTURE}{mark}.png").read_bytes() if plot else None
            (stage / f"{REPORT}{mark}.html").write_text(page(picture), encoding="utf-8")
        write_json(stage / f"summary{mark}.json", summary)
        return sorted(path.name for path in stage.glob("[!.]*"))

    return on_root(comm, write)


def tell_what_moved(folder: ResultFolder, terminal: Terminal) -> None:
    while folder.set_aside:
        aside, names = folder.set_aside.popitem()
        terminal.tell(f"Moved the earlier {', '.join(sorted(names))} to {aside}")


def require_finished(result: Any) -> None:
    if result.partial:
        raise Interrupted(result)
    if not getattr(result, "converged", True):
        raise NumericalError("The iteration did not converge; its last iterate is marked partial.")


def kept[T](work: Callable[[], T]) -> T:
    """The result of `work`, or what Ctrl-C left of it."""
    try:
        return work()
    except Interrupted as stop:
        if stop.partial is None:
            raise
        return stop.partial
