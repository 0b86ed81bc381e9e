"""Small symmetric solves, and the update of a CP factor in two passes over it."""

from collections.abc import Sequence

import numpy as np
import scipy

from ..algebra import hadamard, rounding_noise
from ..composite import on, solves
from ..protocol import Array, Step, Update
from .arrays import frozen
from .nonnegative import nonnegative_solve
from .threads import is_small_and_rare, jit, run, split

gram_power = on(__package__, solves.gram_power)
_by_parts = on(__package__, solves.cp_update)

_TILE = 256
_MOST_BY_LOOP = 40  # columns, above which LAPACK's blocks repay its overhead


@jit
def _invert(design: Array, ridge: float, noise: float, out: Array) -> bool:
    """Gauss-Jordan. False unless every eigenvalue is sure to be above `noise` times the largest."""
    size, before, after = len(design), 0.0, 0.0
    for i in range(size):
        for j in range(size):
            out[i, j] = design[i, j] + ridge * (i == j)
        before += out[i, i]
    for k in range(size):
        if not out[k, k] > noise * before:
            return False
        inverse, out[k, k] = 1 / out[k, k], 1
        for j in range(size):
            out[k, j] *= inverse
        for i in range(size):
            if i != k:
                multiple, out[i, k] = out[i, k], 0
                for j in range(size):
                    out[i, j] -= multiple * out[k, j]
    for i in range(size):
        after += out[i, i]
    return 16 * noise * before * after < 1


def _invert_by_lapack(design: Array, ridge: float, noise: float, out: Array) -> bool:
    """As `_invert`, by Cholesky's factorisation."""
    matrix = design + ridge * np.eye(len(design))
    trace = np.trace(matrix)
    root, failed = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        return False
    upper, failed = scipy.linalg.lapack.dpotri(root, overwrite_c=True)
    np.add(upper, upper.T, out)
    np.fill_diagonal(out, upper.diagonal())
    return not failed and 16 * noise * trace * np.trace(out) < 1


def _inverse(design: Array, noise: float, ridge: float) -> Array:
    inverse = np.empty(design.shape)
    invert = _invert if len(design) <= _MOST_BY_LOOP else _invert_by_lapack
    if invert(frozen(design), float(ridge), noise, inverse):
        return inverse
    return gram_power([design], -1, noise, ridge)


@jit
def _solve(
    arrays: Array, beyond: float, is_bounded: bool, solution: Array, first: int, last: int
) -> Array:
    """The solution's Gram matrix; below it, the columns' sums and inner products with `product`."""
    product, inverse, previous, weights = arrays
    rank = len(weights)
    sums, room = np.zeros((rank + 2, rank)), np.empty((2, min(_TILE, last - first), rank))
    for start in range(first, last, _TILE):
        count = min(_TILE, last - start)
        given, tile = room[0, :count], room[1, :count]
        for i in range(count):
            for r in range(rank):
                given[i, r] = product[start + i, r]
        if not is_bounded:
            np.dot(given, inverse, tile)
        for i in range(count):
            row, before = solution[start + i], previous[start + i]
            for r in range(rank):
                entry = row[r] if is_bounded else tile[i, r]
                entry += beyond * (entry - before[r] * weights[r])
                row[r] = 0 if is_bounded and entry < 0 else entry
                tile[i, r] = row[r]
            for r in range(rank):
                sums[rank, r] += tile[i, r]
                sums[rank + 1, r] += tile[i, r] * given[i, r]
        part = np.dot(tile.T, tile)
        for i in range(rank):
            for r in range(rank):
                sums[i, r] += part[i, r]
    return sums


@jit
def _summarise(sums: Array, design: Array, constant: float, rows: int) -> tuple[Array, ...]:
    """The Gram matrix of unit columns, their weights, and twice the inner product less the norm."""
    rank, explained = len(design), np.zeros(1)
    gram, weights = np.empty((rank, rank)), np.empty(rank)
    for i in range(rank):
        weights[i] = np.sqrt(sums[i, i])
        explained[0] += 2 * sums[rank + 1, i]
    for i in range(rank):
        for j in range(rank):
            explained[0] -= sums[i, j] * design[i, j]
            if weights[i] > 0 and weights[j] > 0:
                gram[i, j] = sums[i, j] / weights[i] / weights[j]
            elif weights[i] > 0 or weights[j] > 0:
                gram[i, j] = constant * (sums[rank, i] + sums[rank, j]) / (weights[i] + weights[j])
            else:
                gram[i, j] = constant * constant * rows
    return gram, weights, explained


@jit
def _normalise(solution: Array, weights: Array, constant: float, first: int, last: int) -> None:
    scales = 1 / weights
    for i in range(first, last):
        for r in range(len(weights)):
            solution[i, r] = solution[i, r] * scales[r] if weights[r] > 0 else constant


def cp_update(
    grams: Sequence[Array], product: Array, previous: Array, weights: Array, step: Step
) -> Update:
    (rows, rank), dtype = product.shape, product.dtype
    if is_small_and_rare(product.size * rank):
        return _by_parts(grams, product, previous, weights, step)
    design, is_bounded = frozen(hadamard(grams)), step.descents > 0
    if is_bounded:
        penalised, start = design + step.ridge * np.eye(rank), previous * weights.astype(dtype)
        solution = nonnegative_solve(penalised, product, start, step.descents)
        inverse = penalised  # which is not read
    else:
        solution = np.empty((rows, rank), dtype)
        inverse = _inverse(design, rounding_noise(rank, dtype), step.ridge)
    arrays = frozen(product), inverse, frozen(previous), frozen(weights)
    bounds, beyond = split(rows, product.size * (4 + rank / 4)), float(step.beyond)
    first, *others = run(lambda i, j: _solve(arrays, beyond, is_bounded, solution, i, j), bounds)
    constant = is_bounded * rows**-0.5
    gram, weights, explained = _summarise(sum(others, first), design, constant, rows)
    run(lambda i, j: _normalise(solution, weights, constant, i, j), bounds)
    return Update(solution, gram, weights, explained[0])
