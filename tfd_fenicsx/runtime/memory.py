"""How much more memory this process may take.

On Linux a container or a scheduler puts it in a control group, whose limit, like those of the
groups above it, may be far below what the node has free. The files are described in the kernel's
admin-guide/cgroup-v2 and cgroup-v1/memory. Other schedulers limit each process, as `ulimit` does.
"""

import math
import resource
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Files(NamedTuple):
    """Where a group keeps its limit and its use, and how memory.stat names cached files."""

    limit: str
    use: str
    cache: tuple[str, str]


_VERSIONS = {
    "cgroup2": _Files("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": _Files(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's group, for each type of file system that may account for memory."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    return groups


def _folders(root: Path) -> Iterator[tuple[Path, _Files]]:
    """The folders of our groups, and of all above them that we can see."""
    groups = _own_groups(root)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) not in groups:
            continue
        # A container sees only a subtree, which starts at `top`.
        top, place = mount.split()[3:5]
        own = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
        for group in (own, *own.parents):
            yield root / place.lstrip("/") / group, _VERSIONS[kind]


def _room(folder: Path, files: _Files) -> float:
    """The group's limit less its use. Cached files count as free: the kernel drops them."""
    try:
        limit, use = (int((folder / name).read_text()) for name in (files.limit, files.use))
    except (OSError, ValueError):  # no such controller here, or the word "max"
        return math.inf
    counts = (line.split() for line in _lines(folder / "memory.stat"))
    cached = sum(int(words[1]) for words in counts if words and words[0] in files.cache)
    return max(limit - max(use - cached, 0), 0)


@cache
def _map_blas_buffers() -> None:
    """OpenBLAS maps a buffer at its first use, and ends the process if it cannot. So use each
    copy of it while there is room, and count only what is left after that."""
    import numpy as np
    from petsc4py import PETSc
    from scipy import linalg

    size = 300  # a small matrix is factored without the buffer
    np.linalg.cholesky(np.eye(size))
    linalg.cholesky(np.eye(size))
    matrix = PETSc.Mat().createDense(size, array=np.eye(size), comm=PETSc.COMM_SELF)
    matrix.factorCholesky(order := PETSc.IS().createStride(size, comm=PETSc.COMM_SELF))
    order.destroy()
    matrix.destroy()


def room_under_ulimit() -> float:
    """Bytes that this process alone may still map, under `ulimit -v` and `ulimit -d`."""
    import psutil

    if sys.platform != "linux":  # macOS enforces neither
        return math.inf
    room = math.inf
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            _map_blas_buffers()
            room = min(room, max(limit - getattr(psutil.Process().memory_info(), field), 0))
    return room


def available_memory(root: Path = Path("/")) -> float:
    """Bytes free on this node, and in every control group of this process."""
    import psutil

    groups = _folders(root) if sys.platform == "linux" else ()
    return float(min([psutil.virtual_memory().available, *(_room(*group) for group in groups)]))
