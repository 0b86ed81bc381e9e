"""Turn the name of a Tucker method into stages."""

import math
from collections.abc import Sequence

from ..backends import Array, Backend
from ..backends.algebra import without
from ..backends.keys import derive
from ..backends.memory import require_memory
from ..sampling.product import ProductSampler, TopSampler
from ..solvers.als import Stage
from ..solvers.compression import Compression, compress, compressed_shape
from ..solvers.subspace import leading_subspace
from ..tensors.data.base import TensorData
from ..tensors.source import dense_data
from .options import default_samples
from .tucker_methods import HOOI, CompressedHOOI, SampledTucker, TensorSketchTucker, TuckerState

# The sweeps of Ma and Solomonik's Algorithm 6.
_COMPRESSION_SWEEPS = 5


def unknowns(ranks: Sequence[int]) -> int:
    """The columns of the widest Kronecker product that a sweep meets."""
    return math.prod(ranks) // min(ranks)


def require_room(ops: Backend, shape: Sequence[int], ranks: Sequence[int], advice: str) -> None:
    widths = [math.prod(without(ranks, mode)) for mode in range(len(ranks))]
    needed = 8 * max(
        3 * size * width + 4 * min(size, width) ** 2 for size, width in zip(shape, widths)
    )
    require_memory(ops, needed, f"Tucker rank {tuple(ranks)} on shape {tuple(shape)}", advice)


def sketched_method(
    data: TensorData, ranks: Sequence[int], name: str, rows: int | None, key: int
) -> HOOI:
    ops, width = data.ops, unknowns(ranks)
    if name == "tensorsketch":
        rows = rows or max(16 * width, 1024)
        needed = 8 * rows * (sum(data.shape) + 4 * width)
    else:
        rows = rows or max(32 * width, default_samples(data, 1))
        needed = 8 * rows * (2 * width + 32)
    advice = "lower the rank, or use fewer samples"
    require_memory(
        ops, needed + 32 * width**2, f"{name} with {rows} rows of length {width}", advice
    )
    if name == "tensorsketch":
        return TensorSketchTucker(data, rows, key)
    sampler = TopSampler(ops, rows) if name == "top-leverage" else ProductSampler(ops, rows)
    return SampledTucker(data, name, sampler, key)


def automatic_stages(data: TensorData, ranks: Sequence[int], key: int) -> list[Stage]:
    """HOOI converges in a few sweeps, so only a dense tensor has anything to gain."""
    shape = compressed_shape(data, [rank + max(rank // 2, 10) for rank in ranks])
    if shape is None:
        return [Stage(HOOI(data))]
    small = CompressedHOOI(data, compress(data, shape, derive(key, "compress")))
    return [Stage(small, reserve=1), Stage(HOOI(data))]


def tucker_compression(
    data: TensorData, rank: int, samples: int | None, key: int, keep: Sequence[Array] | None
) -> Compression:
    """The first step of Algorithm 6; the bases are widened to contain the matrices `keep`.

    The core is the exact projection where the paper takes the sketched one. That costs one pass,
    and makes every fit of a model of the core exact.
    """
    ops, ranks = data.ops, [min(rank, size) for size in data.shape]
    wide = [min(2 * rank, size) for size in data.shape] if keep else ranks
    require_room(ops, data.shape, wide, "lower the rank, or choose another method")
    method = sketched_method(data, ranks, "exact-leverage", samples, derive(key, "rows"))
    state = TuckerState.start(data, ranks, "auto", derive(key, "start"))
    for sweep in range(_COMPRESSION_SWEEPS):
        for mode in method.modes:
            state = method.update(state, mode, sweep)
    bases: Sequence[Array] = state.factors
    if keep:
        joined = (ops.xp.concatenate(pair, axis=1) for pair in zip(bases, keep))
        bases = [leading_subspace(ops, matrix, count) for matrix, count in zip(joined, wide)]
    core = ops.matmul(bases[0].T, data.ttm_chain(bases, 0)).reshape(wide)
    return Compression(dense_data(ops, core, data.dtype), bases)
