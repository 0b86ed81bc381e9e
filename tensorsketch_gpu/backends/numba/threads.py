"""The compiler settings and the one thread pool that all loops share."""

import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np

from ..protocol import Array
from .cache import with_cache

Result = TypeVar("Result")

# Below this many multiply-adds NumPy is done before a loop could be loaded, let alone compiled.
SMALL_WORK = 2**17
# Handing work to another thread costs about as much as this many multiply-adds.
WORK_PER_THREAD = 2**19
# Small calls that NumPy takes, in about the time that loading their loops would.
PATIENCE = 2000
_small_calls = itertools.count()


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use. Sums may be reordered, but NaN and infinity keep their meaning."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    return with_cache(numba.njit(**options)(function))


class _Job(threading.local):
    is_large = False


_job = _Job()


@contextmanager
def part_of_large_job() -> Iterator[None]:
    """Operators called in here run their loops however small the piece, on this thread alone."""
    outer, _job.is_large = _job.is_large, True
    try:
        yield
    finally:
        _job.is_large = outer


def is_small(work: float) -> bool:
    return work < SMALL_WORK and not _job.is_large


def is_small_and_rare(work: float) -> bool:
    """For operators that small decompositions call all the time."""
    return is_small(work) and next(_small_calls) < PATIENCE


def thread_count() -> int:
    for variable in ("TENSORSKETCH_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(variable, "")
        if setting.isdecimal() and int(setting) > 0:
            return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _new_pool() -> None:
    """Threads start on demand. A forked child inherits none, so it needs a pool of its own."""
    global _pool
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 2), thread_name_prefix="tensorsketch")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def _part_count(work: float, private: float) -> int:
    """Threads worth using, if each must clear and hand in `private` entries of its own."""
    most = 1 if _job.is_large else int(work // max(WORK_PER_THREAD, 4 * private))
    return min(thread_count(), most) if most > 1 else 1


def split(count: int, work: float, private: float = 0) -> list[int]:
    """Bounds of equal ranges of `count` items, one for each thread."""
    parts = max(1, min(_part_count(work, private), count))
    return [count * part // parts for part in range(parts + 1)]


def split_by(starts: Array, work: float, private: float = 0, overhead: int = 0) -> list[int]:
    """Bounds of ranges of equal cost, where item i costs its length in `starts` + `overhead`."""
    count, parts = len(starts) - 1, _part_count(work, private)
    if parts == 1:
        return [0, count]
    # A coarse grid is balanced enough, and spares a pass over `starts`.
    grid = np.linspace(0, count, min(count, 1024 * parts) + 1).astype(np.int64)
    cost = starts[grid] + overhead * grid
    inner = grid[np.searchsorted(cost, cost[-1] * np.arange(1, parts) / parts)]
    return [0, *inner.tolist(), count]


def run(task: Callable[[int, int], Result], bounds: Sequence[int]) -> list[Result]:
    """Call ``task(first, last)`` for each range: the first here, the others in the pool."""
    ranges = list(itertools.pairwise(bounds))
    if len(ranges) == 1:
        return [task(*ranges[0])]
    # The context carries `np.errstate`, which the caller may have set for this work.
    futures = [_pool.submit(copy_context().run, partial(task, *span)) for span in ranges[1:]]
    try:
        return [task(*ranges[0]), *(future.result() for future in futures)]
    finally:
        wait(futures)


def run_and_sum(task: Callable[[int, int], Array], bounds: Sequence[int]) -> Array:
    """Add up the tasks' private results in a fixed order, so that runs repeat exactly."""
    total, *others = run(task, bounds)
    with np.errstate(all="ignore"):  # the caller reports entries that are not finite
        for other in others:
            total += other
    return total
