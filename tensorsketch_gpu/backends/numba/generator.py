"""Random streams, bit for bit those of the NumPy backend but for the rounding of log and cos."""

import numpy as np

from .. import keys
from ..numpy import generator as reference
from ..protocol import Array, Hashes
from .threads import is_small_and_rare, jit, run, split

# One counter costs about this many multiply-adds.
COUNTER_WORK = 32

_M0, _M1 = np.uint64(keys.MULTIPLIER_0), np.uint64(keys.MULTIPLIER_1)
_STEP0, _STEP1 = np.uint64(keys.KEY_STEP_0), np.uint64(keys.KEY_STEP_1)
_LOW, _ROUNDS = np.uint64(keys.LOW_WORD), keys.ROUNDS
_32, _21, _11 = np.uint64(32), np.uint64(21), np.uint64(11)


@jit
def units(key: np.uint64, counter: int) -> tuple[float, float]:
    """The two uniform numbers of a counter."""
    c0, c1 = np.uint64(counter) & _LOW, np.uint64(counter) >> _32
    c2 = c3 = np.uint64(0)
    k0, k1 = key & _LOW, key >> _32
    for _ in range(_ROUNDS):
        p0, p1 = c0 * _M0, c2 * _M1
        c0, c1, c2, c3 = (p1 >> _32) ^ c1 ^ k0, p1 & _LOW, (p0 >> _32) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + _STEP0) & _LOW, (k1 + _STEP1) & _LOW
    return np.int64(c0 << _21 | c1 >> _11) * 2.0**-53, np.int64(c2 << _21 | c3 >> _11) * 2.0**-53


@jit
def _uniform(key: np.uint64, start: int, out: Array) -> None:
    for i in range(len(out)):
        out[i] = units(key, start + i)[0]


def uniform(key: int, start: int, count: int) -> Array:
    if is_small_and_rare(count * 8):
        return reference.uniform(key, start, count)
    out = np.empty(count)
    bounds = split(count, count * COUNTER_WORK)
    run(lambda i, j: _uniform(np.uint64(key), start + i, out[i:j]), bounds)
    return out


@jit
def _normal_pairs(key: np.uint64, start: int, out: Array) -> None:
    for i in range(len(out)):  # apart from the calls below, this loop vectorises
        out[i, 0], out[i, 1] = units(key, start + i)
    for i in range(len(out)):
        radius, angle = np.sqrt(-2 * np.log(1 - out[i, 0])), 2 * np.pi * out[i, 1]
        out[i, 0], out[i, 1] = radius * np.cos(angle), radius * np.sin(angle)


def normal(key: int, start: int, count: int) -> Array:
    if is_small_and_rare(count * 8):
        return reference.normal(key, start, count)
    skip = start % 2
    pairs = np.empty(((skip + count + 1) // 2, 2))
    bounds = split(len(pairs), 2 * count * COUNTER_WORK)
    run(lambda i, j: _normal_pairs(np.uint64(key), start // 2 + i, pairs[i:j]), bounds)
    return pairs.reshape(-1)[skip : skip + count]


@jit
def _hashes(key: np.uint64, start: int, size: int, buckets: Array, signs: Array) -> None:
    for i in range(len(buckets)):
        first, second = units(key, start + i)
        buckets[i], signs[i] = np.int64(first * size), 1 if second < 0.5 else -1


def hashes(key: int, start: int, count: int, size: int) -> Hashes:
    if is_small_and_rare(count * 8):
        return reference.hashes(key, start, count, size)
    buckets, signs = np.empty(count, np.int64), np.empty(count, np.int8)
    bounds = split(count, count * COUNTER_WORK)
    run(lambda i, j: _hashes(np.uint64(key), start + i, size, buckets[i:j], signs[i:j]), bounds)
    return Hashes(buckets, signs)
