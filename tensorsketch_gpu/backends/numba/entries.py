"""Draw nonzeros by their importance."""

from collections.abc import Sequence

import numpy as np
from numpy import uint64

from ..numpy import entries as reference
from ..protocol import Array
from .arrays import frozen, stacked
from .threads import is_small, jit, run, split

_BLOCK = 512


@jit
def _draw_entries(arrays: Array, power: int, out: Array, first: int, last: int) -> None:
    coords, values, table, offsets = arrays
    lots, chances = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(first, last, _BLOCK):  # short, plain loops vectorise
        stop = min(start + _BLOCK, last)
        block, is_drawn = values[start:stop], out[start:stop]
        for i in range(len(block)):
            lots[i], chances[i] = 0, abs(np.float64(block[i]))
        for mode in range(len(coords)):
            indices, rows = coords[mode, start:stop], table[offsets[mode] :]
            for i in range(len(block)):
                lots[i] += rows[uint64(indices[i]), 0]
                chances[i] *= rows[uint64(indices[i]), 1]
        for i in range(len(block)):
            chance = chances[i] if power == 1 else chances[i] * chances[i]
            is_drawn[i] = lots[i] - np.floor(lots[i]) < chance


def draw_entries(
    coords: Array, values: Array, lots: Sequence[Array], emphasis: Sequence[Array], power: int
) -> Array:
    if is_small(coords.size):
        return reference.draw_entries(coords, values, lots, emphasis, power)
    table, offsets = stacked([np.stack(pair, axis=1) for pair in zip(lots, emphasis)])
    arrays, out = (frozen(coords), frozen(values), table, offsets), np.empty(len(values), bool)
    run(lambda i, j: _draw_entries(arrays, power, out, i, j), split(len(out), 8 * coords.size))
    return out
