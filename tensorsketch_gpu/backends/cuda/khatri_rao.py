"""Chosen rows of a Khatri-Rao product."""

from collections.abc import Sequence

import cupy

from ..protocol import Array
from .arrays import in_c_order
from .launcher import launch, team_for


def khatri_rao_rows(factors: Sequence[Array], indices: Array, weights: Array) -> Array:
    count, rank = len(indices), factors[0].shape[1]
    out = cupy.empty((count, rank), factors[0].dtype)
    table = in_c_order(factors), len(factors), rank
    launch("khatri_rao_rows", out.size, *table, *in_c_order([indices, weights]), count, out)
    return out


def cp_values(weights: Array, factors: Sequence[Array], coords: Array) -> Array:
    count, team = coords.shape[1], team_for(len(weights))
    weights, coords = in_c_order([weights, coords])
    out, table = cupy.empty(count), (in_c_order(factors), len(factors), len(weights))
    launch("cp_values", count * team, weights, *table, team, coords, count, out)
    return out
