"""Chosen rows of a tensor ring's subchain."""

import math
from collections.abc import Sequence

import cupy

from ..chains import after
from ..composite import on, ring
from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .by_row import by_row
from .khatri_rao import khatri_rao_rows
from .launcher import BLOCK, CHUNK, SHARED_BYTES, WARP, launch

_in_pieces = on(__package__, ring.sparse_ring)


def subchain_rows(cores: Sequence[Array], indices: Array, weights: Array) -> Array:
    (product, *later), (indices, weights) = in_c_order(cores), in_c_order([indices, weights])
    if not later:
        return khatri_rao_rows([product.reshape(len(product), -1)], indices, weights)
    count, order = indices.shape
    for column, core in enumerate(later, start=1):
        out = cupy.empty((count, product.shape[1], core.shape[2]), core.dtype)
        operands = (
            product,
            0 if column == 1 else -1,
            core,
            column,
            product.shape[1],
            *core.shape[1:],
        )
        launch(
            "subchain_link", out.size, *operands, indices, order, weights, column == 1, count, out
        )
        product = out
    return product.reshape(count, product.shape[1] * product.shape[2])


def sparse_ring(index: FibreIndex, cores: Sequence[Array]) -> Array:
    modes, chain = after(range(len(cores)), index.mode), in_c_order(after(cores, index.mode))
    ranks = [chain[0].shape[1], *(core.shape[2] for core in chain)]
    room = ranks[0] * max(ranks[1:])
    shared_bytes = BLOCK // WARP * 3 * room * index.values.itemsize
    if shared_bytes > SHARED_BYTES:
        return _in_pieces(index, cores)
    out = cupy.zeros((index.length, ranks[0] * ranks[-1]), index.values.dtype)
    arguments = *by_row(index, [index.mode, *modes]), chain, ranks, room, out
    threads = math.ceil(len(index.values) / CHUNK) * WARP
    launch("sparse_ring", threads, *arguments, shared_bytes=shared_bytes)
    return out
