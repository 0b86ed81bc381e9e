"""Leverage scores, and draws from them."""

import cupy
import numpy as np

from ..protocol import Array
from .arrays import in_c_order
from .launcher import launch, team_for


def leverage_scores(matrix: Array, whitener: Array) -> Array:
    matrix, whitener = in_c_order([matrix, whitener])
    out, kept = cupy.empty(len(matrix)), whitener.shape[1]
    team = team_for(kept)
    launch("leverage_scores", len(out) * team, matrix, *matrix.shape, whitener, kept, team, out)
    return out


def draw(cumulative: Array, key: int, count: int) -> Array:
    out = cupy.empty(count, np.int64)
    launch("draw_indices", count, cumulative, len(cumulative), key, count, out)
    return out
