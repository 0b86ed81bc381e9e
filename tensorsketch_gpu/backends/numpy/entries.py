"""Draw nonzeros by their importance."""

from collections.abc import Sequence

import numpy as np

from ..protocol import Array
from .arrays import pieces


def draw_entries(
    coords: Array, values: Array, lots: Sequence[Array], emphasis: Sequence[Array], power: int
) -> Array:
    is_drawn = np.empty(len(values), bool)
    for piece in pieces(len(values), 32):
        lot, chance = 0.0, abs(values[piece].astype(np.float64))
        for row, lot_table, table in zip(coords[:, piece], lots, emphasis):
            lot, chance = lot + lot_table[row], chance * table[row]
        is_drawn[piece] = lot - np.floor(lot) < chance**power
    return is_drawn
