"""Time every contender of every case with pytest-benchmark."""

import contextlib
import dataclasses
import functools
import time

import pytest
from numba.core import event

import tensorsketch_gpu as tsg
from tensorsketch_gpu.backends.dispatch import NAMES, why_unavailable

from . import cases  # noqa: F401
from .case import CASES
from .memory import PeakMemory

# A call is repeated until it has had about this long, and the best time counts.
_SECONDS_PER_ROW = 2.0


def _backends(config):
    if chosen := config.getoption("backends"):
        return chosen.split(",")
    working = [name for name in NAMES if why_unavailable(name) is None]
    is_full = config.getoption("size") == "full"
    return [name for name in working if not (is_full and name == "numpy" and len(working) > 1)]


def pytest_generate_tests(metafunc):
    rows = [
        pytest.param(case, entry, backend, id=f"{case.__name__}-{entry.name}-{backend or 'peer'}")
        for case in CASES
        if metafunc.config.getoption("size") in case.sizes
        for entry in case.contenders()
        for backend in (_backends(metafunc.config) if entry.kind == "ours" else [None])
    ]
    metafunc.parametrize(("case_class", "contender", "backend"), rows)


@functools.lru_cache(maxsize=1)
def _loaded(case_class, size):
    return case_class(size)


def _time(benchmark, call):
    """Repeat a quick call, and one that had to compile; return its result and peak memory."""
    with PeakMemory() as memory, event.install_recorder("numba:compile") as compiled:
        result = benchmark.pedantic(call, rounds=1)
    seconds = benchmark.stats.stats.min
    least = 1 if compiled.buffer or seconds < 5 * _SECONDS_PER_ROW else 0
    for repeat in range(max(least, min(int(_SECONDS_PER_ROW / seconds), 50))):
        del result
        # Measuring memory empties the allocator's caches, so it is done just once more.
        with PeakMemory() if repeat == 0 else contextlib.nullcontext(memory) as memory:
            started = time.perf_counter()
            result = call()
            benchmark.stats.update(time.perf_counter() - started)
    return result, memory.bytes


def test_contender(benchmark, pytestconfig, case_class, contender, backend):
    if contender.package:
        pytest.importorskip(contender.package)
    case = _loaded(case_class, pytestconfig.getoption("size"))
    with tsg.use_backend(backend):
        result, case.peak_bytes = _time(benchmark, contender.prepare(case, case.X))
    benchmark.extra_info.update(
        case=case.title,
        contender=contender.name,
        backend=backend,
        peak_bytes=case.peak_bytes,
        metrics=case.metrics(result),
        targets=[dataclasses.asdict(target) for target in case.targets],
    )
