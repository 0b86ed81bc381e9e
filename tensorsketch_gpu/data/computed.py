"""A dense tensor that exists only a block at a time: in a file, or worked out from others."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..backends import Array, Backend, DType
from ..backends.algebra import replaced
from .base import DenseKind, Window
from .contractions import mode_product, windows
from .dense import DenseData
from .matrix import total
from .summed import DensePiece, SummedDense, combine

BLOCK_ENTRIES = 2**19


class ComputedData(SummedDense):
    def __init__(
        self, ops: Backend, shape: Sequence[int], dtype: DType, block: Callable[[Window], Array]
    ) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, tuple(shape), dtype, math.prod(shape)
        self._block = block

    def _piece(self, window: Window) -> DensePiece:
        return DensePiece(DenseData(self.ops, self._block(window), self.dtype), window, self.shape)

    def _ask(self, request: str, *arguments: Any) -> Any:
        pieces = map(self._piece, windows(self.shape, BLOCK_ENTRIES))
        return combine(getattr(piece, request)(*arguments) for piece in pieces)

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        length = self.shape[mode]
        fibres = windows(replaced(self.shape, mode, 1), max(BLOCK_ENTRIES // length, 1))
        pieces = (self._piece(replaced(window, mode, slice(0, length))) for window in fibres)
        return total(piece.unfolding_gram(mode, right, dtype) for piece in pieces)

    def projected(self, basis: Array, mode: int) -> DenseKind:
        out = self.ops.xp.zeros(replaced(self.shape, mode, basis.shape[1]), self.dtype)
        for window in windows(self.shape, BLOCK_ENTRIES):
            part = mode_product(self.ops, self._block(window), basis[window[mode]], mode)
            out[replaced(window, mode, slice(None))] += part
        return DenseData(self.ops, out, self.dtype)
