"""The discrete Laplacian of a function, and its values at points.

Both are mostly called at every step of a loop. So each keeps its set-up, for as long as the
function or its mesh lives.
"""

import weakref
import zlib

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..errors import InputError
from ..fem.points import Points
from ..problem.sensors import checked_points
from ..runtime.parallel import together
from .algebra import (
    Conditions,
    LinearSolver,
    Matrix,
    Watch,
    fixed_dofs,
    listed,
    require_function,
    warn,
)

# A mass matrix is well conditioned on any mesh, once it is scaled by its diagonal.
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
# A mesh keeps this many lists of points, so that a probe that moves does not fill the memory.
_MOST_LISTS = 8


class _Laplacian:
    """The stiffness matrix of a space, and a solver for its mass matrix."""

    def __init__(self, space: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> None:
        if space.ufl_element().sobolev_space != ufl.H1 or space.component():
            raise InputError(
                "The discrete Laplacian needs a continuous space of its own. For a part of a "
                "mixed function, take u.sub(i).collapse()."
            )
        comm = space.mesh.comm
        trial = ufl.TrialFunction(space)
        test = ufl.TestFunction(space)
        self.bcs = bcs
        self.stiffness = Matrix(comm, ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        mass = Matrix(comm, ufl.inner(trial, test) * ufl.dx)
        self.solver = LinearSolver(space, mass, fixed_dofs(space, bcs), _MASS_SOLVER, solves=1)


class _Places:
    """The points that this rank evaluates: their `indices`, `cells` and `positions`."""

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        titles = [f"Point {number}" for number in range(1, len(points) + 1)]
        on_mesh = Points(mesh, points, titles)
        warn(mesh.comm, on_mesh.notes)
        self.geometry = Watch([mesh.geometry.x])
        self.indices = on_mesh.located.indices
        self.cells = on_mesh.located.cells
        self.positions = on_mesh.positions[self.indices]


_laplacians: weakref.WeakKeyDictionary[fem.Function, _Laplacian] = weakref.WeakKeyDictionary()
_places: weakref.WeakKeyDictionary[Mesh, dict[bytes, _Places]] = weakref.WeakKeyDictionary()


def discrete_laplacian(u: fem.Function, bcs: Conditions = ()) -> fem.Function:
    """The new function `L` in the space of `u` with `(L, v) = -(grad u, grad v)`. Collective.

    That holds for every `v` that is zero at the dofs of `bcs`, where `L` is zero too.
    """
    require_function(u)
    conditions = listed(bcs)
    if u not in _laplacians or _laplacians[u].bcs != conditions:
        _laplacians[u] = _Laplacian(u.function_space, conditions)
    laplacian = _laplacians[u]
    values = laplacian.solver.solve(-laplacian.stiffness.times(u.x.array))
    result = fem.Function(u.function_space, name="Laplacian")
    result.x.array[: values.size] = values
    result.x.scatter_forward()
    return result


def evaluate(u: fem.Function, points: ArrayLike) -> np.ndarray:
    """The values of `u` at `points`, of shape `(points, *u.ufl_shape)`, on every rank. Collective.

    `points` has a row of coordinates for each, and is the same on every rank. A point just outside
    the mesh is moved onto it, with a warning, and one that is far from it is refused.
    """
    require_function(u)
    mesh = u.function_space.mesh
    with together(mesh.comm):
        points = checked_points(points, mesh.topology.dim, mesh.geometry.dim, "points")
    key = points.tobytes()
    if len(set(mesh.comm.allgather(zlib.crc32(key)))) > 1:
        raise InputError("evaluate needs the same points on every rank.")
    cache = _places.setdefault(mesh, {})
    places = cache.pop(key, None)
    if places is None or places.geometry.changed(mesh.comm):
        places = _Places(mesh, points)
    cache[key] = places  # as the newest
    if len(cache) > _MOST_LISTS:
        del cache[next(iter(cache))]
    u.x.scatter_forward()
    values = np.zeros((len(points), int(np.prod(u.ufl_shape))))
    values[places.indices] = _values(u, places)
    return mesh.comm.allreduce(values).reshape(len(points), *u.ufl_shape)


def _values(u: fem.Function, places: _Places) -> np.ndarray:
    """A row of values for each of this rank's points. DOLFINx evaluates no mixed function whole."""
    if u.ufl_element().is_mixed:
        parts = range(u.function_space.num_sub_spaces)
        return np.hstack([_values(u.sub(part), places) for part in parts])
    return u.eval(places.positions, places.cells).reshape(-1, u.function_space.value_size)
