"""Time one contender with pytest-benchmark: on the host by the clock, on a GPU by CUDA events."""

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

_MOST_ROUNDS = 30
BANDWIDTH_ENTRIES = 2**26


class Limits(NamedTuple):
    """From ``--benchmark-max-time`` and ``--benchmark-min-rounds``."""

    seconds: float
    rounds: int


class Measurement(NamedTuple):
    result: Any
    peak_bytes: int | None
    transfer_seconds: float | None


class Stopwatch:
    """pytest-benchmark's timer. It runs only during a call, by whichever clock suits that call."""

    seconds = 0.0

    @classmethod
    def read(cls) -> float:
        return cls.seconds


def on_clock(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def on_its_own_clock(call: Callable[[], Any]) -> tuple[Any, float]:
    """A program's time leaves out the files that we exchange with it."""
    return (result := call()), result.seconds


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


class _Rounds:
    """Runs a call, and keeps its last result and its peak memory."""

    def __init__(self, call: Callable[[], Any], timer: Callable, watch: Callable) -> None:
        self._call, self._timer, self._watch = call, timer, watch
        self.result, self.peak_bytes, self._count = None, None, 0

    def run(self) -> float:
        # Measuring memory empties the allocator's caches, so it is done only twice.
        self.result, self._count = None, self._count + 1
        with self._watch() if self._count <= 2 else contextlib.nullcontext() as memory:
            self.result, seconds = self._timer(self._call)
        self.peak_bytes = memory.bytes if memory else self.peak_bytes
        return seconds


def measure(
    benchmark: Any, case: Case, contender: Contender, backend: str | None, limits: Limits
) -> Measurement:
    """A first call warms up, unless it took so long that it has to serve as the only round."""
    on_gpu = backend == "cuda" or contender.kind == "gpu peer"
    timer, watch = (on_events, PeakDeviceMemory) if on_gpu else (on_clock, PeakMemory)
    X, transfer = (
        timer(lambda: to_device(case.X)) if on_gpu and not case.stays_on_host else (case.X, None)
    )
    timer = on_its_own_clock if contender.kind == "program" else timer
    with tsg.use_backend(backend):
        rounds = _Rounds(contender.prepare(case, X), timer, watch)
        with event.install_recorder("numba:compile") as compiled:
            first = rounds.run()
        count = min(int(limits.seconds / first), _MOST_ROUNDS)
        is_cold = on_gpu or compiled.buffer or (case.warms_up and contender.kind != "program")
        counted = [] if count or is_cold else [first]

        def one_round() -> None:
            Stopwatch.seconds += counted.pop() if counted else rounds.run()

        benchmark.pedantic(one_round, rounds=max(count, limits.rounds))
    return Measurement(rounds.result, rounds.peak_bytes, transfer)
