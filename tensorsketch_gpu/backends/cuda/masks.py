"""The residual of a block that has gaps."""

import cupy

from ..protocol import Array
from .arrays import in_c_order
from .launcher import launch


def masked_difference(data: Array, model: Array, is_known: Array) -> Array:
    out = cupy.empty(data.shape, data.dtype)
    launch("masked_difference", out.size, *in_c_order([data, model, is_known]), out.size, out)
    return out
