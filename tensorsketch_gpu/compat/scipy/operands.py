"""What SciPy's interpolative functions accept, as something to select columns from."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...backends import Array, Backend, resolve
from ...backends.algebra import normal_matrix
from ...backends.keys import derive, key_from
from ...data.matrix_source import require_finite_result, take_matrix
from ...decompositions.matrix.matrix_id import automatic_views, stack_sketch
from ...intake.arrays import Origin, computing, require_finite
from ...solvers.linear.skeleton import Skeleton, Views


def require_double(A: Any) -> None:
    if not isinstance(A, np.ndarray | LinearOperator):
        raise TypeError(f"A must be a NumPy array or a LinearOperator, not {type(A).__name__}")
    if A.dtype not in (np.float64, np.complex128):
        raise ValueError(f"A must be float64 or complex128, not {A.dtype}; convert it with astype")
    if len(A.shape) != 2:
        raise ValueError(f"A must be a matrix, but its shape is {A.shape}")


class Operand:
    def __init__(self, ops: Backend, A: Any, is_random: bool, key: int) -> None:
        self.ops, self._A, self._is_random, self._key = ops, A, is_random, key
        self.skeleton = Skeleton(ops, self._views, min(A.shape))

    def _of_parts(self, function: Any) -> Array:
        """A real linear function of an array, applied to its real and imaginary parts."""
        parts = [self._A.real, self._A.imag] if self._A.dtype.kind == "c" else [self._A]
        results = [function(take_matrix(part).open(self.ops)) for part in parts]
        return results[0] + 1j * results[1] if len(results) == 2 else results[0]

    def _left_product(self, left: Array) -> Array:
        product = np.asarray(self._A.rmatmat(left.T)).conj().T.astype(self._A.dtype)
        require_finite(product, "a product with A")
        return self.ops.asarray(product)

    @functools.cached_property
    def _whole(self) -> Array:
        if isinstance(self._A, LinearOperator):
            return self._left_product(np.eye(self._A.shape[0]))
        return self._of_parts(lambda part: require_finite_result(part.to_dense(), part, "A"))

    def _sketch(self, size: int) -> Array:
        if isinstance(self._A, np.ndarray):
            return self._of_parts(lambda part: stack_sketch(part, size, self._key))
        shape = size, self._A.shape[0]
        return self._left_product(normal_matrix(resolve("numpy"), self._key, shape, np.float64))

    def _views(self, rank: int) -> Views:
        is_operator = isinstance(self._A, LinearOperator)
        if not (self._is_random or is_operator):
            return Views(self._whole, self._whole, is_exact=True)
        size = 2 * rank + 10 if is_operator else None  # each row costs the user a product
        arguments = self._A.shape[0], rank, size, self._sketch, lambda: self._whole
        return automatic_views(self.ops, *arguments, derive(self._key, "pivots"))

    def rank_at(self, eps: float) -> int:
        """SciPy's rule: count the pivots that are above `eps` times the first."""

        def count() -> int:
            magnitudes = self.skeleton.pivots.magnitudes
            return min(
                int((magnitudes > eps * magnitudes[0]).sum()), self.skeleton.pivots.independent
            )

        self.skeleton.grow_until(lambda rank: 2 * count() <= rank)
        return count()


@contextmanager
def operand(A: Any, is_random: bool, rng: Any) -> Iterator[Operand]:
    """Real input follows the default backend; complex input is factorised by LAPACK."""
    require_double(A)
    with computing("numpy" if A.dtype.kind == "c" else None, Origin()) as ops:
        yield Operand(ops, A, is_random, key_from(rng))
