"""The leading singular triplets of a matrix."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array
from ...backends.algebra import normal_matrix
from ...backends.keys import Seed, derive, key_from
from ...intake import checks
from ...intake.arrays import computing
from ...solvers.linear.skeleton import ErrorEstimate
from ...solvers.linear.subspace import leading_subspace
from ...tensors.solutions import SVD
from .matrix_id import stack_sketch, take_proper_matrix
from .options import Goal, report_of
from .products import Products

METHODS = ("auto", "full")
# Directions from a sketch of L rows leave about 1 + rank / L times the least squared error.
_ROWS_PER_RANK, _MOST_SKETCHED_COLUMNS = 64, 2048
_PROBES, _FIRST_GUESS, _SMALL = 32, 32, 10**8
# Subspace iteration ends when a step takes less than this share from the squared error.
_LEAST_GAIN, _MOST_STEPS = 1e-3, 30


class _Triplets(NamedTuple):
    left: Array
    values: Array  # on the host, in float64
    right: Array
    outside: ErrorEstimate  # the norm of what they leave

    def errors(self, bound: bool = False) -> Array:
        """The relative error at each rank from 1."""
        scale = max(self.values[0], self.outside.value, 1e-300)
        squares = (self.values / scale) ** 2
        rest = ((self.outside.bound if bound else self.outside.value) / scale) ** 2
        tails = np.append(np.cumsum(squares[::-1])[::-1], 0) + rest
        return np.sqrt(tails[1:] / max(tails[0], 1e-300))


def _exact(A: Products) -> _Triplets:
    left, values, right = A.ops.xp.linalg.svd(A.whole(), full_matrices=False)
    return _Triplets(left, A.ops.to_host(values).astype(float), right, ErrorEstimate(0, 0, False))


def _within(A: Products, basis: Array, key: int) -> _Triplets:
    """The SVD of A projected on orthonormal `basis`; random probes measure the rest."""
    ops, width = A.ops, basis.shape[1]
    probes = normal_matrix(ops, key, (len(basis), _PROBES), A.dtype)
    probes -= ops.matmul(basis, ops.matmul(basis.T, probes))
    images = A.finite(A.times(ops.xp.concatenate([basis, probes], axis=1)))
    squares = ops.to_host((images[:, width:].astype(np.float64) ** 2).sum(axis=0))
    mean, spread = squares.mean(), 3 * squares.std() / math.sqrt(_PROBES)
    image = ops.xp.ascontiguousarray(images[:, :width])
    frame = leading_subspace(ops, image, width)
    turn, values, right = ops.xp.linalg.svd(ops.matmul(frame.T, image), full_matrices=False)
    outside = ErrorEstimate(math.sqrt(mean), math.sqrt(mean + spread), True)
    host_values = ops.to_host(values).astype(float)
    return _Triplets(ops.matmul(frame, turn), host_values, ops.matmul(right, basis.T), outside)


def _iterated(A: Products, rank: int, width: int, key: int) -> _Triplets:
    ops, captured = A.ops, -math.inf
    left = normal_matrix(ops, derive(key, "start"), (A.shape[0], width), A.dtype)
    for step in range(_MOST_STEPS):
        basis = leading_subspace(ops, A.finite(A.transpose_times(left)), width)
        found = _within(A, basis, derive(key, step))
        squares, left = found.values**2, found.left
        gain, captured = squares[:rank].sum() - captured, squares[:rank].sum()
        if gain <= _LEAST_GAIN * min(squares[rank:].sum() + found.outside.value**2, captured):
            break
    return found


def _automatic(A: Products, rank: int, key: int) -> tuple[_Triplets, str]:
    (rows, columns), width = A.shape, rank + max(rank // 5, 10)
    if rows * columns * min(A.shape) <= _SMALL or 2 * width > min(A.shape):
        return _exact(A), "full"
    size = _ROWS_PER_RANK * max(rank, 16)
    if 2 * size <= rows and columns <= _MOST_SKETCHED_COLUMNS:
        sketch = stack_sketch(A.matrix, size, derive(key, "sketch"))
        return _within(A, leading_subspace(A.ops, sketch.T, width), key), "sparsestack"
    return _iterated(A, rank, width, key), "subspace-iteration"


def truncated_svd(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    method: str = "auto",
    rng: Seed = None,
    backend: str | None = None,
) -> SVD:
    """The best approximation of low rank, as ``U * s @ Vt``.

    Parameters
    ----------
    A : array_like or sparse matrix
    rank : int, optional
    tol : float, optional
        In place of `rank`, the relative Frobenius error to reach, as for `matrix_id`.
    method : str
        ``"full"`` is LAPACK's SVD. ``"auto"`` comes within about 1% of its error: from a sketch
        of a tall matrix, and otherwise by subspace iteration. Where singular values lie close
        together, the last of them are less exact than that.
    rng : int or numpy.random.Generator, optional
    backend : str, optional

    Returns
    -------
    SVD

    Examples
    --------
    >>> U, s, Vt = tsg.truncated_svd(np.diag([5.0, 2.0, 0.001]), tol=0.01)
    >>> s
    array([5., 2.])
    """
    source, started, key = take_proper_matrix(A), time.perf_counter(), key_from(rng)
    goal, method = (
        Goal.checked(rank, tol, None, min(source.shape)),
        checks.choice("method", method, METHODS),
    )
    with computing(backend, source.origin) as ops:
        products, count = Products(ops, A, source), goal.rank or min(_FIRST_GUESS, goal.max_rank)
        while True:
            found, used = (
                (_exact(products), method) if method == "full" else _automatic(products, count, key)
            )
            passing = np.flatnonzero(found.errors(bound=True) <= (goal.tol or 0))
            if goal.rank or used == "full" or (len(passing) and passing[0] < count):
                break
            count *= 2
        count = goal.rank or int(passing[0]) + 1
        error = float(found.errors()[count - 1])
        report = report_of(ops, found.outside._replace(value=error), used, started)
        # Libraries differ in their signs, so large entries of each right vector are made positive.
        right = found.right[:count]
        signs = ops.xp.copysign(1, (right * right * right).sum(axis=1))
        values = ops.asarray(found.values[:count].astype(source.dtype))
        parts = found.left[:, :count] * signs, values, right * signs[:, None]
        left, values, right = map(source.origin.restore, parts)
        return SVD(left, values, right, report)
