"""Chosen rows of a Khatri-Rao product."""

from collections.abc import Sequence

import numpy as np

from ..numpy import khatri_rao as reference
from ..protocol import Array
from .arrays import frozen, stacked
from .threads import is_small, jit, run, split


@jit
def _start_rows(factor: Array, indices: Array, weights: Array, out: Array) -> None:
    for i in range(len(out)):
        source, row, weight = factor[indices[i, 0]], out[i], weights[i]
        for r in range(len(row)):
            row[r] = weight * source[r]


@jit
def _multiply_rows(factor: Array, indices: Array, column: int, out: Array) -> None:
    for i in range(len(out)):
        source, row = factor[indices[i, column]], out[i]
        for r in range(len(row)):
            row[r] *= source[r]


def khatri_rao_rows(factors: Sequence[Array], indices: Array, weights: Array) -> Array:
    work = 4 * indices.size * factors[0].shape[1]
    if is_small(work / 8):
        return reference.khatri_rao_rows(factors, indices, weights)
    factors, indices, weights = [frozen(f) for f in factors], frozen(indices), frozen(weights)
    out = np.empty((len(indices), factors[0].shape[1]), factors[0].dtype)

    def task(i: int, j: int) -> None:
        _start_rows(factors[0], indices[i:j], weights[i:j], out[i:j])
        for column in range(1, len(factors)):
            _multiply_rows(factors[column], indices[i:j], column, out[i:j])

    run(task, split(len(out), work))
    return out


@jit
def _cp_values(
    weights: Array, table: Array, offsets: Array, coords: Array, out: Array, first: int, last: int
) -> None:
    terms = np.empty(len(weights))
    for entry in range(first, last):
        row = table[coords[0, entry]]
        for r in range(len(terms)):
            terms[r] = weights[r] * row[r]
        for mode in range(1, len(coords)):
            row = table[offsets[mode] + coords[mode, entry]]
            for r in range(len(terms)):
                terms[r] *= row[r]
        total = 0.0
        for r in range(len(terms)):
            total += terms[r]
        out[entry] = total


def cp_values(weights: Array, factors: Sequence[Array], coords: Array) -> Array:
    work = coords.size * len(weights)
    if is_small(work):
        return reference.cp_values(weights, factors, coords)
    table, offsets = stacked(factors)
    arrays = weights.astype(np.float64), frozen(table), offsets, frozen(coords)
    out = np.empty(coords.shape[1])
    run(lambda i, j: _cp_values(*arrays, out, i, j), split(len(out), work))
    return out
