"""Split a tensor in two along a mode, with its mask and weights."""

from typing import cast

import numpy as np

from ..backends import Array, Backend, DType, resolve
from ..backends.algebra import replaced
from ..backends.ordering import sort_rows
from ..intake.labels import Labelling
from .base import SparseKind, TensorData
from .masked import Masked, slices_of, weighted_entries
from .observed import Observed
from .source import Source, take_tensor


def _of_sparse(data: SparseKind, ops: Backend, is_kept: Array, mode: int) -> Observed:
    coords, values = data.entries()
    order, _ = sort_rows(ops, coords, data.shape)
    kept = order[ops.asarray(is_kept)[coords[mode]][order]]
    coords, values = coords.take(kept, axis=1), values[kept]
    coords[mode] = ops.asarray(np.cumsum(is_kept) - 1)[coords[mode]]
    weights = None if data.weights is None else data.weights[kept]
    shape = replaced(data.shape, mode, int(is_kept.sum()))
    return weighted_entries(
        ops, coords, values if weights is None else values / weights, weights, shape
    )


def _half(source: Source, is_kept: Array, mode: int) -> Source:
    indices, order = np.flatnonzero(is_kept), len(source.shape)

    def load(ops: Backend, dtype: DType) -> TensorData:
        return _of_sparse(cast(SparseKind, source.load(ops, dtype)), ops, is_kept, mode).values

    def observe(ops: Backend, dtype: DType) -> Observed:
        assert source.observe is not None
        if isinstance(whole := source.observe(ops, dtype), Masked):
            return whole.taken(indices, mode)
        return _of_sparse(cast(SparseKind, whole.values), ops, is_kept, mode)

    if source.array is None:
        shape = replaced(source.shape, mode, len(indices))
        half = Source(shape, source.dtype, source.origin, Labelling(), load)
    else:
        half = take_tensor(slices_of(source.array, indices, mode - order))
    names = source.labelling.mode_names
    labelling = Labelling((None,) * order, names) if names else Labelling()
    return half._replace(observe=source.observe and observe, labelling=labelling)


def halves(source: Source, mode: int, key: int) -> list[Source]:
    """Each slice goes to one of them by chance."""
    source.require_entries("split")
    if (size := source.shape[mode]) < 2:
        raise ValueError(f"{source.labelling.name_of(mode)} has one index, so it cannot be split")
    is_first = np.argsort(resolve("numpy").uniform(key, 0, size)) < size // 2
    return [_half(source, is_kept, mode) for is_kept in (is_first, ~is_first)]
