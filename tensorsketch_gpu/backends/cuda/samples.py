"""Row samples of a fixed shape, for which the host never waits."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from ..composite import on, samples
from ..keys import derive
from ..protocol import Array, Distribution, RowSample
from .arguments import signed
from .arrays import in_c_order
from .launcher import WARP, launch

# For rows that have no 64-bit key, or more certain ones than places.
_merge_by_parts = on(__package__, samples.merge_draws)
_sample_by_parts = on(__package__, samples.sample_product)
_MOST_KEYS = 2**63 - 1


def _merged(
    keys: Array,
    chances: Array,
    sizes: Sequence[int],
    threshold: float = 1.0,
    share: Array | None = None,
) -> RowSample:
    count, order = len(keys), cupy.argsort(keys, kind="stable")
    out = RowSample(cupy.empty((count, len(sizes)), np.int64), cupy.empty(count), cupy.empty(count))
    weighting = float(threshold), chances if share is None else share
    launch("merge_rows", count, keys, chances, order, count, sizes, len(sizes), *weighting, *out)
    return out


def merge_draws(columns: Sequence[Array], probabilities: Array, sizes: Sequence[int]) -> RowSample:
    if math.prod(sizes) > _MOST_KEYS:
        return _merge_by_parts(columns, probabilities, sizes)
    keys = cupy.empty(len(probabilities), np.int64)
    launch("row_keys", len(keys), in_c_order(columns), sizes, len(sizes), len(keys), keys)
    return _merged(keys, cupy.ascontiguousarray(probabilities), sizes)


def _places(count: int) -> tuple[Array, Array]:
    return cupy.empty(count, np.int64), cupy.empty(count)


def _certain(
    modes: Sequence[Distribution], count: int, threshold: float
) -> tuple[tuple[Array, Array], Array]:
    """The keys and chances of the rows above the threshold, in `count` places, and their tally."""
    for mode in modes:
        if "ascending" not in mode.derived:
            mode.derived["ascending"] = cupy.argsort(mode.probabilities, kind="stable")
    tables = [m.probabilities for m in modes], [m.derived["ascending"] for m in modes]
    sizes, tally = list(map(len, tables[0])), cupy.zeros(len(modes) + 1)
    rows, spare = _places(count), _places(count)
    for level in range(len(modes)):
        arguments = *tables, sizes, len(sizes), level, float(threshold), count, *rows, tally, *spare
        launch("extend_likely", WARP * min(math.prod(sizes[:level]), count), *arguments)
        rows, spare = spare, rows
    return rows, tally


def sample_product(
    modes: Sequence[Distribution], count: int, threshold: float, key: int
) -> RowSample:
    sizes, most = [len(mode.probabilities) for mode in modes], samples.MOST_DRAWS_PER_ROW
    if math.prod(sizes) > _MOST_KEYS or threshold < 1 / count:
        return _sample_by_parts(modes, count, threshold, key)
    tables = [mode.probabilities for mode in modes], [mode.cumulative for mode in modes]
    drawing = *tables, sizes, [signed(derive(key, n)) for n in range(len(modes))], len(modes), count
    if threshold >= 1:
        launch("draw_rows", count, *drawing, *(rows := _places(count)))
        return _merged(*rows, sizes)
    (rows, tally), marks = _certain(modes, count, threshold), cupy.empty(most * count, np.int64)
    launch("mark_unlikely", len(marks), *drawing, most, float(threshold), tally, marks)
    share = cupy.empty(1)
    launch("place_unlikely", count, *drawing, most, tally, cupy.cumsum(marks), *rows, share)
    return _merged(*rows, sizes, threshold, share)
