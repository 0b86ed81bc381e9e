"""The higher-order count sketch, and recovery from it."""

import math
from collections.abc import Iterator

import numpy as np

from ..protocol import Array, Columns, ModeHashes
from .arrays import pieces


def _cells(
    plan: ModeHashes, where: Array | int, count: int
) -> Iterator[tuple[slice, Array, Array]]:
    """A piece at a time, the (repeats, entries) flat places in the sketch, and their signs."""
    for piece in pieces(count, 4 * plan.repeats):
        coords: Columns
        if isinstance(where, int):
            coords = np.unravel_index(
                np.arange(where + piece.start, where + piece.stop), plan.lengths
            )
        else:
            coords = where[:, piece]
        places, signs = np.arange(plan.repeats)[:, None], np.ones((), np.int8)
        for axis, size in enumerate(plan.sketch_shape):
            modes = [mode for mode, its_axis in enumerate(plan.axes) if its_axis == axis]
            buckets = sum(plan.hashes[m].buckets.take(coords[m], axis=1) for m in modes)
            places = places * size + (buckets % size if len(modes) > 1 else buckets)
        for table, indices in zip(plan.hashes, coords):
            signs = signs * table.signs.take(indices, axis=1)
        yield piece, places, signs


def higher_order_sketch(plan: ModeHashes, values: Array, where: Array | int) -> Array:
    out = np.zeros(plan.repeats * math.prod(plan.sketch_shape), values.dtype)
    with np.errstate(all="ignore"):  # the caller reports entries that are not finite
        for piece, places, signs in _cells(plan, where, len(values)):
            np.add.at(out, places.ravel(), (signs * values[piece]).ravel())
    return out.reshape(plan.repeats, *plan.sketch_shape)


def higher_order_recover(plan: ModeHashes, sketch: Array, where: Array | int, count: int) -> Array:
    out, cells = np.empty(count, sketch.dtype), sketch.ravel()
    for piece, places, signs in _cells(plan, where, count):
        out[piece] = np.median(cells[places] * signs, axis=0)
    return out
