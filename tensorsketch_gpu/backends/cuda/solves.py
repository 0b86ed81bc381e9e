"""Small symmetric solves in one launch, and the update of a CP factor in three."""

import math
from collections.abc import Sequence

import cupy

from ..algebra import rounding_noise
from ..composite import on, solves
from ..protocol import Array, Step, Update
from .arrays import in_c_order
from .dense import BLOCK_SUM_BYTES
from .launcher import BLOCK, SHARED_BYTES, launch
from .nonnegative import descend

# A larger matrix does not fit in shared memory, and goes to cuSOLVER.
MOST_FUSED_RANK = 64
_TILES_PER_BLOCK = 4  # so that adding a block's sums is a small part of its work

_power_by_parts = on(__package__, solves.gram_power)
_update_by_parts = on(__package__, solves.cp_update)


def _power(
    grams: Sequence[Array], exponent: float, noise: float, ridge: float, cleared: Array
) -> Array:
    size, out = len(grams[0]), cupy.empty(grams[0].shape)
    problem = in_c_order(grams), len(grams), size, float(ridge), int(2 * exponent), float(noise)
    shared_bytes = 8 * size * (size + 2) + BLOCK_SUM_BYTES
    launch("gram_power", BLOCK, *problem, cleared, len(cleared), out, shared_bytes=shared_bytes)
    return out


def gram_power(grams: Sequence[Array], exponent: float, noise: float, ridge: float = 0.0) -> Array:
    if len(grams[0]) > MOST_FUSED_RANK:
        return _power_by_parts(grams, exponent, noise, ridge)
    return _power(grams, exponent, noise, ridge, cupy.empty(1))


def cp_update(
    grams: Sequence[Array], product: Array, previous: Array, weights: Array, step: Step
) -> Update:
    (rows, rank), is_bounded = product.shape, step.descents > 0
    if rank > MOST_FUSED_RANK:
        return _update_by_parts(grams, product, previous, weights, step)
    product, previous, weights, *grams = in_c_order([product, previous, weights, *grams])
    sums = cupy.empty((rank + 1) ** 2 + 1)
    if is_bounded:
        inverse, out = grams[0], descend(grams, product, previous, weights, step, sums)
    else:
        inverse = _power(grams, -1, rounding_noise(rank, product.dtype), step.ridge, sums)
        out = cupy.empty(product.shape, product.dtype)
    fixed_bytes, row_bytes = 8 * (rank + 1) ** 2 + BLOCK_SUM_BYTES, 16 * (rank + 1)
    tile = min((SHARED_BYTES - fixed_bytes) // row_bytes, 32)
    arguments = (
        product,
        inverse,
        previous,
        weights,
        rows,
        rank,
        tile,
        float(step.beyond),
        is_bounded,
    )
    threads, shared_bytes = (
        BLOCK * math.ceil(rows / tile / _TILES_PER_BLOCK),
        fixed_bytes + tile * row_bytes,
    )
    launch("cp_solve", threads, *arguments, out, sums, shared_bytes=shared_bytes)
    update = Update(out, cupy.empty((rank, rank)), cupy.empty(rank), cupy.empty(()))
    summary = sums, grams, len(grams), rows, rank, is_bounded
    launch("cp_normalise", out.size / 4, *summary, *update, shared_bytes=8 * rank + BLOCK_SUM_BYTES)
    return update
