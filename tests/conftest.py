import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

import support

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts a background job with Ctrl-C ignored, and the tests that send it would then fail.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """Have DOLFINx compile without optimisation, into a cache of the tests' own.

    It reads these options from a file, and so do the processes that the tests start.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or support.ROOT / "build") / "tfd-test-forms"
    options = {"cache_dir": str(cache.absolute()), "cffi_extra_compile_args": ["-O0", "-g0"]}
    home = tempfile.TemporaryDirectory()
    config.add_cleanup(home.cleanup)
    file = Path(home.name) / "dolfinx" / "dolfinx_jit_options.json"
    file.parent.mkdir()
    file.write_text(json.dumps(options))
    os.environ["XDG_CONFIG_HOME"] = home.name


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path, root=0)
    MPI.COMM_WORLD.barrier()


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    """Mark `parallel` each case that has the parameters which a `parallel_case` names."""
    matched = {}
    for item in items:
        for mark in item.iter_markers("parallel_case"):
            chosen = all(item.callspec.params[key] == value for key, value in mark.kwargs.items())
            if chosen:
                item.add_marker("parallel")
            name = f"{item.path.name}::{item.originalname} with {mark.kwargs}"
            matched[name] = chosen or matched.get(name, False)
    stale = [name for name, found in matched.items() if not found]
    if stale and not any("[" in argument for argument in config.args):  # unless cases were named
        raise pytest.UsageError(f"parallel_case matches no case of {'; '.join(stale)}")


def pytest_runtest_setup(item):
    support.both_cores = item.get_closest_marker("both_cores") is not None


def codes(item, marker):
    return [code for mark in item.iter_markers(marker) for code in mark.args]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with support.allowing(*codes(item, "allows")), support.expecting(*codes(item, "expects")):
        return (yield)


def pytest_runtest_logreport(report):
    """Under mpirun a failure ends the job, since the other ranks may be waiting for this one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        heading = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}"
        print(heading, report.longreprtext, sep="\n", file=sys.stderr, flush=True)
        time.sleep(1)  # for the launcher to pass that on
        MPI.COMM_WORLD.Abort(1)
