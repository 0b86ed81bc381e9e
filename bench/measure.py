"""Measure one contender: on the host by the clock, and on a GPU by CUDA events."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numba.core import event

import tensorsketch_gpu as tsg
from tensorsketch_gpu.backends import resolve

from .case import Case, Contender
from .memory import PeakMemory

# A call is repeated until it has had about this long, and the best time counts.
SECONDS_PER_ROW = 2.5
QUICK_SHARE = 0.25
BANDWIDTH_ENTRIES = 2**26


class Measurement(NamedTuple):
    result: Any
    seconds: list[float]
    peak_bytes: int | None
    transfer_seconds: float | None


def on_clock(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def on_events(call: Callable[[], Any]) -> tuple[Any, float]:
    """Launches return at once, so only the device can say when their work was done."""
    import cupy

    start, end = cupy.cuda.Event(), cupy.cuda.Event()
    start.record()
    result = call()
    end.record()
    end.synchronize()
    return result, cupy.cuda.get_elapsed_time(start, end) / 1000


class PeakDeviceMemory:
    """CuPy's pool only grows, so its growth is the peak."""

    def __enter__(self) -> "PeakDeviceMemory":
        import cupy

        self._pool = cupy.get_default_memory_pool()
        self._pool.free_all_blocks()
        self._before = self._pool.total_bytes()
        return self

    def __exit__(self, *exception: object) -> None:
        self.bytes = self._pool.total_bytes() - self._before


def to_device(X: Any) -> Any:
    import cupyx.scipy.sparse

    upload = resolve("cuda").asarray
    if isinstance(X, list):
        return list(map(to_device, X))
    if isinstance(X, tsg.SparseTensor):
        return tsg.SparseTensor(upload(X.coords), upload(X.values), X.shape)
    if scipy.sparse.issparse(X):
        return cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(X))
    return upload(X) if isinstance(X, np.ndarray) else X


@functools.cache
def bandwidth(on_gpu: bool) -> float:
    """Bytes a second at which a dot product reads an array far larger than any cache."""
    array, timer = (
        resolve("cuda" if on_gpu else "numpy").xp.ones(BANDWIDTH_ENTRIES),
        on_events if on_gpu else on_clock,
    )
    return array.nbytes / min(timer(lambda: array @ array)[1] for _ in range(5))


def measure(case: Case, contender: Contender, backend: str | None) -> Measurement:
    """A quick call is repeated, and so is one that may have had to compile."""
    on_gpu = backend == "cuda" or contender.kind == "gpu peer"
    timer, watch = (on_events, PeakDeviceMemory) if on_gpu else (on_clock, PeakMemory)
    X, transfer = (
        timer(lambda: to_device(case.X)) if on_gpu and not case.stays_on_host else (case.X, None)
    )
    with tsg.use_backend(backend):
        call = contender.prepare(case, X)
        with watch() as memory, event.install_recorder("numba:compile") as compiled:
            result, first = timer(call)
        budget, seconds = SECONDS_PER_ROW * (1 if case.is_full else QUICK_SHARE), [first]
        least = int(bool(on_gpu or compiled.buffer))
        for repeat in range(max(least, min(int(budget / first), 30))):
            del result
            # Measuring memory empties the allocator's caches, so it is done just once more.
            with watch() if repeat == 0 else contextlib.nullcontext(memory) as memory:
                result, elapsed = timer(call)
            seconds.append(elapsed)
    return Measurement(result, seconds, memory.bytes, transfer)
