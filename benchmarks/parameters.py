"""What three fitted parameters add to a fit, where they only scale terms.

    python benchmarks/parameters.py [--cells 512]

Whole processes, on the plain sample of jobs.py with two sensors: 512 cells give 263k unknowns. The
diffusivity, the source's strength and a gain are guessed wrongly by factors of 2 to 3. It exits
with 1 if they cost more than the fit without them does.
"""

import argparse
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import jobs
import numpy as np
from measure import table, timed

import tfd_fenicsx as tfd

POINTS = [[0, 0], [0.5, 0.3]]
GUESSES = {"D": 3.0, "Q": 0.4, "g": 2.0}  # each is truly 1


def fit(file, cells, unknown):
    data = np.load(file)
    problem = jobs.problem(2, cells)
    sensors = {"a": {"point": POINTS[0]}, "b": {"point": POINTS[1], "gain": "g" if unknown else 1}}
    if unknown:
        guesses = {name: {"guess": value} for name, value in GUESSES.items()}
        source = f"Q*({jobs.SOURCES[2]})"
        problem = replace(problem, diffusivity="D", source=source, parameters=guesses)
    result = tfd.invert(problem, data[:, 0], data[:, 1:], sensors=sensors)
    found = [f"{name} = {p.value:.3f} +- {p.error:.3f}" for name, p in result.parameters.items()]
    return [f"{result.mesh.dofs:,}", ", ".join(found) or "None", result.model.solves]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=512)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        print(json.dumps(fit(*json.loads(arguments.job))))
        return 0
    options = {"end": 0.5, "steps": 256, "sensors": POINTS, "noise": 2e-3}
    data = tfd.synthesize(jobs.problem(2, 16, degree=2), jobs.POTENTIAL, **options)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "data.npy")
        np.save(file, np.column_stack([data.times, data.readings]))
        for unknown in (False, True):
            fit(file, 8, unknown)  # compiles the forms
            job = json.dumps([file, arguments.cells, unknown])
            seconds, run = timed([sys.executable, __file__, "--job", job])
            rows.append([*json.loads(run.stdout.splitlines()[-1]), seconds])
    ratio = rows[1][-1] / rows[0][-1]
    header = ["Unknowns", "Parameters", "Linear solves", "Seconds"]
    table(header, [[*row[:-1], f"{row[-1]:.1f}"] for row in rows])
    print(f"\nRatio {ratio:.2f}; target <= 2: {'met' if ratio <= 2 else 'NOT met'}")
    return ratio > 2


if __name__ == "__main__":
    sys.exit(main())
