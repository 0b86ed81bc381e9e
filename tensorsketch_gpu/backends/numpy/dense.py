"""Dense products and norms, left to BLAS and its threads."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ..protocol import Array
from .arrays import pieces


def own_threads() -> AbstractContextManager[None]:
    return nullcontext()


def matmul(a: Array, b: Array) -> Array:
    return a @ b


def squared_norm(array: Array) -> float:
    flat = array.reshape(-1)
    parts = (flat[piece].astype(np.float64, copy=False) for piece in pieces(flat.size))
    # The caller turns a result that is not finite into an error naming the entry.
    with np.errstate(all="ignore"):
        return sum((float(part @ part) for part in parts), 0.0)


def for_each(task: Callable[[slice], None], count: int, width: int) -> None:
    for piece in pieces(count, 4 * width, at_least=4):
        task(piece)


def count_true(flags: Array) -> int:
    return int(np.count_nonzero(flags))
