"""Leverage scores, and draws from them."""

import numpy as np

from ..protocol import Array
from .arrays import pieces
from .generator import uniform


def leverage_scores(matrix: Array, whitener: Array) -> Array:
    scores = np.empty(len(matrix))
    for piece in pieces(len(matrix), 8 * whitener.shape[1], at_least=256):
        basis = matrix[piece] @ whitener
        scores[piece] = np.einsum("ij,ij->i", basis, basis)
    return scores


def draw(cumulative: Array, key: int, count: int) -> Array:
    targets = uniform(key, 0, count) * cumulative[-1]
    return np.searchsorted(cumulative[:-1], targets, side="right")
