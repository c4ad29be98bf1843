"""The first mesh of a box whose cells are not stated, and the division of cells that are too large.

The first mesh follows from the problem alone. Its cells end wherever a formula jumps or bends, and
around its narrow peaks: a solution on a mesh that misses those need not show any error. They halve
towards the places where layers form: faces with a boundary condition, point sources, and jumps of
the initial value. They also halve towards the rim of a patch that a predicate names.

Along each edge of a cell, a field of degree k is a polynomial. Its *surplus* there is its distance
from the nearest polynomial of degree k - 1, which is `|a| / 2^(2k - 1)` for the leading coefficient
a on [0, 1]. For a smooth field it falls as h^k, so an edge must be cut into `(surplus / aim)^(1/k)`
pieces to bring it down to an aim.

A box is divided along each axis on its own, so a layer at a face gets flat cells, and every number
of ranks gets the same mesh. Other meshes of simplices are bisected by DOLFINx.
"""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, MeshTags

from ..errors import Note
from ..expressions.coefficient import Coefficient
from ..expressions.discontinuities import events
from ..expressions.formula import Tree, replaced, variables_in
from ..problem.experiment import Experiment
from ..problem.mesh import Group, TaggedMesh, box_with_axes, origin_of
from ..problem.problem import Problem
from .snapshots import Snapshots
from .subdomains import Boundary, owned_cells, value_range

# The most pieces into which one round cuts an edge, by dimension. A mesh that is further off than
# that does not show where the finest cells are needed.
_MOST_PIECES = {1: 8, 2: 4, 3: 4}
_TOWARDS_A_FACE = np.array([1 / 9, 1 / 3])  # where a cell that holds a layer is cut
# A cell spans at least this share of its axis, and of its distance from the origin. Rounding would
# spoil the matrices of shorter ones.
_SHORTEST = 1e-10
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
# A predicate is sampled on a lattice with this many divisions of a facet's edge, which keeps this
# share of the facet away from its rim. The rim may belong to a neighbouring face.
_DIVISIONS = 16
_INSET = 1e-3


def first_mesh(experiment: Experiment, tolerance: float) -> TaggedMesh:
    """The mesh to start from, for a problem whose mesh only outlines a body. Collective."""
    problem = experiment.problem
    axes = _box_axes(problem)
    if axes is None:
        mesh = _with_tags(problem)
    else:
        graded = [_graded(experiment, index, axis) for index, axis in enumerate(axes)]
        mesh = _box_like(problem, problem.mesh.comm.bcast(graded, root=0))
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
        mesh = _with_tags(problem)
        facets, inside, error = _rim(problem, predicate, name)
        if error <= _PATCH_SHARE * tolerance:
            return mesh
        along = _ends_on(mesh, facets) == 2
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


