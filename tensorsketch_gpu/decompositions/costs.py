"""The cost model, by which `auto` compares its routes.

A cost is a time, stated as the bytes that could be streamed through memory meanwhile. The backend
gives the prices of a few basic steps, and everything here is counted in those.
"""

from ..backends import Backend, DType

# LAPACK's factorisations take this many times as long as a product of the same size.
_QR_WORK, _EIGEN_WORK = 12, 6
# Small eigenproblems are bound by scalar code, which takes this much for each entry.
_EIGEN_ENTRY = 1000


class CostModel:
    def __init__(self, ops: Backend, dtype: DType) -> None:
        self._prices, self._itemsize = ops.costs(), dtype.itemsize

    def launches(self, count: float, waits: float = 0) -> float:
        """Of array operations, however small, and of waiting for their results."""
        return count * self._prices.launch + waits * self._prices.wait

    def multiply_adds(self, count: float) -> float:
        """In a dense product."""
        return count * self._prices.multiply_add[self._itemsize]

    def product(self, stored: float, width: float, is_sparse: bool) -> float:
        """One pass over a matrix or tensor, to multiply it by `width` columns."""
        if is_sparse:
            return stored * self._prices.scattered * (1 + width / 32)
        return max(stored * self._itemsize, self.multiply_adds(stored * width))

    def eigenproblem(self, size: float) -> float:
        return (_EIGEN_WORK * size * self._prices.multiply_add[8] + _EIGEN_ENTRY) * size**2

    def factorisation(self, rows: float, columns: float) -> float:
        """An SVD of a dense matrix."""
        short, long = sorted((rows, columns))
        return self.multiply_adds(_QR_WORK * long * short**2) + 2 * self.eigenproblem(short)
