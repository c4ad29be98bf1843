"""Compile forms through a cache that a killed run cannot block."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from filelock import FileLock

from ..errors import InputError, TfdError
from ..runtime.parallel import on_root, together
from ..runtime.watch import stop_if_idle

_ROOM = 2**21  # bytes; the source, object and library of a large form take about this much


@contextmanager
def _cache(comm: MPI.Comm, shelf: str) -> Iterator[dict[str, Any]]:
    """Lock a folder of our own cache. Whatever is unfinished in it then belongs to a dead run."""
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "tfd_fenicsx" / shelf
    stop_if_idle(comm)
    with ExitStack() as stack:
        with together(comm), _explained(folder):
            if comm.rank == 0:
                stack.enter_context(FileLock(folder / "lock"))
                _sweep(folder)
        # FFCx swaps these while it compiles, and puts them back only if all goes well.
        stack.callback(setattr, logging.root, "handlers", logging.root.handlers[:])
        try:
            yield {"cache_dir": folder}
        except (cffi.VerificationError, RuntimeError, OSError) as error:
            # DOLFINx raises it on all ranks.
            stop_if_idle(comm)  # Ctrl-C reaches the compiler too
            on_root(comm, lambda: _require_room(folder))
            raise TfdError(
                f"A form could not be compiled: {error}. "
                f"This needs a C compiler, and room in {tempfile.gettempdir()}."
            ) from error


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"The form cache {folder.parent} cannot be written ({error.strerror}). Make room there "
            "(the cache itself may be deleted), or set XDG_CACHE_HOME to another folder."
        ) from error


def _require_room(folder: Path) -> None:
    """A compiler that fails does not tell us why, so try the disk ourselves."""
    try:
        with _explained(folder), tempfile.TemporaryFile(dir=folder) as probe:
            # Random, since a file system may compress.
            probe.write(np.random.default_rng(0).bytes(_ROOM))
    finally:
        with suppress(OSError):
            _sweep(folder)


def _sweep(folder: Path) -> None:
    """Remove unfinished modules, for which FFCx would wait."""
    names = set(os.listdir(folder))  # noqa: PTH208  (a Path for each of thousands of files is slow)
    for source in [name for name in names if name.endswith((".c", ".c.failed"))]:
        module = source.partition(".")[0]
        if f"{module}.c.cached" not in names:
            for leftover in folder.glob(f"{module}.*"):
                leftover.unlink(missing_ok=True)


def compile_form(comm: MPI.Comm, form: Any) -> fem.Form:
    # With a folder for each first digit, runs that compile different forms seldom wait in turn.
    with _cache(comm, form.signature()[0]) as options:
        return fem.form(form, jit_options=options)


def compile_expression(comm: MPI.Comm, expression: Any, points: np.ndarray) -> fem.Expression:
    with _cache(comm, "expressions") as options:
        return fem.Expression(expression, points, comm=comm, jit_options=options)


def evaluate_expression(
    mesh: Mesh, expression: Any, points: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Scalar UFL at reference `points` in owned `cells`, of shape (cells, points). Collective."""
    if isinstance(expression, ufl.classes.ConstantValue):  # it has no mesh to compile for
        return np.full((cells.size, len(points)), float(expression))
    values = compile_expression(mesh.comm, expression, points).eval(mesh, cells)
    return values.reshape(cells.size, len(points))
