"""Regroup partitions of a sparse tensor so that equal coordinates meet in one block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from ..intake.label_order import ordered
from ..intake.labels import Labelling, labelling_of, take_labels
from ..intake.nonzeros import stored_arrays
from ..tensors.sparse import SparseTensor
from .blocks import SparseBlock

_MIXER = 0x9E3779B1


class Summary(NamedTuple):
    """As much of a partition as the client needs to see."""

    shape: tuple[int, ...]
    lowest: int
    nnz: int
    dtype: Any
    labelling: Labelling

    @classmethod
    def of(cls, part: SparseTensor | None) -> "Summary | None":
        if part is None:
            return None
        return cls(
            part.shape, int(part.coords.min(initial=1)), part.nnz, part.dtype, labelling_of(part)
        )


class Layout(NamedTuple):
    """The whole tensor's indices, in terms of which each partition's are renumbered."""

    shape: tuple[int, ...]
    labelling: Labelling
    base: int
    dtype: Any

    @classmethod
    def joining(
        cls, parts: Sequence[Summary], base: int, orders: Sequence[Array | None] | None = None
    ) -> "Layout":
        """Labels are merged in natural order, or in that of a mode's entry in `orders`."""
        first, dtype = parts[0], np.result_type(*(part.dtype for part in parts))
        kinds = {
            (len(part.shape), part.labelling.mode_names, part.labelling.labels is None)
            for part in parts
        }
        if len(kinds) > 1:
            raise ValueError(
                "the partitions differ in their number of modes, or in their names or labels"
            )
        sizes = [max(part.shape[mode] for part in parts) - base for mode in range(len(first.shape))]
        labels: list[Array | None] = []
        for mode, per_part in enumerate(zip(*(part.labelling.labels or () for part in parts))):
            merged = None if per_part[0] is None else np.unique(np.concatenate(per_part))
            if merged is not None and orders and (order := orders[mode]) is not None:
                merged = order[np.isin(order, merged)]
            elif merged is not None and merged.dtype.kind == "U":
                merged = np.array(ordered(merged.tolist()))
            labels.append(merged)
            sizes[mode] = sizes[mode] if merged is None else len(merged)
        labelling = take_labels(labels or None, sizes)._replace(
            mode_names=first.labelling.mode_names
        )
        return cls(tuple(sizes), labelling, base, dtype)

    def coords_of(self, part: SparseTensor) -> Array:
        coords = stored_arrays(part)[0] - self.base
        for mode, (own, whole) in enumerate(zip(part.labels or (), self.labelling.labels or ())):
            if own is not None and whole is not None:
                order = np.argsort(whole)
                coords[mode] = order[np.searchsorted(whole[order], own.astype(whole.dtype))][
                    coords[mode]
                ]
        return coords


def split(part: SparseTensor, layout: Layout, count: int) -> list[tuple[Array, Array]]:
    """Deal nonzeros out by their indices in the two longest modes, so other fibres stay whole."""
    coords, values = layout.coords_of(part), stored_arrays(part)[1]
    lots = np.zeros(len(values), np.int64)
    for mode in np.argsort(layout.shape, kind="stable")[-2:]:
        lots = ((lots + coords[mode]) * _MIXER & 0xFFFFFFFF) >> 8
    lots = (lots % count).astype(np.min_scalar_type(count))
    order, narrow = np.argsort(lots, kind="stable"), np.min_scalar_type(max(layout.shape))
    shares = np.split(order, np.cumsum(np.bincount(lots, minlength=count))[:-1])
    return [(coords.take(share, axis=1).astype(narrow), values[share]) for share in shares]


def merge(shares: Sequence[tuple[Array, Array]], layout: Layout) -> SparseBlock:
    coords, values = zip(*shares)
    joined = np.concatenate(coords, axis=1), np.concatenate(values, dtype=layout.dtype)
    return SparseBlock(*stored_arrays(SparseTensor._adopt(*joined, layout.shape))[:2], layout.shape)
