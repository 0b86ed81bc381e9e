"""Draw nonzeros by their importance."""

from collections.abc import Sequence

import cupy

from ..protocol import Array
from .arrays import in_c_order
from .launcher import launch


def draw_entries(
    coords: Array, values: Array, lots: Sequence[Array], emphasis: Sequence[Array], power: int
) -> Array:
    out, tables = cupy.empty(len(values), bool), (in_c_order(lots), in_c_order(emphasis))
    entries = *in_c_order([coords, values]), len(out)
    launch("draw_entries", len(out), *entries, *tables, len(lots), power, out)
    return out
