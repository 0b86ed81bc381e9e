"""CountSketch scatter-adds."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from ..protocol import Array, DType, Hashes, SparseMatrix
from .arrays import pieces


def _operator(hashes: Hashes, columns: slice | Array, size: int, dtype: DType) -> Array:
    """Some columns of the sketch, as a SciPy matrix."""
    buckets, signs = hashes.buckets[:, columns].T, hashes.signs[:, columns].T
    count, blocks = buckets.shape
    arrays = signs.astype(dtype).ravel(), buckets.ravel(), blocks * np.arange(count + 1)
    return scipy.sparse.csc_array(arrays, shape=(size, count))


def countsketch_dense(array: Array, hashes: Hashes, size: int) -> Array:
    before, length, after = array.shape
    out = np.zeros((size, length), array.dtype)
    for piece in pieces(before * after, length, at_least=4 * size):
        if after == 1:
            fibres = array[piece, :, 0]
        elif before == 1:
            fibres = array[0, :, piece].T
        else:
            outer, inner = np.divmod(np.arange(piece.start, piece.stop), after)
            fibres = array[outer, :, inner]
        out += _operator(hashes, piece, size, array.dtype) @ fibres
    return out


def _triplets(matrix: SparseMatrix) -> Iterator[tuple[Array, Array, Array]]:
    """Rows, columns and values, a piece at a time."""
    for piece in pieces(len(matrix.values)):
        if matrix.format == "coo":
            major = matrix.major[piece]
        else:
            first, last = np.searchsorted(matrix.major, [piece.start, piece.stop - 1], "right") - 1
            bounds = np.clip(matrix.major[first : last + 2], piece.start, piece.stop)
            major = np.repeat(np.arange(first, last + 1), np.diff(bounds))
        minor, values = matrix.minor[piece], matrix.values[piece]
        yield (minor, major, values) if matrix.format == "csc" else (major, minor, values)


def countsketch_sparse(matrix: SparseMatrix, hashes: Hashes, size: int) -> Array:
    width = matrix.shape[1]
    out = np.zeros(size * width, matrix.values.dtype)
    with np.errstate(all="ignore"):  # the caller reports entries that are not finite
        for rows, columns, values in _triplets(matrix):
            for buckets, signs in zip(*hashes):
                np.add.at(out, buckets[rows] * width + columns, signs[rows] * values)
    return out.reshape(size, width)


def countsketch_coords(
    coords: Array, values: Array, hashes: Sequence[Hashes], size: int, mode: int | None
) -> Array:
    length = 1 if mode is None else len(hashes[mode].buckets)
    out = np.zeros(length * size, values.dtype)
    for piece in pieces(len(values), 4):
        terms = values[piece].copy()
        places = np.zeros(len(terms), np.int64)
        for other, (buckets, signs) in enumerate(hashes):
            if other != mode:
                places += buckets[coords[other, piece]]
                terms *= signs[coords[other, piece]]
        places %= size
        places += 0 if mode is None else size * coords[mode, piece].astype(np.int64)
        np.add.at(out, places, terms)
    return out.reshape(length, size)


def sums_by_index(indices: Array, values: Array, size: int) -> Array:
    return np.bincount(indices, values, size).astype(np.float64, copy=False)
