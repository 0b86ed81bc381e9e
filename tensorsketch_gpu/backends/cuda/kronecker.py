"""Chosen rows of a Kronecker product, and the sparse TTM chain."""

import math
from collections.abc import Sequence

import cupy

from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .by_row import by_row, gathered_modes
from .launcher import CHUNK, WARP, launch

LEAF_TILE = 16  # as in the kernel


def kronecker_rows(factors: Sequence[Array], indices: Array, weights: Array) -> Array:
    ranks = [factor.shape[1] for factor in factors]
    out = cupy.empty((len(indices), math.prod(ranks)), factors[0].dtype)
    table = in_c_order(factors), ranks, len(ranks), out.shape[1]
    launch("kronecker_rows", out.size, *table, *in_c_order([indices, weights]), len(out), out)
    return out


def sparse_ttm(index: FibreIndex, factors: Sequence[Array], mode: int) -> Array:
    widths = [1 if other == mode else factor.shape[1] for other, factor in enumerate(factors)]
    modes, size = gathered_modes(index, mode), math.prod(widths)
    ranks, strides = [widths[n] for n in modes], [math.prod(widths[n + 1 :]) for n in modes]
    tiles = math.ceil(ranks[0] / LEAF_TILE) * math.ceil(size / ranks[0] / WARP)
    threads = math.ceil(len(index.values) / CHUNK) * tiles * WARP
    out = cupy.zeros((len(factors[mode]), size), index.values.dtype)
    table = in_c_order(factors[n] for n in modes), ranks, strides
    launch("sparse_ttm", threads, *by_row(index, [mode, *modes]), *table, size, out)
    return out
