"""The sizes of a `TuckerSketch`, and its random matrices, of which any rows can be made alone.

Saved sketches hold only the key, so the way that numbers come from it may never change.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backends import Array, Hashes, resolve
from ...backends.algebra import normal_matrix
from ...backends.keys import derive
from ...backends.memory import require_memory
from ...intake import checks

# The TensorSketch that the error is estimated from has so many buckets.
CHECK_SIZE = 4096
# A row is the product of a table's rows, one for each digit of its index in this base.
_BASE, _DIGITS = 2048, 3
# Default sizes shrink towards the least that work, while the core has more entries than this.
_MODEST_CORE = 2**23


@functools.lru_cache(maxsize=64)
def _table(key: int, digit: int, rows: int, columns: int) -> Array:
    """Normal numbers for the last digit and signs for the others, so that products are normal."""
    table = normal_matrix(resolve("numpy"), derive(key, digit), (rows, columns), np.float64)
    return np.copysign(1, table) if digit else table


@functools.lru_cache(maxsize=64)
def _buckets(key: int, digit: int) -> Hashes:
    return resolve("numpy").hashes(derive(key, digit), 0, _BASE, CHECK_SIZE)


def _digits(indices: Array, length: int | None) -> list[Array]:
    count = 1 if length is not None and length <= _BASE else _DIGITS
    return [indices // _BASE**digit % _BASE for digit in range(count)]


class Plan(NamedTuple):
    shape: tuple[int | None, ...]
    rank: tuple[int, ...]
    range_size: tuple[int, ...]
    core_size: tuple[int, ...]
    key: int

    @property
    def growing(self) -> int | None:
        return self.shape.index(None) if None in self.shape else None

    def range_width(self, mode: int) -> int:
        """0 for a mode that the core holds whole."""
        return 0 if self.shape[mode] == self.core_size[mode] else self.range_size[mode]

    def _normal_rows(self, purpose: str, mode: int, indices: Array, columns: int) -> Array:
        length, key = self.shape[mode], derive(self.key, purpose, mode)
        digits = _digits(indices, length)
        tables = [_table(key, n, min(length or _BASE, _BASE), columns) for n in range(len(digits))]
        return resolve("numpy").khatri_rao_rows(tables, np.stack(digits, 1), np.ones(len(indices)))

    def range_rows(self, mode: int, indices: Array) -> Array:
        """Of this mode's factor in the Khatri-Rao products that sketch the other modes' ranges."""
        return self._normal_rows("range", mode, indices, max(self.range_size))

    def core_rows(self, mode: int, indices: Array) -> Array:
        """The first are those of the identity, so that a short mode loses nothing."""
        size = self.core_size[mode]
        rows = self._normal_rows("core", mode, indices, size) / math.sqrt(size)
        first = np.flatnonzero(indices < size)
        rows[first] = 0
        rows[first, indices[first]] = 1
        return rows

    def check_hashes(self, mode: int, indices: Array) -> Hashes:
        key, digits = derive(self.key, "check", mode), _digits(indices, self.shape[mode])
        tables = [_buckets(key, n) for n in range(len(digits))]
        buckets = sum(table.buckets[digit] for table, digit in zip(tables, digits))
        signs = math.prod(table.signs[digit] for table, digit in zip(tables, digits))
        return Hashes(np.asarray(buckets) % CHECK_SIZE, np.asarray(signs, np.int8))


def per_mode(
    name: str, given: object, lows: Sequence[int], highs: Sequence[int]
) -> tuple[int, ...]:
    items = checks.items_of(given) or [given] * len(lows)
    if len(items) != len(lows):
        raise ValueError(
            f"{name} must be one integer, or one for each of {len(lows)} modes, not {given}"
        )
    return tuple(
        checks.integer(f"the {name} of mode {mode}", *bounded)
        for mode, bounded in enumerate(zip(items, lows, highs))
    )


def _checked_shape(shape: object) -> tuple[int | None, ...]:
    lengths = checks.items_of(shape) or []
    if not 2 <= len(lengths) <= checks.MAX_ORDER or sum(n is None for n in lengths) > 1:
        raise ValueError(
            f"shape must have from 2 to {checks.MAX_ORDER} lengths, of which one may be None for "
            f"a mode that grows, not {shape!r}"
        )
    most = checks.MAX_MODE_SIZE
    return tuple(n if n is None else checks.integer("each length", n, 1, most) for n in lengths)


def _default_ranges(rank: Sequence[int], lengths: Sequence[int]) -> list[int]:
    """Over four times the rank, or as little as the paper's 2r + 1 if the core would be large."""
    for times, more in (4, 8), (3, 1), (2, 1):
        sizes = [times * r + more for r in rank]
        if math.prod(min(2 * k + 1, n) for k, n in zip(sizes, lengths)) <= _MODEST_CORE:
            break
    return sizes


def checked_plan(
    shape: object, rank: object, range_size: object, core_size: object, key: int
) -> Plan:
    dims = _checked_shape(shape)
    lengths, unbounded = (
        [n or checks.MAX_MODE_SIZE for n in dims],
        [checks.MAX_MODE_SIZE] * len(dims),
    )
    ranks = per_mode("rank", rank, [1] * len(dims), lengths)
    if range_size is None:
        range_size = _default_ranges(ranks, lengths)
        if core_size is not None:
            halves = (s // 2 for s in per_mode("core_size", core_size, ranks, unbounded))
            range_size = [max(min(k, half), r) for k, half, r in zip(range_size, halves, ranks)]
    ranges = tuple(map(min, per_mode("range_size", range_size, ranks, unbounded), lengths))
    core_size = [2 * k + 1 for k in ranges] if core_size is None else core_size
    core = tuple(map(min, per_mode("core_size", core_size, ranges, unbounded), lengths))
    entries = 3 * math.prod(core) + sum((n or 0) * k for n, k in zip(dims, ranges))
    require_memory(
        resolve("numpy"),
        8 * entries,
        f"a sketch with a core of shape {core}",
        "lower the rank or core_size, or merge modes; the core grows as a power of the order",
    )
    return Plan(dims, ranks, ranges, core, key)
