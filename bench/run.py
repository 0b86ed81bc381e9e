"""Measure every contender of one case."""

import dataclasses
import importlib.util
import platform
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from tensorsketch_gpu.backends.dispatch import resolve, why_unavailable
from tensorsketch_gpu.backends.numba.threads import thread_count

from .case import Case, Contender
from .measure import bandwidth, measure
from .records import Record

_PACKAGES = "numpy", "scipy", "numba", "scikit-learn", "tensorly", "pyttb", "pygenten", "dask"


def _machine() -> str:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, TypeError):
        cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    gpu = "no GPU" if why_unavailable("cuda") else resolve("cuda").describe_device()
    found = (d for name in _PACKAGES for d in metadata.distributions(name=name))
    versions = ", ".join(dict.fromkeys(f"{d.name} {d.version}" for d in found))
    return (
        f"{cpu}, threads: {thread_count()}, {gpu}. Python {platform.python_version()}, {versions}."
    )


def _can_run(contender: Contender, backends: Sequence[str]) -> bool:
    if contender.kind == "gpu peer" and "cuda" not in backends:
        return False
    if contender.kind == "program":
        return shutil.which(contender.needs) is not None
    return not contender.needs or importlib.util.find_spec(contender.needs) is not None


def _figures(case: Case, contender: Contender, backend: str | None) -> Record:
    found = measure(case, contender, backend)
    case.peak_bytes = None if contender.kind == "program" else found.peak_bytes
    metrics = {"seconds": min(found.seconds), "peak bytes": case.peak_bytes}
    metrics |= case.metrics(found.result)
    on_gpu = found.transfer_seconds is not None
    if on_gpu:
        metrics["transfer seconds"] = found.transfer_seconds
    if size := case.bytes_read():
        metrics["share of bandwidth"] = size / metrics["seconds"] / bandwidth(on_gpu)
    return {"metrics": metrics, "curve": case.curve(found.result)}


def _row(case: Case, contender: Contender, backend: str | None) -> Record:
    row = {"contender": contender.name, "backend": backend}
    try:
        return row | _figures(case, contender, backend)
    except MemoryError as error:
        if contender.kind == "ours":
            raise
        return row | {"metrics": {}, "curve": None, "failure": str(error)}


def run_case(case: Case, backends: Sequence[str]) -> Record:
    rows = [
        _row(case, contender, backend)
        for contender in case.contenders()
        if _can_run(contender, backends)
        for backend in (backends if contender.kind == "ours" else [None])
    ]
    return {
        "title": case.title,
        "published": case.published,
        "targets": [dataclasses.asdict(target) for target in case.targets],
        "machine": _machine(),
        "rows": rows,
    }
