"""`tfd invert`: on one case, or jointly on several, with a folder for each in the shared one."""

import json
import os
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ..api.forward.meshing import sensors_of
from ..api.inputs.measurements import Measurements
from ..api.inputs.sources import Sources, layout_notes
from ..api.invert import invert
from ..api.inverting.inversion import repeat_names
from ..api.results.recovery import EDGES, JointRecovery, Recovery
from ..api.results.summary import Provenance, versions
from ..errors import InputError, Interrupted, Note, about_case, coded, in_case
from ..io.records.source import reading_once
from ..io.results.folder import ResultFolder, digest
from ..io.results.tables import SUMMARY_FORMAT, sensor_columns
from ..problem.parameters import sample_potential
from ..problem.sensors import named_sensors
from ..runtime.parallel import on_root
from .case import Case, possible_names
from .case_keys import RecordKeys
from .run import Output, Run, Tables, attempt, publish
from .terminal import Terminal

_LONGEST_FOLDER = 60  # letters in the default name of a joint fit's folder


class CaseInversion:
    """A case with its folder checked and its files read. `arguments` are those of `invert`."""

    def __init__(self, case: Case, out: Path | None, terminal: Terminal, data: Path | None) -> None:
        keys = case.keys
        case.require_sensors()
        sensors, data = _sensors_and_record(case, data)
        records = (entry.get("data") for entry in named_sensors(sensors).values())
        files = ([data] if data else []) + [record["file"] for record in records if record]
        asked = keys.output.snapshots or 0
        snapshots = len(asked) if isinstance(asked, list) else asked
        names = [*(f"{name}.csv" for name in _table_names(case)), "report.html"]
        names += ["fields"] * bool(snapshots) + ["fit.png"] * keys.output.plots
        with reading_once():
            run = Run("invert", case, out, terminal, names, files)
            problem = run.problem()
            sensors = sensors_of(problem, sensors)
            common = data and case.common_record(data)
            measured = Measurements(problem, sensors, common, keys.inverse.interval)
        self.run = run
        self.provenance = _provenance(case, files)
        run.facts["checksums"] = self.provenance.checksums
        if isinstance(asked, list):  # no error, since the case may serve `solve` too
            text = "invert spreads its snapshots evenly, not at the times in output.snapshots."
            run.notes.append(Note("unused-option", text))
        for name, record in measured.own.items():
            sensors[name]["data"] = record
        run.announce("record", measured.common)
        run.announce("records", measured.own)
        timing = {"unit": keys.time.unit, "end": keys.time.end, "sensors": sensors}
        self._sources = partial(Sources.of, problem, keys.time.start, measured, **timing)
        not_options = {"data", *RecordKeys.model_fields}
        self.arguments: dict[str, Any] = {
            "problem": problem,
            "sensors": sensors,
            "data": measured.common,
            "snapshots": snapshots,
            **keys.solver.model_dump(),
            **keys.inverse.model_dump(exclude=not_options, exclude_none=True),
            **keys.time.model_dump(include={"end", "steps", "scheme", "start", "unit"}),
        }

    def compare(self, result: Recovery) -> None:
        """Compare the result with the case's own potential. A fault in that is only a warning."""
        run = self.run
        if run.potential is None:
            return
        later = result.times > 0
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

    def output(
        self, result: Recovery, command: str, failure: BaseException | None = None
    ) -> Output:
        """What goes into the case's folder. `command` repeats the run."""
        if isinstance(failure, InputError):  # the fit explains nothing, and its picture shows why
            result = replace(result, partial=False)
        run = self.run
        facts = {key: getattr(result, key) for key in result.summarised()}
        facts["curves"] = {name: curve.summary() for name, curve in result.curves.items()}
        facts["outliers"] = [_without_none(vars(outlier)) for outlier in result.outliers]
        run.facts |= _without_none(facts)
        summary = replace(result._summary(), warnings=(*run.notes, *result.warnings))
        page = partial(summary.page, command=command, cases=[self.provenance])
        plots = {"fit": partial(result.plot, truth=run.potential)}
        return run.output(result, _tables(result), plots, page)


