"""Products that take nonzeros as they lie; see kernels/coords.cu."""

import math
from collections.abc import Sequence

import cupy

from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .launcher import CHUNK, WARP, launch, team_for

_FEW_NONZEROS = 2**19  # in whole chunks, these would leave most of a card idle
_SMALLEST_TEAM = 8  # whose loads fill a sector


def teams_for(count: int, rank: int) -> tuple[int, int, int]:
    """The threads, the lanes of a team, and the nonzeros that each team takes."""
    team, chunk = max(team_for(rank), _SMALLEST_TEAM), CHUNK if count > _FEW_NONZEROS else WARP
    return math.ceil(count / chunk) * math.ceil(rank / team) * team, team, chunk


def ratio_mttkrp(
    coords: Array, values: Array, model: Sequence[Array], mode: int, least: float
) -> Array:
    weights, *factors = in_c_order(model)
    out, rank = cupy.zeros(factors[mode].shape), factors[mode].shape[1]
    threads, *teams = teams_for(len(values), rank)
    entries = *in_c_order([coords, values]), len(values), len(coords), mode
    launch("coords_mttkrp", threads, *entries, factors, weights, float(least), rank, *teams, out)
    return out.astype(values.dtype, copy=False)


def coords_mttkrp(
    coords: Array, values: Array, factors: Sequence[Array], mode: int, is_rough: bool = False
) -> Array:
    unread = cupy.empty(factors[mode].shape[1], values.dtype)
    return ratio_mttkrp(coords, values, [unread, *factors], mode, least=0)


def compressed_product(index: FibreIndex, right: Array, mode: int, length: int) -> Array:
    """`sparse_mttkrp` of a matrix."""
    out, count = cupy.zeros((length, right.shape[1])), len(index.values)
    starts, lines, leaves, values, right = in_c_order(
        [index.starts, index.fibres, index.leaves, index.values, right]
    )
    threads, *teams = teams_for(count, out.shape[1])
    matrix = starts, lines, len(lines), leaves, values, count, int(mode == index.mode)
    launch("compressed_product", threads, *matrix, right, out.shape[1], *teams, out)
    return out.astype(values.dtype, copy=False)
