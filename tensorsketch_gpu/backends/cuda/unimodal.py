"""The nearest columns that rise and then fall."""

import cupy
import numpy as np

from ..protocol import Array
from .launcher import launch


def unimodal(matrix: Array) -> Array:
    (length, rank), out = matrix.shape, cupy.empty(matrix.shape)
    scratch = cupy.empty((rank, 4, length + 1)), cupy.empty((rank, 2, length), np.int32)
    launch("unimodal", rank, cupy.ascontiguousarray(matrix), length, rank, *scratch, out)
    return out
