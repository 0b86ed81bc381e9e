"""Device memory."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import cupy
import numpy as np

from ..protocol import Array


@contextmanager
def running(device: int | None = None) -> Iterator[None]:
    with cupy.cuda.Device(device) as current:
        try:
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise MemoryError(
                f"GPU {current.id} is full. {error} Use float32, a lower rank or fewer samples, "
                "free other arrays, or pass backend='numba'"
            ) from None


def asarray(array: Array) -> Array:
    if isinstance(array, np.ndarray):  # the device knows one byte order, and no long double
        wide = array.dtype.kind == "f" and array.itemsize > 8
        array = array.astype(np.float64 if wide else array.dtype.newbyteorder("="), copy=False)
    return cupy.asarray(array)


def to_host(array: Array) -> Array:
    return array.get()


def free_bytes() -> float:
    """The driver's figure leaves out blocks that CuPy's pool holds but is not using."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def in_c_order(arrays: Iterable[Array]) -> list[Array]:
    """CuPy's own routines do not promise the memory order of their results."""
    return [cupy.ascontiguousarray(array) for array in arrays]
