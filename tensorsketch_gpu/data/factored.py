"""A model as a tensor, which answers every request from its factors and is never formed."""

import math
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Backend, DType, Hashes
from ..backends.algebra import gram, replaced, without
from .base import DenseKind, Form
from .contractions import unfolding
from .dense import DenseData, uniform_coords

# Up to this size, the entries themselves are the quickest way to find the large ones.
_FEW_ENTRIES = 2**17


class FactoredData(DenseKind):
    is_model = True

    def __init__(self, ops: Backend, form: Form, shape: Sequence[int], dtype: DType) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, tuple(shape), dtype, math.prod(shape)
        self._form, self._rows = form, [form.rows(mode) for mode in range(len(shape))]

    def _reduced(self, items: Sequence[Array], mode: int) -> list[Array]:
        """Each other mode's item, with the model's columns in place of the mode's indices."""
        return [
            item if n == mode else self.ops.matmul(rows.T, item.reshape(len(item), -1))
            for n, (rows, item) in enumerate(zip(self._rows, items))
        ]

    def _design_gram(self, mode: int) -> Array:
        return self._form.design_gram(self.ops, [gram(self.ops, r) for r in self._rows], mode)

    def sum_of_squares(self) -> float:
        return max(float(self._form.widened().squared_norm(self.ops)), 0)

    def slice_squares(self, mode: int) -> Array:
        rows = self._rows[mode].astype(np.float64)
        squares = self.ops.xp.einsum("ir,ir->i", rows @ self._design_gram(mode), rows)
        return self.ops.xp.maximum(squares, 0)

    def large_entries(self, floor: float) -> tuple[Array, Array]:
        """None are known of a large model, so a search of its residual goes by samples alone."""
        if self.stored <= _FEW_ENTRIES:
            return self.gathered().large_entries(floor)
        return self.ops.xp.empty((len(self.shape), 0), np.int64), self.ops.xp.empty(0, self.dtype)

    def sample_entries(self, count: int, key: int, squared_norm: float) -> tuple[Array, Array]:
        coords = uniform_coords(self.ops, self.shape, count, key)
        return coords, self._form.values(self.ops, coords).astype(self.dtype, copy=False)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self._form.mttkrp(self.ops, factors, mode)

    def ring_product(self, cores: Sequence[Array], mode: int) -> Array:
        reduced = [
            flat.reshape(-1, *core.shape[1:])
            for flat, core in zip(self._reduced(cores, mode), cores)
        ]
        return self.ops.matmul(self._rows[mode], self._form.ring_design(self.ops, reduced, mode))

    def ttm_chain(self, factors: Sequence[Array], mode: int) -> Array:
        form, xp = self._form, self.ops.xp
        identity = xp.eye(self._rows[mode].shape[1], dtype=self.dtype)
        for n, small in enumerate(replaced(self._reduced(factors, mode), mode, identity)):
            form = form.with_features(xp.ascontiguousarray(small.T), n)
        return self.ops.matmul(self._rows[mode], unfolding(self.ops, form.dense(self.ops), mode))

    def sampled_product(self, mode: int, indices: Array, rows: Array) -> Array:
        picked = [r.take(index, axis=0) for r, index in zip(without(self._rows, mode), indices.T)]
        design = self._form.design_rows(self.ops, picked, mode)
        return self.ops.matmul(self._rows[mode], self.ops.matmul(design.T, rows))

    def _spectrum(self, hashes: Hashes, size: int, mode: int) -> Array:
        """Of the CountSketch of each column of a factor, with a row for each frequency."""
        rows = self.ops.xp.ascontiguousarray(self._rows[mode])[:, :, None]
        sketch = self.ops.countsketch_dense(rows, Hashes(*(h[None] for h in hashes)), size)
        return self.ops.rfft(self.ops.xp.ascontiguousarray(sketch.T)).T

    def sketched_design(self, hashes: Sequence[Hashes], size: int, mode: int) -> Array:
        """What the factor of `mode` is multiplied by to give `sketch_unfolding`."""
        others = without(range(len(self.shape)), mode)
        spectra = [self._spectrum(hashes[n], size, n) for n in others]
        design = self._form.design_rows(self.ops, spectra, mode)
        return self.ops.irfft(self.ops.xp.ascontiguousarray(design.T), [size])

    def sketch_unfolding(self, hashes: Sequence[Hashes], size: int, mode: int) -> Array:
        return self.ops.matmul(self._rows[mode], self.sketched_design(hashes, size, mode))

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        rows = self._rows[mode].astype(np.float64)
        ends = rows.T if right is None else self.ops.matmul(rows.T, right.astype(np.float64))
        return self.ops.matmul(rows, self._design_gram(mode) @ ends).astype(dtype, copy=False)

    def projected(self, basis: Array, mode: int) -> DenseKind:
        form = self._form.with_features(self.ops.matmul(basis.T, self._rows[mode]), mode)
        return FactoredData(self.ops, form, replaced(self.shape, mode, basis.shape[1]), self.dtype)

    def can_hold(self, entries: int) -> bool:
        return True  # a projection is a model too

    def gathered(self) -> DenseKind:
        entries = self.ops.xp.ascontiguousarray(self._form.dense(self.ops))
        return DenseData(self.ops, entries, self.dtype)

    def squared_residual(self, form: Form) -> float:
        """The terms cancel, so they are summed in float64."""
        wide = FactoredData(self.ops, self._form.widened(), self.shape, np.dtype(np.float64))
        form = form.widened()
        return self.squared_norm + float(form.squared_norm(self.ops) - 2 * form.inner(wide))
