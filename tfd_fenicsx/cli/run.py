"""One run of a command: its result folder, and its summary."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..api.inputs.records import read_tables
from ..api.results.result import Result
from ..api.results.summary import versions
from ..errors import InputError, Interrupted, Note, NumericalError, TfdError, code_of, in_case
from ..io.records.read import Record
from ..io.results.folder import ResultFolder
from ..io.results.tables import SUMMARY_FORMAT, FieldLabels, write_json, write_table
from ..problem.problem import Problem
from ..runtime.parallel import on_root
from ..runtime.signals import defer_requests
from ..runtime.watch import checkpoint, watching
from .case import Case
from .terminal import Terminal

type Tables = Mapping[str, Mapping[str, np.ndarray]]
# By the name of a picture, what draws it to a path.
type Plots = Mapping[str, Callable[[Path], Any]]
# The text of the report, from the first picture if there is one.
type Page = Callable[[bytes | None], str]


@dataclass(frozen=True)
class Output:
    """What goes into one folder. `result` has the fields, and `case` names a joint fit's case."""

    folder: ResultFolder
    summary: Mapping[str, Any]
    tables: Tables
    plots: Plots
    page: Page | None
    result: Result | None = None
    case: str = ""


class Run:
    """One command on one case. It checks the folder before the work starts.

    `names` are the files and subfolders that it may write, and `data` the records that it reads.

    Attributes:
        notes: the command line's own warnings, which come before the result's.
        facts: further keys of `summary.json`.
        potential: the case's `equation.potential`, as `solve` takes it.
        options: the keywords that every solve or fit of the case gets.
    """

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
        _tell_what_moved(self._folder, terminal)
        self.notes: list[Note] = []
        self.facts: dict[str, Any] = {}
        self.potential, table = case.potential()
        self.announce("potential_table", table)
        self.options = case.keys.solver.model_dump()
        self.options["progress"] = not terminal.quiet

    def announce(self, key: str, records: Record | Mapping[str, Record] | None) -> None:
        """Say what was read, and keep that under a `key` of the summary."""
        if isinstance(records, Record):
            self.facts[key] = records.description
            self.terminal.say(f"Read {records.description}")
        elif records:
            self.facts[key] = {name: record.description for name, record in records.items()}
            for description in self.facts[key].values():
                self.terminal.say(f"Read {description}")

    def problem(self) -> Problem:
        """The case's problem. Its tables are read before the mesh is made, to show a slip early."""
        tables = read_tables(self.case.tables(), self.case.comm)
        self.announce("tables", tables)
        return self.case.problem(tables)

    def output(
        self, result: Result, tables: Tables, plots: Plots, page: Page | None = None
    ) -> Output:
        """What goes into the folder. A result that was interrupted is not drawn."""
        drawn = self.case.keys.output.plots and not result.partial
        summary = self._summary(result) | {"tables_written": list(tables)}
        return Output(self._folder, summary, tables, plots if drawn else {}, page, result)

    def _summary(self, result: Result) -> dict[str, Any]:
        work = asdict(result.model)
        notes = [*self.notes, *result.warnings]
        profiles = {name: {"time": p.time, "units": p.units} for name, p in result.profiles.items()}
        return {
            "format": SUMMARY_FORMAT,
            "command": self._command,
            "partial": result.partial or not getattr(result, "converged", True),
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


def attempt[T](work: Callable[[], T]) -> tuple[T, BaseException | None]:
    """The result of `work`, and the error to raise once that is written, if it is unfinished.

    Ctrl-C may leave a result, and so does a fit that explains none of the data.
    """
    try:
        result = work()
    except (Interrupted, InputError) as error:
        if error.partial is None:
            raise
        return error.partial, error
    unconverged = "The iteration did not converge; its last iterate is marked partial."
    return result, None if getattr(result, "converged", True) else NumericalError(unconverged)


def publish(
    outputs: Sequence[Output],
    comm: MPI.Comm,
    terminal: Terminal,
    lines: Iterable[str] = (),
    failure: BaseException | None = None,
) -> None:
    """Print the findings and warnings of a run, write its folders, and raise any `failure`.

    All the folders then show this run, or all the one before. An unfinished result goes beside the
    earlier ones, as NAME.partial.csv. So do the tables of a finished one, if the run is stopped
    while it writes, or if it cannot write all the rest. Collective.
    """
    for line in () if isinstance(failure, InputError) else lines:
        terminal.say(line)
    for note in outputs[0].summary["warnings"]:
        if note != str(failure):
            terminal.warn(note)
    defer_requests()
    try:
        if len(outputs) > 1:  # what is in the way of one folder must keep all from being published
            for output in outputs:
                with in_case(output.case):
                    output.folder.check()
        _write_together(outputs, comm, terminal, cut_short=False)
    except Interrupted:
        _write_together(outputs, comm, terminal, cut_short=True)
        raise Interrupted(outputs) from None
    except Exception as error:
        if isinstance(error, TfdError) or comm.size == 1:  # any other may be on one rank alone
            for output in outputs:
                with suppress(TfdError):
                    _write_together([output], comm, terminal, cut_short=True)
        raise
    if failure is not None:
        raise failure


def _write_together(
    outputs: Sequence[Output], comm: MPI.Comm, terminal: Terminal, cut_short: bool
) -> None:
    """Fill a stage for each folder, and only then publish them, from the last to the first."""
    written = []
    with watching(comm, not terminal.quiet), ExitStack() as stages:
        for output in outputs:
            partial = cut_short or output.summary["partial"]
            stages.enter_context(in_case(output.case))
            stage = stages.enter_context(output.folder.writing(partial=partial))
            written.append(_fill(stage, output, comm, partial, {} if cut_short else output.plots))
    for output, names in zip(outputs, written, strict=True):
        _tell_what_moved(output.folder, terminal)
        terminal.say(f"Wrote {', '.join(names)} in {output.folder.path}")


def _fill(stage: Path, output: Output, comm: MPI.Comm, partial: bool, plots: Plots) -> list[str]:
    """Write the files of an output into its stage, and return the names of what is there."""
    mark = ".partial" if partial else ""
    pictures = [stage / f"{name}{mark}.png" for name in plots]
    result = output.result
    if result is not None and result.snapshots and not partial:
        from ..io.results.fields import write_fields

        write_fields(stage, result.snapshots, result.sensors, FieldLabels.of(result))
    for picture, plot in zip(pictures, plots.values(), strict=True):
        checkpoint(comm, "Drawing")
        plot(picture)

    def write_text() -> list[str]:
        for name, columns in output.tables.items():
            write_table(stage / f"{name}{mark}.csv", columns)
        if output.page is not None:
            report = output.page(pictures[0].read_bytes() if pictures else None)
            (stage / f"report{mark}.html").write_text(report, encoding="utf-8")
        write_json(stage / f"summary{mark}.json", {**output.summary, "partial": partial})
        return sorted(path.name for path in stage.glob("[!.]*"))

    return on_root(comm, write_text)


def _tell_what_moved(folder: ResultFolder, terminal: Terminal) -> None:
    while folder.set_aside:
        aside, names = folder.set_aside.popitem()
        terminal.tell(f"Moved the earlier {', '.join(sorted(names))} to {aside}")
