"""Keys of the counter-based generator, Philox4x32-10 (Salmon et al. 2011).

A 64-bit key names a stream, and number i of a stream depends on (key, i) alone. Saved sketch
operators hold only their key, so nothing here or in any ``generator`` file may ever change.
"""

import numbers
import zlib
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = "int | np.random.Generator | None"

MULTIPLIER_0, MULTIPLIER_1 = 0xD2511F53, 0xCD9E8D57
KEY_STEP_0, KEY_STEP_1 = 0x9E3779B9, 0xBB67AE85
ROUNDS = 10
LOW_WORD = 0xFFFFFFFF


def philox(key: int, c0: Any, c1: Any, c2: Any = 0, c3: Any = 0) -> tuple[Any, Any, Any, Any]:
    """Four random 32-bit words for four counter words: Python ints or uint64 arrays."""
    k0, k1 = key & LOW_WORD, key >> 32
    for _ in range(ROUNDS):
        p0, p1 = c0 * MULTIPLIER_0, c2 * MULTIPLIER_1
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1 & LOW_WORD, (p0 >> 32) ^ c3 ^ k1, p0 & LOW_WORD
        k0, k1 = (k0 + KEY_STEP_0) & LOW_WORD, (k1 + KEY_STEP_1) & LOW_WORD
    return c0, c1, c2, c3


def derive(key: int, *labels: int | str) -> int:
    """The key of an independent stream, one for each sequence of labels."""
    for label in labels:
        number = zlib.crc32(label.encode()) if isinstance(label, str) else label
        # Streams keep the last counter word at 0, so a derived key is none of their numbers.
        high, low, _, _ = philox(key, number & LOW_WORD, number >> 32, isinstance(label, str), 1)
        key = high << 32 | low
    return key


def key_from(rng: Seed) -> int:
    """Draw a key from a user's `rng`, which advances if it is a Generator."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        kind = ValueError if isinstance(rng, numbers.Integral) else TypeError
        raise kind(
            f"rng must be a non-negative int, a numpy.random.Generator or None, not {rng!r}"
        ) from None
    return int(generator.integers(2**64, dtype=np.uint64))
