"""A sparse tensor times a subchain, from its rows for a run of fibres at a time."""

from collections.abc import Sequence

import numpy as np

from ..chains import after
from ..protocol import Array, Backend, FibreIndex

_PIECE_ENTRIES = 2**21


def sparse_ring(ops: Backend, index: FibreIndex, cores: Sequence[Array]) -> Array:
    xp, mode = ops.xp, index.mode
    total = xp.zeros((index.length, cores[mode].size // index.length), index.values.dtype)
    step = max(_PIECE_ENTRIES // max(core.size // len(core) for core in cores), index.length)
    for start in range(0, len(index.fibres), step):
        fibres = index.fibres[start : start + step].astype(np.int64)
        round_ring = xp.concatenate([fibres[:, mode:], fibres[:, :mode]], axis=1)
        rows = ops.subchain_rows(after(cores, mode), round_ring, xp.ones(len(fibres)))
        total += ops.scatter_fibres(index, xp.arange(start, start + len(fibres)), rows)
    return total
