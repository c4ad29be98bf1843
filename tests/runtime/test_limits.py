"""The memory guard."""

from types import SimpleNamespace

from mpi4py import MPI

import psutil
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.runtime.limits import require_memory

GIB = 2**30


@pytest.mark.parallel
def test_a_run_beyond_the_room_on_the_node_is_refused_on_every_rank(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=GIB))
    require_memory(MPI.COMM_WORLD, 0.9 * GIB, "It", "")
    with pytest.raises(tfd.InputError, match="2 GiB of memory, and 1 GiB is available"):
        require_memory(MPI.COMM_WORLD, 1.999 * GIB, "It", "")
