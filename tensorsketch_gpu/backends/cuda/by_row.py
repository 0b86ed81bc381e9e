"""Nonzeros in the order of the row of the result that they add to; see kernels/by_row.cuh."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cupy
import numpy as np

from ..protocol import Array, FibreIndex

# In a list of modes, the number of the nonzero's fibre.
FIBRE = -1


def kept(index: FibreIndex, name: Hashable, build: Callable[[], Any]) -> Any:
    store = {} if index.derived is None else index.derived
    if name not in store:
        store[name] = build()
    return store[name]


def _listed(index: FibreIndex, modes: Sequence[int]) -> tuple[Array, Array | None]:
    """The indices, and the order of the values if that is not their own."""
    count = len(index.values)
    fibres = cupy.searchsorted(index.starts[1:], cupy.arange(count), side="right")
    coords = cupy.empty((len(modes), count), np.int32)
    for row, mode in zip(coords, modes):
        if mode in (index.mode, FIBRE):
            row[:] = fibres if mode == FIBRE else index.leaves
        else:
            row[:] = index.fibres[:, mode - (mode > index.mode)][fibres]
    del fibres
    # For one product alone a sort would not pay, but float32 needs it: in one long sum, small
    # terms that are added one by one get lost.
    is_worth_sorting = index.derived is not None or index.values.dtype == np.float32
    if modes[0] == (index.mode == 0) or not is_worth_sorting:  # fibres follow their first index
        return coords, None
    order = cupy.argsort(coords[0], kind="stable")
    for row in coords:
        row[:] = row[order]
    return coords, order


def by_row(index: FibreIndex, modes: Sequence[int]) -> tuple[Array, Array, int, int]:
    """The indices along `modes`, sorted by the first, and the values, as kernels take them."""

    def with_values(coords: Array, order: Array | None) -> tuple[Array, Array]:
        return coords, cupy.ascontiguousarray(index.values) if order is None else index.values[
            order
        ]

    if index.is_revalued:
        coords, values = with_values(*kept(index, ("order", *modes), lambda: _listed(index, modes)))
    else:
        coords, values = kept(index, tuple(modes), lambda: with_values(*_listed(index, modes)))
    return coords, values, len(values), len(modes) - 1


def gathered_modes(index: FibreIndex, mode: int) -> list[int]:
    """The modes but `mode`, with the leaves' first."""
    others = (other for other in range(index.fibres.shape[1] + 1) if other != mode)
    return sorted(others, key=lambda other: other != index.mode)
