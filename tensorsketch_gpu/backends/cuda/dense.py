"""Dense products and norms."""

import cupy

from ..numpy.dense import matmul, own_threads
from ..protocol import Array
from .launcher import BLOCK, WARP, launch

__all__ = ["matmul", "own_threads", "squared_norm"]

# For `block_sum`: a double per warp.
BLOCK_SUM_BYTES = 8 * BLOCK // WARP


def squared_norm(array: Array) -> float:
    out = cupy.zeros(1)
    launch("squared_norm", array.size / 4, array, array.size, out, shared_bytes=BLOCK_SUM_BYTES)
    return float(out[0])  # waits
