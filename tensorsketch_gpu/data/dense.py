"""A dense tensor, used in place or else a block at a time."""

import mmap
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
from .contractions import around, restricted, windows
from .matrix import total as added_up

_SMALLEST_BLOCK, _BLOCK_ENTRIES = 2**17, 2**21
_WHOLE = slice(None)


def is_in_memory(array: object) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return not isinstance(array, mmap.mmap)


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
        self._is_usable = (
            home_of(array).xp is ops.xp
            and array.dtype == dtype
            and array.flags.c_contiguous
            and (is_in_memory(array) or fits(ops, array.nbytes))
            and getattr(array.flags, "aligned", True)
        )
        self._partial, self._split = LastResult(), balanced_split(self.shape)

    def _block_entries(self) -> int:
        return min(max(self.stored // 32, _SMALLEST_BLOCK), _BLOCK_ENTRIES)

    def blocks(self, entries: int | None = None) -> Iterator[tuple[Window, Array]]:
        """The tensor in blocks that operators take, of at most `entries` if that is given."""
        most = self.stored if self._is_usable else self._block_entries()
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
        if self._is_usable and (entries or self.stored) >= self.stored:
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
        xp, coords, values, count = self.ops.xp, [], [], 0
        for window, block in self.blocks(_BLOCK_ENTRIES):
            found = xp.nonzero(~(abs(block) <= floor))
            coords.append(xp.stack([index + rows.start for index, rows in zip(found, window)]))
            values.append(block[found])
            count += len(values[-1])
            if count > _BLOCK_ENTRIES:  # more than any caller wants
                break
        return xp.concatenate(coords, axis=1), xp.concatenate(values)

    def sample_entries(self, count: int, key: int, squared_norm: float) -> tuple[Array, Array]:
        coords = uniform_coords(self.ops, self.shape, count, key)
        return coords, self.entries_at(coords)

    def entries_at(self, coords: Array) -> Array:
        index = home_of(self.array).asarray(coords)
        return contiguous(self.ops, self.array[tuple(index)], self.dtype)

    def _half_contracted(
        self, items: Sequence[Array], mode: int, merge: Callable[[Sequence[Array]], Array]
    ) -> tuple[Array, Sequence[Array], int]:
        """A dimension tree: the modes on one side of a split share one pass over the tensor.

        Returns the result of that pass, the items on the side of `mode`, and its place there.
        """
        sides = slice(0, self._split), slice(self._split, len(self.shape))
        kept, gone = sides if mode < self._split else sides[::-1]

        def part(window: Window, block: Array) -> tuple[Window, Array]:
            rows = merge(restricted(items, window)[gone])
            return (_WHOLE, *window[kept]), contractions.contract_side(self.ops, block, rows, kept)

        def contract() -> Array:
            if self._is_usable:
                return contractions.contract_side(self.ops, self.array, merge(items[gone]), kept)
            width = merge([item[:1] for item in items[gone]]).size
            return self._sum_over_blocks((width, *self.shape[kept]), part)

        return (
            self._partial.get((merge, kept), items[gone], contract),
            items[kept],
            mode - kept.start,
        )

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return contractions.finish_mttkrp(
            self.ops, *self._half_contracted(factors, mode, khatri_rao)
        )

    def ring_product(self, cores: Sequence[Array], mode: int) -> Array:
        return contractions.finish_ring(self.ops, *self._half_contracted(cores, mode, subchain))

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
        is_view = self._is_usable and dtype == self.dtype and (mode == 0 or is_last)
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
