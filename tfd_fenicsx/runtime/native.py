"""Compile a file of C with cffi, keep the module in the user's cache, and load it.

`NAME.h` declares what Python may use of `NAME.c`, which lies beside it. cffi reads the header
too, so it has no directive but `#define` of a whole number. The header and the standard headers
of Python (`math.h`, `stddef.h`, `stdlib.h`, `string.h`) are put before the source.
"""

import hashlib
import importlib.util
import os
import shutil
import signal
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import TfdError

_FLAGS = ["-O3", "-ffp-contract=fast", "-g0", "-w"]
_C_TYPES = {np.dtype(float): "double[]", np.dtype(np.intp): "ptrdiff_t[]"}

# One cached module may serve the unlike nodes of a cluster. So a function that is marked
# FOR_EACH_PROCESSOR is compiled twice, and the version is chosen at load.
_MACROS = """
#if defined(__x86_64__) && defined(__gnu_linux__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("fma", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif
#define INLINE static inline __attribute__((always_inline))
"""


class Library(NamedTuple):
    """A compiled file: `lib` has its functions, and `ffi` makes its structures and callbacks."""

    ffi: Any
    lib: Any

    def pointer(self, array: np.ndarray | None) -> Any:
        """A C-contiguous array of `float` or `intp` as C takes it, uncopied. None is NULL.

        The pointer keeps the array alive, but a structure does not keep its pointers alive.
        """
        if array is None:
            return self.ffi.NULL
        return self.ffi.from_buffer(_C_TYPES[array.dtype], array)


@cache
def library(source: Path) -> Library:
    """The module of `source`, which is compiled unless the cache has it for this compiler."""
    header = source.with_suffix(".h").read_text()
    code = "\n".join([_MACROS, header, f'#line 1 "{source.name}"', source.read_text()])
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    key = repr((code, _FLAGS, compiler, os.environ.get("CFLAGS")))
    name = f"tfd_{source.stem}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tfd-fenicsx"
    cached = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    with suppress(ImportError):
        return _load(name, cached)
    with tempfile.TemporaryDirectory() as scratch:
        module = _compile(name, header, code, scratch, compiler)
        with suppress(OSError):  # a cache that cannot be written only costs the next run a compile
            _store(module, cached)
            module = cached
        return _load(name, module)


def _compile(name: str, header: str, code: str, folder: str, compiler: str) -> Path:
    import cffi

    builder = cffi.FFI()
    builder.cdef(header)
    builder.set_source(name, code, extra_compile_args=_FLAGS)
    # The compiler inherits this mask. Ctrl-C would otherwise end it, and look like its failure.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        return Path(builder.compile(tmpdir=folder))
    except cffi.VerificationError as error:
        raise TfdError(f"This needs a C compiler, but {compiler} fails: {error}") from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _store(module: Path, cached: Path) -> None:
    """The move is atomic, so runs that compile at once, or are killed, need no lock."""
    cached.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cached.parent) as scratch:
        Path(shutil.copy(module, scratch)).replace(cached)


def _load(name: str, file: Path) -> Library:
    spec = importlib.util.spec_from_file_location(name, file.absolute())
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    return Library(module.ffi, module.lib)
