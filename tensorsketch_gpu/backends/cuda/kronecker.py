"""Chosen rows of a Kronecker product, and the sparse TTM chain."""

import math
from collections.abc import Sequence

import cupy

from ..algebra import without
from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .launcher import chunk_threads, launch, launch_summing, team_for
from .mttkrp import index_arguments


def kronecker_rows(factors: Sequence[Array], indices: Array, weights: Array) -> Array:
    ranks = [factor.shape[1] for factor in factors]
    out = cupy.empty((len(indices), math.prod(ranks)), factors[0].dtype)
    table = in_c_order(factors), ranks, len(ranks), out.shape[1]
    launch("kronecker_rows", out.size, *table, *in_c_order([indices, weights]), len(out), out)
    return out


def sparse_ttm(index: FibreIndex, factors: Sequence[Array], mode: int) -> Array:
    ranks = [factor.shape[1] for factor in factors]
    length, size = len(factors[mode]), math.prod(without(ranks, mode))
    arguments = in_c_order(factors), ranks, index.mode, mode, size, team_for(size), length
    out, threads = (
        cupy.zeros((length, size), index.values.dtype),
        chunk_threads(len(index.values), size),
    )
    return launch_summing("sparse_ttm", threads, *index_arguments(index), *arguments, out=out)
