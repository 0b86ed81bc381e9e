"""Device memory."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import cupy
import numpy as np

from ..memory import advice_on_torch, torch_shares_the_gpu, when_the_call_ends
from ..protocol import Array, Costs
from .arguments import MAX_ORDER
from .launcher import launch

# `cupy.asarray` stages an array in pinned host memory, rounded up to a power of two, and keeps it.
_STAGED_BYTES = 2**22
# Freeing waits for the device, so a pool this small is kept even beside torch.
_KEPT_BYTES = 2**26
# How the driver, the runtime, cuBLAS, cuSOLVER and cuFFT say that they could not allocate.
_FULL = ("OUT_OF_MEMORY", "cudaErrorMemoryAllocation", "ALLOC_FAILED")

_is_running = ContextVar("tensorsketch_cuda_running", default=False)


def _release_for_torch(device: int) -> None:
    with cupy.cuda.Device(device):
        if (pool := cupy.get_default_memory_pool()).free_bytes() > _KEPT_BYTES:
            pool.free_all_blocks()


@contextmanager
def running(device: int | None = None) -> Iterator[None]:
    with cupy.cuda.Device(device) as current:
        token = _is_running.set(True)
        try:
            yield
        except (cupy.cuda.memory.OutOfMemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not any(word in str(error) for word in _FULL):
                raise
            raise MemoryError(
                f"GPU {current.id} is full. {error} Use float32, a lower rank or fewer samples, "
                f"free other arrays, or pass backend='numba'{advice_on_torch()}"
            ) from None
        finally:
            _is_running.reset(token)
            if not _is_running.get() and torch_shares_the_gpu():
                when_the_call_ends(functools.partial(_release_for_torch, current.id))


def _fill(target: cupy.ndarray, array: Array) -> None:
    """Straight from the array's own memory, or else a few slices at a time."""
    if array.nbytes <= _STAGED_BYTES or (array.flags.c_contiguous and array.dtype == target.dtype):
        target.set(array.astype(target.dtype, order="C", copy=False))
    elif len(array) == 1:
        _fill(target[0], array[0])
    else:
        half = len(array) // 2
        _fill(target[:half], array[:half])
        _fill(target[half:], array[half:])


def asarray(array: Array) -> Array:
    if not isinstance(array, np.ndarray):
        return cupy.asarray(array)
    # The device knows one byte order, and no long double.
    is_long = array.dtype.kind == "f" and array.itemsize > 8
    dtype = np.float64 if is_long else array.dtype.newbyteorder("=")
    if array.nbytes <= _STAGED_BYTES:
        return cupy.asarray(array.astype(dtype, copy=False))
    if abs(array.strides[0]) < abs(array.strides[-1]) and not array.flags.c_contiguous:
        return asarray(array.T).T
    _fill(uploaded := cupy.empty(array.shape, dtype), array)
    return uploaded


def to_host(array: cupy.ndarray) -> Array:
    return array.get()


def all_to_host(arrays: Sequence[Array]) -> Sequence[Array]:
    if not 1 < len(arrays) <= MAX_ORDER or any(array.itemsize < 4 for array in arrays):
        return [to_host(array) for array in arrays]
    filled = [array.reshape(-1).view(np.int32) for array in in_c_order(arrays) if array.size]
    ends = list(itertools.accumulate(map(len, filled)))
    words = cupy.empty(sum(map(len, filled)), np.int32)
    if filled:
        launch("pack", max(map(len, filled)), filled, ends, len(filled), words)
    parts = np.split(to_host(words), np.cumsum([array.nbytes // 4 for array in arrays[:-1]]))
    return [part.copy().view(a.dtype).reshape(a.shape) for part, a in zip(parts, arrays)]


def free_bytes() -> float:
    """The driver's figure leaves out blocks that CuPy's pool holds but is not using."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def costs() -> Costs:
    """From cards' data sheets, and a guess at cuSOLVER's. `tensorsketch check` measures them."""
    single, ratio = 1 / 12, cupy.cuda.Device().attributes["SingleToDoublePrecisionPerfRatio"]
    multiply_add = {4: single, 8: single * ratio}
    return Costs(launch=4e6, wait=8e6, factorisation=1e9, scattered=128, multiply_add=multiply_add)


def in_c_order(arrays: Iterable[Array]) -> list[Array]:
    """CuPy's own routines do not promise the memory order of their results."""
    return [cupy.ascontiguousarray(array) for array in arrays]
