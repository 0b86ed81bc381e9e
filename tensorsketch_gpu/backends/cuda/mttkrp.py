"""The matricised tensor times Khatri-Rao product, on a fibre index."""

from collections.abc import Sequence

import cupy
import numpy as np

from ..algebra import without
from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .by_row import FIBRE, by_row, gathered_modes, kept
from .coords import compressed_product, teams_for
from .khatri_rao import khatri_rao_rows
from .launcher import launch

# Fibres this long, on average, have their factors' rows multiplied beforehand.
_LONG_FIBRE = 32


def sparse_mttkrp(
    index: FibreIndex, factors: Sequence[Array], mode: int, is_rough: bool = False
) -> Array:
    if len(factors) == 2:
        return compressed_product(index, factors[1 - mode], mode, len(factors[mode]))
    (length, rank), modes = factors[mode].shape, gathered_modes(index, mode)
    gathered, count = [factors[other] for other in modes], len(index.fibres)
    if mode == index.mode and 0 < _LONG_FIBRE * count <= len(index.values):
        fibres = kept(index, "fibres", lambda: (index.fibres.astype(np.int64), cupy.ones(count)))
        modes, gathered = [FIBRE], [khatri_rao_rows(without(factors, mode), *fibres)]
    out = cupy.zeros((length, rank), index.values.dtype)
    threads, *teams = teams_for(len(index.values), rank)
    launch(
        "mttkrp", threads, *by_row(index, [mode, *modes]), in_c_order(gathered), rank, *teams, out
    )
    return out
