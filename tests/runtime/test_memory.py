"""The memory guard, on copies of the files that the kernel shows a job."""

import resource
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import psutil
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.runtime import limits, memory
from tfd_fenicsx.runtime.memory import available_memory

from support import python

GIB = 2**30
ON_LINUX = sys.platform == "linux"
V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)


@pytest.fixture(autouse=True)
def linux_with_100_gib_free(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GIB))
    monkeypatch.setattr(sys, "platform", "linux")


def tree(root, cgroup, mounts, groups):
    files = {"proc/self/cgroup": cgroup, "proc/self/mountinfo": mounts}
    for folder, group in groups.items():
        files |= {f"sys/fs/cgroup/{folder}/memory.{name}": text for name, text in group.items()}
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n".replace("\n\n", "\n"))
    return root


def v2(limit, use, cache=0):
    stat = f"anon 1\nfile {9 * GIB}\nactive_file {cache * GIB}\ninactive_file {cache * GIB}"
    return {"max": limit * GIB if limit else "max", "current": use * GIB, "stat": stat}


def v1(limit, use, cache=0):
    return {
        "limit_in_bytes": limit * GIB if limit else 9223372036854771712,
        "usage_in_bytes": use * GIB,
        "stat": f"inactive_file 1\ntotal_inactive_file {2 * cache * GIB}\ntotal_active_file 0",
    }


CASES = {
    "Slurm, v2: the limit is on the job, above our task": (
        "0::/slurm/job_7/step_0/task_0",
        V2.format("/"),
        {"slurm/job_7": v2(8, 5, 1), "slurm/job_7/step_0/task_0": v2(0, 1), "other": v2(1, 1)},
        5,
    ),
    "Slurm, v1: the step has less room than the job": (
        "5:cpu:/\n4:memory:/slurm/job_7/step_0\n0::/",
        V1.format("/"),
        {
            "memory": v1(0, 50),
            "memory/slurm/job_7": v1(16, 5),
            "memory/slurm/job_7/step_0": v1(8, 4, 1),
        },
        6,
    ),
    "a container, v2": ("0::/", V2.format("/"), {"": v2(4, 3)}, 1),
    "a container, v1: it sees only its subtree": (
        "4:memory:/docker/1f",
        V1.format("/docker/1f"),
        {"memory": v1(4, 1)},
        3,
    ),
    "over the limit": ("0::/a", V2.format("/"), {"a": v2(4, 5)}, 0),
    "a limit above what the node has free": ("0::/a", V2.format("/"), {"a": v2(512, 5)}, 100),
    "no limit": ("0::/a", V2.format("/"), {"a": v2(0, 5)}, 100),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_group_counts_less_what_is_in_use(tmp_path, case):
    *files, room = CASES[case]
    assert available_memory(tree(tmp_path, *files)) == room * GIB


def test_without_those_files_the_nodes_memory_counts(tmp_path):
    assert available_memory(tmp_path) == 100 * GIB


def test_nothing_is_read_on_macos(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(Path, "read_text", lambda path, **_: pytest.fail(f"read {path}"))
    assert available_memory() == 100 * GIB


@pytest.mark.parallel
def test_a_run_beyond_the_room_is_refused_on_every_rank(tmp_path, monkeypatch):
    root = tree(tmp_path, "0::/a", V2.format("/"), {"a": v2(4, 3)})
    monkeypatch.setattr(limits, "available_memory", lambda: available_memory(root))
    limits.require_memory(MPI.COMM_WORLD, 0.9 * GIB, "It", "")
    with pytest.raises(tfd.InputError, match="2 GiB of memory, and 1 GiB is available"):
        limits.require_memory(MPI.COMM_WORLD, 2 * GIB, "It", "")


@pytest.mark.parallel
@pytest.mark.skipif(not ON_LINUX, reason="only Linux enforces these limits")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "VmSize:"), ("RLIMIT_DATA", "VmData:")])
def test_each_rank_adds_the_room_under_its_ulimit(name, field, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 100 * GIB)
    kind, room = getattr(resource, name), MPI.COMM_WORLD.size * GIB
    memory._map_blas_buffers()
    words = Path("/proc/self/status").read_text().split()
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (1024 * int(words[words.index(field) + 1]) + GIB, before[1]))
    try:
        limits.require_memory(MPI.COMM_WORLD, 0.8 * room, "It", "")
        with pytest.raises(tfd.InputError, match="is available under this job's ulimit"):
            limits.require_memory(MPI.COMM_WORLD, 1.1 * room, "It", "")
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.skipif(not ON_LINUX, reason="only Linux enforces these limits")
def test_after_the_guard_openblas_needs_no_more_room():
    script = """
import resource, tfd_fenicsx as tfd, numpy as np, psutil, scipy.linalg
from petsc4py import PETSc
from threadpoolctl import threadpool_limits
from tfd_fenicsx.runtime.memory import room_under_ulimit
def leave(room):
    limit = psutil.Process().memory_info().vms + room
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
threadpool_limits(1)
leave(2**30)
room_under_ulimit()
leave(2**24)  # less than any build's buffer
ones = np.ones((400, 400))
matrix = PETSc.Mat().createDense(400, array=ones)
print((ones @ ones)[0, 0], scipy.linalg.blas.dgemm(1, ones, ones)[0, 0], (matrix @ matrix)[0, 0])
"""
    assert python("-c", script).stdout == "400.0 400.0 400.0\n"
