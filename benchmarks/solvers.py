"""Compare preconditioners by dimension, size and ranks: the basis of the package's defaults.

python benchmarks/solvers.py
"""

from measure import job, table

CHOICES = {
    "PETSc Cholesky": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
    "GAMG": {"pc_type": "gamg"},
}
CASES = [(2, 128, 1), (2, 512, 1), (2, 128, 2), (2, 512, 2), (3, 16, 1), (3, 32, 1), (3, 32, 2)]


def row(dimension, cells, ranks, model):
    case = {"dimension": dimension, "cells": cells, "end": 0.5, "steps": 100, "nonlinear": False}
    seconds = {
        name: job("solve", ranks, patience=8, model=model, petsc=petsc, **case)["inner"]
        for name, petsc in (CHOICES | {"default": None}).items()
        if name != "PETSc Cholesky" or ranks == 1
    }
    best = min(seconds.values())
    ratios = [
        f"{seconds[name] / best:.1f}" if name in seconds else "" for name in [*CHOICES, "default"]
    ]
    return [f"{dimension}D, {(cells + 1) ** dimension:,}", ranks, model, *ratios]


if __name__ == "__main__":
    for dimension in (2, 3):  # compile the forms
        job("solve", dimension=dimension, cells=4, end=1, steps=2, nonlinear=False)
    rows = [row(*case, model) for case in CASES for model in ("reduced", "full")]
    table(["Unknowns", "Ranks", "Model", *CHOICES, "default"], rows)
