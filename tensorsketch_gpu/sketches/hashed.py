"""Sketches with a few signed entries in each column: CountSketch and stacks of it."""

import functools
import itertools
from abc import abstractmethod

import numpy as np

from ..backends import Array, Backend, DType, Hashes
from ..backends.keys import Seed, derive
from ..data.matrix import LocalMatrix, total
from ..intake import checks
from .base import Sketch
from .selection import distinct_indices

# Rows whose hashes exist at any one time.
_MOST_ROWS = 2**24


class HashedSketch(Sketch):
    @abstractmethod
    def _hashes(self, ops: Backend, start: int, count: int) -> Hashes:
        """The (blocks, count) hashes of consecutive columns, whose entries are ±1/√blocks."""

    def _columns(self, ops: Backend, start: int, count: int, dtype: DType) -> Array:
        hashes, out = self._hashes(ops, start, count), ops.xp.zeros((count, self.shape[0]), dtype)
        for buckets, signs in zip(*hashes):
            out[ops.xp.arange(count), buckets] = signs.astype(dtype) * len(hashes.signs) ** -0.5
        return out

    def _apply_block(self, matrix: LocalMatrix, offset: int) -> Array:
        def part(block: LocalMatrix, start: int) -> Array:
            hashes = self._hashes(matrix.ops, offset + start, block.shape[0])
            result = block.countsketch(hashes, self.shape[0])
            if len(hashes.signs) > 1:
                result *= len(hashes.signs) ** -0.5
            return result

        if matrix.shape[0] <= _MOST_ROWS:
            return part(matrix, 0)
        return total(part(block, rows.start) for rows, block in matrix.row_blocks(_MOST_ROWS))

    def _apply_transpose(self, ops: Backend, Y: Array) -> Array:
        hashes = self._hashes(ops, 0, self.shape[1])
        scale = len(hashes.signs) ** -0.5
        return total(Y[b] * (s.astype(Y.dtype) * scale)[:, None] for b, s in zip(*hashes))


class CountSketch(HashedSketch):
    """Add each row, with a random sign, to one random row of the sketch.

    It costs one pass over the nonzeros. Two rows that matter can collide; `SparseStack` is the
    remedy.

    Parameters
    ----------
    input_dim, sketch_size : int
    full_rank : bool
        Leave no row of the sketch empty (Malik and Becker 2020, Remark 3.3). This needs
        ``sketch_size <= input_dim``.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> S = tsg.CountSketch(1000, 20, rng=0)
    >>> (S @ np.ones((1000, 3))).shape
    (20, 3)
    """

    def __init__(
        self, input_dim: int, sketch_size: int, *, full_rank: bool = False, rng: Seed = None
    ) -> None:
        super().__init__(input_dim, sketch_size, rng=rng)
        if full_rank:
            checks.integer("with full_rank, sketch_size", sketch_size, 1, input_dim)
        self._parameters["full_rank"] = bool(full_rank)

    @functools.cached_property
    def _pinned(self) -> Array:
        """For each bucket, the column that is sure to fall in it."""
        return distinct_indices(derive(self._key, "pinned"), *self.shape)

    def _hashes(self, ops: Backend, start: int, count: int) -> Hashes:
        buckets, signs = ops.hashes(self._key, start, count, self.shape[0])
        if self._parameters["full_rank"]:
            inside = np.flatnonzero((self._pinned >= start) & (self._pinned < start + count))
            buckets[ops.asarray(self._pinned[inside] - start)] = ops.asarray(inside)
        return Hashes(buckets[None], signs[None])


class SparseStack(HashedSketch):
    """`blocks` independent CountSketches on top of each other, scaled by ``1 / sqrt(blocks)``.

    It behaves almost like a Gaussian sketch, at `blocks` additions per nonzero.

    Parameters
    ----------
    input_dim : int
    sketch_size : int
        All rows together; they are shared among the blocks as evenly as possible.
    blocks : int
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> np.abs(tsg.SparseStack(3, 10, rng=0).to_dense()).sum(axis=0)
    array([2., 2., 2.])
    """

    def __init__(
        self, input_dim: int, sketch_size: int, *, blocks: int = 4, rng: Seed = None
    ) -> None:
        super().__init__(input_dim, sketch_size, rng=rng)
        self._parameters["blocks"] = checks.integer("blocks", blocks, 1, self.shape[0])

    def _hashes(self, ops: Backend, start: int, count: int) -> Hashes:
        blocks, xp = self._parameters["blocks"], ops.xp
        buckets, signs = xp.empty((blocks, count), np.int64), xp.empty((blocks, count), np.int8)
        bounds = [self.shape[0] * block // blocks for block in range(blocks + 1)]
        for block, (first, last) in enumerate(itertools.pairwise(bounds)):
            hashes = ops.hashes(derive(self._key, block), start, count, last - first)
            buckets[block], signs[block] = hashes.buckets + first, hashes.signs
        return Hashes(buckets, signs)
