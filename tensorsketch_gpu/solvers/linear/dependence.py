"""Which columns of a matrix depend on each other, and the solution of least norm among them.

Rank is decided on columns scaled to unit length, but the norm is that of the user's own units.
Rounding errors in one column would then outweigh the whole of another, so each group of dependent
columns is treated alone, and the others are not touched. Everything here is on the host.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from ...backends import Array


def _groups(row_space: Array, noise: float) -> Iterator[tuple[Array, Array]]:
    """Each group's columns, and the combinations of their coefficients that the data determines."""
    (rank, count), (triangle, order) = (
        row_space.shape,
        scipy.linalg.qr(row_space, mode="r", pivoting=True),
    )
    # Each column that is left over, in terms of the first `rank` pivots.
    shares = scipy.linalg.solve_triangular(triangle[:, :rank], triangle[:, rank:])
    shares[abs(shares) <= noise] = 0
    pivots, left_over = np.nonzero(shares)
    links = scipy.sparse.coo_array((np.ones(len(pivots)), (pivots, rank + left_over)), (count,) * 2)
    numbers = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    for number in np.unique(numbers[rank:]):
        kept, rest = np.flatnonzero(numbers[:rank] == number), numbers[rank:] == number
        columns = np.concatenate([order[kept], order[rank:][rest]])
        yield columns, np.hstack([np.eye(len(kept)), shares[kept][:, rest]])


def _least_norm(constraints: Array, targets: Array) -> Array:
    """Householder QR keeps the digits of small rows, if they come last (Cox and Higham 1998)."""
    by_size = np.argsort(-abs(constraints).max(axis=0), kind="stable")
    basis, triangle, order = scipy.linalg.qr(constraints.T[by_size], mode="economic", pivoting=True)
    solution = basis @ scipy.linalg.solve_triangular(triangle, targets[order], trans="T")
    return solution[np.argsort(by_size)]


def with_least_norm(
    solutions: Array, scales: Array, row_space: Array, noise: float
) -> tuple[Array, list[int]]:
    """Solutions for ``A * scales`` as those of least norm for A, and A's dependent columns.

    `row_space` has orthonormal rows, that of ``A * scales``, and is known to within `noise`.
    """
    result, dependent = solutions * scales[:, None], []
    if len(row_space) == 0:
        return 0 * result, list(range(len(scales)))
    for columns, determined in _groups(row_space, noise):
        dependent += columns.tolist()
        result[columns] = (
            _least_norm(determined / scales[columns], determined @ solutions[columns])
            if len(determined)
            else 0
        )
    return result, sorted(dependent)
