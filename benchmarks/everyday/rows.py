"""The rows of `make bench` on small fits, against TTim and against a bare import."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from measure import HERE, timed
from real_records import EXPERIMENTS, RECORDS, Constants, Joint

ROOT = HERE.resolve().parent
EXAMPLES = ROOT / "tfd_fenicsx" / "cli" / "examples"
JOBS, TTIM = (Path(__file__).with_name(name) for name in ("jobs.py", "ttim_fit.py"))
TFD = [sys.executable, "-m", "tfd_fenicsx"]
IMPORT = [sys.executable, "-c", "import mpi4py.MPI, dolfinx.fem.petsc"]
WITH_NUMBA = os.environ.copy()  # TTim needs it, and `hide_numba` keeps it from all other processes
# The most imports that a whole command may take, for constants and for a free curve, and then for
# single records. Most are the measured figures, with room for the machine's drift.
CONSTANTS_IMPORTS = 8
CURVE_IMPORTS = 14
RECORD_IMPORTS = {
    "office": 6,
    "plate": 10,
    "soil": 25,
    "soil-flux": 28,
    "board": 15,
    "board-curve": 30,
    "tritium-alpha": 10,
    "ti_zr": 10,
}
# Oxygen enters a slab that consumes it, and is used up halfway.
STIFF_UPTAKE = """
parameters.K = 0.01
mesh = { box = [[0], [1]], cells = 100 }
equation = { alpha = 1, source = "-8*u/(u + K)" }
boundary.xmin.dirichlet = 1
time.end = 4
sensors.points = [[0.25], [0.75]]
output = { plots = false, snapshots = 0 }
"""


def hide_numba(folder):
    """DOLFINx imports Numba if it is there, which would lengthen every *import* and flatter us."""
    hiding = folder / "no-numba"
    hiding.mkdir()
    (hiding / "numba.py").write_text("raise ImportError")
    paths = [str(hiding), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)


def quickest(command, runs=3, **options):
    """The seconds of a whole process, after one run that fills the caches."""
    return min([timed(command, **options)[0] for _ in range(1 + runs)][1:])


def figures(command, environment=None):
    return json.loads(timed(command, env=environment)[1].stdout.splitlines()[-1])


def job(name, **arguments):
    print(f"running {name} {arguments}", file=sys.stderr)
    return figures([sys.executable, JOBS, name, json.dumps(arguments, default=str)])


def invert(bench, case, *changes):
    """The command that fits a case into a folder of its own."""
    out = bench.folder / "results" / f"{case.parent.name}-{case.stem}-{len(changes)}"
    return [*TFD, "invert", case, "--out", out, *(f"--set={change}" for change in changes)]


def against_ttim(bench):
    folder = EXAMPLES / "well"
    work = "The pumping test of the example `well`"
    # Both take a fraction of a second, less than a slow spell of the machine, so they take turns.
    turns = [
        (job("pumping_test", folder=folder), figures([sys.executable, TTIM, folder], WITH_NUMBA))
        for _ in range(5)
    ]
    ours, theirs = (min(runs, key=lambda run: run["work"]) for runs in zip(*turns, strict=True))
    gap = abs(ours["value"] / theirs["value"] - 1)
    bench.add(work, "`invert` / TTim's `fit`, warm", ours["work"] / theirs["work"], "<= 1.5", gap)
    script = quickest([sys.executable, TTIM, folder, bench.folder / "ttim.png"], env=WITH_NUMBA)
    command = quickest(invert(bench, folder / "case.toml"))
    bench.add("", "whole command / TTim's whole script", command / script, "<= 0.8")


def case_of(bench, entry):
    """A real record's case file. One from the manual is put beside a link to its data."""
    case = EXPERIMENTS / entry.folder / entry.case
    if case.exists():
        return case
    link = bench.folder / entry.folder
    if not link.exists():
        link.symlink_to(EXPERIMENTS / entry.folder)
    return Path(shutil.copy(ROOT / "docs" / "validation" / f"{entry.folder}.toml", bench.folder))


