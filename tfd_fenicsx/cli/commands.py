"""What each command does: a case in, a result folder out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..api.invert import invert
from ..api.measurements import Measurements
from ..api.results.result import describe
from ..api.results.solution import Solution
from ..api.solve import solve, synthesize
from ..api.sources import Sources, layout_notes, read_tables
from ..errors import InputError, Note, coded, counted
from ..io.records.once import reading_once
from ..io.records.read import Record
from ..io.results.folder import ResultFolder
from ..io.results.tables import sensor_columns, write_table
from ..problem.problem import Problem
from ..runtime.parallel import on_root
from . import shipped
from .case import Case
from .report import report_recovery
from .run import Run, kept
from .terminal import Terminal

_TEMPLATE = Path(__file__).with_name("template.toml")


def _pictures(case: Case, snapshots: int | list[float], picture: str) -> list[str]:
    return ["fields"] * bool(snapshots) + [picture] * case.keys.output.plots


def _problem(run: Run) -> Problem:
    """The tables are read first: a slip in one should not wait for the mesh."""
    tables = read_tables(run.case.tables(), run.case.comm)
    if tables:
        run.facts["tables"] = _announced(run, tables)
    return run.case.problem(tables)


def _announced(run: Run, records: Mapping[str, Record]) -> dict[str, str]:
    for record in records.values():
        run.terminal.say(f"Read {record.description}")
    return {name: record.description for name, record in records.items()}


def _forward_options(case: Case, **more: Any) -> dict[str, Any]:
    timing = case.keys.time.model_dump(include={"start", "steps", "tolerance"})
    timing |= {"end": case.required("time.end"), "times": case.keys.output.times}
    return timing | {"sensors": case.sensors()} | more


def _sample_options(case: Case, **more: Any) -> dict[str, Any]:
    """The options of `synthesize`, whose samples are at `output.times`, or else at the steps."""
    options = _forward_options(case, **more)
    return options if options["times"] is None else options | {"steps": None}


def _step_facts(solution: Solution) -> dict[str, Any]:
    return {"steps": solution.steps, "time_error": solution.time_error}


def _potential(run: Run) -> Any:
    """The case's own, or else the formula that `invert` would fit, at its guesses."""
    return run.case.keys.inverse.potential if run.potential is None else run.potential


def _require_sensors(case: Case) -> None:
    if not case.keys.sensors.model_extra:
        case.required("sensors.points")


def run_solve(case: Case, out: Path | None, terminal: Terminal) -> None:
    keys = case.keys
    snapshots = 10 if keys.output.snapshots is None else keys.output.snapshots
    options = _forward_options(case, scheme=keys.time.scheme, snapshots=snapshots)
    names = ["sensors.csv", *_pictures(case, snapshots, "sensors.png")]
    with reading_once():
        run = Run("solve", case, out, terminal, names)
        problem = _problem(run)
    potential = 0.0 if _potential(run) is None else _potential(run)
    solution = kept(lambda: solve(problem, potential, **run.options, **options))
    run.facts |= _step_facts(solution)
    reached = solution.times.max(initial=0) if solution.partial else options["end"]
    terminal.say(f"Solved to t = {reached:.6g}: {describe(solution)}")
    if solution.time_error is not None:
        steps = counted(solution.steps, "step")
        terminal.say(f"{steps}, with an error of about {solution.time_error:.0e}")
    run.publish(
        solution,
        {"sensors": sensor_columns(solution.times, solution.readings, solution.sensor_names)},
        (lambda at: solution.plot(at("sensors"))) if solution.sensor_names else None,
    )


def _measured(case: Case, data: Solution) -> dict[str, np.ndarray]:
    """The columns of synthetic data, on the case's clock, so that the same case inverts it."""
    start = case.keys.time.start
    times = data.times + start if isinstance(start, float) else data.times
    return sensor_columns(times, data.readings, data.sensor_names)


def run_synthesize(
    case: Case, out: Path | None, terminal: Terminal, noise: float, seed: int
) -> None:
    options = _sample_options(case, noise=noise, seed=seed)
    _require_sensors(case)
    with reading_once():
        run = Run("synthesize", case, out, terminal, ["measured.csv"])
        if _potential(run) is None:
            case.required("equation.potential")
        problem = _problem(run)
    data = synthesize(problem, _potential(run), **run.options, **options)
    run.facts |= {"relative_noise": noise, "seed": seed} | _step_facts(data)
    terminal.say(f"Made synthetic data with {100 * noise:g}% noise: {describe(data)}")
    run.publish(data, {"measured": _measured(case, data)}, None)


