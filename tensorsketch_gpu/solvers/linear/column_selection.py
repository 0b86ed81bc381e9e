"""Choose columns by pivoting, and express the others in them with bounded coefficients."""

from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend, resolve

COEFFICIENT_BOUND = 2.0
# Each round of exchanges at least doubles a volume, so in practice there are one or two.
_MOST_ROUNDS = 50
# Pivots are in doubt if one lies this many times nearer than the last to the span of the others.
_DOUBTFUL = 10


class Pivots(NamedTuple):
    """Columns in order of merit. Those after the first `independent` add nothing but noise."""

    order: Array
    independent: int
    triangle: Array  # on the host: their own triangular factor
    rows: Array  # of the whole triangular factor, with the columns in their own order

    @property
    def magnitudes(self) -> Array:
        """How far each lies from the span of those before it."""
        return abs(self.triangle.diagonal())

    def hide_a_dependence(self, count: int) -> bool:
        """Whether the first few are nearly dependent though none is small, as in Kahan's matrix."""
        triangle = self.triangle[:count, :count] / self.magnitudes[count - 1]
        inverse = resolve("numpy").solve_upper(triangle, np.eye(count, dtype=triangle.dtype))
        return not abs(inverse).max() <= _DOUBTFUL


class Selection(NamedTuple):
    indices: Array
    coefficients: Array


def pivot(ops: Backend, matrix: Array, count: int) -> Pivots:
    """The first `count` columns of a pivoted QR."""
    if len(matrix) > 2 * matrix.shape[1]:  # plain QR is quicker, and changes no inner product
        matrix = ops.xp.linalg.qr(matrix, mode="r")
    order, rows = ops.pivoted_qr(matrix, count)
    triangle = ops.to_host(rows.take(order, axis=1))
    magnitudes = abs(triangle.diagonal())
    is_noise = magnitudes <= 8 * np.finfo(matrix.dtype).eps * magnitudes[0]
    return Pivots(order, int(np.argmax(is_noise)) if is_noise.any() else count, triangle, rows)


def least_squares(ops: Backend, matrix: Array, chosen: Array) -> Array:
    """The coefficients of every column of `matrix` in the `chosen` ones, which are independent."""
    basis, triangle = ops.xp.linalg.qr(matrix.take(chosen, axis=1))
    return ops.solve_upper(triangle, ops.matmul(basis.conj().T, matrix))


def _exchange(ops: Backend, chosen: Array, coefficients: Array) -> bool:
    """Swap in any column with a coefficient above the bound (Gu and Eisenstat 1996), in place."""
    for swaps in range(4 * len(chosen)):
        row, column = divmod(int(ops.xp.argmax(abs(coefficients))), coefficients.shape[1])
        if not float(abs(coefficients[row, column])) > COEFFICIENT_BOUND:
            return swaps > 0
        scaled = coefficients[row] / coefficients[row, column]
        coefficients -= coefficients[:, column, None] * scaled[None, :]
        coefficients[row], chosen[row] = scaled, column
    return True


def _squares(matrix: Array) -> Array:
    return (abs(matrix) ** 2).sum(axis=0)


def _strengthened(ops: Backend, matrix: Array, chosen: Array) -> Array:
    """Exchange while that doubles the volume of the chosen columns (Gu and Eisenstat 1996).

    Unlike `_exchange`, it counts what a column has outside their span, so each step takes a QR.
    """
    xp, chosen, rounding = ops.xp, chosen.copy(), 8 * float(np.finfo(matrix.dtype).eps)
    # The inverse of such columns' triangle would overflow in float32.
    matrix = matrix.astype(np.result_type(matrix.dtype, np.float64)) / abs(matrix).max()
    noise = rounding * xp.sqrt(_squares(matrix))
    for _ in range(_MOST_ROUNDS):
        basis, triangle = xp.linalg.qr(matrix.take(chosen, axis=1))
        inside = ops.matmul(basis.conj().T, matrix)
        inverse = ops.solve_upper(triangle, xp.eye(len(chosen), dtype=matrix.dtype))
        outside = xp.maximum(xp.sqrt(_squares(matrix - basis @ inside)) - noise, 0)
        squares = abs(inverse @ inside) ** 2 + _squares(inverse.T)[:, None] * outside**2
        squares[:, chosen] = 0
        place, column = divmod(int(xp.argmax(squares)), matrix.shape[1])
        if not float(squares[place, column]) > COEFFICIENT_BOUND**2:
            break
        chosen[place] = column
    return chosen


def _completed(ops: Backend, chosen: Array, coefficients: Array, order: Array) -> Selection:
    """Fill up to ``len(order)`` columns with ones that stand only for themselves."""
    xp, rank, width = ops.xp, len(order), coefficients.shape[1]
    if len(chosen) < rank:
        is_free = xp.ones(width, dtype=bool)
        is_free[chosen] = False
        chosen = xp.concatenate([chosen, order[is_free[order]]])[:rank]
        padding = xp.zeros((rank - len(coefficients), width), coefficients.dtype)
        coefficients = xp.concatenate([coefficients, padding])
    coefficients[:, chosen] = xp.eye(rank, dtype=coefficients.dtype)
    return Selection(chosen, coefficients)


def interpolate(
    ops: Backend, pivots: Pivots, rank: int, target: Array, *, is_pivoted: bool, is_gram: bool
) -> Selection:
    """Express `target` in its first `rank` pivots, exchanging any that serve it badly.

    `is_pivoted` says that the pivots' triangular factor is that of `target`, and `is_gram` that
    `target` is the Gram matrix of the columns.
    """
    count = min(rank, pivots.independent)
    chosen, coefficients = pivots.order[:count].copy(), target[:0]
    if count and not is_gram and pivots.hide_a_dependence(count):
        chosen, is_pivoted = _strengthened(ops, target, chosen), False
    for attempt in range(_MOST_ROUNDS if count else 0):
        if is_gram:
            coefficients = least_squares(ops, target[chosen], chosen)
        elif is_pivoted and attempt == 0:
            rows = pivots.rows[:count]
            coefficients = ops.solve_upper(rows.take(chosen, axis=1), rows)
        else:
            coefficients = least_squares(ops, target, chosen)
        if not _exchange(ops, chosen, coefficients):
            break
    return _completed(ops, chosen, coefficients, pivots.order[:rank])
