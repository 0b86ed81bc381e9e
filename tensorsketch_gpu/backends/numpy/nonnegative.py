"""Non-negative least squares by coordinate descent."""

import numpy as np

from ..protocol import Array
from .arrays import pieces


def nonnegative_solve(gram: Array, product: Array, start: Array, sweeps: int) -> Array:
    out = np.empty(product.shape, product.dtype)
    for piece in pieces(len(out), 8 * len(gram)):
        columns, targets = np.array(start[piece].T, np.float64, order="C"), product[piece].T.copy()
        for r in list(range(len(gram))) * sweeps:
            step = (targets[r] - gram[r] @ columns) / gram[r, r] if gram[r, r] > 0 else -np.inf
            columns[r] = np.maximum(columns[r] + step, 0)
        out[piece] = columns.T
    return out
