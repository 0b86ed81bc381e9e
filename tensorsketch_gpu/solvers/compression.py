"""Shrink a dense tensor by a sketched, sequentially truncated HOSVD."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..backends import Array
from ..backends.algebra import replaced, without
from ..backends.keys import derive
from ..sketches.structured import mode_hashes
from ..tensors.data.base import TensorData
from ..tensors.data.contractions import unfolding
from ..tensors.source import dense_data
from .subspace import approximate_subspace

# Columns of the sketch for each direction wanted from it.
_OVERSAMPLING = 24
# Below this, sweeps over the tensor itself take less time than setting up.
_WORTHWHILE_ENTRIES = 2**19


class Compression(NamedTuple):
    """A tensor as `core` times an orthonormal basis in each mode; None is the identity."""

    core: TensorData
    bases: Sequence[Array | None]

    def expand(self, matrix: Array, mode: int) -> Array:
        """A matrix with a row per index of the core, as one for the tensor."""
        basis = self.bases[mode]
        return matrix if basis is None else self.core.ops.matmul(basis, matrix)

    def reduce(self, matrix: Array, mode: int) -> Array:
        """A matrix with a row per index of the tensor, as one for the core."""
        basis = self.bases[mode]
        return matrix if basis is None else self.core.ops.matmul(basis.T, matrix)


def compressed_shape(data: TensorData, wanted: Sequence[int]) -> tuple[int, ...] | None:
    """The shape to compress to, leaving modes that would barely shrink; None if it won't pay."""
    shape = tuple(size if 1.5 * size <= full else full for size, full in zip(wanted, data.shape))
    pays = data.stored >= max(_WORTHWHILE_ENTRIES, 4 * math.prod(shape))
    return shape if pays and not data.is_sparse else None


def _basis(data: TensorData, mode: int, size: int, key: int) -> Array:
    ops, width = data.ops, _OVERSAMPLING * size
    if math.prod(without(data.shape, mode)) > 2 * width:
        columns = data.sketch_unfolding(mode_hashes(ops, data.shape, width, key), width, mode)
    else:
        columns = unfolding(ops, data.mode_products([None] * len(data.shape)), mode)
    return approximate_subspace(ops, columns, size, key)


def compress(data: TensorData, shape: Sequence[int], key: int) -> Compression:
    """Two passes over `data`: one to sketch its first mode, and one to project it."""
    bases: Sequence[Array | None] = [None] * len(shape)
    shrinking = [mode for mode, size in enumerate(shape) if size < data.shape[mode]]
    # A product costs its new size per entry, and a short mode's basis is the cheapest to find.
    for mode in sorted(shrinking, key=lambda n: (shape[n], data.shape[n], -n)):
        basis = _basis(data, mode, shape[mode], derive(key, mode))
        core = data.mode_products(replaced([None] * len(shape), mode, basis))
        data, bases = dense_data(data.ops, core, data.dtype), replaced(bases, mode, basis)
    return Compression(data, bases)
