"""Sketch each kind of input with a higher-order count sketch."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends import Array, Backend, Hashes, ModeHashes
from ..data.base import Form, TensorData
from ..data.dense import DenseData
from ..data.matrix import DenseMatrix, total
from ..data.reversed import ReversedData
from ..data.sparse import SparseData
from ..intake.arrays import first_false
from ..tensors.ring import RingForm
from .hashing import Hashing
from .structured import countsketch


def _dense_parts(plan: ModeHashes, data: DenseData) -> Iterator[Array]:
    for window, block in data.blocks():
        offset = int(np.ravel_multi_index([rows.start for rows in window], data.shape))
        yield data.ops.higher_order_sketch(plan, block.reshape(-1), offset)


def _unchecked_sketch(hashing: Hashing, data: TensorData) -> Array:
    ops, plan = data.ops, hashing.plan(data.ops)
    if isinstance(data, SparseData):
        coords = data.entries()[0]
        coords = coords if hashing.is_plain else hashing.mode_coords(ops, coords)
        return ops.higher_order_sketch(plan, data.values, coords)
    if isinstance(data, ReversedData) and hashing.is_plain:
        last = len(plan.axes) - 1
        backwards = ModeHashes(
            plan.hashes[::-1], [last - a for a in plan.axes[::-1]], plan.sketch_shape[::-1]
        )
        return ops.xp.moveaxis(total(_dense_parts(backwards, data.transpose)).T, -1, 0).copy()
    if isinstance(data, ReversedData):
        data = DenseData(ops, data.transpose.array.T, data.dtype)
    if not isinstance(data, DenseData):
        raise TypeError(
            "a higher-order count sketch cannot take a distributed tensor; compute it first"
        )
    return total(_dense_parts(plan, data))


def sketch_tensor(hashing: Hashing, data: TensorData) -> Array:
    """One pass: every entry reaches the sketch, so checking that checks the tensor."""
    sketch = _unchecked_sketch(hashing, data)
    if first_false(data.ops.xp.isfinite(sketch)) is not None:
        data.check()
    return sketch


def sketch_model(ops: Backend, hashing: Hashing, form: Any) -> Array:
    """Lemma 4.3: the sketch of a model is the model of its sketched factors."""
    if not hashing.is_plain:
        raise ValueError("a model needs a sketch with one hash per mode; sketch model.to_dense()")
    plan = hashing.plan(ops)

    def sketched(arrays: Any, repeat: int) -> Iterator[Array]:
        for array, (buckets, signs), size in zip(arrays, plan.hashes, plan.sketch_shape):
            matrix = DenseMatrix(ops, array.reshape(len(array), -1), array.dtype)
            yield countsketch(matrix, Hashes(buckets[repeat], signs[repeat]), size).reshape(
                size, *array.shape[1:]
            )

    def small_model(repeat: int) -> Form:
        if isinstance(form, RingForm):
            return RingForm([core.transpose(1, 0, 2) for core in sketched(form.slices, repeat)])
        return type(form)([form.arrays[0], *sketched(form.factors, repeat)])

    return ops.xp.stack([small_model(repeat).dense(ops) for repeat in range(hashing.repeats)])


def diagonal_order(ops: Backend, hashing: Hashing, entries: Array) -> Array:
    """For each place in the tensor, which entry to put there (Shi and Anandkumar §3).

    Entries are dealt out, largest first, along wrapped diagonals, so that the large ones share as
    few indices as they can.
    """
    xp, lengths = ops.xp, hashing.lengths
    lead = max(range(len(lengths)), key=lengths.__getitem__)
    turns = xp.arange(math.prod(lengths))
    along, rest, places = turns % lengths[lead], turns // lengths[lead], 0 * turns
    for mode, length in enumerate(lengths):
        places = places * length + (along if mode == lead else (along + rest) % length)
        rest = rest if mode == lead else rest // length
    order = xp.empty(len(entries), np.int64)
    order[places[places < len(entries)]] = xp.argsort(-abs(entries), kind="stable")
    return order
