"""A small symmetric system for each row of a factor."""

import math

import cupy

from ..numpy.rows import DAMPING
from ..protocol import Array, Step
from .arrays import in_c_order
from .launcher import BLOCK, launch

_MOST_SCRATCH_ENTRIES = 2**24


def solve_rows(grams: Array, product: Array, start: Array, step: Step) -> Array:
    out, entries = cupy.empty(product.shape, product.dtype), grams.shape[1] + 3 * product.shape[1]
    threads = BLOCK * math.ceil(min(len(out), _MOST_SCRATCH_ENTRIES / entries) / BLOCK)
    how = float(step.ridge), DAMPING, step.descents, cupy.empty((entries, threads))
    launch("solve_rows", threads, *in_c_order([grams, product, start]), *out.shape, *how, out)
    return out
