"""The higher-order count sketch, and recovery from it."""

import math
from typing import Any

import cupy
import numpy as np

from ..protocol import Array, ModeHashes
from .arguments import signed
from .arrays import in_c_order
from .launcher import BLOCK, launch, launch_summing

# Bounds the scratch space of recovery, which has a column for each thread.
_MOST_SCRATCH_ENTRIES = 2**23


def _decoding(lengths: list[int], modes: list[int]) -> tuple[list[int], ...]:
    """How a flat position becomes digits. Those of any array that exists fit in 64 bits."""
    inverses = [signed((2**64 - 1) // length) for length in lengths]
    bits = [(length - 1).bit_length() for length in lengths]
    last_first = sorted(range(len(modes)), key=lambda n: -modes[n])
    return inverses, [sum(bits[:n]) for n in range(len(bits))], last_first


def _arguments(plan: ModeHashes, where: Array | int, count: int) -> tuple[Any, ...]:
    modes = sorted(range(len(plan.axes)), key=plan.axes.__getitem__)
    axes, lengths = [plan.axes[m] for m in modes], [plan.lengths[m] for m in modes]
    closes = [
        0 if axis in axes[n + 1 :] else plan.sketch_shape[axis] for n, axis in enumerate(axes)
    ]
    tables = map(in_c_order, zip(*(plan.hashes[m] for m in modes)))
    placing: tuple[Any, ...]
    if isinstance(where, int):
        placing = cupy.empty(1, np.int64), False, where
    else:
        placing = *in_c_order([cupy.stack([where[m] for m in modes])]), True, 0
    sizes = count, plan.repeats, math.prod(plan.sketch_shape)
    return *tables, lengths, *_decoding(lengths, modes), closes, len(modes), *placing, *sizes


def higher_order_sketch(plan: ModeHashes, values: Array, where: Array | int) -> Array:
    out = cupy.zeros((plan.repeats, *plan.sketch_shape), values.dtype)
    arguments = *_arguments(plan, where, len(values)), *in_c_order([values])
    return launch_summing("higher_order_sketch", len(values) / 8, *arguments, out=out)


def higher_order_recover(plan: ModeHashes, sketch: Array, where: Array | int, count: int) -> Array:
    threads = BLOCK * math.ceil(min(count, _MOST_SCRATCH_ENTRIES / plan.repeats) / BLOCK)
    scratch, out = (
        cupy.empty((plan.repeats, threads), sketch.dtype),
        cupy.empty(count, sketch.dtype),
    )
    arguments = *_arguments(plan, where, count), *in_c_order([sketch]), scratch, out
    launch("higher_order_recover", threads, *arguments)
    return out
