"""Least squares by sketching, preconditioning and refinement.

The preconditioner is that of Rokhlin and Tygert (2008). Solving twice for the residual makes it as
stable as QR (Epperly, Meier and Nakatsukasa 2024).
"""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array
from ...backends.algebra import reciprocal
from ...backends.keys import Seed, key_from
from ...data.matrix import DenseMatrix, total
from ...intake import checks
from ...intake.arrays import common_origin, computing, contiguous, take_array
from ...solvers.linear.skeleton import ErrorEstimate
from ...tensors.metrics import error_ratio
from ...tensors.solutions import LeastSquares
from .matrix_id import stack_sketch, take_proper_matrix
from .options import report_of
from .products import Products

METHODS = ("auto", "full", "sketch")
_ROWS_PER_COLUMN, _SMALL = 8, 10**8
# The Gram matrix of a dense matrix is quicker to form than a sketch is to iterate with, up to this
# many columns. It serves if its eigenvalues lie within this ratio.
_MOST_GRAM_COLUMNS, _GRAM_RANGE = 4096, 1e-10
_ROUNDS, _MOST_STEPS = 3, 60


class Solution(NamedTuple):
    x: Array
    method: str
    steps: int = 0
    eigenvalues: Array = None  # of the Gram matrix, if that was formed


def _cutoff(A: Products) -> float:
    """NumPy's, as a share of the largest singular value; in float32 that would leave too little."""
    eps = float(np.finfo(A.dtype).eps)
    return min(eps * max(A.shape), 100 * eps) if A.dtype == np.float32 else eps * max(A.shape)


def _with_ridge(A: Products, matrix: Array, targets: Array, ridge: float) -> tuple[Array, Array]:
    if not ridge:
        return matrix, targets
    xp, count = A.ops.xp, A.shape[1]
    extra = (
        math.sqrt(ridge) * xp.eye(count, dtype=A.dtype),
        xp.zeros((count, targets.shape[1]), A.dtype),
    )
    return xp.concatenate([matrix, extra[0]]), xp.concatenate([targets, extra[1]])


def _direct(A: Products, b: Array, ridge: float) -> Array:
    return A.ops.xp.linalg.lstsq(*_with_ridge(A, A.whole(), b, ridge), rcond=_cutoff(A))[0]


def _sketched(A: Products, b: Array, ridge: float, key: int) -> tuple[Array, Array]:
    """The solution of the sketched problem, and P that makes ``A @ P`` nearly orthonormal."""
    ops, xp, count = A.ops, A.ops.xp, A.shape[1]
    size = max(_ROWS_PER_COLUMN * count, 256)
    sketches = (
        stack_sketch(matrix, size, key) for matrix in (A.matrix, DenseMatrix(ops, b, b.dtype))
    )
    both = xp.concatenate(_with_ridge(A, next(sketches), next(sketches), ridge), axis=1)
    triangle = xp.linalg.qr(both, mode="r")[:count]
    left, values, right = xp.linalg.svd(triangle[:, :count], full_matrices=False)
    preconditioner = right.T * reciprocal(ops, values, _cutoff(A) * values[0]).astype(A.dtype)
    return preconditioner @ (left.T @ triangle[:, count:]), preconditioner


def _correction(
    A: Products, preconditioner: Array, gradient: Array, ridge: float
) -> tuple[Array, int]:
    """Conjugate gradients on the preconditioned normal equations, to half the digits."""
    ops, residual = A.ops, preconditioner.T @ gradient
    found, direction, squares = 0 * residual, residual, (residual * residual).sum(axis=0)
    enough, steps = float(np.finfo(A.dtype).eps) * squares, 0
    while steps < _MOST_STEPS and bool(ops.xp.any(squares > enough)):
        moved = preconditioner @ direction
        image = preconditioner.T @ (A.transpose_times(A.times(moved)) + ridge * moved)
        length = squares * reciprocal(ops, (direction * image).sum(axis=0))
        found, residual = found + length * direction, residual - length * image
        before, squares, steps = squares, (residual * residual).sum(axis=0), steps + 1
        direction = residual + squares * reciprocal(ops, before) * direction
    return preconditioner @ found, steps


def _refined(
    A: Products, b: Array, x: Array, preconditioner: Array, ridge: float
) -> tuple[Array, int]:
    taken = 0
    for _ in range(_ROUNDS):
        gradient = A.transpose_times(b - A.times(x)) - ridge * x
        correction, steps = _correction(A, preconditioner, gradient, ridge)
        x, taken = x + correction, taken + steps
        # The next correction would be smaller by half the digits again.
        limit = float(np.finfo(A.dtype).eps) ** 0.5 * abs(x).max(axis=0)
        if bool(A.ops.xp.all(abs(correction).max(axis=0) <= limit)):
            break
    return x, taken


