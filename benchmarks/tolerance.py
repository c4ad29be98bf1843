"""The true error of adaptive steps, over orders, tolerances and both models.

    python benchmarks/tolerance.py [--every]

The runs take turns at a row for every step, and at listed times from 1e-8 of the end on.
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

from measure import table

from tfd_fenicsx import TfdWarning

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from timed_cases import CASES, measured, nonlinear

ORDERS = (0.1, 0.5, 0.9, 1)
MORE_ORDERS = (0.3, 0.7)
TOLERANCES = (1e-3, 1e-5, 1e-8)


def runs(case, every):
    """Each run's alpha, its model, and whether its times are listed."""
    models = ["full"] if case is nonlinear else ["reduced", "full"]
    if every:
        return itertools.product(ORDERS + MORE_ORDERS, models, (False, True))
    return [
        (alpha, model, (i + j) % 2 == 0)
        for i, alpha in enumerate(ORDERS)
        for j, model in enumerate(models)
    ]


def row(case, every):
    """For each tolerance, the worst error over it, and the most steps."""
    cells = [case.__name__.replace("_", " ")]
    for tolerance in TOLERANCES:
        found = [measured(case, alpha, tolerance, *run) for alpha, *run in runs(case, every)]
        worst = max(error for _, error in found) / tolerance
        cells.append(f"{worst:.2f} ({max(solution.steps for solution, _ in found)})")
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--every", action="store_true", help="six orders, each in all four ways")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TfdWarning)  # of the mesh, which is coarse at early times
    header = ["Case", *(f"{tolerance:.0e}" for tolerance in TOLERANCES)]
    table(header, [row(case, arguments.every) for case in CASES])
