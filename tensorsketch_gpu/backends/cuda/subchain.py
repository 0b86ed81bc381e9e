"""Chosen rows of a tensor ring's subchain."""

from collections.abc import Sequence

import cupy

from ..protocol import Array
from .arrays import in_c_order
from .khatri_rao import khatri_rao_rows
from .launcher import launch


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
