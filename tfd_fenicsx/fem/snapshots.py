"""Saved fields, handed out as DOLFINx functions.

MPICH has about two thousand communicators, and every live mesh, space and function holds some.
So functions are made on demand, and where there are no fields, nothing here keeps the mesh alive.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..errors import InputError
from ..runtime.parallel import lasting_communicator, world_ranks

# For each live mesh, the compiled part of a space for each element. That part does not refer to
# the Python mesh, so the entry goes as soon as the mesh does.
_compiled: weakref.WeakKeyDictionary[Mesh, dict[Any, Any]] = weakref.WeakKeyDictionary()


class _WeakSpace:
    """A weak reference to a space, which is good for as long as the space's mesh lives."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._mesh = weakref.ref(space.mesh)
        self._element = space.ufl_element()
        _compiled.setdefault(space.mesh, {}).setdefault(self._element, space._cpp_object)

    def __call__(self) -> fem.FunctionSpace:
        mesh = self._mesh()
        if mesh is None:
            raise InputError(
                "A result without snapshots does not keep its mesh, and this one's is gone. "
                "Keep the mesh or the Problem, or compute the result with snapshots=2."
            )
        return fem.FunctionSpace(mesh, self._element, _compiled[mesh][self._element])


class Snapshots(Sequence[fem.Function]):
    """The solution at `times`. Indexing makes a new `dolfinx.fem.Function`, and is collective.

    `expand` turns a stored state into the values of the owned dofs.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        times: np.ndarray,
        states: Sequence[np.ndarray],
        expand: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.times = times
        self._states = states
        self._ranks = world_ranks(space.mesh.comm)
        self._space = space if len(states) else _WeakSpace(space)
        self._expand = expand if len(states) else np.asarray  # it may hold a whole basis

    def __reduce__(self) -> tuple[type, tuple[()]]:
        if len(self):
            raise InputError(
                "A result with snapshots cannot be pickled, since they live on a DOLFINx mesh. "
                "Compute it with snapshots=0, or pickle "
                "dataclasses.replace(result, snapshots=result.snapshots[:0])."
            )
        return NoSnapshots, ()

    @property
    def space(self) -> fem.FunctionSpace:
        """The fields' space. Without fields, it is there only while you keep the mesh."""
        return self._space() if isinstance(self._space, _WeakSpace) else self._space

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the result, whether or not the mesh lives. Collective."""
        return lasting_communicator(self._ranks)

    def __len__(self) -> int:
        return len(self._states)

    def only(self, indices: Sequence[int]) -> "Snapshots":
        """The snapshots with these indices, in their order."""
        states = [self._states[index] for index in indices]
        return Snapshots(self.space, self.times[list(indices)], states, self._expand)

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> "Snapshots": ...
    def __getitem__(self, index: int | slice) -> "fem.Function | Snapshots":
        if isinstance(index, slice):
            return self.only(range(len(self))[index]) if len(self) else self
        values = self._expand(self._states[index])
        function = fem.Function(self.space, name="u")
        function.x.array[: values.size] = values
        function.x.scatter_forward()
        return function


class NoSnapshots(Snapshots):
    """The snapshots of a result that has come without a mesh, from a pickle or a folder."""

    def __init__(self, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.times = np.empty(0)
        self._states = ()
        self._ranks = world_ranks(comm)
        self._expand = np.asarray

    @property
    def space(self) -> fem.FunctionSpace:
        raise InputError("This result was stored without fields, and so without its mesh.")
