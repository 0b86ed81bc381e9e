"""Products of one C-ordered dense array with matrices, none of which copies the array."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from ..backends import Array, Backend, Hashes
from ..backends.algebra import khatri_rao
from ..backends.chains import subchain
from .base import Window


def windows(shape: Sequence[int], entries: int) -> Iterator[Window]:
    """Cut a shape into blocks of at most `entries` that are contiguous in C order."""
    axis = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= entries)
    step = max(entries // math.prod(shape[axis + 1 :]), 1)
    whole = tuple(slice(0, size) for size in shape[axis + 1 :])
    for outer in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            run = slice(start, min(start + step, shape[axis]))
            yield (*(slice(i, i + 1) for i in outer), run, *whole)


def chunks_of(array: Any) -> Iterator[tuple[Any, Window]]:
    """Dask's recipe for each chunk that is not empty, and where that lies."""
    edges = (itertools.accumulate(sizes, initial=0) for sizes in array.chunks)
    spans = [list(itertools.starmap(slice, itertools.pairwise(bounds))) for bounds in edges]
    for chunk, window in zip(array.to_delayed().ravel(), itertools.product(*spans)):
        if all(span.stop > span.start for span in window):
            yield chunk, window


def restricted(per_mode: Sequence[Array], window: Window) -> list[Array]:
    """The rows of each per-mode array that fall in a block."""
    return [item[rows] for item, rows in zip(per_mode, window)]


def restricted_hashes(hashes: Sequence[Hashes], window: Window) -> list[Hashes]:
    return [Hashes(h.buckets[rows], h.signs[rows]) for h, rows in zip(hashes, window)]


def around(array: Array, mode: int) -> Array:
    """A view as (modes before, `mode`, modes after)."""
    return array.reshape(math.prod(array.shape[:mode]), array.shape[mode], -1)


def unfolding(ops: Backend, array: Array, mode: int) -> Array:
    """The matrix whose columns are the fibres along `mode`, in C order of the other modes."""
    return ops.xp.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def mode_product(ops: Backend, array: Array, matrix: Array, mode: int) -> Array:
    """Contract `mode` with the rows of `matrix`."""
    view = around(array, mode)
    shape = (*array.shape[:mode], matrix.shape[1], *array.shape[mode + 1 :])
    if view.shape[2] == 1:
        return ops.matmul(view[:, :, 0], matrix).reshape(shape)
    return ops.matmul(matrix.T, view[0] if len(view) == 1 else view).reshape(shape)


def mode_products(ops: Backend, array: Array, matrices: Sequence[Array | None]) -> Array:
    """Contract every mode that has a matrix, those that shrink the array most first."""
    given = {mode: matrix for mode, matrix in enumerate(matrices) if matrix is not None}
    for mode in sorted(given, key=lambda n: given[n].shape[1] / given[n].shape[0]):
        array = mode_product(ops, array, given[mode], mode)
    return array


def contract_side(ops: Backend, array: Array, rows: Array, kept: slice) -> Array:
    """Contract the leading or trailing modes outside `kept` with a row for each of their indices.

    The rank comes first in the result, as BLAS is quickest with the long side along rows.
    """
    matrix = array.reshape(-1, len(rows)).T if kept.start == 0 else array.reshape(len(rows), -1)
    return ops.matmul(rows.reshape(len(rows), -1).T, matrix).reshape(-1, *array.shape[kept])


def finish_mttkrp(ops: Backend, partial: Array, factors: Sequence[Array], mode: int) -> Array:
    """From the result of `contract_side`, contract all that is left but `mode`."""
    rank, length = len(partial), len(factors[mode])
    if after := factors[mode + 1 :]:
        columns = ops.xp.ascontiguousarray(khatri_rao(after).T)
        partial = partial.reshape(rank, -1, columns.shape[1]) @ columns[:, :, None]
    if before := factors[:mode]:
        columns = ops.xp.ascontiguousarray(khatri_rao(before).T)
        partial = columns[:, None, :] @ partial.reshape(rank, -1, length)
    return ops.xp.ascontiguousarray(partial.reshape(rank, length).T)


def combined_hashes(hashes: Sequence[Hashes], size: int) -> Hashes:
    """The TensorSketch of several modes, as one CountSketch of their indices in C order."""
    buckets, signs = hashes[0]
    for table in hashes[1:]:
        buckets = (buckets[:, None] + table.buckets[None, :]).reshape(-1)
        signs = (signs[:, None] * table.signs[None, :]).reshape(-1)
    return Hashes((buckets % size)[None], signs[None])


def finish_ring(ops: Backend, partial: Array, cores: Sequence[Array], mode: int) -> Array:
    """From the result of `contract_side`, contract all the cores that are left but `mode`.

    The contracted side runs from the last core's right rank e round to the first's left rank f.
    """
    xp, (length, z, a), e = ops.xp, cores[mode].shape, cores[-1].shape[2]
    if cores[mode + 1 :]:  # (e, f before i, after) with (e, after, a), to (f before, i, a)
        after = xp.ascontiguousarray(subchain(cores[mode + 1 :]).transpose(2, 0, 1))
        partial = (partial.reshape(e, -1, after.shape[1]) @ after).sum(axis=0)
        partial, axes = partial.reshape(1, -1, length * a), (1, 2, 0)
    else:  # e is a
        partial, axes = partial.reshape(a, -1, length), (2, 0, 1)
    if mode:  # otherwise f is z
        closing = subchain(cores[:mode]).transpose(1, 0, 2).reshape(-1, z)
        partial = closing.T @ partial
    shape = (z, length, a) if cores[mode + 1 :] else (a, z, length)
    return xp.ascontiguousarray(partial.reshape(shape).transpose(axes)).reshape(length, a * z)
