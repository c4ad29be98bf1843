import gc

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import tfd_fenicsx as tfd

WORLD = MPI.COMM_WORLD


def problem(comm=WORLD):
    return tfd.Problem(tfd.box_mesh([[0], [1]], 8, comm=comm), alpha=0.5, initial=2)


def solve(problem, **options):
    return tfd.solve(problem, 1, end=1, steps=8, sensors=[[0.5]], **options)


def free_communicators():
    gc.collect()
    taken = []
    with pytest.raises(MPI.Exception):
        while True:
            taken.append(WORLD.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="only MPICH has few enough to count")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_results_without_snapshots_hold_no_communicator(model):
    def results():
        data = solve(given := problem(), model=model)
        options = {"sensors": [[0.5]], "model": model, "method": "marching"}
        return data, tfd.invert(given, data.times, data.readings, **options)

    results()  # the first use of a form may keep its mesh in a cache of UFL's
    before = free_communicators()
    kept = [results() for _ in range(3)]
    assert free_communicators() == before
    kept.append(solve(problem(), model=model, snapshots=2))
    assert free_communicators() < before


@pytest.mark.parallel
def test_the_space_is_there_while_the_mesh_lives():
    given = problem()
    result = solve(given)
    if WORLD.rank == 0:  # asking for it is not collective
        assert result.snapshots.space.mesh is given.mesh
    assert result.snapshots.space == result.snapshots[:].space
    function = fem.Function(result.snapshots.space)
    function.interpolate(lambda x: x[0])
    assert WORLD.allreduce(np.max(function.x.array), op=MPI.MAX) == pytest.approx(1)
    del given, function
    gc.collect()
    with pytest.raises(tfd.InputError, match="Keep the mesh"):
        result.snapshots.space  # noqa: B018


@pytest.mark.parallel
@pytest.mark.parametrize("order", ["world", "reversed", "self"])
def test_a_result_is_plotted_by_its_own_first_rank_after_the_mesh_is_gone(tmp_path, order):
    comm = WORLD.Split(
        WORLD.rank if order == "self" else 0, -WORLD.rank if order == "reversed" else 0
    )
    result, first = solve(problem(comm)), comm.rank == 0
    comm.Free()
    gc.collect()
    file = tmp_path / f"{WORLD.rank}.png"
    assert (result.plot(file) is not None) == file.exists() == first
