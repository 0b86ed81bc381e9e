"""Regroup partitions of a sparse tensor so that equal coordinates meet in one block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from ..intake.arrays import working_dtype
from ..intake.events import Events, Tally, shared_labels
from ..intake.label_choice import Distinct, decided
from ..intake.labels import Labelling, labelling_of, take_labels
from ..intake.nonzeros import stored_arrays
from ..tensors.sparse import SparseTensor, Unshifted
from .blocks import SparseBlock

_MIXER = 0x9E3779B1

Part = SparseTensor | Events
Places = Sequence[Any]  # for each mode, where a part's labels lie among all; None if it has none


class Summary(NamedTuple):
    """As much of a partition as the client needs to see."""

    shape: tuple[int, ...]
    lowest: int | None  # its least index, up to 1, if its base is still open
    nnz: int
    dtype: Any
    labelling: Labelling = Labelling()
    events: tuple[dict[Any, Distinct], Tally] | None = None

    @classmethod
    def of(cls, part: Part) -> "Summary":
        if isinstance(part, Events):
            dtype = working_dtype(part.amounts.dtype, "values")
            return cls((), None, len(part.amounts), dtype, events=(part.modes, part.tally))
        lowest = int(part.coords.min(initial=1)) if isinstance(part, Unshifted) else None
        return cls(part.shape, lowest, part.nnz, part.dtype, labelling_of(part))


class Layout(NamedTuple):
    """The whole tensor's indices, in terms of which each partition's are renumbered."""

    shape: tuple[int, ...]
    labelling: Labelling
    base: int  # of the parts that are `Unshifted`
    dtype: Any


def _of_tensors(parts: Sequence[Summary], base: int) -> tuple[list[int], Labelling, list[Places]]:
    first = parts[0].labelling
    shapes = (np.subtract(part.shape, 0 if part.lowest is None else base) for part in parts)
    sizes = [int(max(sizes)) for sizes in zip(*shapes)]
    labels: list[Array | None] = [None] * len(sizes)
    places: list[Any] = [[None] * len(parts)] * len(sizes)
    for mode, order in enumerate(first.labels or ()):
        if order is not None:
            own: list[Any] = [part.labelling.labels_of(mode) for part in parts]
            merged, places[mode] = decided([Distinct(x, order=x) for x in own], first.name_of(mode))
            labels[mode], sizes[mode] = merged, len(merged)
    labelling = take_labels(first.labels and labels, sizes)._replace(mode_names=first.mode_names)
    return sizes, labelling, list(zip(*places))


def joined(parts: Sequence[Summary], base: int | None) -> tuple[Layout, Sequence[Places]]:
    """The layout of all parts together, and each one's places in it."""
    kinds = {
        (len(p.shape), p.labelling.mode_names, tuple(x is None for x in p.labelling.labels or ()))
        for p in parts
    }
    if len(kinds) > 1:
        raise ValueError(
            "the partitions differ in their number of modes, or in their names or labels"
        )
    dtype = np.result_type(*(part.dtype for part in parts if part.nnz), np.float32)
    if events := [part.events for part in parts if part.events]:
        labels, found = shared_labels(events)
        shape = tuple(map(len, labels.values()))
        return Layout(shape, take_labels(labels, shape), 0, dtype), found
    if base is None:
        base = int(all(part.lowest != 0 for part in parts))
    sizes, labelling, places = _of_tensors(parts, base)
    return Layout(tuple(sizes), labelling, base, dtype), places


def _entries(part: Part, places: Places, base: int) -> tuple[Array, Array]:
    if isinstance(part, Events):
        return part.coords(places), part.amounts
    coords, values, _ = stored_arrays(part)
    base = base if isinstance(part, Unshifted) else 0
    rows = [own - base if place is None else place[own] for own, place in zip(coords, places)]
    return np.array(rows), values


def split(part: Part, places: Places, layout: Layout, count: int) -> list[tuple[Array, Array]]:
    """Deal nonzeros out by their indices in the two longest modes, so other fibres stay whole."""
    coords, values = _entries(part, places, layout.base)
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
