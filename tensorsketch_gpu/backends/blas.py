"""Hold BLAS to one thread, where its own threads would only get in the way."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@functools.cache
def _controller() -> Any:
    # SciPy's own BLAS must be loaded before the controller looks for it.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit is process-wide, so the first caller in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None

    def change(self, step: int) -> None:
        with self.lock:
            if self.holders == 0:
                self.limiter = _controller().limit(limits=1, user_api="blas")
            self.holders += step
            if self.holders == 0:
                self.limiter.restore_original_limits()


_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_limit, "lock", threading.Lock()))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    _limit.change(+1)
    try:
        yield
    finally:
        _limit.change(-1)


def blas_is_limited() -> bool:
    return _limit.holders > 0
