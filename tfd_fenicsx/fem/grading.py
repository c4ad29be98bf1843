"""The first mesh of a box whose cells are not stated, from the problem alone.

Its cells end wherever a formula jumps or bends, and around its narrow peaks: a solution on a mesh
that misses those need not show any error. They halve towards the places where layers form: faces
with a boundary condition, point sources, and jumps of the initial value. On a box or a hull, they
also halve towards the rim of a patch of the boundary that a predicate names.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..errors import Note
from ..expressions.coefficient import Coefficient
from ..expressions.discontinuities import events
from ..expressions.formula import Tree, variables_in
from ..problem.experiment import Experiment
from ..problem.mesh import TaggedMesh
from ..problem.problem import Problem
from .refinement import SHORTEST, at_ends, box_axes, box_like, divided, ends_on, with_tags
from .subdomains import Boundary

# The longest cell, and the one at a layer, as shares of their axis, by dimension. In 1D cells are
# so cheap that most fits should need no second mesh.
_LONGEST = {1: 1 / 8, 2: 1 / 4, 3: 1 / 2}
_AT_A_LAYER = {1: 1 / 128, 2: 1 / 16, 3: 1 / 4}
# More features than this along one axis, by dimension, are a texture, which cells cannot follow.
_MOST_FEATURES = {1: 1000, 2: 40, 3: 8}
# A patch's area may be off by this share of the tolerance. Its rim is followed until the mesh has
# this many vertices, by dimension, which leaves most of the limit of work to the solution.
_PATCH_SHARE = 1 / 3
_MOST_VERTICES = {2: 3000, 3: 1000}


def first_mesh(experiment: Experiment, tolerance: float) -> TaggedMesh:
    """The mesh to start from, for a problem whose mesh only outlines a body. Collective."""
    problem = experiment.problem
    axes = box_axes(problem)
    if axes is None:
        mesh = with_tags(problem)
    else:
        graded = [_graded(experiment, index, axis) for index, axis in enumerate(axes)]
        mesh = box_like(problem, problem.mesh.comm.bcast(graded, root=0))
    patches = {condition.name: condition.where for condition in experiment.equation.conditions}
    for sensor in experiment.sensors:
        if sensor.support and sensor.support.meanings == ("boundary",):
            patches[sensor.key] = sensor.support.given
    for name, where in patches.items():
        if callable(where) and mesh.topology.dim > 1:
            mesh = _along_rim(problem.on(mesh, problem.degree), where, name, tolerance)
    return mesh


def _along_rim(problem: Problem, predicate: Callable, name: str, tolerance: float) -> TaggedMesh:
    """The mesh, halved along the rim of a patch until its area is right; or with a note on that.

    A patch is made of whole facets. So it is as wrong at any degree, and no estimate would show it.
    """
    while True:
        mesh = with_tags(problem)
        facets, inside, error = Boundary(problem).cut_by(predicate, name)
        if error <= _PATCH_SHARE * tolerance:
            return mesh
        along = ends_on(mesh, facets) == 2
        across = along & (at_ends(mesh, inside).sum(axis=2) == 1)
        # A box stays smallest if only the edges across the rim are halved. A patch that lies
        # between the nodes has none.
        halved = across if mesh.comm.allreduce(int(across.sum())) else along
        finer = divided(problem, 1 + halved, _MOST_VERTICES[mesh.topology.dim])
        if finer is None:
            break
        problem = problem.on(finer, problem.degree)
    text = (
        f"The cells cannot follow the rim of {name}, so its area may be off by {error:.1%}. Put a "
        "box's interfaces there, or state a mesh."
    )
    mesh.notes += (Note("coarse-mesh", text),)
    return mesh


def _graded(experiment: Experiment, index: int, axis: np.ndarray) -> np.ndarray:
    """The vertices' coordinates on the axis with this index, among them those of `axis`."""
    equation = experiment.equation
    dim = experiment.problem.mesh.topology.dim
    low = axis[0]
    high = axis[-1]
    name = "xyz"[index]
    length = high - low
    sources = [source.point[index] for source in equation.point_sources]
    features = [x for part in experiment.coefficients() for x in _features(part, name, low, high)]
    starts = equation.initial.values()
    jumps = [x for part in starts for x in _features(part, name, low, high, only_jumps=True)]
    if len(set(features)) > _MOST_FEATURES[dim]:
        features = []
        jumps = []
    rounding = 100 * SHORTEST * max(length, abs(low), abs(high))
    for x in (*sources, *features):
        if low < x < high and abs(axis - x).min() > rounding:
            axis = np.union1d(axis, x)

    # A predicate may name any face.
    faces = {"all" if callable(c.where) else c.where for c in equation.conditions}
    ends = {f"{name}min": low, f"{name}max": high}
    layers = np.array([*(x for face, x in ends.items() if faces & {face, "all"}), *sources, *jumps])
    sizes = np.full(layers.size, _AT_A_LAYER[dim] * length)
    # Around a well u varies on the scale of the radius, and a sensor sees that of its distance.
    scales = [s.point[index] for s in experiment.sensors if s.point is not None and dim == 1]
    scales += [0.0] if index == 0 and experiment.problem.coordinates != "cartesian" else []
    for x in scales:
        distances = abs(layers - x)
        sizes = np.where(distances > rounding, np.minimum(sizes, distances / 2), sizes)

    while True:
        gaps = np.maximum(axis[:-1, None] - layers, layers - axis[1:, None])
        allowed = np.maximum(gaps, sizes).min(axis=1, initial=_LONGEST[dim] * length)
        long = np.diff(axis) > 1.001 * allowed  # a cell of just that length is not too long
        if not long.any():
            return axis
        axis = np.union1d(axis, (axis[:-1] + axis[1:])[long] / 2)


def _features(
    given: Coefficient, axis: str, low: float, high: float, only_jumps: bool = False
) -> Iterator[float]:
    """Where a formula jumps, bends or has the flanks of a peak, on planes across one axis.

    The search is that for events in time, with `low + t` in the place of the coordinate.
    """
    for part in _parts_along(given.tree or 0.0, axis):
        signal = Coefficient.of_tree(given.name, _in_time(part, axis, low))
        along = events(signal, high - low)
        yield from low + along.jumps[:, 0]
        if not only_jumps:
            yield from low + np.r_[along.corners, along.pulse_points]


def _parts_along(tree: Tree, axis: str) -> Iterator[Tree]:
    """The largest parts of a formula that depend on this coordinate alone."""
    if isinstance(tree, tuple) and variables_in(tree) == {axis}:
        yield tree
    elif isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _parts_along(operand, axis)


def _in_time(tree: Tree, axis: str, low: float) -> Tree:
    if isinstance(tree, tuple):
        return (tree[0], *(_in_time(operand, axis, low) for operand in tree[1:]))
    return ("+", float(low), "t") if tree == axis else tree
