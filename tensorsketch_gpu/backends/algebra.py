"""Small dense algebra, written once for every backend.

CuPy's solvers neither raise on a singular system nor report it without a wait, so everything
here masks what is negligible, with no branch on data.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from .protocol import Array, Backend, DType

Item = TypeVar("Item")
_EPS32, EPS64 = 2.0**-23, 2.0**-52


def without(items: Iterable[Item], mode: int) -> list[Item]:
    """Every per-mode item but that of `mode`."""
    return [item for other, item in enumerate(items) if other != mode]


def replaced(items: Sequence[Item], mode: int, item: Item) -> tuple[Item, ...]:
    """The per-mode items with that of `mode` exchanged."""
    return (*items[:mode], item, *items[mode + 1 :])


def hadamard(arrays: Iterable[Array]) -> Array:
    """The elementwise product."""
    return functools.reduce(operator.mul, arrays)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """The column-wise Kronecker product, the first factor slowest."""
    return functools.reduce(
        lambda left, right: (left[:, None, :] * right[None, :, :]).reshape(-1, right.shape[1]),
        factors,
    )


def gram(ops: Backend, matrix: Array) -> Array:
    """``matrix.T @ matrix`` in float64, which leaves room for the squared condition number."""
    matrix = matrix.astype(np.float64, copy=False)
    return ops.matmul(matrix.T, matrix)


def column_sums(ops: Backend, matrix: Array) -> Array:
    """In float64, and by a product: CuPy would sum a tall matrix's columns in one block."""
    return ops.xp.ones(len(matrix)) @ matrix.astype(np.float64, copy=False)


def upper_triangle(ops: Backend, width: int) -> tuple[Array, Array]:
    """The rows and columns of its entries, row by row, made where they are used."""
    xp = ops.xp
    ends, entries = xp.cumsum(width - xp.arange(width)), xp.arange(width * (width + 1) // 2)
    rows = xp.searchsorted(ends, entries, side="right")
    return rows, entries - ends[rows] + width


def children(ops: Backend, counts: Array) -> tuple[Array, Array]:
    """With ``counts[i]`` children for parent i: the parent of each, and its place among them."""
    xp = ops.xp
    ends = xp.cumsum(counts)
    numbers = xp.arange(int(counts.sum()))
    parents = xp.searchsorted(ends, numbers, side="right")
    return parents, numbers - (ends - counts)[parents]


def packed_squares(ops: Backend, matrix: Array, places: Sequence[Array] = ()) -> Array:
    """The `upper_triangle` of each row's outer product with itself, in float64."""
    wide = matrix.astype(np.float64, copy=False)
    return hadamard(wide.take(p, axis=1) for p in places or upper_triangle(ops, wide.shape[1]))


def lengths(ops: Backend, columns: Array) -> Array:
    return ops.xp.sqrt(ops.xp.einsum("ir,ir->r", columns, columns))


def reciprocal(ops: Backend, values: Array, floor: Array | float = 1e-300) -> Array:
    """``1 / values``, and 0 where they are not above `floor`. The default avoids overflow."""
    kept = values > floor
    return kept / ops.xp.where(kept, values, 1)


def rounding_noise(size: int, dtype: DType) -> float:
    """Below this share of the largest eigenvalue, a Gram matrix of `dtype` data says nothing."""
    return max(4 * size * EPS64, _EPS32 / 16 if dtype == np.float32 else 0)


def whitener(ops: Backend, gram_matrix: Array, dtype: DType = np.float64) -> Array:
    """W such that ``W @ W.T`` is the pseudo-inverse of a Gram matrix of `dtype` data."""
    return ops.gram_power([gram_matrix], -0.5, rounding_noise(len(gram_matrix), dtype))


def solve_normal(ops: Backend, gram_matrix: Array, product: Array, ridge: float = 0.0) -> Array:
    """The minimum-norm A with ``A @ gram_matrix = product``, in the dtype of `product`."""
    noise = rounding_noise(len(gram_matrix), product.dtype)
    # Rounding in a whole inverse would raise the residual by the condition number. Taken in two
    # halves, it does so only by the square root of that.
    half = ops.gram_power([gram_matrix], -0.5, noise, ridge)
    solution = ops.matmul(ops.matmul(product.astype(np.float64, copy=False), half), half)
    return solution.astype(product.dtype, copy=False)


def normal_matrix(ops: Backend, key: int, shape: tuple[int, int], dtype: DType) -> Array:
    """A standard normal matrix, filled row by row from the stream `key`."""
    return ops.normal(key, 0, shape[0] * shape[1]).reshape(shape).astype(dtype, copy=False)


def suits_float32(squared_norm: float) -> bool:
    """Whether float32 has the range for products of a tensor's entries, with room to spare."""
    return 1e-20 < squared_norm < 1e30
