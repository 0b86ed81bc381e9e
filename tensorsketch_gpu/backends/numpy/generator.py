"""Random streams. These definitions are part of the saved format: see ``keys.py``."""

import numpy as np

from ..keys import LOW_WORD, philox
from ..protocol import Array, Hashes
from .arrays import pieces


def _unit(high: Array, low: Array) -> Array:
    """The top 53 bits of two words, as a float in [0, 1)."""
    return (high << 21 | low >> 11) * 2.0**-53


def _units(key: int, start: int, count: int) -> Array:
    """The two uniform numbers of each counter, as (2, count)."""
    units = np.empty((2, count))
    for piece in pieces(count, 32):
        counters = np.arange(start + piece.start, start + piece.stop, dtype=np.uint64)
        words = philox(key, counters & LOW_WORD, counters >> 32)
        units[0, piece], units[1, piece] = _unit(*words[:2]), _unit(*words[2:])
    return units


def uniform(key: int, start: int, count: int) -> Array:
    return _units(key, start, count)[0]


def normal(key: int, start: int, count: int) -> Array:
    """Box-Muller: counter c gives numbers 2c (the cosine) and 2c + 1 (the sine)."""
    skip = start % 2
    first, second = _units(key, start // 2, (skip + count + 1) // 2)
    radius, angle = np.sqrt(-2 * np.log(1 - first)), 2 * np.pi * second
    pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    return pairs.reshape(-1)[skip : skip + count]


def hashes(key: int, start: int, count: int, size: int) -> Hashes:
    first, second = _units(key, start, count)
    return Hashes((first * size).astype(np.int64), np.where(second < 0.5, 1, -1).astype(np.int8))
