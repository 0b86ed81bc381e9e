"""A sparse matrix on the host that is too large for the device, by blocks of rows."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ..backends import Array, Backend, DType, Hashes, SparseMatrix
from ..intake.arrays import contiguous
from .matrix import LocalMatrix, SparseMatrixData, total

# Shares of the free memory: for one block, and for that and the vectors of the job together.
_BLOCK_SHARE, _HEADROOM = 1 / 16, 1 / 3


def bytes_on_a_device(matrix: SparseMatrix, dtype: DType) -> int:
    """With a flag for each nonzero. Coordinates must be sorted into rows there."""
    each = matrix.minor.itemsize + dtype.itemsize + 1 + 40 * (matrix.format == "coo")
    return len(matrix.values) * each + 5 * matrix.major.nbytes * (matrix.format != "coo")


def uploaded(ops: Backend, matrix: SparseMatrix, dtype: DType) -> SparseMatrixData:
    arrays = *map(ops.asarray, matrix[2:4]), contiguous(ops, matrix.values, dtype)
    return SparseMatrixData(ops, SparseMatrix(matrix.format, matrix.shape, *arrays))


def _as_scipy(matrix: SparseMatrix) -> "scipy.sparse.csr_array":
    layout, shape, major, minor, values = matrix
    arrays = (values, (major, minor)) if layout == "coo" else (values, minor, major)
    return getattr(scipy.sparse, f"{layout}_array")(arrays, shape=shape).tocsr()


def _rows_of(matrix: "scipy.sparse.csr_array", rows: slice) -> SparseMatrix:
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    arrays = starts - starts[0], matrix.indices[entries], matrix.data[entries]
    return SparseMatrix("csr", (len(starts) - 1, matrix.shape[1]), *arrays)


class RowBlocks(LocalMatrix):
    """The blocks that fit stay on the device, and the rest visit it for each request."""

    is_sparse = True

    def __init__(self, ops: Backend, matrix: SparseMatrix, dtype: DType) -> None:
        self.ops, self.shape, self.dtype = ops, matrix.shape, dtype
        self._host, self._is_transposed, free = _as_scipy(matrix), False, ops.free_bytes()
        step = max(int(_BLOCK_SHARE * free / (self._host.indices.itemsize + dtype.itemsize)), 1)
        cuts = np.searchsorted(self._host.indptr, np.arange(step, self._host.nnz, step))
        bounds = np.unique([0, *cuts, self.shape[0]]).tolist()
        self._blocks: list[tuple[slice, SparseMatrix | SparseMatrixData]] = []
        for rows in map(slice, bounds, bounds[1:]):
            block = _rows_of(self._host, rows)
            stays = ops.free_bytes() - bytes_on_a_device(block, dtype) > _HEADROOM * free
            self._blocks.append((rows, uploaded(ops, block, dtype) if stays else block))

    @property
    def stored(self) -> int:
        return self._host.nnz

    def _each(self, ask: Callable[[slice, LocalMatrix], Array]) -> Iterator[Array]:
        for rows, held in self._blocks:
            block = uploaded(self.ops, held, self.dtype) if isinstance(held, tuple) else held
            yield ask(rows, block.transposed() if self._is_transposed else block)

    def _by_columns(self, ask: Callable[[slice, LocalMatrix], Array]) -> Array:
        """For an answer with a last axis for the columns, to which every row adds."""
        parts = self._each(ask)
        return self.ops.xp.concatenate([*parts], axis=-1) if self._is_transposed else total(parts)

    def transposed(self) -> "RowBlocks":
        twin = copy.copy(self)
        twin.shape, twin._is_transposed = self.shape[::-1], not self._is_transposed
        return twin

    def rows(self, rows: slice) -> LocalMatrix:
        part = (self._host.T if self._is_transposed else self._host)[rows].tocsr()
        return uploaded(self.ops, _rows_of(part, slice(0, part.shape[0])), self.dtype)

    def countsketch(self, hashes: Hashes, size: int) -> Array:
        def ask(rows: slice, block: LocalMatrix) -> Array:
            own = hashes if self._is_transposed else Hashes(*(table[:, rows] for table in hashes))
            return block.countsketch(own, size)

        return self._by_columns(ask)

    def product(self, right: Array) -> Array:
        if self._is_transposed:
            return total(self._each(lambda rows, block: block.product(right[rows])))
        return self.ops.xp.concatenate([*self._each(lambda _, block: block.product(right))])

    def sum_of_squares(self) -> float:
        return float(sum(self._each(lambda _, block: np.array(block.sum_of_squares()))))

    def column_sums(self) -> Array:
        return self._by_columns(lambda _, block: block.column_sums())

    def moments_about(self, mean: Array) -> Array:
        return self._by_columns(
            lambda rows, block: block.moments_about(mean[rows] if self._is_transposed else mean)
        )

    def find_not_finite(self) -> tuple[float, tuple[int, int]] | None:
        if not len(entries := np.flatnonzero(~np.isfinite(self._host.data))):
            return None
        row = int(np.searchsorted(self._host.indptr, entries[0], side="right")) - 1
        column = int(self._host.indices[entries[0]])
        place = (column, row) if self._is_transposed else (row, column)
        return float(self._host.data[entries[0]]), place

    def _densified(self) -> Array:
        return self.rows(slice(0, self.shape[0])).to_dense()
