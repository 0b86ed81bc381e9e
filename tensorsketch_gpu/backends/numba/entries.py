"""Draw nonzeros by their importance."""

from collections.abc import Sequence

import numpy as np
from numpy import uint64

from ..numpy import entries as reference
from ..protocol import Array
from .arrays import frozen, stacked
from .threads import is_small, jit, run, split


@jit
def _draw_entries(arrays: Array, power: int, out: Array, first: int, last: int) -> None:
    coords, values, table, offsets = arrays
    for entry in range(uint64(first), uint64(last)):
        lot, chance = 0.0, abs(np.float64(values[entry]))
        for mode in range(uint64(len(coords))):
            row = uint64(offsets[mode] + coords[mode, entry])
            lot, chance = lot + table[row, 0], chance * table[row, 1]
        out[entry] = lot - np.floor(lot) < (chance if power == 1 else chance * chance)


def draw_entries(
    coords: Array, values: Array, lots: Sequence[Array], emphasis: Sequence[Array], power: int
) -> Array:
    if is_small(coords.size):
        return reference.draw_entries(coords, values, lots, emphasis, power)
    table, offsets = stacked([np.stack(pair, axis=1) for pair in zip(lots, emphasis)])
    arrays, out = (frozen(coords), frozen(values), table, offsets), np.empty(len(values), bool)
    run(lambda i, j: _draw_entries(arrays, power, out, i, j), split(len(out), 8 * coords.size))
    return out
