"""Keep the ranks together: an error on one is an error on all."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from mpi4py import MPI

from ..errors import Interrupted, TfdError


def _portable(error: BaseException) -> BaseException:
    """The error, or a stand-in if it cannot be sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return TfdError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that does not communicate; if it raises on any rank, raise on all."""
    if comm.size == 1:
        yield
        return
    error: BaseException | None = None
    try:
        yield
    except BaseException as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if error is not None and comm.rank == first:
        comm.bcast(_portable(error), root=first)
        raise error
    if first < comm.size:
        raise comm.bcast(None, root=first)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 alone, and give every rank its result or its error."""
    if comm.size == 1:
        return work()
    with together(comm):
        result = work() if comm.rank == 0 else None
        # Under the guard: a result that cannot be sent would leave the other ranks waiting.
        packed = pickle.dumps(result, pickle.HIGHEST_PROTOCOL)
    return pickle.loads(comm.bcast(packed, root=0))


def world_ranks(comm: MPI.Comm) -> tuple[int, ...]:
    """The ranks of `comm`, as `COMM_WORLD` numbers them."""
    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    return ranks


@cache
def lasting_communicator(ranks: tuple[int, ...]) -> MPI.Comm:
    """One communicator for all who ask for these ranks of the world. Collective over them."""
    if len(ranks) == 1:
        return MPI.COMM_SELF
    return MPI.COMM_WORLD.Create_group(MPI.COMM_WORLD.Get_group().Incl(ranks))


class Leader:
    """Lets rank 0 work alone, and call the other ranks in where it needs the mesh.

    Every rank registers the same objects in the same order, so that an index names each.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._objects: list[Any] = []

    def register(self, collective: Any) -> None:
        self._objects.append(collective)

    def run[T](self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0, and give every rank its result or its error. Collective."""
        comm = self._comm

        def lead() -> T:
            try:
                return work()
            finally:
                comm.bcast(None)  # ends the other ranks' calls

        calls = iter(lambda: comm.bcast(None), None) if comm.rank > 0 else ()
        for index, name, arguments in calls:
            with suppress(TfdError, Interrupted):  # rank 0 has the same error, and decides
                getattr(self._objects[index], name)(*arguments)
        return on_root(comm, lead)

    def call(self, method: Any, *arguments: Any) -> Any:
        """Call a bound method of a registered object on all ranks, from rank 0 inside `run`."""
        if self._comm.size > 1:
            self._comm.bcast((self._objects.index(method.__self__), method.__name__, arguments))
        return method(*arguments)
