"""CountSketch scatter-adds. Unsigned indices spare Numba its check for negative ones."""

from collections.abc import Sequence

import numpy as np
from numpy import uint64

from ..numpy import countsketch as reference
from ..protocol import Array, Hashes, SparseMatrix
from .arrays import frozen, stacked
from .threads import is_small, jit, run, run_and_sum, split, split_by

# Columns of a strided input that share one reading of the hashes, when those do not stay in cache.
_GROUP, _CACHED_HASHES = 4, 4096


@jit
def _add_rows(matrix: Array, buckets: Array, signs: Array, out: Array, i0: int, i1: int) -> None:
    for i in range(i0, i1):
        row = matrix[i]
        for block in range(len(buckets)):
            target, sign = out[buckets[block, i]], signs[block, i]
            for j in range(len(row)):
                target[j] += sign * row[j]


@jit
def _add_strided(array: Array, buckets: Array, signs: Array, out: Array, i0: int, i1: int) -> None:
    """Fill rows i0 to i1 of the transposed sketch, each of which stays in cache meanwhile."""
    before, _, after = array.shape
    for i in range(i0, i1, _GROUP):
        for p in range(before):
            for block in range(len(buckets)):
                where = buckets[block, p * after : (p + 1) * after]
                sign = signs[block, p * after : (p + 1) * after]
                if i + _GROUP <= i1 and buckets.size > _CACHED_HASHES:
                    for q in range(after):
                        bucket, s = uint64(where[q]), out.dtype.type(sign[q])
                        for k in range(_GROUP):
                            out[uint64(i + k), bucket] += s * array[p, uint64(i + k), q]
                else:
                    for k in range(i, min(i + _GROUP, i1)):
                        source, target = array[p, k], out[k]
                        for q in range(after):
                            target[uint64(where[q])] += sign[q] * source[q]


def countsketch_dense(array: Array, hashes: Hashes, size: int) -> Array:
    work = array.size * len(hashes.buckets)
    if is_small(work):
        return reference.countsketch_dense(array, hashes, size)
    array, buckets, signs = frozen(array), frozen(hashes.buckets), frozen(hashes.signs)
    before, length, after = array.shape
    if after > 1:
        out = np.zeros((length, size), array.dtype)
        run(lambda i, j: _add_strided(array, buckets, signs, out, i, j), split(length, 4 * work))
        return out.T

    def task(first: int, last: int) -> Array:
        part = np.zeros((size, length), array.dtype)
        _add_rows(array.reshape(before, length), buckets, signs, part, first, last)
        return part

    return run_and_sum(task, split(before, work, size * length))


@jit
def _add_csr(arrays: Array, buckets: Array, signs: Array, out: Array, i0: int, i1: int) -> None:
    starts, columns, values = arrays
    for i in range(i0, i1):
        for block in range(len(buckets)):
            target, sign = out[buckets[block, i]], out.dtype.type(signs[block, i])
            for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
                target[uint64(columns[entry])] += sign * values[entry]


@jit
def _add_csc(arrays: Array, buckets: Array, signs: Array, out: Array, j0: int, j1: int) -> None:
    starts, rows, values = arrays
    for j in range(j0, j1):
        for block in range(len(buckets)):
            target, where, sign = out[j], buckets[block], signs[block]
            for entry in range(uint64(starts[j]), uint64(starts[j + 1])):
                i = uint64(rows[entry])
                target[uint64(where[i])] += sign[i] * values[entry]


@jit
def _add_coo(arrays: Array, buckets: Array, signs: Array, out: Array, e0: int, e1: int) -> None:
    rows, columns, values = arrays
    for entry in range(uint64(e0), uint64(e1)):
        i, j = uint64(rows[entry]), uint64(columns[entry])
        for block in range(len(buckets)):
            out[uint64(buckets[block, i]), j] += signs[block, i] * values[entry]


def countsketch_sparse(matrix: SparseMatrix, hashes: Hashes, size: int) -> Array:
    work = 4 * len(matrix.values) * len(hashes.buckets)
    if is_small(work):
        return reference.countsketch_sparse(matrix, hashes, size)
    arrays = frozen(matrix.major), frozen(matrix.minor), frozen(matrix.values)
    tables = frozen(hashes.buckets), frozen(hashes.signs)
    width, dtype = matrix.shape[1], matrix.values.dtype
    if matrix.format == "csc":
        out = np.zeros((width, size), dtype)
        run(lambda i, j: _add_csc(arrays, *tables, out, i, j), split_by(matrix.major, work))
        return out.T

    def task(first: int, last: int) -> Array:
        part = np.zeros((size, width), dtype)
        (_add_csr if matrix.format == "csr" else _add_coo)(arrays, *tables, part, first, last)
        return part

    if matrix.format == "csr":
        return run_and_sum(task, split_by(matrix.major, work, size * width))
    return run_and_sum(task, split(len(matrix.values), work, size * width))


@jit
def _add_coords(
    coords: Array, values: Array, tables: Array, mode: int, out: Array, e0: int, e1: int
) -> None:
    buckets, signs, offsets = tables
    size = out.shape[1]
    for entry in range(uint64(e0), uint64(e1)):
        place, term = 0, values[entry]
        for other in range(len(coords)):
            if other != mode:
                row = uint64(offsets[other] + coords[other, entry])
                place += buckets[row]
                place -= size * (place >= size)
                term *= signs[row]
        out[uint64(coords[mode, entry] if mode >= 0 else 0), uint64(place)] += term


def countsketch_coords(
    coords: Array, values: Array, hashes: Sequence[Hashes], size: int, mode: int | None
) -> Array:
    work = 4 * coords.size
    if is_small(work):
        return reference.countsketch_coords(coords, values, hashes, size, mode)
    buckets, offsets = stacked([table.buckets for table in hashes])
    tables = buckets, np.concatenate([table.signs for table in hashes]), offsets
    length, kept = (1, -1) if mode is None else (len(hashes[mode].buckets), mode)

    def task(first: int, last: int) -> Array:
        part = np.zeros((length, size), values.dtype)
        _add_coords(frozen(coords), frozen(values), tables, kept, part, first, last)
        return part

    return run_and_sum(task, split(len(values), work, length * size))


sums_by_index = reference.sums_by_index
