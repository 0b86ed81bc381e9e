"""Convolutions. No loop beats pocketfft at one step, but one that does them all stays in cache."""

import numpy as np
from numpy import uint64

from ..composite import on, powers
from ..numpy.spectra import irfft, multiply_spectra, rfft
from ..protocol import Array, Hashes
from .arrays import frozen
from .fft import get, plan_for, put, times, transform
from .lanes import Width, add_to, load, splat, zeros
from .threads import is_small, jit

__all__ = ["irfft", "multiply_spectra", "rfft", "sketch_power"]

_VECTOR_BYTES = 32  # wider, and a butterfly would not fit in AVX2's registers
_by_pocketfft = on(__package__, powers.sketch_power)


@jit
def _take_unit_row(row: Array, by_column: Array, lane: int) -> float:
    """Gives its norm. Rows share transforms, where a large one's rounding would swamp others."""
    squares = 0.0
    for j in range(len(row)):
        squares += np.float64(row[j]) ** 2
    scale = squares**-0.5 if squares else 0.0
    for j in range(len(row)):
        by_column[j, lane] = row[j] * scale if scale else 0
    return squares**0.5


@jit
def _scatter(columns: Array, buckets: Array, signs: Array, signal: Array, width: Width) -> None:
    signal[:] = 0
    for j in range(len(buckets)):
        sign = splat(signs[j], signal, width)
        add_to(signal, 2 * buckets[j], sign * load(columns, 2 * j, width))
        add_to(signal, 2 * buckets[j] + 1, sign * load(columns, 2 * j + 1, width))


@jit
def _multiply(signal: Array, places: Array, product: Array, scale: float, width: Width) -> None:
    """The real and imaginary parts of `signal` were two signals. Each one's spectrum is doubled
    and multiplied into its own in `product`, or if `scale` is given starts that."""
    for k in range(len(places) // 2 + 1):
        z, mirror = get(signal, places[k], width), get(signal, places[-k], width)
        a, b = (z[0] + mirror[0], z[1] - mirror[1]), (z[1] + mirror[1], mirror[0] - z[0])
        if scale:
            s = splat(scale, signal, width)
            a, b = (s * a[0], s * a[1]), (s * b[0], s * b[1])
        else:
            a, b = times(a, get(product, 2 * k, width)), times(b, get(product, 2 * k + 1, width))
        put(product, 2 * k, a)
        put(product, 2 * k + 1, b)


@jit
def _join(product: Array, signal: Array, width: Width) -> None:
    """The spectrum of ``a + ib``, reversed, so that a forward transform inverts it."""
    length = len(signal) // 2
    for k in range(length // 2 + 1):
        a, b = get(product, 2 * k, width), get(product, 2 * k + 1, width)
        put(signal, k, (a[0] + b[1], b[0] - a[1]))
        put(signal, length - k if k else 0, (a[0] - b[1], a[1] + b[0]))


@jit
def _powers(
    rows: Array, hashes: Array, plan: Array, panels: Array, width: Width, out: Array
) -> None:
    (buckets, signs), (radices, turns, places), (columns, signal, product) = hashes, plan, panels
    group, scale = 2 * len(width), 0.5 ** len(buckets) / len(places)
    by_column, by_place = columns.reshape(-1, group), signal.reshape(-1, group)
    sizes = np.empty(group)
    for first in range(0, len(rows), group):
        count = min(group, len(rows) - first)
        if count < group:
            columns[:] = 0
        for i in range(count):
            sizes[i] = _take_unit_row(rows[first + i], by_column, i) ** len(buckets)
        for factor in range(len(buckets)):
            _scatter(columns, buckets[factor], signs[factor], signal, width)
            transform(signal, radices, turns, width)
            _multiply(signal, places, product, 0.0 if factor else scale, width)
        _join(product, signal, width)
        transform(signal, radices, turns, width)
        for start in range(0, len(places), 64):  # as many as stay in the nearest cache
            for i in range(count):
                for k in range(uint64(start), uint64(min(start + 64, len(places)))):
                    out[first + i, k] = sizes[i] * by_place[uint64(places[k]), i]


def sketch_power(rows: Array, hashes: Hashes, out: Array) -> None:
    size, width = out.shape[1], (0,) * (_VECTOR_BYTES // out.itemsize)
    plan = plan_for(size, out.dtype)
    if plan is None or len(hashes.buckets) == 1 or is_small(8 * out.size):
        return _by_pocketfft(rows, hashes, out)
    panels = tuple(zeros(2 * n, width, out.dtype) for n in (rows.shape[1], size, size + 2))
    return _powers(frozen(rows), tuple(map(frozen, hashes)), tuple(plan), panels, width, out)
