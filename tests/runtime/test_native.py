"""Files of C are compiled once for each compiler, and a bad cache does no harm."""

import shutil

import numpy as np
import pytest

from tfd_fenicsx.errors import TfdError
from tfd_fenicsx.runtime.native import library

from support import write_files

HEADER = "double total(ptrdiff_t count, const double *values);\nint by_clang(void);\n"
SOURCE = """
FOR_EACH_PROCESSOR
double total(ptrdiff_t count, const double *values)
{
    return count ? values[0] + total(count - 1, values + 1) : 0;
}

int by_clang(void)
{
#ifdef __clang__
    return 1;
#endif
    return 0;
}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load a small file as a new process would, through an empty cache."""
    write_files(tmp_path, small_h=HEADER, small_c=SOURCE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return lambda: library.__wrapped__(tmp_path / "small.c")


def total(compiled, values):
    return compiled.lib.total(len(values), compiled.pointer(values))


def test_a_cached_module_is_not_compiled_again(load, monkeypatch):
    assert total(load(), np.arange(4.0)) == 6
    monkeypatch.setattr("cffi.FFI", None)
    compiled = load()
    assert total(compiled, np.arange(5.0)) == 10
    with pytest.raises(ValueError, match="contiguous"):
        total(compiled, np.arange(4.0)[::2])
    with pytest.raises(TypeError, match="double"):
        total(compiled, np.arange(4))


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
def test_each_compiler_has_its_own_module(load, monkeypatch, tmp_path):
    load()
    monkeypatch.setenv("CC", shutil.which("clang"))
    compiled = load()
    assert compiled.lib.by_clang() and total(compiled, np.arange(4.0)) == 6
    assert len(list(tmp_path.glob("cache/*/*"))) == 2


def test_a_damaged_module_is_replaced(load, monkeypatch, tmp_path):
    load()
    (module,) = tmp_path.glob("cache/*/*")
    damaged = tmp_path / "other" / module.relative_to(tmp_path / "cache")
    damaged.parent.mkdir(parents=True)
    damaged.touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert total(load(), np.arange(4.0)) == 6
    assert damaged.stat().st_size > 0


def test_a_cache_is_not_needed(load, tmp_path):
    (tmp_path / "cache").touch()
    assert total(load(), np.arange(4.0)) == 6


def test_a_missing_compiler_is_named(load, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(TfdError, match="needs a C compiler, but no-such-compiler fails"):
        load()
