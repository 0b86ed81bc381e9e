"""The matricised tensor times Khatri-Rao product, on a fibre index."""

from collections.abc import Sequence
from typing import Any

import cupy

from ..algebra import without
from ..protocol import Array, FibreIndex
from .arrays import in_c_order
from .launcher import chunk_threads, launch_summing, team_for


def index_arguments(index: FibreIndex) -> tuple[Any, ...]:
    """An index as kernels take it."""
    fibres, starts, leaves, values = in_c_order(index[2:])
    return fibres, starts, *fibres.shape, leaves, values, len(values)


def sparse_mttkrp(index: FibreIndex, factors: Sequence[Array], mode: int) -> Array:
    factors, (length, rank) = in_c_order(factors), factors[mode].shape
    arguments = [*index_arguments(index), without(factors, index.mode), rank, team_for(rank)]
    if mode != index.mode:
        arguments += [factors[index.mode], mode - (mode > index.mode)]
    kernel = "mttkrp_along" if mode == index.mode else "mttkrp_across"
    threads = chunk_threads(len(index.values), rank)
    out = cupy.zeros((length, rank), index.values.dtype)
    return launch_summing(kernel, threads, *arguments, length, out=out)
