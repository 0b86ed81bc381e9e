"""Chosen rows of a tensor ring's subchain."""

from collections.abc import Sequence

from ..composite import on, ring
from ..protocol import Array


def subchain_rows(cores: Sequence[Array], indices: Array, weights: Array) -> Array:
    product = cores[0].take(indices[:, 0], axis=0)
    for core, column in zip(cores[1:], indices.T[1:]):
        product = product @ core.take(column, axis=0)
    product *= weights[:, None, None]
    return product.reshape(len(indices), product.shape[1] * product.shape[2])


sparse_ring = on(__package__, ring.sparse_ring)
