"""Non-negative least squares by coordinate descent."""

import math
from collections.abc import Sequence

import cupy

from ..protocol import Array, Step
from .arrays import in_c_order
from .launcher import BLOCK, SHARED_BYTES, WARP, launch

# Where shared memory is too small, each block needs scratch space of its own.
_MOST_UNSTAGED_BLOCKS = 128


def descend(
    grams: Sequence[Array], product: Array, start: Array, scales: Array, step: Step, cleared: Array
) -> Array:
    (rows, rank), out = product.shape, cupy.empty(product.shape, product.dtype)
    fitting = (SHARED_BYTES // out.itemsize - rank**2) // (2 * rank) // WARP * WARP
    is_staged, tile = fitting > 0, min(fitting, BLOCK) if fitting > 0 else BLOCK
    blocks, entries = math.ceil(rows / tile), rank * (rank + 2 * tile)
    blocks = blocks if is_staged else min(blocks, _MOST_UNSTAGED_BLOCKS)
    scratch = cupy.empty(1 if is_staged else blocks * entries, out.dtype)
    problem = (
        in_c_order(grams),
        len(grams),
        float(step.ridge),
        *in_c_order([product, start, scales]),
    )
    layout = rows, rank, tile, step.descents, is_staged, scratch, cleared, len(cleared), out
    shared_bytes = is_staged * entries * out.itemsize
    launch("nonnegative_solve", blocks * BLOCK, *problem, *layout, shared_bytes=shared_bytes)
    return out


def nonnegative_solve(gram: Array, product: Array, start: Array, sweeps: int) -> Array:
    return descend(
        [gram], product, start, cupy.ones(len(gram)), Step(descents=sweeps), cupy.empty(1)
    )
