"""Split what is observed of a tensor into entries to fit, and entries to judge by."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

from ..backends import Array, Backend, DType
from ..backends.keys import derive
from ..backends.memory import require_memory
from ..backends.ordering import sort_rows
from ..backends.protocol import Columns
from ..intake import checks
from .base import SparseKind, Window
from .masked import Masked, weighted_entries
from .observed import Observed
from .source import Source


class _Lots:
    """A mask that is never held whole. An entry's lot is the fractional part of the product of
    numbers drawn for its indices."""

    def __init__(
        self, ops: Backend, shape: Sequence[int], share: float, key: int, is_hidden: bool
    ) -> None:
        self.shape, self.ndim, self._share, self._is_hidden = shape, len(shape), share, is_hidden
        self._tables = [
            1e3 + 1e3 * ops.uniform(derive(key, n), 0, size) for n, size in enumerate(shape)
        ]

    def _of(self, numbers: Iterable[Array]) -> Array:
        lots: Any = 0.0
        for number in numbers:
            lots = (lots + 1) * number % 1
        return lots < self._share if self._is_hidden else lots >= self._share

    def at(self, indices: Columns) -> Array:
        return self._of(table[index] for table, index in zip(self._tables, indices))

    def __getitem__(self, window: Window) -> Array:
        spans = enumerate(zip(self._tables, window), start=1)
        return self._of(t[span].reshape(-1, *[1] * (self.ndim - n)) for n, (t, span) in spans)


def _part(source: Source, lots: _Lots, ops: Backend, dtype: DType) -> Observed:
    whole = source.observe(ops, dtype) if source.observe else None
    if isinstance(whole, Masked):
        return whole.within(lots)
    if source.array is not None:
        return Masked(ops, source.array, dtype, [lots])
    data = cast(SparseKind, whole.values if whole else source.load(ops, dtype))
    coords, values = data.entries()
    if whole:
        order, _ = sort_rows(ops, coords, lots.shape)
        kept = order[lots.at(coords)[order]]
        if (weights := data.weights) is not None:
            values, weights = values / weights, weights[kept]
        return weighted_entries(ops, coords.take(kept, axis=1), values[kept], weights, lots.shape)
    advice = "pass mask='stored' if the zeros are unknown, or leave holdout out"
    require_memory(ops, 32 * math.prod(source.shape), "hiding zeros of a sparse tensor", advice)
    dense = ops.xp.zeros(source.shape, dtype)
    dense[tuple(coords)] = values
    return Masked(ops, dense, dtype, [lots])


def held_out(source: Source, share: float, key: int) -> tuple[Source, Source]:
    if not 0 < checks.non_negative("holdout", share) < 1:
        raise ValueError(f"holdout is the share of entries to hide, such as 0.1, not {share}")

    source.require_entries("holdout")

    def part(is_hidden: bool) -> Source:
        def observe(ops: Backend, dtype: DType) -> Observed:
            return _part(source, _Lots(ops, source.shape, share, key, is_hidden), ops, dtype)

        return source._replace(observe=observe)

    return part(False), part(True)
