"""Shrink a dense tensor by a sketched, sequentially truncated HOSVD."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..backends import Array
from ..backends.algebra import replaced, without
from ..backends.keys import derive
from ..sketches.structured import mode_hashes
from ..tensors.data.base import TensorData
from .range_finder import whole_unfolding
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
    if data.is_sparse or data.stored < max(_WORTHWHILE_ENTRIES, 4 * math.prod(shape)):
        return None
    first = _order(data.shape, shape)[0]
    return shape if data.can_hold(data.stored // data.shape[first] * shape[first]) else None


def _order(full: Sequence[int], shape: Sequence[int]) -> list[int]:
    """A product costs its new size per entry, and a short mode's basis is the cheapest to find."""
    shrinking = [mode for mode, size in enumerate(shape) if size < full[mode]]
    return sorted(shrinking, key=lambda n: (shape[n], full[n], -n))


def _basis(data: TensorData, mode: int, size: int, key: int) -> Array:
    ops, width = data.ops, _OVERSAMPLING * size
    if math.prod(without(data.shape, mode)) > 2 * width:
        columns = data.sketch_unfolding(mode_hashes(ops, data.shape, width, key), width, mode)
    else:
        columns = whole_unfolding(data, mode)
    return approximate_subspace(ops, columns, size, key)


def compress(data: TensorData, shape: Sequence[int], key: int) -> Compression:
    """Two passes over `data`: one to sketch its first mode, and one to project it."""
    bases: Sequence[Array | None] = [None] * len(shape)
    for mode in _order(data.shape, shape):
        basis = _basis(data, mode, shape[mode], derive(key, mode))
        data, bases = data.projected(basis, mode), replaced(bases, mode, basis)
    return Compression(data.gathered(), bases)