def run_invert(case: Case, out: Path | None, terminal: Terminal, data: Path | None) -> None:
    """Fit one case, to the record `data` if that is given."""
    inversion = CaseInversion(case, out, terminal, data)
    result, failure = attempt(lambda: invert(**inversion.arguments, progress=not terminal.quiet))
    inversion.compare(result)
    lines = [*result._summary().lines()]
    if inversion.run.potential is not None:
        error = inversion.run.facts["error"]
        lines.append(f"Root mean square error against the case's potential: {error:.3g}")
    output = inversion.output(result, _command_line([case], [data] if data else []), failure)
    publish([output], case.comm, terminal, lines, failure)


def run_joint(
    paths: Sequence[Path],
    overrides: Sequence[str],
    out: Path | None,
    terminal: Terminal,
    repeats: Sequence[Path] = (),
) -> None:
    """Fit several cases; or with `repeats`, one case file to each of those records."""
    names = repeat_names(repeats) if repeats else _case_names(paths)
    cases = []
    for name, path in zip(names, paths, strict=False):
        with in_case("" if repeats else name):
            cases.append(Case.read(path, overrides))
    default = f"{paths[0].stem}+repeats" if repeats else "+".join(names)
    if len(default) > _LONGEST_FOLDER and not repeats:
        default = f"{names[0]}+others"
    folder = ResultFolder(
        out or Path("results") / default,
        cases[0].comm,
        command="invert",
        fingerprint="joint",  # unlike any case's, so the fit never mixes with another run's files
        names=["fit.png", "report.html", "runs.csv", "runs.png", "summary.json"],
        inputs=[*paths, *repeats],
        sources=[*paths, *repeats],
    )
    inversions = {}
    for name, case, data in zip(names, cycle(cases), repeats or repeat(None), strict=False):
        with in_case(name):
            inversions[name] = CaseInversion(case, folder.path / name, terminal, data)

    experiments = [{"name": name, **one.arguments} for name, one in inversions.items()]
    result, failure = attempt(lambda: invert(experiments, progress=not terminal.quiet))

    command = _command_line(cases, repeats)
    outputs = []
    notes = list(result.warnings)
    for name, inversion in inversions.items():
        inversion.compare(result.cases[name])
        notes += [about_case(name, note) for note in inversion.run.notes]
        outputs.append(replace(inversion.output(result.cases[name], command, failure), case=name))
    result = replace(result, warnings=tuple(notes))
    interrupted = isinstance(failure, Interrupted)
    tables = {"runs": _runs_table(result)} if result.separate else {}
    plots = {}
    if not interrupted and any(case.keys.output.plots for case in cases):
        plots = {"fit": result.plot} | ({"runs": result.plot_runs} if result.separate else {})
    provenance = [one.provenance._replace(name=name) for name, one in inversions.items()]
    page = partial(result._summary().page, command=command, cases=provenance)
    shared = Output(folder, _joint_summary(result, interrupted), tables, plots, page)
    publish([shared, *outputs], cases[0].comm, terminal, result._summary().lines(), failure)


def _case_names(paths: Sequence[Path]) -> list[str]:
    """The cases' names: their files', or their folders' as for a/case.toml and b/case.toml."""
    for names in zip(*map(possible_names, paths), strict=True):
        if len({name.casefold() for name in names}) == len(names):
            return list(names)
    raise InputError("Two of the cases have one name, and their folders too. Name each case once.")


def _sensors_and_record(case: Case, data: Path | None) -> tuple[dict[str, Any], Path | None]:
    """The sensors, and the file of their common record if they need one.

    Where every sensor has a file of its own, `--data` takes the place of them all.
    """
    sensors = case.sensors()
    named = [sensors[name] for name in named_sensors(sensors)]
    each_has_file = named and sensors["points"] == [] and all("data" in entry for entry in named)
    if data is None and (case.keys.inverse.data or not each_has_file):
        return sensors, case.file(case.required("inverse.data"))
    if data is None and case.keys.inverse.unit:
        raise InputError(
            "inverse.unit is that of inverse.data. Give it with each sensor's own data, as in "
            f'data = {{ file = ..., unit = "{case.keys.inverse.unit}" }}.'
        )
    if data is not None and each_has_file:
        for entry in named:
            del entry["data"]
    return sensors, data


def _command_line(cases: Sequence[Case], data: Sequence[Path]) -> str:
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


