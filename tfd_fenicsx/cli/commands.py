"""The commands that solve forward, and `init`: a case in, a result folder out."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..api.forward.fitted import end_of
from ..api.results.loading import load
from ..api.results.recovery import JointRecovery, Recovery
from ..api.results.result import Solution, describe
from ..api.solve import solve, synthesize
from ..errors import InputError, counted
from ..io.records.source import reading_once
from ..io.results.folder import ResultFolder
from ..io.results.tables import sensor_columns, write_table
from ..problem.units import converted
from ..runtime.parallel import on_root
from ..runtime.signals import defer_requests
from .case import Case, possible_names
from .run import Run, attempt, publish
from .terminal import Terminal

_TEMPLATE = Path(__file__).with_name("template.toml")


def _forward_options(case: Case, **more: Any) -> dict[str, Any]:
    """The case's times and sensors as keywords of `solve`, followed by `more`."""
    timing = case.keys.time.model_dump(include={"start", "unit", "steps", "tolerance"})
    timing |= {"end": more.get("end") or case.required("time.end"), "times": case.keys.output.times}
    return timing | {"sensors": case.sensors()} | more


def _sample_options(case: Case, **more: Any) -> dict[str, Any]:
    """The options of `synthesize`, whose samples are at `output.times`, or else at the steps."""
    options = _forward_options(case, **more)
    return options if options["times"] is None else options | {"steps": None}


def _potential(run: Run) -> Any:
    """The case's potential, or else the formula that `invert` would fit, at its guesses."""
    return run.case.keys.inverse.potential if run.potential is None else run.potential


def _profile_tables(solution: Solution, folder: str) -> dict[str, dict[str, np.ndarray]]:
    return {
        f"{folder}/{name}": {"x": profile.positions, name if name != "x" else "u": profile.readings}
        for name, profile in solution.profiles.items()
    }


def _fit_in(folder: Path, case: Case, out: Path, terminal: Terminal) -> Recovery | JointRecovery:
    """Load the fit in `folder`; of a joint fit, the part of this case if it has one."""
    fitted = load(folder, fields=False, comm=case.comm)
    if isinstance(fitted, Solution):
        raise InputError(f"{folder} holds no fit. Give --from a folder that tfd invert wrote.")
    cases = fitted.cases if isinstance(fitted, JointRecovery) else {}
    if out.resolve() in [(folder / name).resolve() for name in ("", *cases)]:
        raise InputError(f"The fit in {folder} would have to give way. Choose another --out.")
    names = [name for name in cases if name in possible_names(case.path)]
    if len(names) > 1:
        raise InputError(
            f"{case.path} may be the case {' or '.join(names)} of this joint fit. Give --from the "
            f"folder of one, such as {folder / names[0]}."
        )
    if cases:
        which = f"values of the case {names[0]}" if names else "shared values"
        terminal.say(f"Took the {which} in {folder}")
    return cases[names[0]] if names else fitted


def run_solve(case: Case, out: Path | None, terminal: Terminal, source: Path | None = None) -> None:
    """Solve a case; with a `source`, at the values of the fit in that folder."""
    keys = case.keys
    fitted = None
    more = {}
    if source is not None:
        out = out or Path("results") / f"{case.path.stem}-fitted"
        fitted = _fit_in(source, case, out, terminal)
        more = {"fitted": fitted, "end": end_of(fitted, keys.time.end)}
    snapshots = 10 if keys.output.snapshots is None else keys.output.snapshots
    options = _forward_options(case, scheme=keys.time.scheme, snapshots=snapshots, **more)
    names = ["sensors.csv", *(f"profiles/{name}.csv" for name in case.profiles)]
    names += ["fields"] * bool(snapshots) + ["sensors.png"] * keys.output.plots
    with reading_once():
        run = Run("solve", case, out, terminal, names)
        problem = run.problem()
    potential = _potential(run) if fitted is None else keys.inverse.potential
    options |= {} if potential is None else {"potential": potential}
    if source is not None:
        run.facts["fitted_in"] = str(source)
    solution, failure = attempt(lambda: solve(problem, **run.options, **options))
    run.facts |= {"steps": solution.steps, "time_error": solution.time_error}
    reached = solution.times.max(initial=0) if solution.partial else options["end"]
    lines = [f"Solved to t = {reached:.6g}: {describe(solution)}"]
    if solution.time_error is not None:
        steps = counted(solution.steps, "step")
        lines.append(f"{steps}, with an error of about {solution.time_error:.0e}")
    tables = {"sensors": sensor_columns(solution.times, solution.readings, solution.sensor_names)}
    tables |= _profile_tables(solution, "profiles")
    plots = {"sensors": solution.plot} if solution.sensor_names or solution.profiles else {}
    publish([run.output(solution, tables, plots)], case.comm, terminal, lines, failure)


def _measured(case: Case, data: Solution) -> dict[str, np.ndarray]:
    """The columns of synthetic data, on the case's clock, so that the same case inverts it."""
    start = case.keys.time.start
    times = data.times + start if isinstance(start, float) else data.times
    times = converted(times, case.keys.time.unit, case.keys.inverse.unit)
    return sensor_columns(times, data.readings, data.sensor_names)


def run_synthesize(
    case: Case, out: Path | None, terminal: Terminal, noise: float, seed: int
) -> None:
    """Make a synthetic record of a case, with `noise` as a share of each largest reading."""
    options = _sample_options(case, noise=noise, seed=seed)
    case.require_sensors()
    names = ["measured.csv", *(f"measured/{name}.csv" for name in case.profiles)]
    with reading_once():
        run = Run("synthesize", case, out, terminal, names)
        if _potential(run) is None:
            case.required("equation.potential")
        problem = run.problem()
    data = synthesize(problem, _potential(run), **run.options, **options)
    run.facts |= {"relative_noise": noise, "seed": seed}
    run.facts |= {"steps": data.steps, "time_error": data.time_error}
    line = f"Made synthetic data with {100 * noise:g}% noise: {describe(data)}"
    tables = {"measured": _measured(case, data)} | _profile_tables(data, "measured")
    publish([run.output(data, tables, {})], case.comm, terminal, [line])


def run_init(folder: Path, terminal: Terminal, example: Path | None = None) -> None:
    """Copy the folder `example`, or else the template with a synthetic record."""
    comm = MPI.COMM_WORLD
    copied = {"case.toml": _TEMPLATE}
    if example is not None:
        copied = {path.name: path for path in sorted(example.iterdir()) if path.is_file()}
    names = [*copied, *["measured.csv"] * (example is None)]
    taken = on_root(comm, lambda: [name for name in names if (folder / name).exists()])
    if taken:
        raise InputError(f"{folder / taken[0]} exists already. Choose a new folder.")
    target = ResultFolder(folder, comm, command="init", fingerprint="", names=names)
    tables = {}
    if example is None:
        case = Case.read(_TEMPLATE)
        options = _sample_options(case, noise=1e-3, progress=not terminal.quiet)
        data = synthesize(case.problem(), case.potential()[0], **options)
        tables["measured.csv"] = _measured(case, data)
    defer_requests()
    with target.writing() as stage:
        if comm.rank == 0:
            for name, source in copied.items():
                (stage / name).write_bytes(source.read_bytes())
            for name, columns in tables.items():
                write_table(stage / name, columns)
    cases = " ".join(str(folder / name) for name in names if name.endswith(".toml"))
    terminal.say(f"Wrote {', '.join(names)}; the data is synthetic. Next: tfd invert {cases}")