def _rim(problem: Problem, predicate: Callable, name: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Where the rim of a predicate's patch misses the facets of a mesh of simplices.

    Returns the facets that it crosses; whether the predicate holds at each node of the mesh; and
    the crossed facets' area as a share of the patch's, which bounds the error of that.
    """
    mesh = problem.mesh
    boundary = Boundary(problem)
    corners = mesh.geometry.x[boundary.nodes]
    sides = corners[:, 1:] - corners[:, :1]
    kind = basix.cell.subentity_types(mesh.basix_cell())[-2][0]
    lattice = basix.create_lattice(kind, _DIVISIONS, basix.LatticeType.equispaced, True)
    lattice = lattice + _INSET * (lattice.mean(axis=0) - lattice)
    inside = boundary.holds(predicate, corners[:, :1] + lattice @ sides, name)
    at_nodes = np.zeros(len(mesh.geometry.x), dtype=bool)
    at_nodes[boundary.nodes] = boundary.holds(predicate, corners, name)
    chosen = at_nodes[boundary.nodes].all(axis=1)
    cut = (inside != chosen[:, None]).any(axis=1)
    areas = np.sqrt(abs(np.linalg.det(sides @ sides.mT)))
    doubtful, whole = mesh.comm.allreduce(np.array([cut, cut | chosen]) @ areas)
    return boundary.outer[cut], at_nodes, doubtful / (whole or 1)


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
    rounding = 100 * _SHORTEST * max(length, abs(low), abs(high))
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
        signal = Coefficient.of_tree(given.name, replaced(part, {axis: ("+", float(low), "t")}))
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


class Surplus:
    """The surplus of some fields, as a share of their range. Collective.

    Attributes:
        span: the range of all the fields together.
        on_edges: of shape (owned cells, edges of a cell): the largest surplus of any field.
        largest: the largest of those on any rank.
        means: for each field, the mean over the cells of their edges' largest surplus.
    """

    def __init__(self, fields: Snapshots) -> None:
        space = fields.space
        mesh = space.mesh
        cells = mesh.topology.index_map(mesh.topology.dim)
        element = space.element.basix_element
        self.degree = element.degree
        weights = _surplus_weights(element)
        on_edges = np.zeros((cells.size_local, len(weights)))
        sums = np.zeros(len(fields))
        extremes = []
        for index, field in enumerate(fields):
            values = field.x.array[space.dofmap.list[: cells.size_local]]
            surplus = abs(values @ weights.T)
            on_edges = np.maximum(on_edges, surplus)
            sums[index] = surplus.max(axis=1).sum()
            extremes += [values.min(), values.max()] if values.size else []
        low, high = value_range(mesh.comm, np.array(extremes))
        # A field that is constant but for rounding has no surplus worth the name.
        self.span = max(high - low, 1e-6 * max(high, -low)) or 1.0
        self.on_edges = on_edges / self.span
        self.largest = mesh.comm.allreduce(self.on_edges.max(initial=0), op=MPI.MAX)
        self.means = mesh.comm.allreduce(sums) / (cells.size_global * self.span)

    def raise_at(self, mesh: Mesh, facets: np.ndarray) -> None:
        """Give the largest surplus to the edges that lead away from these facets.

        A flux through them depends on the first cell's depth, however faint the layer in it.
        """
        self.on_edges[_ends_on(mesh, facets) == 1] = self.largest

    def pieces(self, aim: float, dim: int) -> np.ndarray:
        """Into how many pieces to cut each of `on_edges`, for a surplus below `aim`."""
        pieces = np.ceil((self.on_edges / aim) ** (1 / self.degree))
        return pieces.clip(1, _MOST_PIECES[dim]).astype(int)


def at_ends(mesh: Mesh, of_nodes: np.ndarray) -> np.ndarray:
    """The nodes' values at the ends of each edge, of shape (owned cells, edges, 2, ...)."""
    nodes = mesh.geometry.dofmaps[0][owned_cells(mesh)]
    return of_nodes[nodes[:, basix.topology(mesh.basix_cell())[1]]]


def _ends_on(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """How many ends of each edge lie on these facets, of shape (owned cells, edges)."""
    on_facets = np.zeros(len(mesh.geometry.x), dtype=int)
    on_facets[dmesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)] = 1
    return at_ends(mesh, on_facets).sum(axis=2)


def _surplus_weights(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """Rows of shape (edges, dofs of a cell) that give the signed surplus on each edge.

    The k-th difference of k + 1 even samples is `a k! / k^k`.
    """
    k = element.degree
    difference = np.diff(np.eye(k + 1), k, axis=0)[0]
    scale = k**k / math.factorial(k) / 2 ** (2 * k - 1)
    corners = np.asarray(basix.geometry(element.cell_type))
    edges = basix.topology(element.cell_type)[1]
    samples = (np.linspace(corners[start], corners[stop], k + 1) for start, stop in edges)
    return scale * np.array([difference @ element.tabulate(0, x)[0, :, :, 0] for x in samples])


def _box_axes(problem: Problem) -> list[np.ndarray] | None:
    """The vertices' coordinates on each axis, if the mesh is a box; or None. Collective.

    Groups could not follow a box's division, except the tags of an interval.
    """
    mesh = problem.mesh
    dim = mesh.topology.dim
    tagged = any(tags is not None for tags in _tags(problem))
    overlapping = isinstance(mesh, TaggedMesh) and (
        mesh.overlapping_regions or mesh.overlapping_faces
    )
    if dim != mesh.geometry.dim or (tagged and dim > 1) or overlapping:
        return None
    gathered = (mesh.comm.allgather(np.unique(x)) for x in mesh.geometry.x.T[:dim])
    axes = [np.unique(np.concatenate(parts)) for parts in gathered]
    vertices = math.prod(axis.size for axis in axes)
    cells = math.prod(axis.size - 1 for axis in axes) * math.factorial(dim)
    counts = [mesh.topology.index_map(d).size_global for d in (0, dim)]
    return axes if counts == [vertices, cells] else None


def _tags(problem: Problem) -> list[MeshTags | None]:
    """The tags of the cells and of the facets: the problem's, or else the mesh's."""
    return [
        getattr(problem, name) or getattr(problem.mesh, name, None)
        for name in ("cell_tags", "facet_tags")
    ]


def can_divide(problem: Problem) -> bool:
    """Whether the mesh's cells can be divided, and the problem's parts follow. Collective."""
    mesh = problem.mesh
    if not mesh.ufl_cell().is_simplex or mesh.geometry.cmaps[0].degree > 1:
        return False
    if _box_axes(problem) is not None:
        return True
    # A predicate for a curved boundary would miss the new vertices, which lie on its chords.
    predicates = any(callable(where) for where in problem.boundary or ())
    return mesh.topology.dim > 1 and (origin_of(mesh) == "chosen" or not predicates)


def divided(problem: Problem, pieces: np.ndarray, most_vertices: float) -> TaggedMesh | None:
    """The mesh with each edge cut into its `pieces`, with the problem's groups. Collective.

    Returns None if it would have more than `most_vertices`, or none that are new.
    """
    mesh = problem.mesh
    dim = mesh.topology.dim
    vertices, cells = (mesh.topology.index_map(d).size_global for d in (0, dim))
    axes = _box_axes(problem)
    if axes is not None:
        axes = _divided_axes(mesh, axes, pieces)
        if not vertices < math.prod(map(len, axes)) <= most_vertices:
            return None
        return _box_like(problem, axes)
    bisections = np.ceil(np.log2(pieces.max(axis=1))).astype(int)
    growth = mesh.comm.allreduce((2.0 ** (dim * bisections)).sum()) / cells
    if not vertices < vertices * growth <= most_vertices:
        return None
    finer = _with_tags(problem)
    while mesh.comm.allreduce(int(bisections.sum())):
        finer, parents = _bisected(finer, np.flatnonzero(bisections))
        bisections = np.maximum(bisections[parents] - 1, 0)
    # Neighbours are divided as well, to keep the mesh conforming, and `growth` left them out.
    return finer if finer.topology.index_map(0).size_global <= most_vertices else None


def _with_tags(problem: Problem) -> TaggedMesh:
    """The problem's mesh, carrying the tags that the problem uses."""
    mesh = _mesh_like(problem.mesh, problem.mesh)
    mesh.cell_tags, mesh.facet_tags = _tags(problem)
    # A file's overlapping groups go with its own tags, and not with those that replace them.
    if mesh.cell_tags is not getattr(problem.mesh, "cell_tags", None):
        mesh.overlapping_regions = {}
    if mesh.facet_tags is not getattr(problem.mesh, "facet_tags", None):
        mesh.overlapping_faces = {}
    return mesh


def _box_like(problem: Problem, axes: list[np.ndarray]) -> TaggedMesh:
    """The problem's box on `axes` that include its present ones, with its tags. Collective."""
    box = _mesh_like(problem.mesh, box_with_axes(problem.mesh.comm, axes))
    box.cell_tags, box.facet_tags = (
        None if tags is None else _tags_on_interval(tags, problem.mesh, box)
        for tags in _tags(problem)
    )
    return box


def _tags_on_interval(tags: MeshTags, old: Mesh, new: Mesh) -> MeshTags:
    """The tags of cells or vertices in 1D, for those of the `new` mesh that lie within them."""

    def spans(mesh: Mesh, entities: np.ndarray) -> np.ndarray:
        mesh.topology.create_connectivity(tags.dim, 1)
        x = mesh.geometry.x[dmesh.entities_to_geometry(mesh, tags.dim, entities), 0]
        return np.array([x.min(axis=1), x.max(axis=1)])

    tagged = np.hstack(old.comm.allgather(np.vstack([spans(old, tags.indices), tags.values])))
    # A first column that holds nothing serves what lies before every tag.
    ordered = np.c_[[-np.inf, -np.inf, 0], tagged[:, tagged[0].argsort()]]
    lows, highs, values = ordered
    index_map = new.topology.index_map(tags.dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    starts, stops = spans(new, entities)
    parents = np.searchsorted(lows, starts, side="right") - 1
    inside = stops <= highs[parents]
    return dmesh.meshtags(new, tags.dim, entities[inside], values[parents[inside]].astype(np.int32))


def _mesh_like(old: Mesh, new: Mesh) -> TaggedMesh:
    """The `new` mesh, with the names and notes of the `old` one that it replaces."""
    tagged = TaggedMesh(new)
    if isinstance(old, TaggedMesh):
        for name in ("regions", "faces", "overlapping_regions", "overlapping_faces", "notes"):
            setattr(tagged, name, getattr(old, name))
    tagged.origin = "chosen" if origin_of(old) == "chosen" else "refined"
    return tagged


def _divided_axes(mesh: Mesh, axes: list[np.ndarray], pieces: np.ndarray) -> list[np.ndarray]:
    """Each interval of each axis, cut into the most pieces that any edge across it asks for."""
    edges = at_ends(mesh, mesh.geometry.x)
    spanned = edges[:, :, 0] != edges[:, :, 1]
    finer = []
    for index, axis in enumerate(axes):
        parallel = spanned[..., index] & (spanned.sum(axis=2) == 1)
        intervals = np.searchsorted(axis, edges[parallel][..., index].min(axis=1))
        counts = np.ones(axis.size - 1, dtype=int)
        np.maximum.at(counts, intervals, pieces[parallel])
        mesh.comm.Allreduce(MPI.IN_PLACE, counts, op=MPI.MAX)
        counts[np.diff(axis) < counts * _SHORTEST * np.maximum(np.ptp(axis), abs(axis[1:]))] = 1
        cuts = [np.arange(count) / count for count in counts]
        # A cell at a face that is far too long holds a layer, which graded cells follow best.
        if counts[0] == _MOST_PIECES[len(axes)]:
            cuts[0] = np.r_[0, _TOWARDS_A_FACE]
        if counts[-1] == _MOST_PIECES[len(axes)]:
            cuts[-1] = np.union1d(cuts[-1] if counts.size == 1 else 0, 1 - _TOWARDS_A_FACE)
        places = np.concatenate([interval + cut for interval, cut in enumerate(cuts)])
        finer.append(np.interp(np.r_[places, counts.size], np.arange(axis.size), axis))
    return finer


def _bisected(mesh: TaggedMesh, cells: np.ndarray) -> tuple[TaggedMesh, np.ndarray]:
    """The mesh with all edges of these owned cells halved, and the parent of each new cell.

    DOLFINx's own transfer of tags refuses a mesh with ghost cells.
    """
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, 1)
    edges = dmesh.compute_incident_entities(mesh.topology, cells.astype(np.int32), dim, 1)
    option = dmesh.RefinementOption.parent_cell_and_facet
    plain, parents, sides = dmesh.refine(mesh, edges, partitioner=None, option=option)
    finer = _mesh_like(mesh, plain)
    # The parents are listed in the order in which the new cells were made, before renumbering.
    order = plain.topology.original_cell_index - plain.topology.index_map(dim).local_range[0]
    parents = parents[order]
    sides = sides.reshape(-1, dim + 1)[order]
    on_a_side = sides >= 0
    old_facets = np.take_along_axis(_facets_of_cells(mesh)[parents], sides, axis=1)
    new_facets = _facets_of_cells(finer)
    facets = plain.topology.index_map(dim - 1)
    parent_facets = np.full(facets.size_local + facets.num_ghosts, -1)
    parent_facets[new_facets[on_a_side]] = old_facets[on_a_side]
    finer.cell_tags = _inherited_tags(finer, mesh.cell_tags, parents)
    finer.facet_tags = _inherited_tags(finer, mesh.facet_tags, parent_facets)
    finer.overlapping_regions = _inherited_groups(mesh.overlapping_regions, parents)
    finer.overlapping_faces = _inherited_groups(mesh.overlapping_faces, parent_facets)
    return finer, parents


def _facets_of_cells(mesh: Mesh) -> np.ndarray:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)


def _inherited_tags(mesh: Mesh, tags: MeshTags | None, parents: np.ndarray) -> MeshTags | None:
    if tags is None:
        return None
    children = np.flatnonzero(np.isin(parents, tags.indices)).astype(np.int32)
    values = tags.values[np.searchsorted(tags.indices, parents[children])]
    return dmesh.meshtags(mesh, tags.dim, children, values)


def _inherited_groups(groups: dict[str, Group], parents: np.ndarray) -> dict[str, Group]:
    return {
        name: Group(number, np.flatnonzero(np.isin(parents, entities)).astype(np.int32))
        for name, (number, entities) in groups.items()
    }
