"""Chosen rows of a Khatri-Rao product."""

from collections.abc import Sequence

import numpy as np

from ..protocol import Array, Columns
from .arrays import pieces


def product_of_rows(factors: Sequence[Array], columns: Columns) -> Array:
    """The elementwise product of the rows ``columns[n]`` of each factor n."""
    rows = factors[0].take(columns[0], axis=0)
    for factor, column in zip(factors[1:], columns[1:]):
        rows *= factor.take(column, axis=0)
    return rows


def khatri_rao_rows(factors: Sequence[Array], indices: Array, weights: Array) -> Array:
    rows = product_of_rows(factors, indices.T)
    rows *= weights[:, None]
    return rows


def cp_values(weights: Array, factors: Sequence[Array], coords: Array) -> Array:
    values = np.empty(coords.shape[1])
    for piece in pieces(len(values), len(weights)):
        values[piece] = product_of_rows(factors, coords[:, piece]) @ weights.astype(np.float64)
    return values
