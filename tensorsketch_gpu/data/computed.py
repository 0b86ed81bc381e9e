"""A dense tensor that exists only a block at a time: in a file, or worked out from others."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..backends import Array, Backend, DType
from ..backends.algebra import replaced
from .base import DenseKind, Window
from .contractions import mode_product, windows
from .dense import DenseData
from .matrix import total
from .summed import DensePiece, SummedDense, combine

BLOCK_ENTRIES = 2**19
_BATCH = 64  # blocks whose answers may be held at once


class ComputedData(SummedDense):
    def __init__(
        self,
        ops: Backend,
        shape: Sequence[int],
        dtype: DType,
        block: Callable[[Window], Array],
        block_entries: int | None = None,
        is_thread_safe: bool = False,
    ) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, tuple(shape), dtype, math.prod(shape)
        self._is_thread_safe = is_thread_safe
        self._block, self._entries = block, block_entries or BLOCK_ENTRIES

    def _piece(self, window: Window) -> DensePiece:
        return DensePiece(DenseData(self.ops, self._block(window), self.dtype), window, self.shape)

    def _ask(self, request: str, *arguments: Any) -> Any:
        def answer(group: Iterable[Window]) -> Any:
            return combine(getattr(self._piece(window), request)(*arguments) for window in group)

        def answer_on_threads(batch: Sequence[Window]) -> Any:
            answers: dict[int, Any] = {}
            self.ops.for_each(
                lambda run: answers.update({run.start: answer(batch[run])}),
                len(batch),
                self._entries,
            )
            return combine(answers[start] for start in sorted(answers))

        everywhere = list(windows(self.shape, self._entries))
        if not self._is_thread_safe:
            return answer(everywhere)
        starts = range(0, len(everywhere), _BATCH)
        return combine(answer_on_threads(everywhere[n : n + _BATCH]) for n in starts)

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        length = self.shape[mode]
        fibres = windows(replaced(self.shape, mode, 1), max(self._entries // length, 1))
        pieces = (self._piece(replaced(window, mode, slice(0, length))) for window in fibres)
        return total(piece.unfolding_gram(mode, right, dtype) for piece in pieces)

    def projected(self, basis: Array, mode: int) -> DenseKind:
        out = self.ops.xp.zeros(replaced(self.shape, mode, basis.shape[1]), self.dtype)
        for window in windows(self.shape, self._entries):
            part = mode_product(self.ops, self._block(window), basis[window[mode]], mode)
            out[replaced(window, mode, slice(None))] += part
        return DenseData(self.ops, out, self.dtype)
