"""Graded boxes."""

import numpy as np
import pytest

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io.meshes.box import box_mesh


def layers(mesh, axis):
    return np.unique(np.concatenate(mesh.comm.allgather(mesh.geometry.x[:, axis])))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("corners", "cells", "growth"),
    [
        ([[0.1], [20000]], [200], 1.06),
        ([[0.1], [0.7]], [1], 3),
        ([[0], [1]], [50], 1 + 1e-13),
        ([[0.3, 2], [-0.7, 0.1]], [5, 9], [0.5, 1.3]),
        ([[0, 0, 0.1], [1, 2, 0.3]], [2, 3, 8], [2, 1, 0.9]),
    ],
)
def test_each_cell_is_longer_by_the_growth_and_the_ends_are_exact(corners, cells, growth):
    mesh = box_mesh(corners, cells, growth=growth)
    for axis, ratio in enumerate(np.broadcast_to(growth, len(cells))):
        x = layers(mesh, axis)
        assert len(x) == cells[axis] + 1
        assert [x[0], x[-1]] == sorted(corner[axis] for corner in corners)
        assert np.diff(x)[1:] / np.diff(x)[:-1] == pytest.approx(ratio, rel=1e-11)


@pytest.mark.parametrize("growth", [0, -1.1, np.nan, np.inf, "1.1", True, None, [1.1], [1, 1, 1]])
def test_a_growth_is_positive_and_one_per_axis(growth):
    with pytest.raises(InputError, match="growth must be a positive number"):
        box_mesh([[0, 0], [1, 1]], 4, growth=growth)


@pytest.mark.parallel
@pytest.mark.parametrize(("start", "growth"), [(0, 2), (0, 0.5), (0, 1e300), (1e6, 1.1)])
def test_cells_that_vanish_in_rounding_are_refused(start, growth):
    with pytest.raises(InputError, match="too steep for 200 cells along x"):
        box_mesh([[start], [start + 1]], 200, growth=growth)


@pytest.mark.parallel
def test_cells_end_at_the_interfaces_and_keep_their_number():
    wanted = [[0.001, 0.002, 0.37, 1], [1.999]]
    mesh = box_mesh([[0, 0], [1, 2]], [8, 5], growth=[1, 1.3], interfaces=wanted)
    nodes = np.concatenate(mesh.comm.allgather(mesh.geometry.x))
    for axis, (positions, count) in enumerate(zip(wanted, (9, 6), strict=True)):
        layers = np.unique(nodes[:, axis])
        assert layers.size == count and set(positions) <= set(layers)


@pytest.mark.parametrize(
    ("interfaces", "words"),
    [
        ([1.5], "x = 1.5 is outside"),
        ([[0.5]], "one such list for each axis"),
        (0.5, "must be a list"),
        ([0.1, 0.2, 0.3], "Use more cells"),
        ([0.3, 0.1 + 0.2], "only rounding"),
    ],
)
def test_interfaces_that_cannot_be_met_are_refused(interfaces, words):
    with pytest.raises(InputError, match=words):
        box_mesh([[0, 0], [1, 1]], 3, interfaces=interfaces)
