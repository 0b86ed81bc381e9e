"""Dense products and norms."""

from collections.abc import Callable

import cupy

from ..numpy.dense import matmul, own_threads
from ..protocol import Array
from .launcher import BLOCK, WARP, launch

__all__ = ["count_true", "for_each", "matmul", "own_threads", "squared_norm"]

# Large enough to fill a card, and small enough that temporaries and FFT plans do not.
_PIECE_ENTRIES = 2**24
# For `block_sum`: a double per warp.
BLOCK_SUM_BYTES = 8 * BLOCK // WARP


def squared_norm(array: Array) -> float:
    out = cupy.zeros(1)
    launch("squared_norm", array.size / 4, array, array.size, out, shared_bytes=BLOCK_SUM_BYTES)
    return float(out[0])  # waits


def count_true(flags: Array) -> int:
    flags, out = (
        cupy.ascontiguousarray(flags.T if flags.flags.f_contiguous else flags),
        cupy.zeros(1),
    )
    launch("count_true", flags.size / 16, flags, flags.size, out, shared_bytes=BLOCK_SUM_BYTES)
    return int(out[0])  # waits


def for_each(task: Callable[[slice], None], count: int, width: int) -> None:
    step = max(_PIECE_ENTRIES // width, 1)
    for start in range(0, count, step):
        task(slice(start, min(start + step, count)))
