"""A fault in Numba's cache costs a compilation, and no more."""

import errno
import importlib.util

import numba
import pytest
from numba.core.caching import IndexDataCacheFile


@pytest.fixture
def fresh_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (file := tmp_path / "loops.py").write_text(
        "from tensorsketch_gpu.backends.numba.threads import jit\n@jit\ndef double(x): return 2 * x"
    )

    def load():
        spec = importlib.util.spec_from_file_location("loops", file)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(importlib.sys.modules, "loops", module)
        assert module.double(4) == 8
        return module.double.stats

    return load


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(tmp_path, fresh_loop, pattern):
    fresh_loop()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:40])
    assert not fresh_loop().cache_hits
    assert fresh_loop().cache_hits


def test_a_full_disk(tmp_path, fresh_loop, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", fail)
    assert fresh_loop().cache_misses
    assert not list(tmp_path.rglob("*.nbi"))
