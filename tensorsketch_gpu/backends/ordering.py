"""Sort and group rows of coordinates whose combined index may not fit in 64 bits."""

from collections.abc import Iterator, Sequence

import numpy as np

from .protocol import Array, Backend


def _groups(sizes: Sequence[int], limit: int) -> Iterator[range]:
    """Runs of adjacent columns, last run first, whose sizes multiply to at most `limit`."""
    stop, span = len(sizes), 1
    for column in reversed(range(len(sizes))):
        if span * sizes[column] > limit and column + 1 < stop:
            yield range(column + 1, stop)
            stop, span = column + 1, 1
        span *= sizes[column]
    yield range(stop)


def _combined(ops: Backend, columns: Sequence[Array], sizes: Sequence[int], group: range) -> Array:
    keys = columns[group[0]].astype(np.int64)
    for column in group[1:]:
        keys *= sizes[column]
        keys += columns[column]
    return keys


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


def sort_rows(ops: Backend, columns: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, Array]:
    """Order rows lexicographically; column c holds integers below ``sizes[c]``.

    Returns the stable permutation, and the places in it where a new row starts.
    """
    xp, count = ops.xp, len(columns[0])
    position_bits = max(count - 1, 1).bit_length()
    limit = 1 << (63 - position_bits)
    order = None
    for group in _groups(sizes, limit):
        keys = _combined(ops, columns, sizes, group)
        keys = keys if order is None else keys[order]
        if sizes[group[0]] <= limit:
            step = _sort_in_place(ops, keys, position_bits)
        else:
            step = xp.argsort(keys, kind="stable")
            keys = keys[step]
        order = step if order is None else order[step]
    is_new = xp.ones(count, dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    for column in columns[group.stop :]:
        keys = column[order]
        is_new[1:] |= keys[1:] != keys[:-1]
    del keys
    return order, xp.flatnonzero(is_new)


def is_strictly_sorted(ops: Backend, columns: Sequence[Array]) -> bool:
    """Whether the rows are in lexicographic order, with none repeated."""
    rising = columns[-1][1:] > columns[-1][:-1]
    for column in columns[-2::-1]:
        rising &= column[1:] == column[:-1]
        rising |= column[1:] > column[:-1]
    return bool(ops.xp.all(rising))


def run_numbers(ops: Backend, starts: Array, total: int) -> Array:
    """For each of `total` places, the number of the non-empty run that holds it."""
    marks = ops.xp.zeros(total, dtype=np.int64)
    marks[starts[1:]] = 1
    return ops.xp.cumsum(marks)
