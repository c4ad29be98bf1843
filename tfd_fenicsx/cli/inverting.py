"""`tfd invert` on one case."""

import json
import os
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api.forward.meshing import sensors_of
from ..api.inputs.measurements import Measurements
from ..api.inputs.sources import Sources, layout_notes
from ..api.invert import invert
from ..api.results.page import CaseProvenance, Provenance, page
from ..api.results.recovery import Recovery, summary_of
from ..errors import InputError, Note, coded
from ..io.records.source import reading_once
from ..io.results.folder import digest
from ..problem.parameters import sample_potential
from ..runtime.parallel import on_root
from .case import Case
from .run import Output, Run, kept, require_finished, write_outputs
from .tables import recovery_facts, recovery_tables, table_names
from .terminal import Terminal


class CaseInversion:
    """A case with its folder checked and its files read. `arguments` are those of `invert`."""

    def __init__(self, case: Case, out: Path | None, terminal: Terminal, data: Path | None) -> None:
        keys = case.keys
        case.require_sensors()
        sensors, data = _sensors_and_record(case, data)
        files = [data] if data else []
        files += [
            e["data"]["file"] for name, e in sensors.items() if name != "points" and "data" in e
        ]
        asked = keys.output.snapshots or 0
        snapshots = len(asked) if isinstance(asked, list) else asked
        names = [*table_names(keys.curves, case.profiles), "report.html"]
        names += ["fields"] * bool(snapshots) + ["fit.png"] * keys.output.plots
        names += ["levels.csv"] * (keys.inverse.potential is None)  # only a free one has levels
        with reading_once():
            run = Run("invert", case, out, terminal, names, files)
            problem = run.problem()
            sensors = sensors_of(problem, sensors)
            common = data and case.common_record(data)
            measured = Measurements(problem, sensors, common, keys.inverse.interval)
        self.run = run
        self.provenance = _provenance(case, files)
        run.facts["checksums"] = self.provenance.checksums
        if isinstance(asked, list):  # the case may serve `solve` too
            text = "invert spreads its snapshots evenly, not at the times in output.snapshots."
            run.notes.append(Note("unused-option", text))
        for name, record in measured.own.items():
            sensors[name]["data"] = record
        if measured.common:
            run.announce_one("record", measured.common)
        run.announce("records", measured.own)
        self._sources = partial(
            Sources.of,
            problem,
            keys.time.start,
            measured,
            unit=keys.time.unit,
            end=keys.time.end,
            sensors=sensors,
        )
        self.arguments: dict[str, Any] = {
            "problem": problem,
            "sensors": sensors,
            "data": measured.common,
            "snapshots": snapshots,
            **keys.solver.model_dump(),
            **case.inverse_options(),
            **keys.time.model_dump(include={"end", "steps", "scheme", "start", "unit"}),
        }

    def compare(self, result: Recovery) -> None:
        """Compare the result with the case's own potential. A fault in that is only a warning."""
        run = self.run
        later = result.times > 0
        if run.potential is None:
            return
        run.notes += [coded(note, "record") for note in getattr(run.potential, "notes", ())]
        run.notes += layout_notes(run.potential)
        try:
            run.potential = self._sources().potential(run.potential)
            error = result.potential[later] - sample_potential(run.potential, result.times[later])
        except InputError as fault:
            text = f"The result is not compared with equation.potential: {fault}"
            run.notes.append(Note("not-compared", text))
            run.potential = None
        else:
            run.facts["error"] = float(np.sqrt(np.mean(error**2)))

    def output(self, result: Recovery, command: str) -> Output:
        """What goes into the case's folder. `command` repeats the run."""
        run = self.run
        run.facts |= recovery_facts(result)
        summary = replace(result._summary(), warnings=(*run.notes, *result.warnings))
        return run.output(
            result,
            recovery_tables(result),
            plots={"fit": partial(result.plot, truth=run.potential)},
            page=partial(page, summary, provenance=Provenance(command, [self.provenance])),
        )


def attempt[T](work: Callable[[], T]) -> tuple[T, InputError | None]:
    """The result of a fit, which may be partial; and the error, if the fit explains nothing."""
    try:
        return kept(work), None
    except InputError as error:
        if error.partial is None:
            raise
        return error.partial, error


def tell(
    terminal: Terminal, lines: Iterable[str], notes: Iterable[str], failure: InputError | None
) -> None:
    """Print the findings and the warnings. A fit that failed has only warnings, and its error."""
    if failure is None:
        for line in lines:
            terminal.say(line)
    for note in notes:
        if failure is None or note != str(failure):
            terminal.warn(note)


def run_invert(case: Case, out: Path | None, terminal: Terminal, data: Path | None) -> None:
    inversion = CaseInversion(case, out, terminal, data)
    run = inversion.run
    result, failure = attempt(lambda: invert(**inversion.arguments, progress=not terminal.quiet))
    inversion.compare(result)
    lines = [*summary_of(result).lines()]
    if run.potential is not None:
        lines.append(
            f"Root mean square error against the case's potential: {run.facts['error']:.3g}"
        )
    tell(terminal, lines, (*run.notes, *result.warnings), failure)
    # A fit that failed was not interrupted, and its picture shows why it failed.
    written = replace(result, partial=False) if failure else result
    command = command_line([case], [data] if data else [])
    write_outputs([inversion.output(written, command)], case.comm, terminal)
    if failure is not None:
        raise failure
    require_finished(result)


def _sensors_and_record(case: Case, data: Path | None) -> tuple[dict[str, Any], Path | None]:
    """The sensors, and the file of their common record if they need one.

    Where every sensor has a file of its own, `--data` takes the place of them all.
    """
    sensors = case.sensors()
    named = [entry for name, entry in sensors.items() if name != "points"]
    all_own = named and sensors["points"] == [] and all("data" in entry for entry in named)
    if data is None and (case.keys.inverse.data or not all_own):
        return sensors, case.file(case.required("inverse.data"))
    if data is None and case.keys.inverse.unit:
        raise InputError(
            "inverse.unit is that of inverse.data. Give it with each sensor's own data, as in "
            f'data = {{ file = ..., unit = "{case.keys.inverse.unit}" }}.'
        )
    if data is not None and all_own:
        for entry in named:
            del entry["data"]
    return sensors, data


def command_line(cases: Sequence[Case], data: Sequence[Path]) -> str:
    """The command that repeats a run."""
    words = ["tfd", "invert", *(str(case.path) for case in cases)]
    words += [word for path in data for word in ("--data", str(path))]
    words += [word for override in cases[0].overrides for word in ("--set", override)]
    ranks = cases[0].comm.size
    return shlex.join(["mpirun", "-n", str(ranks)] * (ranks > 1) + words)


def _stated(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key of a nested table, with its value as text."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _stated(value, f"{prefix}{key}.")
        elif isinstance(value, str):
            yield f"{prefix}{key}", value
        else:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False, default=str)


def _provenance(case: Case, data: Sequence[Path]) -> CaseProvenance:
    """What it takes to repeat a case. Collective.

    It is taken before the work, since a logger may go on writing to its file.
    """

    def read() -> CaseProvenance:
        files = (file for file in dict.fromkeys([*case.inputs, *data]) if file.is_file())
        checksums = {os.path.relpath(file, case.path.parent): digest(file) for file in files}
        stated = dict(_stated(case.keys.model_dump(exclude_unset=True, by_alias=True)))
        return CaseProvenance(case.path.name, case.text, stated, checksums)

    return on_root(case.comm, read)
