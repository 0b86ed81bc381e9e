"""What a block of a tensor adds to a `TuckerSketch`, from one reading of each entry."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Backend, DType, Hashes, home_of, resolve
from ...backends.algebra import replaced, without
from ...backends.moving import moved
from ...backends.ordering import run_numbers, sort_rows
from ...data.base import TensorData, Window
from ...data.contractions import chunks_of, windows
from ...data.dense import is_in_memory
from ...data.source import Source, take_tensor
from ...intake.arrays import LazyArray, contiguous
from ...intake.nonzeros import Nonzeros, narrow_arrays
from .plan import CHECK_SIZE, Plan

# A block on disk is read in pieces of so many entries, and no product may be much larger.
_PIECE_ENTRIES = 2**23
_FAN_IN = 4

Indices = Sequence[Array]  # for each mode, where a block's indices lie in the whole tensor


class Sums(NamedTuple):
    """In float64, on the backend that made them. Only the indices are on the host."""

    ranges: list[list[tuple[Array, Array]]]  # for each mode, indices and the rows to add there
    core: Array
    check: Array


def _merged(parts: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Pieces that were cut along another mode have the same indices."""
    by_indices: dict[bytes, tuple[Array, Array]] = {}
    for indices, rows in parts:
        earlier = by_indices.get(key := indices.tobytes())
        by_indices[key] = indices, rows if earlier is None else rows + earlier[1]
    return list(by_indices.values())


def _plus(first: Sums, second: Sums) -> Sums:
    ranges = [_merged(a + b) for a, b in zip(first.ranges, second.ranges)]
    return Sums(ranges, first.core + second.core, first.check + second.check)


def _added(*parts: Sums) -> Sums:
    return functools.reduce(_plus, parts)


def _folded(ops: Backend, rows: Array, hashes: Hashes) -> Array:
    """Finish a TensorSketch whose last mode is still the rows: shift each one, and add."""
    places = (hashes.buckets[:, None] + ops.xp.arange(CHECK_SIZE)) % CHECK_SIZE
    signed = rows * hashes.signs[:, None].astype(rows.dtype)
    return ops.sums_by_index(places.reshape(-1), signed.reshape(-1), CHECK_SIZE)


def _core(plan: Plan, data: TensorData, indices: Indices, last: int) -> Array:
    ops = data.ops
    maps = [contiguous(ops, plan.core_rows(*pair), data.dtype) for pair in enumerate(indices)]
    flat = ops.matmul(maps[last].T, data.ttm_chain(maps, last))
    core = flat.reshape(plan.core_size[last], *without(plan.core_size, last))
    return ops.xp.moveaxis(core, 0, last).astype(np.float64, copy=False)


def _ranges(plan: Plan, data: TensorData, indices: Indices) -> Iterator[list[tuple[Array, Array]]]:
    ops = data.ops
    maps = [contiguous(ops, plan.range_rows(*pair), data.dtype) for pair in enumerate(indices)]
    for mode, where in enumerate(indices):
        width = plan.range_width(mode)
        rows = data.mttkrp(maps, mode)[:, :width] if width else None
        yield [] if rows is None else [(where, rows.astype(np.float64))]


def _thinnest(plan: Plan, lengths: Sequence[int]) -> int:
    """The mode to contract last, as that shrinks the block least."""
    return int(np.argmin(np.divide(lengths, plan.core_size)))


def _of_piece(plan: Plan, ops: Backend, piece: Any, indices: Indices, dtype: DType) -> Sums:
    data, last = take_tensor(piece, "the block").load(ops, dtype), _thinnest(plan, piece.shape)
    hashes = [plan.check_hashes(*pair) for pair in enumerate(indices)]
    there = [Hashes(*map(ops.asarray, table)) for table in hashes]
    with np.errstate(all="ignore"):
        check = _folded(ops, data.sketch_unfolding(there, CHECK_SIZE, last), there[last])
        # Every entry reaches the small sketch, so one that is not finite shows there.
        if not 1e-50 < ops.squared_norm(check) < 1e50:
            data.check("the block")
    return Sums(list(_ranges(plan, data, indices)), _core(plan, data, indices, last), check)


