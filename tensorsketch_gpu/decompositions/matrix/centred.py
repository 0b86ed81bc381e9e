"""Products with a matrix less its column means, which is never formed."""

import functools
import math
from typing import Any, Self

import numpy as np

from ...backends import Array, Backend, DType
from ...data.matrix import DenseMatrix, LocalMatrix
from ...data.matrix_source import MatrixSource
from .products import NeedsFloat64, Products

# Products lose the digits that the mean takes up. float32 can spare a mean of this many spreads.
FLOAT32_MEAN = 8
# Beyond this, a sum of squares found by subtraction would have fewer than eight digits.
_SUBTRACTABLE_MEAN = 1e3


def _sums(block: LocalMatrix, start: int) -> Array:
    return block.column_sums()[None]


def _squares_about(mean: Array, block: LocalMatrix, start: int) -> Array:
    return block.ops.xp.full((1, 1), block.squares_about(block.ops.asarray(mean)))


class CentredProducts(Products):
    """``A - outer(ones, mean)``, by a correction of rank one to each product with A."""

    _has_small_mean = False

    def __init__(
        self, ops: Backend, A: Any, source: MatrixSource, dtype: DType = None, mean: Any = None
    ) -> None:
        """`mean` is the matrix's own, unless given."""
        super().__init__(ops, A, source, dtype)
        count = self.shape[0]
        with np.errstate(all="ignore"):
            own = self.finite(self.matrix.sketched(_sums)[0]) / count if mean is None else mean
        self.mean = ops.asarray(own).astype(np.float64, copy=False)
        self._left, self._right, self._squares = ops.xp.ones(count), self.mean, None
        if mean is None:
            self._squares = self._centred_squares()

    def _centred_squares(self) -> float:
        of_mean = self.shape[0] * self.ops.squared_norm(self.mean)
        squares = super().sum_of_squares() - of_mean
        if self.dtype == np.float32 and not of_mean <= FLOAT32_MEAN**2 * squares:
            raise NeedsFloat64
        if not of_mean <= _SUBTRACTABLE_MEAN**2 * squares:
            about = functools.partial(_squares_about, self.ops.to_host(self.mean))
            squares = float(self.matrix.sketched(about).sum())
        self._has_small_mean = of_mean < squares
        if 0 < squares < of_mean < math.inf:
            self.precision *= math.sqrt(of_mean / squares)
        return squares

    def transposed(self) -> Self:
        twin = super().transposed()
        twin._left, twin._right = self._right, self._left
        return twin

    def _corrected(self, product: Array, left: Array, right: Array, by: Array) -> Array:
        shift = right @ by.astype(np.float64, copy=False)
        product -= left.astype(self.dtype)[:, None] * shift.astype(self.dtype)
        return product

    def times(self, right: Array) -> Array:
        return self._corrected(super().times(right), self._left, self._right, right)

    def transpose_times(self, right: Array) -> Array:
        return self._corrected(super().transpose_times(right), self._right, self._left, right)

    def gram_times(self, right: Array) -> Array:
        """Correcting once, on the short side, is quicker but loses the mean's digits twice."""
        if not self._has_small_mean or self._left is self.mean:
            return super().gram_times(right)
        product = super().transpose_times(super().times(right))
        return self._corrected(product, self.shape[0] * self.mean, self.mean, right)

    def _less_mean(self, rows: slice, block: Array) -> Array:
        left, right = self._left[rows].astype(self.dtype), self._right.astype(self.dtype)
        return block - left[:, None] * right

    def gram(self) -> Array:
        """Squares would lose twice the digits, so here each run of rows is centred first."""
        assert isinstance(self.matrix, DenseMatrix)
        return self.matrix.gram(self._less_mean)

    def sum_of_squares(self) -> float:
        assert self._squares is not None
        return self._squares

    def whole(self) -> Array:
        return self._less_mean(slice(None), super().whole())
