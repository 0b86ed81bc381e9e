"""A dense tensor, used in place or else a block at a time."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..backends import Array, Backend, DType, Hashes, home_of
from ..backends.algebra import khatri_rao, replaced, without
from ..backends.chains import subchain
from ..backends.keys import derive
from ..backends.memory import fits
from ..intake.arrays import contiguous
from . import contractions
from .base import DenseKind, Form, Window, balanced_split
from .cache import LastResult
from .concurrent import Pass, take_part_in
from .contractions import around, restricted, windows
from .matrix import total as added_up
from .on_disk import file_map_of

_SMALLEST_BLOCK, _BLOCK_ENTRIES = 2**17, 2**21
# Runs share their passes over a tensor that outgrows the cache. Beyond so many columns, the
# arithmetic outweighs the reading.
_LEAST_TO_SHARE, _SHARED_COLUMNS = 2**17, (40, 128)
_WHOLE = slice(None)


def is_in_memory(array: object) -> bool:
    return file_map_of(array) is None


class DenseData(DenseKind):
    """Works on `array` itself if it is C-ordered, of `dtype`, and fits in the backend's memory.

    Any other array (integers, strides, a file or host array too large to hold) is converted one
    block at a time, for each request, so that it is never copied whole.
    """

    def __init__(self, ops: Backend, array: Array, dtype: DType) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, array.shape, dtype, array.size
        if home_of(array).xp is not ops.xp and fits(ops, 1.5 * array.nbytes):
            array = ops.asarray(array)
        self.array = array
        self.is_usable = (
            home_of(array).xp is ops.xp
            and array.dtype == dtype
            and array.flags.c_contiguous
            and (is_in_memory(array) or fits(ops, array.nbytes))
            and getattr(array.flags, "aligned", True)
        )
        self._partial, self._split = LastResult(), balanced_split(self.shape)
        self._large: tuple[float, tuple[Array, Array]] | None = None

    def _block_entries(self) -> int:
        return min(max(self.stored // 32, _SMALLEST_BLOCK), _BLOCK_ENTRIES)

    def blocks(self, entries: int | None = None) -> Iterator[tuple[Window, Array]]:
        """The tensor in blocks that operators take, of at most `entries` if that is given."""
        most = self.stored if self.is_usable else self._block_entries()
        entries = min(entries or most, most)
        for window in windows(self.shape, entries):
            yield window, contiguous(self.ops, self.array[window], self.dtype)

    def _sum_over_blocks(
        self,
        shape: Sequence[int],
        part: Callable[[Window, Array], tuple[Window, Array]],
        entries: int | None = None,
    ) -> Array:
        """Add up each block's `part`, which comes with its place in a result of `shape`."""
        if self.is_usable and (entries or self.stored) >= self.stored:
            return part((_WHOLE,) * len(self.shape), self.array)[1]
        total = self.ops.xp.zeros(tuple(shape), self.dtype)
        for window, block in self.blocks(entries):
            place, result = part(window, block)
            total[place] += result
        return total

    def sum_of_squares(self) -> float:
        return sum(self.ops.squared_norm(block) for _, block in self.blocks())

    def slice_squares(self, mode: int) -> Array:
        total = self.ops.xp.zeros(self.shape[mode])
        for window, block in self.blocks(self._block_entries()):
            total[window[mode]] += (around(block, mode).astype(np.float64) ** 2).sum(axis=(0, 2))
        return total

    def large_entries(self, floor: float) -> tuple[Array, Array]:
        """The last answer is kept, as every search of the residual asks the same."""
        if self._large is None or self._large[0] != floor:
            self._large = floor, self._find_large_entries(floor)
        return self._large[1]

    def _find_large_entries(self, floor: float) -> tuple[Array, Array]:
        xp, places, values, count, passed = self.ops.xp, [], [], 0, 0
        for _, block in self.blocks(_BLOCK_ENTRIES):
            flat = block.reshape(-1)
            found = xp.flatnonzero(~((flat <= floor) & (flat >= -floor)))
            places.append(found + passed)
            values.append(flat[found])
            count, passed = count + len(found), passed + len(flat)
            if count > _BLOCK_ENTRIES:  # more than any caller wants
                break
        return coords_of(self.ops, xp.concatenate(places), self.shape), xp.concatenate(values)

    def sample_entries(self, count: int, key: int, squared_norm: float) -> tuple[Array, Array]:
        coords = uniform_coords(self.ops, self.shape, count, key)
        return coords, self.entries_at(coords)

    def entries_at(self, coords: Array) -> Array:
        index = home_of(self.array).asarray(coords)
        return contiguous(self.ops, self.array[tuple(index)], self.dtype)

    def _sides(self, mode: int) -> tuple[slice, slice]:
        """A dimension tree: the modes on one side of a split share one pass over the tensor.

        Returns the side of `mode`, which that pass keeps, and the side that it contracts.
        """
        left, right = slice(0, self._split), slice(self._split, len(self.shape))
        return (left, right) if mode < self._split else (right, left)

    def _contracted(
        self, mode: int, merge: Callable[[Sequence[Array]], Array], items: Sequence[Array]
    ) -> Array:
        """The pass for the side of `mode`, with an item for each mode of the other side."""
        kept, gone = self._sides(mode)
        if self.is_usable:
            return contractions.contract_side(self.ops, self.array, merge(items), kept)

        def part(window: Window, block: Array) -> tuple[Window, Array]:
            rows = merge(restricted(items, window[gone]))
            return (_WHOLE, *window[kept]), contractions.contract_side(self.ops, block, rows, kept)

        width = merge([item[:1] for item in items]).size
        return self._sum_over_blocks((width, *self.shape[kept]), part)

    def _with_factors(self, mode: int, factors: Sequence[Array]) -> Array:
        if not self.is_shared or self.stored < _LEAST_TO_SHARE:
            return self._contracted(mode, khatri_rao, factors)
        rows = math.prod(self.shape[: self._split])
        # So that the result, or the Khatri-Rao product, is small beside the tensor.
        columns = int(np.clip(min(rows, self.stored // rows) // 4, *_SHARED_COLUMNS))
        product = functools.partial(self._contracted, mode, khatri_rao)
        return take_part_in(Pass((id(self), mode < self._split), product, factors, columns))

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        kept, gone = self._sides(mode)
        partial = self._partial.get(
            ("cp", kept), factors[gone], lambda: self._with_factors(mode, factors[gone])
        )
        return contractions.finish_mttkrp(self.ops, partial, factors[kept], mode - kept.start)

    def ring_product(self, cores: Sequence[Array], mode: int) -> Array:
        kept, gone = self._sides(mode)
        partial = self._partial.get(
            ("ring", kept), cores[gone], lambda: self._contracted(mode, subchain, cores[gone])
        )
        return contractions.finish_ring(self.ops, partial, cores[kept], mode - kept.start)

    def all_but(self, factors: Sequence[Array], mode: int) -> Array:
        """Every other mode contracted. All modes but the last share their pass over the tensor."""
        matrices, order = replaced(factors, mode, None), len(self.shape)
        first = 0 if mode == order - 1 else order - 1
        entries = self.stored // self.shape[first] * factors[first].shape[1]
        if 3 * entries > self.stored or not self.can_hold(2 * entries):
            return self.mode_products(matrices)
        only = replaced([None] * order, first, factors[first])
        partial = self._partial.get(first, [factors[first]], lambda: self.mode_products(only))
        return contractions.mode_products(self.ops, partial, replaced(matrices, first, None))

    def ttm_chain(self, factors: Sequence[Array], mode: int) -> Array:
        return contractions.unfolding(self.ops, self.all_but(factors, mode), mode)

    def _fibres(self, mode: int, indices: Array) -> Array:
        """The fibres as columns, read where the array lies."""
        home = home_of(self.array)
        indices = home.asarray(indices)
        if mode == 0 and self.array.flags.c_contiguous:
            # Row by row in memory order, in place of one long stride for each fibre.
            flat = indices[:, 0]
            for column, size in enumerate(self.shape[2:], start=1):
                flat = flat * size + indices[:, column]
            matrix = self.array.reshape(self.shape[0], -1)
            fibres = home.xp.empty((len(matrix), len(flat)), matrix.dtype)

            def gather(rows: slice) -> None:
                fibres[rows] = matrix[rows].take(flat, axis=1)

            self.ops.for_each(gather, len(matrix), max(len(flat), 1))
            return fibres
        return home.xp.moveaxis(self.array, mode, -1)[tuple(indices.T)].T

    def sampled_product(self, mode: int, indices: Array, rows: Array) -> Array:
        ops = self.ops
        total = ops.xp.zeros((self.shape[mode], rows.shape[1]), self.dtype)
        step = max(min(self.stored // 16, _BLOCK_ENTRIES) // self.shape[mode], 1024)
        for start in range(0, len(indices), step):
            fibres = ops.asarray(self._fibres(mode, indices[start : start + step]))
            total += ops.matmul(fibres.astype(self.dtype, copy=False), rows[start : start + step])
        return total

    def sketch_unfolding(self, hashes: Sequence[Hashes], size: int, mode: int) -> Array:
        def part(window: Window, block: Array) -> tuple[Window, Array]:
            tables = without(contractions.restricted_hashes(hashes, window), mode)
            table = contractions.combined_hashes(tables, size)
            return (window[mode],), self.ops.countsketch_dense(around(block, mode), table, size).T

        # The table has an entry for each fibre, so short fibres call for small blocks.
        return self._sum_over_blocks((self.shape[mode], size), part, 2**18 * self.shape[mode])

    def _whole_fibres(self, mode: int, dtype: DType) -> Iterator[Array]:
        """The columns of the unfolding, in groups."""
        ops, length, is_last = self.ops, self.shape[mode], mode == len(self.shape) - 1
        is_view = self.is_usable and dtype == self.dtype and (mode == 0 or is_last)
        entries = self.stored if is_view else self._block_entries()
        for window in windows(replaced(self.shape, mode, 1), max(entries // length, 1)):
            block = ops.asarray(self.array[replaced(window, mode, _WHOLE)])
            if is_last:
                yield contiguous(ops, block, dtype).reshape(-1, length).T
            else:
                yield contiguous(ops, ops.xp.moveaxis(block, mode, 0), dtype).reshape(length, -1)

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        matmul = self.ops.matmul
        return added_up(
            matmul(fibres, fibres.T if right is None else matmul(right.T, fibres).T)
            for fibres in self._whole_fibres(mode, dtype)
        )

    def mode_products(self, matrices: Sequence[Array | None]) -> Array:
        """Each mode contracted with the rows of its matrix, if it has one."""

        def part(window: Window, block: Array) -> tuple[Window, Array]:
            place = tuple(rows if m is None else _WHOLE for m, rows in zip(matrices, window))
            parts = [None if m is None else m[rows] for m, rows in zip(matrices, window)]
            return place, contractions.mode_products(self.ops, block, parts)

        shape = [size if m is None else m.shape[1] for m, size in zip(matrices, self.shape)]
        return self._sum_over_blocks(shape, part)

    def projected(self, basis: Array, mode: int) -> "DenseData":
        product = self.mode_products(replaced([None] * len(self.shape), mode, basis))
        return DenseData(self.ops, product, self.dtype)

    def squared_residual(self, form: Form) -> float:
        """Entry by entry, which keeps its digits when the model is nearly exact."""
        squares = 0.0
        for window, block in self.blocks(self._block_entries()):
            difference = form.restricted(window).dense(self.ops)
            difference -= block
            squares += self.ops.squared_norm(self.ops.xp.ascontiguousarray(difference))
        return squares


def uniform_coords(ops: Backend, shape: Sequence[int], count: int, key: int) -> Array:
    """`count` positions in a shape, drawn uniformly, as (order, count)."""
    draws = [ops.hashes(derive(key, mode), 0, count, size) for mode, size in enumerate(shape)]
    return ops.xp.stack([draw.buckets for draw in draws])


def coords_of(ops: Backend, places: Array, shape: Sequence[int]) -> Array:
    """Positions in C order, as (order, count)."""
    strides = [math.prod(shape[mode + 1 :]) for mode in range(len(shape))]
    strides_and_sizes = ops.asarray(np.array([strides, shape], np.int64))[:, :, None]
    return places // strides_and_sizes[0] % strides_and_sizes[1]
