import hashlib
import importlib.metadata
import json
import os
import shlex
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from functools import cache
from pathlib import Path

from mpi4py import MPI

# Tests write HDF5 files. Where Numba is installed, a plain import of h5py fails after DOLFINx's.
import h5py  # noqa: F401
import pytest
from hypothesis import settings

import support

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts a background job with Ctrl-C ignored, and the tests that send it would then fail.
signal.signal(signal.SIGINT, signal.default_int_handler)
# For each form, setuptools searches all installed packages for its plugins, six times over.
importlib.metadata.entry_points = cache(importlib.metadata.entry_points)

FORM_FLAGS = ["-O0", "-g0", "-w"]
# What every module of cffi begins with.
PYTHON_HEADER = """#include <pyconfig.h>
#if !defined(Py_DEBUG) && !defined(Py_GIL_DISABLED)
#define Py_LIMITED_API
#endif
#include <Python.h>
"""


def precompiled_header(folder):
    """Flags that spare GCC from reading Python.h for each form, which takes half of its time.

    GCC ignores a precompiled header that does not suit. Clang would fail, so it gets none.
    """
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    version = subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout
    if "Free Software Foundation" not in version:
        return []
    flags = shlex.split(os.environ.get("CFLAGS") or sysconfig.get_config_var("CFLAGS"))
    flags += ["-fPIC", "-std=c17", *FORM_FLAGS, "-I", sysconfig.get_path("include")]
    key = hashlib.sha256(repr((version, flags, sys.version)).encode()).hexdigest()
    header = folder / f"python-{key[:12]}.h"
    if not header.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # other processes do this too
            draft = Path(scratch, header.name)
            draft.write_text(PYTHON_HEADER)
            subprocess.run([*compiler, *flags, draft], capture_output=True)
            for file in [*Path(scratch).glob("*.gch"), draft]:
                file.replace(folder / file.name)
    return ["-include", str(header)]


def pytest_configure(config):
    """Have DOLFINx compile without optimisation, into a cache of the tests' own.

    It reads these options from a file, and so do the processes that the tests start.
    """
    forms = Path(os.environ.get("XDG_CACHE_HOME") or support.ROOT / "build", "tfd-test-forms")
    flags = FORM_FLAGS + precompiled_header(forms.absolute())
    options = {"cache_dir": str(forms.absolute()), "cffi_extra_compile_args": flags}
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
