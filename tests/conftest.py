import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tensorsketch_gpu.backends import resolve
from tensorsketch_gpu.backends.numba import threads
from tests import emulator

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# These plugins put our code in the peers' place, and no oracle may be replaced in this process.
collect_ignore_glob = ["compat/upstream*.py"]

BACKENDS = ["numpy", "numba", "cuda"]


@pytest.fixture(autouse=True)
def _clean_slate(monkeypatch):
    emulator.device.seed = 0
    monkeypatch.setattr(
        threads, "PATIENCE", float("inf")
    )  # or rounding would depend on other tests
    monkeypatch.delenv("TENSORSKETCH_BACKEND", raising=False)


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    """Each backend's name. Numba runs its loops even on inputs it would leave to NumPy."""
    monkeypatch.setattr(threads, "SMALL_WORK", 1e-9)
    return request.param


@pytest.fixture
def ops(backend, monkeypatch):
    """Each backend's operators, Numba's split over three threads however small the input."""
    monkeypatch.setattr(threads, "WORK_PER_THREAD", 1)
    monkeypatch.setenv("TENSORSKETCH_THREADS", "3")
    backend = resolve(backend)
    with backend.running():
        yield backend


@pytest.fixture
def emulated():
    """The emulated machine, for tests that count or limit what happens on it."""
    if sys.modules["cupy"].ndarray is not emulator.array.ndarray:
        pytest.skip("only the emulator can count and limit")
    return emulator.device


@pytest.fixture
def second_gpu():
    import cupy

    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    return cupy.cuda.Device(1)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def real_data():
    if not os.environ.get("TENSORSKETCH_DATA"):
        pytest.skip("set TENSORSKETCH_DATA to the folder of real data to run this")
    return Path(os.environ["TENSORSKETCH_DATA"])
