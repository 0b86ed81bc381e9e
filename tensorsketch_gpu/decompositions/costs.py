"""The cost model, by which `auto` compares its routes.

A cost is a time, stated as the bytes that could be streamed through memory meanwhile. The backend
gives the prices of a few basic steps, and everything here is counted in those.
"""

from ..backends import Backend, DType
from ..data.base import TensorData
from ..solvers.als import fit

# LAPACK's factorisations take this many times as long as a product of the same size.
_QR_WORK, _EIGEN_WORK = 12, 6
# Small eigenproblems are bound by scalar code, which takes this much for each entry.
_EIGEN_ENTRY = 1000
# The sweeps that a shortcut spares the tensor, and the launches of one, however small its tensor.
_SWEEPS, _SWEEP_LAUNCHES = 14, 24
# Compressing a mode takes this many launches, and an eigenproblem of this many multiply-adds.
_MODE_LAUNCHES, _MODE_EIGENPROBLEM = 60, 10 * 256**3
# A subset has at least so many nonzeros, and this share of them. With half the share, the noise in
# one heavy fibre can outweigh a weak component.
LEAST_SUBSET, _SUBSET_SHARE = 2**20, 1 / 16
# Drawing a subset and checking its result cost about three times its sweeps.
_SUBSET_OVERHEAD = 4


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

    def exact_run(self, data: TensorData, width: int) -> float:
        """A sweep passes twice over a dense tensor, and once for each mode over a sparse one."""
        passes = len(data.shape) if data.is_sparse else 2
        return _SWEEPS * passes * self.product(data.stored, width, data.is_sparse)

    def compressed_run(self, order: int) -> float:
        a_mode = (
            self.launches(_MODE_LAUNCHES, 4) + _MODE_EIGENPROBLEM * self._prices.multiply_add[8]
        )
        return order * a_mode + self.launches(_SWEEPS * _SWEEP_LAUNCHES)

    def subset_size(self, data: TensorData) -> int:
        """It is never so small that launches would take most of a sweep's time."""
        in_launches = self.launches(_SWEEP_LAUNCHES) / (len(data.shape) * self._prices.scattered)
        return int(max(LEAST_SUBSET, _SUBSET_SHARE * data.stored, in_launches))

    def subset_run(self, data: TensorData, width: int) -> float:
        return _SUBSET_OVERHEAD * self.subset_size(data) / data.stored * self.exact_run(data, width)

    def prefers_an_estimated_fit(self, data: TensorData, rows: int) -> bool:
        """Whether one pass over the tensor costs more than sweeps on so many sampled rows."""
        if data.squared_norm == 0 or data.stored < 16 * fit.FIT_SAMPLES:
            return False
        if data.is_sparse:  # a sampled row costs as much as several nonzeros
            return data.stored > 8 * rows * len(data.shape)
        return data.stored > 32 * rows * sum(data.shape)  # BLAS against scattered reads
