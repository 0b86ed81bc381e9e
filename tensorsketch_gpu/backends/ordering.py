"""Sort and group rows of coordinates whose combined index may not fit in 64 bits."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .protocol import Array, Backend, Columns, DType

_MOST_KEYS = 2**63 - 1


def _groups(sizes: Sequence[int], limit: int) -> Iterator[range]:
    """Runs of adjacent columns, last run first, whose sizes multiply to at most `limit`."""
    stop, span = len(sizes), 1
    for column in reversed(range(len(sizes))):
        if span * sizes[column] > limit and column + 1 < stop:
            yield range(column + 1, stop)
            stop, span = column + 1, 1
        span *= sizes[column]
    yield range(stop)


def _combined(columns: Columns, sizes: Sequence[int], group: range, order: Array | None) -> Array:
    """Some columns as one key for each row, in `order` if that is not None."""
    keys = columns[group[0]].astype(np.int64)
    for column in group[1:]:
        keys *= sizes[column]
        keys += columns[column]
    return keys if order is None else keys[order]


def _sort_in_place(ops: Backend, keys: Array, position_bits: int) -> Array:
    """Sort `keys` stably and return their former positions.

    Carrying the position in the low bits lets a plain vectorised sort do the job, several
    times faster than argsort.
    """
    keys <<= position_bits
    keys |= ops.xp.arange(len(keys))
    keys.sort()
    order = keys & ((1 << position_bits) - 1)
    keys >>= position_bits
    return order


def _sorted_keys(ops: Backend, keys: Array, span: int) -> tuple[Array, Array]:
    """The stable order of keys below `span`, and the keys in that order."""
    position_bits = max(len(keys) - 1, 1).bit_length()
    excess = (span - 1).bit_length() + position_bits - 63
    if excess <= 0:
        return _sort_in_place(ops, keys, position_bits), keys
    # Sorted by their leading bits the keys are nearly in order, which argsort finishes quickly.
    order = _sort_in_place(ops, keys >> excess, position_bits)
    keys = keys[order]
    rest = ops.xp.argsort(keys, kind="stable")
    keys = keys[rest]
    return order[rest], keys


def sort_rows(ops: Backend, columns: Columns, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Order rows lexicographically; column c holds integers below ``sizes[c]``.

    Returns the stable permutation, and the places in it where a new row starts.
    """
    xp, count, order = ops.xp, len(columns[0]), None
    for group in _groups(sizes, _MOST_KEYS):
        span = math.prod(sizes[column] for column in group)
        step, keys = _sorted_keys(ops, _combined(columns, sizes, group, order), span)
        order = step if order is None else order[step]
    assert order is not None
    is_new = xp.ones(count, dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    for column in columns[group.stop :]:
        keys = column[order]
        is_new[1:] |= keys[1:] != keys[:-1]
    del keys
    return order, xp.flatnonzero(is_new)


def take_rows(
    ops: Backend, columns: Array, sizes: Sequence[int], order: Array, dtype: DType = np.int64
) -> Array:
    """``columns[:, order]``, with one scattered read of each row's key and not one per column."""
    out = ops.xp.empty((len(sizes), len(order)), dtype)
    for group in _groups(sizes, _MOST_KEYS):
        keys = _combined(columns, sizes, group, order)

        def take_apart(piece: slice, group: range = group, keys: Array = keys) -> None:
            rest = keys[piece]
            for column in reversed(group[1:]):
                out[column, piece], rest = rest % sizes[column], rest // sizes[column]
            out[group[0], piece] = rest

        ops.for_each(take_apart, len(order), 1)
    return out


def rises(ops: Backend, columns: Columns) -> bool:
    """Whether the rows are in lexicographic order, with none repeated."""
    rising = columns[-1][1:] > columns[-1][:-1]
    for column in columns[-2::-1]:
        rising &= column[1:] == column[:-1]
        rising |= column[1:] > column[:-1]
    return ops.count_true(rising) == rising.size


def run_numbers(ops: Backend, starts: Array, total: int) -> Array:
    """For each of `total` places, the number of the non-empty run that holds it."""
    marks = ops.xp.zeros(total, dtype=np.int64)
    marks[starts[1:]] = 1
    return ops.xp.cumsum(marks)
