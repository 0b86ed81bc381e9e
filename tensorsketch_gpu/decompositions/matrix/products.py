"""Products with a user's matrix and its transpose, wherever it lies."""

import functools
from typing import Any

from ...backends import Array, Backend
from ...data.matrix import LocalMatrix, MatrixData
from ...data.matrix_source import MatrixSource, require_finite_result, take_matrix


def _share(left: Array, block: LocalMatrix, start: int) -> Array:
    rows = block.ops.asarray(left[start : start + block.shape[0]])
    return block.transposed().product(rows).T


class Products:
    def __init__(self, ops: Backend, A: Any, source: MatrixSource) -> None:
        self.ops, self.shape, self.dtype, self._given = ops, source.shape, source.dtype, A
        self.matrix: MatrixData = source.open(ops)

    @functools.cached_property
    def _transpose(self) -> MatrixData:
        if isinstance(self.matrix, LocalMatrix):
            return self.matrix.transposed()
        return take_matrix(self._given.T)._replace(dtype=self.dtype).open(self.ops)

    def _product(self, matrix: MatrixData, transpose: MatrixData, right: Array) -> Array:
        right = self.ops.xp.ascontiguousarray(right, dtype=self.dtype)
        if isinstance(matrix, LocalMatrix):
            return matrix.product(right)
        return transpose.sketched(functools.partial(_share, self.ops.to_host(right))).T

    def times(self, right: Array) -> Array:
        return self._product(self.matrix, self._transpose, right)

    def transpose_times(self, right: Array) -> Array:
        return self._product(self._transpose, self.matrix, right)

    def finite(self, result: Array) -> Array:
        return require_finite_result(result, self.matrix, "A")

    def whole(self) -> Array:
        return self.finite(self.matrix.to_dense("use method='auto'"))
