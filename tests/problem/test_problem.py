"""Bad input gets an error that names the cause, on every rank."""

from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import ROOT

SQUARE = [[0, 0], [1, 1]]


def fails_on_last_rank(x):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        raise KeyError("mine")
    return x[0] > 0.5


def refuse(given, cause):
    with pytest.raises(tfd.InputError, match=cause):
        problem = tfd.Problem(tfd.box_mesh(SQUARE, 4), **({"alpha": 0.5} | given))
        tfd.solve(problem, end=1, steps=4, sensors=[[0.4, 0]])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"alpha": 0}, "0 < alpha <= 1"),
        ({"alpha": np.nan}, "0 < alpha <= 1"),
        ({"degree": 5}, "degree must be from 1 to 4"),
        ({"source": "z"}, "'z' is not a variable"),
        ({"initial": "t"}, "'t' is not a variable"),
        ({"initial": lambda x, t: 0}, "initial may depend on x"),
        ({"initial": None}, "initial must be a number"),
        ({"initial": lambda x: x}, "must return real values"),
        ({"source": "max(0, sqrt(x - 0.7))"}, "source is NaN"),
        ({"source": "x*sqrt(0.6 - t)"}, r"source is nan at t = 0\.75"),
        ({"diffusivity": 0}, "positive"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusivity": [[1, 0.1], [0, 1]]}, "symmetric"),
        ({"diffusivity": [[1]]}, "2 x 2"),
        ({"diffusivity": {"core": 1}}, "no region 'core'"),
        ({"absorption": -1}, "not negative"),
        ({"boundary": {"xmim": tfd.Flux(1)}}, "Did you mean 'xmin'.*Known: all, xmin"),
        ({"boundary": {"xmin": 0}}, "Dirichlet"),
        ({"boundary": {"xmin": tfd.Robin(-1)}}, "not negative"),
        ({"boundary": {"xmin": tfd.Robin("0.5 - t")}}, "negative or not finite at t = 0.75"),
    ],
)
def test_bad_problems(given, cause):
    refuse(given, cause)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"source": "sqrt(x - 0.7)"}, "source is NaN"),
        ({"source": "sqrt(0.6 - t + x)"}, r"source is nan at x = .*t = 0\.75"),
        ({"source": fails_on_last_rank}, "source raised KeyError: 'mine'"),
        ({"source": lambda x, t: fails_on_last_rank(x) if t > 0.6 else 0}, "raised KeyError"),
        ({"initial": fails_on_last_rank}, "initial raised KeyError"),
        ({"boundary": {fails_on_last_rank: tfd.Flux(1)}}, "raised KeyError"),
        ({"diffusivity": "x - 0.1"}, "positive"),
        ({"diffusivity": [[1, "x/9"], [0, 1]]}, "symmetric"),
        ({"boundary": {"xmin": tfd.Robin(lambda x: x[1] - 0.3)}}, "not negative"),
        ({"boundary": {(lambda x: x[0] > 2): tfd.Flux(1)}}, "matches no facet"),
        ({"boundary": {"xmin": tfd.Flux(1), (lambda x: x[0] < 0.3): tfd.Flux(1)}}, "share facets"),
        ({"boundary": {"ymin": tfd.Dirichlet(0)}}, "Sensor 1 is on a Dirichlet boundary"),
    ],
)
def test_faults_that_only_some_ranks_can_see(given, cause):
    refuse(given, cause)


@pytest.mark.parallel_case(cause="potential raised KeyError")
@pytest.mark.parallel_case(cause="GiB of memory")
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"end": 0}, "end must be a positive"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": 10**12}, "from 1 to"),
        ({"steps": 10**8, "history": "direct", "sensors": [[0, 0]] * 999}, "GiB of memory"),
        ({"scheme": "bfd2"}, "Did you mean 'bdf2'"),
        ({"model": "small"}, "Known: auto, full, reduced"),
        ({"history": "fast"}, "Known: auto, direct, compressed"),
        ({"snapshots": -1}, "snapshots must be"),
        ({"sensors": [0, 0, 0, 0]}, "list of points"),
        ({"sensors": [[0.5]]}, "2 coordinate"),
        ({"potential": "x"}, "'x' is not a variable"),
        ({"potential": "1/(t - 0.5)"}, r"inf at t = 0\.5"),
        ({"potential": -100}, "Use more steps"),
        ({"potential": [1, 2]}, "4 values, one for each step"),
        ({"potential": ([0, 0.5], [1, 1])}, "Extend the table"),
        ({"potential": lambda t: fails_on_last_rank([t])}, "potential raised KeyError"),
    ],
)
def test_bad_solves(given, cause):
    problem = tfd.Problem(tfd.box_mesh(SQUARE, 4), alpha=0.5)
    with pytest.raises(tfd.InputError, match=cause):
        tfd.solve(problem, **({"end": 1, "steps": 4} | given))


@pytest.mark.parallel_case(cause="GiB of memory")
@pytest.mark.parametrize(
    ("corners", "cells", "cause"),
    [
        (SQUARE, [100000, 1000000], "GiB of memory"),
        (SQUARE, [4], "2 positive whole"),
        (SQUARE, [4, 0], "2 positive whole"),
        ([[0, 0], [1, 0]], 4, "flat"),
        ([[0, 0], [1]], 4, "two corners"),
    ],
)
def test_bad_boxes(corners, cells, cause):
    with pytest.raises(tfd.InputError, match=cause):
        tfd.box_mesh(corners, cells)


@pytest.mark.parallel
def test_unknown_names_list_those_of_the_mesh():
    mesh = tfd.read_mesh(ROOT / "meshes" / "layers.msh")
    for given, cause in [
        ({"boundary": {"outlet": tfd.Flux(1)}}, "Known: all, .*inlet"),
        ({"diffusivity": {"coating": 1}}, "cells have no value.*substrate"),
    ]:
        with pytest.raises(tfd.InputError, match=cause):
            tfd.solve(tfd.Problem(mesh, alpha=0.5, **given), end=1, steps=1)