def _provenance(case: Case, data: Sequence[Path]) -> Provenance:
    """What it takes to repeat a case. Collective.

    It is taken before the work, since a logger may go on writing to its file.
    """

    def read() -> Provenance:
        files = (file for file in dict.fromkeys([*case.inputs, *data]) if file.is_file())
        checksums = {os.path.relpath(file, case.path.parent): digest(file) for file in files}
        stated = dict(_stated(case.keys.model_dump(exclude_unset=True, by_alias=True)))
        return Provenance(case.path.name, case.text, stated, checksums)

    return on_root(case.comm, read)


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value is not None}


def _joint_summary(result: JointRecovery, interrupted: bool) -> dict[str, Any]:
    """The shared folder's `summary.json`."""
    keys = "parameters", "correlations", "separate", "scatter", "converged", "warnings"
    return {
        "format": SUMMARY_FORMAT,
        "command": "invert",
        "partial": result.partial or not result.converged,
        "interrupted": interrupted,
        "cases": list(result.cases),
        **_without_none({key: getattr(result, key) for key in keys}),
        "warning_codes": result.warning_codes,
        "versions": versions(),
    }


def _columns(rows: Sequence[Any]) -> dict[str, np.ndarray]:
    """The columns of a table whose rows are dicts."""
    return {heading: np.array([row[heading] for row in rows]) for heading in rows[0]}


def _runs_table(result: JointRecovery) -> dict[str, np.ndarray]:
    """A row for each unknown of each case alone."""
    rows = [
        {"run": case, "parameter": name, **vars(estimate)}
        for name, by_case in result.separate.items()
        for case, estimate in by_case.items()
    ]
    return _columns(rows)


def _table_names(case: Case) -> list[str]:
    """The names of the `_tables` that a fit of this case may have."""
    names = ["potential", "readings", "model", "smooth", "resolved", "unfitted"]
    names += ["levels"] * (case.keys.inverse.potential is None)  # only a free one has levels
    names += [f"curves/{name}{part}" for name in case.keys.curves for part in ("", ".levels")]
    return names + [f"profiles/{name}{part}" for name in case.profiles for part in ("", ".smooth")]


def _compared(data: np.ndarray, model: np.ndarray, aside: np.ndarray) -> dict[str, np.ndarray]:
    return {"data": data, "model": model, "residual": data - model, "outlier": aside.astype(int)}


def _tables(result: Recovery) -> Tables:
    """The columns of each CSV file of a fit, by the file's name without its ending."""
    tables = {}
    curves = [("potential", "levels", "rho", result.potential_curve)]
    for name, curve in result.curves.items():
        curves.append((f"curves/{name}", f"curves/{name}.levels", "value", curve))
    for file, levels_file, heading, curve in curves:
        edges = _without_none({edge: getattr(curve, edge) for edge in EDGES})
        tables[file] = {"t": result.times, heading: curve.values} | edges
        if curve.levels:
            tables[levels_file] = _columns(curve.levels)
    sensors, rows = np.nonzero(~np.isnan(result.data.T))  # each reading, sensor by sensor
    readings = (array[rows, sensors] for array in (result.data, result.readings, result.set_aside))
    labels = {"t": result.times[rows], "sensor": np.array(result.sensor_names)[sensors]}
    tables["readings"] = labels | _compared(*readings)
    tables["model"] = sensor_columns(result.times, result.readings, result.sensor_names)
    if result.smooth:
        tables["smooth"] = sensor_columns(*result.smooth, result.sensor_names)
    if result.resolved:
        headings = ["rho", *(f"{name}(t)" for name in result.curves)]
        tables["resolved"] = sensor_columns(*result.resolved, headings)
    if result.unfitted:
        places, values = map(np.concatenate, zip(*result.unfitted.values(), strict=True))
        names = np.repeat(list(result.unfitted), [x.size for x, _ in result.unfitted.values()])
        tables["unfitted"] = {"place": places, "sensor": names, "data": values}
    for name, profile in result.profiles.items():
        assert profile.data is not None and profile.set_aside is not None
        compared = _compared(profile.data, profile.readings, profile.set_aside)
        tables[f"profiles/{name}"] = {"x": profile.positions} | compared
        if profile.smooth:
            line = profile.smooth
            tables[f"profiles/{name}.smooth"] = {"x": line.places, "model": line.values}
    return tables