def against_an_import(bench, work, command, most):
    """The machine's speed drifts, so each command has an *import* of its own just before it."""
    print(f"running {work}", file=sys.stderr)
    timed(command)  # it fills the caches
    imports, seconds = np.min([[timed(IMPORT)[0], timed(command)[0]] for _ in range(2)], axis=0)
    bench.add(work, "whole command / *import*", seconds / imports, f"<= {most}")


def whole_commands(bench):
    demo = invert(bench, EXAMPLES / "polygon" / "case.toml")
    against_an_import(bench, "The fit of `make demo`", demo, CURVE_IMPORTS)
    for entry in RECORDS:
        if (EXPERIMENTS / entry.folder).is_dir() and not (
            entry.changes or isinstance(entry, Joint)
        ):
            usual = CONSTANTS_IMPORTS if isinstance(entry, Constants) else CURVE_IMPORTS
            most = RECORD_IMPORTS.get(entry.name, usual)
            command = invert(bench, case_of(bench, entry))
            against_an_import(bench, f"`{entry.name}`", command, most)


def small_nonlinear(bench):
    case = bench.folder / "stiff_uptake.toml"
    case.write_text(STIFF_UPTAKE)
    for half, most in ((0.01, 5), (1e-4, 15)):
        out = bench.folder / "results" / "stiff_uptake"
        command = [*TFD, "solve", case, "--out", out, f"--set=parameters.K={half}"]
        against_an_import(bench, f"A stiff uptake, K = {half:g}", command, most)
    board = EXPERIMENTS / "board" / "constants.toml"
    if not board.exists():
        return
    command = invert(bench, board)
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    ratio = quickest([mpirun, "-n", "2", *command]) / quickest(command)
    bench.add("`board`, a 1D fit of a diffusivity of u", "2 ranks / 1 rank", ratio, "<= 1.3")


def long_records(bench, rows=10_000):
    """Free curves on records of so many `rows`, and the cost of ten times as many."""

    def ten_times(work, short, long):
        bench.add(work, "time / a tenth", long["work"] / short["work"], "<= 12", long["value"])
        bench.add("", "memory / a tenth", long["memory"] / short["memory"], "<= 12")

    for kind, title, most in (("room", "A room", 10), ("paper", "The paper's example", 30)):
        folders = {count: bench.folder / f"{kind}-{count}" for count in (rows, 10 * rows)}
        for count, folder in folders.items():
            job("write_switched", folder=folder, kind=kind, rows=count)
        command = invert(bench, folders[rows] / "case.toml")
        against_an_import(bench, f"{title}, switched, {rows:,} readings", command, most)
        runs = (job("switched", folder=folder) for folder in folders.values())
        ten_times(f"The same, {10 * rows:,} readings", *runs)
    days = rows // 24
    runs = (job("daily_waves", days=count) for count in (days, 10 * days))
    ten_times(f"A diffusivity from {10 * days:,} daily waves", *runs)


def many_parameters(bench):
    few, many = (job("many_parameters", count=count) for count in (10, 100))
    error = abs(many["value"] / 0.7 - 1)
    bench.add("A fit of 100 parameters", "time / 10", many["work"] / few["work"], "<= 15", error)


def many_measurements(bench):
    for work, name, few, many, most in (
        ("A profile of 1,000 points", "profile", 20, 1000, 2),
        ("A joint fit of 10 cases", "joint_fit", 1, 10, 12),
    ):
        small, large = (job(name, count=count) for count in (few, many))
        error = abs(large["value"] / 0.7 - 1)
        bench.add(work, f"time / {few}", large["work"] / small["work"], f"<= {most}", error)


def many_rows(bench):
    """The call alone, on long inputs and on a nonlinear body."""
    file = bench.folder / "long.csv"
    job("write_long_record", file=file, rows=10**6)
    for work, name, arguments, most in (
        ("A fit of a million rows", "long_record", {"file": file}, 22),
        ("`solve` with a noisy table of 100,000 rows", "noisy_table", {"rows": 10**5}, 4),
        ("A nonlinear source with a free curve, in 1D", "nonlinear_curve", {}, 10),
    ):
        seconds = job(name, **arguments)["work"]
        bench.add(work, "the call / *import*", seconds / quickest(IMPORT), f"<= {most}")