def _most_slices(plan: Plan, mode: int) -> int:
    """Before `mode` is contracted, each of its indices has a slice of the core and a check."""
    return max(_PIECE_ENTRIES // max(math.prod(without(plan.core_size, mode)), CHECK_SIZE), 1)


def _renumbered(ops: Backend, row: Array, size: int) -> tuple[Array, Array]:
    """The distinct indices, on the host, and the place of each entry's among them."""
    order, starts = sort_rows(ops, [row], [size])
    places = ops.xp.empty(len(row), np.int64)
    places[order] = run_numbers(ops, starts, len(row))
    return ops.to_host(row[order[starts]]).astype(np.int64), places


def _sparse_pieces(plan: Plan, tensor: Nonzeros) -> Iterator[tuple[Nonzeros, Indices]]:
    """Each has only the indices that it uses, so that no cost follows the shape."""
    coords, values, _ = narrow_arrays(tensor)
    if not len(values):
        return
    ops, sizes = home_of(values), tensor.shape
    used, local = zip(*(_renumbered(ops, row, size) for row, size in zip(coords, sizes)))
    mode = _thinnest(plan, list(map(len, used)))
    runs = local[mode] // _most_slices(plan, mode)
    order, starts = sort_rows(ops, [runs], [sizes[mode]])
    for first, last in itertools.pairwise([*ops.to_host(starts).tolist(), len(values)]):
        chosen = order[first:last]
        if len(starts) > 1:
            parts = (_renumbered(ops, row[chosen], size) for row, size in zip(coords, sizes))
            used, local = zip(*parts)
        yield Nonzeros(ops.xp.stack(list(local)), values[chosen], list(map(len, used))), used


def _dense_windows(plan: Plan, array: Any) -> Iterable[Window]:
    if isinstance(array, LazyArray) or not is_in_memory(array):
        return windows(array.shape, _PIECE_ENTRIES)
    mode, whole = _thinnest(plan, array.shape), [slice(None)] * array.ndim
    step = _most_slices(plan, mode)
    return (replaced(whole, mode, slice(n, n + step)) for n in range(0, array.shape[mode], step))


class Placement(NamedTuple):
    """For each mode, the block's offset, or else the place of each of its indices."""

    places: Sequence[int | Array]

    def of(self, local: Iterable[Array]) -> Indices:
        pairs = zip(self.places, local)
        return [own + place if isinstance(place, int) else place[own] for place, own in pairs]

    def of_window(self, window: Window, shape: Sequence[int]) -> Indices:
        return self.of(np.arange(*span.indices(size)) for span, size in zip(window, shape))


def _of_chunk(chunk: Any, plan: Plan, indices: Indices, backend: str) -> Sums:
    with (ops := resolve(backend)).running():
        found = _added(*sums_of(plan, ops, take_tensor(chunk), chunk, Placement(indices)))
        return moved(resolve("numpy"), found)


def _of_dask_array(plan: Plan, array: Any, placement: Placement, backend: str) -> Sums:
    """Each chunk is computed once, where it lies, and the results are added in a tree."""
    import dask

    tasks = []
    for chunk, window in chunks_of(array):
        indices = placement.of_window(window, array.shape)
        sketch = functools.partial(_of_chunk, plan=plan, indices=indices, backend=backend)
        tasks.append(dask.delayed(sketch)(chunk))
    while len(tasks) > 1:
        groups = (tasks[n : n + _FAN_IN] for n in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(_added)(*group) for group in groups]
    return tasks[0].compute()


def _pieces(plan: Plan, source: Source, block: Any, placement: Placement) -> Iterator[Any]:
    if isinstance(block, Nonzeros):
        yield from ((piece, placement.of(own)) for piece, own in _sparse_pieces(plan, block))
    elif source.array is None:  # a model, or a partitioned tensor
        yield source, placement.of(map(np.arange, source.shape))
    else:
        for window in _dense_windows(plan, array := source.array):
            piece = array[window] if is_in_memory(array) else np.array(array[window])
            yield piece, placement.of_window(window, source.shape)


def sums_of(
    plan: Plan, ops: Backend, source: Source, block: Any, placement: Placement
) -> list[Sums]:
    """One, or none for a block without entries. A sparse `block` is given as `Nonzeros`."""
    if hasattr(source.array, "to_delayed"):
        return [_of_dask_array(plan, source.array, placement, ops.name)]
    pieces = _pieces(plan, source, block, placement)
    parts = (_of_piece(plan, ops, piece, indices, source.dtype) for piece, indices in pieces)
    return [functools.reduce(_plus, parts, first) for first in itertools.islice(parts, 1)]
