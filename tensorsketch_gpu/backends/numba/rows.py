"""LAPACK is as quick as a loop would be on each system, so they are only spread over threads."""

import numpy as np

from ..numpy import rows as reference
from ..protocol import Array, Step
from .dense import for_each


def solve_rows(grams: Array, product: Array, start: Array, step: Step) -> Array:
    out = np.empty(product.shape, product.dtype)

    def solve(rows: slice) -> None:
        out[rows] = reference.solve_rows(grams[rows], product[rows], start[rows], step)

    for_each(solve, len(out), 2 * grams.shape[1])
    return out
