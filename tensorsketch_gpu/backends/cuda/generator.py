"""Random streams, bit for bit those of the NumPy backend but for the rounding of log and cos."""

import cupy
import numpy as np

from ..protocol import Array, Hashes
from .launcher import launch


def uniform(key: int, start: int, count: int) -> Array:
    out = cupy.empty(count)
    launch("random_uniform", count, key, start, count, out)
    return out


def normal(key: int, start: int, count: int) -> Array:
    skip = start % 2
    pairs = (skip + count + 1) // 2
    out = cupy.empty(2 * pairs)
    launch("random_normal", pairs, key, start // 2, pairs, out)
    return out[skip : skip + count]


def hashes(key: int, start: int, count: int, size: int) -> Hashes:
    out = Hashes(cupy.empty(count, np.int64), cupy.empty(count, np.int8))
    launch("random_hashes", count, key, start, count, size, *out)
    return out
