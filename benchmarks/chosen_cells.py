"""Each real 1D case as it is written, against the same with its cells, growth and degree deleted.

`python benchmarks/real.py cells` runs it, as does real.py without names. Alone,
`python benchmarks/chosen_cells.py FOLDER ...` takes the cases in these folders.
"""

import sys
import time
import tomllib
import warnings
from dataclasses import replace

import numpy as np
from measure import table
from real_records import EXPERIMENTS

import tfd_fenicsx as tfd

HEADER = ["Case", "Stated unknowns", "Chosen", "Largest shift", "CPU seconds", "Chosen, over that"]
MOST_SHIFT = 1 / 5  # of a standard error
MOST_TIME = 2
WIDTH = 2 * 1.96  # of a 95% band, in standard errors
QUICK = 2.0  # seconds: a quicker fit is timed twice, since the first run may compile its forms


def timed(fit, case):
    """The result of a fit, and its CPU seconds."""
    seconds = []
    while len(seconds) < 2 and min(seconds, default=0) < QUICK:
        began = time.process_time()
        result = fit(case)
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def shifts(stated, chosen):
    """How far each constant has moved, and each curve in the root mean square, in errors."""
    for name, estimate in stated.parameters.items():
        yield abs(chosen.parameters[name].value - estimate.value) / estimate.error
    if stated.alpha_error is not None:
        yield abs(chosen.alpha - stated.alpha) / stated.alpha_error
    bands = [
        (c.values, chosen.curves[n].values, c.upper - c.lower) for n, c in stated.curves.items()
    ]
    if stated.penalty is not None and not stated.curves:
        bands.append((stated.potential, chosen.potential, stated.upper - stated.lower))
    for old, new, width in bands:
        yield WIDTH * np.linalg.norm(new - old) / np.linalg.norm(width)


def compare(cases, fit):
    """The rows of the table, and the targets that are missed. `cases` are by name."""
    rows = []
    missed = []
    for name, case in cases.items():
        print(f"running {name} with and without its cells", file=sys.stderr)
        mesh = case.keys.mesh.model_copy(update=dict.fromkeys(["cells", "growth", "degree"]))
        try:
            stated, seconds = timed(fit, case)
            chosen, chosen_seconds = timed(
                fit, replace(case, keys=case.keys.model_copy(update={"mesh": mesh}))
            )
        except tfd.TfdError as error:
            missed.append(f"{name}: a result. {error}")
            continue
        shift = max(shifts(stated, chosen))
        sizes = [stated.mesh.dofs, chosen.mesh.dofs]
        rows.append(
            [name, *sizes, f"{shift:.3f}", f"{seconds:.2f}", f"{chosen_seconds / seconds:.2f}"]
        )
        if not shift <= MOST_SHIFT:
            missed.append(f"{name}: chosen cells within a fifth of an error")
        if chosen_seconds > MOST_TIME * seconds:
            missed.append(f"{name}: chosen cells in at most twice the time")
    return rows, missed


def paths(folders=("*",)):
    """The case files of 1D boxes in these folders of the experiments."""
    files = sorted(path for folder in folders for path in EXPERIMENTS.glob(f"{folder}/*.toml"))
    boxes = (tomllib.loads(path.read_text()).get("mesh", {}).get("box") for path in files)
    return [path for path, box in zip(files, boxes, strict=True) if box and len(box[0]) == 1]


if __name__ == "__main__":
    from real import compare_cells

    warnings.simplefilter("ignore", tfd.TfdWarning)
    rows, missed = compare_cells(sys.argv[1:] or ["*"])
    table(HEADER, rows)
    sys.exit("\n".join(f"Missed by {line}" for line in missed) or None)
