"""A model as a tensor, which answers every request from its factors and is never formed."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Backend, DType, Hashes
from ..backends.algebra import gram, replaced, without
from ..intake.checks import MAX_ORDER
from .base import DenseKind, Form
from .contractions import unfolding
from .dense import DenseData, uniform_coords
from .trains import Cores, right_products, squared_distance

# Up to this size, the entries themselves are the quickest way to find the large ones.
_FEW_ENTRIES = 2**17
_MOST_TRAIN_ENTRIES = 2**25  # of two models whose distance is taken by QR


class FactoredData(DenseKind):
    is_model = True

    def __init__(self, ops: Backend, form: Form, shape: Sequence[int], dtype: DType) -> None:
        self.ops, self.shape, self.dtype, self.stored = ops, tuple(shape), dtype, math.prod(shape)
        self.form = form

    @functools.cached_property
    def _rows(self) -> list[Array]:
        return [self.form.rows(mode) for mode in range(len(self.shape))]

    @functools.cached_property
    def as_train(self) -> tuple[Cores, list[Array]]:
        """In float64, with its own `right_products`."""
        cores = self.form.widened().train(self.ops)
        return cores, right_products(self.ops, cores, cores)

    @property
    def _is_a_train(self) -> bool:
        """Or no larger as one."""
        return self.form.train_size() <= sum(array.size for array in self.form.arrays)

    def _reduced(self, items: Sequence[Array], mode: int) -> list[Array]:
        """Each other mode's item, with the model's columns in place of the mode's indices."""
        return [
            item if n == mode else self.ops.matmul(rows.T, item.reshape(len(item), -1))
            for n, (rows, item) in enumerate(zip(self._rows, items))
        ]

    def _design_gram(self, mode: int) -> Array:
        return self.form.design_gram(self.ops, [gram(self.ops, r) for r in self._rows], mode)

    def sum_of_squares(self) -> float:
        if self._is_a_train:
            return max(float(self.as_train[1][0][0, 0]), 0)
        return max(float(self.form.widened().squared_norm(self.ops)), 0)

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
        return coords, self.form.values(self.ops, coords).astype(self.dtype, copy=False)

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self.form.mttkrp(self.ops, factors, mode)

    def ring_product(self, cores: Sequence[Array], mode: int) -> Array:
        reduced = [
            flat.reshape(-1, *core.shape[1:])
            for flat, core in zip(self._reduced(cores, mode), cores)
        ]
        return self.ops.matmul(self._rows[mode], self.form.ring_design(self.ops, reduced, mode))

    def ttm_chain(self, factors: Sequence[Array], mode: int) -> Array:
        form, xp = self.form, self.ops.xp
        identity = xp.eye(self._rows[mode].shape[1], dtype=self.dtype)
        for n, small in enumerate(replaced(self._reduced(factors, mode), mode, identity)):
            form = form.with_features(xp.ascontiguousarray(small.T), n)
        return self.ops.matmul(self._rows[mode], unfolding(self.ops, form.dense(self.ops), mode))

    def sampled_product(self, mode: int, indices: Array, rows: Array) -> Array:
        picked = [r.take(index, axis=0) for r, index in zip(without(self._rows, mode), indices.T)]
        design = self.form.design_rows(self.ops, picked, mode)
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
        design = self.form.design_rows(self.ops, spectra, mode)
        return self.ops.irfft(self.ops.xp.ascontiguousarray(design.T), [size])

    def sketch_unfolding(self, hashes: Sequence[Hashes], size: int, mode: int) -> Array:
        return self.ops.matmul(self._rows[mode], self.sketched_design(hashes, size, mode))

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        rows = self._rows[mode].astype(np.float64)
        ends = rows.T if right is None else self.ops.matmul(rows.T, right.astype(np.float64))
        return self.ops.matmul(rows, self._design_gram(mode) @ ends).astype(dtype, copy=False)

    def projected(self, basis: Array, mode: int) -> DenseKind:
        form = self.form.with_features(self.ops.matmul(basis.T, self._rows[mode]), mode)
        return FactoredData(self.ops, form, replaced(self.shape, mode, basis.shape[1]), self.dtype)

    def gathered(self) -> DenseKind:
        entries = self.ops.xp.ascontiguousarray(self.form.dense(self.ops))
        return DenseData(self.ops, entries, self.dtype)

    def inner(self, form: Form) -> float:
        """With a float64 model of any kind."""
        ops = self.ops
        other = FactoredData(ops, form, self.shape, np.dtype(np.float64))
        are_cp = hasattr(form, "weights") and hasattr(self.form, "weights")
        if (self._is_a_train and other._is_a_train) or (len(self.shape) > MAX_ORDER and not are_cp):
            return float(
                right_products(ops, self.form.widened().train(ops), form.train(ops))[0][0, 0]
            )
        return float(self.form.widened().inner(other))

    def _distance_by_qr(self, form: Form) -> float | None:
        """Its square, or None if the two would be too large as trains."""
        ops, forms = self.ops, [self.form.widened(), form]
        for mode, size in enumerate(self.shape):  # long modes shrink to the span of both factors
            rows = [own.rows(mode) for own in forms]
            if size > (width := rows[0].shape[1]) + rows[1].shape[1]:
                triangle = ops.xp.linalg.qr(ops.xp.concatenate(rows, axis=1), mode="r")
                parts = map(ops.xp.ascontiguousarray, (triangle[:, :width], triangle[:, width:]))
                forms = [own.with_features(part, mode) for own, part in zip(forms, parts)]
        if sum(own.train_size() for own in forms) > _MOST_TRAIN_ENTRIES:
            return None
        return squared_distance(ops, *(own.train(ops) for own in forms))

    def squared_residual(self, form: Form) -> float:
        """Subtracting squares leaves half the digits, so a small one is found by QR."""
        form = form.widened()
        squares = self.squared_norm + float(form.squared_norm(self.ops))
        residual = squares - 2 * self.inner(form)
        sharp = self._distance_by_qr(form) if residual < 1e-10 * squares else None
        return residual if sharp is None else sharp
