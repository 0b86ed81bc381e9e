"""Small symmetric solves, and the update of a CP factor."""

from collections.abc import Sequence

import numpy as np

from ..algebra import gram, hadamard, reciprocal, rounding_noise
from ..protocol import Array, Backend, Step, Update


def _with_ridge(ops: Backend, matrix: Array, ridge: float) -> Array:
    return matrix + ridge * ops.xp.eye(len(matrix)) if ridge else matrix


def gram_power(
    ops: Backend, grams: Sequence[Array], exponent: float, noise: float, ridge: float = 0.0
) -> Array:
    values, vectors = ops.xp.linalg.eigh(_with_ridge(ops, hadamard(grams), ridge))
    is_kept = values > noise * abs(values[-1])
    return (vectors * (is_kept * ops.xp.where(is_kept, values, 1) ** exponent)) @ vectors.T


def cp_update(
    ops: Backend,
    grams: Sequence[Array],
    product: Array,
    previous: Array,
    weights: Array,
    step: Step,
) -> Update:
    xp, dtype, design = ops.xp, product.dtype, hadamard(grams)
    wide = product.astype(np.float64, copy=False)
    start = previous * weights.astype(dtype) if step.beyond or step.descents else previous
    if step.descents:
        penalised = _with_ridge(ops, design, step.ridge)
        solution = ops.nonnegative_solve(penalised, product, start, step.descents)
    else:
        inverse = ops.gram_power([design], -1, rounding_noise(len(design), dtype), step.ridge)
        solution = ops.matmul(wide, inverse).astype(dtype, copy=False)
    if step.beyond:
        solution += step.beyond * (solution - start)
        solution = xp.maximum(solution, 0) if step.descents else solution
    inner = gram(ops, solution)
    explained = 2 * (wide.reshape(-1) @ solution.reshape(-1)) - (inner * design).sum()
    norms = lengths = xp.sqrt(xp.diag(inner))
    if step.descents:
        solution += norms == 0
        inner = gram(ops, solution)
        lengths = xp.sqrt(xp.diag(inner))
    scale = reciprocal(ops, lengths)
    solution *= scale.astype(dtype)
    return Update(solution, inner * scale[:, None] * scale, norms, explained)
