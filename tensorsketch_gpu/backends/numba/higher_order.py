"""The higher-order count sketch, and recovery from it.

Runs of entries go a row at a time: all modes but the last are hashed once for the whole row.
Listed entries are left to NumPy, as their cost is in gathers that a loop would not spare.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from ..numpy import higher_order as reference
from ..protocol import Array, Hashes, ModeHashes
from .arrays import frozen
from .countsketch import countsketch_dense
from .threads import is_small, jit, part_of_large_job, run, run_and_sum, split


def _tables(plan: ModeHashes, dtype: Any) -> tuple[Array, ...]:
    buckets, signs = (np.concatenate(part, axis=1) for part in zip(*plan.hashes))
    shape = np.array(plan.sketch_shape)
    strides = np.cumprod([1, *shape[:0:-1]])[::-1].copy()
    return (
        buckets,
        signs.astype(dtype),
        np.cumsum([0, *plan.lengths]),
        np.array(plan.axes),
        shape,
        strides,
    )


@jit
def _locate_row(tables: Array, repeat: int, row: int, sums: Array) -> tuple[int, int, float]:
    """The row's place but for the last mode's axis, its bucket on that axis, and its sign."""
    buckets, signs, offsets, axes, shape, strides = tables
    sums[:] = 0
    sign = signs.dtype.type(1)
    for mode in range(len(axes) - 2, -1, -1):
        row, index = divmod(row, offsets[mode + 1] - offsets[mode])
        total = sums[axes[mode]] + buckets[repeat, offsets[mode] + index]
        sums[axes[mode]] = total - shape[axes[mode]] * (total >= shape[axes[mode]])
        sign *= signs[repeat, offsets[mode] + index]
    place = 0
    for axis in range(len(shape)):
        place += sums[axis] * strides[axis] * (axis != axes[-1])
    return place, sums[axes[-1]], sign


@jit
def _sketch(tables: Array, values: Array, offset: int, out: Array) -> None:
    buckets, signs, offsets, axes, shape, strides = tables
    length, size, stride = offsets[-1] - offsets[-2], shape[axes[-1]], strides[axes[-1]]
    sums, done = np.empty(len(shape), np.int64), 0
    while done < len(values):
        row, first = divmod(offset + done, length)
        source = values[done : done + length - first]
        for repeat in range(len(out)):
            place, shift, sign = _locate_row(tables, repeat, row, sums)
            where, flips = (
                buckets[repeat, offsets[-2] + first :],
                signs[repeat, offsets[-2] + first :],
            )
            target = out[repeat, place:]
            if shift == 0 and stride == 1:
                for q in range(len(source)):
                    target[uint64(where[q])] += sign * flips[q] * source[q]
                continue
            for q in range(len(source)):
                bucket = shift + where[q]
                target[uint64((bucket - size * (bucket >= size)) * stride)] += (
                    sign * flips[q] * source[q]
                )
        done += len(source)


@jit
def _sum_rows(tables: Array, values: Array, offset: int, out: Array) -> None:
    """Sketch all modes but the last, which leaves only additions of whole rows."""
    offsets, shape = tables[2], tables[4]
    length, sums, done = offsets[-1] - offsets[-2], np.empty(len(shape), np.int64), 0
    while done < len(values):
        row, first = divmod(offset + done, length)
        source = values[done : done + length - first]
        for repeat in range(len(out)):
            place, _, sign = _locate_row(tables, repeat, row, sums)
            target = out[repeat, place // shape[-1], first:]
            for q in range(len(source)):
                target[q] += sign * source[q]
        done += len(source)


def _by_rows(plan: ModeHashes, tables: Any, values: Array, offset: int) -> Array:
    """Whole rows vectorise where single entries do not; the last mode is then sketched once."""
    size, (buckets, signs) = plan.sketch_shape[-1], plan.hashes[-1]
    rows = np.zeros(
        (plan.repeats, math.prod(plan.sketch_shape[:-1]), plan.lengths[-1]), values.dtype
    )
    _sum_rows(tables, values, offset, rows)
    with part_of_large_job():
        parts = zip(rows, buckets, signs)
        return np.stack(
            [countsketch_dense(r[None], Hashes(b[None], s[None]), size).T for r, b, s in parts]
        )


def higher_order_sketch(plan: ModeHashes, values: Array, where: Array | int) -> Array:
    work, cells = 4 * len(values) * plan.repeats, math.prod(plan.sketch_shape)
    if not isinstance(where, int) or is_small(work):
        return reference.higher_order_sketch(plan, values, where)
    tables, values, offset = _tables(plan, values.dtype), frozen(values), where

    has_own_axis = (
        plan.axes.count(plan.axes[-1]) == 1 and plan.axes[-1] == len(plan.sketch_shape) - 1
    )
    row_entries = plan.repeats * cells // plan.sketch_shape[-1] * plan.lengths[-1]

    def task(first: int, last: int) -> Array:
        if has_own_axis and 32 * row_entries <= last - first:
            return _by_rows(plan, tables, values[first:last], offset + first)
        part = np.zeros((plan.repeats, cells), values.dtype)
        _sketch(tables, values[first:last], offset + first, part)
        return part.reshape(plan.repeats, -1, plan.sketch_shape[-1])

    total = run_and_sum(task, split(len(values), work, plan.repeats * cells))
    return total.reshape(plan.repeats, *plan.sketch_shape)


@jit
def _medians(estimates: Array, out: Array) -> None:
    """An odd-even sorting network down the columns, which vectorises along the rows."""
    repeats = len(estimates)
    for step in range(repeats):
        for i in range(step % 2, repeats - 1, 2):
            low, high = estimates[i], estimates[i + 1]
            for q in range(len(out)):
                a, b = low[q], high[q]
                low[q], high[q] = (a if a < b else b), (b if a < b else a)
    for q in range(len(out)):
        out[q] = (estimates[(repeats - 1) // 2, q] + estimates[repeats // 2, q]) / 2


@jit
def _recover(tables: Array, sketch: Array, offset: int, out: Array) -> None:
    buckets, signs, offsets, axes, shape, strides = tables
    length, size, stride = offsets[-1] - offsets[-2], shape[axes[-1]], strides[axes[-1]]
    sums, estimates = np.empty(len(shape), np.int64), np.empty((len(sketch), 256), out.dtype)
    done = filled = 0
    while done < len(out):
        row, first = divmod(offset + done, length)
        count = min(length - first, len(out) - done, estimates.shape[1] - filled)
        for repeat in range(len(sketch)):
            place, shift, sign = _locate_row(tables, repeat, row, sums)
            where, flips = (
                buckets[repeat, offsets[-2] + first :],
                signs[repeat, offsets[-2] + first :],
            )
            source, target = sketch[repeat, place:], estimates[repeat, filled:]
            for q in range(count):
                bucket = shift + where[q]
                target[q] = (
                    sign * flips[q] * source[uint64((bucket - size * (bucket >= size)) * stride)]
                )
        done, filled = done + count, filled + count
        if filled == estimates.shape[1] or done == len(out):
            _medians(estimates, out[done - filled : done])
            filled = 0


def higher_order_recover(plan: ModeHashes, sketch: Array, where: Array | int, count: int) -> Array:
    work = 8 * count * plan.repeats
    if not isinstance(where, int) or is_small(work):
        return reference.higher_order_recover(plan, sketch, where, count)
    tables, cells, offset = (
        _tables(plan, sketch.dtype),
        frozen(sketch).reshape(plan.repeats, -1),
        where,
    )
    out = np.empty(count, sketch.dtype)
    run(lambda i, j: _recover(tables, cells, offset + i, out[i:j]), split(count, work))
    return out
