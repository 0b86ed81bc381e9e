"""Chosen rows of a Kronecker product, and the sparse TTM chain."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy import uint64

from ..algebra import without
from ..numpy import kronecker as reference
from ..protocol import Array, FibreIndex
from .arrays import frozen, stacked
from .dense import for_each
from .fibres import index_arrays
from .threads import is_small, jit, run, split


def kronecker_rows(factors: Sequence[Array], indices: Array, weights: Array) -> Array:
    """Writing the result is the whole cost, so threads help where a loop would not."""
    out = np.empty((len(indices), math.prod(f.shape[1] for f in factors)), factors[0].dtype)

    def fill(rows: slice) -> None:
        out[rows] = reference.kronecker_rows(factors, indices[rows], weights[rows])

    for_each(fill, *out.shape)
    return out


@jit
def _sum_along(arrays: Array, f: int, factor: Array, along: Array) -> None:
    _, starts, leaves, values = arrays
    along[:] = 0
    for entry in range(uint64(starts[f]), uint64(starts[f + 1])):
        row, value = uint64(leaves[entry]), values[entry]
        for r in range(len(along)):
            along[r] += value * factor[row, r]


@jit
def _ttm(
    arrays: Array, tables: Array, leaf: int, mode: int, out: Array, part: int, parts: int
) -> None:
    """Fill the rows of `out` that leave the remainder `part`, so threads share no row."""
    fibres, (leaf_factor, flat, offsets, ranks) = arrays[0], tables
    along, product = np.empty(ranks[leaf], out.dtype), np.empty(out.shape[1], out.dtype)
    target, first = mode - (mode > leaf), int(mode == 0)
    for f in range(len(fibres)):
        if np.uint32(fibres[f, target]) % np.uint32(parts) != part:
            continue
        _sum_along(arrays, f, leaf_factor, along)
        product[0], size = 1, uint64(1)
        # From the last mode back, which makes the inner loops as long as they can be.
        for other in range(len(ranks) - 1, first - 1, -1):
            if other == mode:
                continue
            start = (
                0
                if other == leaf
                else offsets[other] + ranks[other] * fibres[f, other - (other > leaf)]
            )
            for r in range(ranks[other] - 1, -1, -1):
                scale, shift = along[r] if other == leaf else flat[start + r], uint64(r) * size
                if other == first:
                    row = uint64(fibres[f, target])
                    for k in range(size):
                        out[row, shift + k] += scale * product[k]
                else:
                    for k in range(size):
                        product[shift + k] = scale * product[k]
            size *= uint64(ranks[other])


def sparse_ttm(index: FibreIndex, factors: Sequence[Array], mode: int) -> Array:
    size = math.prod(factor.shape[1] for factor in without(factors, mode))
    work = len(index.fibres) * size + len(index.values) * factors[index.mode].shape[1]
    if is_small(work):
        return reference.sparse_ttm(index, factors, mode)
    flat, offsets = stacked([factor.reshape(-1) for factor in factors])
    tables = frozen(factors[index.mode]), flat, offsets, np.array([f.shape[1] for f in factors])
    out = np.zeros((len(factors[mode]), size), index.values.dtype)
    parts = len(split(len(out), 4 * work)) - 1
    loop = functools.partial(_ttm, index_arrays(index), tables, index.mode, mode, out)
    run(lambda part, _: loop(part, parts), range(parts + 1))
    return out
