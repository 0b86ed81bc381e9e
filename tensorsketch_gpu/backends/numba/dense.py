"""Dense products and norms on our threads.

BLAS threads spin for a while after each call, on the cores that our loops need next. Inside
`own_threads`, BLAS is held to one thread and large products are split over our pool instead.
"""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from ..blas import blas_is_limited, one_blas_thread
from ..numpy import dense as reference
from ..numpy.arrays import pieces
from ..protocol import Array
from .arrays import frozen
from .threads import is_small, jit, part_of_large_job, run, run_and_sum, split

count_true, own_threads = reference.count_true, one_blas_thread

# BLAS does a multiply-add this many times faster than a loop that waits on memory.
_BLAS_SPEED = 8
_SMALL_PRODUCT = 2**19  # multiply-adds


def _tall_product(a: Array, b: Array, out: Array) -> None:
    """In tiles small enough that BLAS multiplies them in place, without packing a copy first."""
    step, tiled = _SMALL_PRODUCT // b.size, 0
    if step >= 32 and b.ndim == 2 and a.flags.c_contiguous:
        tiled = len(a) // step * step
        tiles = a[:tiled].reshape(-1, step, a.shape[1]), np.ascontiguousarray(b)
        np.matmul(*tiles, out=out[:tiled].reshape(-1, step, out.shape[1]))
    np.matmul(a[tiled:], b, out=out[..., tiled:, :])


def matmul(a: Array, b: Array) -> Array:
    work = len(a) * b.size / _BLAS_SPEED
    if not blas_is_limited() or is_small(work / 8):
        return a @ b
    (rows, inner), columns = a.shape, b.shape[-1]
    if b.ndim == 2 and inner > 4 * max(rows, columns):
        return run_and_sum(lambda i, j: a[:, i:j] @ b[i:j], split(inner, work))
    out = np.empty((*b.shape[:-2], rows, columns), np.result_type(a, b))
    if b.ndim == 3 and len(b) > 1:
        run(lambda i, j: np.matmul(a, b[i:j], out=out[i:j]), split(len(b), work))
    elif rows >= columns:
        run(lambda i, j: _tall_product(a[i:j], b, out[..., i:j, :]), split(rows, work))
    else:
        run(lambda i, j: np.matmul(a, b[..., i:j], out=out[..., i:j]), split(columns, work))
    return out


@jit
def _sum_of_squares(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        value = np.float64(values[i])
        total += value * value
    return total


def squared_norm(array: Array) -> float:
    if is_small(array.size / 8):
        return reference.squared_norm(array)
    flat = frozen(array).reshape(-1)
    return sum(run(lambda i, j: _sum_of_squares(flat[i:j]), split(flat.size, flat.size)))


def for_each(task: Callable[[slice], None], count: int, width: int) -> None:
    work = list(pieces(count, 4 * width, at_least=4))

    def run_pieces(first: int, last: int) -> None:
        with part_of_large_job() if len(work) > 1 else nullcontext():
            for piece in work[first:last]:
                task(piece)

    run(run_pieces, split(len(work), 32 * count * width))