def by_gram(A: Products, b: Array, ridge: float, least_ratio: float) -> Solution | None:
    """None unless the matrix is dense, in float64, and conditioned well enough."""
    xp, count = A.ops.xp, A.shape[1]
    if not isinstance(A.matrix, DenseMatrix) or A.dtype != np.float64 or count > _MOST_GRAM_COLUMNS:
        return None
    with np.errstate(all="ignore"):
        blocks = (block.to_dense() for _, block in A.matrix.row_blocks(2**23 // count))
        gram = total(block.T @ block for block in blocks)
    if not bool(xp.all(xp.isfinite(gram))):
        return None
    values, vectors = xp.linalg.eigh(gram + ridge * xp.eye(count))
    if not bool(values[0] > least_ratio * values[-1] + 1e-280):
        return None
    root = vectors / xp.sqrt(values)
    x, steps = _refined(A, b, root @ (root.T @ A.transpose_times(b)), root, ridge)
    return Solution(x, "gram+refine", steps, values)


def gains(shape: tuple[int, int]) -> bool:
    """Whether a matrix is large and tall enough for LAPACK to be beaten."""
    return shape[0] >= 2 * _ROWS_PER_COLUMN * shape[1] and shape[0] * shape[1] ** 2 > _SMALL


def _solve(A: Products, b: Array, ridge: float, method: str, key: int) -> Solution:
    is_tall = A.shape[0] > max(_ROWS_PER_COLUMN * A.shape[1], 256)
    if method == "full" or not (is_tall if method == "sketch" else gains(A.shape)):
        return Solution(_direct(A, b, ridge), "full")
    if method == "auto" and (solution := by_gram(A, b, ridge, _GRAM_RANGE)):
        return solution
    x, preconditioner = _sketched(A, b, ridge, key)
    if method == "sketch":
        return Solution(x, "sketch")
    x, steps = _refined(A, b, x, preconditioner, ridge)
    return Solution(x, "sketch+refine", steps)


def lstsq(
    A: Any,
    b: Any,
    *,
    ridge: float = 0.0,
    method: str = "auto",
    rng: Seed = None,
    backend: str | None = None,
) -> LeastSquares:
    """The x of least norm that minimises ``‖A @ x − b‖² + ridge * ‖x‖²``.

    Parameters
    ----------
    A : array_like or sparse matrix
    b : array_like
        A vector, or a column for each right-hand side.
    ridge : float
    method : str
        ``"full"`` is LAPACK. ``"auto"`` is as accurate: it iterates with a preconditioner from a
        sketch, or from the Gram matrix where that is safe, unless `A` is too small or too square
        to gain. ``"sketch"`` reads `A` once to solve, and leaves a residual about 7% larger.
    rng : int or numpy.random.Generator, optional
    backend : str, optional

    Returns
    -------
    LeastSquares

    Examples
    --------
    >>> x, residual_norm = tsg.lstsq([[1.0, 0.0], [0.0, 2.0], [0.0, 0.0]], [1.0, 4.0, 3.0])
    >>> x, float(residual_norm)
    (array([1., 2.]), 3.0)
    """
    source, started, (b, origin) = take_proper_matrix(A), time.perf_counter(), take_array(b, "b")
    ridge, method = checks.non_negative("ridge", ridge), checks.choice("method", method, METHODS)
    if b.ndim not in (1, 2) or len(b) != source.shape[0] or b.size == 0:
        raise ValueError(
            f"b must have {source.shape[0]} rows, as A has, but its shape is {b.shape}"
        )
    source = source._replace(dtype=np.result_type(source.dtype, b.dtype))
    with computing(backend, origin := common_origin([source.origin, origin])) as ops:
        products, targets = (
            Products(ops, A, source),
            contiguous(ops, b, source.dtype).reshape(len(b), -1),
        )
        x, used, steps, _ = _solve(products, targets, ridge, method, key_from(rng))
        squares = ((targets - products.times(x)).astype(np.float64) ** 2).sum(axis=0)
        error = error_ratio(float(squares.sum()), ops.squared_norm(targets))
        report = report_of(ops, ErrorEstimate(error, error, False), used, started)
        norms, report = (
            ops.xp.sqrt(squares).astype(x.dtype),
            dataclasses.replace(report, iterations=steps),
        )
        x, norms = map(origin.restore, (x, norms) if b.ndim == 2 else (x[:, 0], norms.reshape(())))
        return LeastSquares(x, norms, report)