def run_init(folder: Path, terminal: Terminal, example: str | None = None) -> None:
    comm, copied = MPI.COMM_WORLD, {"case.toml": _TEMPLATE}
    if example is not None:
        copied = {path.name: path for path in shipped.files(example)}
    names = [*copied, *["measured.csv"] * (example is None)]
    if taken := on_root(comm, lambda: [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists already. Choose a new folder.")
    target = ResultFolder(folder, comm, command="init", fingerprint="", names=names)
    columns = None if example is not None else _template_record(terminal)
    with target.writing() as stage:
        if comm.rank == 0:
            for name, source in copied.items():
                (stage / name).write_bytes(source.read_bytes())
            if columns is not None:
                write_table(stage / "measured.csv", columns)
    terminal.say(
        f"Wrote {', '.join(names)}; the data is synthetic. Next: tfd invert {folder / 'case.toml'}"
    )


def _template_record(terminal: Terminal) -> dict[str, np.ndarray]:
    case = Case.read(_TEMPLATE)
    options = _sample_options(case, noise=1e-3, progress=not terminal.quiet)
    return _measured(case, synthesize(case.problem(), case.potential()[0], **options))


def run_invert(case: Case, out: Path | None, terminal: Terminal, data: Path | None) -> None:
    keys = case.keys
    _require_sensors(case)
    sensors, data = _sensors_and_record(case, data)
    own = [e["data"]["file"] for name, e in sensors.items() if name != "points" and "data" in e]
    asked = keys.output.snapshots or 0
    snapshots = len(asked) if isinstance(asked, list) else asked
    names = ["potential.csv", "readings.csv", "model.csv"]
    names += [f"curves/{name}.csv" for name in keys.curves]
    names += _pictures(case, snapshots, "potential.png")
    with reading_once():
        run = Run("invert", case, out, terminal, names, [*([data] if data else []), *own])
        problem = _problem(run)
        common = data and case.common_record(data)
        measured = Measurements.read(problem, sensors, common, keys.inverse.interval)
    if isinstance(asked, list):  # the case may serve `solve` too
        text = "invert spreads its snapshots evenly, not at the times in output.snapshots."
        run.notes.append(Note("unused-option", text))
    for name, record in measured.own.items():
        sensors[name]["data"] = record
    if measured.common:
        run.report("record", measured.common)
    if measured.own:
        run.facts["records"] = _announced(run, measured.own)
    options: dict[str, Any] = run.options | case.inverse_options() | {"snapshots": snapshots}
    options |= keys.time.model_dump(include={"end", "steps", "scheme", "start"})
    try:
        result = kept(lambda: invert(problem, sensors=sensors, data=measured.common, **options))
        failure = None
    except InputError as error:
        if error.partial is None:
            raise
        result, failure = error.partial, error
    if run.potential is not None:
        _set_truth(run, Sources.of(problem, keys.time.start, measured.records, sensors=sensors))
    report_recovery(run, result, failure)


def _sensors_and_record(case: Case, data: Path | None) -> tuple[dict[str, Any], Path | None]:
    """Where every sensor has a file of its own, `--data` takes the place of them all."""
    sensors = case.sensors()
    named = [entry for name, entry in sensors.items() if name != "points"]
    all_own = sensors["points"] == [] and all("data" in entry for entry in named)
    if data is None and (case.keys.inverse.data or not all_own):
        return sensors, case.file(case.required("inverse.data"))
    if data is not None and all_own:
        for entry in named:
            del entry["data"]
    return sensors, data


def _set_truth(run: Run, sources: Sources) -> None:
    """Put the case's potential on the run's clock. A fault in it must not cost us the result."""
    run.notes += [coded(note, "record") for note in getattr(run.potential, "notes", ())]
    run.notes += layout_notes(run.potential)
    try:
        run.potential = sources.potential(run.potential)
    except InputError as fault:
        run.notes.append(
            Note("not-compared", f"The result is not compared with equation.potential: {fault}")
        )
        run.potential = None
