"""What several test files share: paths, and running things as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public test files are absent")
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])


def launcher(ranks):
    return [shutil.which("mpirun", path=PATH), "-n", str(ranks)] if ranks > 1 else []


def python(*arguments, ranks=1, cwd=None, timeout=120, env=None):
    """Run Python in a new process, under mpirun if `ranks` > 1, and capture its output."""
    return subprocess.run(
        [*launcher(ranks), sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PATH": PATH, "MPIEXEC_TIMEOUT": str(timeout), **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout + 10,
    )
