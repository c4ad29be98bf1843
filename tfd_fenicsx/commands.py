"""What each command does: a case in, a result folder out."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from . import __version__
from .case import Case
from .errors import InputError, Interrupted, NumericalError
from .grid import sample_potential
from .inverse.api import invert
from .inverse.recovery import Recovery
from .io.folder import ResultFolder
from .io.tables import sensor_columns, write_json, write_table
from .parallel import on_root
from .result import Result
from .solution import Solution, solve, synthesize
from .terminal import Terminal

SUMMARY_FORMAT = 1
_TEMPLATE = Path(__file__).with_name("template.toml")
type Tables = Mapping[str, Mapping[str, np.ndarray]]


class _Run:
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
        )
        self.notes: list[str] = []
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
        self.notes += record.notes

    def publish(self, result: Result, tables: Tables, plot: Callable[[Path], Any] | None) -> None:
        """An interrupted or unconverged result goes beside earlier ones, as NAME.partial.csv."""
        partial = result.partial or not getattr(result, "converged", True)
        mark = ".partial" if partial else ""
        notes = [*self.notes, *result.warnings]
        comm = self.case.comm
        for note in notes:
            self.terminal.warn(note)
        with self._folder.writing(partial=partial) as stage:
            for name, columns in tables.items():
                on_root(comm, lambda: write_table(stage / f"{name}{mark}.csv", columns))  # noqa: B023
            if result.snapshots and not partial:
                from .io.fields import write_fields

                write_fields(stage, result.snapshots, result.sensors)
            if plot is not None and self.case.keys.output.plots and not partial:
                plot(stage)
            summary = self._summary(result, notes, partial)
            on_root(comm, lambda: write_json(stage / f"summary{mark}.json", summary))
            names = on_root(comm, lambda: sorted(p.name for p in stage.glob("[!.]*")))
        self.terminal.say(f"Wrote {', '.join(names)} in {self._folder.path}")
        if result.partial:
            raise Interrupted(result)
        if partial:
            raise NumericalError(
                "The iteration did not converge; its last iterate is marked partial."
            )

    def _summary(self, result: Result, notes: list[str], partial: bool) -> dict[str, Any]:
        work = asdict(result.model)
        return {
            "format": SUMMARY_FORMAT,
            "command": self._command,
            "partial": partial,
            "mesh": asdict(result.mesh),
            "alpha": result.alpha,
            "model": work.pop("kind"),
            "model_size": work.pop("size"),
            "model_error": work.pop("error"),
            "ksp": work,
            "history": result.history,
            "sensors": result.sensors,
            **self.facts,
            "ranks": self.case.comm.size,
            "seconds": time.perf_counter() - self._started,
            "warnings": notes,
            "case": self.case.keys.model_dump(exclude_none=True),
            "versions": {
                "tfd_fenicsx": __version__,
                "dolfinx": dolfinx.__version__,
                "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
                "numpy": np.__version__,
                "python": sys.version.split()[0],
            },
        }


def _kept[T](work: Callable[[], T]) -> T:
    """The result of `work`, or what Ctrl-C left of it."""
    try:
        return work()
    except Interrupted as stop:
        if stop.partial is None:
            raise
        return stop.partial


def _describe(result: Result) -> str:
    mesh, model = result.mesh, result.model
    size = f" of {model.size} vectors" if model.kind == "reduced" else ""
    return f"{mesh.dimension}D, {mesh.dofs:,} unknowns, {model.kind} model{size}"


def _pictures(case: Case, snapshots: int, picture: str) -> list[str]:
    return ["fields"] * bool(snapshots) + [picture] * case.keys.output.plots


def run_solve(case: Case, out: Path | None, terminal: Terminal) -> None:
    keys = case.keys
    snapshots = 10 if keys.output.snapshots is None else keys.output.snapshots
    grid = {"end": case.required("time.end"), "steps": case.required("time.steps")}
    names = ["sensors.csv", *_pictures(case, snapshots, "sensors.png")]
    run = _Run("solve", case, out, terminal, names)
    potential = 0.0 if run.potential is None else run.potential
    options: dict[str, Any] = (
        run.options | grid | {"scheme": keys.time.scheme, "snapshots": snapshots}
    )
    solution = _kept(
        lambda: solve(case.problem(), potential, sensors=keys.sensors.points, **options)
    )
    terminal.say(f"Solved to t = {solution.times[-1]:.6g}: {_describe(solution)}")
    run.publish(
        solution,
        {"sensors": sensor_columns(solution.times, solution.readings)},
        (lambda stage: solution.plot(stage / "sensors.png")) if keys.sensors.points else None,
    )


def _synthetic(case: Case, potential: Any, **options: Any) -> Solution:
    grid = {"end": case.required("time.end"), "steps": case.required("time.steps")}
    points = case.required("sensors.points")
    case.required("equation.potential")
    return synthesize(case.problem(), potential, sensors=points, **grid, **options)


def run_synthesize(
    case: Case, out: Path | None, terminal: Terminal, noise: float, seed: int
) -> None:
    run = _Run("synthesize", case, out, terminal, ["measured.csv"])
    data = _synthetic(case, run.potential, noise=noise, seed=seed, **run.options)
    run.facts |= {"relative_noise": noise, "seed": seed}
    terminal.say(f"Made synthetic data with {100 * noise:g}% noise: {_describe(data)}")
    run.publish(data, {"measured": sensor_columns(data.times, data.readings)}, None)


def run_init(folder: Path, terminal: Terminal) -> None:
    comm, names = MPI.COMM_WORLD, ["case.toml", "measured.csv"]
    if taken := on_root(comm, lambda: [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists already. Choose a new folder.")
    target = ResultFolder(folder, comm, command="init", fingerprint="", names=names)
    case = Case.read(_TEMPLATE)
    data = _synthetic(case, case.potential()[0], noise=1e-3, progress=not terminal.quiet)
    with target.writing() as stage:
        if comm.rank == 0:
            (stage / "case.toml").write_bytes(_TEMPLATE.read_bytes())
            write_table(stage / "measured.csv", sensor_columns(data.times, data.readings))
    terminal.say(
        f"Wrote case.toml and a synthetic measured.csv. Next: tfd invert {folder / names[0]}"
    )


def run_invert(case: Case, out: Path | None, terminal: Terminal, data: Path | None) -> None:
    keys = case.keys
    points = case.required("sensors.points")
    data = data or case.file(case.required("inverse.data"))
    snapshots = keys.output.snapshots or 0
    names = ["potential.csv", *_pictures(case, snapshots, "potential.png")]
    run = _Run("invert", case, out, terminal, names, [data])
    record = case.record(data, keys.inverse, len(points))
    run.report("record", record)
    options = run.options | case.inverse_options() | keys.time.model_dump()
    result = _kept(
        lambda: invert(
            case.problem(),
            record.times,
            record.readings,
            sensors=points,
            snapshots=snapshots,
            **options,
        )
    )
    truth = _compare(run, result)
    keys_of_method = "method misfit noise converged iterations penalty weight jumps alpha_error"
    for key in [*keys_of_method.split(), "updates", "weighted_updates"]:
        if (value := getattr(result, key)) is not None:
            run.facts[key] = value
    terminal.say(f"Method {result.method}: {_describe(result)}")
    terminal.say(f"Misfit {result.misfit:.3g}, noise {result.noise:.3g}")
    if result.alpha_error is not None:
        terminal.say(f"alpha = {result.alpha:.4f} +- {result.alpha_error:.2g} (standard deviation)")
    if truth is not None:
        terminal.say(
            f"Root mean square error against the case's potential: {run.facts['error']:.3g}"
        )
    columns = {"t": result.times, "rho": result.potential}
    if result.lower is not None and result.upper is not None:
        columns |= {"lower": result.lower, "upper": result.upper}
    run.publish(
        result, {"potential": columns}, lambda at: result.plot(at / "potential.png", truth=truth)
    )


def _compare(run: _Run, result: Recovery) -> Any:
    """The case's potential, if it can be set beside the result. It must not cost us the result."""
    if run.potential is None:
        return None
    later = result.times > 0
    try:
        error = result.potential[later] - sample_potential(run.potential, result.times[later])
    except InputError as fault:
        run.notes.append(f"The result is not compared with equation.potential: {fault}")
        return None
    run.facts["error"] = float(np.sqrt(np.mean(error**2)))
    return run.potential
