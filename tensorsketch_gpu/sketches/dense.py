"""Sketches with no zero entries. They are generated a panel at a time, and never stored."""

import functools
import math

import numpy as np

from ..backends import Array, Backend, DType
from ..backends.keys import Seed, derive
from ..data.matrix import DenseMatrix, LocalMatrix
from ..intake import checks
from ..intake.arrays import contiguous
from .base import Sketch
from .selection import distinct_indices


class GaussianSketch(Sketch):
    """Independent normal entries of variance ``1 / sketch_size``.

    Parameters
    ----------
    input_dim, sketch_size : int
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> x = np.ones(400)
    >>> round(float(np.linalg.norm(tsg.GaussianSketch(400, 5000, rng=0) @ x)))
    20
    """

    def _columns(self, ops: Backend, start: int, count: int, dtype: DType) -> Array:
        size = self.shape[0]
        entries = ops.normal(self._key, start * size, count * size)
        entries *= size**-0.5
        return entries.reshape(count, size).astype(dtype, copy=False)


class SRFT(Sketch):
    """Random signs, a Fourier transform, and distinct random rows of the result.

    The transform is Hartley's, the real part of the FFT less its imaginary part, so real input
    gives a real sketch. A whole dense matrix goes through the FFT; sparse matrices and blocks of
    rows are multiplied by the chosen rows directly.

    Parameters
    ----------
    input_dim : int
    sketch_size : int
        At most `input_dim`.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> S = tsg.SRFT(12, 3, rng=0).to_dense()
    >>> np.allclose(S @ S.T, 4 * np.eye(3))
    True
    """

    def __init__(self, input_dim: int, sketch_size: int, *, rng: Seed = None) -> None:
        super().__init__(input_dim, sketch_size, rng=rng)
        checks.integer("input_dim", input_dim, 1, checks.MAX_MODE_SIZE)
        checks.integer("sketch_size", sketch_size, 1, input_dim)

    @functools.cached_property
    def _frequencies(self) -> Array:
        return distinct_indices(derive(self._key, "frequencies"), *self.shape)

    def _scaled_signs(self, ops: Backend, start: int, count: int, dtype: DType) -> Array:
        return ops.hashes(self._key, start, count, 1).signs.astype(dtype) * self.shape[0] ** -0.5

    def _columns(self, ops: Backend, start: int, count: int, dtype: DType) -> Array:
        xp, length = ops.xp, self.shape[1]
        turns = xp.arange(start, start + count)[:, None] * ops.asarray(self._frequencies) % length
        waves = xp.sin(turns * (2 * math.pi / length) + math.pi / 4)  # (cos + sin) / √2
        waves *= (self._scaled_signs(ops, start, count, np.float64) * math.sqrt(2))[:, None]
        return waves.astype(dtype, copy=False)

    def _hartley(self, ops: Backend, rows: Array, frequencies: Array) -> Array:
        """Chosen frequencies of each row's transform; the upper half mirrors the lower."""
        mirrored = self.shape[1] - frequencies
        spectrum = ops.rfft(rows).take(ops.xp.minimum(frequencies, mirrored), axis=1)
        return spectrum.real + ops.xp.where(frequencies > mirrored, spectrum.imag, -spectrum.imag)

    def _apply_block(self, matrix: LocalMatrix, offset: int) -> Array:
        ops, (size, length) = matrix.ops, self.shape
        if not isinstance(matrix, DenseMatrix) or matrix.shape[0] < length:
            return super()._apply_block(matrix, offset)
        array, out = matrix.array, ops.xp.empty((matrix.shape[1], size), matrix.dtype)
        signs = self._scaled_signs(ops, 0, length, matrix.dtype)
        frequencies = ops.asarray(self._frequencies)

        def transform(columns: slice) -> None:
            rows = contiguous(ops, array[:, columns].T, out.dtype) * signs
            with np.errstate(all="ignore"):  # the caller reports entries that are not finite
                out[columns] = self._hartley(ops, rows, frequencies)

        ops.for_each(transform, len(out), length)
        return out.T

    def _apply_transpose(self, ops: Backend, Y: Array) -> Array:
        length = self.shape[1]
        spread = ops.xp.zeros((Y.shape[1], length), Y.dtype)
        spread[:, ops.asarray(self._frequencies)] = Y.T
        signs = self._scaled_signs(ops, 0, length, Y.dtype)
        return (self._hartley(ops, spread, ops.xp.arange(length)) * signs).T
