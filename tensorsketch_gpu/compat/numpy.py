"""A drop-in for NumPy's least squares."""

from typing import Any

import numpy as np

from ..data.matrix_source import take_matrix
from ..decompositions.matrix.least_squares import by_gram, gains
from ..decompositions.matrix.products import Products
from ..intake.arrays import Origin, computing, contiguous

__all__ = ["lstsq"]

# A Gram matrix whose eigenvalues lie within this ratio gives singular values to nine digits.
_GRAM_RANGE = 1e-7


def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Any, Any, Any, Any]:
    """`numpy.linalg.lstsq`, quicker for a large, tall and well-conditioned float64 matrix.

    It must return the singular values, which no sketch gives exactly. So any other matrix goes to
    NumPy; `tensorsketch_gpu.lstsq` has no such limit.

    Examples
    --------
    >>> lstsq(np.eye(2), [1.0, 2.0])[0]
    array([1., 2.])
    """
    a, b = np.asarray(a), np.asarray(b)
    is_plain = a.ndim == 2 and a.dtype == b.dtype == np.float64 and b.ndim in (1, 2) and b.size > 0
    if is_plain and len(b) == len(a) and gains(a.shape) and np.isfinite(b).all():
        with computing(None, Origin()) as ops:
            products, targets = (
                Products(ops, a, take_matrix(a)),
                contiguous(ops, b.reshape(len(b), -1)),
            )
            if found := by_gram(products, targets, 0.0, max(_GRAM_RANGE, max(rcond or 0, 0) ** 2)):
                squares = ((targets - products.times(found.x)) ** 2).sum(axis=0)
                x, squares, values = map(ops.to_host, (found.x, squares, found.eigenvalues))
                return x.reshape(-1, *b.shape[1:]), squares, np.int32(len(x)), np.sqrt(values[::-1])
    return np.linalg.lstsq(a, b, rcond)
