"""Meshes of intervals, rectangles and boxes."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ...errors import InputError, counted
from ...problem.mesh import TaggedMesh, box_with_axes, outline
from ...runtime.limits import BYTES_PER_UNKNOWN, require_memory

# The shortest cell of a graded axis spans this many roundings of its coordinates, so that its
# length is right to 0.1%.
_LEAST_ROUNDINGS = 1000
# Nor is it below this share of the axis: sums of stiffness would lose the long cells altogether.
_LEAST_SHARE = 1e-15


def box_mesh(
    corners: Sequence[Sequence[float]] | np.ndarray,
    cells: int | Sequence[int] | None = None,
    *,
    tolerance: float | None = None,
    growth: float | Sequence[float] = 1,
    interfaces: Sequence[float] | Sequence[Sequence[float]] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Mesh:
    """Mesh an interval, a rectangle or a box with simplices. Collective.

    Args:
        corners: two opposite corners, of 1, 2 or 3 coordinates each.
        cells: the number of divisions, for all axes or for each. Without it, each run chooses its
            own cells, and the mesh that is returned only outlines the body.
        tolerance: for chosen cells, the error that a reading of `solve` may have, as a share of
            its variation; 1e-3 by default.
        growth: how many times longer each division is than the one before it, counted from the
            lower corner, for all axes or for each. Below 1, the cells shrink.
        interfaces: positions at which cells must end, such as those between layers: a list for x,
            or a list for each axis. The nearest division moves to each, and the others follow.
        comm: the ranks that share the mesh.
    """
    ends = _ends(corners)
    dim = ends.shape[1]
    ratios = _ratios(growth, dim)
    fixed = _interfaces(interfaces, ends)
    if cells is None:
        if ratios != [1] * dim:
            raise InputError("growth needs cells. Without both, the cells are graded as needed.")
        axes = [np.union1d(*pair) for pair in zip(ends.T, fixed, strict=True)]
        return outline(TaggedMesh(box_with_axes(comm, axes)), tolerance)
    if tolerance is not None:
        raise InputError("Give the mesh its cells, or a tolerance, but not both.")
    counts = _counts(cells, dim)
    size = math.prod(min(n, 10**30) + 1.0 for n in counts) * BYTES_PER_UNKNOWN[dim]
    require_memory(comm, size, f"cells = {counts}", "Use fewer cells.")
    axes = list(map(_graded, ends.T, counts, ratios, "xyz"))
    axes = list(map(_through, axes, fixed, "xyz"))
    return box_with_axes(comm, axes)


def _ends(corners: Sequence[Sequence[float]] | np.ndarray) -> np.ndarray:
    """The lower and the upper corner."""
    try:
        ends = np.asarray(corners, dtype=float).reshape(len(corners), -1)
    except (TypeError, ValueError):
        ends = np.empty((0, 0))
    if len(ends) != 2 or not 1 <= ends.shape[1] <= 3 or not np.isfinite(ends).all():
        raise InputError(f"A box is two corners of 1, 2 or 3 numbers each, not {corners!r}.")
    if np.any(ends[0] == ends[1]):
        raise InputError(f"The box {ends.tolist()} is flat: its corners share a coordinate.")
    return np.sort(ends, axis=0)


def _counts(cells: int | Sequence[int], dim: int) -> list[int]:
    counts = list(cells) if isinstance(cells, Iterable) else [cells] * dim
    if len(counts) != dim or not all(isinstance(n, int | np.integer) and n > 0 for n in counts):
        raise InputError(f"cells must be {counted(dim, 'positive whole number')}, not {cells!r}.")
    return [int(n) for n in counts]


def _ratios(growth: float | Sequence[float], dim: int) -> list[float]:
    ratios = list(growth) if isinstance(growth, Iterable) else [growth] * dim
    numeric = all(isinstance(r, Real) and not isinstance(r, bool) for r in ratios)
    if len(ratios) != dim or not numeric or not all(0 < r < math.inf for r in ratios):
        raise InputError(
            f"growth must be a positive number, or one for each axis (the box has {dim}), not "
            f"{growth!r}. With 1.1, each cell is a tenth longer than the one before."
        )
    return [float(r) for r in ratios]


def _graded(ends: np.ndarray, count: int, ratio: float, axis: str) -> np.ndarray:
    """x_i = a + (b - a) (r^i - 1) / (r^n - 1) for i = 0, ..., n, with both ends exact."""
    if ratio == 1:
        return np.linspace(ends[0], ends[1], count + 1)
    # Measured from the fine end, in powers that are at most 1, nothing overflows or cancels.
    fine, coarse = ends if ratio > 1 else ends[::-1]
    rate = abs(math.log(ratio))
    i = np.arange(count + 1)
    share = np.exp(rate * (i - count)) * np.expm1(-rate * i) / math.expm1(-rate * count)
    layers = fine + (coarse - fine) * share
    layers[-1] = coarse
    least = np.maximum(
        _LEAST_ROUNDINGS * np.spacing(np.abs(layers[1:])), _LEAST_SHARE * abs(coarse - fine)
    )
    if np.any(np.abs(np.diff(layers)) < least):
        raise InputError(
            f"growth = {ratio:g} is too steep for {count} cells along {axis}: the longest would "
            f"be 1e{(count - 1) * rate / math.log(10):.0f} times the shortest, which vanishes in "
            f"rounding at {axis} = {fine:g}. Use a growth nearer to 1, or fewer cells."
        )
    return layers if ratio > 1 else layers[::-1]


def _interfaces(given: Any, ends: np.ndarray) -> list[np.ndarray]:
    """The positions strictly inside the box, in order, for each axis."""
    dim = ends.shape[1]
    try:
        nested = any(isinstance(entry, Iterable) for entry in given)
        lists = [np.array(entry, dtype=float) for entry in (given if nested else [given])]
    except (TypeError, ValueError):
        nested = True
        lists = []
    if (nested and len(lists) != dim) or any(entry.ndim != 1 for entry in lists):
        raise InputError(
            f"interfaces must be a list of positions along x, or one such list for each axis (the "
            f"box has {dim}), not {given!r}."
        )
    for axis, positions, (low, high) in zip("xyz", lists, ends.T, strict=False):
        outside = positions[~((low <= positions) & (positions <= high))]
        if outside.size:
            raise InputError(
                f"interfaces: {axis} = {outside[0]:g} is outside the box, which runs from "
                f"{low:g} to {high:g}."
            )
    lists += [np.empty(0)] * (dim - len(lists))
    return [np.setdiff1d(entry, span) for entry, span in zip(lists, ends.T, strict=True)]


def _through(layers: np.ndarray, positions: np.ndarray, axis: str) -> np.ndarray:
    """`layers`, stretched so that one lies at each of `positions`. Their number stays.

    >>> _through(np.linspace(0, 4, 5), np.array([2.4]), "x").round(9).tolist()
    [0.0, 1.2, 2.4, 3.2, 4.0]
    """
    if not positions.size:
        return layers
    count = layers.size - 1
    numbers = np.arange(layers.size)
    if positions.size >= count:
        raise InputError(
            f"{counted(positions.size, 'interface')} along {axis} cannot lie between "
            f"{counted(count, 'cell')}. Use more cells."
        )
    places = np.interp(positions, layers, numbers)
    order = np.arange(positions.size)
    # Each takes its nearest layer, or the next one that is still free.
    spare = np.maximum.accumulate(np.rint(places).astype(int) - order)
    chosen = spare.clip(1, count - positions.size) + order
    moved = np.interp(np.interp(numbers, [0, *chosen, count], [0, *places, count]), numbers, layers)
    moved[chosen] = positions
    if (np.diff(moved) < _LEAST_ROUNDINGS * np.spacing(abs(moved[1:]))).any():
        raise InputError(f"interfaces: only rounding parts two of those along {axis}, or an end.")
    return moved
