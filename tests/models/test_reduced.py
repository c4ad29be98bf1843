"""Reduced against full, and many ranks against one."""

from mpi4py import MPI

import example
import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.runtime.parallel import on_root

from support import ROOT, python

WALLS = {"xmin": tfd.Dirichlet("2 + t*y"), "xmax": tfd.Flux("t"), "all": tfd.Robin(2, "1 + x*t")}
CASES = {
    "1D": {"dimension": 1},
    "2D": {},
    "3D": {"dimension": 3, "cells": 6},
    "3D, multigrid": {"dimension": 3, "cells": 22, "steps": 8},
    "1200 steps": {"steps": 1200, "alpha": 0.9, "cells": 8},
    "alpha 1": {"alpha": 1},
    "constant start": {"initial": 2},
    "zero source": {"source": 0},
    "nothing at all": {"source": 0, "initial": 0, "boundary": {"xmax": tfd.Dirichlet(0)}},
    "tiny": {"size": 1e-6},
    "tiny and leaking": {"size": 1e-6, "boundary": {"xmin": tfd.Robin(1e-6, 1)}},
    "huge": {"size": 1e3},
    "two cells": {"dimension": 1, "cells": 2},
    "walls": {"boundary": WALLS, "source": "t*x + sin(t)", "scheme": "bdf2"},
}


def readings(comm, model, dimension=2, cells=16, size=1, steps=32, scheme="euler", **given):
    mesh = tfd.box_mesh([[0] * dimension, [size] * dimension], cells, comm=comm)
    across = "xyz"[dimension - 1]
    data = {"alpha": 0.5, "source": f"1 + (x/{size})^2", "initial": f"2 + cos(3*{across}/{size})"}
    sensors = size * np.array([[0.4] * dimension, [0.5] * dimension, [0.9] + [1] * (dimension - 1)])
    options = {"end": 0.5, "steps": steps, "scheme": scheme, "sensors": sensors, "model": model}
    return tfd.solve(tfd.Problem(mesh, **(data | given)), "exp(cos(5*t))", **options).readings


@pytest.mark.parallel_case(case="3D, multigrid")
@pytest.mark.parallel_case(case="nothing at all")
@pytest.mark.parallel_case(case="tiny and leaking")
@pytest.mark.parallel_case(case="two cells")
@pytest.mark.parallel_case(case="walls")
@pytest.mark.parametrize("case", CASES)
def test_models_and_ranks_agree(case):
    alone = readings(MPI.COMM_SELF, "full", **CASES[case])
    for model in ("full", "reduced"):
        assert abs(readings(MPI.COMM_WORLD, model, **CASES[case]) - alone).max() < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_tiny_domain_is_well_mixed(model):
    """Diffusion is then instant, and the mean obeys the scalar equation."""
    mean = 2 + np.sin(3) / 3
    for t in np.linspace(0, 0.5, 33)[1:]:
        mean = (64 * mean + 4 / 3) / (64 + np.exp(np.cos(5 * t)))
    assert readings(MPI.COMM_WORLD, model, size=1e-6, alpha=1)[-1] == pytest.approx(
        [mean] * 3, abs=1e-8
    )


@pytest.mark.both_cores
def test_three_ranks_on_two_cells():
    test = f"{__file__}::test_models_and_ranks_agree[two cells]"
    inverse = f"{__file__}::test_inverse_methods_on_two_cells"
    run = python("-m", "pytest", "-q", "-p", "no:cacheprovider", test, inverse, ranks=3, cwd=ROOT)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.allows("pattern", "coarse-mesh")  # the readings have none of the stated noise
@pytest.mark.parallel
def test_inverse_methods_on_two_cells():
    times = np.linspace(0, 1, 33)
    for source, method in [("x", "marching"), ("x", "fit"), ("u/9", "marching")]:
        results = []
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
            mesh = tfd.box_mesh([[0], [1]], 2, comm=comm)
            boundary = {"xmin": tfd.Dirichlet(1), "xmax": tfd.Robin(0.1, lambda x: x[0])}
            problem = tfd.Problem(mesh, alpha=1, initial=1, source=source, boundary=boundary)
            options = {"sensors": [[0.7]], "method": method, "noise": 0.01}
            results.append(tfd.invert(problem, times, np.exp(-times), **options).potential)
        assert results[0].min() > 0.5
        assert results[1] == pytest.approx(results[0], abs=1e-6)


@pytest.mark.parallel
def test_one_model_serves_many_solves_and_checks_each():
    mesh = tfd.box_mesh([[0, 0], [1, 1]], 24)
    problem = tfd.Problem(mesh, alpha=0.9, initial="abs(x - 0.4) + y^3")
    model = tfd.reduce(problem, end=1, steps=16, sensors=[[0, 0]])
    for potential in (0, "5*t"):
        shared = tfd.solve(problem, potential, end=1, steps=16, model=model)
        full = tfd.solve(problem, potential, end=1, steps=16, sensors=[[0, 0]], model="full")
        assert abs(shared.readings - full.readings).max() < 1e-8
        assert shared.model == model.facts() and shared.model.error < 1e-8
    for other, options, cause in [
        (problem, {"end": 1e-3}, "estimated error"),
        (problem, {"end": 1, "sensors": [[1, 1]]}, "other sensors"),
        (example.problem(0.5), {"end": 1}, "another Problem"),
    ]:
        with pytest.raises(tfd.InputError, match=cause):
            tfd.solve(other, steps=16, model=model, **options)


@pytest.mark.parallel
def test_multigrid_keeps_a_long_basis_on_its_dirichlet_walls():
    mesh = tfd.box_mesh([[0, 0], [1, 1]], 32)
    problem = tfd.Problem(mesh, alpha=1, boundary={"xmin": tfd.Dirichlet("t*sin(3*y)")})
    options = {"end": 1, "steps": 2000, "sensors": [[0.05, 0.5]]}
    direct, multigrid = (tfd.solve(problem, petsc=p, **options) for p in ({}, {"pc_type": "gamg"}))
    assert multigrid.model.size > 20
    assert abs(direct.readings - multigrid.readings).max() < 1e-8


@pytest.mark.allows("coarse-mesh")  # the data has no noise
@pytest.mark.parallel
def test_lambdas_are_not_sent_between_ranks():
    """They cannot be pickled, and every rank has its own."""
    walls = {"xmin": tfd.Robin("1 + k", lambda t: t)}
    given = {"source": [(lambda t, k: k * t, "x")], "boundary": walls, "alpha": 0.7}
    mesh = tfd.box_mesh([[0], [1]], 8)
    truth = tfd.Problem(mesh, parameters={"k": 3}, **given)
    data = tfd.solve(truth, lambda t: t, end=1, times=np.linspace(0.1, 1, 10), sensors=[0.5])
    problem = tfd.Problem(mesh, parameters={"k": {"guess": 1}}, refine=False, **given)
    fit = tfd.invert(problem, data.times, data.readings, sensors=[0.5], potential="t", snapshots=2)
    assert fit.parameters["k"].value == pytest.approx(3, rel=1e-3)


@pytest.mark.parallel
def test_a_result_that_cannot_be_sent_is_an_error_on_every_rank():
    if MPI.COMM_WORLD.size == 1:
        assert on_root(MPI.COMM_WORLD, lambda: lambda: 2)() == 2
        return
    with pytest.raises(Exception, match=r"pickle|local object"):
        on_root(MPI.COMM_WORLD, lambda: lambda: 2)
