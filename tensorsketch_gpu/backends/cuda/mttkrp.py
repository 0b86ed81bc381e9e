"""The matricised tensor times Khatri-Rao product, on a fibre index."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from ..algebra import without
from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .by_row import FIBRE, by_row, gathered_modes, kept
from .khatri_rao import khatri_rao_rows
from .launcher import CHUNK, WARP, launch, team_for

# Fibres this long, on average, have their factors' rows multiplied beforehand.
_LONG_FIBRE = 32
_FEW_NONZEROS = 2**19  # in whole chunks, these would leave most of a card idle
_SMALLEST_TEAM = 8  # whose loads fill a sector


def sparse_mttkrp(index: FibreIndex, factors: Sequence[Array], mode: int) -> Array:
    (length, rank), modes = factors[mode].shape, gathered_modes(index, mode)
    gathered, count = [factors[other] for other in modes], len(index.fibres)
    if mode == index.mode and len(modes) > 1 and 0 < _LONG_FIBRE * count <= len(index.values):
        fibres = kept(index, "fibres", lambda: (index.fibres.astype(np.int64), cupy.ones(count)))
        modes, gathered = [FIBRE], [khatri_rao_rows(without(factors, mode), *fibres)]
    out, team = cupy.zeros((length, rank), index.values.dtype), max(team_for(rank), _SMALLEST_TEAM)
    chunk = CHUNK if len(index.values) > _FEW_NONZEROS else WARP
    threads = math.ceil(len(index.values) / chunk) * math.ceil(rank / team) * team
    launch(
        "mttkrp",
        threads,
        *by_row(index, [mode, *modes]),
        in_c_order(gathered),
        rank,
        team,
        chunk,
        out,
    )
    return out
