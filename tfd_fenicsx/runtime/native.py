"""Compile a file of C once, keep the library in the user's cache, and load it.

The forms need a C compiler anyway, and a cached library loads in a millisecond.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

from ..errors import Interrupted, TfdError

_FLAGS = ("-O3", "-ffp-contract=fast", "-fPIC", "-shared")


def library(source: Path) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    key = repr((source.read_bytes(), _FLAGS, platform.system(), platform.machine()))
    name = f"{source.stem}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.so"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tfd-fenicsx"
    with suppress(OSError):
        return ctypes.CDLL(str(cache / name))
    with suppress(OSError):  # a cache that cannot be written only costs the next run a second
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            # The move is atomic, so runs that compile at the same time need no lock.
            _compiled(compiler, source, Path(scratch) / name).replace(cache / name)
        return ctypes.CDLL(str(cache / name))
    with tempfile.TemporaryDirectory() as scratch:
        return ctypes.CDLL(str(_compiled(compiler, source, Path(scratch) / name)))


def _compiled(compiler: list[str], source: Path, target: Path) -> Path:
    command = [*compiler, *_FLAGS, str(source), "-o", str(target)]
    try:
        run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    except OSError as error:
        raise TfdError(
            f"The time loop needs a C compiler, but {compiler[0]} fails: {error}"
        ) from None
    if run.returncode < 0:  # Ctrl-C reaches the compiler too
        raise Interrupted
    if run.returncode:
        raise TfdError(
            f"The time loop could not be compiled by {compiler[0]}: {run.stderr.strip()}"
        )
    return target
