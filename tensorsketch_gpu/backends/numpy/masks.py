"""The residual of a block that has gaps."""

import numpy as np

from ..protocol import Array


def masked_difference(data: Array, model: Array, is_known: Array) -> Array:
    with np.errstate(all="ignore"):
        difference = data - model
    bits = difference.view(f"i{difference.itemsize}")  # as a NaN times 0 would stay NaN
    bits *= is_known
    return difference
