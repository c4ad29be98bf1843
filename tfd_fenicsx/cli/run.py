"""One run of a command: its result folder, and its summary."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from .. import __version__
from ..api.results.result import Result
from ..errors import Interrupted, Note, NumericalError, TfdError
from ..io.results.folder import ResultFolder
from ..io.results.labels import FieldLabels
from ..io.results.tables import SUMMARY_FORMAT, write_json, write_table
from ..runtime.parallel import on_root
from ..runtime.signals import program_stop
from ..runtime.watch import checkpoint, watching
from .case import Case
from .terminal import Terminal

type Tables = Mapping[str, Mapping[str, np.ndarray]]
# Draws the pictures, each to the path that its argument gives for a name.
type Plot = Callable[[Callable[[str], Path]], Any]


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
        self.case, self.terminal, self._command = case, terminal, command
        self._folder = ResultFolder(
            out or Path("results") / case.path.stem,
            case.comm,
            command=command,
            fingerprint=case.fingerprint,
            names=[*names, "summary.json"],
            inputs=[*case.inputs, *data],
            sources=[case.path, *data],
        )
        self._tell_what_moved()
        self.notes: list[Note] = []
        self.facts: dict[str, Any] = {}
        self.potential, table = case.potential()
        if table is not None:
            self.report("potential_table", table)
        self.options: dict[str, Any] = case.keys.solver.model_dump() | {
            "progress": not terminal.quiet
        }

    def report(self, key: str, record: Any) -> None:
        self.terminal.say(f"Read {record.description}")
        self.facts[key] = record.description

    def publish(
        self, result: Result, tables: Tables, plot: Plot | None, failure: TfdError | None = None
    ) -> None:
        """Write a result. One that is unfinished goes beside earlier ones, as NAME.partial.csv.

        A `failure` of the fit is raised once its result is written.
        """
        if stop := program_stop():
            stop.defer()
        partial = result.partial or not getattr(result, "converged", True)
        notes = [*self.notes, *result.warnings]
        for note in notes:
            if failure is None or note != str(failure):
                self.terminal.warn(note)
        if failure is not None:
            result = replace(result, partial=False)  # it was not interrupted
        try:
            self._write(result, tables, None if result.partial else plot, notes, partial)
        except Interrupted:  # while the fields or pictures were written: keep the tables
            self._write(result, tables, None, notes, partial=True)
            raise Interrupted(result) from None
        if failure is not None:
            raise failure
        if result.partial:
            raise Interrupted(result)
        if partial:
            raise NumericalError(
                "The iteration did not converge; its last iterate is marked partial."
            )

    def _write(
        self,
        result: Result,
        tables: Tables,
        plot: Plot | None,
        notes: Sequence[str],
        partial: bool,
    ) -> None:
        mark, comm = ".partial" if partial else "", self.case.comm
        with (
            watching(comm, self.options["progress"]),
            self._folder.writing(partial=partial) as stage,
        ):
            for name, columns in tables.items():
                on_root(comm, lambda: write_table(stage / f"{name}{mark}.csv", columns))  # noqa: B023
            if result.snapshots and not partial:
                from ..io.results.fields import write_fields

                write_fields(stage, result.snapshots, result.sensors, FieldLabels.of(result))
            if plot is not None and self.case.keys.output.plots:
                checkpoint(comm, "Drawing")
                plot(lambda name: stage / f"{name}{mark}.png")
            summary = self._summary(result, notes, partial)
            on_root(comm, lambda: write_json(stage / f"summary{mark}.json", summary))
            names = on_root(comm, lambda: sorted(p.name for p in stage.glob("[!.]*")))
        self._tell_what_moved()
        self.terminal.say(f"Wrote {', '.join(names)} in {self._folder.path}")

    def _tell_what_moved(self) -> None:
        while self._folder.set_aside:
            folder, names = self._folder.set_aside.popitem()
            self.terminal.tell(f"Moved the earlier {', '.join(sorted(names))} to {folder}")

    def _summary(self, result: Result, notes: Sequence[str], partial: bool) -> dict[str, Any]:
        work = asdict(result.model)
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
            **self.facts,
            "ranks": self.case.comm.size,
            "seconds": time.perf_counter() - self._started,
            "warnings": notes,
            "warning_codes": [getattr(note, "code", "") for note in notes],
            "case": self.case.keys.model_dump(exclude_none=True),
            "versions": {
                "tfd_fenicsx": __version__,
                "dolfinx": dolfinx.__version__,
                "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
                "numpy": np.__version__,
                "python": sys.version.split()[0],
            },
        }


def kept[T](work: Callable[[], T]) -> T:
    """The result of `work`, or what Ctrl-C left of it."""
    try:
        return work()
    except Interrupted as stop:
        if stop.partial is None:
            raise
        return stop.partial
