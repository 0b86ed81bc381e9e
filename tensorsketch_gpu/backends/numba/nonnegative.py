"""Non-negative least squares by coordinate descent."""

import numpy as np

from ..numpy import nonnegative as reference
from ..protocol import Array
from .arrays import frozen
from .threads import is_small_and_rare, jit, run, split


@jit
def _descend(gram: Array, product: Array, start: Array, sweeps: int, out: Array) -> None:
    """A tile of rows is transposed, so that each step is a vector operation across them."""
    rank, tile = len(gram), 64
    columns, targets, slack = np.zeros((rank, tile)), np.zeros((rank, tile)), np.empty(tile)
    for first in range(0, len(out), tile):
        count = min(tile, len(out) - first)
        for i in range(count):
            for r in range(rank):
                columns[r, i], targets[r, i] = start[first + i, r], product[first + i, r]
        for step in range(sweeps * rank):
            r = step % rank
            for i in range(tile):
                slack[i] = targets[r, i]
            for k in range(rank):
                entry = gram[r, k]
                for i in range(tile):
                    slack[i] -= entry * columns[k, i]
            for i in range(tile):
                columns[r, i] = (
                    max(columns[r, i] + slack[i] / gram[r, r], 0) if gram[r, r] > 0 else 0
                )
        for i in range(count):
            for r in range(rank):
                out[first + i, r] = columns[r, i]


def nonnegative_solve(gram: Array, product: Array, start: Array, sweeps: int) -> Array:
    work = product.size * len(gram) * sweeps
    if is_small_and_rare(work / 4):
        return reference.nonnegative_solve(gram, product, start, sweeps)
    gram, product, start = map(frozen, (gram, product, start))
    out = np.empty(product.shape, product.dtype)
    run(
        lambda i, j: _descend(gram, product[i:j], start[i:j], sweeps, out[i:j]),
        split(len(out), work),
    )
    return out
