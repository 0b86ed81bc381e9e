"""Conjugate gradients on many small systems at once, written once for every backend."""

from collections.abc import Callable

import numpy as np

from .algebra import reciprocal
from .protocol import Array, Backend, DType

Map = Callable[[Array], Array]


def row_products(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=1)[:, None]


def conjugate_gradients(
    ops: Backend,
    times: Map,
    precondition: Map,
    residual: Array,
    steps: int,
    dtype: DType,
    tolerance: float = 0.0,
) -> Array:
    """So many steps from zero on the systems of all rows at once, each with its own matrix.

    A row stops when its residual is down to the rounding of `dtype`, in which `times` works. Its
    matrix may be nearly singular, and a further step would then be huge. With a `tolerance`,
    all stop once every residual has fallen by that factor, which takes a wait in each step.
    """
    found, direction, size = 0 * residual, 0 * residual, ops.xp.zeros((len(residual), 1))
    for step in range(steps):
        scaled = precondition(residual)
        size, before = row_products(residual, scaled), size
        if step == 0:
            rounding = max(float(np.finfo(dtype).eps) ** 1.5, tolerance**2) * size
        if tolerance and not ops.count_true(size > rounding):
            break
        size = size * (size > rounding)
        direction = scaled + size * reciprocal(ops, before) * direction
        image = times(direction)
        length = size * reciprocal(ops, row_products(direction, image))
        found, residual = found + length * direction, residual - length * image
    return found
