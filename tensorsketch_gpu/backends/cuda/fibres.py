"""Look up sampled fibres, and multiply by them."""

import cupy
import numpy as np

from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .launcher import chunk_threads, launch, launch_summing, team_for


def find_fibres(index: FibreIndex, wanted: Array) -> Array:
    fibres, wanted = in_c_order([index.fibres, wanted])
    out = cupy.empty(len(wanted), np.int64)
    launch("find_fibres", len(out), fibres, *fibres.shape, wanted, len(out), out)
    return out


def scatter_fibres(index: FibreIndex, positions: Array, rows: Array) -> Array:
    count, width = rows.shape
    lengths = cupy.where(positions < 0, 0, index.starts[positions + 1] - index.starts[positions])
    arrays = in_c_order([index.starts, index.leaves, index.values, positions, cupy.cumsum(lengths)])
    # Only the device knows how many nonzeros were sampled, so the grid is sized for all of them.
    threads = chunk_threads(len(index.values), width) if count else 0
    arguments = *arrays, count, *in_c_order([rows]), width, team_for(width), index.length
    out = cupy.zeros((index.length, width), rows.dtype)
    return launch_summing("scatter_fibres", threads, *arguments, out=out)
