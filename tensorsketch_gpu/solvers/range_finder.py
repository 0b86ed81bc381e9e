"""Find the leading subspace of an unfolding from a sketch (Ma and Solomonik, Algorithm 3)."""

import math

from ..backends import Array
from ..backends.algebra import normal_matrix, reciprocal, replaced, without
from ..backends.keys import derive
from ..sketches.structured import mode_hashes
from ..tensors.data.base import TensorData
from .subspace import leading_subspace

# The CountSketch stage is cut down when its result would have more entries than this.
_MOST_SKETCH_ENTRIES = 2**22
_TOO_SMALL_TO_SKETCH = 2**13
_TILT = 0.5


def whole_unfolding(data: TensorData, mode: int) -> Array:
    """Of a tensor of any kind that has few fibres along `mode`."""
    sizes = replaced(data.shape, mode, 1)
    identities = [data.ops.xp.eye(size, dtype=data.dtype) for size in sizes]
    return data.ttm_chain(
        replaced(identities, mode, data.ops.xp.zeros((data.shape[mode], 1), data.dtype)), mode
    )


def range_sample(data: TensorData, mode: int, width: int, key: int) -> Array:
    """`width` random combinations of the fibres along `mode`: CountSketch, then Gaussian."""
    ops, length = data.ops, data.shape[mode]
    room = min(_MOST_SKETCH_ENTRIES, max(data.stored // 8, 2**12)) // length
    size = max(min(width**2 + width, room), 2 * width)
    if math.prod(without(data.shape, mode)) < 4 * size:
        size = min(4 * size, max(room, size))  # among few fibres, every collision loses rank
    sketch = data.sketch_unfolding(mode_hashes(ops, data.shape, size, key), size, mode)
    mixer = normal_matrix(ops, derive(key, "mix"), (size, width), data.dtype)
    return ops.matmul(sketch, mixer / math.sqrt(width))


def fibre_mixtures(data: TensorData, mode: int, count: int, key: int) -> Array:
    """`range_sample` without the data's scale, whose power would overflow a product of starts."""
    sample = range_sample(data, mode, count, key)
    return sample * reciprocal(data.ops, abs(sample).max()).astype(sample.dtype)


def _tilted_unfolding(data: TensorData, mode: int, key: int) -> Array:
    """With one more, random, mixture of the fibres: exact singular vectors can be a saddle."""
    fibres = whole_unfolding(data, mode)
    mixer = normal_matrix(data.ops, derive(key, "tilt"), (fibres.shape[1], 1), data.dtype)
    return data.ops.xp.concatenate([fibres, fibres @ (_TILT * mixer)], axis=1)


def find_range(data: TensorData, mode: int, count: int, key: int, width: int = 0) -> Array:
    """`count` columns that span about the leading subspace along `mode`.

    They are orthonormal as far as the mode's size allows; any more are mixtures of those.
    """
    ops, rank = data.ops, min(count, data.shape[mode])
    if math.prod(data.shape) <= _TOO_SMALL_TO_SKETCH and max(data.shape) <= 256:
        sample = _tilted_unfolding(data, mode, key)
    else:
        sample = range_sample(data, mode, max(width, rank + max(rank // 2, 10)), key)
    basis = leading_subspace(ops, sample, rank)
    if rank == count:
        return basis
    mixer = normal_matrix(ops, derive(key, "fill"), (rank, count - rank), data.dtype)
    return ops.xp.concatenate([basis, basis @ mixer], axis=1)
