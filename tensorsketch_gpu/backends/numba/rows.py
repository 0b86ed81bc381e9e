"""A small symmetric system for each row of a factor, as in the NumPy backend."""

import numpy as np

from ..numpy import rows as reference
from ..protocol import Array, Step
from .arrays import frozen
from .threads import is_small, jit, run, split


@jit
def _unpack(packed: Array, ridge: float, gram: Array) -> float:
    """Gives the trace, without the ridge."""
    place, trace = 0, 0.0
    for i in range(len(gram)):
        trace += packed[place]
        for j in range(i, len(gram)):
            gram[i, j] = gram[j, i] = packed[place]
            place += 1
        gram[i, i] += ridge
    return trace


@jit
def _cholesky(gram: Array, shift: float, root: Array) -> None:
    """The diagonal of `root` holds its reciprocals."""
    for i in range(len(gram)):
        for j in range(i + 1):
            total = gram[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = total * root[j, j] if j < i else 1 / np.sqrt(max(total + shift, shift / 2))


@jit
def _divide(root: Array, vector: Array) -> None:
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= root[i, k] * vector[k]
        vector[i] = total * root[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] = entry = vector[i] * root[i, i]
        for k in range(i):
            vector[k] -= root[i, k] * entry


@jit
def _slack(gram: Array, row: int, target: float, vector: Array) -> float:
    for k in range(len(vector)):
        target -= gram[row, k] * vector[k]
    return target


@jit
def _least_norm(gram: Array, root: Array, targets: Array, solution: Array, room: Array) -> None:
    residual, image = room[0], room[1]
    for _ in range(2):
        for r in range(len(gram)):
            residual[r] = _slack(gram, r, np.float64(targets[r]), solution)
        _divide(root, residual)
        for r in range(len(gram)):
            image[r] = _slack(gram, r, 0.0, residual)
        _divide(root, image)
        for r in range(len(gram)):
            solution[r] -= image[r]


@jit
def _solve_rows(arrays: Array, how: Array, out: Array, first: int, last: int) -> None:
    (grams, product, start), (ridge, damping, descents), rank = arrays, how, out.shape[1]
    gram, root, room = np.empty((rank, rank)), np.empty((rank, rank)), np.empty((3, rank))
    solution = room[2]
    for i in range(first, last):
        trace = _unpack(grams[i], ridge, gram)
        for r in range(rank):
            solution[r] = start[i, r] if descents else 0
        for step in range(descents * rank):
            r = step % rank
            moved = solution[r] + _slack(gram, r, np.float64(product[i, r]), solution) / gram[r, r]
            solution[r] = max(moved, 0) if gram[r, r] > 0 else 0
        if not descents:
            _cholesky(gram, damping * trace if trace > 0 else 1.0, root)
            _least_norm(gram, root, product[i], solution, room)
        for r in range(rank):
            out[i, r] = solution[r]


def solve_rows(grams: Array, product: Array, start: Array, step: Step) -> Array:
    work = grams.size * (product.shape[1] + 2 * step.descents)
    if is_small(work / 4):
        return reference.solve_rows(grams, product, start, step)
    out = np.empty(product.shape, product.dtype)
    arrays = frozen(grams), frozen(product), frozen(start.astype(product.dtype, copy=False))
    how = float(step.ridge), reference.DAMPING, step.descents
    run(lambda i, j: _solve_rows(arrays, how, out, i, j), split(len(out), work))
    return out
