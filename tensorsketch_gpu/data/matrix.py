"""A matrix on a backend, dense or sparse, as sketches and column selection see it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..backends import Array, Backend, DType, FibreIndex, Hashes, SparseMatrix, home_of
from ..backends.algebra import column_sums
from ..backends.memory import fits, require_memory
from ..backends.ordering import run_numbers, sort_rows
from ..intake.arrays import contiguous, first_false

_BLOCK_ENTRIES = 2**21


class MatrixData(ABC):
    ops: Backend
    shape: tuple[int, int]
    dtype: DType
    is_sparse = False  # and held by this process

    @property
    def stored(self) -> int:
        return self.shape[0] * self.shape[1]

    @abstractmethod
    def sketched(self, apply: Callable[["LocalMatrix", int], Array]) -> Array:
        """The sum of ``apply(block, first row)`` over blocks of rows; it has the same columns."""

    @abstractmethod
    def find_not_finite(self) -> tuple[float, tuple[int, int]] | None:
        """An entry that is NaN or infinite, and its position."""

    @abstractmethod
    def _densified(self) -> Array: ...

    def to_dense(self, advice: str = "use a sketch") -> Array:
        needed = 3 * self.shape[0] * self.shape[1] * self.dtype.itemsize
        require_memory(self.ops, needed, f"factorising a dense {self.shape} matrix", advice)
        return self._densified()


class LocalMatrix(MatrixData):
    """A matrix that this process holds."""

    def sketched(self, apply: Callable[["LocalMatrix", int], Array]) -> Array:
        return apply(self, 0)

    @abstractmethod
    def transposed(self) -> "LocalMatrix":
        """A view."""

    @abstractmethod
    def rows(self, rows: slice) -> "LocalMatrix":
        """A view of consecutive rows."""

    @abstractmethod
    def countsketch(self, hashes: Hashes, size: int) -> Array:
        """The rows summed into buckets; `hashes` is (blocks, rows)."""

    @abstractmethod
    def product(self, right: Array) -> Array:
        """This matrix times a dense one."""

    @abstractmethod
    def sum_of_squares(self) -> float: ...

    @abstractmethod
    def column_sums(self) -> Array:
        """In float64."""

    @abstractmethod
    def moments_about(self, mean: Array) -> Array:
        """Two rows: the columns' sums, and sums of squares, after `mean` is taken from each row."""

    def row_blocks(self, step: int) -> Iterator[tuple[slice, "LocalMatrix"]]:
        for start in range(0, self.shape[0], max(step, 1)):
            rows = slice(start, min(start + max(step, 1), self.shape[0]))
            yield rows, self.rows(rows)


def total(parts: Iterator[Array]) -> Array:
    """The sum of fresh arrays, in the memory of the first."""
    result = next(parts)
    with np.errstate(all="ignore"):  # the caller reports entries that are not finite
        for part in parts:
            result += part
    return result


