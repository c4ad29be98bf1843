"""The hyper-reduced model's speed on *layered* with an uptake, as ratios between whole processes.

    python benchmarks/nonlinear.py [--cells 512]

It prints one table, and exits with 1 if a target is missed. See docs/performance.md.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import job, table

ERROR = 1e-5
SMALL = 32  # cells of the mesh on which the full model's steps are counted
TIMED = 8, 40  # uniform steps of two runs of the full model, whose difference gives one step's time


def fit_rows(cells):
    case = {"dimension": 2, "nonlinear": True, "sample": "layered"}
    with tempfile.TemporaryDirectory() as folder:
        case["file"] = Path(folder) / "data.npy"
        job("make_data", end=0.5, steps=1024, noise=2e-3, **case)
        job("invert", cells=4, max_iterations=1, **case)  # compiles the forms
        ours = job("invert", cells=cells, **case)
    job("steady", dimension=2, cells=4)
    steady = job("steady", dimension=2, cells=cells, patience=20)
    work = f"Fit, {ours['dofs']:,} unknowns, {ours['vectors']} vectors"
    ratio = ours["seconds"] / steady["seconds"]
    return [
        (work, "time / *steady*", ratio, "<= 10", ratio <= 10, ours["error"]),
        ("", "memory / *steady*", ours["memory"] / steady["memory"], "", None, None),
    ]


def fewest_solves(error_of):
    """Those that the full model needs for ERROR: on adaptive steps, or on even ones if fewer."""
    chosen = job("uptake", cells=SMALL, model="full", tolerance=ERROR)
    steps = 128
    while steps < chosen["solves"]:
        even = job("uptake", cells=SMALL, model="full", steps=steps, scheme="bdf2")
        error = error_of(even)
        if error <= 4 * ERROR:
            return min(steps * np.sqrt(error / ERROR), chosen["solves"])  # it is of second order
        steps *= 2
    return chosen["solves"]


def forward_rows(cells):
    """The full model would take many minutes, so its count of solves is scaled by their time.

    That favours it: the time is that of a uniform step, which never makes a new factorisation.
    """
    exact = np.array(job("uptake", cells=SMALL, model="full", tolerance=ERROR / 100)["readings"])

    def error_of(run):
        return abs(run["readings"] - exact).max() / abs(exact).max()

    error = error_of(job("uptake", cells=SMALL, model="reduced", tolerance=ERROR))
    solves = fewest_solves(error_of)
    ours = job("uptake", cells=cells, model="auto", tolerance=ERROR)
    short, long = (job("uptake", cells=cells, model="full", steps=n)["seconds"] for n in TIMED)
    ratio = (short + (solves - TIMED[0]) * (long - short) / np.ptp(TIMED)) / ours["seconds"]
    work = f"Forward, {ours['kind']} model of {ours['size']} vectors"
    figure = f"full model's {solves:,.0f} solves (extrapolated) / time"
    return [(work, figure, ratio, ">= 10", ratio >= 10 and error <= ERROR, error)]


def shown(work, figure, ratio, target, met, error):
    verdict = target and ("yes" if met else "NO")
    return [work, figure, f"{ratio:.1f}", target, verdict, "" if error is None else f"{error:.1e}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=512, help="along each side of the square")
    parser.add_argument("--only", choices=["fit", "forward"])
    arguments = parser.parse_args()
    studies = {"fit": fit_rows, "forward": forward_rows}
    names = [arguments.only] if arguments.only else studies
    rows = [row for name in names for row in studies[name](arguments.cells)]
    table(["Work", "Figure", "Ratio", "Target", "Met", "Error"], [shown(*row) for row in rows])
    return any(target and not met for _, _, _, target, met, _ in rows)


if __name__ == "__main__":
    sys.exit(main())
