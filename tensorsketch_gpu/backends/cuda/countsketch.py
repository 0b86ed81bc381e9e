"""CountSketch scatter-adds."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from ..protocol import Array, Hashes, SparseMatrix
from .arrays import in_c_order
from .dense import for_each
from .launcher import BLOCK, launch_summing

# Entries for each thread, so that clearing and flushing shared memory is a small part of the work.
_PER_THREAD = 8


def countsketch_dense(array: Array, hashes: Hashes, size: int) -> Array:
    before, length, after = array.shape
    tables = *in_c_order(hashes), len(hashes.buckets), size
    if after == 1:
        out, threads = cupy.zeros((size, length), array.dtype), array.size / _PER_THREAD
        return launch_summing("countsketch_rows", threads, array, before, length, *tables, out=out)
    tile = max(BLOCK * _PER_THREAD, 4 * size)
    out = cupy.zeros((length, size), array.dtype)
    threads = BLOCK * length * math.ceil(before * after / tile)
    arguments = array, before, length, after, tile, *tables
    return launch_summing("countsketch_strided", threads, *arguments, out=out, tile=size).T


def countsketch_sparse(matrix: SparseMatrix, hashes: Hashes, size: int) -> Array:
    count = len(matrix.values)
    arguments = [*in_c_order([matrix.major, matrix.minor, matrix.values]), count, *matrix.shape]
    if matrix.format != "coo":
        arguments.append(matrix.format == "csc")
    arguments += [*in_c_order(hashes), len(hashes.buckets), size]
    kernel = "countsketch_coo" if matrix.format == "coo" else "countsketch_compressed"
    out = cupy.zeros((size, matrix.shape[1]), matrix.values.dtype)
    return launch_summing(kernel, count / _PER_THREAD, *arguments, out=out)


def countsketch_coords(
    coords: Array, values: Array, hashes: Sequence[Hashes], size: int, mode: int | None
) -> Array:
    length, kept = (1, -1) if mode is None else (len(hashes[mode].buckets), mode)
    tables = map(in_c_order, zip(*hashes))
    arguments = *in_c_order([coords, values]), len(values), len(coords), *tables, kept, length, size
    out = cupy.zeros((length, size), values.dtype)
    return launch_summing("countsketch_coords", len(values) / _PER_THREAD, *arguments, out=out)


def sums_by_index(indices: Array, values: Array, size: int) -> Array:
    """A sketch of order 1 whose mode is kept, so that its hashes are not read."""
    unread = Hashes(cupy.empty(size, np.int64), cupy.empty(size, np.int8))
    total = cupy.zeros(size)

    def add(piece: slice) -> None:
        wide = values[piece].astype(np.float64, copy=False)
        total[:] += countsketch_coords(indices[None, piece], wide, [unread], 1, 0)[:, 0]

    if values.dtype == np.float64:
        return countsketch_coords(indices[None], values, [unread], 1, 0)[:, 0]
    for_each(add, len(values), 1)  # so that no float64 copy of them all is made
    return total