class DenseMatrix(LocalMatrix):
    """Used in place if in C or Fortran order, and otherwise converted a block at a time."""

    def __init__(self, ops: Backend, array: Array, dtype: DType) -> None:
        if home_of(array).xp is not ops.xp and fits(ops, 1.5 * array.nbytes):
            array = ops.asarray(array)
        self.ops, self.shape, self.dtype, self.array = ops, array.shape, dtype, array

    def transposed(self) -> "DenseMatrix":
        return DenseMatrix(self.ops, self.array.T, self.dtype)

    def rows(self, rows: slice) -> "DenseMatrix":
        return DenseMatrix(self.ops, self.array[rows], self.dtype)

    def _blocks(self, at_least: int = 1) -> Iterator[tuple[slice, Array]]:
        """Runs of rows, each on the backend, of its dtype, and in C or Fortran order."""
        array, flags = self.array, self.array.flags
        is_native = home_of(array).xp is self.ops.xp and array.dtype == self.dtype
        if is_native and (flags.c_contiguous or flags.f_contiguous):
            yield slice(None), array
            return
        step = max(_BLOCK_ENTRIES // self.shape[1], at_least)
        for start in range(0, len(array), step):
            rows = slice(start, start + step)
            yield rows, contiguous(self.ops, array[rows], self.dtype)

    def countsketch(self, hashes: Hashes, size: int) -> Array:
        def part(rows: slice, block: Array) -> Array:
            view = block.reshape(*block.shape, 1) if block.flags.c_contiguous else block.T[None]
            return self.ops.countsketch_dense(view, Hashes(*(h[:, rows] for h in hashes)), size)

        return total(part(*pair) for pair in self._blocks(at_least=size))

    def _is_stored_by_columns(self) -> bool:
        return self.array.flags.f_contiguous and not self.array.flags.c_contiguous

    def product(self, right: Array) -> Array:
        matmul = self.ops.matmul
        with np.errstate(all="ignore"):
            if self._is_stored_by_columns():  # so read it in that order
                blocks = self.transposed()._blocks()
                return total(matmul(right[rows].T, block).T for rows, block in blocks)
            parts = [matmul(block, right) for _, block in self._blocks()]
        return parts[0] if len(parts) == 1 else self.ops.xp.concatenate(parts)

    def _runs(self, least_rows: int = 1) -> Iterator[tuple[slice, Array]]:
        runs = self.row_blocks(max(_BLOCK_ENTRIES // self.shape[1], least_rows))
        return ((rows, run._densified()) for rows, run in runs)

    def gram(self, adjust: Callable[[slice, Array], Array] | None = None) -> Array:
        """The inner products of the columns. Runs of rows are added up in float64."""
        runs = self._runs(8 * self.shape[1] if adjust is None else min(8 * self.shape[1], 2**12))
        with np.errstate(all="ignore"):
            blocks = (adjust(rows, run) if adjust else run for rows, run in runs)
            return total(self.ops.matmul(b.T, b).astype(np.float64, copy=False) for b in blocks)

    def column_sums(self) -> Array:
        return total(column_sums(self.ops, run) for _, run in self._runs())

    def moments_about(self, mean: Array) -> Array:
        ops, about = self.ops, (run - mean for _, run in self._runs())
        return total(ops.xp.stack([column_sums(ops, d), column_sums(ops, d * d)]) for d in about)

    def sum_of_squares(self) -> float:
        by_rows = self.transposed() if self._is_stored_by_columns() else self
        return sum(self.ops.squared_norm(block) for _, block in by_rows._blocks())

    def find_not_finite(self) -> tuple[float, tuple[int, int]] | None:
        for rows, block in self.row_blocks(_BLOCK_ENTRIES // self.shape[1]):
            entries = block._densified()
            if (flat := first_false(self.ops.xp.isfinite(entries))) is not None:
                row, column = divmod(flat, self.shape[1])
                return float(entries[row, column]), (rows.start + row, column)
        return None

    def _densified(self) -> Array:
        return self.ops.asarray(self.array).astype(self.dtype, copy=False)


class SparseMatrixData(LocalMatrix):
    is_sparse = True

    def __init__(self, ops: Backend, matrix: SparseMatrix) -> None:
        self.ops, self.shape, self.dtype, self._matrix = (
            ops,
            matrix.shape,
            matrix.values.dtype,
            matrix,
        )

    def transposed(self) -> "SparseMatrixData":
        return self._transpose

    @functools.cached_property
    def _transpose(self) -> "SparseMatrixData":
        """Kept, so that its index is built once."""
        layout, shape, major, minor, values = self._matrix
        if layout == "coo":
            major, minor = minor, major
        layout = {"csr": "csc", "csc": "csr", "coo": "coo"}[layout]
        return SparseMatrixData(self.ops, SparseMatrix(layout, shape[::-1], major, minor, values))

    def _coordinates(self) -> tuple[Array, Array]:
        layout, _, major, minor, values = self._matrix
        if layout != "coo":
            major = (
                self.ops.xp.searchsorted(major, self.ops.xp.arange(len(values)), side="right") - 1
            )
        return (minor, major) if layout == "csc" else (major, minor)

    @functools.cached_property
    def _csr(self) -> SparseMatrix:
        if self._matrix.format == "csr":
            return self._matrix
        xp, (rows, columns) = self.ops.xp, self._coordinates()
        order = xp.argsort(rows, kind="stable")
        starts = xp.searchsorted(rows[order], xp.arange(self.shape[0] + 1))
        arrays = starts, columns[order].astype(np.int64), self._matrix.values[order]
        return SparseMatrix("csr", self.shape, *arrays)

    def rows(self, rows: slice) -> "SparseMatrixData":
        _, _, starts, columns, values = self._csr
        starts = starts[rows.start : rows.stop + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        arrays = starts - entries.start, columns[entries], values[entries]
        return SparseMatrixData(
            self.ops, SparseMatrix("csr", (len(starts) - 1, self.shape[1]), *arrays)
        )

    def countsketch(self, hashes: Hashes, size: int) -> Array:
        return self.ops.countsketch_sparse(self._matrix, hashes, size)

    @property
    def stored(self) -> int:
        return len(self._matrix.values)

    @functools.cached_property
    def _index(self) -> FibreIndex:
        """A compressed matrix is the fibre index of a tensor of order 2."""
        layout, _, starts, leaves, values = (
            self._csr if self._matrix.format == "coo" else self._matrix
        )
        mode = int(layout == "csr")
        lines = self.ops.xp.arange(len(starts) - 1, dtype=np.int32)[:, None]
        arrays = starts.astype(np.int64, copy=False), leaves.astype(np.int32, copy=False), values
        return FibreIndex(mode, self.shape[mode], lines, *arrays, {})

    def product(self, right: Array) -> Array:
        xp = self.ops.xp
        result_like = xp.empty((self.shape[0], right.shape[1]), self.dtype)
        return self.ops.sparse_mttkrp(self._index, [result_like, xp.ascontiguousarray(right)], 0)

    def _distinct(self) -> tuple[Array, Array | None]:
        """The values, after those in one place are added; and if any were, an entry of each.

        There are none to add if each line's indices rise.
        """
        ops, index, values = self.ops, self._index, self._matrix.values
        is_rising = ops.xp.ones(self.stored + 1, bool)

        def compare(piece: slice) -> None:
            is_rising[1:-1][piece] = index.leaves[1:][piece] > index.leaves[:-1][piece]

        ops.for_each(compare, max(self.stored - 1, 0), 1)
        is_rising[index.starts] = True
        if first_false(is_rising) is None:
            return values, None
        order, starts = sort_rows(ops, self._coordinates(), self.shape)
        runs = run_numbers(ops, starts, len(order))
        return ops.sums_by_index(runs, values[order], len(starts)), order[starts]

    def sum_of_squares(self) -> float:
        return self.ops.squared_norm(self._distinct()[0])

    def _columns(self) -> Array:
        return self._coordinates()[1] if self._matrix.format == "csc" else self._matrix.minor

    def column_sums(self) -> Array:
        return self.ops.sums_by_index(self._columns(), self._matrix.values, self.shape[1])

    def moments_about(self, mean: Array) -> Array:
        ops, (values, entries) = self.ops, self._distinct()
        columns = self._columns() if entries is None else self._columns()[entries]
        zeros, sums, squares = ops.xp.zeros((3, len(mean)))
        zeros += self.shape[0]
        for start in range(0, len(values), step := max(8 * _BLOCK_ENTRIES, len(mean))):
            places = columns[start : start + step]
            about = values[start : start + step] - mean[places]
            zeros -= ops.sums_by_index(places, ops.xp.ones(len(places)), len(mean))
            sums += ops.sums_by_index(places, about, len(mean))
            squares += ops.sums_by_index(places, about * about, len(mean))
        return ops.xp.stack([sums - zeros * mean, squares + zeros * mean * mean])

    def find_not_finite(self) -> tuple[float, tuple[int, int]] | None:
        entry = first_false(self.ops.xp.isfinite(self._matrix.values))
        if entry is None:
            return None
        rows, columns = self._coordinates()
        return float(self._matrix.values[entry]), (int(rows[entry]), int(columns[entry]))

    def _densified(self) -> Array:
        xp, count = self.ops.xp, self.shape[0]
        return self.countsketch(Hashes(xp.arange(count)[None], xp.ones((1, count), np.int8)), count)
