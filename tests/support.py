"""What several test files share: paths, warnings, and running things as a user would."""

import gc
import io
import os
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest

from tfd_fenicsx.errors import InputError, TfdWarning

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "tfd_fenicsx" / "cli" / "examples"
SHARED = Path(os.environ.get("TFD_PUBLIC_FILES") or ROOT.parent / "shared").absolute()
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason=f"the public test files are not in {SHARED}: set TFD_PUBLIC_FILES"
)
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
# Open MPI refuses more ranks than cores, and root, as in a container. It pins every job to the
# same cores. Version 5 reads the PRTE names. Ranks on one machine need no TCP, which complains
# where there is no network.
_FOR_OPEN_MPI = {
    "OMPI_MCA_btl": "^tcp",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
# What its launcher adds to the standard error when a rank fails.
_FROM_OPEN_MPI = re.compile(r"^-{70,}\n(?s:.*?)^-{70,}\n|^\[[\w.-]+:\d+\] .*\n", re.M)
# Whether work under a launcher lasts long enough for these lines depends on the machine.
PROGRESS = re.compile(r"^progress: (.*)\n", re.M)
TIME_LIMIT = 300  # seconds for a process that a test starts; only one that hangs gets near it
both_cores = False  # whether the running test has that marker; conftest.py sets it


def launcher(ranks):
    assert ranks == 1 or both_cores, "A test that starts mpirun must be marked both_cores."
    return [shutil.which("mpirun", path=PATH), "-n", str(ranks)] if ranks > 1 else []


def environment(timeout=TIME_LIMIT):
    """For a process that may start `mpirun`, whose job then ends after `timeout` seconds."""
    variables = {**_FOR_OPEN_MPI, **os.environ, "PATH": PATH, "MPIEXEC_TIMEOUT": str(timeout)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process compiles the package again
    return variables


def python(*arguments, ranks=1, cwd=None, timeout=TIME_LIMIT, env=None):
    """Run Python in a new process, under mpirun if `ranks` > 1, and capture its output."""
    run = subprocess.run(
        [*launcher(ranks), sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment(timeout) | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout + 10,
    )
    if OPEN_MPI and ranks > 1:
        run.stderr = _FROM_OPEN_MPI.sub("", run.stderr)
    run.progress, run.stderr = PROGRESS.findall(run.stderr), PROGRESS.sub("", run.stderr)
    return run


def cli(*arguments, cwd=None, ranks=1, **options):
    """Run `tfd`. On one rank and without `env` that is done here, which saves the imports."""
    if ranks > 1 or "env" in options:
        return python("-m", "tfd_fenicsx", *arguments, cwd=cwd, ranks=ranks, **options)
    from tfd_fenicsx.cli import main
    from tfd_fenicsx.cli.terminal import terminal

    assert MPI.COMM_WORLD.size == 1, "In a parallel test, call what the command calls."
    words = ["tfd", *map(str, arguments)]
    thresholds = gc.get_threshold()
    with (
        chdir(cwd or "."),
        patch("sys.argv", words),
        patch.multiple(terminal, quiet=False, debug=False),
        redirect_stdout(io.StringIO()) as stdout,
        redirect_stderr(io.StringIO()) as stderr,
        warnings.catch_warnings(record=True) as caught,
        pytest.raises(SystemExit) as ending,
    ):
        warnings.resetwarnings()  # as in a new process
        for hidden in (
            DeprecationWarning,
            PendingDeprecationWarning,
            ImportWarning,
            ResourceWarning,
        ):
            warnings.simplefilter("ignore", hidden)
        warnings.filterwarnings("ignore", r"numpy\.\w+ size changed")  # as NumPy does on import
        main()
    gc.unfreeze()
    gc.set_threshold(*thresholds)
    errors = PROGRESS.sub("", stderr.getvalue())
    errors += "".join(f"{item.message!r}\n" for item in caught)
    return subprocess.CompletedProcess(words, ending.value.code or 0, stdout.getvalue(), errors)


def on_two_ranks(*values):
    """A case of a test that starts mpirun: these parameters, and then `ranks` = 2."""
    return pytest.param(*values, 2, marks=pytest.mark.both_cores)


def pytest_on(file, *arguments, ranks=1):
    """Run a test file from elsewhere under this suite's settings and hooks."""
    settings = ["-c", ROOT / "pyproject.toml", "-p", "conftest", "-p", "no:cacheprovider"]
    path = os.pathsep.join([str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])])
    options = {"ranks": ranks, "cwd": file.parent, "env": {"PYTHONPATH": path}}
    return python("-m", "pytest", *settings, *arguments, file, **options)


@contextmanager
def allowing(*codes):
    """Let the warnings with these codes pass. Any other is still an error."""
    with warnings.catch_warnings():
        for code in codes:
            warnings.simplefilter("ignore", TfdWarning.of(code))
        yield


@contextmanager
def expecting(*codes):
    """Require a warning with each of these codes. Any other is still an error."""
    with warnings.catch_warnings(record=True) as caught:
        for code in codes:
            warnings.simplefilter("always", TfdWarning.of(code))
        yield
    missing = set(codes)
    for item in caught:
        if issubclass(item.category, TfdWarning):
            missing.discard(item.category.code)
        else:  # a library's, for pytest to report
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
    if missing and MPI.COMM_WORLD.rank == 0:  # the other ranks issue none
        pytest.fail(f"No warning had the code {' or '.join(sorted(missing))}.")


@cache
def lack_of_opengl():
    """What `tfd view` must say on this machine, if it cannot draw."""
    from tfd_fenicsx.plot.view import find_backend

    try:
        find_backend(window=False)
    except InputError as error:
        return str(error)


def pixels(file):
    """A picture as an array of rows, columns, and red, green and blue from 0 to 255."""
    from PIL import Image

    with Image.open(file) as image:
        return np.asarray(image.convert("RGB"), dtype=int)


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def mittag_leffler(alpha, z):
    """E_alpha(-z) for z > 0, from its integral over decay rates."""
    from scipy.integrate import quad

    if alpha == 1:
        return np.exp(-z)
    angle = np.pi * alpha

    def density(r):
        return np.exp(-((r * z) ** (1 / alpha))) / (r * r + 2 * r * np.cos(angle) + 1)

    pieces = [(0, 1 / z), (1 / z, np.inf)]
    return np.sin(angle) / angle * sum(quad(density, *p, epsabs=1e-14)[0] for p in pieces)


def write_files(folder, **files):
    """Write `case_toml="..."` as case.toml, and so on."""
    for name, text in files.items():
        (folder / ".".join(name.rsplit("_", 1))).write_text(text, encoding="utf-8")
