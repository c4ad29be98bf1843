"""The fit's accuracy and honesty on synthetic data.

    python benchmarks/accuracy.py [--only TABLE ...] [--draws 10] [--processes 2]

It prints the tables of docs/accuracy.md, and exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from measure import table

TABLES = {
    "random": "potentials drawn at random, clean and with outliers",
    "correlated": "correlated noise, and constant potentials",
    "parameters": "the coverage of fitted constants",
    "wrong": "constants from a model that is a little wrong",
    "tracers": "the verdict on alpha",
    "smoothed": "a sensor that smooths and rounds its noise",
    "curves": "a flux, a source and a Robin coefficient",
    "paper": "the paper's potentials",
    "others": "five further shapes",
    "nonlinear": "the paper's nonlinear example",
    "long": "long records with hundreds of switches, or daily waves",
    "cost": "many sensors, and a long record",
}


def quiet():
    import tfd_fenicsx as tfd

    warnings.simplefilter("ignore", tfd.TfdWarning)


def mapped(pool, function, cases):
    return list(pool.map(function, *zip(*cases, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--others", action="store_true", help="the same as --only others")
    parser.add_argument("--draws", type=int, default=10, help="for each row of a fixed potential")
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 8))
    arguments = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    from studies import curves, fixed, long, nonlinear, random, wrong

    studies = {
        "random": random.potentials,
        "correlated": random.correlated,
        "parameters": random.parameters,
        "wrong": wrong.constants,
        "tracers": wrong.tracers,
        "smoothed": wrong.smoothed,
        "curves": curves.study,
        "paper": lambda each: fixed.paper(each, arguments.draws),
        "others": lambda each: fixed.others(each, arguments.draws),
        "nonlinear": lambda each: nonlinear.study(each, min(arguments.draws, 3)),
        "long": long.study,
        "cost": fixed.cost,
    }
    rows = []
    for name in ["others"] if arguments.others else arguments.only:
        print(f"\n## {TABLES[name][0].upper()}{TABLES[name][1:]}\n")
        # MPI does not survive a fork. New workers keep one table's peak memory out of the next.
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(arguments.processes, spawn, quiet) as pool:
            figures = studies[name](partial(mapped, pool))
        for figure, value, low, high in figures:
            goal = " and ".join(
                f"{sign} {end}" for sign, end in ((">=", low), ("<=", high)) if end is not None
            )
            met = (low is None or value >= low) and (high is None or value <= high)
            rows.append([figure, f"{value:.3g}", goal, "yes" if met else "NO"])
    print()
    table(["Figure", "Measured", "Target", "Met"], rows)
    return any(row[-1] == "NO" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
