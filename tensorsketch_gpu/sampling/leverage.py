"""Leverage scores of one matrix."""

from typing import Any

import numpy as np

from ..backends import Array, Backend, DType
from ..backends.algebra import reciprocal, whitener
from ..tensors.intake import computing, contiguous, take_array
from .rows import Factor


def leverage_distribution(ops: Backend, factor: Factor) -> Array:
    """A factor's scores, scaled to sum to 1; uniform if the factor is zero."""
    scores = ops.leverage_scores(factor.matrix, whitener(ops, factor.gram, factor.matrix.dtype))
    scores += scores.sum() == 0
    return scores / scores.sum()


def _orthogonaliser(ops: Backend, matrix: Array, dtype: DType) -> Array:
    """W that makes ``matrix @ W`` an orthonormal basis of its numerical range.

    A QR factorisation, a block of rows at a time, keeps the digits that a Gram matrix loses.
    """
    xp, (rows, columns) = ops.xp, matrix.shape
    triangle, step = xp.zeros((0, columns)), max(8 * columns, 2**14)
    for start in range(0, rows, step):
        block = matrix[start : start + step].astype(np.float64)
        triangle = xp.linalg.qr(xp.concatenate([triangle, block]), mode="r")
    _, values, directions = xp.linalg.svd(triangle, full_matrices=False)
    noise = max(np.finfo(np.float64).eps * max(rows, columns), 4 * float(np.finfo(dtype).eps))
    return directions.T * reciprocal(ops, values, noise * values[0])


def leverage_scores(A: Any, *, backend: str | None = None) -> Array:
    """The squared row norms of an orthonormal basis for the columns of `A`.

    They lie in [0, 1] and sum to the numerical rank.

    Parameters
    ----------
    A : array_like of shape (m, n)
    backend : str, optional

    Returns
    -------
    array of shape (m,)

    Examples
    --------
    >>> tsg.leverage_scores([[1.0, 0.0], [0.0, 2.0], [0.0, 2.0]]).round(6)
    array([1. , 0.5, 0.5])
    """
    matrix, origin = take_array(A, "A", ndim=2)
    if matrix.size == 0:
        raise ValueError(f"A is empty: its shape is {matrix.shape}")
    with computing(backend, origin) as ops:
        matrix = contiguous(ops, matrix)
        scores = ops.leverage_scores(matrix, _orthogonaliser(ops, matrix, matrix.dtype))
        return origin.restore(ops.xp.minimum(scores, 1.0).astype(matrix.dtype))
