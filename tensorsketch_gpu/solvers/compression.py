"""Shrink a dense tensor by a sequentially truncated HOSVD."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..backends import Array
from ..backends.algebra import replaced
from ..backends.keys import derive
from ..data.base import TensorData
from .linear.range_finder import leading_directions

# Rough counts: the sweeps that a core spares, the launches of one, and those of compressing a mode.
_SWEEPS_SPARED, _SWEEP_LAUNCHES, _MODE_LAUNCHES = 14, 24, 60
_EIGENPROBLEM = 10 * 256**3  # multiply-adds, for each mode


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


def _pays(data: TensorData, width: int) -> bool:
    """A sweep passes over the tensor twice, and on a core it still takes all its launches."""
    costs, itemsize = data.ops.costs(), data.dtype.itemsize
    passes = 2 * data.stored * max(itemsize, width * costs.multiply_add[itemsize])
    a_mode = _MODE_LAUNCHES * costs.launch + 4 * costs.wait + _EIGENPROBLEM * costs.multiply_add[8]
    return _SWEEPS_SPARED * (passes - _SWEEP_LAUNCHES * costs.launch) > len(data.shape) * a_mode


def compressed_shape(data: TensorData, wanted: Sequence[int]) -> tuple[int, ...] | None:
    """The shape to compress to, leaving modes that would barely shrink; None if it won't pay."""
    shape = tuple(size if 1.5 * size <= full else full for size, full in zip(wanted, data.shape))
    if data.is_sparse or data.stored < 4 * math.prod(shape) or not _pays(data, max(wanted)):
        return None
    first = _order(data.shape, shape)[0]
    return shape if data.can_hold(data.stored // data.shape[first] * shape[first]) else None


def _order(full: Sequence[int], shape: Sequence[int]) -> list[int]:
    """A product costs its new size per entry, and a short mode's basis is the cheapest to find."""
    shrinking = [mode for mode, size in enumerate(shape) if size < full[mode]]
    return sorted(shrinking, key=lambda n: (shape[n], full[n], -n))


def compress(data: TensorData, shape: Sequence[int], key: int) -> Compression:
    """Only the first mode's directions, and the projection on them, read the whole of `data`."""
    bases: Sequence[Array | None] = [None] * len(shape)
    for mode in _order(data.shape, shape):
        basis = leading_directions(data, mode, shape[mode], derive(key, mode)).vectors
        data, bases = data.projected(basis, mode), replaced(bases, mode, basis)
    return Compression(data.gathered(), bases)
