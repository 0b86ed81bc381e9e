"""Leading singular subspaces of tall or wide matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import gram, normal_matrix, reciprocal, whitener
from ...backends.keys import derive

# An eigendecomposition up to this size takes a few milliseconds.
_DIRECT_LIMIT = 256
# These only find starts, which sweeps then improve, so they are few and fixed.
_POWER_STEPS, _KRYLOV_STEPS = 2, 3
# A Gram matrix squares the singular values. It resolves those whose squares are above this share
# of the largest, by the size of the dtype.
GRAM_RESOLUTION = {4: 1e-5, 8: 1e-8}


class Directions(NamedTuple):
    """Orthonormal columns, and the sum of squares of a matrix along each, in descending order."""

    vectors: Array
    energies: Array  # float64

    def first(self, count: int) -> "Directions":
        return Directions(self.vectors[:, :count], self.energies[:count])


def orthonormal(ops: Backend, matrix: Array) -> Array:
    """Orthonormal columns, the first k of which span the first k of `matrix`, in float64.

    Cholesky QR is several times quicker than Householder's on a tall matrix, but needs columns
    that are nearly orthogonal already, as they are here unless the rank is deficient.
    """
    xp, matrix = ops.xp, matrix.astype(np.float64, copy=False)
    if len(matrix) > 2048:
        inner = gram(ops, matrix)
        lengths = xp.sqrt(xp.maximum(xp.diag(inner), 1e-300))
        cosines = inner / lengths[:, None] / lengths[None, :]
        if float(abs(cosines - xp.eye(len(inner))).sum(axis=0).max()) < 0.5:
            transform = xp.linalg.inv(xp.linalg.cholesky(cosines)).T / lengths[:, None]
            return ops.matmul(matrix, transform)
    return xp.ascontiguousarray(xp.linalg.qr(matrix)[0])


def with_fixed_signs(ops: Backend, vectors: Array) -> Array:
    """Libraries differ in the signs that they give, and a later sketch would tell them apart."""
    direction = ops.xp.sqrt(ops.xp.arange(2.0, len(vectors) + 2.0)).astype(vectors.dtype)
    return vectors * ops.xp.where(direction @ vectors < 0, -1, 1).astype(vectors.dtype)


def leading_subspace(ops: Backend, matrix: Array, count: int) -> Array:
    """The first `count` left singular vectors, completed to orthonormal if the rank is lower."""
    xp, (rows, columns) = ops.xp, matrix.shape
    if columns < count:
        matrix = xp.concatenate([matrix, xp.zeros((rows, count - columns), matrix.dtype)], axis=1)
    is_wide = rows <= matrix.shape[1]
    values, vectors = ops.leading_eigenpairs(gram(ops, matrix.T if is_wide else matrix), count)
    if bool(values[-1] < GRAM_RESOLUTION[8] * values[0]):
        wide = matrix.astype(np.float64, copy=False)
        vectors = xp.linalg.svd(wide, full_matrices=False)[0][:, :count]
    elif not is_wide:
        vectors = orthonormal(ops, ops.matmul(matrix.astype(np.float64, copy=False), vectors))
    return xp.ascontiguousarray(with_fixed_signs(ops, vectors), dtype=matrix.dtype)


def rough_subspace(ops: Backend, matrix: Array, count: int) -> Array:
    """`leading_subspace` with any signs, blind below 1e-8 of the largest singular value.

    For that it need not look at the spectrum, which a GPU's host would have to wait for.
    """
    if not ops.costs().wait or matrix.shape[1] < count:
        return leading_subspace(ops, matrix, count)
    is_wide = len(matrix) <= matrix.shape[1]
    _, vectors = ops.leading_eigenpairs(gram(ops, matrix.T if is_wide else matrix), count)
    if not is_wide:
        vectors, _ = ops.thin_qr(ops.matmul(matrix.astype(np.float64, copy=False), vectors))
    return ops.xp.ascontiguousarray(vectors, dtype=matrix.dtype)


def approximate_subspace(ops: Backend, matrix: Array, count: int, key: int) -> Array:
    """`leading_subspace`, by a few steps of subspace iteration where that is much cheaper."""
    width = count + max(count // 2, 8)
    if min(matrix.shape) <= max(_DIRECT_LIMIT, 3 * width):
        return leading_subspace(ops, matrix, count)
    right = normal_matrix(ops, derive(key, "start"), (matrix.shape[1], width), matrix.dtype)
    for _ in range(_POWER_STEPS):
        left = ops.matmul(matrix, right)
        left = ops.matmul(left, whitener(ops, gram(ops, left)).astype(matrix.dtype))
        right = ops.matmul(matrix.T, left)
        right = ops.matmul(right, whitener(ops, gram(ops, right)).astype(matrix.dtype))
    return leading_subspace(ops, ops.matmul(matrix, right), count)


def eigendirections(ops: Backend, gram_matrix: Array, count: int) -> Directions:
    """The leading directions of a matrix, from the Gram matrix of its rows."""
    values, vectors = ops.leading_eigenpairs(gram_matrix.astype(np.float64, copy=False), count)
    return Directions(with_fixed_signs(ops, vectors), ops.xp.maximum(values, 0))


def directions_of(ops: Backend, matrix: Array, count: int, key: int) -> Directions:
    """The leading directions of a matrix that is at hand."""
    wide = matrix.astype(np.float64, copy=False)
    if min(matrix.shape) > max(_DIRECT_LIMIT, 8 * count):
        mixer = normal_matrix(ops, key, (wide.shape[1], count + 8), np.float64)

        def times_gram(right: Array) -> Array:
            return ops.matmul(wide, ops.matmul(wide.T, right))

        return krylov_directions(ops, times_gram, ops.matmul(wide, mixer), count)
    vectors = leading_subspace(ops, wide, count)
    along = ops.matmul(vectors.T, wide)
    return Directions(vectors, ops.xp.einsum("ri,ri->r", along, along))


def _whitened(ops: Backend, block: Array) -> Array:
    """Columns whose outer products sum to the projector on the same space."""
    inner = gram(ops, block)
    scale = reciprocal(ops, ops.xp.sqrt(ops.xp.diag(inner)))
    return ops.matmul(block, scale[:, None] * whitener(ops, inner * scale[:, None] * scale))


def _new_part(ops: Backend, basis: Array, block: Array) -> Array:
    """Orthonormal columns for what `block` adds to `basis`, and zeros for the rest."""
    block = _whitened(ops, block - ops.matmul(basis, ops.matmul(basis.T, block)))
    # What was only rounding error has been scaled up, and shows by shrinking again.
    block -= ops.matmul(basis, ops.matmul(basis.T, block))
    values, vectors = ops.xp.linalg.eigh(gram(ops, block))
    return ops.matmul(block, vectors * ops.xp.sqrt(reciprocal(ops, values, 0.25)))


def krylov_directions(
    ops: Backend, times_gram: Callable[[Array], Array], start: Array, count: int
) -> Directions:
    """Block Lanczos. Unlike the power method, it is not slowed by a high floor of noise."""
    xp, basis, images = ops.xp, _whitened(ops, start.astype(np.float64, copy=False)), []
    block = basis
    for step in range(_KRYLOV_STEPS):
        images.append(times_gram(block).astype(np.float64, copy=False))
        if step == _KRYLOV_STEPS - 1 or basis.shape[1] + block.shape[1] > len(basis):
            break
        block = images[-1] * reciprocal(ops, abs(images[-1]).max())
        block = _new_part(ops, basis, block)
        basis = xp.concatenate([basis, block], axis=1)
    projected = xp.concatenate([ops.matmul(basis.T, image) for image in images], axis=1)
    turn, energies = eigendirections(ops, projected, count)
    return Directions(with_fixed_signs(ops, orthonormal(ops, ops.matmul(basis, turn))), energies)
