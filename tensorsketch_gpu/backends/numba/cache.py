"""Keep compiled loops on disk, where a fault costs only a new compilation."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    @contextlib.contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        """Numba loads and saves inside this. Unpickling a damaged file can raise anything."""
        try:
            yield
        except Exception:
            # Without its index the entry is written afresh, and no stale code can be loaded.
            with contextlib.suppress(OSError):
                os.unlink(self._cache_file._index_path)


def with_cache(loop: Any) -> Any:
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to write a cache
        if hasattr(loop, "py_func"):  # not so under NUMBA_DISABLE_JIT
            loop._cache = _ForgivingCache(loop.py_func)
    return loop
