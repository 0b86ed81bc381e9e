"""A drop-in for NumPy's least squares."""

from typing import Any

import numpy as np

from ..backends import Array, home_of, is_on_device
from ..backends.memory import releasing_memory
from ..data.matrix_source import take_matrix
from ..decompositions.matrix.lstsq_routes import GramLstsq, LstsqJob, WholeLstsq
from ..decompositions.matrix.products import Products
from ..intake.arrays import Origin, common_origin, computing, contiguous, unwrap

__all__ = ["lstsq"]

# A Gram matrix whose eigenvalues lie within this ratio gives singular values to nine digits.
_GRAM_RANGE = 1e-7


def _by_gram(job: LstsqJob, rcond: float | None) -> tuple[Any, Any, Any] | None:
    """The solution, the squared residuals and the singular values, if NumPy would cut none."""
    A, route = job.A, GramLstsq()
    if not route.applies(job) or 2 * route.cost(job) > WholeLstsq().cost(job):
        return None
    gram = A.ops.to_host(on_backend := A.gram())
    if not np.isfinite(gram).all():
        return None
    values = np.linalg.eigvalsh(gram)[::-1]
    if values[-1] <= max(_GRAM_RANGE, max(rcond or 0, 0) ** 2) * values[0]:
        return None
    if (found := route.with_gram(job, on_backend)) is None:
        return None
    squares = ((job.b - A.times(found.x)) ** 2).sum(axis=0)
    return found.x, squares, np.sqrt(values)


@releasing_memory
def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Any, Any, Any, Any]:
    """`numpy.linalg.lstsq`, quicker for a large, tall and well-conditioned float64 matrix.

    It must return the singular values, which no sketch gives exactly. So any other matrix goes to
    NumPy; `tensorsketch_gpu.lstsq` has no such limit. CuPy arrays give CuPy arrays, and go to CuPy.

    Examples
    --------
    >>> lstsq(np.eye(2), [1.0, 2.0])[0]
    array([1., 2.])
    """
    if not (is_on_device(a) or is_on_device(b)):
        return _lstsq(np.asarray(a), np.asarray(b), rcond, Origin())
    (a, origin), (b, other) = unwrap(a, "a"), unwrap(b, "b")
    with computing("cuda", origin := common_origin([origin, other])) as ops:
        return _lstsq(ops.asarray(a), ops.asarray(b), rcond, origin)


def _lstsq(a: Array, b: Array, rcond: float | None, origin: Origin) -> tuple[Any, Any, Any, Any]:
    is_plain = a.ndim == 2 and a.dtype == b.dtype == np.float64 and b.ndim in (1, 2) and b.size > 0
    # NumPy also takes the right sides whose squares would leave the range of float64.
    if is_plain and len(b) == len(a) > a.shape[1] > 0 and 1e-100 < float(abs(b).max()) < 1e100:
        with computing(None, origin) as ops:
            targets = contiguous(ops, b.reshape(len(b), -1))
            job = LstsqJob(Products(ops, a, take_matrix(a)), targets, 0.0, a.dtype, 0)
            if found := _by_gram(job, rcond):
                x, squares, values = map(origin.restore, found)
                return x.reshape(-1, *b.shape[1:]), squares, np.int32(len(x)), values
    return home_of(a).xp.linalg.lstsq(a, b, rcond=rcond)
