"""Host memory."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import numpy as np

from ..protocol import Array, Costs

# Vectorised code works through its input in pieces whose temporaries stay in cache.
_PIECE_ENTRIES = 2**18


def pieces(count: int, width: int = 1, at_least: int = 1) -> Iterator[slice]:
    """Cut `count` rows of `width` entries into cache-sized runs of `at_least` rows."""
    step = max(_PIECE_ENTRIES // max(width, 1), at_least, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def running(device: int | None = None) -> AbstractContextManager[None]:
    return nullcontext()


def asarray(array: Array) -> Array:
    return array if isinstance(array, np.ndarray) else array.get()


def to_host(array: Array) -> Array:
    return array


def all_to_host(arrays: Sequence[Array]) -> Sequence[Array]:
    return arrays


def _system_free_bytes() -> float:
    with suppress(OSError):
        for line in Path("/proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                return 1024 * int(line.split()[1])
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _container_limit() -> float:
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            return int(Path("/sys/fs/cgroup", name).read_text())
    return math.inf


def free_bytes() -> float:
    return min(_system_free_bytes(), _container_limit())


def costs() -> Costs:
    """Measured on two cores of a Xeon."""
    return Costs(launch=2e4, wait=0, factorisation=0, scattered=60, multiply_add={4: 0.1, 8: 0.2})
