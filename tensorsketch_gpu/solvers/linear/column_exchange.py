"""Improve a choice of columns, by exchanges that lower the Frobenius error.

Greedy pivots are a matter of luck where the spectrum falls fast: any change to the matrix, a
sketch included, changes them, and their error by tens of percent.
"""

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import reciprocal

_MOST_EXCHANGES = 12  # each costs a QR, and the first few gain the most
# An exchange must lower the squared error by this share.
_LEAST_GAIN = 0.005


def _best_exchange(ops: Backend, matrix: Array, chosen: Array) -> tuple[int, int] | None:
    """The place in `chosen` and the column to put there, if any exchange gains enough."""
    xp = ops.xp
    basis, triangle = xp.linalg.qr(matrix.take(chosen, axis=1))
    inside, inverse = basis.T @ matrix, ops.solve_upper(triangle, xp.eye(len(chosen)))
    residual = matrix - basis @ inside
    # Row i is what the residual gains, along a new direction, without chosen column i.
    freed = (inverse / xp.sqrt((inverse * inverse).sum(axis=1))[:, None]) @ inside
    losses, lengths = (freed * freed).sum(axis=1)[:, None], (residual * residual).sum(axis=0)
    reach = (residual * ((residual @ residual.T) @ residual)).sum(axis=0)
    reach = reach + freed * (2 * (freed @ residual.T) @ residual + freed * losses)
    gains = reach * reciprocal(ops, lengths + freed * freed, 1e-6 * lengths.max()) - losses
    if not bool(gains.max() > _LEAST_GAIN * lengths.sum()):
        return None
    return divmod(int(xp.argmax(gains)), matrix.shape[1])


def exchanged(ops: Backend, matrix: Array, sketch: Array, chosen: Array) -> Array:
    """Better columns of `matrix`, judged within the range that a `sketch` of its rows shows."""
    matrix = (matrix / abs(matrix).max()).astype(np.float64, copy=False)
    directions = ops.xp.linalg.qr(sketch.T.astype(np.float64))[0]
    leading = ops.matmul(ops.xp.linalg.qr(ops.matmul(matrix, directions))[0].T, matrix)
    chosen = chosen.copy()
    for _ in range(_MOST_EXCHANGES):
        if not (exchange := _best_exchange(ops, leading, chosen)):
            break
        chosen[exchange[0]] = exchange[1]
    return chosen
