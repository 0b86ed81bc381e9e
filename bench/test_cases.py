"""Time every contender of every case with pytest-benchmark."""

import dataclasses
import functools

import pytest

from tensorsketch_gpu.backends.dispatch import NAMES, why_unavailable

from .case import CASES
from .cases.cp import OwnFile
from .measure import bandwidth, measure


def _backends(config, contender):
    working = [name for name in NAMES if why_unavailable(name) is None]
    if contender.kind != "ours":
        return [None] if contender.kind == "peer" or "cuda" in working else []
    if chosen := config.getoption("backends"):
        return chosen.split(",")
    is_full = config.getoption("size") == "full"
    return [name for name in working if not (is_full and name == "numpy" and len(working) > 1)]


def _is_chosen(config, case):
    if case is OwnFile:
        OwnFile.path = config.getoption("file")
        return bool(OwnFile.path)
    return config.getoption("size") in case.sizes and (
        case.published or not config.getoption("papers")
    )


def pytest_generate_tests(metafunc):
    rows = [
        pytest.param(case, entry, backend, id=f"{case.__name__}-{entry.name}-{backend or 'peer'}")
        for case in CASES
        if _is_chosen(metafunc.config, case)
        for entry in case.contenders()
        for backend in _backends(metafunc.config, entry)
    ]
    metafunc.parametrize(("case_class", "contender", "backend"), rows)


@functools.lru_cache(maxsize=1)
def _loaded(case_class, size):
    return case_class(size)


def test_contender(benchmark, pytestconfig, case_class, contender, backend):
    if contender.package:
        pytest.importorskip(contender.package)
    case = _loaded(case_class, pytestconfig.getoption("size"))
    found = measure(case, contender, backend, lambda call: benchmark.pedantic(call, rounds=1))
    for seconds in found.seconds[1:]:
        benchmark.stats.update(seconds)
    case.peak_bytes = found.peak_bytes
    metrics = case.metrics(found.result)
    if found.transfer_seconds is not None:
        metrics["transfer seconds"] = found.transfer_seconds
    if size := case.bytes_read():
        on_gpu = found.transfer_seconds is not None
        metrics["share of bandwidth"] = size / min(found.seconds) / bandwidth(on_gpu)
    benchmark.extra_info.update(
        case=case.title,
        published=case.published,
        contender=contender.name,
        backend=backend,
        metrics=metrics | {"seconds": min(found.seconds), "peak bytes": found.peak_bytes},
        targets=[dataclasses.asdict(target) for target in case.targets],
    )
